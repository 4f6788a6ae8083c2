"""Long-memory processes: their autocovariances, and filters that need nothing else."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxts.filters.autocovariances import is_stable, step_up
from jaxts.filters.differencing import Operator, variance_from_generators
from jaxts.filters.linalg import dot, outer, qr
from jaxts.filters.polynomials import convolve, divide, impulse
from jaxts.filters.scans import Filter, Prediction

# The trapezoid rule in log t. The integrand is analytic within pi / 2 of the real
# line, so the error is near exp(-pi^2 / step), wherever the AR roots lie.
_STEP = 0.25
_NODES = np.exp(np.arange(-60, 4, _STEP))
# No error has less variance than the shocks' 1, but for rounding.
_LEAST_VARIANCE = 0.99


def fractional_autocovariance(ar: Array, d: Array, lags: int) -> Array:
    """Autocovariances 0 to `lags` of x, where ar(B) (1 - B)^d x has variance 1.

    With z = ar(B) x, the cross-covariances c[k] = cov(z[t + k], x[t]) obey the AR
    recursion backwards, and the autocovariances obey it forwards. Both directions
    are stable, and no roots are needed, so repeated ones are no special case.
    The result is NaN if the process is not stationary.
    """
    order = ar.size - 1
    last = max(lags, order + 1)
    noise = noise_autocovariance(d, last + order)
    valid = (jnp.abs(d) < 0.5) & is_stable(ar)
    if order == 0:
        return jnp.where(valid, noise[: lags + 1], jnp.nan)
    far = _cross_covariance(ar, d, noise[last + 1 :], last + 1)[::-1]
    cross = _continue(ar, far, noise[last::-1])[::-1]
    row, column = np.indices((order + 1, order + 1))
    system = jnp.zeros(row.shape, ar.dtype).at[row, np.abs(row - column)].add(ar[column])
    root, inverse = qr(jnp.concatenate([system.T, cross[None, : order + 1]]))
    first = dot(inverse[:-1, :-1], root[:-1, -1])
    gamma = jnp.concatenate([first, _continue(ar, first[1:], cross[order + 1 :])])
    return jnp.where(valid, gamma[: lags + 1], jnp.nan)


def noise_autocovariance(d: Array, lags: int) -> Array:
    """Those of fractional noise, which has no AR or MA terms."""
    lag = jnp.arange(2, lags + 1, dtype=d.dtype)
    variance = jnp.exp(lax.lgamma(1 - 2 * d) - 2 * lax.lgamma(1 - d))
    correlations = d / (1 - d) * running_product((2 * d - 1) / (lag - d))
    return variance * jnp.pad(correlations, (1, 0), constant_values=1)


def running_product(changes: Array) -> Array:
    """1, then the products of 1 + changes. The derivatives of `cumprod` compile slowly."""
    return jnp.exp(jnp.pad(jnp.cumsum(jnp.log1p(changes)), (1, 0)))


def _cross_covariance(ar: Array, d: Array, noise: Array, first: int) -> Array:
    """c[k] from lag `first` on, given the noise's autocovariances at those lags.

    Those are a mixture of geometric sequences, by the beta integral, so
    c[k] = sin(pi d) / pi * integral of exp(-t (k + d)) (1 - exp(-t))^(-2d) / ar(exp(-t)).
    Taking out 1 / ar(1) removes the singularity at t = 0.
    """
    t = jnp.asarray(_NODES, ar.dtype)
    change = dot(jnp.expm1(-outer(t, jnp.arange(ar.size, dtype=ar.dtype))), ar)
    total = ar.sum()
    density = t * (-jnp.expm1(-t)) ** (-2 * d) * -change / (total * (total + change))
    lag = first + jnp.arange(noise.size, dtype=ar.dtype)
    integral = _STEP * dot(jnp.exp(-outer(lag + d, t)), density)
    return noise / total + jnp.sin(jnp.pi * d) / jnp.pi * integral


def _continue(ar: Array, before: Array, forcing: Array) -> Array:
    """Solve ar(B) y = forcing, given the values just before."""
    head = jnp.convolve(ar, before, precision="highest")[: before.size]
    return divide(ar, jnp.concatenate([head, forcing]))[before.size :]


@register_dataclass
@dataclass(frozen=True)
class DurbinLevinson(Filter):
    """For complete data: quadratic time and linear memory.

    `forward` is the prediction polynomial of order `time`. Its reversal,
    `backward`, lines up with `history`, the values so far.
    """

    autocovariance: Array
    forward: Array
    backward: Array
    variance: Array
    history: Array
    time: Array

    @classmethod
    def start(cls, autocovariance: Array, columns: Array) -> Self:
        """A filter for as many values as there are lags after lag 0."""
        one = impulse(autocovariance.size - 1, columns.dtype)
        history = jnp.zeros((columns.shape[0], one.size), columns.dtype)
        variance = jnp.maximum(autocovariance[0], _LEAST_VARIANCE)
        return cls(autocovariance, one, one, variance, history, jnp.int32(0))

    def predict(self) -> Prediction:
        return Prediction(-_inner(self.history, self.backward), self.variance)

    def update(self, value: Array, observed: Array | bool) -> Self:
        partial = next_partial(_inner(self.autocovariance[1:], self.backward), self.variance)
        forward, backward = step_up(self.forward, self.backward, partial)
        return replace(
            self,
            forward=forward,
            backward=backward,
            variance=self.variance * (1 - partial) * (1 + partial),
            history=lax.dynamic_update_index_in_dim(self.history, value, self.time, 1),
            time=self.time + 1,
        )

    def error_variances(self, steps: int, operator: Operator) -> Array:
        def correlate(weights: Array) -> Array:
            return convolve(jnp.pad(weights, (0, 1)), self.autocovariance[::-1])[::-1]

        tail = correlate(self.backward)[:steps].at[0].set(0)
        return variance_from_generators(correlate(self.forward)[:steps], tail, self.variance)


@register_dataclass
@dataclass(frozen=True)
class Cholesky(Filter):
    """For data with gaps: cubic time and quadratic memory."""

    factor: Array
    means: Array
    time: Array

    @classmethod
    def start(cls, autocovariance: Array, columns: Array, missing: Array) -> Self:
        """A filter for `missing.size` values, that learns nothing from the missing ones."""
        covariance = _covariance(autocovariance, missing)[1]
        factor = jnp.linalg.cholesky(covariance + _white_noise(lax.stop_gradient(covariance))).T
        means = jnp.zeros((columns.shape[0], missing.size), columns.dtype)
        return cls(factor, means, jnp.int32(0))

    def predict(self) -> Prediction:
        return Prediction(self.means[:, self.time], self.factor[self.time, self.time] ** 2)

    def update(self, value: Array, observed: Array | bool) -> Self:
        row = self.factor[self.time]
        shock = (value - self.means[:, self.time]) / row[self.time]
        return replace(self, means=self.means + outer(shock, row), time=self.time + 1)

    def error_variances(self, steps: int, operator: Operator) -> Array:
        block = lax.dynamic_slice(self.factor, (self.time, self.time), (steps, steps))
        return jnp.sum(block**2, axis=0)


def next_partial(covariance: Array, variance: Array) -> Array:
    """Levinson's next partial, or 0 if it is impossible and so can only be rounding error."""
    partial = covariance / variance
    return jnp.where(variance * (1 - partial) * (1 + partial) < _LEAST_VARIANCE, 0, partial)


