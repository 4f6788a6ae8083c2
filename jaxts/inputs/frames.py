"""Reading a Series, a wide frame or a long frame, and the regressors that go with it."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.arrays import as_floats, as_matrix, with_exog
from jaxts.inputs.calendar import Spacing, Unit
from jaxts.inputs.columns import as_ids, read_numbers, row_error
from jaxts.inputs.grid import Grid, arrange, match
from jaxts.inputs.labels import Labels
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import Table, is_table, split
from jaxts.inputs.times import TimeType, read_times, time_text


def read_frame(y: Any, exog: Any, options: Mapping[str, Any], like: Labels | None = None) -> Panel:
    """A labelled panel. With `like`, rows that continue a panel with those labels."""
    table = split(y, options, strict=like is None)
    if not table.rows or not table.columns:
        raise ValueError(f"The frame has no {'rows' if table.columns else 'column of values'}.")
    named = column_names(exog)
    target = _target(table, options, named)
    codes, ids = table.series_codes()
    grid, time_type = _grid(table, codes, options, like)
    if target is None:
        form, names = "wide", [c for c in table.columns if c not in named]
        if not names:
            raise ValueError("Every column of the frame is a regressor, so there is no series.")
        values = np.concatenate([grid.fill(read_numbers(table.columns[name])) for name in names])
        ids, owner = as_ids(names), np.zeros(len(names), np.int64)
    else:
        form = "series" if table.is_series else "column" if table.ids is None else "long"
        values = grid.fill(read_numbers(table.column(target[0], "the values (target_col)")))
        owner = np.arange(ids.size)
    labels = Labels(
        form=form,  # type: ignore[arg-type]
        backend=table.backend,
        ids=ids,
        id_name="unique_id" if table.ids is None else str(table.ids.name),
        time_name=None if table.times is None else _text(table.times.name),
        value_name=None if target is None else _text(target[0]),
        indexed=table.indexed,
        timed=table.times is not None,
        time_type=time_type,
        date_format=options.get("date_format"),
        stamps=grid.stamps,
        begins=ragged.offsets(grid.widths)[owner],
        spacing=grid.spacing.take(owner),
    )
    layout = "single" if form in ("series", "column") else "array" if form == "wide" else "list"
    panel = Panel.of(values, grid.widths[owner], layout, labels=labels)  # type: ignore[arg-type]
    if exog is None:
        return panel
    if named:
        rows = np.column_stack([read_numbers(table.column(name, "a regressor")) for name in named])
        return with_exog(panel, grid.fill(rows), labels.begins, tuple(named))
    return _attach(panel, labels, table, grid, exog, options)


def read_regressors(
    table: Table, names: tuple[str, ...] | None = None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A table's columns as a matrix, and their names. With `names`, those in that order."""
    if table.is_series and (names is None or len(names) == 1):
        ((name, column),) = table.columns.items()
        if not name or not names or str(name) in names or names == ("x1",):
            return read_numbers(column)[:, None], names or (_text(name) or "x1",)
    names = names or tuple(map(str, table.columns))
    columns = [read_numbers(table.column(name, "a regressor")) for name in names]
    return np.column_stack(columns) if columns else np.zeros((table.rows, 0)), names


