"""An ensemble's forecasts and paths, from its estimates and the data as they are now."""

from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxts.arguments import normal_multiple
from jaxts.estimation.status import FIRST_FAILURE, Status, decide
from jaxts.execution.padding import put_rows
from jaxts.forecasting import calibration, simulation
from jaxts.forecasting.combining import mix
from jaxts.forecasting.forecasts import Component, Forecast, Level
from jaxts.forecasting.joint_bootstrap import common_dates
from jaxts.forecasting.prediction import model_moments
from jaxts.inputs import ragged
from jaxts.inputs.holiday_dates import Holidays
from jaxts.inputs.panel import Panel
from jaxts.results.boxcox import BoxCox, along_first_axis, of_series, transformed
from jaxts.results.failures import screen
from jaxts.results.state import FitState, residual_panel
from jaxts.selection import members
from jaxts.selection.adjustment import Outlook, RegressionData
from jaxts.selection.ensemble import ORIGINS, EnsembleEstimates, as_panel
from jaxts.selection.pilot import shifted

#: The probability that a late outlier is of another kind than it seems.
MISCLASSIFIED = 0.2
# With the secant after them, these give an interval's ends to about seven digits.
_BISECTIONS = 12


class MixtureForecast(NamedTuple):
    """An unlabelled forecast, and what was found on the way to it.

    Attributes:
        ends_in_outlier: Whether a series does, and so has wider intervals.
    """

    forecast: Forecast
    status: np.ndarray
    ends_in_outlier: np.ndarray


class Prepared(NamedTuple):
    """Series made ready for their members.

    Attributes:
        complete: The adjusted series.
        ahead: (series, step): each step's place after the last of those values, from 0.
    """

    estimates: EnsembleEstimates
    complete: Panel
    ahead: np.ndarray
    outlook: Outlook
    has_floor: np.ndarray

    def restored(self, values: np.ndarray) -> np.ndarray:
        """(series, ..., step) forecasts of the adjusted series, as those of the data."""
        axes = tuple(range(1, values.ndim - 1))
        effect, _, is_closed = (np.expand_dims(x, axes) for x in self.outlook)
        power, has_floor = (
            np.expand_dims(x, (*axes, -1)) for x in (self.estimates.power, self.has_floor)
        )
        values = shifted(values, effect, power) if effect.any() else values
        return np.where(is_closed | (has_floor & (values < 0)), 0.0, values)

    @property
    def scale(self) -> np.ndarray:
        """(series, step): the factors on standard errors."""
        scale = self.estimates.scale
        return np.take_along_axis(scale, np.minimum(self.ahead, scale.shape[1] - 1), axis=1)

    @property
    def df(self) -> np.ndarray:
        return np.asarray(calibration.degrees_of_freedom(self.estimates.length, ORIGINS))


class Batch(NamedTuple):
    """Members that share a model, whichever their series and their place in the ensemble.

    Attributes:
        state: Their fit, on the model's scale.
        pattern: (member, step): the seasonal pattern that follows the series.
    """

    series: np.ndarray
    places: np.ndarray
    state: FitState
    pattern: np.ndarray
    transform: BoxCox


def prepare(
    panel: Panel,
    estimates: EnsembleEstimates,
    holidays: Holidays | None,
    future: np.ndarray | None,
    steps: int,
) -> Prepared:
    adjusted, rows = estimates.adjustments, [None] * len(panel) if future is None else future
    outlooks = [
        x.outlook(RegressionData.of(panel, i, estimates.pilot_of(i), holidays, rows[i], steps))
        for i, x in enumerate(adjusted)
    ]
    # A last value that is infinite, or on a closed day, leaves the members further to go.
    skipped = [end - x.first - x.values.size for end, x in zip(panel.ends, adjusted, strict=True)]
    complete = as_panel([x.values for x in adjusted])
    ahead = np.where(complete.lengths > 0, skipped, 0)[:, None] + np.arange(steps)
    outlook = Outlook(*map(np.array, zip(*outlooks, strict=True)))
    has_floor = np.array([x.has_floor(panel.series(i)) for i, x in enumerate(adjusted)])
    return Prepared(estimates, complete, ahead, outlook, has_floor)


