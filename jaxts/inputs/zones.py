"""Time zones: their names, and their offsets from UTC. Stamps are in microseconds."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from jaxts.inputs.calendars import DAY, HOUR
from jaxts.inputs.notices import warn

# Stands for a zone with no name, such as the machine's own, whose times are kept in UTC.
NAMELESS = "Etc/UTC"
# One zone for each common offset and rule of summer time.
_SUMMER_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki", "Australia/Sydney", "Pacific/Auckland"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
)
# Dates and weekdays repeat every 400 years.
_CYCLE = 146_097 * DAY


def zone_name(zone: Any) -> str:
    """A name that every library knows, for a zone of any library's."""
    if named := re.search(r"(?:zoneinfo/|^(?:\w+\(')?)([A-Z]\w+(?:/[\w+-]+)*)(?:'\))?$", str(zone)):
        return named[1]
    if (shift := zone.utcoffset(None)) is None:
        return NAMELESS
    minutes = round(shift.total_seconds() / 60)
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def find_zone(name: str) -> tzinfo:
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


def to_wall(utc: np.ndarray, name: Any) -> np.ndarray:
    """Stamps in UTC as the zone's clocks show them."""
    return utc + _offsets(utc, name, from_wall=False)


def to_utc(wall: np.ndarray, name: Any) -> np.ndarray:
    """Stamps on the zone's clocks in UTC."""
    return wall - _offsets(wall, name, from_wall=True)


def zone_of_midnights(utc: np.ndarray) -> str | None:
    """A zone with summer time in which these are all midnights, if there is one.

    Readers and databases turn local midnights into UTC, where summer time moves them.
    """
    clocks = np.unique(utc % DAY)
    if clocks.size != 2 or np.ptp(clocks) not in (HOUR, DAY - HOUR):
        return None
    try:
        return next((x for x in _SUMMER_ZONES if not (to_wall(utc, x) % DAY).any()), None)
    except ImportError:
        warn("These times may be midnights that summer time moves. Install tzdata to follow it.")
        return None


def _offsets(stamps: np.ndarray, name: str, from_wall: bool) -> np.ndarray:
    # Python's dates end in 9999, so later ones take the offsets of an earlier cycle.
    stamps = np.where(stamps > 2 * _CYCLE, _CYCLE + stamps % _CYCLE, stamps)
    distinct, codes = np.unique(stamps, return_inverse=True)
    zone = find_zone(name)
    moments = [x.replace(tzinfo=zone) for x in distinct.astype("datetime64[us]").tolist()]
    shifts = [(x if from_wall else zone.fromutc(x)).utcoffset() for x in moments]
    return np.array(shifts, "timedelta64[us]").view(np.int64)[codes]
