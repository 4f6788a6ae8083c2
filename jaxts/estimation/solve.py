"""Maximum likelihood for one series, in stages that a caller can run apart."""

from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxts.backend import on_numpy, xp
from jaxts.estimation import search
from jaxts.estimation.closures import optax_promotion
from jaxts.estimation.objective import Objective, gather
from jaxts.estimation.problem import Plan, Problem
from jaxts.estimation.search import descend_with_optax
from jaxts.estimation.status import Status
from jaxts.filters.autocovariances import is_stable
from jaxts.filters.linalg import outer

# Roots that have gone this share of the way from the limit to the circle do not come back.
_ABANDON_AT = 0.9


class Solution(NamedTuple):
    """Where a search ended, in the terms of `Objective`. `value` is not finite if it failed.

    Attributes:
        at_kink: Whether the penalty is known to have no derivative there.
    """

    position: Array
    value: Array
    converged: Array
    at_kink: Array | bool = False


def begin(plan: Plan, dtype: np.dtype) -> search.Search:
    """The search before its first step, as NumPy arrays."""
    solver, extra = plan.solver, np.zeros(plan.positions - plan.size, dtype)
    least = np.int32(1 + solver.init if solver.starts is None else solver.starts)
    with on_numpy():
        if plan.joint:
            return search.begin(plan.size + extra.size, extra[:0], least)
        return search.begin(plan.size, extra, least)


def centred(plan: Plan, problem: Problem) -> Objective:
    """The problem's objective, with a centre for its slices near the first start."""
    objective = Objective(plan, problem)
    if not plan.sliced:
        return objective
    centre = objective.centre(start(objective, 0))
    return Objective(plan, problem._replace(centre=lax.stop_gradient(centre)))


def advance(
    objective: Objective, state: search.Search, budget: Array | int | None = None
) -> search.Search:
    """Search to the end, or for `budget` more evaluations."""
    plan, problem, solver = objective.plan, objective.problem, objective.plan.solver
    hints = plan.model.hints
    state = state._replace(planned=xp.where(problem.status == Status.CONVERGED, state.planned, 0))
    if not state.best.point.size:
        value, extra = objective.searched(state.best.point)
        best = search.Optimum(state.best.point, value, extra, xp.bool(True), value)
        return state._replace(best=best, start=state.planned)

    def starting(index: Array) -> Array:
        point = _starting_point(objective, index) if plan.size else state.best.point[:0]
        return objective.completed(point) if plan.joint else point

    def hops(x: Array) -> Array:
        shifts = xp.asarray(hints.hop_sizes, x.dtype) / xp.sqrt(problem.nobs)
        is_mean = objective.used() & (xp.arange(x.size) == plan.size)
        return outer(shifts, xp.where(is_mean & hints.has_cusps(objective.coefficients(x)), 1, 0))

    def at_edge(x: Array) -> Array:
        edge = on_boundary(plan, problem, objective.coefficients(x))
        return edge.any() | objective.scale_on_boundary(x)

    def may_be_multimodal(x: Array) -> Array | bool:
        if solver.starts is not None:
            return False
        coefficients = objective.coefficients(x)
        edge = on_boundary(plan, problem, coefficients) & ~hints.usual_edges()
        own = plan.joint and hints.may_be_multimodal(coefficients, problem.nobs)
        return edge.any() | objective.scale_on_boundary(x) | own

    def far_past_limit(x: Array) -> Array:
        return ~within_root_limit(plan, objective.coefficients(x), _ABANDON_AT)

    search_problem = search.SearchProblem(
        objective=objective.searched,
        value_and_grad=objective.value_and_grad,
        information=objective.information,
        start=starting,
        nobs=problem.nobs,
        rounds=(*plan.rounds(), plan.most_starts()),
        max_steps=solver.max_steps,
        tolerance=solver.tolerance,
        on_boundary=at_edge,
        may_be_multimodal=may_be_multimodal,
        root_penalty=lambda x: xp.where(
            within_root_limit(plan, objective.coefficients(x)), 0, search.LAST_RESORT
        ),
        should_abandon=None if solver.root_limit is None else far_past_limit,
        diverges=objective.diverges,
        large_stderr=np.inf if hints.knows_when_to_restart else search.LARGE_STDERR,
        has_kinks=lambda x: plan.joint and hints.has_kinks(objective.coefficients(x)),
        hops=hops if hints.hop_sizes and solver.starts is None else None,
        is_well_scaled=plan.model.is_well_scaled
        and (problem.ridge is None or ~problem.ridge.interpolates),
    )
    if solver.optimizer is not None:
        with optax_promotion():
            return descend_with_optax(solver.optimizer.transformation, search_problem, state)
    return search.run(search_problem, state, budget)


def conclude(problem: Problem, state: search.Search) -> Solution:
    """Read off a finished search."""
    best = state.best
    found = (problem.status == Status.CONVERGED) & xp.isfinite(best.value)
    position = xp.where(found, xp.concatenate([best.point, best.extra]), 0)
    return Solution(position, best.value, found & best.converged)


def on_boundary(plan: Plan, problem: Problem, coefficients: Array) -> Array:
    """For each dynamic coefficient, whether it was estimated with its block at the boundary."""
    flags = [
        xp.broadcast_to(block.on_boundary(coefficients[where], problem.nobs), block.size)
        for block, where in plan.model.layout.block_slices()
    ]
    return (
        xp.concatenate([xp.zeros(0, bool), *flags]) & problem.free(plan)[plan.model.layout.dynamic]
    )


def within_root_limit(plan: Plan, coefficients: Array, leeway: float = 0.0) -> Array:
    """Whether every polynomial, in its own period, keeps to the solver's limit on roots.

    `leeway` moves the limit by that share of its way to the unit circle.
    """
    inside = xp.bool(True)
    if (limit := plan.solver.root_limit) is not None:
        radius = limit + leeway * (1 - limit)
        params = plan.model.layout.dynamics(coefficients)
        for block in plan.model.polynomials(-1) + plan.model.polynomials(1):
            inside &= is_stable(block.dense(getattr(params, block.field)), radius)
    return inside


def _starting_point(objective: Objective, index: Array) -> Array:
    plan, problem = objective.plan, objective.problem
    coordinates = objective.coordinates(start(objective, index))
    return gather(plan, _prefer(problem.given.warm, coordinates, index), problem.held(plan))


def start(objective: Objective, index: Array | int) -> Array:
    """The coefficients of the caller's start if there is one, then of the model's."""
    plan, problem = objective.plan, objective.problem
    dynamic, init = plan.model.layout.dynamic, plan.solver.init
    values = problem.given.values[dynamic]
    active = (problem.free(plan)[dynamic] | (values != 0)).astype(values.dtype)
    number = xp.maximum(index - int(init), 0)
    own = plan.model.hints.initial_values(problem.statistics, number, plan.most_starts(), active)
    return _prefer(problem.standardised(plan.model, values), own, index) if init else own


def _prefer(given: Array | None, own: Array, index: Array | int) -> Array:
    """For the first start, whatever is given."""
    return own if given is None else xp.where((index == 0) & ~xp.isnan(given), given, own)
