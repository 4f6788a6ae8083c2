"""The checked form that every kind of input is read into, with what is kept of its labels."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np

from jaxts.inputs import generated, ragged
from jaxts.inputs.calendars import Rows
from jaxts.inputs.columns import ColumnType
from jaxts.inputs.grid import Keys
from jaxts.inputs.spacing import Spacing
from jaxts.inputs.times import TimeType

Form = Literal["series", "column", "wide", "long", "list"]
Layout = Literal["single", "array", "list"]

MAX_LENGTH = 10_000_000
MAX_REGRESSORS = 400
_BY_SERIES = (
    *("begins", "widths", "faults", "leads", "lengths", "counts"),
    *("exog_begins", "series_names", "generated"),
)


@dataclass(frozen=True, eq=False)
class Labels:
    """The names and times of a panel's series, and the kind of frame they came in.

    Attributes:
        form: One Series, one column of a frame, a column each, a long frame, or a list of Series.
        backend: The frame library's name.
        id_types: The type of each column of ids, by name. Empty if the series have no ids.
        indexed: Whether the times were a pandas index rather than a column.
        timed: Whether the stamps are times, rather than labels of rows.
        options: The frame options that also hold for later data.
        stamps: The time of every position in the panel's windows, gaps included.
        begins: Where each series' window starts in `stamps`.
    """

    form: Form
    backend: str
    ids: Annotated[np.ndarray, "series"]
    id_types: dict[Hashable, ColumnType]
    time_name: str | None
    value_name: str | None
    indexed: bool
    timed: bool
    time_type: TimeType
    options: dict[str, Any]
    stamps: Annotated[np.ndarray, "stamp"]
    begins: Annotated[np.ndarray, "series"]
    spacing: Spacing

    @property
    def knows_future(self) -> bool:
        """Whether the times after the series follow from those in it."""
        return not (self.timed and Rows() in self.spacing.calendars)

    @property
    def absent_is_zero(self) -> bool:
        return self.options.get("absent") == "zero"

    def keys(self, series: np.ndarray, stamps: np.ndarray) -> Keys:
        """These series at these times, to look for in another input."""
        ids = self.ids if self.id_types or self.form == "list" else None
        return Keys.of(ids, series, stamps, self.time_type)._replace(id_names=tuple(self.id_types))

    def frame_options(self) -> dict[str, Any]:
        """The options that read another frame like the one these labels came from."""
        options = {"id_col": list(self.id_types) or "unique_id", "time_col": self.time_name}
        if self.form in ("long", "column"):
            options["target_col"] = self.value_name
        return options | self.options

    def take(self, indices: np.ndarray, single: bool) -> Self:
        """The labels of some of the series. One series of a frame is like a column of it."""
        taken = replace(
            self,
            ids=self.ids[indices],
            begins=self.begins[indices],
            spacing=self.spacing.take(indices),
        )
        if not single or self.form in ("series", "column", "list"):
            return taken
        if self.backend == "pandas":
            options = taken.frame_options() if self.form == "long" else self.options
            name = str(taken.ids[0])
            return replace(taken, form="series", indexed=True, value_name=name, options=options)
        return replace(taken, form="column", value_name=self.value_name or str(taken.ids[0]))

    def compact(self, widths: np.ndarray) -> Self:
        stamps, begins = ragged.shrink(self.stamps, self.begins, widths)
        return replace(self, stamps=stamps, begins=begins)


@dataclass(frozen=True, eq=False)
class Panel:
    """Series as windows on one float64 buffer, so that taking some copies no data.

    Attributes:
        begins: Where each series' window starts in `values`.
        widths: The windows' lengths, padding included.
        layout: Whether the caller gave one series, a rectangle or a list.
        exog: The rows of the caller's regressors. Series that share regressors share rows.
        exog_begins: Where each series' window starts in `exog`.
        regressors: The names of the columns of `exog`, and then of the generated regressors.
        generated: The terms of `generated.py`, if there are any.
        categories: The levels of each categorical regressor. All but the first have a dummy.
        unobserved: Their other levels, which came only with missing values. Those rows are NaN.
        series_names: The names of Series that came alone or in a list, if all have their own.
        faults: For each series, the `Status` of a failure to read it, or 0. Those have no numbers.
        leads: How many NaN each window starts with.
        lengths: From each series' first number to its last.
        counts: How many numbers each series has.
    """

    #: What a summary calls one of its rows, and several.
    nouns: ClassVar[tuple[str, str]] = "series", "series"

    values: Annotated[np.ndarray, "position"]
    begins: Annotated[np.ndarray, "series"]
    widths: Annotated[np.ndarray, "series"]
    layout: Layout
    faults: Annotated[np.ndarray, "series"]
    leads: Annotated[np.ndarray, "series"]
    lengths: Annotated[np.ndarray, "series"]
    counts: Annotated[np.ndarray, "series"]
    exog: Annotated[np.ndarray, "row regressor"] | None = None
    exog_begins: Annotated[np.ndarray, "series"] | None = None
    regressors: tuple[str, ...] = ()
    labels: Labels | None = None
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)
    unobserved: dict[str, tuple[str, ...]] = field(default_factory=dict)
    series_names: Annotated[np.ndarray, "series"] | None = None
    generated: Annotated[np.ndarray, "series slot"] | None = None

    @classmethod
    def of(cls, values: np.ndarray, widths: np.ndarray, layout: Layout, **rest: Any) -> Self:
        """A panel of series that lie end to end in `values`."""
        begins = ragged.offsets(widths)
        faults = rest.pop("faults", np.zeros(widths.size, np.int32))
        trimmed = ragged.trim(values, begins, widths)
        return cls(values, begins, widths, layout, faults, *trimmed, **rest)

    def __len__(self) -> int:
        return self.begins.size

    @property
    def single(self) -> bool:
        return self.layout == "single"

    @property
    def framed(self) -> bool:
        """Whether results go back in a Series or a frame."""
        return self.labels is not None and self.labels.form != "list"

    @property
    def named(self) -> bool:
        """Whether the series came with ids."""
        return self.labels is not None and bool(self.labels.id_types)

    @property
    def timed(self) -> bool:
        return self.labels is not None and self.labels.timed

    @property
    def ends(self) -> np.ndarray:
        """The position after each series' last number; for one with none, after its window."""
        return np.where(self.lengths > 0, self.leads + self.lengths, self.widths)

    @property
    def gaps(self) -> np.ndarray:
        return self.counts < self.lengths

    @property
    def terms(self) -> np.ndarray:
        """(series, slot): the generated regressors, with no slots if there are none."""
        return generated.unused(len(self), 0) if self.generated is None else self.generated

    @property
    def given_regressors(self) -> tuple[str, ...]:
        """The names of the caller's own regressors."""
        slots = 0 if self.generated is None else self.generated.shape[1]
        return self.regressors[: len(self.regressors) - slots]

    @property
    def has_regressor(self) -> np.ndarray:
        """(series, regressor): False for the slots that a series does not use."""
        given = np.ones((len(self), len(self.given_regressors)), bool)
        return np.hstack([given, generated.is_used(self.terms)])

    def name(self, index: int) -> str:
        """How a message refers to one series."""
        return repr(self.ids[index : index + 1].tolist()[0])

    def whose(self, index: int) -> str:
        """The words that add a series to a message, if there are several."""
        return "" if self.single else f" of series {self.name(index)}"

    @property
    def ids(self) -> np.ndarray:
        return np.arange(len(self)) if self.labels is None else self.labels.ids

    @property
    def names(self) -> np.ndarray | None:
        """What another input may call the series: their ids, or else their Series' names."""
        return self.ids if self.named else self.series_names

    def frame_options(self) -> dict[str, Any]:
        """The options that read another frame like the panel's own; none if it had no labels."""
        return self.labels.frame_options() if self.labels else {}

    def series(self, index: int) -> np.ndarray:
        """One window, padding included."""
        return self.values[self.begins[index] :][: self.widths[index]]

    def take(self, indices: np.ndarray, layout: Layout | None = None) -> Self:
        """Some of the series."""
        taken = {name: x[indices] for name in _BY_SERIES if (x := getattr(self, name)) is not None}
        labels = self.labels and self.labels.take(indices, layout == "single")
        return replace(self, layout=layout or self.layout, labels=labels, **taken)

    def windows(
        self, indices: np.ndarray, starts: np.ndarray, stops: np.ndarray, with_labels: bool = False
    ) -> Self:
        """Parts of series, with positions counted from each one's first number."""
        shift = self.leads[indices] + starts
        begins, widths = self.begins[indices] + shift, stops - starts
        leads, lengths, counts = ragged.trim(self.values, begins, widths)
        source = replace(self, labels=self.labels if with_labels else None, series_names=None)
        taken = source.take(indices, "list")
        return replace(
            taken,
            labels=taken.labels and replace(taken.labels, begins=taken.labels.begins + shift),
            generated=None if self.generated is None else generated.shifted(taken.terms, shift),
            begins=begins,
            widths=widths,
            leads=leads,
            lengths=lengths,
            counts=counts,
            exog_begins=None if self.exog_begins is None else self.exog_begins[indices] + shift,
        )

    def with_values(self, values: np.ndarray) -> Self:
        """Other series of the same widths, end to end, with the same labels and regressors."""
        begins = ragged.offsets(self.widths)
        leads, lengths, counts = ragged.trim(values, begins, self.widths)
        return replace(
            self, values=values, begins=begins, leads=leads, lengths=lengths, counts=counts
        )

    def without_exog(self) -> Self:
        bare = self.without_terms()
        return replace(
            bare, exog=None, exog_begins=None, regressors=(), categories={}, unobserved={}
        )

    def with_terms(self, terms: np.ndarray, names: Sequence[str] | None = None) -> Self:
        """The panel with these generated regressors, in place of any that it has."""
        names = generated.slot_names(terms.shape[1]) if names is None else names
        regressors = *self.given_regressors, *names
        return replace(self, regressors=regressors, generated=terms if names else None)

    def with_terms_of(self, other: "Panel", first: np.ndarray | None = None) -> Self:
        """With those of another panel, where these series begin at its positions `first`."""
        terms = other.terms if first is None else generated.shifted(other.terms, first)
        return self.with_terms(terms, other.regressors[len(other.given_regressors) :])

    def without_terms(self) -> Self:
        if self.generated is None:
            return self
        return replace(self, regressors=self.given_regressors, generated=None)

    def regressor(self, index: int) -> np.ndarray:
        """One regressor over the windows, end to end."""
        if (slot := index - len(self.given_regressors)) >= 0:
            terms = np.repeat(self.terms[:, slot], self.widths)[:, None]
            return generated.columns(terms, ragged.ranks(self.widths)[:, None]).ravel()
        assert self.exog is not None and self.exog_begins is not None
        return ragged.gather(self.exog[:, index], self.exog_begins, self.widths)

    def rows_ahead(self, given: np.ndarray | None, steps: int) -> np.ndarray | None:
        """(series, steps, k): the caller's future regressors, and then the generated ones."""
        if self.generated is None:
            return given
        rows = generated.columns(self.generated, self.ends[:, None] + np.arange(steps))
        return rows if given is None else np.concatenate([given, rows], axis=-1)

    def flat(self) -> np.ndarray:
        """The windows, end to end."""
        return ragged.gather(self.values, self.begins, self.widths)

    def dates(self) -> np.ndarray:
        """For the windows end to end, numbers that are equal where series meet in time.

        They are stamps where the data have times. Otherwise they count back from each window's
        end, so that the columns of a matrix are dates.
        """
        if self.labels is not None and self.labels.timed:
            return ragged.gather(self.labels.stamps, self.labels.begins, self.widths)
        return ragged.ranges(-self.widths, self.widths)

    def compact(self) -> Self:
        """The same panel on buffers that hold nothing else."""
        values, begins = ragged.shrink(self.values, self.begins, self.widths)
        panel = replace(self, values=values, begins=begins)
        if self.exog is not None and self.exog_begins is not None:
            exog, exog_begins = ragged.shrink(self.exog, self.exog_begins, self.widths)
            panel = replace(panel, exog=exog, exog_begins=exog_begins)
        return replace(panel, labels=self.labels and self.labels.compact(self.widths))

    def block(
        self, indices: np.ndarray, rows: int, size: int
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Series as (rows, size) and regressors as (rows, size, k), left-aligned on NaN."""
        leads, lengths = self.leads[indices], self.lengths[indices]
        y = _rectangle(self.values, self.begins[indices] + leads, lengths, rows, size)
        exog = None
        if self.exog is not None and self.exog_begins is not None:
            exog = _rectangle(self.exog, self.exog_begins[indices] + leads, lengths, rows, size)
        if self.generated is None:
            return y, exog
        time, own = np.arange(lengths.max(initial=0)), self.generated[indices]
        made = np.full((rows, size, own.shape[1]), np.nan)
        made[: len(own), : time.size] = np.where(
            (time < lengths[:, None])[..., None],
            generated.columns(own, leads[:, None] + time),
            np.nan,
        )
        return y, made if exog is None else np.concatenate([exog, made], axis=-1)

    def dense(self) -> tuple[np.ndarray, np.ndarray | None]:
        """All the windows as (series, time) and regressors as (series, time, k)."""
        whole = replace(self, leads=np.zeros_like(self.leads), lengths=self.widths)
        return whole.block(np.arange(len(self)), len(self), int(self.widths.max()))


def _rectangle(
    buffer: np.ndarray, begins: np.ndarray, lengths: np.ndarray, rows: int, size: int
) -> np.ndarray:
    if buffer.ndim == 1 and lengths.size == rows > 1 and (lengths == size).all():
        return np.asarray(np.lib.stride_tricks.sliding_window_view(buffer, size)[begins])
    block = np.full((rows, size, *buffer.shape[1:]), np.nan)
    for row, (begin, length) in enumerate(zip(begins.tolist(), lengths.tolist(), strict=True)):
        block[row, :length] = buffer[begin : begin + length]
    return block
