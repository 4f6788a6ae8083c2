"""The mean, spread, skewness and kurtosis, and Jarque and Bera's test of normality.

A fit or a regression stands for its residuals.
"""

from typing import Any, NamedTuple, Unpack

from jax import Array

from jaxts.arguments import checks_keywords
from jaxts.backend import xp
from jaxts.filters.linalg import dot
from jaxts.inputs.tables import FrameOptions
from jaxts.results.records import Record, record
from jaxts.stats.hypothesis_tests import Test, TestResult, normal_tails, t_tails
from jaxts.stats.missing import centre, count_values, extremes, mean_value, safe_unit
from jaxts.stats.statistic import Needs, Statistic, compute


class _Moments(NamedTuple):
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


def _moments(y: Array) -> _Moments:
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
    return _Moments(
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


def _jarque_bera(y: Array) -> Test:
    moments = _moments(y)
    statistic = moments.skewness_t**2 + moments.kurtosis_t**2
    return Test(statistic, xp.exp(-statistic / 2), moments.nobs, df=xp.int32(2))


@record
class Description(Record):
    """Moments, with t ratios and two-sided p-values for each being zero.

    `kurtosis` is the excess over 3. The tests take the values as independent.
    """

    mean: Any
    std: Any
    minimum: Any
    maximum: Any
    skewness: Any
    kurtosis: Any
    nobs: Any
    mean_t: Any
    mean_pvalue: Any
    skewness_t: Any
    skewness_pvalue: Any
    kurtosis_t: Any
    kurtosis_pvalue: Any


MOMENTS = Statistic(_moments, "the moments", Needs(2, gaps=True))

JARQUE_BERA = Statistic(_jarque_bera, "Jarque-Bera test", Needs(3, gaps=True))


@checks_keywords
def jarque_bera(y: Any, **frame: Unpack[FrameOptions]) -> TestResult:
    """Test normality by skewness and kurtosis."""
    test, panel = compute(JARQUE_BERA, y, frame)
    return TestResult.of(test, panel, JARQUE_BERA.title, "the values are normally distributed")


@checks_keywords
def describe(y: Any, **frame: Unpack[FrameOptions]) -> Description:
    """The mean, spread, skewness and excess kurtosis, with a test of each being zero."""
    numbers, panel = compute(MOMENTS, y, frame)
    return Description(*numbers, _panel=panel)
