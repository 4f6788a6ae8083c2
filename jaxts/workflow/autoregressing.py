"""Autoregressions with a mean, by the classical estimators or by likelihood."""

from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxts.arguments import one_of, whole_number
from jaxts.batching.scheduling import Task, estimate
from jaxts.estimation import criteria
from jaxts.estimation.status import Status, decide
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions
from jaxts.models import likelihood
from jaxts.models.arima import ARIMA
from jaxts.models.lags import MAX_COEFFICIENTS
from jaxts.precision import is_traced
from jaxts.recursions.polynomials import resize
from jaxts.results.candidates import Candidates, Verdict
from jaxts.results.evaluation import Statistic
from jaxts.results.failures import screen, warn_of
from jaxts.results.fit import Fit
from jaxts.results.numerics import on_numbers
from jaxts.results.records import Record, record
from jaxts.results.state import Estimates, FitState, Settings
from jaxts.spelling import checks_keywords
from jaxts.stats import autoregression
from jaxts.stats.guard import Needs
from jaxts.workflow.fitting import check_long_enough, fit, mle, report_failures
from jaxts.workflow.lifting import compute
from jaxts.workflow.order_tables import active_terms, climb_ladder, envelope_plan, warm_start

_MOST_BY_LIKELIHOOD = 12


@record
class TracedAR(Record):
    """What `fit_ar` returns under a JAX transformation, where a `Fit` cannot be made.

    Attributes:
        params: For `ARIMA((largest order, 0, 0))`, with zeros past the chosen order.
        order: The order, given or chosen.
    """

    params: Any
    order: Any

    def _columns(self) -> dict[str, Any]:
        return {"order": self.order, "mean": self.params.mean, "sigma2": self.params.sigma2}


