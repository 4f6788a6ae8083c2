"""Fits as .npz files, with no pickle. docs/saving.md describes the format."""

import json
import os
import zipfile
from collections.abc import Callable
from dataclasses import asdict, fields, replace
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias
from uuid import UUID

import narwhals.stable.v2 as nw
import numpy as np

from jaxts.arguments import whole_number
from jaxts.estimation.status import Status
from jaxts.files import atomic_write
from jaxts.fitting import saved_checks
from jaxts.fitting.saved_checks import Archive, require
from jaxts.inputs import calendars, ragged
from jaxts.inputs.columns import as_ids, as_objects
from jaxts.inputs.panel import Labels, Panel
from jaxts.inputs.spacing import Spacing
from jaxts.inputs.times import TimeType
from jaxts.models.arfima import ARFIMA
from jaxts.models.arima import ARIMA
from jaxts.models.custom import check_model
from jaxts.models.family import Family
from jaxts.models.garch import GARCH
from jaxts.models.model import CLASSES, Model
from jaxts.results.candidates import Candidates
from jaxts.results.state import Estimates, FitState, Settings

#: What `json` reads and writes: numbers, text, None, and lists and dicts of those.
JSON: TypeAlias = Any

FORMAT, VERSION = "jaxts.Fit", 3
#: By the names that files have for them.
_BUILT_IN: dict[str, type[Model]] = {"ARIMA": ARIMA, "ARFIMA": ARFIMA, "GARCH": GARCH}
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


class _UndefinedModelError(ValueError):
    """A file is valid, but this process lacks its model's class."""


def save(state: FitState, path: str | os.PathLike[str]) -> None:
    """Write the arrays and a JSON header. The file appears whole or not at all."""
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in _to_arrays(state).items():
            member = zipfile.ZipInfo(f"{name}.npy")
            # Compressing measurements is slow, and gains little.
            member.compress_type = zipfile.ZIP_STORED if name == "y" else zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as stream:
                np.save(stream, array, allow_pickle=False)


def load(path: str | os.PathLike[str]) -> FitState:
    """Read a file of any format version up to this one, and check it."""
    with Path(path).open("rb") as file:
        try:
            archive = Archive(file)
            header = json.loads(saved_checks.read_text(archive, "header").tobytes())
            require(header["format"] == FORMAT, f"its format is {header['format']!r}")
            version = whole_number("its version", header["version"], 1)
            if version <= VERSION:
                arrays = saved_checks.read_arrays(archive, header)
                if version == 1:
                    _migrate_from_1(header, arrays)
                if version <= 2:
                    _migrate_from_2(header)
                state = _from_arrays(header, arrays)
                saved_checks.check_state(state)
                return state
        except _UndefinedModelError as error:
            raise ValueError(f"{path} {error}") from None
        except MemoryError:
            raise
        # What a wrong entry raises is up to zipfile, NumPy and the frame libraries.
        except Exception as error:
            cause = str(error) if type(error) is ValueError else repr(error)
            raise ValueError(
                f"{path} is damaged, or is not a saved jaxts fit ({cause})."
            ) from error
    raise ValueError(
        f"{path} was saved by a newer jaxts, in format version {version}. "
        f"This one reads versions up to {VERSION}: upgrade it."
    )


