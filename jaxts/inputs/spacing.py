"""Each series' calendar and step: finding them, and counting with them."""

import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import timedelta
from itertools import repeat
from typing import Annotated, Any, NamedTuple, Self, TypeAlias

import numpy as np

from jaxts.inputs import calendars as kinds
from jaxts.inputs import ragged
from jaxts.inputs.calendars import DAY, Calendar, TimesSummary

#: The option `freq`: "rows", a whole number, a timedelta, or a pandas offset or its name.
Freq: TypeAlias = Any

_CLOCK_UNITS = {"h": kinds.HOUR, "min": 60_000_000, "s": 10**6, "ms": 1000, "us": 1}
_MONTHS = {"M": 1, "Q": 3, "HY": 6, "Y": 12}
# Each unit's other names: in older pandas, in Polars and in a `DateOffset`.
_ALIASES = {
    "Y": ("A", "AS", "y", "years"),
    "Q": ("q",),
    "M": ("mo", "months"),
    "SME": ("SM",),
    "W": ("w", "weeks"),
    "D": ("d", "days"),
    "bh": ("BH",),
    "h": ("H", "hours"),
    "min": ("T", "minutes"),
    "s": ("S", "seconds"),
}
_LARGEST = np.iinfo(np.int64).max


class Spacing(NamedTuple):
    """For each series, or for each entry: its `choice` of calendar, and its step on that."""

    calendars: tuple[Calendar, ...]
    choice: Annotated[np.ndarray, "series"]
    step: Annotated[np.ndarray, "series"]

    @classmethod
    def of(cls, calendar: Calendar, count: int, step: int = 1) -> Self:
        return cls((calendar,), np.zeros(count, np.int64), np.full(count, step))

    def take(self, indices: np.ndarray) -> Self:
        return type(self)(self.calendars, self.choice[indices], self.step[indices])

    def moves(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """How many steps lie between two stamps; 0 if that is no whole, positive number."""
        result = np.empty_like(before)
        for calendar, at in self._groups():
            start, stop = before[at] // calendar.grain, after[at] // calendar.grain
            position = calendar.position(stop)
            moves = position - calendar.position(start)
            count, rest = np.divmod(moves - calendar.holidays(start, stop, moves), self.step[at])
            is_off = calendar.grain == 1 and calendar.time(position) != stop
            result[at] = np.where((rest != 0) | (count < 0) | is_off, 0, count)
        return result

    def advance(self, stamps: np.ndarray, count: np.ndarray) -> np.ndarray:
        """Each stamp moved on by `count` steps."""
        result = np.empty_like(stamps)
        for calendar, at in self._groups():
            times, clock = np.divmod(stamps[at], calendar.grain)
            positions = calendar.position(times) + count[at] * self.step[at]
            result[at] = calendar.time(positions) * calendar.grain + clock
        return np.where(count == 0, stamps, result)

    def _groups(self) -> Iterator[tuple[Calendar, slice | np.ndarray]]:
        used = np.flatnonzero(np.bincount(self.choice))
        for place in used:
            yield self.calendars[place], slice(None) if used.size == 1 else self.choice == place


class Frequency(NamedTuple):
    """A stated spacing: the kinds that it allows, its step, and the calendar if none is found."""

    kinds: tuple[type[Calendar], ...]
    step: int
    default: Calendar | None = None


def frequency_name(freq: Freq) -> tuple[int, str]:
    """The multiple and pandas' name of the unit, which is empty if `freq` has none."""
    if isinstance(freq, timedelta) and freq > timedelta(0):
        length = freq // timedelta.resolution
        return (length, "us") if length % DAY else (length // DAY, "D")
    text = str(getattr(freq, "freqstr", freq))
    text = re.sub(r"<DateOffset: (\w+)=(\d+)>", r"\2\1", text)
    match = re.fullmatch(r"([1-9]\d*)?([A-Za-z]+)(-[\w-]+)?", text)
    if match is None:
        return 1, ""
    names = (name for name, aliases in _ALIASES.items() if match[2] in aliases)
    return int(match[1] or 1), next(names, match[2])


def means_rows(freq: Freq) -> bool:
    """Whether this is `freq="rows"`. A pandas offset would parse the word to compare with it."""
    return isinstance(freq, str) and freq == "rows"


def parse_frequency(freq: Freq, dated: bool, microsecond: int) -> Frequency:
    """What a `freq` option states. `microsecond` is in stamps, and 0 if they are not times."""
    if means_rows(freq):
        return Frequency((), 1, kinds.Rows())
    if isinstance(freq, int | np.integer) and freq > 0 and not microsecond:
        return Frequency((), int(freq), kinds.Ticks())
    count, name = frequency_name(freq)
    if not microsecond and name == "W":
        return Frequency((kinds.YearWeeks,), count)
    if not microsecond and name in ("Q", "QS", "QE"):
        return Frequency((kinds.YearParts,), count)
    if not microsecond and name in ("Y", "YS", "YE"):
        return Frequency((), count, kinds.Ticks())
    if microsecond and name in (units := _CLOCK_UNITS | ({} if dated else {"D": DAY})):
        return Frequency((), count * units[name] * microsecond, kinds.Ticks())
    if dated and name in ("B", "C"):
        if not hasattr(freq, "weekmask") or name == "B":
            allowed = (kinds.TradingDays,) if count == 1 else ()
            return Frequency(allowed, count, kinds.TradingDays(has_holidays=count == 1))
        weekdays = np.flatnonzero(freq.calendar.weekmask).tolist()
        closed = freq.calendar.holidays.view(np.int64).tolist()
        return Frequency((), count, kinds.TradingDays(tuple(weekdays), count == 1, tuple(closed)))
    if dated and (month := re.fullmatch(r"(?:C?B)?(M|Q|HY|Y)[SE]?|L?WO(M)", name)):
        step = count * _MONTHS[month[1] or month[2]]
        return Frequency((kinds.Months, kinds.MonthlyWeekday), step, kinds.Months(1))
    others = {
        "D": Frequency((), count, kinds.Days()),
        "W": Frequency((kinds.Weeks,), count, kinds.Weeks(6)),
        "SMS": Frequency((kinds.DaysOfMonth,), count, kinds.DaysOfMonth((1, 15))),
        "SME": Frequency((kinds.DaysOfMonth,), count, kinds.DaysOfMonth((15, 31))),
        "bh": Frequency((kinds.Cycle,), count),
    }
    if dated and name in others:
        return others[name]
    raise ValueError(
        f'freq must be "rows", a whole number for integer times, or for dates one of B, M, Q, Y, '
        f'{", ".join(others | _CLOCK_UNITS)} (with a multiple, such as "15min"), not {freq!r}.'
    )


def infer(
    stamps: np.ndarray, sizes: np.ndarray, dated: bool, stated: Frequency | None, sparse: bool
) -> Spacing:
    """For series whose sorted stamps lie end to end, the calendar that leaves the fewest gaps.

    A series that none explains gets a step of 0. Where the rows are known to be `sparse`, no two
    need be neighbours, and no absence is a holiday.
    """
    begins = ragged.offsets(sizes)
    summaries = _summarise(stamps, sizes, dated)
    places: dict[Calendar, int] = {kinds.Days() if dated else kinds.Ticks(): 0}
    choice, steps = np.zeros((2, sizes.size), np.int64)
    costs = np.full(sizes.size, np.inf)

    def consider(calendar: Calendar, series: np.ndarray) -> None:
        series = series[costs[series] > 0]
        if not series.size or (sparse and getattr(calendar, "has_holidays", False) and not stated):
            return
        own = ragged.gather(stamps, begins[series], sizes[series])
        cost, step = _score(calendar, own, sizes[series], stated, sparse)
        if (better := cost < costs[series]).any():
            series = series[better]
            choice[series] = places.setdefault(calendar, len(places))
            costs[series], steps[series] = cost[better], step[better]

    every_kind = kinds.DATED_KINDS if dated else kinds.INTEGER_KINDS
    for kind in stated.kinds if stated else every_kind:
        # Each series tries its own candidates in its own order, whatever else is in the batch.
        guesses: dict[tuple[int, Calendar], list[int]] = defaultdict(list)
        for index in np.flatnonzero(costs > 0).tolist():
            for guess in enumerate(kind.candidates(summaries[index])):
                guesses[guess].append(index)
        for (_, calendar), series in sorted(guesses.items(), key=lambda item: item[0][0]):
            consider(calendar, np.array(series))
    if stated and stated.default:
        choice[np.isinf(costs)] = places.setdefault(stated.default, len(places))
        steps[:] = stated.step
    return Spacing(tuple(places), choice, steps)


def _score(
    calendar: Calendar,
    stamps: np.ndarray,
    sizes: np.ndarray,
    stated: Frequency | None,
    sparse: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' gaps, with a little more for each time that is out of place; and its step."""
    begins = ragged.offsets(sizes)
    times, clock = np.divmod(stamps, calendar.grain)
    positions = calendar.position(times)
    is_later = np.ones(stamps.size, bool)
    is_later[begins] = False

    def count(flags: np.ndarray) -> np.ndarray:
        return np.add.reduceat(flags, begins, dtype=np.int64)

    moves = positions - np.roll(positions, 1)
    closed = np.where(is_later, calendar.holidays(np.roll(times, 1), times, moves), 0)
    moves = np.where(is_later, moves - closed, 0)
    smallest = np.minimum.reduceat(np.where(is_later, moves, _LARGEST), begins)
    common = np.gcd.reduceat(moves, begins)
    step = np.full(sizes.size, stated.step) if stated else np.maximum(common, 1)
    off_calendar, holidays = count(calendar.time(positions) != times), count(closed > 0)
    fits = (smallest > 0) & (common % step == 0) & ((off_calendar == 0) | (calendar.grain > 1))
    if not stated:
        # Times that are often both out of place and apart keep to this calendar only by chance.
        is_broken = 4 * count(moves > np.repeat(step, sizes)) > sizes
        fits &= ~(is_broken & (calendar.flexible | (4 * off_calendar > sizes)))
        fits &= ((smallest == step) | sparse) & (holidays <= 2 + sizes / 6)
    gaps = count(moves) // step - (sizes - 1)
    cost = (
        gaps + off_calendar / 2 + (holidays + count(is_later & (clock != np.roll(clock, 1)))) / 100
    )
    return np.where(fits, cost, np.inf), step


def _summarise(stamps: np.ndarray, sizes: np.ndarray, dated: bool) -> list[TimesSummary]:
    begins = ragged.offsets(sizes)
    moves = np.diff(stamps, prepend=0)
    moves[begins] = _LARGEST
    runs = np.split(stamps, begins[1:])
    smallest = np.minimum.reduceat(moves, begins).tolist()
    if not dated:
        return [
            TimesSummary(run, False, x, False, [], [])
            for run, x in zip(runs, smallest, strict=True)
        ]
    days, clock = np.divmod(stamps, DAY)
    series = ragged.owners(sizes)

    def histogram(values: np.ndarray, size: int) -> list[list[int]]:
        counts = np.bincount(size * series + values, minlength=size * sizes.size)
        return counts.reshape(-1, size).tolist()

    span = np.arange(days.min(), days.max() + 2)
    numbers = span - kinds.first_days(kinds.months(span)) + 1
    numbers = np.where(numbers[1:] == 1, kinds.MONTH_END, numbers[:-1])[days - span[0]]
    has_time_of_day = np.minimum.reduceat(clock, begins) < np.maximum.reduceat(clock, begins)
    weekdays, month_days = histogram(kinds.weekdays(days), 7), histogram(numbers, 32)
    columns = runs, repeat(True), smallest, has_time_of_day.tolist(), weekdays, month_days
    return list(map(TimesSummary, *columns))
