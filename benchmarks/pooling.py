"""Series fitted together: bias, coverage, cost, and what pooling buys on real short series."""

from functools import partial

import numpy as np

import jaxts as jt
from benchmarks import competitions, workloads
from benchmarks.processes import with_peak_memory
from benchmarks.reporting import figure, median_seconds, table

AR1 = jt.ARIMA((1, 0, 0))
fit = partial(jt.fit, progress=False)
_LARGE = """
import time, numpy as np, jaxts as jt
from benchmarks.pooling import AR1, fit, panel
random = np.random.default_rng(0)
y = panel(random, ({count}, 100), random.normal(0.5, 0.1, {count}))
fit(AR1, y[:64], **{options})
start = time.perf_counter()
fit(AR1, y, **{options})
print(time.perf_counter() - start)
"""


def panel(random, shape, ar, ma=0.0, common=0.0):
    """ARMA(1,1) series on the last axis. Those of a batch have that share of shocks in common."""
    y, last, shock = np.empty(shape), 0.0, 0.0
    for time in range(-100, shape[-1]):
        own, shared = random.normal(size=shape[:-1]), random.normal(size=(*shape[:-2], 1))
        before, shock = shock, np.sqrt(1 - common) * own + np.sqrt(common) * shared
        y[..., max(time, 0)] = last = np.clip(ar, -0.95, 0.95) * last + shock + ma * before
    return y


def accuracy():
    random = np.random.default_rng(0)
    y = panel(random, (2000, 20), 0.6) * random.lognormal(size=(2000, 1))
    y += random.normal(0, 10, (2000, 1))
    shared = fit(AR1, y, shared=["ar1"]).population
    rows = [["Mean of separate fits", f"{fit(AR1, y).coef['ar1'].mean():.3f}"]]
    rows.append(["Shared", f"{shared.coef['ar1']:.3f} ± {shared.stderr['ar1']:.3f}"])
    table("2,000 AR(1) series of 20 points, with a coefficient of 0.6", ["", "Estimate"], rows)
    truth = random.normal(0.5, 0.15, 600)
    y = panel(random, (600, 25), truth)
    fits = {"Separate": fit(AR1, y)} | {
        x: fit(AR1, y, **{x: ["ar1"]}) for x in ("shared", "pooled")
    }
    rows = [
        [name.title(), f"{np.mean((x.coef['ar1'] - truth) ** 2):.4f}"] for name, x in fits.items()
    ]
    table("600 of 25 points, whose coefficients have a spread of 0.15", ["", "Squared error"], rows)


def coverage(batches=1000, count=100):
    rows = []
    cases = [(25, 0.0, "hessian"), (100, 0.5, "hessian"), (100, 0.5, "sandwich")]
    for role in ("shared", "pooled"):
        for length, common, cov in [*cases, (25, 0.5, "sandwich")]:
            random, shape = np.random.default_rng(1), (batches, count)
            varies = random.normal(size=(2, *shape)) * (role == "pooled")
            truth = {"ar1": 0.5 + 0.15 * varies[0], "x1": 1 + 0.3 * varies[1]}
            truth["mean"] = random.normal(size=shape)
            x = panel(random, (*shape, length), 0.0, common=0.5)
            y = panel(random, x.shape, truth["ar1"], common=common)
            y += truth["mean"][..., None] + truth["x1"][..., None] * x
            options = {role: ["ar1", "x1"], "groups": np.arange(batches).repeat(count), "cov": cov}
            found = fit(AR1, y.reshape(-1, length), x.reshape(-1, length, 1), **options)
            own = truth if role == "pooled" else {"mean": truth["mean"]}
            shares = _shares(found.population, {"ar1": 0.5, "x1": 1.0}), _shares(found, own)
            rows.append([role, length, f"{common:.0%}", cov, *shares])
    table(
        f"Coverage of 95% intervals: {batches:,} batches of {count} series",
        ["ar1 and x1", "Points", "Common shocks", "cov", "The population", "Each series"],
        rows,
    )


