"""The static description of a fit: everything that needs its own compilation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxts.models.base import Model
from jaxts.models.params import Params


class Given(NamedTuple):
    """What the caller says of one series' flat parameter vector.

    Attributes:
        values: Fixed values and initial ones, else NaN. In an envelope, initial
            values are search coordinates, which carry a smaller fit over exactly.
        active: In an envelope, 1 for the entries that this series keeps, else 0.
    """

    values: Any
    active: Any = None


@dataclass(frozen=True)
class Plan:
    """What to estimate, and how.

    Attributes:
        fixed: For each entry of the flat parameter vector, whether it is held.
        init: Whether the first start comes from the caller.
        starts: How many starts to try; None decides for each series.
        cov: The kind of covariance, or None.
        max_steps: The most evaluations from one start.
        tolerance: The expected gain in log-likelihood at which a descent stops.
        serial: Whether series are fitted one at a time, so that loops may stop early.
        width: If set, the model is an envelope: each series keeps at most this many
            of its dynamic coefficients, and the rest, which must end their
            polynomials, are zero. One compilation then serves many orders.
        penalty: A function of the parameters, added to the negative log-likelihood.
        optimizer: An optax optimiser to use in place of BFGS.
        root_limit: If set, peaks with every inverse root below this are preferred.
    """

    model: Model
    fixed: tuple[bool, ...]
    method: str = "exact"
    gaps: bool = False
    init: bool = False
    starts: int | None = None
    cov: str | None = "hessian"
    max_steps: int = 500
    tolerance: float = 1e-9
    serial: bool = False
    width: int | None = None
    penalty: Callable[[Params], Any] | None = None
    optimizer: Any = None
    root_limit: float | None = None

    @property
    def joint(self) -> bool:
        """Whether the regression and sigma2 are searched for too, rather than solved for."""
        return self.penalty is not None or self.optimizer is not None

    @cached_property
    def free(self) -> np.ndarray:
        return ~np.array(self.fixed)

    @property
    def free_dynamic(self) -> np.ndarray:
        """Indices of the dynamic coefficients to estimate."""
        return np.flatnonzero(self.free[: self.model.dynamic_size])

    @property
    def size(self) -> int:
        """The number of coordinates that are searched."""
        return self.free_dynamic.size if self.width is None else self.width

    @property
    def free_regression(self) -> np.ndarray:
        """Which of the sample's regression columns have a coefficient to estimate."""
        return self.free[self.model.dynamic_size : -1]

    @cached_property
    def least_points(self) -> int:
        """The fewest observations that leave a degree of freedom for sigma2."""
        return self.model.startup(self.method) + int(self.free[:-1].sum()) + 1
