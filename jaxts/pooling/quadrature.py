"""Integrals over a series' pooled parameters, about their mode.

An axis takes Gauss-Hermite nodes, unless the integrand reaches an end of a bounded parameter's
range. There it is far from normal, but a sine link makes it even. So the midpoint rule, on evenly
spaced nodes up to that end, converges as fast as it does for a periodic function.
"""

import math
from functools import cache
from typing import Annotated, NamedTuple, Self

import numpy as np
from jax import Array

from jaxts.backend import xp
from jaxts.filters.linalg import dot
from jaxts.models.blocks import reflect

#: For 1, 2, ... axes, the nodes on each: by Gauss-Hermite, and by the midpoint rule.
NODES = ((7, 15), (5, 10), (4, 8), (3, 6), (3, 4), (3, 3))
# The standard deviations from the mode within which an end matters, and that even nodes cover.
_NEAR, _WINDOW = 5.0, 6.0


class Grid(NamedTuple):
    """Nodes for a density that is about the normal with this centre and covariance root root'.

    Attributes:
        root: Lower triangular, so that each axis is laid out given those before it.
        is_even: Which axes take the midpoint rule.
    """

    centre: Annotated[Array, "axis"]
    root: Annotated[Array, "axis axis"]
    is_even: Annotated[Array, "axis"]

    @classmethod
    def of(cls, centre: Array, root: Array, folds: np.ndarray) -> Self:
        room = math.pi / 2 - xp.abs(_folded(centre))
        coarse, fine = NODES[centre.size - 1]
        return cls(
            centre, root, (room < _NEAR * xp.sqrt(dot(root, root))) & folds & (fine > coarse)
        )

    @property
    def size(self) -> Array:
        return xp.prod(self._counts)

    def node(self, index: Array) -> tuple[Array, Array]:
        """The z of the node centre + root z, and its log weight in `log_normal`'s measure."""
        dtype, axes = self.centre.dtype, self.centre.size
        coarse, fine = NODES[axes - 1]
        roots, weights = gauss_hermite(coarse)
        nodes, logs = (xp.asarray(x, dtype) for x in (roots, np.log(weights) + roots**2 / 2))
        z, total = xp.zeros(axes, dtype), xp.log(xp.diagonal(self.root)).sum()
        for axis, count in enumerate(self._counts):
            index, place = index // count, index % count
            middle, width = self.centre[axis] + dot(self.root[axis], z), self.root[axis, axis]
            # The range is the half period of the sine that the mode is in.
            turn = math.pi * xp.round(self.centre[axis] / math.pi)
            ends = [(turn + end - middle) / width for end in (-math.pi / 2, math.pi / 2)]
            low = xp.maximum(ends[0], xp.minimum(ends[1], 0) - _WINDOW)
            step = (xp.minimum(ends[1], xp.maximum(ends[0], 0) + _WINDOW) - low) / fine
            even = low + (place.astype(dtype) + 0.5) * step, xp.log(step / math.sqrt(2 * math.pi))
            gaussian = (x[xp.minimum(place, coarse - 1)] for x in (nodes, logs))
            own, log = (xp.where(self.is_even[axis], *x) for x in zip(even, gaussian, strict=True))
            z, total = xp.where(np.arange(axes) == axis, own, z), total + log
        return z, total

    @property
    def _counts(self) -> Array:
        coarse, fine = NODES[self.centre.size - 1]
        return xp.where(self.is_even, fine, coarse).astype(xp.int32)


def most_nodes(folds: np.ndarray) -> int:
    """A bound on the size of a grid with these axes."""
    return math.prod(NODES[folds.size - 1][is_folded] for is_folded in folds.tolist())


def log_normal(x: Array, centre: Array, spread: Array, folds: np.ndarray) -> Array:
    """The log density of independent normals, but for 2 pi. One that folds has mirror images."""
    x, centre = (xp.where(folds, _folded(y), y) for y in (x, centre))
    images = x, math.pi - x, -math.pi - x, x + 2 * math.pi, x - 2 * math.pi
    nearest, *others = (((image - centre) / spread) ** 2 / 2 for image in images)
    more = sum(xp.exp(xp.where(folds, nearest - other, -xp.inf)) for other in others)
    return xp.sum(xp.log1p(more) - nearest - xp.log(spread))


@cache
def gauss_hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the mean over a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def _folded(x: Array) -> Array:
    """The angle from -pi/2 to pi/2 that has the same sine."""
    return math.pi / 2 * reflect(x / (math.pi / 2))
