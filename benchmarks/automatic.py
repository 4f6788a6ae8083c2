"""Automatic order selection beside statsforecast's, on held-out data."""

import time
import warnings
from functools import partial

import numpy as np

from benchmarks import workloads
from benchmarks.reporting import figure, table
from benchmarks.tools import process_pool

SAMPLE = 48


def _statsforecast(period, steps, y):
    from statsforecast.models import AutoARIMA

    with warnings.catch_warnings(action="ignore"):
        found = AutoARIMA(season_length=period).forecast(y, steps, level=[95])
    return found["mean"], found["lo-95"], found["hi-95"]


def _accuracy(past, held_out, period, mean, lower, upper):
    scale = np.array([np.abs(y[period:] - y[:-period]).mean() for y in past])
    covered = (lower <= held_out) & (held_out <= upper)
    return f"{np.mean(np.abs(held_out - mean) / scale[:, None]):.3f}, {covered.mean():.1%}"


def auto(name="M3"):
    import jaxts as jt

    rows = []
    for kind in ("monthly", "quarterly", "yearly"):
        past, held_out, period = workloads.competition(kind, name)
        start = time.perf_counter()
        ahead = jt.auto_arima(past, period=period, progress=False).forecast(held_out.shape[1])
        own, found = time.perf_counter() - start, np.array([ahead.mean, ahead.lower, ahead.upper])

        # The peer's start-up and imports are left out of its time.
        sample = np.linspace(0, len(past) - 1, SAMPLE).astype(int)
        some, one = [past[i] for i in sample], partial(_statsforecast, period, held_out.shape[1])
        list(process_pool().map(partial(_statsforecast, 1, 1), some[:8]))
        start = time.perf_counter()
        other = np.array(list(process_pool().map(one, some))).swapaxes(0, 1)
        peer = (time.perf_counter() - start) * len(past) / SAMPLE
        on_sample = [
            _accuracy(some, held_out[sample], period, *x) for x in (found[:, sample], other)
        ]
        times = figure(own), figure(peer), f"{peer / own:.1f}×"
        rows.append(
            [
                f"{kind} ({len(past):,})",
                *times,
                _accuracy(past, held_out, period, *found),
                *on_sample,
            ]
        )
    header = [
        "Series",
        "jaxts, s",
        "statsforecast, s",
        "Lead",
        "jaxts: MASE, coverage",
        "jaxts on the sample",
        "statsforecast on it",
    ]
    table(f"Automatic orders on {name}, with any compilation", header, rows)
