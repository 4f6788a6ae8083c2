"""The likelihood and the residuals of one series."""

from functools import partial
from typing import NamedTuple

from jax import Array

from jaxts.annotations import ParamTree
from jaxts.backend import lax, xp
from jaxts.backend.platforms import cpu_or_else
from jaxts.fast import paths
from jaxts.fast.fusion import fused_in_few
from jaxts.models.family import Family, is_admissible
from jaxts.models.layout import Layout
from jaxts.models.sample import Sample, make_sample, rotate, span

_MOST_IN_FORWARD_MODE = 10


class Errors(NamedTuple):
    """A series less its regression, with parameters that are safe to compute with.

    Bad values are replaced before any arithmetic, so that a failed series sends
    zeros, not NaN, to the gradients of whatever it shares with others.

    Attributes:
        whole: The series beside its regression's columns.
        usable: Whether the data and the parameters are numbers that can be used.
        admissible: Whether the parameters define a distribution.
    """

    whole: Sample
    params: ParamTree
    regression: Array
    usable: Array
    admissible: Array

    @property
    def sample(self) -> Sample:
        return self.whole.residual(self.regression)

    def only_if_valid(self, value: Array) -> Array:
        return xp.where(self.usable & self.admissible, value, xp.nan)


class CheckedParameters(NamedTuple):
    """Parameters that are safe to compute with, and whether the caller's were."""

    params: ParamTree
    regression: Array
    finite: Array
    admissible: Array


def check_parameters(model: Family, params: ParamTree, method: str) -> CheckedParameters:
    layout, vector = model.layout, model.flatten(params)
    finite = xp.isfinite(vector).all()
    # An exact fit has sigma2 = 0 and still forecasts.
    admissible = (vector[layout.scale] >= 0).all() & is_admissible(model, params, method)
    vector = xp.where(finite & admissible, vector, _stand_in(layout, vector))
    return CheckedParameters(model.unflatten(vector), vector[layout.regression], finite, admissible)


def with_positive_scale(model: Family, params: ParamTree) -> tuple[ParamTree, Array]:
    """The parameters with 1 for a scale of zero, which has no density; and if it was positive."""
    if (name := model.layout.scale_name) is None:
        return params, xp.bool(True)
    positive = model.scale(params) > 0
    return params._replace(**{name: xp.where(positive, getattr(params, name), 1)}), positive


def regression_errors(
    model: Family, params: ParamTree, y: Array, exog: Array | None, method: str, gaps: bool
) -> Errors:
    """Subtract the regression, and check the series and the parameters."""
    params, regression, finite, admissible = check_parameters(model, params, method)
    sample, faults = make_sample(model, y, exog, gaps)
    usable = finite & (sample.observations() >= model.startup(method)) & ~faults.any()
    return Errors(sample, params, regression, usable, admissible)


def _stand_in(layout: Layout, vector: Array) -> Array:
    """Parameters that any series can be run with: the middle of each block's box."""
    zeros, regression, scale = layout.split(xp.zeros_like(vector))
    parts = [b.from_box(zeros[at]) if b.complete else zeros[at] for b, at in layout.block_slices()]
    return layout.join(xp.concatenate([zeros[:0], *parts]), regression, scale + 1)


def loglik(
    model: Family,
    params: ParamTree,
    y: Array,
    exog: Array | None,
    *,
    method: str,
    gaps: bool,
    pointwise: bool = False,
) -> Array:
    """The log-likelihood, or each observation's term of it."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    params, positive = with_positive_scale(model, errors.params)
    if pointwise:
        value = restore(paths.log_terms(model, params, errors.sample, method), y)
    else:
        value = _total(model, method, model.flatten(params), errors.whole)
    # What is left to give NaN is overflow, from a model far outside the invertible region.
    value = xp.where(errors.admissible & positive & ~xp.isnan(value), value, -xp.inf)
    return xp.where(errors.usable, value, xp.nan)


def _total(model: Family, method: str, vector: Array, whole: Sample) -> Array:
    """The log-likelihood, by one fused kernel on the CPU if the parameters are few."""

    def of_vector(serial: bool, vector: Array, whole: Sample) -> Array:
        params, regression = model.unflatten(vector), vector[model.layout.regression]
        return paths.log_likelihood(model, params, whole, method, serial, regression)

    def in_units(serial: bool, ratios: Array, data: tuple[Array, Sample]) -> Array:
        return of_vector(serial, ratios * data[0], data[1])

    plain = partial(of_vector, False)
    if not paths.is_fused(model, method) or vector.size > _MOST_IN_FORWARD_MODE:
        return plain(vector, whole)

    def in_forward_mode(vector: Array, whole: Sample) -> Array:
        # The tangents of a step of 1 in a tiny scale can overflow, though the gradient does not.
        dynamic, regression, _ = model.layout.split(xp.ones_like(vector))
        scale = lax.stop_gradient(vector[model.layout.scale])
        units = model.layout.join(dynamic, regression, xp.where(scale > 0, xp.minimum(scale, 1), 1))
        ways = partial(in_units, True), partial(in_units, False)
        return fused_in_few(*ways, vector / units, (units, whole))

    return cpu_or_else(in_forward_mode, plain, vector, whole)


def residuals(
    model: Family,
    params: ParamTree,
    y: Array,
    exog: Array | None,
    *,
    method: str,
    gaps: bool,
    kind: str = "scaled",
) -> Array:
    """One-step errors: "raw", "scaled" to variance sigma2 or "standardized" to variance 1."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    steps = paths.innovations(model, method, model.recursion(errors.params, errors.sample, method))
    values = steps.errors[:, 0]
    if kind == "standardized":
        values = values / xp.sqrt(steps.variances * model.scale(errors.params))
    elif kind == "scaled":
        values = values / xp.sqrt(steps.variances)
    return errors.only_if_valid(restore(xp.where(steps.counted, values, xp.nan), y))


def volatility(
    model: Family, params: ParamTree, y: Array, exog: Array | None, *, method: str, gaps: bool
) -> Array:
    """The standard deviation of each one-step error."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    _, variances, counted = paths.innovations(
        model, method, model.recursion(errors.params, errors.sample, method)
    )
    deviations = xp.sqrt(variances * model.scale(errors.params))
    return errors.only_if_valid(restore(xp.where(counted, deviations, xp.nan), y))


def restore(values: Array, y: Array) -> Array:
    """Move values that start at the first observation back to their places in `y`."""
    return rotate(values, y.size - span(y)[0])
