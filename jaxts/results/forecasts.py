"""The result of a forecast, and how it compares with what happened."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from typing import Any, Unpack

import jax
import numpy as np

from jaxts.arguments import normal_multiple, whole_number
from jaxts.backend import on_numpy
from jaxts.inputs.extending import read_outcomes
from jaxts.inputs.future import future_stamps
from jaxts.inputs.labelling import Axis, future_axis, like_input
from jaxts.inputs.notices import warn
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import FrameOptions
from jaxts.results.records import Record, Tabular, hidden, record, static
from jaxts.spelling import checks_keywords
from jaxts.stats import forecast_errors
from jaxts.stats.mixtures import Component

Level = float | tuple[float, ...]


def check_level(level: float | Sequence[float]) -> Level:
    """One coverage, or several in rising order."""
    if not np.ndim(level):
        normal_multiple(level)  # type: ignore[arg-type]
        return level  # type: ignore[return-value]
    levels = np.asarray(level).tolist()
    if not levels or len({normal_multiple(x) for x in levels}) < len(levels):
        raise ValueError(
            f"level must hold at least one coverage, and none twice, but is {level!r}."
        )
    return tuple(sorted(levels))


def interval_ends(
    mean: Any, stderr: Any, level: Level, quantile: Callable[[float], Any]
) -> tuple[Any, Any]:
    """The lower and upper ends, given the errors' quantiles; for several levels, each by level."""
    if not isinstance(level, tuple):
        tails = (1 - float(level)) / 2, (1 + float(level)) / 2
        return mean + quantile(tails[0]) * stderr, mean + quantile(tails[1]) * stderr
    lower, upper = zip(*(interval_ends(mean, stderr, x, quantile) for x in level), strict=True)
    return dict(zip(level, lower, strict=True)), dict(zip(level, upper, strict=True))


@record
class Accuracy(Record):
    """Measures over the steps that have both a forecast and an outcome, for each series.

    Attributes:
        rmse: The root mean squared error.
        mae: The mean absolute error.
        mase: `mae` over that of the naive forecast within the data. None for JAX forecasts,
            which do not keep their data.
        coverage: The share of outcomes inside their intervals; for several levels, by level.
        nobs: How many steps were compared.
    """

    rmse: Any
    mae: Any
    mase: Any
    coverage: Any
    nobs: Any

    def _columns(self) -> Mapping[str, Any]:
        columns = dict(super()._columns())
        shares = columns.pop("coverage")
        return columns | _by_level({"coverage": shares})


