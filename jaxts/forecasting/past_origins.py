"""Forecasts from past origins: for backtests, calibration, `auto_forecast` and `predict`.

Each window has a source, which is the row of a fit whose estimates serve it. The windows of
one source start at the same value, so that one pass of the filter can serve them all.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxts.annotations import ParamTree, Regressors, Series
from jaxts.estimation.likelihood import Errors, regression_errors
from jaxts.estimation.status import FIRST_FAILURE
from jaxts.execution.padding import pad_steps, padded_size
from jaxts.filters.scans import Filter, Recursion, innovations
from jaxts.forecasting.continuation import Moments, forecast_from, origin_at
from jaxts.forecasting.prediction import check_steps, model_moments
from jaxts.inputs import ragged
from jaxts.inputs.notices import suppress_warnings
from jaxts.inputs.panel import Panel
from jaxts.models.family import Family
from jaxts.models.sample import Sample
from jaxts.results.state import FitState, Group
from jaxts.results.updating import least_counts, with_data

# Origins take a pass each, as plain forecasts, if a source has so few or the job is so small
# that another kernel would not repay its compilation.
_FEW_ORIGINS, _FEW_POINTS = 4, 2**14
_NUMBERS_A_BLOCK = 2**21
# Origins are denser towards the end, where the errors say most about those to come.
_SPACING_POWER = 1.5


class Origins(NamedTuple):
    """Forecast origins, as counts of positions from their first values. 0 is no origin.

    Attributes:
        stops: (series, origin), the latest first.
        fitted_at: (series, refit): the earliest of each run of origins, which serves that run.
    """

    stops: np.ndarray
    fitted_at: np.ndarray

    @classmethod
    def of(cls, lengths: np.ndarray, count: int, refits: int) -> Self:
        """Up to `count` origins in the later half of each series."""
        reach = lengths[:, None] // 2
        number = np.arange(1, count + 1)
        back = np.maximum(np.floor(reach * (number / count) ** _SPACING_POWER).astype(int), number)
        stops = lengths[:, None] - back
        usable = back <= reach
        runs = np.array_split(np.where(usable, stops, lengths[:, None]), refits, axis=1)
        earliest = np.column_stack([run.min(axis=1) for run in runs])
        return cls(np.where(usable, stops, 0), np.where(earliest < lengths[:, None], earliest, 0))

    @property
    def owners(self) -> np.ndarray:
        """The series of each refit, in the order of `fitted_at.ravel()`."""
        return np.repeat(np.arange(len(self.stops)), self.fitted_at.shape[1])

    @property
    def sources(self) -> np.ndarray:
        """(series, origin): the index of the refit that serves it."""
        series, count = self.stops.shape
        refits = self.fitted_at.shape[1]
        sizes = [run.size for run in np.array_split(np.arange(count), refits)]
        return refits * np.arange(series)[:, None] + np.repeat(np.arange(refits), sizes)

    def outcomes(self, copies: Panel, steps: int) -> np.ndarray:
        """(series, origin, step): the values that followed, from a series for each refit."""
        sources = self.sources[..., None]
        times = self.stops[..., None] + np.arange(steps)
        inside = (self.stops[..., None] > 0) & (times < copies.lengths[sources])
        found = np.full(times.shape, np.nan)
        found[inside] = copies.values[((copies.begins + copies.leads)[sources] + times)[inside]]
        return found


class PastErrors(NamedTuple):
    """(series, origin, step): outcomes less forecasts, and the standard errors that they had."""

    errors: np.ndarray
    stderr: np.ndarray


def replay(
    copies: Panel, origins: Origins, steps: int, fit: Callable[[Panel, np.ndarray], FitState]
) -> PastErrors:
    """The errors of up to `steps` ahead, which are NaN where there is no forecast or outcome.

    Args:
        copies: A series for each refit, on the model's scale.
        fit: Estimates the model on windows, given the index of each in `copies`.
    """
    outcomes = origins.outcomes(copies, steps)
    result = np.full((2, *outcomes.shape), np.nan)
    if not (wanted := np.isfinite(outcomes)).any():
        return PastErrors(*result)
    # Each refit's origins must come shortest first, and they are stored latest first.
    used = tuple(x[::-1] for x in np.nonzero(wanted.any(axis=-1)))
    sources, stops = origins.sources[used], origins.stops[used]
    refits, places = np.unique(sources, return_inverse=True)
    with suppress_warnings():
        training = copies.windows(refits, 0 * refits, origins.fitted_at.ravel()[refits])
        state = fit(training, refits)
    seen = copies.windows(sources, 0 * sources, stops)
    usable = window_statuses(state, seen, places, alone=False) < FIRST_FAILURE
    rows, ahead = np.nonzero(wanted[used] & usable[:, None])
    moments = moments_ahead(state, seen, places, rows, ahead + 1, least=steps)
    result[:, used[0][rows], used[1][rows], ahead] = moments
    return PastErrors(outcomes - result[0], result[1])


def window_statuses(state: FitState, seen: Panel, sources: np.ndarray, alone: bool) -> np.ndarray:
    """Each window's status, as `with_data` decides it. A source's windows come shortest first."""
    status = state.estimates.status[sources]

    def check(windows: np.ndarray, alone: bool) -> None:
        for block in in_blocks(windows, seen.widths[windows]):
            with suppress_warnings():
                checked = with_data(state.take(sources[block]), seen.take(block), alone)
            status[block] = checked.estimates.status

    # Where a source's longest window is usable, so are the others.
    longest = _last_of_each(sources)
    check(longest, alone=False)
    failed = np.isin(sources, sources[longest[status[longest] >= FIRST_FAILURE]])
    check(np.flatnonzero(failed & (state.estimates.status[sources] < FIRST_FAILURE)), alone)
    return status


def moments_ahead(
    state: FitState,
    seen: Panel,
    sources: np.ndarray,
    windows: np.ndarray,
    ahead: np.ndarray,
    least: int = 1,
) -> Annotated[np.ndarray, "moment entry"]:
    """The means and standard errors at so many steps `ahead` of the ends of these windows.

    The regressors go on past the windows' ends. At `least` so many steps are computed for each,
    so that they share a kernel.
    """
    # A forecast starts at the last value seen, which a gap can put before the window's end.
    ahead = ahead + (seen.widths - seen.ends)[windows]
    keys = sources * (seen.lengths.max() + 1) + seen.lengths
    _, distinct, origins = np.unique(keys, return_index=True, return_inverse=True)
    seen, sources, origins = seen.take(distinct), sources[distinct], origins[windows]
    reach = np.zeros(distinct.size, int)
    np.maximum.at(reach, origins, ahead)
    offsets, table = ragged.offsets(reach), np.full((2, reach.sum()), np.nan)
    usable = (reach > 0) & (seen.counts >= least_counts(state)[sources])
    # Origins go together with those that look about as far, so that one long gap pads no others.
    buckets = np.frexp(np.maximum(reach, max(least, np.median(reach))))[1]
    for bucket in np.unique(buckets[usable]):
        members = np.flatnonzero(usable & (buckets == bucket))
        steps = max(int(reach[members].max()), least)
        for passes in _passes(state, seen, sources, members, steps):
            last = passes[:, -1]
            part = replace(state.take(sources[last]), panel=seen.take(last))
            moments = _along_passes(part, seen.lengths[passes], check_steps(part, steps))
            wanted = np.arange(steps) < reach[passes][..., None]
            table[:, (offsets[passes][..., None] + np.arange(steps))[wanted]] = moments[:, wanted]
    return table[:, offsets[origins] + ahead - 1]


def regressors_after(windows: Panel, steps: int) -> np.ndarray | None:
    """(window, step, k): the caller's regressors that follow each window's last value."""
    if windows.exog is None or windows.exog_begins is None:
        return None
    rows = (windows.exog_begins + windows.ends)[:, None] + np.arange(steps)
    return np.asarray(windows.exog[np.minimum(rows, len(windows.exog) - 1)])


def in_blocks(indices: np.ndarray, numbers: np.ndarray) -> list[np.ndarray]:
    """Windows overlap, so whatever copies them must take a few at a time."""
    ends = _last_of_each(np.cumsum(numbers) // _NUMBERS_A_BLOCK) + 1
    return np.split(indices, ends)[:-1]


def _passes(
    state: FitState, seen: Panel, sources: np.ndarray, origins: np.ndarray, steps: int
) -> list[np.ndarray]:
    """The origins as blocks of (pass, origin), where a short pass repeats its last."""
    # The origins before a series' first gap keep the filter for complete data.
    gaps = seen.gaps[origins]
    ends = _last_of_each(2 * sources[origins] + gaps) + 1
    counts = np.diff(ends, prepend=0)
    apart = np.repeat(counts <= _FEW_ORIGINS, counts)
    apart |= seen.lengths[origins].sum() <= _FEW_POINTS
    rolls = [state.models[0].has_rolling_filter(has_gaps) for has_gaps in (False, True)]
    apart |= ~np.where(gaps, rolls[1], rolls[0])
    ends = np.union1d(ends, np.flatnonzero(apart) + 1)
    counts = np.diff(ends, prepend=0)
    blocks, buckets = [], np.frexp(counts - 1)[1]
    for bucket in np.unique(buckets):
        alike = np.flatnonzero(buckets == bucket)
        count = int(counts[alike].max())
        size = 1 if count == 1 else padded_size(count, alike.size * steps)
        numbers = seen.widths[origins[ends[alike] - 1]] + size * steps
        for block in in_blocks(alike, numbers):
            last = ends[block, None] - 1
            places = np.minimum(last + 1 - counts[block, None] + np.arange(size), last)
            blocks.append(origins[places])
    return blocks


def _along_passes(state: FitState, origins: np.ndarray, steps: int) -> np.ndarray:
    """(moment, series, origin, step), from these counts of each series' first values."""
    panel = state.panel
    future = regressors_after(panel, steps)
    future = panel.rows_ahead(future, steps)
    if origins.shape[1] == 1:
        return np.array(model_moments(state, steps, future)[:2])[:, :, None]
    size = padded_size(steps, origins.size)

    def extras(group: Group) -> list[np.ndarray]:
        rows = None if future is None else future[group.indices]
        return [pad_steps(rows, size), origins[group.indices].astype(np.int32)]

    footprint = 2 * origins.shape[1] * size
    mean, stderr = state.apply(
        _rolling_forecasts, extras, footprint=footprint, supports_numpy=False, steps=size
    )
    return np.array([mean[..., :steps], stderr[..., :steps] * state.error_scales(steps)[:, None]])


