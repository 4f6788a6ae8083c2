"""`Structural` beside statsmodels and R, and `auto_ets` beside statsforecast."""

import shutil
import time
import warnings
from functools import partial

import numpy as np

from benchmarks import competitions, workloads
from benchmarks.reporting import figure, table
from benchmarks.tools import process_pool, run_r

SAMPLE = 64
_SEASON = [{"period": 12}]
# jaxts' arguments, statsmodels', the type that R's StructTS has for it, and the share of gaps.
MODELS = {
    "Level": ({}, {"level": "llevel"}, "level", 0),
    "Level, slope": ({"slope": True}, {"level": "lltrend"}, "trend", 0),
    "Level, season": ({"seasons": 12}, {"level": "llevel", "freq_seasonal": _SEASON}, None, 0),
    "Level, slope, season": (
        {"slope": True, "seasons": 12},
        {"level": "lltrend", "freq_seasonal": _SEASON},
        None,
        0,
    ),
    "Level, slope, 2% gaps": ({"slope": True}, {"level": "lltrend"}, "trend", 0.02),
    "Level, slope, season, 2% gaps": (
        {"slope": True, "seasons": 12},
        {"level": "lltrend", "freq_seasonal": _SEASON},
        None,
        0.02,
    ),
}


def fit_statsmodels(options, y):
    """The variances, in the order of jaxts' names. It computes its standard errors too."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    with warnings.catch_warnings(action="ignore"):
        found = UnobservedComponents(y, use_exact_diffuse=True, **options).fit(disp=False)
        assert found.bse.size
    return found.params


def fit_statsforecast(period, y):
    from statsforecast.models import AutoETS

    with warnings.catch_warnings(action="ignore"):
        return AutoETS(season_length=period).fit(y).model_["aicc"]


def with_gaps(series, share):
    random = np.random.default_rng(0)
    return [np.where(np.pad(random.random(y.size - 2) < share, 1), np.nan, y) for y in series]


def milliseconds(own, peer, series):
    """For a series on all cores, warm: the medians of three turns each, the peer's on a sample."""
    some, turns = series[:: max(len(series) // SAMPLE, 1)], []
    for _ in range(4):
        start = time.perf_counter()
        own(series)
        middle = time.perf_counter()
        list(process_pool().map(peer, some, chunksize=8))
        turns.append([(middle - start) / len(series), (time.perf_counter() - middle) / len(some)])
    return 1000 * np.median(turns[1:], axis=0)


def structural():
    import jaxts as jt

    monthly, rows = [np.log(y) for y in workloads.competition("monthly")[0]], []
    for name, (own, theirs, kind, share) in MODELS.items():
        model, peer, series = (
            jt.Structural(**own),
            partial(fit_statsmodels, theirs),
            with_gaps(monthly, share),
        )
        fit = partial(jt.fit, model, progress=False)
        found = [np.array(list(process_pool().map(peer, series, chunksize=8)))]
        if kind and shutil.which("Rscript"):
            found.append(np.array(run_r("structts.R", series, kind)[0]))
        with warnings.catch_warnings(action="ignore"):
            best = np.fmax.reduce([jt.loglik(model, model.unflatten(x), series) for x in found])
            gain = fit(series).loglik - best
            mine, other = milliseconds(fit, peer, series)
        shares = (f"{np.mean(x):.2%}" for x in (~(gain > -0.01), gain > 0.01))
        peers = "statsmodels" + ", R" * (len(found) > 1)
        rows.append([name, figure(mine), figure(other), f"{other / mine:.1f}×", peers, *shares])
    header = [
        "Model",
        "jaxts",
        "statsmodels",
        "Lead",
        "Best of",
        "Over 0.01 below",
        "Over 0.01 above",
    ]
    table(
        f"Structural on the logs of {len(monthly):,} monthly M3 series: ms a series", header, rows
    )


def ets():
    import jaxts as jt

    rows, totals = [], np.zeros(2)
    for name, kind in competitions.SETS:
        past, actual, period = workloads.competition(kind, name)
        choose = partial(jt.auto_ets, period=period, progress=False)
        scores = []
        for options in ({}, {"max_beta": 1}):
            ahead = choose(past, **options).forecast(actual.shape[1], level=[0.8, 0.95])
            scores.append(competitions.columns_of(ahead))
        own, free = (competitions.scores(name, kind, *x) for x in scores)
        odd = competitions.measures(past[1::2], actual[1::2], period, *scores[0][:, 1::2])
        peer = competitions.stored(name, kind, "AutoETS")
        times = milliseconds(choose, partial(fit_statsforecast, period), past)
        totals += len(past) * times
        rows.append(
            [
                f"{name} {kind}",
                *(f"{x['mase']:.3f}" for x in (own, peer)),
                f"{own['mase'] / peer['mase'] - 1:+.1%}",
                f"{odd['mase'] / odd_mase(past, actual, period) - 1:+.1%}",
                f"{free['mase'] / peer['mase'] - 1:+.1%}",
                *(f"{x['coverage_95']:.1%}" for x in (own, peer)),
                *map(figure, times),
                f"{times[1] / times[0]:.1f}×",
            ]
        )
    rows.append(
        ["All, in seconds", *[""] * 7, *map(figure, totals / 1000), f"{totals[1] / totals[0]:.1f}×"]
    )
    header = ["Series", "MASE", "AutoETS", "Change", "On odd series", "With `max_beta=1`"]
    header += ["95% coverage", "AutoETS", "ms a series", "AutoETS", "Lead"]
    table("auto_ets beside statsforecast's AutoETS", header, rows)


def odd_mase(past, actual, period):
    """AutoETS' on the odd series, which played no part in the choice of `max_beta`."""
    forecast = partial(competitions.peer_forecast, "AutoETS", period, actual.shape[1])
    columns = np.array(list(process_pool().map(forecast, past[1::2], chunksize=8))).swapaxes(0, 1)
    return competitions.measures(past[1::2], actual[1::2], period, *columns)["mase"]


def members():
    """What either family would add to `auto_forecast`'s seven members, with an eighth's weight."""
    import jaxts as jt

    rows = []
    for name, kind in competitions.SETS:
        past, actual, period = workloads.competition(kind, name)
        steps, options = actual.shape[1], {"cov": None, "progress": False}
        model = jt.Structural(slope=True, seasons=[period] * (period > 1))
        with warnings.catch_warnings(action="ignore", category=jt.SeriesWarning):
            ensemble = jt.auto_forecast(past, steps, period=period, progress=False).mean
            fits = (
                jt.auto_ets(past, period=period, **options),
                jt.fit(model, past, transform="auto", **options),
            )
        means = [ensemble, *(ensemble + (x.forecast(steps).mean - ensemble) / 8 for x in fits)]
        own, *others = (competitions.scores(name, kind, *[x] * 5)["mase"] for x in means)
        rows.append([f"{name} {kind}", f"{own:.3f}", *(f"{x / own - 1:+.1%}" for x in others)])
    header = ["Series", "`auto_forecast`", "With `auto_ets`", "With `Structural`"]
    table("MASE with an eighth member", header, rows)
