"""Likelihoods over a grid of ARMA orders."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np

from jaxts.arguments import whole_number
from jaxts.batching.progress import Progress
from jaxts.batching.scheduling import Task, check_limits, estimate
from jaxts.estimation.estimates import Estimate
from jaxts.estimation.plan import Given, Plan, Solver
from jaxts.estimation.status import FIRST_FAILURE, status_labels
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions
from jaxts.models.arima import ARIMA
from jaxts.results.failures import report_failures
from jaxts.results.fit import Fit
from jaxts.results.scales import Scales, transformed
from jaxts.results.selection import OrderTable
from jaxts.results.state import Estimates, FitState, Settings
from jaxts.spelling import checks_keywords
from jaxts.workflow.fitting import box_cox_power, check_long_enough
from jaxts.workflow.planning import MAX_STARTS, parameter_names


@checks_keywords
def order_table(
    y: Any,
    max_p: int,
    max_q: int,
    *,
    d: int = 0,
    seasonal: tuple[int, int, int, int] | None = None,
    trend: str | None = None,
    exog: Any = None,
    starts: int | None = None,
    transform: str | float | None = None,
    progress: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> OrderTable:
    """Fit ARIMA(p, d, q) by exact likelihood for every p and q up to the limits.

    All are fitted to one sample, and each also starts from the better of the two
    models just inside it, so the likelihood never falls when a term is added.

    Args:
        y: The data, in any form that `fit` takes.
        max_p: The largest AR order.
        max_q: The largest MA order.
        d: The number of differences.
        seasonal: A seasonal part (P, D, Q, s) that every model has.
        trend: As for `ARIMA`.
        exog: Regressors, as for `fit`.
        starts: How many starts for each order, as for `fit`.
        transform: As for `fit`. The likelihoods are those of the transformed series.
        progress: Whether to show a bar.

    >>> import jaxts as jt
    >>> jt.order_table(jt.datasets.nile()["volume"], 1, 1).best("bic")
    (1, 1)
    """
    max_p, max_q = whole_number("max_p", max_p), whole_number("max_q", max_q)
    if seasonal is not None and not all(isinstance(x, int | np.integer) for x in seasonal):
        raise TypeError(f"seasonal must be four whole numbers here, but is {seasonal!r}.")
    model, panel = ARIMA((max_p, d, max_q), seasonal, trend), read(y, exog, frame)
    starts = None if starts is None else whole_number("starts", starts, 1, MAX_STARTS)
    plan = envelope_plan(model, panel.regressors, starts=starts)
    least = plan.least_points(held=max_p + max_q)
    check_limits(model, "exact", panel)
    check_long_enough(panel, least)
    settings = Settings(power=box_cox_power(transform))
    absorbs_shift = model.differences.order or "mean" in model.trend_names
    scales = Scales.choose(panel, settings.power, model.period, bool(absorbs_shift))
    modelled = transformed(panel, scales.transform(panel, settings.power))
    grid = climb_ladder(plan, modelled, max_p, max_q, progress)
    terms = *model.trend_names, *panel.regressors
    report_failures(panel, grid.status[:, 0, 0], least, terms, grid.culprit[:, 0, 0])
    counts = np.indices((max_p + 1, max_q + 1)).sum(axis=0) + plan.parameters - max_p - max_q
    columns = grid.loglik, grid.nobs[:, 0, 0], status_labels(grid.status)
    loglik, nobs, status = (x[0] if panel.single else x for x in columns)
    fit_cells = partial(_fit_cells, model, panel, settings, scales, grid.coordinates)
    return OrderTable(loglik, nobs, status, counts, panel, fit_cells)


def _fit_cells(
    largest: ARIMA,
    panel: Panel,
    settings: Settings,
    scales: Scales,
    coordinates: np.ndarray,
    p: np.ndarray,
    q: np.ndarray,
) -> Fit:
    """Each series' fit at the peak that the table found, this time with its covariance."""
    plan = replace(envelope_plan(largest, panel.regressors, starts=1), cov=settings.cov)
    active = active_terms(plan, coordinates.shape[1] - 1, coordinates.shape[2] - 1, p, q)
    given = warm_start(coordinates[np.arange(len(panel)), p, q], active)
    modelled = transformed(panel, scales.transform(panel, settings.power))
    (result,) = estimate([Task(plan, modelled, given)])
    least = plan.least_points(held=int(np.sum(~active[0])))
    terms = *largest.trend_names, *panel.regressors
    report_failures(panel, result.status, least, terms, result.culprit)
    orders, choice = np.unique(np.column_stack([p, q]), axis=0, return_inverse=True)
    d, seasonal, trend = largest.order[1], largest.seasonal, largest.trend
    models = tuple(ARIMA((ar, d, ma), seasonal, trend) for ar, ma in orders.tolist())
    state = FitState(
        panel,
        models,
        choice.ravel() if len(models) > 1 else None,
        largest.names(panel.regressors),
        Estimates(*result[:5])._replace(**scales._asdict()),
        settings,
    )
    return Fit(state.without_unused_names())


