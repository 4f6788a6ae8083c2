"""Distributions of shocks, with mean 0 and variance 1: normal, t, skewed t, or any density."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import ClassVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxts.annotations import Floats, ParamTree
from jaxts.arguments import normal_quantile
from jaxts.backend import follows_arguments, lax, special, xp
from jaxts.filters.linalg import dot, with_rank
from jaxts.models.blocks import Block, Range
from jaxts.models.model import LOG_2PI
from jaxts.models.volatility_blocks import Tails

#: A function of shocks. The built-in ones also take errors, and then their precisions.
LogDensity = Callable[..., Array]

#: How many paths make a forecast that has no closed form.
PATHS = 4_096
_SHIFTS = np.arange(0, 24, 2)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
# Evenly spaced in the inverse hyperbolic sine, these reach far into a heavy tail.
_STEP = 2**-8
_GRID = np.sinh(np.arange(-12, 12 + _STEP / 2, _STEP))


class Shocks(ABC):
    """A distribution. A subclass needs only a density, and may add closed forms for the rest.

    Attributes:
        title: What a model's name calls it.
        formula: How an equation shows it, with a place for the variance.
        parameters: Each one's constraint, its start in a search, and its default.
    """

    title: ClassVar[str]
    formula: ClassVar[str]
    parameters: ClassVar[dict[str, tuple[Block, float, float]]] = {}

    @abstractmethod
    def log_density(self, params: ParamTree) -> LogDensity:
        """A `Partial` function of the shocks, with any constant computed once."""

    def quantile(self, params: ParamTree, probability: Floats | float) -> Floats | float:
        return quantiles(self.log_density(params), xp.asarray(probability, _dtype(params)))

    def draws(self, params: ParamTree, key: Array, shape: tuple[int, ...]) -> Array:
        return quantiles(self.log_density(params), jax.random.uniform(key, shape, _dtype(params)))

    def partial_moment(self, params: ParamTree, end: Array | float, power: int) -> Array | float:
        """The expectation of z^power [z < end], for a power of 1 or 2."""
        return partial_moment(self.log_density(params), xp.asarray(end, _dtype(params)), power)

    def downside(self, params: ParamTree) -> Array | float:
        """The share of the variance that comes from negative shocks."""
        return self.partial_moment(params, 0.0, 2)

    def advice(self, params: ParamTree, at_edge: Collection[str]) -> list[str]:
        return []


class Normal(Shocks):
    title, formula = "normal", "N(0, {})"

    def log_density(self, params: ParamTree) -> LogDensity:
        return Partial(lambda x, precision=1: -(LOG_2PI + x**2 * precision) / 2)

    def quantile(self, params: ParamTree, probability: Floats | float) -> Floats | float:
        return normal_quantile(probability)

    def draws(self, params: ParamTree, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.normal(key, shape, _dtype(params))

    def partial_moment(self, params: ParamTree, end: Array | float, power: int) -> Array:
        end = xp.asarray(end, _dtype(params))
        first = -xp.exp(self.log_density(params)(end))
        return first if power == 1 else special.ndtr(end) + end * first

    def downside(self, params: ParamTree) -> float:
        return 0.5


class StudentT(Shocks):
    title, formula = "t", "t(nu) of variance {}"
    parameters: ClassVar = {"nu": (Tails("nu"), 7.0, 8.0)}

    def log_density(self, params: ParamTree) -> LogDensity:
        return _log_density_of_t(xp.asarray(params.nu))

    def quantile(self, params: ParamTree, probability: Floats | float) -> Floats:
        return t_quantile(params.nu, probability)

    def draws(self, params: ParamTree, key: Array, shape: tuple[int, ...]) -> Array:
        nu = with_rank(params.nu[..., None], len(shape))
        return jax.random.t(key, nu, shape, nu.dtype) * xp.sqrt(1 - 2 / nu)

    def partial_moment(self, params: ParamTree, end: Array | float, power: int) -> Array:
        return _t_partial_moments(params.nu, end + 0 * params.nu)[power]

    def downside(self, params: ParamTree) -> Array | float:
        return 0.5

    def advice(self, params: ParamTree, at_edge: Collection[str]) -> list[str]:
        if "nu" not in at_edge:
            return []
        if params.nu > 3:
            return ["So large a nu calls for normal shocks."]
        return ["With nu near 2 the shocks hardly have a variance, so the volatility means little."]


class SkewedT(StudentT):
    """Hansen's (1994): a t whose left half is stretched by 1 - skew, and its right by 1 + skew."""

    title, formula = "skewed t", "skewed t(nu, skew) of variance {}"
    parameters: ClassVar = StudentT.parameters | {"skew": (Range("skew", -1.0, 1.0), 0.0, 0.0)}

    def log_density(self, params: ParamTree) -> LogDensity:
        nu, skew, (mean, deviation) = xp.asarray(params.nu), params.skew, self._moments(params)
        t = _log_density_of_t(nu, xp.log(deviation))
        return Partial(_stretched, t, mean, deviation, 1 / (1 - skew), 1 / (1 + skew))

    @follows_arguments
    def quantile(self, params: ParamTree, probability: Floats | float) -> Floats:
        past_the_mode = probability - (1 - params.skew) / 2
        stretch = xp.where(past_the_mode < 0, 1 - params.skew, 1 + params.skew)
        mean, deviation = self._moments(params)
        return (stretch * t_quantile(params.nu, 0.5 + past_the_mode / stretch) - mean) / deviation

    def draws(self, params: ParamTree, key: Array, shape: tuple[int, ...]) -> Array:
        of_size, of_side = jax.random.split(key)
        nu, skew, mean, deviation = (
            with_rank(x[..., None], len(shape))
            for x in (params.nu, params.skew, *self._moments(params))
        )
        side = xp.where(jax.random.uniform(of_side, shape, nu.dtype) < (1 - skew) / 2, -1, 1)
        side, size = side.astype(nu.dtype), xp.abs(super().draws(params, of_size, shape))
        size = _at_fixed_probability(size, nu, 1 + side * skew)
        return (side * (1 + side * skew) * size - mean) / deviation

    def partial_moment(self, params: ParamTree, end: Array | float, power: int) -> Array:
        nu, (mean, deviation) = params.nu, self._moments(params)
        x, left, right = mean + deviation * end, 1 - params.skew, 1 + params.skew
        ends = xp.where(x < 0, x, 0) / left, xp.where(x < 0, 0, x) / right, 0 * x
        below, above, at_zero = (_t_partial_moments(nu, x) for x in ends)
        raw = [
            left ** (k + 1) * below[k] + right ** (k + 1) * (above[k] - at_zero[k])
            for k in range(3)
        ]
        first = raw[1] - mean * raw[0]
        return (first if power == 1 else raw[2] - mean * (raw[1] + first)) / deviation**power

    def downside(self, params: ParamTree) -> Array:
        return self.partial_moment(params, 0.0, 2)

    def _moments(self, params: ParamTree) -> tuple[Array, Array]:
        """The mean and the standard deviation of the stretched t."""
        nu = xp.asarray(params.nu)
        mean = 4 * params.skew * xp.exp(t_log_constant(nu)) * (nu - 2) / (nu - 1)
        return mean, xp.sqrt(1 + 3 * params.skew**2 - mean**2)


