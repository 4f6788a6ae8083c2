"""The kinds of spacing that times can have.

A new kind is one class, listed in `DATED_KINDS` or `INTEGER_KINDS`. Times are int64 *stamps*:
microseconds for dates, or the caller's own integers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

HOUR = 3_600_000_000
DAY, WEEK = 24 * HOUR, 168 * HOUR
MONTH_END, WORKING_DAYS = 31, (0, 1, 2, 3, 4)
# A market shuts for at most this many trading days. A longer absence is a gap.
_LONGEST_HOLIDAY = 10
_FIRST_DAY = np.datetime64("0001-01-01")


class TimesSummary(NamedTuple):
    """One series' sorted times, with what most calendars need to know of them.

    Attributes:
        min_interval: The shortest distance between two times.
        has_time_of_day: Whether the time of day varies.
        weekdays: How many times fall on each day of the week, from Monday.
        month_days: The same for each day of the month. A month's last day counts as the 31st.
    """

    stamps: np.ndarray
    dated: bool
    min_interval: int
    has_time_of_day: bool
    weekdays: list[int]
    month_days: list[int]


@dataclass(frozen=True)
class Calendar:
    """Numbers the times at which a series can be observed. Its fields are stored in saved fits.

    Attributes:
        grain: The stamps in one unit of the times that its methods take and give.
        flexible: Whether it has so many forms that one could match sparse times by chance.
    """

    grain: ClassVar[int] = DAY
    flexible: ClassVar[bool] = False
    noun: ClassVar[str]

    @classmethod
    def candidates(cls, series: TimesSummary) -> Iterator[Self]:
        """The calendars of this kind that could have given these times, likeliest first."""
        raise NotImplementedError

    def position(self, times: np.ndarray) -> np.ndarray:
        """Each time's number: by default that of the nearest day on the calendar."""
        length = np.ptp(self.time(np.array([0, 4800]))) / 4800
        near = np.arange(int((times.min() - 900) / length), int((times.max() + 900) / length))
        days = self.time(near)
        return near[np.searchsorted((days[1:] + days[:-1]) / 2, times)]

    def time(self, positions: np.ndarray) -> np.ndarray:
        """The time with each number."""
        raise NotImplementedError

    def holidays(
        self, before: np.ndarray, after: np.ndarray, moves: np.ndarray
    ) -> np.ndarray | int:
        """How many of the positions between two times are closures, and so not gaps."""
        return 0


@dataclass(frozen=True)
class Ticks(Calendar):
    """Elapsed time, or plain integers."""

    grain, noun = 1, "unit"

    @classmethod
    def candidates(cls, series: TimesSummary) -> Iterator[Self]:
        if series.has_time_of_day or not series.dated:
            yield cls()

    def position(self, times: np.ndarray) -> np.ndarray:
        return times

    def time(self, positions: np.ndarray) -> np.ndarray:
        return positions


@dataclass(frozen=True)
class Rows(Ticks):
    """Rows that follow one another whatever their times. It is never inferred."""

    noun = "row"

    def holidays(
        self, before: np.ndarray, after: np.ndarray, moves: np.ndarray
    ) -> np.ndarray | int:
        return moves - 1


@dataclass(frozen=True)
class Days(Ticks):
    """Days, at any time of day."""

    grain, noun = DAY, "day"

    @classmethod
    def candidates(cls, series: TimesSummary) -> Iterator[Self]:
        if series.min_interval > HOUR:
            yield cls()


