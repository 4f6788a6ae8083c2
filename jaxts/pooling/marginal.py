"""One series' marginal likelihood at a population's point, with two derivatives in that.

Own parameters with no closed form are maximised over, by the search of a separate fit. Pooled ones
are integrated out by adaptive quadrature, with that search at each node. With the nodes held still,
the derivatives of the integral are moments over them (Fisher's and Louis' identities), so no filter
is differentiated more than twice.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxts.annotations import PerSeries, PyTree
from jaxts.backend import lax, xp
from jaxts.estimation import search, solve
from jaxts.estimation.derivatives import first_order, second_order
from jaxts.estimation.objective import Objective
from jaxts.estimation.status import Status, decide
from jaxts.filters.linalg import cholesky, congruence, dot, invert, outer, product
from jaxts.pooling.integrated import Fitted, Likelihood
from jaxts.pooling.quadrature import Grid, log_normal, most_nodes
from jaxts.pooling.roles import Pool, placed

# A Newton step follows each search, and squares its error.
_TOLERANCE, _TOLERANCE_AT_NODES, _LARGEST_GAIN = 1e-6, 1e-3, 2e-2
# For each observation, what makes a Hessian invertible where the likelihood is flat.
_RIDGE = 1e-4


class Mode(NamedTuple):
    """Where a series' own and pooled parameters were likeliest, which starts the next search.

    Attributes:
        position: Their coordinates, with the pooled ones' as scaled distances from the centre.
        hessian: The objective's there, or zero if it is not known.
        frame: A node's coordinates are this matrix times (1, z), where z comes from a `Grid`.
    """

    values: Annotated[PerSeries, "... parameter"]
    position: Annotated[PerSeries, "... inner"]
    hessian: Annotated[PerSeries, "... inner inner"]
    frame: Annotated[PerSeries, "... inner axis"]


class Expansion(NamedTuple):
    """The negative log-likelihood with its derivatives, and the series' estimates given the point.

    Attributes:
        values: The flat parameter vector. A pooled entry is its mean given the series.
        sensitivity: Its derivative in the point.
        status: Whether the search for the own parameters ended at a regular maximum.
    """

    value: PerSeries
    gradient: Annotated[PerSeries, "... point"]
    hessian: Annotated[PerSeries, "... point point"]
    values: Annotated[PerSeries, "... parameter"]
    cov: Annotated[PerSeries, "... parameter parameter"]
    sensitivity: Annotated[PerSeries, "... parameter point"]
    status: PerSeries


def first_mode(pool: Pool, values: Array) -> Mode:
    """The start of a series' first search, from a flat vector that has its dynamic coefficients."""
    inner, layout = pool.inner, pool.layout
    scale = pool.plan.model.hints.start_scale(values[layout.dynamic])
    position = xp.where(pool.searched & pool.part(layout.scale), scale, 0 * values)[inner]
    frame = xp.zeros((position.size, 1 + int(pool.by_quadrature.sum())), values.dtype)
    return Mode(values, position, 0 * outer(position, position), frame)


def no_expansion(pool: Pool, values: Array) -> Expansion:
    """Room for the expansions of series that have these flat vectors."""
    (count, size), point = values.shape, int(pool.estimated.sum())
    shapes = (), (point,), (point, point), (size,), (size, size), (size, point)
    floats = (xp.zeros((count, *shape), values.dtype) for shape in shapes)
    return Expansion._make([*floats, xp.zeros(count, xp.int32)])


def expand(
    likelihood: Likelihood, point: Array, old: Mode, restarts: Array
) -> tuple[Expansion, Mode]:
    """The series' expansion, and its new mode. With `restarts`, the search tries other starts."""
    pool, nobs = likelihood.pool, likelihood.member.problem.nobs
    likelihood, coordinates = _at_point(likelihood, point, old)
    inner, is_pooled = pool.inner, pool.by_quadrature[pool.inner]

    # These scales give a pooled coordinate about the information of an own one.
    spreads = _spreads(likelihood, point)[inner]
    scales = xp.where(is_pooled, spreads * lax.rsqrt(spreads**2 + 1 / nobs), 1)
    precisions = xp.where(is_pooled, (scales / spreads) ** 2, 0)

    def objective(position: Array) -> Array:
        value = likelihood(coordinates, _of_centres(inner), scales * position).value
        return value + dot(precisions, position**2) / 2

    position, converged = old.position, xp.bool(True)
    if inner.any():
        starts = partial(_start, likelihood, xp.split(coordinates, 2)[0], old)
        # A known mode is one more start.
        counts = [count + old.hessian.any().astype(xp.int32) for count in pool.plan.rounds()]
        wanted = restarts & pool.own[pool.layout.dynamic].any()
        rounds = *(xp.where(wanted, count, 0) for count in counts), counts[1] + 1
        position, converged = _maximise(
            likelihood, objective, starts, old.hessian, rounds, _TOLERANCE
        )
    at_mode = coordinates + placed(scales * position, _of_centres(inner))
    if is_pooled.any():
        hessian = _with_unused(likelihood, second_order(objective, position)[2], inner)
        centre = at_mode[_of_centres(inner)]
        frame = _frame(is_pooled, centre, hessian / outer(scales, scales), spreads)
        found = _integrate(likelihood, point, frame, hessian)
        dynamic = likelihood.dynamics(xp.split(at_mode, 2)[0])
        values = xp.concatenate([dynamic, found.values[dynamic.size :]])
    else:
        (found, hessian, values), frame = _profile(likelihood, at_mode), position[:, None]
    status = decide({Status.NOT_CONVERGED: ~converged}, found.status)
    return found._replace(status=status), Mode(values, position, hessian, frame)


