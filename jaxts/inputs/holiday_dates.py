"""The option `holidays`: its dates by name, and their counts in a series' rows."""

import copy
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any, Self, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np

from jaxts.inputs.future import stamps_at
from jaxts.inputs.notices import warn
from jaxts.inputs.panel import Panel
from jaxts.inputs.spans import RowSpacing, Spans
from jaxts.inputs.tables import is_table

#: A code such as "US" or "DE-BY", an object of the package `holidays`, {date: name}, or dates.
HolidaysLike: TypeAlias = Any
#: A day counted from 1970, its holiday's name, and whether it is a day off in lieu of that.
Entry: TypeAlias = tuple[int, str, bool]

_EPOCH = date(1970, 1, 1).toordinal()
# The years for which an object's rules are written out, since JSON cannot hold the object.
_FIRST_YEAR, _LAST_YEAR = 1900, 2100
# A day in lieu comes within this many days of its holiday.
_LONGEST_SHIFT = 10
_USUAL_LABELS = ("%s (observed, estimated)", "%s (observed)", "%s (estimated)")
_KINDS = (
    'a code such as "US" or "DE-BY", an object of the package holidays, a mapping from dates to '
    "names, or a list of dates"
)


@dataclass(frozen=True)
class Holidays:
    """Holidays by a country's or a market's `code`, or else as sorted `entries`.

    Attributes:
        years: The first and last year that rules cover. None for the caller's own dates.
    """

    code: str | None = None
    entries: tuple[Entry, ...] = ()
    years: tuple[int, int] | None = None

    def to_json(self) -> dict[str, Any]:
        entries = [[str(np.datetime64(day, "D")), *rest] for day, *rest in self.entries]
        return {"code": self.code, "entries": entries, "years": self.years and list(self.years)}

    @classmethod
    def from_json(cls, value: Mapping[str, Any]) -> Self:
        entries = tuple((_day(day), name, in_lieu) for day, name, in_lieu in value["entries"])
        return cls(value["code"], entries, value["years"] and tuple(value["years"]))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        # Of numbers alone, since it is pickled and the hash of text differs between processes.
        return hash(tuple(day for day, _, _ in self.entries))

    def by_name(self, years: range, in_lieu: bool = True) -> Mapping[str, np.ndarray]:
        """Each holiday's sorted days in and around these years, in order of first occurrence.

        Without `in_lieu`, a day off in lieu counts only if the holiday's own day is not listed.
        """
        return _by_name(self, years, in_lieu)

    def warn_of_unknown_years(self, years: range) -> None:
        if self.years and (years[0] < self.years[0] or years[-1] > self.years[1]):
            first, last = self.years
            warn(f"The holidays are known only from {first} to {last}. Other years get none.")


def read_holidays(holidays: HolidaysLike) -> Holidays:
    """The option, checked."""
    if isinstance(holidays, Holidays):
        return holidays
    if isinstance(holidays, str):
        return _from_code(holidays.strip())
    if isinstance(holidays, Mapping) and hasattr(holidays, "get_list"):
        return _from_object(holidays)
    if is_table(holidays):
        holidays = _from_series(holidays)
    if not isinstance(holidays, Iterable):
        raise TypeError(f"holidays must be {_KINDS}, but is {holidays!r}.")
    pairs = (
        holidays.items() if isinstance(holidays, Mapping) else ((x, "holiday") for x in holidays)
    )
    entries = set()
    for when, name in pairs:
        day = _day(when)
        if not isinstance(name, str) or not name:
            raise TypeError(f"The holiday on {when} must be named by text, not by {name!r}.")
        entries.add((day, *_plain_name(name, _USUAL_LABELS)))
    if not entries:
        raise ValueError("holidays has no dates.")
    return Holidays(entries=tuple(sorted(entries)))


