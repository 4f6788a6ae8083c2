"""A pytree as one float64 vector.

A fused kernel takes one buffer and returns one. That is quicker to call, and XLA
aborts on such a kernel if optimisation leaves any of its arguments unused.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class Packing:
    """The layout of a pytree of arrays. Packed vectors may have leading axes."""

    def __init__(self, example: Any) -> None:
        self._leaves, self._structure = jax.tree.flatten(example)
        ends = np.cumsum([0, *(math.prod(leaf.shape) for leaf in self._leaves)]).tolist()
        self._slices, self.size = list(map(slice, ends, ends[1:])), ends[-1]

    def pack(self, tree: Any) -> jax.Array:
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])

    def unpack(self, packed: Any) -> Any:
        leaves = [
            packed[..., where].reshape(packed.shape[:-1] + leaf.shape).astype(leaf.dtype)
            for where, leaf in zip(self._slices, self._leaves, strict=True)
        ]
        return jax.tree.unflatten(self._structure, leaves)
