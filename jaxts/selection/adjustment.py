"""What is taken out of a series before an ensemble sees it, and put back in its forecasts.

As in X-13's regARIMA step, one regression with the errors of a pilot model estimates it all:
gaps, closed days, outliers, regressors, holidays, and the seasons that no lag can hold.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from jaxts.estimation.outliers import Kind, outlier_columns
from jaxts.inputs.holiday_dates import Holidays, holiday_columns
from jaxts.inputs.panel import Panel
from jaxts.selection.closed_days import closed_times
from jaxts.selection.periods import MAX_HISTORY
from jaxts.selection.pilot import (
    REGRESSOR_SHARE,
    Pilot,
    is_unremarkable,
    nothing_found,
    regress,
    shifted,
    to_pilot_scale,
)

# Past this many values times gaps, the oldest values are left out.
_GAP_NUMBERS = 2**23
_HARMONICS = 20
# The kind of an outlier among this many of the last values may be misclassified.
_RECENT = 3
# A search of new values takes in this many earlier ones, and as many cycles.
_WINDOW, _WINDOW_CYCLES = 100, 4


class Outlook(NamedTuple):
    """What to put back at each step of a forecast, on the pilot's scale.

    Attributes:
        effect: That of the regressors, and of any temporary change that is still dying away.
        alternative: What to add if the latest outlier is of another kind than it seems.
        is_closed: Whether the value is zero.
    """

    effect: np.ndarray
    alternative: np.ndarray
    is_closed: np.ndarray


class RegressionData(NamedTuple):
    """One series up to its last value, and its regressors for some steps more.

    Attributes:
        y: With NaN in its gaps, and where it is infinite or closed.
        given: (regressor, time): the caller's, less their values at the first observation.
        is_complete: Whether each value has all of those.
    """

    y: np.ndarray
    given: np.ndarray
    is_complete: np.ndarray
    holidays: dict[str, np.ndarray]
    is_closed: np.ndarray
    pilot: Pilot

    @classmethod
    def of(
        cls,
        panel: Panel,
        index: int,
        pilot: Pilot,
        holidays: Holidays | None,
        future: np.ndarray | None = None,
        steps: int = 0,
    ) -> Self:
        """`future` has the caller's regressors as (step, regressor)."""
        end = int(panel.ends[index])
        y = panel.series(index)[:end]
        y, given = np.where(np.isfinite(y), y, np.nan), np.zeros((0, end + steps))
        if panel.exog is not None and panel.exog_begins is not None:
            past = panel.exog[panel.exog_begins[index] :][:end]
            given = np.vstack([past, past[:0] if future is None else future]).T
        dated = holiday_columns(holidays, panel, index, end + steps) if holidays else {}
        is_closed = closed_times(y, np.vstack([given, *dated.values()]), pilot.lag)
        is_complete = np.isfinite(given[:, :end]).all(axis=0) | np.isnan(y)
        # A large offset would cost the regression its digits.
        if (rows := np.flatnonzero(is_complete & ~np.isnan(y))).size:
            given = given - given[:, rows[:1]]
        return cls(
            np.where(is_closed[:end], np.nan, y), given, is_complete, dated, is_closed, pilot
        )

    @property
    def has_too_many_regressors(self) -> bool:
        observed = ~np.isnan(self.y)
        varying = np.count_nonzero(self.given[:, : self.y.size][:, observed].any(axis=1))
        return bool(varying > REGRESSOR_SHARE * max(observed.sum() - 1, 0))

    def columns(self, holidays: tuple[str, ...], times: np.ndarray) -> np.ndarray:
        """(regressor, time): the caller's, these holidays, and the Fourier terms."""
        dated = [self.holidays[x][times] if x in self.holidays else 0 * times for x in holidays]
        waves = [_waves(x, times) for x in self.pilot.smooth]
        given = self.given[:, times]
        return np.vstack([np.where(np.isfinite(given), given, 0), *dated, *waves])


