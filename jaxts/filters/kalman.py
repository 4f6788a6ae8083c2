"""The Kalman filter and smoother for ARIMA series with gaps, quadratic in the state size.

The state holds the next r values' expectations, so the transition shifts it and
appends one AR prediction. Differencing is part of the AR polynomial, and the
unknown starting levels are exactly diffuse (Koopman's recursion).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax
from jax import Array
from jax.tree_util import register_dataclass

from jaxts.annotations import PyTree
from jaxts.backend import lax, vmap, xp
from jaxts.backend.platforms import accelerated
from jaxts.filters.autocovariances import arma_autocovariance
from jaxts.filters.differencing import Differences
from jaxts.filters.linalg import dot, outer, product, sweep
from jaxts.filters.polynomials import Factor, degree, delay, delays, divide, expand, impulse, resize
from jaxts.filters.scans import Filter, Prediction

#: How far below zero a state's variance may round, as a share of the shocks'.
MOST_ROUNDING = 0.05


@register_dataclass
@dataclass(frozen=True)
class Kalman(Filter):
    """The state's covariance is `covariance` plus infinity times `diffuse`.

    `unknown` is the rank of `diffuse`: how many more values start-up will use.
    """

    ar: Array
    psi: Array
    state: Array
    covariance: Array
    diffuse: Array | None
    unknown: Array

    @classmethod
    def start(
        cls, ar: Sequence[Factor], ma: Sequence[Factor], differences: Differences, columns: Array
    ) -> Self:
        dtype, order = columns.dtype, differences.order
        size = max(degree(ar) + order, degree(ma) + 1)
        psi = divide(expand(ar, dtype), resize(expand(ma, dtype), size))
        lag = xp.arange(size)
        toeplitz = arma_autocovariance(ar, ma, size, dtype)[xp.abs(lag[:, None] - lag[None])]
        covariance = toeplitz - _shifted_products(delay(psi, 1), size)
        diffuse = None
        if order:
            integrate = vmap(differences.undo)
            covariance = integrate(integrate(covariance).T)
            diffuse = _shifted_products(differences.undo(impulse(size, dtype)), order)
        full_ar = resize(expand([*ar, *differences.factors(dtype)], dtype), size + 1)
        state = xp.zeros((columns.shape[0], size), dtype)
        unknown = xp.int32(order)
        return cls(-full_ar[:0:-1], differences.undo(psi), state, covariance, diffuse, unknown)

    def predict(self) -> Prediction:
        return Prediction(self.state[:, 0], self.covariance[0, 0], self._proper())

    def update(self, value: Array, observed: Array | bool) -> Self:
        row, diffuse, unknown = self.covariance[0], self.diffuse, self.unknown
        gain = row / row[0]
        if diffuse is not None:
            learns = observed & xp.logical_not(self._proper())
            diffuse_gain = diffuse[0] / xp.where(learns, diffuse[0, 0], xp.inf)
            gain = xp.where(learns, diffuse_gain, gain)
            unknown = xp.where(learns, unknown - 1, unknown)
            diffuse = self._propagate(diffuse - outer(diffuse_gain, diffuse[0]))
            diffuse = lax.stop_gradient(xp.where(unknown > 0, diffuse, 0))
        gain = xp.where(observed, gain, 0)
        half = row - gain * row[0] / 2
        carried = self._propagate(self.covariance - (outer(gain, half) + outer(half, gain)))
        # A variance that has rounded below zero would diverge, so the state is taken as known.
        carried = xp.where(carried[0, 0] < -MOST_ROUNDING, 0, carried)
        return replace(
            self,
            state=self._transition(self.state + outer(value - self.state[:, 0], gain)),
            covariance=carried + outer(self.psi, self.psi),
            diffuse=diffuse,
            unknown=unknown,
        )

    def _proper(self) -> Array | bool:
        if self.diffuse is None:
            return True
        return self.diffuse[0, 0] < 30 * xp.finfo(self.diffuse.dtype).eps ** 0.5

    def _transition(self, rows: Array) -> Array:
        return xp.concatenate([rows[..., 1:], dot(rows, self.ar)[..., None]], axis=-1)

    def _propagate(self, matrix: Array) -> Array:
        """T matrix T', built so that it stays exactly symmetric."""
        edge = self._transition(dot(matrix, self.ar))
        top = xp.concatenate([matrix[1:, 1:], edge[:-1, None]], axis=1)
        return xp.concatenate([top, edge[None]])


def smooth(
    start: Kalman, differences: Differences, values: Array, observed: Array
) -> tuple[Array, Array]:
    """Each value's mean and variance given all the observed ones.

    The starting levels are regression coefficients here (de Jong's augmented
    filter): each has a column that begins in the state and sees only zeros.
    """
    size, order, dtype = start.psi.size, differences.order, values.dtype
    levels = vmap(differences.undo)(xp.eye(order, size, dtype=dtype))
    start = replace(start, state=xp.concatenate([start.state, levels]), diffuse=None)
    first = impulse(size, dtype)

    def forward(state: Kalman, row: tuple[Array, Array]) -> tuple[Kalman, PyTree]:
        value = resize(row[0][None], order + 1)
        mean, covariance = state.state[:, 0], state.covariance[0]
        weight = xp.where(row[1], 1 / covariance[0], 0)
        return state.update(value, row[1]), (mean, value - mean, covariance, weight)

    def backward(carry: tuple[Array, Array], row: PyTree) -> tuple[PyTree, PyTree]:
        mean, error, covariance, weight = row

        def pull_back(rows: Array) -> Array:
            rows = delay(rows, 1) + outer(rows[:, -1], start.ar)
            return rows - outer(weight * dot(rows, covariance), first)

        score = pull_back(carry[0]) + outer(weight * error, first)
        information = pull_back(pull_back(carry[1]).T) + weight * outer(first, first)
        variance = covariance[0] - dot(dot(information, covariance), covariance)
        return (score, information), (mean + dot(score, covariance), variance)

    _, rows = lax.scan(forward, start, (values, observed))
    nothing = xp.zeros_like(start.state), xp.zeros_like(start.covariance)
    _, (means, variances) = lax.scan(backward, nothing, rows, reverse=True)
    if not order:
        return means[:, 0], variances
    _, errors, _, weights = rows
    with jax.default_matmul_precision("highest"):
        gram = (errors.T * weights[None]) @ errors
        inverse = -sweep(gram[1:, 1:], order, float(xp.finfo(dtype).eps) ** 0.7)[0]
        loadings = means[:, 1:] @ inverse
        mean = means[:, 0] - loadings @ gram[0, 1:]
        # A season that was never observed leaves a starting level undetermined.
        leftover = xp.abs(loadings @ gram[1:, 1:] - means[:, 1:]).max(axis=1)
    known = leftover < xp.finfo(dtype).eps ** 0.25
    variances = variances + dot(loadings, means[:, 1:])
    return xp.where(known, mean, xp.nan), xp.where(known, variances, xp.inf)


def _shifted_products(vector: Array, count: int) -> Array:
    """The sum of outer(B^j vector, B^j vector) over j below `count`."""
    if accelerated():
        shifted = delays(vector, count)
        return product(shifted.T, shifted)

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        total, vector = carry
        return (total + outer(vector, vector), delay(vector, 1)), None

    return lax.scan(step, (xp.zeros_like(outer(vector, vector)), vector), length=count)[0][0]
