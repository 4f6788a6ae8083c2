"""Forecasts with no choices from the user."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np

from jaxts.arguments import whole_number
from jaxts.batching.chunks import split, take_rows
from jaxts.batching.executors import check_executor, concatenate, map_blocks
from jaxts.batching.progress import Progress
from jaxts.estimation.status import FIRST_FAILURE, Status
from jaxts.inputs.future import Future
from jaxts.inputs.labelling import future_axis
from jaxts.inputs.panel import Panel
from jaxts.inputs.spanning import future_of, read_with_future
from jaxts.inputs.tables import FrameOptions
from jaxts.models.arima import ARIMA
from jaxts.models.lags import MAX_STATE
from jaxts.results.auto_forecasts import AutoForecast, Recipe
from jaxts.results.failures import explain, screen, warn_of, with_unobserved_seasons
from jaxts.results.forecasting import MAX_STEPS
from jaxts.results.forecasts import Level, check_level
from jaxts.spelling import checks_keywords
from jaxts.workflow import partitioned
from jaxts.workflow.order_search import Rules
from jaxts.workflow.pooling import pool
from jaxts.workflow.stepwise import Candidate, Limits

_BLOCK, _POINTS_A_BLOCK = 2048, 2**19
# Past this period, a second seasonal lag costs more time than it is worth.
_LONG_SEASON = 24
_REMEDIES = {
    Status.INFINITE_VALUE: "without their infinite values",
    Status.MISSING_REGRESSOR: "without their incomplete regressors",
}


@checks_keywords
def auto_forecast(
    y: Any,
    steps: int,
    exog: Any = None,
    *,
    period: int = 1,
    level: float | Sequence[float] = 0.95,
    future_exog: Any = None,
    executor: Any = None,
    progress: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> AutoForecast:
    """Forecast each series by a mixture of models, with intervals scaled by its past errors.

    Every series with a finite value gets a finite forecast, from its own data alone. The
    result's `status` says how, and `models` what was combined.

    Args:
        y: The data, in any form that `fit` takes. A Dask DataFrame gives a lazy one.
        steps: How many steps ahead.
        exog: Regressors, as for `fit`, that run `steps` rows past the data. If they are
            columns of `y`, those rows have NaN for the series.
        period: The season's length, or 1 for none.
        level: The intervals' coverage, or several.
        future_exog: The later rows on their own, as for `Fit.forecast`.
        executor: As for `fit`.
        progress: As for `fit`.
    """
    steps = whole_number("steps", steps, 1, MAX_STEPS)
    level = check_level(level)
    rules = _rules(whole_number("period", period, 1, MAX_STATE))
    check_executor(executor)
    if future_exog is not None and exog is None:
        raise ValueError("future_exog was given, but no exog with the regressors' past.")
    if partitioned.is_partitioned(y):
        panels = partitioned.fit_partitions(_as_read, {}, rules.names, y, exog, executor, frame)
        work = partial(_forecast_partition, rules, steps, level)
        return panels._map_forecasts(work, future_exog, level, status="str")
    panel, future = read_with_future(y, exog, future_exog, steps, frame)
    return _forecast(rules, steps, level, panel, future, executor, progress)


def _rules(period: int) -> Rules:
    """`auto_arima`'s defaults, with no covariance."""
    seasonal = 0
    if period > 1:
        seasonal = 2 if period <= _LONG_SEASON else 1
    limits = Limits(Candidate(5, 5, seasonal, seasonal, 1), 6)
    rules = Rules(period, limits, None, None, 2, "aicc", True, 0.99, None, "auto")
    # The largest model that could be chosen must be within the limits.
    rules.model(limits.largest, rules.max_d, int(period > 1))
    return rules


def _forecast(
    rules: Rules,
    steps: int,
    level: Level,
    panel: Panel,
    future: Future,
    executor: Any = None,
    progress: bool | None = False,
) -> AutoForecast:
    faults = screen(panel, 1)
    if panel.single and not np.isfinite(panel.flat()).any():
        raise ValueError(explain(panel, 0, Status(faults[0])))
    work = partial(pool, rules, steps, level)
    most = int(np.clip(_POINTS_A_BLOCK // (panel.lengths.max() + steps), 32, _BLOCK))
    if executor is None or panel.single:
        parts = []
        with Progress(len(panel), progress) as bar:
            for block in split(np.arange(len(panel)), most):
                parts.append(work(panel.take(block), take_rows(future.exog, block, block.size)))
                bar.add(block.size)
    else:
        parts = map_blocks(
            work, panel, future.exog, most=most, executor=executor, progress=progress
        )
    forecast, status, names, weights = concatenate(parts)
    _report(panel, faults, status, rules.period)
    if panel.single:
        forecast = jax.tree.map(lambda leaf: leaf[0], forecast)
    span = None if future.stamps is None else future_axis(panel, steps, future.stamps)
    labelled = replace(forecast, _panel=panel, _span=span, _period=rules.period)
    return AutoForecast(**vars(labelled), _recipe=Recipe(status, names, weights))


def _report(panel: Panel, faults: np.ndarray, status: np.ndarray, period: int) -> None:
    failed = status >= FIRST_FAILURE
    if panel.single and failed[0]:
        raise ValueError(explain(panel, 0, Status(status[0])))
    reasons = [Status(code).label for code in status[failed].tolist()]
    reasons += [f"forecast {_REMEDIES[x]}" for x in faults[~failed].tolist() if x in _REMEDIES]
    advice = "See the result's status." if reasons else ""
    if period > 1:
        seasonal = ARIMA((0, 0, 0), (0, 1, 0, period))
        unobserved = with_unobserved_seasons(status, panel, [seasonal]) == Status.UNOBSERVED_SEASON
        count = int(np.sum(unobserved & (panel.lengths >= 2 * period)))
        reasons += ["with a season that was never observed, whose forecasts are a guess"] * count
    warn_of(reasons, len(panel), "need a look", advice)


def _as_read(panel: Panel, **_: Any) -> Any:
    return panel


def _forecast_partition(rules: Rules, steps: int, level: Level, panel: Panel, exog: Any) -> Any:
    return _forecast(rules, steps, level, panel, future_of(panel, exog, steps)).to_frame()
