"""Likelihoods over a grid of ARMA orders."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from jaxts.arguments import optional_number, whole_number
from jaxts.batching.scheduling import Task, check_limits, estimate
from jaxts.estimation.status import status_labels
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions
from jaxts.models.arima import ARIMA
from jaxts.results.failures import report_failures, with_unobserved_seasons
from jaxts.results.fit import Fit
from jaxts.results.scales import Scales, transformed
from jaxts.results.selection import OrderTable
from jaxts.results.state import Estimates, FitState, Settings
from jaxts.spelling import checks_keywords
from jaxts.workflow.fitting import box_cox_power, check_long_enough
from jaxts.workflow.nested_orders import active_terms, climb_ladder, envelope_plan, warm_start
from jaxts.workflow.planning import MAX_STARTS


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
    model = ARIMA((max_p, d, max_q), seasonal, trend)
    panel = read(y, exog, frame)
    starts = optional_number("starts", starts, 1, MAX_STARTS)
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
    status = with_unobserved_seasons(result.status, panel, [largest])
    report_failures(panel, status, least, terms, result.culprit)
    orders, choice = np.unique(np.column_stack([p, q]), axis=0, return_inverse=True)
    d, seasonal, trend = largest.order[1], largest.seasonal, largest.trend
    models = tuple(ARIMA((ar, d, ma), seasonal, trend) for ar, ma in orders.tolist())
    state = FitState(
        panel,
        models,
        choice.ravel() if len(models) > 1 else None,
        largest.names(panel.regressors),
        Estimates.of(result)._replace(**scales._asdict()),
        settings,
    )
    return Fit(state.without_unused_names())
