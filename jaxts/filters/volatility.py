"""A filter of two parts: one for the conditional mean, and one for the variance of its shocks.

A variance's state holds what the past adds at each later time. With S the shift that drops a
vector's first entry, x'c the effect of any regressors, and a = sqrt(h) z the shock:

    GARCH:   h = omega + x'c + state[0]
             state = S state + (alpha + gamma [a < 0]) a^2 + beta h
    EGARCH:  log h = omega + x'c + state[0]
             state = S state + alpha (|z| - sqrt(2 / pi)) + gamma z + beta log h
    APARCH:  h^(delta / 2) = omega + x'c + state[0]
             state = S state + alpha (|a| - gamma a)^delta + beta h^(delta / 2)

In a gap, and in the errors that it blurs, a shock's effect is replaced by its expectation given
the data so far. For GARCH that is the filter of Harvey, Ruiz and Sentana.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from jax import Array
from jax.tree_util import register_dataclass

from jaxts.annotations import PyTree
from jaxts.backend import lax, special, xp
from jaxts.filters.arima_system import MOST_ROUNDING
from jaxts.filters.arma import Conditional
from jaxts.filters.differencing import Differences, Operator
from jaxts.filters.linalg import dot, outer, ratio, with_rank
from jaxts.filters.polynomials import Factor, coefficients_of, degree, delay, divide, resize
from jaxts.filters.scans import Filter, Prediction

# In shocks' variances, that of a start-up value that is missing: wide enough to say nothing.
# float32 takes the second, or it would have no digits left for the other variances.
_DIFFUSE, _DIFFUSE_IN_FLOAT32 = 1e8, 1e4
# Betas that sum past 1, and in a gap any persistence past 1, make h grow exponentially. It stops at
# this power of the dtype's largest number, which leaves room for its derivatives.
_CEILING = 0.75
# A shock of this many standard deviations is as near zero as a search comes.
_CUSP = 1e-5
_MEAN_SIZE = math.sqrt(2 / math.pi)


@register_dataclass
@dataclass(frozen=True)
class ConditionalKalman(Filter):
    """`Conditional` for one column with gaps, in levels. With no gap the two are the same.

    Attributes:
        covariance: That of `state`, which is zero until a gap.
        wait: How many more values are taken as given. One that is missing is guessed to be the
            `latest` that was observed.
        shock_variance: That of the next shock.
    """

    ar: Array
    ma: Array
    state: Array
    covariance: Array
    wait: Array
    latest: Array
    shock_variance: Array

    @classmethod
    def start(
        cls,
        ar: Sequence[Factor],
        ma: Sequence[Factor],
        differences: Differences,
        columns: Array,
        wait: int,
    ) -> Self:
        dtype = columns.dtype
        ar = [*ar, *differences.factors(dtype)]
        size = max(degree(ar), degree(ma), 1)
        ar_weights, ma_weights = (coefficients_of(x, size, dtype) for x in (ar, ma))
        state, covariance = xp.zeros(size, dtype), xp.zeros((size, size), dtype)
        return cls(
            -ar_weights, ma_weights, state, covariance, xp.int32(wait), state[0], 1 + state[0]
        )

    def predict(self) -> Prediction:
        variance = self.shock_variance + self.covariance[0, 0]
        return Prediction(self.state[:1], variance, self.wait <= 0)

    def update(self, value: Array, observed: Array | bool) -> Self:
        _, variance, proper = self.predict()
        latest = xp.where(observed, value[0], self.latest)
        gain = xp.where(observed & proper, ratio(self.covariance[0], variance), 0)
        state = self.state + gain * (latest - self.state[0])
        covariance = self.covariance - outer(gain, self.covariance[0])
        # The next state is S state + feedback * state[0] + loading * the value or the shock.
        feedback = xp.where(proper, xp.where(observed, -self.ma, self.ar), 0)
        loading = xp.where(proper, self.ar + self.ma, self.ar)
        diffuse = _DIFFUSE if state.dtype.itemsize == 8 else _DIFFUSE_IN_FLOAT32
        unknown = xp.where(observed, 0, xp.where(proper, 1, diffuse) * self.shock_variance)

        def transition(rows: Array) -> Array:
            return delay(rows, -1) + rows[..., :1] * with_rank(feedback, rows.ndim)

        carried = transition(transition(covariance).T)
        # As in `ARIMASystem`, but a shock's variance may fall far: in GARCH's units, to 1.
        carried = xp.where(carried[0, 0] < -MOST_ROUNDING, 0, carried)
        return replace(
            self,
            state=transition(state) + loading * xp.where(observed | ~proper, latest, 0),
            covariance=carried + unknown * outer(loading, loading),
            wait=self.wait - 1,
            latest=latest,
        )


class Variance(ABC):
    """The state of a variance's recursion. Subclasses are pytrees, with a field `state`."""

    state: Array

    @abstractmethod
    def current(self, effect: Array | float) -> Array:
        """The next shock's variance, given the regressors' effect."""

    @abstractmethod
    def added(self, effect: Array | float, shock: Array, seen: Array | None) -> Array:
        """What that shock adds to the shifted state. In or near a gap, only a share is `seen`."""

    def after(self, effect: Array | float, shock: Array, seen: Array | None) -> Array:
        """The next state."""
        state = delay(self.state, -1) + self.added(effect, shock, seen)
        return state if seen is None and state.size == 1 else capped(state)


