"""Making a panel ready for an order search, where each series has its own differences."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxts.backend import on_numpy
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
