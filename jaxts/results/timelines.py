"""How a panel's times were read, in words, so that a misreading can be seen."""

from calendar import day_abbr
from collections import Counter

import numpy as np

from jaxts.inputs import calendars
from jaxts.inputs.future import stamps_at
from jaxts.inputs.panel import Panel
from jaxts.inputs.times import TimeType, time_text

_NANOSECONDS = {
    "day": 86_400 * 10**9,
    "hour": 3_600 * 10**9,
    "minute": 60 * 10**9,
    "second": 10**9,
    "millisecond": 10**6,
    "microsecond": 10**3,
    "nanosecond": 1,
}
_MOST_SPACINGS = 3


def timeline(panel: Panel) -> str:
    """The spacing, the first and the last time with a value, and the number of gaps."""
    labels, series = panel.labels, np.flatnonzero(panel.counts)
    if not series.size:
        return ""
    gaps = _counted(int((panel.lengths - panel.counts).sum()), "gap")
    if not panel.single and panel.gaps.any():
        gaps += f" in {panel.gaps.sum():,} series"
    firsts, lasts = panel.leads[series], panel.ends[series] - 1
    if labels is None or not labels.timed:
        return f"Times: none given, so consecutive rows {firsts.min()} to {lasts.max()}; {gaps}."
    spacing = labels.spacing.take(series)
    kind = labels.time_type
    words: Counter[str] = Counter()
    for (place, step), count in Counter(
        zip(spacing.choice.tolist(), spacing.step.tolist(), strict=True)
    ).items():
        words[_spacing(spacing.calendars[place], step, kind)] += count
    spacings = [f"{text} ({count:,} series)" for text, count in words.most_common(_MOST_SPACINGS)]
    if len(words) > _MOST_SPACINGS:
        spacings.append("others")
    first = time_text(stamps_at(panel, series, firsts).min(), kind)
    last = time_text(stamps_at(panel, series, lasts).max(), kind)
    described = ", ".join(words if len(words) == 1 else spacings)
    return f"Times: {described}, from {first} to {last}; {gaps}."


def _spacing(calendar: calendars.Calendar, step: int, kind: TimeType) -> str:
    noun, detail = calendar.noun, ""
    match calendar:
        case calendars.Rows():
            return "consecutive rows"
        case calendars.Days():
            pass
        case calendars.Ticks() if kind.kind == "integer":
            return f"steps of {step:,}"
        case calendars.Ticks():
            length = step * 1000 if kind.dated else step
            noun = next(name for name, size in _NANOSECONDS.items() if length % size == 0)
            step = length // _NANOSECONDS[noun]
        case calendars.Months() | calendars.MonthlyWeekday() if step in (3, 12):
            noun, step = "quarter" if step == 3 else "year", 1
        case calendars.TradingDays(weekdays):
            detail = f" ({' '.join(day_abbr[day] for day in weekdays)})"
        case calendars.Weeks(weekday):
            detail = f" ({day_abbr[weekday]})"
        case calendars.DaysOfMonth(days):
            detail = f" (days {', '.join(map(str, days))})"
        case calendars.YearParts(_, count):
            detail = f" ({count} a year)"
        case calendars.Cycle(period, slots):
            detail = f" ({len(slots):,} in {_spacing(calendars.Ticks(), period, kind)})"
    return f"every {noun if step == 1 else _counted(step, noun)}{detail}"


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
