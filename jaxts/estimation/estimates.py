"""From the end of a search to estimates in the caller's units, with their status."""

from itertools import product
from typing import Annotated, NamedTuple

import jax
from jax import Array

from jaxts.annotations import PerSeries
from jaxts.backend import lax, xp
from jaxts.estimation.covariance import from_information
from jaxts.estimation.objective import Objective, spread
from jaxts.estimation.solve import Solution, on_boundary, within_root_limit
from jaxts.estimation.status import FIRST_FAILURE, Status, decide
from jaxts.filters.autocovariances import is_stable
from jaxts.filters.linalg import congruence, dot, invert
from jaxts.filters.polynomials import inverse_roots_by_iteration
from jaxts.models.family import Family
from jaxts.models.sample import span

_DISTANCE = 0.15
# Removing the pair would cost less than this in twice the log-likelihood, which
# is within what the best of several starts finds in white noise.
_DEVIANCE = 9.0
_LONGEST_LAG = 60
# The steps that are looked at, and how much a deviation may grow in those.
_HORIZON, _MOST_GROWTH = 100, 100
# The square of a standard error of this size, or of its reciprocal, is safe to compute with.
_EXTREME = 1e100


def cancelling(model: Family, coefficients: Array, free: Array, nobs: Array) -> Array:
    """For each dynamic coefficient, whether it is free and in a nearly cancelling pair."""
    coefficients = lax.stop_gradient(xp.where(xp.isfinite(coefficients), coefficients, 0))
    flags = xp.zeros(coefficients.size, bool)
    index = xp.arange(coefficients.size)
    places = {block.field: where for block, where in model.layout.block_slices()}
    for ar, ma in product(model.polynomials(-1), model.polynomials(1)):
        if ar.seasonal != ma.seasonal or max(ar.lags[-1], ma.lags[-1]) > _LONGEST_LAG:
            continue
        pair = [(block, places[block.field]) for block in (ar, ma)]
        poles, zeros = (inverse_roots_by_iteration(b.dense(coefficients[at])) for b, at in pair)
        poles, zeros = poles[:, None], zeros[None]
        distance = xp.abs(poles - zeros)
        room = 1 - xp.minimum(xp.abs(poles), xp.abs(zeros)) ** 2
        weak = nobs * distance**2 < _DEVIANCE * room
        # A root at exactly zero is a lag that the series' model does not have.
        near = weak & (distance < _DISTANCE) & (poles != 0) & (zeros != 0)
        # A polynomial that is held whole pins its partner down.
        adrift = near.any() & free[places[ar.field]].any() & free[places[ma.field]].any()
        for _, where in pair:
            flags = flags | (adrift & (index >= where.start) & (index < where.stop))
    return flags & free


def has_unobserved_season(model: Family, y: Array) -> Array:
    """Whether a season has too few values to start the seasonal differences or states."""
    seasons = xp.pad(~xp.isnan(y), (0, -y.size % model.period)).reshape(-1, model.period)
    return (seasons.sum(axis=0).min() < model.seasonal_differences) | (
        span(y)[1] < model.least_span
    )


def has_explosive_root(model: Family, coefficients: Array) -> Array:
    """Whether an AR polynomial is far from stationary, as one that no search chose can be."""
    params, explosive = model.layout.dynamics(coefficients), xp.bool(False)
    for block in model.polynomials(-1):
        radius = _MOST_GROWTH ** min(block.period / _HORIZON, 1)
        explosive = explosive | ~is_stable(block.dense(getattr(params, block.field)), radius)
    return explosive


