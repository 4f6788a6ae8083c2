"""Scores on the competitions' held-out values, and statsforecast's on all of their series.

Those take it an hour, so they are stored. `make bench ARGS=statsforecast` makes them again.
"""

import json
import time
import warnings
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.tools import process_pool

SETS = list(product(("M3", "Tourism"), ("monthly", "quarterly", "yearly")))
PEERS = ("AutoARIMA", "AutoETS", "AutoTheta")
STORED = Path(__file__).with_name("statsforecast.json")
SAMPLE = 48


def scores(name, kind, *columns):
    return measures(*workloads.competition(kind, name), *columns)


def columns_of(forecast):
    """What `measures` takes of a forecast at both levels."""
    ends = [side[level] for level in (0.8, 0.95) for side in (forecast.lower, forecast.upper)]
    return np.array([forecast.mean, *ends])


def measures(past, actual, period, mean, lower_80, upper_80, lower_95, upper_95):
    """MASE, the coverage at both levels, and the mean scaled interval score at 95%."""
    scale = np.array([np.abs(y[period:] - y[:-period]).mean() for y in past])[:, None]
    misses = np.maximum(lower_95 - actual, 0) + np.maximum(actual - upper_95, 0)
    return {
        "mase": np.mean(np.abs(actual - mean) / scale),
        "coverage_80": np.mean((lower_80 <= actual) & (actual <= upper_80)),
        "coverage_95": np.mean((lower_95 <= actual) & (actual <= upper_95)),
        "msis": np.mean((upper_95 - lower_95 + 40 * misses) / scale),
    }


def peer_forecast(peer, period, steps, y):
    """The columns that `scores` takes."""
    from statsforecast import models

    with warnings.catch_warnings(action="ignore"):
        found = getattr(models, peer)(season_length=period).forecast(y, steps, level=[80, 95])
    return np.array([found[name] for name in ("mean", "lo-80", "hi-80", "lo-95", "hi-95")])


def peer_seconds(name, kind):
    """AutoARIMA's time on all cores, scaled up from an even sample and with no start-up."""
    past, actual, period = workloads.competition(kind, name)
    some = [past[i] for i in np.linspace(0, len(past) - 1, SAMPLE).astype(int)]
    list(process_pool().map(partial(peer_forecast, "AutoARIMA", 1, 1), some[:8]))
    start = time.perf_counter()
    list(process_pool().map(partial(peer_forecast, "AutoARIMA", period, actual.shape[1]), some))
    return (time.perf_counter() - start) * len(past) / SAMPLE


def stored(name, kind, peer):
    return json.loads(STORED.read_text())[f"{name} {kind}"][peer]


def store():
    found = {"version": version("statsforecast")}
    for (name, kind), peer in product(SETS, PEERS):
        past, actual, period = workloads.competition(kind, name)
        rows = process_pool().map(partial(peer_forecast, peer, period, actual.shape[1]), past)
        columns = np.array(list(rows)).swapaxes(0, 1)
        found.setdefault(f"{name} {kind}", {})[peer] = scores(name, kind, *columns)
    STORED.write_text(json.dumps(found, indent=2) + "\n")
