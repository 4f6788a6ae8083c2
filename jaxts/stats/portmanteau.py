"""The Ljung-Box and Box-Pierce tests, their degrees of freedom, and the correlogram."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
from jax import Array

from jaxts.annotations import PerSeries, Series
from jaxts.arguments import checks_keywords, whole_number
from jaxts.backend import lax, xp
from jaxts.execution.dispatch import take_data
from jaxts.execution.padding import Lags
from jaxts.filters.polynomials import delay
from jaxts.inputs.labelling import Axis
from jaxts.inputs.tables import FrameOptions
from jaxts.models.blocks import Range
from jaxts.results.records import Tabular, record
from jaxts.results.state import FitBase, FitState
from jaxts.stats.correlation import NO_PAIRS, lags_or_default, pair_counts, sample_acf
from jaxts.stats.hypothesis_tests import Test, TestResult, TestsByLag, chi2_tail, up_to
from jaxts.stats.missing import all_or_nothing, count_values
from jaxts.stats.regression import Regression
from jaxts.stats.statistic import DataOrFit, Needs, Statistic, compute, residuals_or_data

DEFAULT_LAGS = 10


@record
class Correlogram(Tabular):
    """Autocorrelations from lag 1, on the last axis.

    Attributes:
        acf: The autocorrelations.
        stderr: Their standard error under white noise.
        bartlett: Their standard error if all those at this lag and later are zero.
        tvalue: `acf / bartlett`.
        q: The Ljung-Box statistic up to each lag.
        pvalue: Its p-value.
        pairs: How many pairs of values each lag rests on. Gaps take some away.
    """

    acf: PerSeries
    stderr: PerSeries
    bartlett: PerSeries
    tvalue: PerSeries
    q: PerSeries
    pvalue: PerSeries
    pairs: PerSeries

    def _columns(self) -> dict[str, PerSeries]:
        # With no gaps, the pairs say nothing that the length does not.
        gaps = self._panel is not None and self._panel.gaps.any()
        return {name: x for name, x in super()._columns().items() if gaps or name != "pairs"}

    def _axis(self) -> Axis:
        return self._numbered("lag", 1)


@checks_keywords
def ljung_box(
    y: DataOrFit,
    lags: int | Sequence[int] | None = None,
    ddof: int = 0,
    **frame: Unpack[FrameOptions],
) -> TestResult:
    """The Ljung-Box test for autocorrelation: Q = n (n + 2) sum of r[k]² / (n - k).

    Args:
        y: The data, or a fit or a regression for its residuals.
        lags: The last lag, or a list for a test at each. By default 10, or two seasons for a
            seasonal fit: at most n / 5, but enough to leave 3 degrees of freedom.
        ddof: Degrees of freedom to subtract, besides a fit's estimated ARMA coefficients.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `statistic`, its chi-squared `pvalue` and `df`, with a last axis for a list of lags.
        With no degree of freedom left, the p-value is NaN.

    Examples:
        >>> import jaxts as jt
        >>> jt.ljung_box(jt.datasets.nile()["volume"], [5, 10]).statistic.round(2)
        array([63.97, 88.13])
    """
    return _run_portmanteau(y, lags, ddof, True, frame)


@checks_keywords
def box_pierce(
    y: DataOrFit,
    lags: int | Sequence[int] | None = None,
    ddof: int = 0,
    **frame: Unpack[FrameOptions],
) -> TestResult:
    """The Box-Pierce test for autocorrelation: Q = n sum of r[k]².

    Args:
        y: The data, or a fit or a regression for its residuals.
        lags: The last lag, or a list for a test at each. The default is that of `ljung_box`.
        ddof: Degrees of freedom to subtract, besides a fit's estimated ARMA coefficients.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `statistic`, its chi-squared `pvalue` and `df`, as for `ljung_box`.

    Examples:
        >>> import jaxts as jt
        >>> test = jt.box_pierce(jt.datasets.nile()["volume"])
        >>> print(f"Q = {test.statistic:.2f} on {test.df} df")
        Q = 83.23 on 10 df
    """
    return _run_portmanteau(y, lags, ddof, False, frame)


@checks_keywords
def correlogram(
    y: DataOrFit, lags: int | None = None, **frame: Unpack[FrameOptions]
) -> Correlogram:
    """The ACF from lag 1, with its standard errors, t ratios and Ljung-Box tests.

    Args:
        y: The data, or a fit or a regression for its residuals.
        lags: The last lag. By default 10 log10(n), for the longest series.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A table of `acf`, its white-noise `stderr` and its `bartlett` error, `tvalue`, and the
        Ljung-Box `q` and `pvalue`. Each is (lags,), or (series, lags).

    Examples:
        >>> import jaxts as jt
        >>> table = jt.correlogram(jt.datasets.nile()["volume"], 3)
        >>> print(table.acf.round(2), table.bartlett.round(2))
        [0.5  0.38 0.33] [0.1  0.12 0.13]
    """
    data = take_data(residuals_or_data(y), None, frame)
    lags = lags_or_default(lags, data, least=1)
    title = f"the ACF to lag {lags}"
    needs = Needs(lags + 1, gaps=True)
    statistic = Statistic(
        _correlogram,
        title,
        needs,
        {"lags": lags},
        takes=("extra", "gaps"),
        undefined=NO_PAIRS,
        width=lags,
    )
    table, panel = compute(statistic, data, {}, extra=fitted_coefficients(y))
    return replace(table, _panel=panel)


class _DefaultLags(NamedTuple):
    """The rule for a test that was given no lags.

    Attributes:
        usual: The lags of a series that is long enough for them.
        most: A bound on what the rule can choose.
    """

    usual: int
    most: int


def _run_portmanteau(
    y: DataOrFit, lags: int | Sequence[int] | None, ddof: int, ljung: bool, frame: FrameOptions
) -> TestResult:
    fitted = whole_number("ddof", ddof) + fitted_coefficients(y)
    period = max(model.period for model in y._state.models) if isinstance(y, FitBase) else 1
    checked = _read_lags(lags, fitted, period)
    statistic = portmanteau(checked, ljung)
    test, panel = compute(statistic, y, frame, extra=fitted)
    kind = TestResult if isinstance(checked, int | _DefaultLags) else TestsByLag
    return kind.of(test, panel, statistic.title, f"no autocorrelation {up_to(checked)}")


def portmanteau(lags: int | tuple[int, ...] | _DefaultLags, ljung: bool) -> Statistic:
    """The Ljung-Box or the Box-Pierce test. Its extra is the number of fitted coefficients."""
    title = f"{'Ljung-Box' if ljung else 'Box-Pierce'} test"
    return Statistic(
        _portmanteau_test,
        f"{title} with {lags} lags" if isinstance(lags, int) else title,
        Needs(3 if isinstance(lags, _DefaultLags) else int(np.max(lags)) + 1, gaps=True),
        {"lags": lags, "ljung": ljung},
        takes=("extra", "gaps"),
        undefined=NO_PAIRS,
        width=len(lags) if type(lags) is tuple else None,
    )


def _portmanteau_test(
    y: Series, ddof: Array, lags: Lags | _DefaultLags, gaps: bool, ljung: bool
) -> Test:
    """Ljung and Box's statistic, or else Box and Pierce's, up to one lag or each of several."""
    fitted = ddof.astype(xp.int32)
    if isinstance(lags, _DefaultLags):
        # Some degrees of freedom must be left after those that a fit takes.
        least = xp.where(fitted > 0, xp.minimum(fitted + 3, lags.most), 1)
        chosen = xp.maximum(default_lags(y, lags.usual), least)
    else:
        chosen = xp.asarray(lags.wanted, xp.int32)
    most = lags.most
    r = sample_acf(y, Lags(most, most), gaps)[1:]
    pairs = pair_counts(y, most, gaps)
    if ljung:
        terms = _ljung_box_terms(r, pairs[0], pairs[1:])
    else:
        terms = r**2 * (pairs[1:] + xp.arange(1, most + 1, dtype=y.dtype))
    statistic = all_or_nothing(xp.cumsum(terms)[chosen - 1])
    df = chosen - fitted
    nobs = xp.broadcast_to(count_values(y), chosen.shape)
    return Test(statistic, chi2_tail(statistic, df), nobs, chosen, df)


def _correlogram(y: Series, ddof: Array, lags: Lags, gaps: bool) -> Correlogram:
    """Autocorrelations with their errors, and the Ljung-Box statistic up to each lag."""
    r = sample_acf(y, lags, gaps)[1:]
    pairs = pair_counts(y, lags.most, gaps)
    count, pairs = pairs[0], pairs[1:]
    lag = xp.arange(1, lags.most + 1, dtype=y.dtype)
    stderr = lax.rsqrt(pairs + lag)
    bartlett = stderr * xp.sqrt(1 + 2 * delay(xp.cumsum(r**2), 1))
    q = _ljung_box_terms(r, count, pairs).cumsum()
    pvalue = chi2_tail(q, lag - ddof)
    return Correlogram(r, stderr, bartlett, r / bartlett, q, pvalue, pairs.clip(0).astype(xp.int32))


def _ljung_box_terms(r: Array, count: Array, pairs: Array) -> Array:
    """Each squared autocorrelation over its variance under white noise.

    That is n (n + 2) r^2 / (n - k) with no gaps, and Stoffer and Toloi's form with them.
    """
    divisors = pairs + xp.arange(1, r.size + 1, dtype=r.dtype)
    return (count + 2) / count * (r * divisors) ** 2 / pairs


def fitted_coefficients(y: DataOrFit | FitState) -> PerSeries:
    """The degrees of freedom that a test of residuals loses, for each series.

    A fit loses one for each estimate that moves its predicted mean and has no units: an AR, MA
    or memory coefficient, but not a mean. Variances that move it count as their ratios, as in a
    local level. A regression loses one for each AR coefficient of its errors. Plain data lose none.
    """
    if isinstance(y, Regression):
        return y.ar.shape[-1]
    if not isinstance(state := y._state if isinstance(y, FitBase) else y, FitState):
        return 0
    moving = {name for model in state.models for name in model.mean_parameters}
    with_units = [x for model in state.models for x in model.layout.blocks if x.unit_power]
    variances = moving & {x.names[0] for x in with_units if isinstance(x, Range) and x.lower == 0}

    def estimated(names: set[str]) -> np.ndarray:
        return (state.free() & np.isin(state.names, list(names))).sum(axis=1, dtype=float)

    ratios = np.minimum(estimated(variances), max(len(variances) - 1, 0))
    return estimated(moving - {name for x in with_units for name in x.names}) + ratios


def default_lags(y: Series, usual: int = DEFAULT_LAGS) -> Array:
    """The usual number, but no more than a fifth of the values."""
    return xp.clip(count_values(y) // 5, 1, usual).astype(xp.int32)


def _read_lags(
    lags: Any, fitted: PerSeries, period: int = 1
) -> int | tuple[int, ...] | _DefaultLags:
    """A user's lags, checked: one number, several, or None for the rule."""
    if lags is None:
        usual = 2 * period if period > 1 else DEFAULT_LAGS
        return _DefaultLags(usual, max(usual, int(np.max(fitted)) + 3))
    if not np.ndim(lags):
        return whole_number("lags", lags, 1)
    if not len(lags):
        raise ValueError("lags is empty, but needs a number or more.")
    return tuple(whole_number("Each of lags", lag, 1) for lag in lags)
