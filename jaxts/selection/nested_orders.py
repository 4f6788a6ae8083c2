"""Fitting every order nested in a larger model on one kernel, warm-started from smaller ones."""

from dataclasses import replace
from typing import Annotated, Any

import jax
import numpy as np

from jaxts.estimation.estimates import Estimate
from jaxts.estimation.problem import Given, Plan, Solver
from jaxts.estimation.status import FIRST_FAILURE
from jaxts.execution.progress import Progress
from jaxts.execution.scheduling import Task, estimate
from jaxts.fitting.planning import parameter_names
from jaxts.inputs.panel import Panel
from jaxts.models.arima import ARIMA


def fit_in_order(
    plan: Plan, panel: Panel, max_p: int, max_q: int, progress: bool | None
) -> Estimate:
    """Estimates as (series, p, q, ...), fitted in order of p + q."""
    count = len(panel)
    size = plan.model.layout.dynamic_size
    shape = (max_p + 1, max_q + 1)
    # A border of failures on the low side gives every order two parents.
    loglik = np.full((count, max_p + 2, max_q + 2), -np.inf)
    coordinates = np.zeros((*loglik.shape, size))
    bare = replace(panel, labels=None)
    cells = []
    with Progress(count * shape[0] * shape[1], progress, unit="fits") as bar:
        for total in range(max_p + max_q + 1):
            orders = np.arange(max(0, total - max_q), min(total, max_p) + 1)
            series = np.repeat(np.arange(count), orders.size)
            p = np.tile(orders, count)
            q = total - p
            fewer_ar = loglik[series, p, q + 1] >= loglik[series, p + 1, q]
            parents = np.where(
                fewer_ar[:, None], coordinates[series, p, q + 1], coordinates[series, p + 1, q]
            )
            given = warm_start(parents, active_terms(plan, ar=p, ma=q))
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


def nesting_plan(
    model: ARIMA, regressors: tuple[str, ...], width: int | None = None, **options: Any
) -> Plan:
    """A plan whose one kernel fits every order inside `model`, from a warm start."""
    parameter_names(model, regressors)
    width = model.layout.dynamic_size if width is None else min(width, model.layout.dynamic_size)
    return Plan(model, len(regressors), width=width, cov=None, solver=Solver(init=True, **options))


def active_terms(plan: Plan, **orders: np.ndarray) -> Annotated[np.ndarray, "fit parameter"]:
    """Which of the nesting model's parameters each fit keeps, given orders such as `ar=p`."""
    active = np.ones((orders["ar"].size, plan.parameters), bool)
    for block, where in plan.model.layout.block_slices():
        if block.field in orders:
            active[:, where] = np.arange(block.size) < orders[block.field][:, None]
    return active


def warm_start(coordinates: np.ndarray, active: np.ndarray) -> Given:
    """The start at an earlier fit's coordinates."""
    return Given(np.zeros(active.shape), active, coordinates)
