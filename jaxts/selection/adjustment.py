"""What is taken out of a series before an ensemble sees it, and put back in its forecasts.

As in X-13's regARIMA step, one regression with the errors of a pilot model estimates it all:
gaps, closed days, outliers, regressors, holidays, and the seasons that no lag can hold.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from jaxts.estimation import outliers
from jaxts.estimation.outliers import Findings, Kind, Precision, outlier_columns
from jaxts.inputs.holiday_dates import Holidays, holiday_columns
from jaxts.inputs.panel import Panel
from jaxts.models.arima import ARIMA
from jaxts.selection.closures import closed_times
from jaxts.selection.periods import MAX_HISTORY, Periods, is_intermittent

#: The pilot's scale is a signed power, which takes zeros and negative values, of at least this.
MIN_POWER = 0.1
# Past this many values times gaps, the oldest values are left out.
_GAP_NUMBERS = 2**23
# Real errors have heavy tails, and forecasts suffer if those are cut off. So the level is tiny.
_LEVEL, _MIN_DF, _GROSS = 3e-6, 6, 10.0
_MIN_OUTLIERS, _MAX_OUTLIERS = 8, 100
# Outliers must take this share of their size from the changes over a season, or so many steps.
_MIN_GAIN, _SPAN = 0.5, 4
# In a longer series, a dip that shows at neither of its ends does no harm.
_MAX_RUN_DF = 400
_HARMONICS = 20
# The kind of an outlier among this many of the last values is in doubt.
_RECENT = 3
# New values are searched for outliers if a change is this many times the mean absolute one. The
# search takes in this many earlier values, and as many cycles.
_REMARKABLE, _WINDOW, _WINDOW_CYCLES = 3.0, 100, 4


class Pilot(NamedTuple):
    """The model of a series' errors.

    Attributes:
        values: Its flat parameters.
        smooth: The periods that are Fourier terms.
        lag: The longest period that is a lag of the members, or 1.
    """

    model: ARIMA
    values: np.ndarray
    power: float
    smooth: Periods
    lag: int


class Outlook(NamedTuple):
    """What to put back at each step of a forecast, on the pilot's scale.

    Attributes:
        effect: That of the regressors, and of any temporary change that is still dying away.
        doubt: What to add if the latest outlier is of another kind than it seems.
        is_closed: Whether the value is zero.
    """

    effect: np.ndarray
    doubt: np.ndarray
    is_closed: np.ndarray


class Source(NamedTuple):
    """One series up to its last value, and its regressors for some steps more.

    Attributes:
        y: With NaN in its gaps, and where it is infinite or closed.
        given: (regressor, time): the caller's. They are all zero if a value lacks one.
    """

    y: np.ndarray
    given: np.ndarray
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
            given = given if np.isfinite(past[~np.isnan(y)]).all() else np.zeros_like(given)
        dated = holiday_columns(holidays, panel, index, end + steps) if holidays else {}
        is_closed = closed_times(y, np.vstack([given, *dated.values()]), pilot.lag)
        return cls(np.where(is_closed[:end], np.nan, y), given, dated, is_closed, pilot)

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
    def of(cls, source: Source) -> Self:
        pilot, holidays, (first, stop) = source.pilot, tuple(source.holidays), _span(source.y)
        y, columns = source.y[first:stop], source.columns(holidays, np.arange(first, stop))
        found = _regress(to_pilot_scale(y, pilot.power), columns, pilot)
        # Nobody chose the calendar's terms, so each keeps only the share that is not noise.
        is_given = np.arange(len(columns)) < len(source.given)
        coef = found.coef * np.where(is_given, 1, 1 - 1 / np.maximum(found.coef_tvalues**2, 1))
        offset = float((coef @ columns)[~np.isnan(y)].mean()) if y.size else 0.0
        result = cls(first, y, *found[:4], holidays, coef, offset)
        filled = np.where(np.isnan(y), to_pilot_scale(found.filled, 1 / pilot.power), y)
        effects = result.effects(source, np.arange(y.size))
        return replace(result, values=shifted(filled, -effects, pilot.power))

    def regression(self, source: Source, times: np.ndarray) -> np.ndarray:
        if not self.coef.any():
            return np.zeros(times.size)
        return np.asarray(
            self.coef @ source.columns(self.holidays, self.first + times) - self.offset
        )

    def effects(self, source: Source, times: np.ndarray) -> np.ndarray:
        """All that is taken out at these times, on the pilot's scale."""
        return self.regression(source, times) + _outlier_effect(
            (self.times, self.kinds, self.sizes), times
        )

    def outlook(self, source: Source) -> Outlook:
        """For the source's steps after its last value."""
        ahead = np.arange(source.y.size, source.is_closed.size) - self.first
        # A late shift may not last, and a late spike or temporary change may.
        last = self.values.size - 1
        late = (self.times > last - _RECENT) & (
            (self.kinds != Kind.ADDITIVE) | (self.times == last)
        )
        other = (self.kinds[late] != Kind.LEVEL_SHIFT)[:, None]
        doubt = self.sizes[late] @ (
            other - outlier_columns(self.kinds[late], self.times[late], ahead)
        )
        return Outlook(self.effects(source, ahead), doubt, source.is_closed[source.y.size :])

    def extended(self, source: Source) -> Self:
        """With the source's later values. Only the latest outliers are decided again."""
        old, power = self.values.size, source.pilot.power
        usable = np.flatnonzero(~np.isnan(source.y[self.first + old :]))
        if not (old and usable.size):
            return self
        times = np.arange(old, old + usable[-1] + 1)
        new = shifted(source.y[self.first + times], -self.effects(source, times), power)
        values, is_old = np.append(self.values, new), self.times < old - _RECENT
        start = max(old - max(_WINDOW, _WINDOW_CYCLES * source.pilot.lag), 0)
        if is_old.all() and _is_unremarkable(values[start:], new.size, source.pilot):
            return replace(self, values=values)
        rows, time = (self.times, self.kinds, self.sizes, self.tvalues), np.arange(values.size)
        values = shifted(values, _outlier_effect([x[~is_old] for x in rows], time), power)
        start += _span(values[start:])[0]
        tail = values[start:]
        found = _regress(to_pilot_scale(tail, power), np.zeros((0, tail.size)), source.pilot)
        values[start:] = np.where(np.isnan(tail), to_pilot_scale(found.filled, 1 / power), tail)
        found = found._replace(times=found.times + start)
        values = _nothing_found(shifted(values, -_outlier_effect(found, time), power), 0).filled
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


