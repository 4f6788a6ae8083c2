"""Reading single columns of a frame."""

from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import narwhals as nw
import numpy as np


def row_error(column: nw.Series, row: int, problem: str, kind: type = ValueError) -> Exception:
    """An error that names a column, a row (counting from 0) and the value there."""
    value = column[row : row + 1].to_list()[0]
    shown = repr(value) if isinstance(value, str) else str(value)
    return kind(f"In column {column.name!r}, row {row}: {shown:.60} {problem}.")


def read_numbers(column: nw.Series) -> np.ndarray:
    """A float64 copy, with NaN for missing values."""
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return np.array(column.cast(nw.Float64).to_numpy(), np.float64)
    values, missing = column.to_list(), column.is_null().to_numpy()
    odd = [
        row
        for row, value in enumerate(values)
        if not (missing[row] or isinstance(value, Real | Decimal | np.bool_))
    ]
    if not odd:
        return np.array(
            [np.nan if gone else x for x, gone in zip(values, missing, strict=True)], float
        )
    # One stray word makes a reader keep the whole column as text: point at that word.
    row = next((row for row in odd if not _looks_numeric(values[row])), odd[0])
    what = "text" if isinstance(values[row], str) else "not a number"
    raise row_error(column, row, f"is {what}. Convert the column to numbers", TypeError)


def encode(column: nw.Series) -> tuple[np.ndarray, np.ndarray]:
    """Codes into the distinct values, and those values in order of appearance."""
    if column.implementation.is_pandas():
        codes, distinct = column.to_native().factorize()
        return codes, as_ids(distinct.tolist())
    if column.dtype in (nw.Categorical, nw.Enum):
        column = column.cast(
            nw.Int64 if isinstance(column.head(1).to_list()[0], Integral) else nw.String
        )
    # Ids usually come in runs, and comparing neighbours is far quicker than hashing.
    changes = (column != column.shift(1)).fill_null(True).to_numpy().astype(bool)
    heads = np.flatnonzero(changes) if changes[:1].all() else np.arange(len(column))
    runs = column[heads] if heads.size < len(column) else column
    distinct = runs.unique(maintain_order=True).to_list()
    if len(distinct) == len(runs):
        codes = np.arange(len(runs))
    else:
        codes = runs.replace_strict(
            distinct, range(len(distinct)), return_dtype=nw.Int64
        ).to_numpy()
    return np.repeat(codes, np.diff(heads, append=len(column))), as_ids(distinct)


def as_ids(values: list[Any]) -> np.ndarray:
    """Labels as an array of numbers if they all are, else of text."""
    if all(isinstance(value, Real) for value in values):
        return np.array(values)
    return np.array([str(value) for value in values], object)


def _looks_numeric(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True
