"""Linear regression: ordinary least squares, and Cochrane-Orcutt for autoregressive errors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Annotated, Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import Exog, LikeData, PerSeries, Regressors, Series
from jaxts.arguments import checks_keywords, normal_multiple, one_of, optional_number, whole_number
from jaxts.backend import choose, lax, matmul, vmap, xp
from jaxts.estimation.covariance import criterion
from jaxts.execution.dispatch import Arrays, on_numbers, take_data
from jaxts.execution.padding import Lags
from jaxts.filters.linalg import dot, outer
from jaxts.filters.polynomials import delay, divide, impulse
from jaxts.forecasting.forecasts import Forecast, check_level
from jaxts.forecasting.prediction import MAX_STEPS
from jaxts.inputs.arrays import as_floats
from jaxts.inputs.future import Future, check_future, frame_if_dated, in_series_order, read_future
from jaxts.inputs.grid import read_keys
from jaxts.inputs.labelling import future_axis, over_time
from jaxts.inputs.panel import Panel
from jaxts.inputs.regressors import Design, select, to_matrix
from jaxts.inputs.tables import FrameOptions, is_table, split
from jaxts.models.arima import MAX_COEFFICIENTS, TRENDS
from jaxts.models.sample import design, span
from jaxts.precision import callers_dtype, holds_jax, is_traced
from jaxts.results.failures import warn_of
from jaxts.results.records import Record, record, static
from jaxts.results.views import Grid, Summary
from jaxts.stats.coefficients import (
    Coefficients,
    CoefficientTests,
    coefficient_grid,
    standard_deviations,
)
from jaxts.stats.hypothesis_tests import t_multiple
from jaxts.stats.least_squares import (
    is_exact,
    long_run_products,
    residuals_of,
    rows_without_regressors,
    solve,
    trend_size,
    with_trend,
)
from jaxts.stats.missing import centre, safe_unit
from jaxts.stats.statistic import (
    DataOrFit,
    Needs,
    Outcome,
    RegressionBase,
    Statistic,
    compute,
    is_out_of_range,
    residuals_or_data,
)
from jaxts.stats.transforms import lagged, lagged_columns

_COVARIANCES = ("classic", "hc0", "hc1", "hc2", "hc3", "hac")
_MAX_ITERATIONS = 2000
#: The fields of a regression that have a value for each time.
TIMEWISE = "residuals", "fitted"


class Estimates(NamedTuple):
    """A fitted regression.

    Attributes:
        df: The residual degrees of freedom.
        ar: The errors' autoregressive coefficients, of which least squares has none.
        recent: (lag, column): as many of the last rows, the latest first, with y last.
        last_time: The trend's value at the series' last value.
        first_collinear: As in `Solution`.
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
    first_collinear: Array


