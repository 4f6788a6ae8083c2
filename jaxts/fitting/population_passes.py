"""A population's estimates, from passes over shards of series that each return only sums."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxts.annotations import PyTree, Regressors, Series
from jaxts.backend import lifetime, on_numpy, xp
from jaxts.estimation.covariance import FROM_SCORES
from jaxts.estimation.problem import Given
from jaxts.estimation.status import FIRST_FAILURE, Status, decide
from jaxts.execution.mapping import Kernel, map_series
from jaxts.execution.padding import padded_size, take_rows, with_rows
from jaxts.execution.progress import Progress
from jaxts.execution.resident import Shards
from jaxts.fast.paths import is_fused
from jaxts.filters.linalg import congruence, dot
from jaxts.fitting import sandwich
from jaxts.inputs.alignment import find_ids
from jaxts.inputs.groups import distinct_labels, sums_by_group
from jaxts.inputs.panel import Panel
from jaxts.pooling import marginal, membership, newton, verdicts
from jaxts.pooling.integrated import Likelihood
from jaxts.pooling.membership import Member, Survey
from jaxts.pooling.newton import Findings, Maximum, Sums, Track, Trial
from jaxts.pooling.roles import Moments, Pool, Role, Units
from jaxts.pooling.verdicts import Verdict
from jaxts.precision import host_float64
from jaxts.results.state import Estimates, Populations


class Shard(NamedTuple):
    """Some series on the model's scale, with what is given for each, and each one's group."""

    panel: Panel
    given: Given
    labels: np.ndarray | None


class Rows(NamedTuple):
    """What a shard keeps between passes, with a row for each series."""

    group: np.ndarray
    member: Member
    track: Track
    verdict: Verdict | None = None


class Outcome(NamedTuple):
    """The populations, and what their series need of the search.

    Attributes:
        cov: That of each group's point.
        of_spreads: (group, parameter): about the variance of a spread's estimate.
        irregular: (group, parameter): which common ones have no standard error.
        collinear: (group, parameter): which common regressors the data cannot tell apart.
    """

    populations: Populations
    cov: np.ndarray | None
    of_spreads: np.ndarray
    irregular: np.ndarray
    collinear: np.ndarray


class _Totals(NamedTuple):
    """Sums over the series that count, at their final estimates.

    Attributes:
        values: Of the estimates, or of their logs where they are sizes.
        variances: Of their variances, given the population.
        collapsed: How many have a variance that has collapsed, and so drew the others after them.
    """

    count: np.ndarray  # type: ignore[assignment]
    nobs: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    collapsed: np.ndarray


class _Conclusion(NamedTuple):
    verdict: Verdict
    cov: Array
    scores: tuple[Array, ...]


def estimate(pool: Pool, shards: Shards, engine: str, progress: bool | None) -> Outcome:
    """Search for every group's maximum. Each shard is left with its series' `Rows`."""
    found = [x for x in shards.run(_labels) if x.size]
    labels = distinct_labels(found) if found else None
    with Progress(np.inf, progress, "passes") as bar:  # type: ignore[arg-type]

        def total(function: Callable[..., PyTree], *arguments: object) -> PyTree:
            with on_numpy(False):
                parts = shards.run(partial(function, pool, engine, *arguments))
            bar.add(1)
            return _sum(parts)

        def start(_: None, index: Array) -> tuple[None, Array]:
            sums = total(_survey, labels, int(index)) if index else survey
            return None, newton.begin(pool, sums)[1]

        def make_pass(_: None, trial: Trial) -> tuple[None, Sums]:
            return None, total(_pass, units, trial)

        survey = total(_survey, labels, 0)
        with on_numpy():
            units, _, collinear = newton.begin(pool, survey)
            wanted = (survey.count > 0) & ~collinear.any(axis=1)
            _, maximum = newton.maximise(pool, make_pass, None, start, survey.nobs, wanted)
        moments = _moments(pool, maximum.point + maximum.step, units, survey.nobs)
        with on_numpy():
            findings = newton.conclude(pool, maximum, moments, survey.nobs, collinear)
        parts = shards.run(partial(_conclude, pool, engine, maximum.step, findings.moments))
    totals, cov = _sum([part[0] for part in parts]), findings.inverse
    if totals.collapsed.any():
        # Those series are now left out. Each round leaves out more, so this ends.
        return estimate(pool, shards, engine, progress)
    if pool.plan.cov in FROM_SCORES:
        cov = sandwich.covariance(pool, cov, [x for _, x in parts if x], totals.count)
    cov = cov if pool.plan.cov else None
    populations = _populations(pool, labels, maximum, findings, totals, cov)
    of_spreads = np.where(pool.pooled, _variance_of_spreads(findings, totals.count), 0)
    return Outcome(populations, cov, of_spreads, findings.irregular, np.asarray(collinear))


def estimates_of(pool: Pool, outcome: Outcome, rows: Rows) -> Estimates:
    """The shard's estimates. Series that did not count have none, and some the status BORROWED."""
    assert rows.verdict is not None and rows.track.expansion is not None
    verdict, expansion, group = rows.verdict, rows.track.expansion, rows.group
    populations, screened = outcome.populations, rows.member.problem.status
    with on_numpy():
        status: Any = newton.series_status(
            screened, rows.track, populations.status[group], verdict.status
        )
    is_done = rows.track.counts & (status < FIRST_FAILURE)
    cov = None
    if outcome.cov is not None and populations.cov is not None:
        cov = expansion.sensitivity @ outcome.cov[group] @ expansion.sensitivity.mT + expansion.cov
        is_alike = (pool.common & (populations.spread == 0))[group]
        cov = np.where(is_alike[:, None] & is_alike[..., None], populations.cov[group], cov)
        # An error in the spread also scales what a series' data leave unknown of its own draw.
        with np.errstate(all="ignore"):
            left = np.fmin(expansion.cov.diagonal(0, 1, 2) / populations.spread[group] ** 2, 1)
        cov = cov + (outcome.of_spreads[group] * left**3)[:, None] * np.eye(len(pool.roles))
        is_unsure = (expansion.status != Status.CONVERGED)[:, None] & pool.own
        unknown = verdict.irregular | is_unsure | (outcome.irregular[group] & is_alike)
        cov = with_unknown(unknown | ~is_done[:, None], (cov + cov.mT) / 2)
    return Estimates(
        values=np.where(is_done[:, None], verdict.values, np.nan),
        cov=cov,
        loglik=np.where(is_done, verdict.loglik, np.nan),
        nobs=np.where(is_done, rows.member.problem.nobs, 0).astype(np.int32),
        status=status,
        group=group,
    )


