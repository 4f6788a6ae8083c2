"""The traceable fit, differentiated by the implicit function theorem."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxts.estimation.estimates import Estimate, describe, polish
from jaxts.estimation.objective import Objective
from jaxts.estimation.plan import Given, Plan
from jaxts.estimation.problem import prepare
from jaxts.estimation.solve import Solution, solve
from jaxts.estimation.status import Status
from jaxts.models.params import Params
from jaxts.recursions.linalg import dot, invert


class MLE(NamedTuple):
    """The result of `mle`.

    Attributes:
        params: The estimates, which are NaN if the fit failed.
        loglik: The log-likelihood there, without any penalty.
        status: The number of a `Status`.
    """

    params: Params
    loglik: Array
    status: Array

    @property
    def ok(self) -> Array:
        """Whether the estimates are finite and usable."""
        return self.status < int(Status.NO_DATA)


def mle(plan: Plan, y: Array, exog: Array | None, given: Given) -> Estimate:
    """Fit one series. The search is never differentiated, only the equation that it solves."""
    problem = prepare(plan, y, exog, given)
    frozen = lax.stop_gradient(problem)
    solution = solve(replace(plan, tolerance=plan.tolerance / 100), frozen)
    if solution.position.size:
        solution, hessian = polish(Objective(plan, frozen), solution)
        singular = (solution.status == Status.CONVERGED) & ~invert(hessian)[1]
        status = jnp.where(singular, int(Status.SINGULAR_HESSIAN), solution.status)
        solution = lax.stop_gradient(solution._replace(status=status))

    # Away from a regular maximum there is no derivative. Selecting the frozen copy
    # gives zero there, where arithmetic would give NaN to every shared input.
    regular = solution.status == Status.CONVERGED
    problem = jax.tree.map(lambda live, still: jnp.where(regular, live, still), problem, frozen)
    objective, position = Objective(plan, problem), solution.position

    def solve_tangent(linear: Callable[[Array], Array], tangent: Array) -> Array:
        inverse, _ = invert(jax.jacfwd(linear)(solution.position))
        return dot(jnp.where(regular, inverse, 0), tangent)

    if position.size:
        score = jax.jacfwd(objective.value)
        position = lax.custom_root(score, position, lambda _, found: found, solve_tangent)
    return describe(objective, Solution(position, objective.value(position), solution.status))