@record
class Forecast(Tabular):
    """Forecasts, with steps on the last axis, or labelled by their times like the data.

    Attributes:
        level: The intervals' coverage. If it is several, `lower` and `upper` are dicts by level.
    """

    _mean: Any
    _stderr: Any
    _lower: Any
    _upper: Any
    level: Any = static()
    # The steps' labels, unless they are simply those after the data. A row may be longer than
    # its series' size on this axis, and then ends in NaN.
    _span: Axis | None = static(default=None, kw_only=True)
    _period: int = static(default=1, kw_only=True)
    _volatility: Any = field(default=None, kw_only=True)
    # For `combine`, the distribution behind a transformed or combined forecast. A component's
    # spread is that which gives its interval, and so is by level where the ends are.
    _components: tuple[Component, ...] = hidden(default=(), kw_only=True)

    @property
    def mean(self) -> Any:
        """The point forecasts."""
        return self._labelled(self._mean, "mean")

    @property
    def stderr(self) -> Any:
        """The standard deviations of their errors, with the parameters taken as known."""
        return self._labelled(self._stderr, "stderr")

    @property
    def volatility(self) -> Any:
        """For a changing variance, the root of each step's expected variance; otherwise None.

        It is that of the step's own shock, on the model's scale. `predict` gives none.
        """
        return None if self._volatility is None else self._labelled(self._volatility, "volatility")

    @property
    def lower(self) -> Any:
        """The intervals' lower ends."""
        return jax.tree.map(lambda ends: self._labelled(ends, "lower"), self._lower)

    @property
    def upper(self) -> Any:
        """The intervals' upper ends."""
        return jax.tree.map(lambda ends: self._labelled(ends, "upper"), self._upper)

    @checks_keywords
    def accuracy(
        self, actual: Any, *, period: int | None = None, **frame: Unpack[FrameOptions]
    ) -> Accuracy:
        """Compare the forecasts with what happened.

        Args:
            actual: The outcomes. A Series or a frame is matched by id and time, and may hold other
                rows too. An array has the shape of the forecasts.
            period: The season of the naive forecast behind `mase`; by default the model's.
        """
        period = self._period if period is None else whole_number("period", period, 1)
        outcomes = self._outcomes(actual, frame)
        if (panel := self._panel) is None:
            return self._measure(outcomes, None)
        with on_numpy():
            measures = self._measure(outcomes, _naive_scales(panel, period))
        if unmatched := np.count_nonzero(
            np.isnan(outcomes).all(axis=-1) & ~np.isnan(self._mean).all(axis=-1)
        ):
            warn(
                f"{unmatched} of {len(panel)} series have no outcome at the times of the forecast."
            )
        return jax.tree.map(lambda leaf: np.asarray(leaf)[()], measures)

    def _outcomes(self, actual: Any, frame: Mapping[str, Any]) -> Any:
        """What happened at each step, in the shape of the forecasts."""
        if (panel := self._panel) is None:
            if np.shape(actual) != self._mean.shape:
                raise ValueError(f"actual has shape {np.shape(actual)}, not {self._mean.shape}.")
            return jax.numpy.asarray(actual)
        outcomes = np.full(self._mean.shape, np.nan)
        sizes = self._axis().sizes
        outcomes[self._filled()] = read_outcomes(panel, self._stamps(panel), sizes, actual, frame)
        if np.isnan(outcomes - self._mean).all():
            raise ValueError("actual has no value for any of the series and times of the forecast.")
        return outcomes

    def _measure(self, actual: Any, scale: Any) -> Accuracy:
        errors = actual - self._mean
        return Accuracy(
            forecast_errors.rmse(errors),
            forecast_errors.mae(errors),
            None if scale is None else forecast_errors.mase(errors, scale),
            jax.tree.map(lambda *x: forecast_errors.coverage(actual, *x), self._lower, self._upper),
            (errors == errors).sum(axis=-1),
            _panel=self._panel,
        )

    def _stamps(self, panel: Panel) -> np.ndarray | None:
        """The times forecast, which a list of Series has though its results do not show them."""
        if panel.labels is None:
            return None
        if panel.framed:
            return self._axis().stamps if self._axis().name == panel.labels.time_name else None
        is_ahead = self._span is None and panel.labels.knows_future
        return future_stamps(panel, self._mean.shape[-1]).ravel() if is_ahead else None

    def _filled(self) -> np.ndarray:
        sizes = self._axis().sizes
        return (np.arange(self._mean.shape[-1]) < sizes[:, None]).reshape(self._mean.shape)

    def _labelled(self, values: Any, name: str) -> Any:
        if self._panel is None or not self._panel.framed:
            return values
        return like_input(self._panel, values[self._filled()], self._axis(), name)

    def _columns(self) -> Mapping[str, Any]:
        ends = _by_level({"lower": self._lower, "upper": self._upper})
        others = {
            x: values for x, values in super()._columns().items() if x not in ("lower", "upper")
        }
        return others | ends

    def _arrays(self) -> dict[str, np.ndarray]:
        filled = self._filled()
        return {name: values[filled] for name, values in super()._arrays().items()}

    def _title(self) -> str:
        levels = " and ".join(f"{100 * level:g}%" for level in np.atleast_1d(self.level))
        return f"Forecast with {levels} intervals"

    def _axis(self) -> Axis:
        return self._span or future_axis(self._owner(), self._mean.shape[-1])


def _by_level(columns: dict[str, Any]) -> dict[str, Any]:
    """The columns, or where they are dicts by level, a column for each such as "lower_80"."""
    levels = next(iter(columns.values()))
    if not isinstance(levels, dict):
        return columns
    return {f"{name}_{100 * x:g}": column[x] for x in levels for name, column in columns.items()}


def _naive_scales(panel: Panel, period: int) -> np.ndarray:
    """MASE's scale, shaped to divide the errors. Series of about one length go together."""
    scales = np.empty(len(panel))
    buckets = np.frexp(panel.lengths)[1]
    for bucket in np.unique(buckets):
        indices = np.flatnonzero(buckets == bucket)
        y, _ = panel.without_exog().block(indices, indices.size, int(panel.lengths[indices].max()))
        scales[indices] = forecast_errors.naive_scale(y, period)
    return scales if panel.single else scales[:, None]
