"""Covariances of maximum likelihood estimates, and information criteria."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxts.annotations import PerSeries
from jaxts.arguments import one_of
from jaxts.backend import follows_arguments, xp
from jaxts.estimation.derivatives import outer_products, second_order
from jaxts.estimation.likelihood import regression_errors
from jaxts.fast import paths
from jaxts.filters.linalg import congruence, invert
from jaxts.models.family import Family
from jaxts.models.layout import Params
from jaxts.models.sample import Sample

KINDS = ("hessian", "opg", "sandwich")
CRITERIA = ("aic", "aicc", "bic", "hq")


def from_information(kind: str, hessian: Array, products: Array | None) -> tuple[Array, Array]:
    """A covariance, and whether it exists. All kinds but "hessian" need the scores' products."""
    inverse, definite = invert(hessian)
    if products is None:
        return inverse, definite
    if kind == "sandwich":
        return congruence(inverse, products), definite
    # A coordinate with no score at all is unused or on the boundary: the Hessian covers it.
    no_score = xp.diagonal(products) < xp.finfo(hessian.dtype).eps ** 0.5 * xp.diagonal(hessian)
    diagonal = xp.where(xp.eye(no_score.size, dtype=bool), hessian, 0)
    return invert(xp.where(no_score[:, None] | no_score[None], diagonal, products))


def covariance(
    model: Family,
    params: Params,
    y: Array,
    exog: Array | None,
    *,
    method: str,
    gaps: bool,
    kind: str,
) -> Array:
    """The covariance of the flat parameter vector, or NaN if there is none."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    layout, centre = model.layout, model.flatten(errors.params)
    dynamic, regression, scale = layout.split(centre)
    # Steps in natural units keep the second derivatives within float32's range.
    deviation = jnp.sqrt(scale[0]) if model.equivariant else 1
    sizes = 1 if model.equivariant else jnp.where(dynamic == 0, 1, jnp.abs(dynamic))
    units = layout.join(sizes + 0 * dynamic, deviation + 0 * regression, scale)

    def at(step: Array) -> tuple[Family, Params, Sample, str]:
        dynamic, regression, scale = layout.split(centre + units * step)
        residual = errors.whole.residual(regression)
        residual = residual._replace(columns=residual.columns / deviation)
        params = model.unflatten(layout.join(dynamic, regression, scale / deviation**2))
        return model, params, residual, method

    zero = jnp.zeros_like(centre)
    *_, hessian = second_order(lambda step: -paths.log_likelihood(*at(step)), zero, length=y.size)
    products = None
    if kind != "hessian":
        products = outer_products(jax.jacfwd(lambda step: paths.log_terms(*at(step)))(zero))
    matrix, exists = from_information(kind, hessian, products)
    return errors.only_if_valid(jnp.where(exists, units[:, None] * matrix * units[None], jnp.nan))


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
