"""Small pieces that the statistics share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxts.models.sample import rotate, span
from jaxts.recursions.polynomials import delay


class Test(NamedTuple):
    """A test's numbers. `critical` holds the 1%, 5% and 10% critical values."""

    statistic: Array
    pvalue: Array
    nobs: Array
    lags: Array | None = None
    df: Array | None = None
    critical: Array | None = None


def centre(y: Array) -> tuple[Array, Array]:
    """Deviations from the mean, zero where there is no value, and the number of values."""
    present = ~jnp.isnan(y)
    count = present.sum().astype(y.dtype)
    y = jnp.where(present, y, 0)
    return jnp.where(present, y - y.sum() / count, 0), count


def to_front(y: Array) -> Array:
    """The series with its leading padding moved to the end."""
    return rotate(y, span(y)[0])


def lag(y: Array, periods: int) -> Array:
    """The series `periods` earlier, and NaN where that is outside it."""
    inside = delay(jnp.ones(y.shape[-1], bool), periods)
    return jnp.where(inside, delay(y, periods), jnp.nan)


def lag_matrix(y: Array, lags: int) -> Array:
    """(time, lag): lags 1 to `lags`."""
    if not lags:
        return jnp.zeros((y.size, 0), y.dtype)
    return jnp.stack([lag(y, periods) for periods in range(1, lags + 1)], axis=1)


def chi2_tail(statistic: Array, df: Array | int) -> Array:
    """The upper tail probability; NaN with no degrees of freedom."""
    df = jnp.asarray(df, statistic.dtype)
    return jnp.where(df > 0, special.gammaincc(jnp.maximum(df, 1) / 2, statistic / 2), jnp.nan)


def f_tail(statistic: Array, top: Array | int, bottom: Array) -> Array:
    """The upper tail probability of the F distribution."""
    top, bottom = jnp.asarray(top, statistic.dtype), jnp.asarray(bottom, statistic.dtype)
    return special.betainc(bottom / 2, top / 2, bottom / (bottom + top * statistic))


def t_tails(statistic: Array, df: Array) -> Array:
    """The two-sided probability of Student's t."""
    return f_tail(statistic**2, 1, df)


def normal_tails(statistic: Array) -> Array:
    """The two-sided probability of the standard normal."""
    return 2 * special.ndtr(-jnp.abs(statistic))
