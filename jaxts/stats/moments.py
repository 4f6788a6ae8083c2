"""The mean, standard deviation, skewness and kurtosis, and the Jarque-Bera test of normality."""

from dataclasses import replace
from typing import Unpack

from jaxts.annotations import PerSeries, Series
from jaxts.arguments import checks_keywords
from jaxts.backend import xp
from jaxts.filters.linalg import dot
from jaxts.inputs.tables import FrameOptions
from jaxts.results.records import Record, record
from jaxts.stats.hypothesis_tests import Test, TestResult, normal_tails, t_tails
from jaxts.stats.missing import centre, count_values, extremes, mean_value, safe_unit
from jaxts.stats.statistic import DataOrFit, Needs, Statistic, compute


@record
class Description(Record):
    """Moments, with t ratios and two-sided p-values for each being zero.

    `kurtosis` is the excess over 3. The tests take the values as independent.
    """

    mean: PerSeries
    std: PerSeries
    minimum: PerSeries
    maximum: PerSeries
    skewness: PerSeries
    kurtosis: PerSeries
    nobs: PerSeries
    mean_t: PerSeries
    mean_pvalue: PerSeries
    skewness_t: PerSeries
    skewness_pvalue: PerSeries
    kurtosis_t: PerSeries
    kurtosis_pvalue: PerSeries


@checks_keywords
def describe(y: DataOrFit, **frame: Unpack[FrameOptions]) -> Description:
    """The mean, standard deviation, skewness and excess kurtosis, with tests against zero.

    Args:
        y: The data, or a fit or a regression for its residuals.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        `mean`, `std`, `minimum`, `maximum`, `skewness`, `kurtosis` and `nobs`, with t ratios and
        p-values such as `mean_t` and `mean_pvalue`. Each has one value for each series.

    Examples:
        >>> import jaxts as jt
        >>> growth = 100 * jt.returns(jt.datasets.macrodata()["realgdp"], log=True)
        >>> moments = jt.describe(growth)
        >>> print(f"{moments.mean:.2f} {moments.std:.2f} {moments.kurtosis:.2f}")
        0.78 0.88 1.05
    """
    moments, panel = compute(MOMENTS, y, frame)
    return replace(moments, _panel=panel)


@checks_keywords
def jarque_bera(y: DataOrFit, **frame: Unpack[FrameOptions]) -> TestResult:
    """The Jarque-Bera test of normality: n (skewness² / 6 + excess kurtosis² / 24).

    Args:
        y: The data, or a fit or a regression for its residuals.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `statistic`, and its `pvalue` from chi-squared with 2 degrees of freedom.

    Examples:
        >>> import jaxts as jt
        >>> growth = jt.returns(jt.datasets.macrodata()["realgdp"], log=True)
        >>> test = jt.jarque_bera(growth)
        >>> print(f"{test.statistic:.2f}, p = {test.pvalue:.3f}")
        10.70, p = 0.005
    """
    test, panel = compute(JARQUE_BERA, y, frame)
    return TestResult.of(test, panel, JARQUE_BERA.title, "the values are normally distributed")


def _moments(y: Series) -> Description:
    unit = safe_unit(y)
    deviations, count = centre(y / unit)
    biased_std = xp.sqrt(dot(deviations, deviations) / count)
    z = deviations / biased_std
    skewness, kurtosis = xp.sum(z**3) / count, xp.sum(z**4) / count - 3
    mean = mean_value(y)
    std = unit * biased_std * xp.sqrt(count / (count - 1))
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


def _jarque_bera(y: Series) -> Test:
    moments = _moments(y)
    statistic = moments.skewness_t**2 + moments.kurtosis_t**2
    return Test(statistic, xp.exp(-statistic / 2), moments.nobs, df=xp.int32(2))


MOMENTS = Statistic(_moments, "the moments", Needs(2, gaps=True))


JARQUE_BERA = Statistic(_jarque_bera, "Jarque-Bera test", Needs(3, gaps=True))
