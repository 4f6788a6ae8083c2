"""One series of a population, made ready: whether it counts, and its part in the start."""

from typing import Annotated, NamedTuple

import numpy as np
from jax import Array

from jaxts.annotations import PerSeries
from jaxts.backend import lax, xp
from jaxts.estimation import solve
from jaxts.estimation.objective import Objective
from jaxts.estimation.problem import Given, Problem, prepare
from jaxts.estimation.status import Status, decide
from jaxts.filters.linalg import dot, outer
from jaxts.pooling.roles import Pool, Role, placed

# A series that the common regressors could fit exactly counts only with this many degrees of
# freedom. With fewer, the spike in its likelihood is wide enough to catch the search.
_SAFE_FREEDOM = 5
# A variance with fewer than this is too rough to weigh a series by.
_FEW_FREEDOM = 3


class Member(NamedTuple):
    """What every pass needs to know of a series.

    Attributes:
        problem: That of a separate fit, with no sample, and its columns in the pool's order. Its
            status is CONVERGED if the series counts in the population's likelihood.
        loadings: The common columns and the series, on the last of the orthogonal columns.
    """

    problem: Problem
    loadings: Annotated[PerSeries, "... column column"]


class Guesses(NamedTuple):
    """What a series suggests for each parameter. All are zero where it has nothing to say.

    Attributes:
        count: 1 where it has.
        origin: A regression coefficient by least squares, or a level of the data.
        start: The coordinate of its own start.
    """

    count: Annotated[PerSeries, "... parameter"]
    origin: Annotated[PerSeries, "... parameter"]
    origin_squared: Annotated[PerSeries, "... parameter"]
    log_unit: Annotated[PerSeries, "... parameter"]
    log_unit_squared: Annotated[PerSeries, "... parameter"]
    start: Annotated[PerSeries, "... parameter"]


class Survey(NamedTuple):
    """A series' terms in the sums from which its population gets units and a start.

    Attributes:
        gram: That of the common columns and the series, less the own regression, over a variance.
    """

    count: PerSeries
    nobs: PerSeries
    gram: Annotated[PerSeries, "... column column"]
    guesses: Guesses


def survey(
    pool: Pool, y: Array, exog: Array | None, given: Given, index: Array
) -> tuple[Member, Survey, Array]:
    """Check a series. Also gives the flat vector of the start with this index, for a search."""
    plan, layout = pool.plan, pool.layout
    objective = solve.centred(plan, prepare(plan, y, exog, given, pool.column_order))
    problem, nobs = objective.problem, objective.problem.nobs
    is_common = pool.common[layout.regression]
    first = plan.columns - 1 - int(is_common.sum())
    loadings = _invert_triangle(problem.transform[first:, first:])
    is_left = ~xp.append(problem.collinear[first:], problem.is_exact)
    # What is left of a column that the own regression explains is rounding error.
    is_real = xp.abs(loadings) > xp.finfo(y.dtype).eps ** 0.7 * xp.diagonal(loadings)[:, None]
    real = xp.where(is_left[None] & is_real, loadings, 0)
    gram = nobs * dot(real[:, None], real)

    is_own = problem.free(plan) & pool.own
    left = nobs - is_own[layout.regression].sum(dtype=y.dtype)
    freedom = left - is_left[:-1].sum(dtype=y.dtype)
    status = _membership(pool, problem, left, freedom, gram[-1, -1] == 0, _is_flat(pool, y))
    squares = xp.where(problem.is_exact, 0, nobs * problem.unit**2)
    is_rough = problem.is_exact | (freedom < _FEW_FREEDOM)
    variance = (squares + xp.where(is_rough, gram[-1, -1] / xp.maximum(left, 1), 0)) / (
        xp.maximum(freedom, 0) + is_rough.astype(y.dtype)
    )
    gram = xp.where(variance > 0, gram / variance, 0)

    coefficients = xp.zeros(0, y.dtype)
    if layout.dynamic_size:
        start = solve.start(objective, index) if plan.size else given.values[layout.dynamic]
        coefficients = objective.coefficients(_gathered(objective, start))
    ones = xp.ones(plan.parameters, y.dtype)
    dynamic, regression, scale = layout.split(ones)
    origin, unit = (0 * dynamic, dynamic) if problem.units is None else problem.units[:2]
    least_squares = problem.regression(0 * regression)[np.argsort(pool.column_order[:-1])]
    is_told = layout.join(dynamic > 0, placed(is_left[:-1], is_common), scale > 0) & (variance > 0)
    origin = layout.join(origin, least_squares, 0 * scale)
    logs = xp.log(layout.join(unit, regression, scale * variance))
    terms = ones, origin, origin**2, logs, logs**2, pool.start(coefficients)
    guesses = Guesses._make(xp.where(is_told & pool.common, x, 0) for x in terms)
    overflows = ~xp.isfinite(gram.sum() + variance + sum(x.sum() for x in guesses))
    status = decide({Status.NO_LIKELIHOOD: overflows}, status)

    member = Member(problem._replace(sample=None, status=status), loadings)  # type: ignore[arg-type]
    vector = layout.join(problem.unstandardised(plan.model, coefficients), 0 * regression, scale)
    return member, Survey(ones[0], nobs, gram, guesses), vector


