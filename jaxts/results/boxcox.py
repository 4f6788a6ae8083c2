"""The Box-Cox transform, which puts a panel's series on their models' scales."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxts.annotations import Floats, LikeData, PerSeries
from jaxts.backend import follows_arguments, xp
from jaxts.estimation.status import Status, decide
from jaxts.inputs import ragged
from jaxts.inputs.panel import Panel

# Gauss-Hermite quadrature, for the moments.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)
# A typical y^power below the first loses half its digits beside 1, and below the second nearly all.
SMALL_POWER, _NEGLIGIBLE_POWER = 1e-8, 1e-12
# A chosen transform is straight above this multiple of the series' largest value.
_CEILING = 10.0

#: A Box-Cox power, "auto" for one chosen for each series, or None for no transform.
Power = float | str | None


class BoxCox(NamedTuple):
    """(y^power - origin) / power, or log y for power 0. Its fields broadcast against the data.

    The origin is 1, or else 0 where y^power is so small that 1 would round it away. Power 1
    with origin 0 is no transform, and takes either sign. Above any ceiling, the transform
    goes on along its tangent, so that its inverse cannot explode.
    """

    power: PerSeries
    origin: PerSeries = 1.0
    ceiling: PerSeries = None

    @follows_arguments
    def forward(self, y: Floats) -> LikeData:
        """The transform, which is -inf where it is not defined."""
        if self.ceiling is None:
            z = self._curve(y)
        else:
            excess = xp.maximum(y - self.ceiling, 0)
            z = self._curve(xp.minimum(y, self.ceiling)) + excess * self.ceiling ** (self.power - 1)
        return xp.where(self._is_identity, y, z)

    @follows_arguments
    def backward(self, z: Floats) -> LikeData:
        """The inverse of `forward`. Values beyond its range go to 0 or to infinity."""
        if self.ceiling is None:
            y = self._inverse_curve(z)
        else:
            top = self._curve(self.ceiling)
            excess = xp.maximum(z - top, 0)
            y = self._inverse_curve(xp.minimum(z, top)) + excess * self.ceiling ** (1 - self.power)
        return xp.where(self._is_identity, z, y)

    @follows_arguments
    def moments(self, mean: Floats, stderr: Floats) -> tuple[LikeData, LikeData]:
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
    def _is_identity(self) -> Floats | bool:
        return (self.power == 1) & (self.origin == 0)

    def _curve(self, y: Floats) -> Floats:
        logs, power = xp.log(y), self._nonzero(y)
        powers = xp.where(self.origin == 1, xp.expm1(power * logs), xp.exp(power * logs))
        return xp.where(y < 0, -xp.inf, xp.where(self.power == 0, logs, powers / power))

    def _inverse_curve(self, z: Floats) -> Floats:
        power, shifted = self._nonzero(z), self.origin == 1
        # Each branch is given a harmless value where it is unused, for the gradient's sake.
        above_one = xp.log1p(xp.where(shifted & (self.power != 0), xp.maximum(power * z, -1), 0))
        above_zero = xp.log(xp.where(shifted, 1, xp.maximum(power * z, 0)))
        return xp.exp(xp.where(self.power == 0, z, (above_one + above_zero) / power))

    def _nonzero(self, like: Floats) -> Array:
        return xp.where(self.power == 0, 1, self.power).astype(xp.result_type(like, 1.0))


class Scales(NamedTuple):
    """What a `transform` option leaves to each series. `Estimates` keeps these fields.

    Attributes:
        origin: Each series' `BoxCox.origin`, unless all are 1.
        power: Each series' power, if they were chosen.
    """

    origin: np.ndarray | None
    power: np.ndarray | None

    @classmethod
    def of_powers(cls, panel: Panel, power: np.ndarray, absorbs_shift: bool = True) -> Self:
        """A power for each series, where 1 leaves it as it is."""
        unshifted = (power == 1) | (absorbs_shift & is_below(panel, power, SMALL_POWER))
        return cls(np.where(unshifted, 0.0, 1.0), power)

    def transform(self, panel: Panel, option: Power) -> BoxCox | None:
        """The series' transform. A field that all of them share is one number."""
        if option is None:
            return None
        origin = 1.0 if self.origin is None else _shared(self.origin)
        if self.power is None:
            return BoxCox(option, origin)
        largest = extremes(panel)[1]
        ceiling = np.where(largest > 0, _CEILING * largest, 1.0)
        return BoxCox(_shared(self.power), origin, _shared(ceiling))


