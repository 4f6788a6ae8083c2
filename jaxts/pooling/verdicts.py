"""One series at its final estimates: its status, and its scores for a sandwich."""

from typing import Annotated, NamedTuple

from jax import Array

from jaxts.annotations import PerSeries
from jaxts.backend import lax, xp
from jaxts.estimation.derivatives import first_order
from jaxts.estimation.objective import out_of_range
from jaxts.estimation.problem import Problem
from jaxts.estimation.status import Status, decide
from jaxts.fast import paths
from jaxts.filters.linalg import outer
from jaxts.models.sample import make_sample
from jaxts.pooling.marginal import Mode
from jaxts.pooling.roles import Pool, Role, placed


class Verdict(NamedTuple):
    """What is known of a series at its final estimates.

    Attributes:
        irregular: Which own parameters have no standard error to trust.
    """

    values: Annotated[PerSeries, "... parameter"]
    loglik: PerSeries
    status: PerSeries
    irregular: Annotated[PerSeries, "... parameter"]


def judge(
    pool: Pool, problem: Problem, y: Array, exog: Array | None, values: Array, mode: Mode
) -> Verdict:
    """The final estimates, which are the mode's where a last step or a mean has left the region."""
    plan, model, layout = pool.plan, pool.plan.model, pool.layout
    dynamic, regression, scale = layout.split(values)
    parts = [
        xp.where(block.admits(values[at]), values[at], mode.values[at])
        for block, at in layout.block_slices()
    ]
    dynamic = xp.concatenate([dynamic[:0], *parts])
    dynamic = xp.where(
        pool.searched[layout.dynamic], problem.rounded_to_boundary(model, dynamic), dynamic
    )
    scale = xp.where(scale > 0, scale, mode.values[layout.scale])
    values = layout.join(dynamic, regression, scale)

    params = layout.unflatten(values)
    errors = make_sample(model, y, exog, plan.gaps)[0].residual(regression)
    loglik = paths.log_likelihood(model, params, errors, plan.method, plan.solver.serial)
    standardised = layout.join(
        problem.standardised(model, dynamic), regression, scale / problem.unit**2
    )
    edge, cancels = pool.irregular(lax.stop_gradient(standardised), pool.searched, problem.nobs)
    findings = {
        Status.NO_LIKELIHOOD: ~xp.isfinite(loglik),
        Status.BOUNDARY: edge.any(),
        Status.CANCELLING_ROOTS: cancels.any(),
    }
    if model.can_diverge:
        found = out_of_range(model, *lax.stop_gradient((params, errors)), plan.method)
        findings |= dict(zip((Status.EXPLOSIVE, Status.VANISHING_VARIANCE), found, strict=True))
    return Verdict(values, loglik, decide(findings), edge | cancels)


def scores_by_time(pool: Pool, y: Array, exog: Array | None, values: Array, cov: Array) -> Array:
    """(time, parameter): each term's gradient, less the mean of those.

    At an estimated level the scores have a bias that varies with time, and adds up across series.
    Their average at one standard error above and below that level has none.
    """
    plan, layout = pool.plan, pool.layout
    sample = make_sample(plan.model, y, exog, plan.gaps)[0]
    estimated = pool.own | pool.common
    is_level = pool.part(slice(layout.dynamic_size, layout.exog.start)) & ~pool.has(
        Role.FIXED, Role.SHARED
    )
    error = xp.where(is_level & (is_level.cumsum() == 1), xp.sqrt(xp.diagonal(cov)), 0)
    shifts = xp.stack([error, -error]) if is_level.any() else error[None]

    def terms(step: Array) -> tuple[Array, None]:
        def shifted(shift: Array) -> Array:
            moved = values + shift + placed(step, estimated)
            errors = sample.residual(moved[layout.regression])
            return paths.log_terms(plan.model, layout.unflatten(moved), errors, plan.method)

        return lax.map(shifted, shifts).mean(axis=0), None

    found, scores, _ = first_order(terms, 0 * values[estimated])
    counted = (found != 0).astype(values.dtype)
    mean = scores.sum(axis=0) / xp.maximum(counted.sum(), 1)
    return placed(scores - outer(counted, mean), estimated)
