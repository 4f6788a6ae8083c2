"""Named, dated regressors: Fourier terms of the calendar, holidays, Easter and trading days."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Literal, TypeAlias, Unpack

import numpy as np

from jaxts.annotations import Data, TidyFrame
from jaxts.arguments import checks_keywords, one_of, optional_number, whole_number
from jaxts.inputs.calendars import DAY, WEEK, Easter, Rows, first_days, months, weekdays
from jaxts.inputs.dated_rows import DatedRows, read_dated_rows
from jaxts.inputs.holiday_dates import Holidays, HolidaysLike, occurring, read_holidays
from jaxts.inputs.notices import listed, warn
from jaxts.inputs.panel import MAX_LENGTH, MAX_REGRESSORS
from jaxts.inputs.spans import RowSpacing, Spans
from jaxts.inputs.tables import FrameOptions
from jaxts.inputs.times import local_stamps

#: Vectors by name: a value for each row, or the sorted days of each event.
Named: TypeAlias = dict[str, np.ndarray]

_CYCLE_DAYS = {"day": 1.0, "week": 7.0, "year": 365.2425}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday")
_LONGEST_WINDOW = 60
# Columns that must not depend on the times are chosen on these years, in which dates and weekdays
# run through all their combinations. The last few show which holidays recur under today's rules.
_REFERENCE_END, _REFERENCE_YEARS = 2035, 28
# A holiday that stays away for more days than this has lapsed.
_LAPSE = 3 * 366 + 35
# A holiday that leaves its month in fewer of the years than this is part of the season.
_RARELY = 0.15
# A week with more rows than this tells apart any harmonics that a fit can hold.
_MANY_ROWS = 20_000


@checks_keywords
def calendar_effects(
    times: Data | Sequence[date],
    *,
    fourier: Mapping[str, int] | None = None,
    holidays: HolidaysLike = None,
    before: int = 0,
    after: int = 0,
    easter: bool | int = False,
    trading_days: bool | Literal["weekdays"] = False,
    steps: int | None = None,
    label: Literal["start", "end"] | None = None,
    **frame: Unpack[FrameOptions],
) -> TidyFrame:
    """Regressors that follow the calendar, as a frame to pass as `exog`.

    A value depends only on its row's local date and clock, so calls for the past and the
    future agree. Pass the data with `steps` to get one frame for the fit and its forecast.

    Args:
        times: A DatetimeIndex or PeriodIndex, a Series, an array or a list of dates, or data
            that have dates: a pandas Series, or a wide or long frame.
        fourier: The number of harmonics of each cycle, as in `{"day": 4, "week": 8, "year": 3}`.
            Those that two cycles share, or that the rows are too far apart to show, are left out.
        holidays: A country or market, such as "US", "DE-BY" or "NYSE", which needs the
            package `holidays`; an object of that package; a mapping from dates to names;
            or a list of dates, which gives one column, "holiday". A row of a day or less has 1
            on a holiday and on the day that it is observed. A longer row counts the holiday. For
            months, a country has columns only for the holidays that move between them.
        before: Add a column, such as "Christmas Day-1", for each of this many days before a
            holiday. Days that are holidays themselves do not count.
        after: The same for the days after, such as "Christmas Day+1".
        easter: True for Good Friday to Easter Sunday, or a number for that many days before
            Easter Sunday. A row of a day or less has 1 on them, and a longer row its share of them.
        trading_days: For months, quarters or years. True counts the days from Monday to Friday
            that are not `holidays`. "weekdays" gives six columns: each other weekday's count
            less that of Sundays.
        steps: Take `times` as the data to be fitted, and add this many rows after them. The
            holidays are then those whose effects these data determine. Without it they are all
            that recur, so a fit needs data in which each occurs.
        label: Whether a time marks the "start" or the "end" of a row that is longer than a day.
            By default a week starts at a Monday or ends at any other day, and a quarter starts at
            a month's first day or ends at its last.
        **frame: How to read a frame; see `FrameOptions`. `freq` states the spacing of any `times`.

    Returns:
        A frame of the caller's library, with a row for each distinct time. The times are its
        index or, for Polars and for a frame that had them in a column, its first column. It has
        no ids, and so serves every series.

    Examples:
        >>> import jaxts as jt
        >>> import pandas as pd
        >>> days = pd.date_range("2024-12-23", periods=3)
        >>> jt.calendar_effects(days, fourier={"week": 1}, holidays={"2024-12-25": "Xmas"}).round(2)
                    week_sin1  week_cos1  Xmas
        2024-12-23       0.00       1.00   0.0
        2024-12-24       0.78       0.62   0.0
        2024-12-25       0.97      -0.22   1.0
    """
    harmonics = _check_harmonics(fourier)
    known = None if holidays is None else read_holidays(holidays)
    before = whole_number("before", before, most=_LONGEST_WINDOW)
    after = whole_number("after", after, most=_LONGEST_WINDOW)
    steps = optional_number("steps", steps, most=MAX_LENGTH)
    one_of("label", label, (None, "start", "end"))
    if not isinstance(easter, bool):
        whole_number("easter", easter, most=_LONGEST_WINDOW)
    if trading_days not in (True, False, "weekdays"):
        raise ValueError(f'trading_days must be True, False or "weekdays", not {trading_days!r}.')
    if known is None and (before or after):
        raise ValueError("before and after count days around holidays, so pass holidays too.")
    if not (harmonics or known or easter or trading_days):
        raise ValueError("Ask for at least one of fourier, holidays, easter and trading_days.")

    rows = read_dated_rows(times, frame, label).extended(steps or 0)
    spans = rows.spacing.spans(rows.stamps)
    columns = _fourier_terms(rows, harmonics)
    if trading_days:
        columns |= _trading_days(rows.spacing, spans, known, trading_days == "weekdays")
    events = _Events(known, range(-before, after + 1), easter, rows.spacing)
    if known is not None:
        known.warn_of_unknown_years(spans.years)
    if known is not None or easter:
        found = (
            events.recurring(rows, spans) if steps is None else events.seen(rows, spans, columns)
        )
        columns = _joined(columns, found)
    if not columns:
        warn(
            "The frame has no regressors: no holiday falls in these rows, or each falls in the "
            "same month of every year and so belongs to the model's season."
        )
    return rows.frame(columns)


def _check_harmonics(fourier: Mapping[str, int] | None) -> dict[str, int]:
    """The cycles that have harmonics, from the shortest."""
    if fourier is None:
        return {}
    if not isinstance(fourier, Mapping):
        raise TypeError(f'fourier must be a mapping such as {{"year": 3}}, but is {fourier!r}.')
    for cycle, count in fourier.items():
        one_of("A cycle in fourier", cycle, tuple(_CYCLE_DAYS))
        whole_number(f"fourier[{cycle!r}]", count, most=MAX_REGRESSORS // 2)
    return {cycle: int(fourier[cycle]) for cycle in _CYCLE_DAYS if fourier.get(cycle)}


def _fourier_terms(rows: DatedRows, harmonics: dict[str, int]) -> Named:
    spacing, columns = rows.spacing, Named()
    for cycle, count in harmonics.items():
        numbers = np.arange(1, count + 1)
        if cycle == "week":
            numbers = numbers[(numbers % 7 > 0) | (numbers > 7 * harmonics.get("day", 0))]
        columns |= _waves(cycle, numbers, rows.stamps, spacing)
    if not columns or isinstance(spacing.calendar, Rows):
        return columns
    # Aliases are found on a whole cycle of such rows, which the times themselves may not fill.
    names, rows_a_week = set(columns), 7 / spacing.days
    if rows_a_week < _MANY_ROWS:
        size = 12 if spacing.months else int(8 * rows_a_week) + 14
        stamps = spacing.advance(rows.stamps.min(), np.arange(size))
        if spacing.time_type.utc:
            stamps += local_stamps(stamps[:1], spacing.time_type) - stamps[0]
            spacing = spacing._replace(time_type=spacing.time_type._replace(utc=False))
        reference = Named()
        for cycle, count in harmonics.items():
            numbers = np.arange(1, count + 1)
            waves = _waves(cycle, numbers, stamps, spacing)
            if cycle == "year" and not spacing.months:
                shown = numbers[numbers < _CYCLE_DAYS[cycle] / spacing.days / 2]
                names -= set(waves) - set(_waves(cycle, shown, stamps, spacing))
            elif spacing.is_long and _CYCLE_DAYS[cycle] <= spacing.days:
                names -= set(waves)
            else:
                reference |= waves
        names -= set(reference) - set(_independent(reference, [np.ones(size)]))
    for cycle in harmonics:
        if not any(name.startswith(cycle) for name in names):
            raise ValueError(
                f"The rows are too far apart to show the cycle of a {cycle}. "
                f"Drop {cycle!r} from fourier."
            )
    return {name: x for name, x in columns.items() if name in names}


def _waves(cycle: str, numbers: np.ndarray, stamps: np.ndarray, spacing: RowSpacing) -> Named:
    """A day starts at midnight, a week on Monday and a year on 1 January. Months are equal."""
    local = local_stamps(stamps, spacing.time_type)
    if cycle == "day":
        phase = local % DAY / DAY
    elif cycle == "week":
        phase = (local + 3 * DAY) % WEEK / WEEK
    elif spacing.months:
        phase = months(spacing.spans(stamps).starts) % 12 / 12
    else:
        january = months(local // DAY) // 12 * 12
        start, stop = first_days(january) * DAY, first_days(january + 12) * DAY
        phase = (local - start) / (stop - start)
    return {
        f"{cycle}_{wave.__name__}{number}": wave(2 * np.pi * (number * phase % 1))
        for number in numbers
        for wave in (np.sin, np.cos)
    }


def _trading_days(
    spacing: RowSpacing, spans: Spans, holidays: Holidays | None, by_weekday: bool
) -> Named:
    if not spacing.months:
        raise ValueError(
            "trading_days needs rows of whole months, whose mix of weekdays varies. For the "
            'weekdays of shorter rows, pass fourier={"week": 3}.'
        )
    days = np.arange(spans.starts.min(), spans.stops.max())
    if by_weekday:
        counts = [spans.counts(days[weekdays(days) == day]) for day in range(7)]
        return {name: counts[day] - counts[6] for day, name in enumerate(_WEEKDAYS)}
    is_open = weekdays(days) < 5
    for closed in holidays.by_name(spans.years).values() if holidays else ():
        is_open &= ~np.isin(days, closed)
    return {"trading_days": spans.counts(days[is_open])}


class _Events:
    """Easter, the holidays and the days around them, and the two ways to choose their columns."""

    def __init__(
        self, holidays: Holidays | None, offsets: range, easter: bool | int, spacing: RowSpacing
    ) -> None:
        self.holidays, self.offsets, self.spacing = holidays, offsets, spacing
        self.easter = np.arange(-2, 1) if easter is True else np.arange(-easter, 0)
        # A country's rules bring holidays that the caller did not pick one by one.
        self.has_rules = holidays is not None and holidays.years is not None

    def seen(self, rows: DatedRows, spans: Spans, others: Named) -> Named:
        """The columns whose effects the observed rows determine, beside the others."""
        easter = self._easter_column(spans)
        columns = _joined(easter, occurring(self._days(spans.years), spans))
        known = [x[rows.observed] for x in (np.ones(rows.stamps.size), *others.values())]
        if self.has_rules and self.spacing.months:
            month = months(spans.starts[rows.observed]) % 12
            known += [month == x for x in np.unique(month)]
        kept = _independent({name: x[rows.observed] for name, x in columns.items()}, known)
        is_coming = rows.stamps > rows.stamps[rows.observed].max(initial=rows.stamps.min())
        own = occurring(self._own_days(spans.years), spans)
        unseen = [
            name for name, x in own.items() if x[is_coming].any() and not x[rows.observed].any()
        ]
        if unseen:
            warn(
                "These holidays are in the rows to come but in no observed row, so they have no "
                f"column and will be forecast as ordinary days: {listed(unseen)}."
            )
        return {name: columns[name] for name in kept}

    def recurring(self, rows: DatedRows, spans: Spans) -> Named:
        """The columns of the holidays that recur and have begun, which later times also have."""
        columns = self._easter_column(spans)
        if self.holidays is None:
            return columns
        years = self._reference_years()
        every_year = range(min(spans.years.start, 1900), max(spans.years.stop, years.stop))
        yearly = self._yearly(years)
        own, end = self._own_days(every_year), spans.stops.max()
        begun = {name for name in yearly if self._began(own[name]) + self.offsets[0] < end}
        if lost := [x for x in occurring(self._own_days(spans.years), spans) if x not in begun]:
            warn(
                f"These holidays do not recur every year, and so have no column: {listed(lost)}. "
                "To give them one, pass the data as times, with steps=."
            )
        days, history = self._days(years, yearly), self._days(every_year, begun)
        for reference in self._reference_rows(rows, years):
            days = {name: days[name] for name in self._distinct(days, reference)}
        kept = [name for name in days if name in history and (history[name] < end).any()]
        return _joined(columns, {name: spans.counts(history[name]) for name in kept})

    def _began(self, days: np.ndarray) -> int:
        """A holiday's first day. One that was abolished and brought back begins anew."""
        lapses = np.flatnonzero(np.diff(days) > _LAPSE) if self.has_rules else np.zeros(0, int)
        return int(days[lapses.max(initial=-1) + 1])

    def _easter_column(self, spans: Spans) -> Named:
        if not self.easter.size:
            return {}
        sundays = Easter().time(np.array(spans.years) - 1970)
        counts = spans.counts((sundays[:, None] + self.easter).ravel())
        return {"easter": counts / self.easter.size if self.spacing.is_long else counts}

    def _own_days(self, years: range) -> Mapping[str, np.ndarray]:
        return self.holidays.by_name(years, not self.spacing.is_long) if self.holidays else {}

    def _days(self, years: range, names: set[str] | None = None) -> Named:
        """The days of these holidays, by default of all, and then those around them."""
        own = self._own_days(years)
        if self.holidays is None or not own:
            return {}
        taken = np.concatenate(list(own.values()))
        own = {name: x for name, x in own.items() if names is None or name in names}
        centres = self.holidays.by_name(years, in_lieu=False)
        # Where two holidays' windows meet, the nearer holiday comes first and keeps the day.
        around = {
            f"{name}{offset:+}": np.setdiff1d(centres[name] + offset, taken)
            for offset in sorted(filter(None, self.offsets), key=abs)
            for name in own
        }
        return _joined(own, around)

    def _reference_years(self) -> range:
        assert self.holidays is not None
        if self.holidays.years is None:
            days = np.array([day for day, _, _ in self.holidays.entries])
            return Spans(days - _LONGEST_WINDOW, days + _LONGEST_WINDOW + 1).years
        first, last = self.holidays.years
        last = min(last, max(_REFERENCE_END, first + _REFERENCE_YEARS - 1))
        return range(max(first, last + 1 - _REFERENCE_YEARS), last + 1)

    def _yearly(self, years: range) -> set[str]:
        """The holidays that come in most of the last four years, or all of the caller's own."""
        days = self._own_days(years)
        if not self.has_rules:
            return set(days)
        edges = first_days(12 * (np.arange(years.start, years.stop + 1) - 1970))
        counts = occurring(days, Spans(edges[:-1], edges[1:]))
        return {name for name, x in counts.items() if (x[-4:] > 0).mean() > 0.5}

    def _reference_rows(self, rows: DatedRows, years: range) -> list[Spans]:
        """Rows like the caller's over these years.

        A few trading days may pass for days, so they keep no column that days would not.
        """
        spacing, stamp = self.spacing, rows.stamps.min()
        first, stop = first_days(12 * (np.array([years.start, years.stop]) - 1970))
        if spacing.is_long:
            low, high = (int((day - stamp / DAY) / spacing.days) for day in (first, stop))
            found = spacing.spans(spacing.advance(stamp, np.arange(low - 3, high + 3)))
            inside = (found.stops > first) & (found.starts < stop)
            return [Spans(found.starts[inside], found.stops[inside])]
        days = np.arange(first, stop)
        open_days = days[np.isin(weekdays(days), spacing.weekdays)]
        return [Spans(days, days + 1), Spans(open_days, open_days + 1)]

    def _distinct(self, days: Named, reference: Spans) -> list[str]:
        """The events that a few years of such rows tell from the others, and from a season."""
        kept = self._easter_column(reference)
        known = [np.ones(reference.starts.size), *kept.values()]
        for name, counts in occurring(days, reference).items():
            if self.has_rules and self.spacing.months and _is_seasonal(counts, reference):
                continue
            if not (self.has_rules and any(_mostly_coincide(counts, x) for x in kept.values())):
                kept[name] = counts
        return _independent({name: x for name, x in kept.items() if name in days}, known)


