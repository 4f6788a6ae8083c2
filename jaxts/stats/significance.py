"""A test's numbers, and the tails of the distributions that give its p-value."""

import math
from typing import NamedTuple

from jax import Array

from jaxts.backend import lax, special, xp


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
    tail = special.betainc(bottom / 2, top / 2, bottom / (bottom + top * statistic))
    if xp.finfo(statistic.dtype).bits == 64:
        return tail
    # In float32 a large sample costs the beta function more digits than Bartlett's limit loses.
    limit = chi2_tail((bottom + top / 2 - 1) * xp.log1p(top * statistic / bottom), top)
    return xp.where(bottom > 200 * top, limit, tail)


def t_tails(statistic: Array, df: Array) -> Array:
    """The two-sided probability of Student's t."""
    return f_tail(statistic**2, 1, df)


def normal_tails(statistic: Array) -> Array:
    """The two-sided probability of the standard normal."""
    return 2 * special.ndtr(-xp.abs(statistic))


def t_multiple(normal_multiple: Array, df: Array) -> Array:
    """The point of Student's t that has the tails of this point of the normal."""
    target = xp.log(normal_tails(normal_multiple))
    peak = xp.exp(special.gammaln((df + 1) / 2) - special.gammaln(df / 2)) / xp.sqrt(math.pi * df)

    def improve(_: Array, t: Array) -> Array:
        # Newton's method is safe here, since the tails' log is concave in the log of t.
        tails = t_tails(t, df)
        density = peak * xp.exp(-(df + 1) / 2 * xp.log1p(t**2 / df))
        return t * xp.exp((xp.log(tails) - target) * tails / (2 * t * density))

    return lax.fori_loop(0, 6, improve, normal_multiple * xp.ones_like(df))
