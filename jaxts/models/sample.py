"""One series and its regressors, laid out for a filter."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxts.recursions.linalg import dot


class Sample(NamedTuple):
    """A series moved to start at time 0, with every unobserved entry set to zero.

    Attributes:
        columns: (column, time): the trend terms, the regressors and last the series.
        observed: (time,) where the sample may have gaps, else None.
        length: The time after the last observation.
    """

    columns: Array
    observed: Array | None
    length: Array

    def residual(self, coefficients: Array) -> "Sample":
        """The one column that is left after subtracting the regression."""
        if not coefficients.size:
            return self
        fitted = dot(self.columns[:-1].T, coefficients)
        return self._replace(columns=self.columns[-1:] - fitted)

    def mask(self) -> Array:
        """Which times were observed."""
        if self.observed is None:
            return jnp.arange(self.columns.shape[1]) < self.length
        return self.observed


class Faults(NamedTuple):
    """What makes a series unusable as it was given."""

    empty: Array
    infinite: Array
    bad_regressor: Array
    unexpected_gap: Array

    def any(self) -> Array:
        return self.empty | self.infinite | self.bad_regressor | self.unexpected_gap


def span(y: Array) -> tuple[Array, Array]:
    """The index of the first value that is not NaN, and the length from it to the last."""
    time, present = jnp.arange(y.size, dtype=jnp.int32), ~jnp.isnan(y)
    first = jnp.min(jnp.where(present, time, y.size))
    end = jnp.max(jnp.where(present, time + 1, 0))
    return jnp.minimum(first, end), jnp.maximum(end - first, 0)


def rotate(x: Array, first: Array) -> Array:
    """Bring index `first` of the last axis, from 0 to its size, to the front."""
    return lax.dynamic_slice_in_dim(jnp.concatenate([x, x], -1), first, x.shape[-1], axis=-1)


def design(trend: str, time: Array, exog: Array | None) -> Array:
    """The regression's rows (column, time), for times that count from 1."""
    rows = [jnp.ones_like(time)] * ("c" in trend) + [time] * ("t" in trend)
    terms = jnp.stack(rows) if rows else jnp.zeros((0, time.size), time.dtype)
    return terms if exog is None else jnp.concatenate([terms, exog.T])


def make_sample(trend: str, y: Array, exog: Array | None, gaps: bool) -> tuple[Sample, Faults]:
    """Lay out a series whose NaN are padding at its ends and gaps inside it."""
    first, length = span(y)
    y = rotate(y, first)
    observed = ~jnp.isnan(y)
    time = jnp.arange(1, y.size + 1, dtype=y.dtype)
    terms = design(trend, time, None if exog is None else rotate(exog.T, first).T)
    columns = jnp.concatenate([terms, y[None]])
    finite = jnp.isfinite(columns)
    faults = Faults(
        empty=length == 0,
        infinite=jnp.isinf(y).any(),
        bad_regressor=jnp.asarray(exog is not None and (observed & ~finite[:-1]).any()),
        unexpected_gap=jnp.asarray(not gaps and observed.sum() < length),
    )
    columns = jnp.where(observed & finite, columns, 0)
    return Sample(columns, observed if gaps else None, length), faults
