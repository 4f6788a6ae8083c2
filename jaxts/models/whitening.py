"""A sample's columns, less what a model explains at any parameters, such as a diffuse level.

A fit finds its first regression from these, and whether regressors are collinear or the fit exact.
"""

from typing import NamedTuple, Self

from jax import Array

from jaxts.backend import lax, xp
from jaxts.filters.arima_system import arima_filter
from jaxts.filters.differencing import Differences
from jaxts.filters.scans import Recursion, innovations
from jaxts.models.sample import Sample


class Whitened(NamedTuple):
    """(column, time) innovations of a simple model, which are zero unless `counted`.

    Attributes:
        rounding: Their error, as a multiple of that of the values.
    """

    columns: Array
    counted: Array
    rounding: float

    @classmethod
    def by_filter(cls, recursion: Recursion, rounding: float) -> Self:
        errors, variances, counted = innovations(recursion)
        return cls(errors.T / xp.sqrt(variances)[None], counted, rounding)

    @classmethod
    def by_differences(cls, sample: Sample, differences: Differences) -> Self:
        rounding = 8 * 2 ** len(differences.lags)
        if sample.observed is not None and differences.order:
            *others, last = sorted(differences.lags, reverse=True)
            if not others or (len(others) == 1 and last in (1, others[0])):
                return cls(*_across_gaps(sample, others, last), rounding)
            white_noise = arima_filter([], [], differences, sample.columns)
            return cls.by_filter(sample.recursion(white_noise), rounding)
        counted = sample.mask() & (xp.arange(sample.columns.shape[1]) >= differences.order)
        return cls(xp.where(counted, differences.apply(sample.columns), 0), counted, rounding)


def latest_observed(observed: Array, lag: int) -> Array:
    """For each time, the latest observed one that is some lags before it, or else -1."""
    times = xp.where(observed, xp.arange(observed.size, dtype=xp.int32), -1)
    earlier = xp.pad(times, (lag, -times.size % lag), constant_values=-1)
    return lax.cummax(earlier.reshape(-1, lag)).ravel()[: times.size]


def _across_gaps(sample: Sample, first: list[int], last: int) -> tuple[Array, Array]:
    """Differences from the latest value that is known, and where there is one.

    For one lag they are the innovations. For two they only vanish for the same columns, since the
    first is a rate, which a gap leaves constant along a line.
    """
    columns, counted = sample.columns, sample.mask()
    times = xp.arange(counted.size, dtype=xp.int32)
    for lag, power in (*((x, 1.0) for x in first), (last, 0.5)):
        latest = latest_observed(counted, lag)
        steps = xp.where(latest < 0, 1, (times - latest) // lag).astype(columns.dtype)
        changes = (columns - columns[:, xp.maximum(latest, 0)]) / steps[None] ** power
        counted = counted & (latest >= 0)
        columns = xp.where(counted[None], changes, 0)
    return columns, counted
