"""Writes format_3*.npz and what they must give: `python -m tests.fitting.write_format_3`.

Run it only while version 3 is unreleased. After that the files stand for what users have saved.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxts as jt

DAYS = pd.date_range("2024-01-01", periods=70)
FUTURE = {"day": ["Saturday", "Sunday", "Monday"]}


def figures(fit):
    """All that version 3 added shows in these."""
    with warnings.catch_warnings(action="ignore"):
        ahead = fit.forecast(3, FUTURE if "day[Monday]" in fit.names else None)
        later = fit.append({"b": 1.0, "a": 2.0}) if "day[Monday]" not in fit.names else fit
    return {
        "status": np.ravel(fit.status).tolist(),
        "nobs": np.ravel(later.nobs).tolist(),
        "stderr": np.ravel([*fit.stderr.values()]).tolist(),
        "mean": np.ravel(ahead.mean).tolist(),
    }


def main():
    y = np.random.default_rng(0).normal(size=(2, DAYS.size)).round(2)
    listed = [pd.Series(y[0] * 1e120, name="a"), pd.Series(y[1], name="b")]
    shop = pd.Series(np.where(DAYS.day_of_week == 6, np.nan, y[0]), DAYS)
    weekday = pd.DataFrame({"day": pd.Categorical(DAYS.day_name())}, DAYS)
    with warnings.catch_warnings(action="ignore"):
        fits = {
            "format_3": jt.fit(jt.ARIMA((1, 0, 0)), listed, method="conditional", hold_back=3),
            "format_3_levels": jt.fit(jt.ARIMA((1, 0, 0)), shop[:-2], weekday[:-2]),
        }
    for name, fit in fits.items():
        path = Path(__file__).with_name(f"{name}.npz")
        fit.save(path)
        path.with_suffix(".json").write_text(json.dumps(figures(fit)))


if __name__ == "__main__":
    main()