def expand_again(likelihood: Likelihood, point: Array, mode: Mode) -> Expansion:
    """`expand` beside the point that gave the mode, as a differentiable function of the data."""
    likelihood, coordinates = _at_point(likelihood, point, mode)
    if likelihood.pool.by_quadrature.any():
        return _integrate(likelihood, point, mode.frame, mode.hessian, fixed_length=True)
    own = placed(mode.position, _of_centres(likelihood.pool.inner))
    return _profile(likelihood, coordinates + own)[0]


def _of_centres(mask: np.ndarray) -> np.ndarray:
    """A mask over the parameters, as one over the coordinates."""
    return np.pad(mask, (0, mask.size))


def _at_point(likelihood: Likelihood, point: Array, mode: Mode) -> tuple[Likelihood, Array]:
    """The likelihood with a centre for any slices, and the coordinates."""
    pool = likelihood.pool
    coordinates = placed(point, pool.estimated)
    near = likelihood.member.problem.standardised(pool.plan.model, mode.values[pool.layout.dynamic])
    return likelihood.with_centre(xp.split(coordinates, 2)[0], near), coordinates


def _spreads(likelihood: Likelihood, point: Array) -> Array:
    """Each spread, with a floor under which the moments of the nodes would be rounding error."""
    pool = likelihood.pool
    numbers = xp.split(placed(point, pool.estimated), 2)[1]
    return xp.sqrt(pool.spreads(numbers, likelihood.units) ** 2 + xp.finfo(point.dtype).eps ** 0.4)


def _with_unused(likelihood: Likelihood, hessian: Array, among: np.ndarray) -> Array:
    return hessian + xp.diag(likelihood.unused[among].astype(hessian.dtype))


def _start(likelihood: Likelihood, centres: Array, old: Mode, index: Array) -> Array:
    """The last mode, and then the starts of a separate fit."""
    pool, problem = likelihood.pool, likelihood.member.problem
    layout, inner = pool.layout, pool.inner
    if not pool.own[layout.dynamic].any():
        return xp.where(index == 0, old.position, first_mode(pool, old.values).position)
    is_known = old.hessian.any()
    other = solve.start(
        Objective(pool.plan, problem), xp.maximum(index - is_known.astype(index.dtype), 0)
    )
    last = problem.standardised(pool.plan.model, old.values[layout.dynamic])
    coefficients = xp.where(index == 0, last, other)
    own = _padded(likelihood.own_coordinates(centres, coefficients), pool)[inner]
    rest = xp.where(index == 0, old.position, first_mode(pool, _padded(other, pool)).position)
    # A slice moves with the common coefficients, so only its coefficients carry over.
    stays = (index == 0) & is_known & (likelihood.centre is None)
    return xp.where((pool.own & pool.part(layout.dynamic))[inner] & ~stays, own, rest)


def _padded(dynamic: Array, pool: Pool) -> Array:
    return xp.pad(dynamic, (0, len(pool.roles) - dynamic.size))


def _maximise(
    likelihood: Likelihood,
    objective: Callable[[Array], Array],
    start: Callable[[Array], Array],
    hessian: Array,
    rounds: Any = (0, 0, 0),
    tolerance: float = _TOLERANCE_AT_NODES,
) -> tuple[Array, Array]:
    """The search of a separate fit, on this objective. Also gives whether it converged."""
    plan, nobs, nothing = likelihood.pool.plan, likelihood.member.problem.nobs, hessian[0, :0]
    guess = xp.where(invert(hessian)[1], hessian, nobs * xp.eye(len(hessian), dtype=nobs.dtype))

    def with_extra(position: Array) -> tuple[Array, Array]:
        return objective(position), nothing

    problem = search.SearchProblem(
        objective=with_extra,
        value_and_grad=partial(first_order, with_extra),
        information=lambda _: guess,
        start=start,
        nobs=nobs,
        rounds=rounds,
        max_steps=plan.solver.max_steps,
        tolerance=tolerance,
        on_boundary=lambda _: xp.bool(False),
        # The first start is wherever the last search ended, and so says little of other maxima.
        may_be_multimodal=lambda _: True,
        root_penalty=lambda _: 0.0,
        should_abandon=None,
        # The last mode can be outside the region, once the common values have moved.
        diverges=lambda _, value: ~xp.isfinite(value),
        is_well_scaled=plan.model.equivariant,
    )
    best = search.run(problem, search.begin(len(hessian), nothing, xp.int32(1))).best
    return xp.where(xp.isfinite(best.value), best.point, xp.nan), best.converged


