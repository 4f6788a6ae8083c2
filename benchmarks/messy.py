"""What outliers, short histories and gaps cost `auto_forecast`, and what a nightly job saves."""

import tempfile
import time

import numpy as np

from benchmarks import workloads
from benchmarks.competitions import columns_of, measures
from benchmarks.field import LEVELS, by_jaxts
from benchmarks.reporting import figure, table

# The values that a fault multiplies, given the series' length, and by what.
_FAULTS = {
    "The last value doubled": (lambda n: slice(-1, None), 2),
    "A spike of 10 times, in the middle": (lambda n: slice(n // 2, n // 2 + 1), 10),
    "Four months at 0.3, a year back": (lambda n: slice(-14, -10), 0.3),
    "The first half at 0.5": (lambda n: slice(n // 2), 0.5),
}


def messy():
    past, actual, _ = workloads.competition("monthly")
    past, actual = past[7::14], actual[7::14]
    scale = np.array([np.abs(y[12:] - y[:-12]).mean() for y in past])[:, None]

    def error_and_width(series):
        ahead = by_jaxts(series, 18, period=12)[0]
        sizes = np.abs(ahead.mean - actual), ahead.upper[0.95] - ahead.lower[0.95]
        return np.array([np.mean(x / scale) for x in sizes])

    clean, rows = error_and_width(past), []
    for name, (where, factor) in _FAULTS.items():
        faulty = [y.copy() for y in past]
        for y in faulty:
            y[where(y.size)] *= factor
        rows.append([name, *(f"{x:.2f}" for x in error_and_width(faulty) / clean)])
    table(f"Against {len(past)} clean monthly series", ["Fault", "Error", "Width"], rows)

    rows = []
    for name in ("M3", "Tourism"):
        past, actual, _ = workloads.competition("monthly", name)
        past, actual, cells = past[1::4], actual[1::4, :12], []
        naive = np.array([y[-12:] for y in past])
        scale = measures(past, actual, 12, *[naive] * 5)["mase"]
        for length in (13, 18, 23, 30):
            ahead = by_jaxts([y[-length:] for y in past], 12, period=12)[0]
            found = measures(past, actual, 12, *columns_of(ahead))
            coverage = "{coverage_80:.0%}, {coverage_95:.0%}".format(**found)
            cells.append(f"{found['mase'] / scale:.2f} ({coverage})")
        rows.append([name, *cells])
    table("Error over that of last year's values", ["Months", 13, 18, 23, 30], rows)


def nightly():
    """Warm seconds: the least of three calls, since kernels are compiled as they earn it."""
    import jaxts as jt

    random, hours = np.random.default_rng(0), np.arange(1009)
    week = 5 * np.sin(2 * np.pi * hours / 24) + 4 * (hours % 168 < 120)
    hourly = list(50 + week + random.normal(size=(32, hours.size)).cumsum(axis=1) / 5)
    monthly = workloads.competition("monthly")[0]
    jobs = {
        "One monthly series": (monthly[700:701], 18, 12),
        "357 monthly series": (monthly[::4], 18, 12),
        "1,008 hours, period 168": (hourly[:1], 48, 168),
        "32 of those, periods 24 and 168": (hourly, 48, [24, 168]),
    }
    rows = []
    for name, (series, steps, period) in jobs.items():
        past, new = [y[:-1] for y in series], [y[-1:] for y in series]
        holed = [y.copy() for y in past]
        for y in holed:
            y[random.choice(np.arange(1, y.size - 1), max(y.size // 100, 1))] = np.nan
        calls = [[by_jaxts(y, steps, period=period) for y in (past, holed)] for _ in range(3)]
        whole, with_gaps = (min(x[1] for x in column) for column in zip(*calls, strict=True))
        nights = []
        with tempfile.TemporaryDirectory() as folder:
            calls[0][0][0].ensemble.save(f"{folder}/ensemble.npz")
            for _ in range(3):
                start = time.perf_counter()
                jt.load(f"{folder}/ensemble.npz").append(new).forecast(steps, level=LEVELS)
                nights.append(time.perf_counter() - start)
        ratios = f"{with_gaps / whole:.2f}", f"{min(nights) / whole:.3f}"
        rows.append([name, figure(whole), *ratios])
    header = ["Job", "Seconds", "With 1% missing", "Load, append and forecast"]
    table("Times, as multiples of the first column", header, rows)