@dataclass(frozen=True)
class TradingDays(Calendar):
    """Some days of each week, less the days known to be `closed`."""

    weekdays: tuple[int, ...] = WORKING_DAYS
    has_holidays: bool = True
    closed: tuple[int, ...] = ()
    noun = "trading day"

    @classmethod
    def candidates(cls, series: TimesSummary) -> Iterator[Self]:
        if HOUR < series.min_interval < 4 * WEEK and 1 < len(weekdays := _open_days(series)) < 7:
            if len(weekdays) >= 4:
                yield cls(weekdays)
            yield cls(weekdays, False)

    def position(self, times: np.ndarray) -> np.ndarray:
        return np.busday_count(_FIRST_DAY, _dates(times + 1), **self._rules()) - 1

    def time(self, positions: np.ndarray) -> np.ndarray:
        return np.busday_offset(_FIRST_DAY, positions, "forward", **self._rules()).view(np.int64)

    def holidays(
        self, before: np.ndarray, after: np.ndarray, moves: np.ndarray
    ) -> np.ndarray | int:
        # A session on a day that is usually closed has a move of 0, and so counts as -1.
        is_short = (after > before) & (moves <= _LONGEST_HOLIDAY + 1)
        return np.where(is_short & self.has_holidays, moves - 1, 0)

    def _rules(self) -> dict[str, Any]:
        return {"weekmask": _mask(self.weekdays), "holidays": _dates(np.array(self.closed, int))}


@dataclass(frozen=True)
class Weeks(Calendar):
    """One day of each week, which a holiday may move."""

    weekday: int
    noun = "week"

    @classmethod
    def candidates(cls, series: TimesSummary) -> Iterator[Self]:
        if series.min_interval > 2 * DAY:
            yield cls(_mode(series.weekdays))

    def position(self, times: np.ndarray) -> np.ndarray:
        first_day = 0 if self.weekday in WORKING_DAYS else 3
        return (times + 3 - first_day) // 7

    def time(self, positions: np.ndarray) -> np.ndarray:
        return 7 * positions - 3 + self.weekday


@dataclass(frozen=True)
class Months(Calendar):
    """One day of each month. A negative `day` counts back from the month's last."""

    day: int
    noun = "month"

    @classmethod
    def candidates(cls, series: TimesSummary) -> Iterator[Self]:
        if series.min_interval > 2 * DAY:
            counts = series.month_days
            yield cls(_mode(counts))
            if max(counts) < series.stamps.size and not any(counts[:20]):
                last = series.stamps[-1:] // DAY
                yield cls(_mode(counts[:MONTH_END]))
                yield cls(int(last[0] + 1 - first_days(months(last) + 1)[0]) or MONTH_END)

    def position(self, times: np.ndarray) -> np.ndarray:
        return months(times)

    def time(self, positions: np.ndarray) -> np.ndarray:
        return _day_of_month(positions, self.day)


@dataclass(frozen=True)
class MonthlyWeekday(Calendar):
    """From a `day` of each month, the `count`th of these weekdays on, or back if negative."""

    day: int
    weekdays: tuple[int, ...]
    count: int
    noun = "month"

    @classmethod
    def candidates(cls, series: TimesSummary) -> Iterator[Self]:
        size, counts = series.stamps.size, series.month_days
        if series.min_interval < 20 * DAY or max(counts) == size:
            return
        earliest = next(day for day, count in enumerate(counts) if count)
        if max(series.weekdays) > 0.8 * size:
            weekday = (_mode(series.weekdays),)
            yield cls(MONTH_END, weekday, -1)
            yield from (cls(day, weekday, 1) for day in (1, 8, 15, 22, earliest))
        elif not any(series.weekdays[5:]):
            yield from (cls(_mode(counts), WORKING_DAYS, count) for count in (1, -1))
            if earliest < 15:
                yield from (cls(1, WORKING_DAYS, n) for n in range(1, earliest + 1))
            else:
                yield from (cls(MONTH_END, WORKING_DAYS, -n) for n in range(1, 6))

    def time(self, positions: np.ndarray) -> np.ndarray:
        start = _dates(_day_of_month(positions, self.day))
        mask = _mask(self.weekdays)
        if self.count > 0:
            return np.busday_offset(start, self.count - 1, "forward", mask).view(np.int64)
        return np.busday_offset(start, self.count + 1, "backward", mask).view(np.int64)


