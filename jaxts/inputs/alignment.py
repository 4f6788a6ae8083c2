"""Matching two labelled inputs: their series by id, and their rows by time."""

import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from operator import itemgetter
from typing import Any, TypeAlias

import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.columns import PandasIndex, RawInput, any_backend
from jaxts.inputs.grid import Keys, take_rows
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import is_table
from jaxts.inputs.times import TimeType, read_times, write_times
from jaxts.precision import holds_jax

#: Ids or names, in a list, an array or a pandas index.
_Ids: TypeAlias = Any

_DEFAULT_INDEX = (
    "An index of 0, 1, 2, ... is read as the series' ids, which are those numbers in another "
    "order. For values in the order of the series, pass an array."
)


def find_rows(wanted: Keys, offered: Keys) -> np.ndarray:
    """For each wanted key, the offered row with the same id and time, or -1.

    Rows that are offered with no ids serve every series, and those with only some of the columns
    of ids serve every series that agrees in these.
    """
    if offered.ids is None:
        series = np.zeros_like(wanted.series)
    elif wanted.ids is not None:
        ids = _ids_like(wanted.ids, wanted.id_names, offered.id_names)
        series = find_ids(ids, offered.ids)[wanted.series]
    elif offered.ids.size == 1:
        series = wanted.series
    else:
        raise ValueError("The other input has rows for several ids, but the series has no id.")
    times = on_clock(offered.times, offered.time_type, wanted.time_type)
    distinct, ranks = np.unique(np.concatenate([wanted.times, times]), return_inverse=True)
    sought = series * distinct.size + ranks[wanted.moments]
    present = offered.series * distinct.size + ranks[wanted.times.size + offered.moments]
    order = np.argsort(present, kind="stable")
    present, rows = present[order], offered.rows[order]
    first, stop = (np.searchsorted(present, sought, side) for side in ("left", "right"))
    if (repeated := stop - first > 1).any():
        raise offered.make_error(rows[first[repeated] + 1].min(), "is a duplicate time")
    return np.where(stop > first, rows[np.minimum(first, rows.size - 1)], -1)


def find_positions(
    panel: Panel,
    stamps: np.ndarray | None,
    sizes: np.ndarray,
    other: Panel,
    owners: np.ndarray | None = None,
) -> np.ndarray:
    """For stamps of each of the panel's series, the place in `other.flat()`, or -1.

    `owners` says which of the panel's series each of the other's is; by default they are paired in
    order. Without stamps, so do their values.
    """
    own, theirs = ragged.owners(sizes), ragged.owners(other.widths)
    ids = np.arange(len(panel))
    owners = np.arange(len(other)) if owners is None else owners
    if stamps is None or panel.labels is None or other.labels is None:
        wanted = Keys.of(ids, own, ragged.ranks(sizes), TimeType())
        return find_rows(wanted, Keys.of(owners, theirs, ragged.ranks(other.widths), TimeType()))
    times = ragged.gather(other.labels.stamps, other.labels.begins, other.widths)
    wanted = Keys.of(ids, own, stamps, panel.labels.time_type)
    return find_rows(wanted, Keys.of(owners, theirs, times, other.labels.time_type))


def have_like_labels(one: Panel, other: Panel) -> bool:
    """Whether both have times, or else both have a pandas index, to be matched by."""
    if one.labels is None or other.labels is None or one.timed != other.timed:
        return False
    first, second = one.labels.time_type.scale, other.labels.time_type.scale
    return one.timed or (one.labels.indexed and other.labels.indexed and first == second)


class IdIndex:
    """Labels, among which each look-up takes constant time."""

    def __init__(self, labels: Iterable[Hashable]) -> None:
        self._places = {name: place for place, name in enumerate(_as_list(labels))}

    def find(self, wanted: Iterable[Hashable]) -> np.ndarray:
        """The place of each wanted label, or -1.

        A label also matches its own text, which is all that some libraries keep of a column's name.
        """
        names, places = _as_list(wanted), self._places
        if names and not any(name in places for name in names):
            names, places = list(map(_text, names)), self._text_places
        return np.array([places.get(name, -1) for name in names], np.int64)

    @cached_property
    def _text_places(self) -> dict[Hashable, int]:
        return {_text(name): place for name, place in self._places.items()}