def _rolling_forecasts(
    model: Family,
    params: ParamTree,
    y: Series,
    exog: Regressors | None,
    future_exog: Regressors | None,
    origins: Annotated[Array, "origin"],
    *,
    steps: int,
    method: str,
    gaps: bool,
) -> Moments:
    """(origin, step): what `forecast` gives for each `y[:origin]`.

    The series starts at `y[0]`, the origins do not fall, and `future_exog` follows the last value.
    """
    errors = regression_errors(model, params, y, exog, method, gaps)
    recursion = model.recursion(errors.params, errors.sample, method, steps)
    values, observed = recursion.inputs()
    starts, combine = _initial_filters(model, errors, recursion, origins[0], method)
    rows = None if exog is None or future_exog is None else jnp.concatenate([exog, future_exog])

    def update(time: Array, filters: list[Filter]) -> list[Filter]:
        seen = True if observed is None else observed[time]
        return [state.update(values[time], seen) for state in filters]

    def at_origin(
        carry: tuple[Array, list[Filter]], origin: Array
    ) -> tuple[tuple[Array, list[Filter]], Moments]:
        stop = origin - recursion.operator.order
        filters = lax.fori_loop(carry[0], stop, update, carry[1])
        time = origin + jnp.arange(steps, dtype=origin.dtype)
        places = jnp.where(time < recursion.length, time, time - recursion.length + y.size)
        future = None if rows is None else rows[places]
        so_far, state = recursion._replace(length=origin), combine(filters, origin)
        ahead = forecast_from(model, origin_at(errors, so_far, state), future, steps)
        return (stop, filters), Moments(ahead.mean, ahead.stderr)

    return Moments(*lax.scan(at_origin, (jnp.zeros((), origins.dtype), starts), origins)[1])


