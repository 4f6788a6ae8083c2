"""`Backtest`: forecasts from past origins, and the measures of their accuracy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxts.annotations import Floats, TidyFrame
from jaxts.arguments import checks_keywords
from jaxts.backend import on_numpy
from jaxts.evaluation.risk_scores import RiskBacktest, risk_at_origins
from jaxts.fitting.fit_result import Fit
from jaxts.forecasting import accuracy
from jaxts.forecasting.forecasts import ByLevel, Level, columns_by_level
from jaxts.inputs.labelling import Axis, tidy
from jaxts.inputs.panel import Panel
from jaxts.pure.risk import PATHS, Measure
from jaxts.results.failures import is_like_prices, warn_of_prices
from jaxts.results.state import FitState
from jaxts.results.views import Summary, Viewable, columns_grid
from jaxts.selection.ensemble_result import Ensemble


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
        level: The intervals' coverage. If it is several, `lower`, `upper` and `coverage` are
            dicts by level.
        fits: The fit, or the ensemble, behind each origin, series by series.
    """

    origins: np.ndarray
    actual: np.ndarray
    mean: np.ndarray
    stderr: np.ndarray
    lower: ByLevel
    upper: ByLevel
    naive: np.ndarray
    scale: np.ndarray
    level: Level
    fits: Fit | Ensemble
    _panel: Panel
    _at_origins: FitState | None = None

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
        return self._measure(accuracy.rmse, self.errors)

    @property
    def mae(self) -> np.ndarray:
        """Mean absolute error."""
        return self._measure(accuracy.mae, self.errors)

    @property
    def mase(self) -> np.ndarray:
        """Mean absolute error, each in units of its origin's `scale`."""
        return self._measure(accuracy.mase, self.errors, self.scale[..., None])

    @property
    def coverage(self) -> ByLevel:
        """The share of outcomes inside their intervals; for several levels, by level."""
        share = partial(self._measure, accuracy.coverage, self.actual)
        return jax.tree.map(share, self.lower, self.upper)

    @property
    def naive_rmse(self) -> np.ndarray:
        """`rmse` of the naive forecast."""
        return self._measure(accuracy.rmse, self.naive_errors)

    @property
    def naive_mae(self) -> np.ndarray:
        """`mae` of the naive forecast."""
        return self._measure(accuracy.mae, self.naive_errors)

    @property
    def naive_mase(self) -> np.ndarray:
        """`mase` of the naive forecast."""
        return self._measure(accuracy.mase, self.naive_errors, self.scale[..., None])

    @checks_keywords
    def risk(
        self,
        level: float = 0.99,
        steps: int = 1,
        *,
        shocks: str = "model",
        paths: int = PATHS,
        key: Array | int = 0,
    ) -> RiskBacktest:
        """Score the value at risk and the expected shortfall that each origin would have given.

        Args:
            level: As for `Fit.risk`.
            steps: How many returns are summed, up to the backtest's own `steps`.
            shocks: As for `Fit.risk`.
            paths: As for `Fit.risk`.
            key: As for `Fit.risk`.

        Returns:
            A `RiskBacktest`. Its `var`, `es`, `actual` and `misses` are (..., origin).

        Examples:
            >>> import jaxts as jt
            >>> growth = jt.returns(jt.datasets.macrodata()["realgdp"], log=True)
            >>> result = jt.backtest(jt.ARIMA((1, 0, 0)), growth, origins=100, refit=None)
            >>> result.risk(0.95).var.shape
            (100,)
        """
        if self._at_origins is None:
            raise TypeError("Risk is for the backtest of a model, and not of auto_forecast.")
        measure = Measure.of(level, steps, shocks, paths)
        if measure.steps > self.mean.shape[-1]:
            raise ValueError(f"The risk over {steps} steps needs a backtest with steps={steps}.")
        warn_of_prices(is_like_prices(self._panel))
        first = self.mean[..., 0], self.stderr[..., 0]
        var, es = risk_at_origins(self._at_origins, *first, measure, key)
        actual, axis = self.actual[..., :steps].sum(axis=-1), self._axis(self.origins + steps - 1)
        return RiskBacktest(self.origins, actual, var, es, measure, self._panel, axis)

    def to_frame(self) -> TidyFrame:
        """A tidy frame with a row for each series, origin and step, at the time forecast."""
        panel, (count, steps) = self._panel, self.mean.shape[-2:]
        origin = np.repeat(self.origins.reshape(len(panel), count), steps, axis=1)
        step = np.tile(np.arange(1, steps + 1), (len(panel), count))
        columns: dict[str, Floats] = {"origin": origin, "step": step}
        columns |= {"actual": self.actual, "mean": self.mean, "stderr": self.stderr}
        columns |= columns_by_level({"lower": self.lower, "upper": self.upper})
        return tidy(panel, columns | {"naive": self.naive}, self._axis(origin + step - 1))

    def summary(self) -> Summary:
        names = "rmse", "naive_rmse", "mae", "naive_mae", "mase", "naive_mase"
        columns: dict[str, Floats] = {"step": np.arange(1, self.mean.shape[-1] + 1)}
        columns |= {name: self._by_step(name) for name in names}
        columns |= columns_by_level({"coverage": self._by_step("coverage")})
        if not (scored := self._scored()).all():
            columns["scored"] = scored.sum(axis=(0, 1))
        levels = " and ".join(f"{100 * level:g}%" for level in np.atleast_1d(self.level))
        title = f"Backtest from {self._origins_text()} with {levels} intervals"
        return Summary.of(title + self._scope(), columns_grid(columns))

    def _axis(self, positions: np.ndarray) -> Axis:
        """The times at as many positions of each series."""
        panel, labels = self._panel, self._panel.labels
        positions = positions.reshape(len(panel), -1)
        sizes = np.full(len(panel), positions.shape[1])
        if labels is None or not panel.framed:
            return Axis("time", positions.ravel(), sizes)
        places = labels.begins[:, None] + np.clip(positions, 0, panel.widths[:, None] - 1)
        return Axis(labels.time_name, labels.stamps[places].ravel(), sizes, labels.time_type)

    def _by_step(self, name: str) -> ByLevel:
        """A measure, averaged over the series that have it."""

        def average(values: np.ndarray) -> Floats:
            table = values.reshape(-1, self.mean.shape[-1])
            return accuracy.average(table, np.isfinite(table), 0)

        with on_numpy():
            return jax.tree.map(average, getattr(self, name))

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

    def _measure(
        self, measure: Callable[..., Floats], values: np.ndarray, *more: np.ndarray
    ) -> np.ndarray:
        """The model and the naive forecast are scored on the same cases."""
        with on_numpy():
            scored = np.where(np.isnan(self.errors + self.naive), np.nan, values)
            return np.asarray(measure(scored, *more, axis=-2))
