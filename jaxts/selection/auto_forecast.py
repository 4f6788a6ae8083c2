"""`auto_forecast`: forecasts from an ensemble, with no choices from the user."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from jaxts.annotations import Data, Exog, TidyFrame
from jaxts.arguments import checks_keywords, whole_number
from jaxts.estimation.status import Status
from jaxts.execution.workers import check_executor
from jaxts.fitting import partitioned
from jaxts.forecasting.forecasts import Level, check_level
from jaxts.forecasting.prediction import MAX_STEPS
from jaxts.inputs.future import Future, future_of, read_with_future
from jaxts.inputs.holiday_dates import HolidaysLike, read_holidays
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import FrameOptions
from jaxts.results.failures import explain, screen
from jaxts.selection.ensemble import MAX_CALIBRATED_STEPS, Options
from jaxts.selection.ensemble_result import AutoForecast, present
from jaxts.selection.ensemble_state import EnsembleState
from jaxts.selection.periods import Period, read_periods

if TYPE_CHECKING:
    from dask.distributed import Client


@checks_keywords
def auto_forecast(
    y: Data,
    steps: int,
    exog: Exog | None = None,
    *,
    period: Period = None,
    holidays: HolidaysLike | None = None,
    level: float | Sequence[float] = 0.95,
    future_exog: Exog | None = None,
    executor: "Executor | Client | None" = None,
    progress: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> AutoForecast:
    """Forecast each series by a mixture of models, with intervals scaled by its past errors.

    It finds the seasons, and sets aside gaps, outliers and the days on which a shop is closed.
    Every series with a finite value gets a finite forecast, from its own data alone.

    Args:
        y: The data, in any form that `fit` takes. A Dask DataFrame gives a lazy one.
        steps: How many steps ahead.
        exog: Regressors, as for `fit`, that run `steps` rows past the data. If they are
            columns of `y`, those rows have NaN for the series.
        period: The season's length, which need not be whole, a list of several, or 1 for none.
            By default, or with "auto", the calendar proposes them or else they are searched for.
            A series uses only those that its data show.
        holidays: For dated data, a country such as "US", or dates, as for `calendar_effects`.
        level: The intervals' coverage, or several.
        future_exog: The later rows on their own, as for `Fit.forecast`.
        executor: As for `fit`.
        progress: As for `fit`.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        An `AutoForecast`: a `Forecast` of shape (..., step) whose `status`, `periods`,
        `outliers` and `models` say how it was made. Its `ensemble` can forecast again.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> forecast = jt.auto_forecast(flow, 2)
        >>> print(forecast.status, forecast.mean.round(-2))
        converged [800. 800.]
    """
    steps = whole_number("steps", steps, 1, MAX_STEPS)
    level = check_level(level)
    options = read_options(steps, period, holidays)
    check_executor(executor)
    if future_exog is not None and exog is None:
        raise ValueError("future_exog was given, but no exog with the regressors' past.")
    if partitioned.is_partitioned(y):
        panels = partitioned.fit_partitions(_as_read, {}, tuple, y, exog, executor, frame)
        work = partial(_forecast_partition, options, steps, level)
        return panels._map_forecasts(work, future_exog, level, status="str")
    panel, future = read_with_future(y, exog, future_exog, steps, frame)
    return _forecast(options, steps, level, panel, future, executor, progress)


def read_options(
    steps: int, period: Period = None, holidays: HolidaysLike | None = None
) -> Options:
    """What an ensemble keeps of the call, checked."""
    dates = None if holidays is None else read_holidays(holidays)
    return Options(read_periods(period), dates, min(steps, MAX_CALIBRATED_STEPS))


def _forecast(
    options: Options,
    steps: int,
    level: Level,
    panel: Panel,
    future: Future,
    executor: "Executor | Client | None" = None,
    progress: bool | None = False,
) -> AutoForecast:
    if panel.single and not np.isfinite(panel.flat()).any():
        raise ValueError(explain(panel, 0, Status(screen(panel, 1)[0])))
    first = EnsembleState.first(options, panel, future.exog, steps, level, executor, progress)
    return present(*first, future)


def _as_read(panel: Panel, **_: object) -> Any:
    return panel


def _forecast_partition(
    options: Options, steps: int, level: Level, panel: Panel, exog: Exog | None
) -> TidyFrame:
    return _forecast(options, steps, level, panel, future_of(panel, exog, steps)).to_frame()
