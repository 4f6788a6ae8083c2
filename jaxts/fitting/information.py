"""The covariance of estimates, as a pure function."""

from typing import Unpack

from jaxts.annotations import Data, Exog, Floats, ParamTree
from jaxts.arguments import checks_keywords, one_of
from jaxts.estimation import covariance as covariances
from jaxts.execution.dispatch import take_data
from jaxts.inputs.tables import FrameOptions
from jaxts.models.family import EXACT
from jaxts.models.model import Model
from jaxts.pure.running import run_model


@checks_keywords
def covariance(
    model: Model,
    params: ParamTree,
    y: Data,
    exog: Exog | None = None,
    *,
    cov: str = "hessian",
    method: str = EXACT,
    gaps: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> Floats:
    """The asymptotic covariance of maximum likelihood estimates, evaluated at `params`.

    Args:
        model: A built-in model, or a `Model` of your own.
        params: From `model.params`, `model.constrain` or a fit.
        y: One series or a batch. NaN at its ends is padding, and NaN inside it is a gap.
        exog: Regressors, as (time, k), or in any form that `fit` takes.
        cov: "hessian" for the inverse of the observed information, "opg" for that of the outer
            product of gradients, or "sandwich" for the robust estimator that combines them.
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
    """
    one_of("cov", cov, covariances.KINDS)
    data = take_data(y, exog, frame, params)
    return run_model(
        covariances.covariance, model, params, data, method, gaps, supports_numpy=False, kind=cov
    )[0]
