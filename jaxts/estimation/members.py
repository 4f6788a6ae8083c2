"""One series of a population, made ready: its checks, its part in the start, and its likelihood.

For a linear Gaussian model, the regression's coefficients are integrated out in closed form: a
series' own under a flat prior, which gives the restricted likelihood, and pooled ones under their
normal distribution. With X their columns, V the errors' covariance for sigma2 = 1, and P the prior
precision,

    -2 loglik = df log(2 pi sigma2) + log det V + log det(X'V^-1 X + sigma2 P) + squares / sigma2,

less log det(sigma2 P) over the pooled ones. Here `squares` is the least penalised sum of squares,
and df is the number of terms less that of the own coefficients. With none pooled, the best sigma2
gives the same function of the other parameters as its integral does.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxts.annotations import PerSeries
from jaxts.backend import lax, xp
from jaxts.estimation import solve
from jaxts.estimation.derivatives import through_few
from jaxts.estimation.objective import Objective
from jaxts.estimation.pooling import Pool, Role, Units, placed
from jaxts.estimation.problem import Given, Problem, prepare, without_held
from jaxts.estimation.status import Status, decide
from jaxts.fast import paths
from jaxts.filters.linalg import congruence, dot, factor_and_invert, outer, product
from jaxts.filters.scans import Totals
from jaxts.models.blocks import Held
from jaxts.models.gaussian import LinearGaussian
from jaxts.models.model import LOG_2PI
from jaxts.models.sample import Sample, make_sample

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


class Survey(NamedTuple):
    """A series' terms in the sums from which its population gets units and a start.

    Attributes:
        gram: That of the common columns and the series, less the own regression, over a variance.
        weighted: A weight for each parameter, and its products with the series' origin and the
            square of that, with the log of its unit and the square of that, and with its start.
    """

    count: PerSeries
    nobs: PerSeries
    gram: Annotated[PerSeries, "... column column"]
    weighted: Annotated[PerSeries, "... 6 parameter"]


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
    status = _membership(pool, problem, left, freedom, gram[-1, -1] == 0)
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
    origin, unit = (0 * dynamic, dynamic) if problem.units is None else problem.units
    least_squares = problem.regression(0 * regression)[np.argsort(pool.column_order[:-1])]
    precision = placed(xp.where(is_left, xp.diagonal(gram), 0)[:-1], is_common)
    weight = xp.where(variance > 0, layout.join(dynamic, precision, scale), 0)
    origin = layout.join(origin, least_squares, 0 * scale)
    logs = xp.log(layout.join(unit, regression, scale * variance))
    terms = xp.stack([ones, origin, origin**2, logs, logs**2, pool.start(coefficients)])
    weighted = xp.where(weight[None] > 0, weight[None] * terms, 0)

    member = Member(problem._replace(sample=None, status=status), loadings)
    vector = layout.join(problem.unstandardised(coefficients), 0 * regression, scale)
    return member, Survey(ones[0], nobs, gram, weighted), vector


def _gathered(objective: Objective, coefficients: Array) -> Array:
    """The point of a separate fit that is near these coefficients."""
    held = objective.problem.held(objective.plan)
    return solve.gather(objective.plan, objective.coordinates(coefficients), held)


def _membership(
    pool: Pool, problem: Problem, left: Array, freedom: Array, is_explained: Array
) -> Array:
    """CONVERGED for a series that counts, and BORROWED for one that can only be given values.

    Args:
        left: The degrees of freedom after the own regression.
        freedom: Those after the common one too.
        is_explained: Whether the own regression fits the series exactly.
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
        Status.BORROWED: is_short | (problem.is_exact & can_vanish & ~is_safe),
    }
    return decide(findings, xp.where(is_fault, problem.status, 0))


def _invert_triangle(lower: Array) -> Array:
    identity = xp.eye(len(lower), dtype=lower.dtype)

    def substitute(row: Array, inverse: Array) -> Array:
        new = (identity[row] - dot(inverse.T, lower[row])) / lower[row, row]
        return inverse + outer(identity[row], new)

    return lax.fori_loop(0, len(lower), substitute, xp.zeros_like(lower))


class Fitted(NamedTuple):
    """A negative log-likelihood, and the parameters with the covariance of those solved for."""

    value: Array
    values: Annotated[Array, "parameter"]
    cov: Annotated[Array, "parameter parameter"]


