"""One-step predictors, and the loops that drive them over a series.

A `Filter` predicts several columns at once, for shocks of variance 1. Every
likelihood, residual, forecast and simulation is one of these loops over one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxts.backend import choose, lax, matmul, uses_numpy, xp
from jaxts.backend.platforms import by_platform, unrolled
from jaxts.filters.differencing import Operator
from jaxts.filters.linalg import outer

# Past this many stored numbers, reverse mode recomputes states rather than keep them.
_CHECKPOINT_SIZE = 2**21
_recomputed = partial(jax.checkpoint, prevent_cse=False)


class Prediction(NamedTuple):
    """The next value's distribution, which is `proper` once start-up is over."""

    mean: Array
    variance: Array
    proper: Array | bool = True


class Filter(ABC):
    """The state of a one-step predictor. Subclasses are pytrees."""

    #: Whether `settled`, `freeze` and `coast` offer a cheaper way for the rest of a series.
    settles: ClassVar[bool] = False

    @abstractmethod
    def predict(self) -> Prediction:
        """Predict the next value of each column."""

    @abstractmethod
    def update(self, value: Array, observed: Array | bool) -> Self:
        """Take in the next value. Only filters for gaps are given unobserved ones."""

    def error_variances(self, steps: int, operator: Operator) -> Array:
        """Variances of the next errors, once `operator` is undone.

        This default is for filters that take gaps, which work in levels and have no operator.
        """

        def step(state: Filter, _: None) -> tuple[Filter, Array]:
            mean, variance, proper = state.predict()
            return state.update(mean, False), xp.where(proper, variance, xp.inf)

        return lax.scan(step, self, length=steps)[1]

    def shock_variances(self, steps: int) -> Array:
        """The expected variances of the next shocks, if the filter lets those change."""
        raise NotImplementedError

    def run(self, values: Array, observed: Array | None) -> tuple[Array, Array, Array]:
        """From the first value on: each error, its variance, and whether it counts."""

        def step(state: Filter, row: tuple[Array, Array | None]) -> tuple[Filter, Any]:
            value, observed = row[0], _seen(row[1])
            mean, variance, proper = state.predict()
            return state.update(value, observed), (value - mean, variance, proper & observed)

        if uses_numpy() and self.settles:
            return _until_settled(self, values)[1]
        return _scan(step, self, (values, observed))[1]

    def leaps(self) -> bool:
        """Whether `run` has a quicker way than a step at a time."""
        return False

    def settled(self) -> Array | bool:
        return False

    def freeze(self) -> "Filter":
        return self

    def coast(self, values: Array) -> tuple[Self, Array]:
        """Once settled: the filter after all these values, and their errors."""
        raise NotImplementedError


class Recursion(NamedTuple):
    """A filter and the series it is to run on.

    Attributes:
        filter: The state before the first value.
        operator: What turns `columns` into the filter's inputs.
        columns: (column, time), zero where unobserved.
        observed: (time,), or None if all of the first `length` values are.
        length: Where the padding starts.
    """

    filter: Filter
    operator: Operator
    columns: Array
    observed: Array | None
    length: Array

    def inputs(self) -> tuple[Array, Array | None]:
        """Values as (time, column) and their mask, after those the operator uses up."""
        skip = self.operator.order
        observed = None if self.observed is None else self.observed[skip:]
        return self.operator.apply(self.columns).T[skip:], observed


class Innovations(NamedTuple):
    """One-step errors (time, column) and their variances; 0 and 1 where not `counted`."""

    errors: Array
    variances: Array
    counted: Array


class Totals(NamedTuple):
    """All that a Gaussian likelihood needs of the innovations."""

    gram: Array
    logdet: Array
    nobs: Array


def innovations(recursion: Recursion) -> Innovations:
    """Run the filter over the series."""
    errors, variances, counted = recursion.filter.run(*recursion.inputs())
    skip = recursion.operator.order
    counted = counted & (xp.arange(counted.size) < recursion.length - skip)
    return Innovations(
        xp.pad(xp.where(counted[:, None], errors, 0), ((skip, 0), (0, 0))),
        xp.pad(xp.where(counted, variances, 1), (skip, 0), constant_values=1),
        xp.pad(counted, (skip, 0)),
    )


