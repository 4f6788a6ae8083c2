"""Blocks: groups of parameters that are constrained together.

A search moves in unconstrained *free numbers*, which a block maps onto its admissible region.
Maxima on the boundary are common, and a transform such as tanh puts them at infinity, where a
search crawls. Here the region is the image of a box, as a stationary polynomial is of its partial
autocorrelations, and each coordinate of the box is a periodic function of its free number:

- a sine, which also gives every AR coefficient the same information;
- for the exact MA likelihood, which is already level there, a plain reflection.

With coefficients held or absent, the rest lie in a slice of the region. It need not be convex or
connected, so no box maps onto it, and `_fold` and `_enter` work with the block's *gauge*: numbers
that all lie in (-1, 1) exactly when the coefficients are admissible.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.backend import lax, xp
from jaxts.filters.autocovariances import from_partials, is_stable, to_partials
from jaxts.filters.linalg import dot, invert
from jaxts.filters.polynomials import Factor, expand
from jaxts.models.margins import (
    Limits,
    Load,
    fill,
    free_limits,
    inside,
    log_squash_slope,
    partial_limits,
    squash,
    unsquash,
)

Gauge = Callable[[Array], Array]

# The last share of the way to the boundary, within which `_fold` is not the identity.
_SHELL = 0.05
# The longest step of `_enter` in any stretched gauge, and how many it may take.
_TRUST_RADIUS, _MAX_STEPS = 0.4, 200
# Steps of `_enter` that bring a point well inside its slice.
_CENTRING_STEPS = 8
_AT_AN_END = 1e-11


def limit(dtype: jnp.dtype) -> float:
    """How near a gauge may come to 1. The margin keeps a stationary variance finite."""
    return 1 - 4 * float(jnp.finfo(dtype).eps) ** 0.5


class Held(NamedTuple):
    """Which coefficients are `free`, and the others' `values`.

    Attributes:
        centre: A point well inside the slice. None means that the box will do: a block
            is held whole, or its held coefficients are zeros at its end.
        sliced: Where these are a model's, the fields of the blocks that have a centre.
    """

    free: Array
    values: Array
    centre: Array | None = None
    sliced: tuple[str, ...] = ()

    def part(self, field: str, where: slice) -> "Held":
        centre = self.centre[where] if self.centre is not None and field in self.sliced else None
        return Held(self.free[where], self.values[where], centre)


@dataclass(frozen=True)
class Block(ABC):
    """Coefficients whose admissible region is the smooth image of the box (-1, 1)^size."""

    field: str

    #: Whether the field holds a vector, rather than one number.
    vector: ClassVar[bool] = True
    #: Whether it shapes the conditional mean, rather than the shocks' variance or tails.
    in_mean: ClassVar[bool] = True
    #: If not, what to tell a user who holds it at values that it does not admit.
    limits: ClassVar[str] = ""
    #: And a value for its other entries, beside which any that can be held are admitted.
    in_any_range: ClassVar[float] = math.inf

    @property
    def unit_power(self) -> int:
        """Its units, as a power of the data's."""
        return 0

    @property
    def is_location(self) -> bool:
        """Whether it is a level of the data."""
        return False

    @property
    def default(self) -> float:
        """Its value where `Model.params` is given none."""
        return 0.0

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]: ...

    @abstractmethod
    def from_box(self, point: Array) -> Array: ...

    @abstractmethod
    def to_box(self, coefficients: Array, limit: float | None = None) -> Array:
        """The inverse of `from_box`. With `limit`, a point that far inside at least."""

    @abstractmethod
    def on_boundary(self, coefficients: Array, count: Array) -> Array:
        """Whether `count` observations put these, or each, too near the edge for Wald inference."""

    @property
    def parts(self) -> tuple[tuple[str, int], ...]:
        """The fields of the parameters that hold it, with their sizes."""
        return ((self.field, self.size),)

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def complete(self) -> bool:
        """Whether no coefficient is absent, so that a search can move in the box."""
        return True

    @property
    def separable(self) -> bool:
        """Whether each coefficient's range, and its coordinate, are free of the others."""
        return self.size == 1

    @property
    def folds(self) -> bool:
        """Whether `from_normal` is a function of the sine."""
        return True

    @property
    def mirrored(self) -> bool:
        """Whether the exact likelihood is finite and level on the box's faces."""
        return False

    @property
    def turn(self) -> int:
        """Blocks are constrained in this order, since some set the limits of others."""
        return 0

    def constrain(self, vector: Array, load: Load) -> tuple[Array, Array, Load]:
        """A bijection from all real vectors onto the region, less its `margins`.

        Returns:
            The coefficients, the log of the Jacobian's absolute determinant, and the new load.
        """
        point = inside(vector.dtype) * squash(vector)
        # This default is for a `from_box` whose Jacobian is triangular.
        slopes = jnp.diagonal(jax.jacfwd(self.from_box)(point))
        log_slopes = jnp.log(jnp.abs(slopes)) + log_squash_slope(vector)
        return self.from_box(point), log_slopes.sum(), self.loaded(load, vector)

    def unconstrain(self, coefficients: Array, load: Load) -> tuple[Array, Load]:
        """The inverse of `constrain`, and the same new load."""
        vector = unsquash(self.to_box(coefficients))
        return vector, self.loaded(load, vector)

    def loaded(self, load: Load, vector: Array) -> Load:
        """The new load, for a block that keeps those two methods."""
        return load

    def gauge(self, coefficients: Array) -> Array:
        """Numbers that all lie in (-1, 1) exactly when the coefficients are admissible."""
        return self.to_box(coefficients)

    def admits(self, coefficients: Array) -> Array:
        """Whether these lie strictly inside the region."""
        return xp.all(xp.abs(self.gauge(coefficients)) < 1)

    def round_to_boundary(self, coefficients: Array) -> Array:
        """Estimates, with those that miss an admissible end only by the search's error on it."""
        return coefficients

    def from_free(self, point: Array, exact: bool, held: Held | None) -> Array:
        """The coefficients for some free numbers, which are zero where they are held."""

        def through_box() -> Array:
            if self.mirrored and exact:
                return self.from_box(reflect(point))
            return self.from_box(limit(point.dtype) * xp.sin(point))

        def through_slice(held: Held) -> Array:
            assert held.centre is not None
            ends = (xp.where(held.free, x, held.values) for x in (point, held.centre))
            return _fold(self.gauge, *ends)

        coefficients = self._either(held, through_box, through_slice)
        return coefficients if held is None else xp.where(held.free, coefficients, held.values)

    def to_free(self, coefficients: Array, exact: bool, held: Held | None) -> Array:
        """Free numbers for a start near these coefficients, and admissible if one can be."""

        def through_box() -> Array:
            point = self.to_box(coefficients, self._start_limit)
            return point if self.mirrored and exact else xp.arcsin(point)

        return self._either(held, through_box, lambda held: self._enter(coefficients, held, 0))

    def from_normal(self, numbers: Array) -> Array:
        """The inverse link of pooled coefficients, whose numbers are normal across series.

        A sine folds the normal back at the boundary. Under tanh, series that are likeliest there
        would draw the centre and the spread to infinity.
        """
        return self.from_box(limit(numbers.dtype) * xp.sin(numbers))

    def to_normal(self, coefficients: Array) -> Array:
        """Those numbers for a start near these coefficients."""
        return xp.arcsin(xp.clip(self.to_box(coefficients, 0.9), -0.9, 0.9))

    def centre(self, coefficients: Array, held: Held) -> Array:
        """A point well inside the slice, in the part of it that is near these coefficients."""
        return self._either(
            held,
            lambda: coefficients,
            lambda held: self._enter(coefficients, held, _CENTRING_STEPS),
        )

    @property
    def _start_limit(self) -> float:
        return 0.97 if self.mirrored else 0.999

    def _drawn_in(self, coefficients: Array) -> Array:
        """Admissible coefficients near these."""
        return self.from_box(self.to_box(coefficients, self._start_limit))

    def _enter(self, coefficients: Array, held: Held, min_steps: int) -> Array:
        start = self._drawn_in(coefficients)
        return _enter(self.gauge, start, held.free, held.values, min_steps)

    def _either(
        self,
        held: Held | None,
        through_box: Callable[[], Array],
        through_slice: Callable[[Held], Array],
    ) -> Array:
        if held is None or held.centre is None or (self.size == 1 and self.complete):
            return through_box()
        if not self.complete:
            return through_slice(held)
        leading = xp.all(held.free[:-1] | ~held.free[1:])
        boxed = ~held.free.any() | (leading & xp.all(held.free | (held.values == 0)))
        return lax.cond(boxed, through_box, lambda: through_slice(held))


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
    def complete(self) -> bool:
        # Lags g, 2g, 3g, ... make a complete polynomial in B^g.
        return all(lag == self.lags[0] * (i + 1) for i, lag in enumerate(self.lags))

    @property
    def mirrored(self) -> bool:
        return self.sign > 0

    @property
    def seasonal(self) -> bool:
        return self.field in ("sar", "sma")

    def factor(self, coefficients: Array) -> Factor:
        """The polynomial in B."""
        return Factor(tuple(self.period * lag for lag in self.lags), self.sign * coefficients)

    def dense(self, coefficients: Array) -> Array:
        """The dense polynomial in B^period."""
        return expand([Factor(self.lags, self.sign * coefficients)], coefficients.dtype)

    @property
    def turn(self) -> int:
        return self.sign

    def from_box(self, point: Array) -> Array:
        if self.complete:
            return self.sign * from_partials(point)[1:]
        return self._shrunk(unsquash(point), self._shrinkage(unsquash(point), None))

    def to_box(self, coefficients: Array, limit: float | None = None) -> Array:
        if self.complete:
            return to_partials(xp.pad(self.sign * coefficients, (1, 0), constant_values=1), limit)
        free = self._shrunk(coefficients, -self._log_share(coefficients))
        return free / xp.hypot(1, free)

    def constrain(self, vector: Array, load: Load) -> tuple[Array, Array, Load]:
        room = load.room(self.sign, self.size)
        if self.complete:
            limits, polynomial, condition = fill(room, vector, clip=True)
            clipped, log_slopes = limits.clip(vector)
            coefficients = self.sign * polynomial[1:]
            logdet = log_slopes + log_squash_slope(clipped) + _log_step_up(clipped)
            return coefficients, logdet.sum(), load.times(self.sign, condition)
        free, log_slopes = free_limits(vector.dtype).clip(vector)
        shrinkage = self._shrinkage(free, room)
        coefficients = self._shrunk(free, shrinkage)
        log_share, log_slope = _share_limits(coefficients, room).clip(shrinkage)
        # The Jacobian is diagonal plus rank one, by the implicit function theorem.
        slope = jax.grad(partial(self._excess, free, room))(shrinkage)
        logdet = (log_slopes + shrinkage * self._powers(free)).sum()
        logdet += log_slope - jnp.log(jnp.abs(slope))
        return coefficients, logdet, load.times(self.sign, _condition(coefficients, log_share))

    def unconstrain(self, coefficients: Array, load: Load) -> tuple[Array, Load]:
        room = load.room(self.sign, self.size)
        if self.complete:
            partials = self.to_box(coefficients)
            most = inside(partials.dtype)
            clipped = unsquash(jnp.where(jnp.abs(partials) < most, partials / most, partials))
            limits, _, condition = fill(room, clipped, clip=False)
            return limits.unclip(clipped), load.times(self.sign, condition)
        log_share = self._log_share(coefficients)
        free = self._shrunk(coefficients, -_share_limits(coefficients, room).unclip(log_share))
        vector = free_limits(free.dtype).unclip(free)
        return vector, load.times(self.sign, _condition(coefficients, log_share))

    def gauge(self, coefficients: Array) -> Array:
        return to_partials(self.dense(coefficients))

    def on_boundary(self, coefficients: Array, count: Array) -> Array:
        # Inside 8 / n, the Wald interval of an MA root crosses the circle. Estimates
        # of an AR root are more precise there, and stay usable up to about 1 / n.
        cap, reach = (0.02, 8) if self.mirrored else (0.005, 1)
        margin = xp.minimum(cap, reach * self.period / count)
        return ~is_stable(self.dense(coefficients), 1 - margin)

    def _drawn_in(self, coefficients: Array) -> Array:
        if self.complete:
            return super()._drawn_in(coefficients)
        # Scaling the roots keeps the absent lags absent.
        return lax.while_loop(
            lambda x: xp.isfinite(x).all() & ~(xp.abs(self.gauge(x)) < self._start_limit).all(),
            lambda x: x * 0.8 ** self._powers(x),
            coefficients,
        )

    def _powers(self, like: Array) -> Array:
        return xp.asarray(np.array(self.lags) / (2 * self.lags[-1]), like.dtype)

    def _log_share(self, coefficients: Array) -> Array:
        """The log of the shocks' share of an AR process's variance; NaN if it has none."""
        partials = self.gauge(coefficients)
        return xp.sum(xp.log((1 - partials) * (1 + partials)))

    def _shrunk(self, free: Array, shrinkage: Array) -> Array:
        return free * xp.exp(shrinkage * self._powers(free))

    def _excess(self, free: Array, room: Array | None, shrinkage: Array) -> Array:
        coefficients = self._shrunk(free, shrinkage)
        wanted = shrinkage if room is None else _share_limits(coefficients, room).clip(shrinkage)[0]
        return self._log_share(coefficients) - wanted

    def _shrinkage(self, free: Array, room: Array | None) -> Array:
        """What maps any vector to a stable polynomial with the same lags missing.

        Multiplying the coefficient at lag j by s^j scales every inverse root by s.
        Exactly one s in (0, 1] makes s^(2 * degree) equal the shocks' share of the
        variance, which gives a smooth bijection onto the stable region. This is the log of
        that power. With `room`, the share is to equal the power once that is clipped.
        """

        def bisect(function: Callable[[Array], Array], guess: Array) -> Array:
            def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
                low, high = bounds
                middle = (low + high) / 2
                below = function(middle) > 0
                return xp.where(below, middle, low), xp.where(below, high, middle)

            safe = -2 * self.lags[-1] * xp.log(2 + 4 * xp.abs(free).sum())
            return lax.fori_loop(0, 72, halve, (safe, guess))[0]

        zero = xp.zeros((), free.dtype)
        excess = partial(self._excess, free, room)
        return lax.custom_root(excess, zero, bisect, lambda slope, y: y / slope(zero + 1))


