"""Differencing each series of a panel by its own orders."""

from dataclasses import replace

import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.panel import Panel


def difference(panel: Panel, orders: np.ndarray, period: int) -> Panel:
    """Each series and its regressors after its own (d, D) differences, NaN before those."""
    rank, series = ragged.ranks(panel.widths), ragged.owners(panel.widths)
    rows = panel.flat()[:, None]
    if panel.exog is not None and panel.exog_begins is not None:
        rows = np.column_stack([rows, ragged.gather(panel.exog, panel.exog_begins, panel.widths)])
    broken = (~np.isnan(rows[:, :1]) & ~np.isfinite(rows)).any(axis=1)
    # Series that are going to fail keep their values, so that the right fault is found.
    orders = np.where(np.bincount(series, broken, len(panel))[:, None] > 0, 0, orders)
    noise = np.zeros((len(panel), rows.shape[1]))
    np.fmax.at(noise, series, 64 * np.finfo(float).eps * np.abs(rows))
    with np.errstate(invalid="ignore"):
        for lag, counts in ((1, orders[:, 0]), (period, orders[:, 1])):
            for done in range(counts.max()):
                change = np.where(rank[:, None] < lag, np.nan, rows - np.roll(rows, lag, axis=0))
                rows = np.where((counts > done)[series, None], change, rows)
        # Differences that vary only by the levels' rounding error are constant.
        low, high = np.full_like(noise, np.inf), np.full_like(noise, -np.inf)
        np.fmin.at(low, series, rows)
        np.fmax.at(high, series, rows)
        level = np.where(np.abs(low + high) <= noise, 0, (low + high) / 2)
        flat = (high - low <= noise) & orders.any(axis=1, keepdims=True)
    rows = np.where(flat[series] & ~np.isnan(rows), level[series], rows)
    result = panel.with_values(rows[:, 0].copy())
    return (
        result
        if panel.exog is None
        else replace(result, exog=rows[:, 1:], exog_begins=result.begins)
    )