def totals(recursion: Recursion) -> Totals:
    """Sum the innovations, by scans of fixed length that any transformation accepts."""
    if recursion.filter.settles and not uses_numpy():
        return _totals_in_blocks(recursion)
    errors, variances, counted = innovations(recursion)
    weighted = errors / variances[:, None]
    if errors.shape[1] <= 2:
        gram = xp.sum(errors[:, :, None] * weighted[:, None], axis=0)
    else:
        gram = matmul(errors.T, weighted)
    return Totals(gram, xp.sum(xp.log(variances)), xp.sum(counted, dtype=gram.dtype))


def _totals_in_blocks(recursion: Recursion) -> Totals:
    """For a filter so cheap that reverse mode runs it again sooner than it stores it."""
    values, _ = recursion.inputs()
    inside = xp.arange(len(values)) < recursion.length - recursion.operator.order

    @_recomputed
    def step(carry: tuple[Filter, Totals], row: tuple[Array, Array]) -> tuple[Any, None]:
        state, sums = carry
        return (state.update(row[0], True), _add(sums, state, *row)), None

    def block(state: Filter, rows: tuple[Array, Array]) -> tuple[Filter, Totals]:
        return lax.scan(step, (state, _no_totals(values)), rows)[0]

    _, sums = _scan_blocks(block, recursion.filter, (values, inside))
    return jax.tree.map(lambda each: each.sum(axis=0), sums)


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


def quick_totals(recursion: Recursion) -> Totals:
    """`totals` in constant memory, skipping the padding and the work of a settled filter.

    Its loops have no fixed length, so it suits one series at a time in forward mode.
    """
    if recursion.filter.leaps():
        return totals(recursion)
    values, observed = recursion.inputs()
    end = (recursion.length - recursion.operator.order).astype(xp.int32)

    def step(carry: tuple[Array, Filter, Totals]) -> tuple[Array, Filter, Totals]:
        time, state, sums = carry
        value = _at(values, time)
        seen = True if observed is None else _at(observed, time)
        return time + 1, state.update(value, seen), _add(sums, state, value, seen)

    def settled_step(time: Array, carry: tuple[Filter, Array]) -> tuple[Filter, Array]:
        state, gram = carry
        value = _at(values, time)
        error = value - state.predict().mean
        return state.update(value, True), gram + outer(error, error)

    empty = _no_totals(values)
    time, state, sums = lax.while_loop(
        lambda carry: (carry[0] < end) & xp.logical_not(carry[1].settled()),
        step,
        (xp.int32(0), recursion.filter, empty),
    )
    if not state.settles:
        return sums
    variance = state.predict().variance
    rest = (end - time).astype(values.dtype)
    _, gram = lax.fori_loop(time, end, settled_step, (state.freeze(), empty.gram))
    logdet = sums.logdet + rest * xp.log(variance)
    return Totals(sums.gram + gram / variance, logdet, sums.nobs + rest)


def quick_sum(recursion: Recursion, term: Callable[[Array, Array], Array]) -> Array:
    """The sum of `term(error, variance)` over one column, in the way of `quick_totals`."""
    values, observed = recursion.inputs()
    end = (recursion.length - recursion.operator.order).astype(xp.int32)

    def step(time: Array, carry: tuple[Filter, Array]) -> tuple[Filter, Array]:
        state, total = carry
        value = _at(values, time)
        seen = True if observed is None else _at(observed, time)
        mean, variance, proper = state.predict()
        added = xp.where(proper & seen, term((value - mean)[0], variance), 0)
        return state.update(value, seen), total + added

    return lax.fori_loop(xp.int32(0), end, step, (recursion.filter, xp.zeros((), values.dtype)))[1]


