"""One series' marginal likelihood at a population's point, with two derivatives in that.

Own parameters with no closed form are maximised over, by the search of a separate fit. Pooled ones
are integrated out by adaptive Gauss-Hermite quadrature, with that search at each node. With the
nodes held still, the derivatives of the integral are moments over them (Fisher's and Louis'
identities), so no filter is differentiated more than twice.
"""

from functools import partial
from typing import Annotated, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxts.annotations import PerSeries, PyTree
from jaxts.backend import choose, lax, xp
from jaxts.estimation import search, solve
from jaxts.estimation.derivatives import first_order, jacobian_within_memory, second_order
from jaxts.estimation.members import Likelihood
from jaxts.estimation.objective import Objective, out_of_range
from jaxts.estimation.pooling import NODES, Pool, gauss_hermite, placed
from jaxts.estimation.problem import Problem
from jaxts.estimation.status import Status, decide
from jaxts.fast import paths
from jaxts.filters.linalg import cholesky, congruence, dot, invert, outer, product
from jaxts.models.sample import make_sample

# A Newton step follows each search, and squares its error.
_TOLERANCE, _LARGEST_GAIN = 1e-7, 1e-2
# For each observation, what makes a Hessian invertible where the likelihood is flat.
_RIDGE = 1e-4


class Mode(NamedTuple):
    """Where a series' own and pooled parameters were likeliest, which starts the next search.

    Attributes:
        position: Their coordinates, with the pooled ones' as scaled distances from the centre.
        hessian: The objective's there, or zero if it is not known.
    """

    values: Annotated[PerSeries, "... parameter"]
    position: Annotated[PerSeries, "... inner"]
    hessian: Annotated[PerSeries, "... inner inner"]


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


class Verdict(NamedTuple):
    """What is known of a series at its final estimates.

    Attributes:
        irregular: Which own parameters have no standard error to trust.
    """

    values: Annotated[PerSeries, "... parameter"]
    loglik: PerSeries
    status: PerSeries
    irregular: Annotated[PerSeries, "... parameter"]


def first_mode(pool: Pool, values: Array) -> Mode:
    """The start of a series' first search, from a flat vector that has its dynamic coefficients."""
    inner, layout = pool.searched | pool.by_quadrature, pool.layout
    scale = pool.plan.model.hints.start_scale(values[layout.dynamic])
    position = xp.where(pool.searched & pool.part(layout.scale), scale, 0 * values)[inner]
    return Mode(values, position, 0 * outer(position, position))


def no_expansion(pool: Pool, values: Array) -> Expansion:
    """Room for the expansions of series that have these flat vectors."""
    (count, size), point = values.shape, int(pool.estimated.sum())
    shapes = (), (point,), (point, point), (size,), (size, size), (size, point)
    floats = (xp.zeros((count, *shape), values.dtype) for shape in shapes)
    return Expansion(*floats, xp.zeros(count, xp.int32))  # type: ignore[call-arg]


def expand(
    likelihood: Likelihood, point: Array, old: Mode, restarts: Array
) -> tuple[Expansion, Mode]:
    """The series' expansion, and its new mode. With `restarts`, the search tries other starts."""
    pool, problem = likelihood.pool, likelihood.member.problem
    coordinates = placed(point, pool.estimated)
    centres = xp.split(coordinates, 2)[0]
    near = problem.standardised(old.values[pool.layout.dynamic])
    likelihood = likelihood.with_centre(centres, near)
    frozen = lax.stop_gradient(likelihood)
    inner = pool.searched | pool.by_quadrature
    is_pooled = pool.by_quadrature[inner]

    # These scales give a pooled coordinate about the information of an own one.
    spreads = _spreads(likelihood, point)[inner]
    scales = xp.where(is_pooled, spreads * lax.rsqrt(spreads**2 + 1 / problem.nobs), 1)
    precisions = xp.where(is_pooled, (scales / spreads) ** 2, 0)

    def objective(position: Array) -> Array:
        value = frozen(coordinates, _of_centres(inner), scales * position).value
        return value + dot(precisions, position**2) / 2

    position, converged = old.position, xp.bool(True)
    if inner.any():
        starts = partial(_start, frozen, centres, old)
        position, converged = _maximise(frozen, objective, starts, old.hessian, restarts)
    at_mode = coordinates + placed(scales * position, _of_centres(inner))
    if not is_pooled.any():
        found, hessian, values = _profile(likelihood, at_mode)
    else:
        hessian = _with_unused(frozen, second_order(objective, position)[2], inner)
        values = frozen.dynamics(xp.split(at_mode, 2)[0])
        found = _integrate(likelihood, point, at_mode, hessian / outer(scales, scales))
        values = xp.concatenate([values, found.values[values.size :]])
    status = decide({Status.NOT_CONVERGED: ~converged}, found.status)
    return found._replace(status=status), lax.stop_gradient(Mode(values, position, hessian))


