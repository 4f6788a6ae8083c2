"""Warm batches and single series, beside the peers, with the quality of each tool's maxima."""

import warnings
from functools import partial
from unittest.mock import patch

import numpy as np

import jaxts as jt
from benchmarks import workloads
from benchmarks.reporting import figure, median_seconds, table
from benchmarks.tools import TOOLS, model_of, timed
from benchmarks.workloads import OPTIONS
from jaxts.execution import scheduling

BATCHES = ("arma11", "arma22", "airline", "sarx", "gaps")
SLOW_SAMPLE = 48
SHORTFALL = 0.01


def score(workload, rows):
    """The one evaluator: the exact log-likelihood at a tool's coefficients and the best sigma2."""
    model = model_of(workload)
    params = model.unflatten(np.column_stack([rows, np.ones(len(rows))]))
    data = workload.series, workload.exog
    sigma2 = [
        np.mean(x[~np.isnan(x)] ** 2) if np.isfinite(x).any() else np.nan
        for x in jt.residuals(model, params, *data, standardized=True)
    ]
    return np.nan_to_num(
        jt.loglik(model, params.replace(sigma2=np.array(sigma2)), *data),
        nan=-np.inf,
        neginf=-np.inf,
    )


def measure(workload, tools):
    """For each tool: milliseconds a series, and the scores, which are NaN where it did not run."""
    seconds, scores = {name: [] for name in tools}, {}
    # Tools take turns, so that a change in the machine's speed touches all of them.
    for repeat in range(3):
        for name in tools:
            whole = name == "jaxts" or (name in ("rustima", "R") and not repeat)
            part, positions = workload.thinned(
                len(workload.series) if whole else 256 if name == "rustima" else SLOW_SAMPLE
            )
            if not repeat and name != "R":
                TOOLS[name](workload if name == "jaxts" else workload.thinned(16)[0])
            rows, elapsed = TOOLS[name](part)
            seconds[name].append(elapsed / positions.size)
            if not repeat:
                scores[name] = np.full(len(workload.series), np.nan)
                scores[name][positions] = score(part, rows)
    return {name: 1000 * np.median(x) for name, x in seconds.items()}, scores


def batches():
    rows, ratios, against_r, peers = {name: [name] for name in TOOLS}, [], [], {}
    for name in BATCHES:
        workload = workloads.load(name, OPTIONS.seeds[0], OPTIONS.stretches[0])
        times, scores = measure(workload, TOOLS)
        best = np.nanmax(list(scores.values()), axis=0)
        working = [tool for tool in TOOLS if np.isfinite(scores[tool]).any()]
        for tool, found in scores.items():
            short = np.mean((found < best - SHORTFALL)[~np.isnan(found)])
            rows[tool].append(
                f"{figure(times[tool])} ({short:.1%})" if tool in working else "fails"
            )
        peers[name] = min((tool for tool in working if tool != "jaxts"), key=times.get)
        ratios.append(times[peers[name]] / times["jaxts"])
        if name == "arma22" and "R" in TOOLS:
            against_r.append(_against_r(name, scores["jaxts"], scores["R"]))
    lead = ["Lead over the fastest peer", *(f"{ratio:.1f}×" for ratio in ratios)]
    title = "Warm batches: ms a series (share more than 0.01 below the best maximum)"
    table(title, ["Tool", *BATCHES], [*rows.values(), lead])
    print(f"\nGeometric mean of the leads: {_geometric_mean(ratios)}")
    _least_leads(peers)
    if "R" in TOOLS:
        workload = workloads.load("m3-212")
        against_r.append(
            _against_r(
                workload.name, *(score(workload, TOOLS[x](workload)[0]) for x in ("jaxts", "R"))
            )
        )
        table(
            "Maxima beside R's",
            ["Workload", "Over 0.01 below R", "Over 0.01 above R", "R fails"],
            against_r,
        )