def to_saved(labels: Labels) -> tuple[dict[str, JSON], dict[str, np.ndarray]]:
    """A panel's labels, as their entry in the header and their arrays."""
    kind, spacing = labels.time_type, labels.spacing
    header = {name: getattr(labels, name) for name in _PLAIN_FIELDS}
    header["id_types"] = [
        [_to_json(name), _describe_dtype(x)] for name, x in labels.id_types.items()
    ]
    header["time_type"] = kind._asdict() | {
        "dtype": _describe_dtype(kind.dtype, kind.zone),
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


def from_saved(header: dict[str, JSON], arrays: dict[str, np.ndarray]) -> Labels:
    """The inverse of `to_saved`."""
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


def _to_arrays(state: FitState) -> dict[str, np.ndarray]:
    panel = state.panel.compact()
    labels, arrays = to_saved(panel.labels) if panel.labels else (None, {})
    header: dict[str, JSON] = {
        "format": FORMAT,
        "version": VERSION,
        "models": [_describe(model.public) for model in state.models],
        "names": state.names,
        "settings": state.settings._asdict(),
        "appended": state.appended,
        "layout": panel.layout,
        "regressors": panel.regressors,
        "categories": panel.categories,
        "unobserved": panel.unobserved,
        "series_names": None if panel.series_names is None else _to_json(tuple(panel.series_names)),
        "labels": labels,
    }
    every: dict[str, np.ndarray | None] = {
        **arrays,
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        "y": panel.values,
        **{name: getattr(panel, name) for name in ("begins", "widths", "exog", "exog_begins")},
        "faults": panel.faults,
        "choice": state.choice,
        **state.estimates._asdict(),
    }
    if state.candidates is not None:
        every |= {f"candidate_{name}": x for name, x in state.candidates._asdict().items()}
    return {name: array for name, array in every.items() if array is not None}


def _from_arrays(header: dict[str, JSON], arrays: dict[str, Any]) -> FitState:
    windows = arrays["y"], arrays["begins"], arrays["widths"]
    series_names = header["series_names"]
    panel = replace(
        Panel(*windows, header["layout"], arrays["faults"], *ragged.trim(*windows)),
        regressors=tuple(header["regressors"]),
        categories={name: tuple(levels) for name, levels in header["categories"].items()},
        unobserved={name: tuple(x) for name, x in header["unobserved"].items()},
        series_names=None if series_names is None else as_ids(list(_from_json(series_names))),
        labels=header["labels"] and from_saved(header["labels"], arrays),
        **{name: arrays[name] for name in ("exog", "exog_begins") if header["regressors"]},
    )
    settings = Settings(**header["settings"] | {"fixed": tuple(header["settings"]["fixed"])})
    optional = {*Estimates._field_defaults} | (set() if settings.cov else {"cov"})
    estimates = Estimates._make(
        arrays.get(name) if name in optional else arrays[name] for name in Estimates._fields
    )
    candidates = None
    if "candidate_sizes" in arrays:
        candidates = Candidates(*(arrays[f"candidate_{name}"] for name in Candidates._fields))
    models = tuple(check_model(_rebuild(x)) for x in header["models"])
    names = tuple(header["names"])
    choice, appended = arrays.get("choice"), header["appended"]
    return FitState(panel, models, choice, names, estimates, settings, candidates, appended)


def _describe(model: Model) -> dict[str, JSON]:
    """A model's class and its fields, which may be models too."""
    kind, values = type(model), {field.name: getattr(model, field.name) for field in fields(model)}
    if "type" in values:
        raise TypeError(f"A fit of {model} cannot be saved, since a field is called type.")
    saved = {name: _describe_field(model, x) for name, x in values.items()}
    name = kind.__name__ if kind in _BUILT_IN.values() else f"{kind.__module__}.{kind.__name__}"
    return {"type": name, **saved}


def _describe_field(model: Model, value: object) -> JSON:
    if isinstance(value, Model):
        return _describe(value)
    if type(value) is tuple:
        return [_describe_field(model, item) for item in value]
    if value is None or isinstance(value, np.generic | bool | int | float | str):
        return value.item() if isinstance(value, np.generic) else value
    raise TypeError(
        f"A fit of {model} cannot be saved, since a field holds {value!r}. "
        "Fields may hold numbers, text, None, models and tuples of those."
    )


def _rebuild(saved: dict[str, JSON]) -> Model:
    name, hold_back = saved.pop("type"), saved.pop("hold_back", 0)
    values = {field: _rebuild_field(x) for field, x in saved.items()}
    kind = _BUILT_IN.get(name) or _users_class(name)
    if issubclass(kind, Family) and kind in _BUILT_IN.values():
        model: Model = kind(**values)
    else:
        # Its constructor need not take its fields.
        model = object.__new__(kind)
        require(
            {*values, "hold_back"} == {x.name for x in fields(kind)}, f"{name} has other fields"
        )
        vars(model).update(values, hold_back=0)
    return check_model(model).holding_back(hold_back).public if hold_back else model


def _rebuild_field(saved: JSON) -> object:
    if isinstance(saved, list):
        return tuple(map(_rebuild_field, saved))
    return _rebuild(saved) if isinstance(saved, dict) else saved


def _users_class(name: str) -> type[Model]:
    """That of this module and name, or else the only one of this name. Nothing is imported."""
    module, dot, bare = name.rpartition(".")
    require(dot, f"it has a model called {name!r}")
    found = {
        at: x for (at, own), x in CLASSES.items() if own == bare and not at.startswith("jaxts.")
    }
    if module not in found and len(found) != 1:
        raise _UndefinedModelError(f"is a fit of {name}. Import or define that class first.")
    return found.get(module) or next(iter(found.values()))


def _to_json(label: Any) -> JSON:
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


def _from_json(saved: JSON) -> Any:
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
        left, right, closed = _from_json(value)
        return pandas.Interval(*pandas.Index([left, right]), closed)
    return tuple(map(_from_json, saved)) if isinstance(saved, list | tuple) else saved


def _describe_dtype(dtype: Any, zone: str | None = None) -> dict[str, JSON] | None:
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
        levels = list(_from_json(options["categories"]))
        index = pandas.Index(levels, dtype=_dtype(options["of"], backend))
        return pandas.CategoricalDtype(index, options["ordered"])
    try:
        return pandas.api.types.pandas_dtype(name)
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return None


def _migrate_from_1(header: dict[str, JSON], arrays: dict[str, np.ndarray]) -> None:
    """Version 1 has one column of ids, and each calendar as the numbers of a unit and an anchor."""
    header["categories"] = {}
    arrays["faults"] = np.where(arrays["unreadable"], Status.NOT_NUMERIC, 0).astype(np.int32)
    if header["labels"] is None:
        return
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


def _migrate_from_2(header: dict[str, JSON]) -> None:
    header.update(unobserved={}, series_names=None)
    header["settings"].setdefault("carried", header["appended"])