def judge(
    pool: Pool, problem: Problem, y: Array, exog: Array | None, values: Array, mode: Mode
) -> Verdict:
    """The final estimates, which are the mode's where a last step or a mean has left the region."""
    plan, model, layout = pool.plan, pool.plan.model, pool.layout
    dynamic, regression, scale = layout.split(values)
    parts = [
        xp.where(block.admits(values[at]), values[at], mode.values[at])
        for block, at in layout.block_slices()
    ]
    dynamic = xp.concatenate([dynamic[:0], *parts])
    dynamic = xp.where(pool.searched[layout.dynamic], model.round_to_boundary(dynamic), dynamic)
    scale = xp.where(scale > 0, scale, mode.values[layout.scale])
    values = layout.join(dynamic, regression, scale)

    params = layout.unflatten(values)
    errors = make_sample(model.trend, y, exog, plan.gaps)[0].residual(regression)
    loglik = paths.log_likelihood(model, params, errors, plan.method, plan.solver.serial)
    standardised = layout.join(problem.standardised(dynamic), regression, scale / problem.unit**2)
    edge, cancels = pool.irregular(lax.stop_gradient(standardised), pool.searched, problem.nobs)
    findings = {
        Status.NO_LIKELIHOOD: ~xp.isfinite(loglik),
        Status.BOUNDARY: edge.any(),
        Status.CANCELLING_ROOTS: cancels.any(),
    }
    if not pool.is_gaussian:
        found = out_of_range(model, *lax.stop_gradient((params, errors)), plan.method)
        findings |= dict(zip((Status.EXPLOSIVE, Status.VANISHING_VARIANCE), found, strict=True))
    return Verdict(values, loglik, decide(findings), edge | cancels)


def scores_by_time(pool: Pool, y: Array, exog: Array | None, values: Array) -> Array:
    """(time, parameter): each term's gradient, less the mean of those."""
    plan, layout = pool.plan, pool.layout
    sample = make_sample(plan.model.trend, y, exog, plan.gaps)[0]
    estimated = pool.own | pool.common

    def terms(step: Array) -> tuple[Array, None]:
        moved = values + placed(step, estimated)
        errors = sample.residual(moved[layout.regression])
        return paths.log_terms(plan.model, layout.unflatten(moved), errors, plan.method), None

    found, scores, _ = first_order(terms, 0 * values[estimated])
    counted = (found != 0).astype(values.dtype)
    mean = scores.sum(axis=0) / xp.maximum(counted.sum(), 1)
    return placed(scores - outer(counted, mean), estimated)


def _of_centres(mask: np.ndarray) -> np.ndarray:
    """A mask over the parameters, as one over the coordinates."""
    return np.pad(mask, (0, mask.size))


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
    layout, inner = pool.layout, pool.searched | pool.by_quadrature
    if not pool.own[layout.dynamic].any():
        return old.position
    fresh = first_mode(pool, _padded(solve.start(Objective(pool.plan, problem), index), pool))
    last = old._replace(values=_padded(problem.standardised(old.values[layout.dynamic]), pool))
    values, position, _ = choose(index == 0, last, fresh)
    # Only the coefficients carry over, since a slice moves with the common ones.
    own = _padded(likelihood.own_coordinates(centres, values[layout.dynamic]), pool)
    return xp.where((pool.own & pool.part(layout.dynamic))[inner], own[inner], position)


