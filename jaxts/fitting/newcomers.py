"""Series that take a population's values and add nothing to them: new, constant or very short ones.

Their own parameters come from a separate fit that holds the others.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxts.annotations import Data, Exog
from jaxts.backend import on_numpy
from jaxts.estimation.problem import Given, Plan
from jaxts.estimation.status import FIRST_FAILURE, Status, decide
from jaxts.execution.padding import with_rows
from jaxts.execution.scheduling import Task, check_limits, estimate
from jaxts.fitting.population_passes import with_unknown
from jaxts.inputs import ragged
from jaxts.inputs.alignment import find_ids, find_series
from jaxts.inputs.extending import read_like
from jaxts.inputs.groups import group_labels
from jaxts.inputs.panel import Panel
from jaxts.models.family import Family
from jaxts.models.sample import design
from jaxts.pooling.roles import Pool, Role
from jaxts.results import updating
from jaxts.results.failures import report_failures
from jaxts.results.state import Estimates, FitState
from jaxts.stats.transforms import choose_scales

# The share of a standard error by which common values move, to see how own ones follow.
_NUDGE = 0.01
# So many degrees of freedom leave an interval as the model has it.
_UNCALIBRATED = 1e9


def apply(state: FitState, y: Data, exog: Exog | None, options: Mapping[str, Any]) -> FitState:
    """`Fit.apply` for a batch with a population, which also serves series that it has not seen."""
    panel = read_like(state.panel, y, exog, options)
    places = find_series(panel, state.panel, same=True)
    if places is None:
        is_same = len(panel) == len(state.panel) and not panel.single
        places = np.arange(len(panel)) if is_same else np.full(len(panel), -1)
    source = state.take(np.maximum(places, 0), panel.single)
    if (new := np.flatnonzero(places < 0)).size:
        check_limits(state.models[0], state.settings.method, panel)
        group = _groups_of(state, panel, y, {**state.panel.frame_options(), **options})[new]
        found = with_population_values(_blank(state, panel.take(new), group))
        status = found.estimates.status
        report_failures(found.panel, status, updating.least_counts(found)[0], (), 0 * status)
        source = replace(source, estimates=with_rows(source.estimates, new, found.estimates))
    return updating.with_other_data(source, panel)


def with_population_values(state: FitState) -> FitState:
    """The state with new estimates. Only its held values and its groups are read."""
    populations, old = state.populations, state.estimates
    assert populations is not None and old.group is not None
    pool, group = pool_of(state), np.maximum(old.group, 0)
    is_lost = (old.group < 0) | (populations.status[group] >= FIRST_FAILURE)
    held = np.where(state.present(), old.values, 0)
    values, spread = (
        np.where(state.free(), populations.values[group], held),
        populations.spread[group],
    )
    weight = np.ones_like(values)
    if (pool.pooled & (pool.levels | pool.sizes)).any():
        values, spread, weight = _given_the_data(state, pool, values, spread)

    nudges = np.zeros((1, *values.shape))
    if pool.plan.cov is not None and populations.cov is not None:
        common = populations.cov[group] * weight[:, None] * weight[..., None]
        common = common + spread[:, None] ** 2 * np.eye(len(pool.roles))
        nudges = np.concatenate([nudges, _square_root(common)[-pool.common.sum() :]])
    copies = state.take(np.tile(np.arange(len(values)), len(nudges)))
    given = np.concatenate(values + _NUDGE * nudges)
    found = _held_fit(copies, pool, given, copies.free() & pool.own, pool.plan.cov)
    nudged = found.values.reshape(nudges.shape)
    found = jax.tree.map(lambda leaf: leaf[: len(values)], found)

    status = decide({}, found.status, np.where(is_lost, 0, populations.status[group]))
    is_unusable = (status >= FIRST_FAILURE) & (status != Status.NO_LIKELIHOOD)
    status = np.where(is_lost & ~is_unusable, np.int32(Status.NO_POPULATION), status)
    has_failed, cov = status >= FIRST_FAILURE, None
    if found.cov is not None and populations.cov is not None:
        moves = np.where(pool.common, nudges[1:], (nudged[1:] - nudged[0]) / _NUDGE)
        unknown = np.isnan(populations.cov.diagonal(0, 1, 2))[group] & pool.common
        cov = found.cov + np.einsum("nsi,nsj->sij", moves, moves)
        cov = with_unknown(unknown | has_failed[:, None], cov)
    estimates = old._replace(
        values=np.where(has_failed[:, None], np.nan, found.values),
        cov=cov,
        loglik=np.where(has_failed, np.nan, found.loglik),
        nobs=np.where(has_failed, 0, found.nobs).astype(np.int32),
        status=status,
    )
    return replace(state, estimates=estimates)


def pool_of(state: FitState) -> Pool:
    """The roles that a fit's parameters have."""
    settings = state.settings
    named = {Role.FIXED: settings.fixed, Role.SHARED: settings.shared, Role.POOLED: settings.pooled}
    roles = {name: role.value for role, names in named.items() for name in names}
    plan = Plan(state.models[0], len(state.panel.regressors), settings.method, cov=settings.cov)
    return Pool(plan, tuple(roles.get(name, Role.OWN.value) for name in state.names))


