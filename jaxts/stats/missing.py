"""Counts, means and sizes of a series in which NaN stands for no value."""

from jax import Array

from jaxts.backend import lax, xp
from jaxts.models.sample import rotate, span


def count_values(y: Array) -> Array:
    """How many values there are."""
    return xp.sum(~xp.isnan(y))


def mean_value(y: Array) -> Array:
    """The mean of the values; NaN, with no warning, if there are none."""
    return xp.nansum(y) / count_values(y).astype(y.dtype)


def extremes(y: Array) -> tuple[Array, Array]:
    """The least value and the greatest."""
    absent = xp.isnan(y)
    return xp.where(absent, xp.inf, y).min(), xp.where(absent, -xp.inf, y).max()


def unit_scale(y: Array) -> Array:
    """The series over its largest size, so that its squares neither overflow nor vanish."""
    return y / lax.stop_gradient(extremes(xp.abs(y))[1])


def centre(y: Array) -> tuple[Array, Array]:
    """Deviations from the mean, zero where there is no value, and the number of values."""
    present = ~xp.isnan(y)
    count = present.sum().astype(y.dtype)
    y = xp.where(present, y, 0)
    return xp.where(present, y - y.sum() / count, 0), count


def to_front(y: Array) -> Array:
    """The series with its leading padding moved to the end."""
    return rotate(y, span(y)[0])


def all_or_nothing(values: Array) -> Array:
    """The values if all are finite, and else NaN for each, which is then reported."""
    return xp.where(xp.isfinite(values).all(), values, xp.nan)
