"""Times: a column to int64 stamps and back, in any time zone, and dates left as text."""

import re
from collections.abc import Hashable
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from importlib import import_module
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import narwhals.stable.v2 as nw
import numpy as np

from jaxts.inputs.calendars import DAY, HOUR, WEEK, first_days, longest_pause, months
from jaxts.inputs.columns import Backend, ColumnType, Native, as_objects, dtype_of, write_column
from jaxts.inputs.notices import warn
from jaxts.inputs.spacing import Freq, frequency_name, means_rows

# Stands for a zone with no name, such as the system's own, whose times are kept in UTC.
_UNNAMED_ZONE = "Etc/UTC"
# One zone for each common offset and rule of summer time.
_SUMMER_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki", "Australia/Sydney", "Pacific/Auckland"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
)
# Dates and weekdays repeat every 400 years.
_GREGORIAN_CYCLE = 146_097 * DAY
# Nanoseconds in 64 bits reach only from 1677 to 2262. This is that range in microseconds.
_NANOSECOND_RANGE = 2**63 // 1000 - DAY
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


class TimeType(NamedTuple):
    """What stamps stand for.

    Attributes:
        kind: Microseconds for "date", "datetime", "period" and "code" (integers that spell dates);
            nanoseconds for "duration" and "instant"; "integer"; or a "label"'s place in `labels`.
        detail: A datetime's resolution, a period's frequency or a code's layout.
        utc: Whether stamps are in UTC rather than on the zone's wall clock.
        dtype: The type of the column, for `write_column`.
        date_format: How to read dates that come as text.
    """

    kind: str = "integer"
    detail: str = "us"
    zone: str | None = None
    utc: bool = False
    dtype: ColumnType = None
    date_format: str | None = None
    labels: tuple[Hashable, ...] = ()

    @property
    def dated(self) -> bool:
        return self.kind in ("date", "datetime", "period", "code")

    @property
    def microsecond(self) -> int:
        """The stamps in a microsecond; 0 if they do not measure time."""
        if self.kind in ("duration", "instant"):
            return 1000
        return 1 if self.dated else 0

    @property
    def scale(self) -> str:
        """Times can be compared if this is the same."""
        return "dates" if self.dated else f"{self.kind}s"


def read_times(
    column: nw.Series, date_format: str | None, freq: Freq, like: TimeType | None
) -> tuple[np.ndarray, TimeType]:
    """The stamps of distinct times. With `like`, on its clock; in its zone if they have none."""
    if like is not None and like.kind == "label":
        return read_labels(column, like)
    try:
        stamps, kind = _read(column, date_format, freq, like)
    except UnreadableTimeError as error:
        if not means_rows(freq) or like is not None or "day-first" in error.args[1]:
            raise
        return read_labels(column, TimeType("label"))
    if like is not None and like.scale != kind.scale:
        raise UnreadableTimeError(0, f"cannot be matched with the series' times, {like.scale}")
    if like is not None and like.dated and like.utc and not kind.utc:
        stamps = _to_utc(stamps, like.zone)
        kind = kind._replace(zone=like.zone, utc=True, dtype=None)
    return stamps, kind


def read_labels(column: nw.Series, like: TimeType) -> tuple[np.ndarray, TimeType]:
    """Distinct values that only name their rows, numbered after those that `like` knows."""
    places = {label: place for place, label in enumerate(like.labels)}
    stamps = [places.setdefault(label, len(places)) for label in column.to_list()]
    return np.array(stamps, np.int64), like._replace(labels=tuple(places))