def find_ids(wanted: Iterable[Hashable], offered: Iterable[Hashable]) -> np.ndarray:
    """The place of each wanted label among those offered, or -1."""
    return IdIndex(offered).find(wanted)


def find_series(panel: Panel, other: Panel, same: bool = False) -> np.ndarray | None:
    """The place of each of the panel's series in the other, or -1; None if labels do not say.

    Ids always say. A Series' name may be only a description, such as "sales", so names say nothing
    if none is an id, or if they merely confirm the order. Unless the two hold the `same` series, as
    a fit and its new values do, names that only partly agree say nothing either.
    """
    if panel.names is None or other.names is None:
        return None
    names, theirs = panel.names, other.names
    if set(_id_names(panel)) == set(_id_names(other)):
        names = _ids_like(names, _id_names(panel), _id_names(other))
    places = find_ids(names, theirs)
    if (panel.named and other.named) or places.min() >= 0:
        return places
    found = np.flatnonzero(places >= 0)
    confirms_order = len(panel) == len(other) and (places[found] == found).all()
    is_descriptive = not (panel.named or other.named or same)
    return None if not found.size or confirms_order or is_descriptive else places


def by_series(values: RawInput, panel: Panel | None, name: str) -> RawInput:
    """Values that name their series, as a list in the panel's order. Others come back as they are.

    They may be a mapping, a pandas Series, or a frame with the ids in a column, in its index or as
    its columns' names. They may hold other series too.
    """
    if panel is None and isinstance(values, Mapping):
        raise TypeError(f"{name} names its series, but those of a JAX array have no ids.")
    if panel is None or (labelled := _labelled(values, panel)) is None:
        return values
    wanted, labels, rows = labelled
    if len(set(labels)) < len(labels):
        twice = next(x for x, count in Counter(labels).items() if count > 1)
        raise ValueError(f"{name} has the id {twice!r} twice.")
    if (places := find_ids(wanted, labels)).min() < 0:
        lacking = _as_list(wanted)[places.argmin()]
        raise ValueError(f"{name} is matched by id, and has none for the series {lacking!r}.")
    rows = [rows[place] for place in places.tolist()]
    return jnp.stack([jnp.asarray(x) for x in rows]) if holds_jax(rows) else rows


def is_indexed_by_id(values: RawInput, panel: Panel, integers_too: bool = True) -> bool:
    """Whether this is a pandas Series or frame whose rows are the panel's series, not times.

    Integers may only number rows or times, so they count only if they are exactly the ids. Those
    with no name also need `integers_too`.
    """
    if (
        panel.names is None
        or not hasattr(values, "iloc")
        or is_default_index(index := values.index)
    ):
        return False
    own = _id_names(panel)
    columns = getattr(values, "columns", ())
    is_wide = not is_default_index(columns) and find_ids(columns, panel.names).max(initial=-1) >= 0
    if is_wide or any(name in columns for name in own):
        return False
    found = find_ids(_ids_like(panel.names, own, tuple(index.names)), index) >= 0
    if index.dtype.kind not in "iu" or index.name in own:
        return bool(found.any()) and not (panel.single and index.dtype.kind in "mM")
    is_time = panel.labels is not None and index.name == panel.labels.time_name
    may_be_ids = integers_too if index.name is None else not is_time
    return may_be_ids and len(index) == len(panel) > 1 and bool(found.all())


def with_id_columns(values: RawInput, panel: Panel) -> RawInput:
    """A pandas Series or frame that is indexed by id, with its index named as the ids are."""
    own = _id_names(panel) or ("unique_id",)
    if not is_indexed_by_id(values, panel, integers_too=False) or values.index.nlevels != len(own):
        return values
    return values if set(values.index.names) == set(own) else values.rename_axis(list(own))


