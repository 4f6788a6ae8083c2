"""A frame's ids, times, calendars and column types, as a header's entry and arrays."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, fields
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from importlib.util import find_spec
from typing import Any, get_args
from uuid import UUID
from zoneinfo import available_timezones

import narwhals.stable.v2 as nw
import numpy as np

from jaxts.fitting.archives import JSON, between, require
from jaxts.inputs import calendars
from jaxts.inputs.columns import as_objects
from jaxts.inputs.future import stamps_at
from jaxts.inputs.labelling import Axis, like_input, tidy
from jaxts.inputs.panel import Form, Labels, Panel
from jaxts.inputs.spacing import Spacing
from jaxts.inputs.times import TimeType
from jaxts.results.views import timeline

_TIME_KINDS = ("date", "datetime", "period", "code", "duration", "instant", "integer", "label")
_LONGEST_STEP = 1000 * 366 * calendars.DAY
_PLAIN_FIELDS = ("form", "backend", "time_name", "value_name", "indexed", "timed", "options")
_CALENDARS: dict[str, Callable[..., calendars.Calendar]] = {
    kind.__name__: kind for kind in calendars.DATED_KINDS + calendars.INTEGER_KINDS
} | {"Rows": calendars.Rows}
# Labels that JSON has no type for: the type, a value's JSON, and the way back.
_TAGGED: dict[str, tuple[type, Callable[[Any], JSON], Callable[[JSON], object]]] = {
    "datetime": (datetime, lambda x: x.isoformat(), datetime.fromisoformat),
    "date": (date, date.isoformat, date.fromisoformat),
    "time": (time, time.isoformat, time.fromisoformat),
    "timedelta": (timedelta, lambda x: x // timedelta.resolution, timedelta.resolution.__mul__),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def to_saved(labels: Labels) -> tuple[dict[str, JSON], dict[str, np.ndarray]]:
    """A panel's labels, as their entry in the header and their arrays."""
    kind, spacing = labels.time_type, labels.spacing
    header = {name: getattr(labels, name) for name in _PLAIN_FIELDS}
    header["id_types"] = [
        [to_json(name), _describe_dtype(x)] for name, x in labels.id_types.items()
    ]
    header["time_type"] = kind._asdict() | {
        "dtype": _describe_dtype(kind.dtype, kind.zone),
        "labels": to_json(kind.labels),
    }
    header["calendars"] = [{"type": type(x).__name__, **asdict(x)} for x in spacing.calendars]
    arrays = {
        "time_steps": np.diff(labels.stamps, prepend=0),
        "time_begins": labels.begins,
        "spacing_calendar": spacing.choice,
        "spacing_step": spacing.step,
    }
    if labels.ids.dtype == object:
        header["ids"] = to_json(tuple(labels.ids))
    else:
        arrays["ids"] = labels.ids
    return header, arrays


def from_saved(header: dict[str, JSON], arrays: dict[str, np.ndarray]) -> Labels:
    """The inverse of `to_saved`."""
    kind, backend = header["time_type"], header["backend"]
    kind |= {
        "dtype": _dtype(kind.get("dtype"), backend),
        "labels": from_json(kind.get("labels", [])),
    }
    known = tuple(
        _CALENDARS[own.pop("type")](**{name: from_json(x) for name, x in own.items()})
        for own in header["calendars"]
    )
    return Labels(
        ids=as_objects(list(from_json(header["ids"]))) if "ids" in header else arrays["ids"],
        id_types={from_json(name): _dtype(x, backend) for name, x in header["id_types"]},
        time_type=TimeType(**kind),
        stamps=np.cumsum(arrays["time_steps"]),
        begins=arrays["time_begins"],
        spacing=Spacing(known, arrays["spacing_calendar"], arrays["spacing_step"]),
        **{name: header[name] for name in _PLAIN_FIELDS},
    )


def check_labels(panel: Panel, labels: Labels) -> None:
    """Raise unless labels that were read suit their panel."""
    kind, spacing = labels.time_type, labels.spacing
    require(labels.form in get_args(Form), f"its form of frame is {labels.form!r}")
    require(kind.kind in _TIME_KINDS, f"its kind of time is {kind.kind!r}")
    require(isinstance(labels.options, dict), "its frame options have no names")
    column_names = labels.time_name, labels.value_name
    require(not any(isinstance(x, dict) for x in column_names), "a column's name is a mapping")
    require(labels.ids.shape == (len(panel),), "its ids are not one for each series")
    if (parts := len(labels.id_types)) > 1:
        require(all(len(x) == parts for x in labels.ids), "an id lacks a column")
    require(between(spacing.choice, 0, len(spacing.calendars) - 1), "a choice is of no calendar")
    require((spacing.step > 0).all(), "a calendar's step is not positive")
    for calendar in spacing.calendars:
        for field in fields(calendar):
            value = getattr(calendar, field.name)
            numbers = value if field.type not in (int, bool) else (value,)
            require(all(isinstance(x, int) for x in numbers), f"a calendar's {field.name} is wrong")
    if kind.kind == "label":
        require((labels.stamps >= 0).all(), "a time has no label")
    elif labels.timed:
        falls = np.cumsum(np.append(False, labels.stamps[1:] <= labels.stamps[:-1]))
        begins, widths = labels.begins[panel.widths > 0], panel.widths[panel.widths > 0]
        require((falls[begins] == falls[begins + widths - 1]).all(), "its times do not rise")
    _check_labels_in_use(panel, labels)


