"""Measures of forecast accuracy. They skip NaN."""

import numpy as np

from jaxts.annotations import Floats
from jaxts.backend import xp
from jaxts.inputs.panel import Panel


def mase_scales(panel: Panel, period: int | tuple[int, ...]) -> np.ndarray:
    """MASE's scale, shaped to divide the errors. Series of about one length go together."""
    scales = np.empty(len(panel))
    buckets = np.column_stack(np.broadcast_arrays(np.frexp(panel.lengths)[1], period))
    for bucket in np.unique(buckets, axis=0):
        indices = np.flatnonzero((buckets == bucket).all(axis=1))
        y, _ = panel.without_exog().block(indices, indices.size, int(panel.lengths[indices].max()))
        scales[indices] = naive_scale(y, int(bucket[1]))
    return scales if panel.single else scales[:, None]


def rmse(errors: Floats, axis: int = -1) -> Floats:
    """The root mean squared error."""
    return xp.sqrt(average(_nan_to_zero(errors) ** 2, ~xp.isnan(errors), axis))


def mae(errors: Floats, axis: int = -1) -> Floats:
    """The mean absolute error."""
    return average(xp.abs(_nan_to_zero(errors)), ~xp.isnan(errors), axis)


def mase(errors: Floats, scale: Floats, axis: int = -1) -> Floats:
    """The mean of |error| / scale, over the errors whose scale is positive."""
    scaled = xp.abs(_nan_to_zero(errors)) / xp.where(scale > 0, scale, 1)
    return average(scaled, ~xp.isnan(errors) & (scale > 0), axis)


def coverage(actual: Floats, lower: Floats, upper: Floats, axis: int = -1) -> Floats:
    """The share of outcomes inside their intervals."""
    known = ~(xp.isnan(actual) | xp.isnan(lower) | xp.isnan(upper))
    return average(xp.where((lower <= actual) & (actual <= upper), 1.0, 0.0), known, axis)


def naive_scale(y: Floats, period: int = 1) -> Floats:
    """MASE's scale: the mean of |y[t] - y[t - period]| along the last axis."""
    return mae(y[..., period:] - y[..., :-period])


def naive_scales(y: Floats, period: int, begins: np.ndarray, stops: np.ndarray) -> Floats:
    """`naive_scale` of each `y[begin:stop]`, from one pass over a vector."""
    errors = xp.abs(y[period:] - y[:-period])
    known = xp.isfinite(errors)
    sums, counts = (xp.pad(xp.cumsum(x), (1, 0)) for x in (xp.where(known, errors, 0), known))
    first = xp.minimum(begins, errors.size)
    last = xp.maximum(stops - period, first)
    return (sums[last] - sums[first]) / (counts[last] - counts[first])


def average(values: Floats, counted: Floats, axis: int) -> Floats:
    """The mean of the values that are counted; NaN if none is."""
    count, total = counted.sum(axis), xp.where(counted, values, 0).sum(axis)
    mean = total / xp.maximum(count, 1).astype(total.dtype)
    return xp.where(count > 0, mean, xp.nan)


def _nan_to_zero(errors: Floats) -> Floats:
    """NaN would reach the gradient even from a term that is left out."""
    return xp.where(xp.isnan(errors), 0, errors)
