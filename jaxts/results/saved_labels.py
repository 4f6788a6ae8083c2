"""A fit's labels as JSON and plain arrays, and back."""

from dataclasses import asdict
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from importlib.util import find_spec
from typing import Any
from uuid import UUID

import narwhals.stable.v2 as nw
import numpy as np

from jaxts.inputs import calendars
from jaxts.inputs.columns import as_ids, as_objects
from jaxts.inputs.labels import Labels
from jaxts.inputs.spacing import Spacing
from jaxts.inputs.times import TimeType

_PLAIN_FIELDS = ("form", "backend", "time_name", "value_name", "indexed", "timed", "options")
_CALENDARS: dict[str, Any] = {
    kind.__name__: kind for kind in calendars.DATED_KINDS + calendars.INTEGER_KINDS
} | {"Rows": calendars.Rows}
# Labels that JSON has no type for: the type, a value's JSON, and the way back.
_TAGGED: dict[str, tuple[type, Any, Any]] = {
    "datetime": (datetime, lambda x: x.isoformat(), datetime.fromisoformat),
    "date": (date, date.isoformat, date.fromisoformat),
    "time": (time, time.isoformat, time.fromisoformat),
    "timedelta": (timedelta, lambda x: x // timedelta.resolution, timedelta.resolution.__mul__),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def to_saved(labels: Labels) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header's entry, and the arrays."""
    kind, spacing = labels.time_type, labels.spacing
    header = {name: getattr(labels, name) for name in _PLAIN_FIELDS}
    header["id_types"] = [[_to_json(name), _describe(x)] for name, x in labels.id_types.items()]
    header["time_type"] = kind._asdict() | {
        "dtype": _describe(kind.dtype, kind.zone),
        "labels": _to_json(kind.labels),
    }
    header["calendars"] = [{"type": type(x).__name__, **asdict(x)} for x in spacing.calendars]
    arrays = {
        "time_steps": np.diff(labels.stamps, prepend=0),
        "time_begins": labels.begins,
        "spacing_calendar": spacing.choice,
        "spacing_step": spacing.step,
    }
    if labels.ids.dtype == object:
        header["ids"] = _to_json(tuple(labels.ids))
    else:
        arrays["ids"] = labels.ids
    return header, arrays


def from_saved(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Labels:
    kind, backend = header["time_type"], header["backend"]
    kind |= {
        "dtype": _dtype(kind.get("dtype"), backend),
        "labels": _from_json(kind.get("labels", [])),
    }
    known = tuple(
        _CALENDARS[fields.pop("type")](**{name: _from_json(x) for name, x in fields.items()})
        for fields in header["calendars"]
    )
    return Labels(
        ids=as_objects(list(_from_json(header["ids"]))) if "ids" in header else arrays["ids"],
        id_types={_from_json(name): _dtype(x, backend) for name, x in header["id_types"]},
        time_type=TimeType(**kind),
        stamps=np.cumsum(arrays["time_steps"]),
        begins=arrays["time_begins"],
        spacing=Spacing(known, arrays["spacing_calendar"], arrays["spacing_step"]),
        **{name: header[name] for name in _PLAIN_FIELDS},
    )


def names_to_saved(names: np.ndarray | None) -> Any:
    return None if names is None else _to_json(tuple(names))


def names_from_saved(saved: Any) -> np.ndarray | None:
    return None if saved is None else as_ids(list(_from_json(saved)))


def migrate_from_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Version 1 had one column of ids, and each calendar as the numbers of a unit and an anchor."""
    labels, ids = header["labels"], arrays["ids"]
    has_ids = labels["form"] in ("wide", "long") or ids.tolist() != [0]
    labels["id_types"] = [[labels["id_name"], None]] if has_ids else []
    labels["options"] = {"date_format": labels["date_format"]}
    labels["time_type"] = header["time_type"]
    if ids.dtype.kind == "U":
        labels["ids"] = ids.tolist()
    pairs = np.column_stack([arrays["spacing_unit"], arrays["spacing_anchor"]])
    pairs, arrays["spacing_calendar"] = np.unique(pairs, axis=0, return_inverse=True)
    known = [_calendar_of_1(*pair) for pair in pairs.tolist()]
    labels["calendars"] = [{"type": type(x).__name__, **asdict(x)} for x in known]


def _calendar_of_1(unit: int, anchor: int) -> calendars.Calendar:
    months: dict[int, calendars.Calendar] = {
        0: calendars.MonthlyWeekday(1, calendars.WORKING_DAYS, 1),
        -1: calendars.MonthlyWeekday(calendars.MONTH_END, calendars.WORKING_DAYS, -1),
    }
    return (
        calendars.Rows(),
        calendars.Ticks(),
        calendars.Days(),
        calendars.Weeks(anchor),
        months.get(anchor, calendars.Months(anchor)),
        calendars.TradingDays(tuple(day for day in range(7) if anchor >> day & 1)),
    )[unit]


def _to_json(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [_to_json(part) for part in label]
    for tag, (kind, write, _) in _TAGGED.items():
        if isinstance(label, kind):
            return {tag: write(label)}
    if type(label).__name__ == "Period":
        return {"period": [label.ordinal, label.freqstr]}
    if type(label).__name__ == "Interval":
        return {"interval": _to_json((label.left, label.right, label.closed))}
    return str(label)


def _from_json(saved: Any) -> Any:
    if isinstance(saved, dict):
        ((tag, value),) = saved.items()
        if tag in _TAGGED:
            return _TAGGED[tag][2](value)
        import pandas

        if tag == "period":
            start, freq = value
            # Earlier releases wrote the start as text.
            if isinstance(start, str):
                return pandas.Period(start, freq)
            return pandas.Period(ordinal=start, freq=freq)
        left, right, closed = _from_json(value)
        return pandas.Interval(*pandas.Index([left, right]), closed)
    return tuple(map(_from_json, saved)) if isinstance(saved, list | tuple) else saved


def _describe(dtype: Any, zone: str | None = None) -> dict[str, Any] | None:
    """A column's type by name, or None to leave it to be inferred from the values."""
    if dtype is None:
        return None
    if isinstance(dtype, nw.dtypes.DType):
        options = [x for x in ("categories", "time_unit", "time_zone") if hasattr(dtype, x)]
        return {"name": type(dtype).__name__, **{x: _to_json(getattr(dtype, x)) for x in options}}
    import pandas

    if isinstance(dtype, pandas.CategoricalDtype):
        levels = dtype.categories
        described = {"categories": _to_json(tuple(levels)), "ordered": bool(dtype.ordered)}
        return {"name": "category", "of": _describe(levels.dtype), **described}
    # Not every type's own name leads back to it.
    in_dateutil = f"datetime64[{getattr(dtype, 'unit', '')}, dateutil/{zone}]"
    for name in (str(dtype), "string[python]", "string[pyarrow]", "utf8[pyarrow]", in_dateutil):
        if (found := _dtype({"name": name}, "pandas")) is not None and found == dtype:
            return {"name": name}
    return None


def _dtype(described: dict[str, Any] | None, backend: str) -> Any:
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
        levels = list(_from_json(options["categories"]))
        index = pandas.Index(levels, dtype=_dtype(options["of"], backend))
        return pandas.CategoricalDtype(index, options["ordered"])
    try:
        return pandas.api.types.pandas_dtype(name)
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return None
