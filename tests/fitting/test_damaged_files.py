"""A saved fit that has been changed either fails at `load`, or can be used."""

import io
import json
import tracemalloc
import warnings
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxts as jt
from jaxts.inputs.regressors import Design
from tests.oracles import arma_series

AR1, Y = jt.ARIMA((1, 0, 0)), 10 + arma_series(0, 40, [0.5])
RELEASED = (
    "format_1",
    "format_1_calendars",
    "format_2",
    "format_2_calibrated",
    "format_3",
    "format_4",
    "format_5",
)
NUMBERS = (-1, 0, 1, 2, 7, 400, 10**6, 2**31 - 1, 10**13, 2**63 - 1, -(2**63))
ENTRIES = (*NUMBERS, None, True, 0.5, float("nan"), "", "text", [], [1], ["a"], {}, {"a": 1})


@cache
def contents(name, folder):
    path = Path(__file__).with_name(f"{name}.npz")
    if name not in RELEASED:
        days = pd.date_range("2021-03-01", periods=40, freq="B", tz="Europe/Paris")
        data = {
            "wide": pd.DataFrame({"a": Y, "b": Y[::-1]}, days),
            "series": pd.Series(Y, pd.period_range("2000", periods=40, freq="Q"), name="y"),
            "polars": pl.DataFrame({"unique_id": [3] * 20 + [5] * 20, "ds": range(40), "y": Y}),
        }[name]
        path = folder / f"{name}.npz"
        jt.fit(AR1, data, transform="log").save(path)
    with np.load(path) as file:
        return dict(file)


def read(name, folder):
    arrays = dict(contents(name, folder))
    return json.loads(arrays.pop("header").tobytes()), arrays


def write(path, header, arrays, **raw):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        text = header if isinstance(header, str) else json.dumps(header)
        for name, array in {"header": np.frombuffer(text.encode(), np.uint8), **arrays}.items():
            np.save(stream := io.BytesIO(), array)
            archive.writestr(f"{name}.npy", raw.get(name, stream.getvalue()))
    return path


def places(node):
    """Every (container, key) in a JSON document, with only the start of each list."""
    for key in node if isinstance(node, dict) else range(min(len(node), 2)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def mutate(random, header, arrays):
    def pick(options):
        return options[random.integers(len(options))]

    if random.random() < 0.5:
        node, key = pick(list(places(header)))
        if random.random() < 0.15:
            return key, node.pop(key)
        node[key] = pick(ENTRIES)
        return key, node[key]
    name = pick(sorted(arrays))
    array, way = arrays.pop(name).copy(), random.integers(10)
    if way < 5 and array.size and array.dtype.kind in "if":
        value = pick((*NUMBERS, np.nan, np.inf) if array.dtype.kind == "f" else NUMBERS)
        array.flat[pick((0, -1, array.size // 2))] = np.array(value).astype(array.dtype)
        arrays[name] = array
    elif way < 7:
        arrays[name] = pick((array[1:], array[:0], array[None], array[0], array.T, array[::-1]))
    elif way < 9 and array.dtype.kind != "U":
        with np.errstate(all="ignore"):
            arrays[name] = array.astype(pick(("f4", "f8", ">f8", "i1", ">i8", "u8", "?", "U3")))
    return name, arrays.get(name)


def use(fit):
    panel = fit._state.panel
    exog = {x: [1.0, 2.0] for x in Design.of(panel).columns}
    exog |= {name: [levels[0]] * 2 for name, levels in panel.categories.items()}
    exog = {x: rows if panel.single else [rows] * len(panel) for x, rows in exog.items()}
    ahead = fit.forecast(2, exog or None)
    assert len(ahead.to_frame()) == 2 * len(panel) and np.size(ahead.mean) >= 2 * len(panel)
    assert "series" in fit.summary() or "Status" in fit.summary()
    assert len(fit.to_frame()) == len(panel)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("saved")


@settings(max_examples=150)
@given(st.sampled_from((*RELEASED, "wide", "series", "polars")), st.integers(0, 2**32))
def test_a_changed_file_is_refused_or_usable(folder, name, seed):
    header, arrays = read(name, folder)
    mutate(np.random.default_rng(seed), header, arrays)
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("ignore")
        # Each changed model would be compiled for, sooner or later.
        patch.setattr("jaxts.execution.mapping.worth_compiling", lambda *_: False)
        try:
            fit = jt.load(write(folder / "changed.npz", header, arrays))
        except ValueError as error:
            assert "damaged" in str(error) or "newer jaxts" in str(error)
        else:
            use(fit)


@pytest.mark.parametrize(
    ("name", "value", "fault"),
    [
        ("begins", 10**6, "outside y"),
        ("begins", -1, "outside y"),
        ("widths", 2**63 - 1, "points outside"),
        ("exog_begins", 10**6, "outside exog"),
        ("time_begins", 10**6, "outside time_steps"),
        ("time_steps", -1, "do not rise"),
        ("choice", -1, "of no model"),
        ("spacing_calendar", 99, "of no calendar"),
        ("spacing_step", 0, "step is not positive"),
        ("candidate_sizes", 10**6, "does not count the candidates"),
        ("candidate_verdict", 99, "verdict is unknown"),
        ("values", np.nan, "no usable estimates"),
    ],
)
def test_a_wrong_entry_is_named(folder, name, value, fault):
    header, arrays = read("format_2", folder)
    arrays[name] = arrays[name].copy()
    arrays[name].flat[-1] = value
    with pytest.raises(ValueError, match=fault):
        jt.load(write(folder / "changed.npz", header, arrays))


@pytest.mark.parametrize(
    ("name", "slot", "value", "fault"),
    [
        ("term_kind", 0, 9, "kind is unknown"),
        ("term_period", 0, np.nan, "term_period"),
        ("term_harmonic", 0, 7, "does not suit its period"),
        ("term_start", 2, 70, "outside its series"),
    ],
)
def test_a_wrong_term_is_named(folder, name, slot, value, fault):
    header, arrays = read("format_4", folder)
    arrays[name] = arrays[name].copy()
    arrays[name][0, slot] = value
    with pytest.raises(ValueError, match=fault):
        jt.load(write(folder / "changed.npz", header, arrays))


def test_huge_claims_cost_no_memory(folder):
    header, arrays = read("format_2", folder)
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), claim)
    huge_order = header | {"models": [{"type": "ARIMA", "order": [10**9, 0, 0]}]}
    files = {
        "claims the shape": (header, arrays, {"y": stream.getvalue() + bytes(80)}),
        "longer than all the series": (header, arrays | {"y": np.zeros(2**21)}, {}),
        "loglik has the shape": (header, arrays | {"loglik": np.zeros(2**21)}, {}),
        "header is too long": (" " * 2**25, arrays, {}),
        "RecursionError": ("[" * 10**5, arrays, {}),
        "past the limit": (huge_order, arrays, {}),
    }
    for fault, (text, content, raw) in files.items():
        path = write(folder / "huge.npz", text, content, **raw)
        tracemalloc.start()
        with pytest.raises(ValueError, match=fault):
            jt.load(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 4e6, fault


@pytest.mark.parametrize(("size", "fault"), [(128 + 80, "Bad CRC"), (2**32 - 2, "shorter than")])
def test_a_member_of_another_size_than_it_states(folder, size, fault):
    np.save(stream := io.BytesIO(), np.zeros(80, np.uint8))
    with zipfile.ZipFile(folder / "bomb.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.npy", stream.getvalue() + bytes(2**20))
        archive.getinfo("header.npy").file_size = size
    with pytest.raises(ValueError, match=fault):
        jt.load(folder / "bomb.npz")