def _initial_filters(
    model: Family, errors: Errors, recursion: Recursion, first: Array, method: str
) -> tuple[list[Filter], Callable[[list[Filter], Array], Filter]]:
    """The filters to run, and the function that makes an origin's own filter of them.

    A changing variance starts at the mean square of the errors before the origin, which differs
    between origins. The filter is affine in that start, so two of them give all the others.
    """
    if not model.variance_changes:
        return [recursion.filter], lambda filters, _: filters[0]
    steps, sample = innovations(recursion), errors.sample
    counts = jnp.cumsum(steps.counted, dtype=steps.errors.dtype)
    mean_squares = jnp.cumsum(steps.errors[:, 0] ** 2) / jnp.maximum(counts, 1)
    before = jnp.arange(mean_squares.size, dtype=first.dtype) < first
    observed = None if sample.observed is None else sample.observed & before
    columns = jnp.where(before, sample.columns, 0)
    starts = [
        model.recursion(errors.params, Sample(factor * columns, observed, first), method).filter
        for factor in (1, 2)
    ]

    def combine(filters: list[Filter], origin: Array) -> Filter:
        # The second filter started at four times the variance of the first.
        base = mean_squares[first - 1]
        weight = (mean_squares[origin - 1] - base) / jnp.where(base > 0, 3 * base, 1)

        def between(one: Array, other: Array) -> Array:
            is_float = jnp.issubdtype(one.dtype, jnp.floating)
            return one + weight * (other - one) if is_float else one

        combined: Filter = jax.tree.map(between, *filters)
        return combined

    return starts, combine


def _last_of_each(keys: np.ndarray) -> np.ndarray:
    """The index of the last entry in each run of equal keys."""
    return np.flatnonzero(np.diff(keys, append=-1))
