"""The Ljung-Box and Box-Pierce tests."""

from jax import Array

from jaxts.backend import xp
from jaxts.recursions.linalg import dot
from jaxts.stats.correlation import acf, ljung_box_terms, pair_counts
from jaxts.stats.missing import count_values
from jaxts.stats.significance import Test, chi2_tail


def portmanteau_test(y: Array, ddof: Array, lags: int, gaps: bool, ljung: bool) -> Test:
    """Ljung and Box's statistic, or else Box and Pierce's."""
    r, pairs = acf(y, lags, gaps)[1:], pair_counts(y, lags, gaps)
    if ljung:
        statistic = ljung_box_terms(r, pairs[0], pairs[1:]).sum()
    else:
        statistic = dot(r**2, pairs[1:] + xp.arange(1, lags + 1, dtype=y.dtype))
    df = lags - ddof.astype(xp.int32)
    return Test(statistic, chi2_tail(statistic, df), count_values(y), xp.int32(lags), df)
