"""What a fit is to estimate, and one series made ready for it: checked, and free of its units."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, NamedTuple, Self

import numpy as np
from jax import Array

from jaxts.annotations import PerSeries, PyTree
from jaxts.backend import matmul, xp
from jaxts.estimation.basis import Ridge, orthogonalise, quadratic_form, with_ridge
from jaxts.estimation.closures import Optimizer, Penalty
from jaxts.estimation.status import Status, decide
from jaxts.fast.impulses import with_impulses
from jaxts.fast.paths import impulse_differences
from jaxts.filters.linalg import dot
from jaxts.models.blocks import Held
from jaxts.models.family import Family
from jaxts.models.gaussian import LinearGaussian
from jaxts.models.sample import Sample, make_sample


class Given(NamedTuple):
    """What the caller says of one series' flat parameter vector.

    Attributes:
        values: Held values and initial ones, else NaN.
        free: Which entries to estimate, or None for all of them.
        warm: An earlier fit's `Estimate.coordinates` to start from, which carry a smaller
            model over exactly.
        constants: The numbers in the plan's penalty.
    """

    values: Annotated[PerSeries, "parameter"]
    free: Annotated[PerSeries, "parameter"] = None
    warm: Annotated[PerSeries, "coefficient"] = None
    constants: Annotated[PerSeries, "constant"] = None


@dataclass(frozen=True)
class Solver:
    """How to search.

    Attributes:
        init: Whether the first start comes from the caller.
        starts: How many starts to try; None decides for each series.
        max_steps: The most evaluations from one start.
        tolerance: The expected gain in log-likelihood at which a descent stops.
        root_limit: If set, maxima with every inverse root below this are preferred.
        optimizer: An optax optimiser to use in place of BFGS.
        serial: Whether series are fitted one at a time, so that loops may stop early.
        sequential_derivatives: Whether such a fit differentiates in one used direction at a time.
        finite_differences: With both of those, whether the search may take its gradients by
            finite differences. That needs a tolerance of 1e-6 or more.
    """

    init: bool = False
    starts: int | None = None
    max_steps: int = 500
    tolerance: float = 1e-9
    root_limit: float | None = None
    optimizer: Optimizer | None = None
    serial: bool = False
    sequential_derivatives: bool = False
    finite_differences: bool = False


@dataclass(frozen=True)
class Plan:
    """What to estimate. Equal plans share their compiled kernels.

    Attributes:
        regressors: How many there are.
        few_gaps: Whether every series is known to have so few that they can be impulses.
        width: With `Given.free`, the most dynamic coefficients that a series estimates.
            Which ones is data, so one kernel serves many orders and many held values.
        sliced: The fields of the blocks that have absent lags or are held in part. An order
            search needs none, since it holds only zeros at a block's end.
        penalty: A function of the parameters, added to the negative log-likelihood.
        cov: The kind of covariance, or None.
    """

    model: Family
    regressors: int = 0
    method: str = "exact"
    gaps: bool = False
    width: int | None = None
    sliced: tuple[str, ...] = ()
    penalty: Penalty | None = None
    cov: str | None = "hessian"
    solver: Solver = Solver()
    few_gaps: bool = False

    def holding(self, free: np.ndarray) -> Self:
        """The plan for estimating only these entries of the flat parameter vector."""
        sliced = tuple(
            block.field
            for block, where in self.model.layout.block_slices()
            if block.in_mean and free[where].any() and not (free[where].all() and block.complete)
        )
        return replace(self, width=int(free[self.model.layout.dynamic].sum()), sliced=sliced)

    def finer(self) -> Self:
        """The plan for a search whose result is to be differentiated."""
        return replace(self, solver=replace(self.solver, tolerance=self.solver.tolerance / 100))

    @property
    def joint(self) -> bool:
        """Whether the regression and the scale are searched for too, rather than solved for."""
        return self.has_users_code or not isinstance(self.model, LinearGaussian)

    @property
    def is_exact_gaussian(self) -> bool:
        """Whether the likelihood is the same for an MA root and for its reciprocal."""
        return self.method == "exact" and isinstance(self.model, LinearGaussian)

    @property
    def has_users_code(self) -> bool:
        return self.penalty is not None or self.solver.optimizer is not None

    @property
    def is_noise(self) -> np.ndarray:
        """Which entries of the flat parameter vector are zero in an exact fit."""
        return np.isin(self.model.names(self.regressors), self.model.noise_names)

    @property
    def _slopes(self) -> int:
        return self.regressors - len(self.model.covariates)

    @property
    def has_ridge(self) -> bool:
        """Whether there is a penalty that may determine regressors' coefficients."""
        return self.penalty is not None and self._slopes > 0

    @property
    def is_fusible(self) -> bool:
        """Whether a fused CPU kernel can hold whatever there is of the user's code."""
        return self.solver.optimizer is None and (self.penalty is None or self.penalty.is_plain)

    @property
    def size(self) -> int:
        """The number of dynamic coordinates that are searched."""
        return self.model.layout.dynamic_size if self.width is None else self.width

    @property
    def columns(self) -> int:
        """The number of columns in a sample: trend terms, regressors and the series."""
        return len(self.model.layout.trend_names) + self._slopes + 1

    @property
    def positions(self) -> int:
        """The size of a position: those coordinates, the regression's, and the scale's."""
        return self.parameters - self.model.layout.dynamic_size + self.size

    @property
    def parameters(self) -> int:
        """The size of the flat parameter vector."""
        return len(self.model.names(self.regressors))

    def least_points(self, held: int = 0) -> int:
        """The fewest observations that leave a degree of freedom for the scale.

        A penalty may determine the regressors' coefficients, so with one they need none.
        """
        penalised = self._slopes if self.has_ridge else 0
        coefficients = self.parameters - len(self.model.layout.scale_names) - held - penalised
        return self.model.startup(self.method) + coefficients + 1

    def rounds(self) -> tuple[int, int]:
        """The number of starts in the first round of restarts, and in the second."""
        if self.solver.starts is not None:
            return self.solver.starts, self.solver.starts
        first, second = self.model.hints.restart_counts()
        # The designed starts are made for whole polynomials, so a slice gets more.
        scattered = 8 if self.sliced else 0
        given = 1 if self.solver.init else 0
        return first + given, second + scattered + given

    def most_starts(self) -> int:
        """The number of starts if every descent diverges, as a penalised regression's can."""
        can_diverge = self.has_ridge and self.size and self.solver.starts is None
        return self.rounds()[1] + (8 if can_diverge else 0)


