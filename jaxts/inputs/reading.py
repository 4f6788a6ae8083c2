"""The entry point for users' data: from a table to its keys, their grid, and last a panel."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxts.annotations import Data, Exog
from jaxts.arguments import one_of
from jaxts.estimation.status import Status
from jaxts.inputs import ragged
from jaxts.inputs.alignment import on_clock
from jaxts.inputs.arrays import is_list_of_matrices, read_array
from jaxts.inputs.columns import ColumnType, Native, RawInput, as_ids, dtype_of, read_numbers
from jaxts.inputs.grid import (
    Grid,
    IrregularError,
    Keys,
    arrange,
    arrange_together,
    in_row_order,
    read_keys,
    take_rows,
    warn_of_lookalikes,
)
from jaxts.inputs.panel import MAX_LENGTH, MAX_REGRESSORS, Form, Labels, Layout, Panel
from jaxts.inputs.regressors import Design, attach, column_names
from jaxts.inputs.spacing import Freq, Spacing, means_rows, parse_frequency
from jaxts.inputs.tables import Options, Table, frame_of, has_times, is_table, split, warn_of_dates
from jaxts.inputs.times import TimeType, read_labels
from jaxts.precision import is_traced

_LAYOUTS: dict[Form, Layout] = {"long": "list", "wide": "array"}


class ReadContext(NamedTuple):
    """What earlier data, or the rest of a frame, have determined about how these are to be read.

    Attributes:
        times: The distinct stamps of the whole frame, if these data are a part of it.
    """

    time_type: TimeType | None = None
    design: Design | None = None
    times: np.ndarray | None = None


def read(
    y: Data | Panel, exog: Exog | None, options: Options, like: ReadContext | None = None
) -> Panel:
    """Copy series and regressors of any supported kind into a panel."""
    one_of("absent", options.get("absent", "gap"), ("gap", "zero"))
    if isinstance(y, Panel) and exog is None:
        return y
    if not isinstance(y, np.ndarray | list) and is_traced(y):
        raise TypeError("This function needs concrete data. Under jit, vmap or grad, use jt.mle.")
    if isinstance(y, Mapping | str) or y is None:
        raise TypeError(
            f"y must be an array, a list, a Series or a frame, not a {type(y).__name__}."
        )
    if isinstance(exog, Mapping):
        exog = frame_of(exog)
    if isinstance(y, np.ndarray) and y.ndim:
        check_length(y.shape[-1])
    if is_table(y):
        panel = _read_frame(y, exog, options, like)
    elif isinstance(y, list | tuple) and any(map(is_table, y)):
        panel = _read_each(y, exog, options, like)
    else:
        if options and like is None and not isinstance(y, Panel):
            raise TypeError(f"{next(iter(options))}= is for frames, but y is a {type(y).__name__}.")
        panel = y if isinstance(y, Panel) else read_array(y)
        if exog is not None:
            panel = attach(panel, exog, {**panel.frame_options(), **options}, like and like.design)
    check_length(panel.lengths.max())
    if (count := len(panel.regressors)) > MAX_REGRESSORS:
        raise ValueError(f"exog has {count} columns, past the limit of {MAX_REGRESSORS}.")
    return panel


def read_pair(first: Data | Panel, second: Data | Panel, options: Options) -> tuple[Panel, Panel]:
    """Two inputs under one set of options. One that suits only one of them is for that one."""
    own = _suitable(first, options), _suitable(second, options)
    # An option that suits neither goes to both, to be refused.
    unsuited = {key: x for key, x in options.items() if key not in own[0] and key not in own[1]}
    return read(first, None, own[0] | unsuited), read(second, None, own[1] | unsuited)


def with_zeros(panel: Panel, absent: np.ndarray) -> Panel:
    """The panel with zero for each absent row after its series' first value."""
    starts = np.where(panel.counts > 0, panel.leads, panel.widths)
    has_begun = ragged.ranks(panel.widths) >= np.repeat(starts, panel.widths)
    return panel.with_values(np.where(absent & has_begun, 0, panel.values))


def check_length(length: int) -> None:
    if length > MAX_LENGTH:
        raise ValueError(f"A series has {length:,} points, past the limit of {MAX_LENGTH:,}.")


