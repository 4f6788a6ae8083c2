"""Reading more data for a panel's series.

They may replace its values, extend them, or be the outcomes of its forecasts.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from jaxts.annotations import Data, Exog, LikeData
from jaxts.inputs import ragged
from jaxts.inputs.alignment import (
    by_series,
    find_ids,
    find_positions,
    find_series,
    have_like_labels,
    is_default_index,
    is_indexed_by_id,
    on_clock,
    with_id_columns,
)
from jaxts.inputs.arrays import as_floats
from jaxts.inputs.columns import Native, RawInput
from jaxts.inputs.future import (
    in_series_order,
    read_future,
    stamps_at,
)
from jaxts.inputs.grid import arrange, arrange_together, take_rows
from jaxts.inputs.labelling import over_time
from jaxts.inputs.notices import suppress_warnings
from jaxts.inputs.panel import Labels, Panel
from jaxts.inputs.reading import ReadContext, read, with_zeros
from jaxts.inputs.regressors import Design, attach, without_unobserved
from jaxts.inputs.tables import Options, frame_of, has_times, is_table, split
from jaxts.inputs.times import TimeType

#: Data of any kind, or each series' values by its id.
NewData: TypeAlias = Data | Panel | Mapping[Any, Data]


def read_like(
    panel: Panel,
    y: Data | Panel,
    exog: Exog | None,
    options: Options,
    clock: TimeType | None = None,
) -> Panel:
    """Other data, with the panel's column names and regressors."""
    design = Design.of(panel)
    options = {**panel.frame_options(), **options}
    if is_table(y):
        table = split(y, options, strict=False, regressors=design.columns)
        columns = {str(name) for name in table.columns}
        if exog is None and design.names and set(design.columns) <= columns:
            exog = design.columns
        if not table.ids and options.get("target_col") not in columns:
            options.pop("target_col", None)
    if (exog is None) == bool(design.names):
        wanted = f"exog with rows of {', '.join(design.columns)}"
        wanted = wanted if design.names else "no exog: the model has none"
        raise ValueError(f"The new observations need {wanted}.")
    return read(y, exog, options, ReadContext(clock, design))


def match_series(panel: Panel, new: Panel, y: NewData) -> np.ndarray:
    """For each series read from `y`, the panel's that it is. One that it lacks is an error."""
    owners = _owners(panel, new, y, "New values")
    if owners.min() < 0:
        assert new.names is not None
        raise ValueError(f"The fit has no series {new.names.tolist()[np.argmin(owners)]!r}.")
    return owners


