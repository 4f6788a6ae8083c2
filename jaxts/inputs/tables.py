"""Reading, step 1: a caller's Series or frame to its columns, with the ids and times set apart."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal, TypeAlias, TypedDict

import narwhals.stable.v2 as nw
import numpy as np

from jaxts.arguments import suggestion
from jaxts.inputs.columns import Native, PandasIndex, RawInput, any_backend, dtype_of, looks_numeric
from jaxts.inputs.notices import listed, warn
from jaxts.inputs.spacing import Freq, means_rows
from jaxts.inputs.times import are_codes, looks_dated, resembles_date

#: `FrameOptions`, as a mapping that the reading functions add to and filter.
Options: TypeAlias = Mapping[str, Any]
#: Usually text, though pandas allows anything hashable.
ColumnName: TypeAlias = Any

_TIME_NAMES = ("ds", "date", "datetime", "time", "timestamp")
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(\d\d)*(?!\d)")
_TIME_WORDS = re.compile(r"date|time|day|week|month|quarter|period|yyyy|(\b|_)(dt|wk)(\b|_)", re.I)
_PERIOD = re.compile(r"(extension<pandas\.)?period")
# What pandas and Polars call a column that had no name in its file, or was an index with none.
_UNNAMED = re.compile(r"|Unnamed: \d+|index|column_1|__index_level_0__")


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
    freq: Freq
    date_format: str
    absent: Literal["gap", "zero"]


@dataclass(frozen=True)
class Table:
    """Columns by name.

    Attributes:
        index: A pandas index that does not hold times.
        indexed: Whether the library is pandas and no column holds the times.
    """

    columns: dict[ColumnName, nw.Series]
    ids: list[nw.Series]
    times: nw.Series | None
    index: PandasIndex
    indexed: bool
    is_series: bool
    backend: str
    rows: int

    def column(self, name: ColumnName, role: str) -> nw.Series:
        by_text = {str(key): column for key, column in self.columns.items()}
        if str(name) not in by_text:
            hint = suggestion(name, by_text)
            raise ValueError(
                f"There is no column {name!r} for {role}, only {listed(by_text)}.{hint}"
            )
        return by_text[str(name)]


def is_table(value: RawInput) -> bool:
    """Whether this is a Series or an eager frame."""
    if isinstance(value, np.ndarray | list | tuple | float | None):
        return False
    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError("This function needs the frame in memory: call .collect() or .compute().")
    return isinstance(wrapped, nw.Series | nw.DataFrame)


def has_times(value: object, options: Options) -> bool:
    """Whether this is a Series or a frame whose rows have times."""
    return is_table(value) and split(value, options, strict=False).times is not None


def frame_of(columns: Mapping[ColumnName, RawInput]) -> Native:
    """A dict of columns as a frame. pandas Series meet by their index."""
    columns = {name: [x] if np.ndim(x) == 0 else x for name, x in columns.items()}
    return nw.Implementation.from_backend(any_backend()).to_native_namespace().DataFrame(columns)


def id_names(options: Options) -> list[ColumnName]:
    names = options.get("id_col", "unique_id")
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]


def split(
    data: RawInput, options: Options, strict: bool = True, regressors: Sequence[str] = ()
) -> Table:
    """Find the ids and times. Unless `strict`, the named columns may be absent."""
    wrapped = nw.from_native(data, allow_series=True)
    is_series = isinstance(wrapped, nw.Series)
    columns: dict[ColumnName, nw.Series]
    columns = {wrapped.name: wrapped} if is_series else {c.name: c for c in wrapped.iter_columns()}
    index = nw.maybe_get_index(wrapped)
    names = id_names(options)
    time_name = options.get("time_col")
    levels: dict[ColumnName, PandasIndex] = {}
    if index is not None and (index.nlevels > 1 or index.name in names):
        frame = nw.from_native(index.to_frame(index=False), eager_only=True)
        levels = {name: index.get_level_values(i) for i, name in enumerate(frame.columns)}
        columns = {column.name: column for column in frame.iter_columns()} | columns
        index, is_series = None, False
    in_index = index is not None and time_name is not None and index.name == time_name
    if strict and "id_col" in options:
        _require("id_col", names, columns)
    if strict and time_name is not None and not in_index:
        _require("time_col", [time_name], columns)
    ids, times = [], None
    if not is_series:
        ids = [columns.pop(name) for name in names if name in columns]
        if time_name not in columns and not in_index:
            values = (options.get("target_col"), *regressors)
            others = {name: x for name, x in columns.items() if name not in values}
            time_name = _time_column(others, index, options, bool(ids))
            if time_name is None and not (index is not None and _holds_times(index)):
                time_name = _coded_column(others, bool(ids)) if strict else None
                time_name = _unnamed_column(others, bool(ids)) if time_name is None else time_name
        times = None if time_name is None else columns.pop(time_name, None)
    if len(levels) > 1 and not ids:
        if times is None:
            times = columns.pop(_time_level(levels), None)
        ids = [columns.pop(name) for name in levels if name in columns]
        ids = ids if times is not None else ids[:-1]
    indexed = times is None and index is not None
    if index is not None and indexed and (in_index or _holds_times(index)):
        times = nw.from_native(index.to_series(), series_only=True)
        index = None
    backend = wrapped.implementation.name.lower()
    return Table(columns, ids, times, index, indexed, is_series, backend, len(wrapped))


def warn_of_dates(
    names: Sequence[ColumnName], matrix: np.ndarray, role: str, counts_too: bool
) -> None:
    """Name the matrix's rows that look like dates or, with `counts_too`, years or row numbers."""
    found = []
    # The first values rule out nearly every series.
    head = matrix[:, :16]
    with np.errstate(invalid="ignore"):
        may_be_times = (head > 1000).any(axis=1) | (np.diff(head) == 1).all(axis=1)
    for place in np.flatnonzero(may_be_times & _are_ordered_integers(head)).tolist():
        name, row = names[place], matrix[place]
        numbers = np.unique(row[np.isfinite(row)])
        if numbers.size < 3 or not _are_ordered_integers(row):
            continue
        is_count = _is_unnamed(name) and (np.diff(numbers) == 1).all()
        is_year = str(name).lower() in ("year", "yr") and 1000 < numbers[0] < 2200
        if are_codes(numbers) or (counts_too and (is_count or is_year)):
            found.append(name)
    if found:
        what = "column {} looks" if len(found) == 1 else "columns {} look"
        warn(
            f"The {what.format(listed(found))} like times or row numbers, but will be used as "
            f"{role}. Name the times with time_col=, and drop what is not data."
        )