def _profile(likelihood: Likelihood, coordinates: Array) -> tuple[Expansion, Array, Array]:
    """The expansion where the own coordinates are at their best, and follow the point.

    Also gives the Hessian in those that are searched, and the parameters before a Newton step.
    """
    pool, nobs = likelihood.pool, likelihood.member.problem.nobs
    direct = pool.estimated & ~np.tile(pool.by_quadrature, 2)
    varied = direct | _of_centres(pool.profiled)
    is_own = ~direct[varied]

    def value_first(step: Array) -> tuple[Array, Fitted]:
        fitted = likelihood(coordinates, varied, step)
        return fitted.value, fitted

    def with_gradient(step: Array) -> tuple[PyTree, Fitted]:
        gradient, fitted = jax.grad(value_first, has_aux=True)(step)
        return (gradient, fitted.values), fitted

    step = 0 * coordinates[varied]
    if step.size:
        (gradient, _), (hessian, jacobian), (value, values, cov) = first_order(with_gradient, step)
    else:
        value, values, cov = likelihood(coordinates, varied, step)
        gradient, hessian, jacobian = step, outer(step, step), outer(values, step)
    # A derivative in the data needs only the gradient's.
    hessian, jacobian, cov = lax.stop_gradient(((hessian + hessian.T) / 2, jacobian, cov))

    own = _with_unused(likelihood, hessian[np.ix_(is_own, is_own)], pool.profiled)
    _, is_regular = invert(own)
    ridge = xp.where(is_regular, 0, _RIDGE * nobs) * xp.eye(len(own), dtype=own.dtype)
    inverse, is_usable = invert(own + ridge)
    inverse = xp.where(is_usable, inverse, 0)
    across, moves = hessian[np.ix_(~is_own, is_own)], jacobian[:, is_own]
    newton = dot(inverse, gradient[is_own])
    gain = dot(gradient[is_own], newton) / 2
    newton, gain = (xp.where(gain < _LARGEST_GAIN, x, 0) for x in (newton, gain))

    in_point = direct[pool.estimated]
    curvature = hessian[np.ix_(~is_own, ~is_own)] - congruence(across, inverse)
    sensitivity = jacobian[:, ~is_own] - product(moves, product(inverse, across.T))
    found = Expansion(
        value=value - gain,
        gradient=placed(gradient[~is_own] - dot(across, newton), in_point),
        hessian=placed(placed(curvature, in_point), in_point, axis=0),
        values=values - dot(moves, newton),
        cov=cov + congruence(moves, inverse),
        sensitivity=placed(sensitivity, in_point),
        status=decide({Status.SINGULAR_HESSIAN: ~is_regular}),
    )
    is_searched = pool.searched[pool.profiled]
    return found, own[np.ix_(is_searched, is_searched)], values


def _frame(is_pooled: np.ndarray, mode: Array, hessian: Array, spreads: Array) -> Array:
    """The `Mode.frame` of the normal with this mode and curvature."""
    inverse, is_regular = invert(hessian)
    # Where the mode is flat, as between two that merge, the population's own spread is safer.
    variances, cov = spreads[is_pooled] ** 2, inverse[np.ix_(is_pooled, is_pooled)]
    is_regular &= xp.all(xp.diagonal(cov) < 2 * variances)
    root = cholesky(xp.where(is_regular, cov, xp.diag(variances))).T
    # The own coordinates start from their regression on the pooled ones.
    slopes = product(inverse[:, is_pooled], invert(cov)[0])
    slopes = xp.where(is_regular, slopes, np.eye(is_pooled.size, dtype=mode.dtype)[:, is_pooled])
    return xp.concatenate([mode[:, None], product(slopes, root)], axis=1)


