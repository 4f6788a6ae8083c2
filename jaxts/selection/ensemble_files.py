"""Ensembles as .npz files, with no pickle. docs/saving.md describes the format."""

import os

import numpy as np

from jaxts.estimation.status import Status
from jaxts.fitting.archives import JSON, Archive, Specs, between, require, write_archive
from jaxts.fitting.saved_panels import panel_from_saved, panel_to_saved, read_panel_arrays
from jaxts.inputs.holiday_dates import Holidays
from jaxts.models.arima import TRENDS
from jaxts.selection.ensemble import MAX_CALIBRATED_STEPS, Learned, Options
from jaxts.selection.ensemble_state import EnsembleState
from jaxts.selection.members import CODE_SIZE, MAX_MEMBERS, MAX_VALUES, Fitted, decode
from jaxts.selection.periods import MAX_HISTORY, MAX_PERIOD, MAX_PERIODS, read_periods

FORMAT, VERSION = "jaxts.Ensemble", 1
_ARRAYS: Specs = {
    "periods": ("f", "series period"),
    "length": ("i", "series"),
    "pilot": ("f", "series coefficient"),
    "power": ("f", "series"),
    "is_clean": ("b", "series"),
    "weights": ("f", "series member"),
    "scale": ("f", "series step"),
    "status": ("i", "series"),
    **{f"member_{x}": ("i", "series member code") for x in ("model", "chosen")},
    "member_values": ("f", "series member value"),
    **{f"member_{x}": ("f", "series member") for x in ("power", "origin", "pattern")},
}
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
    learned = state.learned._asdict()
    learned |= {f"member_{name}": x for name, x in learned.pop("members")._asdict().items()}
    write_archive(path, header, arrays | learned)


def read(archive: Archive, header: dict[str, JSON]) -> EnsembleState:
    """The reader of this format, for `read_archive`."""
    panel = panel_from_saved(header, read_panel_arrays(archive, header))
    require(1 <= header["steps"] <= MAX_CALIBRATED_STEPS, "its steps are out of range")
    archive.sizes(_ARRAYS, _SIZES | {"series": len(panel), "step": header["steps"]})
    arrays = archive.read_all(_ARRAYS)
    members = Fitted._make(arrays[f"member_{name}"] for name in Fitted._fields)
    learned = Learned._make(members if x == "members" else arrays[x] for x in Learned._fields)
    _check(learned)
    periods = None if header["periods"] is None else read_periods(header["periods"] or 1)
    holidays = header["holidays"] and Holidays.from_json(header["holidays"])
    options = Options(periods, holidays, header["steps"])
    return EnsembleState(panel, options, learned, bool(header["appended"]))


def _check(learned: Learned) -> None:
    members = learned.members
    for periods in (learned.periods, members.pattern):
        require(between(periods[periods != 0], 2, MAX_PERIOD), "a period is out of range")
    require(between(learned.length, 0, MAX_HISTORY), "a length is out of range")
    require(between(learned.power, 0.01, 1) and between(members.power, 0, 1), "a power is wrong")
    require(np.isfinite(learned.pilot).all(), "a pilot is not finite")
    require(between(learned.weights, 0, 1 + 1e-9), "a weight is out of range")
    require(not (learned.scale < 0).any(), "a scale is negative")
    require(np.isin(learned.status, list(Status)).all(), "a status is unknown")
    codes = np.unique(np.append(members.model, members.chosen).reshape(-1, CODE_SIZE), axis=0)
    require(between(codes[:, -1], 0, len(TRENDS) - 1), "a trend is unknown")
    sizes = [len(decode(tuple(code)).names()) for code in codes.tolist()]
    require(max(sizes) <= MAX_VALUES, "a model has too many parameters")
