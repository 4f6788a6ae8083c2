"""Monte Carlo coverage of intervals, and the speed of tests and of long-memory fits."""

import os
import subprocess
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import jaxts as jt
from benchmarks import workloads
from benchmarks.processes import with_peak_memory
from benchmarks.reporting import figure, median_seconds, table
from benchmarks.tools import TOOLS, run_r

_ARFIMA = """
import sys, time, numpy as np, jaxts as jt
y, order = np.loadtxt(sys.argv[1], skiprows=1, usecols=2), int(sys.argv[2])
for _ in range(2):
    start = time.perf_counter()
    fit = jt.fit(jt.ARFIMA(order, order), np.abs(y), method=sys.argv[3], progress=False)
print(time.perf_counter() - start, fit.coef["d"], fit.stderr["d"])
"""


def coverage(count=4000, length=500, steps=12):
    seasonal = (
        np.convolve([1, -0.4], [1, *[0] * 11, -0.6]),
        np.convolve([1, -1], [1, *[0] * 11, -1]),
    )
    cases = [
        (jt.ARIMA((1, 0, 1)), ([1, 0.3], [1, -0.6]), [0.6, 0.3, 0, 1]),
        (jt.ARIMA((2, 0, 0)), ([1], [1, -0.5, 0.3]), [0.5, -0.3, 0, 1]),
        (jt.ARIMA((0, 1, 1), (0, 1, 1, 12)), seasonal, [-0.4, -0.6, 1]),
    ]
    rows = []
    for model, polynomials, truth in cases:
        y = lfilter(
            *polynomials, np.random.default_rng(0).normal(size=(count, 200 + length + steps))
        )[:, 200:]
        fit = jt.fit(model, y[:, :length], progress=False)
        ahead = fit.forecast(steps)
        covered = ((ahead.lower <= y[:, length:]) & (y[:, length:] <= ahead.upper)).mean(axis=0)
        rows.append(
            [model, _shares(fit.conf_int(), truth), f"{covered.min():.1%} to {covered.max():.1%}"]
        )
    # Each end of a profile interval takes several refits, so this row has fewer series.
    model, truth = jt.ARIMA((3, 0, 0)), [1.2, 0.1, -0.31]
    shocks = np.random.default_rng(0).normal(size=(count // 4, 2300))
    fit = jt.fit(model, lfilter([1], [1, *np.negative(truth)], shocks)[:, 2000:], progress=False)
    profiles = fit.conf_int(method="profile", names=fit.names[:3])
    rows.append([f"{model}, by profile: {len(fit):,} series of 300", _shares(profiles, truth), ""])
    table(
        f"Coverage of 95% intervals: {count:,} series of {length} points",
        ["Model", "Parameters", f"Forecasts, steps 1 to {steps}"],
        rows,
    )


def _shares(intervals, truth):
    return ", ".join(
        f"{name} {np.mean((ends[:, 0] <= x) & (x <= ends[:, 1])):.1%}"
        for (name, ends), x in zip(intervals.items(), truth, strict=True)
    )


def tests(count=10_000, sample=300):
    from statsmodels.stats.diagnostic import acorr_ljungbox
    from statsmodels.tsa.stattools import adfuller

    y, rows = np.array(workloads.simulated(count, 500, 1, 1)), []
    cases = {
        "ADF, lags by AIC": (jt.adf, adfuller),
        "ADF, 4 lags": (lambda y: jt.adf(y, 4), lambda y: adfuller(y, 4, autolag=None)),
        "Ljung-Box, 10 lags": (lambda y: jt.ljung_box(y, 10), lambda y: acorr_ljungbox(y, [10])),
    }
    for name, (own, peer) in cases.items():
        calls = partial(own, y), lambda peer=peer: [peer(row) for row in y[:sample]]
        with warnings.catch_warnings(action="ignore"):
            turns = [[median_seconds(call, 1, warm=False) for call in calls] for _ in range(4)]
        first, second = np.median(turns[1:], axis=0) * [1, count / sample]
        rows.append([name, figure(first), figure(second), f"{second / first:.1f}×"])
    table(
        f"Tests on {count:,} series of 500 points: seconds, warm",
        ["Test", "jaxts", "statsmodels loop", "Lead"],
        rows,
    )


def long_memory():
    path = Path(
        os.environ.get("JAXTS_BOOK_DATA", Path(__file__).parents[2] / "shared" / "data"),
        "d-ibm3dx7008.txt",
    )
    if not path.exists():
        print("\nLong memory: skipped, since JAXTS_BOOK_DATA holds no d-ibm3dx7008.txt.")
        return
    has_peer = (
        "R" in TOOLS
        and not subprocess.run(
            ["Rscript", "-e", "library(fracdiff)"], capture_output=True
        ).returncode
    )
    y, rows = np.abs(np.loadtxt(path, skiprows=1, usecols=2)), []
    for order in (0, 1):
        d, peer = run_r("fracdiff.R", [y], order, order) if has_peer else (None, None)
        for method in ("exact", "conditional"):
            output, gigabytes = with_peak_memory(_ARFIMA, path, order, method)
            seconds, own, stderr = map(float, output)
            other = (
                [f"{d[0][0]:.3f}", figure(peer), f"{seconds / peer:.0f}×"] if has_peer else [""] * 3
            )
            rows.append(
                [
                    f"({order},d,{order}), {method}",
                    f"{own:.3f} ({stderr:.3f})",
                    figure(seconds),
                    f"{gigabytes:.2f}",
                    *other,
                ]
            )
    header = [
        "ARFIMA",
        "d (stderr)",
        "Seconds",
        "Peak GB",
        "fracdiff's d",
        "Its seconds",
        "jaxts takes",
    ]
    table("Long memory: 9,845 absolute daily returns, warm", header, rows)
