"""A few gaps, by the filter for complete series.

A gap is an additive outlier whose size is integrated out. So it may hold any value, if it has an
impulse for a regressor: least squares takes that out, and its information joins the determinant.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxts.backend import lax, on_numpy, xp
from jaxts.fast.loops import at_time
from jaxts.filters.arima_system import arima_filter
from jaxts.filters.arma import Exact
from jaxts.filters.differencing import Differences
from jaxts.filters.kalman import Kalman, Unseen
from jaxts.filters.linalg import dot, outer, ratio, sweep
from jaxts.filters.polynomials import expand
from jaxts.filters.scans import Recursion, Totals
from jaxts.models.sample import Sample
from jaxts.models.whitening import latest_observed

MOST_GAPS = 31
# An impulse costs nothing before its time, so the loop makes room for more at these numbers.
_CAPACITIES = (3, 7, 15, MOST_GAPS)
# Below this share of its diagonal entry, a pivot is rounding error.
_NEGLIGIBLE = 1e-11


class Impulses(NamedTuple):
    """The differences of a unit at each gap, which have the `weights` at the `lags` after it.

    Attributes:
        times: Those of the gaps among the differences, and then some that never come.
        size: The number of gaps.
        log_jacobian: The likelihood takes as given the first values that reveal the starting
            levels. With gaps among the first, those are not the same that the differences take.
        are_valid: Whether there is room for all the gaps, and the values reveal every such level.
    """

    times: Array
    size: Array
    lags: Array
    weights: Array
    log_jacobian: Array
    are_valid: Array

    def at(self, time: Array, capacity: int) -> Array:
        since, total = time - self.times[:capacity], xp.zeros(capacity, self.weights.dtype)
        for lag, weight in zip(self.lags, self.weights, strict=True):
            total = total + xp.where(since == lag, weight, 0)
        return total


class _Carry(NamedTuple):
    """`rows` stands in for the filter's own state, with the columns on the axis that vectorises."""

    time: Array
    filter: Exact
    rows: Array
    gram: Array
    logdet: Array
    inputs: tuple[Array, ...] = ()


def with_impulses(sample: Sample, differences: Differences, period: int) -> Sample:
    """The sample with its `impulses`, and with a value in each gap."""
    counts = xp.cumsum(sample.gaps(), dtype=xp.int32)
    ranks = xp.arange(MOST_GAPS + 1, dtype=xp.int32)
    times = xp.sum(counts[None] <= ranks[:, None], axis=1, dtype=xp.int32)
    log_jacobian, is_revealed = diffuse_start(differences, sample)
    are_valid = is_revealed & (counts[-1] <= MOST_GAPS)
    pattern = _pattern(differences, sample.columns.dtype)
    impulses = Impulses(times - differences.order, counts[-1], *pattern, log_jacobian, are_valid)
    # An AR root near 1 acts as a difference does.
    smoothing = Differences((*differences.lags, *sorted({1, period} - set(differences.lags))))
    columns = _interpolated(sample, smoothing, times, xp.minimum(counts, MOST_GAPS))
    return sample._replace(columns=columns, impulses=impulses)


def _pattern(differences: Differences, dtype: np.dtype) -> tuple[Array, Array]:
    """The lags of their terms, and the weights."""
    with on_numpy():
        polynomial = expand(differences.factors(dtype), dtype)
    lags = np.flatnonzero(polynomial).astype(np.int32)
    return xp.asarray(lags), xp.asarray(polynomial[lags])


def _interpolated(sample: Sample, differences: Differences, times: Array, counts: Array) -> Array:
    """The columns, with the values in the gaps that give the least squares of these differences.

    Any values would do, but for the digits that it costs to take a large impulse out again.
    `counts` has the number of gaps up to each time.
    """
    gaps, latest = sample.gaps()[None], xp.maximum(latest_observed(sample.mask(), 1), 0)
    columns = xp.where(gaps, sample.columns[:, latest], sample.columns)
    lags, weights = _pattern(differences, columns.dtype)
    places = times[:, None] + lags[None]
    is_inside = (places >= differences.order) & (places < sample.length.astype(places.dtype))
    weights = xp.where(is_inside, weights[None], 0)
    meet = places[:, None, :, None] == places[None, :, None, :]
    gram = xp.where(meet, weights[:, None, :, None] * weights[None, :, None, :], 0).sum((2, 3))
    changes = differences.apply(lax.stop_gradient(columns))[:, xp.where(is_inside, places, 0)]
    inverse = -sweep(gram, counts[-1].astype(int), _NEGLIGIBLE)[0]
    sizes = dot(dot(changes, weights)[:, None], inverse)
    return columns - xp.where(gaps, sizes[:, xp.maximum(counts - 1, 0)], 0)


