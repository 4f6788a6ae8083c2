"""A fit's estimates on new data, and the regressors that those data cannot identify.

`append`, `apply` and `backtest` all go through `with_data`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jaxts.annotations import Data, Exog, Regressors, Series, Values
from jaxts.estimation import likelihood
from jaxts.estimation.outliers import Kind
from jaxts.estimation.problem import Given, Plan, prepare
from jaxts.estimation.status import FIRST_FAILURE, Status, decide
from jaxts.execution.mapping import Kernel, map_series
from jaxts.execution.scheduling import check_limits
from jaxts.inputs import generated, ragged
from jaxts.inputs.extending import extend, first_positions, match_series, read_like
from jaxts.inputs.notices import warn
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import check_length
from jaxts.models.family import Family
from jaxts.results.failures import explain, screen, warn_of
from jaxts.results.held_states import Held, carried_on, without_states
from jaxts.results.state import FitState, residual_panel


def append(state: FitState, y: Data | Mapping[Any, Values], exog: Exog | None) -> FitState:
    """The state with values added after each series' last."""
    old = state.panel
    kept = old.widths if state.appended else old.leads + old.lengths
    panel, tails = extend(old, kept, y, exog)
    check_length(panel.lengths.max())
    # The old values have been checked, so only a fault in the new ones needs the whole series.
    latest = replace(state, panel=tails)
    is_sound = (_faults_of_data(latest, 1) == 0) & ~state.is_exact
    has_failed = state.estimates.status >= FIRST_FAILURE
    new = with_data(replace(state, appended=True), panel, panel.single, ~is_sound & ~has_failed)
    held = carried_on(state, new, latest.modelled, is_sound & ~has_failed)
    return _with_new_loglik(new, held).hold(held)


def apply(state: FitState, y: Data, exog: Exog | None, options: Mapping[str, Any]) -> FitState:
    """The state with other data in place of its own, and without the outliers of those."""
    shifted = _has_shifted_level(state)
    state = _without_outliers(state)
    panel = read_like(state.panel, y, exog, options)
    places = (
        np.zeros(len(panel), int) if state.panel.single else match_series(state.panel, panel, y)
    )
    warn_of(
        ["with the level from before a shift"] * int(shifted[places].sum()),
        len(panel),
        "need a look",
        "apply leaves out level shifts, so forecasts return to that level. For more of the same "
        "series, use append.",
    )
    return with_other_data(state.take(places, panel.single), panel)


def with_other_data(source: FitState, panel: Panel) -> FitState:
    """The estimates of each series of the source, on that series of the panel."""
    source = replace(source, appended=False, candidates=None)
    if source.panel.generated is not None:
        first, known = first_positions(source.panel, panel)
        if not (known | ~source.panel.has_regressor[:, len(panel.regressors) :].any(axis=1)).all():
            warn(
                "Nothing says where in the season the new data start, so the Fourier terms take "
                "them to start where the fit's data did. Give both times, or use append."
            )
        panel = panel.with_terms_of(source.panel, first)
    new = _with_new_loglik(with_data(source, panel, panel.single))
    unobserved = int(np.sum(new.status == Status.UNOBSERVED_SEASON))
    warn_of([Status.UNOBSERVED_SEASON.label] * unobserved, len(panel), "need a look")
    return new


def with_data(
    state: FitState, panel: Panel, alone: bool, doubtful: np.ndarray | None = None
) -> FitState:
    """Each series' estimates with its new data. Data that they cannot take fail the series.

    That is an error if the caller gave one series `alone`, and otherwise one warning. If only some
    series are `doubtful`, the others are not looked at.
    """
    new, before = replace(state, panel=panel), state.estimates
    for model in new.models:
        check_limits(model, new.settings.method, panel)
    least = least_counts(new)
    faults = _faults(new, least) if doubtful is None else np.zeros(len(panel), int)
    if doubtful is not None and doubtful.any():
        faults[doubtful] = _faults(new.take(np.flatnonzero(doubtful)), least[doubtful])
    newly_failed = (faults > 0) & (before.status < FIRST_FAILURE)
    if alone and newly_failed.any():
        first = int(np.argmax(newly_failed))
        if faults[first] == Status.NO_LIKELIHOOD and new.is_exact[first]:
            raise ValueError("The fit was exact, and the new values depart from it. Fit again.")
        raise ValueError(explain(panel, first, Status(faults[first]), least[first]))
    warn_of((Status(fault).label for fault in faults[newly_failed]), len(panel), "failed")
    estimates = before._replace(
        values=np.where(newly_failed[:, None], np.nan, before.values),
        status=decide({}, before.status, np.where(newly_failed, faults, Status.CONVERGED)),
    )
    return replace(new, estimates=estimates)