def write_times(name: Hashable, stamps: np.ndarray, kind: TimeType, backend: Backend) -> nw.Series:
    """A column of the type that the stamps were read from."""
    if kind.kind == "label":
        labels = as_objects([*kind.labels, None])
        return write_column(name, labels[np.minimum(stamps, labels.size - 1)], None, backend)
    if kind.kind in ("integer", "code"):
        numbers = encode_dates(stamps, kind.detail) if kind.dated else stamps
        width = re.search(r"int(8|16|32)", str(kind.dtype).lower())
        overflows = width and numbers.size and numbers.max() >= 2 ** (int(width[1]) - 1)
        return write_column(name, numbers, None if overflows else kind.dtype, backend)
    if kind.kind == "duration":
        return write_column(name, stamps.astype("timedelta64[ns]"), kind.dtype, backend)
    if kind.dated and kind.detail == "ns" and np.abs(stamps).max(initial=0) > _NANOSECOND_RANGE:
        kind = kind._replace(detail="us", dtype=_in_microseconds(kind.dtype))
    wall = None
    if kind.zone is not None and not kind.utc:
        wall, stamps = stamps, _to_utc(stamps, kind.zone)
    moments = stamps.astype("datetime64[us]" if kind.dated else "datetime64[ns]")
    column = write_column(name, moments, None, backend)
    if backend != "pandas":
        column = column.cast(nw.Date if kind.kind == "date" else nw.Datetime(kind.detail))  # type: ignore[arg-type]
        if kind.zone is None:
            return column
        zone = getattr(kind.dtype, "time_zone", None) or kind.zone
        return column.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
    native = column.to_native()
    if kind.kind == "period":
        native = native.dt.to_period(kind.detail)
    elif kind.kind == "date":
        native = native if kind.dtype is None else native.dt.date
    else:
        native = native.dt.as_unit(kind.detail)
        native = native.dt.tz_localize("UTC").dt.tz_convert(kind.zone) if kind.zone else native
        zoned = _zoned_type(kind.dtype)
        if wall is not None and zoned is not None and type(zoned.tz).__module__.startswith("pytz"):
            # pytz knows no summer time after 2037, so it must place the wall clock itself.
            own = write_column(name, wall.astype("datetime64[us]"), None, backend).to_native()
            own = own.dt.tz_localize(zoned.tz, ambiguous="NaT", nonexistent="NaT").astype(zoned)
            native = own.fillna(native.astype(zoned))
    native = native if kind.dtype is None else native.astype(kind.dtype)
    return nw.from_native(native, series_only=True)


def time_text(stamp: int, kind: TimeType) -> str:
    """How a message shows a stamp."""
    if kind.kind == "label":
        return str(kind.labels[stamp]) if stamp < len(kind.labels) else ""
    if kind.kind == "code":
        return str(encode_dates(np.array([stamp]), kind.detail)[0])
    if kind.kind == "duration":
        return str(timedelta(microseconds=int(stamp) / 1000))
    if not kind.dated:
        return str(np.datetime64(int(stamp), "ns") if kind.kind == "instant" else stamp)
    moment = np.datetime64(int(stamp), "us").item()
    if not isinstance(moment, datetime):
        # Python has only the years from 1 to 9999.
        return str(np.datetime64(int(stamp), "us")).removesuffix("T00:00:00.000000")
    if kind.utc:
        return str(moment.replace(tzinfo=UTC).astimezone(_find_zone(kind.zone or "UTC")))
    return str(moment if stamp % DAY else moment.date())


