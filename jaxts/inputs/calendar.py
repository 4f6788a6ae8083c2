"""The spacing of each series' times: what counts as a gap, and what comes next.

Times are int64 *stamps*: microseconds for dates, or the caller's own integers.
"""

import re
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from jaxts.inputs import ragged

DAY = 86_400_000_000
# A market shuts for at most this many trading days. A longer absence is a gap.
LONGEST_HOLIDAY = 10
_WEEKDAYS, _EVERY_DAY = 0b0011111, 0b1111111
_FIRST_WEEKDAY, _LAST_WEEKDAY = 0, -1


class Unit(IntEnum):
    """What a step counts. These numbers are stored in saved fits."""

    ROWS = 0
    TICKS = 1
    DAYS = 2
    WEEKS = 3
    MONTHS = 4
    TRADING_DAYS = 5


class IrregularError(ValueError):
    """A time that does not fall on its series' grid. Its argument is the entry."""


class Spacing(NamedTuple):
    """For each series, or for each entry: `step` units lie between neighbours.

    `anchor` is the day of the month (0 and -1 for the first and last weekday), the
    day of the week, or the bits of the days of the week that trade, from Monday.
    """

    unit: np.ndarray
    step: np.ndarray
    anchor: np.ndarray

    def take(self, indices: np.ndarray) -> Self:
        return type(self)(*(x[indices] for x in self))