@checks_keywords
def fit_ar(
    y: Any,
    order: int | None = None,
    *,
    method: str = "yule-walker",
    criterion: str = "aic",
    max_order: int | None = None,
    **frame: Unpack[FrameOptions],
) -> Any:
    """Fit an autoregression with a mean, and return a `Fit`.

    Yule-Walker and Burg give stationary models, with the exact likelihood at their
    estimates. Least squares may not, so its fit is conditional, and its sigma2 is
    divided by the degrees of freedom. Traced data give `.params` and `.order`.

    Args:
        y: The data, in any form that `fit` takes. With gaps, Yule-Walker uses the pairs
            that exist, and Burg and least squares the complete rows. `nobs` counts the
            values, or for least squares those rows.
        order: The order. By default it is chosen, with all orders on one sample.
        method: "yule-walker", "burg", "ols" or "mle".
        criterion: "aic" or "bic", to choose the order by.
        max_order: The largest to consider. By default 10 log10(n), under n / 3,
            and at most 40, or 12 for "mle".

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
    longest = y.shape[-1] if panel is None else int(panel.counts.max())
    cap = _MOST_BY_LIKELIHOOD if method == "mle" else MAX_COEFFICIENTS
    most = (
        int(np.clip(autoregression.default_order(max(longest, 2)), 0, cap))
        if stated is None
        else stated
    )
    choose = criterion if order is None else None
    if method == "mle":
        if panel is None:
            return _traced_by_likelihood(y, most, choose)
        return (
            fit(ARIMA((most, 0, 0)), panel)
            if choose is None
            else _by_likelihood(panel, most, choose, stated is None)
        )
    needs = Needs(2 if stated is None else (2 if method == "ols" else 1) * most + 2, gaps=True)
    options = {"most": most, "method": method, "criterion": choose, "limited": stated is None}
    statistic = Statistic(
        autoregression.fit_ar,
        f"an AR fit by {method}",
        needs,
        options,
        ("gaps",),
        undefined="the regression is singular, or gaps leave too little for that order",
    )
    if panel is not None:
        return _by_moments(statistic, panel, most, method, choose)
    found, _ = compute(statistic, y, frame)
    return TracedAR(ARIMA((most, 0, 0)).unflatten(found.values), found.order)


def _by_moments(
    statistic: Statistic, panel: Panel, most: int, method: str, criterion: str | None
) -> Fit:
    found = statistic.on_panel(panel)
    found = jax.tree.map(lambda leaf: leaf[None], found) if panel.single else found
    ok = np.isfinite(found.values).all(axis=1)
    findings = {Status.HAS_GAPS: ~ok & panel.gaps, Status.NO_LIKELIHOOD: ~ok}
    status = decide(findings, ~ok * screen(panel, statistic.needs.least))
    order, conditional = np.where(ok, found.order, 0 if criterion else most), method == "ols"
    nobs = np.where(ok, found.nobs, 0)
    estimates = Estimates(found.values, found.cov, np.zeros(len(panel)), nobs, status)
    settings = Settings("conditional" if conditional else "exact", method, "classic")
    loglik = np.full(found.scores.shape, np.nan)
    state = _state(panel, estimates, settings, order, most, criterion and (loglik, found.scores))
    loglik = state.apply(likelihood.loglik)
    if conditional and panel.gaps.any():
        # Gaps are bridged by the stationary filter, which an explosive estimate does not have.
        explosive = ok & panel.gaps & ~np.isfinite(loglik)
        if panel.single and explosive[0]:
            raise ValueError(
                "The least-squares autoregression is not stationary, so it cannot bridge the "
                'gaps. Difference the series, or use method="burg".'
            )
        warn_of(["not stationary"] * int(explosive.sum()), len(panel), "cannot bridge their gaps")
        of_rows = on_numbers(autoregression.conditional_loglik, found.values[:, -1], nobs, order)
        loglik = np.where(panel.gaps & np.isfinite(loglik), of_rows, loglik)
        status = decide({Status.HAS_GAPS: explosive}, status)
        state = replace(state, estimates=state.estimates._replace(status=status))
    return Fit(replace(state, estimates=state.estimates._replace(loglik=loglik)))


def _by_likelihood(panel: Panel, most: int, criterion: str, limited: bool) -> Fit:
    plan = envelope_plan(ARIMA((most, 0, 0)), ())
    check_long_enough(panel, 2)
    grid = jax.tree.map(lambda leaf: leaf[:, :, 0], climb_ladder(plan, panel, most, 0, None))
    orders = np.arange(most + 1)
    scores = criteria.criterion(criterion, grid.loglik, orders + 2, grid.nobs)
    if limited:
        scores[
            orders
            > np.maximum(autoregression.default_order(np.maximum(panel.counts, 2)), 0)[:, None]
        ] = np.nan
    order = np.where(np.isnan(scores), np.inf, scores).argmin(axis=1)
    active = active_terms(plan, most, 0, order, 0 * order)
    given = warm_start(grid.coordinates[np.arange(len(panel)), order], active)
    (result,) = estimate([Task(replace(plan, cov="hessian"), panel, given)])
    report_failures(panel, result.status, 2, (), result.culprit)
    cov = np.where(active[:, None] * active[..., None], result.cov, 0)
    estimates = Estimates(result.values, cov, result.loglik, result.nobs, result.status)
    return Fit(_state(panel, estimates, Settings(), order, most, (grid.loglik, scores)))


def _traced_by_likelihood(y: Any, most: int, criterion: str | None) -> TracedAR:
    """Each order needs its own kernel here, since a trace cannot warm-start from the host."""
    largest = ARIMA((most, 0, 0))
    fits = [mle(ARIMA((p, 0, 0)), y) for p in (range(most + 1) if criterion else [most])]
    price = 2 if criterion == "aic" else jnp.log(jnp.sum(~jnp.isnan(y), axis=-1).astype(y.dtype))
    scores = jnp.stack([-2 * x.loglik + price * x.params.ar.shape[-1] for x in fits], axis=-1)
    best = jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores), axis=-1)
    padded = [largest.flatten(x.params.replace(ar=resize(x.params.ar, most))) for x in fits]
    values = jnp.take_along_axis(jnp.stack(padded, axis=-2), best[..., None, None], axis=-2)[
        ..., 0, :
    ]
    return TracedAR(largest.unflatten(values), best if criterion else best + most)


def _state(
    panel: Panel, estimates: Estimates, settings: Settings, order: np.ndarray, most: int, tried: Any
) -> FitState:
    """One model's fit, or each series' own order's if `tried` holds (loglik, score)."""
    largest = ARIMA((most, 0, 0))
    if not tried:
        return FitState(panel, (largest,), None, largest.names(), estimates, settings)
    loglik, scores = tried
    series, p = np.nonzero(~np.isnan(scores))
    orders = np.zeros((p.size, 7), np.int8)
    orders[:, 0], orders[:, -1] = p, 1
    verdicts = np.where(p == order[series], Verdict.CHOSEN, Verdict.HIGHER_SCORE).astype(np.int8)
    candidates = Candidates(
        np.bincount(series, minlength=len(panel)),
        orders,
        loglik[series, p],
        scores[series, p],
        verdicts,
    )
    distinct, choice = np.unique(order, return_inverse=True)
    models = tuple(ARIMA((int(p), 0, 0)) for p in distinct)
    state = FitState(panel, models, choice, largest.names(), estimates, settings, candidates)
    return (
        state.take(np.zeros(1, int), single=True) if panel.single else state.without_unused_names()
    )
