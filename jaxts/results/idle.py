"""Regressors that a series, or a window on one, says nothing about."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxts.batching.mapping import Kernel, map_series
from jaxts.estimation.plan import Given, Plan
from jaxts.estimation.problem import prepare
from jaxts.estimation.status import Status
from jaxts.inputs.panel import Panel
from jaxts.models.base import Model
from jaxts.results.state import FitState


def idle_regressors(panel: Panel, models: Sequence[Model]) -> np.ndarray:
    """(series, regressor): which are zero once differenced, or follow from those before them."""
    idle = np.zeros((len(panel), len(panel.regressors)), bool)
    for model in set(models) if panel.regressors else ():
        indices = np.flatnonzero([own == model for own in models])
        free = np.ones((indices.size, len(model.names(panel.regressors))), bool)
        idle[indices] = _idle_among(free, model, panel.take(indices))
    return idle


def idle_parameters(state: FitState) -> np.ndarray:
    """(series, name): the idle regressors among those that the fit estimates."""
    free, size = state.free(), len(state.panel.regressors)
    idle = np.zeros_like(free)
    for model, indices, columns in state.groups() if size else ():
        own = free[np.ix_(indices, columns)]
        idle[indices, -1 - size : -1] = _idle_among(own, model, state.panel.take(indices))
    return idle


def _idle_among(free: np.ndarray, model: Model, panel: Panel) -> np.ndarray:
    plan = Plan(model, len(panel.regressors))
    options = (("plan", plan),)
    kernel = Kernel(_idle, options, takes_gaps=True, least=plan.least_points(), portable=True)
    return np.asarray(map_series(kernel, panel, free))[:, len(model.trend_names) :]


def _idle(y: Any, exog: Any, free: Any, *, plan: Plan, gaps: bool) -> Any:
    problem = prepare(replace(plan, gaps=gaps), y, exog, Given(0.0 * free, free))
    return problem.collinear & (problem.status == Status.COLLINEAR_REGRESSORS)
