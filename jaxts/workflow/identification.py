"""Correlations and spectra. Each takes one series or a batch, and works under `jit` and `vmap`.

A fit or a regression stands for its residuals.
"""

import math
from typing import Any, Unpack

import numpy as np

from jaxts.arguments import one_of, whole_number
from jaxts.inputs import ragged
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import FrameOptions
from jaxts.results.descriptions import EACF, Correlogram, MemoryEstimate, Periodogram
from jaxts.results.evaluation import Statistic
from jaxts.results.fit import Fit
from jaxts.results.regression import Regression
from jaxts.results.residuals import estimated_dynamics
from jaxts.spelling import checks_keywords
from jaxts.stats import correlation, spectral
from jaxts.stats import eacf as extended
from jaxts.stats.guard import Needs
from jaxts.stats.lag_bounds import fine_bound
from jaxts.workflow.lifting import Arrays, along_lags, compute, residuals_of, take_data, take_pair

MAX_REGRESSION_LAGS = 400
_NO_ROWS = "an autoregression is singular, or has too few rows with no gap"
_NO_PAIRS = "no two values lie one of those lags apart"


@checks_keywords
def autocovariance(y: Any, lags: int | None = None, **frame: Unpack[FrameOptions]) -> Any:
    """Sample autocovariances at lags 0 to `lags`, divided by the length. Lags are as for `acf`.

    With gaps, each sum is over the pairs that exist and is divided by their number
    plus the lag, as in R.
    """
    data = take_data(residuals_of(y), None, frame)
    lags = _lags(lags, data)
    needs = Needs(lags + 1, gaps=True, constant=True)
    title = f"the autocovariances to lag {lags}"
    statistic = Statistic(
        correlation.autocovariance, title, needs, {"lags": lags}, takes=("gaps",), width=lags + 1
    )
    return along_lags(*compute(statistic, data, {}), "autocovariance")


@checks_keywords
def acf(y: Any, lags: int | None = None, **frame: Unpack[FrameOptions]) -> Any:
    """Sample autocorrelations at lags 0 to `lags`. `correlogram` adds their errors.

    By default `lags` is 10 log10(n), for the longest series.

    >>> import jaxts as jt
    >>> jt.acf([1, 2, 3, 4], 2).round(2)
    array([ 1.  ,  0.25, -0.3 ])
    """
    data = take_data(residuals_of(y), None, frame)
    lags = _lags(lags, data)
    needs = Needs(lags + 1, gaps=True)
    statistic = Statistic(
        correlation.acf,
        f"the ACF to lag {lags}",
        needs,
        {"lags": lags},
        takes=("gaps",),
        width=lags + 1,
    )
    return along_lags(*compute(statistic, data, {}), "acf")


