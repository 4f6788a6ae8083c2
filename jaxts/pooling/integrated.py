"""The likelihood of one series of a population, with the integrals that have a closed form.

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

from jaxts.backend import lax, xp
from jaxts.estimation.derivatives import through_few
from jaxts.estimation.problem import Given, without_held
from jaxts.fast import paths
from jaxts.filters.linalg import congruence, dot, factor_and_invert, outer, product
from jaxts.filters.scans import Totals
from jaxts.models.blocks import Held
from jaxts.models.gaussian import LinearGaussian
from jaxts.models.model import LOG_2PI
from jaxts.models.sample import Sample, make_sample
from jaxts.pooling.membership import Member
from jaxts.pooling.roles import Pool, Role, Units, picked, placed

# The relative change at which the iteration for a variance ends. A Newton step follows it.
_SETTLED, _MOST_ITERATIONS = 1e-4, 40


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
        raw = without_held(plan, make_sample(plan.model, y, exog, plan.gaps)[0], given)
        kept = _kept(pool)
        transform = member.problem.transform[np.ix_(kept, kept)]
        columns = product(transform, raw.columns[pool.column_order[kept]])
        return cls(pool, member, raw._replace(columns=columns), given, units)

    def __call__(self, coordinates: Array, varied: np.ndarray, step: Array) -> Fitted:
        """At the coordinates, with those that are `varied` moved by the step.

        The value has a reverse-mode derivative in the step, though the filters have none.
        """
        pool, layout = self.pool, self.pool.layout
        centres, numbers = xp.split(coordinates + placed(step, varied), 2)
        regression, scale, weights = self._static_part(centres)
        if pool.is_gaussian:
            spreads = (pool.spreads(numbers, self.units) * self.units.unit)[layout.regression]
            sums = self._totals(coordinates, varied, step)
            value, weights, scale, cov = self._integrated(scale, weights, spreads, sums)
        else:

            def value_at(step: Array, data: tuple[Likelihood, Array]) -> Array:
                return data[0]._plain(xp.split(data[1] + placed(step, varied), 2)[0])

            value = through_few(value_at, step, (self, coordinates))
            cov = xp.zeros((centres.size,) * 2, centres.dtype)
        dynamic = self.dynamics(centres)
        values = layout.join(dynamic, self._solved(regression, weights), scale)
        return Fitted(xp.where(pool.admits(dynamic), value, xp.nan), values, cov)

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
        return xp.where(
            own, self.member.problem.unstandardised(pool.plan.model, found), held.values
        )

    @property
    def unused(self) -> Array:
        """The own parameters that this series does without."""
        return self.pool.own & ~self.member.problem.free(self.pool.plan)

    @property
    def _unit(self) -> Array:
        return self.member.problem.unit

    @property
    def _fixed(self) -> Array:
        return xp.where(self.pool.has(Role.FIXED), self.given.values, 0)

    @cached_property
    def _sliced(self) -> tuple[str, ...]:
        return self.pool.plan.holding(self.pool.own).sliced

    def _held(self, centres: Array) -> Held:
        pool, dynamic = self.pool, self.pool.layout.dynamic
        values = xp.where(
            pool.common[dynamic], pool.dynamics(centres, self.units), self._fixed[dynamic]
        )
        return Held(xp.asarray(pool.own[dynamic]), values, self.centre, self._sliced)

    def _static_part(self, centres: Array) -> tuple[Array, Array, Array]:
        """The regression that is not own, the scale, and the errors on the orthogonal columns.

        A linear Gaussian model has no weights yet on the own columns.
        """
        pool, layout = self.pool, self.pool.layout
        rest = slice(layout.dynamic_size, None)
        values = xp.where(pool.common[rest], pool.others(centres, self.units), self._fixed[rest])
        regression, scale = xp.split(values, [pool.plan.columns - 1])
        if pool.own[layout.scale].any():
            scale = pool.plan.model.hints.scale_from_free(centres[layout.scale]) * self._unit**2
        common = picked(regression, pool.common[layout.regression])
        weights = dot(self.member.loadings.T, xp.append(-common, 1)) / self._unit
        if not pool.is_gaussian:
            own = picked(centres[layout.regression], pool.own[layout.regression])
            weights = xp.concatenate([own, weights])
        return regression, scale, weights

    def _coefficients(self, weights: Array) -> Array:
        """(..., column): the regression that leaves this sum of the orthogonal columns."""
        pool, kept = self.pool, _kept(self.pool)
        transform = self.member.problem.transform[kept][:, np.argsort(pool.column_order[:-1])]
        return -self._unit * dot(weights[..., None, :], transform.T)

    def _solved(self, regression: Array, weights: Array) -> Array:
        pool = self.pool
        is_solved = ((pool.own & ~self.unused) | pool.in_closed_form)[pool.layout.regression]
        return xp.where(is_solved, self._coefficients(weights), regression)

    def _plain(self, centres: Array) -> Array:
        """The negative log-likelihood of a model that has no integral."""
        plan, layout = self.pool.plan, self.pool.layout
        regression, scale, weights = self._static_part(centres)
        # A model that is not equivariant must see the caller's units.
        unit = self._unit if plan.model.equivariant else xp.ones_like(self._unit)
        sample = self.sample._replace(columns=self.sample.columns * (self._unit / unit))
        parts = self.dynamics(centres), self._solved(regression, weights), scale / unit**2
        params, serial = layout.unflatten(layout.join(*parts)), plan.solver.serial
        # The last weight is 1. A fast path needs the others apart from the data.
        found = paths.log_likelihood(plan.model, params, sample, plan.method, serial, -weights[:-1])
        return self.member.problem.nobs * xp.log(unit) - found

    def _totals(self, coordinates: Array, varied: np.ndarray, step: Array) -> Totals:
        """Those of the pooled columns, and then of the orthogonal ones."""
        pool, plan, size = self.pool, self.pool.plan, len(self.pool.roles)
        moves = varied[:size] & pool.part(pool.layout.dynamic)

        def totals(few: Array, data: tuple[Likelihood, Array]) -> Totals:
            likelihood, centres = data
            params = plan.model.layout.dynamics(likelihood.dynamics(centres + placed(few, moves)))
            assert isinstance(plan.model, LinearGaussian)
            arguments = params, likelihood.sample, plan.method, plan.solver.serial
            sums, rows = paths.totals(plan.model, *arguments), likelihood._pooled_columns
            across = dot(rows[:, None], sums.gram)
            gram = xp.block([[dot(across[:, None], rows), across], [across.T, sums.gram]])
            return sums._replace(gram=gram) if rows.size else sums

        # The dynamic coefficients come first, and the filter depends on nothing else.
        few, data = step[: moves.sum()], (self, coordinates[:size])
        return through_few(totals, few, data) if few.size else totals(few, data)

    @property
    def _pooled_columns(self) -> Array:
        """Each as a sum of the orthogonal columns, in the series' units."""
        pool, regression = self.pool, self.pool.layout.regression
        rows = self.member.loadings[:-1][pool.pooled[regression][pool.common[regression]]]
        return xp.pad(rows / self._unit, ((0, 0), (int(pool.own[regression].sum()), 0)))

    def _integrated(
        self, scale: Array, weights: Array, spreads: Array, sums: Totals
    ) -> tuple[Array, Array, Array, Array]:
        """The formula at the top of this file; the best weights and scale; and a covariance."""
        pool, layout, dtype = self.pool, self.pool.layout, scale.dtype
        used = ~self.unused[layout.regression][pool.own[layout.regression]]
        spreads = picked(spreads, pool.pooled[layout.regression])
        pooled, size = spreads.size, spreads.size + used.size
        # The unknowns are the pooled coefficients' standard normals, and then the own ones.
        factors = xp.concatenate([-spreads, xp.ones(used.size, dtype)])
        gram = sums.gram[:size, :size] * outer(factors, factors)
        gram = gram + xp.diag(xp.pad((~used).astype(dtype), (pooled, 0)))
        across = factors * dot(sums.gram[:size, size:], weights)
        own = xp.eye(used.size, used.size + weights.size, dtype=dtype)
        rows = xp.concatenate([self._pooled_columns, own])
        weights = xp.pad(weights, (used.size, 0))
        system = _System(gram, across, sums.gram[pooled:, pooled:], rows, factors, weights, pooled)

        freedom = sums.nobs - (used.sum(dtype=dtype) if pool.is_restricted else 0)
        variance = scale[0] / self._unit**2
        if pool.profiled[-1]:
            # The coordinate stays at zero, and is there to give the best variance its derivatives.
            variance = variance * _System.best_variance(*lax.stop_gradient((system, freedom)))
        inverse, logdet, best, squares = system.solved(variance)
        if pool.is_restricted:
            # So that the flat prior is on the caller's coefficients, as in nlme.
            scalings = xp.diagonal(self.member.problem.transform)[: used.size]
            logdet = logdet - 2 * xp.log(xp.where(used, scalings, 1)).sum()
        else:
            logdet = logdet - factor_and_invert(gram[pooled:, pooled:])[2]
        is_concentrated = pool.own[-1] and not pool.profiled[-1]
        if is_concentrated:
            variance = squares / freedom
        logdet = logdet + sums.logdet + (freedom - pooled) * xp.log(variance)
        value = (freedom * LOG_2PI + logdet + squares / variance) / 2 + freedom * xp.log(self._unit)

        effects = self._coefficients(rows).T * factors[None]
        effects = placed(effects, pool.part(layout.regression), axis=0)
        is_solved = (pool.own & ~self.unused) | pool.pooled
        cov = variance * congruence(xp.where(is_solved[:, None], effects, 0), inverse)
        if pool.own[-1]:
            scale = variance[None] * self._unit**2
        if is_concentrated:
            last = placed(scale, pool.part(layout.scale))
            cov = cov + 2 / freedom * outer(last, last)
        return value, system.errors(best), scale, cov


