"""Putting a panel's series on their models' scales."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxts.estimation.status import Status, decide
from jaxts.inputs import ragged
from jaxts.inputs.panel import Panel
from jaxts.models.boxcox import BoxCox

# A typical y^power below the first loses half its digits beside 1, and below the second nearly all.
_SMALL, _LOST = 1e-8, 1e-12


def origins(panel: Panel, power: float | None) -> np.ndarray | None:
    """Each series' `BoxCox.origin`, for a model that absorbs a shift. None if all are 1."""
    small = _is_below(panel, power, _SMALL) if power else None
    return None if small is None or not small.any() else np.where(small, 0.0, 1.0)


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


def _is_below(panel: Panel, power: Any, bound: float) -> np.ndarray:
    """Whether the geometric mean of each series' positive values, to the power, is."""

    def usable(values: np.ndarray) -> np.ndarray:
        return (values > 0) & (values < np.inf)

    logs = np.log(panel.values[usable(panel.values)]) if np.any(power) else np.zeros(0)
    extremes = np.outer([logs.min(initial=0), logs.max(initial=0)], power)
    if extremes.min() >= np.log(bound):
        return np.zeros(len(panel), bool)
    values = panel.flat()
    series, logs = ragged.owners(panel.widths)[usable(values)], np.log(values[usable(values)])
    counts = np.maximum(np.bincount(series, minlength=len(panel)), 1)
    return power * np.bincount(series, logs, len(panel)) / counts < np.log(bound)