@record
class Regression(Record, CoefficientTests, RegressionBase):
    """A least-squares fit. For a batch, each number has a leading axis.

    After `cochrane_orcutt`, the measures are those of the regression on the filtered data.

    Attributes:
        params: The coefficients, in the order of `names`.
        cov: Their covariance, of the kind `cov_kind`.
        sigma2: The residual variance, divided by the degrees of freedom.
        r2: R², about the mean if there is a constant.
        adjusted_r2: R² adjusted for the degrees of freedom.
        loglik: The Gaussian log-likelihood.
        aic: Akaike's criterion, -2 loglik + 2k. As for a `Fit`, k counts sigma2.
        bic: Schwarz's criterion, -2 loglik + k log n.
        nobs: The rows used: those with no NaN.
        df: The residual degrees of freedom.
        lags: The Newey-West lags; 0 for other covariances.
        ar: The errors' AR coefficients, on the last axis. `ols` has none.
    """

    params: PerSeries
    cov: PerSeries
    _residuals: PerSeries
    _fitted: PerSeries
    sigma2: PerSeries
    r2: PerSeries
    adjusted_r2: PerSeries
    loglik: PerSeries
    aic: PerSeries
    bic: PerSeries
    nobs: PerSeries
    df: PerSeries
    lags: PerSeries
    ar: PerSeries
    _recent: PerSeries
    _last_time: PerSeries
    #: The series and the regressors, where they are JAX arrays and so there is no panel.
    _data: tuple[Array, Array | None] | None
    names: tuple[str, ...] = static()
    cov_kind: str = static()
    _trend: str = static()

    @classmethod
    def of(
        cls,
        found: Estimates,
        data: Panel | tuple[Array, Array | None] | None,
        names: tuple[str, ...],
        cov_kind: str,
        trend: str,
    ) -> "Regression":
        panel, arrays = (data, None) if isinstance(data, Panel) else (None, data)
        return cls(*found[:-1], arrays, names, cov_kind, trend, _panel=panel)

    @property
    def coef(self) -> dict[str, PerSeries]:
        """The coefficients by name: "const", "trend", then the regressors."""
        return self._coefficients().by_name(self.params)

    @property
    def stderr(self) -> dict[str, PerSeries]:
        """Their standard errors."""
        return self._coefficients().by_name(on_numbers(standard_deviations, self.cov))

    @property
    def residuals(self) -> LikeData:
        """The residuals in the form of the data, NaN in the rows that were left out.

        With AR errors, they are what the errors' own past does not explain.
        """
        return self._over_time(self._residuals, "residual")

    @property
    def fitted(self) -> LikeData:
        """The data less the residuals."""
        return self._over_time(self._fitted, "fitted")

    @checks_keywords
    def predict(self, x: Exog, *, level: float | Sequence[float] = 0.95) -> Forecast:
        """Predict the values after the series' last, from their regressors.

        The intervals are Student's, and allow for the noise and for the coefficients'
        uncertainty. A trend runs on, and AR errors are forecast. With neither, time does
        not matter, so a frame may hold any times or row numbers, and its predictions keep them.

        Args:
            x: The new rows, in any form that `Fit.forecast` takes as `exog`. With no
                regressors, the number of steps.
            level: The intervals' coverage, or several.

        Returns:
            The `mean`, `stderr`, `lower` and `upper`, each (steps,) or (series, steps).

        Examples:
            >>> import jaxts as jt
            >>> jt.ols([1.0, 3.1, 4.9, 7.0], [0, 1, 2, 3]).predict([4, 10]).mean.round(2)
            array([ 8.95, 20.83])
        """
        level = check_level(level)
        rows, stamps = self._new_rows(x)
        if not is_traced(self._recent) and self._recent.size:
            self._check_recent_rows()
        predictor = _Predictor(
            self.params, self.cov, self.sigma2, self.df, self.ar, self._recent, self._last_time
        )

        def columns(coverage: float) -> tuple[PerSeries, ...]:
            arguments = predictor, rows, normal_multiple(coverage)
            return on_numbers(_predict, *arguments, loop=self.df.size, trend=self._trend)

        if isinstance(level, tuple):
            lower, upper = {}, {}
            for coverage in level:
                mean, stderr, lower[coverage], upper[coverage] = columns(coverage)
        else:
            mean, stderr, lower, upper = columns(level)
        panel = None if holds_jax(rows) else self._panel
        span = None if stamps is None else future_axis(self._owner(), stamps.shape[1], stamps)
        return Forecast(mean, stderr, lower, upper, level, _panel=panel, _span=span)

    def summary(self) -> Summary:
        """The coefficients with their tests and intervals, and the measures of fit.

        Returns:
            Tables that print as text, or as HTML in a notebook. A batch gets one across its series.

        Examples:
            >>> import jaxts as jt
            >>> summary = jt.ols([1.0, 3.1, 4.9, 7.0], [0, 1, 2, 3]).summary()
            >>> print(summary)  # doctest: +ELLIPSIS
            Least squares with classic standard errors
            <BLANKLINE>
                   estimate   stderr      t       p    2.5%   97.5%
            const    1.0300  0.07937  12.98  0.0059  0.6885  1.3715
            x1       1.9800  0.04243  46.67  0.0005  1.7975  2.1625
            <BLANKLINE>
            nobs ...
        """
        if self._batch_shape():
            return super().summary()
        grid = coefficient_grid(self._coefficients())
        ar = [[f"({name})", value, *[""] * 5] for name, value in self._ar_columns().items()]
        measures = {
            "nobs": self.nobs,
            "sigma": np.sqrt(np.asarray(self.sigma2)),
            "R²": self.r2,
            "adjusted R²": self.adjusted_r2,
            "loglik": self.loglik,
            "AIC": self.aic,
            "BIC": self.bic,
        }
        return Summary.of(
            self._title() + (f" and {self.lags} lags" if self.cov_kind == "hac" else ""),
            Grid(grid.header, [*grid.rows, *ar]),
            Grid(list(measures), [list(measures.values())]),
        )

    @property
    def _regressors(self) -> tuple[str, ...]:
        return self.names[trend_size(self._trend) :]

    def _coefficients(self) -> Coefficients:
        return Coefficients(
            self.names, self.params, self.cov, self.cov_kind, self.nobs, self.df, True, self._panel
        )

    def _tested_residuals(self) -> Panel | Array:
        """The residuals as data for a test. An exact fit's are only rounding, and so are zero."""
        inexact = self.r2 < 1
        if self._panel is None:
            return self._residuals * inexact[..., None]
        values = self._residuals * np.repeat(inexact, self._panel.widths)
        return self._panel.without_exog().with_values(values)

    def _new_rows(self, x: Any) -> Future:
        """(steps, regressor), after the axis of series if there is one."""
        names, batch = self._regressors, self._batch_shape()
        if not names:
            if not isinstance(x, Integral):
                raise TypeError("The regression has no regressors, so pass the number of steps.")
            return Future(np.zeros((*batch, whole_number("steps", x, 1, MAX_STEPS), 0)))
        if holds_jax(x):
            if isinstance(x, Mapping):
                x = jnp.stack([jnp.atleast_1d(x[name]) for name in names], axis=-1)
            rows = jnp.asarray(x)
            if rows.ndim < 2:
                rows = rows.reshape(-1, 1) if len(names) == 1 else rows.reshape(1, -1)
            if rows.shape[-1] != len(names) or rows.shape[:-2] not in ((), batch):
                raise ValueError(f"x has shape {rows.shape}, but needs (steps, {len(names)}).")
            return Future(jnp.broadcast_to(rows, batch + rows.shape[-2:]))
        owner = replace(self._owner(), regressors=names)
        timeless = "t" not in self._trend and not self.ar.shape[-1]
        x = _row_as_dict(x, owner)
        own = _labelled_rows(x, owner) if timeless else None
        future, stamps = own or read_future(owner, x, _count_rows(x, owner))
        return Future(np.reshape(future, batch + np.shape(future)[-2:]), stamps)

    def _check_recent_rows(self) -> None:
        lacking = np.isnan(self._recent).any(axis=(-2, -1)) & np.isfinite(self.sigma2)
        if not lacking.ndim and lacking:
            raise ValueError(
                f"Cannot forecast the AR errors: the last {self.ar.size} rows must have no NaN."
            )
        warn_of(
            ["with NaN in the last rows"] * int(lacking.sum()), lacking.size, "have no forecast"
        )

    def _over_time(self, values: PerSeries, name: str) -> LikeData:
        return values if self._panel is None else over_time(self._panel, values, name)

    def _ar_columns(self) -> dict[str, PerSeries]:
        return {f"ar{i + 1}": self.ar[..., i] for i in range(self.ar.shape[-1])}

    def _title(self) -> str:
        if order := self.ar.shape[-1]:
            return f"Least squares with AR({order}) errors, by Cochrane and Orcutt's iteration"
        return f"Least squares with {self.cov_kind} standard errors"

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.sigma2)

    def _columns(self) -> dict[str, PerSeries]:
        errors = {f"{name}_stderr": values for name, values in self.stderr.items()}
        measures = self._ar_columns()
        measures |= {name: getattr(self, name) for name in ("sigma2", "r2", "adjusted_r2", "nobs")}
        # A regressor may be called anything, "r2" included.
        coef = {f"{name}_coef" if name in measures else name: x for name, x in self.coef.items()}
        return coef | errors | measures