@register_dataclass
@dataclass(frozen=True)
class Quadratic(Variance):
    """GARCH, in a unit by which `alpha` and `gamma` are divided already.

    Attributes:
        omega: 1, since it is that unit, unless it is 0.
        persistence: At each lag, the expected weight of a variance in a later one.
    """

    omega: Array
    alpha: Array
    gamma: Array | None
    beta: Array
    persistence: Array
    state: Array

    @classmethod
    def start(
        cls,
        weights: Sequence[Array],
        omega: Array,
        unit: Array,
        downside: Array | float,
        variance: Array,
    ) -> Self:
        """Earlier variances and squared errors equal `variance`, and half the errors fell.

        `downside` is the share of a later shock's variance that comes from falls.
        """
        alpha, gamma, beta = _of_one_size(weights)
        state = _sums_from(alpha + gamma / 2 + beta) * variance / unit
        leverage = gamma / unit if weights[1].size else None
        return cls(omega, alpha / unit, leverage, beta, alpha + gamma * downside + beta, state)

    def current(self, effect: Array | float) -> Array:
        return self.omega + effect + self.state[0]

    def added(self, effect: Array | float, shock: Array, seen: Array | None) -> Array:
        own = self.current(effect)
        news = self.alpha if self.gamma is None else self.alpha + xp.where(shock < 0, self.gamma, 0)
        known = news * shock**2 + self.beta * own
        return known if seen is None else known + (self.persistence - self.beta) * (1 - seen) * own

    def filtered(self, sums: Array) -> Array:
        """The expected variances' convolution with weights that have these running sums."""
        weights = sums - delay(sums, 1)
        carried = sum(x * delay(weights, lag) for lag, x in enumerate(self.state))
        return divide(
            xp.pad(-self.persistence, (1, 0), constant_values=1), self.omega * sums + carried
        )