def find_rows(table: Table, labels: Labels, series: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """The table's row for each of these series at each of these times, or -1."""
    assert table.times is not None
    own_stamps, _ = read_times(table.times, labels.date_format, labels.time_type)
    codes, ids = table.series_codes()
    if table.ids is None:
        series = np.zeros_like(series)
    else:
        places = {name: place for place, name in enumerate(labels.ids.tolist())}
        codes = np.array([places.get(name, -1) for name in ids.tolist()])[codes]
    rows, repeat = match(series, stamps, codes, own_stamps)
    if repeat is not None:
        raise row_error(table.times, repeat, "is a duplicate time among the regressors")
    return rows


def options_of(labels: Labels) -> dict[str, Any]:
    """The options that read another frame like the one these labels came from."""
    options = {
        "id_col": labels.id_name,
        "time_col": labels.time_name,
        "date_format": labels.date_format,
    }
    return options | (
        {"target_col": labels.value_name} if labels.form in ("long", "column") else {}
    )


def _text(name: Any) -> str | None:
    return None if name is None else str(name)


def column_names(exog: Any) -> list[str]:
    """The columns that `exog` names, if it is names."""
    if isinstance(exog, str):
        return [exog]
    is_names = isinstance(exog, list | tuple) and all(isinstance(name, str) for name in exog)
    return list(exog) if is_names else []


def _target(table: Table, options: Mapping[str, Any], regressors: list[str]) -> tuple[Any] | None:
    """The name of the one column of values, or None if each column is a series."""
    others = [name for name in table.columns if name not in regressors]
    if table.is_series or (
        table.ids is not None and len(others) == 1 and "target_col" not in options
    ):
        return (others[0],)
    is_named = "y" in table.columns and table.times is not None and table.times.name == "ds"
    if table.ids is not None or options.get("target_col") is not None or is_named:
        return (options.get("target_col", "y"),)
    return None


def _grid(
    table: Table, codes: np.ndarray, options: Mapping[str, Any], like: Labels | None
) -> tuple[Grid, TimeType]:
    if table.times is not None:
        expected = None if like is None else like.time_type
        stamps, kind = read_times(table.times, options.get("date_format"), expected)
        freq = "rows" if like is not None else options.get("freq")
        return arrange(codes, stamps, kind.dated, freq, partial(row_error, table.times)), kind
    if table.ids is not None and options.get("freq") != "rows" and like is None:
        raise ValueError(
            "A long frame needs a column of times. Name it with time_col=, "
            'or pass freq="rows" if each series is already in order.'
        )
    sizes = np.bincount(codes)
    places = np.argsort(np.argsort(codes, kind="stable"))
    keeps_index = table.index is not None and table.index.inferred_type == "integer"
    stamps = (
        np.array(table.index, np.int64)
        if keeps_index and table.ids is None
        else ragged.ranks(sizes)
    )
    rising = stamps.size > 1 and np.ptp(np.diff(stamps)) == 0 and stamps[1] > stamps[0]
    step = stamps[1] - stamps[0] if rising else 1
    spacing = Spacing(*(np.full(sizes.size, x, np.int64) for x in (Unit.ROWS, step, 0)))
    return Grid(places, sizes, stamps, spacing), TimeType()


def _attach(
    panel: Panel, labels: Labels, own: Table, grid: Grid, exog: Any, options: Mapping[str, Any]
) -> Panel:
    """Regressors that came apart from the frame: by time if both have times, else row by row."""
    names = None
    if is_table(exog):
        table = split(exog, options, strict=False)
        rows, names = read_regressors(table)
        if table.times is not None and labels.timed:
            return _attach_by_time(panel, labels, table, rows, names)
        if own.index is not None and table.index is not None and table.rows == own.rows:
            different = np.asarray(own.index != table.index)
            if different.any():
                row = int(np.argmax(different))
                raise ValueError(
                    f"The regressor {names[0]!r} is not aligned with y: in row {row} its index is "
                    f"{table.index[row]}, and y's is {own.index[row]}."
                )
    elif np.ndim(exog) == 3 and labels.form == "wide":
        cube = as_floats(exog, "exog")
        if cube.shape[:2] != (len(panel), own.rows):
            raise ValueError(
                f"exog has shape {cube.shape}, but needs ({len(panel)}, {own.rows}, k)."
            )
        return with_exog(panel, np.concatenate([grid.fill(x) for x in cube]), panel.begins)
    else:
        rows = as_matrix(exog, "exog")
    if len(rows) != own.rows:
        raise ValueError(f"exog has {len(rows)} rows, but needs one for each of y's {own.rows}.")
    return with_exog(panel, grid.fill(rows), labels.begins, names)


def _attach_by_time(
    panel: Panel, labels: Labels, table: Table, rows: np.ndarray, names: tuple[str, ...]
) -> Panel:
    shared = labels.form == "wide" and table.ids is None
    widths = panel.widths[:1] if shared else panel.widths
    stamps = ragged.gather(labels.stamps, labels.begins[: widths.size], widths)
    series = ragged.owners(widths)
    found = find_rows(table, labels, series, stamps)
    observed = ~np.isnan(panel.values).reshape(-1, stamps.size).all(axis=0)
    if (absent := observed & (found < 0)).any():
        first = np.argmax(absent)
        whose = f" of series {panel.name(series[first])}" * (labels.form == "long")
        raise ValueError(
            f"The regressor {names[0]!r} is not aligned with y: it has no row for "
            f"{time_text(stamps[first], labels.time_type)}{whose}."
        )
    aligned = np.where(found[:, None] < 0, np.nan, rows[found])
    return with_exog(panel, aligned, labels.begins if shared else panel.begins, names)
