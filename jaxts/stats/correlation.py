"""Sample autocovariances, autocorrelations, partial autocorrelations and cross-correlations."""

import math
from typing import Annotated, Unpack

from jax import Array

from jaxts.annotations import LikeData, Series
from jaxts.arguments import checks_keywords, one_of, whole_number
from jaxts.backend import lax, matmul, with_entry, xp
from jaxts.execution.dispatch import Arrays, take_data
from jaxts.execution.padding import Lags, fine_bound
from jaxts.filters.autocovariances import durbin_levinson
from jaxts.filters.linalg import dot
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import FrameOptions
from jaxts.models.sample import span
from jaxts.stats.least_squares import MAX_REGRESSION_LAGS, solve
from jaxts.stats.missing import all_or_nothing, centre, mean_value, rows_lost, safe_unit, unit_scale
from jaxts.stats.statistic import (
    DataOrFit,
    Needs,
    Outcome,
    Statistic,
    along_lags,
    compute,
    in_squared_units,
    residuals_or_data,
    take_pair,
)
from jaxts.stats.transforms import lagged_columns

_MAX_DIRECT_LAGS = 24
NO_ROWS = "an autoregression is singular, or has too few rows with no gap"
NO_PAIRS = "no two values lie one of those lags apart"


@checks_keywords
def acf(y: DataOrFit, lags: int | None = None, **frame: Unpack[FrameOptions]) -> LikeData:
    """The sample autocorrelation function (ACF). `correlogram` adds its standard errors.

    Args:
        y: The data, or a fit or a regression for its residuals.
        lags: The last lag. By default 10 log10(n), for the longest series.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        (lags + 1,) for lags 0 to `lags`, or (series, lags + 1); labelled if the data were.

    Examples:
        >>> import jaxts as jt
        >>> jt.acf([1, 2, 3, 4], 2).round(2)
        array([ 1.  ,  0.25, -0.3 ])
    """
    data = take_data(residuals_or_data(y), None, frame)
    lags = lags_or_default(lags, data)
    needs = Needs(lags + 1, gaps=True)
    statistic = Statistic(
        sample_acf,
        f"the ACF to lag {lags}",
        needs,
        {"lags": lags},
        takes=("gaps",),
        width=lags + 1,
    )
    return along_lags(*compute(statistic, data, {}), "acf")


@checks_keywords
def autocovariance(
    y: DataOrFit, lags: int | None = None, **frame: Unpack[FrameOptions]
) -> LikeData:
    """Sample autocovariances: the sum of (y[t] - mean) (y[t + k] - mean), divided by n.

    With gaps, each sum is over the pairs that exist and is divided by their number
    plus the lag, as in R.

    Args:
        y: The data, or a fit or a regression for its residuals.
        lags: The last lag. By default 10 log10(n), for the longest series.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        (lags + 1,) for lags 0 to `lags`, or (series, lags + 1); labelled if the data were.

    Examples:
        >>> import jaxts as jt
        >>> jt.autocovariance([1, 2, 3, 4], 2).round(4)
        array([ 1.25  ,  0.3125, -0.375 ])
    """
    data = take_data(residuals_or_data(y), None, frame)
    lags = lags_or_default(lags, data)
    needs = Needs(lags + 1, gaps=True, constant=True)
    title = f"the autocovariances to lag {lags}"
    statistic = Statistic(
        _sample_autocovariance, title, needs, {"lags": lags}, takes=("gaps",), width=lags + 1
    )
    return along_lags(*compute(statistic, data, {}), "autocovariance")


