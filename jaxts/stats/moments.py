"""The mean, spread, skewness and kurtosis, and Jarque and Bera's test of normality."""

from typing import NamedTuple

from jax import Array

from jaxts.backend import xp
from jaxts.recursions.linalg import dot
from jaxts.stats.missing import centre, count_values, extremes, mean_value, safe_unit
from jaxts.stats.significance import Test, normal_tails, t_tails


class Description(NamedTuple):
    mean: Array
    std: Array
    minimum: Array
    maximum: Array
    skewness: Array
    kurtosis: Array
    nobs: Array
    mean_t: Array
    mean_pvalue: Array
    skewness_t: Array
    skewness_pvalue: Array
    kurtosis_t: Array
    kurtosis_pvalue: Array


def describe(y: Array) -> Description:
    unit = safe_unit(y)
    deviations, count = centre(y / unit)
    spread = xp.sqrt(dot(deviations, deviations) / count)
    z = deviations / spread
    skewness, kurtosis = xp.sum(z**3) / count, xp.sum(z**4) / count - 3
    mean = mean_value(y)
    std = unit * spread * xp.sqrt(count / (count - 1))
    mean_t = mean / std * xp.sqrt(count)
    skewness_t = skewness / xp.sqrt(6 / count)
    kurtosis_t = kurtosis / xp.sqrt(24 / count)
    return Description(
        mean,
        std,
        *extremes(y),
        skewness,
        kurtosis,
        count_values(y),
        mean_t,
        t_tails(mean_t, count - 1),
        skewness_t,
        normal_tails(skewness_t),
        kurtosis_t,
        normal_tails(kurtosis_t),
    )


def jarque_bera(y: Array) -> Test:
    moments = describe(y)
    statistic = moments.skewness_t**2 + moments.kurtosis_t**2
    return Test(statistic, xp.exp(-statistic / 2), moments.nobs, df=xp.int32(2))
