"""The result of least squares."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxts.arguments import normal_multiple, whole_number
from jaxts.inputs.arrays import as_floats
from jaxts.inputs.future import Future, check_future, frame_if_dated, in_series_order, read_future
from jaxts.inputs.keys import read_keys
from jaxts.inputs.labelling import future_axis, over_time
from jaxts.inputs.panel import Panel
from jaxts.inputs.regressors import Design, select, to_matrix
from jaxts.inputs.tables import is_table, split
from jaxts.precision import holds_jax, is_traced
from jaxts.results.coefficient_tables import coefficient_grid
from jaxts.results.coefficients import Coefficients, CoefficientTests
from jaxts.results.failures import warn_of
from jaxts.results.forecasting import MAX_STEPS
from jaxts.results.forecasts import Forecast, check_level
from jaxts.results.numerics import on_numbers
from jaxts.results.records import Record, record, static
from jaxts.results.views import Grid, Summary
from jaxts.spelling import checks_keywords
from jaxts.stats import coefficients, regression
from jaxts.stats.unit_roots import trend_size


@record
class Regression(Record, CoefficientTests):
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

    params: Any
    cov: Any
    _residuals: Any
    _fitted: Any
    sigma2: Any
    r2: Any
    adjusted_r2: Any
    loglik: Any
    aic: Any
    bic: Any
    nobs: Any
    df: Any
    lags: Any
    ar: Any
    _recent: Any
    _last_time: Any
    #: The series and the regressors, where they are JAX arrays and so there is no panel.
    _data: Any
    names: tuple[str, ...] = static()
    cov_kind: str = static()
    _trend: str = static()

    @classmethod
    def of(
        cls,
        found: regression.Estimates,
        data: Panel | tuple[Any, Any] | None,
        names: tuple[str, ...],
        cov_kind: str,
        trend: str,
    ) -> "Regression":
        panel, arrays = (data, None) if isinstance(data, Panel) else (None, data)
        return cls(*found[:-1], arrays, names, cov_kind, trend, _panel=panel)

    @property
    def coef(self) -> dict[str, Any]:
        """The coefficients by name: "const", "trend", then the regressors."""
        return self._coefficients().by_name(self.params)

    @property
    def stderr(self) -> dict[str, Any]:
        """Their standard errors."""
        return self._coefficients().by_name(on_numbers(coefficients.standard_deviations, self.cov))

    @property
    def residuals(self) -> Any:
        """The residuals in the form of the data, NaN in the rows that were left out.

        With AR errors, they are what the errors' own past does not explain.
        """
        return self._over_time(self._residuals, "residual")

    @property
    def fitted(self) -> Any:
        """The data less the residuals."""
        return self._over_time(self._fitted, "fitted")

    @checks_keywords
    def predict(self, x: Any, *, level: float | Sequence[float] = 0.95) -> Forecast:
        """Predict the values after the series' last, from their regressors.

        The intervals are Student's, and allow for the noise and for the coefficients'
        uncertainty. A trend runs on, and AR errors are forecast. With neither, time does
        not matter, so a frame may hold any times or row numbers, and its predictions keep them.

        Args:
            x: The new rows, in any form that `Fit.forecast` takes as `exog`. With no
                regressors, the number of steps.
            level: The intervals' coverage, or several.

        >>> import jaxts as jt
        >>> jt.ols([1.0, 3.1, 4.9, 7.0], [0, 1, 2, 3]).predict([4, 10]).mean.round(2)
        array([ 8.95, 20.83])
        """
        level = check_level(level)
        rows, stamps = self._new_rows(x)
        if not is_traced(self._recent) and self._recent.size:
            self._check_recent_rows()
        predictor = regression.Predictor(
            self.params, self.cov, self.sigma2, self.df, self.ar, self._recent, self._last_time
        )

        def columns(coverage: float) -> Any:
            arguments = predictor, rows, normal_multiple(coverage)
            return on_numbers(regression.predict, *arguments, loop=self.df.size, trend=self._trend)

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

    def _tested_residuals(self) -> Any:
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

    def _over_time(self, values: Any, name: str) -> Any:
        return values if self._panel is None else over_time(self._panel, values, name)

    def _ar_columns(self) -> dict[str, Any]:
        return {f"ar{i + 1}": self.ar[..., i] for i in range(self.ar.shape[-1])}

    def _title(self) -> str:
        if order := self.ar.shape[-1]:
            return f"Least squares with AR({order}) errors, by Cochrane and Orcutt's iteration"
        return f"Least squares with {self.cov_kind} standard errors"

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.sigma2)

    def _columns(self) -> dict[str, Any]:
        errors = {f"{name}_stderr": values for name, values in self.stderr.items()}
        measures = self._ar_columns()
        measures |= {name: getattr(self, name) for name in ("sigma2", "r2", "adjusted_r2", "nobs")}
        # A regressor may be called anything, "r2" included.
        coef = {f"{name}_coef" if name in measures else name: x for name, x in self.coef.items()}
        return coef | errors | measures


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
