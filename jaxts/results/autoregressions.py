"""Fits of autoregressions by Yule-Walker, Burg or least squares."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxts.backend import vmap
from jaxts.estimation.forecast_range import has_explosive_root
from jaxts.estimation.status import Status, decide
from jaxts.inputs.panel import Panel
from jaxts.models import likelihood
from jaxts.models.arima import ARIMA
from jaxts.results.candidates import Candidates, Verdict
from jaxts.results.evaluation import Statistic
from jaxts.results.failures import screen, warn_of
from jaxts.results.numerics import on_numbers
from jaxts.results.state import Estimates, FitState, Settings
from jaxts.stats import autoregression
from jaxts.stats.guard import Needs


def ar_statistic(most: int, method: str, criterion: str | None, limited: bool) -> Statistic:
    """The estimator at order `most`, or at the best up to it if there is a criterion."""
    per_order = 2 if method == "ols" else 1
    return Statistic(
        autoregression.fit_ar,
        f"an AR fit by {method}",
        Needs(2 if limited else per_order * most + 2, gaps=True),
        {"most": most, "method": method, "criterion": criterion, "limited": limited},
        takes=("gaps",),
        undefined="the regression is singular, or gaps leave too little for that order",
        columns=4 * most if method == "ols" else 0,
    )


def by_moments(
    statistic: Statistic, panel: Panel, most: int, method: str, criterion: str | None
) -> FitState:
    found = statistic.on_panel(panel)
    found = jax.tree.map(lambda leaf: leaf[None], found) if panel.single else found
    ok = np.isfinite(found.values).all(axis=1)
    findings = {Status.HAS_GAPS: ~ok & panel.gaps, Status.NO_LIKELIHOOD: ~ok}
    status = decide(findings, np.where(ok, Status.CONVERGED, screen(panel, statistic.needs.least)))
    order = np.where(ok, found.order, 0 if criterion else most)
    conditional = method == "ols"
    nobs = np.where(ok, found.nobs, 0)
    estimates = Estimates(found.values, found.cov, np.zeros(len(panel)), nobs, status)
    estimates = estimates.in_units(np.where(ok[:, None], found.cov_unit, 1))
    settings = Settings("conditional" if conditional else "exact", method, "classic")
    loglik = np.full(found.scores.shape, np.nan)
    state = ar_state(panel, estimates, settings, order, most, criterion and (loglik, found.scores))
    loglik = state.apply(likelihood.loglik)
    if conditional:
        # Gaps are bridged by the stationary filter, which an explosive estimate does not have.
        stranded = ok & panel.gaps & ~np.isfinite(loglik)
        if panel.single and stranded[0]:
            raise ValueError(
                "The least-squares autoregression is not stationary, so it cannot bridge the "
                'gaps. Difference the series, or use method="burg".'
            )
        explosive = _explosive(found.values[:, :most]) & ~stranded
        reasons = ["explosive"] * int(explosive.sum())
        reasons += ["not stationary, so they cannot bridge their gaps"] * int(stranded.sum())
        warn_of(
            reasons, len(panel), "have no usable forecasts", 'Use method="burg", or difference.'
        )
        of_rows = on_numbers(autoregression.conditional_loglik, found.values[:, -1], nobs, order)
        loglik = np.where(panel.gaps & np.isfinite(loglik), of_rows, loglik)
        status = decide({Status.HAS_GAPS: stranded, Status.EXPLOSIVE: explosive}, status)
        state = replace(state, estimates=state.estimates._replace(status=status))
    return replace(state, estimates=state.estimates._replace(loglik=loglik))


def _explosive(ar: np.ndarray) -> np.ndarray:
    # No root is explosive unless the coefficients' sizes add up to more than 1.
    suspect = np.abs(ar).sum(axis=1) > 1
    if (count := int(suspect.sum())) > 0:
        suspect[suspect.copy()] = on_numbers(_explosive_rows, ar[suspect], loop=count)
    return suspect


def _explosive_rows(ar: Any) -> Any:
    return vmap(partial(has_explosive_root, ARIMA((ar.shape[1], 0, 0))))(ar)


def ar_state(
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
