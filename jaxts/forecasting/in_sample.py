"""A fit's predictions over any span, inside its data or after them."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from jaxts.annotations import Exog
from jaxts.arguments import whole_number
from jaxts.forecasting import prediction
from jaxts.forecasting.forecasts import Forecast, check_level
from jaxts.forecasting.past_origins import moments_ahead
from jaxts.inputs import ragged
from jaxts.inputs.future import Future, count_before, read_future, stamps_at
from jaxts.inputs.labelling import Axis
from jaxts.inputs.panel import Panel
from jaxts.results.failures import warn_of
from jaxts.results.state import FitState, residual_panel
from jaxts.results.updating import least_counts

# Among dates, an integer this large and far past the data is yyyymm or longer, not a position.
_MIN_DATE_CODE = 1600_01


def predict(
    state: FitState,
    start: object,
    end: object,
    exog: Exog | None,
    dynamic: object,
    level: float | Sequence[float],
    point: str,
) -> Forecast:
    """`Fit.predict`. Each of `start`, `end` and `dynamic` may be a time of any library."""
    panel, level = state.panel, check_level(level)
    prediction.check_point(point, state.settings.power)
    if dynamic is None or isinstance(dynamic, np.bool_):
        dynamic = bool(dynamic)
    starts, stops = _span(state, start, end, dynamic)
    unused = stops if dynamic is False else _first_unused(state, dynamic, starts, stops)
    beyond = np.maximum(stops - panel.ends, 0)
    future = Future(None)
    if beyond.any():
        future = read_future(panel, exog, prediction.check_steps(state, int(beyond.max())), beyond)
    elif exog is not None:
        raise ValueError("exog is for times after the data, but the span has none.")
    sizes = stops - starts
    series = ragged.owners(sizes)
    positions = ragged.ranges(starts, sizes)
    origins = np.minimum(positions, unused[series])
    moments = np.full((2, series.size), np.nan)
    if (stepwise := positions < unused[series]).any():
        moments[:, stepwise] = _one_step(state, series[stepwise], positions[stepwise])
    if (rest := np.isnan(moments[1]) & (positions >= panel.leads[series])).any():
        longer = _with_future(panel, beyond, future.exog)
        moments[:, rest] = _from_origins(
            state, longer, series[rest], origins[rest], positions[rest]
        )
    table = np.full((2, len(panel), sizes.max()), np.nan)
    table[:, series, ragged.ranks(sizes)] = moments
    span = _axis(panel, series, positions, sizes, future)
    return prediction.as_forecast(state, table[0], table[1], level, point, span)


def _span(
    state: FitState, start: object, end: object, dynamic: object
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' first position, and the one after its last."""
    panel = state.panel
    if start is not None:
        starts = _locate(panel, "start", start, inclusive=False)
    else:
        starts = _earliest(state) if dynamic is True else np.zeros_like(panel.leads)
    if end is not None:
        stops = _locate(panel, "end", end, inclusive=True)
    else:
        stops = panel.ends if (panel.ends > starts).any() else starts + 1
    if (stops <= starts).all():
        raise ValueError(f"There is no time from start={start!r} to end={end!r}.")
    return starts, np.maximum(stops, starts)


def _earliest(state: FitState) -> np.ndarray:
    """Each series' first position that has enough values before it to forecast from."""
    return state.panel.leads + least_counts(state)


def _first_unused(
    state: FitState, dynamic: object, starts: np.ndarray, stops: np.ndarray
) -> np.ndarray:
    """Each series' position from which a dynamic prediction uses no value."""
    panel, earliest = state.panel, _earliest(state)
    if dynamic is True:
        firsts = starts
    elif isinstance(dynamic, Integral):
        firsts = starts + whole_number("dynamic", dynamic)
    else:
        firsts = _locate(panel, "dynamic", dynamic, inclusive=False)
    if (firsts >= stops).all():
        raise ValueError(
            f"dynamic={dynamic!r} is after the span's end. An integer counts steps from start."
        )
    if (early := (firsts < earliest) & (stops > starts)).any():
        if panel.single:
            raise ValueError(
                f"dynamic needs earlier data: start at position {earliest[0]} or later."
            )
        warn_of(["with too few values before start"] * early.sum(), len(panel), "have NaN results")
    return firsts


