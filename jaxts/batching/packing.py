"""Pytrees as rows of one float64 matrix.

A fused kernel takes one buffer and returns one. That is quicker to call, and XLA
aborts on such a kernel if optimisation leaves any of its arguments unused.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import lax
from jax.tree_util import register_dataclass


class Packing(NamedTuple):
    """The layout of a pytree of arrays as one vector: each leaf's start, end, shape and dtype."""

    structure: Any
    leaves: tuple[tuple[int, int, tuple[int, ...], str], ...]
    size: int

    @classmethod
    def of(cls, example: Any) -> Self:
        leaves, structure = jax.tree.flatten(example)
        layout, end = [], 0
        for leaf in leaves:
            start, end = end, end + math.prod(leaf.shape)
            layout.append((start, end, leaf.shape, leaf.dtype.name))
        return cls(structure, tuple(layout), end)

    def write(self, packed: jax.Array, row: jax.Array, tree: Any) -> jax.Array:
        """Set one row, leaf by leaf: a concatenation would branch on every entry."""
        for (start, *_), leaf in zip(self.leaves, jax.tree.leaves(tree), strict=True):
            corner = row, np.int32(start)
            packed = lax.dynamic_update_slice(
                packed, leaf.reshape(1, -1).astype(float), corner, allow_negative_indices=False
            )
        return packed

    def unpack(self, packed: Any) -> Any:
        """The pytree, with any leading axes that the vector has."""
        leaves = [
            packed[..., start:end].reshape(packed.shape[:-1] + shape).astype(dtype)
            for start, end, shape, dtype in self.leaves
        ]
        return jax.tree.unflatten(self.structure, leaves)


@register_dataclass
@dataclass(frozen=True)
class Packed:
    """Rows that know their layout, even when they come from a kernel that was never traced here."""

    rows: Any
    packing: Packing = field(metadata={"static": True})


def aligned_zeros(rows: int, size: int) -> np.ndarray:
    """An array on a 64-byte boundary, which XLA reads in place instead of copying."""
    buffer = np.zeros(rows * size + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][: rows * size].reshape(rows, size)
