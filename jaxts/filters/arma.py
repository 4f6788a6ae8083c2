"""The exact and the conditional likelihood of an ARMA process, for complete data.

    w[t] = ar1 w[t-1] + ... + arp w[t-p] + a[t] + ma1 a[t-1] + ... + maq a[t-q],  a ~ N(0, sigma2)

Both are prediction error decompositions. If e[t] is the error in predicting w[t] from the
values before it, and sigma2 v[t] is its variance, then

    log L = -1/2 sum over t of log(2 pi sigma2 v[t]) + e[t]^2 / (sigma2 v[t]).

The prediction is the first entry of a state of size max(p, q). With S the shift that drops
that entry, each step sets

    state = S state + ar w[t] + gain[t] e[t] / v[t].

- `Conditional` takes the first values as given, and earlier shocks as 0: gain = ma, and v = 1.
- `Exact` starts from the stationary distribution. Its gain and v are the Kalman filter's, by
  Chandrasekhar's recursion, which needs no matrix. They tend to ma and 1.

This file is the definition. Most calls drive these filters by a quicker loop, or take an equivalent
formula, from the table in `fast/paths.py`; a test checks each against `log_likelihood_terms`.
Series with gaps take `kalman.py`, on the system of `arima_system.py`.

In the code, S x is `delay(x, -1)`. A `Factor` is one lag polynomial 1 + c1 B + ..., such as the
seasonal one, so the AR weights are minus the coefficients of the factors' product.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from jax import Array
from jax.tree_util import register_dataclass

from jaxts.backend import choose, lax, xp
from jaxts.filters.autocovariances import start_or_zero, stationary_start
from jaxts.filters.differencing import Operator, variance_from_generators
from jaxts.filters.linalg import outer
from jaxts.filters.polynomials import Factor, coefficients_of, degree, delay, divide, resize
from jaxts.filters.scans import Filter, Prediction


def log_likelihood_terms(start: Filter, w: Array, sigma2: Array) -> Array:
    """Each value's term of log L, from the state that `Exact` or `Conditional` starts in."""

    def step(state: Filter, value: Array) -> tuple[Filter, Array]:
        mean, v, is_counted = state.predict()
        term = -(xp.log(2 * xp.pi * sigma2 * v) + (value - mean[0]) ** 2 / (sigma2 * v)) / 2
        return state.update(value[None], True), xp.where(is_counted, term, 0)

    return lax.scan(step, start, w)[1]


@register_dataclass
@dataclass(frozen=True)
class Conditional(Filter):
    """The conditional filter. It runs on several columns at once, as a regression needs."""

    ar: Array | None  # (size,), or None if there is no AR part
    ma: Array  # (size,)
    state: Array  # (column, size)
    wait: Array  # how many more values are taken as given

    @classmethod
    def start(
        cls, ar: Sequence[Factor], ma: Sequence[Factor], columns: Array, wait: Array | int
    ) -> Self:
        size, dtype = max(degree(ar), degree(ma), 1), columns.dtype
        return cls(
            ar=-coefficients_of(ar, size, dtype) if ar else None,
            ma=coefficients_of(ma, size, dtype),
            state=xp.zeros((len(columns), size), dtype),
            wait=xp.asarray(wait, xp.int32),
        )

    def predict(self) -> Prediction:
        return Prediction(self.state[:, 0], xp.ones((), self.state.dtype), self.wait <= 0)

    def update(self, value: Array, observed: Array | bool) -> Self:
        error = xp.where(self.wait > 0, 0, value - self.state[:, 0])
        state = advance(self.state, self.ar, value, self.ma, error)
        return replace(self, state=state, wait=self.wait - 1)

    def error_variances(self, steps: int, operator: Operator) -> Array:
        psi = _response(self.ar, xp.ones((), self.ma.dtype), self.ma, steps, operator)
        return xp.cumsum(psi**2)


@register_dataclass
@dataclass(frozen=True)
class Exact(Filter):
    """The exact filter. Each step lowers the state's covariance by the rank one tail tail' / v.

    At first v is the process's variance, and `tail` the covariance of the next state with the
    first value. With k = tail[0] / v, each step sets

        gain, tail, v = gain - k S tail, S tail - k gain, v (1 - k^2).

    v cannot fall below 1. In float32, roots near the unit circle can make it, by rounding, and the
    filter would then diverge. So it goes to its limit instead, where gain = ma and v = 1.
    """

    ar: Array | None  # (size,), or None if there is no AR part
    gain: Array  # (size,)
    tail: Array  # (size,)
    variance: Array  # v
    state: Array  # (column, size)
    ma: Array | None  # (size,), in float32 only

    @classmethod
    def start(cls, ar: Sequence[Factor], ma: Sequence[Factor], columns: Array) -> Self:
        size, dtype = max(degree(ar), degree(ma), 1), columns.dtype
        weights = -coefficients_of(ar, size, dtype) if ar else None
        is_coarse = dtype == xp.float32
        variance, tail = (start_or_zero if is_coarse else stationary_start)(ar, ma, size, dtype)
        gain = tail if weights is None else tail - variance * weights
        state = xp.zeros((len(columns), size), dtype)
        limit = coefficients_of(ma, size, dtype) if is_coarse else None
        return cls(weights, gain, tail, variance, state, limit)._unless_diverging()

    def predict(self) -> Prediction:
        return Prediction(self.state[:, 0], self.variance)

    def update(self, value: Array, observed: Array | bool) -> Self:
        precision = 1 / self.variance
        error = (value - self.state[:, 0]) * precision
        k, tail = self.tail[0] * precision, delay(self.tail, -1)
        return replace(
            self,
            gain=self.gain - k * tail,
            tail=tail - k * self.gain,
            variance=self.variance - k * self.tail[0],
            state=advance(self.state, self.ar, value, self.gain, error),
        )._unless_diverging()

    def error_variances(self, steps: int, operator: Operator) -> Array:
        gain = _response(self.ar, self.variance, self.gain, steps, operator)
        tail = _response(self.ar, xp.zeros_like(self.variance), self.tail, steps, operator)
        return variance_from_generators(gain, tail, self.variance)

    def _unless_diverging(self) -> Self:
        if self.ma is None:
            return self
        limit = replace(self, gain=self.ma, tail=0 * self.ma, variance=xp.ones_like(self.variance))
        return choose(self.variance < 0.5, limit, self)


def advance(state: Array, ar: Array | None, value: Array, gain: Array, error: Array) -> Array:
    """S state + ar value + gain error, for each column."""
    state = delay(state, -1) + outer(error, gain)
    return state if ar is None else state + outer(value, ar)


def _response(ar: Array | None, first: Array, rest: Array, steps: int, operator: Operator) -> Array:
    """For forecasts: the polynomial [first, *rest] over the AR polynomial and the operator."""
    weights = resize(xp.concatenate([first[None], rest]), steps)
    if ar is not None:
        weights = divide(xp.concatenate([xp.ones(1, ar.dtype), -ar]), weights)
    return operator.undo(weights)
