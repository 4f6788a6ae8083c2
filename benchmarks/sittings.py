"""What a person does in a notebook, as one fresh process for each tool.

Each run is given a file that holds the data, and prints the seconds of every step.
"""

import pickle
import time
import warnings
from typing import NamedTuple

import numpy as np

NONE = (0, 0, 0, 0)


class Sitting(NamedTuple):
    """Three series by (length, pandas frequency, season), and models as (series, orders, k)."""

    series: tuple
    models: tuple


USUAL = Sitting(
    ((2000, "B", 1), (100, "QS", 4), (300, "MS", 12)),
    (
        (0, (1, 0, 0), NONE, 0),
        (0, (1, 0, 1), NONE, 0),
        (0, (0, 0, 2), NONE, 0),
        (1, (3, 1, 0), NONE, 0),
        (1, (0, 1, 1), (0, 1, 1, 4), 0),
        (2, (0, 1, 1), (0, 1, 1, 12), 0),
        (2, (2, 1, 2), NONE, 0),
        (2, (1, 1, 0), (1, 0, 0, 12), 2),
    ),
)
OTHER = Sitting(
    ((1300, "D", 7), (64, "QS", 4), (420, "MS", 12)),
    (
        (0, (2, 1, 1), NONE, 0),
        (0, (1, 1, 1), (1, 0, 1, 7), 0),
        (0, (5, 1, 0), NONE, 1),
        (1, (1, 1, 0), (1, 1, 0, 4), 0),
        (1, (0, 1, 3), NONE, 0),
        (2, (1, 1, 1), (2, 0, 0, 12), 0),
        (2, (2, 1, 0), (0, 1, 1, 12), 0),
        (2, (0, 1, 2), NONE, 4),
    ),
)
STEPS = 12


def data(sitting):
    """Each series' values, and regressors that reach past its end."""
    from scipy.signal import lfilter

    random, made = np.random.default_rng(0), []
    for length, _, season in sitting.series:
        y = lfilter([1, 0.3], [1, -0.5], random.normal(size=length))
        if season > 1:
            y = np.cumsum(lfilter([1], [1, *[0] * (season - 1), -0.6], y))
        made.append((100 + y, random.normal(size=(length + STEPS, 4))))
    return made


def run(tool, path):
    """Do the sitting in this process."""
    with open(path, "rb") as file:
        sitting, made = pickle.load(file)
    import pandas as pd

    frames = []
    for (length, freq, _), (y, x) in zip(sitting.series, made, strict=True):
        times = pd.date_range("1990-01-01", periods=len(x), freq=freq)
        frames.append((pd.Series(y, times[:length]), pd.DataFrame(x, times, list("abcd"))))
    steps = {"jaxts": _jaxts, "statsmodels": _statsmodels}[tool](sitting, frames)
    # The first step is the import.
    next(steps)
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    for _ in steps:
        print(time.perf_counter() - start)
        start = time.perf_counter()


def _jaxts(sitting, frames):
    import jaxts as jt

    yield
    for y, _ in frames:
        yield jt.acf(y, 20)
        yield jt.pacf(y, 20)
        yield jt.adf(y)
        yield jt.kpss(y)
        yield jt.ljung_box(y, 12)
    y, x = frames[-1]
    yield (regression := jt.ols(y, x[: len(y)]))
    yield str(regression.summary())
    for series, order, seasonal, count in sitting.models:
        y, past, future = _split(*frames[series], count)
        yield (fit := jt.fit(jt.ARIMA(order, seasonal), y, past))
        yield str(fit.summary())
        yield fit.forecast(STEPS, future).to_frame()


def _statsmodels(sitting, frames):
    from statsmodels.regression.linear_model import OLS
    from statsmodels.stats.diagnostic import acorr_ljungbox
    from statsmodels.tsa import stattools
    from statsmodels.tsa.arima.model import ARIMA

    yield
    for y, _ in frames:
        yield stattools.acf(y, nlags=20)
        yield stattools.pacf(y, nlags=20)
        yield stattools.adfuller(y)
        yield stattools.kpss(y)
        yield acorr_ljungbox(y, [12])
    y, x = frames[-1]
    yield (regression := OLS(y, x[: len(y)].assign(constant=1.0)).fit())
    yield str(regression.summary())
    for series, order, seasonal, count in sitting.models:
        y, past, future = _split(*frames[series], count)
        yield (fit := ARIMA(y, past, order, seasonal).fit())
        yield str(fit.summary())
        yield fit.get_forecast(STEPS, exog=future).summary_frame()


def _split(y, x, count):
    if not count:
        return y, None, None
    return y, x.iloc[: len(y), :count], x.iloc[len(y) :, :count]
