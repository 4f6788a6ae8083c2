"""The result of a rolling-origin evaluation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxts.backend import on_numpy
from jaxts.inputs.labelling import Axis, tidy
from jaxts.inputs.panel import Panel
from jaxts.results.fit import Fit
from jaxts.results.views import Summary, Viewable, columns_grid
from jaxts.stats import forecast_errors


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(Viewable):
    """Forecasts from past origins, indexed `[..., origin, step]`, beside what happened.

    The measures average over the origins, so they are indexed `[..., step]`. They
    skip the cases with no forecast, no naive forecast or no outcome.

    Attributes:
        origins: For each origin, the position of the first value that it did not see.
        actual: What happened.
        mean: The point forecasts.
        stderr: Their standard errors.
        lower: The intervals' lower ends.
        upper: The intervals' upper ends.
        naive: The last value seen, or the last in the same season.
        scale: For each origin, the naive forecast's mean absolute error before it.
        level: The intervals' coverage.
        fits: The fit behind each origin, series by series.
    """

    origins: np.ndarray
    actual: np.ndarray
    mean: np.ndarray
    stderr: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    naive: np.ndarray
    scale: np.ndarray
    level: float
    fits: Fit
    _panel: Panel

    @property
    def errors(self) -> np.ndarray:
        """`actual - mean`."""
        return self.actual - self.mean

    @property
    def naive_errors(self) -> np.ndarray:
        """`actual - naive`."""
        return self.actual - self.naive

    @property
    def rmse(self) -> np.ndarray:
        """Root mean squared error."""
        return self._measure(forecast_errors.rmse, self.errors)

    @property
    def mae(self) -> np.ndarray:
        """Mean absolute error."""
        return self._measure(forecast_errors.mae, self.errors)

    @property
    def mase(self) -> np.ndarray:
        """Mean absolute error, each in units of its origin's `scale`."""
        return self._measure(forecast_errors.mase, self.errors, self.scale[..., None])

    @property
    def coverage(self) -> np.ndarray:
        """The share of outcomes inside their intervals."""
        return self._measure(forecast_errors.coverage, self.actual, self.lower, self.upper)

    @property
    def naive_rmse(self) -> np.ndarray:
        """`rmse` of the naive forecast."""
        return self._measure(forecast_errors.rmse, self.naive_errors)

    @property
    def naive_mae(self) -> np.ndarray:
        """`mae` of the naive forecast."""
        return self._measure(forecast_errors.mae, self.naive_errors)

    @property
    def naive_mase(self) -> np.ndarray:
        """`mase` of the naive forecast."""
        return self._measure(forecast_errors.mase, self.naive_errors, self.scale[..., None])

    def to_frame(self) -> Any:
        """A tidy frame with a row for each series, origin and step, at the time forecast."""
        panel = self._panel
        labels = self._panel.labels
        count, steps = self.mean.shape[-2:]
        origin = np.repeat(self.origins.reshape(len(panel), count), steps, axis=1)
        step = np.tile(np.arange(1, steps + 1), (len(panel), count))
        positions = origin + step - 1
        sizes = np.full(len(panel), count * steps)
        axis = Axis("time", positions.ravel(), sizes)
        if labels is not None and panel.framed:
            stamps = labels.stamps[
                labels.begins[:, None] + np.clip(positions, 0, panel.widths[:, None] - 1)
            ]
            axis = Axis(labels.time_name, stamps.ravel(), sizes, labels.time_type)
        names = "actual", "mean", "stderr", "lower", "upper", "naive"
        return tidy(
            panel, {"origin": origin, "step": step} | {x: getattr(self, x) for x in names}, axis
        )

    def summary(self) -> Summary:
        names = "rmse", "naive_rmse", "mae", "naive_mae", "mase", "naive_mase", "coverage"
        columns = {"step": np.arange(1, self.mean.shape[-1] + 1)}
        columns |= {name: self._by_step(name) for name in names}
        if not (scored := self._scored()).all():
            columns["scored"] = scored.sum(axis=(0, 1))
        title = f"Backtest from {self._origins_text()} with {100 * self.level:g}% intervals"
        return Summary.of(title + self._scope(), columns_grid(columns))

    def _by_step(self, name: str) -> Any:
        """A measure, averaged over the series that have it."""
        table = getattr(self, name).reshape(-1, self.mean.shape[-1])
        with on_numpy():
            return forecast_errors.average(table, np.isfinite(table), 0)

    def _scored(self) -> np.ndarray:
        """(series, origin, step): the cases that the measures count."""
        return ~np.isnan(self.errors + self.naive).reshape(-1, *self.mean.shape[-2:])

    def _origins_text(self) -> str:
        scored = self._scored()
        counts = scored.any(axis=2).sum(axis=1)
        most = counts.max()
        fewest = counts.min(where=counts > 0, initial=most)
        text = f"{most} origins" if fewest == most else f"{fewest} to {most} origins"
        return text if fewest == scored.shape[1] else f"{text} (of {scored.shape[1]})"

    def _scope(self) -> str:
        if self._panel.single:
            return ""
        count, total = self._scored().any(axis=(1, 2)).sum(), len(self._panel)
        return f", averaged over {count:,} series" + ("" if count == total else f" (of {total:,})")

    def _measure(self, measure: Callable[..., Any], values: np.ndarray, *more: Any) -> np.ndarray:
        """The model and the naive forecast are scored on the same cases."""
        with on_numpy():
            return measure(
                np.where(np.isnan(self.errors + self.naive), np.nan, values), *more, axis=-2
            )
