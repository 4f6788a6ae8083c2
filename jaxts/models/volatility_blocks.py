"""The blocks of a volatility model's parameters: its weights, and the tails of its shocks.

Their sets are boxes that include the lower ends, so a coefficient can be held with no slice,
and a free number of zero stands for no effect.
"""

from dataclasses import dataclass
from functools import cached_property

from jax import Array

from jaxts.backend import xp
from jaxts.models.blocks import Block, Held, Range, limit
from jaxts.models.margins import Load

#: How near an end of its range a weight counts as being there.
MARGIN = 1e-5
_MAX_ALPHA = 4.0
_SEARCH_ERROR = 1e-9
# The least and the greatest 1 / nu that a search takes.
_THINNEST, _FATTEST = 1e-6, 1 / 2.01


@dataclass(frozen=True)
class _Squared(Block):
    """Each coefficient is a function of its own share, which is a squared sine in [0, 1)."""

    in_mean = False

    @property
    def separable(self) -> bool:
        return True

    def from_shares(self, shares: Array, held: Held | None) -> Array:
        return shares

    def to_shares(self, coefficients: Array, held: Held | None) -> Array:
        return coefficients

    @property
    def _reach(self) -> float:
        """The free number's unit, which gives it about the information of the others."""
        return 1.0

    def from_box(self, point: Array) -> Array:
        # The power keeps the box's middle at a usual size, however long the range.
        power = self._reach**2
        return self.from_shares(((1 + point) / 2) ** power, None)

    def to_box(self, coefficients: Array, limit: float | None = None) -> Array:
        power = self._reach**2
        return 2 * self.to_shares(coefficients, None) ** (1 / power) - 1

    def from_free(self, point: Array, exact: bool, held: Held | None) -> Array:
        shares = limit(point.dtype) * xp.sin(point / self._reach) ** 2
        coefficients = self.from_shares(shares, held)
        if held is None:
            return coefficients
        coefficients = xp.where(held.free, coefficients, held.values)
        return xp.where(self.admits(coefficients), coefficients, xp.nan)

    def to_free(self, coefficients: Array, exact: bool, held: Held | None) -> Array:
        # A start on the boundary would have no slope to leave it by.
        shares = xp.clip(self.to_shares(coefficients, held), 1e-3, 0.995)
        return self._reach * xp.arcsin(xp.sqrt(shares))


@dataclass(frozen=True)
class Weights(_Squared):
    """Weights in [0, 1), at lags 1 to `order`."""

    order: int

    limits = "A weight cannot be negative."

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.field}{lag + 1}" for lag in range(self.order))

    def admits(self, coefficients: Array) -> Array:
        return xp.all(coefficients >= 0)

    def round_to_boundary(self, coefficients: Array) -> Array:
        return xp.where(coefficients < _SEARCH_ERROR, 0, coefficients)

    def on_boundary(self, coefficients: Array, count: Array) -> Array:
        return (coefficients < MARGIN) | (coefficients > 1 - MARGIN)


@dataclass(frozen=True)
class News(_Squared):
    """Alphas and, with `leverage`, gammas. Neither alpha nor alpha + gamma may be negative."""

    order: int
    leverage: bool

    limits = "Neither an alpha nor its sum with its gamma can be negative."

    @property
    def parts(self) -> tuple[tuple[str, int], ...]:
        fields = (self.field, "gamma") if self.leverage else (self.field,)
        return tuple((field, self.order) for field in fields)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{field}{lag + 1}" for field, size in self.parts for lag in range(size))

    @property
    def separable(self) -> bool:
        return not self.leverage

    @property
    def _reach(self) -> float:
        return _MAX_ALPHA**0.5

    def from_shares(self, shares: Array, held: Held | None) -> Array:
        if not self.leverage:
            return _MAX_ALPHA * shares
        rising, falling = xp.split(_MAX_ALPHA * shares, 2)
        if held is not None:
            (free_alpha, free_gamma), (alpha, gamma) = (xp.split(x, 2) for x in held[:2])
            least = xp.where(free_gamma, 0, xp.maximum(-gamma, 0))
            rising = xp.where(free_alpha, least + rising, alpha)
        return xp.concatenate([rising, falling - rising])

    def to_shares(self, coefficients: Array, held: Held | None) -> Array:
        return self._signed_weights(coefficients) / _MAX_ALPHA

    def admits(self, coefficients: Array) -> Array:
        return xp.all(self._signed_weights(coefficients) >= 0)

    def round_to_boundary(self, coefficients: Array) -> Array:
        at_zero = self._signed_weights(coefficients) < _SEARCH_ERROR
        if not self.leverage:
            return xp.where(at_zero, 0, coefficients)
        (alpha, gamma), (rising, falling) = xp.split(coefficients, 2), xp.split(at_zero, 2)
        # A held gamma may need its alpha to make their sum zero.
        alpha = xp.where(rising & (gamma >= -_SEARCH_ERROR), 0, alpha)
        return xp.concatenate([alpha, xp.where(falling, 0 - alpha, gamma)])

    def on_boundary(self, coefficients: Array, count: Array) -> Array:
        weights = self._signed_weights(coefficients)
        edge = (weights < MARGIN) | (weights > _MAX_ALPHA * (1 - MARGIN))
        if not self.leverage:
            return edge
        # The bound on alpha + gamma binds both, whichever of them is estimated.
        rising, falling = xp.split(edge, 2)
        return xp.concatenate([rising | falling, falling])

    def loaded(self, load: Load, vector: Array) -> Load:
        # The gradient in an alpha near 0 holds the errors' fourth powers.
        return load._replace(feedback=load.feedback * float(xp.finfo(vector.dtype).max) ** 0.11)

    def _signed_weights(self, coefficients: Array) -> Array:
        """The weights of rises, and then of falls."""
        if not self.leverage:
            return coefficients
        alpha, gamma = xp.split(coefficients, 2)
        return xp.concatenate([alpha, alpha + gamma])


@dataclass(frozen=True)
class Ranges(Range):
    """A vector of numbers with these names, each in the same range."""

    labels: tuple[str, ...] = ()

    vector = True
    in_any_range = 0.0

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    @property
    def default(self) -> float:
        return 0.0

    @property
    def separable(self) -> bool:
        return True


@dataclass(frozen=True)
class Tails(_Squared):
    """Degrees of freedom over 2. The search moves in their reciprocal, where normal tails are 0."""

    vector = False
    limits = "The shocks have a variance only if nu is over 2."

    @property
    def names(self) -> tuple[str, ...]:
        return (self.field,)

    def from_shares(self, shares: Array, held: Held | None) -> Array:
        return 1 / (_THINNEST + (_FATTEST - _THINNEST) * shares)

    def to_shares(self, coefficients: Array, held: Held | None) -> Array:
        return (1 / coefficients - _THINNEST) / (_FATTEST - _THINNEST)

    def admits(self, coefficients: Array) -> Array:
        return xp.all(coefficients > 2)

    def on_boundary(self, coefficients: Array, count: Array) -> Array:
        return (coefficients > 200) | (coefficients < 2.02)
