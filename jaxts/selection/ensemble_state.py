"""An ensemble's data and estimates, and the work that is done on them block by block."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import jax
import numpy as np

from jaxts.annotations import Data, Exog, PyTree, Values
from jaxts.estimation.status import FIRST_FAILURE, Status
from jaxts.execution.padding import put_rows
from jaxts.execution.workers import concatenate, map_blocks
from jaxts.forecasting.forecasts import Level
from jaxts.inputs.extending import extend
from jaxts.inputs.notices import suppress_warnings
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import check_length
from jaxts.results.boxcox import extremes
from jaxts.results.outlier_table import OutlierRows
from jaxts.selection import mixtures
from jaxts.selection.adjustment import Adjustment, RegressionData
from jaxts.selection.ensemble import EnsembleEstimates, Options, estimate_ensemble
from jaxts.selection.mixtures import MixtureForecast
from jaxts.selection.periods import MAX_HISTORY
from jaxts.selection.pilot import are_seasonal

T = TypeVar("T")
_BLOCK_SIZE, _POINTS_A_BLOCK = 2048, 2**19
# With fewer, each new value may change the models.
_FEW_VALUES = 10


@dataclass(frozen=True, eq=False)
class EnsembleState:
    """What an `Ensemble` holds.

    Attributes:
        appended: Whether NaN at a series' end were appended, and so await more values.
    """

    panel: Panel
    options: Options
    estimates: EnsembleEstimates
    appended: bool = False

    @classmethod
    def first(
        cls,
        options: Options,
        panel: Panel,
        future: np.ndarray | None,
        steps: int,
        level: Level,
        executor: Executor | None = None,
        progress: bool | None = False,
    ) -> tuple[Self, MixtureForecast]:
        """A new ensemble and its forecast, which the workers make while they have the data."""
        work = partial(_estimate_and_forecast, options, steps, level)
        estimates, mixed = _by_blocks(work, panel, future, steps, executor, progress)
        return cls(panel, options, estimates), mixed

    @classmethod
    def fitted_to(
        cls, options: Options, panel: Panel, executor: Executor | None, progress: bool | None
    ) -> Self:
        estimates = _by_blocks(
            partial(estimate_ensemble, options), panel, executor=executor, progress=progress
        )
        return cls(panel, options, estimates)

    def forecast(self, future: np.ndarray | None, steps: int, level: Level) -> MixtureForecast:
        work = partial(_forecast, self.options, steps, level)
        return _by_blocks(work, self.panel, (self.estimates, future), steps)

    def outliers(self) -> OutlierRows:
        """With their sizes on the data's scale."""
        each = enumerate(
            zip(self.estimates.adjustments, self.estimates.power.tolist(), strict=True)
        )
        rows = [
            (x.first + x.times, x.kinds, x.on_data_scale(self.panel.series(i), power), x.tvalues)
            for i, (x, power) in each
        ]
        counts = np.array([x.times.size for x in self.estimates.adjustments])
        return OutlierRows(counts, *map(np.concatenate, zip(*rows, strict=True)))

    def refit(self, progress: bool | None) -> Self:
        work = partial(estimate_ensemble, self.options)
        return replace(
            self, estimates=_by_blocks(work, self.panel, self.estimates, progress=progress)
        )

    def append(self, y: Data | Mapping[Any, Values], exog: Exog | None) -> Self:
        old = self.panel
        panel, _ = extend(old, old.widths if self.appended else old.leads + old.lengths, y, exog)
        check_length(panel.lengths.max())
        return replace(self.with_data(panel), appended=True)

    def with_data(self, panel: Panel) -> Self:
        """The estimates with longer series. Those that no longer suit are estimated anew."""
        estimates, (least, greatest) = jax.tree.map(np.copy, self.estimates), extremes(panel)
        has_more = (panel.ends > self.panel.ends) & (panel.counts > self.panel.counts)
        is_stale = has_more & (
            (estimates.weights[:, -1] > 0)
            | (estimates.status >= FIRST_FAILURE)
            | (estimates.status == Status.EXACT_FIT)
            | ((estimates.status == Status.CONSTANT) & (least < greatest))
            | (estimates.length < _FEW_VALUES)
            | (np.minimum(panel.lengths, MAX_HISTORY) >= 2 * estimates.length)
        )
        with suppress_warnings():
            for i in np.flatnonzero(has_more & ~is_stale).tolist():
                estimates.adjustments[i], is_stale[i] = self._extended(panel, i)
        if (stale := np.flatnonzero(is_stale)).size:
            put_rows(
                estimates,
                stale,
                _by_blocks(partial(estimate_ensemble, self.options), panel.take(stale)),
            )
        return replace(self, panel=panel, estimates=estimates)

    def _extended(self, panel: Panel, index: int) -> tuple[Adjustment, bool]:
        """A series' adjustment with its new values, and whether its models no longer suit."""
        pilot, old = self.estimates.pilot_of(index), self.estimates.adjustments[index]
        source = RegressionData.of(panel, index, pilot, self.options.holidays)
        new = old.extended(source)
        has_changed = bool(are_seasonal(new.times, pilot.lag).any())
        is_transformed = (self.estimates.members.power[index] < 1).any()
        has_changed |= bool(is_transformed and (new.values <= 0).any())
        if (panel.series(index) == 0).any():
            closed = RegressionData.of(self.panel, index, pilot, self.options.holidays).is_closed
            has_changed |= (closed != source.is_closed[: closed.size]).any()
        return new, has_changed

    def take(self, indices: np.ndarray, single: bool = False) -> Self:
        panel = self.panel.take(indices, "single" if single else None)
        return replace(self, panel=panel, estimates=self.estimates.take(indices))


def _by_blocks(
    work: Callable[[Panel, PyTree], T],
    panel: Panel,
    extras: PyTree = None,
    steps: int = 0,
    executor: Executor | None = None,
    progress: bool | None = False,
) -> T:
    most = int(np.clip(_POINTS_A_BLOCK // (panel.lengths.max() + steps + 1), 32, _BLOCK_SIZE))
    blocks = map_blocks(
        partial(_quietly, work),
        panel,
        extras,
        most=most,
        executor=None if panel.single else executor,
        progress=progress,
        with_labels=True,
    )
    return concatenate(blocks)


def _quietly(work: Callable[[Panel, PyTree], T], panel: Panel, extras: PyTree) -> T:
    with suppress_warnings():
        return work(panel, extras)


def _estimate_and_forecast(
    options: Options, steps: int, level: Level, panel: Panel, future: np.ndarray | None
) -> tuple[EnsembleEstimates, MixtureForecast]:
    estimates = estimate_ensemble(options, panel)
    return estimates, _forecast(options, steps, level, panel, (estimates, future))


def _forecast(
    options: Options,
    steps: int,
    level: Level,
    panel: Panel,
    extras: tuple[EnsembleEstimates, np.ndarray | None],
) -> MixtureForecast:
    prepared = mixtures.prepare(panel, extras[0], options.holidays, extras[1], steps)
    return mixtures.forecast(panel, prepared, level)
