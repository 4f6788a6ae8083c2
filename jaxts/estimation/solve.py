"""Maximum likelihood for one series, in stages that a caller can run apart."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.estimation import search
from jaxts.estimation.coordinates import gather, to_coefficients, to_coordinates
from jaxts.estimation.objective import Objective
from jaxts.estimation.optax_search import descend_with_optax
from jaxts.estimation.plan import Plan
from jaxts.estimation.problem import Problem
from jaxts.estimation.status import Status
from jaxts.recursions.partials import is_stable


class Solution(NamedTuple):
    """Where a search ended, in the terms of `Objective`."""

    position: Array
    value: Array
    status: Array


def begin(plan: Plan, dtype: np.dtype) -> search.Search:
    """The search before its first step."""
    extra = jnp.zeros(plan.free[plan.model.dynamic_size :].sum(), dtype)
    least = jnp.int32(1 + plan.init if plan.starts is None else plan.starts)
    if plan.joint:
        return search.begin(plan.size + extra.size, extra[:0], least)
    return search.begin(plan.size, extra, least)


def advance(
    plan: Plan, problem: Problem, state: search.Search, budget: Array | int | None = None
) -> search.Search:
    """Search to the end, or for `budget` more evaluations."""
    objective = Objective(plan, problem)
    state = state._replace(planned=jnp.where(problem.status == Status.CONVERGED, state.planned, 0))
    if not state.best.point.size:
        value, extra = objective.profile(state.best.point)
        value += objective.penalty(extra)
        best = search.Peak(state.best.point, value, extra, jnp.bool(True), value)
        return state._replace(best=best, start=state.planned)

    if plan.size:
        statistics = plan.model.start_statistics(problem.white, problem.sample.length)

    def start(index: Array) -> Array:
        point = (
            starting_point(plan, problem, statistics, index) if plan.size else state.best.point[:0]
        )
        return jnp.concatenate([point, objective.profile(point)[1]]) if plan.joint else point

    def coefficients(point: Array) -> Array:
        return to_coefficients(plan, point[: plan.size], problem.given)

    landscape = search.Landscape(
        objective=(lambda x: (objective.value(x), x[:0])) if plan.joint else objective.profile,
        information=objective.joint_information if plan.joint else objective.information,
        start=start,
        nobs=problem.nobs,
        rounds=_rounds(plan),
        max_steps=plan.max_steps,
        tolerance=plan.tolerance,
        suspect=lambda point: on_boundary(plan, coefficients(point), problem.nobs).any(),
        handicap=lambda point: 1e6 * ~within_root_limit(plan, coefficients(point)),
    )
    if plan.optimizer is not None:
        return descend_with_optax(plan.optimizer, landscape, state)
    return search.run(landscape, state, budget)


def conclude(problem: Problem, state: search.Search) -> Solution:
    """Read off a finished search."""
    best, searched = state.best, problem.status == Status.CONVERGED
    status = jnp.where(best.converged, int(Status.CONVERGED), int(Status.NOT_CONVERGED))
    status = jnp.where(jnp.isfinite(best.value), status, int(Status.NO_LIKELIHOOD))
    position = jnp.concatenate([best.point, best.extra])
    return Solution(
        jnp.where(searched & jnp.isfinite(best.value), position, 0),
        best.value,
        jnp.where(searched, status, problem.status).astype(jnp.int32),
    )


def solve(plan: Plan, problem: Problem) -> Solution:
    """All the stages at once."""
    state = advance(plan, problem, begin(plan, problem.white.dtype))
    return conclude(problem, state)


def starting_point(plan: Plan, problem: Problem, statistics: Any, index: Array) -> Array:
    """The caller's start if there is one, then the model's."""
    given, size = problem.given, plan.model.dynamic_size
    values = given.values[:size]
    active = jnp.ones_like(values) if given.active is None else given.active[:size]
    start = plan.model.start(
        statistics, jnp.maximum(index - plan.init, 0), _rounds(plan)[1], active
    )

    def prefer_given(start: Array) -> Array:
        return jnp.where((index == 0) & ~jnp.isnan(values), values, start) if plan.init else start

    if given.active is None:
        return gather(plan, to_coordinates(plan, prefer_given(start)), given)
    return gather(plan, prefer_given(to_coordinates(plan, start)), given)


def on_boundary(plan: Plan, coefficients: Array, count: Array) -> Array:
    """For each dynamic coefficient, whether its block was estimated at the boundary."""
    flags = [
        jnp.broadcast_to(block.on_boundary(coefficients[where], count), block.size)
        for block, where in plan.model.block_slices()
    ]
    return jnp.concatenate([jnp.zeros(0, bool), *flags]) & plan.free[: coefficients.size]


def within_root_limit(plan: Plan, coefficients: Array) -> Array:
    """Whether every polynomial, in its own period, keeps to the plan's limit on roots."""
    inside = jnp.bool(True)
    if plan.root_limit is not None:
        params = plan.model.dynamics(coefficients)
        for block in plan.model.polynomials(-1) + plan.model.polynomials(1):
            inside &= is_stable(block.dense(getattr(params, block.field)), plan.root_limit)
    return inside


def _rounds(plan: Plan) -> tuple[int, int]:
    if plan.starts is not None:
        return plan.starts, plan.starts
    first, second = plan.model.start_counts()
    if not all(block.cheap and np.all(plan.free[at]) for block, at in plan.model.block_slices()):
        # Such a block's designed starts may all be inadmissible.
        second += 8
    return first + plan.init, second + plan.init
