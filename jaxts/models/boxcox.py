"""The Box-Cox transform, and normal distributions carried back through it."""

from typing import Any, NamedTuple

import numpy as np

from jaxts.backend import follows_arguments, xp

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)


class BoxCox(NamedTuple):
    """(y^power - origin) / power, or log y for power 0. Its fields broadcast against the data.

    The origin is 1, or else 0 where y^power is so small that 1 would round it away.
    """

    power: Any
    origin: Any = 1.0

    @follows_arguments
    def forward(self, y: Any) -> Any:
        """The transform, which is -inf where it is not defined."""
        logs, power = xp.log(y), self._nonzero(y)
        powers = xp.where(self.origin == 1, xp.expm1(power * logs), xp.exp(power * logs))
        return xp.where(y < 0, -xp.inf, xp.where(self.power == 0, logs, powers / power))

    @follows_arguments
    def backward(self, z: Any) -> Any:
        """The inverse of `forward`. Values beyond its range go to 0 or to infinity."""
        power, shifted = self._nonzero(z), self.origin == 1
        # Each branch is given a harmless value where it is unused, for the gradient's sake.
        above_one = xp.log1p(xp.where(shifted & (self.power != 0), xp.maximum(power * z, -1), 0))
        above_zero = xp.log(xp.where(shifted, 1, xp.maximum(power * z, 0)))
        return xp.exp(xp.where(self.power == 0, z, (above_one + above_zero) / power))

    @follows_arguments
    def moments(self, mean: Any, stderr: Any) -> tuple[Any, Any]:
        """The mean and standard deviation of `backward` of a normal; NaN for a negative power."""
        median = self.backward(mean)
        first = second = xp.zeros_like(median)
        if not (isinstance(self.power, float) and self.power <= 0):
            for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
                offset = self.backward(mean + node * stderr) - median
                first, second = first + weight * offset, second + weight * offset**2
        lognormal = xp.exp(mean + stderr**2 / 2)
        by_log = lognormal, lognormal * xp.sqrt(xp.expm1(stderr**2))
        by_power = median + first, xp.sqrt(xp.maximum(second - first**2, 0))
        centre, spread = (
            xp.where(self.power == 0, a, xp.where(self.power > 0, b, xp.nan))
            for a, b in zip(by_log, by_power, strict=True)
        )
        return centre, spread

    def _nonzero(self, like: Any) -> Any:
        return xp.where(self.power == 0, 1, self.power).astype(xp.result_type(like, 1.0))
