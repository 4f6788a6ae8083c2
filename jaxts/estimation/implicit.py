"""The traceable fit, differentiated by the implicit function theorem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxts.annotations import ParamTree
from jaxts.backend.platforms import cpu_or_else
from jaxts.estimation import solve
from jaxts.estimation.derivatives import jacobian_within_memory
from jaxts.estimation.estimates import Estimate, describe, has_unobserved_season, polish
from jaxts.estimation.objective import Objective
from jaxts.estimation.problem import Given, Plan, Problem, prepare
from jaxts.estimation.status import FIRST_UNUSABLE, Status, decide
from jaxts.fast import paths
from jaxts.fast.fusion import fused
from jaxts.filters.linalg import dot, invert


class MLE(NamedTuple):
    """The result of `mle`.

    Attributes:
        params: The estimates, which are NaN if the fit failed.
        loglik: The log-likelihood there, without any penalty.
        status: The number of a `Status`.
    """

    params: ParamTree
    loglik: Array
    status: Array

    @property
    def ok(self) -> Array:
        """Whether the estimates are finite and usable."""
        return self.status < FIRST_UNUSABLE


def mle(plan: Plan, y: Array, exog: Array | None, given: Given) -> Estimate:
    """Fit one series. The search is never differentiated, only the equation that it solves."""
    problem = prepare(plan, y, exog, given)
    frozen = solve.centred(plan, lax.stop_gradient(problem)).problem
    solution, hessian = lax.stop_gradient(_search(plan, frozen))
    _, definite = invert(hessian)

    # Away from a regular maximum there is no derivative. Selecting the frozen copy
    # gives zero there, where arithmetic would give NaN to every shared input.
    regular = solution.converged & definite & ~solution.at_kink
    problem = problem._replace(centre=frozen.centre)
    problem = jax.tree.map(lambda live, still: jnp.where(regular, live, still), problem, frozen)
    objective = Objective(plan, problem)

    def solve_tangent(linear: Callable[[Array], Array], tangent: Array) -> Array:
        _, hessian, _ = jacobian_within_memory(
            lambda x: (linear(x), None), solution.position, y.size
        )
        inverse, _ = invert(hessian)
        return dot(jnp.where(regular, inverse, 0), tangent)

    score = jax.jacfwd(objective.value)
    position = lax.custom_root(score, solution.position, lambda _, found: found, solve_tangent)
    again = jnp.where(jnp.isfinite(solution.value), objective.value(position), solution.value)
    value = _with_derivatives_of(again, solution.value)
    found = describe(objective, solution._replace(position=position, value=value), ~definite)
    unobserved = plan.gaps and has_unobserved_season(plan.model, y)
    return found._replace(status=decide({Status.UNOBSERVED_SEASON: unobserved}, found.status))


def _search(plan: Plan, problem: Problem) -> tuple[solve.Solution, Array]:
    """The polished maximum and its Hessian: on the CPU, from the kernel that `fit` would run."""
    plain = partial(_maximise, plan)
    if plan.has_users_code or not paths.is_fused(plan.model, plan.method):
        return plain(problem)
    quick = partial(_maximise, replace(plan, solver=replace(plan.solver, serial=True)))
    return cpu_or_else(partial(fused, quick, plain), plain, problem)


def _maximise(plan: Plan, problem: Problem) -> tuple[solve.Solution, Array]:
    finer = replace(plan, solver=replace(plan.solver, tolerance=plan.solver.tolerance / 100))
    state = jax.tree.map(jnp.asarray, solve.begin(plan, problem.transform.dtype))
    state = solve.advance(Objective(finer, problem), state)
    return polish(Objective(plan, problem), solve.conclude(problem, state))


@jax.custom_jvp
def _with_derivatives_of(again: Array, known: Array) -> Array:
    """The known value. Unless derivatives are taken, it is never computed `again`."""
    return known


_with_derivatives_of.defjvp(lambda primals, tangents: (_with_derivatives_of(*primals), tangents[0]))
