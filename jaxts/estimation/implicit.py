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
from jaxts.backend.tracing import sparse_jvp
from jaxts.estimation import solve
from jaxts.estimation.derivatives import already_computed, first_order
from jaxts.estimation.estimates import (
    describe,
    has_unobserved_season,
    polish,
    polish_by_differences,
)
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
        inverse: The inverse of the objective's Hessian there, if the search had need of it.
        centre: The `Problem.centre` that the position refers to.
    """

    maximum: _Maximum
    status: Array
    regular: Array
    inverse: Array | None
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
    unobserved = (plan.gaps or plan.model.least_span > 0) and has_unobserved_season(plan.model, y)
    status = decide({Status.UNOBSERVED_SEASON: unobserved}, found.status)
    return MLE(plan.model.unflatten(values), loglik, status)


def _run(stage: Callable[..., T], plan: Plan, *arguments: PyTree) -> T:
    """On the CPU as one kernel, which is quicker than its parts to compile and to run."""
    plain = partial(stage, plan)
    if not (plan.is_fusible and paths.is_fused(plan.model, plan.method)):
        return plain(*arguments)
    quick = partial(stage, replace(plan, solver=replace(plan.solver, serial=True)))
    return cpu_or_else(partial(fused, quick, plain), plain, *arguments)


class _TracedOnce(Objective):
    """An objective whose gradient the search and the polish share one trace of."""

    def __init__(self, plan: Plan, problem: Problem) -> None:
        super().__init__(plan, problem)
        self._jitted = jax.jit(lambda problem, x: Objective(plan, problem).value_and_grad(x))

    def value_and_grad(self, x: Array) -> tuple[Array, Array, Array]:
        return self._jitted(self.problem, x)


def _search(plan: Plan, problem: Problem) -> _Outcome:
    objective = _TracedOnce(plan.finer(), solve.centred(plan, problem).problem)
    state = jax.tree.map(jnp.asarray, solve.begin(plan, problem.transform.dtype))
    state = solve.advance(objective, state)
    solution, inverse = solve.conclude(problem, state), None
    if plan.joint:
        solution, hessian = polish(objective, solution)
        inverse, definite = invert(hessian)
    else:
        solution, definite = polish_by_differences(objective, solution)
    found = describe(objective, solution, ~definite)
    return _Outcome(
        maximum=_Maximum(solution.position, found.values, found.loglik),
        status=found.status,
        regular=solution.converged & definite & jnp.logical_not(solution.at_kink),
        inverse=inverse,
        centre=objective.problem.centre,
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(
    plan: Plan, maximum: _Maximum, inverse: Array | None, problem: Problem
) -> _Maximum:
    """The maximum as a function of the problem. Its rule is traced only if it is needed."""
    return maximum


@partial(_differentiable.defjvp, symbolic_zeros=True)
def _implicit_jvp(plan: Plan, primals: PyTree, tangents: PyTree) -> tuple[_Maximum, _Maximum]:
    """The score stays zero, so the position moves by -inverse(Hessian) d(score)."""
    (_, inverse, problem), (*_, change) = primals, tangents
    maximum = _differentiable(plan, *primals)
    position = maximum.position

    def value_and_score(problem: Problem) -> tuple[Array, Array]:
        objective = Objective(plan, problem)
        return first_order(lambda x: (objective.value(x), None), position)[:2]

    def read(position: Array, value: Array, problem: Problem) -> _Maximum:
        objective = Objective(plan, problem)
        return _Maximum(position, objective.parameters(position), objective.loglik(position, value))

    if inverse is None:
        inverse = _run(_inverse_hessian, plan, *lax.stop_gradient((position, problem)))
    inverse = already_computed(partial(_inverse_hessian, plan), inverse, position, problem)
    # At a minimum, the position's own move does not change the value.
    (value, _), (value_change, score_change) = sparse_jvp(value_and_score, (problem,), (change,))
    move = -dot(inverse, score_change)
    return maximum, sparse_jvp(read, (position, value, problem), (move, value_change, change))[1]


def _inverse_hessian(plan: Plan, position: Array, problem: Problem) -> Array:
    inverse, definite = invert(Objective(plan, problem).gradient_and_hessian(position)[1])
    return jnp.where(definite, inverse, 0)
