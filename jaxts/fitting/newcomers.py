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
from jaxts.execution.scheduling import Task, check_limits, estimate
from jaxts.inputs import ragged
from jaxts.inputs.alignment import find_ids, find_series
from jaxts.inputs.extending import read_like
from jaxts.inputs.groups import group_labels
from jaxts.inputs.panel import Panel
from jaxts.models.family import Family
from jaxts.models.sample import design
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
    populations, old, settings = state.populations, state.estimates, state.settings
    assert populations is not None and old.group is not None
    model, panel, group = state.models[0], state.modelled, np.maximum(old.group, 0)
    is_common = np.isin(state.names, [*settings.shared, *settings.pooled])
    is_lost = (old.group < 0) | (populations.status[group] >= FIRST_FAILURE)
    own = state.free() & ~is_common
    values = np.where(
        state.free(), populations.values[group], np.where(state.present(), old.values, 0)
    )
    nobs = panel.counts - model.startup(settings.method)
    free, by_average = _what_to_estimate(model, own, state.free(), nobs)

    # Each nudge is a column of a square root of the common values' covariance.
    nudges = np.zeros((1, *values.shape))
    if populations.cov is not None and settings.cov is not None:
        common = np.nan_to_num(
            populations.cov + populations.spread[:, None] ** 2 * np.eye(own.shape[1])
        )
        sizes = np.sqrt(common.diagonal(axis1=1, axis2=2))
        scaled = common / np.maximum(sizes[:, None] * sizes[..., None], np.finfo(float).tiny)
        squares, vectors = np.linalg.eigh(scaled)
        roots = (sizes[..., None] * vectors * np.sqrt(np.abs(squares))[:, None])[group]
        nudges = np.concatenate([nudges, np.moveaxis(roots, 2, 0)[-is_common.sum() :]])
    copies = np.tile(np.arange(len(panel)), len(nudges))
    given = (values + _NUDGE * nudges).reshape(copies.size, -1)
    if by_average.any():
        means = _mean_errors(model, panel.take(copies), np.where(by_average[copies], 0, given))
        given = np.where(by_average[copies], means[:, None], given)
    plan = Plan(model, len(panel.regressors), settings.method, cov=settings.cov)
    rows = Given(np.where(free[copies], np.nan, given), free[copies])
    (found,) = estimate([Task(plan.holding(free.max(axis=0)), panel.take(copies), rows)])
    nudged = found.values.reshape(nudges.shape)
    found = jax.tree.map(lambda leaf: leaf[: len(panel)], found)

    # Values that only start the recursion have no likelihood, and are enough for a forecast.
    only_starts = (found.status == Status.TOO_FEW_POINTS) & (nobs == 0) & (panel.counts > 0)
    borrowed = own & ~free & ~by_average
    status = decide(
        {Status.BORROWED: borrowed.any(axis=1)},
        np.where(only_starts, 0, found.status),
        np.where(is_lost, 0, populations.status[group]),
    )
    is_unusable = (status >= FIRST_FAILURE) & (status != Status.NO_LIKELIHOOD)
    status = np.where(is_lost & ~is_unusable, np.int32(Status.NO_POPULATION), status)
    has_failed = status >= FIRST_FAILURE
    cov = None
    if found.cov is not None and populations.cov is not None:
        moves = np.where(is_common, nudges[1:], (nudged[1:] - nudged[0]) / _NUDGE)
        cov = found.cov * found.cov_unit[:, None] * found.cov_unit[..., None]
        cov = np.where(only_starts[:, None, None], 0, cov) + np.einsum("nsi,nsj->sij", moves, moves)
        unknown = np.isnan(populations.cov.diagonal(axis1=1, axis2=2))[group] & is_common
        unknown |= (own & ~free) | has_failed[:, None]
        cov = np.where(unknown[:, None] | unknown[..., None], np.nan, cov)
    values = np.where(only_starts[:, None], given[: len(panel)], found.values)
    estimates = old._replace(
        values=np.where(has_failed[:, None], np.nan, values),
        cov=cov,
        loglik=np.where(has_failed, np.nan, np.where(only_starts, 0, found.loglik)),
        nobs=np.where(has_failed, 0, found.nobs).astype(np.int32),
        status=status,
    )
    return replace(state, estimates=estimates)


def with_rows(whole: Estimates, indices: np.ndarray, part: Estimates) -> Estimates:
    """A copy of the estimates with those rows replaced."""
    whole = jax.tree.map(np.copy, whole)
    for target, source in zip(whole, part, strict=True):
        if target is not None:
            target[indices] = source
    return whole


def _what_to_estimate(
    model: Family, own: np.ndarray, estimated: np.ndarray, nobs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(series, parameter): the own ones that a fit can find, and a mean that only an average can.

    A series that is too short for them all keeps its mean and its scale, or else its mean.
    """
    is_mean, is_scale = np.zeros((2, own.shape[1]), bool)
    is_mean[model.layout.dynamic_size : model.layout.exog.start][:1] = "c" in model.trend
    is_scale[model.layout.scale] = True
    basic = own & (is_mean | is_scale)
    is_long = (nobs > own.sum(axis=1)) | (nobs >= estimated.sum(axis=1))
    is_short = ~is_long & (nobs <= basic.sum(axis=1))
    free = np.where(is_long[:, None], own, basic & ~is_short[:, None])
    return free, own & is_mean & is_short[:, None]


def _mean_errors(model: Family, panel: Panel, values: np.ndarray) -> np.ndarray:
    """Each series' average, less the regression that these flat vectors have."""
    owners = ragged.owners(panel.widths)
    time: Any = ragged.ranks(panel.widths) - panel.leads[owners] + 1.0
    with on_numpy():
        columns = [
            *design(model.trend, time, None),
            *map(panel.regressor, range(len(panel.regressors))),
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
    labels = group_labels(columns if len(columns) > 1 else columns[0], panel, y, options)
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
