"""The search for the global maximum: BFGS or an optax optimiser, with restarts.

The caller owns the loop. Series at different stages of their line searches, or at
different starts, can therefore advance together under `vmap`.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxts.annotations import PerSeries, PyTree
from jaxts.backend import choose, lax, xp
from jaxts.filters.linalg import dot, invert, outer

if TYPE_CHECKING:
    import optax

# The longest step in any coordinate. A longer one jumps between local maxima.
_REACH = 0.3
# There is no restart if the first maximum is inside the region, rests on this many terms, and
# has no standard error this large. Other local maxima need a weakly identified direction.
SHORT = 200
LARGE_STDERR = 0.2
# The expected gain that is close enough where no more can be had, or none is of use.
_ROUGH, _AT_A_KINK = 1e-3, 1e-5
#: Added to the rank of a descent that is to be kept only if there is no other kind.
LAST_RESORT = 10**6


class Descent(NamedTuple):
    """The best point from one start, and the next to try.

    Attributes:
        extra: What the objective returned beside its value.
        inverse: The approximate inverse Hessian.
        step: From `point` to the next trial.
        fraction: `step` as a share of the full quasi-Newton step.
        steps: Evaluations so far.
    """

    point: Array
    value: Array
    gradient: Array
    extra: Array
    inverse: Array
    step: Array
    fraction: Array
    steps: Array

    @property
    def trial(self) -> Array:
        return self.point + self.step

    @property
    def predicted_decrease(self) -> Array:
        """The decrease that the quadratic model expects."""
        return dot(self.gradient, dot(self.inverse, self.gradient)) / 2


def begin_descent(point: Array, inverse: Array, extra: Array) -> Descent:
    """A descent whose first trial is `point` itself."""
    zeros, one = xp.zeros_like(point), xp.ones((), point.dtype)
    return Descent(point, xp.inf * one, zeros, extra, inverse, zeros, one, xp.int32(0))


def bfgs_step(old: Descent, value: Array, gradient: Array, extra: Array, noise: Array) -> Descent:
    """Take in the objective at `old.trial`. Changes below `noise` are rounding error."""
    slope = dot(old.gradient, old.step)
    finite = xp.isfinite(value + gradient.sum())
    accept = finite & (value <= old.value + 1e-4 * slope + noise)

    inverse = xp.where(old.steps > 0, _update(old, gradient - old.gradient, slope), old.inverse)
    direction = -dot(inverse, gradient)
    fraction = xp.minimum(1, _REACH / xp.max(xp.abs(direction)))
    moved = Descent(
        old.trial, value, gradient, extra, inverse, fraction * direction, fraction, old.steps + 1
    )

    # Back off to the least point of the parabola through what is known.
    shrink = xp.clip(-slope / (2 * (value - old.value - slope)), 0.1, 0.5)
    shrink = xp.where(finite, shrink, 0.25)
    stayed = old._replace(
        step=shrink * old.step, fraction=shrink * old.fraction, steps=old.steps + 1
    )
    return choose(accept, moved, stayed)


def _update(old: Descent, change: Array, slope: Array) -> Array:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    step = old.step
    expected = -old.fraction * slope
    curvature = dot(step, change)
    weight = xp.where(curvature < 0.2 * expected, 0.8 * expected / (expected - curvature), 1)
    change = weight * change - (1 - weight) * old.fraction * old.gradient
    curvature, image = dot(step, change), dot(old.inverse, change)
    half = (1 + dot(change, image) / curvature) / 2 * step - image
    inverse = old.inverse + (outer(step, half) + outer(half, step)) / curvature
    return xp.where(curvature > 0, inverse, old.inverse)


class Optimum(NamedTuple):
    """The best that any start has reached. Lower `rank` is better."""

    point: Array
    value: Array
    extra: Array
    converged: Array
    rank: Array


class Search(NamedTuple):
    """A search in progress. It is over once `start` reaches `planned`."""

    descent: Descent
    best: Optimum
    start: Array
    planned: Array
    evaluations: Array

    @property
    def running(self) -> Array:
        return self.start < self.planned


class SearchProblem(NamedTuple):
    """What a search needs to know of its problem.

    Attributes:
        objective: A point's negative log-likelihood, and a vector to keep with it.
        value_and_grad: The same, with the gradient between them.
        information: A positive semidefinite guess at the Hessian.
        start: The starting point with a given index.
        nobs: The number of terms in the objective.
        rounds: The number of starts once a restart is needed; that if the series is short or a
            later start finds a higher maximum; and that if the first descent diverges.
        max_steps: The most evaluations from one start.
        tolerance: The expected decrease below which a descent has converged.
        on_boundary: Whether a point is at the edge of the admissible region.
        may_be_multimodal: Whether a maximum there may be only local, for all the model knows.
        root_penalty: Added to a local maximum's value when local maxima are compared.
        should_abandon: Whether the maximum near a point is sure to be refused, if any can be.
        diverges: Whether a point, with its value, is on the way to an infinite likelihood.
        large_stderr: A coordinate's standard error that calls for restarts.
        has_kinks: Whether the objective has them near a point, so that its gradient may not vanish.
        is_well_scaled: Whether starts are sure to be of the right order of size.
        hops: For basin hopping after the last start: steps from this best point, as rows. Rows
            of zeros are not taken.
    """

    objective: Callable[[Array], tuple[Array, Array]]
    value_and_grad: Callable[[Array], tuple[Array, Array, Array]]
    information: Callable[[Array], Array]
    start: Callable[[Array], Array]
    nobs: Array
    rounds: tuple[int, int, int]
    max_steps: int
    tolerance: float
    on_boundary: Callable[[Array], Array]
    may_be_multimodal: Callable[[Array], Array | bool]
    root_penalty: Callable[[Array], Array | float]
    should_abandon: Callable[[Array], Array] | None
    diverges: Callable[[Array, Array], Array | bool] = lambda point, value: False
    large_stderr: float = LARGE_STDERR
    has_kinks: Callable[[Array], Array | bool] = lambda point: False
    is_well_scaled: Array | bool = True
    hops: Callable[[Array], Array] | None = None

    def rank(self, point: Array, value: Array) -> Array:
        """What the ends of descents are compared by."""
        rank = value + self.root_penalty(point)
        return xp.where(self.diverges(point, value), rank + LAST_RESORT, rank)


def begin(size: int, extra: PerSeries, planned: PerSeries) -> Search:
    """A search over `size` coordinates that will try at least `planned` starts."""
    point = xp.zeros(size, extra.dtype)
    descent = begin_descent(point, xp.eye(size, dtype=extra.dtype), extra)
    best = Optimum(point, descent.value, extra, xp.bool(False), descent.value)
    return Search(descent, best, xp.int32(0), planned.astype(xp.int32), xp.int32(0))


def run(problem: SearchProblem, search: Search, budget: Array | int | None = None) -> Search:
    """Search to the end, or for `budget` more evaluations."""
    limit = None if budget is None else search.evaluations + budget
    return lax.while_loop(
        lambda search: search.running & (limit is None or search.evaluations < limit),
        lambda search: _step(problem, search),
        search,
    )


def _step(problem: SearchProblem, search: Search) -> Search:
    fresh = search.descent.steps == 0
    descent = lax.cond(fresh, lambda: _begin_start(problem, search), lambda: search.descent)
    value, gradient, extra = problem.value_and_grad(descent.trial)
    rounding = xp.finfo(value.dtype).eps * problem.nobs
    descent = bfgs_step(descent, value, gradient, extra, 16 * rounding)
    search = search._replace(descent=descent, evaluations=search.evaluations + 1)

    predicted_decrease, behind = descent.predicted_decrease, descent.value - search.best.rank
    converged = predicted_decrease < problem.tolerance + rounding / 100
    if (should_abandon := problem.should_abandon) is not None:
        # Such descents creep towards a pair of unit roots, for dozens of steps.
        converged |= lax.cond(
            predicted_decrease < _ROUGH,
            lambda: should_abandon(descent.point),
            lambda: xp.bool(False),
        )
    stalled = (descent.fraction < 1e-3) & (descent.fraction * predicted_decrease < 16 * rounding)
    if (has_kinks := problem.has_kinks(descent.point)) is not False:
        is_stuck = (descent.fraction < 0.01) & (descent.fraction * predicted_decrease < _AT_A_KINK)
        converged |= has_kinks & (is_stuck | (predicted_decrease < _AT_A_KINK))
    # Among kinks, local maxima lie close together.
    reach = xp.where(has_kinks, 0.002, 0.05)
    returning = (behind > 0) & (xp.abs(descent.point - search.best.point).max() < reach)
    cannot_catch_up = (
        (behind > 0.1 + 20 * predicted_decrease) & (predicted_decrease < 0.05) & (descent.steps > 3)
    )
    spent = (descent.steps >= problem.max_steps) | ~xp.isfinite(descent.value)
    spent |= problem.diverges(descent.point, descent.value)
    reached = converged | (stalled & (predicted_decrease < _ROUGH + 100 * rounding))
    over = converged | stalled | returning | cannot_catch_up | spent
    if problem.is_well_scaled is not True:
        # The curvature of a start far away can stay in the inverse, and hide a steep gradient.
        is_steep = dot(descent.gradient, descent.gradient) > _ROUGH * problem.nobs
        resets = converged & ~spent & is_steep & xp.logical_not(problem.is_well_scaled)
        inverse = xp.eye(gradient.size, dtype=gradient.dtype) / problem.nobs
        anew = begin_descent(descent.point, inverse, extra)._replace(steps=descent.steps)
        search, over = search._replace(descent=choose(resets, anew, descent)), over & ~resets
    return lax.cond(over, lambda: _end_start(problem, search, reached, stalled), lambda: search)


def _begin_start(problem: SearchProblem, search: Search) -> Descent:
    point = problem.start(search.start)
    if problem.hops is not None:
        best, number = search.best.point, search.start - problem.rounds[2]
        hops = problem.hops(best)
        point = xp.where(number < 0, point, best + hops[xp.clip(number, 0, len(hops) - 1)])
    ridge = 0.1 * problem.nobs * xp.eye(point.size, dtype=point.dtype)
    inverse, _ = invert(problem.information(point) + ridge)
    return begin_descent(point, inverse, search.descent.extra)


def _end_start(problem: SearchProblem, search: Search, converged: Array, stalled: Array) -> Search:
    """End one descent: keep it if it is the best, and decide how many more to make."""
    descent, first = search.descent, search.start == 0
    rank = problem.rank(descent.point, descent.value)
    # At a corner of the region the gradient never vanishes, and no step gains.
    converged |= lax.cond(
        stalled, lambda: problem.on_boundary(descent.point), lambda: xp.bool(False)
    )
    found = Optimum(descent.point, descent.value, descent.extra, converged, rank)
    gain = search.best.rank - rank
    # A tie goes to the earlier start, so that rounding cannot change the answer.
    best = choose(gain > 1e-6, found, search.best)
    is_imprecise = xp.diagonal(descent.inverse).max() > problem.large_stderr**2
    needs_restarts = first & (is_imprecise | ~converged | problem.may_be_multimodal(descent.point))
    needs_more = (problem.nobs < SHORT) | (~first & (gain > 0.01)) | ~xp.isfinite(best.rank)
    wanted = xp.where(needs_more, problem.rounds[1], xp.where(needs_restarts, problem.rounds[0], 0))
    wanted = xp.where(first & problem.diverges(*descent[:2]), problem.rounds[2], wanted)
    planned = xp.maximum(search.planned, wanted).astype(xp.int32)
    descent = descent._replace(steps=xp.zeros_like(descent.steps))
    start = search.start + 1
    if problem.hops is not None:
        # Hops are numbered after all the starts that there could be.
        hops, most = problem.hops(best.point), problem.rounds[2]
        begins = (start >= planned) & (start <= most) & hops.any()
        start, planned = xp.where(begins, most, start), xp.where(begins, most + len(hops), planned)
    return Search(descent, best, start, planned, search.evaluations)


class _Run(NamedTuple):
    point: Array
    state: PyTree
    steps: Array
    best: Array
    value: Array
    predicted_decrease: Array


def descend_with_optax(
    optimizer: "optax.GradientTransformation", problem: SearchProblem, search: Search
) -> Search:
    """Run the optimiser from each planned start, and keep the best point that it visits.

    It sees the objective per observation, so a learning rate suits any length.
    """
    import optax  # Slow to import, and most fits never need it.

    optimizer = optax.with_extra_args_support(optimizer)
    rounding = jnp.finfo(search.best.value.dtype).eps * problem.nobs

    def loss(point: Array) -> Array:
        return problem.objective(point)[0] / problem.nobs

    def step(run: _Run) -> _Run:
        value, gradient = jax.value_and_grad(loss)(run.point)
        updates, state = optimizer.update(
            gradient, run.state, run.point, value=value, grad=gradient, value_fn=loss
        )
        value, gradient = value * problem.nobs, gradient * problem.nobs
        ridge = 1e-3 * problem.nobs * jnp.eye(gradient.size, dtype=gradient.dtype)
        inverse, _ = invert(problem.information(run.point) + ridge)
        found = run.point, value, dot(gradient, dot(inverse, gradient)) / 2
        better = value <= run.value + 16 * rounding
        kept = (jnp.where(better, new, old) for new, old in zip(found, run[3:], strict=True))
        return _Run(optax.apply_updates(run.point, updates), state, run.steps + 1, *kept)

    def unfinished(run: _Run) -> Array:
        more = (run.steps < problem.max_steps) & jnp.isfinite(run.point).all()
        return more & (run.predicted_decrease > problem.tolerance + rounding)

    def descend(search: Search) -> Search:
        point = problem.start(search.start)
        far = jnp.full_like(search.best.value, jnp.inf)
        start = _Run(point, optimizer.init(point), jnp.int32(0), point, far, far)
        run = lax.while_loop(unfinished, step, start)
        rank = problem.rank(run.best, run.value)
        found = Optimum(run.best, run.value, search.best.extra, run.predicted_decrease < 1e-3, rank)
        better = found.rank < search.best.rank
        best = choose(better, found, search.best)
        return search._replace(best=best, start=search.start + 1)

    return lax.while_loop(lambda search: search.running, descend, search)