def first_positions(panel: Panel, new: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Where each new series' window begins in the panel's, and whether anything shows that.

    Times show it, or else values that start alike. Other series start at the panel's first values.
    """
    first, series = panel.leads - new.leads, np.arange(len(panel))
    known = new.counts == 0
    if panel.labels and new.labels and panel.timed and new.timed and panel.labels.knows_future:
        kind, spacing = panel.labels.time_type, panel.labels.spacing
        if kind.scale == new.labels.time_type.scale:
            ours = stamps_at(panel, series, panel.leads)
            theirs = on_clock(stamps_at(new, series, new.leads), new.labels.time_type, kind)
            moves = spacing.moves(ours, theirs) - spacing.moves(theirs, ours)
            return first + moves, known | (moves != 0) | (ours == theirs)
    for i, count in enumerate(np.minimum(panel.lengths, new.lengths).tolist()):
        ours, theirs = (x.series(i)[x.leads[i] :][:count] for x in (panel, new))
        known[i] = np.array_equal(ours, theirs, equal_nan=True)
    return first, known


def extend(panel: Panel, kept: np.ndarray, y: NewData, exog: Exog | None) -> tuple[Panel, Panel]:
    """The first `kept` positions of each window, and then the new values; and the tails of those.

    New values with times go where their times say. Others come straight after. A tail runs from
    its series' last old value, and all that comes before that is only copied.
    """
    if panel.generated is not None:
        result, tails = extend(panel.without_terms(), kept, y, exog)
        return result.with_terms_of(panel), tails.with_terms_of(panel, result.widths - tails.widths)
    new, owners = _read_added(panel, kept, y, exog)
    if panel.timed and new.timed:
        # A series with no values needs a row, to keep its place on the calendar.
        kept = np.where(np.isin(np.arange(len(panel)), owners), kept, np.maximum(kept, 1))
    is_cut = (panel.counts > 0) & (panel.faults == 0)
    heads = np.where(is_cut, panel.ends - 1, 0)
    tails = _merged(panel, heads, kept - heads, new, owners)
    widths = heads + tails.widths
    begins = ragged.offsets(widths)

    def joined(old: Any, old_begins: Any, tail: Any, tail_begins: Any) -> np.ndarray:
        return ragged.join((old, old_begins, heads), (tail, tail_begins, tails.widths))

    result = replace(
        tails,
        values=joined(panel.values, panel.begins, tails.values, tails.begins),
        begins=begins,
        widths=widths,
        layout="list" if panel.layout == "array" and np.ptp(widths) else panel.layout,
        leads=np.where(is_cut, panel.leads, tails.leads),
        lengths=np.where(is_cut, panel.lengths - 1, 0) + tails.lengths,
        counts=np.where(is_cut, panel.counts - 1, 0) + tails.counts,
    )
    if (old := panel.labels) and (labels := tails.labels):
        stamps = joined(old.stamps, old.begins, labels.stamps, labels.begins)
        result = replace(result, labels=replace(labels, stamps=stamps, begins=begins))
    if panel.regressors:
        rows = joined(panel.exog, panel.exog_begins, tails.exog, tails.exog_begins)
        result = replace(result, exog=rows, exog_begins=begins)
    return result, tails


def read_outcomes(
    panel: Panel, stamps: np.ndarray | None, sizes: np.ndarray, y: NewData, options: Options
) -> np.ndarray:
    """The values of `y` at these stamps of each series; by position where either has no times."""
    if is_indexed_by_id(y, panel):
        y = _across_ids(panel, y)
    given, labels = y, panel.labels
    if isinstance(y, Mapping) and not panel.single:
        y = _in_order(panel, y)
    elif not (panel.single or is_table(y) or isinstance(y, list | tuple)):
        y = list(_series_in_rows(panel, np.asarray(y), sizes.max()))
    new = _read_more(panel.without_exog(), y, None, options)
    owners = _owners(panel, new, given, "Outcomes")
    rows = None
    if stamps is not None and have_like_labels(panel, new):
        rows = find_positions(panel, stamps, sizes, new, owners)
    # An index that counts from 0 again says nothing of which rows these are.
    if rows is None or (not new.timed and rows.max() < 0):
        if new.widths.max() != sizes.max():
            count, steps = new.widths.max(), sizes.max()
            raise ValueError(
                f"There are {count} outcomes for {steps} steps, and no times to match."
            )
        rows = find_positions(panel, None, sizes, new, owners)
    values = take_rows(new.flat(), rows)
    if labels and labels.absent_is_zero and stamps is not None and new.labels:
        values[(rows < 0) & (stamps <= new.labels.stamps.max())] = 0
    return values


def needs_labels(y: RawInput, panel: Panel, series_differ: bool) -> bool:
    """Whether values are more than a block of numbers, and so must go through `map_values`."""
    if not is_table(y):
        return isinstance(y, Mapping)
    if series_differ and is_indexed_by_id(y, panel):
        return True
    if hasattr(y, "iloc"):
        is_matrix = is_default_index(getattr(y, "columns", None)) and len(y) == len(panel)
        if is_matrix or (y.index.nlevels > 1 and not series_differ):
            return False
    table = split(y, panel.frame_options(), strict=False)
    if table.times is not None and not table.indexed:
        return True
    names = () if panel.names is None else panel.names
    has_ids = bool(table.ids) or find_ids(table.columns, names).max(initial=-1) >= 0
    return series_differ and has_ids


def map_values(
    panel: Panel, y: RawInput, function: Callable[[np.ndarray, np.ndarray], Any]
) -> LikeData:
    """`function(values, their series)` of values that name their series, under the same labels."""
    if isinstance(y, Mapping):
        pairs = zip(y.items(), _places(y, panel), strict=True)
        return {name: function(np.asarray(x, float), place) for (name, x), place in pairs}
    if is_indexed_by_id(y, panel):
        rows, result = _places(_in_id_order(y, panel).index, panel), y.astype(float)
        result.iloc[:] = function(result.to_numpy().T, rows).T
        return result
    options = {**panel.frame_options(), "freq": "rows"}
    options.pop("absent", None)
    if options.get("target_col") not in split(y, options, strict=False).columns:
        options.pop("target_col", None)
    new = read(y, None, options, ReadContext())
    values = function(new.flat(), np.repeat(match_series(panel, new, y), new.widths))
    return over_time(new, values, (new.labels and new.labels.value_name) or "y")


def _read_added(
    panel: Panel, kept: np.ndarray, y: NewData, exog: Exog | None
) -> tuple[Panel, np.ndarray]:
    """The new values, and for each of their series the panel's that it is."""
    given, labels = _across_ids(panel, y), panel.labels
    y, exog = _as_rows(panel, given, exog)
    exog = with_id_columns(exog, panel)
    if labels and panel.regressors and _only_exog_has_times(labels, y, exog):
        new = _read_more(panel.without_exog(), y, None, {})
        owners = match_series(panel, new, given)
        new = replace(new, labels=_next_labels(panel, labels, owners, kept, new.widths))
        new = attach(new, exog, labels.frame_options(), Design.of(panel))
    elif panel.regressors and _exog_has_only_ids(panel, y, exog):
        new = _read_more(panel.without_exog(), y, None, {})
        owners = match_series(panel, new, given)
        new = _with_rows_by_id(new, panel, owners, exog)
    else:
        new = _read_more(panel, y, exog, {})
        owners = match_series(panel, new, given)
    return new, owners


def _merged(
    panel: Panel, first: np.ndarray, kept: np.ndarray, new: Panel, owners: np.ndarray
) -> Panel:
    """So many positions of each window from its `first`, and then the new values."""
    labels = panel.labels
    series = np.concatenate([ragged.owners(kept), np.repeat(owners, new.widths)])
    rows = np.argsort(series, kind="stable")
    widths = np.bincount(series, minlength=len(panel))
    faults = panel.faults.copy()
    np.maximum.at(faults, owners, new.faults)

    def both(old: Any, old_begins: Any, added: Any, added_begins: Any) -> np.ndarray:
        before = ragged.gather(old, old_begins + first, kept)
        return np.concatenate([before, ragged.gather(added, added_begins, new.widths)])

    if labels and new.labels and labels.timed and new.timed:
        kind = new.labels.time_type if labels.time_type.kind == "label" else labels.time_type
        added = on_clock(new.labels.stamps, new.labels.time_type, kind)
        stamps = both(labels.stamps, labels.begins, added, new.labels.begins)
        if kind.kind == "label":
            labels = replace(
                labels, stamps=stamps[rows], begins=ragged.offsets(widths), time_type=kind
            )
        else:
            keys = labels.keys(series, stamps)
            early = (np.diff(stamps[rows]) <= 0) & (np.diff(series[rows]) == 0)
            if early.any():
                raise keys.make_error(rows[1:][early][0], "does not come after the last one")
            if labels.absent_is_zero:
                grid = arrange_together(keys, labels.spacing, earlier=first.max())
            else:
                grid = arrange(keys, labels.spacing, tolerated=faults > 0, earlier=first)
            rows, widths = grid.rows, grid.widths
            labels = replace(labels, stamps=grid.stamps, begins=grid.begins)
    elif labels:
        stamps = stamps_at(panel, ragged.owners(widths), ragged.ranges(first, widths))
        labels = replace(labels, stamps=stamps, begins=ragged.offsets(widths))
    values = take_rows(both(panel.values, panel.begins, new.values, new.begins), rows)
    result = Panel.of(values, widths, panel.layout, labels=labels, faults=faults)
    result = replace(result, series_names=panel.series_names)
    if labels and labels.absent_is_zero:
        result = with_zeros(result, rows < 0)
    if not panel.regressors:
        return result
    matrix = take_rows(both(panel.exog, panel.exog_begins, new.exog, new.exog_begins), rows)
    return Design.of(panel).onto(result, matrix, result.begins)


def _read_more(panel: Panel, y: RawInput, exog: RawInput, options: Options) -> Panel:
    """Later values of the panel's own series, on its clock."""
    labels, options = panel.labels, {"freq": "rows", **options}
    if labels and panel.single and labels.value_name is not None and is_table(y):
        # One series takes its own column from a frame of several.
        table = split(y, labels.frame_options() | options, strict=False)
        if not table.ids and labels.value_name in map(str, table.columns):
            options.setdefault("target_col", labels.value_name)
    return read_like(panel, y, exog, options, labels.time_type if labels and panel.timed else None)


def _owners(panel: Panel, new: Panel, y: RawInput, what: str) -> np.ndarray:
    """For each new series, the panel's that it is, or -1: by id or name, or else by position."""
    # A mapping's values are already in the panel's order, whatever their own names.
    if not isinstance(y, Mapping) and (places := find_series(new, panel, same=True)) is not None:
        return places
    if len(new) != len(panel):
        raise ValueError(f"{what} were given for {len(new)} series, but the fit has {len(panel)}.")
    return np.arange(len(panel))


def _only_exog_has_times(labels: Labels, y: RawInput, exog: RawInput) -> bool:
    options = labels.frame_options()
    if not (labels.timed and labels.knows_future and has_times(exog, options)):
        return False
    return not any(map(is_table, y if isinstance(y, list | tuple) else [y]))


def _exog_has_only_ids(panel: Panel, y: RawInput, exog: RawInput) -> bool:
    """Whether each series' regressors are its id's rows in order, which is unambiguous."""
    options = panel.frame_options()
    if not is_table(exog) or (has_times(y, options) and len(y) > 1):
        return False
    table = split(exog, options, strict=False)
    return bool(table.ids) and table.times is None


def _with_rows_by_id(new: Panel, panel: Panel, owners: np.ndarray, exog: RawInput) -> Panel:
    """New values with their regressors, which are read as those of a forecast would be."""
    counts, steps = np.zeros(len(panel), int), int(new.widths.max())
    counts[owners] = new.widths
    with suppress_warnings():
        rows = read_future(panel, exog, steps, counts).exog[owners]
    design = Design.of(panel)
    new = design.onto(new, rows[np.arange(steps) < new.widths[:, None]], ragged.offsets(new.widths))
    return without_unobserved(new, design)


def _next_labels(
    panel: Panel, labels: Labels, owners: np.ndarray, kept: np.ndarray, widths: np.ndarray
) -> Labels:
    """The labels of values that come straight after those that are kept."""
    stamps = stamps_at(panel, np.repeat(owners, widths), ragged.ranges(kept[owners], widths))
    return replace(labels.take(owners, False), stamps=stamps, begins=ragged.offsets(widths))


def _series_in_rows(panel: Panel, outcomes: np.ndarray, steps: int) -> np.ndarray:
    """A wide frame's forecasts have a column for each series, and so may its outcomes."""
    if not panel.labels or panel.labels.form != "wide" or outcomes.shape != (steps, len(panel)):
        return outcomes
    if steps == len(panel) > 1:
        raise ValueError(
            "A square array does not show whether its rows are series or steps. "
            "Pass a frame, or a list of series."
        )
    return outcomes.T


def _in_order(panel: Panel, y: Mapping[Any, RawInput]) -> list[RawInput]:
    """Values by id as a list with an entry for each of the panel's series."""
    series: list[RawInput] = [np.zeros(0)] * len(panel)
    for place, values in zip(_places(y, panel).tolist(), y.values(), strict=True):
        series[place] = values if is_table(values) else np.atleast_1d(values)
    return series


def _find(labels: Iterable[Hashable], panel: Panel) -> np.ndarray:
    """The series with each of these ids, or else with each of these names."""
    places = find_ids(labels, panel.ids)
    if panel.names is not None and not panel.named and places.min(initial=0) < 0:
        return find_ids(labels, panel.names)
    return places


def _places(labels: Iterable[Hashable], panel: Panel) -> np.ndarray:
    if (places := _find(labels, panel)).min(initial=0) < 0:
        raise ValueError(f"The fit has no series {list(labels)[np.argmin(places)]!r}.")
    return places


def _by_id(y: Native) -> dict[Hashable, np.ndarray]:
    """The rows of a pandas Series or frame by its index."""
    if not y.index.is_unique:
        raise ValueError(f"The id {y.index[y.index.duplicated()].tolist()[0]!r} comes twice.")
    return dict(zip(y.index.tolist(), y.to_numpy(float, na_value=np.nan), strict=True))


def _in_id_order(y: Native, panel: Panel) -> Native:
    """A pandas Series or frame with its index's levels in the order of the columns of ids."""
    own = list(panel.labels.id_types) if panel.labels else []
    return y.reorder_levels(own) if len(own) > 1 and set(own) == set(y.index.names) else y


def _across_ids(panel: Panel, y: RawInput) -> RawInput:
    """A pandas Series with a value for each series, as a mapping or, if dated, a frame's row."""
    is_pandas_series = is_table(y) and getattr(y, "ndim", 2) == 1
    if not is_pandas_series:
        return y
    if panel.single:
        return by_series(y, panel, "y") if is_indexed_by_id(y, panel) else y
    if y.index.nlevels > 1:
        if not is_indexed_by_id(y, panel):
            return y
        y = _in_id_order(y, panel)
    elif _is_one_series(panel, y):
        return y
    return y.to_frame().T if panel.framed and hasattr(y.name, "year") else _by_id(y)


def _as_rows(panel: Panel, y: RawInput, exog: RawInput) -> tuple[RawInput, RawInput]:
    """One new value for each series, however it was given, as series of one value."""
    if isinstance(exog, Mapping):
        exog = _as_frame(exog, panel)
    if isinstance(y, Mapping) and not panel.single:
        y = _in_order(panel, y)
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


def _as_frame(exog: Mapping[str, RawInput], panel: Panel) -> Native:
    """A dict of regressors, with a column of ids if its entries name their series."""
    entries = in_series_order(exog, panel)
    by_id = [entries[name] for name in exog if entries[name] is not exog[name]]
    if not by_id:
        return frame_of(exog)
    shape = by_id[0].shape
    names = list(panel.labels.id_types) if panel.named and panel.labels else ["unique_id"]
    ids = np.repeat(panel.ids, shape[1]).tolist()
    parts = [ids] if len(names) == 1 else [list(part) for part in zip(*ids, strict=True)]
    columns = {name: np.broadcast_to(x, shape).ravel() for name, x in entries.items()}
    return frame_of(dict(zip(names, parts, strict=True)) | columns)


def _is_one_series(panel: Panel, y: Native) -> bool:
    """Whether a pandas Series runs along time, rather than across a batch's ids."""
    if _find(y.index, panel).min(initial=0) >= 0:
        return False
    return len(panel) == 1 or (
        panel.named and find_ids([y.name], panel.ids)[0] >= 0 and has_times(y, {})
    )
