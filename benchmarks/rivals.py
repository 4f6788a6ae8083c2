"""statsforecast's scores on every competition series. They take hours, so they are stored.

`python -m benchmarks.rivals` runs the models again and rewrites rivals.json.
"""

import json
import time
import warnings
from importlib.metadata import version
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import workloads

STORE = Path(__file__).with_suffix(".json")
MODELS = ("AutoARIMA", "AutoETS", "AutoTheta")
SETS = tuple(product(("M3", "Tourism"), ("yearly", "quarterly", "monthly")))


def scores(past, held_out, period, mean, lower_80, upper_80, lower_95, upper_95):
    """Means over the series and the steps. The interval score is that of the 95% intervals."""
    scale = np.array([np.abs(y[period:] - y[:-period]).mean() for y in past])[:, None]
    misses = np.maximum(lower_95 - held_out, 0) + np.maximum(held_out - upper_95, 0)
    return {
        "mase": np.mean(np.abs(held_out - mean) / scale),
        "coverage_80": np.mean((lower_80 <= held_out) & (held_out <= upper_80)),
        "coverage_95": np.mean((lower_95 <= held_out) & (held_out <= upper_95)),
        "interval_score": np.mean((upper_95 - lower_95 + 2 / 0.05 * misses) / scale),
    }


def measure(model, name, kind):
    """One model's scores on one set, and the processor's seconds."""
    from statsforecast import models

    past, held_out, period = workloads.competition(kind, name)
    rival, start = getattr(models, model)(season_length=period), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        found = [rival.forecast(y, held_out.shape[1], level=[80, 95]) for y in past]
    seconds = time.process_time() - start
    keys = "mean", "lo-80", "hi-80", "lo-95", "hi-95"
    columns = (np.array([one[key] for one in found]) for key in keys)
    return scores(past, held_out, period, *columns) | {"core_seconds": seconds}


def stored():
    return json.loads(STORE.read_text())


if __name__ == "__main__":
    results = {"statsforecast": version("statsforecast")}
    for model, (name, kind) in product(MODELS, SETS):
        results.setdefault(model, {})[f"{name} {kind}"] = measure(model, name, kind)
        STORE.write_text(json.dumps(results, indent=1) + "\n")
