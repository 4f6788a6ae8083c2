"""Giving results the form and the labels that their data came with."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.future import future_stamps, knows_future
from jaxts.inputs.labels import Labels
from jaxts.inputs.panel import Panel
from jaxts.inputs.times import TimeType, write_times


class Axis(NamedTuple):
    """A label for each of some values of each series, end to end."""

    name: str | None
    stamps: np.ndarray
    sizes: np.ndarray
    kind: TimeType = TimeType()


def past_axis(panel: Panel) -> Axis:
    """The times of the panel's own windows."""
    labels = panel.labels
    if labels is None:
        return Axis("time", ragged.ranks(panel.widths), panel.widths)
    stamps = ragged.gather(labels.stamps, labels.begins, panel.widths)
    return Axis(labels.time_name, stamps, panel.widths, labels.time_type)


def future_axis(panel: Panel, steps: int) -> Axis:
    """The times after each series, or the steps' numbers where those are unknown."""
    labels = panel.labels
    if labels is None or not knows_future(panel):
        return numbered_axis(panel, "step", np.arange(1, steps + 1))
    stamps = future_stamps(panel, steps).ravel()
    return Axis(labels.time_name, stamps, np.full(len(panel), steps), labels.time_type)


def numbered_axis(panel: Panel, name: str, numbers: np.ndarray) -> Axis:
    """The same numbers, such as lags, for every series."""
    return Axis(name, np.tile(numbers, len(panel)), np.full(len(panel), numbers.size))


def over_time(panel: Panel, values: np.ndarray, name: str) -> Any:
    """Values for every position of the windows, in the form of the caller's data."""
    if panel.labels is not None:
        return like_input(panel, values, past_axis(panel), name)
    if panel.layout == "list":
        return np.split(values, np.cumsum(panel.widths)[:-1])
    return values if panel.single else values.reshape(len(panel), -1)


def table_over_time(panel: Panel, columns: Mapping[str, np.ndarray]) -> Any:
    """Several such columns as a frame that lines up with the caller's data."""
    axis = past_axis(panel)
    frame = tidy(panel, columns, axis)
    if not (panel.single and panel.labels and (panel.labels.indexed or axis.name is None)):
        return frame
    if panel.labels.indexed:
        return frame.set_index(axis.name or "ds").rename_axis(axis.name)
    return nw.from_native(frame, eager_only=True).drop("ds").to_native()


def like_input(panel: Panel, values: np.ndarray, axis: Axis, name: str) -> Any:
    """Values along an axis, as a Series, a wide frame or a long frame like the caller's."""
    labels = panel.labels
    assert labels is not None
    values, axis_name = values.ravel(), axis.name or "ds"
    if labels.form == "long":
        return tidy(panel, {name: values}, axis)
    stamps, columns = axis.stamps, {labels.value_name if labels.form == "series" else name: values}
    if labels.form == "wide":
        stamps, matrix = _side_by_side(values, axis)
        columns = dict(zip(labels.ids.tolist(), matrix, strict=True))
    times = write_times(axis_name, stamps, axis.kind, _backend(labels))
    if labels.indexed and times.implementation.is_pandas():
        pandas = nw.get_native_namespace(times)
        index = pandas.Index(times.to_native()).rename(axis.name)
        if labels.form == "wide":
            return pandas.DataFrame(matrix.T, index, list(columns))
        return pandas.Series(values, index, name=labels.value_name)
    if labels.form == "series":
        return nw.new_series(labels.value_name or "", values, backend=_backend(labels)).to_native()
    first = {axis_name: times} if axis.name is not None else {}
    return _frame(first | {str(key): column for key, column in columns.items()}, labels)


def tidy(
    panel: Panel, columns: Mapping[str, Any], axis: Axis | None = None, sizes: np.ndarray | int = 1
) -> Any:
    """A frame with a row for each series and label on the axis, or else `sizes` rows for each."""
    labels = panel.labels
    keys: dict[str, Any] = {}
    if not panel.single:
        ids = np.repeat(panel.ids, sizes if axis is None else axis.sizes)
        keys["unique_id" if labels is None else labels.id_name] = ids
    if axis is not None:
        name = axis.name or "ds"
        keys[name] = write_times(name, axis.stamps, axis.kind, _backend(labels))
    if clash := set(keys) & set(columns):
        raise ValueError(f"The result has its own column {min(clash)!r}. Rename that in the data.")
    return _frame(keys | {name: np.ravel(values) for name, values in columns.items()}, labels)


def _side_by_side(values: np.ndarray, axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """The labels that any series has, and a row for each series with NaN where it has none."""
    count = axis.sizes.size
    if not np.ptp(axis.sizes) and not np.ptp(axis.stamps.reshape(count, -1), axis=0).any():
        return axis.stamps[: axis.sizes[0]], values.reshape(count, -1)
    stamps, places = np.unique(axis.stamps, return_inverse=True)
    matrix = np.full((count, stamps.size), np.nan)
    matrix[ragged.owners(axis.sizes), places] = values
    return stamps, matrix


def _frame(columns: Mapping[str, Any], labels: Labels | None) -> Any:
    def column(name: str, values: Any) -> nw.Series:
        if isinstance(values, nw.Series):
            return values
        is_text = values.dtype.kind in "OU"
        return nw.new_series(name, values.tolist() if is_text else values, backend=backend)

    backend = _backend(labels)
    return nw.from_dict(
        {name: column(name, x) for name, x in columns.items()}, backend=backend
    ).to_native()


def _backend(labels: Labels | None) -> Any:
    """The caller's frame library, or else one that is installed."""
    for name in (*([labels.backend] if labels else []), "pandas", "polars", "pyarrow"):
        if find_spec(name):
            return name
    raise ImportError("A frame needs pandas or Polars. Install either one.")
