"""Putting a panel's series on their models' scales."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from jaxts.batching.mapping import Kernel, map_series
from jaxts.estimation.status import Status, decide
from jaxts.inputs import ragged
from jaxts.inputs.panel import Panel
from jaxts.models.boxcox import BoxCox
from jaxts.stats import powers

# A typical y^power below the first loses half its digits beside 1, and below the second nearly all.
_SMALL, _LOST = 1e-8, 1e-12
# A chosen transform is straight above this multiple of the series' largest value.
_CEILING = 10.0

#: A Box-Cox power, "auto" for one chosen for each series, or None for no transform.
Power = float | str | None


class Scales(NamedTuple):
    """What a `transform` option leaves to each series. `Estimates` keeps these fields.

    Attributes:
        origin: Each series' `BoxCox.origin`, unless all are 1.
        power: Each series' power, if they were chosen.
    """

    origin: np.ndarray | None
    power: np.ndarray | None

    @classmethod
    def choose(cls, panel: Panel, option: Power, period: int, absorbs_shift: bool = True) -> Self:
        """The scales for a model with this season. Only one that absorbs a shift gets origins."""
        if isinstance(option, str):
            return cls.of_powers(
                panel, series_powers(powers.choose_power, panel, period), absorbs_shift
            )
        small = _is_below(panel, option, _SMALL) if option and absorbs_shift else None
        return cls(None if small is None or not small.any() else np.where(small, 0.0, 1.0), None)

    @classmethod
    def of_powers(cls, panel: Panel, power: np.ndarray, absorbs_shift: bool = True) -> Self:
        """A power for each series, where 1 leaves it as it is."""
        unshifted = (power == 1) | (absorbs_shift & _is_below(panel, power, _SMALL))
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


def series_powers(rule: Callable[..., Any], panel: Panel, period: int) -> np.ndarray:
    """The power that a rule of `stats.powers` gives each series."""
    kernel = Kernel(_power, (("rule", rule), ("period", period)), least=period + 2, portable=True)
    numbers = powers.POWERS.size * (6 + len(panel.regressors)) * int(panel.lengths.max())
    return map_series(kernel, panel, footprint=numbers)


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
    """What puts a log-likelihood of each series' last `nobs` values on the scale of the data."""
    values, series = panel.flat(), ragged.owners(panel.counts)
    values = values[~np.isnan(values)]
    counted = (ragged.ranks(panel.counts) >= (panel.counts - nobs)[series]) & (values > 0)
    counted &= power[series] != 1
    return (power - 1) * np.bincount(series[counted], np.log(values[counted]), len(panel))


def of_series(transform: BoxCox, indices: Any) -> BoxCox:
    """A transform of series, for some of them."""
    return BoxCox(*(x[indices] if np.ndim(x) else x for x in transform))


def spread_over(transform: BoxCox, counts: np.ndarray) -> BoxCox:
    """A transform of series, for values that lie end to end with `counts` of each."""
    return BoxCox(*(np.repeat(x, counts) if np.ndim(x) else x for x in transform))


def along_first_axis(transform: BoxCox, values: Any) -> BoxCox:
    """A transform of series, for an array with a row for each."""
    shape = (-1,) + (1,) * (np.ndim(values) - 1)
    return BoxCox(*(np.reshape(x, shape) if np.ndim(x) else x for x in transform))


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
    lost = _is_below(panel, transform.power, _LOST) & (transform.origin == 1)
    findings = {Status.NOT_POSITIVE: undefined, Status.NO_LIKELIHOOD: lost}
    return replace(result, faults=decide(findings, panel.faults))


def _power(y: Any, exog: Any, _: None, *, rule: Callable[..., Any], period: int) -> Any:
    return rule(y, exog, period)


def _shared(values: np.ndarray) -> Any:
    return float(values[0]) if (values == values[0]).all() else values


def _is_below(panel: Panel, power: Any, bound: float) -> np.ndarray:
    """Whether the geometric mean of each series' positive values, to the power, is."""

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
