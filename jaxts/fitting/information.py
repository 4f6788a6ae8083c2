"""The covariance of estimates, as a pure function."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Unpack

import numpy as np
from jax.typing import ArrayLike

from jaxts.annotations import Data, Exog, Floats, ParamTree, PerSeries
from jaxts.arguments import checks_keywords, one_of
from jaxts.estimation import covariance as covariances
from jaxts.estimation.closures import trace_penalty
from jaxts.execution.dispatch import Arrays, take_data
from jaxts.fitting.planning import (
    data_for,
    holding,
    in_series_order,
    labelled_panel,
    named_parameters,
)
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import FrameOptions
from jaxts.models.custom import check_model
from jaxts.models.family import EXACT
from jaxts.models.model import Model
from jaxts.precision import callers_dtype
from jaxts.pure.running import run_model


@checks_keywords
def covariance(
    model: Model,
    params: ParamTree,
    y: Data,
    exog: Exog | None = None,
    *,
    cov: str = "hessian",
    fixed: Mapping[str, PerSeries] | Iterable[str] | None = None,
    penalty: Callable[[ParamTree], ArrayLike] | None = None,
    method: str = EXACT,
    gaps: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> Floats:
    """The asymptotic covariance of maximum likelihood estimates, evaluated at `params`.

    At a fit's estimates and with its options this is its `cov`, but for the entries that a fit
    withholds as NaN, on the boundary and for cancelling roots.

    Args:
        model: A built-in model, or a `Model` of your own.
        params: From `model.params`, `model.constrain` or a fit.
        y: One series or a batch. NaN at its ends is padding, and NaN inside it is a gap.
        exog: Regressors, as (time, k), or in any form that `fit` takes.
        cov: "hessian" for the inverse of the observed information, "opg" for that of the outer
            product of gradients, or "sandwich" for the robust estimator that combines them.
        fixed: The parameters that were held, whose rows and columns are zero. Names hold them as
            they are in `params`. A mapping, as `fit` takes, holds them at its values.
        penalty: The function of the parameters that was added to the negative log-likelihood.
            Its Hessian adds to the observed information.
        method: "exact" or "conditional", as for `loglik`.
        gaps: True for traced data with gaps, as for `loglik`.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        (parameter, parameter) in the order of `model.names()`, with a leading axis for a batch.
        It is NaN where the information is not positive definite.

    For white noise, the variances are sigma2 / n for the mean and 2 sigma2² / n for sigma2:

    Examples:
        >>> import jaxts as jt
        >>> noise = jt.ARIMA((0, 0, 0))
        >>> params = noise.params(mean=3.0, sigma2=5.0)
        >>> jt.covariance(noise, params, [0.0, 2.0, 4.0, 6.0]).diagonal().round(4)
        array([ 1.25, 12.5 ])
        >>> jt.covariance(noise, params, [0.0, 2.0, 4.0, 6.0], fixed=["sigma2"]).diagonal().round(4)
        array([1.25, 0.  ])
    """
    model = check_model(model)
    one_of("cov", cov, covariances.KINDS)
    data = take_data(y, exog, frame, params, fixed if isinstance(fixed, Mapping) else None)
    model = model.for_regressors(data.regressors)
    data = data_for(penalty, model, data)
    params, batch = model.layout.checked(params, len(data.regressors))
    names = model.names(data.regressors)
    held = named_parameters("fixed", fixed, names)
    if isinstance(fixed, Mapping) and held:
        fixed = in_series_order("fixed", fixed, labelled_panel(data, y, exog, frame))
        series = len(data) if isinstance(data, Panel) else len(data.y)
        params = holding(model, params, names, fixed, math.prod(batch) if data.single else series)
    traced = constants = None
    if penalty is not None:
        dtype = callers_dtype(data.y, data.exog, params) if isinstance(data, Arrays) else None
        traced, constants = trace_penalty(penalty, model, len(names), dtype or np.dtype(float))
    # One row, which all the series share.
    shared = None if constants is None else constants[None]
    free = tuple(name not in held for name in names)
    options: dict[str, Any] = {
        "kind": cov,
        "free": free,
        "penalty": traced,
        "supports_numpy": False,
    }
    core = covariances.covariance
    return run_model(core, model, params, data, method, gaps, (), shared, **options)[0]
