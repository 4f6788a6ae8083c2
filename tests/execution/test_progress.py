import time

import jax
import numpy as np
import pytest

import jaxts as jt
from jaxts.execution import compiling, progress


def test_the_bar_counts_series(capsys):
    y = np.random.default_rng(0).normal(size=(7, 50))
    jt.fit(jt.ARIMA((1, 0, 0)), y, progress=True)
    assert "7/7" in capsys.readouterr().err
    jt.fit(jt.ARIMA((1, 0, 0)), y, progress=False)
    assert not capsys.readouterr().err


def test_the_bar_says_when_it_is_compiling(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_LONG_COMPILATION", 0.0)
    for show, said in ((None, True), (False, False)):
        with progress.Progress(1, show), jax.enable_x64(True):
            compiling.executable(lambda x: time.sleep(0.3) or x, (), (np.zeros(1),))(np.zeros(1))
        assert ("compiling" in capsys.readouterr().err) == said


def test_no_bar_or_timer_outlives_a_failed_compilation():
    before = set(progress._COMPILATIONS)
    with pytest.raises(ZeroDivisionError), progress.Progress(1, None):
        compiling.executable(lambda x: 1 / 0, (), (np.zeros(1),))
    assert not progress._OPEN and before >= progress._COMPILATIONS


def test_profile_intervals_have_a_bar(capsys, monkeypatch):
    fit = jt.fit(jt.ARIMA((1, 0, 0)), np.random.default_rng(0).normal(size=50), progress=False)
    monkeypatch.setattr(progress, "_LONG_WORK", 0.0)
    fit.conf_int(method="profile", names=["ar1", "mean"])
    assert "0/2" in capsys.readouterr().err
