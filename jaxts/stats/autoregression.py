"""Autoregressions by Yule-Walker, Burg and least squares, for every order at once."""

from dataclasses import replace
from functools import partial
from typing import Annotated, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxts.annotations import Series
from jaxts.backend import lax, vmap, with_entry, xp
from jaxts.estimation import likelihood
from jaxts.estimation.estimates import has_explosive_root
from jaxts.estimation.status import Status, decide
from jaxts.execution.dispatch import on_numbers
from jaxts.filters.autocovariances import durbin_levinson, from_partials
from jaxts.filters.linalg import congruence, dot, invert
from jaxts.filters.polynomials import delay
from jaxts.inputs.panel import Panel
from jaxts.models.arima import ARIMA
from jaxts.results.candidates import Candidates, Verdict
from jaxts.results.failures import screen, warn_of
from jaxts.results.state import Estimates, FitState, Settings
from jaxts.stats.correlation import admissible, pair_counts, persistent_autocovariance
from jaxts.stats.least_squares import affordable_lags, solve
from jaxts.stats.missing import (
    all_or_nothing,
    centre,
    complete_rows,
    mean_value,
    rows_lost,
    safe_unit,
)
from jaxts.stats.statistic import Needs, Outcome, Statistic, is_out_of_range
from jaxts.stats.transforms import lagged_columns

METHODS = ("yule-walker", "burg", "ols")


class Autoregression(NamedTuple):
    """The chosen fit, with zeros up to the largest order.

    Attributes:
        values: The AR coefficients, the mean and sigma2.
        cov_unit: The unit of each row and column of `cov`.
        scores: The criterion of each order; NaN for those that the series is too short for.
        nobs: The values used, or for least squares the complete rows.
    """

    values: Array
    cov: Array
    cov_unit: Array
    order: Array
    scores: Array
    nobs: Array


def ar_statistic(most: int, method: str, criterion: str | None, limited: bool) -> Statistic:
    """The estimator at order `most`, or at the best up to it if there is a criterion."""
    per_order = 2 if method == "ols" else 1
    return Statistic(
        _fit_ar,
        f"an AR fit by {method}",
        Needs(2 if limited else per_order * most + 2, gaps=True),
        {"most": most, "method": method, "criterion": criterion, "limited": limited},
        takes=("gaps",),
        undefined="the regression is singular, or gaps leave too little for that order",
        columns=4 * most if method == "ols" else 0,
    )


def fit_autoregression(
    statistic: Statistic, panel: Panel, most: int, method: str, criterion: str | None
) -> FitState:
    """Run an `ar_statistic` on a panel, and add each fit's status and log-likelihood."""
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
    tried = (np.full(found.scores.shape, np.nan), found.scores) if criterion else None
    state = ar_state(panel, estimates, settings, order, most, tried)
    loglik = state.apply(likelihood.loglik)
    if conditional:
        # Gaps are bridged by the stationary filter, which an explosive estimate does not have.
        unbridged = ok & panel.gaps & ~np.isfinite(loglik)
        if panel.single and unbridged[0]:
            raise ValueError(
                "The least-squares autoregression is not stationary, so it cannot bridge the "
                'gaps. Difference the series, or use method="burg".'
            )
        explosive = _explosive(found.values[:, :most]) & ~unbridged
        reasons = ["explosive"] * int(explosive.sum())
        reasons += ["not stationary, so they cannot bridge their gaps"] * int(unbridged.sum())
        warn_of(
            reasons, len(panel), "have no usable forecasts", 'Use method="burg", or difference.'
        )
        of_rows = on_numbers(_conditional_loglik, found.values[:, -1], nobs, order)
        loglik = np.where(panel.gaps & np.isfinite(loglik), of_rows, loglik)
        status = decide({Status.HAS_GAPS: unbridged, Status.EXPLOSIVE: explosive}, status)
        state = replace(state, estimates=state.estimates._replace(status=status))
    return replace(state, estimates=state.estimates._replace(loglik=loglik))


