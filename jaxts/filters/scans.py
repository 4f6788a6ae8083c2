"""One-step predictors, and the loops that drive them over a series.

A `Filter` predicts several columns at once, for shocks of variance 1. Every
likelihood, residual, forecast and simulation is one of these loops over one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import jax
from jax import Array

from jaxts.annotations import PyTree
from jaxts.backend import choose, lax, matmul, uses_numpy, xp
from jaxts.backend.platforms import by_platform, unrolled
from jaxts.filters.differencing import Operator

# Past this many stored numbers, reverse mode recomputes states rather than keep them.
_CHECKPOINT_SIZE = 2**21
recomputed = partial(jax.checkpoint, prevent_cse=False)


class Prediction(NamedTuple):
    """The next value's distribution, which is `proper` once start-up is over."""

    mean: Array
    variance: Array
    proper: Array | bool = True


class Filter(ABC):
    """The state of a one-step predictor. Subclasses are pytrees."""

    @abstractmethod
    def predict(self) -> Prediction:
        """Predict the next value of each column."""

    @abstractmethod
    def update(self, value: Array, observed: Array | bool) -> Self:
        """Take in the next value. Only filters for gaps are given unobserved ones."""

    def with_covariates(self, rows: Array) -> Self:
        """The filter, with the (time, covariate) regressors that it reads from its next step on."""
        raise NotImplementedError

    def error_variances(self, steps: int, operator: Operator) -> Array:
        """Variances of the next errors, once `operator` is undone.

        This default is for filters that take gaps, which work in levels and have no operator.
        """

        def step(state: Filter, _: None) -> tuple[Filter, Array]:
            mean, variance, proper = state.predict()
            return state.update(mean, False), xp.where(proper, variance, xp.inf)

        return lax.scan(step, self, length=steps)[1]

    def shock_variances(self, steps: int) -> Array:
        """The expected variances of the next shocks, which are 1 unless the filter changes them."""
        return xp.ones(steps, self.predict().mean.dtype)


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

    def inside(self) -> Array:
        """Which of the inputs come before the padding."""
        times = xp.arange(self.operator.order, self.columns.shape[1], dtype=self.length.dtype)
        return times < self.length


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


def with_coefficients(state: Filter, other: Filter) -> Filter:
    """A filter that has the first's memory, and the ARMA coefficients of the second."""
    names = [name for name in ("ar", "ma", "system") if hasattr(state, name)]
    return replace(state, **{name: getattr(other, name) for name in names})  # type: ignore[type-var]


def innovations(recursion: Recursion) -> Innovations:
    """Run the filter over the series."""

    def step(state: Filter, row: tuple[Array, Array | None]) -> tuple[Filter, PyTree]:
        value, observed = row[0], _seen(row[1])
        mean, variance, proper = state.predict()
        return state.update(value, observed), (value - mean, variance, proper & observed)

    return aligned(recursion, *_scan(step, recursion.filter, recursion.inputs())[1])


def aligned(recursion: Recursion, errors: Array, variances: Array, counted: Array) -> Innovations:
    """The results for a filter's inputs, with a place for each time of the series."""
    skip = recursion.operator.order
    counted = counted & recursion.inside()
    return Innovations(
        xp.pad(xp.where(counted[:, None], errors, 0), ((skip, 0), (0, 0))),
        xp.pad(xp.where(counted, variances, 1), (skip, 0), constant_values=1),
        xp.pad(counted, (skip, 0)),
    )


def totals(steps: Innovations) -> Totals:
    errors, variances, counted = steps
    weighted = errors / variances[:, None]
    if errors.shape[1] <= 2:
        gram = xp.sum(errors[:, :, None] * weighted[:, None], axis=0)
    else:
        gram = matmul(errors.T, weighted)
    return Totals(gram, xp.sum(xp.log(variances)), xp.sum(counted, dtype=gram.dtype))


def final_state(recursion: Recursion) -> Filter:
    """The filter after the last value."""

    def step(state: Filter, row: PyTree) -> tuple[Filter, None]:
        (value, observed), inside = row
        return choose(inside, state.update(value, _seen(observed)), state), None

    return _scan(step, recursion.filter, (recursion.inputs(), recursion.inside()))[0]


def readings(recursion: Recursion, read: Callable[[PyTree], Array]) -> Array:
    """A scalar function of the filter after each value; zero for those the operator uses up."""

    def step(state: Filter, row: tuple[Array, Array | None]) -> tuple[Filter, Array]:
        state = state.update(row[0], _seen(row[1]))
        return state, read(state)

    values = checkpointed_scan(step, recursion.filter, recursion.inputs())[1]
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


def _seen(observed: Array | None) -> Array | bool:
    return True if observed is None else observed


def _scan(step: Callable[..., PyTree], state: Filter, xs: PyTree) -> tuple[Filter, PyTree]:
    """`lax.scan`, unrolled on an accelerator. `step` may not close over a traced value."""
    loop = partial(checkpointed_scan, step)
    return by_platform(loop, lambda state, xs: (loop(state, xs), None), state, xs)


def checkpointed_scan(
    step: Callable[..., PyTree], state: PyTree, xs: PyTree
) -> tuple[PyTree, PyTree]:
    """`lax.scan`, in checkpointed blocks where reverse mode would store too much."""
    length = jax.tree.leaves(xs)[0].shape[0]
    size = sum(xp.size(leaf) for leaf in jax.tree.leaves(state))
    if uses_numpy() or size < 256 or size * length <= _CHECKPOINT_SIZE:
        return lax.scan(step, state, xs, **unrolled())

    def step_inside(state: Filter, row: tuple[PyTree, Array]) -> tuple[Filter, PyTree]:
        after, output = step(state, row[0])
        return choose(row[1], after, state), output

    state, outputs = scan_blocks(
        partial(lax.scan, step_inside, **unrolled()), state, (xs, xp.ones(length, bool))
    )
    return state, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], outputs)


def scan_blocks(block: Callable[..., PyTree], state: Filter, xs: PyTree) -> tuple[Filter, PyTree]:
    """Scan over blocks of about the root of the length, which reverse mode runs again.

    Zeros fill the last block.
    """
    length = jax.tree.leaves(xs)[0].shape[0]
    size = math.isqrt(length) + 1

    def in_blocks(x: Array) -> Array:
        widths = [(0, -length % size)] + [(0, 0)] * (x.ndim - 1)
        return xp.pad(x, widths).reshape(-1, size, *x.shape[1:])

    return lax.scan(recomputed(block), state, jax.tree.map(in_blocks, xs))
