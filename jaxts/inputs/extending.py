"""Adding new observations to the ends of a panel's series."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxts.inputs import calendar, ragged
from jaxts.inputs.arrays import as_floats
from jaxts.inputs.frames import options_of
from jaxts.inputs.grid import arrange
from jaxts.inputs.labels import Labels
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import is_table, split
from jaxts.inputs.times import time_text


def extend(panel: Panel, kept: np.ndarray, y: Any, exog: Any) -> Panel:
    """The first `kept` positions of each window, and then the new values.

    New values with times go where their times say. Others come straight after.
    """
    new, source = _read_new(panel, y, exog)
    counts = np.where(source < 0, 0, new.widths[source])
    series = np.concatenate([ragged.owners(kept), ragged.owners(counts)])

    def both(old: Any, old_begins: Any, fresh: Any, fresh_begins: Any) -> np.ndarray:
        parts = (
            old[ragged.ranges(old_begins, kept)],
            fresh[ragged.ranges(fresh_begins[source], counts)],
        )
        return np.concatenate(parts)

    order, widths, labels = np.argsort(series, kind="stable"), kept + counts, panel.labels
    places = np.argsort(order)
    if labels is not None and labels.timed and new.labels is not None and new.labels.timed:
        stamps = both(labels.stamps, labels.begins, new.labels.stamps, new.labels.begins)
        time_type = labels.time_type

        def complain(row: int, problem: str) -> Exception:
            whose = f" of series {panel.name(series[row])}" * (not panel.single)
            return ValueError(f"The new time {time_text(stamps[row], time_type)}{whose} {problem}.")

        early = (np.diff(stamps[order]) <= 0) & (np.diff(series[order]) == 0)
        if early.any():
            raise complain(order[1:][early][0], "does not come after the last one")
        grid = arrange(series, stamps, labels.time_type.dated, labels.spacing, complain)
        places, widths = grid.places, grid.widths
        labels = replace(labels, stamps=grid.stamps, begins=ragged.offsets(widths))
    elif labels is not None:
        labels = _continue_labels(labels, kept, widths)

    def place(rows: np.ndarray) -> np.ndarray:
        placed = np.full((widths.sum(), *rows.shape[1:]), np.nan)
        placed[places] = rows
        return placed

    layout = "list" if panel.layout == "array" and np.ptp(widths) else panel.layout
    values = place(both(panel.values, panel.begins, new.values, new.begins))
    faults = np.maximum(panel.faults, np.where(source < 0, 0, new.faults[source]))
    result = Panel.of(values, widths, layout, labels=labels, faults=faults)
    if not panel.regressors:
        return result
    rows = place(both(panel.exog, panel.exog_begins, new.exog, new.exog_begins))
    return replace(result, exog=rows, exog_begins=result.begins, regressors=panel.regressors)


def _read_new(panel: Panel, y: Any, exog: Any) -> tuple[Panel, np.ndarray]:
    """The new values, and for each old series which new one continues it, or -1."""
    names = panel.regressors
    options = {} if panel.labels is None or not is_table(y) else options_of(panel.labels)
    if (
        exog is None
        and names
        and is_table(y)
        and set(names) <= set(split(y, options, False).columns)
    ):
        exog = list(names)
    if (exog is None) == bool(names):
        wanted = f"exog with rows of {', '.join(names)}" if names else "no exog: the model has none"
        raise ValueError(f"The new observations need {wanted}.")
    if not is_table(y) and np.ndim(y[0] if isinstance(y, list | tuple) and y else y) < 2:
        y = _as_series(y, panel)
        if names and not is_table(exog) and np.size(exog) == len(names):
            exog = np.reshape(exog, (1, -1))
    new = read(
        list(y) if isinstance(y, np.ndarray) and y.ndim == 2 else y, exog, options, panel.labels
    )
    if new.exog is not None and new.regressors != names:
        unnamed = any(
            x == tuple(f"x{i + 1}" for i in range(len(x))) for x in (names, new.regressors)
        )
        if set(names) <= set(new.regressors):
            new = replace(new, exog=new.exog[:, [new.regressors.index(name) for name in names]])
        elif not unnamed or len(names) != len(new.regressors):
            raise ValueError(f"The new regressors are {new.regressors}, but the model has {names}.")
    if new.labels is None or panel.labels is None or (panel.single and len(new) == 1):
        if len(new) != len(panel):
            raise ValueError(
                f"New values were given for {len(new)} series, but the fit has {len(panel)}."
            )
        return new, np.arange(len(panel))
    places = {name: place for place, name in enumerate(new.ids.tolist())}
    if strangers := set(places) - set(panel.ids.tolist()):
        raise ValueError(f"The fit has no series {min(strangers)!r} to append to.")
    return new, np.array([places.get(name, -1) for name in panel.ids.tolist()])


def _as_series(y: Any, panel: Panel) -> Any:
    """A lone number is a series of one, and so is each entry of a vector for a batch."""
    if isinstance(y, list | tuple) and y and np.ndim(y[0]):
        return y
    values = np.atleast_1d(as_floats(y, "y"))
    return values if panel.single or values.ndim > 1 else values[:, None]


def _continue_labels(labels: Labels, kept: np.ndarray, widths: np.ndarray) -> Labels:
    series, rank = ragged.owners(widths), ragged.ranks(widths)
    known = np.minimum(rank, np.maximum(kept[series] - 1, 0))
    stamps = labels.stamps[labels.begins[series] + known]
    stamps = calendar.advance(stamps, rank - known, labels.spacing.take(series))
    return replace(labels, stamps=stamps, begins=ragged.offsets(widths))
