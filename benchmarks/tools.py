"""Each tool's fit of a workload, on all cores. Each imports only its own library.

A fit gives a row for each series: the AR, MA, seasonal AR and seasonal MA
coefficients, the mean if there is one, and the regressors'. A failure gives NaN.
"""

import multiprocessing
import os
import shutil
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def model_of(workload):
    import jaxts as jt

    return jt.ARIMA(workload.order, workload.seasonal)


def fit_jaxts(workload):
    import jaxts as jt

    model, series = model_of(workload), workload.series
    fit = jt.fit(model, series if len(series) > 1 else series[0], workload.exog, progress=False)
    return np.atleast_2d(model.flatten(fit.params))[:, :-1]


def fit_rustima(workload):
    import rustima

    series, trend = workload.series, "c" if workload.has_mean else "n"
    exog = None if workload.exog is None else [workload.exog] * len(series)
    options = {
        "concentrate_scale": True,
        "simple_differencing": True,
        "trend": trend,
        "exog_list": exog,
    }
    results = rustima.sarimax_batch_fit(series, workload.order, workload.seasonal, **options)
    return np.array([_from_intercept_form(workload, result.get("params")) for result in results])


def _one_pmdarima(workload, y):
    from pmdarima_rs import ARIMA

    model = ARIMA(
        workload.order, workload.seasonal, with_intercept=workload.has_mean, suppress_warnings=True
    )
    return _from_intercept_form(workload, np.asarray(model.fit(y, workload.exog).params())[:-1])


def _one_statsforecast(workload, y):
    from statsforecast.models import ARIMA

    *seasonal, period = workload.seasonal
    model = ARIMA(
        workload.order,
        period or 1,
        tuple(seasonal),
        include_mean=workload.has_mean,
        method="CSS-ML",
    )
    return list(model.fit(y, workload.exog).model_["coef"].values())


def _one_statsmodels(workload, y):
    from statsmodels.tsa.arima.model import ARIMA

    model, front = (
        ARIMA(y, workload.exog, workload.order, workload.seasonal),
        _regression_size(workload),
    )
    warnings.simplefilter("ignore")
    return np.roll(model.fit().params[:-1], -front)


def _guarded(function, workload, y):
    warnings.simplefilter("ignore")
    try:
        return function(workload, y)
    except Exception:
        return np.full(_size(workload), np.nan)


@cache
def process_pool():
    """Workers that stay up between calls, so that warm times hold no imports."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    return ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"))


def _each(function, pool, workload):
    one = partial(_guarded, function, workload._replace(series=None))
    if len(workload.series) == 1:
        return np.array([one(workload.series[0])])
    return np.array(list(pool().map(one, workload.series, chunksize=4)))


def run_r(script, series, *arguments):
    """Run a script beside this file on the series. Its last output is its own time."""
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "series.txt")
        data.write_text("".join(" ".join(map(repr, y.tolist())) + "\n" for y in series))
        command = [
            "Rscript",
            str(Path(__file__).with_name(script)),
            str(data),
            *map(str, arguments),
        ]
        *rows, seconds = subprocess.check_output(command, text=True).splitlines()
    return [np.array(row.replace("NA", "nan").split(), float) for row in rows], float(seconds)


def timed_r(workload):
    columns = [] if workload.exog is None else list(workload.exog.T)
    settings = CORES, _size(workload), len(columns), *workload.order, *workload.seasonal
    rows, seconds = run_r("arima.R", [*columns, *workload.series], *settings)
    return np.array(rows), seconds


def timed(function, workload):
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(workload), time.perf_counter() - start


TOOLS = {
    "jaxts": partial(timed, fit_jaxts),
    "rustima": partial(timed, fit_rustima),
    "pmdarima-rs": partial(
        timed, partial(_each, _one_pmdarima, cache(partial(ThreadPoolExecutor, CORES)))
    ),
    "statsforecast": partial(timed, partial(_each, _one_statsforecast, process_pool)),
    "statsmodels": partial(timed, partial(_each, _one_statsmodels, process_pool)),
}
if shutil.which("Rscript"):
    TOOLS["R"] = timed_r


def _regression_size(workload):
    return workload.has_mean + (0 if workload.exog is None else workload.exog.shape[1])


def _size(workload):
    return sum(workload.order[::2]) + sum(workload.seasonal[:3:2]) + _regression_size(workload)


def _from_intercept_form(workload, params):
    """From (intercept, regressors, ARMA), where the intercept is the mean times phi(1)."""
    if params is None:
        return np.full(_size(workload), np.nan)
    front, (p, _, q) = _regression_size(workload), workload.order
    row = np.roll(np.array(params, float), -front)
    if workload.has_mean:
        row[-front] /= (1 - row[:p].sum()) * (1 - row[p + q :][: workload.seasonal[0]].sum())
    return row