class Estimate(NamedTuple):
    """One series' result: JAX arrays in a kernel, and rows of NumPy arrays outside it.

    Attributes:
        values: The flat parameter vector.
        cov: Its covariance: NaN where there is none, zero for held entries.
        cov_unit: The unit of each row and column of `cov`, which is 1 unless a variance would
            overflow or underflow, as sigma2's does for data of size 1e80.
        culprit: The first collinear regression column.
        coordinates: The `Given.warm` that would start a search here.
        acceptable: Whether the roots keep to the solver's limit.
    """

    values: Annotated[PerSeries, "parameter"]
    cov: Annotated[PerSeries, "parameter parameter"]
    loglik: PerSeries
    nobs: PerSeries
    status: PerSeries
    culprit: PerSeries
    coordinates: Annotated[PerSeries, "coefficient"]
    acceptable: PerSeries
    cov_unit: Annotated[PerSeries, "parameter"]


def polish(objective: Objective, solution: Solution) -> tuple[Solution, Array]:
    """One Newton step, which squares a converged search's error. Also gives the Hessian."""
    gradient, hessian = objective.gradient_and_hessian(solution.position)
    inverse, definite = invert(hessian)
    step = dot(inverse, gradient)
    downhill = xp.where(definite, step, gradient / xp.abs(xp.diagonal(hessian)))
    at_kink = _is_kinked(objective, solution.position, downhill, dot(gradient, downhill) / 2)
    stepped = _step(objective, solution, step, dot(gradient, step) / 2, definite & ~at_kink)
    return stepped._replace(at_kink=at_kink), hessian


def polish_by_differences(objective: Objective, solution: Solution) -> tuple[Solution, Array]:
    """`polish` for a concentrated likelihood, and whether its Hessian is positive definite.

    Differences of the exact gradient have digits enough for that, and compile in a quarter of
    the time of second derivatives.
    """
    size, dtype = objective.plan.size, solution.position.dtype
    if not size:
        return solution, xp.bool(True)
    point, regression, scale = xp.split(solution.position, [size, solution.position.size - 1])
    # Wider than the usual root of eps, since a gradient sums many rounding errors.
    width = xp.finfo(dtype).eps ** 0.4
    points = point[None] + width * xp.eye(size + 1, size, -1, dtype)
    # Regressing the residual is a step of iterative refinement, which float32 needs.
    _, gradients, rests = lax.map(objective.of_residual(regression).value_and_grad, points)
    hessian, drift = ((x[1:] - x[:1]).T / width for x in (gradients, rests))
    inverse, definite = invert((hessian + hessian.T) / 2)
    step = dot(inverse, gradients[0])
    gain = dot(gradients[0], step) / 2
    rest = xp.append(xp.zeros_like(regression), scale) - rests[0] + dot(drift, step)
    return _step(objective, solution, xp.append(step, rest), gain, definite), definite


def _step(
    objective: Objective, solution: Solution, step: Array, gain: Array, allowed: Array
) -> Solution:
    """The solution less a Newton step, if the search has converged and the step is short."""
    safe = (
        allowed
        & solution.converged
        & (xp.abs(step).max(initial=0) < xp.finfo(step.dtype).eps ** 0.2)
    )
    if objective.plan.sliced:
        safe &= xp.isfinite(objective.coefficients(solution.position - step)).all()
    position = xp.where(safe, solution.position - step, solution.position)
    return solution._replace(position=position, value=solution.value - xp.where(safe, gain, 0))


def _is_kinked(objective: Objective, position: Array, step: Array, gain: Array) -> Array:
    """Whether the penalty's slope jumps just beside a position that Newton's method would leave.

    Along the whole step the objective's slope should rise by twice the gain. A smooth penalty
    makes up a small share of that in a small share of the step, and a kink more than all of it.
    """
    if objective.plan.penalty is None:
        return xp.bool(False)
    share = 0.02 / xp.maximum(1, 10 * xp.abs(step).max())
    here, beside = (
        jax.jvp(objective.penalty, (position - x * step,), (-step,))[1] for x in (-share, share)
    )
    return (beside - here > gain) & (gain > xp.finfo(gain.dtype).eps ** 0.6)


