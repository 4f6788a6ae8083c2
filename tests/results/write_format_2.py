"""Writes format_2*.npz and what they must give: `python -m tests.results.write_format_2`.

Run it only while version 2 is unreleased. After that the files stand for what users have saved.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxts as jt

SIZE = 40
OFFSETS = {
    "fixed": ["15min", "10D", "W-FRI", "ME", "QS"],
    "working": ["B", "bh", "BME", "WOM-3FRI", "SMS"],
    "yearly": [pd.offsets.FY5253(weekday=5, variation="nearest"), pd.offsets.Easter()],
}


def main():
    random, frames = np.random.default_rng(0), []
    for group, offsets in OFFSETS.items():
        for number, offset in enumerate(offsets):
            times = pd.date_range("1980-01-02 09:00", periods=SIZE, freq=offset)
            # Large values move the transform's origin, and an idle regressor is dropped.
            values = (10 + random.normal(size=SIZE)).round(2) * (1e9 if number == 1 else 1)
            promo = np.arange(SIZE) % (2 if number == 2 else 3)
            frame = pd.DataFrame({"group": group, "number": number, "ds": times, "y": values})
            frames.append(frame.assign(promo=promo).drop(7))
    frame = pd.concat(frames).astype({"group": "category", "number": "uint8", "promo": "category"})
    options = {"id_col": ["group", "number"], "transform": -2.0, "max_p": 1, "max_q": 0, "d": 0}
    fit = jt.auto_arima(frame, "promo", **options)
    exog = {"promo": [[0, 1, 2]] * len(fit)}
    forecast, path = fit.forecast(3, exog).to_frame(), Path(__file__).with_name("format_2.npz")
    expected = {"ids": fit.ids.tolist(), "exog": exog, "dates": forecast.ds.astype(str).tolist()}
    fit.save(path)
    path.with_suffix(".json").write_text(json.dumps(expected | {"mean": forecast["mean"].tolist()}))
    write_calibrated(np.random.default_rng(1))


def write_calibrated(random):
    """Chosen powers exclude the one power above, so they have a file of their own."""
    walks = np.cumsum(1 + random.normal(size=(2, SIZE)), axis=1)
    series = [np.exp(walks[0] / 5), walks[1] - 20]
    fit = jt.fit(jt.ARIMA((0, 1, 0), trend="t"), series, transform="auto").calibrate(2)
    path = Path(__file__).with_name("format_2_calibrated.npz")
    fit.save(path)
    expected = {"power": fit.power.tolist(), "upper": fit.forecast(3).upper.tolist()}
    path.with_suffix(".json").write_text(json.dumps(expected))


if __name__ == "__main__":
    main()