def with_unknown(unknown: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Covariances, with NaN in these rows and columns."""
    return np.where(unknown[:, None] | unknown[..., None], np.nan, cov)


def _labels(shard: Shard, rows: Rows | None) -> tuple[Rows | None, np.ndarray]:
    return rows, np.zeros(0) if shard.labels is None else distinct_labels([shard.labels])


def _survey(
    pool: Pool, engine: str, labels: np.ndarray | None, index: int, shard: Shard, rows: Rows | None
) -> tuple[Rows, Survey]:
    panel = shard.panel
    extras = shard.given, np.full(len(panel), index, np.int32)
    member, terms, mode = _map(_survey_one, pool, engine, panel, extras)
    if rows is None:
        group = np.zeros(len(panel), np.int64)
        if labels is not None and shard.labels is not None:
            group = find_ids(shard.labels, labels)
        status = decide({}, panel.faults, member.problem.status)
        member = member._replace(problem=member.problem._replace(status=status))
        with on_numpy():
            blank = marginal.no_expansion(pool, mode.values)
        rows = Rows(group, member, Track(mode, mode, status == Status.CONVERGED, blank))
    size = 1 if labels is None else labels.size
    return rows, sums_by_group(terms, rows.group, rows.track.counts, size)


def _pass(
    pool: Pool, engine: str, units: Units, trial: Trial, shard: Shard, rows: Rows
) -> tuple[Rows, Sums]:
    track = rows.track
    if (active := np.flatnonzero(track.counts & trial.running[rows.group])).size:
        own = shard.given, rows.member, track._replace(expansion=None)
        extras = (
            take_rows(own, active, active.size),
            take_rows((units, trial), rows.group[active], active.size),
        )
        advanced = _map(_advance_one, pool, engine, shard.panel.take(active), extras)
        track = with_rows(track, active, advanced)
    with on_numpy():
        sums = sums_by_group(track.terms(), rows.group, track.counts, trial.running.size)
    return rows._replace(track=track), sums


def _conclude(
    pool: Pool, engine: str, step: np.ndarray, moments: Moments, shard: Shard, rows: Rows
) -> tuple[Rows, tuple[_Totals, sandwich.Scores | None]]:
    """The last step, and the sums for the typical values and for a covariance."""
    group, track, size = rows.group, rows.track, len(step)
    expansion = track.expansion
    assert expansion is not None
    with on_numpy():
        own = take_rows((step, moments), group, group.size)
        values = newton.last_values(pool, expansion, *own)
    extras = rows.member.problem, values, track.after, expansion.cov, expansion.sensitivity
    kind = pool.plan.cov if pool.plan.cov in FROM_SCORES else None
    found = _map(_conclude_one, pool, engine, shard.panel, extras, kind=kind)
    values = found.verdict.values
    with np.errstate(all="ignore"):
        logs = np.where(pool.sizes, np.log(np.maximum(values, np.finfo(float).tiny)), values)
    variances = expansion.cov.diagonal(axis1=1, axis2=2)
    collapsed = (found.verdict.status == Status.VANISHING_VARIANCE) & track.counts
    collapsed &= (pool.sizes & pool.has(Role.OWN, Role.POOLED)).any()
    problem = rows.member.problem
    terms = _Totals(np.ones(group.size), np.asarray(problem.nobs), logs, variances, collapsed)
    totals = sums_by_group(terms, group, track.counts, size)
    scores = None
    if kind is not None:
        by_time = np.column_stack(found.scores)
        scores = sandwich.Scores.of(
            shard.panel, expansion.gradient, by_time, group, track.counts, size
        )
    expansion = expansion._replace(cov=found.cov)
    track = track._replace(counts=track.counts & ~collapsed, expansion=expansion)
    problem = problem._replace(status=decide({Status.BORROWED: collapsed}, problem.status))
    member = rows.member._replace(problem=problem)
    return Rows(group, member, track, found.verdict), (totals, scores)


def _populations(
    pool: Pool,
    labels: np.ndarray | None,
    maximum: Maximum,
    findings: Findings,
    totals: _Totals,
    cov: np.ndarray | None,
) -> Populations:
    moments, sums, count = findings.moments, maximum.sums, totals.count[:, None]
    with np.errstate(all="ignore"):
        typical = np.where(pool.sizes, np.exp(totals.values / count), totals.values / count)
        # A pooled parameter is a series' own as far as its data have narrowed it down.
        narrowed = np.fmax(1 - totals.variances / count / moments.spread**2, 0)
        freedom = pool.common.sum() / totals.count + narrowed[:, pool.pooled].sum(axis=1)
    if cov is not None:
        cov = with_unknown(findings.irregular, moments.jacobian @ cov @ moments.jacobian.mT)
    values = np.where(pool.common, moments.mean, typical)
    loglik = -sums.value - np.sum(sums.gradient * maximum.step, axis=1) / 2
    estimates = jax.tree.map(
        lambda x: np.where(findings.status >= FIRST_FAILURE, np.nan, x.T).T,
        (values, moments.spread, cov, loglik, freedom),
    )
    counts = totals.nobs.astype(np.int64), totals.count.astype(np.int64)
    return Populations._make([labels, *estimates, *counts, findings.status])


def _variance_of_spreads(findings: Findings, count: np.ndarray) -> np.ndarray:
    """From that of the mean, as for a normal sample. Unlike the Hessian's, it holds near zero."""
    jacobian, spread = findings.moments.jacobian, findings.moments.spread
    of_mean = np.sum(jacobian @ findings.inverse * jacobian, axis=2)
    error_of_square = np.sqrt(2 * count)[:, None] * of_mean
    with np.errstate(all="ignore"):
        return np.nan_to_num(error_of_square / (4 * spread**2 / error_of_square + 2))


def _sum(parts: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *terms: sum(terms), *parts)


def _moments(pool: Pool, point: np.ndarray, units: Units, nobs: np.ndarray) -> Moments:
    count = len(point)
    rows = take_rows((point, units, nobs), np.arange(count), padded_size(count) if count > 1 else 1)
    with host_float64():
        found = lifetime.jit(_moments_by_row, _without_cov(pool))(rows)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], found)