#: By the names that `shocks=` takes.
SHOCKS: dict[str, Shocks] = {"normal": Normal(), "t": StudentT(), "skewt": SkewedT()}


def _log_density_of_t(nu: Array, log_factor: Array | float = 0) -> LogDensity:
    return Partial(_t_log_density, t_log_constant(nu) + log_factor, (nu + 1) / 2, 1 / (nu - 2))


def _t_log_density(
    constant: Array, power: Array, width: Array, x: Array, precision: Array | float = 1
) -> Array:
    return constant - power * xp.log1p(width * x**2 * precision)


def _stretched(
    t: LogDensity,
    mean: Array,
    deviation: Array,
    left: Array,
    right: Array,
    z: Array,
    precision: Array | float = 1,
) -> Array:
    x = mean + deviation * z * precision**0.5
    return t(x * xp.where(x < 0, left, right))


def t_log_constant(nu: Array) -> Array:
    """The log of Gamma((nu + 1) / 2) / (Gamma(nu / 2) sqrt(pi (nu - 2))).

    A difference of log gammas loses its digits as nu grows. So this is Stirling's series
    for the ratio at nu + 24, brought down by the gamma function's recurrence.
    """
    far = 1 / (nu + 24)
    series = far * (-1 / 4 + far**2 * (1 / 24 + far**2 * (-1 / 20 + far**2 * 17 / 112)))
    shifts = with_rank(xp.asarray(_SHIFTS, nu.dtype), nu.ndim + 1)
    steps = xp.log1p(1 / (nu[..., None] + shifts)).sum(axis=-1)
    return series - steps + (xp.log1p(26 / (nu - 2)) - math.log(2 * math.pi)) / 2


