"""The Ljung-Box and Box-Pierce tests."""

from typing import NamedTuple

from jax import Array

from jaxts.backend import xp
from jaxts.stats.correlation import acf, ljung_box_terms, pair_counts
from jaxts.stats.lag_bounds import Lags
from jaxts.stats.missing import all_or_nothing, count_values
from jaxts.stats.significance import Test, chi2_tail

USUAL_LAGS = 10


class Reach(NamedTuple):
    """The rule for a test that was given no lags.

    Attributes:
        usual: The lags of a series that is long enough for them.
        most: A bound on what the rule can choose.
    """

    usual: int
    most: int


def default_lags(y: Array, usual: int = USUAL_LAGS) -> Array:
    """The usual number, but no more than a fifth of the values."""
    return xp.clip(count_values(y) // 5, 1, usual).astype(xp.int32)


def portmanteau_test(y: Array, ddof: Array, lags: Lags | Reach, gaps: bool, ljung: bool) -> Test:
    """Ljung and Box's statistic, or else Box and Pierce's, up to one lag or each of several."""
    fitted = ddof.astype(xp.int32)
    if isinstance(lags, Reach):
        # Some degrees of freedom must be left after those that a fit takes.
        least = xp.where(fitted > 0, xp.minimum(fitted + 3, lags.most), 1)
        chosen = xp.maximum(default_lags(y, lags.usual), least)
    else:
        chosen = xp.asarray(lags.wanted, xp.int32)
    most = lags.most
    r = acf(y, Lags(most, most), gaps)[1:]
    pairs = pair_counts(y, most, gaps)
    if ljung:
        terms = ljung_box_terms(r, pairs[0], pairs[1:])
    else:
        terms = r**2 * (pairs[1:] + xp.arange(1, most + 1, dtype=y.dtype))
    statistic = all_or_nothing(xp.cumsum(terms)[chosen - 1])
    df = chosen - fitted
    nobs = xp.broadcast_to(count_values(y), chosen.shape)
    return Test(statistic, chi2_tail(statistic, df), nobs, chosen, df)