def holiday_columns(
    holidays: Holidays, panel: Panel, index: int, length: int
) -> dict[str, np.ndarray]:
    """The holidays that occur in `length` positions from the start of one series' window.

    A row of a day or less has 1 on a holiday or a day in lieu. A longer row counts the holiday's
    own days. Columns may be collinear, with each other or with a season.
    """
    labels = panel.labels
    if labels is None or not labels.timed or not labels.time_type.dated:
        raise ValueError(
            "holidays needs data with dates: a Series with a DatetimeIndex, or a frame with a "
            "column of dates."
        )
    if length < 1 or not panel.widths[index]:
        return {}
    if length > panel.widths[index] and not labels.knows_future:
        raise ValueError(
            "holidays needs the dates that follow the data, which are unknown for rows that keep "
            'to no calendar. Pass a freq other than "rows".'
        )
    spacing = RowSpacing.of(labels.spacing, index, labels.time_type)
    spans = spacing.spans(stamps_at(panel, np.full(length, index), np.arange(length)))
    holidays.warn_of_unknown_years(spans.years)
    return occurring(holidays.by_name(spans.years, not spacing.is_long), spans)


def occurring(days: Mapping[str, np.ndarray], spans: Spans) -> dict[str, np.ndarray]:
    """Each row's count of each name's days, for the names that some row has."""
    counts = {name: spans.counts(own) for name, own in days.items()}
    return {name: x for name, x in counts.items() if x.any()}


@lru_cache(maxsize=256)
def _by_name(holidays: Holidays, years: range, in_lieu: bool) -> Mapping[str, np.ndarray]:
    entries = holidays.entries
    if holidays.code is not None:
        around = range(years.start - 1, years.stop + 1)
        entries = tuple(entry for year in around for entry in _of_year(holidays.code, year))
    own, shifted = defaultdict[str, list[int]](list), defaultdict[str, list[int]](list)
    for day, name, is_in_lieu in entries:
        (shifted if is_in_lieu else own)[name].append(day)
    found = {}
    for name in dict.fromkeys(name for _, name, _ in entries):
        days, others = np.array(own[name], np.int64), np.array(shifted[name], np.int64)
        if not in_lieu:
            others = others[~(np.abs(others[:, None] - days) <= _LONGEST_SHIFT).any(axis=1)]
        found[name] = np.union1d(days, others)
    return found


@lru_cache(maxsize=4096)
def _of_year(code: str, year: int) -> tuple[Entry, ...]:
    if not 1 <= year <= 9999:
        return ()
    with warnings.catch_warnings():
        # `warn_of_unknown_years` speaks for the years that the caller's rows have.
        warnings.simplefilter("ignore")
        return _entries(_rules(code, year))


def _package() -> ModuleType:
    try:
        import holidays
    except ImportError:
        raise ImportError(
            "A country's holidays need the package holidays: pip install holidays. "
            "Or pass their dates."
        ) from None
    return holidays


def _rules(code: str, year: int | None = None) -> Any:
    """The package's object for a code. Its names are English whatever the machine's locale."""
    package = _package()
    country, _, subdivision = code.partition("-")
    if country.upper() in package.list_supported_financial():
        make = package.financial_holidays
    elif country.upper() in package.list_supported_countries():
        make = package.country_holidays
    else:
        raise ValueError(
            f"The package holidays has no country or market {country!r}. Pass {_KINDS}."
        )
    plain = make(country.upper())
    language = plain.default_language if str(plain.default_language)[:2] == "en" else "en_US"
    known = {x.upper(): x for x in (*plain.subdivisions, *plain.subdivisions_aliases)}
    if subdivision and subdivision.upper() not in known:
        choices = f"only {', '.join(plain.subdivisions)}" if known else "nor any other"
        raise ValueError(f"{country} has no subdivision {subdivision!r}, {choices}.")
    subdiv = known.get(subdivision.upper())
    return make(country.upper(), subdiv=subdiv, years=year, language=language)


