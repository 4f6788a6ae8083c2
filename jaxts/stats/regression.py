"""Regressions with their covariances and measures of fit, and their predictions."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jax import Array

from jaxts.backend import choose, lax, matmul, vmap, xp
from jaxts.estimation.criteria import criterion
from jaxts.models.sample import design, span
from jaxts.recursions.linalg import dot, outer
from jaxts.recursions.polynomials import delay, divide, impulse
from jaxts.stats.guard import Outcome, is_out_of_range
from jaxts.stats.lag_bounds import Lags
from jaxts.stats.least_squares import (
    is_exact,
    long_run_products,
    residuals_of,
    rows_without_regressors,
    solve,
    with_trend,
)
from jaxts.stats.missing import centre, safe_unit
from jaxts.stats.significance import t_multiple
from jaxts.stats.transforms import lag, lag_matrix

COVARIANCES = ("classic", "hc0", "hc1", "hc2", "hc3", "hac")
MOST_ITERATIONS = 2000


class Estimates(NamedTuple):
    """A fitted regression.

    Attributes:
        df: The residual degrees of freedom.
        ar: The errors' autoregressive coefficients, of which least squares has none.
        recent: (lag, column): as many of the last rows, the latest first, with y last.
        last_time: The trend's value at the series' last value.
        culprit: As in `Solution`.
    """

    params: Array
    cov: Array
    residuals: Array
    fitted: Array
    sigma2: Array
    r2: Array
    adjusted_r2: Array
    loglik: Array
    aic: Array
    bic: Array
    nobs: Array
    df: Array
    lags: Array
    ar: Array
    recent: Array
    last_time: Array
    culprit: Array


class Predictor(NamedTuple):
    """The fields of `Estimates` that predictions need."""

    params: Array
    cov: Array
    sigma2: Array
    df: Array
    ar: Array
    recent: Array
    last_time: Array


def ols(y: Array, x: Array | None, trend: str, cov: str, lags: Lags | None) -> Outcome:
    def estimate(y: Array, x: Array) -> Estimates:
        found = regress(y, x, "c" in trend, cov, lags)
        return found._replace(last_time=span(y)[1].astype(y.dtype))

    return in_safe_units(estimate, y, with_trend(y, x, trend))


def in_safe_units(estimate: Callable[[Array, Array], Estimates], y: Array, x: Array) -> Outcome:
    """A regression in units in which no square overflows or vanishes, put back in the data's."""
    unit, units = safe_unit(y), safe_unit(x)
    scaled = estimate(y / unit, choose((units == 1).all(), x, x / units))
    ratios, shift = unit / units, scaled.nobs.astype(y.dtype) * xp.log(unit)
    found = scaled._replace(
        params=scaled.params * ratios,
        cov=scaled.cov * ratios * ratios[:, None],
        residuals=scaled.residuals * unit,
        fitted=scaled.fitted * unit,
        sigma2=scaled.sigma2 * unit * unit,
        loglik=scaled.loglik - shift,
        aic=scaled.aic + 2 * shift,
        bic=scaled.bic + 2 * shift,
        recent=scaled.recent * xp.append(units, unit),
    )
    before, after = (xp.append(xp.diagonal(z.cov), z.sigma2) for z in (scaled, found))
    # The variances of an exact fit are only rounding, and may as well be zero.
    matters = xp.isfinite(before) & (before > xp.finfo(y.dtype).eps ** 2) & (scaled.r2 < 1)
    return Outcome(found, out_of_range=(matters & is_out_of_range(after)).any())


def regress(
    y: Array,
    x: Array,
    has_constant: bool,
    cov: str = "classic",
    lags: Lags | None = None,
    columns: Array | None = None,
) -> Estimates:
    """Least squares on the chosen columns. The coefficients of the others are NaN."""
    columns = xp.ones(x.shape[1], bool) if columns is None else columns
    solution = solve(x, y, columns)
    errors = residuals_of(solution, x, y)
    count = solution.rows.sum().astype(y.dtype)
    size = columns.sum().astype(y.dtype)
    squares = dot(errors, errors)
    df, width = count - size, xp.int32(0)
    if cov == "classic":
        middle = squares / df * xp.eye(x.shape[1], dtype=y.dtype)
    else:
        q = matmul(xp.where(solution.rows[:, None] & columns, x, 0), solution.inverse_root)
        power = {"hc2": 0.5, "hc3": 1.0}.get(cov, 0.0)
        most = 0
        if cov == "hac":
            most = int(_newey_west_lags(y.size)) if lags is None else lags.most
            wanted = _newey_west_lags(count) if lags is None else lags.wanted
            width = xp.asarray(wanted).astype(xp.int32)
        middle = long_run_products(q * (errors / (1 - dot(q, q)) ** power)[:, None], width, most)
        if cov in ("hc1", "hac"):
            middle = middle * count / df
    covariance = matmul(matmul(solution.inverse_root, middle), solution.inverse_root.T)
    values = xp.where(solution.rows, y, xp.nan)
    about = centre(values)[0] if has_constant else xp.nan_to_num(values)
    r2 = 1 - squares / dot(about, about)
    loglik = -count / 2 * (xp.log(2 * xp.pi * squares / count) + 1)
    return Estimates(
        params=xp.where(columns, solution.coefficients, xp.nan),
        cov=xp.where(outer(columns, columns), covariance, xp.nan),
        residuals=xp.where(solution.rows, errors, xp.nan),
        fitted=values - errors,
        sigma2=squares / df,
        r2=r2,
        adjusted_r2=1 - (1 - r2) * (count - has_constant) / df,
        loglik=loglik,
        aic=criterion("aic", loglik, size + 1, count),
        bic=criterion("bic", loglik, size + 1, count),
        nobs=solution.rows.sum(),
        df=solution.rows.sum() - columns.sum(),
        lags=width,
        ar=y[:0],
        recent=xp.zeros((0, x.shape[1] + 1), y.dtype),
        last_time=xp.zeros((), y.dtype),
        culprit=solution.culprit,
    )


