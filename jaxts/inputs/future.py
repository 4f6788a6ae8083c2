"""What lies after a panel's series: their times and their regressors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxts.annotations import Data, Exog
from jaxts.inputs import ragged
from jaxts.inputs.alignment import (
    by_series,
    find_ids,
    find_rows,
    is_indexed_by_id,
    named_as,
    with_id_columns,
)
from jaxts.inputs.arrays import as_floats, is_list_of_matrices
from jaxts.inputs.columns import Native, RawInput, any_backend, as_ids, as_objects, write_column
from jaxts.inputs.grid import Keys, read_keys
from jaxts.inputs.notices import listed, suppress_warnings
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.regressors import Design, column_names, select, to_matrix
from jaxts.inputs.tables import Options, frame_of, has_times, is_table, split
from jaxts.inputs.times import TimeType, UnreadableTimeError, read_times, time_text

# A holiday may close this many of the coming trading days. More is taken for a mistake.
_LONGEST_DELAY = 2


class Future(NamedTuple):
    """The regressors, or None if the model has none, and the times if the regressors set them."""

    exog: Annotated[Any, "series step regressor"]
    stamps: Annotated[np.ndarray, "series step"] | None = None


def stamps_at(panel: Panel, series: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The times at positions of the windows, which may lie past their ends."""
    labels = panel.labels
    assert labels is not None
    known = np.minimum(positions, np.maximum(panel.widths[series] - 1, 0))
    stamps = labels.stamps[labels.begins[series] + known]
    return labels.spacing.take(series).advance(stamps, positions - known)


def future_stamps(panel: Panel, steps: int) -> np.ndarray:
    """(series, steps): the times that follow each series' last value."""
    labels = panel.labels
    positions = panel.ends[:, None] + np.arange(steps)
    assert labels is not None
    if not labels.timed:
        is_jumbled = labels.form != "long" and (labels.stamps[1:] < labels.stamps[:-1]).any()
        if is_jumbled or labels.time_type.kind == "label":
            return positions
    series = np.repeat(np.arange(len(panel)), steps)
    return stamps_at(panel, series, positions.ravel()).reshape(-1, steps)


def count_before(panel: Panel, name: str, time: object, inclusive: bool, most: int) -> np.ndarray:
    """How many positions of each series come before a time, looking `most` past the longest."""
    labels, series = panel.labels, np.arange(len(panel))
    if labels is None or not labels.timed:
        raise ValueError(f"{name}={time!r} needs data that have times.")
    value = np.array([time]) if isinstance(time, np.generic) else as_objects([time])
    try:
        column = write_column(name, value, None, any_backend())
        stamp = read_times(column, None, None, labels.time_type)[0][0]
    except UnreadableTimeError as error:
        raise ValueError(f"{name}={time!r} {error.args[1]}.") from None
    low, high = np.zeros_like(series), panel.widths.copy()

    def is_before(positions: np.ndarray) -> np.ndarray:
        stamps = stamps_at(panel, series, positions)
        return stamps <= stamp if inclusive else stamps < stamp

    if not labels.knows_future and stamp > stamps_at(panel, series, high - 1).min():
        raise ValueError(f"{name}={time!r} is past the data, whose next times are unknown.")
    while (short := is_before(high)).any():
        if high.max() > panel.widths.max() + most:
            raise ValueError(f"{name}={time!r} is more than {most:,} steps ahead.")
        high = np.where(short, 2 * high - panel.widths + 1, high)
    while (low < high).any():
        middle = (low + high) // 2
        low, high = np.where(is_before(middle), (middle + 1, high), (low, middle))
    return low


