"""Covariances of maximum likelihood estimates, and information criteria."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import PerSeries
from jaxts.arguments import one_of
from jaxts.backend import choose, follows_arguments, xp
from jaxts.estimation.closures import Penalty
from jaxts.estimation.derivatives import outer_products, second_order
from jaxts.estimation.likelihood import regression_errors
from jaxts.fast import paths
from jaxts.filters.linalg import congruence, invert, outer
from jaxts.models.family import Family
from jaxts.models.layout import Params
from jaxts.models.sample import Sample

KINDS = ("hessian", "opg", "sandwich")
CRITERIA = ("aic", "aicc", "bic", "hq")


def from_information(
    kind: str, hessian: Array, products: Array | None, curvature: Array | None = None
) -> tuple[Array, Array]:
    """A covariance, and whether it exists.

    All kinds but "hessian" need the scores' products. With a penalty, `hessian` includes its
    `curvature`, which "opg" needs apart.
    """
    inverse, definite = invert(hessian)
    if products is None:
        return inverse, definite
    if kind == "sandwich":
        return congruence(inverse, products), definite
    # A coordinate with no score at all is unused or on the boundary: the Hessian covers it.
    no_score = xp.diagonal(products) < xp.finfo(hessian.dtype).eps ** 0.5 * xp.diagonal(hessian)
    diagonal = xp.where(xp.eye(no_score.size, dtype=bool), hessian, 0)
    no_score = no_score[:, None] | no_score[None]
    inverse, definite = invert(xp.where(no_score, diagonal, products))
    if curvature is None:
        return inverse, definite
    # What only the penalty determines has no variance without it.
    penalised = invert(xp.where(no_score, diagonal, products + curvature))
    return choose(definite, (inverse, definite), penalised)


def covariance(
    model: Family,
    params: Params,
    y: Array,
    exog: Array | None,
    constants: Array | None,
    *,
    method: str,
    gaps: bool,
    kind: str,
    free: tuple[bool, ...],
    penalty: Penalty | None,
) -> Array:
    """The covariance of the flat parameter vector: zero unless `free`, NaN if there is none."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    layout, centre = model.layout, model.flatten(errors.params)
    dynamic, regression, scale = layout.split(centre)
    # Steps in natural units keep the second derivatives within float32's range.
    deviation = jnp.sqrt(scale[0]) if model.equivariant else 1
    sizes = 1 if model.equivariant else jnp.where(dynamic == 0, 1, jnp.abs(dynamic))
    units = layout.join(sizes + 0 * dynamic, deviation + 0 * regression, scale)

    # A step has an entry for each free parameter.
    places = np.flatnonzero(free)
    if not places.size:
        return errors.only_if_valid(jnp.zeros((len(free),) * 2, centre.dtype))

    def moved(step: Array) -> Array:
        return centre.at[places].add(units[places] * step)

    def at(step: Array) -> tuple[Family, Params, Sample, str]:
        dynamic, regression, scale = layout.split(moved(step))
        residual = errors.whole.residual(regression)
        residual = residual._replace(columns=residual.columns / deviation)
        params = model.unflatten(layout.join(dynamic, regression, scale / deviation**2))
        return model, params, residual, method

    def penalised(step: Array) -> Array:
        assert penalty is not None
        return penalty.evaluate(moved(step), None if constants is None else constants.ravel())

    zero = jnp.zeros(sum(free), centre.dtype)
    *_, hessian = second_order(lambda step: -paths.log_likelihood(*at(step)), zero, length=y.size)
    products = curvature = None
    if penalty is not None:
        *_, curvature = second_order(penalised, zero, length=len(free))
        hessian += curvature
    if kind != "hessian":
        products = outer_products(jax.jacfwd(lambda step: paths.log_terms(*at(step)))(zero))
    matrix, exists = from_information(kind, hessian, products, curvature)
    matrix = jnp.where(exists, outer(units[places], units[places]) * matrix, jnp.nan)
    whole = jnp.zeros((len(free),) * 2, centre.dtype).at[np.ix_(places, places)].set(matrix)
    return errors.only_if_valid(whole)


@follows_arguments
def criterion(name: str, loglik: PerSeries, count: PerSeries, nobs: PerSeries) -> PerSeries:
    """-2 loglik plus the named penalty. AICc is infinite with too few observations."""
    one_of("criterion", name, CRITERIA)
    nobs = xp.asarray(nobs, xp.result_type(loglik))
    prices = {
        "aic": 2,
        "aicc": 2 * nobs / xp.maximum(nobs - count - 1, 0),
        "bic": xp.log(nobs),
        "hq": 2 * xp.log(xp.log(nobs)),
    }
    return -2 * loglik + prices[name] * count