def batches(prepared: Prepared) -> Iterator[Batch]:
    """All the members that have a weight."""
    series, places = np.nonzero(
        prepared.estimates.weights * (prepared.complete.lengths > 0)[:, None]
    )
    every = jax.tree.map(lambda leaf: leaf[series, places], prepared.estimates.members)
    kinds, choice = np.unique(
        np.column_stack([every.model, every.pattern]), axis=0, return_inverse=True
    )
    for number, (*code, period) in enumerate(kinds.tolist()):
        rows = np.flatnonzero(choice == number)
        fitted = jax.tree.map(lambda leaf, rows=rows: leaf[rows], every)
        panel, reach = (
            prepared.complete.take(series[rows]),
            int(prepared.ahead[series[rows]].max()) + 1,
        )
        transform = fitted.transform(panel)
        panel, pattern = transformed(panel, transform), np.zeros((rows.size, reach))
        if period:
            panel, pattern = members.less_patterns(panel, panel.lengths, period, reach)
        state = members.as_state(members.decode(tuple(map(int, code))), fitted.values, panel)
        yield Batch(series[rows], places[rows], state, pattern, transform)


def forecast(panel: Panel, prepared: Prepared, level: Level) -> MixtureForecast:
    """The mixture of the members' forecasts."""
    estimates, (count, steps) = prepared.estimates, prepared.ahead.shape
    centre, spread = np.full((2, members.MAX_MEMBERS, count, steps), np.nan)
    for series, places, state, pattern, _ in batches(prepared):
        mean, stderr, _ = model_moments(state, pattern.shape[1], None)
        centre[places, series], spread[places, series] = (
            np.take_along_axis(x, prepared.ahead[series], axis=1) for x in (mean + pattern, stderr)
        )
    spread *= prepared.scale
    used = np.flatnonzero(estimates.weights.any(axis=0)).tolist() or [0]
    each = (jax.tree.map(lambda leaf, k=k: leaf[:, k], estimates.members) for k in used)
    parts = [
        Component(estimates.weights[:, [k]], centre[k], spread[k], x.transform(prepared.complete))
        for k, x in zip(used, each, strict=True)
    ]
    mixed = _mixture(parts, prepared.df, level)
    mean, stderr = np.asarray(mixed._mean), np.asarray(mixed._stderr)
    lower, upper = mixed._lower, mixed._upper
    ends_in_outlier = np.asarray(prepared.outlook.alternative.any(axis=1))
    if (rows := np.flatnonzero(ends_in_outlier)).size:
        wider = _mixture(_with_alternative(parts, prepared, rows), prepared.df[rows], level)
        put_rows((stderr, lower, upper), rows, (wider._stderr, wider._lower, wider._upper))
        lower = jax.tree.map(lambda x: np.minimum(x, mean), lower)
        upper = jax.tree.map(lambda x: np.maximum(x, mean), upper)
    # The effects stretch the errors as they do the values about the forecast.
    effect, power = prepared.outlook.effect, estimates.power[:, None]
    stretched = (shifted(mean + stderr, effect, power) - shifted(mean - stderr, effect, power)) / 2
    stderr = np.where(prepared.outlook.is_closed, 0.0, np.where(effect == 0, stderr, stretched))
    mean, lower, upper = jax.tree.map(prepared.restored, (mean, lower, upper))
    status = statuses(panel, estimates, np.isfinite(mean).all(axis=1))
    result = Forecast(mean, stderr, lower, upper, level)
    return MixtureForecast(result, status, ends_in_outlier)


