"""What lies after a panel's series: their times and their regressors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxts.inputs import calendar, ragged
from jaxts.inputs.arrays import as_floats
from jaxts.inputs.calendar import Unit
from jaxts.inputs.frames import find_rows, options_of, read_regressors
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import Table, is_table, split
from jaxts.inputs.times import read_times, time_text


def knows_future(panel: Panel) -> bool:
    """Whether the times after the series follow from those in it."""
    labels = panel.labels
    return labels is not None and not (labels.timed and (labels.spacing.unit == Unit.ROWS).any())


def future_stamps(panel: Panel, steps: int) -> np.ndarray:
    """(series, steps): the times that follow each series' last value."""
    labels = panel.labels
    assert labels is not None
    used = np.where(panel.lengths > 0, panel.leads + panel.lengths, panel.widths)
    series, count = np.divmod(np.arange(len(panel) * steps), steps)
    last = labels.stamps[labels.begins + used - 1]
    if not labels.timed and (np.diff(labels.stamps) < 0).any() and labels.form != "long":
        last = used - 1
    return calendar.advance(last[series], count + 1, labels.spacing.take(series)).reshape(-1, steps)


def read_future_exog(panel: Panel, exog: Any, steps: int) -> np.ndarray | None:
    """(series, steps, k): the regressors after each series, in the panel's order."""
    names, size = panel.regressors, len(panel.regressors)
    if not size:
        if exog is not None and np.size(exog):
            raise ValueError("Future regressors were given, but the model has none.")
        return None
    need = f"{steps} future row{'s' * (steps > 1)} of the regressors {', '.join(names)}"
    if exog is None:
        raise ValueError(f"The forecast needs exog with {need}.")
    if isinstance(exog, Mapping):
        if missing := [name for name in names if name not in exog]:
            raise ValueError(f"exog has no {missing[0]!r}, but the forecast needs {need}.")
        exog = np.stack([np.atleast_1d(as_floats(exog[name], name)) for name in names], axis=-1)
    rows = _from_table(panel, exog, steps) if is_table(exog) else as_floats(exog, "exog")
    if rows.ndim < 2 and rows.size == steps * size and min(steps, size) == 1:
        rows = rows.reshape(steps, size)
    if rows.shape not in ((steps, size), (len(panel), steps, size)):
        shapes = f"({steps}, {size})" + f" or ({len(panel)}, {steps}, {size})" * (not panel.single)
        raise ValueError(f"exog has shape {rows.shape}, but the forecast needs {need}: {shapes}.")
    rows = np.broadcast_to(rows, (len(panel), steps, size))
    if (bad := ~np.isfinite(rows) & (panel.counts > 0)[:, None, None]).any():
        series, step, column = np.argwhere(bad)[0]
        whose = f" of series {panel.name(series)}" * (not panel.single)
        raise ValueError(
            f"The future regressor {names[column]!r} is not finite in row {step}{whose}."
        )
    return rows


def _from_table(panel: Panel, exog: Any, steps: int) -> np.ndarray:
    labels = panel.labels
    table = split(exog, {} if labels is None else options_of(labels), strict=False)
    unnamed = panel.regressors == tuple(f"x{i + 1}" for i in range(len(panel.regressors)))
    by_name = not unnamed or set(panel.regressors) <= set(table.columns)
    rows, _ = read_regressors(table, panel.regressors if by_name else None)
    if labels is None or not (labels.timed and table.times is not None and knows_future(panel)):
        return rows if table.ids is None else _by_series(panel, table, rows, steps)
    stamps, series = future_stamps(panel, steps).ravel(), np.repeat(np.arange(len(panel)), steps)
    found = find_rows(table, labels, series, stamps)
    if (absent := (found < 0) & (panel.counts > 0)[series]).any():
        if (labels.spacing.unit == Unit.TRADING_DAYS).all():
            return _next_trading_days(panel, table, rows, steps)
        first = np.argmax(absent)
        whose = f" of series {panel.name(series[first])}" * (not panel.single)
        raise ValueError(
            f"The future regressor {panel.regressors[0]!r} has no row for "
            f"{time_text(stamps[first], labels.time_type)}{whose}. The forecast needs {steps} rows."
        )
    return rows[found].reshape(len(panel), steps, -1)


def _by_series(
    panel: Panel, table: Table, rows: np.ndarray, steps: int, order: np.ndarray | None = None
) -> np.ndarray:
    """Each series' first rows in a long table, taken in `order`."""
    codes, ids = table.series_codes()
    order = np.arange(table.rows) if order is None else order
    order = order[np.argsort(codes[order], kind="stable")]
    sizes = np.bincount(codes[order], minlength=ids.size)
    places = {name: place for place, name in enumerate(ids.tolist())}
    own = np.array(
        [0 if table.ids is None else places.get(name, -1) for name in panel.ids.tolist()]
    )
    if (short := (own < 0) | (sizes[own] < steps)).any():
        whose = f" for series {panel.name(int(np.argmax(short)))}" * (not panel.single)
        raise ValueError(f"The forecast needs {steps} future rows of the regressors{whose}.")
    return rows[order[ragged.offsets(sizes)[own, None] + np.arange(steps)]]


def _next_trading_days(panel: Panel, table: Table, rows: np.ndarray, steps: int) -> np.ndarray:
    """Coming holidays are unknown, so take the table's next rows as the next trading days."""
    assert panel.labels is not None and table.times is not None
    stamps, _ = read_times(table.times, panel.labels.date_format, panel.labels.time_type)
    first = future_stamps(panel, 1)
    order = np.argsort(stamps, kind="stable")
    order = order[stamps[order] >= first.max()]
    if np.ptp(first) or not order.size or stamps[order[0]] - first.max() > 14 * calendar.DAY:
        day = time_text(first.min(), panel.labels.time_type)
        raise ValueError(f"The forecast needs {steps} future rows of the regressors from {day} on.")
    return _by_series(panel, table, rows, steps, order)