def parse_frequency(freq: str | int, dated: bool) -> tuple[Unit, int]:
    """The unit and step that a `freq` option names."""
    if freq == "rows":
        return Unit.ROWS, 1
    if isinstance(freq, int) and freq > 0 and not dated:
        return Unit.TICKS, freq
    units = {"B": (Unit.TRADING_DAYS, 1), "D": (Unit.DAYS, 1), "W": (Unit.WEEKS, 1)}
    for letter, months in (("M", 1), ("Q", 3), ("Y", 12)):
        units |= dict.fromkeys((letter, letter + "S", letter + "E"), (Unit.MONTHS, months))
    units |= {
        "h": (Unit.TICKS, DAY // 24),
        "min": (Unit.TICKS, 60_000_000),
        "s": (Unit.TICKS, 10**6),
    }
    match = re.fullmatch(r"([1-9]\d*)?([A-Za-z]+)", str(freq))
    if not dated or not match or match[2] not in units or (match[1] and match[2] == "B"):
        raise ValueError(
            f'freq must be "rows", a whole number for integer times, or for dates one of '
            f'{", ".join(units)} (with a multiple, such as "15min"), not {freq!r}.'
        )
    unit, step = units[match[2]]
    return unit, step * int(match[1] or 1)


def infer(stamps: np.ndarray, sizes: np.ndarray, dated: bool, freq: str | int | None) -> Spacing:
    """The spacing of series whose increasing stamps lie end to end. No series is empty."""
    if sizes.size > 1 and _all_alike(stamps, sizes):
        return infer(stamps[: sizes[0]], sizes[:1], dated, freq).take(np.zeros_like(sizes))
    begins, nothing = ragged.offsets(sizes), np.zeros_like(sizes)

    def each(reduction: np.ufunc, values: np.ndarray) -> np.ndarray:
        return reduction.reduceat(values, begins)

    def steps(ordinals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least move of each series, and the greatest divisor of all its moves."""
        moves = np.diff(ordinals, prepend=ordinals[:1])
        moves[begins] = moves[np.minimum(begins + 1, moves.size - 1)]
        return each(np.minimum, moves), each(np.gcd, moves)

    unit, step, anchors = nothing + Unit.TICKS, steps(stamps)[0], {}
    if dated:
        days, brief = stamps // DAY, step < DAY // 2
        day_of_month, on_one_day = _month_anchor(days, begins)
        anchors = {
            Unit.MONTHS: day_of_month,
            Unit.WEEKS: np.rint(each(np.add, _weekday(days)) / sizes).astype(np.int64),
            Unit.TRADING_DAYS: _open_days(days, sizes),
        }
        least_days, common_days = steps(days)
        least_months, common_months = steps(_months(days))
        least_weeks, common_weeks = steps(_weeks(days))
        span = each(np.maximum, days) - days[begins]
        even = (least_days == common_days) & (least_days > 0)
        monthly = (least_months > 0) & (span >= 26 * (sizes - 1)) & (on_one_day | ~even)
        weekly = (least_weeks > 0) & (least_days > 2) & (span >= 6 * (sizes - 1)) & ~even
        trading = (least_days == 1) & (anchors[Unit.TRADING_DAYS] < _EVERY_DAY)
        kinds = [brief, monthly, weekly, trading, least_days > 0]
        unit = np.select(kinds, [unit, Unit.MONTHS, Unit.WEEKS, Unit.TRADING_DAYS, Unit.DAYS], unit)
        step = np.select(kinds, [step, common_months, common_weeks, 1, least_days], step)
    if freq is not None:
        unit, step = (nothing + x for x in parse_frequency(freq, dated))
    elif (sizes == 1).any():
        # One time shows no spacing, so borrow the longest series'.
        longest = np.argmax(sizes)
        known = sizes[longest] > 1
        unit = np.where(sizes > 1, unit, unit[longest] if known else Unit.ROWS)
        step = np.where(sizes > 1, step, step[longest] if known else 1)
    anchor = nothing
    for kind, values in anchors.items():
        anchor = np.where(unit == kind, values, anchor)
    return Spacing(
        unit,
        step,
        np.where((unit == Unit.TRADING_DAYS) & (anchor == _EVERY_DAY), _WEEKDAYS, anchor),
    )


def moves(stamps: np.ndarray, sizes: np.ndarray, spacing: Spacing) -> np.ndarray:
    """How many steps each entry lies after the one before it; 1 for a series' first."""
    if sizes.size > 1 and _all_alike(stamps, sizes) and not any(np.ptp(x) for x in spacing):
        first = moves(stamps[: sizes[0]], sizes[:1], spacing.take(np.zeros(1, int)))
        return np.tile(first, sizes.size)
    result, (unit, step, anchor) = np.ones_like(stamps), spacing.take(ragged.owners(sizes))
    later = ragged.ranks(sizes) > 0
    for kind in set(spacing.unit.tolist()) - {Unit.ROWS}:
        at = np.flatnonzero(later & (unit == kind))
        before, after = stamps[at - 1], stamps[at]
        if kind == Unit.TRADING_DAYS:
            absent = _by_open_days(
                np.busday_count, anchor[at], before // DAY + 1, _dates(after // DAY)
            )
            result[at] = np.where(
                absent > LONGEST_HOLIDAY, absent + 1, after // DAY > before // DAY
            )
        else:
            count, rest = np.divmod(_ordinal(kind, after) - _ordinal(kind, before), step[at])
            result[at] = np.where(rest == 0, count, 0)
    if (result < 1).any():
        raise IrregularError(int(np.argmax(result < 1)))
    return result


def advance(stamps: np.ndarray, count: np.ndarray, spacing: Spacing) -> np.ndarray:
    """Each stamp moved on by `count` steps. `spacing` has an entry for each."""
    result = stamps + count * spacing.step
    for kind in (Unit.DAYS, Unit.WEEKS, Unit.MONTHS, Unit.TRADING_DAYS):
        at = np.flatnonzero((spacing.unit == kind) & (count != 0))
        (days, clock), anchor = np.divmod(stamps[at], DAY), spacing.anchor[at]
        distance = count[at] * spacing.step[at]
        if kind == Unit.DAYS:
            days = days + distance
        elif kind == Unit.WEEKS:
            days = days - _weekday(days) + anchor + 7 * distance
        elif kind == Unit.MONTHS:
            days = _day_in_month(_months(days) + distance, anchor)
        else:
            days = _by_open_days(np.busday_offset, anchor, days, distance, roll="backward")
        result[at] = days * DAY + clock
    return result


def _all_alike(stamps: np.ndarray, sizes: np.ndarray) -> bool:
    return not np.ptp(sizes) and bool((stamps.reshape(sizes.size, -1) == stamps[: sizes[0]]).all())


def _dates(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[D]")


def _weekday(days: np.ndarray) -> np.ndarray:
    return (days + 3) % 7


def _weeks(days: np.ndarray) -> np.ndarray:
    return (days + 3) // 7


def _months(days: np.ndarray) -> np.ndarray:
    return _dates(days).astype("datetime64[M]").astype(np.int64)


def _first_day(months: np.ndarray) -> np.ndarray:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _ordinal(unit: int, stamps: np.ndarray) -> np.ndarray:
    if unit == Unit.TICKS:
        return stamps
    days = stamps // DAY
    return days if unit == Unit.DAYS else _weeks(days) if unit == Unit.WEEKS else _months(days)


def _month_anchor(days: np.ndarray, begins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' day of the month, and whether it keeps to it exactly."""
    months = _months(days)
    day, left = days - _first_day(months) + 1, _first_day(months + 1) - days - 1
    latest, most_left = np.maximum.reduceat(day, begins), np.maximum.reduceat(left, begins)
    # The 30th falls on the 28th in February.
    exact = np.minimum.reduceat(np.where(left == 0, 31, day), begins) >= latest
    kinds = [most_left == 0, exact, most_left <= 6, latest <= 7]
    return np.select(kinds, [31, latest, _LAST_WEEKDAY, _FIRST_WEEKDAY], latest), exact


def _day_in_month(months: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    first, last = _first_day(months), _first_day(months + 1) - 1
    opening = first + np.where(_weekday(first) > 4, 7 - _weekday(first), 0)
    closing = last - np.maximum(_weekday(last) - 4, 0)
    kinds = [anchor == _FIRST_WEEKDAY, anchor == _LAST_WEEKDAY]
    return np.select(kinds, [opening, closing], np.minimum(first + anchor - 1, last))


def _open_days(days: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Bits for the days of the week that each series regularly has."""
    tally = np.bincount(7 * ragged.owners(sizes) + _weekday(days), minlength=7 * sizes.size)
    tally = tally.reshape(-1, 7)
    regular = (tally > tally.max(axis=1, keepdims=True) / 4) @ (1 << np.arange(7))
    ends = np.cumsum(sizes) - 1
    weeks = _weeks(days[ends]) - _weeks(days[ends - sizes + 1])
    no_weekends = (tally[:, 5:].sum(axis=1) == 0) & (weeks > 0)
    return np.where(no_weekends, _WEEKDAYS, np.where(sizes >= 28, regular, _EVERY_DAY))


def _by_open_days(
    function: Callable[..., np.ndarray],
    bits: np.ndarray,
    days: np.ndarray,
    other: np.ndarray,
    **options: str,
) -> np.ndarray:
    """One of NumPy's business-day functions, with each entry's own open days."""
    result = np.empty_like(days)
    for pattern in np.flatnonzero(np.bincount(bits)):
        at, mask = bits == pattern, [pattern >> day & 1 for day in range(7)]
        result[at] = function(_dates(days[at]), other[at], weekmask=mask, **options).astype(
            np.int64
        )
    return result
