"""Sorting series into a few padded shapes, so that few kernels are compiled.

On the CPU a series' shape depends on that series alone, and so does its result's rounding.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxts.inputs.panel import Panel

# Loops that stop at a series' end make padding nearly free, so searches use few sizes.
# These avoid the round lengths that series cluster about.
# For very long series, the padding's memory costs more than another kernel would.
_LONG_SIZES = (2 ** np.arange(18, 23.6, 0.25)).astype(int)
SEARCH_SIZES = np.array([384, 1536, *(6144 * 2 ** np.arange(6)), *_LONG_SIZES])
SCAN_SIZES = np.array([160, 320, 560, *(64 * np.ceil(18 * 2 ** (np.arange(28) / 2)).astype(int))])


class Shape(NamedTuple):
    """What a kernel is compiled for: a padded length, and whether there are gaps."""

    size: int
    gaps: bool


def by_shape(panel: Panel, sizes: np.ndarray, least: int = 0) -> Iterator[tuple[Shape, np.ndarray]]:
    """Each shape that the panel needs, and its series."""
    keys = 2 * sizes.searchsorted(np.maximum(panel.lengths, least)) + panel.gaps
    for key in np.bincount(keys).nonzero()[0].tolist():
        yield Shape(int(sizes[key // 2]), bool(key % 2)), (keys == key).nonzero()[0]


def snug_size(lengths: np.ndarray, least: int) -> int:
    """The next of 64, 96, 128, 192 and so on, for loops that cannot skip the padding."""
    longest = max(int(lengths.max()), least, 64)
    step = 1 << longest.bit_length() - 2
    return -(-longest // step) * step


def split(indices: np.ndarray, rows: int) -> list[np.ndarray]:
    """Chunks of at most `rows` series."""
    return [indices[start : start + rows] for start in range(0, indices.size, rows)]


def power_of_two(limit: float, most: int) -> int:
    """The largest power of two up to `limit`, between 1 and `most`."""
    return min(most, 1 << max(int(limit).bit_length() - 1, 0))


def take_rows(tree: Any, indices: np.ndarray, rows: int) -> Any:
    """Those rows of every leaf, with the last repeated to make up the number."""
    padded = indices[np.minimum(np.arange(rows), indices.size - 1)]
    return jax.tree.map(lambda leaf: leaf[padded], tree)


def allocate(like: Any, count: int) -> Any:
    """Room for `count` rows of leaves shaped like those of `like`."""
    return jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), like)


def put_rows(whole: Any, indices: np.ndarray, part: Any) -> None:
    """Write the first rows of `part` to those rows of `whole`."""
    for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        target[indices] = source[: indices.size]
