"""New data for a panel's series: to take their place, or to go on their ends."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.alignment import find_ids, find_positions, have_like_labels, on_clock
from jaxts.inputs.arrays import as_floats
from jaxts.inputs.future import stamps_at
from jaxts.inputs.grid import arrange, arrange_together, take_rows
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import Precedent, read, with_zeros
from jaxts.inputs.regressors import Design
from jaxts.inputs.tables import is_table, split


def read_like(
    panel: Panel, y: Any, exog: Any, options: Mapping[str, Any], clock: Any = None
) -> Panel:
    """Other data, with the panel's column names and regressors."""
    design = Design.of(panel)
    options = {**(panel.labels.frame_options() if panel.labels else {}), **options}
    if is_table(y):
        table = split(y, options, strict=False)
        columns = {str(name) for name in table.columns}
        if exog is None and design.names and set(design.columns) <= columns:
            exog = design.columns
        if not table.ids and options.get("target_col") not in columns:
            options.pop("target_col", None)
    if (exog is None) == bool(design.names):
        wanted = f"exog with rows of {', '.join(design.columns)}"
        wanted = wanted if design.names else "no exog: the model has none"
        raise ValueError(f"The new observations need {wanted}.")
    return read(y, exog, options, Precedent(clock, design))


def match_series(panel: Panel, new: Panel) -> np.ndarray:
    """For each new series, the panel's that it is: by id if both have ids, else by position."""
    if new.named and panel.named:
        places = find_ids(new.ids, panel.ids)
        if places.min() < 0:
            raise ValueError(f"The fit has no series {new.name(int(np.argmin(places)))}.")
        return places
    name = new.labels and new.labels.value_name
    if panel.named and new.single and (places := find_ids([name], panel.ids))[0] >= 0:
        return places
    if len(new) != len(panel):
        raise ValueError(
            f"New values were given for {len(new)} series, but the fit has {len(panel)}."
        )
    return np.arange(len(panel))


def read_outcomes(
    panel: Panel, stamps: np.ndarray | None, sizes: np.ndarray, y: Any, options: Mapping[str, Any]
) -> np.ndarray:
    """The values of `y` at these stamps of each series; by position where either has no times."""
    if not is_table(y) and not panel.single:
        y = list(y if isinstance(y, list | tuple) else np.asarray(y))
    clock = panel.labels.time_type if panel.labels and panel.timed else None
    new = read_like(panel.without_exog(), y, None, {"freq": "rows", **options}, clock)
    by_id = panel.named and new.named and not (panel.single and len(new) == 1)
    if not by_id and len(new) != len(panel):
        raise ValueError(f"Outcomes were given for {len(new)} series, but there are {len(panel)}.")
    rows = None
    if stamps is not None and have_like_labels(panel, new):
        rows = find_positions(panel, stamps, sizes, new, by_id)
    # An index that counts from 0 again says nothing of which rows these are.
    if rows is None or (not new.timed and rows.max() < 0):
        if new.widths.max() != sizes.max():
            count, steps = new.widths.max(), sizes.max()
            raise ValueError(
                f"There are {count} outcomes for {steps} steps, and no times to match."
            )
        rows = find_positions(panel, None, sizes, new, by_id)
    values = take_rows(new.flat(), rows)
    if (
        panel.labels
        and panel.labels.options.get("absent") == "zero"
        and stamps is not None
        and new.labels
    ):
        values[(rows < 0) & (stamps <= new.labels.stamps.max())] = 0
    return values


def extend(panel: Panel, kept: np.ndarray, y: Any, exog: Any) -> Panel:
    """The first `kept` positions of each window, and then the new values.

    New values with times go where their times say. Others come straight after.
    """
    labels, (y, exog) = panel.labels, _as_rows(panel, y, exog)
    new = read_like(
        panel, y, exog, {"freq": "rows"}, labels.time_type if labels and labels.timed else None
    )
    owners = match_series(panel, new)
    series = np.concatenate([ragged.owners(kept), np.repeat(owners, new.widths)])
    rows, widths = np.argsort(series, kind="stable"), np.bincount(series, minlength=len(panel))
    faults = panel.faults.copy()
    np.maximum.at(faults, owners, new.faults)

    def both(old: Any, old_begins: Any, fresh: Any, fresh_begins: Any) -> np.ndarray:
        parts = ragged.gather(old, old_begins, kept), ragged.gather(fresh, fresh_begins, new.widths)
        return np.concatenate(parts)

    if labels and new.labels and labels.timed and new.timed:
        kind = new.labels.time_type if labels.time_type.kind == "label" else labels.time_type
        fresh = on_clock(new.labels.stamps, new.labels.time_type, kind)
        stamps = both(labels.stamps, labels.begins, fresh, new.labels.begins)
        if kind.kind == "label":
            labels = replace(
                labels, stamps=stamps[rows], begins=ragged.offsets(widths), time_type=kind
            )
        else:
            keys = labels.keys(series, stamps)
            early = (np.diff(stamps[rows]) <= 0) & (np.diff(series[rows]) == 0)
            if early.any():
                raise keys.complain(rows[1:][early][0], "does not come after the last one")
            if labels.options.get("absent") == "zero":
                grid = arrange_together(keys, labels.spacing)
            else:
                grid = arrange(keys, labels.spacing, spared=faults > 0)
            rows, widths = grid.rows, grid.widths
            labels = replace(labels, stamps=grid.stamps, begins=grid.begins)
    elif labels:
        stamps = stamps_at(panel, ragged.owners(widths), ragged.ranks(widths))
        labels = replace(labels, stamps=stamps, begins=ragged.offsets(widths))
    layout = "list" if panel.layout == "array" and np.ptp(widths) else panel.layout
    values = take_rows(both(panel.values, panel.begins, new.values, new.begins), rows)
    result = Panel.of(values, widths, layout, labels=labels, faults=faults)
    if labels and labels.options.get("absent") == "zero":
        result = with_zeros(result, rows < 0)
    if not panel.regressors:
        return result
    matrix = take_rows(both(panel.exog, panel.exog_begins, new.exog, new.exog_begins), rows)
    named: dict[str, Any] = {"regressors": panel.regressors, "categories": panel.categories}
    return replace(result, exog=matrix, exog_begins=result.begins, **named)


def _as_rows(panel: Panel, y: Any, exog: Any) -> tuple[Any, Any]:
    """One new value for each series, however it was given, as series of one value."""
    is_row = (
        not panel.single and is_table(y) and getattr(y, "ndim", 2) == 1 and y.index.nlevels == 1
    )
    if is_row and (len(panel) > 1 or find_ids(y.index, panel.ids).min() >= 0):
        row = y.to_frame().T
        y = (
            row
            if panel.framed and hasattr(y.name, "year")
            else dict(zip(y.index.tolist(), y, strict=True))
        )
    if isinstance(y, Mapping) and not panel.single:
        if (places := find_ids(y, panel.ids)).min(initial=0) < 0:
            raise ValueError(f"The fit has no series {list(y)[np.argmin(places)]!r}.")
        given = dict(zip(places.tolist(), y.values(), strict=True))
        y = [np.atleast_1d(given.get(place, [])) for place in range(len(panel))]
    elif is_table(y) or (isinstance(y, list | tuple) and y and np.ndim(y[0])):
        return y, exog
    elif np.ndim(y) < 2:
        y = np.atleast_1d(as_floats(y, "y"))
        y = y if panel.single else list(y[:, None])
    else:
        return list(np.asarray(y)), exog
    if not is_table(exog) and exog is not None and np.size(exog) == len(panel.regressors):
        exog = np.reshape(exog, (1, -1))
    return y, exog
