"""The Box-Cox transform, and normal distributions carried back through it."""

from typing import Any, NamedTuple

import numpy as np

from jaxts.backend import follows_arguments, xp

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)


class BoxCox(NamedTuple):
    """(y^power - origin) / power, or log y for power 0. Its fields broadcast against the data.

    The origin is 1, or else 0 where y^power is so small that 1 would round it away. Power 1
    with origin 0 is no transform, and takes either sign. Above any ceiling, the transform
    goes on along its tangent, so that its inverse cannot explode.
    """

    power: Any
    origin: Any = 1.0
    ceiling: Any = None

    @follows_arguments
    def forward(self, y: Any) -> Any:
        """The transform, which is -inf where it is not defined."""
        if self.ceiling is None:
            z = self._curve(y)
        else:
            excess = xp.maximum(y - self.ceiling, 0)
            z = self._curve(xp.minimum(y, self.ceiling)) + excess * self.ceiling ** (self.power - 1)
        return xp.where(self._is_identity, y, z)

    @follows_arguments
    def backward(self, z: Any) -> Any:
        """The inverse of `forward`. Values beyond its range go to 0 or to infinity."""
        if self.ceiling is None:
            y = self._inverse_curve(z)
        else:
            top = self._curve(self.ceiling)
            excess = xp.maximum(z - top, 0)
            y = self._inverse_curve(xp.minimum(z, top)) + excess * self.ceiling ** (1 - self.power)
        return xp.where(self._is_identity, z, y)

    @follows_arguments
    def moments(self, mean: Any, stderr: Any) -> tuple[Any, Any]:
        """The mean and standard deviation of `backward` of a normal; NaN for a negative power."""
        median = self.backward(mean)
        first = 0 * mean
        second = 0 * mean
        # In units of the ceiling, no square overflows.
        unit = 1.0 if self.ceiling is None else self.ceiling
        if self.ceiling is not None or not (isinstance(self.power, float) and self.power <= 0):
            for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
                offset = (self.backward(mean + node * stderr) - median) / unit
                first, second = first + weight * offset, second + weight * offset**2
        by_power = median + unit * first, unit * xp.sqrt(xp.maximum(second - first**2, 0))
        if self.ceiling is not None:
            return by_power
        lognormal = xp.exp(mean + stderr**2 / 2)
        by_log = lognormal, lognormal * xp.sqrt(xp.expm1(stderr**2))
        centre, spread = (
            xp.where(self.power == 0, a, xp.where(self.power > 0, b, xp.nan))
            for a, b in zip(by_log, by_power, strict=True)
        )
        return centre, spread

    @property
    def _is_identity(self) -> Any:
        return (self.power == 1) & (self.origin == 0)

    def _curve(self, y: Any) -> Any:
        logs, power = xp.log(y), self._nonzero(y)
        powers = xp.where(self.origin == 1, xp.expm1(power * logs), xp.exp(power * logs))
        return xp.where(y < 0, -xp.inf, xp.where(self.power == 0, logs, powers / power))

    def _inverse_curve(self, z: Any) -> Any:
        power, shifted = self._nonzero(z), self.origin == 1
        # Each branch is given a harmless value where it is unused, for the gradient's sake.
        above_one = xp.log1p(xp.where(shifted & (self.power != 0), xp.maximum(power * z, -1), 0))
        above_zero = xp.log(xp.where(shifted, 1, xp.maximum(power * z, 0)))
        return xp.exp(xp.where(self.power == 0, z, (above_one + above_zero) / power))

    def _nonzero(self, like: Any) -> Any:
        return xp.where(self.power == 0, 1, self.power).astype(xp.result_type(like, 1.0))
