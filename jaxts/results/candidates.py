"""The models that an order search tried."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from jaxts.annotations import TidyFrame
from jaxts.arguments import no_such
from jaxts.inputs import ragged
from jaxts.inputs.labelling import tidy
from jaxts.inputs.panel import Panel
from jaxts.models.ets import ERRORS, ETS, SEASONS, TRENDS
from jaxts.results.views import Summary, Viewable, columns_grid

ORDER_NAMES = ("p", "d", "q", "P", "D", "Q", "constant")
_ETS_CHOICES: dict[str, tuple[str | None, ...]] = {
    "error": ERRORS,
    "trend": TRENDS,
    "season": SEASONS,
}


def ets_orders(model: ETS) -> np.ndarray:
    """What stands for an ETS model's orders: the places of its error, trend and season."""
    places = [choices.index(getattr(model, name)) for name, choices in _ETS_CHOICES.items()]
    return np.pad(np.array(places, np.int8), (0, len(ORDER_NAMES) - len(places)))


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

    def columns(self, is_ets: bool) -> dict[str, np.ndarray]:
        reasons = np.array([verdict.name.lower().replace("_", " ") for verdict in Verdict], object)
        orders = dict(zip(ORDER_NAMES, self.orders.T.astype(int), strict=True))
        if is_ets:
            pairs = zip(_ETS_CHOICES.items(), self.orders.T, strict=False)
            orders = {
                name: np.array([x or "none" for x in own], object)[at] for (name, own), at in pairs
            }
        return orders | {
            "loglik": self.loglik,
            "score": self.score,
            "reason": reasons[self.verdict],
        }


@dataclass(frozen=True, repr=False, eq=False)
class CandidateTable(Viewable):
    """The models that an order search tried, in the order that it tried them.

    `table[name]` is a column: the orders "p", "d", "q", "P", "D" and "Q", "constant"
    (a mean or a drift), "loglik", "score", and "reason", which is "chosen" or why not.
    `auto_ets` has "error", "trend" and "season" in place of the orders.
    """

    _candidates: Candidates
    _panel: Panel
    _is_ets: bool

    def __len__(self) -> int:
        return self._candidates.score.size

    def __getitem__(self, name: str) -> np.ndarray:
        columns = self._candidates.columns(self._is_ets)
        if name not in columns:
            raise KeyError(no_such("column", name, columns))
        return columns[name].copy()

    def to_frame(self) -> TidyFrame:
        """A tidy frame with a row for each series and candidate."""
        return tidy(
            self._panel, self._candidates.columns(self._is_ets), sizes=self._candidates.sizes
        )

    def summary(self) -> Summary:
        columns = self._candidates.columns(self._is_ets)
        if not self._panel.single:
            columns = {"series": np.repeat(self._panel.ids, self._candidates.sizes)} | columns
        return Summary.of(f"{len(self):,} candidates", columns_grid(columns))
