"""Writes the volatility models' files: `python -m tests.fitting.write_volatilities`.

Run it only while those are unreleased. After that the files stand for what users have saved.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxts as jt

RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.exponential(size=(121, 2)), columns=["price", "news"])
Y = RANDOM.standard_t(5, 120) * np.sqrt(1 + X["news"][:120].to_numpy())
MODELS = {
    "egarch": jt.EGARCH(leverage=False, variance_exog="news"),
    "aparch": jt.APARCH(shocks="skewt", leverage=False),
    "heavy": jt.ARIMA((1, 0, 0), shocks="t"),
}


def figures(fit):
    ahead = fit.forecast(1, X[120:].to_numpy())
    return {"words": [*fit.names, str(fit.model)], "numbers": [fit.aic, *np.ravel(ahead.lower)]}


def main():
    found = {}
    for name, model in MODELS.items():
        fit = jt.fit(model, Y, X[:120], hold_back=2)
        fit.save(Path(__file__).with_name(f"format_5_{name}.npz"))
        found[name] = figures(fit)
    Path(__file__).with_name("format_5_volatilities.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main()