@checks_keywords
def ols(
    y: DataOrFit,
    x: Exog | None = None,
    trend: str = "c",
    cov: str = "classic",
    lags: int | None = None,
    **frame: Unpack[FrameOptions],
) -> Regression:
    """Ordinary least squares, by QR. Rows with any NaN are left out.

    Args:
        y: The data, in any form that `fit` takes.
        x: The regressors, in any form that `fit` takes as `exog`.
        trend: "n", "c" for a constant, "t" for a time trend, or "ct".
        cov: "classic"; White's "hc0" to "hc3"; or "hac", Newey and West's with
            Bartlett weights and the factor n / (n - k).
        lags: For "hac". By default the whole part of 4 (n / 100)^(2/9).
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A `Regression`, with `coef`, `stderr` and `pvalues` by name, `r2`, `residuals` and
        `predict`. `params` is (coefficient,), or (series, coefficient).

    Examples:
        >>> import jaxts as jt
        >>> line = jt.ols([1.0, 3.1, 4.9, 7.0], [0, 1, 2, 3])
        >>> print(line.names, line.params.round(2))
        ('const', 'x1') [1.03 1.98]
    """
    one_of("cov", cov, _COVARIANCES)
    if lags is not None and cov != "hac":
        raise ValueError('lags is for Newey-West errors: pass cov="hac" too.')
    lags = optional_number("lags", lags)
    data, names = _read(y, x, trend, frame)

    def cause(result: Estimates) -> str:
        if result.nobs <= len(names):
            return f"only {result.nobs} rows have no NaN, for {len(names)} coefficients"
        name = names[result.first_collinear]
        return f"the regressor {name!r} is infinite, or collinear with those before it"

    needs = Needs(max(len(names), lags or 0) + 1, gaps=True)
    options = {"trend": trend, "cov": cov, "lags": lags}
    statistic = Statistic(
        _ols,
        "least squares",
        needs,
        options,
        takes=("exog",),
        timewise=TIMEWISE,
        undefined=cause,
    )
    return Regression.of(compute(statistic, data, {})[0], _data_to_keep(data), names, cov, trend)


