"""Forecasts from data, or from a state."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import Data, Exog, Floats, ParamTree
from jaxts.arguments import checks_keywords, whole_number
from jaxts.execution.dispatch import Arrays, take_data
from jaxts.execution.padding import pad_steps, padded_size
from jaxts.filters.linalg import with_rank
from jaxts.forecasting import continuation
from jaxts.forecasting.continuation import ForecastMoments
from jaxts.forecasting.forecasts import Forecast, check_level, interval_ends
from jaxts.forecasting.prediction import MAX_STEPS
from jaxts.inputs.labelling import future_axis
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import FrameOptions
from jaxts.models.custom import check_model
from jaxts.models.family import EXACT, Family
from jaxts.models.model import Model
from jaxts.precision import callers_dtype, holds_jax, is_traced
from jaxts.pure.running import future_rows, run_model
from jaxts.pure.states import check_state, future_of_state, labels_for, run_on_state
from jaxts.results.boxcox import extremes
from jaxts.results.failures import (
    warn_of_explosive_volatility,
    warn_of_unknown_steps,
)
from jaxts.results.streaming import State


@checks_keywords
def forecast(
    model: Model,
    params: ParamTree,
    y: Data | State,
    exog: Exog | None = None,
    steps: int | None = None,
    *,
    future_exog: Exog | None = None,
    level: float | Array | Sequence[float] = 0.95,
    method: str = EXACT,
    gaps: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> Forecast:
    """Forecasts in levels from the last value, with standard errors and prediction intervals.

    A built-in model's standard errors are exact in finite samples. A model of your own is
    simulated after the first step, unless it has a `forecast` method.

    Args:
        model: A built-in model, or a `Model` of your own.
        params: From `model.params`, `model.constrain` or a fit.
        y: One series or a batch. NaN at its ends is padding, and NaN inside it is a gap.
            Or a `State`, which needs no `exog`.
        exog: Regressors, as (time, k), or in any form that `fit` takes.
        steps: How many steps ahead. With no regressors, it may come straight after `y`.
        future_exog: The regressors over those steps, as (steps, k).
        level: The intervals' coverage, or several. One number may be traced.
        method: "exact" or "conditional", as for `loglik`.
        gaps: True for traced data with gaps, as for `loglik`.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A `Forecast`, whose `mean`, `stderr`, `lower` and `upper` are (steps,) or (series, steps),
        or labelled like `y`.

    Examples:
        >>> import jaxts as jt
        >>> model = jt.ARIMA((1, 0, 0), trend="n")
        >>> jt.forecast(model, model.params(ar=[0.5]), [3.0, 8.0], steps=2).mean
        array([4., 2.])
    """
    if steps is None and isinstance(exog, Integral):
        exog, steps = None, int(exog)
    steps = whole_number("steps", steps, 1, MAX_STEPS)
    levels = check_level(level)
    if isinstance(y, State):
        model = check_state(model, y, method)
        if exog is not None:
            raise TypeError("A State has had its regressors. Pass the later ones as future_exog=.")
        future, stamps = future_of_state(y, future_exog, steps, "future_exog")
        others = {"future_exog": (future, 2)}
        ahead = run_on_state(
            continuation.forecast_from_state, model, params, y, others, steps=steps
        )
        panel = labels_for(y, ahead.mean, levels)
        if not holds_jax(ahead):
            warn_of_unknown_steps(ahead.mean, ahead.stderr)
    else:
        model = check_model(model)
        method = model.method(method)
        model.check_size(steps, method, False)
        data = take_data(y, exog, frame, params, future_exog, levels)
        future, stamps = future_rows(data, y, exog, future_exog, steps, frame)
        ahead, panel = _from_data(model, params, data, future, steps, method, gaps)
    mean, stderr, volatility = ahead
    if is_traced(levels):
        mean, stderr = (jnp.asarray(x, callers_dtype(mean, levels)) for x in (mean, stderr))

    def quantile(probability: Any) -> Floats | float:
        if is_traced(probability):
            probability = probability.astype(mean.dtype)
        value = model.shock_quantile(model.layout.params(params._asdict()), probability)
        if isinstance(value, float):
            return float(value)
        value = (jnp if holds_jax(mean) else np).asarray(value, mean.dtype)
        return with_rank(value[..., None], mean.ndim)

    return Forecast(
        mean,
        stderr,
        *interval_ends(mean, stderr, levels, quantile),
        level=levels,
        _panel=panel,
        _span=None if stamps is None or panel is None else future_axis(panel, steps, stamps),
        _period=model.period,
        _volatility=volatility,
    )


def _from_data(
    model: Family,
    params: ParamTree,
    data: Panel | Arrays,
    future: Floats | None,
    steps: int,
    method: str,
    gaps: bool | None,
) -> tuple[ForecastMoments, Panel | None]:
    size, wanted = steps, None
    if isinstance(data, Panel):
        size, wanted = padded_size(steps, len(data)), np.full(len(data), steps)
        future = pad_steps(future, size)
    least = max(model.startup(method), 1)
    ahead, panel = run_model(
        continuation.forecast,
        model,
        params,
        data,
        method,
        gaps,
        (),
        future,
        wanted,
        least=least,
        steps=size,
    )
    if size > steps:
        ahead = jax.tree.map(lambda x: x[..., :steps].copy(), ahead)
    if panel is not None:
        warn_of_unknown_steps(ahead.mean, ahead.stderr)
        if ahead.volatility is not None:
            warn_of_explosive_volatility(np.atleast_2d(ahead.volatility), extremes(panel))
    return ahead, panel
