"""Mixtures of forecasts: their moments and quantiles, for arrays of any shape."""

from collections.abc import Sequence
from functools import reduce
from statistics import NormalDist
from typing import Any, NamedTuple

from jaxts.backend import lax, special, xp
from jaxts.models.boxcox import BoxCox

# Enough to narrow the members' disagreement to rounding error.
_BISECTIONS = 56


class Component(NamedTuple):
    """A normal distribution on a model's scale, and its weight. With no weight it may be NaN."""

    weight: Any
    centre: Any
    spread: Any
    transform: BoxCox | None = None

    def quantile(self, score: float) -> Any:
        """The value at this normal score, on the data's scale."""
        z = self.centre + score * self.spread
        return z if self.transform is None else self.transform.backward(z)

    def probability(self, y: Any) -> Any:
        """The chance of y or less."""
        distance = (y if self.transform is None else self.transform.forward(y)) - self.centre
        is_spread = self.spread > 0
        smooth = special.ndtr(distance / xp.where(is_spread, self.spread, 1))
        return xp.where(is_spread, smooth, distance >= 0)


def shares(weights: Sequence[Any], means: Sequence[Any]) -> list[Any]:
    """Weights that sum to 1 over the members that have a forecast; NaN where none has."""
    kept = [xp.where(xp.isnan(mean), 0, x) for x, mean in zip(weights, means, strict=True)]
    total = sum(kept)
    return [weight / total for weight in kept]


def moments(weights: Sequence[Any], means: Sequence[Any], stderrs: Sequence[Any]) -> Any:
    """The mean, and a standard deviation that includes the spread of the members' means."""
    mean = _average(weights, means)
    # In units of the largest, no square overflows or vanishes.
    sizes = [xp.maximum(s, xp.abs(m - mean)) for m, s in zip(means, stderrs, strict=True)]
    unit = lax.stop_gradient(_extreme(xp.maximum, weights, sizes, 0))
    unit = xp.where((unit > 0) & xp.isfinite(unit), unit, 1)
    squares = [
        (s / unit) ** 2 + ((m - mean) / unit) ** 2 for m, s in zip(means, stderrs, strict=True)
    ]
    return mean, unit * xp.sqrt(_average(weights, squares))


def quantile(components: Sequence[Component], probability: float) -> Any:
    """The mixture's quantile, which lies between those of its components."""
    weights = [part.weight for part in components]
    score = NormalDist().inv_cdf(probability)
    own = [part.quantile(score) for part in components]
    low = _extreme(xp.minimum, weights, own, xp.inf)
    high = _extreme(xp.maximum, weights, own, -xp.inf)

    def excess(y: Any) -> Any:
        return _average(weights, [part.probability(y) for part in components]) - probability

    def halve(_: Any, ends: tuple[Any, Any]) -> tuple[Any, Any]:
        # Halving on a log scale too closes a bracket that spans many orders of magnitude.
        low, high = ends
        is_vast = high > 1e3 * xp.abs(low)
        floor = xp.maximum(xp.abs(low), 1e-6 * high)
        middle = xp.where(is_vast, xp.sqrt(floor) * xp.sqrt(high), low / 2 + high / 2)
        is_short = excess(middle) < 0
        return xp.where(is_short, middle, low), xp.where(is_short, high, middle)

    def bisect(*_: Any) -> Any:
        # A component with no spread can put the quantile at the very end.
        found = lax.fori_loop(0, _BISECTIONS, halve, (low, high))[1]
        return xp.where(excess(low) >= 0, low, found)

    def divide(slope: Any, change: Any) -> Any:
        density = slope(xp.ones_like(change))
        return change / xp.where(density > 0, density, 1)

    root = lax.custom_root(excess, low, bisect, divide)
    return xp.where(low <= high, root, xp.nan)


def _average(weights: Sequence[Any], values: Sequence[Any]) -> Any:
    return sum(w * xp.where(w > 0, x, 0) for w, x in zip(weights, values, strict=True))


def _extreme(pick: Any, weights: Sequence[Any], values: Sequence[Any], neutral: float) -> Any:
    return reduce(pick, [xp.where(w > 0, x, neutral) for w, x in zip(weights, values, strict=True)])
