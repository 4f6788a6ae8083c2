"""Whole and fractional differencing, as operators that can be undone."""

from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxts.backend import xp
from jaxts.filters.polynomials import Factor, convolve, delay, divide, expand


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


def difference_columns(columns: Array, differences: Differences) -> Array:
    """The differences of (..., time), which are NaN where they would need earlier values.

    Those that vary only by the rounding error of their levels come back constant.
    """
    known = xp.arange(columns.shape[-1]) >= differences.order
    changes = xp.where(known, differences.apply(columns), xp.nan)
    present = ~xp.isnan(changes)
    largest = xp.max(xp.where(xp.isnan(columns), 0, xp.abs(columns)), axis=-1, initial=0)
    noise = 64 * xp.finfo(columns.dtype).eps * largest
    low = xp.min(xp.where(present, changes, xp.inf), axis=-1, initial=xp.inf)
    high = xp.max(xp.where(present, changes, -xp.inf), axis=-1, initial=-xp.inf)
    level = xp.where(xp.abs(low + high) <= noise, 0, (low + high) / 2)
    return xp.where(present & (high - low <= noise)[..., None], level[..., None], changes)
