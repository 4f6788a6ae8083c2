"""Fits as .npz files, with no pickle. docs/saving.md describes the format."""

import os
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from jaxts.estimation.status import Status
from jaxts.fitting import saved_checks
from jaxts.fitting.archives import (
    JSON,
    Archive,
    UndefinedModelError,
    require,
    write_archive,
)
from jaxts.fitting.saved_labels import from_json, to_json
from jaxts.fitting.saved_panels import panel_from_saved, panel_to_saved
from jaxts.inputs import calendars
from jaxts.inputs.columns import as_ids
from jaxts.models import state_space
from jaxts.models.arfima import ARFIMA
from jaxts.models.arima import ARIMA
from jaxts.models.composed import HeavyTailedARIMA
from jaxts.models.covariates import ReadsCovariates
from jaxts.models.custom import check_model
from jaxts.models.ets import ETS
from jaxts.models.family import Family
from jaxts.models.garch import APARCH, EGARCH, GARCH
from jaxts.models.heteroscedastic import Volatility
from jaxts.models.model import CLASSES, Model
from jaxts.models.state_space import StateSpace
from jaxts.models.structural import Structural
from jaxts.results.candidates import Candidates
from jaxts.results.state import Estimates, FitState, Populations, Settings

FORMAT, VERSION = "jaxts.Fit", 5
#: By the names that files have for them.
_BUILT_IN: dict[str, type[Model]] = {
    "ARIMA": ARIMA,
    "ARFIMA": ARFIMA,
    "GARCH": GARCH,
    "EGARCH": EGARCH,
    "APARCH": APARCH,
    "HeavyTailedARIMA": HeavyTailedARIMA,
    "ETS": ETS,
    "Structural": Structural,
}
# A volatility model's fields that a file leaves out, unless its variance has regressors.
_OF_REGRESSORS = frozenset({"variance_exog", "covariate_columns", "is_placed"})


def save(state: FitState, path: str | os.PathLike[str]) -> None:
    """Write the arrays and a JSON header. The file appears whole or not at all."""
    panel_header, panel_arrays = panel_to_saved(state.panel)
    header: dict[str, JSON] = {
        "format": FORMAT,
        "version": VERSION,
        "models": [_describe(model.public) for model in state.models],
        "names": state.names,
        "settings": state.settings._asdict(),
        "appended": state.appended,
        "groups": None,
        **panel_header,
    }
    arrays = {**panel_arrays, "choice": state.choice, **state.estimates._asdict()}
    if state.candidates is not None:
        arrays |= {f"candidate_{name}": x for name, x in state.candidates._asdict().items()}
    if state.populations is not None:
        columns = state.populations._asdict()
        labels = columns.pop("labels")
        header["groups"] = None if labels is None else to_json(tuple(labels))
        arrays |= {f"population_{name}": x for name, x in columns.items()}
    write_archive(path, header, arrays)


def read_fit(archive: Archive, header: dict[str, JSON]) -> FitState:
    """The reader of this format, for `read_archive`."""
    arrays = saved_checks.read_arrays(archive, header)
    if header["version"] == 1:
        _migrate_from_1(header, arrays)
    if header["version"] <= 2:
        _migrate_from_2(header)
    if header["version"] <= 3:
        _migrate_from_3(header)
    if header["version"] <= 4:
        _migrate_from_4(header)
    state = _from_arrays(header, arrays)
    saved_checks.check_state(state)
    return state


def _from_arrays(header: dict[str, JSON], arrays: dict[str, Any]) -> FitState:
    panel = panel_from_saved(header, arrays)
    lists = {x: tuple(header["settings"][x]) for x in ("fixed", "shared", "pooled", "groups")}
    settings = Settings(**header["settings"] | lists)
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
    populations = _populations(header, arrays, settings) if "population_status" in arrays else None
    return FitState(
        panel, models, choice, names, estimates, settings, candidates, appended, populations
    )


def _populations(
    header: dict[str, JSON], arrays: dict[str, Any], settings: Settings
) -> Populations:
    labels = None if header["groups"] is None else as_ids(list(from_json(header["groups"])))
    stored = [x for x in Populations._fields[1:] if x != "cov" or settings.cov]
    return Populations(labels, **{"cov": None} | {x: arrays[f"population_{x}"] for x in stored})  # type: ignore[arg-type]


def _describe(model: Model) -> dict[str, JSON]:
    """A model's class and its fields, which may be models too."""
    kind, values = type(model), {field.name: getattr(model, field.name) for field in fields(model)}
    if isinstance(model, StateSpace):
        # Its function cannot be saved, so the file has what identifies it.
        named = {name: values[name] for name in ("name", "covariate_columns")}
        return {"type": "StateSpace", **named, "signature": model.signature()}
    if isinstance(model, Volatility) and not model.covariates:
        values = {name: x for name, x in values.items() if name not in _OF_REGRESSORS}
    elif isinstance(model, ReadsCovariates):
        del values["is_placed"]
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
    kind = StateSpace if name == "StateSpace" else _BUILT_IN.get(name) or _users_class(name)
    if issubclass(kind, ReadsCovariates) and "covariate_columns" in values:
        model = _with_covariates(kind, values)
    elif issubclass(kind, Family) and kind in _BUILT_IN.values():
        model = kind(**values)
    else:
        # Its constructor need not take its fields.
        model = object.__new__(kind)
        absent = _OF_REGRESSORS if issubclass(kind, Volatility) else ()
        is_whole = {*values, "hold_back", *absent} == {x.name for x in fields(kind)}
        require(is_whole, f"{name} has other fields")
        vars(model).update(values, hold_back=0)
    return check_model(model).holding_back(hold_back).public if hold_back else model


def _with_covariates(kind: type[ReadsCovariates], values: dict[str, Any]) -> Model:
    columns = values.pop("covariate_columns")
    model = _users_state_space(**values) if kind is StateSpace else kind(**values)
    is_whole = len(set(columns)) == len(model.covariates) and all(
        type(x) is int and x >= 0 for x in columns
    )
    require(is_whole, f"its covariates are not those of {model}")
    return model.placed_at(columns)


def _users_state_space(name: str, signature: tuple[str, tuple[float, ...]]) -> StateSpace:
    """The latest of this name that gives the same matrices."""
    alike = [model for (own, _), model in state_space.DEFINED.items() if own == name]
    for model in reversed(alike):
        words, sums = model.signature()
        if (words, len(sums)) == (signature[0], len(signature[1])) and np.allclose(
            sums, signature[1], 1e-9, 0
        ):
            return model
    other = " The one that has been made has other parameters or matrices." * bool(alike)
    raise UndefinedModelError(f"is a fit of StateSpace({name}). Make that model first.{other}")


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
        raise UndefinedModelError(f"is a fit of {name}. Import or define that class first.")
    return found.get(module) or next(iter(found.values()))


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


def _migrate_from_3(header: dict[str, JSON]) -> None:
    header["generated"] = []
    header["settings"]["outliers"] = False


def _migrate_from_4(header: dict[str, JSON]) -> None:
    header["groups"] = None
    header["settings"].update(shared=[], pooled=[], groups=[])
