"""What must hold of a saved fit, so that a bad file fails at `load` and not later."""

import math
import zipfile
from contextlib import suppress
from dataclasses import fields
from importlib.util import find_spec
from typing import IO, Any, NamedTuple, get_args
from zoneinfo import available_timezones

import numpy as np

from jaxts.estimation.covariance import KINDS
from jaxts.estimation.status import FIRST_FAILURE, Status
from jaxts.execution.scheduling import check_limits
from jaxts.forecasting import calibration
from jaxts.inputs.calendars import DAY
from jaxts.inputs.future import stamps_at
from jaxts.inputs.labelling import Axis, like_input, tidy
from jaxts.inputs.panel import MAX_REGRESSORS, Form, Labels, Layout, Panel
from jaxts.results.candidates import ORDER_NAMES, Verdict
from jaxts.results.state import FitState
from jaxts.results.views import timeline
from jaxts.stats import autoregression

# Deflate cannot shrink anything further than this.
_MAX_INFLATION = 1032
_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}
# Each array's kinds of dtype, and its axes. Axes of one name must have one size.
_ARRAYS = {
    "y": ("f", "points"),
    "exog": ("f", "rows regressors"),
    "time_steps": ("i", "times"),
    "ids": ("biufUSMm", "series"),
    "values": ("f", "series names"),
    "cov": ("f", "series names names"),
    "cov_unit": ("f", "series names"),
    "dropped": ("b", "series names"),
    "error_scale": ("f", "series steps"),
    "unreadable": ("b", "series"),
    "candidate_orders": ("i", "candidates orders"),
    "candidate_verdict": ("i", "candidates"),
    **dict.fromkeys(("candidate_loglik", "candidate_score"), ("f", "candidates")),
    **dict.fromkeys(("loglik", "origin", "power", "error_freedom"), ("f", "series")),
    **dict.fromkeys(("begins", "widths", "exog_begins", "time_begins"), ("i", "series")),
    **dict.fromkeys(("faults", "status", "nobs", "choice", "candidate_sizes"), ("i", "series")),
    **{f"spacing_{x}": ("i", "series") for x in ("calendar", "step", "unit", "anchor")},
}
_TIME_KINDS = ("date", "datetime", "period", "code", "duration", "instant", "integer", "label")
_ESTIMATORS = ("likelihood", "penalised likelihood", *autoregression.METHODS)
# Text may be this long, or this many times the file's size. More is not a fit's names and ids.
_MIN_TEXT_LIMIT, _TEXT_INFLATION = 2**24, 200
_LONGEST_STEP = 1000 * 366 * DAY