def final_state(recursion: Recursion) -> Filter:
    """The filter after the last value."""

    def step(state: Filter, row: Any) -> tuple[Filter, None]:
        (value, observed), inside = row
        return choose(inside, state.update(value, _seen(observed)), state), None

    rows = recursion.inputs()
    if uses_numpy() and recursion.filter.settles:
        count = max(int(recursion.length) - recursion.operator.order, 0)
        return _until_settled(recursion.filter, rows[0][:count])[0]
    inside = xp.arange(rows[0].shape[0]) < recursion.length - recursion.operator.order
    return _scan(step, recursion.filter, (rows, inside))[0]


def readings(recursion: Recursion, read: Callable[[Any], Array]) -> Array:
    """A scalar function of the filter after each value; zero for those the operator uses up."""

    def step(state: Filter, row: tuple[Array, Array | None]) -> tuple[Filter, Array]:
        state = state.update(row[0], _seen(row[1]))
        return state, read(state)

    values = _loop(step, recursion.filter, recursion.inputs())[1]
    return xp.pad(values, (recursion.operator.order, 0))


def generate(state: Filter, shocks: Array) -> Array:
    """Continue a one-column series, given its standardised innovations.

    Values that the past says nothing about are NaN.
    """

    def step(state: Filter, shock: Array) -> tuple[Filter, Array]:
        mean, variance, proper = state.predict()
        value = mean + xp.sqrt(variance) * shock
        return state.update(value, proper), xp.where(proper, value[0], xp.nan)

    return _scan(step, state, shocks)[1]


def _until_settled(state: Filter, values: Any) -> tuple[Filter, Any]:
    """The last filter and the results of `run`, on NumPy, where a step is dear."""
    errors, variances = np.zeros_like(values), np.ones(len(values), values.dtype)
    counted = np.ones(len(values), bool)
    for time, value in enumerate(values):
        mean, variances[time], counted[time] = state.predict()
        if state.settled():
            variances[time:] = variances[time]
            state, errors[time:] = state.coast(values[time:])
            break
        state, errors[time] = state.update(value, True), value - mean
    return state, (errors, variances, counted)


def _at(array: Array, time: Array) -> Array:
    return lax.dynamic_index_in_dim(array, time, keepdims=False, allow_negative_indices=False)


def _seen(observed: Array | None) -> Array | bool:
    return True if observed is None else observed


def _scan(step: Callable[..., Any], state: Filter, xs: Any) -> tuple[Filter, Any]:
    """`lax.scan`, unrolled on an accelerator. `step` may not close over a traced value."""
    loop = partial(_loop, step)
    return by_platform(loop, lambda state, xs: (loop(state, xs), None), state, xs)


def _loop(step: Callable[..., Any], state: Filter, xs: Any) -> tuple[Filter, Any]:
    """In checkpointed blocks where reverse mode would store too much."""
    length = jax.tree.leaves(xs)[0].shape[0]
    size = sum(xp.size(leaf) for leaf in jax.tree.leaves(state))
    if uses_numpy() or size < 256 or size * length <= _CHECKPOINT_SIZE:
        return lax.scan(step, state, xs, **unrolled())

    def step_inside(state: Filter, row: tuple[Any, Array]) -> tuple[Filter, Any]:
        after, output = step(state, row[0])
        return choose(row[1], after, state), output

    state, outputs = _scan_blocks(
        partial(lax.scan, step_inside, **unrolled()), state, (xs, xp.ones(length, bool))
    )
    return state, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], outputs)


def _scan_blocks(block: Callable[..., Any], state: Filter, xs: Any) -> tuple[Filter, Any]:
    """Scan over blocks of about the root of the length, which reverse mode runs again.

    Zeros fill the last block.
    """
    length = jax.tree.leaves(xs)[0].shape[0]
    size = math.isqrt(length) + 1

    def in_blocks(x: Array) -> Array:
        widths = [(0, -length % size)] + [(0, 0)] * (x.ndim - 1)
        return xp.pad(x, widths).reshape(-1, size, *x.shape[1:])

    return lax.scan(_recomputed(block), state, jax.tree.map(in_blocks, xs))
