"""A sample's columns, less what a model explains at any parameters, such as a diffuse level.

A fit finds its first regression from these, and whether regressors are collinear or the fit exact.
"""

from typing import NamedTuple, Self

from jax import Array

from jaxts.backend import xp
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
            white_noise = arima_filter([], [], differences, sample.columns)
            return cls.by_filter(sample.recursion(white_noise), rounding)
        counted = sample.mask() & (xp.arange(sample.columns.shape[1]) >= differences.order)
        return cls(xp.where(counted, differences.apply(sample.columns), 0), counted, rounding)
