"""Ensembles as .npz files, with no pickle. docs/saving.md describes the format."""

import os
from typing import Any

import numpy as np

from jaxts.estimation.outliers import Kind
from jaxts.estimation.status import Status
from jaxts.fitting.archives import JSON, Archive, Specs, between, require, write_archive
from jaxts.fitting.saved_panels import panel_from_saved, panel_to_saved, read_panel_arrays
from jaxts.inputs.holiday_dates import Holidays
from jaxts.inputs.panel import Panel
from jaxts.models.arima import TRENDS
from jaxts.selection.adjustment import Adjustment, harmonics
from jaxts.selection.ensemble import MAX_CALIBRATED_STEPS, EnsembleEstimates, Options
from jaxts.selection.ensemble_state import EnsembleState
from jaxts.selection.members import CODE_SIZE, MAX_MEMBERS, MAX_VALUES, Fitted, decode
from jaxts.selection.periods import MAX_HISTORY, MAX_PERIOD, MAX_PERIODS, read_periods

FORMAT, VERSION = "jaxts.Ensemble", 1
_ARRAYS: Specs = {
    "periods": ("f", "series period"),
    "length": ("i", "series"),
    "pilot": ("f", "series coefficient"),
    "power": ("f", "series"),
    "weights": ("f", "series member"),
    "scale": ("f", "series step"),
    "status": ("i", "series"),
    **{f"member_{x}": ("i", "series member code") for x in ("model", "chosen")},
    "member_values": ("f", "series member value"),
    **{f"member_{x}": ("f", "series member") for x in ("power", "origin", "pattern")},
    "first_adjusted": ("i", "series"),
    "offset_adjusted": ("f", "series"),
    **{f"{x}_counts": ("i", "series") for x in ("values", "times", "coef")},
    "values_adjusted": ("f", "position"),
    "coef_adjusted": ("f", "column"),
    **{f"{x}_adjusted": ("i", "outlier") for x in ("times", "kinds")},
    **{f"{x}_adjusted": ("f", "outlier") for x in ("sizes", "tvalues")},
}
# An adjustment's arrays lie end to end, each with the sizes of one of them.
_RAGGED = {"values": "values", "coef": "coef"} | dict.fromkeys(
    ("times", "kinds", "sizes", "tvalues"), "times"
)
_SIZES = {
    "period": MAX_PERIODS,
    "coefficient": 3,
    "member": MAX_MEMBERS,
    "code": CODE_SIZE,
    "value": MAX_VALUES,
}


def save(state: EnsembleState, path: str | os.PathLike[str]) -> None:
    """The file appears whole or not at all."""
    header, arrays = panel_to_saved(state.panel)
    periods, holidays, steps = state.options
    header |= {"format": FORMAT, "version": VERSION, "appended": state.appended, "steps": steps}
    header |= {"periods": periods, "holidays": holidays and holidays.to_json()}
    estimates = state.estimates._asdict()
    estimates |= {f"member_{name}": x for name, x in estimates.pop("members")._asdict().items()}
    adjustments = estimates.pop("adjustments")
    header["holiday_names"] = [x.holidays for x in adjustments]
    for name, sized in _RAGGED.items():
        parts = [getattr(x, name) for x in adjustments]
        estimates[f"{name}_adjusted"] = np.concatenate(parts)
        estimates[f"{sized}_counts"] = np.array([x.size for x in parts])
    for name in ("first", "offset"):
        estimates[f"{name}_adjusted"] = np.array([getattr(x, name) for x in adjustments])
    write_archive(path, header, arrays | estimates)


def read(archive: Archive, header: dict[str, JSON]) -> EnsembleState:
    """The reader of this format, for `read_archive`."""
    panel = panel_from_saved(header, read_panel_arrays(archive, header))
    require(1 <= header["steps"] <= MAX_CALIBRATED_STEPS, "its steps are out of range")
    archive.sizes(_ARRAYS, _SIZES | {"series": len(panel), "step": header["steps"]})
    arrays = archive.read_all(_ARRAYS)
    members = Fitted._make(arrays[f"member_{name}"] for name in Fitted._fields)
    parts = arrays | {"members": members, "adjustments": _adjustments(header, arrays)}
    estimates = EnsembleEstimates._make(parts[x] for x in EnsembleEstimates._fields)
    _check(estimates)
    _check_adjustments(estimates, panel)
    periods = None if header["periods"] is None else read_periods(header["periods"] or 1)
    holidays = header["holidays"] and Holidays.from_json(header["holidays"])
    options = Options(periods, holidays, header["steps"])
    return EnsembleState(panel, options, estimates, bool(header["appended"]))


def _adjustments(header: dict[str, JSON], arrays: dict[str, np.ndarray]) -> np.ndarray:
    columns: dict[str, Any] = {x: arrays[f"{x}_adjusted"].tolist() for x in ("first", "offset")}
    columns["holidays"] = map(tuple, header["holiday_names"])
    for name, sized in _RAGGED.items():
        whole, sizes = arrays[f"{name}_adjusted"], arrays[f"{sized}_counts"]
        require(between(sizes, 0, whole.size) and sizes.sum() == whole.size, f"its {name} are cut")
        columns[name] = np.split(whole, np.cumsum(sizes)[:-1])
    rows = zip(*columns.values(), strict=True)
    return np.array([Adjustment(**dict(zip(columns, row, strict=True))) for row in rows])


def _check_adjustments(estimates: EnsembleEstimates, panel: Panel) -> None:
    for index, x in enumerate(estimates.adjustments):
        require(0 <= x.first <= panel.ends[index] - x.values.size, "an adjustment is misplaced")
        require(between(x.times, 0, x.values.size - 1), "an outlier is misplaced")
        require(between(x.kinds, 0, max(Kind)), "an outlier is of no known kind")
        waves = sum(2 * harmonics(period) for period in estimates.seasons(index).smooth)
        size = len(panel.regressors) + len(x.holidays) + waves
        require(x.coef.size == size, "a regression lacks coefficients")


def _check(estimates: EnsembleEstimates) -> None:
    members = estimates.members
    for periods in (estimates.periods, members.pattern):
        require(between(periods[periods != 0], 2, MAX_PERIOD), "a period is out of range")
    require(between(estimates.length, 0, MAX_HISTORY), "a length is out of range")
    require(between(estimates.power, 0.01, 1) and between(members.power, 0, 1), "a power is wrong")
    require(np.isfinite(estimates.pilot).all(), "a pilot is not finite")
    require(between(estimates.weights, 0, 1 + 1e-9), "a weight is out of range")
    require(not (estimates.scale < 0).any(), "a scale is negative")
    require(np.isin(estimates.status, list(Status)).all(), "a status is unknown")
    codes = np.unique(np.append(members.model, members.chosen).reshape(-1, CODE_SIZE), axis=0)
    require(between(codes[:, -1], 0, len(TRENDS) - 1), "a trend is unknown")
    sizes = [len(decode(tuple(code)).names()) for code in codes.tolist()]
    require(max(sizes) <= MAX_VALUES, "a model has too many parameters")
