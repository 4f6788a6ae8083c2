"""Writes the state-space models' files: `python -m tests.fitting.write_state_spaces`.

Run it only while those are unreleased. After that the files stand for what users have saved.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxts as jt

RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.normal(size=(42, 2)), columns=["price", "market"])
Y = 50 + np.arange(40) + np.resize([4, 0, -3, -1], 40) + RANDOM.normal(size=(2, 40))


def walk(params, x):
    return {"transition": 1.0, "design": 2 + x[0] / 10, "state_cov": params.q, "obs_var": 1.0}


OWN = jt.StateSpace(walk, {"q": jt.constraints.variance}, states=["level"], covariates="market")
STRUCTURAL = jt.Structural(seasons=[4, 9.5], cycle=(3, 8), drifting="market", harmonics=1)
FITS = {
    "structural": lambda: jt.fit(STRUCTURAL, Y, X[:40]),
    "own": lambda: jt.fit(OWN, Y, X[:40]),
    "ets": lambda: jt.auto_ets([Y[0], Y[1] - np.arange(40)], X[:40], period=4),
}


def figures(fit):
    chosen = fit._state.candidates is not None
    return {
        "words": [*fit.names, *map(str, fit.candidates["season"] if chosen else [fit.model])],
        "stderr": np.ravel(fit.forecast(2, X[40:].to_numpy()).stderr).tolist(),
        "level": np.ravel(fit.components().mean["level"])[::9].tolist(),
        "aic": fit.aic.tolist(),
    }


def main():
    found = {}
    for name, make in FITS.items():
        fit = make()
        fit.save(Path(__file__).with_name(f"format_5_{name}.npz"))
        found[name] = figures(fit)
    Path(__file__).with_name("format_5_state_spaces.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main()