@dataclass(frozen=True)
class Interval(Block):
    """One coefficient in (lower, upper), which is on the boundary within `margin` of an end."""

    lower: float
    upper: float
    margin: float

    vector = False

    @property
    def names(self) -> tuple[str, ...]:
        return (self.field,)

    def from_box(self, point: Array) -> Array:
        return (self.lower + self.upper) / 2 + (self.upper - self.lower) / 2 * point

    def to_box(self, coefficients: Array, limit: float | None = None) -> Array:
        point = (2 * coefficients - (self.lower + self.upper)) / (self.upper - self.lower)
        return point if limit is None else xp.clip(point, -limit, limit)

    @property
    def turn(self) -> int:
        return -2

    def constrain(self, vector: Array, load: Load) -> tuple[Array, Array, Load]:
        clipped, log_slope = partial_limits(load.room(-1, 1)).clip(vector)
        value, logdet, after = super().constrain(clipped, load)
        return value, logdet + log_slope.sum(), after

    def unconstrain(self, coefficients: Array, load: Load) -> tuple[Array, Load]:
        clipped, after = super().unconstrain(coefficients, load)
        return partial_limits(load.room(-1, 1)).unclip(clipped), after

    def loaded(self, load: Load, vector: Array) -> Load:
        # Fractional differencing acts as an AR factor, in filters that need a wider margin.
        return load.times(-1, 4 * (1 + vector[0] ** 2))

    def on_boundary(self, coefficients: Array, count: Array) -> Array:
        return xp.minimum(coefficients[0] - self.lower, self.upper - coefficients[0]) < self.margin


