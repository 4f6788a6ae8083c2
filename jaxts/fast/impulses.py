"""A few gaps, by the filter for complete series.

A gap is an additive outlier whose size is integrated out. So it may hold any value, if it has an
impulse for a regressor: least squares takes that out, and its information joins the determinant.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxts.backend import on_numpy
from jaxts.fast.loops import at_time, early_stopping_totals
from jaxts.filters.arima_system import arima_filter
from jaxts.filters.differencing import Differences
from jaxts.filters.kalman import Unseen
from jaxts.filters.linalg import congruence, factor_and_invert
from jaxts.filters.scans import Recursion, Totals
from jaxts.models.sample import Sample

# A step costs the square of the number of impulses, so a series takes the least room that will do.
_ROOMS = (3, 8, 24)


def totals_with_gaps(
    complete: Callable[[Sample], Recursion],
    plain: Callable[[], Totals],
    differences: Differences,
    sample: Sample,
) -> Totals:
    """Those of a sample with gaps, in forward mode. With too many, they are the `plain` filter's.

    `complete` gives the filter of the differences, for a sample with no gaps.
    """
    filled, times, count = _filled(sample)
    jacobian, is_revealed = _start_of(differences, sample)

    def with_room(room: int) -> Totals:
        impulses = times[:room, None] == jnp.arange(filled.shape[1], dtype=jnp.int32)[None]
        columns = jnp.concatenate([impulses.astype(filled.dtype), filled])
        gram, logdet, nobs = early_stopping_totals(complete(Sample(columns, None, sample.length)))
        unused = jnp.diag(times[:room] < 0).astype(gram.dtype)
        inverse, _, more = factor_and_invert(gram[:room, :room] + unused)
        gram = gram[room:, room:] - congruence(gram[room:, :room], inverse)
        return Totals(gram, logdet + more - 2 * jacobian, nobs - count.astype(nobs.dtype))

    way = jnp.where(
        is_revealed, sum((count > room).astype(jnp.int32) for room in _ROOMS), len(_ROOMS)
    )
    return lax.switch(way, [*(partial(with_room, room) for room in _ROOMS), plain])


def _filled(sample: Sample) -> tuple[Array, Array, Array]:
    """The columns with the value before each gap in it; the gaps' times, then -1; their number."""
    places = jnp.arange(_ROOMS[-1], dtype=jnp.int32)

    def step(time: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        times, count = carry
        is_gap = ~at_time(sample.mask(), time)
        return lax.cond(
            is_gap, lambda: (jnp.where(places == count, time, times), count + 1), lambda: carry
        )

    def fill(place: Array, columns: Array) -> Array:
        before = lax.dynamic_slice_in_dim(columns, times[place] - 1, 1, axis=1)
        return lax.dynamic_update_slice_in_dim(columns, before, times[place], axis=1)

    start = jnp.full_like(places, -1), jnp.int32(0)
    times, count = lax.fori_loop(jnp.int32(0), sample.length.astype(jnp.int32), step, start)
    # Zeros would do, but for the digits that they would cost a series with a high level.
    return (
        lax.fori_loop(jnp.int32(0), jnp.minimum(count, places.size), fill, sample.columns),
        times,
        count,
    )


def _start_of(differences: Differences, sample: Sample) -> tuple[Array, Array]:
    """The log of a Jacobian, and whether the values reveal every starting level.

    The likelihood takes the first values that reveal those as given, and with gaps among the
    first values they are not the same that the differences take.
    """
    dtype = sample.columns.dtype
    with on_numpy():
        start = arima_filter([], [], differences, np.zeros((1, 0), dtype))  # type: ignore[arg-type]
    system, first = jax.tree.map(jnp.asarray, (start.system, start.unseen))

    def step(carry: tuple[Array, Unseen, Array]) -> tuple[Array, Unseen, Array]:
        time, unseen, total = carry
        unseen, pivot, _ = unseen.reveal(system, at_time(sample.mask(), time))
        unseen = unseen._replace(directions=system.transition(unseen.directions))
        return time + 1, unseen, total + jnp.log(jnp.where(pivot == 0, 1, jnp.abs(pivot)))

    def is_running(carry: tuple[Array, Unseen, Array]) -> Array:
        return (carry[0] < sample.length) & (carry[1].directions != 0).any()

    def with_early_gaps() -> tuple[Array, Array]:
        _, unseen, total = lax.while_loop(
            is_running, step, (jnp.int32(0), first, jnp.zeros((), dtype))
        )
        return total, (unseen.directions == 0).all()

    is_whole = sample.mask()[: differences.order].all()
    return lax.cond(is_whole, lambda: (jnp.zeros((), dtype), jnp.bool(True)), with_early_gaps)
