import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize, signal

import jaxts as jt
from tests.oracles import arma_series

Y = 5 + arma_series(0, 150, [0.7], [0.3])


def test_periodogram_and_memory_estimates():
    series = [Y, Y[:101]]
    found, gph, whittle = jt.periodogram(series), jt.gph(series), jt.local_whittle(series)
    for i, y in enumerate(series):
        frequency, power = (x[1:] for x in signal.periodogram(y, fs=2 * np.pi))
        power = power / np.where(np.isclose(frequency, np.pi), 1, 2)
        assert_allclose(
            [found.frequency[i, : power.size], found.power[i, : power.size]],
            [frequency, power],
            rtol=1e-8,
        )
        m = int(y.size**0.5)
        assert_allclose(
            gph.d[i],
            -np.polyfit(2 * np.log(2 * np.sin(frequency[:m] / 2)), np.log(power[:m]), 1)[0],
        )
        w, ordinates = frequency[: int(y.size**0.65)], power[: int(y.size**0.65)]
        best = optimize.minimize_scalar(
            lambda d, w=w, x=ordinates: np.log(np.mean(w ** (2 * d) * x)) - 2 * d * np.log(w).mean()
        )
        assert_allclose([whittle.d[i], whittle.stderr[i]], [best.x, 0.5 / w.size**0.5], atol=1e-6)
