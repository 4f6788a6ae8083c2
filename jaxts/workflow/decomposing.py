"""Splitting a series into a trend and a cycle."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from jaxts.inputs.tables import FrameOptions
from jaxts.models.base import EXACT, Model
from jaxts.models.gaussian import require_linear_gaussian
from jaxts.precision import is_traced
from jaxts.results.decompositions import Decomposition
from jaxts.results.evaluation import Statistic
from jaxts.results.failures import warn_of
from jaxts.results.fit import Fit
from jaxts.results.state import FitState
from jaxts.spelling import checks_keywords
from jaxts.stats import decomposition
from jaxts.stats.guard import Needs
from jaxts.workflow.lifting import compute, take_data
from jaxts.workflow.pure import run_model


@checks_keywords
def hp_filter(y: Any, smoothing: Any = 1600.0, **frame: Unpack[FrameOptions]) -> Decomposition:
    """The Hodrick-Prescott filter, in linear time and memory. The trend passes through gaps.

    It minimises sum (y - trend)^2 + smoothing * sum (second difference of trend)^2,
    and is differentiable in both arguments. The usual smoothing is 1,600 for
    quarterly data; Ravn and Uhlig's rule gives 6.25 for annual and 129,600 for
    monthly, where older work uses 100 and 14,400.
    """
    values: Any = list(smoothing.values()) if isinstance(smoothing, Mapping) else smoothing
    if not is_traced(values) and not np.all(
        (np.asarray(values) > 0) & (np.asarray(values) <= 1e12)
    ):
        raise ValueError(f"smoothing must be positive and at most 1e12, but is {smoothing}.")
    needs = Needs(3, gaps=True, constant=True)
    statistic = Statistic(
        decomposition.hp_filter, "the HP filter", needs, takes=("extra",), timewise=True, loops=True
    )
    parts, panel = compute(statistic, y, frame, extra=smoothing)
    return Decomposition(parts.trend, parts.cycle, None, method="Hodrick-Prescott", _panel=panel)


@checks_keywords
def beveridge_nelson(
    fit: Fit | Model,
    params: Any = None,
    y: Any = None,
    exog: Any = None,
    *,
    method: str = EXACT,
    gaps: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> Decomposition:
    """Split an ARIMA(p, 1, q) series into a random-walk trend and a stationary cycle.

    The trend at each time is the long-run forecast from the data so far, less the
    drift to come. It is on the model's scale and includes any regression.

    Pass a fit alone. In a batch of mixed orders, series with other differences get NaN.
    Or pass a model, its parameters and data as for `loglik`, which makes this a pure function.

    >>> import jaxts as jt
    >>> model = jt.ARIMA((1, 1, 0))
    >>> jt.beveridge_nelson(model, model.params(ar=[0.5]), [1.0, 3.0, 4.0]).trend
    array([1., 5., 5.])
    """
    if isinstance(fit, Fit):
        if frame or any(x is not None for x in (params, y, exog)):
            raise TypeError("Pass a fit alone, or a model, its parameters and the data.")
        return _of_fit(fit._state)
    if not isinstance(fit, Model):
        raise TypeError(
            f"beveridge_nelson takes a fit of an ARIMA(p, 1, q), or such a model with its "
            f"parameters and data, not a {type(fit).__name__}."
        )
    if require_linear_gaussian(fit, "Beveridge-Nelson").differences.lags != (1,):
        raise _unsuitable(fit)
    data = take_data(y, exog, frame, params)
    (trend, cycle, multiplier), panel = run_model(
        decomposition.beveridge_nelson, fit, params, data, method, gaps, ("trend", "cycle")
    )
    if panel is not None and panel.single:
        multiplier = multiplier[0]
    return Decomposition(trend, cycle, multiplier, "Beveridge-Nelson", _panel=panel)


def _unsuitable(model: Model) -> ValueError:
    return ValueError(
        f"Beveridge-Nelson needs d = 1 and no seasonal difference, but the model is {model}."
    )


def _of_fit(state: FitState) -> Decomposition:
    require_linear_gaussian(state.models[0], "Beveridge-Nelson")
    suits = np.array([model.differences.lags == (1,) for model in state.models])[state.model_places]
    if not suits.any():
        raise _unsuitable(state.models[0])
    warn_of(
        ["with other differences"] * int((~suits).sum()),
        suits.size,
        "have no Beveridge-Nelson decomposition",
    )
    found = state.take(np.flatnonzero(suits)).apply(
        decomposition.beveridge_nelson, timewise=("trend", "cycle")
    )
    paths, multiplier = np.full((2, state.panel.widths.sum()), np.nan), np.full(suits.size, np.nan)
    paths[:, np.repeat(suits, state.panel.widths)], multiplier[suits] = found[:2], found.multiplier
    return Decomposition(
        paths[0], paths[1], state.shaped(multiplier), "Beveridge-Nelson", _panel=state.panel
    )
