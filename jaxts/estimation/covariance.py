"""Covariances of maximum likelihood estimates, and information criteria."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxts.annotations import PerSeries
from jaxts.arguments import one_of
from jaxts.backend import choose, follows_arguments, xp
from jaxts.estimation.basis import orthogonalise
from jaxts.estimation.closures import Penalty
from jaxts.estimation.derivatives import outer_products, second_order
from jaxts.estimation.likelihood import regression_errors
from jaxts.fast import paths
from jaxts.filters.linalg import congruence, dot, invert
from jaxts.filters.polynomials import delay
from jaxts.models.family import Family
from jaxts.models.layout import Params
from jaxts.models.sample import Sample

#: The kinds that need each value's score.
FROM_SCORES = ("opg", "sandwich")
KINDS = ("hessian", *FROM_SCORES)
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
    negligible = xp.finfo(hessian.dtype).eps ** 0.5
    total = products if curvature is None else products + curvature
    no_score = xp.abs(xp.diagonal(total)) < negligible * xp.diagonal(hessian)
    diagonal = xp.where(xp.eye(no_score.size, dtype=bool), hessian, 0)
    no_score = no_score[:, None] | no_score[None]
    inverse, definite = invert(xp.where(no_score, diagonal, products))
    if curvature is None:
        return inverse, definite
    # What only the penalty determines has no variance without it.
    suffices = definite & xp.all(xp.diagonal(products) >= negligible * xp.diagonal(curvature))
    return choose(suffices, (inverse, definite), invert(xp.where(no_score, diagonal, total)))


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

    directions = jnp.diag(units)
    if penalty is not None and exog is not None:
        is_free = np.array(free)[layout.regression]
        basis = deviation * _regression_basis(model, errors.whole, is_free)
        directions = directions.at[layout.regression, layout.regression].set(basis.T)
    directions = directions[:, places]

    def moved(step: Array) -> Array:
        return centre + dot(directions, step)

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
    matrix = jnp.where(exists, congruence(directions, matrix), jnp.nan)
    return errors.only_if_valid(jnp.where(np.outer(free, free), (matrix + matrix.T) / 2, 0))


def _regression_basis(model: Family, whole: Sample, free: np.ndarray) -> Array:
    """As rows, combinations of the free columns that are orthogonal, or else negligible.

    Only in those is a penalty's curvature not lost in the rounding of repeated columns'.
    """
    columns = jnp.where(free[:, None], lax.stop_gradient(whole.columns[:-1]), 0)
    largest = jnp.abs(columns).max(axis=1)
    largest = jnp.where(largest > 0, largest, 1)
    columns = columns / largest[:, None]
    counted = whole.mask()
    for lag in model.differences.lags:
        columns, counted = columns - delay(columns, lag), counted & delay(counted, lag)
    white = jnp.where(counted[None], columns, 0)
    count = jnp.maximum(counted.sum(dtype=white.dtype), 1)
    # So wide a margin, that a near repeat is not scaled up either.
    noise = float(jnp.finfo(white.dtype).eps) ** (1 / 3)
    return orthogonalise(white, white, count, noise).transform / largest[None]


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
