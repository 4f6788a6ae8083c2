"""Loops that do less work, or store less, than the plain scan of a filter.

An ARMA filter soon reaches its steady state, where the gain and the variance stop changing.
From there on only the state needs a step, and on NumPy that is one convolution.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxts.annotations import Floats, PyTree
from jaxts.backend import lax, vmap, xp
from jaxts.filters.arma import Conditional, Exact, advance
from jaxts.filters.kalman import Kalman
from jaxts.filters.linalg import dot, outer, product
from jaxts.filters.polynomials import divide, resize
from jaxts.filters.scans import (
    Filter,
    Innovations,
    Recursion,
    Totals,
    aligned,
    recomputed,
    scan_blocks,
)

# In float32 too, since what a slowly fading k leaves out adds up along the series.
_NEGLIGIBLE = 100 * float(np.finfo(np.float64).eps)
# In bytes: half of what XLA takes for a large operation.
_LARGE = 2**17


def early_stopping_totals(recursion: Recursion) -> Totals:
    """`totals` in constant memory, skipping the padding and what a steady filter need not do.

    Its loops have no fixed length, so it suits one series at a time in forward mode.
    """
    values, observed = recursion.inputs()
    end = (recursion.length - recursion.operator.order).astype(xp.int32)

    def is_running(carry: tuple[Array, Filter, Array, Totals]) -> Array:
        time, state, quiet, _ = carry
        return (time < end) & xp.logical_not(_is_steady(state, quiet))

    def step(carry: tuple[Array, Filter, Array, Totals]) -> tuple[Array, Filter, Array, Totals]:
        time, state, quiet, sums = carry
        value = at_time(values, time)
        seen = True if observed is None else at_time(observed, time)
        after = state.update(value, seen)
        return time + 1, after, _quiet_steps(state, quiet), _add(sums, state, value, seen)

    empty = _no_totals(values)
    start = _past_diffuse_start(step, (xp.int32(0), recursion.filter, xp.int32(0), empty), end)
    time, state, _, sums = lax.while_loop(is_running, step, start)
    if not isinstance(state, Exact | Conditional):
        return sums
    ar, ma, variance = state.ar, _steady_ma(state), state.predict().variance

    def steady_step(time: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, gram = carry
        value = at_time(values, time)
        error = value - rows[:, 0]
        return advance(rows, ar, value, ma, error), gram + outer(error, error)

    _, gram = lax.fori_loop(time, end, steady_step, (state.state, empty.gram))
    rest = (end - time).astype(values.dtype)
    logdet = sums.logdet + rest * xp.log(variance)
    return Totals(sums.gram + gram / variance, logdet, sums.nobs + rest)


def early_stopping_sum(recursion: Recursion, term: Callable[[Array, Array], Array]) -> Array:
    """The sum of `term(error, variance)` over one column, which stops at the padding."""
    values, observed = recursion.inputs()
    end = (recursion.length - recursion.operator.order).astype(xp.int32)

    def step(carry: tuple[Array, Filter, Array]) -> tuple[Array, Filter, Array]:
        time, state, total = carry
        value = at_time(values, time)
        seen = True if observed is None else at_time(observed, time)
        mean, variance, proper = state.predict()
        added = xp.where(proper & seen, term((value - mean)[0], variance), 0)
        return time + 1, state.update(value, seen), total + added

    start = _past_diffuse_start(
        step, (xp.int32(0), recursion.filter, xp.zeros((), values.dtype)), end
    )
    return lax.while_loop(lambda carry: carry[0] < end, step, start)[2]


def early_stopping_steps(recursion: Recursion) -> tuple[Filter, Innovations]:
    """The last filter and the innovations, from one loop that stops at the padding."""
    values, observed = recursion.inputs()
    end = (recursion.length - recursion.operator.order).astype(xp.int32)

    def step(time: Array, carry: tuple[Filter, PyTree]) -> tuple[Filter, PyTree]:
        state, value = carry[0], at_time(values, time)
        seen = True if observed is None else at_time(observed, time)
        mean, variance, proper = state.predict()
        results = zip(carry[1], (value - mean, variance, xp.asarray(proper & seen)), strict=True)
        return state.update(value, seen), tuple(put(table, time, x) for table, x in results)

    tables = xp.zeros_like(values), xp.zeros_like(values[:, 0]), xp.zeros(len(values), bool)
    last, tables = lax.fori_loop(xp.int32(0), end, step, (recursion.filter, tables))
    return last, aligned(recursion, *tables)


def checkpointed_totals(recursion: Recursion) -> Totals:
    """For a filter so cheap that reverse mode runs it again sooner than it stores it."""
    values, _ = recursion.inputs()
    inside = recursion.inside()

    @recomputed
    def step(
        carry: tuple[Filter, Totals], row: tuple[Array, Array]
    ) -> tuple[tuple[Filter, Totals], None]:
        state, sums = carry
        return (state.update(row[0], True), _add(sums, state, *row)), None

    def block(state: Filter, rows: tuple[Array, Array]) -> tuple[Filter, Totals]:
        return lax.scan(step, (state, _no_totals(values)), rows)[0]

    _, sums = scan_blocks(block, recursion.filter, (values, inside))
    return jax.tree.map(lambda each: each.sum(axis=0), sums)


def run_on_numpy(state: Filter, values: Array) -> tuple[Filter, tuple[Floats, Floats, Floats]]:
    """The last filter and the results of `scans.run`, where a step is slow."""
    errors, variances = np.zeros_like(values), np.ones(len(values), values.dtype)
    counted, quiet = np.ones(len(values), bool), xp.int32(0)
    for time, value in enumerate(values):
        mean, variances[time], counted[time] = state.predict()
        if _is_steady(state, quiet):
            variances[time:] = variances[time]
            state, errors[time:] = _run_steady_state(state, values[time:])
            break
        errors[time], quiet = value - mean, _quiet_steps(state, quiet)
        state = state.update(value, True)
    return state, (errors, variances, counted)


def _past_diffuse_start(step: Callable[[PyTree], PyTree], carry: PyTree, end: Array) -> PyTree:
    """The carry (time, filter, ...) once a Kalman filter can go on with one covariance matrix."""
    if not isinstance(carry[1], Kalman) or carry[1].unseen is None:
        return carry

    def is_running(carry: PyTree) -> Array:
        time, state = carry[:2]
        is_diffuse = (state.unseen.directions != 0).any()
        if (seen := state.seen) is not None:
            # Adding a far larger covariance would round the rest away.
            bulk = dot(state.system.magnitude(seen.directions) ** 2, seen.variances)
            is_diffuse |= bulk * xp.finfo(bulk.dtype).eps ** 0.25 > state.moments()[1]
        return (time < end) & is_diffuse

    time, state, *rest = lax.while_loop(is_running, step, carry)
    covariance, seen = state.covariance, state.seen
    if seen is not None:
        covariance += product(seen.directions.T * seen.variances[None], seen.directions)
    return time, Kalman(state.system, state.state, covariance), *rest


def _run_steady_state(state: Any, values: Array) -> tuple[Filter, Array]:
    """The filter after all these values, and their errors."""
    count, ma = len(values), _steady_ma(state)

    def along(values: Array, row: Array) -> tuple[Array, Array]:
        # What each time is predicted to be, past the end too, apart from the errors' share.
        means = resize(row, count + ma.size)
        if state.ar is not None:
            means = means + xp.convolve(values, xp.pad(state.ar, (1, 0)))
        errors = divide(xp.pad(ma, (1, 0), constant_values=1), values - means[:count])
        return (means + xp.convolve(errors, xp.pad(ma, (1, 0))))[count:], errors

    rows, errors = vmap(along)(values.T, state.state)
    return replace(state, state=rows), errors.T


def _quiet_steps(state: Filter, quiet: Array) -> Array:
    """After this state's step, how many in a row have left the exact filter's gain unchanged."""
    if not isinstance(state, Exact):
        return quiet
    k = state.tail[0] * (1 / state.variance)
    return xp.where(k * k < _NEGLIGIBLE, quiet + 1, 0)


def _is_steady(state: Filter, quiet: Array) -> Array | bool:
    if isinstance(state, Exact):
        # `size` steps show that all of the tail is small. Its derivatives can lag by as many more.
        return quiet > 2 * state.gain.size
    return isinstance(state, Conditional) and state.wait <= 0


def _steady_ma(state: Exact | Conditional) -> Array:
    return state.gain / state.variance if isinstance(state, Exact) else state.ma


def _no_totals(values: Array) -> Totals:
    zero = xp.zeros((), values.dtype)
    return Totals(xp.zeros((values.shape[1],) * 2, values.dtype), zero, zero)


def _add(sums: Totals, state: Filter, value: Array, seen: Array | bool) -> Totals:
    mean, variance, proper = state.predict()
    counted = proper & seen
    error, variance = xp.where(counted, value - mean, 0), xp.where(counted, variance, 1)
    return Totals(
        sums.gram + outer(error, error) * (1 / variance),
        sums.logdet + xp.log(variance),
        sums.nobs + xp.asarray(counted, value.dtype),
    )


def at_time(array: Array, time: Array) -> Array:
    row = lax.dynamic_index_in_dim(array, time, keepdims=False, allow_negative_indices=False)
    # XLA may not fuse a loop in which two operations read a large array, so only this one does.
    return lax.optimization_barrier(row) if array.size * array.dtype.itemsize >= _LARGE else row


def put(table: Array, time: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, value, time, 0, allow_negative_indices=False)