@register_dataclass
@dataclass(frozen=True)
class Logarithmic(Variance):
    """EGARCH. A shock that is not seen adds nothing, as a normal one does on average."""

    omega: Array
    alpha: Array
    gamma: Array
    beta: Array
    state: Array

    @classmethod
    def start(cls, weights: Sequence[Array], omega: Array, variance: Array) -> Self:
        """Earlier variances equal `variance`, and earlier shocks add nothing."""
        alpha, gamma, beta = _of_one_size(weights)
        return cls(omega, alpha, gamma, beta, _sums_from(beta) * _log(variance))

    def current(self, effect: Array | float) -> Array:
        return xp.exp(self._log_variance(effect))

    def added(self, effect: Array | float, shock: Array, seen: Array | None) -> Array:
        z = shock * xp.exp(-self._log_variance(effect) / 2)
        size = xp.abs(z) - _MEAN_SIZE * (1 if seen is None else seen)
        return self.alpha * size + self.gamma * z + self.beta * self._log_variance(effect)

    def _log_variance(self, effect: Array | float) -> Array:
        most = _CEILING * math.log(xp.finfo(self.omega.dtype).max)
        return xp.clip(self.omega + effect + self.state[0], -most, most)


@register_dataclass
@dataclass(frozen=True)
class Power(Variance):
    """APARCH. A shock that is not seen adds what a normal one does on average.

    Attributes:
        rises: At each lag, the weight of a positive shock's power.
    """

    omega: Array
    rises: Array
    falls: Array
    beta: Array
    delta: Array
    expected_news: Array
    state: Array

    @classmethod
    def start(cls, weights: Sequence[Array], omega: Array, delta: Array, variance: Array) -> Self:
        """Earlier variances, and the squares of |a| - gamma a, equal `variance`."""
        alpha, gamma, beta = _of_one_size(weights)
        rises, falls = alpha * _power(1 - gamma, delta), alpha * _power(1 + gamma, delta)
        size = xp.exp(delta / 2 * math.log(2) + special.gammaln((delta + 1) / 2)) / math.pi**0.5
        state = _sums_from(alpha + beta) * _power(variance, delta / 2)
        return cls(omega, rises, falls, beta, delta, size * (rises + falls) / 2, state)

    def current(self, effect: Array | float) -> Array:
        return xp.exp(2 / self.delta * xp.log(self.omega + effect + self.state[0]))

    def added(self, effect: Array | float, shock: Array, seen: Array | None) -> Array:
        own, size = self.omega + effect + self.state[0], xp.abs(shock)
        # With delta under 1 the power has a cusp at zero, and maxima lie on such cusps. So that
        # there are standard errors, it then has no curvature, and on the cusp itself no slope.
        fixed = xp.where(self.delta < 1, lax.stop_gradient(size), size)
        has_slope = fixed**2 > _CUSP**2 * self.current(effect)
        change = xp.where(has_slope, (size - fixed) / xp.where(has_slope, fixed, 1), 0)
        power = _power(fixed, self.delta) * (1 + self.delta * change)
        known = xp.where(shock < 0, self.falls, self.rises) * power + self.beta * own
        return known if seen is None else known + self.expected_news * (1 - seen) * own


class Effects(NamedTuple):
    """What regressors add to a variance's equation at each time, and which `row` is the next."""

    coefficients: Array
    values: Array
    row: Array

    @classmethod
    def of(cls, coefficients: Array, rows: Array) -> Self:
        """From (time, regressor) rows. The coefficients may have leading axes."""
        rows = with_rank(rows, coefficients.ndim + 1)
        values = dot(rows, coefficients[..., None, :])
        return cls(coefficients, values, xp.zeros(coefficients.shape[:-1], xp.int32))

    @property
    def current(self) -> Array:
        return self.values[xp.minimum(self.row, self.values.size - 1)]


