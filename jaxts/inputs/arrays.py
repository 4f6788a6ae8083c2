"""Reading arrays and lists."""

from dataclasses import replace
from decimal import Decimal
from numbers import Real

import numpy as np

from jaxts.estimation.status import Status
from jaxts.inputs import ragged
from jaxts.inputs.columns import RawInput
from jaxts.inputs.panel import Panel

TRANSPOSED = (
    "Time runs along the last axis, so this is {0} series of {1} points each. "
    "Pass y.T if the series are its columns, or list(y) if they really are that short."
)


def as_floats(values: RawInput, name: str, *, copy: bool | None = True) -> np.ndarray:
    """Values in float64, with NaN for None and masked entries. Text is an error, even "1.5"."""
    if type(values) is np.ndarray and values.dtype == np.float64:
        return np.array(values, order="C", copy=copy)
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length, or mixes rows and numbers.") from None
    if not np.can_cast(array.dtype, np.longdouble):
        # NumPy turns a list with any text into all text, so look at the originals.
        array = np.array(values, object) if array.dtype.kind in "OUS" else array
        for position, value in enumerate(array.flat):
            if not (value is None or isinstance(value, Real | Decimal | np.bool_)):
                what = "text" if isinstance(value, str | bytes) else f"a {type(value).__name__}"
                raise TypeError(
                    f"{name} must be real numbers, but holds {what} at position {position}: "
                    f"{value!r:.60}. Use NaN for a missing value."
                )
    array = np.array(array, np.float64, order="C", copy=copy)
    return np.where(np.ma.getmaskarray(values), np.nan, array) if np.ma.is_masked(values) else array


def as_matrix(values: RawInput, name: str) -> np.ndarray:
    """(time, k), from that or from a vector."""
    matrix = as_floats(values, name)
    if matrix.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {matrix.shape}, but needs (time, k).")
    return matrix[:, None] if matrix.ndim == 1 else matrix


def read_array(y: RawInput) -> Panel:
    """One series, a rectangle with a series in each row, or a list of series."""
    if _is_list_of_series(y):
        return _read_list(y)
    values = as_floats(y, "y")
    if values.ndim not in (1, 2):
        raise ValueError(
            f"y has shape {values.shape}. Pass one series, an array of shape (series, time) "
            "or a list of series: time runs along the last axis."
        )
    if values.ndim == 1:
        return Panel.of(values, np.array([values.size]), "single")
    check_orientation(values.shape)
    return Panel.of(values.ravel(), np.full(len(values), values.shape[1]), "array")


def check_orientation(shape: tuple[int, ...]) -> None:
    """Refuse an array that has no series, or plainly has them in its columns."""
    if shape[0] == 0:
        raise ValueError(f"y has shape {shape}, so it holds no series.")
    if shape[1] <= 6 and shape[0] >= 4 * shape[1]:
        raise ValueError(f"y has shape {shape}. " + TRANSPOSED.format(*shape))


def attach_exog(panel: Panel, exog: RawInput) -> Panel:
    """Add regressors: (time,) or (time, k) for all the series, or a matrix for each."""
    if panel.layout != "single" and is_list_of_matrices(exog, panel):
        matrices = [as_matrix(x, f"exog[{i}]") for i, x in enumerate(exog)]
        if len(matrices) != len(panel):
            raise ValueError(f"exog has {len(matrices)} matrices for {len(panel)} series.")
        columns = matrices[0].shape[1]
        for i, matrix in enumerate(matrices):
            if matrix.shape != (panel.widths[i], columns) and not panel.faults[i]:
                wanted = int(panel.widths[i]), columns
                raise ValueError(f"exog[{i}] has shape {matrix.shape}, but needs {wanted}.")
        begins = ragged.offsets(np.array([len(matrix) for matrix in matrices]))
        return with_exog(panel, np.concatenate(matrices), begins)
    values = as_floats(exog, "exog")
    width = int(panel.widths.max())
    values = values[:, None] if values.ndim == 1 else values
    shared = values.shape[:-1] == (width,)
    if not shared and (panel.single or values.shape[:-1] != (len(panel), width)):
        wanted_text = f"({width}, k)"
        if not panel.single:
            wanted_text += f" or ({len(panel)}, {width}, k)"
        raise ValueError(
            f"exog has shape {np.shape(exog)}, but needs {wanted_text}: "
            "a row for each time and a column for each regressor."
        )
    begins = np.arange(len(panel)) * (0 if shared else width)
    return with_exog(panel, values.reshape(width if shared else len(panel) * width, -1), begins)


def with_exog(panel: Panel, rows: np.ndarray, begins: np.ndarray) -> Panel:
    """The panel with these regressors, named x1, x2, ...."""
    if not rows.shape[1]:
        return panel
    return replace(panel, exog=rows, exog_begins=begins, regressors=default_names(rows.shape[1]))


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{i + 1}" for i in range(count))


def is_list_of_matrices(exog: RawInput, panel: Panel) -> bool:
    if not isinstance(exog, list | tuple) or not exog or not _is_sequence(exog[0]):
        return False
    one_each = len(exog) == len(panel) != panel.widths.max()
    return np.ndim(exog[0]) == 2 or one_each


def _is_sequence(value: object) -> bool:
    return (
        hasattr(value, "__len__")
        and not isinstance(value, str | bytes)
        and bool(getattr(value, "ndim", 1))
    )


def _is_list_of_series(y: RawInput) -> bool:
    is_objects = isinstance(y, np.ndarray) and y.dtype == object and y.ndim > 0
    if not (isinstance(y, list | tuple) or is_objects):
        return False
    return any(_is_sequence(item) for item in y if type(item) is not float)


def _read_list(y: RawInput) -> Panel:
    series, faults = [], np.zeros(len(y), np.int32)
    for i, item in enumerate(y):
        try:
            values = as_floats(item, f"y[{i}]", copy=None)
        except TypeError:
            values, faults[i] = np.zeros(0), Status.NOT_NUMERIC
        if values.ndim != 1:
            raise ValueError(f"y[{i}] has shape {values.shape}, but each series must be a vector.")
        series.append(values)
    widths = np.array([values.size for values in series])
    return Panel.of(np.concatenate(series), widths, "list", faults=faults)
