"""An ARIMA process as a system for the Kalman filter, which takes its series with gaps.

The state holds the next r values' expectations, so the transition shifts it and
appends one AR prediction. Differencing is part of the AR polynomial, and the
unknown starting levels are diffuse.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from jax import Array
from jax.tree_util import register_dataclass

from jaxts.backend import lax, vmap, xp
from jaxts.backend.platforms import accelerated
from jaxts.filters.autocovariances import arma_autocovariance
from jaxts.filters.differencing import Differences
from jaxts.filters.kalman import Kalman, System, Unseen
from jaxts.filters.linalg import dot, outer, product
from jaxts.filters.polynomials import Factor, degree, delay, delays, divide, expand, impulse, resize

#: How far below zero a state's variance may round, as a share of the shocks'.
MOST_ROUNDING = 0.05


@register_dataclass
@dataclass(frozen=True)
class ARIMASystem(System):
    """For shocks of variance 1."""

    ar: Array  # (size,), the weights of the state's entries in the one that is appended
    psi: Array  # (size,), a shock's effect on the state

    # A starting level moves a value by a whole number, and AR roots near 1 magnify rounding.
    faintest = 0.3

    @property
    def design(self) -> Array:
        return impulse(self.psi.size, self.psi.dtype)

    @property
    def noise(self) -> float:
        return 0.0

    @property
    def shock_covariance(self) -> Array:
        return outer(self.psi, self.psi)

    def observe(self, rows: Array) -> Array:
        return rows[..., 0]

    def magnitude(self, rows: Array) -> Array:
        return xp.abs(rows[..., 0])

    def transition(self, rows: Array) -> Array:
        return xp.concatenate([rows[..., 1:], dot(rows, self.ar)[..., None]], axis=-1)

    def pull_back(self, rows: Array) -> Array:
        return delay(rows, 1) + outer(rows[:, -1], self.ar)

    def corrected(self, covariance: Array, row: Array, gain: Array) -> Array:
        # Every step adds a variance of 1, so one pass that stays exactly symmetric will do.
        half = row - gain * row[0] / 2
        return covariance - (outer(gain, half) + outer(half, gain))

    def variance(self, row: Array) -> Array:
        return row[0]

    def gain(self, row: Array, variance: Array) -> Array:
        return row / variance

    def propagate(self, covariance: Array) -> Array:
        edge = self.transition(dot(covariance, self.ar))
        top = xp.concatenate([covariance[1:, 1:], edge[:-1, None]], axis=1)
        carried = xp.concatenate([top, edge[None]])
        # A variance that has rounded below zero would diverge, so the state is taken as known.
        return xp.where(carried[0, 0] < -MOST_ROUNDING, 0, carried)


def arima_filter(
    ar: Sequence[Factor], ma: Sequence[Factor], differences: Differences, columns: Array
) -> Kalman:
    """The filter before the first value, at which the differences are stationary."""
    dtype, order = columns.dtype, differences.order
    size = max(degree(ar) + order, degree(ma) + 1)
    psi = divide(expand(ar, dtype), resize(expand(ma, dtype), size))
    lag = xp.arange(size)
    toeplitz = arma_autocovariance(ar, ma, size, dtype)[xp.abs(lag[:, None] - lag[None])]
    covariance = toeplitz - _shifted_products(delay(psi, 1), size)
    unseen = None
    if order:
        integrate = vmap(differences.undo)
        covariance = integrate(integrate(covariance).T)
        unseen = Unseen(integrate(xp.eye(order, size, dtype=dtype)), xp.ones(order, dtype))
    full_ar = resize(expand([*ar, *differences.factors(dtype)], dtype), size + 1)
    system = ARIMASystem(-full_ar[:0:-1], differences.undo(psi))
    return Kalman(system, xp.zeros((columns.shape[0], size), dtype), covariance, unseen)


def _shifted_products(vector: Array, count: int) -> Array:
    """The sum of outer(B^j vector, B^j vector) over j below `count`."""
    if accelerated():
        shifted = delays(vector, count)
        return product(shifted.T, shifted)

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        total, vector = carry
        return (total + outer(vector, vector), delay(vector, 1)), None

    return lax.scan(step, (xp.zeros_like(outer(vector, vector)), vector), length=count)[0][0]
