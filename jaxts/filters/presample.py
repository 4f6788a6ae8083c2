"""A presample variance that is not known yet, for a series that is still growing.

GARCH starts its variance at the mean square of all the errors, so each new value moves the
start of the filter. A stream therefore runs the filter from several starts at once. Its state and
its likelihood are smooth in the start's log, and Chebyshev interpolation gives them at the mean
square so far, to about nine digits. Out of the starts' reach, the nearer end serves.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxts.annotations import PyTree
from jaxts.backend import lax, xp
from jaxts.filters.linalg import dot
from jaxts.filters.scans import Filter

# The starts reach this far to each side of their centre, on the log scale: a factor of 1,100.
_REACH = 7.0
STARTS = 48
_ANGLES = np.pi * (np.arange(STARTS) + 0.5) / STARTS
_NODES = np.cos(_ANGLES)
_BARYCENTRIC_WEIGHTS = np.sin(_ANGLES) * (-1.0) ** np.arange(STARTS)


@register_dataclass
@dataclass(frozen=True)
class Presample:
    """The mean square of the errors so far, and the starts that surround it.

    Attributes:
        errors: The filter that gives the errors, for shocks of one variance.
        centre: The middle start, plus `shift`.
        shift: What is added to a variance before its log is taken, so that zero is in reach.
    """

    errors: Filter
    squares: Array
    count: Array
    centre: Array
    shift: Array

    @classmethod
    def around(cls, variance: Array, shift: Array, errors: Filter) -> Self:
        """Before any value, with no start below zero. `shift` must be small beside any variance."""
        centre = xp.maximum(variance + shift, shift * math.exp(_REACH))
        zero = xp.zeros_like(centre)
        return cls(errors, zero, zero, *lax.stop_gradient((centre, shift)))

    @property
    def starts(self) -> Array:
        return self.centre * xp.asarray(np.exp(_REACH * _NODES), self.centre.dtype) - self.shift

    @property
    def is_in_reach(self) -> Array:
        return xp.abs(self._position()) <= 1

    def update(self, value: Array, observed: Array | bool) -> Self:
        mean, variance, proper = self.errors.predict()
        counted = proper & observed
        return replace(
            self,
            errors=self.errors.update(value, observed),
            squares=self.squares + xp.where(counted, (value - mean)[0] ** 2 / variance, 0),
            count=xp.where(counted, self.count + 1, self.count),
        )

    def interpolate(self, tree: PyTree) -> PyTree:
        """The value at the mean square, of leaves with a row for each start."""
        dtype = self.centre.dtype
        distances = 2 * (xp.clip(self._position(), -1, 1) - xp.asarray(_NODES, dtype))
        # Lagrange's products, unlike their quotient form, have a derivative at the nodes too.
        others = xp.where(np.eye(STARTS, dtype=bool), 1, distances[None]).prod(axis=1)
        weights = others * xp.asarray(_BARYCENTRIC_WEIGHTS, dtype)

        def at_position(rows: Array) -> Array:
            middle = rows[STARTS // 2]
            return middle + dot(xp.moveaxis(rows - middle[None], 0, -1), weights) / weights.sum()

        return jax.tree.map(at_position, tree)

    def _position(self) -> Array:
        """The mean square, on the scale on which the starts span -1 to 1."""
        mean_square = self.squares / xp.maximum(self.count, 1)
        return xp.log((mean_square + self.shift) / self.centre) / _REACH
