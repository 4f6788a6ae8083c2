"""`auto_forecast` on every M3 and tourism series, beside statsforecast's stored scores."""

import time

import numpy as np

from benchmarks import competitions, workloads
from benchmarks.reporting import figure, table

_MEASURES = {"mase": "MASE", "msis": "Mean scaled interval score at 95%"}


def run(name, kind):
    """The scores, and the seconds that the forecasts took."""
    import jaxts as jt

    past, held_out, period = workloads.competition(kind, name)
    start = time.perf_counter()
    ahead = jt.auto_forecast(
        past, held_out.shape[1], period=period, level=[0.8, 0.95], progress=False
    )
    seconds = time.perf_counter() - start
    ends = [side[level] for level in (0.8, 0.95) for side in (ahead.lower, ahead.upper)]
    return competitions.scores(name, kind, ahead.mean, *ends), seconds


def forecasts():
    results = {key: run(*key) for key in competitions.SETS}
    scores = {
        " ".join(key): [own, *(competitions.stored(*key, peer) for peer in competitions.PEERS)]
        for key, (own, _) in results.items()
    }
    header = ["Series", "jaxts", *competitions.PEERS]
    for measure, title in _MEASURES.items():
        values = np.array([[x[measure] for x in row] for row in scores.values()])
        changes = values / values[:, 1:2] - 1
        rows = [
            [label, *(f"{x:.3f}" for x in row), f"{change[0]:+.1%}"]
            for label, row, change in zip(scores, values, changes, strict=True)
        ]
        rows.append(
            ["Mean change from AutoARIMA", *(f"{x:+.1%}" for x in changes.mean(axis=0)), ""]
        )
        table(title, [*header, "jaxts against AutoARIMA"], rows)
    rows = [
        [label, *(f"{x['coverage_80']:.1%}, {x['coverage_95']:.1%}" for x in row)]
        for label, row in scores.items()
    ]
    table("Coverage of the 80% and 95% intervals", header, rows)

    first, again = results["M3", "monthly"][1], run("M3", "monthly")[1]
    peer = competitions.peer_seconds("M3", "monthly")
    rows = [
        [label, figure(own), figure(peer), f"{peer / own:.1f}×"]
        for label, own in (("With compilation", first), ("Again", again))
    ]
    table("Speed on monthly M3", ["Call", "jaxts, s", "AutoARIMA, s", "Lead"], rows)
