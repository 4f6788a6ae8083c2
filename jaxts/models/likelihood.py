"""The Gaussian likelihood and the residuals of one series."""

from typing import NamedTuple

from jax import Array

from jaxts.backend import with_entry, xp
from jaxts.models.base import Model
from jaxts.models.params import Params
from jaxts.models.sample import Sample, make_sample, rotate, span
from jaxts.recursions.filtering import Innovations, Totals, innovations, totals

_LOG_2PI = 1.8378770664093453


class Errors(NamedTuple):
    """A series less its regression, with parameters that are safe to compute with.

    Bad values are replaced before any arithmetic, so that a failed series sends
    zeros, not NaN, to the gradients of whatever it shares with others.

    Attributes:
        usable: Whether the data and the parameters are numbers that can be used.
        admissible: Whether the parameters define a distribution.
    """

    sample: Sample
    params: Params
    regression: Array
    usable: Array
    admissible: Array

    def only_if_valid(self, value: Array) -> Array:
        return xp.where(self.usable & self.admissible, value, xp.nan)


def regression_errors(
    model: Model, params: Params, y: Array, exog: Array | None, method: str, gaps: bool
) -> Errors:
    """Subtract the regression, and check the series and the parameters."""
    vector = model.flatten(params)
    finite = xp.isfinite(vector).all()
    # An exact fit has sigma2 = 0 and still forecasts.
    admissible = (vector[-1] >= 0) & (is_stationary(model, params) | (method == "conditional"))
    white_noise = with_entry(xp.zeros_like(vector), -1, 1)
    vector = xp.where(finite & admissible, vector, white_noise)
    regression = vector[model.dynamic_size : -1]
    sample, faults = make_sample(model.trend, y, exog, gaps, regression)
    usable = finite & (sample.observations() >= model.startup(method)) & ~faults.any()
    return Errors(sample, model.unflatten(vector), regression, usable, admissible)


def is_stationary(model: Model, params: Params) -> Array:
    """Whether the differenced errors have a stationary distribution."""
    checks = [
        block.admits(xp.atleast_1d(getattr(params, block.field)))
        for block in model.blocks
        if not block.mirrored
    ]
    return xp.all(xp.array(checks, bool))


def gaussian_loglik(sums: Totals, sigma2: Array) -> Array:
    """The log-likelihood of a one-column sample."""
    return -(sums.nobs * (_LOG_2PI + xp.log(sigma2)) + sums.logdet + sums.gram[0, 0] / sigma2) / 2


def gaussian_terms(steps: Innovations, sigma2: Array) -> Array:
    """Each observation's term of `gaussian_loglik`; zero where it has none."""
    variances = sigma2 * steps.variances
    terms = -(_LOG_2PI + xp.log(variances) + steps.errors[:, 0] ** 2 / variances) / 2
    return xp.where(steps.counted, terms, 0)


def loglik(
    model: Model,
    params: Params,
    y: Array,
    exog: Array | None,
    *,
    method: str,
    gaps: bool,
    pointwise: bool = False,
) -> Array:
    """The log-likelihood, or each observation's term of it."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    recursion = model.recursion(errors.params, errors.sample, method)
    positive = errors.params.sigma2 > 0
    sigma2 = xp.where(positive, errors.params.sigma2, 1)
    if pointwise:
        value = restore(gaussian_terms(innovations(recursion), sigma2), y)
    else:
        value = gaussian_loglik(totals(recursion), sigma2)
    # What is left to give NaN is overflow, from a model far outside the invertible region.
    value = xp.where(errors.admissible & positive & ~xp.isnan(value), value, -xp.inf)
    return xp.where(errors.usable, value, xp.nan)


def residuals(
    model: Model,
    params: Params,
    y: Array,
    exog: Array | None,
    *,
    method: str,
    gaps: bool,
    kind: str = "scaled",
) -> Array:
    """One-step errors: "raw", "scaled" to variance sigma2 or "standardized" to variance 1."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    steps = innovations(model.recursion(errors.params, errors.sample, method))
    values = steps.errors[:, 0]
    if kind != "raw":
        values = values / xp.sqrt(
            steps.variances * (errors.params.sigma2 if kind == "standardized" else 1)
        )
    return errors.only_if_valid(restore(xp.where(steps.counted, values, xp.nan), y))


def restore(values: Array, y: Array) -> Array:
    """Move values that start at the first observation back to their places in `y`."""
    return rotate(values, y.size - span(y)[0])