def _given_the_data(
    state: FitState, pool: Pool, values: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pooled levels and variances, each between its population's and its series' own estimate.

    At the population's, a small shop would be forecast to sell what an average one does. Also
    gives their standard deviations, and how far each follows a change in the population's value.
    """
    moved = pool.pooled & (pool.levels | pool.sizes)
    found = _held_fit(state, pool, values, state.free() & (pool.own | moved), "hessian")
    assert found.cov is not None
    with np.errstate(all="ignore"):
        # An average's error is about that of so many shocks, and an exact fit has none.
        shocks = found.values[:, pool.layout.scale].sum(axis=1) / state.panel.counts
        errors = found.cov.diagonal(0, 1, 2)
        errors = np.where(np.isnan(errors), np.where(pool.levels, shocks[:, None], np.inf), errors)
        # Variances are normal in logs.
        logs = np.log1p((spread / values) ** 2)
        centre, variance = np.where(
            pool.sizes, [np.log(values) - logs / 2, logs], [values, spread**2]
        )
        own, errors = np.where(
            pool.sizes, [np.log(found.values), errors / found.values**2], [found.values, errors]
        )
        share = variance / (variance + errors)
        mean, variance = own + (1 - share) * (centre - own), (1 - share) * variance
        size = np.exp(mean + variance / 2)
        new = np.where(
            pool.sizes, [size, size * np.sqrt(np.expm1(variance))], [mean, np.sqrt(variance)]
        )
        weight = (1 - share) * np.where(pool.sizes, size / values, 1)
    moved = moved & np.isfinite(new).all(axis=0)
    values, spread = np.where(moved, new, [values, spread])
    return values, spread, np.where(moved, weight, 1)


def _held_fit(
    state: FitState, pool: Pool, values: np.ndarray, own: np.ndarray, cov: str | None
) -> Estimates:
    """Separate fits of the `own` parameters, as far as each series can give them.

    One that is too short for them all keeps its mean and its scale, or else its average.
    """
    plan, panel, layout = replace(pool.plan, cov=cov), state.modelled, pool.layout
    nobs, is_mean = (
        panel.counts - plan.model.startup(plan.method),
        pool.levels & pool.part(layout.regression),
    )
    basic = own & (is_mean | pool.part(layout.scale))
    is_long = (nobs > own.sum(axis=1)) | (nobs >= state.free().sum(axis=1))
    is_short = ~is_long & (nobs <= basic.sum(axis=1))
    free = np.where(is_long[:, None], own, basic & ~is_short[:, None])
    if (by_average := own & is_mean & is_short[:, None]).any():
        means = _mean_errors(plan.model, panel, np.where(by_average, 0, values))
        values = np.where(by_average, means[:, None], values)
    given = Given(np.where(free, np.nan, values), free)
    (found,) = estimate([Task(plan.holding(free.max(axis=0)), panel, given)])

    # Values that only start the recursion have no likelihood, and are enough for a forecast.
    only_starts = (found.status == Status.TOO_FEW_POINTS) & (nobs == 0) & (panel.counts > 0)
    borrows = {Status.BORROWED: (own & ~free & ~by_average).any(axis=1)}
    status = decide(borrows, np.where(only_starts, 0, found.status))
    values = np.where(only_starts[:, None], values, found.values)
    # As for the series that counted, a variance allows for the coefficients that were estimated.
    used = (free | (pool.pooled & is_mean))[:, layout.regression].sum(axis=1)
    used = used * (free[:, -1] & plan.is_exact_gaussian)
    factor = np.maximum(found.nobs, 1) / np.maximum(found.nobs - used, 1)
    values[:, layout.scale] *= factor[:, None]
    loglik = np.where(only_starts, 0, found.loglik) + (used - found.nobs * np.log(factor)) / 2
    if (matrix := found.cov) is not None:
        units = found.cov_unit * np.sqrt(factor)[:, None] ** (1 + 2 * pool.part(layout.scale))
        matrix = np.where(only_starts[:, None, None], 0, matrix * units[:, None] * units[..., None])
        matrix = with_unknown(own & ~free, matrix)
    return Estimates(values, matrix, loglik, found.nobs, status)


def _square_root(cov: np.ndarray) -> np.ndarray:
    """(direction, series, parameter), the longest last, whose outer products add up to `cov`."""
    cov = np.nan_to_num(cov)
    sizes = np.sqrt(cov.diagonal(0, 1, 2))
    scaled = cov / np.maximum(sizes[:, None] * sizes[..., None], np.finfo(float).tiny)
    squares, vectors = np.linalg.eigh(scaled)
    return np.moveaxis(sizes[..., None] * vectors * np.sqrt(np.abs(squares))[:, None], 2, 0)


def _mean_errors(model: Family, panel: Panel, values: np.ndarray) -> np.ndarray:
    """Each series' average, less the regression that these flat vectors have."""
    owners = ragged.owners(panel.widths)
    time: Any = ragged.ranks(panel.widths) - panel.leads[owners] + 1.0
    with on_numpy():
        columns = [
            *design(model.layout.trend, time, None),
            *map(panel.regressor, model.layout.with_coefficients(range(len(panel.regressors)))),
        ]
        coefficients = values[:, model.layout.regression].T
        errors = panel.flat() - sum(
            x * b[owners] for x, b in zip(columns, coefficients, strict=True)
        )
        return np.bincount(owners, np.nan_to_num(errors), len(panel)) / np.maximum(panel.counts, 1)


def _groups_of(state: FitState, panel: Panel, y: Data, options: Mapping[str, Any]) -> np.ndarray:
    """Each series' place among the populations, or -1."""
    assert state.populations is not None
    if state.populations.labels is None:
        return np.zeros(len(panel), np.int64)
    if not (columns := state.settings.groups):
        raise ValueError(
            "Nothing says which group a new series is in, since groups= named no column. Fit "
            "again with that column, or with the new series among the others."
        )
    labels = group_labels(columns, panel, y, options)
    assert labels is not None
    return find_ids(labels, state.populations.labels)


def _blank(state: FitState, panel: Panel, group: np.ndarray) -> FitState:
    """New series, with the fit's settings and held values."""
    old, settings = state.estimates, state.settings
    fitted = np.flatnonzero(old.status < FIRST_FAILURE)
    for name in settings.fixed:
        if np.unique(old.values[fitted, state.names.index(name)]).size > 1:
            raise ValueError(f"Each series was given its own {name}, so a new one has none.")
    like = state.take(np.full(len(panel), fitted[0] if fitted.size else 0)).estimates
    scales = choose_scales(panel, settings.power, state.models[0].period, absorbs_shift=False)
    estimates = like._replace(group=group, **scales._asdict())
    if like.error_scale is not None:
        freedom = np.full(len(panel), _UNCALIBRATED)
        estimates = estimates._replace(
            error_scale=np.ones_like(like.error_scale), error_freedom=freedom
        )
    return replace(state, panel=panel, estimates=estimates)
