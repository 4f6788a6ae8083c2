"""`make test-gpu`: each model's fits, gradients and forecasts on the GPU, against the CPU's."""

import sys
import warnings
from contextlib import contextmanager
from typing import NamedTuple

import jax
import numpy as np

import jaxts as jt
from jaxts.backend.platforms import accelerator_path
from jaxts.execution.devices import MIN_BATCH_SIZE


class Case(NamedTuple):
    model: jt.Model
    params: dict
    method: str | None = None
    gaps: bool = False


def noisy_ar(params):
    return {"transition": params.phi, "design": 1.0, "state_cov": params.q, "obs_var": 1.0}


NOISY_AR = {"phi": jt.constraints.interval(-1, 1), "q": jt.constraints.variance}
TREND = {"sigma2": 1.0, "var_level": 0.3, "var_slope": 0.01, "var_season4": 0.05}
SMOOTHING = {"alpha": 0.3, "gamma": 0.1, "initial_level": 100.0, "sigma2": 1e-3}
ARMA = {"ar": [0.6], "ma": [0.3], "mean": 1.0}
VOLATILITY = {"omega": 0.1, "alpha": [0.15], "beta": [0.7]}
CASES = {
    "ARMA": Case(jt.ARIMA((1, 0, 1)), ARMA),
    "ARMA, conditional": Case(jt.ARIMA((1, 0, 1)), ARMA, "conditional"),
    "ARMA with gaps": Case(jt.ARIMA((1, 0, 1)), ARMA, gaps=True),
    "ARMA with a regressor": Case(jt.ARIMA((1, 0, 1)), ARMA | {"beta": [2.0]}),
    "Airline": Case(jt.ARIMA((0, 1, 1), (0, 1, 1, 12)), {"ma": [-0.4], "sma": [-0.5]}),
    "ARFIMA": Case(jt.ARFIMA(0, 0), {"d": 0.3}, "exact"),
    "ARFIMA, conditional": Case(jt.ARFIMA(0, 0), {"d": 0.3}, "conditional"),
    "GARCH": Case(jt.GARCH(1, 1), VOLATILITY),
    "GARCH with gaps": Case(jt.GARCH(1, 1), VOLATILITY, gaps=True),
    "GJR with t shocks": Case(
        jt.GARCH(1, 1, leverage=True, shocks="t"), VOLATILITY | {"gamma": [0.1], "nu": 6.0}
    ),
    "Structural": Case(jt.Structural(slope=True, seasons=4), TREND),
    "Structural with gaps": Case(jt.Structural(slope=True, seasons=4), TREND, gaps=True),
    "StateSpace": Case(jt.StateSpace(noisy_ar, NOISY_AR, diffuse=False), {"phi": 0.8, "q": 2.0}),
    "EGARCH": Case(jt.EGARCH(), {"alpha": [0.2], "gamma": [-0.1], "beta": [0.9]}),
    "APARCH": Case(jt.APARCH(shocks="skewt"), VOLATILITY | {"gamma": [0.3], "skew": -0.2}),
    "ETS": Case(jt.ETS("mul", None, "mul", 4), SMOOTHING),
}
# The largest difference allowed: in log-likelihood for fits, and else as a share of the values.
TOLERANCES = {"fits": 1e-4, "gradients": 1e-7, "forecasts": 1e-8}
STEPS = 12


@contextmanager
def on(device):
    # The accelerator's path is a GPU's own. It is named so that a CPU can stand in for one.
    with jax.default_device(device), accelerator_path():
        yield


def differences(case, device, count=4 * MIN_BATCH_SIZE, length=500):
    """How far the device's results lie from the CPU's, on simulated series."""
    model, params, cpu = case.model, case.model.params(**case.params), jax.devices("cpu")[0]
    method = case.method or model.methods[0]
    random, exog, future = np.random.default_rng(0), None, None
    if isinstance(model, jt.ARIMA) and params.beta.size:
        exog, future = np.split(random.normal(size=(length + STEPS, 1)), [length])
    with jax.default_device(cpu):
        many = jax.tree.map(lambda x: np.broadcast_to(x, (count, *np.shape(x))), params)
        y = np.array(jt.simulate(model, many, 0, length, exog))
    if case.gaps:
        y[:, 1:-1][random.random((count, length - 2)) < 0.03] = np.nan

    def loglik(params, y):
        return jt.loglik(model, params, y, exog, method=method, gaps=case.gaps)

    def results(engine):
        fit = jt.fit(model, y, exog, method=method, engine=engine, progress=False)
        ahead = jt.forecast(model, params, y, exog, STEPS, future_exog=future, method=method)
        with jax.enable_x64(True):
            gradients = jax.jit(jax.vmap(jax.grad(loglik), (None, 0)))(params, y)
            gradients = np.asarray(model.flatten(gradients))
        return fit.loglik, gradients, np.array([ahead.lower, ahead.upper])

    with jax.default_device(cpu):
        expected = results("serial")
    with on(device):
        found = results("wide")
    scales = 1, np.abs(expected[1]).max(), np.abs(expected[2]).max()
    every = zip(TOLERANCES, found, expected, scales, strict=True)
    return {name: np.abs(a - b).max() / scale for name, a, b, scale in every}


def main():
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        print("JAX finds no GPU here, so nothing was checked.")
        return 0
    # Falling back on the CPU would pass every comparison.
    warnings.filterwarnings("error", "The device|This JAX release has moved what")
    warnings.simplefilter("ignore", jt.SeriesWarning)
    print(f"Largest differences between {device.device_kind} and the CPU:", flush=True)
    failures = 0
    for name, case in CASES.items():
        found = differences(case, device)
        wrong = [what for what, most in TOLERANCES.items() if not found[what] <= most]
        figures = ", ".join(f"{what} {value:.1e}" for what, value in found.items())
        print(f"{name}: {figures}: {'WRONG ' + ', '.join(wrong) if wrong else 'ok'}", flush=True)
        failures += bool(wrong)
    print(f"{failures} of {len(CASES)} cases differ.")
    return min(failures, 1)


if __name__ == "__main__":
    sys.exit(main())
