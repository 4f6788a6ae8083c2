"""A test's numbers, and the tails of the distributions that give its p-value."""

from typing import NamedTuple

from jax import Array

from jaxts.backend import special, xp


class Test(NamedTuple):
    """A test's numbers. `critical` holds the 1%, 5% and 10% critical values."""

    statistic: Array
    pvalue: Array
    nobs: Array
    lags: Array | None = None
    df: Array | None = None
    critical: Array | None = None


def chi2_tail(statistic: Array, df: Array | int) -> Array:
    """The upper tail probability; NaN with no degrees of freedom."""
    df = xp.asarray(df, statistic.dtype)
    return xp.where(df > 0, special.gammaincc(xp.maximum(df, 1) / 2, statistic / 2), xp.nan)


def f_tail(statistic: Array, top: Array | int, bottom: Array) -> Array:
    """The upper tail probability of the F distribution."""
    top, bottom = xp.asarray(top, statistic.dtype), xp.asarray(bottom, statistic.dtype)
    return special.betainc(bottom / 2, top / 2, bottom / (bottom + top * statistic))


def t_tails(statistic: Array, df: Array) -> Array:
    """The two-sided probability of Student's t."""
    return f_tail(statistic**2, 1, df)


def normal_tails(statistic: Array) -> Array:
    """The two-sided probability of the standard normal."""
    return 2 * special.ndtr(-xp.abs(statistic))