def ar_state(
    panel: Panel,
    estimates: Estimates,
    settings: Settings,
    order: np.ndarray,
    most: int,
    tried: tuple[np.ndarray, np.ndarray] | None,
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


def default_order(count: Array | int) -> Array | int:
    """The largest order that is worth trying: 10 log10(n), and under n / 3."""
    library = xp if isinstance(count, Array) else np
    return library.minimum(library.floor(10 * library.log10(count) + 1e-6), (count - 2) // 3)


def _fit_ar(
    y: Series, most: int, method: str, criterion: str | None, limited: bool, gaps: bool
) -> Outcome:
    """Of order `most`, or of the best order up to it. If `limited`, no more than the default."""
    unit = safe_unit(y)
    y = y / unit
    deviations, count = centre(y)
    orders = xp.arange(most + 1, dtype=y.dtype)
    x = [xp.ones_like(y)[:, None], lagged_columns(y - mean_value(y), most)]
    # The rows, or for Yule-Walker the pairs, that each order has.
    rows = count - orders
    if gaps and method == "yule-walker":
        rows = pair_counts(y, most, True)
    elif gaps:
        rows = complete_rows(y, most).astype(y.dtype)
    longest = xp.minimum(default_order(count), affordable_lags(rows)) if limited else most
    if method == "ols":
        # Every order is scored on the rows that the longest can use.
        widest = solve(x, y - mean_value(y), orders <= longest)
        size = widest.rows.sum().astype(y.dtype)
        variances = xp.cumsum(widest.effects[::-1] ** 2)[::-1][1:] / size
        deviances = size * (xp.log(2 * xp.pi * variances) + 1)
    else:
        gamma = persistent_autocovariance(y, most, gaps)
        size = count
        partials = durbin_levinson(gamma) if method == "yule-walker" else _burg(deviations, y, most)
        shares = xp.pad(1 - admissible(partials) ** 2, (1, 0), constant_values=1)
        variances = gamma[0] * xp.cumprod(shares)
        # Each partial counts for as many values as it rests on.
        gains = xp.cumsum((rows + orders) * xp.log(shares))
        deviances = size * (xp.log(2 * xp.pi * gamma[0]) + 1) + gains
    deviances = deviances + 2 * size * xp.log(unit)
    penalty = xp.log(size) if criterion == "bic" else 2
    scores = xp.where(orders <= longest, deviances + penalty * (orders + 2), xp.nan)
    best = xp.argmin(xp.where(xp.isnan(scores), xp.inf, scores))
    order = xp.int32(most) if criterion is None else best.astype(xp.int32)
    kept = orders <= order
    if method == "ols":
        values, cov, size = _least_squares(x, y, kept)
    else:
        ar = -from_partials(xp.where(kept[1:], partials, 0))[1:]
        sigma2 = variances[order]
        lag = xp.arange(most)
        toeplitz = xp.where(kept[1:] & kept[1:, None], gamma[xp.abs(lag[:, None] - lag)], 0)
        cov = _bordered(invert(toeplitz)[0], (1 - ar.sum()) ** -2) * sigma2 / count
        values = xp.concatenate([ar, mean_value(y)[None], sigma2[None]])
    cov = _bordered(cov, 2 * values[-1] ** 2 / size)
    units = xp.concatenate([xp.ones(most, y.dtype), xp.stack([unit, unit * unit])])
    values, sigma2 = all_or_nothing(values) * units, values[-1]
    found = Autoregression(values, cov, units, order, scores, size.astype(xp.int32))
    lost = rows_lost(y, order) if gaps and method != "yule-walker" else 0
    return Outcome(found, lost, (sigma2 > 0) & is_out_of_range(values[-1]))


def _burg(deviations: Array, y: Series, most: int) -> Array:
    """Each partial minimises the sum of the squared forward and backward errors."""

    def step(
        errors: tuple[Array, Array, Array], _: None
    ) -> tuple[tuple[Array, Array, Array], Array]:
        forward, backward, valid = errors
        valid = valid & delay(valid, 1)
        forward, backward = xp.where(valid, forward, 0), xp.where(valid, delay(backward, 1), 0)
        partial = 2 * dot(forward, backward) / (dot(forward, forward) + dot(backward, backward))
        return (forward - partial * backward, backward - partial * forward, valid), partial

    return lax.scan(step, (deviations, deviations, ~xp.isnan(y)), length=most)[1]


def _least_squares(x: list[Array], y: Series, kept: Array) -> tuple[Array, Array, Array]:
    """The parameters, the covariance of all but sigma2, and the number of rows."""
    solution = solve(x, y - mean_value(y), kept)
    rows = solution.rows.sum().astype(y.dtype)
    constant, ar = xp.split(solution.coefficients, [1])
    sigma2 = solution.effects[-1] ** 2 / (rows - kept.sum().astype(y.dtype))
    shift = constant / (1 - ar.sum())
    # The mean's row of the Jacobian from (constant, ar) to (ar, mean).
    row = xp.concatenate([xp.ones_like(shift), xp.broadcast_to(shift, ar.shape)]) / (1 - ar.sum())
    jacobian = with_entry(xp.eye(kept.size, k=1, dtype=y.dtype), -1, row) * kept
    identity = xp.eye(kept.size, dtype=y.dtype)
    cov = sigma2 * congruence(jacobian, congruence(solution.inverse_root, identity))
    return xp.concatenate([ar, mean_value(y) + shift, sigma2[None]]), cov, rows


def _conditional_loglik(sigma2: Array, rows: Array, order: Array) -> Array:
    """The likelihood of a least-squares fit's rows, with sigma2 over the degrees of freedom."""
    return -(rows * xp.log(2 * xp.pi * sigma2) + rows - order - 1) / 2


def _bordered(cov: Array, variance: Array) -> Array:
    """The covariance with one more estimate, which is uncorrelated with the others."""
    return with_entry(xp.pad(cov, (0, 1)), (-1, -1), variance)


def _explosive(ar: np.ndarray) -> np.ndarray:
    # No root is explosive unless the coefficients' sizes add up to more than 1.
    possible = np.abs(ar).sum(axis=1) > 1
    if (count := int(possible.sum())) > 0:
        possible[possible.copy()] = on_numbers(_explosive_rows, ar[possible], loop=count)
    return possible


def _explosive_rows(ar: Annotated[Array, "series lag"]) -> Annotated[Array, "series"]:
    return vmap(partial(has_explosive_root, ARIMA((ar.shape[1], 0, 0))))(ar)
