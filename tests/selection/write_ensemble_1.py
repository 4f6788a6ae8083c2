"""How ensemble_1.npz and its expected results were made. Later releases must open that file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxts as jt

if __name__ == "__main__":
    random, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=120)
    feasts, noise = days[[9, 45, 80, 117]], random.normal(size=(2, 120))
    shop = (100 + 5 * days.day_of_week + 20 * days.isin(feasts) + noise[0]) * (days.day_of_week < 6)
    frame = pd.DataFrame({"shop": shop, "walk": 50 + noise[1].cumsum()}, days)[:116]
    frame.iloc[[30, 60], 1] = np.nan, 500
    ahead = jt.auto_forecast(frame, 4, holidays=list(feasts))
    here = Path(__file__).parent
    ahead.ensemble.save(here / "ensemble_1.npz")
    expected = {
        "forecast": np.array([ahead.mean, ahead.upper]).tolist(),
        "models": ahead.models,
        "outliers": ahead.outliers["position"].tolist(),
    }
    (here / "ensemble_1.json").write_text(json.dumps(expected) + "\n")
