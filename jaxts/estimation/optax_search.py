"""A search driven by an optax optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxts.backend import choose
from jaxts.estimation.search import Landscape, Peak, Search
from jaxts.recursions.linalg import dot, invert


class _Run(NamedTuple):
    point: Array
    state: Any
    steps: Array
    best: Array
    value: Array
    promise: Array


def descend_with_optax(optimizer: Any, landscape: Landscape, search: Search) -> Search:
    """Run the optimiser from each planned start, and keep the best point that it visits.

    It sees the objective per observation, so a learning rate suits any length.
    """
    import optax  # Slow to import, and most fits never need it.

    optimizer = optax.with_extra_args_support(optimizer)
    rounding = jnp.finfo(search.best.value.dtype).eps * landscape.nobs

    def loss(point: Array) -> Array:
        return landscape.objective(point)[0] / landscape.nobs

    def step(run: _Run) -> _Run:
        value, gradient = jax.value_and_grad(loss)(run.point)
        updates, state = optimizer.update(
            gradient, run.state, run.point, value=value, grad=gradient, value_fn=loss
        )
        value, gradient = value * landscape.nobs, gradient * landscape.nobs
        ridge = 1e-3 * landscape.nobs * jnp.eye(gradient.size, dtype=gradient.dtype)
        inverse, _ = invert(landscape.information(run.point) + ridge)
        found = run.point, value, dot(gradient, dot(inverse, gradient)) / 2
        better = value <= run.value + 16 * rounding
        kept = (jnp.where(better, new, old) for new, old in zip(found, run[3:], strict=True))
        return _Run(optax.apply_updates(run.point, updates), state, run.steps + 1, *kept)

    def unfinished(run: _Run) -> Array:
        more = (run.steps < landscape.max_steps) & jnp.isfinite(run.point).all()
        return more & (run.promise > landscape.tolerance + rounding)

    def descend(search: Search) -> Search:
        point = landscape.start(search.start)
        far = jnp.full_like(search.best.value, jnp.inf)
        start = _Run(point, optimizer.init(point), jnp.int32(0), point, far, far)
        run = lax.while_loop(unfinished, step, start)
        peak = Peak(run.best, run.value, search.best.extra, run.promise < 1e-3, run.value)
        better = peak.rank < search.best.rank
        best = choose(better, peak, search.best)
        return search._replace(best=best, start=search.start + 1)

    return lax.while_loop(lambda search: search.running, descend, search)
