"""The code of `make test-gpu`, with the CPU standing in for a GPU."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxts as jt
from tests import gpu


def test_a_simulated_device_agrees_with_the_cpu():
    case = gpu.Case(jt.ARIMA((0, 0, 0), trend="n"), {"sigma2": 2.0})
    found = gpu.differences(case, jax.devices("cpu")[0], count=4, length=30)
    assert all(found[what] <= most for what, most in gpu.TOLERANCES.items())


def test_every_model_has_a_case():
    public = {getattr(jt, name) for name in jt.__all__}
    models = {x for x in public if isinstance(x, type) and hasattr(x, "constrain")}
    assert {type(case.model) for case in gpu.CASES.values()} == models - {jt.Model}
    for case in gpu.CASES.values():
        case.model.params(**case.params)


@pytest.mark.parametrize(
    ("platform", "difference", "code", "text"),
    [("cpu", 0, 0, "no GPU"), ("gpu", 0, 0, "ok"), ("gpu", np.nan, 1, "WRONG fits")],
)
def test_the_verdict(monkeypatch, capsys, platform, difference, code, text):
    device = SimpleNamespace(platform=platform, device_kind="a simulation")
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    monkeypatch.setattr(gpu, "differences", lambda *_: dict.fromkeys(gpu.TOLERANCES, difference))
    assert gpu.main() == code and text in capsys.readouterr().out