class _ArrayHeader(NamedTuple):
    """What an array's header says of it."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Archive:
    """The arrays of an open file. Their shapes and types are known before any of them is read."""

    def __init__(self, file: IO[bytes]) -> None:
        self.size = file.seek(0, 2)
        self._zip = zipfile.ZipFile(file)
        members = self._zip.infolist()
        require(sum(x.compress_size for x in members) <= self.size, "it is shorter than it says")
        self.declared = {x.filename.removesuffix(".npy"): self._read_header(x) for x in members}
        require(len(self.declared) == len(members), "it has an array twice")

    def read(self, name: str) -> np.ndarray:
        with self._zip.open(f"{name}.npy") as stream:
            array = np.lib.format.read_array(stream, allow_pickle=False)
            # Reaching the end is what makes zipfile compare the checksum.
            require(not stream.read(1), f"{name} is longer than its header says")
        return array

    def _read_header(self, member: zipfile.ZipInfo) -> _ArrayHeader:
        name = member.filename
        inflation = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: _MAX_INFLATION}
        require(member.compress_type in inflation, f"{name} has an unknown compression")
        most = inflation[member.compress_type] * member.compress_size
        require(member.file_size <= most, f"{name} is shorter than it says")
        with self._zip.open(member) as stream:
            shape, _, dtype = _HEADER_READERS[np.lib.format.read_magic(stream)](stream)
            declared, rest = _ArrayHeader(shape, dtype), member.file_size - stream.tell()
        fits = min(shape, default=0) >= 0 and declared.nbytes == rest
        require(fits, f"{name} claims the shape {shape}, but has {rest:,} bytes")
        return declared


def read_arrays(archive: Archive, header: dict[str, Any]) -> dict[str, np.ndarray]:
    """The fit's arrays, once their types and shapes are known to agree."""
    declared = {name: x for name, x in archive.declared.items() if name in _ARRAYS}
    sizes = {x: len(header[x]) for x in ("names", "regressors")} | {"orders": len(ORDER_NAMES)}
    for name, (shape, dtype) in declared.items():
        kinds, axes = _ARRAYS[name][0], _ARRAYS[name][1].split()
        is_narrow = kinds == "f" and dtype.itemsize != 8
        require(dtype.kind in kinds and not is_narrow, f"{name} has the type {dtype}")
        require(len(shape) == len(axes), f"{name} has the shape {shape}")
        expected = tuple(map(sizes.setdefault, axes, shape))
        require(shape == expected, f"{name} has the shape {shape}, where {expected} is needed")
    require(sizes["series"], "it has no series")
    require(0 < sizes.get("steps", 1) <= calibration.MAX_STEPS, "error_scale has a wrong width")
    widths = archive.read("widths").astype(np.int64)
    windows = {"y": "begins", "exog": "exog_begins", "time_steps": "time_begins"}
    for name in windows.keys() & declared.keys():
        _check_windows(name, declared[name].shape[0], archive.read(windows[name]), widths)
    if "candidates" in sizes:
        counts, total = archive.read("candidate_sizes"), sizes["candidates"]
        is_whole = _between(counts, 0, total) and counts.sum() == total
        require(is_whole, "candidate_sizes does not count the candidates")
    arrays = {x: read_text(archive, x) if x == "ids" else archive.read(x) for x in declared}
    return {name: _native(name, array) for name, array in arrays.items()}


def check_state(state: FitState) -> None:
    """Raise unless the header and the arrays' values agree."""
    _check_panel(state.panel)
    _check_models(state)
    _check_estimates(state)
    if state.panel.labels is not None:
        _check_labels(state.panel, state.panel.labels)
        _check_labels_in_use(state.panel, state.panel.labels)


def require(holds: object, fault: str) -> None:
    """Raise with a clause that says what is wrong with the file."""
    if not holds:
        raise ValueError(fault)


def read_text(archive: Archive, name: str) -> np.ndarray:
    """An array whose size no other array bounds."""
    most = _MIN_TEXT_LIMIT + _TEXT_INFLATION * archive.size
    require(archive.declared[name].nbytes <= most, f"{name} is too long for the file")
    return archive.read(name)


def _native(name: str, array: np.ndarray) -> np.ndarray:
    """In native byte order, and with offsets that cannot overflow."""
    is_offset = name.endswith(("begins", "widths", "step", "steps", "sizes"))
    return array.astype(np.int64 if is_offset else array.dtype.newbyteorder("="), copy=False)


def _check_windows(name: str, size: int, begins: np.ndarray, widths: np.ndarray) -> None:
    inside = _between(widths, 0, size) and _between(begins, 0, size - widths)
    require(inside, f"a series' offset or width points outside {name}")
    require(size <= widths.sum(), f"{name} is longer than all the series")


def _check_panel(panel: Panel) -> None:
    require(panel.layout in get_args(Layout), f"its layout is {panel.layout!r}")
    require(not panel.single or len(panel) == 1, "it is of one series, but has several")
    require(panel.layout != "array" or not np.ptp(panel.widths), "its rows differ in width")
    require(np.isin(panel.faults, list(Status)).all(), "a fault is no status")
    require(len(panel.regressors) <= MAX_REGRESSORS, "it has too many regressors")
    dummies = {f"{name}[{x}]" for name, levels in panel.categories.items() for x in levels[1:]}
    require(dummies <= set(panel.regressors), "a category has no regressor")
    require(set(panel.unobserved) <= set(panel.categories), "a level has no category")
    names = panel.series_names
    require(names is None or len(names) == len(panel), "it has not one name for each series")
    for name, levels in panel.categories.items():
        is_text = all(isinstance(x, str) for x in levels)
        require(levels and is_text, f"the levels of {name!r} are not text")


