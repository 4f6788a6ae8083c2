"""`Forecast` with its `Accuracy`, and the moments and quantiles of a mixture."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from functools import reduce
from typing import Annotated, Any, NamedTuple, TypeAlias, Unpack

import jax
import numpy as np
from jax import Array

from jaxts.annotations import Data, Floats, LikeData, PerSeries, PyTree
from jaxts.arguments import (
    checks_keywords,
    in_unit_interval,
    normal_multiple,
    normal_quantile,
    whole_number,
)
from jaxts.backend import lax, on_numpy, special, xp
from jaxts.forecasting.accuracy import coverage, mae, mase, mase_scales, rmse
from jaxts.inputs.extending import read_outcomes
from jaxts.inputs.future import future_stamps
from jaxts.inputs.labelling import Axis, future_axis, like_input
from jaxts.inputs.notices import warn
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import FrameOptions
from jaxts.precision import is_traced
from jaxts.results.boxcox import BoxCox
from jaxts.results.records import Record, Tabular, hidden, record, static, static_if

# Enough to narrow the members' disagreement to rounding error.
BISECTIONS = 56
#: A coverage, which may be traced, or a tuple of them.
Level: TypeAlias = Any
#: An array or, where there are several levels, a dict of them by level.
ByLevel: TypeAlias = PyTree


class Component(NamedTuple):
    """A normal distribution on a model's scale, and its weight. With no weight it may be NaN."""

    weight: Floats | float
    centre: Floats
    spread: ByLevel
    transform: BoxCox | None = None

    def quantile(self, score: float) -> Floats:
        """The value at this normal score, on the data's scale."""
        z = self.centre + score * self.spread
        return z if self.transform is None else self.transform.backward(z)

    def probability(self, y: Floats) -> Floats:
        """The distribution function at y."""
        distance = (y if self.transform is None else self.transform.forward(y)) - self.centre
        is_spread = self.spread > 0
        smooth = special.ndtr(distance / xp.where(is_spread, self.spread, 1))
        return xp.where(is_spread, smooth, xp.where(distance >= 0, 1.0, 0.0))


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

    rmse: PerSeries
    mae: PerSeries
    mase: PerSeries | None
    coverage: PerSeries
    nobs: PerSeries

    def _columns(self) -> Mapping[str, PerSeries]:
        columns = dict(super()._columns())
        shares = columns.pop("coverage")
        return columns | columns_by_level({"coverage": shares})