def simulate(
    panel: Panel, prepared: Prepared, paths: int, key: Array | int, shocks: str
) -> np.ndarray:
    """(series, path, step). Joint paths also share their choice of member and their tails."""
    (count, steps), weights = prepared.ahead.shape, prepared.estimates.weights
    paths = simulation.check_draws(count, paths, steps, shocks)
    # Dates are drawn by the data's labels, or else by their columns.
    values = np.full(panel.widths.sum(), np.nan)
    firsts = ragged.offsets(panel.widths) + [x.first for x in prepared.estimates.adjustments]
    values[ragged.ranges(firsts, prepared.complete.lengths)] = prepared.complete.values
    labelled = replace(panel.without_exog().with_values(values), layout="list")
    parts = list(batches(prepared._replace(complete=labelled)))
    dates = _common_dates(labelled, parts) if shocks == "joint" else None

    random = np.random.default_rng(simulation.read_key(key).ravel().tolist())
    choice, tail, kind = random.random((3, 1 if shocks == "joint" else count, paths))
    picks = (choice[..., None] >= np.cumsum(weights, axis=1)[:, None, :-1]).sum(axis=-1)
    df = prepared.df[:, None]
    widening = np.sqrt(df / import_module("scipy.special").chdtri(df, tail))
    result = np.full((count, paths, steps), np.nan)
    for series, places, state, pattern, transform in parts:
        reach, ahead = pattern.shape[1], prepared.ahead[series][:, None]
        # Each batch numbers its series from 0, and so needs a key of its own.
        own = key if shocks == "joint" else int(random.integers(2**62))
        drawn = simulation.simulate(state, reach, None, paths, own, shocks, False, dates)
        mean = model_moments(state, reach, None).mean[:, None]
        errors, mean = (
            np.take_along_axis(x, ahead, -1) for x in (drawn - mean, mean + pattern[:, None])
        )
        drawn = mean + errors * prepared.scale[series][:, None] * widening[series][..., None]
        drawn = along_first_axis(transform, drawn).backward(drawn)
        rows, columns = np.nonzero(picks[series] == places[:, None])
        result[series[rows], columns] = drawn[rows, columns]
    shift = (kind < MISCLASSIFIED)[..., None] * prepared.outlook.alternative[:, None]
    return prepared.restored(shifted(result, shift, prepared.estimates.power[:, None, None]))


def statuses(
    panel: Panel, estimates: EnsembleEstimates, is_finite: np.ndarray | bool = True
) -> np.ndarray:
    """Those of the estimates, but for data that had to be left out."""
    faults = screen(panel, 1)
    status = np.where(faults > 0, Status.FALLBACK, estimates.status)
    failure = decide({Status.NO_LIKELIHOOD: True}, faults)
    return np.where(is_finite & (estimates.status < FIRST_FAILURE), status, failure).astype(
        np.int32
    )


def _common_dates(panel: Panel, parts: list[Batch]) -> np.ndarray:
    """Those at which every member of every series has a residual."""
    sums = 0 * panel.flat()
    for part in parts:
        places = ragged.ranges(panel.begins[part.series], panel.widths[part.series])
        np.add.at(sums, places, residual_panel(part.state, "raw").values)
    return common_dates(panel.with_values(sums))


def _mixture(parts: list[Component], df: np.ndarray, level: Level) -> Forecast:
    """Each part enters as the normal that has the interval of its Student's t."""

    def widening(level: float) -> np.ndarray:
        student = import_module("scipy.special").stdtrit(df, (1 + float(level)) / 2)
        return np.asarray(student / normal_multiple(level))[:, None]

    factors = {x: widening(x) for x in level} if isinstance(level, tuple) else widening(level)
    forecasts = []
    for _, centre, spread, transform in parts:
        assert transform is not None
        transform = along_first_axis(transform, centre)
        centre = np.where(np.isfinite(centre + spread).all(axis=1, keepdims=True), centre, np.nan)
        component = Component(1.0, centre, jax.tree.map(spread.__mul__, factors), transform)
        columns = (
            transform.backward(centre),
            members.half_width(transform, centre, spread),
            None,
            None,
        )
        forecasts.append(Forecast(*columns, level, _components=(component,)))
    return mix(forecasts, [np.asarray(x.weight) for x in parts], _BISECTIONS)


def _with_alternative(
    parts: list[Component], prepared: Prepared, rows: np.ndarray
) -> list[Component]:
    """These series' components, and the same again where the late outlier is of another kind."""
    result = []
    for weight, centre, spread, transform in parts:
        assert transform is not None
        own = Component(
            np.asarray(weight)[rows], centre[rows], spread[rows], of_series(transform, rows)
        )
        scale = along_first_axis(of_series(transform, rows), own.centre)
        moved = shifted(
            scale.backward(own.centre),
            prepared.outlook.alternative[rows],
            prepared.estimates.power[rows, None],
        )
        other = np.where(np.isfinite(scale.forward(moved)), scale.forward(moved), np.nan)
        result.append(own._replace(weight=(1 - MISCLASSIFIED) * own.weight))
        result.append(own._replace(weight=MISCLASSIFIED * own.weight, centre=other))
    return result
