"""ARMA filters for complete data, linear in the state size r = max(p, q).

With S the shift that drops a vector's first entry, each predicts state[0] and then sets

    state = S state + ar * value + ma * error.

The exact filter lets `ma` vary with time, by Chandrasekhar's recursion.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxts.backend import vmap, xp
from jaxts.filters.autocovariances import arma_autocovariance, causal_part, noise_floor
from jaxts.filters.differencing import Operator, variance_from_generators
from jaxts.filters.polynomials import Factor, degree, delay, divide, expand, multiply, resize
from jaxts.filters.scans import Filter, Prediction

# In float32 too, since what a slowly fading k leaves out adds up along the series.
_NEGLIGIBLE = 100 * float(np.finfo(np.float64).eps)


@register_dataclass
@dataclass(frozen=True)
class Conditional(Filter):
    """Takes `wait` more values as given, with shocks of zero. None waits for none."""

    ar: Array | None
    ma: Array
    state: Array
    wait: Array | None = None

    settles = True

    @classmethod
    def start(
        cls, ar: Sequence[Factor], ma: Sequence[Factor], columns: Array, wait: Array | int
    ) -> Self:
        size, dtype = max(degree(ar), degree(ma), 1), columns.dtype
        weights = resize(expand(ma, dtype), size + 1)[1:]
        state = xp.zeros((columns.shape[0], size), dtype)
        return cls(_ar_weights(ar, size, dtype), weights, state, xp.asarray(wait, xp.int32))

    def predict(self) -> Prediction:
        return Prediction(self.state[:, 0], xp.ones((), self.state.dtype), self.settled())

    def update(self, value: Array, observed: Array | bool) -> Self:
        error = value - self.state[:, 0]
        if self.wait is None:
            return replace(self, state=_advance(self.state, self.ar, value, self.ma, error))
        state = _advance(self.state, self.ar, value, self.ma, xp.where(self.wait > 0, 0, error))
        return replace(self, state=state, wait=self.wait - 1)

    def error_variances(self, steps: int, operator: Operator) -> Array:
        psi = _response(self.ar, xp.ones((), self.ma.dtype), self.ma, steps, operator)
        return xp.cumsum(psi**2)

    def settled(self) -> Array | bool:
        return True if self.wait is None else self.wait <= 0

    def freeze(self) -> Filter:
        return replace(self, wait=None)

    def coast(self, values: Array) -> tuple[Self, Array]:
        count, size = len(values), self.ma.size

        def along(values: Array, state: Array) -> tuple[Array, Array]:
            # What each time is predicted to be, past the end too, apart from the errors' share.
            means = resize(state, count + size)
            if self.ar is not None:
                means = means + xp.convolve(values, xp.pad(self.ar, (1, 0)))
            errors = divide(xp.pad(self.ma, (1, 0), constant_values=1), values - means[:count])
            return (means + xp.convolve(errors, xp.pad(self.ma, (1, 0))))[count:], errors

        state, errors = vmap(along)(values.T, self.state)
        return replace(self, state=state), errors.T


@register_dataclass
@dataclass(frozen=True)
class Chandrasekhar(Filter):
    """The exact filter. With k = tail[0] / variance, each step sets

        gain, tail = gain - k S tail, S tail - k gain,
        variance = variance (1 - k^2),

    and gain / variance tends to the coefficients of the invertible MA polynomial.
    `quiet` counts the steps since k was last large enough to matter.
    """

    ar: Array | None
    gain: Array
    tail: Array
    variance: Array
    state: Array
    quiet: Array

    settles = True

    @classmethod
    def start(cls, ar: Sequence[Factor], ma: Sequence[Factor], columns: Array) -> Self:
        size, dtype = max(degree(ar), degree(ma), 1), columns.dtype
        weights = _ar_weights(ar, size, dtype)
        if weights is not None and degree(ar) == size:
            # This takes half the work of the autocovariances, unless the AR part is the shorter.
            moments = arma_autocovariance([], ma, size, dtype)
            half = causal_part(expand(ar, dtype), moments)
            variance, tail = 2 * half[0], half[1:] + half[0] * weights
        else:
            gamma = arma_autocovariance(ar, ma, size, dtype)
            variance, tail = gamma[0], multiply(ar, gamma[1:])
        if degree(ma) > 1:
            variance = variance + noise_floor(expand(ma, dtype))
        return cls(
            ar=weights,
            gain=tail if weights is None else tail - variance * weights,
            tail=tail,
            variance=variance,
            state=xp.zeros((columns.shape[0], size), dtype),
            quiet=xp.int32(0),
        )

    def predict(self) -> Prediction:
        return Prediction(self.state[:, 0], self.variance)

    def update(self, value: Array, observed: Array | bool) -> Self:
        precision = 1 / self.variance
        error = (value - self.state[:, 0]) * precision
        k, tail = self.tail[0] * precision, delay(self.tail, -1)
        negligible = k * k < _NEGLIGIBLE
        return replace(
            self,
            gain=self.gain - k * tail,
            tail=tail - k * self.gain,
            variance=self.variance - k * self.tail[0],
            state=_advance(self.state, self.ar, value, self.gain, error),
            quiet=xp.where(negligible, self.quiet + 1, 0),
        )

    def error_variances(self, steps: int, operator: Operator) -> Array:
        gain = _response(self.ar, self.variance, self.gain, steps, operator)
        tail = _response(self.ar, xp.zeros_like(self.variance), self.tail, steps, operator)
        return variance_from_generators(gain, tail, self.variance)

    def settled(self) -> Array:
        # r steps show that all of the tail is small. Its derivatives can lag by r more.
        return self.quiet > 2 * self.gain.size

    def freeze(self) -> Conditional:
        return Conditional(self.ar, self.gain / self.variance, self.state)

    def coast(self, values: Array) -> tuple[Self, Array]:
        frozen, errors = self.freeze().coast(values)
        return replace(self, state=frozen.state), errors


def _ar_weights(ar: Sequence[Factor], size: int, dtype: np.dtype) -> Array | None:
    return -resize(expand(ar, dtype), size + 1)[1:] if ar else None


def _advance(state: Array, ar: Array | None, value: Array, ma: Array, error: Array) -> Array:
    state = delay(state, -1) + error[:, None] * ma
    return state if ar is None else state + value[:, None] * ar


def _response(ar: Array | None, first: Array, rest: Array, steps: int, operator: Operator) -> Array:
    """The polynomial [first, *rest] over the AR polynomial and the operator."""
    weights = resize(xp.concatenate([first[None], rest]), steps)
    if ar is not None:
        weights = divide(xp.concatenate([xp.ones(1, ar.dtype), -ar]), weights)
    return operator.undo(weights)