def _moments_by_row(pool: Pool, rows: PyTree) -> Moments:
    return jax.lax.map(lambda row: pool.moments(*row), rows)


def _map(
    function: Callable[..., PyTree],
    pool: Pool,
    engine: str,
    panel: Panel,
    extras: PyTree,
    **options: str | None,
) -> PyTree:
    plan = pool.plan
    kernel = Kernel(
        function,
        (("pool", _without_cov(pool)), *options.items()),
        timewise=("scores",),
        takes_gaps=True,
        least=plan.model.startup(plan.method) + 1,
        in_turn=True,
        fused=is_fused(plan.model, plan.method),
    )
    # The peak comes with the Hessian.
    length, directions = int(panel.lengths.max()), int(pool.estimated.sum() + pool.profiled.sum())
    state = plan.model.work(length, plan.method, bool(panel.gaps.any()))[1]
    footprint = (state + length) * (directions + 1) ** 2 // 8
    return map_series(kernel, panel, extras, footprint=footprint, engine=engine)


def _without_cov(pool: Pool) -> Pool:
    """The kernels are the same whichever covariance follows them."""
    return replace(pool, plan=replace(pool.plan, cov=None))


def _survey_one(
    y: Series, exog: Regressors | None, extras: PyTree, *, pool: Pool, gaps: bool, serial: bool
) -> tuple[Member, Survey, marginal.Mode]:
    member, terms, values = membership.survey(pool.running(gaps, serial), y, exog, *extras)
    return member, terms, marginal.first_mode(pool, values)


