"""The likelihood, the residuals and the smoothed values of whole series."""

from typing import Unpack

import numpy as np

from jaxts.annotations import Data, Exog, LikeData, ParamTree, PerSeries
from jaxts.arguments import checks_keywords
from jaxts.estimation import likelihood
from jaxts.execution.dispatch import Arrays, along_time, take_data
from jaxts.forecasting import continuation
from jaxts.forecasting.prediction import Smoothed
from jaxts.inputs.tables import FrameOptions
from jaxts.models.custom import check_model
from jaxts.models.family import EXACT, require_smoother
from jaxts.models.model import Model
from jaxts.pure.running import run_model
from jaxts.results.failures import (
    screen,
)


@checks_keywords
def loglik(
    model: Model,
    params: ParamTree,
    y: Data,
    exog: Exog | None = None,
    *,
    method: str = EXACT,
    gaps: bool | None = None,
    pointwise: bool = False,
    **frame: Unpack[FrameOptions],
) -> PerSeries | LikeData:
    """The log-likelihood, by the prediction error decomposition.

    The exact one is -inf outside the stationary region. For ARIMA, the definitions are in
    jaxts/filters/arma.py.

    Args:
        model: A built-in model, or a `Model` of your own.
        params: From `model.params`, `model.constrain` or a fit.
        y: One series or a batch. NaN at its ends is padding, and NaN inside it is a gap.
        exog: Regressors, as (time, k), or in any form that `fit` takes.
        method: "exact", or "conditional", which takes the first p + sP differences as given and
            earlier shocks as zero. `GARCH` and your own models have one, and need no `method`.
        gaps: Traced data with gaps need True; without it their result is NaN.
            Concrete data are inspected.
        pointwise: Return each observation's term, and 0 where it has none.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        One number, or (series,) for a batch. If `pointwise`, the terms in the form of `y`.

    Examples:
        >>> import jaxts as jt
        >>> model = jt.ARIMA((1, 0, 0), trend="n")
        >>> print(jt.loglik(model, model.params(ar=[0.6]), [1.0, 0.6]).round(4))
        -2.381
    """
    model, data = check_model(model), take_data(y, exog, frame, params)
    value, panel = run_model(
        likelihood.loglik, model, params, data, method, gaps, pointwise, pointwise=pointwise
    )
    if not pointwise or panel is None:
        return value
    faults = screen(panel, model.startup(method), model.needs_positive_data)
    usable = np.repeat(faults == 0, panel.widths)
    return along_time(np.where(np.isnan(panel.flat()) & usable, 0, value), panel, "loglik")


@checks_keywords
def residuals(
    model: Model,
    params: ParamTree,
    y: Data,
    exog: Exog | None = None,
    *,
    method: str = EXACT,
    gaps: bool | None = None,
    standardized: bool = False,
    **frame: Unpack[FrameOptions],
) -> LikeData:
    """One-step prediction errors, also called innovations.

    Args:
        model: A built-in model, or a `Model` of your own.
        params: From `model.params`, `model.constrain` or a fit.
        y: One series or a batch. NaN at its ends is padding, and NaN inside it is a gap.
        exog: Regressors, as (time, k), or in any form that `fit` takes.
        method: "exact" or "conditional", as for `loglik`.
        gaps: True for traced data with gaps, as for `loglik`.
        standardized: Divide each by its own standard deviation.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The errors in the form of `y`, with NaN at start-up and in gaps.

    Examples:
        >>> import jaxts as jt
        >>> model = jt.ARIMA((1, 0, 0), trend="n")
        >>> jt.residuals(model, model.params(ar=[0.5]), [2.0, 4.0, 1.0]).round(6)
        array([ 2.,  3., -1.])
    """
    data = take_data(y, exog, frame, params)
    kind = "standardized" if standardized else "raw"
    return along_time(
        *run_model(likelihood.residuals, model, params, data, method, gaps, True, kind=kind),
        "residual",
    )


@checks_keywords
def smooth(
    model: Model,
    params: ParamTree,
    y: Data,
    exog: Exog | None = None,
    *,
    gaps: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> Smoothed:
    """Fill each gap with its expectation given all the data, as a Kalman smoother does.

    Args:
        model: A linear Gaussian model: `ARIMA`, `ARFIMA`, `Structural` or `StateSpace`.
        params: From `model.params`, `model.constrain` or a fit.
        y: One series or a batch. NaN at its ends is padding, and NaN inside it is a gap.
        exog: Regressors, as (time, k), or in any form that `fit` takes.
        gaps: Whether there are any. Traced data are taken to have gaps.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A `Smoothed`, with `mean` and `stderr` in the form of `y`.

    Examples:
        >>> import jaxts as jt
        >>> walk = jt.ARIMA((0, 1, 0))
        >>> jt.smooth(walk, walk.params(), [1.0, float("nan"), 4.0]).mean.round(6)
        array([1. , 2.5, 4. ])
    """
    data = take_data(y, exog, frame, params)
    if gaps is None and isinstance(data, Arrays) and data.panel() is None:
        gaps = True
    model = require_smoother(check_model(model), "Smoothing")
    moments, panel = run_model(continuation.smooth, model, params, data, "exact", gaps, True)
    return Smoothed(*moments, _panel=panel)
