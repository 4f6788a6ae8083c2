"""The cost of one more value, after a short history and a long one."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxts as jt
from benchmarks.reporting import figure, median_seconds, table

HISTORIES, STEPS, APPENDS = (100, 100_000), 2_000, 200
MODELS = {
    jt.ARIMA((1, 0, 1)): {"ar": 0.6, "ma": 0.3},
    jt.ARIMA((0, 1, 1), (0, 1, 1, 12)): {"ma": -0.4, "sma": -0.6},
    jt.GARCH(): {"alpha": 0.1, "beta": 0.85},
}


def streaming():
    rows = []
    for model, values in MODELS.items():
        params = model.params(**values)
        y = jt.simulate(model, params, 0, max(HISTORIES) + STEPS)
        for work, seconds in (
            ("`update` and `forecast` in `lax.scan`", partial(_in_a_scan, model, params, y)),
            ("`Fit.append` and `Fit.forecast`", partial(_appending, model, y)),
            ("`forecast` from the whole series", partial(_refiltering, model, params, y)),
        ):
            rows.append([model, work, *(figure(1e6 * seconds(size)) for size in HISTORIES)])
    header = ["Model", "A step", *(f"After {size:,} values" for size in HISTORIES)]
    table("One new value and a forecast of 12 steps, warm: µs", header, rows)


def _in_a_scan(model, params, y, size):
    def step(state, value):
        state = jt.update(model, params, state, value)
        return state, jt.forecast(model, params, state, 12).upper

    with jax.enable_x64(True):
        start, later = jt.filter_state(model, params, jnp.asarray(y[:size])), y[size:][:STEPS]
        run = jax.jit(partial(jax.lax.scan, step))
        expected = jt.forecast(model, params, y[: size + STEPS], 12).upper
        np.testing.assert_allclose(run(start, later)[1][-1], expected, rtol=1e-6)
        return median_seconds(lambda: jax.block_until_ready(run(start, later))) / STEPS


def _appending(model, y, size):
    fit, later = jt.fit(model, y[:size], progress=False), iter(y[size:])

    def step():
        nonlocal fit
        fit = fit.append(next(later))
        fit.forecast(12)

    return median_seconds(step, APPENDS)


def _refiltering(model, params, y, size):
    with jax.enable_x64(True):
        run, data = (
            jax.jit(lambda y: jt.forecast(model, params, y, 12).upper),
            jnp.asarray(y[:size]),
        )
        return median_seconds(lambda: run(data).block_until_ready(), 25)