def _least_leads(peers):
    """Beside the peer that was fastest on each workload, for every seed at every length."""

    def lead(name, seed, stretch):
        workload, turns = workloads.load(name, seed, stretch), []
        part = workload.thinned(128 if peers[name] == "rustima" else SLOW_SAMPLE)[0]
        for _ in range(4):
            own, other = TOOLS["jaxts"](workload)[1], TOOLS[peers[name]](part)[1]
            turns.append(other / len(part.series) / (own / len(workload.series)))
        return np.median(turns[1:])

    rows = []
    for stretch in OPTIONS.stretches:
        least = [min(lead(name, seed, stretch) for seed in OPTIONS.seeds) for name in BATCHES]
        rows.append([f"{stretch:g}", *(f"{x:.1f}×" for x in least), _geometric_mean(least)])
    header = ["Length, times the usual", *BATCHES, "Geometric mean"]
    table(f"The least lead over the seeds {OPTIONS.seeds}", header, rows)


def _geometric_mean(leads):
    return f"{np.exp(np.log(leads).mean()):.1f}×"


def gaps():
    from scipy.signal import lfilter

    def seasonal(length, period):
        ma, ar = np.zeros((2, period + 1))
        ma[[0, -1]], ar[[0, -1]] = (1, -0.6), (1, -1)
        return [lfilter(ma, ar, y - 1) for y in workloads.simulated(256, length, 1, 1)]

    daily = jt.ARIMA((1, 0, 1), (0, 1, 1, 24))
    cases = [
        (jt.ARIMA((1, 0, 1)), "500", workloads.simulated(1024, 500, 1, 1)),
        (jt.ARIMA((2, 0, 1)), "1,000", workloads.simulated(1024, 1000, 2, 1)),
        (jt.ARIMA((0, 1, 1), (0, 1, 1, 12)), "Monthly M3", workloads.load("airline").series),
        (daily, "480", seasonal(480, 24)),
        (daily, "1,000", seasonal(1000, 24)),
    ]
    rows, random = [], np.random.default_rng(0)
    for model, length, series in cases:
        both = series, workloads.with_gaps(series, 0.01, random)
        fits = [partial(jt.fit, model, y, progress=False) for y in both]
        turns = [[timed(lambda fit: fit(), fit)[1] for fit in fits] for _ in range(4)]
        whole, holed = 1000 * np.median(turns[1:], axis=0) / len(series)
        rows.append([str(model), length, figure(whole), figure(holed), f"{holed / whole:.1f}"])
    header = ["Model", "Points", "Complete", "1% missing", "Ratio"]
    table("The cost of gaps: ms a series, warm", header, rows)


def on_shared_kernels(task, *_):
    """In place of the choice of engine, which takes a model's own kernels once they exist."""
    return scheduling._shared(task.plan)


def single():
    def own_kernels(workload):
        return jt.fit(model_of(workload), workload.series[0], engine="serial", progress=False)

    tools = {'jaxts, `engine="serial"`': partial(timed, own_kernels), **TOOLS}
    tools["jaxts"] = patch.object(scheduling, "_on_cpu", on_shared_kernels)(TOOLS["jaxts"])
    rows = {name: [name] for name in tools}
    for length in (200, 1000):
        seconds = {name: [] for name in tools}
        for y in workloads.simulated(20, length, 1, 1):
            for name, run in tools.items():
                # The first call warms the tool up. R's script does that itself.
                calls = [
                    run(workloads.Workload("one", [y], (1, 0, 1)))
                    for _ in range(1 if name == "R" else 4)
                ]
                seconds[name].append(1000 * np.median([time for _, time in calls[-3:]]))
        for name, times in seconds.items():
            rows[name].append(f"{figure(np.median(times))} ({figure(np.mean(times))})")
    table(
        "One ARMA(1,1) series, warm: median (mean) ms over 20 series",
        ["Tool", "200 points", "1,000 points"],
        rows.values(),
    )


def solver():
    import optax

    workload, rows = workloads.load("arma22").thinned(128)[0], []
    for name, optimizer in {"The built-in BFGS": None, "`optax.lbfgs`": optax.lbfgs()}.items():
        options = {"optimizer": optimizer, "starts": 1, "cov": None, "progress": False}
        options["engine"] = "serial"
        with warnings.catch_warnings(action="ignore"):
            seconds = median_seconds(
                partial(jt.fit, model_of(workload), workload.series, **options), 3
            )
        rows.append([name, figure(1000 * seconds / len(workload.series))])
    table("One start on 128 series of arma22, warm", ["Solver", "ms a series"], rows)


def _against_r(name, own, other):
    ran = np.isfinite(other)
    shares = own < other - SHORTFALL, ran & (own > other + SHORTFALL), ~ran
    return [name, *(f"{share.mean():.2%}" for share in shares)]
