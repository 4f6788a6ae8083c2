"""The negative log-likelihood of a prepared series, as a function of coordinates."""

import math
from copy import copy
from functools import partial
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxts.annotations import ParamTree
from jaxts.backend import lax, xp
from jaxts.estimation.basis import ridge_regression
from jaxts.estimation.derivatives import (
    finite_differences,
    first_order,
    fits_at_once,
    outer_products,
    second_order,
)
from jaxts.estimation.problem import Plan, Problem
from jaxts.fast import paths
from jaxts.fast.registers import Sum
from jaxts.filters.linalg import dot
from jaxts.filters.scans import Totals, generate
from jaxts.models.blocks import Held
from jaxts.models.family import Family
from jaxts.models.gaussian import LinearGaussian, gaussian_loglik
from jaxts.models.sample import Sample

# The volatility's bounds, as multiples of the largest error and of the errors' mean size.
_MOST, _LEAST = 10, 0.01
# Normal and t shocks are this far down their log density at most 7% of the time. A share past
# the second, in a sample of the third's size, means that the scale has shrunk onto the others.
_FAR_DOWN, _MOST_FAR, _ENOUGH = 3, 0.2, 50
# The steps that are looked at, and how far a mean may outgrow the data in those.
_HORIZON, _MOST_GROWTH = 100, 1_000
# The longest series for finite differences.
_MOST_POINTS = 1_024


def spread(plan: Plan, point: Array, held: Held | None) -> Array:
    """A coordinate for every dynamic coefficient, with zeros for those that are held."""
    return point if held is None else dot(_selection(plan, held, point.dtype), point)


def gather(plan: Plan, coordinates: Array, held: Held | None) -> Array:
    """The inverse of `spread`."""
    if held is None:
        return coordinates
    return dot(_selection(plan, held, coordinates.dtype).T, xp.where(held.free, coordinates, 0))


def _selection(plan: Plan, held: Held, dtype: np.dtype) -> Array:
    """The matrix that deals a point's entries out to the free coefficients.

    A scatter would be plainer, but a fused kernel cannot hold one.
    """
    free = held.free.astype(dtype)
    rank = dot(xp.tri(free.size, k=-1, dtype=dtype), free)
    return xp.where(rank[:, None] == xp.arange(plan.size, dtype=dtype)[None], free[:, None], 0)