def named_as(wanted: Keys, panel: Panel, offered: Keys) -> Keys:
    """The keys of a panel's rows, under the names of its Series if the offered ids are those."""
    if offered.ids is None or (ids := _ids_among(panel, offered.ids)) is not panel.series_names:
        return wanted
    return wanted._replace(ids=ids)


def on_clock(stamps: np.ndarray, own: TimeType, other: TimeType) -> np.ndarray:
    """Stamps as they would be if they had been read with the other times."""
    if own.scale != other.scale:
        raise ValueError(f"The times cannot be matched: some are {other.scale}, some {own.scale}.")
    if own.kind == "label":
        places = find_ids(own.labels, other.labels)
        return np.where(places < 0, len(other.labels) + np.arange(places.size), places)[stamps]
    if own.utc == other.utc and (own.utc or other.zone in (own.zone, None) or own.zone is None):
        return stamps
    column = write_times("time", stamps, own._replace(dtype=None), any_backend())
    return read_times(column, None, None, other)[0]


def pair_up(one: Panel, other: Panel) -> Panel:
    """The first panel over the span that both cover, with the second's values as its regressor."""
    if len(other) == 1:
        other = other.take(np.zeros(len(one), int))
    elif len(one) == 1:
        one = _repeated_for(one, other)
    else:
        other = _in_order_of(one, other)
    if len(one) != len(other):
        raise ValueError(
            f"The two batches must have the same size, not {len(one)} and {len(other)}."
        )
    stamps = _stamps_to_match(one, other)
    if stamps is None and not np.array_equal(one.widths, other.widths):
        raise ValueError("The two series must have the same length, or times to be matched by.")
    rows, values = np.arange(one.widths.sum()), one.flat()
    if stamps is not None:
        rows = find_positions(one, stamps, one.widths, other)
        shared = Panel.of(np.where(rows < 0, np.nan, 0), one.widths, one.layout)
        # Most times of each, over the span that they share, must be times of the other too.
        spans = rows[shared.begins + shared.ends - 1] - rows[shared.begins + shared.leads] + 1
        if (
            not shared.counts.any()
            or (3 * shared.counts <= 2 * np.maximum(shared.lengths, spans))[shared.counts > 0].any()
        ):
            raise ValueError("The two series are not aligned: their times differ.")
        rank = ragged.ranks(one.widths) - np.repeat(shared.leads, one.widths)
        values = np.where(
            (rank >= 0) & (rank < np.repeat(shared.lengths, one.widths)), values, np.nan
        )
    one = one.without_exog().with_values(values)
    return replace(
        one, exog=take_rows(other.flat(), rows)[:, None], exog_begins=one.begins, regressors=("x1",)
    )


def is_default_index(index: PandasIndex) -> bool:
    """Whether this is the index that pandas gives to values with none."""
    is_range = type(index).__name__ == "RangeIndex"
    return is_range and index.name is None and (index.start, index.step) == (0, 1)


def _labelled(values: RawInput, panel: Panel) -> tuple[_Ids, list[Hashable], list[RawInput]] | None:
    """The panel's ids as the values write them, the values' own ids, and a row for each."""
    names = panel.names
    if isinstance(values, Mapping):
        return _ids_among(panel, values), list(values), list(values.values())
    if not is_table(values):
        return None
    table = nw.from_native(values, allow_series=True)
    is_series = isinstance(table, nw.Series)
    columns = {None: table} if is_series else {x.name: x for x in table.iter_columns()}
    index = nw.maybe_get_index(table)
    # The tables of results number the series that have no ids, under this name.
    own = _id_names(panel) or ("unique_id",)
    if keys := tuple(name for name in own if name in columns):
        parts = [columns.pop(name).to_list() for name in keys]
        labels = parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))
    elif index is not None and set(index.names) <= set(own):
        keys, labels = tuple(index.names), index.tolist()
    elif names is None:
        return None
    elif not is_series and find_ids(names, columns).max() >= 0:
        return names, list(columns), _rows([column.to_numpy() for column in columns.values()])
    elif index is not None and _holds_ids(index, names, panel.named):
        labels = index.tolist()
    else:
        return None if is_series or not panel.named else (names, [], [])
    matrix = np.column_stack([column.to_numpy() for column in columns.values()])
    return _ids_like(_ids_among(panel, labels), own, keys), labels, _rows(matrix)


