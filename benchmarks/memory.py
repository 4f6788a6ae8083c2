"""The peak memory of large jobs, each in a fresh process."""

from benchmarks.processes import with_peak_memory
from benchmarks.reporting import table

_SETUP = """
import numpy as np, jaxts as jt
from scipy.signal import lfilter
random, model = np.random.default_rng(0), jt.ARIMA((1, 0, 0))
def series(*shape):
    return lfilter([1], [1, -0.6], random.normal(size=shape))
"""
_JOBS = {
    "A fit of 100 points": "jt.fit(model, series(100))",
    "A fit of 50,000 points with 100 regressors": (
        "jt.fit(model, series(50_000), random.normal(size=(50_000, 100)))"
    ),
    "The same with 500,000 points, which are 0.4 GB": (
        "jt.fit(model, series(500_000), random.normal(size=(500_000, 100)))"
    ),
    "`backtest(origins=4000, refit=None)` on 40,000 points": (
        "jt.backtest(model, series(40_000), origins=4000, refit=None)"
    ),
    "The same with ten times the origins and points": (
        "jt.backtest(model, series(400_000), origins=40_000, refit=None)"
    ),
    "`Fit.simulate` of 0.8 GB of paths": "jt.fit(model, series(100)).simulate(1000, paths=100_000)",
}


def memory():
    rows = [[name, f"{with_peak_memory(_SETUP + job)[1]:.2f}"] for name, job in _JOBS.items()]
    table("Peak memory with an AR(1), in a fresh process", ["Job", "GB"], rows)
