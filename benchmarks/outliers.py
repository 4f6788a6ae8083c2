"""How often the search finds an outlier and its kind, and how often it flags a clean series."""

import warnings
from functools import partial

import numpy as np
from scipy.signal import lfilter

from benchmarks.reporting import table

SIZE, SERIES, SEED = 7.0, 200, 1
KINDS = {"additive": 0.0, "level shift": 1.0, "temporary change": 0.7}
AIRLINE_AR = np.convolve([1, -1], [1, *[0] * 11, -1])
AIRLINE_MA = np.convolve([1, -0.4], [1, *[0] * 11, -0.6])
# The orders, and the AR and MA polynomials with any differences multiplied in.
PROCESSES = {
    "White noise": ([(0, 0, 0)], [1], [1]),
    "AR(1), 0.5": ([(1, 0, 0)], [1, -0.5], [1]),
    "AR(1), 0.9": ([(1, 0, 0)], [1, -0.9], [1]),
    "MA(1), 0.6": ([(0, 0, 1)], [1], [1, 0.6]),
    "ARMA(1,1), 0.7 and 0.3": ([(1, 0, 1)], [1, -0.7], [1, 0.3]),
    "Random walk": ([(0, 1, 0)], [1, -1], [1]),
    "IMA(1,1), -0.6": ([(0, 1, 1)], [1, -1], [1, -0.6]),
    "Airline": ([(0, 1, 1), (0, 1, 1, 12)], AIRLINE_AR, AIRLINE_MA),
}
AUTOMATIC = ("White noise", "AR(1), 0.5", "Random walk")


def clean(name, length, count, random):
    _, ar, ma = PROCESSES[name]
    return lfilter(ma, ar, random.normal(size=(count, 200 + length)))[:, 200:]


def rates(fit, name, length, count, seed, size=SIZE):
    """The share flagged of clean series, and by kind the shares found and found as that kind."""
    random = np.random.default_rng(seed)
    y = clean(name, length, count, random)
    results = [len(set(fit(y).outliers.to_frame()["unique_id"])) / count]
    for kind, persistence in KINDS.items():
        starts = random.integers(length // 10, length - length // 10, count)
        elapsed = np.arange(length) - starts[:, None]
        effect = np.where(elapsed >= 0, persistence ** np.maximum(elapsed, 0), 0)
        y = clean(name, length, count, random) + size * random.choice([-1, 1], (count, 1)) * effect
        found = fit(y).outliers.to_frame()
        found = found[found["time"] == starts[found["unique_id"]]]
        results += [found["unique_id"].nunique() / count, (found["kind"] == kind).sum() / count]
    return results


def row(fit, name, length, count, seed):
    with warnings.catch_warnings(action="ignore"):
        flagged, *found = rates(
            partial(fit, outliers=True, progress=False), name, length, count, seed
        )
    pairs = (f"{a:.1%}, {b:.1%}" for a, b in zip(found[::2], found[1::2], strict=True))
    return [name, length, f"{flagged:.1%}", *pairs]


def outliers(seed=SEED):
    import jaxts as jt

    header = ["Process", "Length", "Clean series flagged", *map(str.capitalize, KINDS)]
    rows = [
        row(partial(jt.fit, jt.ARIMA(*orders)), name, length, SERIES, seed)
        for name, (orders, _, _) in PROCESSES.items()
        for length in (60, 200)
    ]
    table(f"Outliers of {SIZE:g} deviations, by fit: found, and as the right kind", header, rows)
    rows = [row(partial(jt.auto_arima, period=1), x, 100, SERIES, seed) for x in AUTOMATIC]
    table("The same by auto_arima", header, rows)
