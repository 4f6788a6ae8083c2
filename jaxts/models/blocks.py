"""Blocks: groups of coefficients that are constrained together."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jax import Array

from jaxts.backend import lax, xp
from jaxts.recursions.partials import from_partials, is_stable, to_partials
from jaxts.recursions.polynomials import Factor, expand


@dataclass(frozen=True)
class Block(ABC):
    """Coefficients whose admissible region is the smooth image of the box (-1, 1)^size."""

    field: str

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]: ...

    @abstractmethod
    def from_box(self, point: Array) -> Array: ...

    @abstractmethod
    def to_box(self, coefficients: Array, limit: float | None = None) -> Array:
        """The inverse of `from_box`. With `limit`, a point that far inside at least."""

    @abstractmethod
    def admits(self, coefficients: Array) -> Array:
        """Whether these lie strictly inside the region."""

    @abstractmethod
    def on_boundary(self, coefficients: Array, count: Array) -> Array:
        """Whether `count` observations put these too near the edge for Wald inference."""

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def cheap(self) -> bool:
        """Whether `from_box` is quick enough to search through."""
        return True

    @property
    def mirrored(self) -> bool:
        """Whether the exact likelihood is finite and level on the box's faces."""
        return False


@dataclass(frozen=True)
class Polynomial(Block):
    """1 + sign * sum of c[i] B^(period * lags[i]): AR for sign -1, MA for sign 1."""

    lags: tuple[int, ...]
    sign: int
    period: int = 1

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.field}{lag}" for lag in self.lags)

    @property
    def cheap(self) -> bool:
        # Lags g, 2g, 3g, ... make a complete polynomial in B^g.
        return all(lag == self.lags[0] * (i + 1) for i, lag in enumerate(self.lags))

    @property
    def mirrored(self) -> bool:
        return self.sign > 0

    def factor(self, coefficients: Array) -> Factor:
        """The polynomial in B."""
        return Factor(tuple(self.period * lag for lag in self.lags), self.sign * coefficients)

    def dense(self, coefficients: Array) -> Array:
        """The dense polynomial in B^period."""
        return expand([Factor(self.lags, self.sign * coefficients)], coefficients.dtype)

    def from_box(self, point: Array) -> Array:
        if self.cheap:
            return self.sign * from_partials(point)[1:]
        return self._shrink(point / xp.sqrt((1 - point) * (1 + point)))

    def to_box(self, coefficients: Array, limit: float | None = None) -> Array:
        if self.cheap:
            return to_partials(xp.pad(self.sign * coefficients, (1, 0), constant_values=1), limit)
        free = coefficients * xp.exp(-self._log_share(coefficients) * self._powers(coefficients))
        return free / xp.hypot(1, free)

    def admits(self, coefficients: Array) -> Array:
        return is_stable(self.dense(coefficients))

    def on_boundary(self, coefficients: Array, count: Array) -> Array:
        # Inside 8 / n, the Wald interval of an MA root crosses the circle. Estimates
        # of an AR root are more precise there, and stay usable up to about 1 / n.
        cap, reach = (0.02, 8) if self.mirrored else (0.005, 1)
        margin = xp.minimum(cap, reach * self.period / count)
        return ~is_stable(self.dense(coefficients), 1 - margin)

    def _powers(self, like: Array) -> Array:
        return xp.asarray(np.array(self.lags) / (2 * self.lags[-1]), like.dtype)

    def _log_share(self, coefficients: Array) -> Array:
        """The log of the shocks' share of an AR process's variance; NaN if it has none."""
        partials = to_partials(self.dense(coefficients))
        return xp.sum(xp.log((1 - partials) * (1 + partials)))

    def _shrink(self, free: Array) -> Array:
        """Map any vector to a stable polynomial with the same lags missing.

        Multiplying the coefficient at lag j by s^j scales every inverse root by s.
        Exactly one s in (0, 1] makes s^(2 * degree) equal the shocks' share of the
        variance, which gives a smooth bijection onto the stable region.
        """

        def shrunk(log_share: Array) -> Array:
            return free * xp.exp(log_share * self._powers(free))

        def excess(log_share: Array) -> Array:
            return self._log_share(shrunk(log_share)) - log_share

        def bisect(function: Callable[[Array], Array], guess: Array) -> Array:
            def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
                low, high = bounds
                middle = (low + high) / 2
                below = function(middle) > 0
                return xp.where(below, middle, low), xp.where(below, high, middle)

            safe = -2 * self.lags[-1] * xp.log(2 + 4 * xp.abs(free).sum())
            return lax.fori_loop(0, 72, halve, (safe, guess))[0]

        zero = xp.zeros((), free.dtype)
        return shrunk(lax.custom_root(excess, zero, bisect, lambda slope, y: y / slope(zero + 1)))


@dataclass(frozen=True)
class Interval(Block):
    """One coefficient in (-bound, bound), which is on the boundary within `margin` of it."""

    bound: float
    margin: float

    @property
    def names(self) -> tuple[str, ...]:
        return (self.field,)

    def from_box(self, point: Array) -> Array:
        return self.bound * point

    def to_box(self, coefficients: Array, limit: float | None = None) -> Array:
        point = coefficients / self.bound
        return point if limit is None else xp.clip(point, -limit, limit)

    def admits(self, coefficients: Array) -> Array:
        return xp.abs(coefficients[0]) < self.bound

    def on_boundary(self, coefficients: Array, count: Array) -> Array:
        return xp.abs(coefficients[0]) > self.bound - self.margin
