"""Automatic order selection beside statsforecast's, on held-out data."""

import time

import numpy as np

from benchmarks import competitions, workloads
from benchmarks.reporting import figure, table


def auto(name="M3"):
    import jaxts as jt

    rows = []
    for kind in ("monthly", "quarterly", "yearly"):
        past, held_out, period = workloads.competition(kind, name)
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            fit = jt.auto_arima(past, period=period, progress=False)
            ahead = fit.forecast(held_out.shape[1], level=[0.8, 0.95])
            seconds.append(time.perf_counter() - start)
        ends = [end[level] for level in ahead.level for end in (ahead.lower, ahead.upper)]
        own = competitions.scores(name, kind, ahead.mean, *np.array(ends))
        peer = competitions.peer_seconds(name, kind)
        times = *map(figure, (*seconds, peer)), f"{peer / seconds[1]:.1f}×"
        other = competitions.stored(name, kind, "AutoARIMA")
        accuracy = ("{mase:.3f}, {coverage_95:.1%}".format(**x) for x in (own, other))
        rows.append([f"{kind} ({len(past):,})", *times, *accuracy])
    header = ["Series", "jaxts, first run", "jaxts, warm", "statsforecast", "Lead"]
    header += ["jaxts: MASE, coverage", "statsforecast's"]
    table(f"Automatic orders on {name}: seconds", header, rows)
