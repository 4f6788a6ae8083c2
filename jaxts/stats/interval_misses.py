"""Likelihood-ratio tests of a run of misses: 1 for a miss, 0 for none, NaN if unknown."""

from jax import Array

from jaxts.backend import special, xp
from jaxts.stats.significance import Test, chi2_tail


def kupiec(misses: Array, share: float) -> Test:
    """Whether the misses, along the last axis, come at this rate."""
    ones, zeros = (xp.sum(misses == value, axis=-1) for value in (1, 0))
    stated = ones * xp.log(share) + zeros * xp.log1p(-share)
    return _test(2 * (_best_loglik(ones, zeros) - stated), ones + zeros, 1)


def independence(misses: Array) -> Test:
    """Whether a miss is as likely after a miss as after none."""

    def count(before: int, after: int) -> Array:
        return xp.sum((misses[..., :-1] == before) & (misses[..., 1:] == after), axis=-1)

    stay, start, stop, go_on = count(0, 0), count(0, 1), count(1, 0), count(1, 1)
    markov = _best_loglik(start, stay) + _best_loglik(go_on, stop)
    pooled = _best_loglik(start + go_on, stay + stop)
    return _test(2 * (markov - pooled), stay + start + stop + go_on, 1)


def christoffersen(misses: Array, share: float) -> Test:
    """Both at once: the test of conditional coverage."""
    rate = kupiec(misses, share)
    return _test(rate.statistic + independence(misses).statistic, rate.nobs, 2)


def _best_loglik(ones: Array, zeros: Array) -> Array:
    total = xp.maximum(ones + zeros, 1)
    return special.xlogy(ones, ones / total) + special.xlogy(zeros, zeros / total)


def _test(statistic: Array, nobs: Array, df: int) -> Test:
    statistic = xp.where(nobs > 0, xp.maximum(statistic, 0), xp.nan)
    return Test(statistic, chi2_tail(statistic, df), nobs, df=xp.full_like(statistic, df))
