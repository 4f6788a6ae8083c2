"""Sample autocorrelations, partial autocorrelations and cross-correlations."""

from typing import NamedTuple

from jax import Array

from jaxts.backend import lax, matmul, with_entry, xp
from jaxts.models.sample import span
from jaxts.recursions.linalg import dot
from jaxts.recursions.partials import durbin_levinson
from jaxts.recursions.polynomials import delay
from jaxts.stats.guard import Outcome, in_squared_units
from jaxts.stats.lag_bounds import Lags
from jaxts.stats.least_squares import solve
from jaxts.stats.missing import all_or_nothing, centre, mean_value, rows_lost, safe_unit, unit_scale
from jaxts.stats.significance import chi2_tail
from jaxts.stats.transforms import lag_matrix

_MOST_DIRECT_LAGS = 24


class Correlogram(NamedTuple):
    """Each column runs over lags 1 and up."""

    acf: Array
    stderr: Array
    bartlett: Array
    tvalue: Array
    q: Array
    pvalue: Array
    pairs: Array


def lagged_products(x: Array, y: Array, lags: int) -> Array:
    """The sums of x[t + k] y[t] for k from 0 to `lags`, by the FFT if those are many."""
    if lags <= _MOST_DIRECT_LAGS:
        padded = xp.pad(x, (0, lags))
        return lax.map(
            lambda k: matmul(lax.dynamic_slice_in_dim(padded, k, x.size), y),
            xp.arange(lags + 1),
        )
    size = 1 << (x.size + lags).bit_length()
    return xp.fft.irfft(xp.fft.rfft(x, size) * xp.fft.rfft(y, size).conj(), size)[: lags + 1]


def pair_counts(y: Array, lags: int, gaps: bool) -> Array:
    """How many pairs of values lie each lag apart."""
    present = (~xp.isnan(y)).astype(y.dtype)
    if not gaps:
        return present.sum() - xp.arange(lags + 1, dtype=y.dtype)
    return xp.round(lagged_products(present, present, lags))


def autocovariance(y: Array, lags: Lags, gaps: bool) -> Outcome:
    unit = safe_unit(y)
    return in_squared_units(_autocovariance(y / unit, lags, gaps), unit)


def _autocovariance(y: Array, lags: Lags, gaps: bool) -> Array:
    """Divided by the number of pairs plus the lag, which with no gaps is the length."""
    deviations, pairs = centre(y)[0], pair_counts(y, lags.most, gaps)
    sums = lagged_products(deviations, deviations, lags.most)
    lag = xp.arange(lags.most + 1, dtype=y.dtype)
    return xp.where((pairs > 0) & (lag <= lags.wanted), sums / (pairs + lag), xp.nan)


def acf(y: Array, lags: Lags, gaps: bool) -> Array:
    gamma = _autocovariance(unit_scale(y), lags, gaps)
    return xp.clip(gamma / gamma[0], -1, 1) if gaps else gamma / gamma[0]


def persistent_autocovariance(y: Array, lags: int, gaps: bool) -> Array:
    """`autocovariance`, in a form whose partials a gap does not upset.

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


def admissible(partials: Array) -> Array:
    """NaN from the first partial that no process has, which gaps can give."""
    return xp.where(xp.cumsum(~(xp.abs(partials) <= 1)) > 0, xp.nan, partials)


def pacf(y: Array, lags: Lags, method: str, gaps: bool) -> Outcome:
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


def autoregressions(y: Array, most: int, constant: bool) -> Array:
    """(order - 1, lag - 1): least-squares coefficients, each order on all the rows it can use."""
    y = y - mean_value(y)
    x = [xp.ones_like(y)[:, None], lag_matrix(y, most)]
    index = xp.arange(most + 1)

    def of_order(order: Array) -> Array:
        return solve(x, y, (index <= order) & (constant | (index > 0))).coefficients[1:]

    return lax.map(of_order, xp.arange(1, most + 1))


def correlogram(y: Array, ddof: Array, lags: Lags, gaps: bool) -> Correlogram:
    """Autocorrelations with their errors, and the Ljung-Box statistic up to each lag."""
    r = acf(y, lags, gaps)[1:]
    pairs = pair_counts(y, lags.most, gaps)
    count = pairs[0]
    pairs = pairs[1:]
    lag = xp.arange(1, lags.most + 1, dtype=y.dtype)
    stderr = lax.rsqrt(pairs + lag)
    bartlett = stderr * xp.sqrt(1 + 2 * delay(xp.cumsum(r**2), 1))
    q = ljung_box_terms(r, count, pairs).cumsum()
    return Correlogram(
        r,
        stderr,
        bartlett,
        r / bartlett,
        q,
        chi2_tail(q, lag - ddof),
        pairs.clip(0).astype(xp.int32),
    )


def ljung_box_terms(r: Array, count: Array, pairs: Array) -> Array:
    """Each squared autocorrelation over its variance under white noise.

    That is n (n + 2) r^2 / (n - k) with no gaps, and Stoffer and Toloi's form with them.
    """
    divisors = pairs + xp.arange(1, r.size + 1, dtype=r.dtype)
    return (count + 2) / count * (r * divisors) ** 2 / pairs


def ccf(x: Array, y: Array, lags: Lags) -> Array:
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
