"""Whole and fractional differencing, as operators that can be undone."""

from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxts.backend import xp
from jaxts.recursions.polynomials import Factor, convolve, delay, divide, expand


class Operator(Protocol):
    """A causal filter along the last axis that takes earlier values as zero."""

    @property
    def order(self) -> int:
        """How many of the first outputs depend on those zeros and must be dropped."""

    def apply(self, x: Array) -> Array: ...

    def undo(self, x: Array) -> Array: ...


class Differences(NamedTuple):
    """The product of (1 - B^lag) over `lags`."""

    lags: tuple[int, ...] = ()

    @property
    def order(self) -> int:
        return sum(self.lags)

    def factors(self, dtype: np.dtype) -> tuple[Factor, ...]:
        return tuple(Factor((lag,), -xp.ones(1, dtype)) for lag in self.lags)

    def apply(self, x: Array) -> Array:
        for lag in self.lags:
            x = x - delay(x, lag)
        return x

    def undo(self, x: Array) -> Array:
        return divide(expand(self.factors(x.dtype), x.dtype), x)


class FractionalDifference(NamedTuple):
    """(1 - B)^d, through the FFT."""

    d: Array

    @property
    def order(self) -> int:
        return 0

    def apply(self, x: Array) -> Array:
        return convolve(fractional_weights(self.d, x.shape[-1]), x)

    def undo(self, x: Array) -> Array:
        return convolve(fractional_weights(-self.d, x.shape[-1]), x)


def fractional_weights(d: Array, size: int) -> Array:
    """The first `size` coefficients of (1 - B)^d."""
    lag = xp.arange(size, dtype=d.dtype)
    return xp.cumprod(xp.where(lag == 0, 1, (lag - 1 - d) / xp.maximum(lag, 1)))


def variance_from_generators(gain: Array, tail: Array, variance: Array) -> Array:
    """Forecast error variances of a stationary process seen for a finite time.

    The errors' covariance S is a Schur complement of a Toeplitz matrix, so
    S - Z S Z' = (g g' - l l') / variance for the shift Z. `gain` is g and `tail`
    is l; a causal filter of the process filters both.
    """
    return xp.cumsum((gain - tail) * (gain + tail)) / variance
