"""What is kept of a frame's labels."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.calendars import Rows
from jaxts.inputs.keys import Keys
from jaxts.inputs.spacing import Spacing
from jaxts.inputs.times import TimeType

Form = Literal["series", "column", "wide", "long", "list"]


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
    ids: np.ndarray
    id_types: dict[Any, Any]
    time_name: str | None
    value_name: str | None
    indexed: bool
    timed: bool
    time_type: TimeType
    options: dict[str, Any]
    stamps: np.ndarray
    begins: np.ndarray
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
