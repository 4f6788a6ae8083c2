"""How time grows with the number and the length of series, and what a million series take."""

from functools import partial

import numpy as np

import jaxts as jt
from benchmarks import workloads
from benchmarks.processes import with_peak_memory
from benchmarks.reporting import figure, median_seconds, table

MODEL = jt.ARIMA((1, 0, 1))

_MILLION = """
import time, numpy as np, jaxts as jt
y = np.random.default_rng(0).normal(size=(1_000_000, 100))
for t in range(99, 0, -1):
    y[:, t] += 0.3 * y[:, t - 1]
for t in range(1, 100):
    y[:, t] += 0.7 * y[:, t - 1]
start = time.perf_counter()
fit = jt.fit(jt.ARIMA((1, 0, 1)), y, progress=False)
print(time.perf_counter() - start, fit.ok.mean())
"""


def growth():
    from scipy.signal import lfilter

    def fit(y):
        return jt.fit(MODEL, y, engine="serial", progress=False)

    rows, random = [], np.random.default_rng(0)
    for name, call, shapes in (
        ("`fit`", fit, [(n, 500) for n in (1_000, 10_000, 100_000)]),
        ("`fit`", fit, [(8, 10**k) for k in range(3, 7)]),
        ("`adf`", jt.adf, [(1, 10**k) for k in range(3, 7)]),
    ):
        before = None
        for shape in shapes:
            y = lfilter([1, 0.3], [1, -0.6], random.normal(size=shape))
            seconds = median_seconds(partial(call, y), 1 if y.size > 10**7 else 7)
            ratio = f"{seconds / before:.1f}×" if before else ""
            rows.append([name, f"{shape[0]:,}", f"{shape[1]:,}", figure(seconds), ratio])
            before = seconds
    header = ["Call", "Series", "Points", "Seconds", "Over the row above"]
    table("Growth on ARMA(1,1) series, warm", header, rows)


def million():
    (seconds, ok), gigabytes = with_peak_memory(_MILLION)
    row = [figure(float(seconds)), f"{gigabytes:.2f}", f"{float(ok):.1%}"]
    table(
        "A million ARMA(1,1) series of 100 points, cold",
        ["Seconds", "Peak GB, the data included", "ok"],
        [row],
    )


def frames():
    import pandas
    import polars

    from jaxts.inputs.reading import read

    count, length = 100_000, 100
    frame = pandas.DataFrame(
        {
            "unique_id": np.repeat([f"series {i}" for i in range(count)], length),
            "ds": np.tile(pandas.date_range("2000", periods=length, freq="MS"), count),
            "y": np.ravel(workloads.simulated(1000, length, 1, 1) * (count // 1000)),
        }
    )
    forms = {
        "pandas": frame,
        "pandas, shuffled": frame.sample(frac=1, random_state=0),
        "Polars": polars.from_pandas(frame),
    }
    rows = [
        [f"Reading: {name}", figure(median_seconds(lambda x=x: read(x, None, {}), 3))]
        for name, x in forms.items()
    ]
    panel = read(frame, None, {})
    jt.fit(MODEL, panel.take(np.arange(100)), engine="serial", progress=False)
    rows.append(
        [
            "Fitting ARMA(1,1)",
            figure(median_seconds(lambda: jt.fit(MODEL, panel, progress=False), 1, warm=False)),
        ]
    )
    table("A long frame of 100,000 series of 100 months", ["Step", "Seconds"], rows)
