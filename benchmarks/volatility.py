"""Volatility models and their risk on rolling windows of daily returns, beside arch and scivol."""

import time
import warnings
from contextlib import suppress
from functools import partial
from itertools import product

import numpy as np

from benchmarks.reporting import figure, table
from benchmarks.tools import process_pool
from benchmarks.workloads import OPTIONS

SAMPLE = 64
# jaxts' class, its shocks, and whether it has leverage.
MODELS = (
    ("GARCH", "normal", False),
    ("GARCH", "t", False),
    ("GARCH", "skewt", True),
    ("EGARCH", "normal", True),
    ("EGARCH", "skewt", True),
    ("APARCH", "normal", True),
    ("APARCH", "skewt", True),
)
_NAMES = {"mu": "mean", "eta": "nu", "lambda": "skew"}


def returns():
    """Daily returns, in percent, on the S&P 500 and the Nasdaq from 1999."""
    from arch.data import nasdaq, sp500

    return [100 * np.diff(np.log(x.load()["Adj Close"].to_numpy())) for x in (sp500, nasdaq)]


def windows(stride=8):
    view = np.lib.stride_tricks.sliding_window_view
    return np.concatenate([view(x, 1000)[stride // 2 :: stride] for x in returns()])


def of_arch(kind, shocks, leverage, y):
    from arch import arch_model

    return arch_model(y, vol=kind, o=int(leverage), dist=shocks)


def fit_arch(options, y):
    """The estimates, by jaxts' names. It computes its standard errors too."""
    with warnings.catch_warnings(action="ignore"):
        found = of_arch(*options, y).fit(disp="off", cov_type="classic", show_warning=False)
        with suppress(np.linalg.LinAlgError):
            assert found.std_err.size
    return {_NAMES.get(x, x.replace("[", "").rstrip("]")): own for x, own in found.params.items()}


def risk_of_arch(options, steps, paths, case):
    """The value at risk and the expected shortfall at 99%, from a fitted model's paths."""
    model = of_arch(*options, case[0]).fix(case[1])
    found = model.forecast(horizon=steps, method="simulation", simulations=paths, reindex=False)
    sums = np.sort(found.simulations.values[-1].sum(axis=1))[: paths // 100]
    return -sums[-1], -sums.mean()


def milliseconds(own, count, peer, cases):
    """For a window, warm: the medians of three turns each, the peer's on a sample."""
    some, turns = cases[:: len(cases) // SAMPLE], []
    for _ in range(3):
        start = time.perf_counter()
        own()
        middle = time.perf_counter()
        list(process_pool().map(peer, some, chunksize=4))
        turns.append([(middle - start) / count, (time.perf_counter() - middle) / len(some)])
    mine, other = 1000 * np.median(turns, axis=0)
    return figure(mine), figure(other), f"{other / mine:.1f}×"


def garch():
    import jaxts as jt

    y, rows = windows(), []
    for options in MODELS:
        model = getattr(jt, options[0])(shocks=options[1], leverage=options[2])
        own, peer = partial(jt.fit, model, y, progress=False), partial(fit_arch, options)
        found = list(process_pool().map(peer, y, chunksize=8))
        theirs = np.array([[x[name] for name in model.names()] for x in found])
        # arch may pass its own bounds by a rounding error.
        theirs[(theirs < 0) & (theirs > -1e-7)] = 0
        with warnings.catch_warnings(action="ignore"):
            gain = own().loglik - jt.loglik(model, model.unflatten(theirs), y)
            times = milliseconds(own, len(y), peer, y)
        rows.append([str(model).replace("(1,1) with mean", ""), *times, *_shares(gain)])
    header = ["Model", "jaxts", "arch", "Lead", "Over 0.01 below arch", "Over 0.01 above"]
    table(f"Orders (1,1) on {len(y):,} windows of 1,000 returns: ms a window, warm", header, rows)


def simulated(count, length, seed):
    """GJR-GARCH returns with t shocks and no mean, each series with parameters of its own."""
    random = np.random.default_rng(seed)
    alpha, gamma = random.uniform(0.02, 0.08, count), random.uniform(0.02, 0.12, count)
    beta = random.uniform(0.93, 0.99, count) - alpha - gamma / 2
    nu, variance, rows = random.uniform(5, 12, count), np.ones(count), []
    for _ in range(length + 500):
        rows.append(np.sqrt(variance * (1 - 2 / nu)) * random.standard_t(nu))
        variance = 0.03 + (alpha + gamma * (rows[-1] < 0)) * rows[-1] ** 2 + beta * variance
    return np.array(rows[500:]).T.copy()


def scivol():
    import scivol as peer
    from threadpoolctl import threadpool_limits

    import jaxts as jt

    mean = jt.ARIMA((0, 0, 0), trend="n")
    pairs = {
        jt.GARCH(mean=mean): lambda: peer.GARCH(1, 1) + peer.Normal(),
        jt.GARCH(mean=mean, shocks="t", leverage=True): lambda: (
            peer.GJRGARCH(1, 1) + peer.StudentT()
        ),
        jt.EGARCH(mean=mean): lambda: peer.EGARCH(1, 1) + peer.Normal(),
    }
    data = {"Index returns": windows()}
    for seed, share in zip(OPTIONS.seeds, OPTIONS.stretches, strict=False):
        length = round(1_200 * share)
        data[f"Simulated, {length:,} points"] = simulated(1_024, length, seed)
    rows = []
    for (model, make), (name, y) in product(pairs.items(), data.items()):
        some, turns = y[::8], []
        # Idle BLAS threads would spin, and count against scivol.
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            for _ in range(4):
                start = time.process_time()
                own = jt.fit(model, y, progress=False)
                middle = time.process_time()
                found = [make().fit(x).params for x in some]
                turns.append(
                    [(middle - start) / len(y), (time.process_time() - middle) / len(some)]
                )
        names = ["omega", *(x for x in model.names() if x != "omega")]
        theirs = np.array(found)[:, [names.index(x) for x in model.names()]]
        gain = own.loglik[::8] - jt.loglik(model, model.unflatten(theirs), some)
        mine, other = 1000 * np.median(turns[1:], axis=0)
        times = figure(mine), figure(other), f"{other / mine:.1f}×"
        rows.append([str(model).replace("(1,1)", ""), name, *times, *_shares(gain)])
    header = ["Model", "Data", "jaxts", "scivol", "Lead", "Over 0.01 below", "Over 0.01 above"]
    table("Orders (1,1) with no mean: processor ms a series, warm", header, rows)


def _shares(gain):
    return (f"{np.mean(x):.2%}" for x in (~(gain >= -0.01), gain > 0.01))


def risk():
    import jaxts as jt

    y, rows, options = windows(32), [], ("GARCH", "skewt", True)
    model = jt.GARCH(shocks="skewt", leverage=True)
    fit = jt.fit(model, y, progress=False)
    order = "mean", "omega", "alpha1", "gamma1", "beta1", "nu", "skew"
    # arch takes no nu past 300.
    values = np.minimum(np.column_stack([fit.coef[x] for x in order]), 300)
    cases = list(zip(y, values, strict=True))
    own, peer = partial(fit.risk, steps=10), partial(risk_of_arch, options, 10, 20_000)
    ratio = np.median(own().var[:8] / np.array(list(process_pool().map(peer, cases[:8])))[:, 0])
    rows = [[*milliseconds(own, len(y), peer, cases), f"{ratio:.3f}"]]
    header = ["jaxts", "arch", "Lead", "Ratio of the values at risk"]
    table(f"The risk over 10 days from 20,000 paths, {model}: ms a window, warm", header, rows)

    rows = []
    models = jt.GARCH(shocks="t", leverage=True), model, jt.APARCH(shocks="skewt")
    for each in models:
        past = jt.backtest(each, returns()[0], origins=3500, window=1500, refit=20, progress=False)
        found = past.risk()
        scores = jt.kupiec(found).pvalue, found.shortfall_ratio, found.joint_loss
        rows.append([str(each), f"{found.misses.sum():.0f}", *(f"{x:.3f}" for x in scores)])
    header = ["Model", "Misses", "Kupiec's p", "Shortfall ratio", "Joint loss"]
    table("The 99% risk of the S&P 500 on 3,500 days, where 35 misses are expected", header, rows)
