"""Giving results the form and the labels that their data came with."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxts.annotations import LikeData, TidyFrame
from jaxts.inputs import generated, ragged
from jaxts.inputs.calendars import Rows
from jaxts.inputs.columns import Backend, any_backend, as_ids, write_column
from jaxts.inputs.future import future_stamps
from jaxts.inputs.panel import Labels, Panel
from jaxts.inputs.spacing import Spacing
from jaxts.inputs.times import TimeType, time_text, write_times


@dataclass(frozen=True, eq=False)
class Axis:
    """A label for each of some values of each series, end to end."""

    name: str | None
    stamps: np.ndarray
    sizes: np.ndarray
    kind: TimeType = TimeType()  # noqa: RUF009


def past_axis(panel: Panel) -> Axis:
    """The times of the panel's own windows."""
    labels = panel.labels
    if labels is None or not panel.framed:
        return Axis("time", ragged.ranks(panel.widths), panel.widths)
    stamps = ragged.gather(labels.stamps, labels.begins, panel.widths)
    return Axis(labels.time_name, stamps, panel.widths, labels.time_type)


def outlier_times(panel: Panel) -> list[str]:
    """For one series, the time of each outlier as text, or else its position."""
    labels = panel.labels
    starts = panel.terms["start"][generated.is_outlier(panel.terms)]
    if labels is not None and (panel.framed or labels.timed):
        texts = [time_text(x, labels.time_type) for x in labels.stamps[labels.begins[0] + starts]]
        # Labels of rows may repeat, and parameters' names may not.
        if len(set(texts)) == np.unique(starts).size:
            return texts
    return list(map(str, starts))


def term_names(panel: Panel) -> list[str]:
    """For one series, the names of its generated regressors; "" for unused slots."""
    terms = panel.terms[0]
    names = [generated.fourier_name(x) if generated.is_fourier(x) else "" for x in terms]
    slots = np.flatnonzero(generated.is_outlier(terms))
    for slot, time in zip(slots, outlier_times(panel), strict=True):
        names[slot] = generated.outlier_name(terms[slot], time)
    return names


def future_axis(panel: Panel, steps: int, stamps: np.ndarray | None = None) -> Axis:
    """The times after each series, or the steps' numbers where those are unknown."""
    labels = panel.labels
    if labels is None or not panel.framed or not labels.knows_future:
        return numbered_axis(panel, "step", np.arange(1, steps + 1))
    stamps = future_stamps(panel, steps) if stamps is None else stamps
    kind = labels.time_type if labels.timed else TimeType()
    return Axis(labels.time_name, stamps.ravel(), np.full(len(panel), steps), kind)


def numbered_axis(panel: Panel, name: str, numbers: np.ndarray) -> Axis:
    """The same numbers, such as lags, for every series."""
    return Axis(name, np.tile(numbers, len(panel)), np.full(len(panel), numbers.size))


def over_time(panel: Panel, values: np.ndarray, name: str) -> LikeData:
    """Values for every position of the windows, in the form of the caller's data."""
    if panel.framed:
        return like_input(panel, values, past_axis(panel), name)
    if panel.layout == "list":
        return np.split(values, np.cumsum(panel.widths)[:-1])
    return values if panel.single else values.reshape(len(panel), -1)


def table_over_time(panel: Panel, columns: Mapping[str, np.ndarray]) -> TidyFrame:
    """Several such columns as a frame that lines up with the caller's data."""
    axis = past_axis(panel)
    frame = tidy(panel, columns, axis)
    if not (panel.single and panel.labels and (panel.labels.indexed or axis.name is None)):
        return frame
    if panel.labels.indexed:
        return frame.set_index(axis.name or "ds").rename_axis(axis.name)
    return nw.from_native(frame, eager_only=True).drop("ds").to_native()


