"""Counts, means, scaling and gaps of a series in which NaN is a missing value."""

import math

from jax import Array

from jaxts.annotations import Scalar, Series
from jaxts.backend import lax, with_entry, xp
from jaxts.models.sample import rotate, span


def count_values(y: Series) -> Scalar:
    """How many values there are."""
    return xp.sum(~xp.isnan(y))


def mean_value(y: Series) -> Scalar:
    """The mean of the values; NaN, with no warning, if there are none."""
    return xp.nansum(y) / count_values(y).astype(y.dtype)


def extremes(y: Series) -> tuple[Scalar, Scalar]:
    """The minimum and the maximum."""
    absent = xp.isnan(y)
    return xp.where(absent, xp.inf, y).min(), xp.where(absent, -xp.inf, y).max()


def unit_scale(y: Series) -> Series:
    """The series over its largest absolute value, so that squares stay in range."""
    return y / lax.stop_gradient(extremes(xp.abs(y))[1])


def safe_unit(*values: Array) -> Array:
    """A scale for the first axis: 1 if powers stay in range, else the largest absolute value."""
    sizes = [xp.where(xp.isfinite(x), xp.abs(x), 0).max(axis=0) for x in values]
    size = lax.stop_gradient(xp.stack(sizes).max(axis=0))
    limit = float(xp.finfo(size.dtype).max) ** (1 / 16)
    return xp.where((size > limit) | ((size < 1 / limit) & (size > 0)), size, 1)


def centre(y: Series) -> tuple[Series, Scalar]:
    """Deviations from the mean, zero where there is no value, and the number of values."""
    present = ~xp.isnan(y)
    count = present.sum().astype(y.dtype)
    y = xp.where(present, y, 0)
    return xp.where(present, y - y.sum() / count, 0), count


def to_front(y: Series) -> Series:
    """The series with its leading padding moved to the end."""
    return rotate(y, span(y)[0])


def closed_positions(y: Series, longest: Array | float = math.inf) -> Array:
    """Where each entry goes if gaps of up to `longest` are closed up. Those go past the end."""
    time, present = xp.arange(y.size), ~xp.isnan(y)
    before = lax.cummax(xp.where(present, time, -1))
    after = lax.cummin(xp.where(present, time, y.size), reverse=True)
    kept = present | (after - before - 1 > longest)
    return xp.where(kept, xp.cumsum(kept) - 1, y.size)


def close_gaps(y: Series, longest: Array | float = math.inf) -> Series:
    """The series without its gaps of up to `longest`, and padded to its old size."""
    return with_entry(xp.full(y.size + 1, xp.nan, y.dtype), closed_positions(y, longest), y)[:-1]


def run_lengths(y: Series) -> Array:
    """For each time, how many values in a row end there."""
    time = xp.arange(y.size)
    return time - lax.cummax(xp.where(xp.isnan(y), time, -1))


def complete_rows(y: Series, most: int) -> Array:
    """For 0 to `most` lags, how many values have them all."""
    runs = run_lengths(y)
    return lax.map(lambda lags: xp.sum(runs > lags), xp.arange(most + 1))


def rows_lost(y: Series, lags: Array | int) -> Scalar:
    """How many values past the first `lags` have a gap among their own lags."""
    return count_values(y) - lags - xp.sum(run_lengths(y) > lags)


def all_or_nothing(values: Array) -> Array:
    """The values if all are finite, and else NaN for each, which is then reported."""
    return xp.where(xp.isfinite(values).all(), values, xp.nan)