def _advance_one(
    y: Series, exog: Regressors | None, extras: PyTree, *, pool: Pool, gaps: bool, serial: bool
) -> Track:
    (given, member, track), (units, trial) = extras
    likelihood = Likelihood.of(pool.running(gaps, serial), member, y, exog, given, units)
    return newton.advance(likelihood, track, trial)


def _conclude_one(
    y: Series,
    exog: Regressors | None,
    extras: PyTree,
    *,
    pool: Pool,
    kind: str | None,
    gaps: bool,
    serial: bool,
) -> _Conclusion:
    (problem, values, mode, cov, sensitivity), pool = extras, pool.running(gaps, serial)
    verdict = verdicts.judge(pool, problem, y, exog, values, mode)
    if kind is None:
        return _Conclusion(verdict, cov, ())
    scores = verdicts.scores_by_time(pool, y, exog, verdict.values, cov)
    if kind == "sandwich" and not pool.pooled.any():
        cov = congruence(cov, dot(scores.T[:, None], scores.T))
    if pool.is_gaussian:
        # The regression follows the dynamic coefficients only by chance, which would add a bias.
        is_regression = pool.part(pool.layout.regression)[:, None]
        sensitivity = xp.where(is_regression & pool.dynamic_centres[None], 0, sensitivity)
    # A change in one term's score moves the population's as the point moves the series' estimates.
    return _Conclusion(verdict, cov, tuple(dot(sensitivity.T[:, None], scores)))
