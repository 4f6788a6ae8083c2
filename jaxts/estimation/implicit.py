"""The traceable fit, differentiated by the implicit function theorem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxts.annotations import ParamTree, PyTree
from jaxts.backend import choose
from jaxts.backend.platforms import cpu_or_else
from jaxts.estimation import solve
from jaxts.estimation.derivatives import already_computed, first_order, sparse_jvp
from jaxts.estimation.estimates import describe, has_unobserved_season, polish
from jaxts.estimation.objective import Objective
from jaxts.estimation.problem import Given, Plan, Problem, prepare
from jaxts.estimation.status import FIRST_UNUSABLE, Status, decide
from jaxts.fast import paths
from jaxts.fast.fusion import fused
from jaxts.filters.linalg import dot, invert

T = TypeVar("T")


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


class _Maximum(NamedTuple):
    """The position that a search ended at, its flat parameter vector and its log-likelihood."""

    position: Array
    values: Array
    loglik: Array


class _Outcome(NamedTuple):
    """A finished search.

    Attributes:
        regular: Whether the implicit function theorem holds at the maximum.
        inverse: The inverse of the objective's Hessian there.
        centre: The `Problem.centre` that the position refers to.
    """

    maximum: _Maximum
    status: Array
    regular: Array
    inverse: Array
    centre: Array | None


def mle(plan: Plan, y: Array, exog: Array | None, given: Given) -> MLE:
    """Fit one series. The search is never differentiated, only the equation that it solves."""
    # Two kernels, so that a series too long for the first to hold its sums still gets the second.
    frozen = _run(prepare, plan, *lax.stop_gradient((y, exog, given)))
    found = _run(_search, plan, frozen)
    frozen = frozen._replace(centre=found.centre)

    # Away from a regular maximum there is no derivative. Selecting the frozen copies
    # gives zero there, where arithmetic would give NaN to every shared input.
    problem = choose(found.regular, frozen.of_data(plan, y, exog, given), frozen)
    maximum = _differentiable(plan, found.maximum, found.inverse, problem)
    _, values, loglik = choose(found.regular, maximum, found.maximum)
    unobserved = plan.gaps and has_unobserved_season(plan.model, y)
    status = decide({Status.UNOBSERVED_SEASON: unobserved}, found.status)
    return MLE(plan.model.unflatten(values), loglik, status)


def _run(stage: Callable[..., T], plan: Plan, *arguments: PyTree) -> T:
    """On the CPU as one kernel, which is quicker than its parts to compile and to run."""
    plain = partial(stage, plan)
    if not (plan.is_fusible and paths.is_fused(plan.model, plan.method)):
        return plain(*arguments)
    quick = partial(stage, replace(plan, solver=replace(plan.solver, serial=True)))
    return cpu_or_else(partial(fused, quick, plain), plain, *arguments)


def _search(plan: Plan, problem: Problem) -> _Outcome:
    objective = solve.centred(plan, problem)
    finer = replace(plan, solver=replace(plan.solver, tolerance=plan.solver.tolerance / 100))
    state = jax.tree.map(jnp.asarray, solve.begin(plan, problem.transform.dtype))
    state = solve.advance(Objective(finer, objective.problem), state)
    solution, hessian = polish(objective, solve.conclude(problem, state))
    inverse, definite = invert(hessian)
    found = describe(objective, solution, ~definite)
    return _Outcome(
        maximum=_Maximum(solution.position, found.values, found.loglik),
        status=found.status,
        regular=solution.converged & definite & ~solution.at_kink,
        inverse=inverse,
        centre=objective.problem.centre,
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(plan: Plan, maximum: _Maximum, inverse: Array, problem: Problem) -> _Maximum:
    """The maximum as a function of the problem. Its rule is traced only if it is needed."""
    return maximum


@partial(_differentiable.defjvp, symbolic_zeros=True)
def _implicit_jvp(
    plan: Plan, primals: tuple[_Maximum, Array, Problem], tangents: tuple[_Maximum, Array, Problem]
) -> tuple[_Maximum, _Maximum]:
    """The score stays zero, so the position moves by -inverse(Hessian) d(score)."""
    (_, inverse, problem), (*_, change) = primals, tangents
    maximum = _differentiable(plan, *primals)
    position = maximum.position

    def value_and_score(problem: Problem) -> tuple[Array, Array]:
        objective = Objective(plan, problem)
        return first_order(lambda x: (objective.value(x), None), position)[:2]

    def inverse_hessian(position: Array, problem: Problem) -> Array:
        return invert(Objective(plan, problem).gradient_and_hessian(position)[1])[0]

    def read(position: Array, value: Array, problem: Problem) -> _Maximum:
        objective = Objective(plan, problem)
        return _Maximum(position, objective.parameters(position), objective.loglik(position, value))

    # At a minimum, the position's own move does not change the value.
    (value, _), (value_change, score_change) = sparse_jvp(value_and_score, (problem,), (change,))
    move = -dot(already_computed(inverse_hessian, inverse, position, problem), score_change)
    return maximum, sparse_jvp(read, (position, value, problem), (move, value_change, change))[1]
