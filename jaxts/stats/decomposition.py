"""Splitting a series into a trend and a cycle: Hodrick-Prescott and Beveridge-Nelson."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Unpack

import numpy as np
from jax import Array

from jaxts.annotations import (
    Exog,
    Floats,
    LikeData,
    ParamTree,
    PerSeries,
    PyTree,
    Regressors,
    Scalar,
    Series,
)
from jaxts.arguments import checks_keywords
from jaxts.backend import lax, xp
from jaxts.estimation.likelihood import regression_errors, restore
from jaxts.execution.dispatch import take_data
from jaxts.filters.linalg import dot
from jaxts.filters.polynomials import expand, resize
from jaxts.filters.scans import readings
from jaxts.inputs.tables import FrameOptions
from jaxts.models.custom import check_model
from jaxts.models.family import EXACT, Family
from jaxts.models.gaussian import require_linear_gaussian
from jaxts.models.layout import Params
from jaxts.models.model import Model
from jaxts.models.sample import rotate, span
from jaxts.precision import is_traced
from jaxts.pure.running import run_model
from jaxts.results.failures import warn_of
from jaxts.results.records import InSample, record, static
from jaxts.results.state import FitBase, FitState
from jaxts.stats.least_squares import residuals_of, solve, with_trend
from jaxts.stats.missing import count_values, safe_unit
from jaxts.stats.statistic import DataOrFit, Needs, Statistic, compute


@record
class Decomposition(InSample):
    """A series as trend plus cycle, each in the form of the data.

    Attributes:
        multiplier: For Beveridge-Nelson, a shock's long-run effect on the level.
        method: How the series was split.
    """

    _trend: Floats
    _cycle: Floats
    multiplier: PerSeries
    method: str = static()

    @property
    def trend(self) -> LikeData:
        """The permanent part."""
        return self._labelled("trend")

    @property
    def cycle(self) -> LikeData:
        """The series less its trend."""
        return self._labelled("cycle")

    def _columns(self) -> dict[str, Floats]:
        return {"trend": self._trend, "cycle": self._cycle}

    def _title(self) -> str:
        return f"{self.method} decomposition"


@checks_keywords
def hp_filter(
    y: DataOrFit, smoothing: PerSeries = 1600.0, **frame: Unpack[FrameOptions]
) -> Decomposition:
    """The Hodrick-Prescott filter, in linear time and memory. The trend passes through gaps.

    It minimises sum (y - trend)² + smoothing * sum (second difference of trend)², and is
    differentiable in both arguments.

    Args:
        y: The data, in any form that `fit` takes.
        smoothing: A positive number, or one for each series. It is usually 1,600 for quarterly
            data; Ravn and Uhlig's rule gives 6.25 for annual and 129,600 for monthly, where
            older work uses 100 and 14,400.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `trend` and the `cycle`, each in the form of the data.

    Examples:
        >>> import numpy as np
        >>> import jaxts as jt
        >>> gdp = 100 * np.log(jt.datasets.macrodata()["realgdp"])
        >>> jt.hp_filter(gdp).cycle[-3:].round(1)  # The output gap in 2009, in percent.
        array([-2.7, -3.1, -2.6])
    """
    values: PerSeries = list(smoothing.values()) if isinstance(smoothing, Mapping) else smoothing
    if not is_traced(values) and not np.all(
        (np.asarray(values) > 0) & (np.asarray(values) <= 1e12)
    ):
        raise ValueError(f"smoothing must be positive and at most 1e12, but is {smoothing}.")
    needs = Needs(3, gaps=True, constant=True)
    statistic = Statistic(
        _hp_filter, "the HP filter", needs, takes=("extra",), timewise=True, loops=True
    )
    parts, panel = compute(statistic, y, frame, extra=smoothing)
    return Decomposition(parts.trend, parts.cycle, None, method="Hodrick-Prescott", _panel=panel)


@checks_keywords
def beveridge_nelson(
    fit: FitBase | Model,
    params: ParamTree = None,
    y: Any = None,
    exog: Exog | None = None,
    *,
    method: str = EXACT,
    gaps: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> Decomposition:
    """The Beveridge-Nelson decomposition of an ARIMA(p, 1, q) series.

    It splits the series into a random-walk trend and a stationary cycle. The trend at each time
    is the long-run forecast from the data so far, less the future drift. It is on the model's
    scale and includes any regression.

    Args:
        fit: A fit, passed alone. In a batch of mixed orders, series with other differences get
            NaN. Or a model, with `params` and `y`, which makes this a pure function.
        params: The model's parameters.
        y: The data, as for `loglik`.
        exog: The regressors, as for `loglik`.
        method: The likelihood, "exact" or "conditional", as for `loglik`.
        gaps: Whether the data may have gaps, as for `loglik`.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `trend` and the `cycle` in the form of the data, and each series' `multiplier`: a
        shock's long-run effect on the level.

    Examples:
        >>> import jaxts as jt
        >>> model = jt.ARIMA((1, 1, 0))
        >>> jt.beveridge_nelson(model, model.params(ar=[0.5]), [1.0, 3.0, 4.0]).trend
        array([1., 5., 5.])
    """
    if isinstance(fit, FitBase):
        if frame or any(x is not None for x in (params, y, exog)):
            raise TypeError("Pass a fit alone, or a model, its parameters and the data.")
        return _of_fit(fit._state)
    if not isinstance(fit, Model):
        raise TypeError(
            f"beveridge_nelson takes a fit of an ARIMA(p, 1, q), or such a model with its "
            f"parameters and data, not a {type(fit).__name__}."
        )
    fit = require_linear_gaussian(check_model(fit), "Beveridge-Nelson")
    if fit.differences.lags != (1,):
        raise _unsuitable(fit)
    data = take_data(y, exog, frame, params)
    (trend, cycle, multiplier), panel = run_model(
        _beveridge_nelson, fit, params, data, method, gaps, ("trend", "cycle")
    )
    if panel is not None and panel.single:
        multiplier = multiplier[0]
    return Decomposition(trend, cycle, multiplier, "Beveridge-Nelson", _panel=panel)


class _Parts(NamedTuple):
    trend: Series
    cycle: Series
    multiplier: Scalar | None = None


def _hp_filter(y: Series, smoothing: Scalar) -> _Parts:
    """A gap adds no (y - trend)^2 to the objective, so the trend passes through it."""
    # The filter keeps a straight line, and taking one out first saves digits.
    x, unit = with_trend(y, None, "ct"), safe_unit(y)
    line = solve(x, y / unit)
    line = line._replace(coefficients=unit * line.coefficients)
    first, length = span(y)
    rest, weights = (
        rotate(z, first) for z in (residuals_of(line, x, y), line.rows.astype(y.dtype))
    )
    curve = restore(_smoothest_path(rest, weights, smoothing), y)
    trend, position = dot(x, line.coefficients) + curve, xp.arange(y.size) - first
    return _Parts(xp.where((position >= 0) & (position < length), trend, xp.nan), y - trend)


def _smoothest_path(y: Series, weights: Array, smoothing: Scalar) -> Series:
    """The filter's trend, by dynamic programming over its level and slope.

    The normal equations would add 1 to six times the smoothing, and lose it to rounding.
    Here the cost-to-go is a l^2 + 2 b l s + c s^2 - 2 u l - 2 v s at level l and slope s,
    and the smoothing only ever divides.
    """
    penalty = xp.asarray(smoothing)[()]

    def backward(cost: tuple[Array, ...], row: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
        a, b, c, u, v = cost
        curvature = penalty + c
        gain = (b / curvature, c / curvature, v / curvature)
        shrinkage = penalty / curvature
        a, b, c, u, v = (
            a - b * gain[0],
            b * shrinkage,
            c * shrinkage,
            u - b * gain[2],
            v * shrinkage,
        )
        return (a + row[1], a + b, a + 2 * b + c, u + row[0], u + v), gain

    def forward(state: tuple[Array, Array], gain: tuple[Array, ...]) -> tuple[PyTree, Scalar]:
        level, slope = state[0] + state[1], state[1]
        return (level, slope + (gain[2] - gain[0] * level - gain[1] * slope)), state[0]

    zero = xp.zeros((), y.dtype)
    (a, b, c, u, v), gains = lax.scan(backward, (zero,) * 5, (y, weights), reverse=True)
    slope = (v - b / a * u) / (c - b / a * b)
    return lax.scan(forward, ((u - b * slope) / a, slope), gains)[1]


def _beveridge_nelson(
    model: Family, params: Params, y: Series, exog: Regressors | None, *, method: str, gaps: bool
) -> _Parts:
    """The trend is the long-run forecast at each time, less the future drift."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    ar, ma = (expand(factors, y.dtype) for factors in model.factors(errors.params))
    recursion = model.recursion(errors.params, errors.sample, method)
    if gaps:
        # The state holds forecasts of levels, and ar(B) of the last one has converged.
        limit = readings(recursion, lambda f: dot(f.state[0, ::-1], resize(ar, f.state.shape[1])))
        future_changes = limit / ar.sum() - errors.sample.columns[0]
    else:
        future_changes = readings(recursion, lambda f: f.state.sum()) / ar.sum()
    too_short = count_values(y) <= model.startup(method)
    cycle = xp.where(xp.isnan(y) | too_short, xp.nan, -restore(future_changes, y))
    return _Parts(*map(errors.only_if_valid, (y - cycle, cycle, ma.sum() / ar.sum())))


def _of_fit(state: FitState) -> Decomposition:
    require_linear_gaussian(state.models[0], "Beveridge-Nelson")
    suitable = np.array([model.differences.lags == (1,) for model in state.models])[
        state.model_places
    ]
    if not suitable.any():
        raise _unsuitable(state.models[0])
    warn_of(
        ["with other differences"] * int((~suitable).sum()),
        suitable.size,
        "have no Beveridge-Nelson decomposition",
    )
    found = state.take(np.flatnonzero(suitable)).apply(
        _beveridge_nelson, timewise=("trend", "cycle")
    )
    paths, multiplier = (
        np.full((2, state.panel.widths.sum()), np.nan),
        np.full(suitable.size, np.nan),
    )
    paths[:, np.repeat(suitable, state.panel.widths)], multiplier[suitable] = (
        found[:2],
        found.multiplier,
    )
    return Decomposition(
        paths[0], paths[1], state.shaped(multiplier), "Beveridge-Nelson", _panel=state.panel
    )


def _unsuitable(model: Family) -> ValueError:
    return ValueError(
        f"Beveridge-Nelson needs d = 1 and no seasonal difference, but the model is {model}."
    )