class Problem(NamedTuple):
    """A sample whose differenced columns are orthogonal, each with mean square 1.

    Attributes:
        sample: The regressors, zero where they are held, then the least-squares residual.
        transform: The triangular matrix that made those from the caller's columns.
        statistics: What the model's starts need of that residual.
        nobs: The number of terms in the likelihood.
        status: CONVERGED if there is something to search for.
        collinear: For each regression column, whether those before it explain it.
        is_exact: Whether they explain the series.
        centre: For a plan with slices, the dynamic coefficients of a point well inside them.
        units: The origin and the unit of each dynamic coefficient, unless the model is
            equivariant. The search measures the coefficients in those.
        ridge: With a penalty, what it does for the regression. If that needs it, the columns are
            orthogonal only with its curvature added, and the residual is a ridge regression's.
    """

    sample: Sample
    transform: Array
    statistics: PyTree
    nobs: Array
    given: Given
    status: Array
    collinear: Array
    is_exact: Array
    centre: Array | None = None
    units: PyTree = None
    ridge: Ridge | None = None

    @property
    def unit(self) -> Array:
        """The series' unit."""
        return 1 / self.transform[-1, -1]

    @property
    def culprit(self) -> Array:
        """The first collinear column, or else the number of columns."""
        size = self.collinear.size
        return xp.min(xp.where(self.collinear, xp.arange(size), size), initial=size)

    def of_data(self, plan: Plan, y: Array, exog: Array | None, given: Given) -> Self:
        """The same problem, as a differentiable function of what it was prepared from.

        The estimates are equivariant under any fixed transform of this form, so the
        transform is a constant to derivatives and the sample alone carries them.
        """
        raw = without_held(plan, make_sample(plan.model, y, exog, plan.gaps)[0], given)
        columns = matmul(self.transform, raw.columns)
        sample = self.sample._replace(columns=columns, covariates=raw.covariates)
        return self._replace(sample=sample, given=given)

    def regression(self, coefficients: Array) -> Array:
        """Coefficients on the caller's columns, from those on the orthogonal ones."""
        rows = self.transform[:, :-1]
        return self.unit * (dot(rows[:-1].T, coefficients) - rows[-1])

    def standardised(self, model: Family, coefficients: Array) -> Array:
        """Dynamic coefficients in the search's units, from the caller's."""
        if self.units is None:
            return coefficients
        return model.hints.to_search(self.units, coefficients)

    def unstandardised(self, model: Family, coefficients: Array) -> Array:
        if self.units is None:
            return coefficients
        return model.hints.from_search(self.units, coefficients)

    def rounded_to_boundary(self, model: Family, coefficients: Array) -> Array:
        """The model's `round_to_boundary`, for dynamic coefficients in the caller's units."""
        found = self.standardised(model, coefficients)
        rounded = model.hints.round_to_boundary(found)
        return xp.where(rounded == found, coefficients, self.unstandardised(model, rounded))

    def free(self, plan: Plan) -> Array:
        """Which entries of the flat parameter vector are estimated."""
        return xp.ones(plan.parameters, bool) if self.given.free is None else self.given.free

    def held(self, plan: Plan) -> Held | None:
        """What is held of the dynamic coefficients."""
        values, free = self.given[:2]
        dynamic = plan.model.layout.dynamic
        if free is None:
            return None
        return Held(free[dynamic], xp.where(free, 0, values)[dynamic], self.centre, plan.sliced)