def _check_labels_in_use(panel: Panel, labels: Labels) -> None:
    """Calendars and column types are too varied to check by rule, so use them as results will."""
    series = np.flatnonzero(panel.counts)
    if not series.size:
        return
    with np.errstate(all="raise"):
        last, following = (stamps_at(panel, series, panel.widths[series] + x) for x in (-1, 0))
    if labels.timed and labels.knows_future:
        longest = _LONGEST_STEP if labels.time_type.dated else np.inf
        require(
            between(following - last, 1, longest), "a calendar does not lead on from its series"
        )
    # Python's dates end with the year 9999, but those of a valid fit need not.
    with suppress(OverflowError, ImportError):
        timeline(panel)
    try:
        part, one = panel.take(series), np.ones(series.size, int)
        axis = Axis(labels.time_name, np.full(series.size, last.max()), one, labels.time_type)
        tidy(part, {}, axis)
        if panel.framed and labels.form != "long":
            like_input(part, 1.0 * one, axis, "value")
    except ImportError:
        # A valid fit opens where its frame library, or every time zone's rules, are absent.
        has_libraries = find_spec(labels.backend) and available_timezones()
        require(not has_libraries, "its time zone is unknown")


def to_json(label: Any) -> JSON:
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [to_json(part) for part in label]
    for tag, (kind, write, _) in _TAGGED.items():
        if isinstance(label, kind):
            return {tag: write(label)}
    if type(label).__name__ == "Period":
        return {"period": [label.ordinal, label.freqstr]}
    if type(label).__name__ == "Interval":
        return {"interval": to_json((label.left, label.right, label.closed))}
    return str(label)


def from_json(saved: JSON) -> Any:
    if isinstance(saved, dict):
        ((tag, value),) = saved.items()
        if tag in _TAGGED:
            return _TAGGED[tag][2](value)
        import pandas

        if tag == "period":
            start, freq = value
            # A file may hold the start as text.
            if isinstance(start, str):
                return pandas.Period(start, freq)
            return pandas.Period(ordinal=start, freq=freq)
        left, right, closed = from_json(value)
        return pandas.Interval(*pandas.Index([left, right]), closed)
    return tuple(map(from_json, saved)) if isinstance(saved, list | tuple) else saved


def _describe_dtype(dtype: Any, zone: str | None = None) -> dict[str, JSON] | None:
    """A column's type by name, or None to leave it to be inferred from the values."""
    if dtype is None:
        return None
    if isinstance(dtype, nw.dtypes.DType):
        options = [x for x in ("categories", "time_unit", "time_zone") if hasattr(dtype, x)]
        return {"name": type(dtype).__name__, **{x: to_json(getattr(dtype, x)) for x in options}}
    import pandas

    if isinstance(dtype, pandas.CategoricalDtype):
        levels = dtype.categories
        described = {"categories": to_json(tuple(levels)), "ordered": bool(dtype.ordered)}
        return {"name": "category", "of": _describe_dtype(levels.dtype), **described}
    # Not every type's own name leads back to it.
    in_dateutil = f"datetime64[{getattr(dtype, 'unit', '')}, dateutil/{zone}]"
    for name in (str(dtype), "string[python]", "string[pyarrow]", "utf8[pyarrow]", in_dateutil):
        if (found := _dtype({"name": name}, "pandas")) is not None and found == dtype:
            return {"name": name}
    return None


def _dtype(described: dict[str, JSON] | None, backend: str) -> Any:
    if described is None or not find_spec(backend):
        return None
    name = described["name"]
    options = {k: x for k, x in described.items() if k != "name"}
    if backend != "pandas":
        kinds = {x: getattr(nw, x) for x in nw.__all__}
        if not issubclass(kinds[name], nw.dtypes.DType):
            raise ValueError(f"{name} is not a type of column")
        return kinds[name](**options)
    import pandas

    if name == "category":
        levels = list(from_json(options["categories"]))
        index = pandas.Index(levels, dtype=_dtype(options["of"], backend))
        return pandas.CategoricalDtype(index, options["ordered"])
    try:
        return pandas.api.types.pandas_dtype(name)
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return None
