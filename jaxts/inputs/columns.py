"""Single columns of a frame to arrays, and arrays back to columns."""

from collections.abc import Hashable, Sequence
from decimal import Decimal
from importlib.util import find_spec
from numbers import Real
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np

#: A caller's argument whose kind is yet to be found: numbers, a list, a mapping or a frame.
RawInput: TypeAlias = Any

# jaxts imports no frame library, so their objects are duck-typed.
#: A Series or a frame of the caller's library, as against narwhals' wrapper of it.
Native: TypeAlias = Any
PandasIndex: TypeAlias = Any
#: A dtype of pandas, NumPy or narwhals, or None to infer one.
ColumnType: TypeAlias = Any
#: The name of a frame library, such as "pandas".
Backend: TypeAlias = Any

_TYPES_TO_KEEP = (nw.Categorical, nw.Enum, nw.Date, nw.Datetime, nw.Duration)
_FITS_IN_CACHE, _PAGE_BYTES = 200_000, 4096


def row_error(
    column: nw.Series, row: int, problem: str, kind: type[Exception] = ValueError
) -> Exception:
    """An error that names a column, a row (counting from 0) and the value there."""
    entry = column[int(row) : int(row) + 1]
    if entry.implementation.is_polars() and getattr(entry.dtype, "time_zone", None):
        # Polars knows its zones even where Python has no database of them.
        entry = entry.dt.to_string("%Y-%m-%d %H:%M:%S%.f%:z")
    value = entry.to_list()[0]
    shown = repr(value) if isinstance(value, str) and column.dtype != nw.Datetime else str(value)
    place = f"row {row}" if column.name is None else f"column {column.name!r}, row {row}"
    return kind(f"In {place}: {shown:.60} {problem}.")


def is_missing(column: nw.Series) -> np.ndarray:
    if column.dtype.is_float():
        return np.isnan(read_numbers(column))
    return column.is_null().to_numpy().astype(bool)


def read_numbers(column: nw.Series, wanted: str = "numbers") -> np.ndarray:
    """A float64 copy, with NaN for missing values."""
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return np.array(column.cast(nw.Float64).to_numpy(), np.float64)
    values = np.where(is_missing(column), np.nan, as_objects(column.to_list()))
    odd = [row for row, x in enumerate(values) if not isinstance(x, Real | Decimal | np.bool_)]
    if not odd:
        return values.astype(float)
    # One stray word makes a reader keep the whole column as text: point at that word.
    row = next((row for row in odd if not looks_numeric(values[row])), odd[0])
    what = "text" if isinstance(values[row], str) else "not a number"
    is_padded = what == "text" and looks_numeric(values[row]) and values[row] != values[row].strip()
    advice = "Strip the spaces, and convert" if is_padded else "Convert"
    raise row_error(column, row, f"is {what}. {advice} the column to {wanted}", TypeError)


def encode(column: nw.Series) -> tuple[np.ndarray, nw.Series]:
    """Each row's place among the distinct values, or -1 if it is missing; and those values."""
    if column.implementation.is_pandas():
        codes, values = _factorize(_from_arrow(column.to_native()))
        series = values.to_series().reset_index(drop=True).rename(column.name)
        return codes, nw.from_native(series, series_only=True)
    if column.dtype in (nw.Categorical, nw.Enum):
        column = column.cast(nw.String)
    rows = (column.fill_nan(None) if column.dtype.is_float() else column).alias("key").to_frame()
    distinct = rows["key"].unique(maintain_order=True).drop_nulls()
    found = rows.with_row_index("row").join(distinct.to_frame().with_row_index("code"), on="key")
    codes = np.full(len(column), -1)
    codes[found["row"].to_numpy()] = found["code"].to_numpy()
    return codes, distinct.alias(column.name)


def dtype_of(column: nw.Series) -> ColumnType:
    """What `write_column` needs to make another column of this type."""
    if column.implementation.is_pandas():
        return column.to_native().dtype
    is_ambiguous = column.dtype.is_integer() or column.dtype.is_float()
    return column.dtype if is_ambiguous or column.dtype in _TYPES_TO_KEEP else None


def write_column(
    name: Hashable, values: np.ndarray, dtype: ColumnType, backend: Backend
) -> nw.Series:
    items = values.tolist() if values.dtype.kind in "OU" else values
    if dtype is None and values.dtype.kind in "OU" and not values.size:
        # No value shows that this is text, and frames of different types do not stack.
        dtype = str if backend == "pandas" else nw.String
    if backend != "pandas":
        column = nw.new_series(str(name), items, backend=backend)
        return column if dtype is None else column.cast(dtype)
    import pandas

    return nw.from_native(pandas.Series(items, dtype=dtype, name=name), series_only=True)


def any_backend(*preferred: str) -> Backend:
    """The first frame library that is installed."""
    for name in (*preferred, "pandas", "polars", "pyarrow"):
        if find_spec(name):
            return name
    raise ImportError("A frame needs pandas or Polars. Install either one.")


def as_ids(values: list[Any]) -> np.ndarray:
    """Labels as an array of numbers if that changes none of them, else of objects."""
    values = [x.item() if isinstance(x, np.number | np.bool_ | np.str_) else x for x in values]
    types = set(map(type, values))
    if types == {int} and min(values) >= 0 and 2**63 <= max(values) < 2**64:
        return np.array(values, np.uint64)
    is_exact = types in ({float}, {bool}) or (types == {int} and max(map(abs, values)) < 2**63)
    return np.array(values) if is_exact else as_objects(values)


def as_objects(values: Sequence[object]) -> np.ndarray:
    """A vector of these objects, even if they are tuples."""
    return np.fromiter(values, object, len(values))


def looks_numeric(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def _from_arrow(column: Native) -> Native:
    """Categories and periods that Arrow holds, in pandas' own types, which can do more."""
    if str(column.dtype).startswith(("dictionary<", "extension<pandas.")):
        return column.array.__arrow_array__().to_pandas()
    return column


def _factorize(column: Native) -> tuple[np.ndarray, PandasIndex]:
    """pandas' `factorize`, in no set order.

    Millions of shuffled Python objects miss the processor's cache at every row, so they are
    visited in the order in which they lie in memory.
    """
    if column.dtype != object or len(column) < _FITS_IN_CACHE:
        return column.factorize()
    addresses = np.frombuffer(column.to_numpy().tobytes(), np.intp)
    if np.median(np.abs(np.diff(addresses[:1000]))) < _PAGE_BYTES:
        return column.factorize()
    # Sorting with each row's number in the low bits is several times quicker than `argsort`.
    order = np.sort((addresses >> 4 << 32) | np.arange(len(column))) & 0xFFFFFFFF
    codes = np.empty(len(column), np.intp)
    codes[order], values = column.take(order).factorize()
    return codes, values