@register_dataclass
@dataclass(frozen=True)
class ChangingVariance(Filter):
    """For one column.

    Attributes:
        mean: The filter that gives the errors, or None if the values are the errors.
    """

    mean: Conditional | ConditionalKalman | None
    variance: Variance
    effects: Effects | None = None

    @property
    def shock_variance(self) -> Array:
        return self.variance.current(self._effect)

    def predict(self) -> Prediction:
        own = self.shock_variance
        if self.mean is None:
            return Prediction(xp.zeros(1, own.dtype), own)
        if isinstance(self.mean, ConditionalKalman):
            return replace(self.mean, shock_variance=own).predict()
        return self.mean.predict()._replace(variance=own)

    def update(self, value: Array, observed: Array | bool) -> Self:
        expected, variance, proper = self.predict()
        shock, own, mean, seen = (value - expected)[0], self.shock_variance, self.mean, None
        if isinstance(mean, ConditionalKalman):
            # The shock's share of the error's variance is also the share of it that is seen.
            seen = xp.where(observed, ratio(own, variance), 0)
            mean = replace(mean, shock_variance=own)
        elif observed is not True:
            seen = xp.asarray(observed, own.dtype)
        state = self.variance.after(self._effect, shock if seen is None else seen * shock, seen)
        if mean is not None:
            mean, state = mean.update(value, observed), xp.where(proper, state, self.variance.state)
        effects = self.effects and self.effects._replace(row=self.effects.row + 1)
        return type(self)(mean, with_state(self.variance, state), effects)

    def with_covariates(self, rows: Array) -> Self:
        assert self.effects is not None
        return replace(self, effects=Effects.of(self.effects.coefficients, rows))

    def shock_variances(self, steps: int) -> Array:
        """Those along the expected state, which for GARCH are the expected variances."""
        if isinstance(self.variance, Quadratic) and self.effects is None:
            return self.variance.filtered(xp.ones(steps, self.variance.state.dtype))
        return Filter.error_variances(replace(self, mean=None), steps, Differences())

    def error_variances(self, steps: int, operator: Operator) -> Array:
        if isinstance(self.mean, ConditionalKalman):
            return super().error_variances(steps, operator)
        if isinstance(self.variance, Quadratic) and self.effects is None:
            # These are the shocks' variances filtered by psi^2, and filters commute.
            return self.variance.filtered(self._sums_of_squared_weights(steps, operator))
        return self.given_shock_variances(self.shock_variances(steps), operator)

    def given_shock_variances(self, shocks: Array, operator: Operator) -> Array:
        """`error_variances`, if the next shocks have these."""

        def step(mean: ConditionalKalman, own: Array) -> tuple[ConditionalKalman, Array]:
            mean = replace(mean, shock_variance=own)
            value, variance, proper = mean.predict()
            return mean.update(value, False), xp.where(proper, variance, xp.inf)

        if isinstance(self.mean, ConditionalKalman):
            return lax.scan(step, self.mean, shocks)[1]
        if self.mean is None and not operator.order:
            return shocks
        sums = self._sums_of_squared_weights(shocks.size, operator)
        squares, lags = sums - delay(sums, 1), xp.arange(shocks.size, dtype=xp.int32)
        return lax.map(lambda k: dot(squares, xp.where(lags <= k, shocks[k - lags], 0)), lags)

    @property
    def _effect(self) -> Array | float:
        return 0 if self.effects is None else self.effects.current

    def _sums_of_squared_weights(self, steps: int, operator: Operator) -> Array:
        mean = self.mean or Conditional.start([], [], self.variance.state[None], 0)
        return mean.error_variances(steps, operator)


def capped(state: Array) -> Array:
    return xp.minimum(state, float(xp.finfo(state.dtype).max) ** _CEILING)


def with_state(variance: Variance, state: PyTree) -> Variance:
    return replace(variance, state=state)  # type: ignore[type-var]


def _of_one_size(weights: Sequence[Array]) -> list[Array]:
    return [resize(x, max(own.size for own in weights)) for x in weights]


def _sums_from(weights: Array) -> Array:
    """For each lag, the sum of its weight and the later ones."""
    return dot(xp.tri(weights.size, dtype=weights.dtype).T, weights)


def _log(x: Array) -> Array:
    return xp.log(xp.maximum(x, xp.finfo(x.dtype).tiny))


def _power(x: Array, exponent: Array) -> Array:
    """With a derivative of zero at zero, where returns often are."""
    return xp.where(x > 0, xp.exp(exponent * xp.log(xp.where(x > 0, x, 1))), 0)
