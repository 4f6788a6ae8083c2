"""`auto_forecast` on hourly, daily and weekly data, beside statsforecast's MSTL.

The files may not be redistributed. They are read from `field` in the folder `JAXTS_BOOK_DATA`.
"""

import os
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.competitions import columns_of, measures
from benchmarks.reporting import figure, table
from benchmarks.tools import process_pool

DATA = Path(os.environ.get("JAXTS_BOOK_DATA", Path(__file__).parents[2] / "shared/data")) / "field"
LEVELS = [0.8, 0.95]
# jaxts' periods, MSTL's, and the lag of MASE's scale.
_M4 = {"Hourly": ([24, 168], [24, 168], 24), "Weekly": (52.18, [52], 1)}
_SHARES = {"All": slice(None), "Odd": slice(0, None, 2), "Even": slice(1, None, 2)}


def has_data():
    if not DATA.is_dir():
        print("\nThe field data are absent: set JAXTS_BOOK_DATA to their parent folder.")
    return DATA.is_dir()


def mstl(periods, steps, y):
    """The columns that `measures` takes. It is given the periods that it has two cycles of."""
    from statsforecast.models import MSTL, AutoETS

    periods = [x for x in periods if len(y) > 2 * x]
    with warnings.catch_warnings(action="ignore"):
        found = (MSTL(periods) if periods else AutoETS()).forecast(y, steps, level=[80, 95])
    return np.array([found[name] for name in ("mean", "lo-80", "hi-80", "lo-95", "hi-95")])


def by_mstl(series, periods, steps):
    """On all cores: (column, series, step), and the seconds with no start-up."""
    list(process_pool().map(partial(mstl, [4], 1), [series[0][:40]] * 8))
    start = time.perf_counter()
    rows = list(process_pool().map(partial(mstl, periods, steps), series))
    return np.swapaxes(rows, 0, 1), time.perf_counter() - start


def by_jaxts(y, steps, **options):
    """The forecast and its seconds."""
    import jaxts as jt

    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=jt.SeriesWarning):
        ahead = jt.auto_forecast(y, steps, level=LEVELS, progress=False, **options)
    return ahead, time.perf_counter() - start


def m4():
    if not has_data():
        return
    rows, times = [], []
    for kind, (period, peers_periods, lag) in _M4.items():
        train, actual = (
            pd.read_csv(DATA / f"{kind}-{part}.csv", index_col=0).to_numpy()
            for part in ("train", "test")
        )
        past, steps = [y[~np.isnan(y)] for y in train], actual.shape[1]
        (ahead, first), (_, again) = (by_jaxts(past, steps, period=period) for _ in range(2))
        peer, seconds = by_mstl(past, peers_periods, steps)
        for share, some in _SHARES.items():
            own, other = (
                measures(past[some], actual[some], lag, *x[:, some])
                for x in (columns_of(ahead), peer)
            )
            layout = "{mase:.3f}|{msis:.2f}|{coverage_80:.1%}, {coverage_95:.1%}"
            cells = layout.format(**own).split("|") + layout.format(**other).split("|")[:2]
            rows.append([f"{kind}, {share.lower()}", *cells])
        times.append([f"{kind} ({len(past)})", *map(figure, (first, again, seconds))])
    table("M4", ["Series", "MASE", "MSIS", "Coverage", "MSTL: MASE", "MSIS"], rows)
    table("Seconds on M4", ["Series", "jaxts, first call", "Again", "MSTL"], times)


def field():
    """Frames with their dates, and the horizon: nothing else is passed to jaxts."""
    if not has_data():
        return
    load = pd.read_csv(DATA / "vic_electricity.csv", index_col="Time", parse_dates=True)["Demand"]
    load = load.resample("h").mean()
    stops = np.linspace(2000, len(load) - 48, 24).astype(int)
    sales = pd.read_csv(DATA / "Walmart_Store_sales.csv")
    sales["Date"] = pd.to_datetime(sales["Date"], dayfirst=True)
    stores = [x for _, x in sales.pivot_table("Weekly_Sales", "Date", "Store").items()]
    riders = pd.read_csv(DATA / "public-transport-madrid.csv", index_col="date", parse_dates=True)
    modes = [x for _, x in riders.drop(columns="total").items()]
    cases = {
        "Victoria, 6 weeks of hours": ([load[x - 1008 : x + 48] for x in stops], 48, [24, 168]),
        "Victoria, 2 years of hours": (
            [load[: len(load) - x] for x in range(500, 8000, 1000)],
            48,
            [24, 168],
        ),
        "Walmart, 91 weeks": ([x[:104] for x in stores], 13, [52]),
        "Walmart, 130 weeks": (stores, 13, [52]),
        "Madrid, a year of days or more": (
            [x[:stop] for x in modes for stop in range(400, 715, 26)],
            14,
            [7],
        ),
    }
    rows = []
    for name, (series, steps, periods) in cases.items():
        past = [x[:-steps].rename(i) for i, x in enumerate(series)]
        actual = np.array([x[-steps:] for x in series])
        own = columns_of(by_jaxts(past, steps)[0])
        peer = by_mstl([x.to_numpy(float) for x in past], periods, steps)[0]
        naive = np.array([np.resize(x[-periods[-1] :], steps) for x in past])
        errors = [f"{np.mean(np.abs(x / actual - 1)):.2%}" for x in (own[0], peer[0], naive)]
        found = measures([x.to_numpy(float) for x in past], actual, 1, *own)
        coverage = "{coverage_80:.1%}, {coverage_95:.1%}".format(**found)
        rows.append([name, len(past), steps, *errors, coverage])
    header = ["Data", "Series", "Steps", "jaxts", "MSTL", "Last season", "jaxts' coverage"]
    table("Mean absolute percentage error", header, rows)
