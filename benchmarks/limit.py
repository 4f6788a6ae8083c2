"""The machine's limit: one evaluation in vectorised C, and a fit's cost in those units."""

import ctypes
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import jaxts as jt
from benchmarks import workloads
from benchmarks.reporting import figure, median_seconds, table
from benchmarks.tools import CORES

LANES = 32


def limit():
    if not shutil.which("cc"):
        print("\nThe machine's limit: skipped, since there is no C compiler.")
        return
    y = np.array(workloads.load("arma11").series)
    lanes, found = y.reshape(-1, LANES, y.shape[1]).swapaxes(1, 2).copy(), np.empty((len(y), 3))
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder, "limit.so"), Path(__file__).with_suffix(".c")
        flags = "-O3", "-march=native", "-shared", "-fPIC"
        subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
        evaluate = ctypes.CDLL(str(library)).evaluate
    evaluate.argtypes = [
        *[ctypes.c_long] * 2,
        ctypes.c_void_p,
        *[ctypes.c_double] * 2,
        ctypes.c_void_p,
    ]
    arguments = len(lanes), y.shape[1], lanes.ctypes.data, 0.5, 0.3, found.ctypes.data
    one = median_seconds(partial(evaluate, *arguments), 15) / len(y)

    plain = jt.ARIMA((1, 0, 1), trend="n")
    steps = np.array([0, 1e-6, -1e-6, 0, 0])
    values = jt.loglik(
        plain, plain.params(ar=0.5 + steps[:, None], ma=0.3 + steps[[0, 3, 4, 1, 2], None]), y[0]
    )
    np.testing.assert_allclose(
        found[0], [values[0], *(values[1::2] - values[2::2]) / 2e-6], rtol=1e-5
    )

    fit = CORES * median_seconds(partial(jt.fit, jt.ARIMA((1, 0, 1)), y, progress=False)) / len(y)
    rows = [
        ["One value and gradient in C, with no mean", figure(1e6 * one), 1],
        ["A whole `fit`, with the mean and standard errors", figure(1e6 * fit), f"{fit / one:.0f}"],
    ]
    table("The machine's limit on arma11", ["Work", "µs of one core a series", "Units"], rows)