def _locate(panel: Panel, name: str, value: Any, inclusive: bool) -> np.ndarray:
    """How many positions come before a time or a position."""
    is_position = isinstance(value, Integral)
    if is_position and panel.labels is not None and panel.timed:
        kind = panel.labels.time_type
        is_code = kind.dated and value >= max(_MIN_DATE_CODE, 2 * panel.widths.max())
        is_position = kind.kind != "integer" and not is_code
    if not is_position:
        return count_before(panel, name, value, inclusive, prediction.MAX_STEPS)
    if value < -panel.widths.max():
        raise ValueError(f"{name}={value} is before the first of {panel.widths.max()} positions.")
    origins = panel.widths if value < 0 else np.zeros_like(panel.widths)
    positions = origins + value
    return np.maximum(positions + 1 if inclusive else positions, 0)


def _one_step(state: FitState, series: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The moments that the residuals imply. They are NaN where a residual is absent or zero."""
    panel, raw = state.panel, residual_panel(state, "raw").values
    with np.errstate(invalid="ignore", divide="ignore"):
        stderr = raw / residual_panel(state).values
    stderr[np.repeat(state.is_exact, panel.widths) & ~np.isnan(raw)] = 0
    stderr *= np.repeat(state.error_scales(1), panel.widths)
    places = ragged.offsets(panel.widths)[series] + positions
    inside = positions < panel.widths[series]
    moments = np.stack([state.modelled.flat() - raw, stderr])
    return np.where(inside, moments[:, np.where(inside, places, 0)], np.nan)


def _with_future(panel: Panel, beyond: np.ndarray, future: np.ndarray | None) -> Panel:
    """The series up to their last values, and then NaN with the future regressors."""
    widths = panel.ends + beyond
    is_past = ragged.ranks(widths) < np.repeat(panel.ends, widths)
    values = np.full(is_past.size, np.nan)
    values[is_past] = ragged.gather(panel.values, panel.begins, panel.ends)
    named = {"regressors": panel.regressors, "generated": panel.generated}
    longer = Panel.of(values, widths, "list", faults=panel.faults, **named)
    if panel.exog is None or panel.exog_begins is None:
        return longer
    rows = np.empty((is_past.size, panel.exog.shape[1]))
    rows[is_past] = ragged.gather(panel.exog, panel.exog_begins, panel.ends)
    if future is not None:
        rows[~is_past] = future[ragged.owners(beyond), ragged.ranks(beyond), : rows.shape[1]]
    return replace(longer, exog=rows, exog_begins=longer.begins)


def _from_origins(
    state: FitState, longer: Panel, series: np.ndarray, origins: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """The moments at each position, given only the values before its forecast origin."""
    stops = np.maximum(origins - longer.leads[series], 0)
    seen, ahead = (
        longer.windows(series, 0 * series, stops),
        positions - longer.leads[series] - stops,
    )
    return moments_ahead(state, seen, series, np.arange(series.size), ahead + 1)


def _axis(
    panel: Panel, series: np.ndarray, positions: np.ndarray, sizes: np.ndarray, future: Future
) -> Axis:
    labels, ahead = panel.labels, positions - panel.ends[series]
    if labels is None or not panel.framed:
        return Axis("time", positions, sizes)
    is_past = (positions < panel.widths[series]).all()
    if not is_past and (not labels.knows_future or labels.time_type.kind == "label"):
        return Axis("position", positions, sizes)
    stamps = stamps_at(panel, series, positions)
    if future.stamps is not None:
        stamps[ahead >= 0] = future.stamps[series[ahead >= 0], ahead[ahead >= 0]]
    return Axis(labels.time_name, stamps, sizes, labels.time_type)
