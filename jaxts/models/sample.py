"""One series and its regressors, laid out for a filter."""

import operator
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from jaxts.annotations import PyTree
from jaxts.backend import lax, uses_numpy, xp
from jaxts.filters.differencing import Differences, Operator
from jaxts.filters.linalg import dot
from jaxts.filters.polynomials import delay
from jaxts.filters.scans import Filter, Recursion
from jaxts.models.layout import Layout

if TYPE_CHECKING:
    from jaxts.models.family import Filtering

# So few are added one by one, since a long reduction cannot be fused inside a caller's jit.
_FEW_TERMS = 6
# XLA stores the terms of a longer sum before it adds them, for each derivative that is taken.
_A_BLOCK = 16
_NO_DIFFERENCES = Differences()


class Sample(NamedTuple):
    """A series moved to start at time 0, with every unobserved entry set to zero.

    Attributes:
        columns: (column, time): the trend terms, the regressors and last the series.
        observed: (time,) where the sample may have gaps, else None.
        length: The time after the last observation.
        covariates: (time, k): the regressors that the model reads for itself, if there are any.
        impulses: If a fit knows that the gaps are few, what its fast path needs of them. The gaps
            then hold other values than zero.
    """

    columns: Array
    observed: Array | None
    length: Array
    covariates: Array | None = None
    impulses: PyTree = None

    @classmethod
    def empty(cls, dtype: np.dtype, gaps: bool = False) -> "Sample":
        """One column with no values, for a filter that has seen nothing."""
        return cls(xp.zeros((1, 0), dtype), xp.zeros(0, bool) if gaps else None, xp.int32(0))

    def residual(self, coefficients: Array) -> "Sample":
        """The one column that is left after subtracting the regression."""
        if not coefficients.size:
            return self
        if coefficients.size <= _FEW_TERMS:
            fitted = sum(x * column for x, column in zip(coefficients, self.columns, strict=False))
        else:
            blocks = [slice(i, i + _A_BLOCK) for i in range(0, coefficients.size, _A_BLOCK)]
            fitted = sum(dot(self.columns[:-1][at].T, coefficients[at]) for at in blocks)
        return self._replace(columns=(self.columns[-1] - fitted)[None])

    def recursion(self, start: Filter, differences: Operator = _NO_DIFFERENCES) -> Recursion:
        """A filter, set to run on this sample."""
        return Recursion(start, differences, self.columns, self.observed, self.length)

    def observations(self) -> Array:
        """How many times were observed."""
        return self.length if self.observed is None else self.observed.sum()

    def mask(self) -> Array:
        """Which times were observed."""
        return self.inside() if self.observed is None else self.observed

    def inside(self) -> Array:
        """Which times come before the padding."""
        return xp.arange(self.columns.shape[1], dtype=self.length.dtype) < self.length

    def gaps(self) -> Array:
        """Which of those were not observed."""
        return self.inside() & ~self.mask()


class Faults(NamedTuple):
    """What makes a series unusable as it was given."""

    empty: Array
    infinite: Array
    bad_regressor: Array
    unexpected_gap: Array
    not_positive: Array

    def any(self) -> Array:
        return reduce(operator.or_, self)


def span(y: Array) -> tuple[Array, Array]:
    """The index of the first value that is not NaN, and the length from it to the last."""
    return survey(y)[:2]


def survey(y: Array) -> tuple[Array, Array, Array, Array]:
    """`span`, and whether there is a gap or an infinite value, in one pass with no copies."""
    time = xp.arange(y.size, dtype=xp.int32)
    present = ~xp.isnan(y)
    places = xp.where(present, time, y.size), xp.where(present, time + 1, 0)
    if uses_numpy():
        first, end = places[0].min(), places[1].max()
        length = xp.maximum(end - first, 0)
        return xp.minimum(first, end), length, present.sum() < length, xp.isinf(y).any()

    def joined(a: PyTree, b: PyTree) -> PyTree:
        return (
            lax.min(a[0], b[0]),
            lax.max(a[1], b[1]),
            lax.min(a[2] + b[2], np.int8(2)),
            a[3] | b[3],
        )

    # Runs of values are counted in a byte: with three int32, the reduction can pass the limit on a
    # GPU's shared memory.
    begins_run = (present & ~delay(present, 1)).astype(xp.int8)
    nothing = np.int32(y.size), np.int32(0), np.int8(0), np.False_
    first, end, runs, infinite = lax.reduce(
        (*places, begins_run, xp.isinf(y)), nothing, joined, (0,)
    )
    return xp.minimum(first, end), xp.maximum(end - first, 0), runs > 1, infinite


def rotate(x: Array, first: Array) -> Array:
    """Bring index `first` of the last axis, from 0 to its size, to the front."""
    if uses_numpy():
        return xp.roll(x, -first, axis=-1)
    # Unlike `roll`, a gather fuses with its neighbours and needs no copy.
    source = xp.arange(x.shape[-1], dtype=first.dtype) + first
    source = xp.where(source < x.shape[-1], source, source - x.shape[-1])
    return x.at[..., source].get(
        mode="promise_in_bounds", wrap_negative_indices=False, unique_indices=True
    )


def design(trend: str, time: Array, exog: Array | None) -> Array:
    """The regression's rows (column, time), for times that count from 1."""
    rows = [xp.ones_like(time)] if "c" in trend else []
    if "t" in trend:
        rows.append(time)
    if "q" in trend:
        rows.append(time**2 / 2)
    terms = xp.stack(rows) if rows else xp.zeros((0, time.size), time.dtype)
    return terms if exog is None else xp.concatenate([terms, exog.T])


def regression_rows(layout: Layout, time: Array, exog: Array | None) -> Array:
    """A model's `design`, which leaves out its covariates."""
    return design(layout.trend, time, layout.split_exog(exog)[0])


def covariates_in(layout: Layout, exog: Array | None) -> Array | None:
    """(time, k): the regressors that the model reads for itself, with 0 for those not known."""
    rows = layout.split_exog(exog)[1]
    return None if rows is None else xp.where(xp.isfinite(rows), rows, 0)


def reading(state: Filter, layout: Layout, exog: Array | None) -> Filter:
    """The filter, with any of these regressors of its next steps that it reads."""
    rows = covariates_in(layout, exog)
    return state if rows is None else state.with_covariates(rows)


def make_sample(
    model: "Filtering", y: Array, exog: Array | None, gaps: bool
) -> tuple[Sample, Faults]:
    """Lay out a series whose NaN are padding at its ends and gaps inside it."""
    first, length, has_gap, infinite = survey(y)
    spoilt = exog is not None and (~xp.isnan(y)[None] & ~xp.isfinite(exog.T)).any()
    faults = Faults(
        empty=length == 0,
        infinite=infinite,
        bad_regressor=xp.asarray(spoilt),
        unexpected_gap=xp.asarray(not gaps and has_gap),
        not_positive=xp.asarray(model.needs_positive_data and (y <= 0).any()),
    )
    y = rotate(y, first)
    observed = ~xp.isnan(y) if gaps else xp.arange(y.size, dtype=length.dtype) < length
    time = xp.arange(1, y.size + 1, dtype=y.dtype)
    exog = None if exog is None else rotate(exog.T, first).T
    terms, covariates = regression_rows(model.layout, time, exog), covariates_in(model.layout, exog)
    # With the joining last, XLA sees through it in `residual` and stores no columns.
    parts = [xp.where(observed[None] & xp.isfinite(x), x, 0) for x in (terms, y[None])]
    return Sample(xp.concatenate(parts), observed if gaps else None, length, covariates), faults