def _padded(dynamic: Array, pool: Pool) -> Array:
    return xp.pad(dynamic, (0, len(pool.roles) - dynamic.size))


def _maximise(
    likelihood: Likelihood, objective: PyTree, start: PyTree, hessian: Array, restarts: Array | bool
) -> tuple[Array, Array]:
    """The search of a separate fit, on this objective. Also gives whether it converged."""
    pool, nobs = likelihood.pool, likelihood.member.problem.nobs
    plan, nothing = pool.plan, hessian[0, :0]
    restarts = restarts & pool.own[pool.layout.dynamic].any()
    first, second = (xp.where(restarts, count, 0) for count in plan.rounds())
    guess = xp.where(invert(hessian)[1], hessian, nobs * xp.eye(len(hessian), dtype=nobs.dtype))

    def with_extra(position: Array) -> tuple[Array, Array]:
        return objective(position), nothing

    problem = search.SearchProblem(
        objective=with_extra,
        value_and_grad=partial(first_order, with_extra),
        information=lambda _: guess,
        start=start,
        nobs=nobs,
        rounds=(first, second, second),
        max_steps=plan.solver.max_steps,
        tolerance=_TOLERANCE,
        on_boundary=lambda _: xp.bool(False),
        # The first start is wherever the last search ended, and so says little of other maxima.
        may_be_multimodal=lambda _: True,
        root_penalty=lambda _: 0.0,
        should_abandon=None,
        is_well_scaled=plan.model.equivariant,
    )
    best = search.run(problem, search.begin(len(hessian), nothing, xp.int32(1))).best
    return xp.where(xp.isfinite(best.value), best.point, xp.nan), best.converged


def _profile(likelihood: Likelihood, coordinates: Array) -> tuple[Expansion, Array, Array]:
    """The expansion where the own coordinates are at their best, and follow the point.

    Also gives the Hessian in those coordinates, and the parameters before a Newton step in them.
    """
    pool, nobs = likelihood.pool, likelihood.member.problem.nobs
    direct = pool.estimated & ~np.tile(pool.by_quadrature, 2)
    varied = direct | _of_centres(pool.searched)
    is_own = ~direct[varied]

    def with_gradient(step: Array) -> tuple[Array, PyTree]:
        def at(step: Array) -> tuple[PyTree, Array]:
            value, values, cov = likelihood(coordinates, varied, step)
            return (value, values), cov

        (value, values), (gradient, jacobian), cov = first_order(at, step)
        return gradient, (value, values, jacobian, cov)

    step = 0 * coordinates[varied]
    if step.size:
        width = likelihood.sample.columns.shape[0 if pool.is_gaussian else 1]
        gradient, hessian, rest = jacobian_within_memory(with_gradient, step, width)
        value, values, jacobian, cov = rest
    else:
        value, values, cov = likelihood(coordinates, varied, step)
        gradient, hessian, jacobian = step, outer(step, step), outer(values, step)
    # A derivative in the data needs only the gradient's.
    hessian, jacobian, cov = lax.stop_gradient(((hessian + hessian.T) / 2, jacobian, cov))

    own = _with_unused(likelihood, hessian[np.ix_(is_own, is_own)], pool.searched)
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
    return found, own, values


