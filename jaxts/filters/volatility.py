"""A filter whose errors' variance follows their own past, as in GARCH.

Variances are in units of omega. With S the shift that drops a vector's first entry, the
next one is h = 1 + state[0], and after an error e

    state = S state + (alpha + gamma [e < 0]) e^2 / omega + beta h.

In a gap, and in the errors that it blurs, the shock's square is replaced by its expectation
given the data so far: the filter of Harvey, Ruiz and Sentana.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from jax import Array
from jax.tree_util import register_dataclass

from jaxts.backend import xp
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
        # As in `ARIMASystem`, but a shock's variance may fall far, and never falls below 1.
        carried = xp.where(carried[0, 0] < -MOST_ROUNDING, 0, carried)
        return replace(
            self,
            state=transition(state) + loading * xp.where(observed | ~proper, latest, 0),
            covariance=carried + unknown * outer(loading, loading),
            wait=self.wait - 1,
            latest=latest,
        )


@register_dataclass
@dataclass(frozen=True)
class ChangingVariance(Filter):
    """For one column. `alpha` and `gamma` are divided by omega already.

    Attributes:
        mean: The filter that gives the errors, or None if the values are the errors.
        persistence: At each lag, alpha + gamma / 2 + beta.
    """

    mean: Conditional | ConditionalKalman | None
    alpha: Array
    gamma: Array | None
    beta: Array
    persistence: Array
    state: Array

    @classmethod
    def start(
        cls,
        mean: Conditional | ConditionalKalman | None,
        coefficients: tuple[Array, Array, Array],
        omega: Array,
        variance: Array,
    ) -> Self:
        """Earlier variances and squared errors equal `variance`, and half the errors fell."""
        size = max(x.size for x in coefficients)
        alpha, gamma, beta = (resize(x, size) for x in coefficients)
        persistence = alpha + gamma / 2 + beta
        state = dot(xp.tri(size, dtype=alpha.dtype).T, persistence) * variance / omega
        leverage = gamma / omega if coefficients[1].size else None
        return cls(mean, alpha / omega, leverage, beta, persistence, state)

    def predict(self) -> Prediction:
        if self.mean is None:
            return Prediction(xp.zeros(1, self.state.dtype), 1 + self.state[0])
        if isinstance(self.mean, ConditionalKalman):
            return self._scaled(self.mean).predict()
        return self.mean.predict()._replace(variance=1 + self.state[0])

    def update(self, value: Array, observed: Array | bool) -> Self:
        expected, variance, proper = self.predict()
        shock, own, state = (value - expected)[0], 1 + self.state[0], delay(self.state, -1)
        has_gaps = observed is not True or isinstance(self.mean, ConditionalKalman)
        if has_gaps:
            # The shock's share of the error's variance is also the share of it that is seen.
            seen = xp.where(observed, ratio(own, variance), 0)
            shock = seen * shock
            state = state + (self.persistence - self.beta) * (1 - seen) * own
        news = self.alpha if self.gamma is None else self.alpha + xp.where(shock < 0, self.gamma, 0)
        state = state + news * shock**2 + self.beta * own
        if has_gaps or state.size > 1:
            state = xp.minimum(state, float(xp.finfo(state.dtype).max) ** _CEILING)
        if self.mean is None:
            return replace(self, state=state)
        mean = self._scaled(self.mean) if isinstance(self.mean, ConditionalKalman) else self.mean
        mean = mean.update(value, observed)
        return replace(self, mean=mean, state=xp.where(proper, state, self.state))

    def shock_variances(self, steps: int) -> Array:
        return self._persisting(1 + resize(self.state, steps))

    def error_variances(self, steps: int, operator: Operator) -> Array:
        if isinstance(self.mean, ConditionalKalman):
            return super().error_variances(steps, operator)
        # These are the shocks' variances filtered by psi^2, and filters commute.
        mean = self.mean or Conditional.start([], [], self.state[None], 0)
        sums = mean.error_variances(steps, operator)
        squares = sums - delay(sums, 1)
        carried = sum(weight * delay(squares, lag) for lag, weight in enumerate(self.state))
        return self._persisting(sums + carried)

    def _scaled(self, mean: ConditionalKalman) -> ConditionalKalman:
        return replace(mean, shock_variance=1 + self.state[0])

    def _persisting(self, forcing: Array) -> Array:
        return divide(xp.pad(-self.persistence, (1, 0), constant_values=1), forcing)