def read_future(
    panel: Panel, exog: Exog | None, steps: int, counts: np.ndarray | None = None
) -> Future:
    """The regressors after each series. Each needs `counts` rows, by default all the steps."""
    if panel.generated is not None:
        given = read_future(panel.without_terms(), exog, steps, counts)
        return given._replace(exog=panel.rows_ahead(given.exog, steps))
    design, size = Design.of(panel), len(panel.regressors)
    if not size:
        if _has_values(exog):
            raise ValueError("Future regressors were given, but the model has none.")
        return Future(None)
    rows_text = "1 future row" if steps == 1 else f"{steps} future rows"
    need = f"{rows_text} of the regressors {', '.join(design.columns)}"
    counts = np.where(panel.counts > 0, steps if counts is None else counts, 0)
    needed = np.arange(steps) < counts[:, None]
    if exog is None:
        # Rows that came with NaN at the end of the data may be all that is needed.
        if panel.exog is None or not has_known_rows(panel, steps)[needed].all():
            raise ValueError(f"The forecast needs exog with {need}.")
        return Future(check_future(panel, known_rows(panel, steps), needed))
    exog = frame_if_dated(exog, panel)
    if isinstance(exog, Mapping):
        rows, stamps = _from_mapping(in_series_order(exog, panel), design, need), None
    elif is_table(exog):
        rows, stamps = _from_table(panel, exog, needed)
    elif design.categories:
        raise ValueError(f"Pass exog by name, since {min(design.categories)!r} is categorical.")
    else:
        rows, stamps = as_floats(exog, "exog"), None
    if rows.ndim < 2 and rows.size == steps * size and min(steps, size) == 1:
        rows = rows.reshape(steps, size)
    if rows.shape not in ((steps, size), (len(panel), steps, size)):
        shapes = f"({steps}, {size})"
        if not panel.single:
            shapes += f" or ({len(panel)}, {steps}, {size})"
        raise ValueError(f"exog has shape {rows.shape}, but the forecast needs {need}: {shapes}.")
    rows = rows if rows.ndim == 3 else _share(panel, rows)
    return Future(check_future(panel, rows, needed), stamps if panel.framed else None)


