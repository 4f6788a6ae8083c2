"""The outliers that were found in some series."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from jaxts.annotations import TidyFrame
from jaxts.arguments import no_such
from jaxts.estimation.outliers import Kind
from jaxts.inputs import ragged
from jaxts.inputs.labelling import Axis, tidy
from jaxts.inputs.panel import Panel
from jaxts.inputs.times import time_text
from jaxts.results.views import Summary, Viewable, columns_grid

_NAMED = 5


class OutlierRows(NamedTuple):
    """Rows of all the series end to end; `counts` says how many each has.

    Attributes:
        positions: Each one's place in its series' window, padding included.
    """

    counts: np.ndarray
    positions: np.ndarray
    kinds: np.ndarray
    sizes: np.ndarray
    tvalues: np.ndarray

    def take(self, indices: np.ndarray) -> Self:
        rows = ragged.ranges(ragged.offsets(self.counts)[indices], self.counts[indices])
        return type(self)(self.counts[indices], *(column[rows] for column in self[1:]))


@dataclass(frozen=True, repr=False, eq=False)
class Outliers(Viewable):
    """Outliers, series by series and in order of time. `len` counts them.

    `outliers[name]` is a column: "position" in the data, from 0; "kind", which is "additive",
    "level shift" or "temporary change"; "size" at that time; and "tvalue".
    """

    _rows: OutlierRows
    _panel: Panel

    def __len__(self) -> int:
        return self._rows.positions.size

    def __getitem__(self, name: str) -> np.ndarray:
        columns = {"position": self._rows.positions, **self._columns()}
        if name not in columns:
            raise KeyError(no_such("column", name, columns))
        return columns[name].copy()

    def to_frame(self) -> TidyFrame:
        """A tidy frame with the id, the time, `kind`, `size` and `tvalue` of each outlier."""
        return tidy(self._panel, self._columns(), self._axis())

    def summary(self) -> Summary:
        if not len(self):
            return Summary.of("No outliers")
        axis, panel = self._axis(), self._panel
        columns = {} if panel.single else {"series": np.repeat(panel.ids, axis.sizes)}
        columns[axis.name or "time"] = np.array([time_text(x, axis.kind) for x in axis.stamps])
        title = f"{len(self):,} outlier{'s' if len(self) > 1 else ''}"
        return Summary.of(title, columns_grid(columns | self._columns()))

    def _brief(self) -> str:
        """For one series the largest few in words, and for a batch their number."""
        axis, sizes = self._axis(), self._rows.sizes
        if not self._panel.single:
            return f"{len(self):,} in {np.count_nonzero(axis.sizes):,} series"
        kinds, shown = self._columns()["kind"], np.sort(np.argsort(-np.abs(sizes))[:_NAMED])
        named = [
            f"{kinds[i]} of {sizes[i]:.4g} at {time_text(axis.stamps[i], axis.kind)}" for i in shown
        ]
        return "; ".join(named + [f"{len(self) - _NAMED} more"] * (len(self) > _NAMED))

    def _columns(self) -> dict[str, np.ndarray]:
        labels = np.array([kind.label for kind in Kind], object)
        rows = self._rows
        return {"kind": labels[rows.kinds], "size": rows.sizes, "tvalue": rows.tvalues}

    def _axis(self) -> Axis:
        rows, labels = self._rows, self._panel.labels
        if labels is None or not (self._panel.framed or labels.timed):
            return Axis("time", rows.positions, rows.counts)
        stamps = labels.stamps[np.repeat(labels.begins, rows.counts) + rows.positions]
        return Axis(labels.time_name, stamps, rows.counts, labels.time_type)