@register_dataclass
@dataclass(frozen=True)
class _System:
    """Generalised least squares, whose first unknowns have a ridge penalty.

    Attributes:
        gram: That of the unknowns' columns, each of which is a row of `rows` times its factor.
        across: Their products with the errors.
        metric: The Gram matrix of the orthogonal columns.
        weights: The errors on those, where the unknowns are zero.
    """

    gram: Array
    across: Array
    metric: Array
    rows: Array
    factors: Array
    weights: Array
    penalised: int = field(metadata={"static": True})

    def solved(self, variance: Array) -> tuple[Array, Array, Array, Array]:
        """The penalised matrix's inverse and log-determinant, the best b, and the least sum."""
        ridge = np.diag(np.arange(self.across.size) < self.penalised)
        inverse, _, logdet = factor_and_invert(self.gram + xp.where(ridge, variance, 0))
        best = -dot(inverse, self.across)
        # From the errors that are left, since those at zero can be far larger.
        errors, normals = self.errors(best), best[: self.penalised]
        squares = dot(dot(self.metric, errors), errors) + variance * dot(normals, normals)
        return inverse, logdet, best, squares

    def errors(self, unknowns: Array) -> Array:
        return self.weights + dot(self.rows.T, self.factors * unknowns)

    def best_variance(self, freedom: Array) -> Array:
        """By Fellner and Schall's iteration: the squares over the degrees of freedom left."""

        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, _, variance = state
            inverse, _, best, squares = self.solved(variance)
            normals = best[: self.penalised]
            used = self.penalised - variance * xp.diagonal(inverse)[: self.penalised].sum()
            return (
                count + 1,
                variance,
                (squares - variance * dot(normals, normals)) / (freedom - used),
            )

        def is_moving(state: tuple[Array, Array, Array]) -> Array:
            count, old, new = state
            return (count < _MOST_ITERATIONS) & (xp.abs(new - old) > _SETTLED * new)

        return lax.while_loop(is_moving, step, (xp.int32(0), 0 * freedom, 1 + 0 * freedom))[2]


def _kept(pool: Pool) -> np.ndarray:
    """The places, in the pool's order, of the columns that are not held."""
    is_held = np.append(pool.has(Role.FIXED)[pool.layout.regression], False)
    return np.flatnonzero(~is_held[pool.column_order])