def finish(objective: Objective, solution: Solution) -> Estimate:
    """Describe a solution. For a covariance, or to find a penalty's kink, polish it first."""
    plan, free = objective.plan, objective.problem.free(objective.plan)
    if plan.cov is None:
        return describe(objective, polish(objective, solution)[0] if plan.penalty else solution)
    solution, hessian = polish(objective, solution)
    products = None if plan.cov == "hessian" else objective.score_products(solution.position)
    curvature = objective.penalty_curvature(solution.position) if plan.cov == "opg" else None
    inner, exists = from_information(plan.cov, hessian, products, curvature)
    jacobian = objective.parameter_jacobian(solution.position)
    largest = xp.abs(jacobian).max(axis=1, initial=0)
    unit = xp.where((largest > _EXTREME) | ((largest < 1 / _EXTREME) & (largest > 0)), largest, 1)
    cov = congruence(jacobian / unit[:, None], inner)
    cov = xp.where(free[:, None] & free[None], (cov + cov.T) / 2, 0)
    return describe(objective, solution, singular=~exists, cov=cov)._replace(cov_unit=unit)


def describe(
    objective: Objective,
    solution: Solution,
    singular: Array | bool = False,
    cov: Array | None = None,
) -> Estimate:
    """A solution in the caller's units, with its status and what can be trusted of `cov`."""
    plan, problem = objective.plan, objective.problem
    values, free = objective.parameters(solution.position), problem.free(plan)
    layout, hints, searched = (
        plan.model.layout,
        plan.model.hints,
        problem.status == Status.CONVERGED,
    )
    exact = (problem.status == Status.EXACT_FIT) | (problem.status == Status.CONSTANT)
    dynamic, regression, scale = layout.split(values)
    dynamic = xp.where(
        free[layout.dynamic], problem.rounded_to_boundary(plan.model, dynamic), dynamic
    )
    values = xp.where(exact & plan.is_noise, 0, layout.join(dynamic, regression, scale))
    reached = xp.isfinite(solution.value) & ((values > 0) | ~free)[layout.scale].all()
    edge = on_boundary(plan, problem, problem.standardised(plan.model, dynamic))
    cancels = cancelling(plan.model, dynamic, free[layout.dynamic], problem.nobs)
    vanished = objective.scale_on_boundary(solution.position)
    explodes, vanishes = objective.range_findings(solution.position)
    if plan.method == "conditional" and plan.width is not None:
        explodes = explodes | has_explosive_root(plan.model, dynamic)
    findings = {
        Status.EXPLOSIVE: searched & explodes,
        Status.VANISHING_VARIANCE: searched & vanishes,
        Status.NOT_SMOOTH: searched & solution.at_kink,
        Status.UNBOUNDED_LIKELIHOOD: searched & objective.diverges(*solution[:2], singular),
        Status.NO_LIKELIHOOD: ~xp.isfinite(values).all() | (searched & ~reached),
        Status.NOT_CONVERGED: ~solution.converged,
        Status.BOUNDARY: edge.any() | vanished,
        Status.CANCELLING_ROOTS: cancels.any(),
        Status.SINGULAR_HESSIAN: singular,
    }
    status = decide(findings, problem.status)
    if cov is not None:
        flat, flat_scale = (edge.any() & x for x in hints.unidentified(dynamic))
        irregular = layout.join(
            edge | cancels | flat,
            xp.zeros(regression.size, bool),
            xp.full(scale.size, vanished | flat_scale),
        )
        unknown = free & (irregular | singular | ~solution.converged | solution.at_kink)
        cov = xp.where(unknown[:, None] | unknown[None], xp.nan, cov)
    ok = status < FIRST_FAILURE
    return Estimate(
        values=xp.where(ok, values, xp.nan),
        cov=cov,
        loglik=xp.where(ok & ~exact, objective.loglik(solution.position, solution.value), xp.nan),
        nobs=xp.where(ok, problem.nobs, 0).astype(xp.int32),
        status=status,
        culprit=problem.culprit,
        coordinates=spread(plan, solution.position[: plan.size], problem.held(plan)),
        acceptable=within_root_limit(plan, dynamic),
        cov_unit=None,
    )
