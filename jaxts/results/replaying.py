"""A model's errors from past origins, by estimates that saw nothing after those."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jaxts.estimation.status import FIRST_FAILURE
from jaxts.inputs.notices import hushed
from jaxts.inputs.panel import Panel
from jaxts.results.past_origins import moments_ahead, window_statuses
from jaxts.results.state import FitState

# Origins crowd towards the end, where the errors say most about those to come.
_CROWDING = 1.5


class Origins(NamedTuple):
    """Where series are cut, as counts of positions from their first values. 0 is no origin.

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
        back = np.maximum(np.floor(reach * (number / count) ** _CROWDING).astype(int), number)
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
        """(series, origin): the place of the refit that serves it."""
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


class Errors(NamedTuple):
    """(series, origin, step): outcomes less forecasts, and the standard errors that they had."""

    errors: np.ndarray
    stderr: np.ndarray


def replay(
    copies: Panel, origins: Origins, steps: int, fit: Callable[[Panel, np.ndarray], FitState]
) -> Errors:
    """The errors of up to `steps` ahead, which are NaN where there is no forecast or outcome.

    Args:
        copies: A series for each refit, on the model's scale.
        fit: Estimates the model on windows, given the place of each in `copies`.
    """
    outcomes = origins.outcomes(copies, steps)
    result = np.full((2, *outcomes.shape), np.nan)
    if not (wanted := np.isfinite(outcomes)).any():
        return Errors(*result)
    # Each refit's origins must come shortest first, and they are stored latest first.
    used = tuple(x[::-1] for x in np.nonzero(wanted.any(axis=-1)))
    sources, stops = origins.sources[used], origins.stops[used]
    refits, places = np.unique(sources, return_inverse=True)
    with hushed():
        training = copies.windows(refits, 0 * refits, origins.fitted_at.ravel()[refits])
        state = fit(training, refits)
    seen = copies.windows(sources, 0 * sources, stops)
    sound = window_statuses(state, seen, places, alone=False) < FIRST_FAILURE
    rows, ahead = np.nonzero(wanted[used] & sound[:, None])
    moments = moments_ahead(state, seen, places, rows, ahead + 1, least=steps)
    result[:, used[0][rows], used[1][rows], ahead] = moments
    return Errors(outcomes - result[0], result[1])