@dataclass(frozen=True, eq=False)
class Adjustment:
    """A series from its first usable value to its last, and what was taken out of it.

    Attributes:
        first: That first value's position in the window.
        values: At the latest level and the average regressors, with no gaps or outliers.
        times: Those of the outliers, from `first`. Their `sizes` are on the pilot's scale.
        coef: Those of the source's columns, with these `holidays`.
        offset: The regression's average.
    """

    first: int
    values: np.ndarray
    times: np.ndarray
    kinds: np.ndarray
    sizes: np.ndarray
    tvalues: np.ndarray
    holidays: tuple[str, ...]
    coef: np.ndarray
    offset: float

    @classmethod
    def of(cls, source: RegressionData) -> Self:
        pilot, holidays, (first, stop) = source.pilot, tuple(source.holidays), _span(source.y)
        y, columns = source.y[first:stop], source.columns(holidays, np.arange(first, stop))
        if source.has_too_many_regressors or not source.is_complete.all():
            columns[: len(source.given)] = 0
        found = regress(to_pilot_scale(y, pilot.power), columns, pilot)
        # Nobody chose the calendar's terms, so each keeps only the share that is not noise.
        is_given = np.arange(len(columns)) < len(source.given)
        coef = found.coef * np.where(is_given, 1, 1 - 1 / np.maximum(found.coef_tvalues**2, 1))
        offset = float((coef @ columns)[~np.isnan(y)].mean()) if y.size else 0.0
        result = cls(first, y, *found[:4], holidays, coef, offset)
        filled = np.where(np.isnan(y), to_pilot_scale(found.filled, 1 / pilot.power), y)
        effects = result.effects(source, np.arange(y.size))
        return replace(result, values=shifted(filled, -effects, pilot.power))

    def regression(self, source: RegressionData, times: np.ndarray) -> np.ndarray:
        if not self.coef.any():
            return np.zeros(times.size)
        return np.asarray(
            self.coef @ source.columns(self.holidays, self.first + times) - self.offset
        )

    def effects(self, source: RegressionData, times: np.ndarray) -> np.ndarray:
        """All that is taken out at these times, on the pilot's scale."""
        return self.regression(source, times) + _outlier_effect(
            (self.times, self.kinds, self.sizes), times
        )

    def outlook(self, source: RegressionData) -> Outlook:
        """For the source's steps after its last value."""
        ahead = np.arange(source.y.size, source.is_closed.size) - self.first
        # A late shift may not last, and a late spike or temporary change may.
        last = self.values.size - 1
        late = (self.times > last - _RECENT) & (
            (self.kinds != Kind.ADDITIVE) | (self.times == last)
        )
        other = (self.kinds[late] != Kind.LEVEL_SHIFT)[:, None]
        alternative = self.sizes[late] @ (
            other - outlier_columns(self.kinds[late], self.times[late], ahead)
        )
        return Outlook(self.effects(source, ahead), alternative, source.is_closed[source.y.size :])

    def extended(self, source: RegressionData) -> Self:
        """With the source's later values. Only the latest outliers are decided again."""
        old, power = self.values.size, source.pilot.power
        # It is too late to leave regressors out, so a new value that lacks one is a gap.
        uses_regressors = self.coef[: len(source.given)].any()
        y = np.where(source.is_complete | ~uses_regressors, source.y, np.nan)[self.first :]
        usable = np.flatnonzero(~np.isnan(y[old:]))
        if not (old and usable.size):
            return self
        times = np.arange(old, old + usable[-1] + 1)
        new = shifted(y[times], -self.effects(source, times), power)
        values, is_old = np.append(self.values, new), self.times < old - _RECENT
        start = max(old - max(_WINDOW, _WINDOW_CYCLES * source.pilot.lag), 0)
        if is_old.all() and is_unremarkable(values[start:], new.size, source.pilot):
            return replace(self, values=values)
        rows, time = (self.times, self.kinds, self.sizes, self.tvalues), np.arange(values.size)
        values = shifted(values, _outlier_effect([x[~is_old] for x in rows], time), power)
        # Values that were filled in are smooth, and would make all the others stand out.
        with_gaps = np.where(np.isnan(y[: values.size]), np.nan, values)
        start += _span(with_gaps[start:])[0]
        tail = with_gaps[start:]
        found = regress(to_pilot_scale(tail, power), np.zeros((0, tail.size)), source.pilot)
        values[start:] = np.where(np.isnan(tail), to_pilot_scale(found.filled, 1 / power), tail)
        found = found._replace(times=found.times + start)
        values = nothing_found(shifted(values, -_outlier_effect(found, time), power), 0).filled
        merged = [np.append(x[is_old], y) for x, y in zip(rows, found, strict=False)]
        times, kinds, sizes, tvalues = (x[np.argsort(merged[0], kind="stable")] for x in merged)
        return replace(self, values=values, times=times, kinds=kinds, sizes=sizes, tvalues=tvalues)

    def on_data_scale(self, y: np.ndarray, power: float) -> np.ndarray:
        """The outliers' sizes at their own times, given the series' window."""
        values = y[self.first + self.times]
        return np.asarray(values - shifted(values, -self.sizes, power))

    def has_floor(self, y: np.ndarray) -> bool:
        """Whether the window has no negative value, but for spikes."""
        usual = np.delete(y, self.first + self.times[self.kinds == Kind.ADDITIVE])
        return not (np.isfinite(usual) & (usual < 0)).any()


def harmonics(period: float) -> int:
    """How many pairs of Fourier terms a smooth period has."""
    return min(int(period / 2), _HARMONICS)


def _outlier_effect(found: Sequence[np.ndarray], times: np.ndarray) -> np.ndarray:
    """Measured from the latest level, so that a shift moves the values before it."""
    starts, kinds, sizes = found[:3]
    columns = outlier_columns(kinds, starts, times) - (kinds == Kind.LEVEL_SHIFT)[:, None]
    return np.asarray(sizes @ columns)


def _span(y: np.ndarray) -> tuple[int, int]:
    """From a value to the last, as far back as the limits on history and on gaps allow."""
    times = np.flatnonzero(~np.isnan(y))
    if not times.size:
        return 0, 0
    lengths = times[-1] + 1 - times
    gaps = lengths - np.arange(times.size, 0, -1)
    fits = (lengths <= MAX_HISTORY) & (lengths * gaps <= _GAP_NUMBERS)
    return int(times[fits.argmax()]), int(times[-1] + 1)


def _waves(period: float, time: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * np.outer(np.arange(1, harmonics(period) + 1), time) / period
    # Rounding makes a sine that should vanish zero, and so redundant.
    return np.vstack([np.cos(angles), np.sin(angles)]).round(10)