@follows_arguments
def t_quantile(nu: Floats, probability: Floats | float) -> Floats:
    """It is differentiable in nu, as JAX's incomplete beta function is not.

    With x = sqrt(nu - 2) tan(angle), the angle's density is a power of its cosine. The
    integral of that is concave, so Newton's method rises to the root from zero.
    """
    nu = xp.asarray(nu)
    probability = xp.asarray(probability, nu.dtype)
    target = abs(probability - 0.5) / (xp.exp(t_log_constant(nu)) * xp.sqrt(nu - 2))

    def improve(_: Array, angle: Array) -> Array:
        return angle + (target - _area(nu, angle)) / _angles_density(nu, angle)

    angle = lax.fori_loop(0, 40, improve, xp.zeros_like(nu))
    return xp.sign(probability - 0.5) * xp.sqrt(nu - 2) * xp.tan(angle)


def _angles_density(nu: Array, angle: Array) -> Array:
    return xp.exp((1 - nu) / 2 * xp.log1p(xp.tan(angle) ** 2))


def _area(nu: Array, angle: Array) -> Array:
    """That density's integral from zero."""
    nodes, weights = (xp.asarray(x / 2, nu.dtype) for x in (_NODES + 1, _WEIGHTS))
    angles = angle[..., None] * with_rank(nodes, angle.ndim + 1)
    return angle * dot(_angles_density(nu[..., None], angles), weights)


def _t_partial_moments(nu: Array, end: Array) -> tuple[Array, Array, Array]:
    """The expectations of 1, x and x^2, each times [x < end]."""
    nu, end = xp.asarray(nu), xp.asarray(end)
    peak, root = xp.exp(t_log_constant(nu)), xp.sqrt(nu - 2)
    below = 0.5 + peak * root * _area(nu, xp.arctan(end / root))
    first = -(nu - 2 + end**2) / (nu - 1) * xp.exp(_log_density_of_t(nu)(end))
    return below, first, below + (nu - 1) / (nu - 2) * end * first


@jax.custom_jvp
def _at_fixed_probability(size: Array, nu: Array, stretch: Array) -> Array:
    """The size of a draw, whose derivative allows for the draws that change sides."""
    return size


@_at_fixed_probability.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    size, nu, stretch = lax.stop_gradient(primals)
    tail = special.betainc(nu / 2 + 0 * size, 0.5, (nu - 2) / (nu - 2 + size**2)) / 2
    density = xp.exp(_log_density_of_t(nu)(size))
    return _at_fixed_probability(*primals), tangents[0] + tail / (density * stretch) * tangents[2]


def _dtype(params: ParamTree) -> np.dtype:
    return xp.asarray(params[-1]).dtype


def masses(log_density: LogDensity, dtype: np.dtype) -> tuple[Array, Array]:
    """Points and their probabilities, by the trapezoid rule."""
    points = xp.asarray(_GRID, dtype)
    density = xp.exp(log_density(points))
    # Far out, a formula may overflow where its density has long been zero.
    density = xp.where(xp.isnan(density) & (xp.abs(points) > 30), 0, density)
    return points, density * xp.hypot(1, points) * _STEP


def quantiles(log_density: LogDensity, probabilities: Array) -> Array:
    """By interpolation in the distribution function. It is differentiable."""
    points, mass = masses(log_density, probabilities.dtype)
    below = (xp.cumsum(mass) - mass / 2) / mass.sum()
    return xp.where(xp.isnan(below[0]), xp.nan, xp.interp(probabilities, below, points))


def partial_moment(log_density: LogDensity, end: Array, power: int) -> Array:
    """The expectation of z^power [z < end], by interpolation."""
    points, mass = masses(log_density, end.dtype)
    terms = mass * points**power / mass.sum()
    return xp.interp(end, points, xp.cumsum(terms) - terms / 2)


def even_grid(quantiles: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """Evenly spaced quantiles for `PATHS` paths to share out, with mean 0 and variance 1."""
    grid = quantiles((xp.arange(PATHS, dtype=dtype) + 0.5) / PATHS)
    return (grid - grid.mean()) / grid.std()


def shuffled(time: Array) -> Array:
    """A fixed order of the paths for each step, in which the second half mirrors the first."""
    order, signs = jax.random.split(jax.random.fold_in(jax.random.key(0), time))
    half = jax.random.permutation(order, xp.arange(PATHS // 2, dtype=xp.int32))
    flipped = jax.random.bits(signs, half.shape, xp.uint32) % 2 == 1
    half = xp.where(flipped, PATHS - 1 - half, half)
    return xp.concatenate([half, PATHS - 1 - half])
