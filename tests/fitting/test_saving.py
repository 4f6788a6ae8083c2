import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from tests.fitting import write_format_4, write_format_5, write_state_spaces, write_volatilities
from tests.fitting.write_format_3 import figures
from tests.oracles import arma_series

AR1, Y = jt.ARIMA((1, 0, 0)), 10 + arma_series(0, 60, [0.5])
RELEASED = Path(__file__).with_name("format_1.npz")


@pytest.fixture
def saved(tmp_path):
    jt.fit(AR1, Y).save(tmp_path / "fit.npz")
    return tmp_path / "fit.npz"


@pytest.mark.parametrize(
    "make",
    [
        lambda: jt.fit(AR1, Y, transform="log").append([10.0, np.nan]),
        lambda: jt.fit(AR1, [Y, Y[:30], Y[:40]])[[2, 0]],
        lambda: jt.fit(AR1, pd.Series(Y, pd.period_range("2000", periods=60, freq="Q"), name="é")),
        lambda: jt.fit(
            AR1,
            pd.DataFrame({1: Y, 2: -Y}, pd.date_range("2021-03-01", periods=60, tz="Europe/Paris")),
        ),
        lambda: jt.fit(
            AR1, pl.DataFrame({"unique_id": ["a"] * 30 + ["b"] * 30, "ds": range(60), "y": Y})
        ),
        lambda: jt.fit(jt.ARFIMA(), Y),
        lambda: jt.fit(AR1, pd.Series(Y, [f"week {i}" for i in range(60)])),
        lambda: jt.fit(AR1, [pd.Series(Y, pd.period_range("2000", periods=60, freq="Q"))] * 2),
        lambda: jt.fit_ar([Y, arma_series(1, 90)]),
    ],
)
def test_a_fit_comes_back_whole(tmp_path, make):
    fit = make()
    fit.save(tmp_path / "fit.npz")
    for copy in (jt.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert copy.model == fit.model and copy.summary() == fit.summary()
        assert copy.forecast(3).to_frame().equals(fit.forecast(3).to_frame())
        assert_array_equal(copy.cov, fit.cov)
    assert all(array.dtype != object for array in np.load(tmp_path / "fit.npz").values())


def test_format_1_still_opens():
    fit = jt.load(RELEASED)
    expected = json.loads(RELEASED.with_suffix(".json").read_text())
    assert fit.ids.tolist() == expected["ids"] and list(map(str, fit.model)) == expected["models"]
    assert len(fit.candidates) == expected["candidates"]
    frame = fit.forecast(2, {"unemp": [9.0, 8.5]}).to_frame()
    assert frame.date.astype(str).tolist() == expected["dates"]
    assert_allclose([frame["mean"], frame.upper], [expected["mean"], expected["upper"]], rtol=1e-9)
    assert_allclose(fit.stderr["unemp"], expected["stderr"])


@pytest.mark.parametrize("name", ["format_1_calendars", "format_2"])
def test_every_released_calendar_still_continues(name, tmp_path):
    fit = jt.load(RELEASED.with_stem(name))
    expected = json.loads(RELEASED.with_name(f"{name}.json").read_text())
    fit.save(tmp_path / "again.npz")
    for copy in (fit, jt.load(tmp_path / "again.npz")):
        frame = copy.forecast(3, expected.get("exog")).to_frame()
        assert json.loads(json.dumps(copy.ids.tolist())) == expected["ids"]
        assert frame.ds.astype(str).tolist() == expected["dates"]
        assert_allclose(frame["mean"], expected["mean"], rtol=1e-9)


def test_saved_powers_and_calibration_still_hold():
    fit = jt.load(RELEASED.with_stem("format_2_calibrated"))
    expected = json.loads(RELEASED.with_name("format_2_calibrated.json").read_text())
    assert fit.power.tolist() == expected["power"]
    assert_allclose(fit.forecast(3).upper, expected["upper"], rtol=1e-9)


def test_the_file_is_little_larger_than_the_data(tmp_path):
    values = np.random.default_rng(0).normal(size=200 * 100)
    frame = pd.DataFrame(
        {
            "unique_id": np.repeat(range(200), 100),
            "ds": np.tile(pd.date_range("2000", periods=100, freq="MS"), 200),
            "y": values,
        }
    )
    fit = jt.fit(AR1, frame)
    fit.save(tmp_path / "fit.npz")
    assert (tmp_path / "fit.npz").stat().st_size < 1.2 * values.nbytes
    assert len(pickle.dumps(fit[3])) < 6000


def test_damage_anywhere_is_noticed_or_harmless(saved):
    whole, expected = saved.read_bytes(), jt.load(saved)
    for position in range(0, len(whole), 7):
        saved.write_bytes(
            whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :]
        )
        try:
            found = jt.load(saved)
        except ValueError as error:
            assert "damaged" in str(error)
        else:
            assert_array_equal(found.residuals, expected.residuals)
            assert_array_equal(found.cov, expected.cov)
    for content in (whole[:-30], b"", b"text"):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or is not a saved jaxts fit"):
            jt.load(saved)


def test_a_newer_file_says_to_upgrade(saved):
    np.savez(saved, header=np.frombuffer(b'{"format": "jaxts.Fit", "version": 99}', np.uint8))
    with pytest.raises(ValueError, match="newer jaxts, in format version 99"):
        jt.load(saved)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    before, fit = saved.read_bytes(), jt.fit(AR1, -Y)

    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        fit.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("name", ["format_3", "format_3_levels"])
def test_format_3_still_opens(name):
    found = figures(jt.load(RELEASED.with_stem(name)))
    expected = json.loads(RELEASED.with_name(f"{name}.json").read_text())
    assert found.pop("status") == expected.pop("status")
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values)


def test_format_5_still_opens():
    found = write_format_5.figures(jt.load(RELEASED.with_stem("format_5")))
    expected = json.loads(RELEASED.with_name("format_5.json").read_text())
    assert found.pop("groups") == expected["groups"]
    for key, values in found.items():
        np.testing.assert_allclose(values, expected[key])


@pytest.mark.parametrize("name", write_state_spaces.FITS)
def test_state_space_fits_still_open(name):
    found = write_state_spaces.figures(jt.load(RELEASED.with_stem(f"format_5_{name}")))
    expected = json.loads(RELEASED.with_name("format_5_state_spaces.json").read_text())[name]
    assert found.pop("words") == expected["words"]
    for key, values in found.items():
        np.testing.assert_allclose(values, expected[key])


@pytest.mark.parametrize("name", write_volatilities.MODELS)
def test_volatility_fits_still_open(name):
    fit = jt.load(RELEASED.with_stem(f"format_5_{name}"))
    found = write_volatilities.figures(fit)
    expected = json.loads(RELEASED.with_name("format_5_volatilities.json").read_text())[name]
    assert found["words"] == expected["words"] and fit.model.hold_back == 2
    np.testing.assert_allclose(found["numbers"], expected["numbers"])


def test_format_4_still_opens():
    found = write_format_4.figures(jt.load(RELEASED.with_stem("format_4")))
    expected = json.loads(RELEASED.with_name("format_4.json").read_text())
    assert [found.pop(x) for x in ("names", "periods")] == [expected["names"], expected["periods"]]
    for key, values in found.items():
        np.testing.assert_allclose(values, expected[key])
