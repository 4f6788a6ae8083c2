"""Regressors that span both a panel's times and those of its forecast."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.arrays import as_floats, is_list_of_matrices
from jaxts.inputs.future import Future, has_known_rows, known_rows, read_future
from jaxts.inputs.notices import hushed
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.regressors import Design, column_names
from jaxts.inputs.tables import frame_of, has_times, is_table


def read_with_future(
    y: Any, exog: Any, future_exog: Any, steps: int, options: Mapping[str, Any]
) -> tuple[Panel, Future]:
    """The panel, and its future regressors: `future_exog`, or else the later rows of `exog`."""
    if future_exog is not None or exog is None or column_names(exog):
        panel = read(y, exog, options)
        return panel, future_of(panel, future_exog, steps)
    exog = frame_of(exog) if isinstance(exog, Mapping) else exog
    bare = read(y, None, options)
    if bare.labels is not None and bare.timed and has_times(exog, bare.labels.frame_options()):
        panel = read(y, exog, options)
        return panel, future_of(panel, exog, steps)
    past, later = _split(exog, bare, steps)
    panel = read(y, past, options)
    if later is None or not panel.regressors:
        return panel, future_of(panel, None, steps)
    # Those rows follow any NaN at a series' end, whereas its forecast follows its last value.
    padded = replace(panel, leads=0 * panel.leads, lengths=panel.widths)
    with hushed():
        rows = read_future(padded, later, steps).exog
    ahead = np.arange(steps) - (panel.widths - panel.ends)[:, None]
    rows = np.take_along_axis(rows, ahead.clip(0)[..., None], axis=1)
    rows = np.where(ahead[..., None] < 0, known_rows(panel, steps), rows)
    return panel, _checked(panel, rows, np.ones(rows.shape[:2], bool))


def future_of(panel: Panel, future_exog: Any, steps: int) -> Future:
    """The future regressors given, or else those in the rows after each series' last value."""
    if future_exog is not None or not panel.regressors:
        with hushed():
            future = read_future(panel, future_exog, steps)
        return future._replace(exog=_with_average_levels(panel, future.exog))
    return _checked(panel, known_rows(panel, steps), has_known_rows(panel, steps))


def _checked(panel: Panel, rows: np.ndarray, has_row: np.ndarray) -> Future:
    needed = np.broadcast_to((panel.counts > 0)[:, None], has_row.shape)
    usable = np.isfinite(rows) | (Design.of(panel).may_be_unknown & has_row[..., None])
    if (lacking := ~usable & needed[..., None]).any():
        series, step, column = np.argwhere(lacking)[0]
        raise ValueError(
            f"The regressor {panel.regressors[column]!r} has no value for future step {step + 1}"
            f"{panel.whose(series)}. Pass future_exog=, or let exog run {rows.shape[1]} rows "
            "past the data."
        )
    return Future(_with_average_levels(panel, rows))


def _with_average_levels(panel: Panel, rows: Any) -> Any:
    """The rows, with the series' average for the dummies of a level that has no coefficient.

    An automatic forecast must be finite, and one NaN would cost it every model.
    """
    design = Design.of(panel)
    if panel.exog is None or panel.exog_begins is None:
        return rows
    unknown = np.isnan(rows) & design.may_be_unknown & (panel.counts > 0)[:, None, None]
    if not unknown.any():
        return rows
    design.warn_of_unobserved("those steps are forecast as for the average level")
    observed = ~np.isnan(panel.flat())
    past = ragged.gather(panel.exog, panel.exog_begins, panel.widths)[observed]
    series = ragged.owners(panel.counts)
    sums = np.column_stack([np.bincount(series, column, len(panel)) for column in past.T])
    return np.where(unknown, (sums / np.maximum(panel.counts, 1)[:, None])[:, None], rows)


def _split(exog: Any, panel: Panel, steps: int) -> tuple[Any, Any]:
    """Rows for the data and rows for after it; None for those unless there are just enough."""
    width = int(panel.widths.max())
    if is_table(exog):
        rows = getattr(exog, "iloc", exog)
        return (rows[:width], rows[width:]) if len(exog) == width + steps else (exog, None)
    if not panel.single and is_list_of_matrices(exog, panel):
        if [len(x) for x in exog] != (panel.widths + steps).tolist():
            return exog, None
        later = np.stack([as_floats(x, "exog")[-steps:].reshape(steps, -1) for x in exog])
        return [getattr(x, "iloc", x)[:-steps] for x in exog], later
    values = as_floats(exog, "exog")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim < 2 or values.shape[-2] != width + steps:
        return exog, None
    return values[..., :width, :], values[..., width:, :]
