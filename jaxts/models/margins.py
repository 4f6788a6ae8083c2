"""The margins that `constrain` keeps, so that a likelihood and its gradient can be computed.

A dtype cannot hold all of an admissible region. A polynomial with several roots near the circle
rounds to one with a root inside it, and a variance's exponential overflows. So the entries of the
vector are clipped softly, by a bijection that is the identity until near such a limit. An entry's
limits depend only on the entries that came before it, which keeps the Jacobian triangular.

A polynomial's *condition* is the mean of its squared gain times the mean of the reciprocal. It is
1 for no coefficients and 1 / (1 - |c|), or just under, for one.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxts.filters.autocovariances import Pair, short_scan, step_up
from jaxts.filters.linalg import dot
from jaxts.filters.polynomials import impulse

# In units of 1 / eps: the greatest condition, and the greatest ratio of an ARMA process's variance
# to its spectrum's lowest point. That can pass 1 because the roots of useful models half cancel.
_MOST_CONDITION, _MOST_RANGE = 0.02, 10.0
# By order, the greater condition that a short AR polynomial bears. Trending data need it.
_SHORT_AR = {1: 1.0, 2: 1.0, 3: 0.1}
# The greatest level and the least variance, as powers of the dtype's largest number. The gradient
# in a variance is a sum of squared errors over its square, and these leave room for that sum.
_MOST_LEVEL, _LEAST_VARIANCE = 1 / 3, -0.3


def inside(dtype: jnp.dtype) -> float:
    """A number just under 1."""
    return 1 - 16 * float(jnp.finfo(dtype).eps)


@jax.custom_jvp
def squash(x: Array) -> Array:
    """A bijection onto (-1, 1), from numbers whose squares do not overflow."""
    return x / jnp.sqrt(1 + x**2)


# The quotient rule's two terms cancel, which for a large x would leave a slope of either sign.
squash.defjvps(lambda tangent, _, x: tangent * (1 / jnp.sqrt(1 + x**2)) ** 3)


def unsquash(x: Array) -> Array:
    return x / ((1 - x) * (1 + x)) ** 0.5


def log_squash_slope(x: Array) -> Array:
    return -1.5 * jnp.log1p(x**2)


class Limits(NamedTuple):
    """An open interval, whose points are left as they are if over `width` from its ends."""

    low: Array | float
    high: Array | float
    width: Array | float

    @classmethod
    def within(cls, bound: Array | float) -> Self:
        return cls(-bound, bound, bound / 4)

    def clip(self, x: Array) -> tuple[Array, Array]:
        """A twice differentiable bijection onto the interval, and the log of its slope."""
        inner = self._inner(x)
        excess = (x - inner) / self.width
        return inner + self.width * squash(excess), log_squash_slope(excess)

    def unclip(self, x: Array) -> Array:
        """The inverse of `clip`. A finite number past an end is taken to be just inside it."""
        inner, most = self._inner(x), inside(x.dtype)
        excess = unsquash(jnp.clip((x - inner) / self.width, -most, most))
        return jnp.where(jnp.isinf(x), x, inner + self.width * excess)

    def _inner(self, x: Array) -> Array:
        least, most = self.low + self.width, self.high - self.width
        # The derivative of `jnp.clip` takes several times as long to compile.
        return jnp.where(x < least, least, jnp.where(x > most, most, x))


class Load(NamedTuple):
    """What the blocks so far have used up, which sets the limits of the next.

    Attributes:
        ar: The product of the AR polynomials' conditions.
        ma: That of the MA polynomials', which bounds how far they magnify an error.
        feedback: A further factor for the errors, where their squares drive a variance.
        squares: 1 plus the squares of the unbounded parameters, which can make errors that large.
    """

    ar: Array
    ma: Array
    feedback: Array
    squares: Array

    @classmethod
    def empty(cls, dtype: jnp.dtype) -> Self:
        return cls(*[jnp.ones((), dtype)] * len(cls._fields))

    def room(self, sign: int, size: int) -> Array:
        """The greatest condition for another polynomial: AR for sign -1, MA for sign 1."""
        eps = float(jnp.finfo(self.ar.dtype).eps)
        # The rounding errors of many coefficients add up.
        most = _MOST_CONDITION / (1 + (size / 8) ** 2.5)
        share = (_SHORT_AR.get(size, most) if sign < 0 else most) / eps / self.ar
        if sign < 0:
            # Where two factors' roots meet, the lesser condition counts twice.
            return share / self.ar + jnp.sqrt(share)
        return (share / self.ar + jnp.sqrt(_MOST_RANGE / eps / self.ar)) / self.ma

    def times(self, sign: int, condition: Array) -> Self:
        """The load after such a polynomial."""
        if sign < 0:
            return self._replace(ar=self.ar * condition)
        return self._replace(ma=self.ma * condition)

    def plus_squares(self, values: Array) -> Self:
        return self._replace(squares=self.squares + dot(values, values))

    def level_limits(self) -> Limits:
        largest = float(jnp.finfo(self.ma.dtype).max)
        return Limits.within(largest**_MOST_LEVEL / (jnp.sqrt(self.ar) * self.ma * self.feedback))

    def log_variance_limits(self) -> Limits:
        largest, eps = float(jnp.finfo(self.ma.dtype).max), float(jnp.finfo(self.ma.dtype).eps)
        # The second term is about the variance of the levels' own rounding errors.
        size = jnp.sqrt(self.ma * self.squares)
        low = jnp.log(size) + jnp.log(largest**_LEAST_VARIANCE + eps**2 * size)
        return Limits(low, 2 * _MOST_LEVEL * math.log(largest), 2.0)


def partial_limits(room: Array) -> Limits:
    """Those of x, where a partial of `squash(x)` is to multiply a condition by at most `room`.

    It does so by at most (|x| + hypot(1, x))^2. With no room left, the limits close in gradually.
    """
    return Limits.within(jnp.sqrt(room) / (2 + 4 / room))


def free_limits(dtype: jnp.dtype) -> Limits:
    """Those of the entries for a polynomial with lags missing, which are shrunk to fit."""
    return Limits.within(float(jnp.finfo(dtype).eps) ** -0.5)


def fill(room: Array, entries: Array, *, clip: bool) -> tuple[Limits, Array, Array]:
    """Build a polynomial from unsquashed partials, clipping each to the room that is left.

    Returns:
        Each entry's limits, the polynomial and its condition.
    """

    def step(state: tuple[Pair, Array], x: Array) -> tuple[tuple[Pair, Array], Limits]:
        pair, variance = state
        limits = partial_limits(room / (variance * dot(pair[0], pair[0])))
        x = limits.clip(x)[0] if clip else x
        return (step_up(*pair, inside(x.dtype) * squash(x)), variance * (1 + x**2)), limits

    one = impulse(entries.size + 1, entries.dtype)
    start = (one, one), one[0]
    ((polynomial, _), variance), limits = short_scan(step, start, entries, entries.size)
    return limits, polynomial, variance * dot(polynomial, polynomial)
