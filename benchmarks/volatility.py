"""GARCH(1,1) on rolling windows of daily returns, beside arch."""

import time
import warnings
from functools import partial

import numpy as np

from benchmarks.reporting import figure, table
from benchmarks.tools import process_pool

SAMPLE = 256


def windows(stride=8):
    """Windows of 1,000 daily returns, in percent, on the S&P 500 and the Nasdaq from 1999."""
    from arch.data import nasdaq, sp500

    returns = [100 * np.diff(np.log(x.load()["Adj Close"].to_numpy())) for x in (sp500, nasdaq)]
    view = np.lib.stride_tricks.sliding_window_view
    return np.concatenate([view(x, 1000)[::stride] for x in returns])


def fit_arch(shocks, y):
    """The estimates, in the order of jaxts' names. It computes its standard errors too."""
    from arch import arch_model

    with warnings.catch_warnings(action="ignore"):
        found = arch_model(y, dist=shocks).fit(disp="off", cov_type="classic", show_warning=False)
        assert found.std_err.size
    return np.roll(found.params.to_numpy(), -2)


def garch():
    import jaxts as jt

    y, rows = windows(), []
    for shocks in ("normal", "t"):
        model, peer = jt.GARCH(shocks=shocks), partial(fit_arch, shocks)
        fit = jt.fit(model, y, progress=False)
        theirs = np.array(list(process_pool().map(peer, y, chunksize=8)))
        some, turns = y[:: len(y) // SAMPLE], []
        for _ in range(3):
            start = time.perf_counter()
            jt.fit(model, y, progress=False)
            middle = time.perf_counter()
            list(process_pool().map(peer, some, chunksize=8))
            turns.append([(middle - start) / len(y), (time.perf_counter() - middle) / len(some)])
        own, other = 1000 * np.median(turns, axis=0)
        gain = fit.loglik - jt.loglik(model, model.unflatten(theirs), y)
        shares = (f"{np.mean(x):.2%}" for x in (gain < -0.01, gain > 0.01))
        rows.append([shocks, figure(own), figure(other), f"{other / own:.1f}×", *shares])
    header = ["Shocks", "jaxts", "arch", "Lead", "Over 0.01 below arch", "Over 0.01 above"]
    table(f"GARCH(1,1) on {len(y):,} windows of 1,000 returns: ms a window, warm", header, rows)
