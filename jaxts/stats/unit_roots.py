"""The Dickey-Fuller, Phillips-Perron and KPSS tests."""

import math

import numpy as np
from jax import Array

from jaxts.backend import special, xp
from jaxts.recursions.linalg import dot
from jaxts.stats.correlation import lagged_products
from jaxts.stats.least_squares import Solution, detrend, residuals_of, solve, with_trend
from jaxts.stats.missing import centre, mean_value, to_front, unit_scale
from jaxts.stats.significance import Test
from jaxts.stats.transforms import lag, lag_matrix

# MacKinnon (1994): the statistic's least, switching and greatest values, then the
# polynomials for the probit of the p-value below the switch and above it.
_P_VALUES = {
    "n": (
        (-19.04, -1.04, math.inf),
        (0.6344, 1.2378, 0.032496),
        (0.4797, 0.93557, -0.06999, 0.033066),
    ),
    "c": (
        (-18.83, -1.61, 2.74),
        (2.1659, 1.4412, 0.038269),
        (1.7339, 0.93202, -0.12745, -0.010368),
    ),
    "ct": (
        (-16.18, -2.89, 0.7),
        (3.2512, 1.6047, 0.049588),
        (2.5261, 0.61654, -0.37956, -0.060285),
    ),
}
# MacKinnon (2010; 1996 for "n"): the 1%, 5% and 10% points as polynomials in 1 / n.
_CRITICAL = {
    "n": (
        (-2.56574, -2.2358, -3.627, 0.0),
        (-1.941, -0.2686, -3.365, 31.223),
        (-1.61682, 0.2656, -2.714, 25.364),
    ),
    "c": (
        (-3.43035, -6.5393, -16.786, -79.433),
        (-2.86154, -2.8903, -4.234, -40.04),
        (-2.56677, -1.5384, -2.809, 0.0),
    ),
    "ct": (
        (-3.95877, -9.0531, -28.428, -134.155),
        (-3.41049, -4.3904, -9.036, -45.374),
        (-3.12705, -2.5856, -3.925, -22.38),
    ),
}
# Kwiatkowski, Phillips, Schmidt and Shin (1992), table 1.
_KPSS_LEVELS = (0.10, 0.05, 0.025, 0.01)
_KPSS_POINTS = {"c": (0.347, 0.463, 0.574, 0.739), "ct": (0.119, 0.146, 0.176, 0.216)}


def trend_size(trend: str) -> int:
    return len(trend.strip("n"))


