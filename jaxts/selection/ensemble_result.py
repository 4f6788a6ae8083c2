"""`AutoForecast`, and the `Ensemble` behind it."""

import os
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxts.annotations import Data, Exog, PerSeries, TidyFrame, Values
from jaxts.arguments import checks_keywords, whole_number
from jaxts.estimation.status import FIRST_FAILURE, FIRST_UNUSABLE, Status, status_labels
from jaxts.fitting.picking import Picker
from jaxts.forecasting.forecasts import Forecast, check_level
from jaxts.forecasting.prediction import MAX_STEPS
from jaxts.inputs.future import Future, future_of
from jaxts.inputs.labelling import future_axis, tidy
from jaxts.inputs.panel import Panel
from jaxts.results.failures import explain, screen, warn_of
from jaxts.results.outlier_table import Outliers
from jaxts.results.records import record, static
from jaxts.results.views import Summary, Viewable
from jaxts.selection import ensemble_files, mixtures
from jaxts.selection.adjustment import RegressionData
from jaxts.selection.ensemble_state import EnsembleState
from jaxts.selection.mixtures import MixtureForecast
from jaxts.selection.periods import (
    Periods,
    calendar_notes,
    naive_lag,
    periods_text,
    plain_periods,
)

_REMEDIES = {
    Status.INFINITE_VALUE: "without their infinite values",
    Status.MISSING_REGRESSOR: "without their incomplete regressors",
}
_LATE_OUTLIER = "with an outlier at the end that may or may not last, and so wider intervals"