def envelope_plan(
    model: ARIMA, regressors: tuple[str, ...], width: int | None = None, **options: Any
) -> Plan:
    """A plan whose one kernel fits every order inside `model`, from a warm start."""
    parameter_names(model, regressors)
    width = model.dynamic_size if width is None else min(width, model.dynamic_size)
    return Plan(model, len(regressors), width=width, cov=None, solver=Solver(init=True, **options))


def active_terms(plan: Plan, max_p: int, max_q: int, p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """(fit, parameter): which of the envelope's parameters each ARMA(p, q) keeps."""
    active = np.ones((p.size, plan.parameters), bool)
    active[:, :max_p] = np.arange(max_p) < p[:, None]
    active[:, max_p : max_p + max_q] = np.arange(max_q) < q[:, None]
    return active


def warm_start(coordinates: np.ndarray, active: np.ndarray) -> Given:
    """The start at an earlier fit's coordinates."""
    return Given(np.zeros(active.shape), active, coordinates)


def climb_ladder(
    plan: Plan, panel: Panel, max_p: int, max_q: int, progress: bool | None
) -> Estimate:
    """Estimates as (series, p, q, ...), fitted in order of p + q."""
    count, size, shape = len(panel), plan.model.dynamic_size, (max_p + 1, max_q + 1)
    # A border of failures on the low side gives every order two parents.
    loglik = np.full((count, max_p + 2, max_q + 2), -np.inf)
    coordinates, bare, cells = np.zeros((*loglik.shape, size)), replace(panel, labels=None), []
    with Progress(count * shape[0] * shape[1], progress, unit="fits") as bar:
        for total in range(max_p + max_q + 1):
            orders = np.arange(max(0, total - max_q), min(total, max_p) + 1)
            series, p = np.repeat(np.arange(count), orders.size), np.tile(orders, count)
            q = total - p
            fewer_ar = loglik[series, p, q + 1] >= loglik[series, p + 1, q]
            parents = coordinates[series, p + 1 - fewer_ar, q + fewer_ar]
            given = warm_start(parents, active_terms(plan, max_p, max_q, p, q))
            (result,) = estimate([Task(plan, bare.take(series), given)])
            fitted = (result.status < FIRST_FAILURE) & np.isfinite(result.loglik)
            loglik[series, p + 1, q + 1] = np.where(fitted, result.loglik, -np.inf)
            coordinates[series, p + 1, q + 1] = result.coordinates
            cells.append((np.ravel_multi_index((series, p, q), (count, *shape)), result))
            bar.add(series.size)
    order = np.argsort(np.concatenate([places for places, _ in cells]))

    def arrange(*leaves: np.ndarray) -> np.ndarray:
        return np.concatenate(leaves)[order].reshape(count, *shape, *leaves[0].shape[1:])

    return jax.tree.map(arrange, *(result for _, result in cells))
