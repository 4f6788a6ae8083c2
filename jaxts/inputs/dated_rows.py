"""Times that come with no values: reading them, and a frame of the caller's kind at them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import date
from typing import Annotated, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxts.annotations import TidyFrame
from jaxts.inputs.calendars import DAY, WEEK, Rows
from jaxts.inputs.columns import RawInput, any_backend, is_missing, write_column
from jaxts.inputs.grid import Keys, arrange, read_keys
from jaxts.inputs.notices import suppress_warnings
from jaxts.inputs.spacing import Frequency, infer, parse_frequency
from jaxts.inputs.spans import Label, RowSpacing
from jaxts.inputs.tables import Options, Table, is_table, split
from jaxts.inputs.times import write_times

_NO_DATES = (
    "times must be dates: a DatetimeIndex or PeriodIndex, a Series, an array or a list of dates, "
    "or a frame with a column of them (time_col=). For rows with no dates, use jt.fourier."
)
_STATE_IT = 'Pass freq=, such as "h", "D", "W" or "M".'
# Fewer rows may keep to a longer spacing by chance.
_TELLING_ROWS = 8


class DatedRows(NamedTuple):
    """Distinct times: in the caller's order, or sorted if any came twice.

    Attributes:
        observed: Whether a time has a value. All have, if no values came with them.
    """

    stamps: Annotated[np.ndarray, "row"]
    observed: Annotated[np.ndarray, "row"]
    spacing: RowSpacing
    table: Table

    def extended(self, steps: int) -> "DatedRows":
        """With so many rows more, which are not observed."""
        if steps and isinstance(self.spacing.calendar, Rows):
            raise ValueError('With freq="rows" the coming times are unknown, so steps must be 0.')
        later = self.stamps[:0]
        if steps:
            later = self.spacing.advance(self.stamps.max(), np.arange(1, steps + 1))
        observed = np.pad(self.observed, (0, steps))
        return self._replace(stamps=np.append(self.stamps, later), observed=observed)

    def frame(self, columns: Mapping[str, np.ndarray]) -> TidyFrame:
        """The columns, with the times as a pandas index or else as the first column."""
        table, kind = self.table, self.spacing.time_type
        assert table.times is not None
        name = table.times.name
        if (name or "ds") in columns:
            raise ValueError(f"A regressor and the times are both named {name or 'ds'!r}.")
        times = write_times(name or "ds", self.stamps, kind, table.backend)
        if table.backend != "pandas":
            values = [write_column(x, own, None, table.backend) for x, own in columns.items()]
            return times.to_frame().with_columns(*values).to_native()
        pandas = nw.get_native_namespace(times)
        if table.indexed:
            return pandas.DataFrame(columns, pandas.Index(times.to_native()).rename(name))
        return pandas.DataFrame({times.name: times.to_native(), **columns})


def read_dated_rows(times: RawInput, options: Options, label: Label | None) -> DatedRows:
    """The times of an index, a Series, an array, a list or a frame, and their spacing."""
    table = _table(times, options)
    if not table.rows:
        raise ValueError("times is empty.")
    keys = read_keys(table, options)
    if not keys.time_type.dated:
        raise ValueError(_NO_DATES)
    if table.is_series and keys.rows.size < table.rows:
        raise ValueError("times has a missing date.")
    spacing = _spacing(table, keys, options, label)
    observed = np.zeros(keys.times.size, bool)
    observed[keys.moments[_has_value(table, options)[keys.rows]]] = True
    order = keys.moments if keys.moments.size == keys.times.size else slice(None)
    return DatedRows(keys.times[order], observed[order], spacing, table)


def _table(times: RawInput, options: Options) -> Table:
    if hasattr(times, "to_series") and hasattr(times, "nlevels"):
        times = times.to_frame().iloc[:, :0] if times.nlevels > 1 else times.to_series()
    elif not is_table(times):
        times = _as_series(times)
    wrapped = nw.from_native(times, allow_series=True)
    if isinstance(wrapped, nw.Series):
        has_index = nw.maybe_get_index(wrapped) is not None
        is_data = has_index and (wrapped.dtype.is_numeric() or wrapped.dtype == nw.Boolean)
        if not is_data or split(times, options).times is None:
            backend = wrapped.implementation.name.lower()
            return Table({}, [], wrapped, None, has_index, True, backend, len(wrapped))
    if (table := split(times, options)).times is None:
        raise ValueError(_NO_DATES)
    return replace(table, indexed=table.indexed or table.times.name not in _names(wrapped))


def _names(wrapped: nw.Series | nw.DataFrame) -> list[str]:
    return [] if isinstance(wrapped, nw.Series) else wrapped.columns


def _as_series(times: RawInput) -> RawInput:
    values = np.asarray(times)
    if values.ndim != 1:
        raise TypeError(_NO_DATES)
    if values.dtype.kind == "M":
        values = values.astype("datetime64[us]")
    elif not all(isinstance(x, date | str) or hasattr(x, "freqstr") for x in values):
        raise TypeError(_NO_DATES)
    backend = any_backend()
    return write_column(None if backend == "pandas" else "ds", values, None, backend).to_native()


def _has_value(table: Table, options: Options) -> np.ndarray:
    target = options.get("target_col", "y")
    if "target_col" in options or target in table.columns:
        return ~is_missing(table.column(target, "the values (target_col)"))
    present = [~is_missing(x) for x in table.columns.values() if x.dtype.is_numeric()]
    return np.any(present, axis=0) if present else np.ones(table.rows, bool)


def _spacing(table: Table, keys: Keys, options: Options, label: Label | None) -> RowSpacing:
    stamps, kind, rule = keys.times, keys.time_type, _stated(table, keys, options)
    is_sparse = options.get("absent") == "zero"
    found = infer(stamps, np.array([stamps.size]), True, rule, is_sparse)
    spacing, each = RowSpacing.of(found, 0, kind, label), np.zeros(stamps.size - 1, int)
    fits = found.step[0] and (
        not each.size or found.take(each).moves(stamps[:-1], stamps[1:]).all()
    )
    if rule is not None:
        if not fits:
            raise ValueError("The times do not keep to the spacing that freq states.")
        return spacing
    # A Friday and a Monday are no rows of three days.
    is_usual = not spacing.is_long or spacing.days == 7 or spacing.months in (1, 3, 12)
    if stamps.size < (2 if is_usual else _TELLING_ROWS):
        raise ValueError(f"So few times do not show how long a row is. {_STATE_IT}")
    if not fits or (spacing.is_long and _are_scattered(stamps, spacing)):
        raise ValueError(f"The times keep to no one calendar. {_STATE_IT}")
    if keys.ids is not None and not is_sparse:
        _check_one_calendar(keys, spacing)
    return spacing


def _are_scattered(stamps: np.ndarray, spacing: RowSpacing) -> bool:
    """Whether the times lie further from their calendar than holidays would move them."""
    usual = spacing.advance(spacing.advance(stamps, 1), -1)
    return bool(np.mean(np.abs(stamps - usual) > WEEK - DAY) > 0.25)


def _stated(table: Table, keys: Keys, options: Options) -> Frequency | None:
    """The option `freq`, or else any that the times carry."""
    if (freq := options.get("freq")) is not None:
        return parse_frequency(freq, True, 1)
    assert table.times is not None
    if keys.time_type.kind == "period":
        freq = keys.time_type.detail
    elif table.indexed and (index := nw.maybe_get_index(table.times)) is not None:
        is_own = getattr(index, "freq", None) and (index == table.times.to_native()).all()
        freq = index.freq if is_own else None
    # More times show their calendar themselves, as the data's do to `fit`.
    if freq is not None and (
        keys.times.size < _TELLING_ROWS or type(freq).__name__ == "CustomBusinessDay"
    ):
        with suppress(ValueError):
            return parse_frequency(freq, True, 1)
    return None


def _check_one_calendar(keys: Keys, spacing: RowSpacing) -> None:
    """Weeks that end on different days would together look like days."""
    assert keys.ids is not None
    with suppress_warnings():
        grid = arrange(keys, None, tolerated=True)
    telling = np.flatnonzero((np.bincount(keys.series) >= _TELLING_ROWS) & ~grid.irregular)
    pairs = np.column_stack([grid.spacing.choice, grid.spacing.step])[telling]
    for index in telling[np.unique(pairs, axis=0, return_index=True)[1]]:
        own = RowSpacing.of(grid.spacing, index, keys.time_type)
        if own.is_long and own.days > 1.5 * spacing.days:
            raise ValueError(
                f"The rows of series {keys.ids.tolist()[index]!r} are {own.days:.3g} days apart, "
                "unlike the frame's times as a whole. Pass the series of each calendar apart, or "
                "state the spacing of all with freq=."
            )
