"""`auto_forecast` on every M3 and tourism series, beside statsforecast's stored scores."""

from functools import partial

import numpy as np

from benchmarks import competitions, workloads
from benchmarks.field import by_jaxts
from benchmarks.reporting import figure, median_seconds, table

_MEASURES = {"mase": "MASE", "msis": "Mean scaled interval score at 95%"}


def run(name, kind):
    """The scores, and the seconds that the forecasts took."""
    past, held_out, period = workloads.competition(kind, name)
    ahead, seconds = by_jaxts(past, held_out.shape[1], period=period)
    return competitions.scores(name, kind, *competitions.columns_of(ahead)), seconds


def forecasts():
    results = {key: run(*key) for key in competitions.SETS}
    scores = {
        " ".join(key): [own, *(competitions.stored(*key, peer) for peer in competitions.PEERS)]
        for key, (own, _) in results.items()
    }
    header = ["Series", "jaxts", *competitions.PEERS]
    for measure, title in _MEASURES.items():
        rows, changes = [], []
        for label, found in scores.items():
            own, arima = found[:2]
            changes.append(own[measure] / arima[measure] - 1)
            rows.append([label, *(f"{x[measure]:.3f}" for x in found), f"{changes[-1]:+.1%}"])
        rows.append([f"Mean of {len(changes)} sets", "", "", "", "", f"{np.mean(changes):+.1%}"])
        table(title, [*header, "jaxts against AutoARIMA"], rows)
    rows = [
        [label, *("{coverage_80:.1%}, {coverage_95:.1%}".format(**x) for x in found)]
        for label, found in scores.items()
    ]
    table("Coverage of the 80% and 95% intervals", header, rows)

    first, again = results["M3", "monthly"][1], run("M3", "monthly")[1]
    peer = competitions.peer_seconds("M3", "monthly")
    rows = [
        [label, figure(own), figure(peer), f"{peer / own:.1f}×"]
        for label, own in (("With compilation", first), ("Again", again))
    ]
    table("Speed on monthly M3", ["Call", "jaxts, s", "AutoARIMA, s", "Lead"], rows)

    past, held_out, period = workloads.competition("monthly")
    peer = partial(competitions.peer_forecast, "AutoARIMA", period, held_out.shape[1])
    peer(past[0])
    turns = [
        (
            min(by_jaxts([y], 18, period=period)[1] for _ in range(2)),
            median_seconds(partial(peer, y), 1, False),
        )
        for y in past[30::60]
    ]
    rows = [
        [name, *map(figure, x(turns, axis=0))]
        for name, x in (("Median", np.median), ("Mean", np.mean))
    ]
    table(
        f"One monthly series after that, over {len(turns)}: seconds",
        ["", "jaxts", "AutoARIMA"],
        rows,
    )
