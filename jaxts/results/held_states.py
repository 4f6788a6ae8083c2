"""The filter states that a fit holds once it is appended to, so that it filters no value twice.

They are a cache: a fit that has none, such as one just loaded, makes them from its data.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxts.annotations import ParamTree, PyTree, Regressors, Series
from jaxts.estimation.status import FIRST_FAILURE
from jaxts.execution.mapping import map_series
from jaxts.inputs.panel import Panel
from jaxts.models.arima import is_ill_conditioned
from jaxts.models.family import Family
from jaxts.results import streaming
from jaxts.results.state import FitState, Group
from jaxts.results.streaming import State, state_kernel, state_size

# The states of one stream may hold about 1 GB. Past that, filtering again is the lesser cost.
_MOST_NUMBERS = 2**28


class Held(NamedTuple):
    """The states of a group's series, with a row for each."""

    group: Group
    states: State

    def take(self, rows: np.ndarray) -> "Held":
        group = self.group._replace(indices=self.group.indices[rows])
        return Held(group, jax.tree.map(lambda leaf: leaf[rows], self.states))

    def apply(
        self,
        function: Callable[..., PyTree],
        fit: FitState,
        panel: Panel | None,
        *extras: PyTree,
        steps: int,
    ) -> PyTree:
        """`function(model, params, y, exog, state, *extras, method=, steps=)` by series."""
        model, kind, ones = self.group.model, self.states._kind, np.ones_like(self.group.indices)
        return map_series(
            state_kernel(function, model, kind.method, steps=steps),
            Panel.of(0.0 * ones, ones, "list") if panel is None else panel,
            (fit.params(self.group), self.states, *extras),
            footprint=state_size(model, kind.method, kind.gaps) + 8 * steps,
        )


def carried_on(old: FitState, new: FitState, tails: Panel, wanted: np.ndarray) -> tuple[Held, ...]:
    """The states after `new`'s data, for those `wanted` series that can have exact ones.

    `tails` are on the model's scale, and run from each series' last old value.
    """
    result = []
    for group, gaps in _streams(old, new, wanted):
        panel = tails.take(group.indices)
        # A power of two, so that few kernels are compiled.
        steps = 1 << max(int(panel.lengths.max()) - 2, 0).bit_length()
        states = _states_of(old, group, gaps).apply(_after_first, old, panel, steps=steps)
        held = Held(group, states)
        result.append(held.take(np.flatnonzero(streaming.is_in_reach(held.states))))
    return tuple(held for held in result if held.group.indices.size)


def without_states(fit: FitState, held: Sequence[Held]) -> np.ndarray:
    """The series that have estimates, but are not among these."""
    lacks = fit.estimates.status < FIRST_FAILURE
    for group, _ in held:
        lacks[group.indices] = False
    return np.flatnonzero(lacks)


def _streams(old: FitState, new: FitState, wanted: np.ndarray) -> Iterator[tuple[Group, bool]]:
    """The series by model, and by whether the whole series would take the filter for gaps."""
    method = new.settings.method
    for group in new.groups():
        model, indices = group.model, group.indices
        if model.why_no_stream(method):
            continue
        able = wanted[indices] & (old.panel.lengths[indices] >= model.start_reach)
        gaps = new.panel.gaps[indices] | is_ill_conditioned(
            model, new.params(group), method, new.panel.lengths[indices]
        )
        for kind in (False, True):
            chosen = able & (gaps == kind)
            if 0 < chosen.sum() * state_size(model, method, kind) <= _MOST_NUMBERS:
                yield group._replace(indices=indices[chosen]), kind


def _states_of(fit: FitState, group: Group, gaps: bool) -> Held:
    """Those after the fit's data. Any that it lacks are made, and kept."""
    model, method = group.model, fit.settings.method
    alike = [x for x in fit.held if (x.group.model, x.states._kind.gaps) == (model, gaps)]
    known = np.concatenate([group.indices[:0], *(x.group.indices for x in alike)])
    if (lacking := np.setdiff1d(group.indices, known, assume_unique=True)).size:
        part = group._replace(indices=lacking)
        states = map_series(
            state_kernel(streaming.filter_state, model, method, gaps=gaps),
            fit.modelled.take(lacking),
            (fit.params(part),),
            footprint=state_size(model, method, gaps),
        )
        alike.append(Held(part, states))
        fit.hold((*fit.held, alike[-1]))
        known = np.append(known, lacking)
    states = jax.tree.map(lambda *rows: np.concatenate(rows), *(x.states for x in alike))
    order = np.argsort(known)
    rows = order[np.searchsorted(known, group.indices, sorter=order)]
    return Held(group._replace(indices=known), states).take(rows)


def _after_first(
    model: Family,
    params: ParamTree,
    y: Series,
    exog: Regressors | None,
    state: State,
    *,
    method: str,
    steps: int,
) -> State:
    new = slice(1, steps + 1)
    return streaming.extend(model, params, state, y[new], None if exog is None else exog[new])
