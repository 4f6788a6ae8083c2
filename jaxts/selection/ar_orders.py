"""Autoregressions with a mean, by the classical estimators or by likelihood."""

from dataclasses import replace
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import Data, ParamTree
from jaxts.arguments import checks_keywords, one_of, whole_number
from jaxts.estimation import covariance
from jaxts.execution.scheduling import Task, estimate
from jaxts.filters.polynomials import resize
from jaxts.fitting.fit_result import Fit
from jaxts.fitting.maximum_likelihood import check_long_enough, fit, mle
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions
from jaxts.models.arima import ARIMA, MAX_COEFFICIENTS
from jaxts.precision import is_traced
from jaxts.results.failures import report_failures
from jaxts.results.records import Record, record
from jaxts.results.state import Estimates, Settings
from jaxts.selection.order_tables import active_terms, fit_in_order, nesting_plan, warm_start
from jaxts.stats import autoregression
from jaxts.stats.autoregression import ar_state, ar_statistic, fit_autoregression
from jaxts.stats.statistic import compute

_MAX_MLE_ORDER = 12


@record
class TracedAR(Record):
    """What `fit_ar` returns under a JAX transformation, where a `Fit` cannot be made.

    Attributes:
        params: For `ARIMA((largest order, 0, 0))`, with zeros past the chosen order.
        order: The order, given or chosen.
    """

    params: ParamTree
    order: Array

    def _columns(self) -> dict[str, Array]:
        return {"order": self.order, "mean": self.params.mean, "sigma2": self.params.sigma2}


@checks_keywords
def fit_ar(
    y: Data,
    order: int | None = None,
    *,
    method: str = "yule-walker",
    criterion: str = "aic",
    max_order: int | None = None,
    **frame: Unpack[FrameOptions],
) -> Fit | TracedAR:
    """Fit an autoregression with a mean, by Yule-Walker, Burg, least squares or likelihood.

    Yule-Walker and Burg give stationary models, with the exact likelihood at their
    estimates. Least squares may not, so its fit is conditional, and its sigma2 is
    divided by the degrees of freedom.

    Args:
        y: The data, in any form that `fit` takes. With gaps, Yule-Walker uses the pairs
            that exist, and Burg and least squares the complete rows. `nobs` counts the
            values, or for least squares those rows.
        order: The order. By default it is chosen, with all orders on one sample.
        method: "yule-walker", "burg", "ols" or "mle".
        criterion: "aic" or "bic", to choose the order by.
        max_order: The largest to consider. By default 10 log10(n), under n / 3,
            and at most 40, or 12 for "mle".
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A `Fit`. Traced data give a `TracedAR`, with `.params` and `.order`.

    Examples:
        >>> import jaxts as jt
        >>> print(jt.fit_ar(jt.datasets.sunspots()["sunspots"]).model)
        ARIMA(9,0,0) with mean
    """
    one_of("method", method, (*autoregression.METHODS, "mle"))
    one_of("criterion", criterion, ("aic", "bic"))
    stated = max_order if order is None else order
    if stated is not None:
        stated = whole_number(
            "max_order" if order is None else "order", stated, most=MAX_COEFFICIENTS
        )
    panel = None if not isinstance(y, np.ndarray) and is_traced(y) else read(y, None, frame)
    longest = jnp.asarray(y).shape[-1] if panel is None else int(panel.counts.max())
    cap = _MAX_MLE_ORDER if method == "mle" else MAX_COEFFICIENTS
    most = (
        int(np.clip(autoregression.default_order(max(longest, 2)), 0, cap))
        if stated is None
        else stated
    )
    choose = criterion if order is None else None
    if method == "mle":
        if panel is None:
            return _traced_by_likelihood(jnp.asarray(y), most, choose)
        if choose is None:
            return fit(ARIMA((most, 0, 0)), panel)
        return _by_likelihood(panel, most, choose, stated is None)
    statistic = ar_statistic(most, method, choose, limited=stated is None)
    if panel is not None:
        return Fit(fit_autoregression(statistic, panel, most, method, choose))
    found, _ = compute(statistic, y, frame)
    return TracedAR(ARIMA((most, 0, 0)).unflatten(found.values), found.order)


def _by_likelihood(panel: Panel, most: int, criterion: str, limited: bool) -> Fit:
    plan = nesting_plan(ARIMA((most, 0, 0)), ())
    check_long_enough(panel, 2)
    grid = jax.tree.map(lambda leaf: leaf[:, :, 0], fit_in_order(plan, panel, most, 0, None))
    orders = np.arange(most + 1)
    scores = covariance.criterion(criterion, grid.loglik, orders + 2, grid.nobs)
    if limited:
        highest = np.maximum(autoregression.default_order(np.maximum(panel.counts, 2)), 0)
        scores[orders > highest[:, None]] = np.nan
    order = np.where(np.isnan(scores), np.inf, scores).argmin(axis=1)
    active = active_terms(plan, ar=order)
    given = warm_start(grid.coordinates[np.arange(len(panel)), order], active)
    (result,) = estimate([Task(replace(plan, cov="hessian"), panel, given)])
    report_failures(panel, result.status, 2, (), result.culprit)
    cov = np.where(active[:, None] * active[..., None], result.cov, 0)
    estimates = Estimates.of(result)._replace(cov=cov)
    return Fit(ar_state(panel, estimates, Settings(), order, most, (grid.loglik, scores)))


def _traced_by_likelihood(y: Array, most: int, criterion: str | None) -> TracedAR:
    """Each order needs its own kernel here, since a trace cannot warm-start from the host."""
    largest = ARIMA((most, 0, 0))
    fits = [mle(ARIMA((p, 0, 0)), y) for p in (range(most + 1) if criterion else [most])]
    if criterion is None:
        return TracedAR(fits[0].params, jnp.full(y.shape[:-1], most, int))
    logliks = jnp.stack([x.loglik for x in fits], axis=-1)
    nobs = jnp.sum(~jnp.isnan(y), axis=-1)
    scores = covariance.criterion(criterion, logliks, jnp.arange(most + 1) + 2, nobs[..., None])
    best = jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores), axis=-1)
    padded = [largest.flatten(x.params.replace(ar=resize(x.params.ar, most))) for x in fits]
    values = jnp.take_along_axis(jnp.stack(padded, axis=-1), best[..., None, None], axis=-1)
    return TracedAR(largest.unflatten(values[..., 0]), best)
