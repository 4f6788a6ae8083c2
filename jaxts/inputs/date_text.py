"""Dates that were left as text or as integers."""

import re
from datetime import UTC, datetime

import numpy as np

from jaxts.inputs.calendars import DAY, HOUR, first_days, months

_FORMATS = (
    *("ISO", "quarter", "%Y-%m", "%Y/%m", "%Y/%m/%d", "%Y.%m.%d", "%Y %m %d", "%Y-%m-%d", "%Y%m"),
    *("%Y", "%YM%m", "%m/%Y", "%Y/%m/%d %H:%M", "%Y/%m/%d %H:%M:%S", "%b %Y", "%B %Y", "%b-%Y"),
    *("%Y %b", "%Y-%b", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y"),
    *("%Y M%m", "%m-%Y", "%Y %B", "%B-%Y", "%d%b%Y", "%a, %d %b %Y", "%A, %B %d, %Y"),
    *("%Y-%m-%d %I:%M %p", "%Y-%m-%d %I:%M:%S %p"),
)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_QUARTER = re.compile(r"(\d{4})[ :-]?Q([1-4])", re.IGNORECASE)
_QUARTER_FIRST = re.compile(r"^(Q[1-4])[ /-]?(\d{4})$", re.IGNORECASE)
# pandas writes a week as its first and last days.
_WEEK_END = re.compile(r"/\d{4}-\d\d-\d\d$")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DATE_LIKE = re.compile(
    rf"\d+([/.-])\d+\1\d\d|(\d+[ -]?)?{_MONTH}[ -]?\d\d|(19|20)\d\d[ /:-]+[MWP]?\d", re.IGNORECASE
)
_YEAR_LAST = re.compile(r"\d{1,2}([/.-])\d{1,2}\1\d{4}\b")
_DIGITS = (
    "yyyymm",
    "yyyymmdd",
    "yyyyddd",
    "yyyymmddHH",
    "yyyymmddHHMM",
    "yyyymmddHHMMSS",
    "yymmdd",
)
_CLOCK_FIELDS = {"HH": (HOUR, 24), "MM": (60_000_000, 60), "SS": (10**6, 60)}
_EPOCHS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class UnreadableTimeError(ValueError):
    """Its arguments are the position of the time, and what is wrong with it."""


def looks_dated(text: str, date_format: str | None) -> bool:
    formats = [date_format] if date_format else _formats(text.strip())
    return any(_parse_all([text.strip()], pattern) for pattern in formats)


def resembles_date(text: str) -> bool:
    """Whether text starts as dates do, in a format that is known or not."""
    return bool(_DATE_LIKE.match(text.strip()))


def parse_texts(
    texts: list[str], date_format: str | None, likely: str | None
) -> tuple[np.ndarray, np.ndarray | None, str]:
    """Stamps on the wall clock, in UTC if the texts carry offsets, and the format that fits all."""
    texts = [text.strip() for text in texts]
    if likely and len(_parse_all(texts, likely)) == len(texts):
        date_format = likely
    formats = [date_format] if date_format else _formats(texts[0])
    attempts = {pattern: _parse_all(texts, pattern) for pattern in formats}
    complete = [pattern for pattern, dates in attempts.items() if len(dates) == len(texts)]
    if not complete:
        problem = 'is not a date in a known format. Pass date_format=, such as "%d/%m/%y"'
        if re.fullmatch(r"\d\d?[/.-]\w+[/.-]\d\d", texts[0]):
            problem += ": a year of two digits hides the order and the century"
        if position := max(map(len, attempts.values())):
            problem = "is not a date in the format of the rows above it"
        raise UnreadableTimeError(position, problem)
    dates, others = attempts[complete[0]], attempts[complete[-1]]
    if _YEAR_LAST.match(texts[0]) and others != dates:
        raise UnreadableTimeError(
            next(i for i, other in enumerate(others) if other != dates[i]),
            'could be day-first or month-first. Pass date_format="%d/%m/%Y" or "%m/%d/%Y"',
        )
    is_zoned = all(date.tzinfo for date in dates)
    utc = _stamps([date.astimezone(UTC) for date in dates]) if is_zoned else None
    return _stamps(dates), utc, complete[0]


def are_codes(numbers: np.ndarray, counts_too: bool = False) -> bool:
    """Whether these distinct numbers spell times. With `counts_too`, even a plain run may."""
    if not numbers.size or numbers.min() < 1900_1 or (numbers % 1 != 0).any():
        return False
    numbers = numbers.astype(np.int64)
    first, last = numbers.min(), numbers.max()
    for base, most in ((10, 4), (100, 53)):
        # Quarters and weeks that cross a new year leave a hole that no count would.
        crosses = counts_too or first // base < last // base
        are_years = first // base >= 1900 and last // base <= 2100
        if crosses and are_years and np.ptp(numbers % base) and (numbers % base).max() <= most:
            return True
    try:
        return find_code(numbers) is not None
    except UnreadableTimeError:
        # Nearly all are dates. Reading them will name the row of the one that is not.
        return True


def find_code(numbers: np.ndarray) -> str | None:
    """How these distinct integers spell dates, if they do: by a layout or in an epoch's unit."""
    for code in _DIGITS:
        if not 10 ** (len(code) - 1) <= numbers.min() <= numbers.max() < 10 ** len(code):
            continue
        valid = encode_dates(decode_dates(numbers, code), code) == numbers
        ends = numbers % 100
        if code == "yymmdd":
            # Any shorter run of these is as likely to be a plain count.
            valid &= 28 <= ends.max() <= 31 and np.ptp(numbers // 100) > 0
        else:
            year = numbers // 10 ** (len(code) - 4)
            valid &= (year >= 1600) & (year < 2300)
        if code == "yyyymm" and np.ptp(numbers) > 100 and set(ends) in ({1, 2}, {1, 2, 3, 4}):
            return None
        if valid.all():
            return code
        if valid.mean() > 0.95 and np.ptp(numbers) >= numbers.size:
            raise UnreadableTimeError(int(np.argmin(valid)), "is not a date, though the others are")
    for unit, second in _EPOCHS.items():
        if (
            10**8 <= int(numbers.max()) // second < 5 * 10**9
            and not (numbers % (60 * second)).any()
        ):
            return unit
    return None


def decode_dates(numbers: np.ndarray, code: str) -> np.ndarray:
    """The stamps that integers spell. A field that overflows carries into the next."""
    if code in _EPOCHS:
        return numbers // 1000 if code == "ns" else numbers * (10**6 // _EPOCHS[code])
    parts = {name: numbers // scale % 10 ** len(name) for name, scale in _fields(code).items()}
    year = parts["yyyy"] - 1970 if "yyyy" in parts else (parts["yy"] + 31) % 100 - 1
    days = first_days(12 * year + parts.get("mm", 1) - 1) + parts.get("dd", parts.get("ddd", 1)) - 1
    return days * DAY + sum(parts.get(name, 0) * size for name, (size, _) in _CLOCK_FIELDS.items())


def encode_dates(stamps: np.ndarray, code: str) -> np.ndarray:
    if code in _EPOCHS:
        return stamps * 1000 if code == "ns" else stamps // (10**6 // _EPOCHS[code])
    days, month = stamps // DAY, months(stamps // DAY)
    parts = {"yyyy": month // 12 + 1970, "yy": (month // 12 + 70) % 100, "mm": month % 12 + 1}
    parts |= {"dd": days - first_days(month) + 1, "ddd": days - first_days(month // 12 * 12) + 1}
    parts |= {name: stamps // size % count for name, (size, count) in _CLOCK_FIELDS.items()}
    return np.sum([parts[name] * scale for name, scale in _fields(code).items()], axis=0)


def _fields(code: str) -> dict[str, int]:
    """The value of a unit in each field."""
    return {run[0]: 10 ** (len(code) - run.end()) for run in re.finditer(r"(.)\1*", code)}


def _formats(first: str) -> list[str]:
    if match := _YEAR_LAST.match(first):
        orders = (match[1].join(parts) for parts in (("%d", "%m", "%Y"), ("%m", "%d", "%Y")))
        return [order + clock for order in orders for clock in _CLOCKS]
    return list(_FORMATS)


def _parse_all(texts: list[str], pattern: str) -> list[datetime]:
    """The dates before the first text that does not parse."""
    if re.search("%[UVW]", pattern) and not re.search("%[aAuwdj]", pattern):
        # strptime reads a week's number only beside a weekday, so add the week's first.
        first = "0" if "%U" in pattern else "1"
        return _parse_all([f"{text} {first}" for text in texts], f"{pattern} %w")
    dates = []
    try:
        for text in texts:
            if pattern == "ISO":
                start = _WEEK_END.sub("", text)
                dates.append(datetime.fromisoformat(start.replace(" UTC", "Z")))
            elif pattern == "quarter":
                if not (match := _QUARTER.fullmatch(_QUARTER_FIRST.sub(r"\2\1", text))):
                    break
                dates.append(datetime(int(match[1]), 3 * int(match[2]) - 2, 1))
            else:
                dates.append(datetime.strptime(text, pattern))
    except ValueError:
        pass
    return dates


def _stamps(dates: list[datetime]) -> np.ndarray:
    return np.array([date.replace(tzinfo=None) for date in dates], "datetime64[us]").view(np.int64)
