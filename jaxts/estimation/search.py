"""The search for the highest maximum: BFGS from one start after another."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxts.estimation import bfgs
from jaxts.recursions.linalg import invert

# A first peak is trusted if it is inside the region, rests on this many terms, and
# has no standard error this large. Lesser peaks need a weakly identified direction.
_SHORT = 200
_VAGUE = 0.2


class Peak(NamedTuple):
    """The best that any start has reached. Lower `rank` is better."""

    point: Array
    value: Array
    extra: Array
    converged: Array
    rank: Array


class Search(NamedTuple):
    """A search in progress. It is over once `start` reaches `planned`."""

    descent: bfgs.Descent
    best: Peak
    start: Array
    planned: Array
    evaluations: Array

    @property
    def running(self) -> Array:
        return self.start < self.planned


class Landscape(NamedTuple):
    """What a search needs to know of its problem.

    Attributes:
        objective: A point's negative log-likelihood, and a vector to keep with it.
        information: A positive semidefinite guess at the Hessian.
        start: The starting point with a given index.
        nobs: The number of terms in the objective.
        rounds: How many starts a search gets once its first peak is in doubt, and
            how many if it is short or a later start climbs higher.
        max_steps: The most evaluations from one start.
        tolerance: The expected decrease below which a descent has converged.
        suspect: Whether a peak casts doubt by where it lies.
        handicap: Added to a peak's value when peaks are compared.
    """

    objective: Callable[[Array], tuple[Array, Array]]
    information: Callable[[Array], Array]
    start: Callable[[Array], Array]
    nobs: Array
    rounds: tuple[int, int]
    max_steps: int
    tolerance: float
    suspect: Callable[[Array], Array]
    handicap: Callable[[Array], Array | float]


def begin(size: int, extra: Array, planned: Array) -> Search:
    """A search over `size` coordinates that will try at least `planned` starts."""
    point = jnp.zeros(size, extra.dtype)
    descent = bfgs.begin(point, jnp.eye(size, dtype=extra.dtype), extra)
    best = Peak(point, descent.value, extra, jnp.bool(False), descent.value)
    return Search(descent, best, jnp.int32(0), planned.astype(jnp.int32), jnp.int32(0))


def run(landscape: Landscape, search: Search, budget: Array | int | None = None) -> Search:
    """Search to the end, or for `budget` more evaluations."""
    limit = None if budget is None else search.evaluations + budget
    return lax.while_loop(
        lambda search: search.running & (limit is None or search.evaluations < limit),
        lambda search: _step(landscape, search),
        search,
    )


def _step(landscape: Landscape, search: Search) -> Search:
    def twice(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, extra = landscape.objective(point)
        return value, (value, extra)

    fresh = search.descent.steps == 0
    descent = lax.cond(fresh, lambda: _launch(landscape, search), lambda: search.descent)
    gradient, (value, extra) = jax.jacfwd(twice, has_aux=True)(descent.trial)
    rounding = jnp.finfo(value.dtype).eps * landscape.nobs
    descent = bfgs.advance(descent, value, gradient, extra, 16 * rounding)
    search = search._replace(descent=descent, evaluations=search.evaluations + 1)

    promise, behind = descent.promise, descent.value - search.best.rank
    converged = promise < landscape.tolerance + rounding / 100
    stalled = (descent.fraction < 1e-3) & (descent.fraction * promise < 16 * rounding)
    returning = (behind > 0) & (jnp.abs(descent.point - search.best.point).max() < 0.05)
    hopeless = (behind > 0.1 + 20 * promise) & (promise < 0.05) & (descent.steps > 3)
    spent = (descent.steps >= landscape.max_steps) | ~jnp.isfinite(descent.value)
    reached = converged | (stalled & (promise < 1e-3 + 100 * rounding))
    over = converged | stalled | returning | hopeless | spent
    return lax.cond(over, lambda: _land(landscape, search, reached), lambda: search)


def _launch(landscape: Landscape, search: Search) -> bfgs.Descent:
    point = landscape.start(search.start)
    ridge = 0.1 * landscape.nobs * jnp.eye(point.size, dtype=point.dtype)
    inverse, _ = invert(landscape.information(point) + ridge)
    return bfgs.begin(point, inverse, search.descent.extra)


def _land(landscape: Landscape, search: Search, converged: Array) -> Search:
    """End one descent: keep it if it is the best, and decide how many more to make."""
    descent, first = search.descent, search.start == 0
    rank = descent.value + landscape.handicap(descent.point)
    peak = Peak(descent.point, descent.value, descent.extra, converged, rank)
    gain = search.best.rank - rank
    # A tie goes to the earlier start, so that rounding cannot change the answer.
    best = jax.tree.map(lambda new, old: jnp.where(gain > 1e-6, new, old), peak, search.best)
    vague = jnp.diagonal(descent.inverse).max() > _VAGUE**2
    doubtful = first & (vague | ~converged | landscape.suspect(descent.point))
    borne_out = (landscape.nobs < _SHORT) | (~first & (gain > 0.01)) | ~jnp.isfinite(best.rank)
    wanted = jnp.where(borne_out, landscape.rounds[1], jnp.where(doubtful, landscape.rounds[0], 0))
    planned = jnp.maximum(search.planned, wanted).astype(jnp.int32)
    descent = descent._replace(steps=jnp.zeros_like(descent.steps))
    return Search(descent, best, search.start + 1, planned, search.evaluations)