@checks_keywords
def cochrane_orcutt(
    y: DataOrFit, x: Exog | None, order: int = 1, *, trend: str = "c", **frame: Unpack[FrameOptions]
) -> Regression:
    """A regression with AR errors, by the Cochrane-Orcutt iteration.

    It alternates between estimating the errors' `ar` and least squares on the data that those
    filter, until they converge. That is the nearest local maximum of the conditional likelihood,
    so the first `order` rows are lost. `fit` with `exog` keeps them, and gives `ar` a standard
    error.

    Args:
        y: The data, in any form that `fit` takes.
        x: The regressors, as for `ols`.
        order: The errors' AR order.
        trend: As for `ols`.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `Regression` on the filtered data, whose `ar` is (order,), or (series, order).

    Examples:
        >>> import jaxts as jt
        >>> data = jt.datasets.macrodata()
        >>> regression = jt.cochrane_orcutt(data["infl"], data["unemp"])
        >>> print(regression.params.round(2), regression.ar.round(2))
        [ 4.87 -0.15] [0.65]
    """
    order = whole_number("order", order, 1, MAX_COEFFICIENTS)
    data, names = _read(y, x, trend, frame)
    cause = (
        "a regressor is infinite or collinear, the fit is exact, too few rows are complete, "
        "or the iteration does not converge, as when the errors have a unit root"
    )
    statistic = Statistic(
        _cochrane_orcutt,
        "the Cochrane-Orcutt regression",
        Needs(len(names) + 2 * order + 1, gaps=True),
        {"trend": trend, "order": order},
        takes=("exog",),
        timewise=TIMEWISE,
        undefined=cause,
    )
    return Regression.of(
        compute(statistic, data, {})[0], _data_to_keep(data), names, "classic", trend
    )