class Objective:
    """A *point* holds the free dynamic coordinates.

    A *position* holds a point, the coefficients on the problem's orthogonal columns, and
    any scale's free number, by default its log, in the problem's units. Entries for what
    is held are unused.
    """

    def __init__(self, plan: Plan, problem: Problem) -> None:
        self.plan, self.problem = plan, problem

    def of_residual(self, regression: Array) -> Self:
        """The objective with this regression taken off the series."""
        other, sample = copy(self), self.problem.sample
        columns = xp.concatenate([sample.columns[:-1], sample.residual(regression).columns])
        other.problem = self.problem._replace(sample=sample._replace(columns=columns))
        return other

    def value(self, position: Array) -> Array:
        if isinstance(self.plan.model, LinearGaussian):
            return self.penalty(position) + self._value_and_squares(position)[0]
        plan, (params, sample, regression) = self.plan, self._whole_at(position)
        found = paths.log_likelihood(
            plan.model, params, sample, plan.method, plan.solver.serial, regression
        )
        return self.penalty(position) - found

    def terms(self, position: Array) -> Array:
        """Each observation's log-likelihood."""
        return paths.log_terms(self.plan.model, *self._at(position))

    def penalty(self, position: Array) -> Array:
        if self.plan.penalty is None:
            return xp.zeros((), position.dtype)
        return self.plan.penalty.evaluate(self.parameters(position), self.problem.given.constants)

    def penalty_curvature(self, position: Array) -> Array | None:
        """Any penalty's Hessian in the parameters, carried over to the position's coordinates."""
        if (penalty := self.plan.penalty) is None:
            return None
        values, along = jax.linearize(self.parameters, position)

        def moved(step: Array) -> Array:
            return penalty.evaluate(values + along(step), self.problem.given.constants)

        return second_order(moved, xp.zeros_like(position), length=values.size)[2]

    def concentrated(self, point: Array, derivatives: int | None = None) -> tuple[Array, Array]:
        """A linear Gaussian model's least value at a point, and the rest of that position.

        A caller that names how many `derivatives` it will take, all in the point, may get
        a quicker way.
        """
        sums, regression = self._totals(point, None, derivatives)
        (sigma2,) = self._unless_held(sums.gram[0] / sums.nobs)
        return -gaussian_loglik(sums, sigma2), xp.append(regression, xp.log(sigma2))

    def completed(self, point: Array) -> Array:
        """A good position for a point. Zeros stand for least squares, or for the ridge."""
        plan, problem, model = self.plan, self.problem, self.plan.model
        if isinstance(model, LinearGaussian):
            if problem.ridge is None:
                return xp.concatenate([point, self.concentrated(point)[1]])
            arguments = self._dynamics(point), problem.sample, plan.method, plan.solver.serial
            sums = paths.totals(model, *arguments)
            regression, sigma2 = ridge_regression(sums.gram, sums.nobs, problem.ridge)
            return xp.concatenate([point, regression, xp.log(sigma2)[None]])
        scale = xp.full(
            len(model.layout.scale_names), model.hints.start_scale(self.coefficients(point))
        )
        return xp.concatenate([xp.pad(point, (0, self.plan.columns - 1)), scale])

    def searched(self, x: Array) -> tuple[Array, Array]:
        """The value at what the plan searches over, and the rest of that position."""
        return (self.value(x), x[:0]) if self.plan.joint else self.concentrated(x)

    def value_and_grad(self, x: Array) -> tuple[Array, Array, Array]:
        """`searched`, with the gradient between its two results."""
        plan, wanted = self.plan, self._wanted(x.size)
        # With more columns it is cheaper to differentiate only their residual. On longer
        # series, the error stalls descents along flat ridges.
        is_small = plan.columns <= 2 and self.problem.sample.columns.shape[1] <= _MOST_POINTS
        if wanted is not None and plan.solver.finite_differences and is_small:
            return finite_differences(self.searched, x, wanted)
        function = self.searched if plan.joint else partial(self.concentrated, derivatives=1)
        return first_order(function, x, wanted)

    def score_products(self, position: Array) -> Array:
        """The sum of the outer products of the observations' scores."""
        plan, wanted = self.plan, self._wanted(position.size)
        if terms_at := paths.scores(
            plan.model, plan.method, self.problem.sample, plan.solver.serial
        ):

            def inputs(x: Array) -> tuple[Array, Sum]:
                terms = terms_at(*self._whole_at(x))
                return xp.stack(terms.inputs), terms

            _, jacobian, terms = first_order(inputs, position)
            return terms.score_products(jacobian)
        return outer_products(first_order(lambda x: (self.terms(x), None), position, wanted)[1])

    def gradient_and_hessian(self, position: Array) -> tuple[Array, Array]:
        """Those of `value`, with the identity for the unused entries."""
        used, length = self.used(), self.problem.sample.columns.shape[1]
        if self.plan.joint or position.size == 1:
            wanted = self._wanted(position.size)
            _, gradient, hessian = second_order(self.value, position, wanted, length)
        else:
            # Those in log sigma2 have a closed form, which keeps it out of the recursion.
            plan, sample = self.plan, self.problem.sample
            is_apart = paths.takes_envelope(plan.model, plan.method, sample, plan.solver.serial)
            is_few = fits_at_once(plan.columns, length) and not is_apart
            if self._wanted(position.size) is not None or is_few:
                squares, slope, gradient, hessian = self._in_first(position.size - 1, position)
            else:
                squares, slope, gradient, hessian = self._through_gram(position)
            hessian = xp.block([[hessian, -slope[:, None]], [-slope, squares]])
            gradient = xp.append(gradient, self.problem.nobs / 2 - squares)
        identity = xp.eye(position.size, dtype=position.dtype)
        return xp.where(used, gradient, 0), xp.where(used[:, None] & used[None], hessian, identity)

    def information(self, x: Array) -> Array:
        """A guess at the Hessian, for a point or a position."""
        model, size = self.plan.model, self.plan.size
        matrix = xp.eye(x.size, dtype=x.dtype)
        if (typical := model.hints.typical_information) is not None:
            return self.problem.nobs * xp.where(
                xp.arange(x.size)[None] < size, typical * matrix, matrix
            )
        if not isinstance(model, LinearGaussian):
            return self.score_products(x)
        if size:
            known = self.used()[: x.size] & (xp.arange(x.size) < size)
            whittle = xp.pad(model.information(self._dynamics, x[:size]), (0, x.size - size))
            matrix = xp.where(known[:, None] & known[None], whittle, matrix)
        return self.problem.nobs * matrix

    def coefficients(self, x: Array) -> Array:
        """The dynamic coefficients at a point or a position."""
        plan, held = self.plan, self.problem.held(self.plan)
        coordinates = spread(plan, x[: plan.size], held)
        return plan.model.layout.by_block(
            "from_free", coordinates, plan.is_exact_gaussian, held=held
        )

    def coordinates(self, coefficients: Array) -> Array:
        """Spread coordinates of a start near these coefficients, and admissible if one can be."""
        plan, held = self.plan, self.problem.held(self.plan)
        return plan.model.layout.by_block(
            "to_free", coefficients, plan.is_exact_gaussian, held=held
        )

    def centre(self, coefficients: Array) -> Array:
        """A centre for the problem's slices, near these coefficients."""
        held = self.problem._replace(centre=coefficients).held(self.plan)
        return self.plan.model.layout.by_block("centre", coefficients, held=held)

    def parameters(self, position: Array) -> Array:
        """The flat parameter vector, in the caller's units."""
        problem = self.problem
        point, regression, scale = self._split(position)
        dynamic = problem.unstandardised(self.plan.model, self.coefficients(point))
        rest = problem.regression(regression), scale * problem.unit**2
        vector = self.plan.model.layout.join(dynamic, *rest)
        values, free = problem.given[:2]
        return vector if free is None else xp.where(free, vector, values)

    def parameter_jacobian(self, position: Array) -> Array:
        """(parameter, entry of the position)."""
        return jax.jacfwd(self.parameters)(position)

    def loglik(self, position: Array, value: Array) -> Array:
        """The log-likelihood in the caller's units, given the value at a position."""
        unit = self.problem.unit if self.plan.model.equivariant else 1
        return self.penalty(position) - value - self.problem.nobs * xp.log(unit)

    def scale_on_boundary(self, x: Array) -> Array:
        """Whether a position's scale is estimated at zero. A point has none."""
        if not self.plan.joint:
            return xp.bool(False)
        at_zero = self.plan.model.hints.scale_on_boundary(self._split(x)[2])
        return xp.any(at_zero & self.used()[self.plan.model.layout.scale])

    def diverges(self, position: Array, value: Array, stalled: Array | bool = False) -> Array:
        """Whether a regression that can fit every point is well on its way to doing so.

        It is once its errors are about 1/1,000 of the start's, or 1/50 in float32; or 1/4, if
        the search has `stalled` there, as it may in so narrow a valley.
        """
        if (ridge := self.problem.ridge) is None:
            return xp.bool(False)
        log_density = self.loglik(position, value) / self.problem.nobs + xp.log(self.problem.unit)
        is_high = log_density > -math.log(xp.finfo(value.dtype).eps) / 6
        return ridge.interpolates & (is_high | (stalled & (log_density > 0)))

    def range_findings(self, position: Array) -> tuple[Array, Array]:
        """Whether the forecasts explode, and whether their variance vanishes."""
        model = self.plan.model
        if not model.can_diverge:
            return xp.bool(False), xp.bool(False)
        params, errors, method = self._at(position)
        return out_of_range(
            model, *lax.stop_gradient((params, errors)), method, self.plan.solver.serial
        )

    def used(self) -> Array:
        """Which entries of a position are used."""
        layout = self.plan.model.layout
        if (free := self.problem.given.free) is None:
            return xp.ones(self.plan.parameters, bool)
        dynamic, *others = layout.split(free)
        return layout.join(xp.arange(self.plan.size) < dynamic.sum(), *others)

    def _wanted(self, size: int) -> Array | None:
        """For `derivatives`: the directions to take among a position's first `size`."""
        solver = self.plan.solver
        return self.used()[:size] if solver.serial and solver.sequential_derivatives else None

    def _in_first(self, count: int, position: Array) -> tuple[Array, Array, Array, Array]:
        """In the first entries: the squares' term, its gradient, and the value's derivatives."""

        def both(x: Array) -> Array:
            return xp.stack(self._value_and_squares(xp.append(x, position[count:]), derivatives=2))

        length = self.problem.sample.columns.shape[1]
        (_, squares), (gradient, slope), (hessian, _) = second_order(
            both, position[:count], self._wanted(count), length
        )
        return squares, slope, gradient, hessian

    def _through_gram(self, position: Array) -> tuple[Array, Array, Array, Array]:
        """`_in_first` of all but the scale, for many regressors.

        The squares are a quadratic form in the regression, whose matrix one pass gives.
        """
        model, method, serial = self.plan.model, self.plan.method, self.plan.solver.serial
        assert isinstance(model, LinearGaussian)
        point, regression, (sigma2,) = self._split(position)

        def gram(point: Array) -> tuple[Array, Array]:
            sums = paths.totals(model, self._dynamics(point), self.problem.sample, method, serial)
            rows = sums.gram[:-1] / sigma2
            return dot(rows, xp.append(regression, -1)), rows[:, :-1]

        own, across, curvature = first_order(gram, point)
        squares, slope, gradient, hessian = self._in_first(point.size, position)
        hessian = xp.block([[hessian, across.T], [across, curvature]])
        return squares, xp.append(slope, own), xp.append(gradient, own), hessian

    def _value_and_squares(
        self, position: Array, derivatives: int | None = None
    ) -> tuple[Array, Array]:
        """A Gaussian negative log-likelihood, and its term that is divided by sigma2."""
        point, regression, (sigma2,) = self._split(position)
        sums, _ = self._totals(point, regression, derivatives)
        return -gaussian_loglik(sums, sigma2), sums.gram[0, 0] / (2 * sigma2)

    def _at(self, position: Array) -> tuple[ParamTree, Sample, str]:
        """The arguments of the model's likelihood."""
        params, sample, regression = self._whole_at(position)
        return params, sample.residual(regression), self.plan.method

    def _whole_at(self, position: Array) -> tuple[ParamTree, Sample, Array]:
        """The parameters, the sample with all its columns, and the regression on those."""
        (point, regression, scale), sample = self._split(position), self.problem.sample
        if self.plan.model.equivariant:
            return self._dynamics(point, scale), sample, regression
        # Such a model must see the data and its parameters in the caller's units.
        sample = sample._replace(columns=sample.columns * self.problem.unit)
        return self.plan.model.unflatten(self.parameters(position)), sample, regression

    def _split(self, position: Array) -> tuple[Array, Array, Array]:
        """The point, the regression, and the scale as a vector of one entry or none."""
        point, regression, scale = xp.split(
            position, [self.plan.size, self.plan.size + self.plan.columns - 1]
        )
        return point, regression, self._unless_held(self.plan.model.hints.scale_from_free(scale))

    def _unless_held(self, scale: Array) -> Array:
        values, free = self.problem.given[:2]
        if free is None:
            return scale
        held, free = (x[self.plan.model.layout.scale] for x in (values, free))
        return xp.where(free, scale, xp.where(free, 1, held) / self.problem.unit**2)

    def _dynamics(self, point: Array, scale: Array | float = 1.0) -> ParamTree:
        return self.plan.model.layout.dynamics(self.coefficients(point), scale)

    def _totals(
        self, point: Array, regression: Array | None, derivatives: int | None
    ) -> tuple[Totals, Array]:
        plan = self.plan
        assert isinstance(plan.model, LinearGaussian)
        arguments = self._dynamics(point), self.problem.sample, plan.method, regression
        # Only with nothing held does every point give an invertible model.
        options = plan.solver.serial, derivatives, plan.width is None
        return paths.residual_totals(plan.model, *arguments, *options)