@record
class Forecast(Tabular):
    """Forecasts, with steps on the last axis, or labelled by their times like the data.

    Attributes:
        level: The intervals' coverage. If it is several, `lower` and `upper` are dicts by level.
    """

    _mean: Annotated[Floats, "... step"]
    _stderr: Annotated[Floats, "... step"]
    _lower: ByLevel
    _upper: ByLevel
    level: Level = static_if(lambda level: isinstance(level, float | np.floating | tuple))
    # The steps' labels, unless they are simply those after the data. A row may be longer than
    # its series' size on this axis, and then ends in NaN.
    _span: Axis | None = static(default=None, kw_only=True)
    # The lag of MASE's naive forecast, or each series' own.
    _period: int | tuple[int, ...] = static(default=1, kw_only=True)
    _volatility: Floats | None = field(default=None, kw_only=True)
    # For `combine`, the distribution behind a transformed or combined forecast. A component's
    # spread is that which gives its interval, and so is by level where the ends are.
    _components: tuple[Component, ...] = hidden(default=(), kw_only=True)

    @property
    def mean(self) -> LikeData:
        """The point forecasts."""
        return self._labelled(self._mean, "mean")

    @property
    def stderr(self) -> LikeData:
        """The standard deviations of their errors, with the parameters taken as known."""
        return self._labelled(self._stderr, "stderr")

    @property
    def volatility(self) -> LikeData | None:
        """For a changing variance, the root of each step's expected variance; otherwise None.

        It is that of the step's own shock, on the model's scale. `predict` gives none.
        """
        return None if self._volatility is None else self._labelled(self._volatility, "volatility")

    @property
    def lower(self) -> LikeData:
        """The intervals' lower ends."""
        return jax.tree.map(lambda ends: self._labelled(ends, "lower"), self._lower)

    @property
    def upper(self) -> LikeData:
        """The intervals' upper ends."""
        return jax.tree.map(lambda ends: self._labelled(ends, "upper"), self._upper)

    @checks_keywords
    def accuracy(
        self, actual: Data, *, period: int | None = None, **frame: Unpack[FrameOptions]
    ) -> Accuracy:
        """Compare the forecasts with what happened.

        Args:
            actual: The outcomes. A Series or a frame is matched by id and time, and may hold other
                rows too. An array has the shape of the forecasts.
            period: The season of the naive forecast behind `mase`; by default the model's,
                or for an automatic forecast the shortest period given or on the calendar.
            **frame: How to read a frame; see `FrameOptions`.

        Returns:
            An `Accuracy`, with `rmse`, `mae`, `mase`, `coverage` and `nobs` for each series.

        Examples:
            >>> import jaxts as jt
            >>> flow = jt.datasets.nile()["volume"]
            >>> forecast = jt.fit(jt.ARIMA((0, 1, 1)), flow[:-5]).forecast(5)
            >>> accuracy = forecast.accuracy(flow[-5:])
            >>> print(accuracy.rmse.round(), accuracy.coverage)
            208.0 1.0
        """
        lags = self._period if period is None else whole_number("period", period, 1)
        outcomes = self._outcomes(actual, frame)
        if (panel := self._panel) is None:
            return self._measure(outcomes, None)
        with on_numpy():
            measures = self._measure(outcomes, mase_scales(panel, lags))
        if unmatched := np.count_nonzero(
            np.isnan(outcomes).all(axis=-1) & ~np.isnan(self._mean).all(axis=-1)
        ):
            warn(
                f"{unmatched} of {len(panel)} series have no outcome at the times of the forecast."
            )
        return jax.tree.map(lambda leaf: np.asarray(leaf)[()], measures)

    def _outcomes(self, actual: Any, frame: Mapping[str, Any]) -> Floats:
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

    def _measure(self, actual: Floats, scale: np.ndarray | None) -> Accuracy:
        errors = actual - self._mean
        return Accuracy(
            rmse(errors),
            mae(errors),
            None if scale is None else mase(errors, scale),
            jax.tree.map(lambda *x: coverage(actual, *x), self._lower, self._upper),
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

    def _labelled(self, values: Floats, name: str) -> LikeData:
        if self._panel is None or not self._panel.framed:
            return values
        return like_input(self._panel, np.asarray(values)[self._filled()], self._axis(), name)

    def _columns(self) -> Mapping[str, Floats]:
        ends = columns_by_level({"lower": self._lower, "upper": self._upper})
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


def check_level(level: float | Array | Sequence[float]) -> Level:
    """One coverage, or several in rising order."""
    if is_traced(level):
        if not isinstance(level, Array) or level.ndim:
            raise TypeError("A traced level must be one number. For several, vmap over them.")
        return in_unit_interval(level)
    if not np.ndim(level):
        normal_multiple(level)
        return float(level) if isinstance(level, Array) else level
    levels = np.asarray(level).tolist()
    if not levels or len({normal_multiple(x) for x in levels}) < len(levels):
        raise ValueError(
            f"level must hold at least one coverage, and none twice, but is {level!r}."
        )
    return tuple(sorted(levels))


def tail_probabilities(level: Level) -> tuple[Any, Any]:
    """Those below the lower and the upper end of one central interval."""
    level = level if isinstance(level, Array) else float(level)
    return (1 - level) / 2, (1 + level) / 2


def interval_ends(
    mean: Floats, stderr: Floats, level: Level, quantile: Callable[[float], Floats | float]
) -> tuple[ByLevel, ByLevel]:
    """The lower and upper ends, given the errors' quantiles; for several levels, each by level."""
    if not isinstance(level, tuple):
        tails = tail_probabilities(level)
        return mean + quantile(tails[0]) * stderr, mean + quantile(tails[1]) * stderr
    lower, upper = zip(*(interval_ends(mean, stderr, x, quantile) for x in level), strict=True)
    return dict(zip(level, lower, strict=True)), dict(zip(level, upper, strict=True))


def shares(weights: Sequence[Floats], means: Sequence[Floats]) -> list[Floats]:
    """Weights that sum to 1 over the members that have a forecast; NaN where none has."""
    kept = [xp.where(xp.isnan(mean), 0, x) for x, mean in zip(weights, means, strict=True)]
    total = sum(kept)
    return [weight / total for weight in kept]


def moments(
    weights: Sequence[Floats], means: Sequence[Floats], stderrs: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """The mean, and a standard deviation that includes the spread of the members' means."""
    mean = _average(weights, means)
    # In units of the largest, no square overflows or vanishes.
    sizes = [xp.maximum(s, xp.abs(m - mean)) for m, s in zip(means, stderrs, strict=True)]
    unit = lax.stop_gradient(_extreme(xp.maximum, weights, sizes, 0))
    unit = xp.where((unit > 0) & xp.isfinite(unit), unit, 1)
    squares = [
        (s / unit) ** 2 + ((m - mean) / unit) ** 2 for m, s in zip(means, stderrs, strict=True)
    ]
    return mean, unit * xp.sqrt(_average(weights, squares))


def quantile(
    components: Sequence[Component], probability: float, bisections: int = BISECTIONS
) -> Floats:
    """The mixture's quantile, by bisection between those of its components and then a secant."""
    weights = [part.weight for part in components]
    score = normal_quantile(probability)
    own = [part.quantile(score) for part in components]
    low = _extreme(xp.minimum, weights, own, xp.inf)
    high = _extreme(xp.maximum, weights, own, -xp.inf)

    def excess(y: Floats) -> Floats:
        return _average(weights, [part.probability(y) for part in components]) - probability

    def halve(_: int, ends: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        # Halving on a log scale too closes a bracket that spans many orders of magnitude.
        low, high = ends
        is_wide = high > 1e3 * xp.abs(low)
        floor = xp.maximum(xp.abs(low), 1e-6 * high)
        middle = xp.where(is_wide, xp.sqrt(floor) * xp.sqrt(high), low / 2 + high / 2)
        is_below = excess(middle) < 0
        return xp.where(is_below, middle, low), xp.where(is_below, high, middle)

    def bisect(*_: object) -> Floats:
        left, right = lax.fori_loop(0, bisections, halve, (low, high))
        below, above = excess(left), excess(right)
        share = xp.clip(above / xp.where(above > below, above - below, 1), 0, 1)
        found = xp.where(xp.isfinite(right - left), right - share * (right - left), right)
        # A component with no spread can put the quantile at the very end.
        return xp.where(excess(low) >= 0, low, found)

    def tangent_solve(linearised: Callable[[Floats], Floats], change: Floats) -> Floats:
        density = linearised(xp.ones_like(change))
        return change / xp.where(density > 0, density, 1)

    root = lax.custom_root(excess, low, bisect, tangent_solve)
    return xp.where(low <= high, root, xp.nan)


def _average(weights: Sequence[Floats | float], values: Sequence[Floats]) -> Floats:
    terms = [w * xp.where(w > 0, x, 0) for w, x in zip(weights, values, strict=True)]
    return sum(terms[1:], terms[0])


def _extreme(
    pick: Callable[[Array, Array], Array],
    weights: Sequence[Floats | float],
    values: Sequence[Floats],
    neutral: float,
) -> Floats:
    return reduce(pick, [xp.where(w > 0, x, neutral) for w, x in zip(weights, values, strict=True)])


def columns_by_level(columns: dict[str, ByLevel]) -> dict[str, Floats]:
    """The columns, or where they are dicts by level, a column for each such as "lower_80"."""
    levels = next(iter(columns.values()))
    if not isinstance(levels, dict):
        return columns
    return {f"{name}_{100 * x:g}": column[x] for x in levels for name, column in columns.items()}