def _check_models(state: FitState) -> None:
    settings, names, regressors = state.settings, state.names, state.panel.regressors
    require(all(isinstance(x, str) for x in (*names, *settings.fixed)), "a name is not text")
    require(len(set(names)) == len(names), "two parameters have one name")
    require(state.choice is not None or len(state.models) == 1, "it has no choice of its models")
    require(_between(state.model_places, 0, len(state.models) - 1), "a choice is of no model")
    require(np.unique(state.model_places).size == len(state.models), "a model has no series")
    require(len({type(x) for x in state.models}) == 1, "its models are of several kinds")
    for model, indices, columns in state.groups(share=False):
        last = (*regressors, *model.layout.scale_names)
        in_order = names[len(names) - len(last) :] == last
        is_whole = state.choice is not None or columns.tolist() == list(range(len(names)))
        require(in_order and is_whole, f"its names are not those of {model}")
        require(settings.method in model.methods, f"{model} has no method {settings.method!r}")
        check_limits(model, settings.method, state.panel.take(indices))
    require(settings.estimator in _ESTIMATORS, f"its estimator is {settings.estimator!r}")
    require(settings.cov in (*KINDS, "classic", None), f"its covariance is {settings.cov!r}")
    power: Any = settings.power
    require(power in (None, "auto") or abs(power) <= 5, f"its Box-Cox power is {power!r}")
    flags = settings.carried, state.appended
    require(all(isinstance(x, bool) for x in flags), "a flag is neither true nor false")


def _check_estimates(state: FitState) -> None:
    panel, estimates = state.panel, state.estimates
    require(np.isin(estimates.status, list(Status)).all(), "a status is unknown")
    ok = estimates.status < FIRST_FAILURE
    values = estimates.values[ok]
    has_data = (panel.counts[ok] > 0).all() and not panel.faults[ok].any()
    require(has_data, "a series that was fitted has no data")
    is_finite = np.isfinite(values).all() and (values[:, state.models[0].layout.scale] >= 0).all()
    require(is_finite, "a series that was fitted has no usable estimates")
    require(_between(estimates.nobs[ok], 0, panel.counts[ok]), "nobs is more than the data")
    has_powers = estimates.power is not None
    require(has_powers == (state.settings.power == "auto"), "its powers are not its transform's")
    for name, low, high in (("power", -5, 5), ("origin", 0, 1), ("error_scale", 0, np.inf)):
        array = getattr(estimates, name)
        require(array is None or _between(array[ok], low, high), f"{name} is out of range")
    require((estimates.units[ok] > 0).all(), "cov_unit is not positive")
    freedom = estimates.error_freedom
    require((freedom is None) == (estimates.error_scale is None), "half its calibration is absent")
    require(freedom is None or (freedom > 0).all(), "error_freedom is not positive")
    if state.candidates is not None:
        require(np.isin(state.candidates.verdict, list(Verdict)).all(), "a verdict is unknown")


def _check_labels(panel: Panel, labels: Labels) -> None:
    kind, spacing = labels.time_type, labels.spacing
    require(labels.form in get_args(Form), f"its form of frame is {labels.form!r}")
    require(kind.kind in _TIME_KINDS, f"its kind of time is {kind.kind!r}")
    require(isinstance(labels.options, dict), "its frame options have no names")
    column_names = labels.time_name, labels.value_name
    require(not any(isinstance(x, dict) for x in column_names), "a column's name is a mapping")
    require(labels.ids.shape == (len(panel),), "its ids are not one for each series")
    if (parts := len(labels.id_types)) > 1:
        require(all(len(x) == parts for x in labels.ids), "an id lacks a column")
    require(_between(spacing.choice, 0, len(spacing.calendars) - 1), "a choice is of no calendar")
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
            _between(following - last, 1, longest), "a calendar does not lead on from its series"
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


def _between(values: np.ndarray, low: float, high: float | np.ndarray) -> bool:
    return bool(((values >= low) & (values <= high)).all())