@checks_keywords
def pacf(
    y: Any,
    lags: int | None = None,
    *,
    method: str = "durbin-levinson",
    **frame: Unpack[FrameOptions],
) -> Any:
    """Sample partial autocorrelations at lags 0 to `lags`. Their standard error is 1 / sqrt(n).

    "durbin-levinson" always stays within [-1, 1]. "ols" takes the last coefficient
    of each least-squares autoregression, and needs over twice as many points as lags.
    By default `lags` is 10 log10(n), and under n / 2.

    With gaps, the first uses the pairs that exist, which `correlogram` counts, and the
    second the complete rows.
    """
    one_of("method", method, ("durbin-levinson", "ols"))
    data = take_data(residuals_of(y), None, frame)
    by_rows = method == "ols"
    if lags is None:
        lags = max(min(_lags(None, data), _longest(data) // 2 - 1), 1)
    lags = whole_number("lags", lags, 1, MAX_REGRESSION_LAGS if by_rows else 100_000)
    cause = "with these gaps, no process has the correlations found. Use fewer lags, or fill them"
    statistic = Statistic(
        correlation.pacf,
        f"the PACF to lag {lags}",
        Needs((lags + 1) * (2 if by_rows else 1), gaps=True),
        {"lags": lags, "method": method},
        takes=("gaps",),
        undefined=_NO_ROWS if by_rows else cause,
        bound=fine_bound,
        columns_a_lag=2 if by_rows else 0,
        width=lags + 1,
    )
    return along_lags(*compute(statistic, data, {}), "pacf")


@checks_keywords
def correlogram(y: Any, lags: int | None = None, **frame: Unpack[FrameOptions]) -> Correlogram:
    """The ACF from lag 1, with white-noise and Bartlett errors, t ratios and Ljung-Box tests."""
    data, fitted = take_data(residuals_of(y), None, frame), 0
    lags = _lags(lags, data, least=1)
    if isinstance(y, Fit):
        fitted = estimated_dynamics(y._state)  # type: ignore[assignment]
    elif isinstance(y, Regression):
        fitted = y.ar.shape[-1]
    title = f"the ACF to lag {lags}"
    needs = Needs(lags + 1, gaps=True)
    statistic = Statistic(
        correlation.correlogram,
        title,
        needs,
        {"lags": lags},
        takes=("extra", "gaps"),
        undefined=_NO_PAIRS,
        width=lags,
    )
    columns, panel = compute(statistic, data, {}, extra=fitted)
    return Correlogram(*columns, _panel=panel)


@checks_keywords
def ccf(x: Any, y: Any, lags: int | None = None, **frame: Unpack[FrameOptions]) -> Any:
    """Cross-correlations corr(x[t + k], y[t]) for k from -lags to lags, as in R.

    A peak at a negative lag means that x leads y. By default `lags` is 10 log10(n / 2).
    """
    pair = take_pair(x, y, frame)
    lags = _lags(lags, pair, share=0.5)
    cause = "the second series is constant or infinite, or shares too few times with the first"
    needs = Needs(lags + 1, gaps=True)
    statistic = Statistic(
        correlation.ccf,
        f"the CCF to lag {lags}",
        needs,
        {"lags": lags},
        takes=("pair",),
        undefined=cause,
        width=2 * lags + 1,
    )
    return along_lags(*compute(statistic, pair, {}), "ccf", -lags)


@checks_keywords
def eacf(y: Any, max_p: int = 7, max_q: int = 13, **frame: Unpack[FrameOptions]) -> EACF:
    """Tsay and Tiao's extended autocorrelations, with their X/O table and suggested order."""
    max_p, max_q = whole_number("max_p", max_p, most=40), whole_number("max_q", max_q, most=40)
    title = f"the EACF to order ({max_p}, {max_q})"
    needs = Needs(2 * (max_p + max_q + 2), gaps=True)
    options = {"max_p": max_p, "max_q": max_q}
    statistic = Statistic(
        extended.eacf, title, needs, options, undefined=_NO_ROWS, columns=needs.least
    )
    tables, panel = compute(statistic, y, frame)
    return EACF(*tables, _panel=panel)


@checks_keywords
def periodogram(y: Any, **frame: Unpack[FrameOptions]) -> Periodogram:
    """|sum of y[t] exp(-i w t)|^2 / (2 pi n) at the Fourier frequencies w in (0, pi].

    It is on the scale of `Implied.spectrum`.
    """
    statistic = Statistic(
        spectral.periodogram, "the periodogram", Needs(2, constant=True), timewise=True
    )
    (power, frequency), panel = compute(statistic, y, frame)
    if panel is None:
        return Periodogram(*(x[..., : x.shape[-1] // 2] for x in (frequency, power)))
    halves = panel.lengths // 2
    table = np.full((2, len(panel), halves.max()), np.nan)
    places = ragged.ranges(ragged.offsets(panel.widths) + panel.leads, halves)
    table[:, ragged.owners(halves), ragged.ranks(halves)] = frequency[places], power[places]
    return Periodogram(*(table[:, 0] if panel.single else table), _panel=panel)


@checks_keywords
def gph(y: Any, exponent: float = 0.5, **frame: Unpack[FrameOptions]) -> MemoryEstimate:
    """Geweke and Porter-Hudak's log-periodogram estimate of d, from n^exponent frequencies."""
    return _memory(spectral.gph, "Log-periodogram (GPH)", y, exponent, frame)


@checks_keywords
def local_whittle(y: Any, exponent: float = 0.65, **frame: Unpack[FrameOptions]) -> MemoryEstimate:
    """Robinson's local Whittle estimate of d, from n^exponent frequencies.

    Its standard error holds for d between -0.5 and 0.75. Above that, difference first.
    """
    return _memory(spectral.local_whittle, "Local Whittle", y, exponent, frame)


def _memory(function: Any, name: str, y: Any, exponent: float, frame: Any) -> MemoryEstimate:
    if not 0 < exponent < 1:
        raise ValueError(f"exponent must be between 0 and 1, but is {exponent}.")
    cause = "that exponent leaves fewer than two frequencies, or one of them has no power"
    statistic = Statistic(
        function, f"the {name} estimate", Needs(8), {"exponent": float(exponent)}, undefined=cause
    )
    (d, stderr, frequencies), panel = compute(statistic, y, frame)
    return MemoryEstimate(d, stderr, frequencies, method=name, _panel=panel)


def _lags(lags: int | None, data: Panel | Arrays, least: int = 0, share: float = 1) -> int:
    """The lags that were asked for, or else 10 log10 of a share of the length."""
    if lags is not None:
        return whole_number("lags", lags, least)
    count = max(_longest(data), 2)
    return max(min(int(10 * math.log10(share * count) + 1e-9), count - 1), 1)


def _longest(data: Panel | Arrays) -> int:
    return int(data.counts.max()) if isinstance(data, Panel) else data.y.shape[-1]