@dataclass(frozen=True)
class DaysOfMonth(Calendar):
    """A few days of each month, such as the 1st and the 15th."""

    days: tuple[int, ...]
    flexible, noun = True, "part-month"

    @classmethod
    def candidates(cls, series: TimesSummary) -> Iterator[Self]:
        if (
            series.min_interval >= DAY - HOUR
            and 1 < (most := max(series.month_days)) < series.stamps.size
        ):
            days = tuple(day for day, count in enumerate(series.month_days) if 2 * count >= most)
            if 1 < len(days) <= 6:
                yield cls(days)

    def time(self, positions: np.ndarray) -> np.ndarray:
        month, part = np.divmod(positions, len(self.days))
        return _day_of_month(month, np.array(self.days)[part])


@dataclass(frozen=True)
class Cycle(Calendar):
    """The same `slots` in every `period`: business hours, or months of 4, 4 and 5 weeks."""

    period: int
    slots: tuple[int, ...]
    has_holidays: bool = False
    grain, flexible, noun = 1, True, "slot"

    @classmethod
    def candidates(cls, series: TimesSummary) -> Iterator[Self]:
        stamps = series.stamps
        if not series.dated:
            # Day numbers with no weekends, and codes such as hhmm and yymm.
            for period, pause in ((7, 2), (100, 35)):
                slots = _slots(stamps, period) if stamps[-1] - stamps[0] > 2 * period else ()
                if longest_pause(slots, period) >= pause:
                    yield cls(period, slots)
        elif series.has_time_of_day:
            yield from cls._sessions(series)
        elif series.min_interval >= 4 * WEEK and max(series.weekdays) == stamps.size > 4:
            yield cls(13 * WEEK, _slots(stamps, 13 * WEEK))

    @classmethod
    def _sessions(cls, series: TimesSummary) -> Iterator[Self]:
        stamps = series.stamps
        clocks = _slots(series.stamps, DAY)
        weekdays = _open_days(series)
        span = stamps[-1] - stamps[0]
        night = longest_pause(clocks, DAY)
        nightly = night >= (3 if span > 2 * DAY else 10) * HOUR
        if stamps.size <= len(clocks):
            return
        if nightly and not any(series.weekdays[5:]):
            weekdays = min(weekdays, WORKING_DAYS, key=len)
        week = sorted((day - 3) % 7 * DAY + clock for day, clock in product(weekdays, clocks))
        if len(weekdays) < 7:
            yield from (cls(WEEK, tuple(week), holidays) for holidays in (True, False))
        elif nightly:
            yield cls(DAY, clocks)
        # Hours that differ from day to day, or a session that runs past midnight.
        seen = _slots(stamps, WEEK)
        pause = longest_pause(seen, WEEK)
        differs = 20 * len({*seen} ^ {*week}) > len(week)
        if span > 2 * WEEK and differs and pause >= 8 * HOUR:
            yield cls(WEEK, seen, has_holidays=pause > DAY and len(seen) > 14)

    def position(self, times: np.ndarray) -> np.ndarray:
        cycle, offset = np.divmod(times, self.period)
        return cycle * len(self.slots) + np.searchsorted(self.slots, offset)

    def time(self, positions: np.ndarray) -> np.ndarray:
        cycle, slot = np.divmod(positions, len(self.slots))
        return cycle * self.period + np.array(self.slots)[slot]

    def holidays(
        self, before: np.ndarray, after: np.ndarray, moves: np.ndarray
    ) -> np.ndarray | int:
        if not self.has_holidays:
            return 0
        start, stop = (before // DAY + 1) * DAY, after // DAY * DAY
        is_short = (start < stop) & (stop - start <= 2 * WEEK)
        return np.where(is_short, self.position(stop) - self.position(start), 0)


@dataclass(frozen=True)
class FiscalPeriods(Calendar):
    """Periods of whole weeks, in years of 52 or 53.

    A year turns on the first `weekday` from `day` days before the end of `month`. Periods fall
    `weeks` after that. In a long year, those from `late` on come a week later.
    """

    month: int
    day: int
    weekday: int
    weeks: tuple[int, ...] = (0,)
    late: int = 52
    flexible, noun = True, "fiscal period"

    @classmethod
    def candidates(cls, series: TimesSummary) -> Iterator[Self]:
        if (
            series.min_interval < 4 * WEEK - HOUR
            or not max(series.weekdays) == series.stamps.size > 2
        ):
            return
        days = series.stamps // DAY
        weekday = _mode(series.weekdays)
        years = np.arange(days[0] // 366 - 3, days[-1] // 365 + 4)
        # The month's last such weekday or that nearest its end, or the day after either.
        for day, month in product((-6, -3, -5, -2), range(12)):
            turns = cls(month, day, weekday).time(years)
            inside = turns[(turns >= days[0]) & (turns <= days[-1])]
            if 4 * np.isin(inside, days).sum() <= 3 * inside.size:
                continue
            year = np.searchsorted(turns, days, "right") - 1
            weeks = (days - turns[year]) // 7
            is_long = np.diff(turns)[year] > 364
            usual = np.union1d(0, weeks[~is_long])
            late = np.setdiff1d(weeks[is_long], usual).min(initial=53) - 1
            if usual.size <= 13:
                yield cls(month, day, weekday, tuple(usual.tolist()), int(late))

    def time(self, positions: np.ndarray) -> np.ndarray:
        year, period = np.divmod(positions, len(self.weeks))
        starts = _day_of_month(12 * np.stack([year, year + 1]) + self.month, self.day)
        turn, following = starts + (self.weekday - weekdays(starts)) % 7
        weeks = np.array(self.weeks)[period]
        is_late = (following - turn > 364) & (weeks >= self.late)
        return turn + 7 * np.where(is_late, weeks + 1, weeks)


@dataclass(frozen=True)
class Easter(Calendar):
    """A fixed number of days from each Western Easter."""

    days: int = 0
    noun = "Easter"

    @classmethod
    def candidates(cls, series: TimesSummary) -> Iterator[Self]:
        if series.min_interval > 300 * DAY and max(series.weekdays) == series.stamps.size > 2:
            last = series.stamps[-1:] // DAY
            yield cls(int(last[0] - cls().time(months(last) // 12)[0]))

    def time(self, positions: np.ndarray) -> np.ndarray:
        golden, century = (positions + 1970) % 19, (positions + 1970) // 100
        moon = (19 * golden + century - century // 4 - (8 * century + 13) // 25 + 15) % 30
        moon -= (moon == 29) | ((moon == 28) & (golden > 10))
        full_moon = first_days(12 * positions + 2) + 20 + moon
        return full_moon + 7 - (weekdays(full_moon) + 1) % 7 + self.days


@dataclass(frozen=True)
class YearWeeks(Calendar):
    """Integers yyyyww, which count a `weekday` through the year. ISO weeks count Thursdays.

    With a `lag`, a week starts that many days earlier, and one that starts in December is week 0.
    """

    weekday: int = 3
    lag: int = 0
    grain, noun = 1, "week"

    @classmethod
    def candidates(cls, series: TimesSummary) -> Iterator[Any]:
        if not 1900_00 <= series.stamps[0] <= series.stamps[-1] <= 2100_53:
            return
        numbers = series.stamps % 100
        if numbers.min() == 0:
            yield from (cls(day, (day + shift) % 7) for day, shift in product(range(7), (0, 1)))
        elif numbers.max() <= 53:
            yield from (cls(), YearParts(100, 52), *map(cls, range(7)))

    def position(self, times: np.ndarray) -> np.ndarray:
        new_year = first_days(12 * (times // 100 - 1970))
        wait = (self.weekday - weekdays(new_year)) % 7
        first_number = np.where(wait >= self.lag, 1, 0)
        return (new_year + wait) // 7 + times % 100 - first_number

    def time(self, positions: np.ndarray) -> np.ndarray:
        days = 7 * positions + (self.weekday - 3) % 7
        year = months(days) // 12
        return 100 * (year + 1970) + (days - first_days(12 * year) + 7 - self.lag) // 7


@dataclass(frozen=True)
class YearParts(Calendar):
    """Integers that are a year times `base` plus one of `count` parts, as yyyyq is."""

    base: int
    count: int
    grain, noun = 1, "part-year"

    @classmethod
    def candidates(cls, series: TimesSummary) -> Iterator[Self]:
        for base in (10, 100):
            first, last = series.stamps[0] // base, series.stamps[-1] // base
            if 1600 <= first <= last <= 2299:
                most = int((series.stamps % base).max())
                if most <= 4:
                    yield cls(base, 4)
                if first < last and most in (2, 3, 6, 12, 13, 24, 26, 36, 53):
                    yield cls(base, most)

    def position(self, times: np.ndarray) -> np.ndarray:
        return times // self.base * self.count + times % self.base - 1

    def time(self, positions: np.ndarray) -> np.ndarray:
        return positions // self.count * self.base + positions % self.count + 1


# Where two kinds explain a series equally well, the earlier is taken.
DATED_KINDS: tuple[type[Calendar], ...] = (
    Months,
    Days,
    Ticks,
    TradingDays,
    Weeks,
    MonthlyWeekday,
    DaysOfMonth,
    Cycle,
    FiscalPeriods,
    Easter,
)

INTEGER_KINDS: tuple[type[Calendar], ...] = (YearWeeks, YearParts, Ticks, Cycle)


def weekdays(days: np.ndarray) -> np.ndarray:
    return (days + 3) % 7


def months(days: np.ndarray) -> np.ndarray:
    if days.size > 1000 and np.ptp(days) < days.size // 2:
        # NumPy's own conversion is slow, so make it once for each day.
        return months(np.arange(days.min(), days.max() + 1))[days - days.min()]
    return _dates(days).astype("datetime64[M]").view(np.int64)


def first_days(months: np.ndarray) -> np.ndarray:
    return months.astype("datetime64[M]").astype("datetime64[D]").view(np.int64)


def longest_pause(slots: Sequence[int] | np.ndarray, period: int) -> int:
    """How much longer the longest wait between a cycle's slots is than the shortest."""
    return int(np.ptp(np.diff(slots, append=slots[0] + period))) if len(slots) else 0


def _dates(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[D]")


def _day_of_month(months: np.ndarray, day: np.ndarray | int) -> np.ndarray:
    last = first_days(months + 1) - 1
    return np.where(day < 0, last + day, np.minimum(first_days(months) + day - 1, last))


def _mask(weekdays: tuple[int, ...]) -> list[bool]:
    return [day in weekdays for day in range(7)]


def _mode(counts: list[int]) -> int:
    return counts.index(max(counts))


def _slots(stamps: np.ndarray, period: int) -> tuple[int, ...]:
    """The offsets within the period at which times regularly fall."""
    offsets, counts = np.unique(stamps % period, return_counts=True)
    return tuple(offsets[4 * counts >= np.median(counts)].tolist())


def _open_days(series: TimesSummary) -> tuple[int, ...]:
    """The days of the week that a series keeps to; all seven unless it shows otherwise."""
    size = series.stamps.size
    counts = series.weekdays
    span = series.stamps[-1] - series.stamps[0]
    regular = tuple(day for day in range(7) if 4 * counts[day] > max(counts))
    is_dense = size >= 20 or span < 5 * size * DAY
    if (
        is_dense
        and span >= 2 * WEEK
        and (size >= 28 or sum(counts[day] for day in regular) == size)
    ):
        return regular
    first, last = weekdays(series.stamps[[0, -1]] // DAY)
    skips_weekend = not any(counts[5:]) and (span >= 5 * DAY or last < first)
    return WORKING_DAYS if is_dense and skips_weekend else tuple(range(7))
