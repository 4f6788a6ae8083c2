"""Fits as .npz files, with no pickle. docs/saving.md describes the format."""

import json
import os
import zipfile
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxts.arguments import whole_number
from jaxts.estimation.status import Status
from jaxts.files import atomic_write
from jaxts.inputs import ragged
from jaxts.inputs.panel import Panel
from jaxts.models.base import Model
from jaxts.results import saved_checks, saved_labels
from jaxts.results.archives import Archive, require
from jaxts.results.candidates import Candidates
from jaxts.results.state import Estimates, FitState, Settings

FORMAT, VERSION = "jaxts.Fit", 3


def save(state: FitState, path: str | os.PathLike[str]) -> None:
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in _to_arrays(state).items():
            member = zipfile.ZipInfo(f"{name}.npy")
            # Compressing measurements is slow, and gains little.
            member.compress_type = zipfile.ZIP_STORED if name == "y" else zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as stream:
                np.save(stream, array, allow_pickle=False)


def load(path: str | os.PathLike[str]) -> FitState:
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


def _to_arrays(state: FitState) -> dict[str, np.ndarray]:
    panel = state.panel.compact()
    labels, arrays = saved_labels.to_saved(panel.labels) if panel.labels else (None, {})
    header: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "models": [_describe(model) for model in state.models],
        "names": state.names,
        "settings": state.settings._asdict(),
        "appended": state.appended,
        "layout": panel.layout,
        "regressors": panel.regressors,
        "categories": panel.categories,
        "unobserved": panel.unobserved,
        "series_names": saved_labels.names_to_saved(panel.series_names),
        "labels": labels,
    }
    every: dict[str, Any] = {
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


def _describe(model: Any) -> dict[str, Any]:
    """A model's type, its `hold_back` and its constructor's arguments, which may be models too."""
    arguments = {field.name: getattr(model, field.name) for field in fields(model)}
    saved = {name: _describe(x) if isinstance(x, Model) else x for name, x in arguments.items()}
    return {"type": type(model).__name__, **saved}


def _rebuild(saved: dict[str, Any]) -> Model:
    kind = Model.kinds[saved.pop("type")]
    hold_back = saved.pop("hold_back", 0)
    model = kind(**{name: _rebuild(x) if isinstance(x, dict) else x for name, x in saved.items()})
    return model.holding_back(hold_back) if hold_back else model


def _migrate_from_1(header: dict[str, Any], arrays: dict[str, Any]) -> None:
    header["categories"] = {}
    arrays["faults"] = np.where(arrays["unreadable"], Status.NOT_NUMERIC, 0).astype(np.int32)
    if header["labels"] is not None:
        saved_labels.migrate_from_1(header, arrays)


def _migrate_from_2(header: dict[str, Any]) -> None:
    header.update(unobserved={}, series_names=None)
    header["settings"].setdefault("carried", header["appended"])


def _from_arrays(header: dict[str, Any], arrays: dict[str, Any]) -> FitState:
    windows = arrays["y"], arrays["begins"], arrays["widths"]
    panel = replace(
        Panel(*windows, header["layout"], arrays["faults"], *ragged.trim(*windows)),
        regressors=tuple(header["regressors"]),
        categories={name: tuple(levels) for name, levels in header["categories"].items()},
        unobserved={name: tuple(x) for name, x in header["unobserved"].items()},
        series_names=saved_labels.names_from_saved(header["series_names"]),
        labels=header["labels"] and saved_labels.from_saved(header["labels"], arrays),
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
    models = tuple(map(_rebuild, header["models"]))
    names = tuple(header["names"])
    choice, appended = arrays.get("choice"), header["appended"]
    return FitState(panel, models, choice, names, estimates, settings, candidates, appended)
