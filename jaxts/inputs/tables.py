"""A caller's Series or frame, split into its ids, its times and its other columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import narwhals as nw
import numpy as np

from jaxts.inputs.columns import encode, row_error
from jaxts.inputs.date_text import parse_integers

_TIME_NAMES = ("ds", "date", "datetime", "time", "timestamp")


class FrameOptions(TypedDict, total=False):
    """How to read a frame. Every function that takes data takes these keywords.

    Attributes:
        id_col: The column that names the series of a long frame; "unique_id" by default.
        time_col: The column of times. By default "ds", a column named like a date, the
            only column of dates, or the index.
        target_col: The column of values; "y" by default in a long frame.
        freq: The spacing, where it should not be inferred: "rows" takes rows as
            consecutive; otherwise "B", "D", "W", "M", "Q", "Y", "h", "min" or "s".
        date_format: A `strptime` format for dates held as text.
    """

    id_col: str
    time_col: str
    target_col: str
    freq: str | int
    date_format: str


@dataclass(frozen=True)
class Table:
    """Columns by name, with the ids and times set apart.

    Attributes:
        index: A pandas index that does not hold times.
        indexed: Whether the library is pandas and no column holds the times.
    """

    columns: dict[Any, nw.Series]
    ids: nw.Series | None
    times: nw.Series | None
    index: Any
    indexed: bool
    is_series: bool
    backend: str
    rows: int

    def column(self, name: Any, role: str) -> nw.Series:
        by_text = {str(key): column for key, column in self.columns.items()}
        if str(name) not in by_text:
            raise ValueError(f"There is no column {name!r} for {role}, only {_some(by_text)}.")
        return by_text[str(name)]

    def series_codes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's series, and the series' ids in sorted order."""
        if self.ids is None:
            return np.zeros(self.rows, np.int64), np.zeros(1, np.int64)
        if self.ids.null_count():
            raise row_error(self.ids, int(self.ids.is_null().arg_true()[0]), "is a missing id")
        codes, ids = encode(self.ids)
        order = np.argsort(ids, kind="stable")
        return np.argsort(order)[codes], ids[order]


def is_table(value: Any) -> bool:
    """Whether this is a Series or an eager frame."""
    if isinstance(value, np.ndarray | list | tuple | None):
        return False
    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError("This function needs the frame in memory: call .collect() or .compute().")
    return isinstance(wrapped, nw.Series | nw.DataFrame)


def split(data: Any, options: Mapping[str, Any], strict: bool = True) -> Table:
    """Find the ids and times. Unless `strict`, the named columns may be absent."""
    wrapped = nw.from_native(data, allow_series=True)
    is_series = isinstance(wrapped, nw.Series)
    columns = {wrapped.name: wrapped} if is_series else {c.name: c for c in wrapped.iter_columns()}
    index = nw.maybe_get_index(wrapped)
    id_name, time_name = options.get("id_col", "unique_id"), options.get("time_col")
    if index is not None and (index.nlevels > 1 or index.name == id_name):
        levels = nw.from_native(index.to_frame(index=False), eager_only=True)
        columns, index = {c.name: c for c in levels.iter_columns()} | columns, None
        is_series = False
        if len(levels.columns) == 2 and id_name not in columns:
            id_name = levels.columns[0]
    in_index = index is not None and time_name is not None and index.name == time_name
    for key, name in (("id_col", id_name), ("time_col", None if in_index else time_name)):
        if strict and options.get(key) is not None and name is not None and name not in columns:
            raise ValueError(f"{key}={name!r} is not among the columns {_some(columns)}.")
    ids = None if is_series else columns.pop(id_name, None)
    if time_name not in columns and not in_index and not is_series:
        time_name = _time_column(columns, index)
    times = None if is_series else columns.pop(time_name, None)
    indexed = times is None and index is not None
    if index is not None and indexed and (in_index or _holds_times(index)):
        times, index = nw.from_native(index.to_series(), series_only=True), None
    backend = wrapped.implementation.name.lower()
    return Table(
        columns, ids, times, index if indexed else None, indexed, is_series, backend, len(wrapped)
    )


def _time_column(columns: dict[Any, nw.Series], index: Any) -> Any:
    named = [name for wanted in _TIME_NAMES for name in columns if str(name).lower() == wanted]
    dated = [name for name, column in columns.items() if _is_dated(column)]
    if (
        "ds" not in columns
        and index is not None
        and index.inferred_type.startswith(("date", "period"))
    ):
        return None
    if named or len(dated) == 1:
        return (named or dated)[0]
    if dated:
        raise ValueError(f"The columns {_some(dated)} all hold dates. Choose one with time_col=.")
    return None


def _is_dated(column: nw.Series) -> bool:
    is_period = str(getattr(column.to_native(), "dtype", "")).startswith("period")
    return is_period or column.dtype in (nw.Datetime, nw.Date)


def _holds_times(index: Any) -> bool:
    """An unnamed integer index is usually left over from sorting or filtering."""
    if not len(index):
        return False
    if index.inferred_type == "integer":
        return index.name is not None or parse_integers(np.asarray(index, np.int64)) is not None
    if index.inferred_type == "string":
        return sum(character.isdigit() for character in index[0]) >= 4
    return index.inferred_type.startswith(("date", "period"))


def _some(names: Any) -> str:
    names = list(names)
    return ", ".join(map(repr, names[:12])) + ", ..." * (len(names) > 12)
