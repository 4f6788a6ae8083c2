"""What is kept of a frame's labels."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.calendar import Spacing
from jaxts.inputs.times import TimeType


@dataclass(frozen=True, eq=False)
class Labels:
    """The names and times of a panel's series, and the kind of frame they came in.

    Attributes:
        form: One Series, one column of a frame, a column each, or a long frame.
        backend: The frame library's name.
        indexed: Whether the times were a pandas index rather than a column.
        timed: Whether the stamps are times, rather than labels of rows.
        stamps: The time of every position in the panel's windows, gaps included.
        begins: Where each series' window starts in `stamps`.
    """

    form: Literal["series", "column", "wide", "long"]
    backend: str
    ids: np.ndarray
    id_name: str
    time_name: str | None
    value_name: str | None
    indexed: bool
    timed: bool
    time_type: TimeType
    date_format: str | None
    stamps: np.ndarray
    begins: np.ndarray
    spacing: Spacing

    def take(self, indices: np.ndarray, single: bool) -> Self:
        """The labels of some of the series. One series of a frame is like a column of it."""
        taken = replace(
            self,
            ids=self.ids[indices],
            begins=self.begins[indices],
            spacing=self.spacing.take(indices),
        )
        if not single or self.form in ("series", "column"):
            return taken
        if self.backend == "pandas":
            return replace(taken, form="series", indexed=True, value_name=str(taken.ids[0]))
        return replace(taken, form="column", value_name=self.value_name or str(taken.ids[0]))

    def compact(self, widths: np.ndarray) -> Self:
        stamps, begins = ragged.shrink(self.stamps, self.begins, widths)
        return replace(self, stamps=stamps, begins=begins)