def adf(y: Array, lags: int | None, trend: str, criterion: str, max_lags: int | None) -> Test:
    """With no `lags`, all candidates are scored on the rows that the longest can use."""
    y = _standardise(y, trend)
    count, fixed, change = centre(y)[1], trend_size(trend) + 1, y - lag(y, 1)
    most = lags if lags is not None else max_lags if max_lags is not None else _schwert(y.size)
    x = xp.column_stack([with_trend(y, None, trend), lag(y, 1), lag_matrix(change, int(most))])
    index = xp.arange(x.shape[1]) - fixed + 1
    chosen = xp.int32(most)
    if lags is None:
        longest = xp.minimum(_schwert(count), count // 2 - fixed) if max_lags is None else max_lags
        chosen = _choose_lags(solve(x, change, index <= longest), fixed, longest, criterion)
    solution = solve(x, change, index <= chosen)
    rows = solution.rows.sum()
    sigma = xp.abs(solution.effects[-1]) / xp.sqrt((rows - fixed - chosen).astype(y.dtype))
    statistic = solution.coefficients[fixed - 1] / (
        sigma * xp.linalg.norm(solution.inverse_root[fixed - 1])
    )
    return _dickey_fuller(xp.where(_is_exact(solution), xp.nan, statistic), rows, chosen, trend)


def phillips_perron(y: Array, lags: int | None, trend: str) -> Test:
    """The t form, with a Bartlett estimate of the long-run variance."""
    y = _standardise(y, trend)
    x, change = xp.column_stack([with_trend(y, None, trend), lag(y, 1)]), y - lag(y, 1)
    solution = solve(x, change)
    errors, rows = residuals_of(solution, x, change), solution.rows.sum()
    count = rows.astype(y.dtype)
    most, width = (int(_schwert(y.size)), _schwert(count + 1)) if lags is None else (lags, lags)
    products = lagged_products(errors, errors, most)
    short, long = products[0] / count, _bartlett(products, width) / count
    unit_error = xp.linalg.norm(solution.inverse_root[-1])
    t = solution.coefficients[-1] / (unit_error * xp.sqrt(products[0] / (count - x.shape[1])))
    statistic = (xp.sqrt(short) * t - (long - short) * count * unit_error / 2) / xp.sqrt(long)
    statistic = xp.where(_is_exact(solution) | (width >= count), xp.nan, statistic)
    return _dickey_fuller(statistic, rows, xp.asarray(width).astype(xp.int32), trend)


def kpss(y: Array, lags: int | str | None, trend: str) -> Test:
    """`lags` is a number, None for the rule of Hobijn et al., or "short" for 3 sqrt(n) / 13."""
    y = _standardise(to_front(y), trend)
    errors, count = xp.nan_to_num(detrend(y, trend)), centre(y)[1]
    most = lags if isinstance(lags, int) else y.size - 1 if lags is None else math.isqrt(y.size)
    products = lagged_products(errors, errors, most)
    if lags is None:
        lag = xp.arange(most + 1, dtype=y.dtype)
        near = xp.where(lag <= count ** (2 / 9), products, 0)
        ratio = 2 * dot(lag, near) / (2 * near.sum() - near[0])
        width = xp.minimum(xp.floor(1.1447 * (ratio**2 * count) ** (1 / 3)), count - 1)
    else:
        width = xp.floor(3 * xp.sqrt(count) / 13) if lags == "short" else xp.asarray(lags, y.dtype)
    sums = xp.where(xp.isnan(y), 0, xp.cumsum(errors))
    statistic = dot(sums, sums) / (count * _bartlett(products, width))
    statistic = xp.where(
        products[0] > count * (100 * xp.finfo(y.dtype).eps) ** 2, statistic, xp.nan
    )
    points = xp.asarray(_KPSS_POINTS[trend], y.dtype)
    pvalue = xp.interp(statistic, points, xp.asarray(_KPSS_LEVELS, y.dtype))
    critical = points[np.array([3, 1, 0])]
    return Test(
        statistic, pvalue, count.astype(xp.int32), width.astype(xp.int32), critical=critical
    )


def _standardise(y: Array, trend: str) -> Array:
    """Units and, with a constant, the level change no statistic, but they cost digits."""
    y = y - mean_value(y) if "c" in trend else y
    return unit_scale(y)


def _schwert(count: Array | int) -> Array | int:
    longest = 12 * (count / 100) ** 0.25 - 1e-6
    return math.ceil(longest) if isinstance(count, int) else xp.ceil(longest)


def _choose_lags(widest: Solution, fixed: int, longest: Array | int, criterion: str) -> Array:
    """One QR holds the sums of squares of all the nested regressions."""
    squares = xp.cumsum(widest.effects[::-1] ** 2)[::-1][fixed:]
    lags, count = xp.arange(squares.size), widest.rows.sum().astype(squares.dtype)
    price = 2 if criterion == "aic" else xp.log(count)
    scores = count * xp.log(squares) + price * lags.astype(squares.dtype)
    # A singular or saturated candidate has no score; an exact one wins, and is reported.
    allowed = (lags <= longest) & (fixed + lags <= widest.culprit) & (fixed + lags < count)
    return xp.argmin(xp.where(allowed, scores, xp.inf)).astype(xp.int32)


def _is_exact(solution: Solution) -> Array:
    tolerance = xp.finfo(solution.effects.dtype).eps ** 0.7
    return xp.abs(solution.effects[-1]) <= tolerance * xp.linalg.norm(solution.effects)


def _bartlett(products: Array, width: Array | int) -> Array:
    weights = xp.maximum(1 - xp.arange(products.size, dtype=products.dtype) / (width + 1), 0)
    return 2 * dot(weights, products) - products[0]


def _dickey_fuller(statistic: Array, nobs: Array, lags: Array, trend: str) -> Test:
    def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
        return xp.polyval(xp.asarray(coefficients[::-1], statistic.dtype), x)

    (least, switch, greatest), below, above = _P_VALUES[trend]
    probit = xp.where(
        statistic <= switch, polynomial(below, statistic), polynomial(above, statistic)
    )
    pvalue = xp.where(statistic < least, 0, xp.where(statistic > greatest, 1, special.ndtr(probit)))
    critical = [polynomial(row, 1 / nobs.astype(statistic.dtype)) for row in _CRITICAL[trend]]
    return Test(statistic, pvalue, nobs, lags, critical=xp.stack(critical))
