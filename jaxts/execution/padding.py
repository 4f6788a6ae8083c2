"""Rounding lengths, horizons and lags up to a few sizes, so that few kernels are compiled.

On the CPU a series' shape depends on that series alone, and so does its result's rounding.
The last few functions split a batch into chunks of rows, and gather their results.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxts.annotations import PyTree
from jaxts.inputs.panel import Panel

# Loops that stop at a series' end make padding nearly free, so searches use few sizes.
# These avoid the round lengths that series cluster about.
# For very long series, the padding's memory costs more than another kernel would.
_LONG_SIZES = (2 ** np.arange(18, 23.6, 0.25)).astype(int)
SEARCH_SIZES = np.array([384, 1024, *(1536 * 2 ** np.arange(8)), *_LONG_SIZES])
SCAN_SIZES = np.array([160, 320, 560, *(64 * np.ceil(18 * 2 ** (np.arange(28) / 2)).astype(int))])
_MIN_SIZE, _MAX_POWER_OF_TWO = 16, 1024
# Up to this many numbers, computing the padding takes a few milliseconds at most.
_SMALL_JOB = 2**18


class Shape(NamedTuple):
    """What a kernel is compiled for: a padded length, and whether there are gaps."""

    size: int
    gaps: bool


class Lags(NamedTuple):
    """A number of lags, which may be traced, and a bound on it, which decides the shapes.

    Results by lag run up to the bound. Only those up to `wanted` are kept. The bounds include
    the usual numbers of lags, which therefore cost nothing extra.
    """

    wanted: Any
    most: int


def by_shape(panel: Panel, sizes: np.ndarray, least: int = 0) -> Iterator[tuple[Shape, np.ndarray]]:
    """Each shape that the panel needs, and its series."""
    keys = 2 * sizes.searchsorted(np.maximum(panel.lengths, least)) + panel.gaps
    for key in np.bincount(keys).nonzero()[0].tolist():
        yield Shape(int(sizes[key // 2]), bool(key % 2)), (keys == key).nonzero()[0]


def tight_size(lengths: np.ndarray, least: int) -> int:
    """The next of 64, 96, 128, 192 and so on, for loops that cannot skip the padding."""
    longest = max(int(lengths.max()), least, 64)
    step = 1 << longest.bit_length() - 2
    return -(-longest // step) * step


def padded_size(count: int, rows: int = 1) -> int:
    """The size to compute for `count` steps, paths or origins, in each of so many rows.

    A small job takes the next power of two. A large one takes less than a quarter more.
    """
    power = max(_next_power_of_two(count), _MIN_SIZE)
    if power <= _MAX_POWER_OF_TWO and rows * power <= _SMALL_JOB:
        return power
    unit = 1 << max(count.bit_length() - 3, 0)
    return -(-count // unit) * unit


def pad_steps(exog: Any, size: int) -> Any:
    """Regressors (..., steps, k), if there are any, with zeros up to `size` steps."""
    if exog is None:
        return None
    return np.pad(exog, [(0, 0)] * (exog.ndim - 2) + [(0, size - exog.shape[-2]), (0, 0)])


def coarse_bound(lags: int) -> int:
    """For sums of lagged products, which past 24 lags all come from one FFT."""
    return next((size for size in (5, 10, 16, 24, 64) if lags <= size), _next_power_of_two(lags))


def fine_bound(lags: int) -> int:
    """For work that grows with the square of the lags: at most a quarter more."""
    unit = 2 if lags <= 12 else max(_next_power_of_two(lags) // 8, 4)
    return lags if lags <= 4 else -(-lags // unit) * unit


def power_of_two(limit: float, most: int) -> int:
    """The largest power of two up to `limit`, between 1 and `most`."""
    return min(most, 1 << max(int(limit).bit_length() - 1, 0))


def split(indices: np.ndarray, rows: int) -> list[np.ndarray]:
    """Chunks of at most `rows` series."""
    return [indices[start : start + rows] for start in range(0, indices.size, rows)]


def take_rows(tree: PyTree, indices: np.ndarray, rows: int) -> PyTree:
    """Those rows of every leaf, with the last repeated to make up the number."""
    padded = indices[np.minimum(np.arange(rows), indices.size - 1)]
    return jax.tree.map(lambda leaf: leaf[padded], tree)


def allocate(like: PyTree, count: int) -> PyTree:
    """Room for `count` rows of leaves shaped like those of `like`."""
    return jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), like)


def put_rows(whole: PyTree, indices: np.ndarray, part: PyTree) -> None:
    """Write the first rows of `part` to those rows of `whole`."""
    for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        target[indices] = source[: indices.size]


def with_rows(whole: PyTree, indices: np.ndarray, part: PyTree) -> PyTree:
    """`put_rows` on a copy, for rising indices."""
    if all(len(leaf) == indices.size for leaf in jax.tree.leaves(whole)):
        return part
    whole = jax.tree.map(np.copy, whole)
    put_rows(whole, indices, part)
    return whole


def _next_power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