def transformed(panel: Panel, transform: BoxCox | None) -> Panel:
    """The panel after the transform, with a fault for each series that cannot take it."""
    if transform is None:
        return panel
    if any(map(np.ndim, transform)):
        result = panel.with_values(spread_over(transform, panel.widths).forward(panel.flat()))
    else:
        result = replace(panel, values=transform.forward(panel.values))
    undefined = np.zeros(len(panel), bool)
    if np.isinf(result.values).any():
        outside = np.isinf(result.flat()) & (panel.flat() <= 0)
        undefined[ragged.owners(panel.widths)[outside]] = True
    lost = is_below(panel, transform.power, _NEGLIGIBLE_POWER) & (transform.origin == 1)
    findings = {Status.NOT_POSITIVE: undefined, Status.NO_LIKELIHOOD: lost}
    return replace(result, faults=decide(findings, panel.faults))


def extremes(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Each series' least and greatest finite value; inf and -inf if it has none."""
    values, begins = ragged.shrink(panel.values, panel.begins, panel.widths)
    finite = np.append(np.where(np.isfinite(values), values, np.nan), np.nan)
    # Windows may overlap, so each is reduced in place. What lies between two is thrown away.
    order = np.argsort(begins, kind="stable")
    edges = np.column_stack([begins, begins + panel.widths])[order].ravel()
    least, greatest = np.empty((2, len(panel)))
    least[order], greatest[order] = (x.reduceat(finite, edges)[::2] for x in (np.fmin, np.fmax))
    has_none = np.isnan(least) | (panel.widths == 0)
    return np.where(has_none, np.inf, least), np.where(has_none, -np.inf, greatest)


def log_jacobians(panel: Panel, power: np.ndarray, nobs: np.ndarray) -> np.ndarray:
    """The log Jacobian of each series' last `nobs` values, for a likelihood on the data's scale."""
    values, series = panel.flat(), ragged.owners(panel.counts)
    values = values[~np.isnan(values)]
    counted = (ragged.ranks(panel.counts) >= (panel.counts - nobs)[series]) & (values > 0)
    counted &= power[series] != 1
    return (power - 1) * np.bincount(series[counted], np.log(values[counted]), len(panel))


def of_series(transform: BoxCox, indices: np.ndarray | int) -> BoxCox:
    """A transform of series, for some of them."""
    return BoxCox(*(x[indices] if np.ndim(x) else x for x in transform))


def spread_over(transform: BoxCox, counts: np.ndarray) -> BoxCox:
    """A transform of series, for values that lie end to end with `counts` of each."""
    return BoxCox(*(np.repeat(x, counts) if np.ndim(x) else x for x in transform))


def along_first_axis(transform: BoxCox, values: Floats) -> BoxCox:
    """A transform of series, for an array with a row for each."""
    shape = (-1,) + (1,) * (np.ndim(values) - 1)
    return BoxCox(*(np.reshape(x, shape) if np.ndim(x) else x for x in transform))


def is_below(panel: Panel, power: float | np.ndarray, bound: float) -> np.ndarray:
    """Whether each series' geometric mean of positive values, to the power, is below `bound`."""

    def usable(values: np.ndarray) -> np.ndarray:
        return (values > 0) & (values < np.inf)

    logs = np.log(panel.values[usable(panel.values)]) if np.any(power) else np.zeros(0)
    reach = np.outer([logs.min(initial=0), logs.max(initial=0)], power)
    if reach.min() >= np.log(bound):
        return np.zeros(len(panel), bool)
    values = panel.flat()
    series, logs = ragged.owners(panel.widths)[usable(values)], np.log(values[usable(values)])
    counts = np.maximum(np.bincount(series, minlength=len(panel)), 1)
    return power * np.bincount(series, logs, len(panel)) / counts < np.log(bound)


def _shared(values: np.ndarray) -> float | np.ndarray:
    return float(values[0]) if (values == values[0]).all() else values