def _require(option: str, names: list[ColumnName], columns: Mapping[ColumnName, nw.Series]) -> None:
    for name in names:
        if name not in columns:
            hint = suggestion(name, columns)
            raise ValueError(f"{option}={name!r} is not among the columns {listed(columns)}.{hint}")


def _time_column(
    columns: dict[ColumnName, nw.Series], index: PandasIndex, options: Options, is_long: bool
) -> ColumnName:
    """The column that holds the times by its name, its type or its text, if any does."""
    if "ds" not in columns and index is not None and _is_temporal(index):
        return None
    if named := [name for x in _TIME_NAMES for name in columns if str(name).lower() == x]:
        return named[0]
    others = {name: x for name, x in columns.items() if not x.dtype.is_numeric()}
    # A zoned time cannot be looked at where Python has no database of zones.
    firsts: dict[ColumnName, Any] = {
        name: date.min if x.dtype == nw.Datetime and x.head(1000).count() else _first(x)
        for name, x in others.items()
    }
    dated = [
        name
        for name, column in others.items()
        if isinstance(firsts[name], date) or _PERIOD.match(str(dtype_of(column)))
    ]
    if dated or (index is not None and _holds_times(index)):
        return _only(dated)
    texts = [name for name, x in firsts.items() if isinstance(x, str) and not looks_numeric(x)]
    if dated := [name for name in texts if looks_dated(firsts[name], options.get("date_format"))]:
        return _only(dated)
    found = [name for name, column in others.items() if column.dtype == nw.Duration]
    if not found and not means_rows(options.get("freq")):
        # Dates in an unknown format must be refused, not passed over.
        found = [x for x in texts if resembles_date(firsts[x]) and _is_key(others[x], is_long)]
    elif not found and not is_long and "target_col" not in options:
        found = [name for name in texts if others[name].dtype != nw.Categorical]
    return found[0] if len(found) == 1 else None


