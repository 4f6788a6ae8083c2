"""`auto_forecast`: forecasts from an ensemble, with no choices from the user."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import jax
import numpy as np

from jaxts.annotations import Data, Exog, PerSeries, TidyFrame
from jaxts.arguments import checks_keywords, whole_number
from jaxts.estimation.status import FIRST_FAILURE, FIRST_UNUSABLE, Status, status_labels
from jaxts.execution.padding import split, take_rows
from jaxts.execution.progress import Progress
from jaxts.execution.workers import check_executor, concatenate, map_blocks
from jaxts.fitting import partitioned
from jaxts.forecasting.forecasts import Forecast, Level, check_level
from jaxts.forecasting.prediction import MAX_STEPS
from jaxts.inputs.future import Future, future_of, read_with_future
from jaxts.inputs.labelling import future_axis, tidy
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import FrameOptions
from jaxts.models.arima import ARIMA, MAX_STATE
from jaxts.results.failures import explain, screen, warn_of, with_unobserved_seasons
from jaxts.results.records import record, static
from jaxts.selection.ensemble import forecast_ensemble
from jaxts.selection.order_search import Candidate, Limits, Rules

if TYPE_CHECKING:
    from dask.distributed import Client

_BLOCK_SIZE, _POINTS_A_BLOCK = 2048, 2**19
# Past this period, a second seasonal lag costs more time than it is worth.
_LONG_SEASON = 24
_REMEDIES = {
    Status.INFINITE_VALUE: "without their infinite values",
    Status.MISSING_REGRESSOR: "without their incomplete regressors",
}


@dataclass(frozen=True, eq=False)
class _Composition:
    """How each series was forecast: its status, and (series, member) names and weights."""

    status: np.ndarray
    names: np.ndarray
    weights: np.ndarray

    def models(self, series: int) -> dict[str, float]:
        weights: dict[str, float] = {}
        for name, weight in zip(self.names[series], self.weights[series].tolist(), strict=True):
            if weight > 0:
                weights[name] = weights.get(name, 0) + weight
        return dict(sorted(weights.items(), key=lambda item: -item[1]))


@record
class AutoForecast(Forecast):
    """A `Forecast` that says how it was made."""

    _composition: _Composition = static(kw_only=True)

    @property
    def models(self) -> dict[str, float] | list[dict[str, float]]:
        """The models that were combined, with their weights. For a batch, a list of those."""
        models = [self._composition.models(i) for i in range(len(self._owner()))]
        return models[0] if self._owner().single else models

    @property
    def status(self) -> PerSeries:
        """A `Status` label: "converged", "constant", "exact fit", "fallback", or a failure."""
        labels = status_labels(self._composition.status)
        return str(labels[0]) if self._owner().single else labels

    @property
    def ok(self) -> PerSeries:
        """Whether the forecasts are finite and usable."""
        ok = self._composition.status < FIRST_UNUSABLE
        return bool(ok[0]) if self._owner().single else ok

    def to_frame(self) -> TidyFrame:
        """A tidy frame, of the caller's kind if the data came in one, with each row's status."""
        axis = self._axis()
        status = np.repeat(status_labels(self._composition.status).astype(object), axis.sizes)
        return tidy(self._owner(), self._arrays() | {"status": status}, axis)

    def _note(self) -> str:
        if self._owner().single:
            weights = self._composition.models(0)
            models = "; ".join(f"{weight:.0%} {name}" for name, weight in weights.items())
            return f"Status: {self.status}. Models: {models}."
        labels, counts = np.unique(self.status, return_counts=True)
        tally = ", ".join(f"{n:,} {label}" for label, n in zip(labels, counts, strict=True))
        return f"Status: {tally}. See .models for what was combined."


@checks_keywords
def auto_forecast(
    y: Data,
    steps: int,
    exog: Exog | None = None,
    *,
    period: int = 1,
    level: float | Sequence[float] = 0.95,
    future_exog: Exog | None = None,
    executor: "Executor | Client | None" = None,
    progress: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> AutoForecast:
    """Forecast each series by a mixture of models, with intervals scaled by its past errors.

    Every series with a finite value gets a finite forecast, from its own data alone.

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
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        An `AutoForecast`: a `Forecast` of shape (..., step) whose `status` says how each series
        was forecast, and whose `models` are those combined, with their weights.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> forecast = jt.auto_forecast(flow, 2)
        >>> print(forecast.status, forecast.mean.round(-2))
        converged [800. 800.]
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
    executor: "Executor | Client | None" = None,
    progress: bool | None = False,
) -> AutoForecast:
    faults = screen(panel, 1)
    if panel.single and not np.isfinite(panel.flat()).any():
        raise ValueError(explain(panel, 0, Status(faults[0])))
    work = partial(forecast_ensemble, rules, steps, level)
    most = int(np.clip(_POINTS_A_BLOCK // (panel.lengths.max() + steps), 32, _BLOCK_SIZE))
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
    return AutoForecast(**vars(labelled), _composition=_Composition(status, names, weights))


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


def _as_read(panel: Panel, **_: object) -> Any:
    return panel


def _forecast_partition(
    rules: Rules, steps: int, level: Level, panel: Panel, exog: Exog | None
) -> TidyFrame:
    return _forecast(rules, steps, level, panel, future_of(panel, exog, steps)).to_frame()