@dataclass(frozen=True)
class Range(Block):
    """One number from `lower` to `upper`, ends included. The upper end, or both, may be infinite.

    A search moves in a hyperbolic sine, which reaches any size in a few steps. Its square makes
    a lower end an ordinary stationary point.

    Attributes:
        power: The number's units, as a power of the data's. A search measures it in those.
        is_level: Whether it moves with the data's level, from which a search then measures it.
    """

    lower: float = -math.inf
    upper: float = math.inf
    power: int = 0
    is_level: bool = False

    vector = False
    in_mean = False

    @property
    def limits(self) -> str:  # type: ignore[override]
        return f"Its constraint is from {self.lower:g} to {self.upper:g}."

    @property
    def names(self) -> tuple[str, ...]:
        return (self.field,)

    @property
    def unit_power(self) -> int:
        return self.power

    @property
    def is_location(self) -> bool:
        return self.is_level

    @property
    def folds(self) -> bool:
        return self.upper < math.inf

    @property
    def default(self) -> float:
        if self.upper < math.inf:
            return (self.lower + self.upper) / 2
        return 0.0 if self.lower == -math.inf else self.lower + 1

    @property
    def turn(self) -> int:
        return 2 if self.lower == -math.inf else 3

    def constrain(self, vector: Array, load: Load) -> tuple[Array, Array, Load]:
        if self.upper < math.inf:
            # A model may divide by the distance to an end, so no value may round to one.
            spacing = jnp.finfo(vector.dtype).eps * max(abs(self.lower), abs(self.upper))
            reach = (self.upper - self.default) * inside(vector.dtype) - float(spacing)
            reach = max(reach, (self.upper - self.default) / 2)
            logdet = (math.log(reach) + log_squash_slope(vector)).sum()
            return self.default + reach * squash(vector), logdet, load
        clipped, log_slopes = self._limits(load).clip(vector)
        if self.lower == -math.inf:
            return clipped, log_slopes.sum(), load.plus_squares(clipped)
        return self.lower + jnp.exp(clipped), (clipped + log_slopes).sum(), load

    def unconstrain(self, coefficients: Array, load: Load) -> tuple[Array, Load]:
        free = self._to_real(coefficients)
        if self.upper < math.inf:
            return free, load
        after = load.plus_squares(free) if self.lower == -math.inf else load
        return self._limits(load).unclip(free), after

    def from_box(self, point: Array) -> Array:
        if self.upper < math.inf:
            return self.default + (self.upper - self.default) * point
        return unsquash(point) if self.lower == -math.inf else self.lower + xp.exp(unsquash(point))

    def to_box(self, coefficients: Array, limit: float | None = None) -> Array:
        free = self._to_real(coefficients)
        return free / xp.hypot(1, free)

    def _to_real(self, coefficients: Array) -> Array:
        if self.upper < math.inf:
            room = (coefficients - self.lower) * (self.upper - coefficients)
            return (coefficients - self.default) / xp.sqrt(room)
        return coefficients if self.lower == -math.inf else xp.log(coefficients - self.lower)

    def _limits(self, load: Load) -> Limits:
        """Those of a number with no bounds, or of the log of its excess over the lower one."""
        if self.lower == -math.inf:
            return load.level_limits()
        limits = load.log_variance_limits()
        if self.lower:
            spacing = abs(self.lower) * float(jnp.finfo(load.ma.dtype).eps)
            return limits._replace(low=math.log(spacing))
        return Limits(*(x / 2 for x in limits)) if self.power == 1 else limits

    def from_free(self, point: Array, exact: bool, held: Held | None) -> Array:
        if self.upper < math.inf:
            value = self.default + (self.upper - self.default) * limit(point.dtype) * xp.sin(point)
        elif self.lower > -math.inf:
            value = self.lower + xp.sinh(point) ** 2
        else:
            value = xp.sinh(point)
        if held is None:
            return value
        return xp.where(held.free, value, xp.where(self.admits(held.values), held.values, xp.nan))

    def to_free(self, coefficients: Array, exact: bool, held: Held | None) -> Array:
        # A start on the boundary would have no slope to leave it by.
        if self.upper < math.inf:
            share = (coefficients - self.default) / (self.upper - self.default)
            return xp.arcsin(xp.clip(share, -0.995, 0.995))
        if self.lower > -math.inf:
            return xp.arcsinh(xp.sqrt(xp.maximum(coefficients - self.lower, 100 * _AT_AN_END)))
        return xp.arcsinh(coefficients)

    def from_normal(self, numbers: Array) -> Array:
        if self.folds:
            return super().from_normal(numbers)
        return numbers if self.lower == -math.inf else self.lower + xp.exp(numbers)

    def to_normal(self, coefficients: Array) -> Array:
        if self.folds:
            return super().to_normal(coefficients)
        return self._to_real(xp.maximum(coefficients, self.lower + _AT_AN_END**0.5))

    def admits(self, coefficients: Array) -> Array:
        return xp.all((coefficients >= self.lower) & (coefficients <= self.upper))

    def on_boundary(self, coefficients: Array, count: Array) -> Array:
        margin = _AT_AN_END if self.upper == math.inf else 1e-5 * (self.upper - self.lower)
        return xp.minimum(coefficients - self.lower, self.upper - coefficients) < margin


