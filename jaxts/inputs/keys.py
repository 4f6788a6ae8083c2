"""Reading, step 2: a table's columns to the series and the time of each row."""

import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import narwhals.stable.v2 as nw
import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.columns import as_ids, as_objects, encode, is_missing, row_error
from jaxts.inputs.date_text import UnreadableTimeError
from jaxts.inputs.notices import warn
from jaxts.inputs.tables import Table
from jaxts.inputs.times import TimeType, read_times, time_text


class Keys(NamedTuple):
    """For each row, its `series` as a place in `ids` and its `moment` as a place in `times`.

    Attributes:
        ids: None if the rows do not say which series they belong to.
        times: Distinct stamps, rising.
        rows: Each row's number in the caller's data.
        complain: Makes the error for one of those numbers and its problem.
        id_names: The columns that the ids came from, if that is known.
    """

    ids: np.ndarray | None
    series: np.ndarray
    times: np.ndarray
    moments: np.ndarray
    time_type: TimeType
    rows: np.ndarray
    complain: Callable[[int, str], Exception]
    id_names: tuple[Any, ...] = ()

    @classmethod
    def of(cls, ids: Any, series: np.ndarray, stamps: np.ndarray, kind: TimeType) -> Self:
        """The keys of rows that came from no table."""

        def complain(row: int, problem: str) -> Exception:
            whose = "" if ids is None else f" of series {ids.tolist()[series[row]]!r}"
            return ValueError(f"The time {time_text(stamps[row], kind)}{whose} {problem}.")

        times = np.unique(stamps)
        moments = np.searchsorted(times, stamps)
        return cls(ids, series, times, moments, kind, np.arange(stamps.size), complain)


def read_keys(table: Table, options: Mapping[str, Any], like: TimeType | None = None) -> Keys:
    """The keys of every row that is not empty. Rows with no times are numbered in each series."""
    columns = [*table.ids, *([] if table.times is None else [table.times])]
    encoded = [encode(column) for column in columns]
    rows = np.arange(table.rows)
    if any((codes < 0).any() for codes, _ in encoded):
        every = [*columns, *table.columns.values()]
        rows = np.flatnonzero(~np.logical_and.reduce([is_missing(column) for column in every]))
        encoded = [(codes[rows], distinct) for codes, distinct in encoded]
    if not rows.size:
        raise ValueError("The frame has no rows.")
    for column, (codes, _) in zip(table.ids, encoded, strict=False):
        if codes.min() < 0:
            raise row_error(column, rows[np.argmin(codes)], "is a missing id")
    series, ids = _series(encoded[: len(table.ids)], rows.size)
    names = tuple(column.name for column in table.ids)
    if table.times is None:
        numbers = np.empty_like(series)
        numbers[np.argsort(series, kind="stable")] = ragged.ranks(np.bincount(series))
        return Keys.of(ids, series, numbers, TimeType())._replace(rows=rows, id_names=names)
    codes, distinct = encoded[-1]
    if codes.min() < 0:
        first = np.argmin(codes)
        if first:
            # A footer's first line says more than a blank further down, so blame it first.
            read_keys(_head(table, rows[first]), options, like)
        raise row_error(table.times, rows[first], "is a missing time")
    try:
        stamps, kind = read_times(distinct, options.get("date_format"), options.get("freq"), like)
    except UnreadableTimeError as error:
        place, problem = error.args
        raise row_error(table.times, rows[np.argmax(codes == place)], problem) from None
    times, ranks = np.unique(stamps, return_inverse=True)
    complain = partial(row_error, table.times)
    return Keys(ids, series, times, ranks[codes], kind, rows, complain, names)


def warn_of_lookalikes(ids: np.ndarray) -> None:
    """Ids that differ only in case or in spaces were probably meant to be one."""

    def plain(part: Any) -> Any:
        if isinstance(part, tuple):
            return tuple(map(plain, part))
        return " ".join(unicodedata.normalize("NFKC", str(part)).casefold().split())

    if ids.dtype != object:
        return
    firsts: dict[Any, Any] = {}
    pairs = []
    for name in ids.tolist():
        if (first := firsts.setdefault(plain(name), name)) != name:
            pairs.append((first, name))
    if pairs:
        shown = "; ".join(f"{one!r} and {other!r}" for one, other in pairs[:3])
        more = f" (and {len(pairs) - 3} more)" if len(pairs) > 3 else ""
        warn(f"Some ids look alike, but are read as different series: {shown}{more}.")


def _head(table: Table, count: int) -> Table:
    """The ids and times of the first rows."""
    ids = [column.head(count) for column in table.ids]
    assert table.times is not None
    return replace(table, columns={}, ids=ids, times=table.times.head(count), rows=count)


def _series(encoded: list[tuple[np.ndarray, nw.Series]], size: int) -> tuple[np.ndarray, Any]:
    """Each row's series, and the ids in sorted order: tuples if there are several columns."""
    series, parts = np.zeros(size, np.int64), list[np.ndarray]()
    for codes, distinct in encoded:
        values = as_ids(distinct.to_list())
        try:
            order = np.argsort(values, kind="stable")
        except TypeError:
            order = np.argsort([repr(value) for value in values])
        codes, values = np.argsort(order)[codes], values[order]
        if parts:
            pairs, codes = np.unique(series * values.size + codes, return_inverse=True)
            parts = [x[pairs // values.size] for x in parts]
            values = values[pairs % values.size]
        series, parts = codes, [*parts, values]
    if len(parts) > 1:
        return series, as_objects(list(zip(*(part.tolist() for part in parts), strict=True)))
    return series, parts[0] if parts else None