def _suitable(y: RawInput, options: Options) -> dict[str, Any]:
    """The options less those that name columns which `y` lacks."""
    if options and isinstance(y, list | tuple):
        y = next(filter(is_table, y), None)
    if not options or not is_table(y):
        return {}
    table = split(y, options, strict=False)
    has = {
        "id_col": bool(table.ids),
        "time_col": table.times is not None and table.times.name == options.get("time_col"),
        "target_col": str(options.get("target_col")) in map(str, table.columns),
    }
    return {key: x for key, x in options.items() if has.get(key, True)}


def _read_frame(y: Native, exog: RawInput, options: Options, like: ReadContext | None) -> Panel:
    table = split(y, options, strict=like is None, regressors=column_names(exog))
    form, names = _find_values(table, options, column_names(exog))
    keys = read_keys(table, options, like and like.time_type)
    grid, time_type = _lay_out(table, keys, options, like)
    columns = [read_numbers(table.column(name, "the values (target_col)")) for name in names]
    values = np.concatenate([take_rows(column, grid.rows) for column in columns])
    ids = np.zeros(1, int) if keys.ids is None else keys.ids
    # Each series' place in the grid. The columns of a wide frame share one.
    owner = np.arange(grid.widths.size)
    id_types: dict[Hashable, ColumnType] = {column.name: dtype_of(column) for column in table.ids}
    if form == "wide":
        ids = as_ids(names)
        id_types = {"unique_id": None}
        owner = np.zeros(len(names), int)
        if like is None:
            warn_of_dates(ids.tolist(), values.reshape(ids.size, -1), "a series", counts_too=True)
    warn_of_lookalikes(ids)
    labels = Labels(
        form=form,
        backend=table.backend,
        ids=ids,
        id_types=id_types,
        time_name=None if table.times is None else _text(table.times.name),
        value_name=None if form == "wide" else _text(names[0]),
        indexed=table.indexed,
        timed=table.times is not None,
        time_type=time_type,
        options={key: options[key] for key in ("date_format", "absent") if key in options},
        stamps=grid.stamps,
        begins=grid.begins[owner],
        spacing=grid.spacing.take(owner),
    )
    widths, irregular = grid.widths[owner], grid.irregular[owner]
    if irregular.any():
        values[np.repeat(irregular, widths)] = np.nan
    faults = np.where(irregular, Status.IRREGULAR_TIMES, 0).astype(np.int32)
    panel = Panel.of(values, widths, _LAYOUTS.get(form, "single"), labels=labels, faults=faults)
    if form in ("series", "column"):
        panel = replace(panel, series_names=_distinct_names(names))
    if labels.absent_is_zero:
        panel = with_zeros(panel, np.tile(grid.rows < 0, len(names)))
    if exog is None:
        return panel
    return attach(panel, exog, options, like and like.design, (table, grid.rows))


def _find_values(table: Table, options: Options, exog: list[str]) -> tuple[Form, list[Hashable]]:
    """The form of the table, and its columns of values."""
    others = [name for name in table.columns if name not in exog]
    if not table.rows or not table.columns:
        raise ValueError(f"The frame has no {'rows' if table.columns else 'column of values'}.")
    if not others:
        raise ValueError("Every column of the frame is a regressor, so there is no series.")
    if table.is_series:
        return "series", others
    target = options.get("target_col")
    if table.ids:
        return "long", others if len(others) == 1 and target is None else [target or "y"]
    if target is None and "y" in others and table.times is not None and table.times.name == "ds":
        target = "y"
    return ("wide", others) if target is None else ("column", [target])


def _lay_out(
    table: Table, keys: Keys, options: Options, like: ReadContext | None
) -> tuple[Grid, TimeType]:
    freq, kind = options.get("freq"), keys.time_type
    if table.times is None:
        if table.ids and not means_rows(freq):
            raise ValueError(
                "A long frame needs a column of times. Name it with time_col=, "
                'or pass freq="rows" if each series is already in order.'
            )
        return _with_index(in_row_order(keys), table)
    if kind.kind == "label":
        return in_row_order(keys), kind
    # An index that knows its holidays is the only source of those that are yet to come.
    offset: Freq = getattr(getattr(table.times.to_native(), "index", None), "freq", None)
    has_holidays = table.indexed and type(offset).__name__ == "CustomBusinessDay" and offset.n == 1
    if freq is None and has_holidays:
        freq = offset
    rule = None if freq is None else parse_frequency(freq, kind.dated, kind.microsecond)
    if options.get("absent") == "zero" and not means_rows(freq):
        return arrange_together(keys, rule, like and like.times), kind
    return arrange(keys, rule, tolerated=True if like and like.times is not None else None), kind


