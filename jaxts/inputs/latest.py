"""The labels that a filter's state keeps of its data: the ids, and the time of each last value."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jaxts.annotations import PerSeries
from jaxts.inputs.future import stamps_at
from jaxts.inputs.panel import Panel


@dataclass(frozen=True, eq=False)
class Latest:
    """A panel with one value for each series, and how many times each series had by then."""

    panel: Panel
    times: np.ndarray

    @classmethod
    def of(cls, panel: Panel) -> Self:
        series, last = np.arange(len(panel)), np.maximum(panel.ends - 1, 0)
        labels, ones = panel.labels, np.ones_like(series)
        labels = labels and replace(labels, stamps=stamps_at(panel, series, last), begins=series)
        rows = None if panel.exog is None else np.zeros((len(panel), len(panel.regressors)))
        windows: dict[str, Any] = {
            "begins": series,
            "widths": ones,
            "lengths": ones,
            "counts": ones,
        }
        short = replace(
            panel, values=np.zeros(len(panel)), leads=0 * ones, labels=labels, **windows
        )
        return cls(
            replace(short, exog=rows, exog_begins=None if rows is None else series), panel.lengths
        )

    def describes(self, values: PerSeries) -> bool:
        """Whether these are the panel's series still, and not a part of them or JAX's."""
        shape = () if self.panel.single else (len(self.panel),)
        return isinstance(values, np.ndarray | np.generic) and values.shape == shape

    def at(self, times: PerSeries) -> Panel:
        """The panel, moved on to the time at which each series has had so many."""
        panel, labels = self.panel, self.panel.labels
        if labels is None or not labels.knows_future or labels.time_type.kind == "label":
            return panel
        stamps = stamps_at(panel, np.arange(len(panel)), np.atleast_1d(times) - self.times)
        return replace(panel, labels=replace(labels, stamps=stamps))
