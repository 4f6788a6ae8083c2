"""Which seasons a series has: its calendar, or the caller, proposes them, and its data decide."""

import math
from collections.abc import Sequence
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from jaxts.inputs import calendars
from jaxts.inputs.calendars import DAY, WEEK, Calendar
from jaxts.inputs.panel import Panel
from jaxts.stats.harmonics import repetition, robust_changes, season_log_pvalue

#: Seasons' lengths in steps, shortest first. Whole ones are ints.
Periods = tuple[float, ...]
#: The option `period`.
Period = float | Sequence[float] | str | None

MAX_PERIOD, MAX_PERIODS = 1_000_000, 4
#: Automatic choices look at no more than this many of a series' latest values.
MAX_HISTORY = 20_000
_YEAR = 365.25 * DAY
# The log levels of the test for a usual period that nothing proposes, and for any other.
_USUAL, _UNUSUAL = math.log(1e-3), math.log(1e-6)
_USUAL_PERIODS = (4, 7, 12, 24, 48, 52, 52.18, 168, 336, 365.25)
_MIN_UNDATED_CYCLES = 3
# Two periods are alike if their waves part by under this share of a cycle over the series.
_MAX_SLIP = 0.15
# With fewer cycles the test is weak. A season is then also kept if the changes a period apart
# correlate this well, or if there are too few of them to tell.
_AMPLE_CYCLES, _MIN_REPETITION, _MIN_OVERLAP = 3.5, 0.2, 8
# A season that drifts has broad peaks, which the test can miss, but its changes still recur.
_CLEAR_REPETITION = 0.5


def read_periods(period: Period) -> Periods | None:
    """The option, checked. None stands for "auto"."""
    if period is None or (isinstance(period, str) and period == "auto"):
        return None
    given: list[Any] = (
        [period] if isinstance(period, str) else np.ravel(np.asarray(period, object)).tolist()
    )
    given = [x.item() if hasattr(x, "item") else x for x in given]
    need = 'period must be "auto", 1 for no season, or the length of each season in steps'
    if not all(isinstance(x, Real) and not isinstance(x, bool) for x in given):
        raise (ValueError if isinstance(period, str) else TypeError)(f"{need}, but is {period!r}.")
    if not 1 <= len(given) <= MAX_PERIODS or not all(x == 1 or 2 <= x <= MAX_PERIOD for x in given):
        raise ValueError(
            f"{need}: up to {MAX_PERIODS} numbers from 2 to {MAX_PERIOD:,}. It is {period!r}."
        )
    return tuple(sorted({_plain(x) for x in given} - {1}))


def find_periods(panel: Panel, given: Periods | None = None) -> list[Periods]:
    """For each series, those that it shows of the periods given, or else of its calendar's."""
    found = []
    for index in range(len(panel)):
        proposed = calendar_periods(panel, index) if given is None else given
        first, stop = panel.leads[index], panel.leads[index] + panel.lengths[index]
        rows = slice(max(first, stop - MAX_HISTORY), stop)
        exog = None
        if panel.exog is not None and panel.exog_begins is not None:
            exog = panel.exog[panel.exog_begins[index] :][rows]
        y = panel.series(index)[rows]
        changes = np.zeros(0) if proposed == () else robust_changes(y, exog)
        shown = _confirm(changes, proposed or (), is_intermittent(y))
        if given is None and not shown:
            shown = _search(changes, _USUAL_PERIODS if proposed is None else ())
        found.append(shown)
    return found


def is_intermittent(y: np.ndarray, share: float = 0.25) -> bool:
    """Whether so many values are zero that chance easily looks like a season or a trend."""
    return bool(np.sum(y == 0) > share * np.sum(~np.isnan(y)))


def calendar_periods(panel: Panel, index: int) -> Periods | None:
    """The day, the week and the year in a series' steps; None if its times do not tell."""
    if (labels := panel.labels) is None or not labels.timed:
        return None
    calendar = labels.spacing.calendars[labels.spacing.choice[index]]
    return _cycles(calendar, int(labels.spacing.step[index]), labels.time_type.dated)


def calendar_notes(panel: Panel, periods: Periods) -> list[str]:
    """A reason for a warning, for each series whose week is not the one that the periods assume."""
    weeks = ((calendar_periods(panel, i) or (0,))[0] for i in range(len(panel)))
    return [
        f"with period={period}, though a week of its calendar has {week} days"
        for week in weeks
        for period in periods
        if week in (5, 6, 7) and period in (5, 6, 7) and week not in periods
    ]


def naive_lag(panel: Panel, index: int, given: Periods | None, found: Periods) -> int:
    """For MASE: the shortest period given, or else the calendar's, or else that found."""
    periods = calendar_periods(panel, index) if given is None else given
    lag = round(min(found if periods is None else periods, default=1))
    return lag if lag < panel.lengths[index] else 1


def plain_periods(padded: np.ndarray) -> Periods:
    """Periods that were stored as floats, with zeros after them."""
    return tuple(_plain(x) for x in padded.tolist() if x)


def periods_text(periods: Periods) -> str:
    return " and ".join(f"{x:g}" for x in periods) or "none"