def to_pilot_scale(y: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.sign(y) * np.abs(y) ** power)


def shifted(y: np.ndarray, shift: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    """The values, moved by so much on the pilot's scale."""
    return np.where(shift == 0, y, to_pilot_scale(to_pilot_scale(y, power) + shift, 1 / power))


def harmonics(period: float) -> int:
    """How many pairs of Fourier terms a smooth period has."""
    return min(int(period / 2), _HARMONICS)


def _outlier_effect(found: Sequence[np.ndarray], times: np.ndarray) -> np.ndarray:
    """Measured from the latest level, so that a shift moves the values before it."""
    starts, kinds, sizes = found[:3]
    columns = outlier_columns(kinds, starts, times) - (kinds == Kind.LEVEL_SHIFT)[:, None]
    return np.asarray(sizes @ columns)


def _is_unremarkable(y: np.ndarray, new: int, pilot: Pilot) -> bool:
    """Whether the `new` last values have no gap, and are so like the rest that none stands out."""
    changes = to_pilot_scale(y, pilot.power)
    for lag in pilot.model.differences.lags:
        changes = changes[lag:] - changes[:-lag]
    old = changes[: max(changes.size - new, 0)]
    if not old.size:
        return False
    usual = np.abs(old - old.mean()).mean()
    return bool((np.abs(changes[old.size :] - old.mean()) <= _REMARKABLE * usual).all())


def _regress(z: np.ndarray, columns: np.ndarray, pilot: Pilot) -> Findings:
    """A series that is too short for the pilot's seasons has its regression with a random walk."""
    model, observed = pilot.model, ~np.isnan(z)
    params, count = model.unflatten(pilot.values), int(observed.sum())
    seeks = count - model.differences.order - len(columns) >= _MIN_DF
    if not seeks:
        model = ARIMA((0, 1, 1))
        params = model.unflatten(np.array([pilot.values[0], 1.0]))
    df = count - model.differences.order
    if df < 2 or np.nanmin(z) == np.nanmax(z):
        return _nothing_found(z, len(columns))
    trend = np.arange(z.size if model.trend == "t" else 0).reshape(-1, z.size)
    rows = np.vstack([trend, columns[: df - 2]])
    critical = outliers.critical_value(count, df - len(rows), _LEVEL)
    most = min(_MIN_OUTLIERS + count // 20, _MAX_OUTLIERS) if seeks else 0
    centre = np.median(z[observed])
    precision = Precision.of(model, params, z.size)
    search = partial(outliers.find_outliers, z - centre, rows, precision, df)
    if is_intermittent(z) or is_intermittent(np.diff(z), 0.5):
        found = _gross(search(critical, most, only_additive=True), z, pilot.power)
    else:
        found = _confirmed(search, rows, critical, most, pilot.lag)
        spare = df - len(rows) - found.times.size
        if seeks and _MIN_DF <= spare <= _MAX_RUN_DF:
            found = _with_run(found, rows, observed, precision, spare, critical)
    coef, tvalues = np.zeros((2, len(columns)))
    kept = len(rows) - len(trend)
    coef[:kept], tvalues[:kept] = found.coef[len(trend) :], found.coef_tvalues[len(trend) :]
    return found._replace(coef=coef, coef_tvalues=tvalues, filled=found.filled + centre)


def _confirmed(
    search: Callable[..., Findings], rows: np.ndarray, critical: float, most: int, lag: int
) -> Findings:
    """The outliers that also show in the changes over a whole season, and do no harm over many.

    From one step to the next, a sudden change of pattern or a fall that is slowly made up looks
    like level shifts. Taking those out would bend the whole of the past.
    """
    found, span = search(critical, most), lag if lag > 1 else _SPAN
    time = np.arange(found.filled.size)

    def gain(effect: np.ndarray, others: np.ndarray, span: int) -> float:
        """What taking out the effect gains in the changes over a span, as a share of its own."""
        rest = found.filled - found.coef @ rows - others
        changes, explained = (x[span:] - x[:-span] for x in (rest, effect))
        changes = changes - np.median(changes - explained)
        gained = np.abs(changes).sum() - np.abs(changes - explained).sum()
        return float(gained / np.abs(explained).sum()) if explained.any() else 1.0

    if not found.times.size or time.size <= span:
        return found
    is_additive = found.kinds == Kind.ADDITIVE
    spikes = found._replace(sizes=found.sizes * is_additive).effect(time)
    lasting = partial(gain, found.effect(time) - spikes, spikes)
    long_span = span * max(time.size // (3 * span), 1)
    if is_additive.all() or lasting(span) < _MIN_GAIN or lasting(long_span) < 0:
        found = found if is_additive.all() else search(critical, most, only_additive=True)
        spikes = found.effect(time)
        each = (np.where(time == x, spikes, 0) for x in found.times)
        kept = np.array([gain(x, spikes - x, span) >= _MIN_GAIN for x in each], bool)
        found = _only(found, kept)
    return found


def _with_run(
    found: Findings,
    rows: np.ndarray,
    observed: np.ndarray,
    precision: Precision,
    df: int,
    critical: float,
) -> Findings:
    """With two more level shifts, if there is a dip or a plateau.

    Its start may have been taken for a temporary change, which it then replaces.
    """
    is_temporary = found.kinds == Kind.TEMPORARY_CHANGE
    effect = _only(found, ~is_temporary).effect(np.arange(observed.size))
    residual = found.filled - found.coef @ rows - effect
    if np.ptp(residual) <= 1e-6 * np.ptp(found.filled):
        return found
    times, size, tvalue = outliers.strongest_run(residual, observed, precision, df)
    is_rival = is_temporary & (times[0] - 1 <= found.times) & (found.times <= times[1])
    if abs(tvalue) < np.abs(found.tvalues[is_rival]).max(initial=critical):
        return found
    found = _only(found, ~is_rival)
    run = np.array([times, [Kind.LEVEL_SHIFT] * 2]), np.outer([size, tvalue], [1, -1])
    both = Findings._make([*map(np.append, found[:4], [*run[0], *run[1]]), *found[4:]])
    return _only(both, np.argsort(both.times, kind="stable"))


def _gross(found: Findings, z: np.ndarray, power: float) -> Findings:
    """For a series that is often zero or seldom moves: only spikes far beyond all the rest.

    Any other would be one of its usual moves, and without those it would seem to be constant.
    """
    usual = np.nanmax(np.abs(np.delete(z, found.times)))
    return _only(found, (np.abs(z[found.times]) > _GROSS**power * usual) & (usual > 0))


def _only(found: Findings, kept: np.ndarray) -> Findings:
    return Findings._make([*(x[kept] for x in found[:4]), *found[4:]])


def _nothing_found(z: np.ndarray, regressors: int) -> Findings:
    time, observed = np.arange(z.size), ~np.isnan(z)
    filled = np.interp(time, time[observed], z[observed]) if z.size else z
    none, zeros = np.zeros(0, int), np.zeros(regressors)
    return Findings(none, none, np.zeros(0), np.zeros(0), zeros, zeros, filled)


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