def _ols(y: Series, x: Regressors | None, trend: str, cov: str, lags: Lags | None) -> Outcome:
    def estimate(y: Series, x: Regressors) -> Estimates:
        found = regress(y, x, "c" in trend, cov, lags)
        return found._replace(last_time=span(y)[1].astype(y.dtype))

    return in_safe_units(estimate, y, with_trend(y, x, trend))


def regress(
    y: Series,
    x: Regressors,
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
        first_collinear=solution.first_collinear,
    )


def in_safe_units(
    estimate: Callable[[Series, Regressors], Estimates], y: Series, x: Regressors
) -> Outcome:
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


def _newey_west_lags(count: Array | int) -> Array | float:
    return 4 * (count / 100) ** (2 / 9) + 1e-6


def _cochrane_orcutt(y: Series, x: Regressors | None, trend: str, order: int) -> Outcome:
    """Least squares on the data after the filter that whitens the errors, estimated alternately."""
    estimate = partial(_regress_whitened, has_constant="c" in trend, order=order)
    outcome = in_safe_units(estimate, y, with_trend(y, x, trend))
    return outcome._replace(lost=rows_without_regressors(y, outcome.value.residuals))


def _regress_whitened(y: Series, x: Regressors, has_constant: bool, order: int) -> Estimates:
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