def _white_noise(covariance: Array) -> Array:
    """What to add to a diagonal that rounding has left too small: nearly always, nothing."""
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    first = jnp.finfo(covariance.dtype).eps * (1 + jnp.abs(covariance[0, 0]))

    def is_too_little(noise: Array) -> Array:
        variances = jnp.diagonal(jnp.linalg.cholesky(covariance + noise * identity)) ** 2
        return ~jnp.all(variances >= _LEAST_VARIANCE) & jnp.isfinite(noise + first)

    return lax.while_loop(is_too_little, lambda noise: 4 * (noise + first), 0 * first) * identity


def smooth(autocovariance: Array, values: Array, observed: Array) -> tuple[Array, Array]:
    """Each value's mean and variance given all the observed ones."""
    full, seen = _covariance(autocovariance, ~observed)
    right = jnp.column_stack([values, jnp.where(observed[:, None], full, 0)])
    white = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(seen), right, lower=True).T
    return dot(white[1:], white[0]), autocovariance[0] - dot(white[1:], white[1:])


def _covariance(autocovariance: Array, missing: Array) -> tuple[Array, Array]:
    """The Toeplitz matrix, and the same with the missing values made independent."""
    time = jnp.arange(missing.size)
    lags = jnp.abs(time[:, None] - time[None])
    full = autocovariance[lags]
    return full, jnp.where((missing[:, None] | missing[None]) & (lags > 0), 0, full)


def _inner(rows: Array, vector: Array) -> Array:
    return jnp.matmul(rows, vector, precision="highest")