@lru_cache(maxsize=256)
def _cycles(calendar: Calendar, step: int, is_dated: bool) -> Periods | None:
    match calendar:
        case calendars.YearWeeks():
            counts = [_YEAR / WEEK]
        case calendars.YearParts(count=count):
            counts = [count]
        case _ if not is_dated or isinstance(calendar, calendars.Rows):
            return None
        case calendars.Days():
            counts = [7, _YEAR / DAY]
        case calendars.Ticks():
            counts = [DAY, WEEK, _YEAR] if step >= 5 * 60 * 10**6 else [DAY / 24, DAY]
        case calendars.TradingDays(weekdays=days, has_holidays=has_holidays):
            # Holidays are skipped, which leaves a year with no fixed number of steps.
            counts = [len(days)] if has_holidays else [len(days), len(days) * _YEAR / WEEK]
        case calendars.Weeks():
            counts = [_YEAR / WEEK]
        case calendars.Months() | calendars.MonthlyWeekday():
            counts = [12]
        case calendars.DaysOfMonth(days=days):
            counts = [len(days), 12 * len(days)]
        case calendars.Cycle(period=period, slots=slots) if period <= WEEK:
            counts = [len({x % DAY for x in slots}), len(slots) * WEEK // period]
        case calendars.Cycle(slots=slots):
            counts = [4 * len(slots)]
        case calendars.FiscalPeriods(weeks=weeks):
            counts = [len(weeks)]
        case _:
            counts = []
    return tuple(sorted({_plain(round(x / step, 2)) for x in counts if x >= 2 * step}))


def _confirm(changes: np.ndarray, proposed: Periods, is_sparse: bool) -> Periods:
    found: list[float] = []
    for period in proposed:
        cycles, overlap = (changes.size + 1) / period, changes.size - round(period)
        level = _USUAL if is_sparse or (period > proposed[0] and not found) else _lenient(cycles)
        is_shown = cycles >= 2 and season_log_pvalue(changes, period, found) < level
        is_weak = cycles < (2 if is_sparse else _AMPLE_CYCLES)
        if not is_shown and overlap >= _MIN_OVERLAP:
            least = _MIN_REPETITION if is_weak else _CLEAR_REPETITION
            may_drift = not (found or is_sparse)
            is_shown = (is_weak or may_drift) and repetition(changes, period, found) > least
        elif not is_shown:
            is_shown = is_weak and overlap >= -1 and period == proposed[0]
        if is_shown:
            found.append(period)
    # The days of a week differ, which can hide from the test what they have in common.
    return tuple(x for x in proposed if any(longer % x == 0 for longer in found))


def _lenient(cycles: float) -> float:
    """The log level for a proposed period. The more cycles, the clearer a true season is."""
    return math.log(min(0.1, 0.5 / cycles))


def _search(changes: np.ndarray, usual: Periods) -> Periods:
    """Off the calendar: the clearest period, and then any longer one that adds to it."""
    levels = dict.fromkeys(_peak_periods(changes), _UNUSUAL) | dict.fromkeys(usual, _USUAL)
    levels = {p: x for p, x in levels.items() if 2 <= p <= (changes.size + 1) / _MIN_UNDATED_CYCLES}
    found: list[float] = []
    while levels:
        evidence = {p: season_log_pvalue(changes, p, found) for p in levels}
        shown = sorted((p for p in levels if evidence[p] < levels[p]), key=evidence.__getitem__)
        if not shown:
            break
        best = _simplest(changes, shown, found)
        found.append(best)
        # Half a year or half a week is seldom the whole of a season.
        levels = {
            p: _lenient(changes.size / p) if p in (4, 12) else _UNUSUAL
            for p in levels
            if p > 1.5 * best and (best == 7 if p == 365.25 else _divides(best, p))
        }
    longest = max(found, default=0)
    days = [x for x in (24, 48) if longest == 7 * x]
    return tuple(sorted({*days, *(x for x in found if x == longest or not _divides(x, longest))}))


def _simplest(changes: np.ndarray, shown: list[float], found: list[float]) -> float:
    """A usual period, or else a whole one, that stands for the clearest of those shown."""
    clearest = shown[0]

    def stands_for_it(period: float) -> bool:
        slip = changes.size * abs(round(period / clearest) / period - 1 / clearest)
        return slip < _MAX_SLIP or (period in _USUAL_PERIODS and abs(period / clearest - 1) < 0.05)

    best = min(filter(stands_for_it, shown), key=lambda p: (p not in _USUAL_PERIODS, p % 1 > 0))
    # A multiple of a period fits too.
    parts = (x for x in range(2, int(best) // 2 + 1) if best % x == 0 and not found)
    return next((x for x in parts if season_log_pvalue(changes, best, [x]) > _USUAL), best)


def _peak_periods(changes: np.ndarray) -> list[float]:
    """The lags of the highest autocorrelations, and the periods of the strongest waves."""
    most = changes.size // _MIN_UNDATED_CYCLES
    if most < 2:
        return []
    size = 8 * changes.size
    power = np.abs(np.fft.rfft(changes, size)) ** 2
    lags = 2 + np.argsort(-np.fft.irfft(power)[2 : most + 1])[:3]
    ordinates = np.arange(size // most, power.size)
    # A long wave stands out in the levels, and not in their changes.
    in_levels = power[ordinates] / np.sin(np.pi * ordinates / size) ** 2
    waves = [size / ordinates[x.argmax()] for x in (power[ordinates], in_levels)]
    return [*lags.tolist(), *map(round, waves), *(_plain(round(x, 3)) for x in waves if x > 4)]


def _divides(period: float, longer: float) -> bool:
    return longer % period == 0 or (longer == 52.18 and abs(longer / period % 1 - 0.5) > 0.4)


def _plain(period: float) -> float:
    return int(period) if period == int(period) else float(period)
