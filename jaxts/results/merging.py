"""One fit from the fits of some series each, whose models and generated regressors may differ."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxts.inputs import generated
from jaxts.inputs.panel import Panel
from jaxts.results.candidates import Candidates
from jaxts.results.state import Estimates, FitState


class Part(NamedTuple):
    """A fit, and the places of its series in a larger panel."""

    indices: np.ndarray
    state: FitState


def in_turn(states: Sequence[FitState]) -> list[Part]:
    """The fits of consecutive blocks of series."""
    ends = np.cumsum([len(state.panel) for state in states])
    return [
        Part(np.arange(end - len(x.panel), end), x) for end, x in zip(ends, states, strict=True)
    ]


def merged(panel: Panel, parts: Sequence[Part], names: tuple[str, ...]) -> FitState:
    """The fit of the panel. A series that is in several parts takes the last.

    The parts have the same settings, and no parameters but `names` and generated regressors.
    Of those, each Fourier term gets a column, and then each series' first outlier, and so on.
    """
    count, first = len(panel), parts[0].state
    parts = _without_overridden(parts, count)
    slots, slot_names = _slots([state.panel.terms for _, state in parts])
    terms = generated.unused(count, len(slot_names))
    before = len(names) - len(first.models[0].layout.scale_names)
    known = {name: i + len(slot_names) * (i >= before) for i, name in enumerate(names)}
    names = (*names[:before], *slot_names, *names[before:])
    size = len(names)
    # Unused slots are written to one more column, which is then cut off.
    values, unit = np.zeros((count, size + 1)), np.ones((count, size + 1))
    dropped = np.zeros((count, size + 1), bool)
    cov = None if first.estimates.cov is None else np.zeros((count, size + 1, size + 1))
    for (indices, state), own in zip(parts, slots, strict=True):
        series, slot = np.nonzero(own >= 0)
        terms[indices[series], own[series, slot]] = state.panel.terms[series, slot]
        places = np.tile([known.get(name, size) for name in state.names], (indices.size, 1))
        places[:, state.term_columns] = np.where(own < 0, size, before + own)
        rows, estimates = indices[:, None], state.estimates
        values[rows, places], unit[rows, places] = estimates.values, estimates.units
        if estimates.dropped is not None:
            dropped[rows, places] = estimates.dropped
        if cov is not None:
            cov[rows[..., None], places[..., None], places[:, None]] = estimates.cov
    order = np.argsort(np.concatenate([indices for indices, _ in parts]))

    def by_series(name: str, default: float | None = None) -> Any:
        rows = [getattr(state.estimates, name) for _, state in parts]
        if all(x is None for x in rows):
            return None
        pairs = zip(rows, parts, strict=True)
        return np.concatenate(
            [np.full(part.indices.size, default) if x is None else x for x, part in pairs]
        )[order]

    estimates = Estimates(
        values[:, :size],
        None if cov is None else cov[:, :size, :size],
        by_series("loglik"),
        by_series("nobs"),
        by_series("status"),
        dropped=dropped[:, :size] if dropped[:, :size].any() else None,
        origin=by_series("origin", 1.0),
        power=by_series("power"),
    ).in_units(unit[:, :size])
    result = replace(first, panel=panel.with_terms(terms, slot_names), names=names)
    return replace(result, estimates=estimates, **_choices([x for _, x in parts], order))


def _without_overridden(parts: Sequence[Part], count: int) -> list[Part]:
    owners = np.empty(count, int)
    for number, (indices, _) in enumerate(parts):
        owners[indices] = number
    kept = []
    for number, (indices, state) in enumerate(parts):
        if (rows := np.flatnonzero(owners[indices] == number)).size:
            kept.append(Part(indices[rows], state.take(rows)))
    return kept


def _slots(parts: list[generated.Terms]) -> tuple[list[np.ndarray], tuple[str, ...]]:
    """For each part, its terms' new slots, which are -1 for unused ones; and the slots' names."""
    fields = ["period", "harmonic", "kind"]
    waves = [terms[generated.is_fourier(terms)][fields].tolist() for terms in parts]
    distinct = {wave: slot for slot, wave in enumerate(sorted(set().union(*waves)))}
    slots, most = [], 0
    for terms, own in zip(parts, waves, strict=True):
        is_outlier = generated.is_outlier(terms)
        slots.append(np.where(is_outlier, len(distinct) + is_outlier.cumsum(axis=1) - 1, -1))
        slots[-1][generated.is_fourier(terms)] = [distinct[wave] for wave in own]
        most = max(most, is_outlier.sum(axis=1).max())
    named = np.array([(kind, 0, period, k) for period, k, kind in distinct], generated.TERM)
    return slots, (*map(generated.fourier_name, named), *generated.slot_names(most))


def _choices(states: list[FitState], order: np.ndarray) -> dict[str, Any]:
    """The models, the choice and the candidates, if the orders were searched for."""
    if states[0].choice is None:
        return {}
    models = tuple(dict.fromkeys(model for state in states for model in state.models))
    places = {model: place for place, model in enumerate(models)}
    choices = [np.array([places[x] for x in state.models])[state.choice] for state in states]
    tables: list[Any] = [state.candidates for state in states]
    candidates = Candidates(*map(np.concatenate, zip(*tables, strict=True))).take(order)
    return {"models": models, "choice": np.concatenate(choices)[order], "candidates": candidates}