def _shares(result, truth):
    ends = result.conf_int()
    covered = {
        name: (ends[name][:, 0] <= np.ravel(x)) & (np.ravel(x) <= ends[name][:, 1])
        for name, x in truth.items()
    }
    return ", ".join(f"{name} {x.mean():.1%}" for name, x in covered.items())


def cost(count=10_000, length=100):
    random = np.random.default_rng(0)
    draws = partial(random.normal, size=count)
    y = panel(random, (count, length), draws(0.5, 0.12)) * np.exp(draws(0, 0.2))[:, None]
    y += draws()[:, None]
    x, months = random.normal(size=(count, length, 1)), np.eye(12)[np.arange(length) % 12, 1:]
    sales = y + draws(1, 0.3)[:, None] * x[..., 0]
    seasons = y + random.normal(0, 0.5, (count, 11)) @ months.T
    arma = panel(random, y.shape, draws(0.5, 0.12), draws(0.3, 0.1))
    garch = jt.GARCH()
    truth = garch.params(alpha=random.uniform(0.05, 0.15, (500, 1)), beta=[0.8])
    cases = [
        ("AR(1): ar1", AR1, y, None, ["ar1"]),
        ("AR(1): a slope", AR1, sales, x, ["x1"]),
        ("AR(1): both", AR1, sales, x, ["ar1", "x1"]),
        ("AR(1): 11 seasonal dummies", AR1, seasons, months, AR1.names(11)[2:-1]),
        ("AR(1): ar1, mean, sigma2", AR1, y, None, AR1.names()),
        ("ARMA(1,1): ar1, ma1", jt.ARIMA((1, 0, 1)), arma, None, ["ar1", "ma1"]),
        (
            "GARCH, 500 of 1,000 points: alpha1, beta1",
            garch,
            jt.simulate(garch, truth, 0, 1000),
            None,
            ["alpha1", "beta1"],
        ),
    ]
    rows = [[name, *_costs(*case)] for name, *case in cases]
    header = ["Model and common parameters", "Separate, s", "Shared", "Pooled"]
    table(f"Warm cost over that of separate fits: {count:,} series of {length}", header, rows)
    rows = []
    for options in ({}, {"shared": ["ar1"]}, {"pooled": ["ar1"]}):
        jobs = (_LARGE.format(count=count, options=options) for count in (10_000, 100_000))
        (small, _), (large, peak) = map(with_peak_memory, jobs)
        seconds = (figure(float(x[-1])) for x in (small, large))
        rows.append([next(iter(options), "separate"), *seconds, f"{peak:.2f}"])
    header = ["ar1", "10,000 series, s", "100,000, s", "Their peak, GB"]
    table("AR(1) series of 100 points, in a fresh process", header, rows)


def _costs(model, y, exog, names, **options):
    seconds = [
        median_seconds(partial(fit, model, y, exog, **roles, **options), repeats=3)
        for roles in ({}, {"shared": names}, {"pooled": names})
    ]
    return figure(seconds[0]), *(f"{x / seconds[0]:.1f}" for x in seconds[1:])


def short_series(length=30):
    """Scaled by the whole of each series, as the competition's scores are."""
    past, actual, period = workloads.competition("monthly")
    y, rows = np.array([x[-length:] for x in past]), []
    for model in (
        jt.ARIMA((0, 1, 1)),
        jt.ARIMA((0, 1, 1), (1, 0, 0, 12)),
        jt.ARIMA((0, 1, 1), (0, 1, 1, 12)),
    ):
        names, cells = model.names()[:-1], []
        for roles in ({}, {"shared": names}, {"pooled": names}):
            ahead = fit(model, y, transform="log", **roles).forecast(18, level=[0.8, 0.95])
            found = competitions.measures(past, actual, period, *competitions.columns_of(ahead))
            cells.append("{mase:.3f} ({coverage_95:.1%})".format(**found))
        rows.append([model, *cells, ", ".join(_costs(model, y, None, names, transform="log")[1:])])
    table(
        f"MASE and 95% coverage from the last {length} values of the monthly M3 series",
        ["Model, of logs", "Separate", "Shared", "Pooled", "Their costs"],
        rows,
    )


def pooling():
    accuracy()
    coverage()
    cost()
    short_series()
