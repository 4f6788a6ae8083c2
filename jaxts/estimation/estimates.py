"""From the end of a search to estimates in the caller's units, with their covariance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxts.estimation.coordinates import spread
from jaxts.estimation.covariance import from_information
from jaxts.estimation.objective import Objective
from jaxts.estimation.solve import Solution, on_boundary, within_root_limit
from jaxts.estimation.status import FIRST_FAILURE, Status
from jaxts.recursions.linalg import congruence, dot, invert


class Estimate(NamedTuple):
    """One series' result: JAX arrays in a kernel, and rows of NumPy arrays outside it.

    Attributes:
        values: The flat parameter vector.
        cov: Its covariance: NaN where there is none, zero for held entries.
        culprit: The first collinear regression column, counting the free ones.
        coordinates: For an envelope, the values that would start a search here.
        acceptable: For an envelope, whether the roots keep to the plan's limit.
    """

    values: Any
    cov: Any
    loglik: Any
    nobs: Any
    status: Any
    culprit: Any
    coordinates: Any = None
    acceptable: Any = None


def polish(objective: Objective, solution: Solution) -> tuple[Solution, Array]:
    """One Newton step, which squares a converged search's error. Also gives the Hessian."""
    gradient, hessian = objective.gradient_and_hessian(solution.position)
    hessian += jnp.diag(objective.unused())
    inverse, definite = invert(hessian)
    step = dot(inverse, gradient)
    gain = dot(gradient, step) / 2
    near = jnp.abs(step).max() < jnp.finfo(step.dtype).eps ** 0.2
    safe = definite & near & (solution.status == Status.CONVERGED)
    position = jnp.where(safe, solution.position - step, solution.position)
    return Solution(position, solution.value - jnp.where(safe, gain, 0), solution.status), hessian


def report(objective: Objective, solution: Solution) -> Estimate:
    """Polish a solution if a covariance is wanted, and describe it."""
    plan = objective.plan
    if plan.cov is None or not solution.position.size:
        estimate = describe(objective, solution)
        nothing = jnp.zeros((plan.free.size,) * 2, estimate.values.dtype)
        return estimate._replace(cov=None if plan.cov is None else nothing)
    solution, hessian = polish(objective, solution)
    estimate = describe(objective, solution)
    inner, exists = from_information(plan.cov, hessian, objective.terms, solution.position)
    cov = congruence(jax.jacfwd(objective.parameters)(solution.position), inner)
    size = plan.model.dynamic_size
    edge = on_boundary(plan, estimate.values[:size], objective.problem.nobs)
    unknown = jnp.pad(edge, (0, plan.free.size - size)) | ~exists | (solution.status != 0)
    unknown &= plan.free
    singular = (estimate.status == Status.CONVERGED) & ~exists
    return estimate._replace(
        cov=jnp.where(unknown[:, None] | unknown, jnp.nan, (cov + cov.T) / 2),
        status=jnp.where(singular, int(Status.SINGULAR_HESSIAN), estimate.status),
    )


def describe(objective: Objective, solution: Solution) -> Estimate:
    """A solution in the caller's units, with no covariance."""
    plan, problem = objective
    values, status = objective.parameters(solution.position), solution.status
    exact = (status == Status.EXACT_FIT) | (status == Status.CONSTANT)
    edge = on_boundary(plan, values[: plan.model.dynamic_size], problem.nobs).any()
    status = jnp.where((status == Status.CONVERGED) & edge, int(Status.BOUNDARY), status)
    values = values.at[-1].multiply(jnp.where(exact, 0, 1))
    in_range = jnp.isfinite(values).all() & (exact | (values[-1] > 0))
    status = jnp.where(in_range | (status >= FIRST_FAILURE), status, int(Status.NO_LIKELIHOOD))
    ok = status < FIRST_FAILURE
    estimate = Estimate(
        values=jnp.where(ok, values, jnp.nan),
        cov=None,
        loglik=jnp.where(ok & ~exact, objective.loglik(solution.position, solution.value), jnp.nan),
        nobs=jnp.where(ok, problem.nobs, 0).astype(jnp.int32),
        status=status,
        culprit=problem.culprit,
    )
    if plan.width is None:
        return estimate
    return estimate._replace(
        coordinates=spread(plan, solution.position[: plan.size], problem.given),
        acceptable=within_root_limit(plan, values[: plan.model.dynamic_size]),
    )