@lru_cache(maxsize=256)
def _from_code(code: str) -> Holidays:
    rules = _rules(code)
    first, last = _fill_years(rules, rules.start_year, min(rules.end_year, _LAST_YEAR))
    return Holidays(code, years=(first, last))


def _fill_years(rules: Any, first: int, last: int) -> tuple[int, int]:
    """Have an object work out these years. Gives the first and last that it knows in full."""
    complete = []
    for year in range(first, last + 1):
        # The package warns where its tables of a lunar calendar run out.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rules.get(date(year, 1, 1))
        if not any(x.category is UserWarning for x in caught):
            complete.append(year)
    return min(complete, default=first), max(complete, default=last)


def _from_object(rules: Any) -> Holidays:
    """An object's dates for all years, with whatever its owner added or removed."""
    parts = getattr(rules, "holidays", [rules])
    first = max(_FIRST_YEAR, *(x.start_year for x in parts))
    last = min(_LAST_YEAR, *(x.end_year for x in parts))
    if rules.expand:
        rules = copy.deepcopy(rules)
        first, last = _fill_years(rules, first, last)
    if not (entries := _entries(rules)):
        raise ValueError("holidays has no dates.")
    if not rules.expand:
        first, last = min(rules).year, max(rules).year
    # The bare base class has no rules, only the dates that were put in it.
    is_bare = type(rules).__name__ == "HolidayBase"
    return Holidays(entries=entries, years=None if is_bare else (first, last))


def _from_series(table: Any) -> HolidaysLike:
    """A Series of dates as a list, or one of names that is indexed by date as a mapping."""
    series = nw.from_native(table, allow_series=True)
    if not isinstance(series, nw.Series):
        raise TypeError("holidays cannot be a frame. Pass dict(zip(dates, names)), or the dates.")
    index, values = nw.maybe_get_index(series), series.to_list()
    is_dated = index is not None and index.inferred_type.startswith("date")
    if is_dated and not all(isinstance(x, date) for x in values):
        return dict(zip(table.index, values, strict=True))
    return values


def _entries(rules: Any) -> tuple[Entry, ...]:
    own = (
        part.tr(label)
        for part in getattr(rules, "holidays", [rules])
        for kind in ("observed_estimated", "observed", "estimated", "substituted")
        for name in (f"{kind}_label", f"{kind}_label_before")
        if (label := getattr(part, name, None)) and label != "%s"
    )
    labels = (*own, *_USUAL_LABELS)
    dated = ((when, name) for when in list(rules) for name in rules.get_list(when))
    return tuple(sorted({(_day(when), *_plain_name(name, labels)) for when, name in dated}))


@lru_cache(maxsize=4096)
def _plain_name(name: str, labels: tuple[str, ...]) -> tuple[str, bool]:
    """The name without a label such as "%s (observed)", and whether it is of a day in lieu."""
    for label in labels:
        if match := re.fullmatch(re.escape(label).replace("%s", "(.+)"), name):
            if re.search(r"\d{4}", match[1]):
                # "Day off (substituted from 01/04/2015)" would be a holiday of its own.
                return label.partition("(")[0].replace("%s", "").strip(), False
            return _plain_name(match[1], labels)[0], label != "%s (estimated)"
    return name, False


def _day(when: object) -> int:
    """A date as its day from 1970. One with a zone counts by its local date."""
    try:
        if isinstance(when, str):
            when = date.fromisoformat(re.split("[ T]", when.strip())[0])
        elif isinstance(when, np.datetime64):
            when = when.astype("datetime64[D]").item()
        elif getattr(when, "freqstr", None) == "D" and hasattr(when, "start_time"):
            when = when.start_time
        if isinstance(when, date):
            return when.toordinal() - _EPOCH
    except ValueError:
        pass
    raise ValueError(
        f"holidays has {when!r}, which is no date such as '2024-12-25'. Pass {_KINDS}."
    )
