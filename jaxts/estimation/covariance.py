"""Covariances of maximum likelihood estimates."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxts.models.base import Model
from jaxts.models.likelihood import gaussian_terms, regression_errors
from jaxts.models.params import Params
from jaxts.models.sample import make_sample
from jaxts.recursions.filtering import innovations
from jaxts.recursions.linalg import congruence, dot, invert

KINDS = ("hessian", "opg", "sandwich")


def second_order(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """The value and two derivatives, by forward mode, which stores nothing along a recursion."""

    def first_order(x: Array) -> tuple[Array, tuple[Array, Array]]:
        slope, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        return slope, (value, slope)

    curvature, (value, slope) = jax.jacfwd(first_order, has_aux=True)(x)
    return value, slope, (curvature + curvature.mT) / 2


def from_information(
    kind: str, hessian: Array, terms: Callable[[Array], Array], x: Array
) -> tuple[Array, Array]:
    """A covariance at x, and whether it exists. `terms` gives each observation's log-likelihood."""
    inverse, definite = invert(hessian)
    if kind == "hessian":
        return inverse, definite
    scores = jax.jacfwd(terms)(x).T
    products = dot(scores[:, None], scores)
    if kind == "sandwich":
        return congruence(inverse, products), definite
    # A coordinate with no score at all is idle or on the boundary: the Hessian covers it.
    idle = jnp.diagonal(products) < jnp.finfo(x.dtype).eps ** 0.5 * jnp.diagonal(hessian)
    return invert(jnp.where(idle[:, None] | idle, hessian * jnp.eye(x.size, dtype=bool), products))


def covariance(
    model: Model,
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
    sample, _ = make_sample(model.trend, y, exog, gaps)
    centre, size = model.flatten(errors.params), model.dynamic_size
    # Steps in natural units keep the second derivatives within float32's range.
    units = jnp.ones_like(centre).at[size:-1].set(jnp.sqrt(centre[-1])).at[-1].set(centre[-1])

    def terms(step: Array) -> Array:
        vector = centre + units * step
        residual = sample.residual(vector[size:-1])
        residual = residual._replace(columns=residual.columns / jnp.sqrt(centre[-1]))
        recursion = model.recursion(model.unflatten(vector), residual, method)
        return gaussian_terms(innovations(recursion), 1 + step[-1])

    zero = jnp.zeros_like(centre)
    *_, hessian = second_order(lambda step: -terms(step).sum(), zero)
    matrix, exists = from_information(kind, hessian, terms, zero)
    return errors.only_if_valid(jnp.where(exists, units[:, None] * matrix * units, jnp.nan))