def _log_step_up(entries: Array) -> Array:
    """Each squashed partial's term in the log determinant of `from_partials`' Jacobian."""
    partials = inside(entries.dtype) * squash(entries)
    before = np.arange(entries.size, dtype=entries.dtype)
    return (before + 1) // 2 * jnp.log1p(-partials) + before // 2 * jnp.log1p(partials)


def _condition(coefficients: Array, log_share: Array) -> Array:
    return (1 + dot(coefficients, coefficients)) * jnp.exp(-log_share)


def _share_limits(coefficients: Array, room: Array) -> Limits:
    """Those of the log of the shocks' share, for a condition of about `room` at most."""
    bound = jnp.log1p(room / (1 + dot(coefficients, coefficients)))
    return Limits(-bound, bound, bound / 8)


def _fold(gauge: Gauge, point: Array, centre: Array) -> Array:
    """Admissible coefficients for a point, or NaN if it is far outside the region.

    Most of the region maps to itself, so every part of it can be reached. Near the
    boundary, the distance along the ray from `centre` bends over in a parabola. That
    makes a maximum on the boundary an ordinary stationary point.
    """
    ray, one = point - centre, jnp.ones((), point.dtype)
    nearest, farthest = one / (1 + 3 * _SHELL), one / (1 - _SHELL)

    def room(stretch: Array) -> Array:
        return limit(point.dtype) - jnp.abs(gauge(centre + stretch * ray)).max()

    starts_inside, inside, clear = lax.map(room, jnp.stack([nearest, one, farthest])) > 0
    clear &= inside

    def bisect(function: Callable[[Array], Array], _: Array) -> Array:
        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            fits = function(middle) > 0
            return jnp.where(fits, middle, ends[0]), jnp.where(fits, ends[1], middle)

        low = jnp.where(clear, farthest, jnp.where(inside, one, nearest))
        ends = low, jnp.where(inside, farthest, one)
        return lax.while_loop(lambda x: x[1] - x[0] > 4 * jnp.finfo(one.dtype).eps, halve, ends)[0]

    edge = lax.custom_root(
        lambda stretch: jnp.where(clear, farthest - stretch, room(stretch)),
        one,
        bisect,
        lambda slope, change: change / slope(one),
    )
    depth = 1 / edge - (1 - _SHELL)
    bent = centre + (1 - edge * depth**2 / (4 * _SHELL)) * ray
    admitted = starts_inside & (jnp.abs(gauge(bent)).max() < 1)
    return jnp.where(clear, point, jnp.where(admitted, bent, jnp.where(inside, point, jnp.nan)))