class Ensemble(Viewable):
    """The models behind an automatic forecast, with their weights and the data. It never changes.

    As for a `Fit`, `ensemble[i]` is one series by position, and `ensemble["id"]` one by name.
    """

    def __init__(self, state: EnsembleState) -> None:
        self._state = state

    @property
    def ids(self) -> np.ndarray:
        """The series' labels if they came in a frame, else their positions."""
        return self._state.panel.ids.copy()

    @property
    def models(self) -> dict[str, float] | list[dict[str, float]]:
        """The models that are combined, with their weights. For a batch, a list of those."""
        models = [self._state.estimates.models(i) for i in range(len(self._state.panel))]
        return models[0] if self._state.panel.single else models

    @property
    def periods(self) -> Periods | list[Periods]:
        """The seasons in use, such as (24, 168), or () for none. For a batch, a list of those."""
        periods = list(map(plain_periods, self._state.estimates.periods))
        return periods[0] if self._state.panel.single else periods

    @cached_property
    def outliers(self) -> Outliers:
        """Those that are taken out of the data, with their sizes on the data's scale."""
        return Outliers(self._state.outliers(), self._state.panel)

    @property
    def status(self) -> PerSeries:
        """A `Status` label: "converged", "constant", "exact fit", "fallback", or a failure."""
        return _labels(
            self._state.panel, mixtures.statuses(self._state.panel, self._state.estimates)
        )

    @checks_keywords
    def forecast(
        self, steps: int, exog: Exog | None = None, *, level: float | Sequence[float] = 0.95
    ) -> "AutoForecast":
        """Forecast from each series' last value, with no new estimates.

        Args:
            steps: How many steps ahead. Past those first asked for, intervals keep the last scale.
            exog: Future regressors, as for `Fit.forecast`.
            level: The intervals' coverage, or several.

        Returns:
            An `AutoForecast`, as `auto_forecast` gives.

        Examples:
            >>> import jaxts as jt
            >>> ensemble = jt.auto_forecast(jt.datasets.nile()["volume"], 2).ensemble
            >>> print(ensemble.forecast(3).mean.round(-2))
            [800. 800. 800.]
        """
        steps, level = whole_number("steps", steps, 1, MAX_STEPS), check_level(level)
        future = future_of(self._state.panel, exog, steps)
        return present(self._state, self._state.forecast(future.exog, steps, level), future)

    @checks_keywords
    def append(self, y: Data | Mapping[Any, Values], exog: Exog | None = None) -> "Ensemble":
        """Add observations, and keep the models, their estimates and their weights.

        Outliers and gaps among the new values are dealt with as the old ones were. A series is
        estimated again only if its models cannot serve: it was very short, constant or fitted
        exactly, its length has doubled, or its sign, closed days or pattern have changed.

        Args:
            y: New values, as for `Fit.append`.
            exog: Their regressors, if the ensemble has any.

        Returns:
            A new `Ensemble`, whose forecasts start after the new values.

        Examples:
            >>> import jaxts as jt
            >>> ensemble = jt.auto_forecast(jt.datasets.nile()["volume"], 2).ensemble
            >>> print(ensemble.append([1100.0, 1150.0]).forecast(1).mean.round(-2))
            [900.]
        """
        return Ensemble(self._state.append(y, exog))

    @checks_keywords
    def refit(self, *, progress: bool | None = None) -> "Ensemble":
        """New estimates, weights and calibration, as after `append`. Periods and orders stay.

        Args:
            progress: Whether to show a bar. By default it appears once the work proves long.

        Returns:
            A new `Ensemble`.

        Examples:
            >>> import jaxts as jt
            >>> ensemble = jt.auto_forecast(jt.datasets.nile()["volume"], 2).ensemble
            >>> print(ensemble.append([700.0, 650.0]).refit().status)
            converged
        """
        return Ensemble(self._state.refit(progress))

    @checks_keywords
    def simulate(
        self,
        steps: int,
        exog: Exog | None = None,
        *,
        paths: int = 1000,
        key: Array | int = 0,
        shocks: str = "model",
    ) -> np.ndarray:
        """Draw future paths, each from one of the models, with the spread of the intervals.

        Args:
            steps: How many steps ahead.
            exog: Future regressors, as for `forecast`.
            paths: How many paths for each series.
            key: A JAX random key or an integer seed.
            shocks: "model", "bootstrap", or "joint" for paths that can be summed over series,
                as for `Fit.simulate`.

        Returns:
            (paths, steps), or (series, paths, steps) for a batch.

        Examples:
            >>> import jaxts as jt
            >>> ensemble = jt.auto_forecast(jt.datasets.nile()["volume"], 2).ensemble
            >>> print(ensemble.simulate(2, paths=400).shape)
            (400, 2)
        """
        panel, options, estimates = self._state.panel, self._state.options, self._state.estimates
        steps = whole_number("steps", steps, 1, MAX_STEPS)
        prepared = mixtures.prepare(
            panel, estimates, options.holidays, future_of(panel, exog, steps).exog, steps
        )
        result = mixtures.simulate(panel, prepared, paths, key, shocks)
        return result[0] if panel.single else result

    @checks_keywords
    def select(self, ids: Hashable | Iterable[Hashable]) -> "Ensemble":
        """Pick series out of a batch by id.

        Args:
            ids: One id, or a list of them. An integer is an id here, and not a position.

        Returns:
            The `Ensemble` of that series, or of a batch for a list.

        Examples:
            >>> import pandas as pd
            >>> import jaxts as jt
            >>> flow = jt.datasets.nile()["volume"]
            >>> both = jt.auto_forecast(pd.DataFrame({"whole": flow, "half": flow / 2}), 2).ensemble
            >>> print(both.select("half").forecast(1).mean.round(-2).tolist())
            [400.0]
        """
        return Ensemble(self._picker.by_id(ids))

    @checks_keywords
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the ensemble, its data and its labels to one .npz file, for `jt.load`.

        Args:
            path: The file to write. One that exists is replaced.

        Examples:
            >>> import tempfile
            >>> import jaxts as jt
            >>> ensemble = jt.auto_forecast(jt.datasets.nile()["volume"], 2).ensemble
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     ensemble.save(f"{folder}/nile.npz")
            ...     print(jt.load(f"{folder}/nile.npz").models == ensemble.models)
            True
        """
        ensemble_files.save(self._state, path)

    def summary(self) -> Summary:
        """The status and the seasons and, for one series, the models."""
        panel = self._state.panel
        title = "Ensemble" if panel.single else f"Ensembles of {len(panel):,} series"
        return Summary.of(title, _description(self, self.status))

    def __len__(self) -> int:
        if self._state.panel.single:
            raise TypeError("An ensemble of one series has no length.")
        return len(self._state.panel)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Ensemble"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> "Ensemble":
        return Ensemble(self._picker.by_key(key))

    def __repr__(self) -> str:
        return str(self.summary())

    def __reduce__(self) -> tuple[type, tuple[EnsembleState]]:
        return Ensemble, (replace(self._state, panel=self._state.panel.compact()),)

    @cached_property
    def _picker(self) -> Picker[EnsembleState]:
        if self._state.panel.single:
            raise TypeError("An ensemble of one series has no others to pick from.")
        return Picker(self._state.panel, self._state.take, "ensemble")


@record
class AutoForecast(Forecast):
    """A `Forecast` that says how it was made.

    Attributes:
        ensemble: The `Ensemble`, which can be saved, given new values and asked again.
    """

    ensemble: Ensemble = static(kw_only=True)
    _status: tuple[int, ...] = static(kw_only=True)

    @property
    def models(self) -> dict[str, float] | list[dict[str, float]]:
        """The models that were combined, with their weights. For a batch, a list of those."""
        return self.ensemble.models

    @property
    def periods(self) -> Periods | list[Periods]:
        """The seasons used, such as (24, 168), or () for none. For a batch, a list of those."""
        return self.ensemble.periods

    @property
    def outliers(self) -> Outliers:
        """Those that were taken out of the data, with their sizes on the data's scale."""
        return self.ensemble.outliers

    @property
    def status(self) -> PerSeries:
        """A `Status` label: "converged", "constant", "exact fit", "fallback", or a failure."""
        return _labels(self._owner(), np.array(self._status))

    @property
    def ok(self) -> PerSeries:
        """Whether the forecasts are finite and usable."""
        ok = np.array(self._status) < FIRST_UNUSABLE
        return bool(ok[0]) if self._owner().single else ok

    def to_frame(self) -> TidyFrame:
        """A tidy frame, of the caller's kind if the data came in one, with each row's status."""
        axis = self._axis()
        status = np.repeat(status_labels(np.array(self._status)).astype(object), axis.sizes)
        return tidy(self._owner(), self._arrays() | {"status": status}, axis)

    def _note(self) -> str:
        found = f" Outliers: {self.outliers._brief()}." if len(self.outliers) else ""
        return _description(self.ensemble, self.status) + found


