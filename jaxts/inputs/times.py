"""A column of times to int64 stamps, and stamps back to such a column."""

import re
from datetime import date, datetime, timedelta, timezone, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import narwhals as nw
import numpy as np

from jaxts.inputs.calendar import DAY
from jaxts.inputs.columns import encode, row_error
from jaxts.inputs.date_text import UnreadableDateError, parse_integers, parse_texts


class TimeType(NamedTuple):
    """What stamps stand for.

    Attributes:
        kind: "integer", "date", "datetime" or "period".
        detail: A datetime's resolution or a period's frequency.
        zone: The time zone, if there is one.
        utc: Whether stamps are in UTC rather than on the zone's wall clock.
    """

    kind: str = "integer"
    detail: str = "us"
    zone: str | None = None
    utc: bool = False

    @property
    def dated(self) -> bool:
        return self.kind != "integer"


def read_times(
    column: nw.Series, date_format: str | None, like: TimeType | None = None
) -> tuple[np.ndarray, TimeType]:
    """The column's stamps. With `like`, on the same clock as that."""
    if column.null_count():
        raise row_error(column, int(column.is_null().arg_true()[0]), "is a missing time")
    native, dtype = column.to_native(), column.dtype
    if str(getattr(native, "dtype", "")).startswith("period"):
        return _stamps(native.dt.start_time.to_numpy()), TimeType("period", native.array.freqstr)
    if dtype == nw.Date:
        return _stamps(column.cast(nw.Datetime("us")).to_numpy()), TimeType("date")
    if isinstance(dtype, nw.Datetime):
        if dtype.time_zone is None:
            return _stamps(column.to_numpy()), TimeType("datetime", dtype.time_unit)
        wall = _stamps(column.dt.replace_time_zone(None).to_numpy())
        utc = _stamps(column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy())
        zone = re.sub(r"^tzfile\('.*zoneinfo/(.*)'\)$", r"\1", dtype.time_zone)
        return _choose_clock(wall, utc, TimeType("datetime", dtype.time_unit, zone), like)
    if dtype.is_numeric() and date_format is None:
        return _read_numbers(column, like)
    codes, distinct = encode(column)
    texts = [x.isoformat() if isinstance(x, date) else str(x) for x in distinct.tolist()]
    try:
        wall, instants = parse_texts(texts, date_format)
    except UnreadableDateError as error:
        raise row_error(column, int(np.argmax(codes == error.args[0])), error.args[1]) from None
    if instants is None:
        return wall[codes], TimeType("datetime")
    stamps, kind = _choose_clock(wall, instants, TimeType("datetime", zone="UTC"), like)
    return stamps[codes], kind if kind.utc else kind._replace(zone=None)


def write_times(name: str, stamps: np.ndarray, kind: TimeType, backend: Any) -> nw.Series:
    """A column of the type that the stamps were read from."""
    if not kind.dated:
        return nw.new_series(name, stamps, backend=backend)
    if kind.zone is not None and not kind.utc:
        distinct, codes = np.unique(stamps, return_inverse=True)
        zone = _zone(kind.zone)
        shifts = [zone.utcoffset(moment) for moment in distinct.astype("datetime64[us]").tolist()]
        stamps = stamps - np.array(shifts, "timedelta64[us]").astype(np.int64)[codes]
    column = nw.new_series(name, stamps.astype("datetime64[us]"), backend=backend)
    if kind.kind == "period" and column.implementation.is_pandas():
        return nw.from_native(column.to_native().dt.to_period(kind.detail), series_only=True)
    if kind.kind == "date" and not column.implementation.is_pandas():
        return column.cast(nw.Date)
    if kind.kind == "datetime":
        column = column.cast(nw.Datetime(kind.detail))  # type: ignore[arg-type]
    if kind.zone is None:
        return column
    return column.dt.replace_time_zone("UTC").dt.convert_time_zone(kind.zone)


def time_text(stamp: int, kind: TimeType) -> str:
    """How a message shows a stamp."""
    if not kind.dated:
        return str(stamp)
    moment = datetime(1970, 1, 1) + timedelta(microseconds=int(stamp))
    return str(moment if stamp % DAY else moment.date()) + " UTC" * kind.utc


def _read_numbers(column: nw.Series, like: TimeType | None) -> tuple[np.ndarray, TimeType]:
    values = column.to_numpy()
    fractional = ~np.isfinite(values) | (values != np.floor(values))
    if fractional.any():
        problem = "is not a date or a whole number. Pass the values alone to use the rows' order"
        raise row_error(column, int(np.argmax(fractional)), problem)
    numbers = values.astype(np.int64)
    try:
        stamps = None if like is not None and not like.dated else parse_integers(numbers)
    except UnreadableDateError as error:
        raise row_error(column, *error.args) from None
    return (numbers, TimeType()) if stamps is None else (stamps, TimeType("datetime"))


def _choose_clock(
    wall: np.ndarray, utc: np.ndarray, kind: TimeType, like: TimeType | None
) -> tuple[np.ndarray, TimeType]:
    """The clock on which the times are the more evenly spaced, or else the wall clock."""
    wall_grain, utc_grain = (np.gcd(np.gcd.reduce(x - x[0]), DAY) for x in (wall, utc))
    # Hourly times are even on both, but only UTC has no repeated or skipped hour.
    in_utc = bool(utc_grain > wall_grain or utc_grain == wall_grain < DAY)
    if in_utc and utc_grain < DAY and not np.any(np.diff(np.unique(utc)) < DAY // 2):
        in_utc = False
    in_utc = in_utc if like is None else like.utc
    return (utc if in_utc else wall), kind._replace(utc=in_utc)


def _stamps(values: np.ndarray) -> np.ndarray:
    return values.astype("datetime64[us]", copy=False).view(np.int64)


def _zone(name: str) -> tzinfo:
    if offset := re.fullmatch(r"(?:UTC)?([+-])(\d\d):(\d\d)", name):
        shift = timedelta(hours=int(offset[2]), minutes=int(offset[3]))
        return timezone(shift if offset[1] == "+" else -shift)
    return ZoneInfo(name)
