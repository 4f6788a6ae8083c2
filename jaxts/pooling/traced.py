"""The traceable fit of a matrix of series that have parameters in common."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxts.annotations import PyTree
from jaxts.backend.tracing import sparse_jvp
from jaxts.estimation.estimates import has_unobserved_season
from jaxts.estimation.implicit import MLE
from jaxts.estimation.problem import Given
from jaxts.estimation.status import FIRST_FAILURE, Status, decide
from jaxts.filters.linalg import dot
from jaxts.pooling import marginal, membership, newton, verdicts
from jaxts.pooling.integrated import Likelihood
from jaxts.pooling.membership import Member
from jaxts.pooling.newton import Sums, Track, Trial, where_rows
from jaxts.pooling.roles import Pool, Units


class _Data(NamedTuple):
    """A row for each series."""

    y: Array
    exog: Array | None
    given: Given


class _Found(NamedTuple):
    """A finished search, for one group."""

    member: Member
    units: Units
    track: Track
    maximum: newton.Maximum
    values: Array


def mle(pool: Pool, y: Array, exog: Array | None, given: Given) -> MLE:
    """Fit (series, time) together. As for one series, only the score equation is differentiated."""
    count, model = len(y), pool.plan.model
    exog = None if exog is None else jnp.broadcast_to(exog, (count, *exog.shape[-2:]))
    given = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, x.shape[-1])), given)
    data = _Data(y, exog, given)
    frozen = lax.stop_gradient(data)
    found, of_group = _search(pool, frozen)
    # Selecting the frozen copies gives a failure no derivative, where arithmetic would give NaN.
    is_regular = found.track.counts & (of_group < FIRST_FAILURE) & found.maximum.converged
    data = where_rows(is_regular, data, frozen)
    values = where_rows(is_regular, _differentiable(pool, found, data), found.values)
    verdict = jax.vmap(partial(verdicts.judge, pool))(
        found.member.problem, data.y, data.exog, values, found.track.after
    )
    may_lack = pool.plan.gaps or model.least_span > 0
    unobserved = may_lack and jax.vmap(partial(has_unobserved_season, model))(frozen.y)
    problem = found.member.problem
    # A trace has no room for the second fit that gives the others the population's values.
    is_left_out = problem.status == Status.BORROWED
    findings = {
        Status.TOO_FEW_POINTS: is_left_out & (problem.nobs <= pool.plan.parameters),
        Status.NO_LIKELIHOOD: is_left_out,
        Status.UNOBSERVED_SEASON: unobserved,
    }
    status = decide(
        findings, newton.series_status(problem.status, found.track, of_group, verdict.status)
    )
    results = verdict.values, verdict.loglik
    failures = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), results)
    values, loglik = where_rows(status < FIRST_FAILURE, results, failures)
    return MLE(model.unflatten(values), loglik, status)


def _search(pool: Pool, data: _Data) -> tuple[_Found, Array]:
    def survey(index: Array) -> tuple[Member, Units, Array, Array, Array, Array]:
        member, terms, values = jax.vmap(partial(membership.survey, pool, index=index))(*data)
        sums = _summed(member.problem.status == Status.CONVERGED, terms)
        return member, *newton.begin(pool, sums), sums.nobs, values

    survey = jax.jit(survey)
    member, units, _, collinear, nobs, values = survey(jnp.int32(0))
    units = jax.tree.map(lambda x: x[0], units)

    def make_pass(track: Track, trial: Trial) -> tuple[Track, Sums]:
        def advance(member: Member, data: _Data, track: Track) -> Track:
            likelihood = Likelihood.of(pool, member, *data, units)
            return newton.advance(likelihood, track, jax.tree.map(lambda x: x[0], trial))

        track = jax.vmap(advance)(member, data, track)
        return track, _summed(track.counts, track.terms())

    mode = jax.vmap(partial(marginal.first_mode, pool))(values)
    track = Track(mode, mode, member.problem.status == Status.CONVERGED)
    track = track._replace(expansion=marginal.no_expansion(pool, values))
    track, maximum = newton.maximise(
        pool,
        make_pass,
        track,
        lambda track, index: (track, survey(index)[2]),
        nobs,
        (nobs > 0) & ~collinear.any(axis=1),
    )
    assert track.expansion is not None
    moments = pool.moments((maximum.point + maximum.step)[0], units, nobs[0])
    moments = jax.tree.map(lambda x: x[None], moments)
    findings = newton.conclude(pool, maximum, moments, nobs, collinear)
    values = newton.last_values(pool, track.expansion, maximum.step, findings.moments)
    values = jnp.where(jnp.isfinite(values), values, 1)
    return _Found(member, units, track, maximum, values), findings.status[0]


def _summed(counts: Array, terms: PyTree) -> PyTree:
    kept = where_rows(counts, terms, jax.tree.map(jnp.zeros_like, terms))
    return jax.tree.map(lambda x: x.sum(axis=0, keepdims=True), kept)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(pool: Pool, found: _Found, data: _Data) -> Array:
    """The estimates as a function of the data. Its rule is traced only if it is needed."""
    return found.values


@partial(_differentiable.defjvp, symbolic_zeros=True)
def _(pool: Pool, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """At a maximum, a Newton step has the derivative that the implicit function theorem gives."""
    found, data = primals
    point, track = (found.maximum.point + found.maximum.step)[0], found.track

    def expand(member: Member, data: _Data, mode: marginal.Mode) -> marginal.Expansion:
        return marginal.expand_again(Likelihood.of(pool, member, *data, found.units), point, mode)

    def after_a_step(data: _Data) -> Array:
        expansion = jax.vmap(expand)(found.member, data, track.after)
        sums = _summed(track.counts, track._replace(expansion=expansion).terms())
        inverse, _ = newton.inverse_hessian(lax.stop_gradient(sums.hessian), sums.count)
        sensitivity = jnp.where(track.counts[:, None, None], expansion.sensitivity, 0)
        return expansion.values - dot(
            lax.stop_gradient(sensitivity), dot(inverse[0], sums.gradient[0])
        )

    return found.values, sparse_jvp(after_a_step, (_only_once(data),), tangents[1:])[1]


@jax.custom_jvp
def _only_once(data: _Data) -> _Data:
    return data


@_only_once.defjvp
def _(primals: PyTree, tangents: PyTree) -> PyTree:
    raise NotImplementedError("mle with shared= or pooled= has first derivatives, and no higher.")