def prepare(
    plan: Plan, y: Array, exog: Array | None, given: Given, order: np.ndarray | None = None
) -> Problem:
    """Check a series and standardise it. The columns may be taken in another `order`."""
    model, layout = plan.model, plan.model.layout
    free = xp.ones(plan.parameters, bool) if given.free is None else given.free
    sample, faults = make_sample(model, y, exog, plan.gaps)
    constant = xp.all((sample.columns[-1] == sample.columns[-1, 0]) | ~sample.mask())
    sample, is_used = without_held(plan, sample, given), free[layout.regression]
    if order is not None:
        sample, is_used = sample._replace(columns=sample.columns[order]), is_used[order[:-1]]
    largest = xp.abs(sample.columns).max(axis=1)
    units = 1 / xp.where(largest > 0, largest, 1)
    sample = sample._replace(columns=sample.columns * units[:, None])
    white, counted, rounding = model.whitened(sample)
    available = counted.sum().astype(y.dtype)
    noise = rounding * xp.finfo(y.dtype).eps
    count, startup = available, model.startup(plan.method)
    if plan.method == "conditional":
        count = xp.sum(sample.mask()[startup:], dtype=y.dtype)
    spare = count - free[layout.dynamic].sum(dtype=y.dtype)
    unknowns = free[layout.regression].sum(dtype=y.dtype)
    basis_for = partial(orthogonalise, white, sample.columns, xp.maximum(available, 1), noise)
    if not plan.has_ridge:
        basis, ridge = basis_for(), None
    else:
        total = dot(white[-1], white[-1]) / xp.maximum(available, 1)
        held = xp.full_like(total, xp.nan)
        if isinstance(model, LinearGaussian):
            held = xp.where(free[-1], held, given.values[-1] * units[-1] ** 2)
        form = partial(_penalty_form, plan, given, free, units)
        basis, ridge = with_ridge(basis_for, form, free[layout.regression], spare, total, held)
        unknowns = unknowns - ridge.columns
    white, columns, transform, vanishes = basis
    can_vanish = (free | (given.values == 0) | ~plan.is_noise).all()
    collinear, is_exact = vanishes[:-1] & is_used, vanishes[-1] & can_vanish
    # A covariate that adds nothing leaves a diffuse state that no value reveals.
    revealing = sample.mask().sum(dtype=y.dtype) - available
    is_idle = bool(model.covariates) and revealing < model.startup("exact")
    if ridge is not None:
        # Any series can be interpolated, so that is no finding. The search may do better.
        is_exact &= constant | ~ridge.interpolates
    not_positive = faults.not_positive
    if model.needs_positive_data and plan.columns > 1:
        not_positive |= (sample.mask() & (columns[-1] <= 0)).any() & ~collinear.any()
    findings = {
        Status.NO_DATA: faults.empty,
        Status.NOT_POSITIVE: not_positive,
        Status.INFINITE_VALUE: faults.infinite,
        Status.MISSING_REGRESSOR: faults.bad_regressor,
        Status.HAS_GAPS: faults.unexpected_gap,
        Status.TOO_FEW_POINTS: spare <= unknowns,
        Status.COLLINEAR_REGRESSORS: collinear.any() | is_idle,
        Status.NO_LIKELIHOOD: is_exact & (not model.noise_names),
        Status.CONSTANT: is_exact & constant,
        Status.EXACT_FIT: is_exact,
    }
    transform = transform * units[None]
    unit = 1 / transform[-1, -1]
    search_units = None
    if not model.equivariant:
        errors = sample._replace(columns=columns[-1:] * unit)
        values = xp.where(free, xp.nan, given.values)[layout.dynamic]
        search_units = model.hints.search_units(
            errors, values, *_level_and_spread(white, counted, unit)
        )
    sample = sample._replace(columns=columns)
    if plan.few_gaps:
        sample = with_impulses(sample, impulse_differences(model), model.period)
    return Problem(
        sample=sample,
        transform=transform,
        statistics=model.hints.start_statistics(white, sample.length) if plan.size else None,
        nobs=count,
        given=given,
        status=decide(findings),
        collinear=collinear,
        is_exact=vanishes[-1],
        units=search_units,
        ridge=ridge,
    )