def _coded_column(columns: dict[ColumnName, nw.Series], is_long: bool) -> ColumnName:
    """The one column, such as "date_key", whose name and integers both suggest dates."""
    found = [
        name
        for name, column in columns.items()
        if _TIME_WORDS.search(str(name))
        and column.dtype.is_numeric()
        and _is_key(column, is_long)
        and are_codes(column.drop_nulls().unique().to_numpy(), counts_too=True)
    ]
    return found[0] if len(found) == 1 else None


def _unnamed_column(columns: dict[ColumnName, nw.Series], is_long: bool) -> ColumnName:
    """The first column, if it has no name and spells dates, as in a file written with its index."""
    name, column = next(iter(columns.items()), (None, None))
    if column is None or len(columns) < 2 or not _is_unnamed(name):
        return None
    if isinstance(first := _first(column), str):
        return name if looks_dated(first, None) else None
    if not (column.dtype.is_numeric() and _is_key(column, is_long)):
        return None
    return name if are_codes(column.drop_nulls().unique().to_numpy()) else None


def _is_unnamed(name: ColumnName) -> bool:
    return bool(_UNNAMED.fullmatch(str(name)))


def _first(column: nw.Series) -> Any:
    return next(iter(column.head(1000).drop_nulls()), None)


def _are_ordered_integers(rows: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        moves, has_fractions = np.diff(rows), (rows % 1 > 0).any(axis=-1)
    return ~has_fractions & ~((moves > 0).any(axis=-1) & (moves < 0).any(axis=-1))


def _time_level(levels: dict[ColumnName, PandasIndex]) -> ColumnName:
    """The level of a MultiIndex that holds the times: that of dates, or else the last."""
    names = list(levels)
    if dated := [name for name in names if _is_temporal(levels[name])]:
        return dated[-1]
    if any(str(name).lower() == "year" for name in names[:-1]):
        raise ValueError(
            f"The index seems to spread each time over the levels {listed(names)}. "
            "Join them into dates, or name the level that holds the series with id_col=."
        )
    return names[-1] if _holds_times(levels[names[-1]]) else None


def _only(dated: list[ColumnName]) -> ColumnName:
    if len(dated) > 1:
        raise ValueError(f"The columns {listed(dated)} all hold dates. Choose one with time_col=.")
    return dated[0] if dated else None


def _is_key(column: nw.Series, is_long: bool) -> bool:
    """Whether the column could tell a series' rows apart."""
    return is_long or bool(column.drop_nulls().is_unique().all())


def _is_temporal(index: PandasIndex) -> bool:
    return (
        index.inferred_type.startswith(("date", "period", "timedelta")) or index.dtype.kind in "mM"
    )


def _holds_times(index: PandasIndex) -> bool:
    """An unnamed integer index is usually left over from sorting or filtering."""
    if not len(index):
        return False
    if index.inferred_type == "integer" and index.name is None:
        return are_codes(np.unique(np.asarray(index, np.int64)))
    if index.inferred_type == "string":
        first = str(index[0])
        return looks_dated(first, None) or resembles_date(first) or bool(_YEAR.search(first))
    return index.inferred_type == "integer" or _is_temporal(index)
