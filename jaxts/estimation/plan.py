"""The description of a fit: what to estimate, how to search, and what each series is given."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from jaxts.estimation.closures import Optimizer, Penalty
from jaxts.models.base import Model
from jaxts.models.gaussian import LinearGaussian


class Given(NamedTuple):
    """What the caller says of one series' flat parameter vector.

    Attributes:
        values: Held values and initial ones, else NaN.
        free: Which entries to estimate, or None for all of them.
        warm: An earlier fit's `Estimate.coordinates` to start from, which carry a smaller
            model over exactly.
        constants: The numbers in the plan's penalty.
    """

    values: Any
    free: Any = None
    warm: Any = None
    constants: Any = None


@dataclass(frozen=True)
class Solver:
    """How to search.

    Attributes:
        init: Whether the first start comes from the caller.
        starts: How many starts to try; None decides for each series.
        max_steps: The most evaluations from one start.
        tolerance: The expected gain in log-likelihood at which a descent stops.
        root_limit: If set, peaks with every inverse root below this are preferred.
        optimizer: An optax optimiser to use in place of BFGS.
        serial: Whether series are fitted one at a time, so that loops may stop early.
        sparing: Whether derivatives take one direction at a time, and skip the idle ones.
    """

    init: bool = False
    starts: int | None = None
    max_steps: int = 500
    tolerance: float = 1e-9
    root_limit: float | None = None
    optimizer: Optimizer | None = None
    serial: bool = False
    sparing: bool = False


@dataclass(frozen=True)
class Plan:
    """What to estimate. Equal plans share their compiled kernels.

    Attributes:
        regressors: How many there are.
        width: With `Given.free`, the most dynamic coefficients that a series estimates.
            Which ones is data, so one kernel serves many orders and many held values.
        sliced: The fields of the blocks that have absent lags or are held in part. An order
            search needs none, since it holds only zeros at a block's end.
        penalty: A function of the parameters, added to the negative log-likelihood.
        cov: The kind of covariance, or None.
    """

    model: Model
    regressors: int = 0
    method: str = "exact"
    gaps: bool = False
    width: int | None = None
    sliced: tuple[str, ...] = ()
    penalty: Penalty | None = None
    cov: str | None = "hessian"
    solver: Solver = Solver()

    def holding(self, free: np.ndarray) -> Self:
        """The plan for estimating only these entries of the flat parameter vector."""
        sliced = tuple(
            block.field
            for block, where in self.model.block_slices()
            if block.in_mean and free[where].any() and not (free[where].all() and block.complete)
        )
        return replace(self, width=int(free[: self.model.dynamic_size].sum()), sliced=sliced)

    @property
    def joint(self) -> bool:
        """Whether the regression and the scale are searched for too, rather than solved for."""
        return self.has_users_code or not isinstance(self.model, LinearGaussian)

    @property
    def has_users_code(self) -> bool:
        return self.penalty is not None or self.solver.optimizer is not None

    @property
    def size(self) -> int:
        """The number of dynamic coordinates that are searched."""
        return self.model.dynamic_size if self.width is None else self.width

    @property
    def columns(self) -> int:
        """The number of columns in a sample: trend terms, regressors and the series."""
        return len(self.model.trend_names) + self.regressors + 1

    @property
    def parameters(self) -> int:
        """The size of the flat parameter vector."""
        return self.model.dynamic_size + self.columns

    def least_points(self, held: int = 0) -> int:
        """The fewest observations that leave a degree of freedom for the scale."""
        return self.model.startup(self.method) + self.parameters - held

    def rounds(self) -> tuple[int, int]:
        """How many starts a doubtful series gets, and how many if they bear the doubt out."""
        if self.solver.starts is not None:
            return self.solver.starts, self.solver.starts
        first, second = self.model.start_counts()
        # The designed starts are made for whole polynomials, so a slice gets more.
        scattered = 8 if self.sliced else 0
        given = 1 if self.solver.init else 0
        return first + given, second + scattered + given