def out_of_range(
    model: Family, params: ParamTree, errors: Sample, method: str, serial: bool = False
) -> tuple[Array, Array]:
    """`Objective.range_findings`, for any parameters and their errors."""
    recursion = model.recursion(params, errors, method, _HORIZON)
    last, steps = paths.filtered(model, method, recursion, serial)
    sizes = xp.abs(steps.errors)
    ahead = xp.sqrt(model.scale(params) * last.shock_variances(_HORIZON))
    explodes = model.variance_changes & ~(ahead <= _MOST * sizes.max()).all()
    if not model.equivariant:
        # No root of a polynomial says whether such a model's mean explodes.
        means = generate(last, xp.zeros_like(ahead))
        explodes |= (xp.abs(means) > _MOST_GROWTH * xp.abs(errors.columns).max()).any()
    shocks = sizes[:, 0] / xp.sqrt(model.scale(params) * steps.variances)
    log_density = model.bound_log_density(params)
    fall = log_density(0 * shocks[:1]) - log_density(shocks)
    far, count = (xp.sum(x, dtype=fall.dtype) for x in (fall > _FAR_DOWN, steps.counted))
    too_narrow = far > _MOST_FAR * xp.maximum(count, _ENOUGH)
    return explodes, too_narrow | (ahead.min() * count < _LEAST * sizes.sum())