def like_input(panel: Panel, values: np.ndarray, axis: Axis, name: str) -> LikeData:
    """Values along an axis, as a Series, a wide frame or a long frame like the caller's."""
    labels, backend = panel.labels, _backend(panel)
    assert labels is not None
    if labels.form == "long":
        return tidy(panel, {name: values}, axis)
    stamps, matrix = _side_by_side(values.ravel(), axis)
    names = labels.ids.tolist() if labels.form == "wide" else [name]
    times = write_times(axis.name or "ds", stamps, axis.kind, backend)
    if labels.indexed and backend == "pandas":
        pandas = nw.get_native_namespace(times)
        index = pandas.Index(times.to_native()).rename(axis.name)
        if labels.form == "wide":
            return pandas.DataFrame(matrix.T, index, pandas.Index(names))
        return pandas.Series(matrix[0], index, name=_series_name(panel))
    if labels.form == "series":
        return write_column(labels.value_name or "", matrix[0], None, backend).to_native()
    columns = [write_column(x, row, None, backend) for x, row in zip(names, matrix, strict=True)]
    return _frame(columns if axis.name is None else [times, *columns], backend)


def tidy(
    panel: Panel, columns: Mapping[str, Any], axis: Axis | None = None, sizes: np.ndarray | int = 1
) -> TidyFrame:
    """A frame with a row for each series and label on the axis, or else `sizes` rows for each."""
    backend, keys = _backend(panel), []
    if not panel.single:
        types = (panel.labels and panel.labels.id_types) or {"unique_id": None}
        parts = (
            [panel.ids] if len(types) == 1 else map(as_ids, map(list, zip(*panel.ids, strict=True)))
        )
        series = np.repeat(np.arange(len(panel)), sizes if axis is None else axis.sizes)
        for (name, dtype), ids in zip(types.items(), parts, strict=True):
            keys.append(write_column(name, _writable(ids, backend), dtype, backend)[series])
    if axis is not None:
        keys.append(write_times(axis.name or "ds", axis.stamps, axis.kind, backend))
    if clash := {key.name for key in keys} & set(columns):
        raise ValueError(f"The result has its own column {min(clash)!r}. Rename that in the data.")
    values = [write_column(name, np.ravel(x), None, backend) for name, x in columns.items()]
    return _frame([*keys, *values], backend)


class _Groups(Panel):
    nouns = "group", "groups"


def panel_of_groups(panel: Panel, groups: np.ndarray | None) -> Panel:
    """An empty series for each group, to label results that have a row for each."""
    ids = np.zeros(1, int) if groups is None else groups
    empty = np.zeros(ids.size, int)
    labels = Labels(
        form="long",
        backend=panel.labels.backend if panel.labels else "pandas",
        ids=ids,
        id_types={"group": None},
        time_name=None,
        value_name=None,
        indexed=False,
        timed=False,
        time_type=TimeType(),
        options={},
        stamps=np.zeros(0, int),
        begins=empty,
        spacing=Spacing.of(Rows(), ids.size),
    )
    return _Groups.of(np.zeros(0), empty, "single" if groups is None else "list", labels=labels)


def _writable(ids: np.ndarray, backend: Backend) -> np.ndarray:
    """Tuples and labels of mixed types as text, except for pandas, whose columns take any."""
    if backend == "pandas" or ids.dtype != object:
        return ids
    kinds = set(map(type, ids)) - {type(None)}
    return as_ids(list(map(str, ids))) if len(kinds) > 1 or tuple in kinds else ids


def _series_name(panel: Panel) -> Hashable:
    """The name of one series in its own type, where the labels hold it as text."""
    text = panel.labels and panel.labels.value_name
    names = [] if panel.names is None else panel.names.tolist()
    return next((name for name in names if str(name) == text), text)


def _side_by_side(values: np.ndarray, axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """The labels that any series has, and a row for each series with NaN where it has none."""
    count = axis.sizes.size
    if not np.ptp(axis.sizes) and not np.ptp(axis.stamps.reshape(count, -1), axis=0).any():
        return axis.stamps[: axis.sizes[0]], values.reshape(count, -1)
    stamps, places = np.unique(axis.stamps, return_inverse=True)
    matrix = np.full((count, stamps.size), np.nan)
    matrix[ragged.owners(axis.sizes), places] = values
    return stamps, matrix


def _frame(columns: list[nw.Series], backend: Backend) -> TidyFrame:
    if backend != "pandas":
        return columns[0].to_frame().with_columns(*columns[1:]).to_native()
    natives = [column.to_native().reset_index(drop=True) for column in columns]
    return nw.get_native_namespace(columns[0]).concat(natives, axis=1)


def _backend(panel: Panel) -> Backend:
    """The caller's frame library, or else one that is installed."""
    return any_backend(panel.labels.backend) if panel.labels else any_backend()