def local_stamps(stamps: np.ndarray, kind: TimeType) -> np.ndarray:
    """Dated stamps as the clocks of their zone show them."""
    if not kind.utc or kind.zone is None:
        return stamps
    # Offsets are slow to find, so times get their own only on the days when the clocks change.
    days, places = np.unique(stamps // DAY, return_inverse=True)
    edges = np.concatenate([days, days + 1]) * DAY
    first, last = _offsets(edges, kind.zone, from_wall=False).reshape(2, -1)
    local = stamps + first[places]
    if (changes := (first != last)[places]).any():
        local[changes] = _to_wall(stamps[changes], kind.zone)
    return local


def _read(
    column: nw.Series, date_format: str | None, freq: Freq, like: TimeType | None
) -> tuple[np.ndarray, TimeType]:
    native = column.to_native()
    if column.implementation.is_pandas() and native.dtype == "category":
        native = native.astype(native.dtype.categories.dtype)
        column = nw.from_native(native, series_only=True)
    dtype = column.dtype
    own = dtype_of(column)
    if str(own).startswith("period"):
        # `start_time` would be in nanoseconds on pandas 2, which do not reach far.
        return native.array.asfreq("us", "start").asi8, TimeType("period", native.array.freqstr)
    if dtype == nw.Date:
        return _stamps(column.cast(nw.Datetime("us")).to_numpy()), TimeType("date", dtype=own)
    if dtype == nw.Duration:
        return _stamps(column.to_numpy(), "timedelta64[ns]"), TimeType("duration", dtype=own)
    if (zoned := _zoned_type(own)) is not None:
        # narwhals does not know every library's zones, and pandas 2 misreads Arrow's wall clock.
        if zoned is not own:
            utc = native.array.__arrow_array__().to_numpy()
            native = type(native)(utc).dt.tz_localize("UTC").dt.tz_convert(zoned.tz)
        kind = TimeType("datetime", zoned.unit, _zone_name(zoned.tz), dtype=own)
        return _read_datetimes(native.dt.tz_localize(None), native.dt.tz_convert(None), kind, like)
    if isinstance(dtype, nw.Datetime):
        kind = TimeType("datetime", dtype.time_unit, dtype.time_zone, dtype=own)
        if kind.zone is None:
            return _read_datetimes(column, column, kind, like)
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return _read_datetimes(column.dt.replace_time_zone(None), utc, kind, like)
    if dtype.is_numeric() and date_format is None:
        return _read_numbers(column, freq, like)
    values = column.to_list()
    if all(type(value) is date for value in values):
        return _stamps(np.array(values)), TimeType("date", dtype=own or np.dtype(object))
    if date_format is None and all(type(value) is int for value in values):
        return _read_numbers(write_column("", np.array(values), None, "pandas"), freq, like)
    values = [int(x) if isinstance(x, float) and x.is_integer() else x for x in values]
    texts = [x.isoformat() if isinstance(x, date) else str(x) for x in values]
    wall, utc, pattern = parse_texts(texts, date_format, like and like.date_format)
    kind = TimeType("datetime", date_format=pattern)
    if utc is None:
        return wall, kind
    stamps, kind = _choose_clock(wall, utc, kind._replace(zone="UTC"), like)
    return stamps, kind if kind.utc else kind._replace(zone=None)


def _zoned_type(dtype: ColumnType) -> ColumnType:
    """pandas' own type for a type of times with a zone, which may be Arrow's; otherwise None."""
    stored: ColumnType = getattr(dtype, "pyarrow_dtype", dtype)
    if getattr(stored, "tz", None) is None:
        return None
    import pandas

    return dtype if stored is dtype else pandas.DatetimeTZDtype(stored.unit, stored.tz)


def _in_microseconds(dtype: ColumnType) -> ColumnType:
    """The same type of datetimes, with that resolution."""
    if dtype is None or isinstance(dtype, nw.Datetime):
        return dtype
    import pandas

    if isinstance(dtype, pandas.ArrowDtype):
        return pandas.ArrowDtype(import_module("pyarrow").timestamp("us", dtype.pyarrow_dtype.tz))
    return pandas.DatetimeTZDtype("us", dtype.tz) if hasattr(dtype, "tz") else np.dtype("M8[us]")


def _read_datetimes(
    wall_column: Native, utc_column: Native, kind: TimeType, like: TimeType | None
) -> tuple[np.ndarray, TimeType]:
    wall, utc = wall_column.to_numpy(), utc_column.to_numpy()
    is_fine = kind.detail == "ns" and _needs_nanoseconds(_stamps(utc, "datetime64[ns]"))
    if like.kind == "instant" if like else is_fine:
        return _stamps(utc, "datetime64[ns]"), kind._replace(kind="instant", utc=True)
    if kind.zone is None:
        return _stamps(wall), kind
    wall, utc = _stamps(wall), _stamps(utc)
    if like is None and kind.zone == "UTC" and (zone := _zone_of_midnights(utc)):
        return _to_wall(utc, zone), kind._replace(zone=zone)
    return _choose_clock(wall, utc, kind, like)


def _needs_nanoseconds(stamps: np.ndarray) -> bool:
    """Days on a calendar do not, though pandas ends a period on its last nanosecond."""
    if not (stamps % 1000).any():
        return False
    distances = np.unique(np.diff(np.unique(stamps)))
    return distances.size < 2 or distances[0] < 1000 * DAY // 2


def _read_numbers(
    column: nw.Series, freq: Freq, like: TimeType | None
) -> tuple[np.ndarray, TimeType]:
    values = np.array(column.to_list()) if column.to_numpy().dtype == object else column.to_numpy()
    if (unusable := ~(np.abs(values) < 2**63) | (values != np.floor(values))).any():
        problem = 'is not a date or a whole number. Pass freq="rows" to use the rows\' order'
        raise UnreadableTimeError(int(np.argmax(unusable)), problem)
    numbers = values.astype(np.int64)
    kind = TimeType(dtype=dtype_of(column))
    if isinstance(freq, int | np.integer) or (like is not None and not like.dated):
        return numbers, kind
    code = like.detail if like and like.kind == "code" else find_code(numbers)
    if code is None or (code == "yyyymm" and _are_not_months(numbers % 100, freq)):
        return numbers, kind
    stamps = decode_dates(numbers, code)
    if (wrong := encode_dates(stamps, code) != numbers).any():
        raise UnreadableTimeError(int(np.argmax(wrong)), f"is not a date of the form {code}")
    if code in ("yyyymm", "yyyymmdd"):
        return stamps, TimeType("datetime")
    return stamps, kind._replace(kind="code", detail=code)


def _are_not_months(parts: np.ndarray, freq: Freq) -> bool:
    """Whether `freq` shows these parts of a year to be weeks or quarters."""
    unit = frequency_name(freq)[1]
    return unit == "W" or (unit.startswith("Q") and parts.max() <= 4 and np.unique(parts).size > 2)


def _choose_clock(
    wall: np.ndarray, utc: np.ndarray, kind: TimeType, like: TimeType | None
) -> tuple[np.ndarray, TimeType]:
    """The clock on which the times are the more evenly spaced, or that of `like`."""
    if like is not None:
        if like.zone not in (None, kind.zone) and not like.utc:
            wall = _to_wall(utc, like.zone)
        kind = kind._replace(zone=like.zone or kind.zone, utc=like.utc)
        return (utc if like.utc else wall), kind
    wall_grain, utc_grain = (np.gcd(np.gcd.reduce(x - x[0]), DAY) for x in (wall, utc))
    in_utc = utc_grain > wall_grain or np.unique(wall).size < np.unique(utc).size
    in_utc |= kind.zone == _UNNAMED_ZONE
    if utc_grain == wall_grain < DAY and not in_utc:
        # Times that run round the clock ignore its changes. Opening hours follow them.
        least, span = np.diff(np.unique(utc)).min(), np.ptp(utc)
        period = WEEK if span > 2 * WEEK else DAY
        pause = longest_pause(np.unique(wall % period), period)
        closes = span > DAY and pause > max(least, DAY // 4)
        in_utc = not closes and (least < DAY // 2 or not ((utc - utc[0]) % least).any())
    return (utc if in_utc else wall), kind._replace(utc=bool(in_utc))


def _stamps(values: np.ndarray, dtype: str = "datetime64[us]") -> np.ndarray:
    return values.astype(dtype, copy=False).view(np.int64)


def _zone_name(zone: tzinfo) -> str:
    """A name that every library knows, for a zone of any library's."""
    if named := re.search(r"(?:zoneinfo/|^(?:\w+\(')?)([A-Z]\w+(?:/[\w+-]+)*)(?:'\))?$", str(zone)):
        return named[1]
    if (shift := zone.utcoffset(None)) is None:
        return _UNNAMED_ZONE
    minutes = round(shift.total_seconds() / 60)
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def _find_zone(name: str) -> tzinfo:
    """The zone with this name. UTC and fixed offsets need no database."""
    if re.fullmatch(r"(Etc/)?(UTC|GMT)", name):
        return UTC
    if offset := re.fullmatch(r"(?:UTC)?([+-])(\d\d):?(\d\d)", name):
        shift = timedelta(hours=int(offset[2]), minutes=int(offset[3]))
        return timezone(shift if offset[1] == "+" else -shift)
    if offset := re.fullmatch(r"Etc/GMT([+-]\d+)", name):
        # These names count hours to the west.
        return timezone(timedelta(hours=-int(offset[1])))
    try:
        return ZoneInfo(name)
    except ZoneInfoNotFoundError:
        raise ImportError(
            f"This machine has no rules for the time zone {name!r}. Install the package tzdata."
        ) from None


def _to_wall(utc: np.ndarray, name: Any) -> np.ndarray:
    """Stamps in UTC as the zone's clocks show them."""
    return utc + _offsets(utc, name, from_wall=False)


def _to_utc(wall: np.ndarray, name: Any) -> np.ndarray:
    """Stamps on the zone's clocks in UTC."""
    return wall - _offsets(wall, name, from_wall=True)


def _zone_of_midnights(utc: np.ndarray) -> str | None:
    """A zone with summer time in which these are all midnights, if there is one.

    Readers and databases turn local midnights into UTC, where summer time moves them.
    """
    clocks = np.unique(utc % DAY)
    if clocks.size != 2 or np.ptp(clocks) not in (HOUR, DAY - HOUR):
        return None
    try:
        return next((x for x in _SUMMER_ZONES if not (_to_wall(utc, x) % DAY).any()), None)
    except ImportError:
        warn("These times may be midnights that summer time moves. Install tzdata to follow it.")
        return None


def _offsets(stamps: np.ndarray, name: str, from_wall: bool) -> np.ndarray:
    # Python's dates end in 9999, so later ones take the offsets of an earlier cycle.
    stamps = np.where(
        stamps > 2 * _GREGORIAN_CYCLE, _GREGORIAN_CYCLE + stamps % _GREGORIAN_CYCLE, stamps
    )
    distinct, codes = np.unique(stamps, return_inverse=True)
    zone = _find_zone(name)
    moments = [x.replace(tzinfo=zone) for x in distinct.astype("datetime64[us]").tolist()]
    shifts = [(x if from_wall else zone.fromutc(x)).utcoffset() for x in moments]
    return np.array(shifts, "timedelta64[us]").view(np.int64)[codes]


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
    utc = _parsed_stamps([date.astimezone(UTC) for date in dates]) if is_zoned else None
    return _parsed_stamps(dates), utc, complete[0]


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


def _parsed_stamps(dates: list[datetime]) -> np.ndarray:
    return np.array([date.replace(tzinfo=None) for date in dates], "datetime64[us]").view(np.int64)
