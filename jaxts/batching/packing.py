"""A pytree as one float64 vector.

A fused kernel takes one buffer and returns one. That is quicker to call, and XLA
aborts on such a kernel if optimisation leaves any of its arguments unused.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import lax


class Packing:
    """The layout of a pytree of arrays. Packed vectors may have leading axes."""

    def __init__(self, example: Any) -> None:
        self._leaves, self._structure = jax.tree.flatten(example)
        ends = np.cumsum([0, *(math.prod(leaf.shape) for leaf in self._leaves)]).tolist()
        self._slices, self.size = list(map(slice, ends, ends[1:])), ends[-1]

    def write(self, packed: jax.Array, row: jax.Array, tree: Any) -> jax.Array:
        """Set one row, leaf by leaf: a concatenation would branch on every entry."""
        for where, leaf in zip(self._slices, jax.tree.leaves(tree), strict=True):
            corner = row, np.int32(where.start)
            packed = lax.dynamic_update_slice(
                packed, leaf.reshape(1, -1).astype(float), corner, allow_negative_indices=False
            )
        return packed

    def unpack(self, packed: Any) -> Any:
        leaves = [
            packed[..., where].reshape(packed.shape[:-1] + leaf.shape).astype(leaf.dtype)
            for where, leaf in zip(self._slices, self._leaves, strict=True)
        ]
        return jax.tree.unflatten(self._structure, leaves)


def aligned_empty(rows: int, size: int) -> np.ndarray:
    """An array on a 64-byte boundary, which XLA reads in place instead of copying."""
    buffer = np.empty(rows * size + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][: rows * size].reshape(rows, size)
