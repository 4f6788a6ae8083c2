"""The local days that dated rows cover."""

from typing import Annotated, Literal, NamedTuple, Self

import numpy as np

from jaxts.inputs import calendars as kinds
from jaxts.inputs.calendars import DAY, WEEK, Calendar, first_days, months, weekdays
from jaxts.inputs.spacing import Spacing
from jaxts.inputs.times import TimeType, local_stamps

Label = Literal["start", "end"]


class Spans(NamedTuple):
    """Each row's first day and the day after its last, counted from 1970."""

    starts: Annotated[np.ndarray, "row"]
    stops: Annotated[np.ndarray, "row"]

    def counts(self, days: np.ndarray) -> np.ndarray:
        """How many of these sorted days each row covers."""
        return (np.searchsorted(days, self.stops) - np.searchsorted(days, self.starts)) * 1.0

    @property
    def years(self) -> range:
        """The years that the rows touch."""
        first, last = months(np.array([self.starts.min(), self.stops.max() - 1])) // 12 + 1970
        return range(first, last + 1)


class RowSpacing(NamedTuple):
    """The spacing of one series' rows.

    Attributes:
        label: Which end of a row that is longer than a day its time marks. None goes by custom.
    """

    calendar: Calendar
    step: int
    time_type: TimeType
    label: Label | None = None

    @classmethod
    def of(cls, spacing: Spacing, index: int, kind: TimeType, label: Label | None = None) -> Self:
        calendar = spacing.calendars[spacing.choice[index]]
        label = "start" if kind.kind == "period" else label
        return cls(calendar, max(int(spacing.step[index]), 1), kind, label)

    @property
    def months(self) -> int:
        """The months in a row, or 0 if rows are not whole months."""
        return self.step if isinstance(self.calendar, kinds.Months | kinds.MonthlyWeekday) else 0

    @property
    def days(self) -> float:
        """The mean time from one row to the next."""
        ends = self.calendar.time(np.array([0, 240]))
        return float(ends[1] - ends[0]) * self.calendar.grain * self.step / (240 * DAY)

    @property
    def is_long(self) -> bool:
        """Whether a row covers several days. A closed day belongs to no row."""
        calendar = self.calendar
        has_closures = isinstance(calendar, kinds.TradingDays) or (
            isinstance(calendar, kinds.Cycle) and calendar.period <= WEEK
        )
        return not (has_closures and self.step == 1) and self.days > 1

    @property
    def weekdays(self) -> tuple[int, ...]:
        """The days of the week on which rows of a day or less can fall, from Monday."""
        if isinstance(self.calendar, kinds.TradingDays):
            return self.calendar.weekdays
        if isinstance(self.calendar, kinds.Cycle) and self.calendar.period == WEEK:
            local = local_stamps(np.array(self.calendar.slots), self.time_type)
            return tuple(np.unique(weekdays(local // DAY)).tolist())
        return tuple(range(7))

    def advance(self, stamps: np.ndarray, count: np.ndarray | int) -> np.ndarray:
        stamps, count = np.broadcast_arrays(stamps, count)
        return Spacing.of(self.calendar, stamps.size, self.step).advance(stamps, count)

    def spans(self, stamps: np.ndarray) -> Spans:
        """The days that the rows with these times cover."""
        days = self._local_days(stamps)
        if not self.is_long:
            return Spans(days, days + 1)
        if self.months:
            return self._month_spans(days)
        # A holiday may have moved a time off its usual day, so come back to it from the next.
        following = self.advance(stamps, 1)
        usual, following = (self._local_days(x) for x in (self.advance(following, -1), following))
        if (self.label or self._usual_label(usual, following)) == "start":
            return Spans(usual, following)
        return Spans(self._local_days(self.advance(stamps, -1)) + 1, usual + 1)

    def _local_days(self, stamps: np.ndarray) -> np.ndarray:
        return local_stamps(stamps, self.time_type) // DAY

    def _usual_label(self, days: np.ndarray, following: np.ndarray) -> Label:
        """Weeks are dated by their Monday, or else by their last day."""
        if isinstance(self.calendar, kinds.DaysOfMonth):
            return "end" if kinds.MONTH_END in self.calendar.days else "start"
        are_weeks = not (following[0] - days[0]) % 7
        return "end" if are_weeks and weekdays(days[0]) else "start"

    def _month_spans(self, days: np.ndarray) -> Spans:
        """Whole months: from a time early in a month, up to one late in it, or else around it."""
        month, day = months(days), getattr(self.calendar, "day", 1)
        label = self.label or ("start" if 0 < day < 8 else None if 0 < day < 22 else "end")
        first = month - {"start": 0, "end": self.step - 1, None: month % self.step}[label]
        return Spans(first_days(first), first_days(first + self.step))