def present(state: EnsembleState, mixed: MixtureForecast, future: Future) -> AutoForecast:
    """The labelled result. It raises for one series that failed, and otherwise warns once."""
    panel, forecast, steps = state.panel, mixed.forecast, mixed.forecast._mean.shape[-1]
    lags = naive_lags(state)
    _report(state, mixed, lags)
    if panel.single:
        forecast = jax.tree.map(lambda leaf: leaf[0], forecast)
    span = None if future.stamps is None else future_axis(panel, steps, future.stamps)
    labelled = replace(forecast, _panel=panel, _span=span, _period=lags)
    return AutoForecast(
        **vars(labelled),
        ensemble=Ensemble(state),
        _status=tuple(mixed.status.tolist()),
    )


def naive_lags(state: EnsembleState) -> tuple[int, ...]:
    found = enumerate(map(plain_periods, state.estimates.periods))
    return tuple(naive_lag(state.panel, i, state.options.periods, x) for i, x in found)


def _labels(panel: Panel, status: np.ndarray) -> PerSeries:
    labels = status_labels(status)
    return str(labels[0]) if panel.single else labels


def _description(ensemble: Ensemble, status: PerSeries) -> str:
    estimates = ensemble._state.estimates
    periods = [periods_text(plain_periods(x)) for x in estimates.periods]
    if ensemble._state.panel.single:
        models = "; ".join(f"{weight:.0%} {name}" for name, weight in estimates.models(0).items())
        return f"Status: {status}. Periods: {periods[0]}. Models: {models}."
    statuses = ", ".join(f"{n:,} {label}" for label, n in sorted(Counter(status.tolist()).items()))
    seasons = ", ".join(f"{text} ({n:,} series)" for text, n in Counter(periods).most_common(6))
    return f"Status: {statuses}. Periods: {seasons}. See .models for what was combined."


def _report(state: EnsembleState, mixed: MixtureForecast, lags: tuple[int, ...]) -> None:
    panel, status, faults = state.panel, mixed.status, screen(state.panel, 1)
    failed = status >= FIRST_FAILURE
    if panel.single and failed[0]:
        raise ValueError(explain(panel, 0, Status(status[0])))
    reasons = [Status(code).label for code in status[failed].tolist()]
    reasons += [f"forecast {_REMEDIES[x]}" for x in faults[~failed].tolist() if x in _REMEDIES]
    for index in np.flatnonzero((status == Status.FALLBACK) & bool(panel.regressors)).tolist():
        if RegressionData.of(
            panel, index, state.estimates.pilot_of(index), None
        ).has_too_many_regressors:
            reasons.append("forecast without regressors, which are too many for their values")
    advice = ["See the result's status."] * bool(reasons)
    advice += ["See the result's outliers."] * bool(mixed.ends_in_outlier.any())
    reasons += [_LATE_OUTLIER] * int(mixed.ends_in_outlier.sum())
    reasons += calendar_notes(panel, state.options.periods or ())
    for index in np.flatnonzero(panel.gaps & ~failed).tolist():
        seen = np.flatnonzero(~np.isnan(panel.series(index))) % lags[index]
        if np.unique(seen).size < lags[index] <= panel.lengths[index] / 2:
            reasons.append("with a season that was never observed, whose forecasts are a guess")
    warn_of(reasons, len(panel), "need a look", " ".join(advice))
