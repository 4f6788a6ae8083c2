"""Tests of white noise and of normality, and descriptive statistics."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxts.models.base import Model
from jaxts.models.likelihood import residuals
from jaxts.models.params import Params
from jaxts.recursions.linalg import dot
from jaxts.stats.basics import Test, centre, chi2_tail, lag_matrix, normal_tails, t_tails
from jaxts.stats.correlation import acf, ljung_box_terms, pair_counts
from jaxts.stats.least_squares import residuals_of, solve, with_trend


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


def portmanteau(y: Array, ddof: Array, lags: int, gaps: bool, ljung: bool) -> Test:
    """Ljung and Box's statistic, or else Box and Pierce's."""
    r, pairs = acf(y, lags, gaps)[1:], pair_counts(y, lags, gaps)
    if ljung:
        statistic = ljung_box_terms(r, pairs[0], pairs[1:]).sum()
    else:
        statistic = dot(r**2, pairs[1:] + jnp.arange(1, lags + 1, dtype=y.dtype))
    df = lags - ddof.astype(jnp.int32)
    return Test(statistic, chi2_tail(statistic, df), _count(y), jnp.int32(lags), df)


def durbin_watson(y: Array) -> Test:
    """The p-value is two-sided, from the large-sample normal with mean 2 and variance 4 / n."""
    pairs = ~jnp.isnan(y[1:] - y[:-1])
    count, values = _count(y), jnp.nan_to_num(y)
    changes = jnp.where(pairs, jnp.diff(values), 0)
    # Gaps remove pairs but not their ends, which would pull the ratio towards zero.
    statistic = (
        dot(changes, changes) / dot(values, values) * ((count - 1).astype(y.dtype) / pairs.sum())
    )
    z = (statistic - 2) * jnp.sqrt(pairs.sum().astype(y.dtype) + 1) / 2
    return Test(statistic, normal_tails(z), count)


def describe(y: Array) -> Description:
    deviations, count = centre(y)
    spread = jnp.sqrt(dot(deviations, deviations) / count)
    z = deviations / spread
    skewness, kurtosis = jnp.sum(z**3) / count, jnp.sum(z**4) / count - 3
    mean, std = jnp.nanmean(y), spread * jnp.sqrt(count / (count - 1))
    t = (
        mean / std * jnp.sqrt(count),
        skewness / jnp.sqrt(6 / count),
        kurtosis / jnp.sqrt(24 / count),
    )
    return Description(
        *(mean, std, jnp.nanmin(y), jnp.nanmax(y), skewness, kurtosis, _count(y)),
        *(t[0], t_tails(t[0], count - 1), t[1], normal_tails(t[1]), t[2], normal_tails(t[2])),
    )


def jarque_bera(y: Array) -> Test:
    moments = describe(y)
    statistic = moments.skewness_t**2 + moments.kurtosis_t**2
    return Test(statistic, jnp.exp(-statistic / 2), moments.nobs, df=jnp.int32(2))


def godfrey(y: Array, x: Array | None, lags: int, trend: str) -> Test:
    """The LM test on the residuals of a least-squares regression."""
    x = with_trend(y, x, trend)
    first = solve(x, y)
    return _lagrange_multiplier(
        jnp.where(first.rows, residuals_of(first, x, y), jnp.nan), x, None, lags
    )


def godfrey_of_model(
    model: Model,
    params: Params,
    y: Array,
    exog: Array | None,
    free: Array,
    *,
    lags: int,
    method: str,
    gaps: bool,
) -> Test:
    """The same for a model, whose regressors are the residuals' derivatives."""

    def errors(vector: Array) -> Array:
        return residuals(model, model.unflatten(vector), y, exog, method=method, gaps=gaps)

    vector = model.flatten(params)
    return _lagrange_multiplier(
        errors(vector), jax.jacfwd(errors)(vector)[:, :-1], free[:-1] > 0, lags
    )


def r_squared(
    model: Model, params: Params, y: Array, exog: Array | None, *, method: str, gaps: bool
) -> Array:
    """The share of the differenced series' variance that the one-step predictions explain."""
    errors = residuals(model, params, y, exog, method=method, gaps=gaps)
    target = model.differences.apply(y)
    used = ~jnp.isnan(errors + target)
    deviations, _ = centre(jnp.where(used, target, jnp.nan))
    return 1 - jnp.sum(jnp.where(used, errors, 0) ** 2) / dot(deviations, deviations)


def _lagrange_multiplier(errors: Array, x: Array, columns: Array | None, lags: int) -> Test:
    """n R^2 from regressing the errors on x and on their own lags, which start at zero."""
    x = jnp.column_stack([x, jnp.nan_to_num(lag_matrix(errors, lags))])
    if columns is not None:
        columns = jnp.pad(columns, (0, lags), constant_values=True)
    solution = solve(x, errors, columns)
    squares = solution.effects**2
    statistic = _count(errors).astype(errors.dtype) * squares[:-1].sum() / squares.sum()
    # An AR model's derivatives are nearly sums of the lags, which leaves R^2 well defined.
    usable = (
        jnp.isfinite(solution.coefficients).all()
        if columns is None
        else _count(errors) > x.shape[1]
    )
    statistic = jnp.where(usable, statistic, jnp.nan)
    return Test(
        statistic, chi2_tail(statistic, lags), _count(errors), jnp.int32(lags), jnp.int32(lags)
    )


def _count(y: Array) -> Array:
    return jnp.sum(~jnp.isnan(y))
