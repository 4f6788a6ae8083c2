"""What a model implies, given one set of parameters."""

import math

from jax import Array

from jaxts.backend import with_entry, xp
from jaxts.filters.autocovariances import durbin_levinson
from jaxts.filters.polynomials import as_complex, divide, expand, inverse_roots, resize
from jaxts.models.family import Family, is_admissible
from jaxts.models.gaussian import LinearGaussian
from jaxts.models.layout import Params


def mean(model: Family, params: Params) -> Array:
    """The differenced series' mean, apart from regressors and any trend that is left."""
    if model.level_name is None:
        return xp.zeros_like(model.scale(params))
    return getattr(params, model.level_name) * model.level_weight


def constant(model: Family, params: Params) -> Array:
    """The intercept of the autoregressive form: phi(1) times the mean."""
    return _polynomials(model, params)[0].sum() * mean(model, params)


def autocovariance(model: LinearGaussian, params: Params, lags: int) -> Array:
    return params.sigma2 * model.autocovariance(params, lags)


def variance(model: LinearGaussian, params: Params) -> Array:
    return autocovariance(model, params, 1)[0]


def acf(model: LinearGaussian, params: Params, lags: int) -> Array:
    gamma = model.autocovariance(params, lags)
    return gamma / gamma[0]


def pacf(model: LinearGaussian, params: Params, lags: int) -> Array:
    correlations = acf(model, params, lags)
    return xp.concatenate([correlations[:1], durbin_levinson(correlations)])


def psi(model: LinearGaussian, params: Params, lags: int) -> Array:
    ar, ma = _polynomials(model, params)
    return model.integration(params).undo(divide(ar, resize(ma, lags + 1)))


def pi(model: LinearGaussian, params: Params, lags: int) -> Array:
    ar, ma = _polynomials(model, params)
    weights = model.integration(params).apply(divide(ma, resize(ar, lags + 1)))
    return with_entry(-weights, 0, weights[0])


def spectrum(model: LinearGaussian, params: Params, frequencies: Array) -> Array:
    density = params.sigma2 * model.power(params, frequencies) / (2 * math.pi)
    return xp.where(stationary(model, params), density, xp.nan)


def inverse_roots_of(model: Family, params: Params, sign: int) -> Array:
    """Inverse AR or MA roots, the largest first. Those of a seasonal factor are its s-th roots."""
    found = [as_complex(xp.zeros(0, model.scale(params).dtype))]
    for block in model.polynomials(sign):
        roots = inverse_roots(block.dense(getattr(params, block.field)))[:, None]
        if block.period > 1:
            turns = 2 * math.pi * xp.arange(block.period, dtype=model.scale(params).dtype)
            angles = (xp.angle(roots) + turns[None]) / block.period
            moduli = as_complex(xp.abs(roots) ** (1 / block.period))
            roots = moduli * xp.exp(1j * as_complex(angles))
        found.append(roots.ravel())
    roots = xp.concatenate(found)
    roots = roots[xp.argsort(-xp.abs(roots))]
    # A root at zero stands for a coefficient of zero, which is no root at all.
    return xp.where(roots == 0, xp.nan, roots)


def stationary(model: Family, params: Params) -> Array:
    return is_admissible(model, params) & xp.isfinite(model.scale(params))


def invertible(model: Family, params: Params) -> Array:
    checks = [block.admits(getattr(params, block.field)) for block in model.polynomials(1)]
    return xp.all(xp.array(checks, bool)) & xp.isfinite(model.scale(params))


def cycle_lengths(model: Family, params: Params) -> Array:
    roots = inverse_roots_of(model, params, -1)
    cyclic = roots.imag > xp.finfo(model.scale(params).dtype).eps ** 0.45
    lengths = xp.where(cyclic, 2 * math.pi / xp.angle(roots), xp.nan)
    return lengths[xp.argsort(~cyclic, stable=True)][: roots.size // 2]


def half_life(model: Family, params: Params) -> Array:
    moduli = xp.abs(inverse_roots_of(model, params, -1))
    largest = xp.max(xp.where(xp.isnan(moduli), 0, moduli), initial=0)
    life = xp.where(largest < 1, math.log(0.5) / xp.log(largest), xp.inf)
    return xp.where(xp.isfinite(model.scale(params)), life, xp.nan)


def _polynomials(model: Family, params: Params) -> tuple[Array, Array]:
    ar, ma = model.factors(params)
    return expand(ar, model.scale(params).dtype), expand(ma, model.scale(params).dtype)
