"""Pytrees as rows of one float64 matrix.

A fused kernel takes one buffer and returns one. That is quicker to call, and XLA
aborts on such a kernel if optimisation leaves any of its arguments unused.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import lax
from jax.tree_util import register_dataclass


class Packing(NamedTuple):
    """The layout of a pytree of arrays as one vector."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], str], ...]

    @classmethod
    def of(cls, example: Any) -> Self:
        leaves, structure = jax.tree.flatten(example)
        return cls(structure, tuple((leaf.shape, leaf.dtype.name) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape, _ in self.leaves)

    def write(self, packed: jax.Array, row: jax.Array, tree: Any) -> jax.Array:
        """Set one row, leaf by leaf: a concatenation would branch on every entry."""
        for where, leaf in zip(self._slices(), jax.tree.leaves(tree), strict=True):
            corner = row, np.int32(where.start)
            packed = lax.dynamic_update_slice(
                packed, leaf.reshape(1, -1).astype(float), corner, allow_negative_indices=False
            )
        return packed

    def unpack(self, packed: Any) -> Any:
        """The pytree, with any leading axes that the vector has."""
        leaves = [
            packed[..., where].reshape(packed.shape[:-1] + shape).astype(dtype)
            for where, (shape, dtype) in zip(self._slices(), self.leaves, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def _slices(self) -> Iterator[slice]:
        end = 0
        for shape, _ in self.leaves:
            start, end = end, end + math.prod(shape)
            yield slice(start, end)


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
