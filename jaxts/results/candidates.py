"""The models that an order search tried."""

from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from jaxts.inputs import ragged

ORDER_NAMES = ("p", "d", "q", "P", "D", "Q", "constant")


class Verdict(IntEnum):
    """Why a candidate was or was not chosen. These numbers are stored in saved fits."""

    CHOSEN = 0
    HIGHER_SCORE = 1
    ROOT_NEAR_UNIT_CIRCLE = 2
    NOT_CONVERGED = 3
    TOO_FEW_POINTS = 4
    COLLINEAR_REGRESSORS = 5
    NO_LIKELIHOOD = 6


class Candidates(NamedTuple):
    """Rows of all the series end to end; `sizes` says how many each has."""

    sizes: np.ndarray
    orders: np.ndarray
    loglik: np.ndarray
    score: np.ndarray
    verdict: np.ndarray

    def take(self, indices: np.ndarray, begins: np.ndarray | None = None) -> Self:
        """Those of some series. A caller that takes many times can pass where each begins."""
        begins = ragged.offsets(self.sizes) if begins is None else begins
        rows = ragged.ranges(begins[indices], self.sizes[indices])
        return type(self)(self.sizes[indices], *(column[rows] for column in self[1:]))

    def columns(self) -> dict[str, np.ndarray]:
        reasons = np.array([verdict.name.lower().replace("_", " ") for verdict in Verdict], object)
        orders = dict(zip(ORDER_NAMES, self.orders.T.astype(int), strict=True))
        return orders | {
            "loglik": self.loglik,
            "score": self.score,
            "reason": reasons[self.verdict],
        }
