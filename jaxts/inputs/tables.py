"""Reading, step 1: a caller's Series or frame to its columns, with the ids and times set apart."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal, TypedDict

import narwhals.stable.v2 as nw
import numpy as np

from jaxts.inputs.columns import dtype_of, looks_numeric
from jaxts.inputs.date_text import find_code, looks_dated
from jaxts.inputs.notices import listed
from jaxts.spelling import suggestion

_TIME_NAMES = ("ds", "date", "datetime", "time", "timestamp")


class FrameOptions(TypedDict, total=False):
    """How to read a frame. Every function that takes data takes these keywords.

    Attributes:
        id_col: The column or columns that name the series of a long frame; "unique_id" by default.
        time_col: The column of times. By default "ds", a column named like a date, the
            only column of dates, or the index.
        target_col: The column of values; "y" by default in a long frame.
        freq: The spacing, where it should not be inferred: "rows" takes rows as consecutive;
            otherwise a pandas offset or its name, such as "B", "D", "W", "M", "Q" or "15min".
        date_format: A `strptime` format for dates held as text.
        absent: Whether a time with no row is a "gap", as by default, or a value of "zero".
    """

    id_col: str | Sequence[str]
    time_col: str
    target_col: str
    freq: Any
    date_format: str
    absent: Literal["gap", "zero"]


@dataclass(frozen=True)
class Table:
    """Columns by name.

    Attributes:
        index: A pandas index that does not hold times.
        indexed: Whether the library is pandas and no column holds the times.
    """

    columns: dict[Any, nw.Series]
    ids: list[nw.Series]
    times: nw.Series | None
    index: Any
    indexed: bool
    is_series: bool
    backend: str
    rows: int

    def column(self, name: Any, role: str) -> nw.Series:
        by_text = {str(key): column for key, column in self.columns.items()}
        if str(name) not in by_text:
            hint = suggestion(name, by_text)
            raise ValueError(
                f"There is no column {name!r} for {role}, only {listed(by_text)}.{hint}"
            )
        return by_text[str(name)]


def is_table(value: Any) -> bool:
    """Whether this is a Series or an eager frame."""
    if isinstance(value, np.ndarray | list | tuple | float | None):
        return False
    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError("This function needs the frame in memory: call .collect() or .compute().")
    return isinstance(wrapped, nw.Series | nw.DataFrame)


def id_names(options: Mapping[str, Any]) -> list[Any]:
    names = options.get("id_col", "unique_id")
    return list(names) if isinstance(names, list | tuple) else [] if names is None else [names]


def split(data: Any, options: Mapping[str, Any], strict: bool = True) -> Table:
    """Find the ids and times. Unless `strict`, the named columns may be absent."""
    wrapped = nw.from_native(data, allow_series=True)
    is_series = isinstance(wrapped, nw.Series)
    columns = {wrapped.name: wrapped} if is_series else {c.name: c for c in wrapped.iter_columns()}
    index, names, time_name = (
        nw.maybe_get_index(wrapped),
        id_names(options),
        options.get("time_col"),
    )
    levels: dict[Any, nw.Series] = {}
    if index is not None and (index.nlevels > 1 or index.name in names):
        frame = nw.from_native(index.to_frame(index=False), eager_only=True)
        levels = {column.name: column for column in frame.iter_columns()}
        columns, index, is_series = levels | columns, None, False
    in_index = index is not None and time_name is not None and index.name == time_name
    wanted = [("id_col", name) for name in names] + [("time_col", time_name)] * (not in_index)
    for key, name in wanted:
        if strict and options.get(key) is not None and name not in columns:
            hint = suggestion(name, columns)
            raise ValueError(f"{key}={name!r} is not among the columns {listed(columns)}.{hint}")
    ids = [columns.pop(name) for name in names if name in columns and not is_series]
    if time_name not in columns and not in_index and not is_series:
        time_name = _time_column(columns, index, options, bool(ids))
    times = columns.pop(time_name, None) if time_name is not None and not is_series else None
    if len(levels) > 1 and not ids:
        if times is None and _holds_times(nw.maybe_get_index(wrapped).get_level_values(-1)):  # type: ignore[union-attr]
            times = columns.pop(list(levels)[-1])
        ids = [columns.pop(name) for name in levels if name in columns]
        ids = ids if times is not None else ids[:-1]
    indexed = times is None and index is not None
    if index is not None and indexed and (in_index or _holds_times(index)):
        times, index = nw.from_native(index.to_series(), series_only=True), None
    backend = wrapped.implementation.name.lower()
    return Table(columns, ids, times, index, indexed, is_series, backend, len(wrapped))


def _time_column(
    columns: dict[Any, nw.Series], index: Any, options: Mapping[str, Any], is_long: bool
) -> Any:
    if "ds" not in columns and index is not None and _is_temporal(index):
        return None
    if named := [name for x in _TIME_NAMES for name in columns if str(name).lower() == x]:
        return named[0]
    others = {name: x for name, x in columns.items() if not x.dtype.is_numeric()}
    others.pop(options.get("target_col"), None)
    firsts: dict[Any, Any] = {
        name: next(iter(x.head(1000).drop_nulls()), None) for name, x in others.items()
    }
    dated = [
        name
        for name, column in others.items()
        if isinstance(firsts[name], date) or str(dtype_of(column)).startswith("period")
    ]
    if len(dated) > 1:
        raise ValueError(f"The columns {listed(dated)} all hold dates. Choose one with time_col=.")
    if dated or (index is not None and _holds_times(index)):
        return dated[0] if dated else None
    texts = [name for name, x in firsts.items() if isinstance(x, str) and not looks_numeric(x)]
    dated = [name for name in texts if looks_dated(firsts[name], options.get("date_format"))]
    if len(dated) > 1:
        raise ValueError(f"The columns {listed(dated)} all hold dates. Choose one with time_col=.")
    dated = dated or [name for name, column in others.items() if column.dtype == nw.Duration]
    if options.get("freq") == "rows" and not is_long and "target_col" not in options:
        dated = dated or [name for name in texts if others[name].dtype != nw.Categorical]
    return dated[0] if len(dated) == 1 else None


def _is_temporal(index: Any) -> bool:
    return (
        index.inferred_type.startswith(("date", "period", "timedelta")) or index.dtype.kind in "mM"
    )


def _holds_times(index: Any) -> bool:
    """An unnamed integer index is usually left over from sorting or filtering."""
    if not len(index):
        return False
    if index.inferred_type == "integer" and index.name is None:
        numbers = np.unique(np.asarray(index, np.int64))
        if numbers[-1] - numbers[0] < numbers.size and numbers[0] < 10**5:
            return False
        # Quarters and weeks that cross a new year leave a hole that no filter would.
        return find_code(numbers) is not None or any(
            1900 <= numbers[0] // base < numbers[-1] // base <= 2100
            and (numbers % base).max() <= most
            for base, most in ((10, 4), (100, 53))
        )
    if index.inferred_type == "string":
        return sum(character.isdigit() for character in str(index[0])) >= 4
    return index.inferred_type == "integer" or _is_temporal(index)