def _integrate(
    likelihood: Likelihood, point: Array, frame: Array, hessian: Array, fixed_length: bool = False
) -> Expansion:
    """The expansion of the integral. Only a loop of `fixed_length` has a reverse mode."""
    pool, frozen = likelihood.pool, lax.stop_gradient(likelihood)
    is_pooled, inner = pool.by_quadrature[pool.inner], _of_centres(pool.inner)
    pooled, folds = _of_centres(pool.by_quadrature), pool.folded[pool.by_quadrature]
    grid = Grid.of(frame[is_pooled, 0], frame[is_pooled, 1:], folds)

    def add(index: Array, mixture: _Mixture) -> _Mixture:
        z, log_weight = grid.node(xp.int32(index))
        position = dot(frame, xp.pad(z, (1, 0), constant_values=1))
        coordinates = xp.where(inner, placed(position, inner), placed(point, pool.estimated))

        def prior(point: Array) -> Array:
            spreads = _spreads(frozen, point)[pool.by_quadrature]
            return -log_normal(position[is_pooled], point[pooled[pool.estimated]], spreads, folds)

        here = likelihood
        if pool.searched.any():
            here, coordinates = _at_best_own(likelihood, coordinates, hessian)
        found = _profile(here, coordinates)[0]
        sums = (x + y for x, y in zip(found, second_order(prior, point), strict=False))
        return mixture.plus(
            Expansion._make([*sums, *found[3:]]), xp.where(index < grid.size, log_weight, -xp.inf)
        )

    count = most_nodes(folds) if fixed_length else grid.size
    return lax.fori_loop(0, count, add, _Mixture.empty(pool, point.dtype)).expansion()


def _at_best_own(
    likelihood: Likelihood, coordinates: Array, hessian: Array
) -> tuple[Likelihood, Array]:
    """A node's coordinates after a search for the own ones, and the likelihood that they suit."""
    pool, frozen = likelihood.pool, lax.stop_gradient(likelihood)
    own, is_own = _of_centres(pool.searched), pool.searched[pool.inner]
    if likelihood.centre is not None:
        # The slices have moved with the pooled coefficients, and the start may be outside.
        centres, dynamic = xp.split(coordinates, 2)[0], pool.layout.dynamic
        near = frozen.member.problem.standardised(pool.plan.model, frozen.dynamics(centres))
        near = xp.where(xp.isfinite(near), near, centres[dynamic])
        frozen = frozen.with_centre(centres, near)
        inside = frozen.own_coordinates(centres, near)
        is_dynamic = own & _of_centres(pool.part(dynamic))
        coordinates = xp.where(is_dynamic, xp.pad(inside, (0, own.size - inside.size)), coordinates)
    step, _ = _maximise(
        frozen,
        lambda step: frozen(coordinates, own, step).value,
        lambda _: 0 * coordinates[own],
        hessian[np.ix_(is_own, is_own)],
    )
    return replace(likelihood, centre=frozen.centre), coordinates + placed(step, own)


class _Mixture(NamedTuple):
    """A running, weighted sum of likelihoods. A node outside the region adds nothing.

    Attributes:
        top: The log of the heaviest node's weight, in which the sums are counted.
        origin: The first node's estimates. Sums about those keep what all nodes have alike exact.
        sums: Of the weights, and of their products with each field's term in Louis' identity.
    """

    top: Array
    origin: Array
    sums: Expansion

    @classmethod
    def empty(cls, pool: Pool, dtype: np.dtype) -> "_Mixture":
        zeros = no_expansion(pool, xp.zeros((1, len(pool.roles)), dtype))
        sums = jax.tree.map(lambda leaf: leaf[0], zeros)
        return cls(sums.value - xp.inf, sums.values, sums)

    def plus(self, node: Expansion, log_weight: Array) -> "_Mixture":
        is_inside = xp.isfinite(log_weight + sum(x.sum() for x in node[:-1]))
        node = jax.tree.map(lambda x: xp.where(is_inside, x, 0), node)
        log = xp.where(is_inside, log_weight - node.value, -xp.inf)
        top = lax.stop_gradient(xp.maximum(self.top, log))
        old, new = (xp.exp(x - xp.where(top > -xp.inf, top, 0)) for x in (self.top, log))
        origin = lax.stop_gradient(xp.where(self.top > -xp.inf, self.origin, node.values))
        terms = _with_moments(node._replace(value=1 + 0 * new, values=node.values - origin), 1)
        sums = (old * x + new * y for x, y in zip(self.sums[:-1], terms[:-1], strict=True))
        status = xp.where(log > self.top, node.status, self.sums.status)
        return _Mixture(top, origin, Expansion._make([*sums, status]))

    def expansion(self) -> Expansion:
        total, status = self.sums.value, self.sums.status
        found = _with_moments(Expansion._make([*(x / total for x in self.sums[:-1]), status]), -1)
        return found._replace(value=-self.top - xp.log(total), values=self.origin + found.values)


def _with_moments(x: Expansion, sign: int) -> Expansion:
    """With the products of its gradient and its values added, or taken off again."""
    return x._replace(
        hessian=x.hessian - sign * outer(x.gradient, x.gradient),
        cov=x.cov + sign * outer(x.values, x.values),
        sensitivity=x.sensitivity - sign * outer(x.values, x.gradient),
    )
