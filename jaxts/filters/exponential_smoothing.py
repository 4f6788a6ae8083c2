"""Exponential smoothing, as a state space with one source of error (Hyndman and others, 2008).

With the trend b[t] = level[t-1] + phi slope[t-1], and the season's s[t-m]:

    additive season:        mean = b + s,  k = 1,  q = 1
    multiplicative season:  mean = b s,    k = s,  q = b

    e[t]     = y[t] - mean, with variance sigma2, or sigma2 mean^2 if the errors multiply
    level[t] = b[t] + alpha e / k
    slope[t] = phi slope[t-1] + beta e / k
    s[t]     = s[t-m] + gamma e / q

In a gap e is unknown, and leaves the level and the slope uncertain. Later values correct them as a
Kalman filter does, which is exact for an additive model with no season. What a gap leaves unknown
of its own season is ignored.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from jax import Array
from jax.tree_util import register_dataclass

from jaxts.annotations import PyTree
from jaxts.backend import lax, xp
from jaxts.filters.differencing import Operator
from jaxts.filters.linalg import ratio
from jaxts.filters.scans import Filter, Prediction

# Errors that multiply cannot make a positive value of a negative prediction. Its deviation is
# shrunk by this, which keeps the likelihood finite, but so low that no search ends there.
_AMISS = 0.01


class Rates(NamedTuple):
    """The parameters of a step. A part that the model lacks has a rate of zero."""

    alpha: Array
    beta: Array
    gamma: Array
    phi: Array
    sigma2: Array


class Form(NamedTuple):
    """Whether the errors multiply, and whether the season does."""

    error: Array | bool
    season: Array | bool


class Spread(NamedTuple):
    """The covariance matrix of a `Trend`'s two entries."""

    level: Array
    both: Array
    slope: Array

    def plus(self, rates: Rates, variance: Array) -> "Spread":
        """With the effect of an unknown e / k."""
        alpha, beta = rates[:2]
        added = alpha * alpha, alpha * beta, beta * beta
        return Spread(*(x + variance * y for x, y in zip(self, added, strict=True)))

    def damped(self, phi: Array) -> "Spread":
        """That of the next time."""
        slope = phi * phi * self.slope
        return Spread(self.level + 2 * phi * self.both + slope, phi * self.both + slope, slope)


class Trend(NamedTuple):
    """The level and the slope, with their `Spread` if the series may have gaps."""

    level: Array
    slope: Array
    spread: Spread | None

    def damped(self, phi: Array) -> "Trend":
        """Those that are expected at the next time."""
        spread = None if self.spread is None else self.spread.damped(phi)
        return Trend(self.level + phi * self.slope, phi * self.slope, spread)


def predict(rates: Rates, form: Form, trend: Trend, season: Array) -> tuple[Array, Array]:
    """The next value's mean and variance, from the trend that is expected then."""
    mean = xp.where(form.season, trend.level * season, trend.level + season)
    variance = rates.sigma2 * xp.where(form.error, xp.where(mean > 0, mean, _AMISS * mean) ** 2, 1)
    if trend.spread is None:
        return mean, variance
    return mean, variance + xp.where(form.season, season * season, 1) * trend.spread.level


def correct(
    rates: Rates, form: Form, trend: Trend, season: Array, value: Array, observed: Array | bool
) -> tuple[Trend, Array]:
    """That trend and the season's state, given the value."""
    mean, variance = predict(rates, form, trend, season)
    error, (level, slope, spread) = xp.where(observed, value - mean, 0), trend
    k, q = xp.where(form.season, season, 1), xp.where(form.season, trend.level, 1)
    if spread is not None:
        # Part of the error is the trend's, and the rest is this time's shock.
        weight = xp.where(observed, ratio(k, variance), 0)
        level, slope = level + weight * spread.level * error, slope + weight * spread.both * error
        kept = 1 - k * weight * spread.level
        error = kept * error
        own, both = kept * spread.level, kept * spread.both
        left = spread.slope - k * weight * spread.both**2
        # The shock is known only as well as the level, so the two errors are opposite.
        alpha, beta = (xp.where(observed, x, 0) for x in rates[:2])
        spread = Spread(
            (1 - alpha) ** 2 * own,
            (1 - alpha) * (both - beta * own),
            left - 2 * beta * both + beta * beta * own,
        )
        unseen = rates.sigma2 * xp.where(form.error, mean * mean, 1) / (k * k)
        spread = spread.plus(rates, xp.where(observed, 0, unseen))
    change = error * (1 / k)
    trend = Trend(level + rates.alpha * change, slope + rates.beta * change, spread)
    return trend, season + rates.gamma * error / q


@register_dataclass
@dataclass(frozen=True)
class Smoothing(Filter):
    """The states after the last value, for one column.

    Attributes:
        seasons: (period,), the next value's first. With no season it is one zero.
        wait: How many more values add no term.
    """

    rates: Rates
    form: Form
    trend: Trend
    seasons: Array
    wait: Array

    def predict(self) -> Prediction:
        mean, variance = predict(self.rates, self.form, self._expected, self.seasons[0])
        return Prediction(mean[None], variance, self.wait <= 0)

    def update(self, value: Array, observed: Array | bool) -> Self:
        arguments = self.rates, self.form, self._expected, self.seasons[0]
        trend, season = correct(*arguments, value[0], observed)
        seasons = xp.concatenate([self.seasons[1:], season[None]])
        return replace(self, trend=trend, seasons=seasons, wait=self.wait - 1)

    def error_variances(self, steps: int, operator: Operator) -> Array:
        """Exact, but for terms of fourth order in the shocks once a season that multiplies recurs.

        Beside the trend's spread, each season has its variance and its covariances with the trend.
        """
        rates, form, zero = self.rates, self.form, 0 * self.seasons[0]

        def step(carry: tuple[Trend, Array], _: None) -> tuple[PyTree, Array]:
            trend, (seasons, variances, with_level, with_slope) = (
                carry[0].damped(rates.phi),
                carry[1],
            )
            with_level, with_slope = with_level + rates.phi * with_slope, rates.phi * with_slope
            assert trend.spread is not None
            k, q = xp.where(form.season, seasons[0], 1), xp.where(form.season, trend.level, 1)
            mean, own = predict(rates, form, trend, seasons[0])[0], trend.spread.level
            of_mean = k * k * own + 2 * k * q * with_level[0] + q * q * variances[0]
            of_mean = of_mean + xp.where(form.season, own * variances[0] + with_level[0] ** 2, 0)
            of_shock = rates.sigma2 * xp.where(form.error, mean * mean + of_mean, 1)
            effects = xp.stack([zero, rates.gamma / q, rates.alpha / k, rates.beta / k])
            table = xp.stack([seasons, variances, with_level, with_slope])
            last = table[:, 0] + of_shock * effects[1] * effects
            trend = trend._replace(spread=trend.spread.plus(rates, of_shock / (k * k)))
            return (
                trend,
                xp.concatenate([table[:, 1:], last[:, None]], axis=1),
            ), of_mean + of_shock

        trend = self.trend._replace(spread=self.trend.spread or Spread(zero, zero, zero))
        table = xp.pad(self.seasons[None], ((0, 3), (0, 0)))
        return lax.scan(step, (trend, table), length=steps)[1]

    @property
    def _expected(self) -> Trend:
        return self.trend.damped(self.rates.phi)