def _gathered(objective: Objective, coefficients: Array) -> Array:
    """The point of a separate fit that is near these coefficients."""
    held = objective.problem.held(objective.plan)
    return solve.gather(objective.plan, objective.coordinates(coefficients), held)


def _membership(
    pool: Pool, problem: Problem, left: Array, freedom: Array, is_explained: Array, is_flat: Array
) -> Array:
    """CONVERGED for a series that counts, and BORROWED for one that can only be given values.

    Args:
        left: The degrees of freedom after the own regression.
        freedom: Those after the common one too.
        is_explained: Whether the own regression fits the series exactly.
        is_flat: Whether dynamics could, as a unit root fits a constant.
    """
    plan, layout = pool.plan, pool.layout
    free = problem.free(plan)
    own = xp.sum(free & pool.own, dtype=left.dtype)
    is_short = problem.nobs < xp.minimum(own + 1, free.sum(dtype=left.dtype))
    is_short |= problem.nobs == 0
    is_collinear = problem.collinear[: int(pool.own[layout.regression].sum())].any()
    # A variance that is the series' to choose goes to zero where the regression fits it exactly.
    is_safe = (freedom <= 0) & (left >= _SAFE_FREEDOM) & ~is_explained
    if pool.pooled[layout.scale].any():
        is_safe = (freedom <= 0) & (~is_explained | (left == 0))
    can_vanish = pool.has(Role.OWN, Role.POOLED)[layout.scale].all()
    is_fault = (problem.status >= Status.NO_DATA) & (problem.status <= Status.MISSING_REGRESSOR)
    is_fault &= problem.status != Status.TOO_FEW_POINTS
    findings = {
        Status.COLLINEAR_REGRESSORS: is_collinear & ~is_short,
        Status.BORROWED: is_short | (can_vanish & (is_flat | (problem.is_exact & ~is_safe))),
    }
    return decide(findings, xp.where(is_fault, problem.status, 0))


def _is_flat(pool: Pool, y: Array) -> Array:
    """Whether the differenced series is a constant, of three values or more."""
    differences = pool.plan.model.differences
    changes = differences.apply(y)[differences.order :]
    is_known, rounding = ~xp.isnan(changes), 16 * xp.finfo(y.dtype).eps
    highest, lowest = (
        xp.where(is_known, x, -xp.inf).max(initial=-xp.inf) for x in (changes, -changes)
    )
    is_level = highest + lowest <= rounding * xp.abs(xp.where(xp.isnan(y), 0, y)).max()
    return is_level & (is_known.sum() > 2) & (pool.layout.dynamic_size > 0)


def _invert_triangle(lower: Array) -> Array:
    identity = xp.eye(len(lower), dtype=lower.dtype)

    def substitute(row: Array, inverse: Array) -> Array:
        new = (identity[row] - dot(inverse.T, lower[row])) / lower[row, row]
        return inverse + outer(identity[row], new)

    return lax.fori_loop(0, len(lower), substitute, xp.zeros_like(lower))