def _with_index(grid: Grid, table: Table) -> tuple[Grid, TimeType]:
    """The grid with a pandas index as its stamps, so that results line up with the data."""
    if table.index is None or table.ids:
        return grid, TimeType()
    if table.index.inferred_type != "integer":
        index = nw.from_native(table.index.to_series(), series_only=True)
        stamps, kind = read_labels(index, TimeType("label"))
        return grid._replace(stamps=stamps), kind
    stamps = np.array(table.index, np.int64)
    steps = np.unique(np.diff(stamps))
    spacing = grid.spacing._replace(step=np.maximum(steps, 1)) if steps.size == 1 else grid.spacing
    return grid._replace(stamps=stamps, spacing=spacing), TimeType()


def _read_each(
    y: Sequence[RawInput], exog: RawInput, options: Options, like: ReadContext | None
) -> Panel:
    """A list with Series in it. Each is sorted and matched with its regressors separately."""
    panels, faults = [], np.zeros(len(y), np.int32)
    for i, item in enumerate(y):
        is_series = is_table(item) and len(item)
        try:
            panels.append(
                _read_frame(item, None, options, like) if is_series else read_array([item])
            )
        except (TypeError, ValueError) as error:
            if is_series and not isinstance(error, TypeError | IrregularError):
                raise
            faults[i] = (
                Status.NOT_NUMERIC if isinstance(error, TypeError) else Status.IRREGULAR_TIMES
            )
            panels.append(read_array([[]]))
        if len(panels[i]) > 1:
            raise ValueError(f"y[{i}] holds {len(panels[i])} series, but must be one.")
        faults[i] |= panels[i].faults[0]
    values = np.concatenate([x.values for x in panels])
    widths = np.concatenate([x.widths for x in panels])
    panel = Panel.of(values, widths, "list", faults=faults, labels=_joined_labels(panels))
    panel = replace(panel, series_names=_distinct_names([getattr(x, "name", None) for x in y]))
    if exog is None:
        return panel
    is_each = is_list_of_matrices(exog, panel)
    if panel.timed and has_times(exog, options):
        return attach(panel, exog, options, like and like.design)
    if not any(x.timed for x in panels) and not (is_each and any(map(is_table, exog))):
        return attach(panel, exog, options, like and like.design)
    is_each = is_each or np.ndim(exog) == 3
    if is_each and len(exog) != len(y):
        raise ValueError(f"exog has {len(exog)} matrices for {len(y)} series.")
    design = like.design if like else None
    parts: list[Any] = []
    for i in np.flatnonzero(widths).tolist():
        own = read(y[i], exog[i] if is_each else exog, options, ReadContext(None, design))
        design = Design.of(own)
        parts.append(own.exog)
    return panel if design is None else design.onto(panel, np.concatenate(parts), panel.begins)


def _joined_labels(panels: list[Panel]) -> Labels | None:
    """The times of a list of Series, if they all have times of one kind."""
    every = [x.labels for x in panels if x.labels is not None and x.timed]
    is_read = np.array([x.widths[0] > 0 for x in panels])
    kinds = {(x.time_type.scale, x.time_type.zone is None) for x in every}
    if len(every) < is_read.sum() or len(kinds) != 1 or every[0].time_type.kind == "label":
        return None
    stamps = [on_clock(x.stamps, x.time_type, every[0].time_type) for x in every]
    calendars = [x.spacing.calendars[x.spacing.choice[0]] for x in every]
    distinct = tuple(dict.fromkeys(calendars))
    steps = np.array([x.spacing.step[0] for x in every])
    spacing = Spacing(distinct, np.array([distinct.index(x) for x in calendars]), steps)
    own = np.maximum(np.cumsum(is_read) - 1, 0)
    return replace(
        every[0],
        form="list",
        ids=np.arange(len(panels)),
        id_types={},
        value_name=None,
        stamps=np.concatenate(stamps),
        begins=ragged.offsets(np.array([x.size for x in stamps]))[own],
        spacing=spacing.take(own),
    )


def _distinct_names(names: list[Hashable]) -> np.ndarray | None:
    """The names of Series, if they tell them all apart."""
    distinct = {name for name in names if name is not None} - {""}
    return as_ids(names) if len(distinct) == len(names) else None


def _text(name: Hashable) -> str | None:
    return None if name is None else str(name)