def error_autoregression(y: Series, x: Regressors, order: int) -> Annotated[Array, "lag"]:
    """The AR coefficients that Cochrane and Orcutt's iteration converges to, or NaN."""
    tolerance = xp.finfo(y.dtype).eps ** 0.6

    def change(ar: Array) -> Array:
        errors = _errors(y, x, solve(whiten(x.T, ar).T, whiten(y, ar)).coefficients)
        return solve(lagged_columns(errors, order), errors).coefficients - ar

    def iterate(change: Callable[[Array], Array], ar: Array) -> Array:
        def not_converged(state: tuple[Array, Array, Array]) -> Array:
            return (xp.abs(state[1]).max() > tolerance) & (state[2] < _MAX_ITERATIONS)

        def update(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            step = change(state[0])
            return state[0] + step, step, state[2] + 1

        ar, step, _ = lax.while_loop(not_converged, update, (ar, xp.ones_like(ar), xp.int32(0)))
        return xp.where(xp.abs(step).max() <= tolerance, ar, xp.nan)

    def tangent_solve(linear: Callable[[Array], Array], value: Array) -> Array:
        return xp.linalg.solve(jax.jacfwd(linear)(value), value)

    ar = lax.custom_root(change, xp.zeros(order, y.dtype), iterate, tangent_solve)
    # The errors of an exact fit are only rounding, and have no correlation to estimate.
    return xp.where(is_exact(solve(x, y)), xp.nan, ar)


def whiten(values: Array, ar: Array) -> Array:
    """(1 - ar1 B - ...) along the last axis; NaN where that needs a value that is absent."""
    filled = xp.nan_to_num(values, posinf=xp.inf, neginf=-xp.inf)
    absent = xp.isnan(values)
    result = filled
    for k in range(1, ar.size + 1):
        result = result - ar[k - 1] * delay(filled, k)
        absent = absent | xp.isnan(lagged(values, k))
    return xp.where(absent, xp.nan, result)


def _errors(y: Series, x: Regressors, coefficients: Array) -> Series:
    rows = ~(xp.isnan(y) | xp.isnan(x).any(axis=1))
    return xp.where(rows, xp.nan_to_num(y) - dot(xp.nan_to_num(x), coefficients), xp.nan)


class _Predictor(NamedTuple):
    """The fields of `Estimates` that predictions need."""

    params: Array
    cov: Array
    sigma2: Array
    df: Array
    ar: Array
    recent: Array
    last_time: Array


def _predict(
    found: _Predictor, x: Array, normal_multiple: Array, *, trend: str
) -> tuple[Array, Array, Array, Array]:
    """Means, standard errors and interval ends for the rows x that follow the sample.

    The errors allow for the noise and for the coefficients' uncertainty, but not for `ar`'s.
    """
    function: Callable[..., tuple[Array, Array]] = partial(_predict_one, trend)
    for _ in found.params.shape[:-1]:
        function = vmap(function)
    mean, stderr = function(found, x)
    margin = t_multiple(normal_multiple, found.df)[..., None] * stderr
    return mean, stderr, mean - margin, mean + margin


def _predict_one(
    trend: str, found: _Predictor, x: Annotated[Array, "step regressor"]
) -> tuple[Array, Array]:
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
    cov = xp.where(unused[None] | unused[:, None], 0, found.cov)
    variance = found.sigma2 * xp.cumsum(weights**2) + dot(matmul(rows, cov), rows)
    return base + dot(rows, xp.where(unused, 0, found.params)), xp.sqrt(variance)


def trend_names(trend: str) -> tuple[str, ...]:
    """The names of a regression's first coefficients."""
    return tuple(name for letter, name in (("c", "const"), ("t", "trend")) if letter in trend)


def _read(
    y: DataOrFit, x: Exog | None, trend: str, frame: FrameOptions
) -> tuple[Panel | Arrays, tuple[str, ...]]:
    """The data, and the coefficients' names."""
    one_of("trend", trend, TRENDS)
    data = take_data(residuals_or_data(y), x, frame)
    names = trend_names(trend) + data.regressors
    if len(set(names)) < len(names) or not names:
        raise ValueError(
            f"A regression needs at least one regressor, and names that differ, but has {names}."
        )
    return data, names


def _data_to_keep(data: Panel | Arrays) -> Panel | tuple[Array, Array | None]:
    """The data for a result. As its leaves, arrays all need the axis of series."""
    if isinstance(data, Panel):
        return data
    dtype = callers_dtype(data.y, data.exog)
    y = jnp.asarray(data.y, dtype)
    if data.exog is None:
        return y, None
    return y, jnp.broadcast_to(jnp.asarray(data.exog, dtype), (*y.shape, len(data.regressors)))


def _row_as_dict(x: Any, panel: Panel) -> Any:
    """One row of a pandas frame is a Series whose index holds the regressors' names."""
    if not is_table(x) or not hasattr(x, "index") or x.ndim != 1:
        return x
    is_row = all(name in x.index for name in Design.of(panel).columns)
    return x.to_dict() if is_row else x


def _labelled_rows(x: Any, panel: Panel) -> Future | None:
    """Every row of a frame that all the series share, at its own time or row number."""
    labels = panel.labels
    design = Design.of(panel)
    x = frame_if_dated(x, panel)
    if labels is None or not (labels.knows_future and is_table(x)):
        return None
    table = split(x, labels.frame_options(), strict=False)
    if table.ids:
        return None
    if labels.timed and table.times is not None:
        keys = read_keys(table, {**labels.frame_options(), "freq": "rows"}, labels.time_type)
        places, stamps = keys.rows, keys.times[keys.moments]
    elif labels.indexed and not labels.timed and _is_numbered(table.index):
        places = np.arange(table.rows)
        stamps = np.asarray(table.index, np.int64)
    else:
        return None
    rows = to_matrix(select(table, design), places, True, design)[0]
    rows = np.broadcast_to(rows, (len(panel), *rows.shape))
    needed = np.ones(rows.shape[:2], bool)
    return Future(check_future(panel, rows, needed), np.tile(stamps, (len(panel), 1)))


def _is_numbered(index: Any) -> bool:
    return index is not None and index.inferred_type == "integer" and index.is_unique


def _count_rows(x: Any, panel: Panel) -> int:
    """How many steps new regressors cover."""
    if isinstance(x, Mapping):
        columns = in_series_order(x, panel).values()
        count = max((np.shape(np.atleast_1d(column))[-1] for column in columns), default=0)
    elif is_table(x):
        table = split(x, panel.labels.frame_options() if panel.labels else {}, strict=False)
        ids = set(zip(*(column.to_list() for column in table.ids), strict=True))
        count = -(-len(x) // max(len(ids), 1))
    else:
        shape = as_floats(x, "x").shape
        one_row = len(shape) < 2 and (len(panel.regressors) > 1 or not shape)
        count = 1 if one_row else shape[-min(len(shape), 2)]
    return whole_number("The number of rows in x", count, 1)
