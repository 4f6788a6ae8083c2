"""Simulated batches of short series, and their likelihoods by dense linear algebra."""

import numpy as np
import pandas as pd
from scipy import linalg


def ar1_panel(seed, count, length, ar, common=0.0):
    """Stationary AR(1) series of unit shocks, a share of whose variance is common to all."""
    random = np.random.default_rng(seed)
    y = np.sqrt(1 - common) * random.normal(size=(count, length))
    y += np.sqrt(common) * random.normal(size=length)
    y[:, 0] /= np.sqrt(1 - np.square(ar))
    for time in range(1, length):
        y[:, time] += ar * y[:, time - 1]
    return y


def shops(seed=0, count=12, length=20, gaps=False):
    """Ragged sales with levels and slopes of their own, and (series, time, 1) prices."""
    random = np.random.default_rng([seed, 1])
    price = random.normal(3, 1, (count, length))
    level, slope = random.normal(10, 2, (count, 1)), random.normal(-1, 0.4, (count, 1))
    y = level + slope * price + ar1_panel(seed, count, length, 0.5)
    y[1, :5] = y[2, -6:] = np.nan
    if gaps:
        y[3, 7] = y[4, 9:11] = np.nan
    return y, price[..., None]


def long_frame(y, price, per_store=4):
    count, length = y.shape
    series = np.repeat(np.arange(count), length)
    columns = {"store": [f"s{i // per_store}" for i in series], "item": series % per_store}
    columns["ds"] = np.tile(pd.date_range("2020", periods=length, freq="MS"), count)
    return pd.DataFrame(columns).assign(y=y.ravel(), price=price.ravel()).dropna()


def restricted_loglik(y, columns, ar):
    """An AR(1)'s at its best variance, with these (time, k) columns integrated out."""
    time = np.flatnonzero(~np.isnan(y))
    root = linalg.cholesky(ar ** np.abs(time[:, None] - time) / (1 - ar**2), lower=True)
    white = linalg.solve_triangular(root, np.column_stack([columns[time], y[time]]), lower=True)
    pivots = np.abs(np.diagonal(np.linalg.qr(white, mode="r")))
    df = time.size - columns.shape[1]
    sigma2 = pivots[-1] ** 2 / df
    logdet = np.log(np.diagonal(root)).sum() + np.log(pivots[:-1]).sum()
    return -(df * np.log(2 * np.pi * sigma2) + pivots[-1] ** 2 / sigma2) / 2 - logdet
