"""The result of `auto_forecast`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxts.estimation.status import FIRST_UNUSABLE, status_labels
from jaxts.inputs.labelling import tidy
from jaxts.results.forecasts import Forecast
from jaxts.results.records import record, static


@dataclass(frozen=True, eq=False)
class Recipe:
    """How each series was forecast: its status, and (series, member) names and weights."""

    status: np.ndarray
    names: np.ndarray
    weights: np.ndarray

    def models(self, series: int) -> dict[str, float]:
        weights: dict[str, float] = {}
        for name, weight in zip(self.names[series], self.weights[series].tolist(), strict=True):
            if weight > 0:
                weights[name] = weights.get(name, 0) + weight
        return dict(sorted(weights.items(), key=lambda item: -item[1]))


@record
class AutoForecast(Forecast):
    """A `Forecast` that says how it was made."""

    _recipe: Recipe = static(kw_only=True)

    @property
    def models(self) -> Any:
        """The models that were combined, with their weights. For a batch, a list of those."""
        models = [self._recipe.models(i) for i in range(len(self._owner()))]
        return models[0] if self._owner().single else models

    @property
    def status(self) -> Any:
        """A `Status` label: "converged", "constant", "exact fit", "fallback", or a failure."""
        labels = status_labels(self._recipe.status)
        return str(labels[0]) if self._owner().single else labels

    @property
    def ok(self) -> Any:
        """Whether the forecasts are finite and usable."""
        ok = self._recipe.status < FIRST_UNUSABLE
        return bool(ok[0]) if self._owner().single else ok

    def to_frame(self) -> Any:
        """A tidy frame, of the caller's kind if the data came in one, with each row's status."""
        axis = self._axis()
        status = np.repeat(status_labels(self._recipe.status).astype(object), axis.sizes)
        return tidy(self._owner(), self._arrays() | {"status": status}, axis)

    def _note(self) -> str:
        if self._owner().single:
            models = "; ".join(f"{weight:.0%} {name}" for name, weight in self.models.items())
            return f"Status: {self.status}. Models: {models}."
        labels, counts = np.unique(self.status, return_counts=True)
        tally = ", ".join(f"{n:,} {label}" for label, n in zip(labels, counts, strict=True))
        return f"Status: {tally}. See .models for what was combined."
