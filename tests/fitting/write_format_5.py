"""Writes format_5.npz and what it must give: `python -m tests.fitting.write_format_5`.

Run it only while version 5 is unreleased. After that the file stands for what users have saved.
"""

import json
from pathlib import Path

import numpy as np

import jaxts as jt
from tests.panels import long_frame, shops

FRAME = long_frame(*shops(count=8, length=16))


def figures(fit):
    """All that version 5 added shows in these."""
    population = fit.population
    new = fit.apply(FRAME.tail(1).assign(item=9))
    return {
        "groups": population.groups.tolist(),
        "table": np.ravel(population.to_frame()[["estimate", "stderr"]]).tolist(),
        "spread": population.spread["price"].tolist(),
        "loglik": population.loglik.tolist(),
        "aic": fit.aic.tolist(),
        "new": np.ravel(list(new.coef.values())).tolist(),
    }


def main():
    options = {"shared": ["ar1"], "pooled": ["price"], "groups": "store"}
    fit = jt.fit(jt.ARIMA((1, 0, 0)), FRAME, ["price"], id_col=["store", "item"], **options)
    path = Path(__file__).with_name("format_5.npz")
    fit.save(path)
    path.with_suffix(".json").write_text(json.dumps(figures(fit)))


if __name__ == "__main__":
    main()