@checks_keywords
def pacf(
    y: DataOrFit,
    lags: int | None = None,
    *,
    method: str = "durbin-levinson",
    **frame: Unpack[FrameOptions],
) -> LikeData:
    """The sample partial autocorrelation function (PACF). Its standard error is 1 / sqrt(n).

    Args:
        y: The data, or a fit or a regression for its residuals.
        lags: The last lag. By default 10 log10(n), and under n / 2.
        method: "durbin-levinson" always stays within [-1, 1]. "ols" takes the last coefficient
            of each least-squares autoregression, and needs over twice as many points as lags.
            With gaps, the first uses the pairs that exist, which `correlogram` counts, and
            the second the complete rows.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        (lags + 1,) for lags 0 to `lags`, or (series, lags + 1); labelled if the data were.

    Examples:
        >>> import jaxts as jt
        >>> jt.pacf(jt.datasets.sunspots()["sunspots"], 3).round(2)
        array([ 1.  ,  0.82, -0.68, -0.15])
    """
    one_of("method", method, ("durbin-levinson", "ols"))
    data = take_data(residuals_or_data(y), None, frame)
    is_ols = method == "ols"
    if lags is None:
        lags = max(min(lags_or_default(None, data), _longest(data) // 2 - 1), 1)
    lags = whole_number("lags", lags, 1, MAX_REGRESSION_LAGS if is_ols else 100_000)
    cause = "with these gaps, no process has the correlations found. Use fewer lags, or fill them"
    statistic = Statistic(
        _sample_pacf,
        f"the PACF to lag {lags}",
        Needs((lags + 1) * (2 if is_ols else 1), gaps=True),
        {"lags": lags, "method": method},
        takes=("gaps",),
        undefined=NO_ROWS if is_ols else cause,
        bound=fine_bound,
        columns_a_lag=2 if is_ols else 0,
        width=lags + 1,
    )
    return along_lags(*compute(statistic, data, {}), "pacf")


@checks_keywords
def ccf(
    x: DataOrFit, y: DataOrFit, lags: int | None = None, **frame: Unpack[FrameOptions]
) -> LikeData:
    """The sample cross-correlation function (CCF): corr(x[t + k], y[t]), as in R.

    A peak at a negative lag k means that x leads y.

    Args:
        x: The first series or batch, or a fit or a regression for its residuals.
        y: The second, likewise. Only the times that both have are used.
        lags: The last lag on each side. By default 10 log10(n / 2).
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        (2 lags + 1,) for k from -lags to lags, or (series, 2 lags + 1); labelled if the data were.

    Examples:
        >>> import jaxts as jt
        >>> x = jt.datasets.nile()["volume"]
        >>> correlations = jt.ccf(x, jt.lag(x, 2), lags=5)
        >>> print(correlations.argmax() - 5)  # x leads by two steps.
        -2
    """
    pair = take_pair(x, y, frame)
    lags = lags_or_default(lags, pair, share=0.5)
    cause = "the second series is constant or infinite, or shares too few times with the first"
    needs = Needs(lags + 1, gaps=True)
    statistic = Statistic(
        _sample_ccf,
        f"the CCF to lag {lags}",
        needs,
        {"lags": lags},
        takes=("pair",),
        undefined=cause,
        width=2 * lags + 1,
    )
    return along_lags(*compute(statistic, pair, {}), "ccf", -lags)


def sample_acf(y: Series, lags: Lags, gaps: bool) -> Annotated[Array, "lag"]:
    gamma = _autocovariance(unit_scale(y), lags, gaps)
    return xp.clip(gamma / gamma[0], -1, 1) if gaps else gamma / gamma[0]


def _sample_autocovariance(y: Series, lags: Lags, gaps: bool) -> Outcome:
    unit = safe_unit(y)
    return in_squared_units(_autocovariance(y / unit, lags, gaps), unit)


def _autocovariance(y: Series, lags: Lags, gaps: bool) -> Annotated[Array, "lag"]:
    """Divided by the number of pairs plus the lag, which with no gaps is the length."""
    deviations, pairs = centre(y)[0], pair_counts(y, lags.most, gaps)
    sums = lagged_products(deviations, deviations, lags.most)
    lag = xp.arange(lags.most + 1, dtype=y.dtype)
    return xp.where((pairs > 0) & (lag <= lags.wanted), sums / (pairs + lag), xp.nan)


def persistent_autocovariance(y: Series, lags: int, gaps: bool) -> Annotated[Array, "lag"]:
    """`autocovariance`, in a form whose partial autocorrelations are robust to gaps.

    A gap takes more from the lagged products than from the squares, which is small beside
    them but not beside their difference in a persistent series. That difference is half
    the squared changes, with zeros outside the series, so here it is those that are averaged.
    """
    if not gaps:
        return _autocovariance(y, Lags(lags, lags), False)
    deviations, count = centre(y)
    present = (~xp.isnan(y)).astype(y.dtype)
    squares, pairs = deviations**2, pair_counts(y, lags, True)
    changes = lagged_products(squares, present, lags) + lagged_products(present, squares, lags)
    changes = changes - 2 * lagged_products(deviations, deviations, lags)

    def first_few(squares: Array, present: Array) -> Array:
        rank = xp.minimum(xp.where(present > 0, xp.cumsum(present > 0), 0), lags + 1)
        return xp.cumsum(with_entry(xp.zeros(lags + 2, y.dtype), rank, squares))[:-1]

    ends = first_few(squares, present) + first_few(squares[::-1], present[::-1])
    length = span(y)[1].astype(y.dtype)
    inside = changes * (length - xp.arange(lags + 1, dtype=y.dtype)) / xp.maximum(pairs, 1)
    gamma = xp.where(pairs > 0, squares.sum() / count - (inside + ends) / (2 * length), xp.nan)
    return xp.where(count < length, gamma, _autocovariance(y, Lags(lags, lags), False))


def _sample_pacf(y: Series, lags: Lags, method: str, gaps: bool) -> Outcome:
    """By Durbin-Levinson, or as the last coefficient of each least-squares autoregression."""
    y, wanted = unit_scale(y), xp.arange(lags.most + 1) <= lags.wanted
    if method == "durbin-levinson":
        # A NaN at a lag that is not wanted would spoil all the others.
        gamma = xp.where(wanted, persistent_autocovariance(y, lags.most, gaps), 0)
        partials = admissible(durbin_levinson(gamma))
    else:
        partials = xp.diagonal(autoregressions(y, lags.most, constant=True))
    partials = all_or_nothing(xp.where(wanted, xp.pad(partials, (1, 0), constant_values=1), 0))
    return Outcome(partials, rows_lost(y, lags.wanted) if gaps and method == "ols" else 0)


def admissible(partials: Array) -> Array:
    """NaN from the first partial autocorrelation outside [-1, 1], which gaps can give."""
    return xp.where(xp.cumsum(~(xp.abs(partials) <= 1)) > 0, xp.nan, partials)


def autoregressions(y: Series, most: int, constant: bool) -> Annotated[Array, "order lag"]:
    """(order - 1, lag - 1): least-squares coefficients, each order on all the rows it can use."""
    y = y - mean_value(y)
    x = [xp.ones_like(y)[:, None], lagged_columns(y, most)]
    index = xp.arange(most + 1)

    def of_order(order: Array) -> Array:
        return solve(x, y, (index <= order) & (constant | (index > 0))).coefficients[1:]

    return lax.map(of_order, xp.arange(1, most + 1))


def _sample_ccf(x: Series, y: Series, lags: Lags) -> Annotated[Array, "lag"]:
    """corr(x[t + k], y[t]) for k from -lags to lags, over the times that both have."""
    missing = xp.isnan(x) | xp.isnan(y)
    (x, count), (y, _) = (centre(unit_scale(xp.where(missing, xp.nan, z))) for z in (x, y))
    present = (~missing).astype(x.dtype)
    lag = xp.arange(lags.most + 1, dtype=x.dtype)
    pairs = xp.round(lagged_products(present, present, lags.most))
    scale = xp.where(pairs > 0, count / (pairs + lag), xp.nan) * lax.rsqrt(dot(x, x) * dot(y, y))
    ahead, behind = lagged_products(x, y, lags.most), lagged_products(y, x, lags.most)
    both = xp.concatenate([(scale * behind)[:0:-1], scale * ahead])
    return xp.roll(both, lags.wanted - lags.most)


def lagged_products(x: Series, y: Series, lags: int) -> Annotated[Array, "lag"]:
    """The sums of x[t + k] y[t] for k from 0 to `lags`, by the FFT if those are many."""
    if lags <= _MAX_DIRECT_LAGS:
        padded = xp.pad(x, (0, lags))
        return lax.map(
            lambda k: matmul(lax.dynamic_slice_in_dim(padded, k, x.size), y),
            xp.arange(lags + 1),
        )
    size = 1 << (x.size + lags).bit_length()
    return xp.fft.irfft(xp.fft.rfft(x, size) * xp.fft.rfft(y, size).conj(), size)[: lags + 1]


def pair_counts(y: Series, lags: int, gaps: bool) -> Annotated[Array, "lag"]:
    """How many pairs of values lie each lag apart."""
    present = (~xp.isnan(y)).astype(y.dtype)
    if not gaps:
        return present.sum() - xp.arange(lags + 1, dtype=y.dtype)
    return xp.round(lagged_products(present, present, lags))


def lags_or_default(
    lags: int | None, data: Panel | Arrays, least: int = 0, share: float = 1
) -> int:
    """The lags that were asked for, or else 10 log10 of a share of the length."""
    if lags is not None:
        return whole_number("lags", lags, least)
    count = max(_longest(data), 2)
    return max(min(int(10 * math.log10(share * count) + 1e-9), count - 1), 1)


def _longest(data: Panel | Arrays) -> int:
    return int(data.counts.max()) if isinstance(data, Panel) else data.y.shape[-1]
