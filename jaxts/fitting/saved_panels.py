"""A panel as entries of a header and arrays, for any format of file that holds series."""

from dataclasses import replace
from typing import Any, get_args

import numpy as np

from jaxts.estimation.status import Status
from jaxts.fitting.archives import JSON, Archive, Specs, between, require
from jaxts.fitting.saved_labels import check_labels, from_json, from_saved, to_json, to_saved
from jaxts.inputs import generated, ragged
from jaxts.inputs.columns import as_ids
from jaxts.inputs.panel import MAX_REGRESSORS, Layout, Panel

# Further from its series than this, a position has no exact float.
_FURTHEST = 2**53
_TERM_FIELDS = generated.TERM.names or ()
_ARRAYS: Specs = {
    "y": ("f", "points"),
    "exog": ("f", "rows regressors"),
    "time_steps": ("i", "times"),
    "ids": ("biufUSMm", "series"),
    "term_period": ("f", "series slots"),
    **dict.fromkeys(("term_kind", "term_start", "term_harmonic"), ("i", "series slots")),
    "unreadable": ("b", "series"),
    **dict.fromkeys(("begins", "widths", "exog_begins", "time_begins", "faults"), ("i", "series")),
    **{f"spacing_{x}": ("i", "series") for x in ("calendar", "step", "unit", "anchor")},
}


def panel_to_saved(panel: Panel) -> tuple[dict[str, JSON], dict[str, np.ndarray]]:
    """The panel's entries in a header, and its arrays."""
    panel = panel.compact()
    labels, arrays = to_saved(panel.labels) if panel.labels else (None, {})
    header: dict[str, JSON] = {
        "layout": panel.layout,
        "regressors": panel.given_regressors,
        "generated": panel.regressors[len(panel.given_regressors) :],
        "categories": panel.categories,
        "unobserved": panel.unobserved,
        "series_names": None if panel.series_names is None else to_json(tuple(panel.series_names)),
        "labels": labels,
    }
    own = {x: getattr(panel, x) for x in ("begins", "widths", "exog", "exog_begins", "faults")}
    if panel.generated is not None:
        arrays |= {f"term_{x}": panel.generated[x] for x in _TERM_FIELDS}
    return header, arrays | {"y": panel.values} | {k: x for k, x in own.items() if x is not None}


def read_panel_arrays(archive: Archive, header: dict[str, JSON]) -> dict[str, np.ndarray]:
    """A panel's arrays, once their types, shapes and offsets are known to agree."""
    known = {"regressors": len(header["regressors"]), "slots": len(header.get("generated", ()))}
    sizes = archive.sizes(_ARRAYS, known)
    require(sizes["series"], "it has no series")
    widths = archive.read("widths").astype(np.int64)
    windows = {"y": "begins", "exog": "exog_begins", "time_steps": "time_begins"}
    for name in windows.keys() & archive.declared.keys():
        _check_windows(name, archive.declared[name].shape[0], archive.read(windows[name]), widths)
    return archive.read_all(_ARRAYS)


def panel_from_saved(header: dict[str, JSON], arrays: dict[str, Any]) -> Panel:
    """The inverse of `panel_to_saved`, checked. The arrays are from `read_panel_arrays`."""
    windows = arrays["y"], arrays["begins"], arrays["widths"]
    series_names = header["series_names"]
    panel = replace(
        Panel(*windows, header["layout"], arrays["faults"], *ragged.trim(*windows)),
        regressors=tuple(header["regressors"]),
        categories={name: tuple(levels) for name, levels in header["categories"].items()},
        unobserved={name: tuple(x) for name, x in header["unobserved"].items()},
        series_names=None if series_names is None else as_ids(list(from_json(series_names))),
        labels=header["labels"] and from_saved(header["labels"], arrays),
        **{name: arrays[name] for name in ("exog", "exog_begins") if header["regressors"]},
    )
    _check_panel(panel)
    if header["generated"]:
        panel = panel.with_terms(_read_terms(panel, arrays), header["generated"])
    if panel.labels is not None:
        check_labels(panel, panel.labels)
    return panel


def _read_terms(panel: Panel, arrays: dict[str, np.ndarray]) -> generated.Terms:
    terms = generated.unused(*arrays["term_kind"].shape)
    for name in _TERM_FIELDS:
        terms[name] = arrays[f"term_{name}"]
        require(np.array_equal(terms[name], arrays[f"term_{name}"]), f"term_{name} is out of range")
    require(between(terms["kind"], generated.UNUSED, generated.COSINE), "a term's kind is unknown")
    require(between(terms["start"], -_FURTHEST, _FURTHEST), "term_start is out of range")
    is_outlier = generated.is_outlier(terms)
    last = np.repeat(panel.widths, is_outlier.sum(axis=1)) - 1
    require(between(terms["start"][is_outlier], 0, last), "an outlier is outside its series")
    waves = terms[generated.is_fourier(terms)]
    is_wave = np.isfinite(waves["period"]).all() and between(
        waves["harmonic"], 1, waves["period"] / 2
    )
    require(is_wave, "a Fourier term's harmonic does not suit its period")
    return terms


def _check_windows(name: str, size: int, begins: np.ndarray, widths: np.ndarray) -> None:
    inside = between(widths, 0, size) and between(begins, 0, size - widths)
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