@register_dataclass
@dataclass(frozen=True)
class Likelihood:
    """A series' likelihood, as a function of coordinates.

    The centre of a parameter that is integrated by quadrature stands for the series' own value.
    That of an own parameter is its coordinate in a separate fit.

    Attributes:
        sample: The orthogonal columns, but for those that are held.
        centre: A point inside the slices of the own coefficients, if any block is own in part.
    """

    pool: Pool = field(metadata={"static": True})
    member: Member
    sample: Sample
    given: Given
    units: Units
    centre: Array | None = None

    @classmethod
    def of(
        cls, pool: Pool, member: Member, y: Array, exog: Array | None, given: Given, units: Units
    ) -> Self:
        """The transform is a constant to derivatives, as in `Problem.of_data`."""
        plan = pool.plan
        raw = without_held(plan, make_sample(plan.model.trend, y, exog, plan.gaps)[0], given)
        kept = _kept(pool)
        transform = member.problem.transform[np.ix_(kept, kept)]
        columns = product(transform, raw.columns[pool.column_order[kept]])
        return cls(pool, member, raw._replace(columns=columns), given, units)

    def __call__(self, coordinates: Array, varied: np.ndarray, step: Array) -> Fitted:
        """At the coordinates, with those that are `varied` moved by the step."""
        pool, layout = self.pool, self.pool.layout
        centres, numbers = xp.split(coordinates + placed(step, varied), 2)
        values = self._before_regression(centres)
        common = values[layout.regression][pool.common[layout.regression]]
        weights = dot(self.member.loadings.T, xp.append(-common, 1)) / self._unit
        if pool.is_gaussian:
            spreads = (pool.spreads(numbers, self.units) * self.units.unit)[layout.regression]
            fitted = self._integrated(
                values, weights, spreads, self._totals(coordinates, varied, step)
            )
        else:
            own = centres[layout.regression][pool.own[layout.regression]]
            fitted = self._conditional(values, xp.concatenate([own, weights]))
        is_inside = pool.admits(values[layout.dynamic])
        return fitted._replace(value=xp.where(is_inside, fitted.value, xp.nan))

    def with_centre(self, centres: Array, near: Array) -> Self:
        """With a centre for its slices at these common values, near those dynamic coefficients."""
        if not self._sliced:
            return self
        held = self._held(centres)._replace(centre=near)
        return replace(self, centre=self.pool.layout.by_block("centre", near, held=held))

    def own_coordinates(self, centres: Array, coefficients: Array) -> Array:
        """For each dynamic coefficient, the coordinate of a start near these standardised ones."""
        exact, held = self.pool.plan.is_exact_gaussian, self._held(centres)
        return self.pool.layout.by_block("to_free", coefficients, exact, held=held)

    def dynamics(self, centres: Array) -> Array:
        """The dynamic coefficients, in the caller's units."""
        pool, held = self.pool, self._held(centres)
        if not (own := pool.own[pool.layout.dynamic]).any():
            return held.values
        point = xp.where(own, centres[pool.layout.dynamic], 0)
        found = pool.layout.by_block("from_free", point, pool.plan.is_exact_gaussian, held=held)
        return xp.where(own, self.member.problem.unstandardised(found), held.values)

    @property
    def unused(self) -> Array:
        """The own parameters that this series does without."""
        return self.pool.own & ~self.member.problem.free(self.pool.plan)

    @property
    def _unit(self) -> Array:
        return self.member.problem.unit

    @cached_property
    def _sliced(self) -> tuple[str, ...]:
        return self.pool.plan.holding(self.pool.own).sliced

    def _not_own(self, centres: Array) -> Array:
        held = xp.where(self.pool.has(Role.FIXED), self.given.values, 0)
        return xp.where(self.pool.common, self.pool.values(centres, self.units), held)

    def _held(self, centres: Array) -> Held:
        dynamic = self.pool.layout.dynamic
        own = xp.asarray(self.pool.own[dynamic])
        return Held(own, self._not_own(centres)[dynamic], self.centre, self._sliced)

    def _before_regression(self, centres: Array) -> Array:
        """The flat vector, but for what is solved for."""
        pool, layout = self.pool, self.pool.layout
        _, regression, scale = layout.split(self._not_own(centres))
        if pool.own[layout.scale].any():
            scale = pool.plan.model.hints.scale_from_free(centres[layout.scale]) * self._unit**2
        return layout.join(self.dynamics(centres), regression, scale)

    def _coefficients(self, weights: Array) -> Array:
        """(..., column): the regression that leaves this sum of the orthogonal columns."""
        pool, kept = self.pool, _kept(self.pool)
        transform = self.member.problem.transform[kept][:, np.argsort(pool.column_order[:-1])]
        return -self._unit * dot(weights[..., None, :], transform.T)

    def _with_regression(self, values: Array, weights: Array) -> Array:
        pool, layout = self.pool, self.pool.layout
        dynamic, regression, scale = layout.split(values)
        is_solved = ((pool.own & ~self.unused) | pool.in_closed_form)[layout.regression]
        return layout.join(
            dynamic, xp.where(is_solved, self._coefficients(weights), regression), scale
        )

    def _conditional(self, values: Array, weights: Array) -> Fitted:
        """The plain likelihood, for a model that has no integral."""
        plan, layout = self.pool.plan, self.pool.layout
        values = self._with_regression(values, weights)
        # A model that is not equivariant must see the caller's units.
        unit = self._unit if plan.model.equivariant else xp.ones_like(self._unit)
        errors = dot(self.sample.columns.T, weights)[None] * (self._unit / unit)
        dynamic, regression, scale = layout.split(values)
        params = layout.unflatten(layout.join(dynamic, regression, scale / unit**2))
        sample = self.sample._replace(columns=errors)
        found = paths.log_likelihood(plan.model, params, sample, plan.method, plan.solver.serial)
        value = self.member.problem.nobs * xp.log(unit) - found
        return Fitted(value, values, xp.zeros((values.size,) * 2, values.dtype))

    def _totals(self, coordinates: Array, varied: np.ndarray, step: Array) -> Totals:
        """The filter is differentiated only in the dynamic coefficients, which come first."""
        plan, size = self.pool.plan, len(self.pool.roles)
        moves = varied[:size] & self.pool.part(self.pool.layout.dynamic)

        def totals(few: Array, data: tuple[Likelihood, Array]) -> Totals:
            likelihood, centres = data
            params = plan.model.layout.dynamics(likelihood.dynamics(centres + placed(few, moves)))
            assert isinstance(plan.model, LinearGaussian)
            arguments = params, likelihood.sample, plan.method, plan.solver.serial
            return paths.totals(plan.model, *arguments)

        few, data = step[: moves.sum()], (self, coordinates[:size])
        return through_few(totals, few, data) if 0 < few.size < step.size else totals(few, data)

    def _integrated(self, values: Array, weights: Array, spreads: Array, sums: Totals) -> Fitted:
        """The formula at the top of this file, in the series' own units."""
        pool, layout, dtype = self.pool, self.pool.layout, values.dtype
        is_own, is_common = pool.own[layout.regression], pool.common[layout.regression]
        is_pooled, own = pool.pooled[layout.regression], int(is_own.sum())
        used = ~self.unused[layout.regression][is_own]
        # The unknowns are the own coefficients, and the pooled ones' standard normals.
        pooled = -self.member.loadings[:-1][is_pooled[is_common]] * spreads[is_pooled][:, None]
        rows = xp.concatenate(
            [
                xp.eye(own, own + weights.size, dtype=dtype),
                xp.pad(xp.concatenate([pooled / self._unit, weights[None]]), ((0, 0), (own, 0))),
            ]
        )
        gram, variance = congruence(rows, sums.gram), values[-1] / self._unit**2
        prior = xp.concatenate([(~used).astype(dtype), xp.full(len(pooled), variance)])
        precision = gram[:-1, :-1] + prior[None] * xp.eye(prior.size, dtype=dtype)
        inverse, _, logdet = factor_and_invert(precision)
        best = xp.append(-dot(inverse, gram[-1, :-1]), 1)
        squares, freedom = dot(gram[-1], best), sums.nobs
        if pool.is_restricted:
            freedom = freedom - used.sum(dtype=dtype)
            # So that the flat prior is on the caller's coefficients, as in nlme.
            scalings = xp.diagonal(self.member.problem.transform)[:own]
            logdet = logdet - 2 * xp.log(xp.where(used, scalings, 1)).sum()
        else:
            logdet = logdet - factor_and_invert(precision[:own, :own])[2]
        is_concentrated = pool.own[-1] and not pool.searched[-1]
        if is_concentrated:
            variance = squares / freedom
        logdet = logdet + sums.logdet + (freedom - len(pooled)) * xp.log(variance)
        value = (freedom * LOG_2PI + logdet + squares / variance) / 2 + freedom * xp.log(self._unit)

        values = self._with_regression(values, dot(rows.T, best))
        is_solved = (pool.own & ~self.unused) | pool.pooled
        effects = placed(self._coefficients(rows[:-1]).T, pool.part(layout.regression), axis=0)
        cov = variance * congruence(xp.where(is_solved[:, None], effects, 0), inverse)
        if is_concentrated:
            values = xp.append(values[:-1], variance * self._unit**2)
            last = xp.where(pool.part(layout.scale), values, 0)
            cov = cov + 2 / freedom * outer(last, last)
        return Fitted(value, values, cov)


def _kept(pool: Pool) -> np.ndarray:
    """The places, in the pool's order, of the columns that are not held."""
    is_held = np.append(pool.has(Role.FIXED)[pool.layout.regression], False)
    return np.flatnonzero(~is_held[pool.column_order])
