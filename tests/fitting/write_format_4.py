"""Writes format_4.npz and what it must give: `python -m tests.fitting.write_format_4`.

Run it only while version 4 is unreleased. After that the file stands for what users have saved.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxts as jt

WEEKS = pd.date_range("2024-01-07", periods=70, freq="W")


def figures(fit):
    """All that version 4 added shows in these."""
    outliers, later = fit.outliers, fit.append({"a": 1.0, "b": 2.0}, {"price": [0.5]})
    return {
        "names": [list(one.names) for one in fit],
        "periods": [list(periods) for periods in fit.periods],
        "sizes": outliers["size"].tolist(),
        "tvalues": outliers["tvalue"].tolist(),
        "mean": np.ravel(later.forecast(3, {"price": [1.0, 0.0, -1.0]}).mean).tolist(),
    }


def main():
    a, b, price = np.random.default_rng(0).normal(size=(3, WEEKS.size))
    time = np.arange(WEEKS.size)
    a += 4 * np.sin(2 * np.pi * time / 13.04) + 9 * (time == 20) + 8 * (time >= 45)
    b += np.where(time < 5, np.nan, 10 * 0.7 ** (time - 66.0) * (time >= 66))
    y = pd.DataFrame({"a": a + price, "b": b}, WEEKS).round(2)
    exog = pd.DataFrame({"price": price}, WEEKS).round(2)
    fit = jt.auto_arima(y, exog, period=13.04, outliers=True, max_p=1, max_q=0, criterion="bic")
    path = Path(__file__).with_name("format_4.npz")
    fit.save(path)
    path.with_suffix(".json").write_text(json.dumps(figures(fit)))


if __name__ == "__main__":
    main()
