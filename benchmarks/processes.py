"""What takes a fresh process to measure: sittings, cold starts, and peak memory."""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import competitions, sittings, workloads
from benchmarks.reporting import figure, table
from benchmarks.tools import TOOLS, run_r

REPEATS = 3
_FIT = """
import pickle, sys
from benchmarks.tools import TOOLS
TOOLS[sys.argv[1]](pickle.load(open(sys.argv[2], "rb")))
"""
_SIT = "import sys; from benchmarks.sittings import run; run(*sys.argv[1:])"
_AUTO = {
    "jaxts": "import jaxts; jaxts.auto_arima(y, period=12, progress=False).forecast(18)",
    "statsforecast": (
        "from statsforecast.models import AutoARIMA\n"
        "AutoARIMA(season_length=12).forecast(y, 18, level=[95])"
    ),
}
_ENGINE = """
import sys, time
import jaxts as jt
from benchmarks import fits, workloads
count, length, engine = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
if engine == "shared":
    fits.scheduling._on_cpu, engine = fits.on_shared_kernels, "auto"
series, start = workloads.simulated(count, length, 1, 1), time.perf_counter()
jt.fit(jt.ARIMA((2, 0, 2)), series, engine=engine, progress=False)
print(time.perf_counter() - start)
"""
_TOURISM = """
import time
import jaxts as jt
from benchmarks.workloads import competition
series, start = competition("quarterly", "Tourism")[0], time.perf_counter()
jt.auto_arima(series, period=4, progress=False).forecast(8, level=[0.8, 0.95])
print(time.perf_counter() - start)
"""
_PEAK = "; print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"


def in_fresh_process(code, *arguments, cache=None):
    """The whole process's seconds, and what it printed."""
    environment = os.environ | ({} if cache is None else {"JAXTS_CACHE_DIR": str(cache)})
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=environment,
        text=True,
        stderr=subprocess.DEVNULL,
    )
    return time.perf_counter() - start, output.split()


def with_peak_memory(code, *arguments):
    """What the code printed, and its peak resident memory in GB. Linux only."""
    *output, kilobytes = in_fresh_process(code.strip() + _PEAK, *arguments)[1]
    return output, int(kilobytes) * 1024 / 1e9


def sitting():
    cases = {
        "Empty cache": sittings.USUAL,
        "The same in a new process": sittings.USUAL,
        "Other models, on that cache": sittings.OTHER,
    }
    runs = {name: [] for name in cases}
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as folder:
            for name, case in cases.items():
                runs[name].append(_sit(case, Path(folder)))
    rows = []
    for name, figures in runs.items():
        own, slowest, peer, peer_slowest, r = np.median(figures, axis=0)
        times = (f"{figure(a)} ({b:.2f})" for a, b in ((own, slowest), (peer, peer_slowest)))
        rows.append([name, *times, f"{own / peer:.2f}", figure(r) if r else ""])
    table(
        "A notebook run: seconds for the whole process (slowest step after the import)",
        ["Notebook run", "jaxts", "statsmodels", "Ratio", "R"],
        rows,
    )


def _sit(case, folder):
    made, figures = sittings.data(case), []
    (folder / "data").write_bytes(pickle.dumps((case, made)))
    for tool in ("jaxts", "statsmodels"):
        seconds, steps = in_fresh_process(_SIT, tool, folder / "data", cache=folder / "cache")
        figures += [seconds, max(map(float, steps))]
    if "R" not in TOOLS:
        return [*figures, 0]
    settings = [season for _, _, season in case.series]
    for series, order, seasonal, count in case.models:
        settings += [series, *order, *seasonal, count]
    start = time.perf_counter()
    run_r("sitting.R", [column for y, x in made for column in (y, x.T.ravel())], *settings)
    return [*figures, time.perf_counter() - start]


def cold():
    airline, rows = workloads.load("airline"), []
    monthly = workloads.competition("monthly")[0]
    with tempfile.TemporaryDirectory() as folder:
        data, cache = Path(folder, "data"), Path(folder, "cache")
        data.write_bytes(pickle.dumps(airline))
        first = in_fresh_process(_FIT, "jaxts", data, cache=cache)[0]
        turns = [
            [in_fresh_process(_FIT, tool, data, cache=cache)[0] for tool in ("jaxts", "rustima")]
            for _ in range(REPEATS)
        ]
        rows.append(["airline, beside rustima", first, *np.median(turns, axis=0)])

        def automatic(tool, y):
            code = f"import numpy; y = numpy.array({y.tolist()})\n{_AUTO[tool]}"
            return in_fresh_process(code, cache=cache)[0]

        some = monthly[100::300]
        first = automatic("jaxts", monthly[-1])
        turns = [[automatic(tool, y) for tool in _AUTO] for y in some]
        title = "`auto_arima` on one monthly series, beside statsforecast"
        rows.append([title, first, *np.median(turns, axis=0)])
    table(
        "New processes: seconds for the whole process",
        ["Job", "jaxts, empty cache", "jaxts, cache filled", "Peer", "Lead"],
        [[name, *map(figure, times), f"{times[2] / times[1]:.2f}×"] for name, *times in rows],
    )
    own = np.median([float(in_fresh_process(_TOURISM, cache="")[1][0]) for _ in range(REPEATS)])
    peer = competitions.peer_seconds("Tourism", "quarterly")
    table(
        "`auto_arima` and its forecasts on the quarterly tourism series, with no cache: seconds",
        ["jaxts", "statsforecast", "Lead"],
        [[figure(own), figure(peer), f"{peer / own:.1f}×"]],
    )
    alone = np.median([in_fresh_process("import jax")[0] for _ in range(REPEATS)])
    print(f"\n`import jax` alone takes {figure(alone)} s.")


def engines():
    """ARMA(2,2) is too large for these series, so most of them restart."""

    def seconds(count, length, engine, cache):
        return float(in_fresh_process(_ENGINE, count, length, engine, cache=cache)[1][0])

    rows = []
    for count, length in ((1, 60), (20, 60), (100, 60), (100, 500)):
        run = partial(seconds, count, length)
        with tempfile.TemporaryDirectory() as folder:
            own, shared, copy = (Path(folder, x) for x in ("own", "shared", "copy"))
            first = [run("auto", ""), run("shared", shared), run("serial", own)]
            shutil.copytree(shared, copy)
            later = run("shared", shared)
            with_shared = [run("auto", shared), later, run("serial", copy)]
            with_both = [run("auto", copy), later, run("serial", copy)]
        for cache, times in {
            "Empty": first,
            "Shared kernels": with_shared,
            "Both": with_both,
        }.items():
            ratio = f"{times[0] / min(times[1:]):.2f}"
            rows.append([f"{count} of {length}", cache, *map(figure, times), ratio])
    header = ["Series and points", "In the cache", "Chosen", "Shared", "Own", "Over the better"]
    table("The choice of engine for ARMA(2,2), in a new process: seconds", header, rows)