def least_counts(state: FitState) -> np.ndarray:
    """How many values each series needs before its model can forecast."""
    needed = [max(model.startup(state.settings.method), 1) for model in state.models]
    return np.array(needed)[state.model_places]


def collinear_regressors(panel: Panel, models: Sequence[Family]) -> np.ndarray:
    """(series, regressor): which are zero once differenced, or collinear with earlier ones."""
    collinear = np.zeros((len(panel), len(panel.regressors)), bool)
    for model in set(models) if panel.regressors else ():
        indices = np.flatnonzero([own == model for own in models])
        free = np.ones((indices.size, len(model.names(panel.regressors))), bool)
        free[:, model.layout.exog] = panel.has_regressor[indices]
        collinear[indices] = _collinear_among(free, model, panel.take(indices))
    return collinear


def collinear_parameters(state: FitState) -> np.ndarray:
    """(series, parameter): the collinear regressors among those that the fit estimates."""
    free, size = state.free(), state.exog_columns.size
    collinear = np.zeros_like(free)
    for model, indices, columns in state.groups() if size else ():
        own = free[np.ix_(indices, columns)]
        collinear[np.ix_(indices, state.exog_columns)] = _collinear_among(
            own, model, state.panel.take(indices)
        )
    return collinear


def _has_shifted_level(state: FitState) -> np.ndarray:
    """Which series have a level shift, and no difference that would follow it by itself."""
    is_stationary = np.array([not model.differences.lags for model in state.models])
    has_shift = (state.panel.terms["kind"] == Kind.LEVEL_SHIFT).any(axis=1)
    return np.asarray(has_shift & is_stationary[state.model_places])


def _without_outliers(state: FitState) -> FitState:
    panel = state.panel
    if panel.generated is None:
        return state
    terms = np.where(generated.is_outlier(panel.terms), generated.unused(), panel.terms)
    return replace(state, panel=replace(panel, generated=terms)).without_unused_terms()


def _faults_of_data(state: FitState, least: np.ndarray | int) -> np.ndarray:
    takes_gaps = np.array([model.takes_gaps(state.settings.method) for model in state.models])
    gaps = state.panel.gaps & ~takes_gaps[state.model_places]
    positive = np.array([model.needs_positive_data for model in state.models])[state.model_places]
    return decide({Status.HAS_GAPS: gaps}, screen(state.modelled, least, positive))


def _faults(state: FitState, least: np.ndarray) -> np.ndarray:
    faults = _faults_of_data(state, least)
    departs = np.zeros(len(state.panel), bool)
    if (exact := np.flatnonzero(state.is_exact & (faults == 0))).size:
        part = state.take(exact)
        errors = residual_panel(part, "raw").values
        values = np.abs(part.modelled.flat())
        # Rounding error goes with the series' largest value, whatever its units.
        largest = np.fmax.reduceat(values, ragged.offsets(part.panel.widths))
        nonzero = np.abs(errors) > 1e-9 * values + 1e-12 * np.repeat(largest, part.panel.widths)
        departs[np.repeat(exact, part.panel.widths)[nonzero]] = True
    return decide({Status.NO_LIKELIHOOD: departs}, faults)


def _with_new_loglik(state: FitState, held: Sequence[Held] = ()) -> FitState:
    """The state with the likelihood of the data that it now holds, from any filter states."""
    loglik, nobs = np.full(len(state.panel), np.nan), np.zeros(len(state.panel), int)
    for group, states in held:
        loglik[group.indices], nobs[group.indices] = states.loglik, states.nobs
    if (rest := without_states(state, held)).size:
        part = state.take(rest)
        loglik[rest] = np.where(part.is_exact, np.nan, part.apply(likelihood.loglik))
        nobs[rest] = residual_panel(part, "raw").counts
    estimates = state.estimates._replace(loglik=loglik, nobs=nobs)
    return replace(state, estimates=estimates, settings=state.settings._replace(carried=True))


def _collinear_among(free: np.ndarray, model: Family, panel: Panel) -> np.ndarray:
    plan = Plan(model, len(panel.regressors))
    options = (("plan", plan),)
    kernel = Kernel(
        _collinear,
        options,
        takes_gaps=True,
        least=plan.least_points(),
        supports_numpy=model.supports_numpy,
    )
    return np.asarray(map_series(kernel, panel, free))[:, len(model.layout.trend_names) :]


def _collinear(y: Series, exog: Regressors, free: Array, *, plan: Plan, gaps: bool) -> Array:
    problem = prepare(replace(plan, gaps=gaps), y, exog, Given(0.0 * free, free))
    return problem.collinear & (problem.status == Status.COLLINEAR_REGRESSORS)