def read_with_future(
    y: Data | Panel, exog: Exog | None, future_exog: Exog | None, steps: int, options: Options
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
    past, later = _split_exog(exog, bare, steps)
    panel = read(y, past, options)
    if later is None or not panel.regressors:
        return panel, future_of(panel, None, steps)
    # Those rows follow any NaN at a series' end, whereas its forecast follows its last value.
    padded = replace(panel, leads=0 * panel.leads, lengths=panel.widths)
    with suppress_warnings():
        rows = read_future(padded, later, steps).exog
    ahead = np.arange(steps) - (panel.widths - panel.ends)[:, None]
    rows = np.take_along_axis(rows, ahead.clip(0)[..., None], axis=1)
    rows = np.where(ahead[..., None] < 0, known_rows(panel, steps), rows)
    return panel, _checked_future(panel, rows, np.ones(rows.shape[:2], bool))


def future_of(panel: Panel, future_exog: Exog | None, steps: int) -> Future:
    """The future regressors given, or else those in the rows after each series' last value."""
    if future_exog is not None or not panel.regressors:
        with suppress_warnings():
            future = read_future(panel, future_exog, steps)
        return future._replace(exog=_with_average_levels(panel, future.exog))
    return _checked_future(panel, known_rows(panel, steps), has_known_rows(panel, steps))


def check_future(panel: Panel, rows: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """The (series, steps, k) rows, which must be finite but for levels that have no coefficient."""
    design = Design.of(panel)
    unknown = np.isnan(rows) & design.may_be_unknown & needed[..., None]
    if (bad := ~np.isfinite(rows) & ~unknown & needed[..., None]).any():
        series, step, column = np.argwhere(bad)[0]
        name, whose = panel.regressors[column], panel.whose(series)
        raise ValueError(f"The future regressor {name!r} is not finite in row {step}{whose}.")
    if (steps := np.flatnonzero(unknown.any(axis=(0, 2))) + 1).size:
        which = f"step{'s' if steps.size > 1 else ''} {listed(steps.tolist())}"
        design.warn_of_unobserved(f"the forecast is NaN at {which}")
    return rows


def frame_if_dated(exog: RawInput, panel: Panel) -> RawInput:
    """A dict with times, as an entry or in its Series, is matched with the panel by them."""
    if not isinstance(exog, Mapping) or panel.labels is None or not panel.timed:
        return exog
    series = [x for x in exog.values() if np.ndim(x) == 1 and not is_indexed_by_id(x, panel, False)]
    is_dated = panel.labels.time_name in exog or any(has_times(x, {}) for x in series)
    return frame_of(exog) if is_dated else exog


def known_rows(panel: Panel, steps: int, is_aligned: bool = False) -> np.ndarray:
    """(series, steps, k): the rows that came with the data for times after a series' last value."""
    assert panel.exog is not None and panel.exog_begins is not None
    positions = panel.ends[:, None] + np.arange(steps)
    inside = positions < (panel.widths.max() if is_aligned else panel.widths[:, None])
    rows = panel.exog[np.where(inside, panel.exog_begins[:, None] + positions, 0)]
    return np.where(inside[..., None], rows, np.nan)


def has_known_rows(panel: Panel, steps: int) -> np.ndarray:
    """(series, steps): whether the row that came with the data is all that a step can have."""
    inside = panel.ends[:, None] + np.arange(steps) < panel.widths[:, None]
    usable = np.isfinite(known_rows(panel, steps)) | Design.of(panel).may_be_unknown
    return inside & usable.all(axis=-1)


def in_series_order(exog: Mapping[str, RawInput], panel: Panel) -> dict[str, RawInput]:
    """The entries, with those that name their series as (series, steps)."""
    entries = dict(exog)
    for name in Design.of(panel).columns:
        entry, title = exog.get(name), f"exog[{name!r}]"
        columns = getattr(entry, "columns", ())
        is_wide = panel.named and find_ids(columns, panel.ids).max(initial=-1) >= 0
        if is_wide and panel.timed and has_times(entry, {}):
            raise ValueError(f"{title} has both ids and times. Pass exog as one long frame.")
        if is_wide or isinstance(entry, Mapping) or is_indexed_by_id(entry, panel, False):
            entries[name] = np.reshape(by_series(entry, panel, title), (len(panel), -1))
    return entries


def _has_values(exog: RawInput) -> bool:
    return exog is not None and np.size(exog) > 0


def _share(panel: Panel, rows: np.ndarray) -> np.ndarray:
    """Shared rows follow the series that ends last. Others first use the rows that they have."""
    steps, has_data = len(rows), panel.counts > 0
    if panel.exog_begins is None or has_data.sum() < 2:
        return np.broadcast_to(rows, (len(panel), *rows.shape))
    is_aligned = panel.layout == "array" or (not panel.timed and not np.ptp(panel.exog_begins))
    if is_aligned:
        late = np.where(has_data, panel.ends[has_data].max() - panel.ends, 0)
        ahead = np.arange(steps) - late[:, None]
        return np.where(
            ahead[..., None] < 0, known_rows(panel, steps, is_aligned), rows[ahead.clip(0)]
        )
    is_dated = panel.labels and panel.timed and panel.labels.knows_future
    if is_dated and np.ptp(future_stamps(panel, 1)[has_data]):
        raise ValueError(
            "The series end at different times, so they cannot share future rows that have no "
            f"times. Pass a frame with times, or an array of shape {(len(panel), *rows.shape)}."
        )
    return np.broadcast_to(rows, (len(panel), *rows.shape))


def _from_mapping(exog: Mapping[str, RawInput], design: Design, need: str) -> np.ndarray:
    if missing := [name for name in design.columns if name not in exog]:
        raise ValueError(f"exog has no {missing[0]!r}, but the forecast needs {need}.")
    parts: list[np.ndarray] = []
    for name in design.columns:
        if name not in design.categories:
            parts.append(np.atleast_1d(as_floats(exog[name], name)))
            continue
        levels = np.atleast_1d(np.asarray(exog[name], object))
        column = write_column(name, as_ids(levels.ravel().tolist()), None, any_backend())
        dummies = to_matrix({name: column}, np.arange(levels.size), True, design)[0]
        parts += [dummy.reshape(levels.shape) for dummy in dummies.T]
    if len({part.shape[-1] for part in parts}) > 1:
        raise ValueError(f"exog's entries differ in length, but the forecast needs {need}.")
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def _from_table(
    panel: Panel, exog: Native, needed: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    labels = panel.labels
    design = Design.of(panel)
    steps = needed.shape[1]
    options = panel.frame_options()
    table = split(with_id_columns(exog, panel), options, strict=False)
    columns = select(table, design)
    if table.times is None and not table.ids:
        return to_matrix(columns, np.arange(table.rows), True, design)[0], None
    is_dated = labels is not None and labels.timed and table.times is not None
    offered = read_keys(
        table, options | {"freq": "rows"}, labels.time_type if labels and is_dated else None
    )
    stamps, known = None, np.full((*needed.shape, 1), np.nan)
    if labels is not None and is_dated and labels.knows_future:
        known = known_rows(panel, steps)
        rows, stamps = _rows_by_time(panel, offered, needed & ~has_known_rows(panel, steps))
    else:
        rows = _next_rows(panel, offered, steps, is_dated and offered.time_type.kind != "label")
        if (short := (needed & (rows < 0)).any(axis=1)).any():
            whose = panel.whose(int(np.argmax(short)))
            raise ValueError(f"The forecast{whose} needs {steps} future rows of the regressors.")
    found = to_matrix(columns, rows.ravel(), needed.ravel(), design)[0].reshape(*rows.shape, -1)
    return np.where(rows[..., None] < 0, known, found), stamps


def _rows_by_time(panel: Panel, offered: Keys, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    labels, steps = panel.labels, needed.shape[1]
    assert labels is not None
    stamps = future_stamps(panel, steps)
    series = np.repeat(np.arange(len(panel)), steps)
    wanted = named_as(labels.keys(series, stamps.ravel()), panel, offered)
    rows = find_rows(wanted, offered).reshape(stamps.shape)
    if not (absent := needed & (rows < 0)).any():
        return rows, stamps
    # The calendar knows no coming holidays, so the rows' own times serve if they leave no gap.
    following = _next_rows(panel, offered, steps, True)
    own = offered.times[offered.moments[np.searchsorted(offered.rows, following)]]
    last = stamps_at(panel, np.arange(len(panel)), np.maximum(panel.ends - 1, 0))
    before = np.column_stack([last, own[:, :-1]]).ravel()
    spacing = labels.spacing.take(series)
    latest = spacing.advance(before, np.full_like(before, _LONGEST_DELAY + 1))
    is_next = (spacing.moves(before, own.ravel()) == 1) & (own.ravel() <= latest)
    is_consecutive = ((is_next.reshape(own.shape) & (following >= 0)) | ~needed).all(
        axis=1, keepdims=True
    )
    if (lacking := absent & ~is_consecutive).any():
        first, step = np.argwhere(lacking)[0]
        raise ValueError(
            f"The future regressor {Design.of(panel).columns[0]!r} has no row for "
            f"{time_text(stamps[first, step], labels.time_type)}{panel.whose(first)}. "
            f"The forecast needs {steps} rows."
        )
    is_moved = absent.any(axis=1, keepdims=True)
    return np.where(is_moved, following, rows), np.where(is_moved, own, stamps)


def _next_rows(panel: Panel, offered: Keys, steps: int, after_data: bool) -> np.ndarray:
    """(series, steps): each series' first rows, or the first that are later than its data."""
    is_labelled = offered.time_type.kind == "label"
    order = np.lexsort((offered.rows if is_labelled else offered.moments, offered.series))
    ranks = np.empty_like(order)
    ranks[order] = ragged.ranks(np.bincount(offered.series))
    numbered = offered._replace(
        times=np.arange(ranks.max() + 1), moments=ranks, time_type=TimeType()
    )
    ids = panel.ids if panel.named or not panel.single else None
    id_names = tuple(panel.labels.id_types) if panel.labels else ()

    def numbered_rows(series: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        wanted = Keys.of(ids, series, numbers, TimeType())._replace(id_names=id_names)
        return find_rows(named_as(wanted, panel, offered), numbered)

    series = np.arange(len(panel))
    skipped = np.zeros(len(panel), int)
    if after_data:
        last = stamps_at(panel, series, np.maximum(panel.ends - 1, 0))
        firsts = numbered_rows(series, skipped)
        width = offered.times.size + 1
        base = offered.series[np.searchsorted(offered.rows, firsts)] * width
        keys = (offered.series * width + offered.moments)[order]
        passed = np.searchsorted(offered.times, last, "right")
        skipped = np.searchsorted(keys, base + passed) - np.searchsorted(keys, base)
    numbers = skipped[:, None] + np.arange(steps)
    return numbered_rows(np.repeat(series, steps), numbers.ravel()).reshape(-1, steps)


def _checked_future(panel: Panel, rows: np.ndarray, has_row: np.ndarray) -> Future:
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


def _with_average_levels(panel: Panel, rows: np.ndarray) -> np.ndarray:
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


def _split_exog(exog: RawInput, panel: Panel, steps: int) -> tuple[RawInput, RawInput]:
    """Rows for the data and rows for after it; None for those unless there are just enough."""
    width = int(panel.widths.max())
    if is_table(exog):
        rows: Native = getattr(exog, "iloc", exog)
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
