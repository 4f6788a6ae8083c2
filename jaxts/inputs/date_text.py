"""Dates that were left as text or as integers."""

import re
from collections.abc import Callable
from datetime import UTC, datetime

import numpy as np

_FORMATS = (
    *(
        "%Y-%m",
        "%Y/%m",
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%Y %m %d",
        "%Y-%m-%d",
        "%Y%m",
        "%Y",
        "%YM%m",
        "%m/%Y",
    ),
    *("%Y/%m/%d %H:%M", "%Y/%m/%d %H:%M:%S", "%b %Y", "%B %Y", "%b-%Y", "%Y %b", "%Y-%b"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y"),
)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_QUARTER = re.compile(r"(\d{4})[ -]?Q([1-4])", re.IGNORECASE)
_YEAR_LAST = re.compile(r"\d{1,2}([/.-])\d{1,2}\1\d{4}\b")

Parser = Callable[[str], datetime]


class UnreadableDateError(ValueError):
    """Its arguments are the position of the text, and what is wrong with it."""


def parse_texts(texts: list[str], date_format: str | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Stamps on the wall clock, and in UTC if the texts carry offsets. One format must fit all."""
    texts = [text.strip() for text in texts]
    attempts = [_parse_all(texts, parser) for parser in _parsers(texts[0], date_format)]
    complete = [dates for dates in attempts if len(dates) == len(texts)]
    if not complete:
        raise UnreadableDateError(
            max(map(len, attempts)),
            "is not a date in the format of the rows above it"
            if any(attempts)
            else 'is not a date in a known format. Pass date_format=, such as "%d/%m/%y"',
        )
    dates = complete[0]
    if _YEAR_LAST.match(texts[0]) and complete[-1] != dates:
        position = next(i for i, other in enumerate(complete[-1]) if other != dates[i])
        raise UnreadableDateError(
            position,
            'could be day-first or month-first. Pass date_format="%d/%m/%Y" or "%m/%d/%Y"',
        )
    wall = _stamps([date.replace(tzinfo=None) for date in dates])
    if not all(date.tzinfo for date in dates):
        return wall, None
    return wall, _stamps([date.astimezone(UTC).replace(tzinfo=None) for date in dates])


def parse_integers(numbers: np.ndarray) -> np.ndarray | None:
    """Stamps, if every number is a date written as yyyymmdd or as yyyymm."""
    low, high = numbers.min(), numbers.max()
    if low >= 1600_01 and high <= 2299_12:
        numbers = numbers * 100 + 1
    elif not (low >= 1600_01_01 and high <= 2299_12_31):
        return None
    year, month, day = numbers // 10_000, numbers // 100 % 100, numbers % 100
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    valid = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    if not valid.all() and valid.mean() > 0.9:
        raise UnreadableDateError(int(np.argmin(valid)), "is not a date, though the others are")
    return dates.astype("datetime64[us]").astype(np.int64) if valid.all() else None


def _parsers(first: str, date_format: str | None) -> list[Parser]:
    def with_format(pattern: str) -> Parser:
        return lambda text: datetime.strptime(text, pattern)

    if date_format is not None:
        return [with_format(date_format)]
    if match := _YEAR_LAST.match(first):
        orders = (match[1].join(parts) for parts in (("%d", "%m", "%Y"), ("%m", "%d", "%Y")))
        return [with_format(order + clock) for order in orders for clock in _CLOCKS]
    return [datetime.fromisoformat, _quarter, *map(with_format, _FORMATS)]


def _quarter(text: str) -> datetime:
    if not (match := _QUARTER.fullmatch(text)):
        raise ValueError(text)
    return datetime(int(match[1]), 3 * int(match[2]) - 2, 1)


def _parse_all(texts: list[str], parser: Parser) -> list[datetime]:
    """The dates before the first text that does not parse."""
    dates = []
    try:
        for text in texts:
            dates.append(parser(text))
    except ValueError:
        pass
    return dates


def _stamps(dates: list[datetime]) -> np.ndarray:
    return np.array(dates, "datetime64[us]").astype(np.int64)
