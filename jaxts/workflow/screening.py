"""Making a panel ready for an order search, where each series has its own differences."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxts.backend import on_numpy, xp
from jaxts.batching.mapping import Kernel, map_series
from jaxts.estimation.plan import Given, Plan
from jaxts.estimation.problem import prepare
from jaxts.estimation.status import Status
from jaxts.inputs import ragged
from jaxts.inputs.panel import Panel
from jaxts.models.base import Model
from jaxts.recursions.differencing import difference_columns


def differenced(panel: Panel, models: Sequence[Model]) -> Panel:
    """Each complete series and its regressors after its model's differences, NaN before those."""
    rows = panel.flat()[:, None]
    if panel.exog is not None and panel.exog_begins is not None:
        rows = np.column_stack([rows, ragged.gather(panel.exog, panel.exog_begins, panel.widths)])
    rows = rows.copy()
    starts = ragged.offsets(panel.widths) + panel.leads
    with on_numpy():
        for model, start, length in zip(models, starts, panel.lengths, strict=True):
            own: Any = rows[start : start + length]
            # Series with gaps keep their levels. So do those that will fail, to show why.
            if model.differences.order and np.isfinite(own).all():
                own[:] = difference_columns(own.T, model.differences).T
    result = panel.with_values(rows[:, 0].copy())
    if panel.exog is None:
        return result
    return replace(result, exog=rows[:, 1:], exog_begins=result.begins)


def idle_regressors(panel: Panel, models: Sequence[Model]) -> np.ndarray:
    """(series, regressor): which are zero once differenced, or follow from those before them."""
    idle = np.zeros((len(panel), len(panel.regressors)), bool)
    for model in set(models) if panel.regressors else ():
        indices = np.flatnonzero([own == model for own in models])
        plan = Plan(model, len(panel.regressors))
        options = (("plan", plan),)
        kernel = Kernel(_idle, options, takes_gaps=True, least=plan.least_points(), portable=True)
        idle[indices] = map_series(kernel, panel.take(indices))
    return idle


def _idle(y: Any, exog: Any, _: None, *, plan: Plan, gaps: bool) -> Any:
    problem = prepare(replace(plan, gaps=gaps), y, exog, Given(xp.zeros(plan.parameters)))
    return problem.collinear & (problem.status == Status.COLLINEAR_REGRESSORS)