def _enter(gauge: Gauge, start: Array, free: Array, values: Array, min_steps: int = 0) -> Array:
    """Walk from an admissible start until the held coefficients have their values.

    At each step the free ones make up for the held ones' move, and draw the gauges towards
    zero. The walk goes on for at least `min_steps` steps, to end nearer the middle. It
    ends outside the region if it finds no way in, as when the slice is empty.
    """

    def stretched(coefficients: Array) -> tuple[Array, Array]:
        gauges = jnp.arctanh(gauge(coefficients))
        return gauges, gauges

    def admits(coefficients: Array) -> Array:
        return jnp.abs(gauge(coefficients)).max() < limit(start.dtype)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        here, radius, count = state
        jacobian, gauges = jax.jacfwd(stretched, has_aux=True)(here)
        free_columns = jnp.where(free[:, None], jacobian.T, 0)
        inverse, _ = invert(dot(free_columns[:, None], free_columns))
        due = jnp.where(free, 0, values - here)
        moves = (
            due - dot(inverse, dot(free_columns, dot(jacobian, due))),
            -dot(inverse, dot(free_columns, gauges)),
        )
        there = here + sum(
            x * jnp.minimum(1, radius / jnp.abs(dot(jacobian, x)).max()) for x in moves
        )
        taken = admits(there)
        radius = jnp.where(taken, jnp.minimum(2 * radius, _TRUST_RADIUS), radius / 4)
        return jnp.where(taken, there, here), radius, count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        here, radius, count = state
        arrived = admits(jnp.where(free, here, values)) & (count >= min_steps)
        return ~arrived & (count < _MAX_STEPS) & (radius > 1e-6)

    first = start, jnp.asarray(_TRUST_RADIUS, start.dtype), jnp.int32(0)
    return jnp.where(free, lax.while_loop(unfinished, step, first)[0], values)


def reflect(x: Array) -> Array:
    """The identity on [-1, 1], folded back at each end."""
    folds = xp.floor((x + 1) / 2)
    return (x - 2 * folds) * (1 - 2 * (folds - 2 * xp.floor(folds / 2)))


#: The constraint of a variance, such as sigma2.
VARIANCE = Range("", 0.0, power=2)