def _is_seasonal(counts: np.ndarray, rows: Spans) -> bool:
    """Whether nearly every year since the holiday's first has the same counts, month by month."""
    since = slice(int(np.argmax(counts > 0)), None)
    counts, (year, month) = counts[since], np.divmod(months(rows.starts[since]), 12)
    usual = np.zeros(12)
    for each in np.unique(month):
        usual[each] = np.median(counts[month == each])
    return np.unique(year[counts != usual[month]]).size < _RARELY * np.unique(year).size


def _mostly_coincide(one: np.ndarray, other: np.ndarray) -> bool:
    shared, *own = (int(np.count_nonzero(x)) for x in (one * other, one, other))
    return 2 * shared > max(own)


def _independent(columns: Named, known: list[np.ndarray]) -> list[str]:
    """The columns that are no combination of the known ones and of those before them."""
    matrix = np.array([*known, *columns.values()], float)
    products = matrix @ matrix.T
    floors = 1e-9 * np.maximum(np.diag(products), 1)
    is_new = np.zeros(len(matrix), bool)
    for i, floor in enumerate(floors):
        if (pivot := products[i, i]) > floor:
            products -= np.outer(products[i], products[i] / pivot)
            is_new[i] = True
    return [name for name, x in zip(columns, is_new[len(known) :], strict=True) if x]


def _joined(first: Mapping[str, np.ndarray], second: Named) -> Named:
    if clash := set(first) & set(second):
        raise ValueError(f"Two regressors are named {min(clash)!r}. Rename that holiday.")
    return {**first, **second}