def _integrate(likelihood: Likelihood, point: Array, mode: Array, hessian: Array) -> Expansion:
    """The expansion of the integral, from nodes about a mode that has this Hessian."""
    pool, frozen = likelihood.pool, lax.stop_gradient(likelihood)
    inner = pool.searched | pool.by_quadrature
    is_pooled = pool.by_quadrature[inner]
    rule = gauss_hermite(int(is_pooled.sum()), NODES)
    nodes, weights = (xp.asarray(x, point.dtype) for x in rule)
    inverse, is_regular = invert(hessian)
    # Where the mode is flat, as between two that merge, the population's own spread is safer.
    variances = _spreads(frozen, point)[pool.by_quadrature] ** 2
    cov = inverse[np.ix_(is_pooled, is_pooled)]
    is_regular &= xp.all(xp.diagonal(cov) < 2 * variances)
    root = cholesky(xp.where(is_regular, cov, xp.diag(variances))).T
    # The own coordinates start from their regression on the pooled ones.
    slopes = product(inverse[:, is_pooled], invert(cov)[0])
    slopes = xp.where(is_regular, slopes, np.eye(is_pooled.size, dtype=point.dtype)[:, is_pooled])
    steps = dot(nodes[:, None], product(slopes, root))

    def at_node(step: Array) -> Expansion:
        coordinates = mode + placed(step, _of_centres(inner))
        if pool.searched.any():
            own = _of_centres(pool.searched)
            position, _ = _maximise(
                frozen,
                lambda x: frozen(coordinates, own, x).value,
                lambda _: 0 * step[~is_pooled],
                hessian[np.ix_(~is_pooled, ~is_pooled)],
                restarts=False,
            )
            coordinates = coordinates + placed(position, own)
        found = _profile(likelihood, coordinates)[0]
        prior = _prior(frozen, point, coordinates)
        return Expansion(*(x + y for x, y in zip(found, prior, strict=False)), *found[3:])

    found = lax.map(at_node, steps)
    logs = xp.log(weights) + dot(nodes, nodes) / 2 + xp.log(xp.diagonal(root)).sum()
    return _mixed(pool, found, logs)


def _prior(likelihood: Likelihood, point: Array, node: Array) -> tuple[Array, Array, Array]:
    """Minus the log density of a node, but for 2 pi, and two derivatives in the point."""
    pool = likelihood.pool
    pooled = _of_centres(pool.by_quadrature)

    def value(point: Array) -> Array:
        spreads = _spreads(likelihood, point)[pool.by_quadrature]
        scores = (node[pooled] - point[pooled[pool.estimated]]) / spreads
        return xp.sum(scores**2 / 2 + xp.log(spreads))

    return second_order(value, point)


def _mixed(pool: Pool, nodes: Expansion, log_weights: Array) -> Expansion:
    """The expansion of a weighted sum of likelihoods. A node outside the region has none."""
    leaves = [x.reshape(log_weights.size, -1) for x in nodes[:-1]]
    inside = xp.isfinite(xp.concatenate(leaves, axis=1)).all(axis=1)
    nodes = jax.tree.map(lambda x: xp.where(inside, x.T, 0).T, nodes)
    logs = xp.where(inside, log_weights - nodes.value, -xp.inf)
    top = lax.stop_gradient(logs.max())
    total = xp.exp(logs - top).sum()
    shares, likeliest = xp.exp(logs - top) / total, xp.argmax(logs)

    def mean(x: Array) -> Array:
        return dot(xp.moveaxis(x, 0, -1), shares)

    def covariance(left: Array, right: Array) -> Array:
        return mean(left[:, :, None] * right[:, None])

    # About one node, so that what all have alike is exact.
    offsets = nodes.values - nodes.values[likeliest][None]
    gradient, shift = mean(nodes.gradient), mean(offsets)
    scores, offsets = nodes.gradient - gradient[None], offsets - shift[None]
    return Expansion(
        value=-top - xp.log(total),
        gradient=gradient,
        hessian=mean(nodes.hessian) - covariance(scores, scores),
        values=nodes.values[likeliest] + shift,
        cov=mean(nodes.cov) + covariance(offsets, offsets),
        sensitivity=mean(nodes.sensitivity) - covariance(offsets, scores),
        status=nodes.status[likeliest],
    )
