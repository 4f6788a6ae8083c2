"""The labels that a filter's state keeps of its data: the ids, and the time of each last value."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any, Self

import cloudpickle
import numpy as np

from jaxts.annotations import PerSeries
from jaxts.inputs.future import stamps_at
from jaxts.inputs.panel import Panel


@dataclass(frozen=True)
class Latest:
    """A panel with one value for each series, and how many times each series had by then.

    Those with equal labels are equal, so that their states share a pytree structure.
    """

    panel: Panel = field(compare=False)
    times: np.ndarray = field(compare=False)
    digest: str

    @classmethod
    def of(cls, panel: Panel) -> Self:
        series, last = np.arange(len(panel)), np.maximum(panel.ends - 1, 0)
        labels, ones = panel.labels, np.ones_like(series)
        labels = labels and replace(labels, stamps=stamps_at(panel, series, last), begins=series)
        windows: dict[str, Any] = dict.fromkeys(("widths", "lengths", "counts"), ones)
        windows |= {"values": 0.0 * ones, "begins": series, "leads": 0 * ones, "labels": labels}
        if panel.regressors:
            windows |= {
                "exog": np.zeros((len(panel), len(panel.regressors))),
                "exog_begins": series,
            }
        parts = replace(panel, **windows), panel.lengths
        return cls(*parts, hashlib.sha256(cloudpickle.dumps(parts)).hexdigest())

    def at(self, rows: PerSeries, times: PerSeries) -> Panel | None:
        """These series, once each has had so many times. None if they are no longer a panel."""
        rows = np.asarray(rows).astype(int)
        if rows.ndim > (0 if self.panel.single else 1):
            return None
        panel = self.panel
        if not panel.single:
            panel = panel.take(np.atleast_1d(rows), None if rows.ndim else "single")
        labels, series = panel.labels, np.arange(len(panel))
        if labels is None or not labels.knows_future or labels.time_type.kind == "label":
            return panel
        stamps = stamps_at(panel, series, np.atleast_1d(times - self.times[rows]))
        return replace(panel, labels=replace(labels, stamps=stamps, begins=series))
