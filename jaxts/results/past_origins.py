"""Forecasts from windows on longer series: for backtests, calibration and `predict`.

Each window has a source, which is the row of a fit whose estimates serve it. The windows of
one source start at the same value, so that one pass of the filter can serve them all.
"""

from dataclasses import replace

import numpy as np

from jaxts.estimation.status import FIRST_FAILURE
from jaxts.inputs import ragged
from jaxts.inputs.notices import hushed
from jaxts.inputs.panel import Panel
from jaxts.models.arfima import ARFIMA
from jaxts.models.garch import GARCH
from jaxts.models.rolling import rolling_forecasts
from jaxts.results.forecasting import check_steps, model_moments
from jaxts.results.horizons import pad_steps, padded_size
from jaxts.results.state import FitState, Group
from jaxts.results.updating import least_counts, with_data

# Origins take a pass each, as plain forecasts, if a source has so few or the job is so small
# that another kernel would not repay its compilation.
_FEW_ORIGINS, _FEW_POINTS = 4, 2**14
_NUMBERS_A_BLOCK = 2**21


def window_statuses(state: FitState, seen: Panel, sources: np.ndarray, alone: bool) -> np.ndarray:
    """Each window's status, as `with_data` decides it. A source's windows come shortest first."""
    status = state.estimates.status[sources]

    def check(windows: np.ndarray, alone: bool) -> None:
        for block in in_blocks(windows, seen.widths[windows]):
            with hushed():
                checked = with_data(state.take(sources[block]), seen.take(block), alone)
            status[block] = checked.estimates.status

    # Where a source's longest window is sound, so are the others.
    longest = _last_of_each(sources)
    check(longest, alone=False)
    broken = np.isin(sources, sources[longest[status[longest] >= FIRST_FAILURE]])
    check(np.flatnonzero(broken & (state.estimates.status[sources] < FIRST_FAILURE)), alone)
    return status


def moments_ahead(
    state: FitState,
    seen: Panel,
    sources: np.ndarray,
    windows: np.ndarray,
    ahead: np.ndarray,
    least: int = 1,
) -> np.ndarray:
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
    # Origins go together with those that look about as far, so that one outage pads no others.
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
    model = state.models[0]
    # One's filter for gaps is made for the whole sample's pattern of them. The other's is not
    # affine in its first variance, if it has a mean to carry across them.
    if isinstance(model, ARFIMA) or (isinstance(model, GARCH) and model.mean.state_size(True)):
        apart |= gaps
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
    panel, future = state.panel, None
    if panel.exog is not None and panel.exog_begins is not None:
        rows = (panel.exog_begins + panel.ends)[:, None] + np.arange(steps)
        future = panel.exog[np.minimum(rows, len(panel.exog) - 1)]
    if origins.shape[1] == 1:
        return np.array(model_moments(state, steps, future)[:2])[:, :, None]
    size = padded_size(steps, origins.size)

    def extras(group: Group) -> list[np.ndarray]:
        rows = None if future is None else future[group.indices]
        return [pad_steps(rows, size), origins[group.indices]]

    footprint = 2 * origins.shape[1] * size
    mean, stderr = state.apply(
        rolling_forecasts, extras, footprint=footprint, portable=False, steps=size
    )
    return np.array([mean[..., :steps], stderr[..., :steps] * state.error_scales(steps)[:, None]])


def _last_of_each(keys: np.ndarray) -> np.ndarray:
    """The place of the last entry in each run of equal keys."""
    return np.flatnonzero(np.diff(keys, append=-1))


def in_blocks(indices: np.ndarray, numbers: np.ndarray) -> list[np.ndarray]:
    """Windows overlap, so whatever copies them must take a few at a time."""
    ends = _last_of_each(np.cumsum(numbers) // _NUMBERS_A_BLOCK) + 1
    return np.split(indices, ends)[:-1]