def _penalty_form(plan: Plan, given: Given, free: Array, units: Array, variance: Array) -> Array:
    """The penalty's `quadratic_form` in the regression, for columns that `units` multiplied."""
    layout, penalty = plan.model.layout, plan.penalty
    assert penalty is not None
    dynamic = xp.asarray([x.default for x in layout.blocks for _ in x.names], units.dtype)
    scale = xp.full(len(layout.scale_names), variance / units[-1] ** 2)

    def of_regression(coefficients: Array) -> Array:
        vector = layout.join(dynamic, coefficients * units[:-1] / units[-1], scale)
        return penalty.evaluate(xp.where(free, vector, given.values), given.constants)

    return quadratic_form(of_regression, plan.columns - 1, units.dtype)


def _level_and_spread(white: Array, counted: Array, unit: Array) -> tuple[Array, Array]:
    """The mean of the residual, and about the size of its one-step errors."""
    count = xp.maximum(counted.sum(), 1).astype(white.dtype)
    mean, pairs = white.sum() / count, counted[1:] & counted[:-1]
    about_mean = xp.sum(xp.where(counted, white - mean, 0) ** 2) / count
    of_changes = xp.sum(xp.where(pairs, white[1:] - white[:-1], 0) ** 2) / count
    least = xp.where(of_changes > 0, xp.minimum(about_mean, of_changes), about_mean)
    return unit * mean, unit * xp.sqrt(xp.where(least > 0, least, 1))


def without_held(plan: Plan, sample: Sample, given: Given) -> Sample:
    """Subtract the regression terms whose coefficients are held, and blank their columns."""
    if given.free is None:
        return sample
    values, free = (x[plan.model.layout.regression] for x in given[:2])
    rest = sample.residual(xp.where(free, 0, values)).columns
    kept = xp.where(free[:, None], sample.columns[:-1], 0)
    return sample._replace(columns=xp.concatenate([kept, rest]))