def cochrane_orcutt(y: Array, x: Array | None, trend: str, order: int) -> Outcome:
    """Least squares on the data after the filter that whitens the errors, found by turns."""
    estimate = partial(_regress_whitened, has_constant="c" in trend, order=order)
    outcome = in_safe_units(estimate, y, with_trend(y, x, trend))
    return outcome._replace(lost=rows_without_regressors(y, outcome.value.residuals))


def _regress_whitened(y: Array, x: Array, has_constant: bool, order: int) -> Estimates:
    ar = error_autoregression(y, x, order)
    found = regress(whiten(y, ar), whiten(x.T, ar).T, has_constant)
    first, length = span(y)
    estimated = x.shape[1] + order + 1
    latest = first + length - 1 - xp.arange(order)
    return found._replace(
        fitted=y - found.residuals,
        aic=criterion("aic", found.loglik, estimated, found.nobs),
        bic=criterion("bic", found.loglik, estimated, found.nobs),
        ar=ar,
        recent=xp.take(xp.column_stack([x, y]), latest, axis=0, mode="clip"),
        last_time=length.astype(y.dtype),
    )


def error_autoregression(y: Array, x: Array, order: int) -> Array:
    """The AR coefficients that Cochrane and Orcutt's iteration settles on, or NaN."""
    tolerance = xp.finfo(y.dtype).eps ** 0.6

    def change(ar: Array) -> Array:
        errors = _errors(y, x, solve(whiten(x.T, ar).T, whiten(y, ar)).coefficients)
        return solve(lag_matrix(errors, order), errors).coefficients - ar

    def iterate(change: Callable[[Array], Array], ar: Array) -> Array:
        def unsettled(state: tuple[Array, Array, Array]) -> Array:
            return (xp.abs(state[1]).max() > tolerance) & (state[2] < MOST_ITERATIONS)

        def turn(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            step = change(state[0])
            return state[0] + step, step, state[2] + 1

        ar, step, _ = lax.while_loop(unsettled, turn, (ar, xp.ones_like(ar), xp.int32(0)))
        return xp.where(xp.abs(step).max() <= tolerance, ar, xp.nan)

    def undo(linear: Callable[[Array], Array], value: Array) -> Array:
        return xp.linalg.solve(jax.jacfwd(linear)(value), value)

    ar = lax.custom_root(change, xp.zeros(order, y.dtype), iterate, undo)
    # The errors of an exact fit are only rounding, and have no correlation to estimate.
    return xp.where(is_exact(solve(x, y)), xp.nan, ar)


def whiten(values: Array, ar: Array) -> Array:
    """(1 - ar1 B - ...) along the last axis; NaN where that needs a value that is absent."""
    filled = xp.nan_to_num(values, posinf=xp.inf, neginf=-xp.inf)
    absent = xp.isnan(values)
    result = filled
    for k in range(1, ar.size + 1):
        result = result - ar[k - 1] * delay(filled, k)
        absent = absent | xp.isnan(lag(values, k))
    return xp.where(absent, xp.nan, result)


def predict(
    found: Predictor, x: Array, normal_multiple: Array, *, trend: str
) -> tuple[Array, Array, Array, Array]:
    """Means, standard errors and interval ends for the rows x that follow the sample.

    The errors allow for the noise and for the coefficients' uncertainty, but not for `ar`'s.
    """
    function: Callable[..., tuple[Array, Array]] = partial(_predict_one, trend)
    for _ in found.params.shape[:-1]:
        function = vmap(function)
    mean, stderr = function(found, x)
    reach = t_multiple(normal_multiple, found.df)[..., None] * stderr
    return mean, stderr, mean - reach, mean + reach


def _predict_one(trend: str, found: Predictor, x: Array) -> tuple[Array, Array]:
    steps, order = len(x), found.ar.size
    rows = design(trend, found.last_time + xp.arange(1, steps + 1, dtype=x.dtype), x).T
    base = xp.zeros(steps, x.dtype)
    weights = impulse(steps, x.dtype)
    if order:
        # The error's forecast is y's own, less those of the regressors times their coefficients.

        def ahead(recent: Array, _: None) -> tuple[Array, Array]:
            row = dot(recent.T, found.ar)
            return xp.concatenate([row[None], recent[:-1]]), row

        carried = lax.scan(ahead, found.recent, length=steps)[1]
        rows, base = rows - carried[:, :-1], carried[:, -1]
        weights = divide(xp.pad(-found.ar, (1, 0), constant_values=1), weights)
    unused = xp.isnan(found.params) & ~xp.isnan(found.sigma2)
    cov = xp.where(unused | unused[:, None], 0, found.cov)
    variance = found.sigma2 * xp.cumsum(weights**2) + dot(matmul(rows, cov), rows)
    return base + dot(rows, xp.where(unused, 0, found.params)), xp.sqrt(variance)


def _errors(y: Array, x: Array, coefficients: Array) -> Array:
    rows = ~(xp.isnan(y) | xp.isnan(x).any(axis=1))
    return xp.where(rows, xp.nan_to_num(y) - dot(xp.nan_to_num(x), coefficients), xp.nan)


def _newey_west_lags(count: Array | int) -> Array | float:
    return 4 * (count / 100) ** (2 / 9) + 1e-6
