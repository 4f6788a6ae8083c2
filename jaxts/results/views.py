"""Text and HTML for results: tables, numbers and a line that describes the times.

Every cell is escaped, so users' names stay text.
"""

import math
from calendar import day_abbr
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from textwrap import fill
from typing import Any, NamedTuple, Self

import numpy as np

from jaxts.annotations import Floats
from jaxts.inputs import calendars
from jaxts.inputs.future import stamps_at
from jaxts.inputs.panel import Panel
from jaxts.inputs.times import TimeType, time_text

MAX_LISTED = 10
_WIDTH = 88
_MAX_ROWS = 60
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_NANOSECONDS = {
    "day": 86_400 * 10**9,
    "hour": 3_600 * 10**9,
    "minute": 60 * 10**9,
    "second": 10**9,
    "millisecond": 10**6,
    "microsecond": 10**3,
    "nanosecond": 1,
}
_MAX_SPACINGS = 3


class Grid(NamedTuple):
    """A table whose first column labels the rows."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]


class Line(str):
    """A paragraph that is not wrapped."""


class Equations(str):
    """Equations with a comma and two spaces between them, which are wrapped between their terms."""


class Summary(str):
    """Text that Jupyter shows as tables, and a terminal shows without quotes."""

    html: str

    @classmethod
    def of(cls, title: str, *blocks: str | Grid) -> Self:
        """A title, then paragraphs and tables. Empty ones are left out."""
        shown = [block for block in blocks if (block.rows if isinstance(block, Grid) else block)]
        summary = cls("\n\n".join([_plain(title), *map(_text, shown)]))
        summary.html = f"<div><strong>{_escaped(title)}</strong>{''.join(map(_html, shown))}</div>"
        return summary

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return self.html


class Viewable:
    """A result that shows itself through `summary()`."""

    def summary(self) -> Summary:
        """The result as text, or in Jupyter as HTML."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html


def cell(value: Any, digits: int = 4) -> str:
    """A number to at least this many significant digits, or text as it is."""
    if isinstance(value, tuple) or np.asarray(value).dtype.kind != "f":
        return str(value)
    value = float(value) or 0.0  # not -0.0
    if np.isnan(value):
        return "-"
    if value and not 1e-3 <= abs(value) < 1e7:
        return f"{value:.{digits - 1}e}"
    usual = 2 if abs(value) >= 100 else 4
    return f"{value:.{max(usual, digits - 1 - _magnitude(value or 1))}f}"


def measured(value: float, stderr: float) -> str:
    """A number with enough digits to show a tenth of its standard error."""
    if not (0 < stderr < np.inf and 0 < abs(value) < np.inf):
        return cell(value)
    return cell(value, int(np.clip(_magnitude(value) - _magnitude(stderr) + 2, 4, 15)))


def probability(value: float) -> str:
    """A p-value, with no digits of false precision."""
    if np.isnan(value):
        return "-"
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def columns_grid(columns: Mapping[str, Any]) -> Grid:
    """Columns of one length. A long table shows only its two ends."""
    size = len(next(iter(columns.values())))
    ends = _MAX_ROWS // 4
    shown = range(size) if size <= _MAX_ROWS else [*range(ends), None, *range(size - ends, size)]
    rows = [["..." if i is None else column[i] for column in columns.values()] for i in shown]
    return Grid(list(columns), rows)


def quantile_grid(columns: Mapping[str, Floats]) -> Grid:
    """How each quantity is spread over the series where it is finite."""
    rows = []
    for name, values in list(columns.items())[:_MAX_ROWS]:
        values = np.asarray(values, float)
        values = values[np.isfinite(values)]
        spread = np.quantile(values, _QUANTILES) if values.size else [np.nan] * len(_QUANTILES)
        rows.append([name, values.size, *spread])
    return Grid(["", "series", *(f"{q:.0%}" for q in _QUANTILES)], rows)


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
    spacings = [f"{text} ({count:,} series)" for text, count in words.most_common(_MAX_SPACINGS)]
    if len(words) > _MAX_SPACINGS:
        spacings.append("others")
    first = time_text(stamps_at(panel, series, firsts).min(), kind)
    last = time_text(stamps_at(panel, series, lasts).max(), kind)
    described = ", ".join(words if len(words) == 1 else spacings)
    return f"Times: {described}, from {first} to {last}; {gaps}."


def _magnitude(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _plain(text: str) -> str:
    """Text with no control characters, which would act on a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _text(block: str | Grid) -> str:
    if isinstance(block, Line):
        return _plain(block)
    if isinstance(block, Equations) and len(block) > _WIDTH:
        lines = _filled(_plain(block).split(",  "), ",  ")
        return "\n".join(map(_wrapped_equation, lines))
    if isinstance(block, str):
        return fill(_plain(block), _WIDTH, break_on_hyphens=False)
    rows = [[_plain(cell(value)) for value in row] for row in [block.header, *block.rows] if row]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def line(row: list[str]) -> str:
        rest = (text.rjust(width) for text, width in zip(row[1:], widths[1:], strict=True))
        return "  ".join([row[0].ljust(widths[0]), *rest]).rstrip()

    return "\n".join(map(line, rows))


def _wrapped_equation(text: str) -> str:
    """A line breaks only before a sum's next term or an equals sign, outside any bracket."""
    if len(text) <= _WIDTH:
        return text
    terms, depth = [""], 0
    for place, character in enumerate(text):
        if not depth and text[place : place + 3] in (" + ", " = "):
            terms.append("")
        terms[-1] += character
        depth += (character in "([") - (character in ")]")
    return "\n   ".join(_filled(terms, ""))


def _filled(pieces: Sequence[str], between: str) -> list[str]:
    """Lines that each hold as many of the pieces as fit."""
    lines = [pieces[0]]
    for piece in pieces[1:]:
        if len(lines[-1] + between + piece) > _WIDTH - 3:
            lines.append(piece)
        else:
            lines[-1] += between + piece
    return lines


def _escaped(value: object) -> str:
    # Jupyter would typeset whatever lies between dollar signs.
    return escape(_plain(cell(value))).replace("$", "<span>$</span>")


def _html(block: str | Grid) -> str:
    def row(tag: str, values: Iterable[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{_escaped(value)}</{tag}>' for value in values)}</tr>"

    if isinstance(block, Equations) and len(block) > _WIDTH:
        return f"<p>{'<br>'.join(map(_escaped, _text(block).splitlines()))}</p>"
    if isinstance(block, str):
        return f"<p>{_escaped(block)}</p>"
    body = "".join(row("td", values) for values in block.rows)
    return f"<table><thead>{row('th', block.header)}</thead><tbody>{body}</tbody></table>"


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
