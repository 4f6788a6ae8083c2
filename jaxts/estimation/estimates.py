"""From the end of a search to estimates in the caller's units, with their status."""

from typing import Any, NamedTuple

from jax import Array

from jaxts.backend import xp
from jaxts.estimation.cancellation import cancelling
from jaxts.estimation.coordinates import spread
from jaxts.estimation.covariance import from_information
from jaxts.estimation.objective import Objective
from jaxts.estimation.solve import Solution, on_boundary, within_root_limit
from jaxts.estimation.status import FIRST_FAILURE, Status, decide
from jaxts.recursions.linalg import congruence, dot, invert


class Estimate(NamedTuple):
    """One series' result: JAX arrays in a kernel, and rows of NumPy arrays outside it.

    Attributes:
        values: The flat parameter vector.
        cov: Its covariance: NaN where there is none, zero for held entries.
        culprit: The first collinear regression column.
        coordinates: The `Given.warm` that would start a search here.
        acceptable: Whether the roots keep to the solver's limit.
    """

    values: Any
    cov: Any
    loglik: Any
    nobs: Any
    status: Any
    culprit: Any
    coordinates: Any
    acceptable: Any


def polish(objective: Objective, solution: Solution) -> tuple[Solution, Array]:
    """One Newton step, which squares a converged search's error. Also gives the Hessian."""
    gradient, hessian = objective.gradient_and_hessian(solution.position)
    inverse, definite = invert(hessian)
    step = dot(inverse, gradient)
    gain = dot(gradient, step) / 2
    near = xp.abs(step).max() < xp.finfo(step.dtype).eps ** 0.2
    safe = definite & near & solution.converged
    if objective.plan.sliced:
        safe &= xp.isfinite(objective.coefficients(solution.position - step)).all()
    position = xp.where(safe, solution.position - step, solution.position)
    return Solution(position, solution.value - xp.where(safe, gain, 0), solution.converged), hessian


def finish(objective: Objective, solution: Solution) -> Estimate:
    """Describe a solution. If a covariance is wanted, polish it first."""
    plan, free = objective.plan, objective.problem.free(objective.plan)
    if plan.cov is None:
        return describe(objective, solution)
    solution, hessian = polish(objective, solution)
    products = None if plan.cov == "hessian" else objective.score_products(solution.position)
    inner, exists = from_information(plan.cov, hessian, products)
    cov = congruence(objective.parameter_slopes(solution.position), inner)
    cov = xp.where(free[:, None] & free, (cov + cov.T) / 2, 0)
    return describe(objective, solution, singular=~exists, cov=cov)


def describe(
    objective: Objective, solution: Solution, singular: Any = False, cov: Array | None = None
) -> Estimate:
    """A solution in the caller's units, with its status and what can be trusted of `cov`."""
    plan, problem = objective.plan, objective.problem
    values, free = objective.parameters(solution.position), problem.free(plan)
    size, searched = plan.model.dynamic_size, problem.status == Status.CONVERGED
    exact = (problem.status == Status.EXACT_FIT) | (problem.status == Status.CONSTANT)
    values = xp.append(values[:-1], xp.where(exact, 0, values[-1]))
    reached = xp.isfinite(solution.value) & (values[-1] > 0)
    edge = on_boundary(plan, problem, values[:size])
    twins = cancelling(plan.model, values[:size], free[:size], problem.nobs)
    vanished = objective.scale_on_boundary(solution.position)
    findings = {
        Status.NO_LIKELIHOOD: ~xp.isfinite(values).all() | (searched & ~reached),
        Status.NOT_CONVERGED: ~solution.converged,
        Status.BOUNDARY: edge.any() | vanished,
        Status.CANCELLING_ROOTS: twins.any(),
        Status.SINGULAR_HESSIAN: singular,
    }
    status = decide(findings, problem.status)
    if cov is not None:
        meaningless = edge.any() & plan.model.unidentified(values[:size])
        doubtful = xp.append(edge | twins, vanished) | meaningless
        doubtful = xp.append(xp.pad(doubtful[:-1], (0, plan.columns - 1)), doubtful[-1])
        unknown = free & (doubtful | singular | ~solution.converged)
        cov = xp.where(unknown[:, None] | unknown, xp.nan, cov)
    ok = status < FIRST_FAILURE
    return Estimate(
        values=xp.where(ok, values, xp.nan),
        cov=cov,
        loglik=xp.where(ok & ~exact, objective.loglik(solution.position, solution.value), xp.nan),
        nobs=xp.where(ok, problem.nobs, 0).astype(xp.int32),
        status=status,
        culprit=problem.culprit,
        coordinates=spread(plan, solution.position[: plan.size], problem.held(plan)),
        acceptable=within_root_limit(plan, values[:size]),
    )
