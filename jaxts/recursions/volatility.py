"""A filter whose errors' variance follows their own past, as in GARCH.

Variances are in units of omega. With S the shift that drops a vector's first entry, the
next one is h = 1 + state[0], and after an error e

    state = S state + (alpha + gamma [e < 0]) e^2 / omega + beta h.
"""

from dataclasses import dataclass, replace
from typing import Self

from jax import Array
from jax.tree_util import register_dataclass

from jaxts.backend import xp
from jaxts.recursions.arma import Conditional
from jaxts.recursions.differencing import Operator
from jaxts.recursions.filtering import Filter, Prediction
from jaxts.recursions.linalg import dot
from jaxts.recursions.polynomials import delay, divide, resize


@register_dataclass
@dataclass(frozen=True)
class ChangingVariance(Filter):
    """For one column. `alpha` and `gamma` are divided by omega already.

    Attributes:
        mean: The filter that gives the errors, or None if the values are the errors.
        persistence: At each lag, alpha + gamma / 2 + beta.
    """

    mean: Conditional | None
    alpha: Array
    gamma: Array | None
    beta: Array
    persistence: Array
    state: Array

    @classmethod
    def start(
        cls,
        mean: Conditional | None,
        coefficients: tuple[Array, Array, Array],
        omega: Array,
        variance: Array,
    ) -> Self:
        """Earlier variances and squared errors equal `variance`, and half the errors fell."""
        size = max(x.size for x in coefficients)
        alpha, gamma, beta = (resize(x, size) for x in coefficients)
        persistence = alpha + gamma / 2 + beta
        state = dot(xp.tri(size, dtype=alpha.dtype).T, persistence) * variance / omega
        leverage = gamma / omega if coefficients[1].size else None
        return cls(mean, alpha / omega, leverage, beta, persistence, state)

    def predict(self) -> Prediction:
        if self.mean is None:
            return Prediction(xp.zeros(1, self.state.dtype), 1 + self.state[0])
        return self.mean.predict()._replace(variance=1 + self.state[0])

    def update(self, value: Array, observed: Array | bool) -> Self:
        expected, variance, proper = self.predict()
        error = (value - expected)[0]
        news = self.alpha if self.gamma is None else self.alpha + (error < 0) * self.gamma
        state = delay(self.state, -1) + news * error**2 + self.beta * variance
        if self.mean is None:
            return replace(self, state=state)
        mean = self.mean.update(value, observed)
        return replace(self, mean=mean, state=xp.where(proper, state, self.state))

    def shock_variances(self, steps: int) -> Array:
        return self._persisting(1 + resize(self.state, steps))

    def error_variances(self, steps: int, operator: Operator) -> Array:
        # These are the shocks' variances filtered by psi^2, and filters commute.
        mean = self.mean or Conditional.start([], [], self.state[None], 0)
        sums = mean.error_variances(steps, operator)
        squares = sums - delay(sums, 1)
        carried = sum(weight * delay(squares, lag) for lag, weight in enumerate(self.state))
        return self._persisting(sums + carried)

    def _persisting(self, forcing: Array) -> Array:
        return divide(xp.pad(-self.persistence, (1, 0), constant_values=1), forcing)