def totals_with_gaps(
    complete: Callable[[Sample], Recursion],
    plain: Callable[[], Totals],
    differences: Differences,
    period: int,
    sample: Sample,
) -> Totals:
    """Those of a sample with gaps, in forward mode. With too many, they are the `plain` filter's.

    `complete` gives the filter of the differences, for a sample with no gaps. Only a fit that knows
    the impulses to be valid passes a sample that has them already.
    """
    filled = sample if sample.impulses else with_impulses(sample, differences, period)

    def quick() -> Totals:
        return integrated(complete(filled._replace(observed=None)), filled.impulses)

    return quick() if sample.impulses else lax.cond(filled.impulses.are_valid, quick, plain)


def integrated(
    recursion: Recursion, impulses: Impulses, capacities: Sequence[int] = _CAPACITIES
) -> Totals:
    """The totals of an `Exact` filter's columns, with the sizes of the impulses integrated out."""
    values, start = recursion.inputs()[0], recursion.filter
    assert isinstance(start, Exact)
    end, columns = (recursion.length - recursion.operator.order).astype(xp.int32), len(start.state)

    def with_inputs(carry: _Carry) -> _Carry:
        """In the carry these are computed once, and not again for each of their uses."""
        capacity = len(carry.gram) - columns
        value = xp.concatenate([at_time(values, carry.time), impulses.at(carry.time, capacity)])
        error = value - carry.rows[0]
        return carry._replace(inputs=(value, error, error * (1 / carry.filter.variance)))

    def step(carry: _Carry) -> _Carry:
        time, state, rows, gram, logdet, (value, error, weighted) = carry
        rows = xp.pad(rows[1:], ((0, 1), (0, 0))) + outer(state.gain, weighted)
        rows = rows if state.ar is None else rows + outer(state.ar, value)
        after = replace(state.update(value[:1], True), state=state.state)
        sums = gram + outer(error, weighted), logdet + xp.log(state.variance)
        return with_inputs(_Carry(time + 1, after, rows, *sums))

    def eliminate(place: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        row = at_time(sums[0], columns + place)
        pivot = at_time(row, columns + place)
        return sums[0] - outer(row, ratio(row, pivot)), sums[1] + xp.log(pivot)

    def finish(carry: _Carry) -> Totals:
        sums = carry.gram, carry.logdet - 2 * impulses.log_jacobian
        gram, logdet = lax.fori_loop(xp.int32(0), impulses.size, eliminate, sums)
        return Totals(gram[:columns, :columns], logdet, (end - impulses.size).astype(gram.dtype))

    def run(carry: _Carry, capacity: int, *larger: int) -> Totals:
        more = columns + capacity - len(carry.gram)
        rows, gram = xp.pad(carry.rows, ((0, 0), (0, more))), xp.pad(carry.gram, (0, more))
        carry = with_inputs(carry._replace(rows=rows, gram=gram))
        stop = xp.minimum(impulses.times[capacity], end)
        carry = lax.while_loop(lambda carry: carry.time < stop, step, carry)
        if not larger:
            return finish(carry)
        return lax.cond(impulses.size <= capacity, finish, lambda carry: run(carry, *larger), carry)

    zero, gram = xp.zeros((), values.dtype), xp.zeros((columns, columns), values.dtype)
    first = _Carry(xp.int32(0), replace(start, state=start.state[:1]), start.state.T, gram, zero)
    return run(first, *capacities)


def diffuse_start(differences: Differences, sample: Sample) -> tuple[Array, Array]:
    """The `log_jacobian`, and whether the values reveal every starting level."""
    dtype = sample.columns.dtype

    def step(carry: tuple[Array, Unseen, Array]) -> tuple[Array, Unseen, Array]:
        time, unseen, total = carry
        system = jax.tree.map(xp.asarray, _white_noise(differences, dtype).system)
        unseen, pivot, _ = unseen.reveal(system, at_time(sample.mask(), time))
        unseen = unseen._replace(directions=system.transition(unseen.directions))
        return time + 1, unseen, total + xp.log(xp.where(pivot == 0, 1, xp.abs(pivot)))

    def is_running(carry: tuple[Array, Unseen, Array]) -> Array:
        return (carry[0] < sample.length) & (carry[1].directions != 0).any()

    def with_early_gaps() -> tuple[Array, Array]:
        first = jax.tree.map(xp.asarray, _white_noise(differences, dtype).unseen)
        _, unseen, total = lax.while_loop(is_running, step, (xp.int32(0), first, usual[0]))
        return total, (unseen.directions == 0).all()

    usual = xp.zeros((), dtype), xp.bool(True)
    if not differences.order:
        return usual
    return lax.cond(sample.mask()[: differences.order].all(), lambda: usual, with_early_gaps)


@lru_cache(maxsize=16)
def _white_noise(differences: Differences, dtype: np.dtype) -> Kalman:
    with on_numpy():
        return arima_filter([], [], differences, xp.zeros((1, 0), dtype))