def _ids_among(panel: Panel, labels: _Ids) -> np.ndarray:
    """The panel's ids, or the names of its Series if these labels use them."""
    if panel.names is None or panel.named or find_ids(panel.names, labels).max() < 0:
        return panel.ids
    return panel.names


def _rows(matrix: np.ndarray | list[np.ndarray]) -> list[float | list[float]]:
    """Rows as lists, or as numbers if there is one column."""
    matrix = np.asarray(matrix)
    return (matrix[:, 0] if matrix.shape[1] == 1 else matrix).tolist()


def _holds_ids(index: PandasIndex, names: np.ndarray, are_ids: bool) -> bool:
    """Whether a pandas index is meant to name series, and is not just numbering its rows."""
    places = find_ids(names, index)
    found = places >= 0
    if is_default_index(index):
        if not found.all() or names.dtype.kind not in "iu":
            return False
        if len(index) == len(names) and (places != np.arange(len(names))).any():
            warnings.warn(_DEFAULT_INDEX, stacklevel=2)
    if found.all():
        return True
    if not (are_ids or found.any()):
        return False
    is_filtered = index.name is None and index.dtype.kind in "iu" and index.is_monotonic_increasing
    return not is_filtered or names.dtype.kind in "iuf" or bool(found.any())


def _id_names(panel: Panel) -> tuple[Hashable, ...]:
    return () if panel.labels is None else tuple(panel.labels.id_types)


def _ids_like(ids: _Ids, own: tuple[Hashable, ...], others: tuple[Hashable, ...]) -> _Ids:
    """Ids of several columns, cut down to the other input's columns and put in their order."""
    if own == others or not set() < set(others) <= set(own) or len(own) == 1:
        return ids
    parts = itemgetter(*(own.index(name) for name in others))
    return [parts(name) for name in ids]


def _as_list(labels: _Ids) -> list[Hashable]:
    return labels.tolist() if hasattr(labels, "tolist") else list(labels)


def _text(label: Hashable) -> str:
    return str(tuple(map(str, label)) if isinstance(label, tuple) else label)


def _in_order_of(one: Panel, other: Panel) -> Panel:
    """The other's series in the order of the first's, if their labels say which is which."""
    if (places := find_series(one, other)) is None:
        return other
    assert one.names is not None and other.names is not None
    lone = [*one.names[places < 0].tolist(), *np.delete(other.names, places[places >= 0]).tolist()]
    if lone:
        raise ValueError(f"Only one of the two inputs has the series {lone[0]!r}.")
    return other.take(places)


def _repeated_for(one: Panel, batch: Panel) -> Panel:
    """One series once for each of a batch's, under their ids."""
    one = one.take(np.zeros(len(batch), int), batch.layout)
    one = replace(one, series_names=batch.series_names)
    if one.labels is None or batch.labels is None:
        is_alike = batch.labels is not None and np.array_equal(one.widths, batch.widths)
        return replace(one, labels=batch.labels if is_alike else None)
    own = {x: getattr(one.labels, x) for x in ("timed", "time_type", "stamps", "begins", "spacing")}
    return replace(one, labels=replace(batch.labels, **own))


def _stamps_to_match(one: Panel, other: Panel) -> np.ndarray | None:
    """The first's times or pandas index, if the second has the like and they are not the same."""
    first, second = one.labels, other.labels
    if first is None or second is None or not have_like_labels(one, other):
        return None
    stamps = ragged.gather(first.stamps, first.begins, one.widths)
    is_same = (
        first.time_type == second.time_type
        and np.array_equal(one.widths, other.widths)
        and np.array_equal(stamps, ragged.gather(second.stamps, second.begins, other.widths))
    )
    return None if is_same else stamps
