"""The Kalman filter of a low-order ARIMA model with gaps, on scalars that stay in registers.

It takes the state of `filters/arma.py`, which is the smallest: with psi = ar + ma,

    y[t] = x[0] + a[t],    x = T x + psi a[t],    T = S + ar e0'.

A difference joins the AR part. The first value is observed, and the others are measured from it.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxts.fast.registers import Product, blocks_for, fold, in_blocks, reciprocal
from jaxts.filters.arma import Exact
from jaxts.filters.differencing import Differences
from jaxts.filters.polynomials import Factor, coefficients_of, degree, resize
from jaxts.filters.scans import Totals
from jaxts.models.sample import Sample

#: A symmetric matrix's entries, by their row and their column in rising order.
_Symmetric = dict[tuple[int, int], Array]


class _Carry(NamedTuple):
    """`ar` and `psi` do not change, and `states` has a list for each column."""

    ar: list[Array]
    psi: list[Array]
    states: list[list[Array]]
    covariance: _Symmetric
    gram: _Symmetric
    variances: Product


def totals(
    ar: Sequence[Factor], ma: Sequence[Factor], differences: Differences, sample: Sample
) -> Totals:
    """In forward mode, for at most one difference, at lag 1."""
    dtype, skip, count = sample.columns.dtype, differences.order, len(sample.columns)
    size, zero = max(degree(ar) + skip, degree(ma), 1), jnp.zeros((), dtype)
    weights = -coefficients_of([*ar, *differences.factors(dtype)], size, dtype)
    start = _Carry(
        ar=list(weights),
        psi=list(weights + coefficients_of(ma, size, dtype)),
        states=[[zero] * size] * count,
        covariance=_stationary(ar, ma, size, sample.columns),
        gram=dict.fromkeys(_pairs(count), zero),
        variances=Product.of_none(dtype),
    )
    columns = sample.columns - sample.columns[:, :1] if skip else sample.columns
    rows = in_blocks([x[skip:] for x in (sample.mask().astype(dtype), *columns)])
    end = fold(_step, start, rows, jnp.int32(0), blocks_for(sample.length - skip))
    gram = [[end.gram[min(i, j), max(i, j)] for j in range(count)] for i in range(count)]
    return Totals(jnp.array(gram), end.variances.log, (sample.observations() - skip).astype(dtype))


def _step(carry: _Carry, row: Sequence[Array], _: Array) -> _Carry:
    ar, psi, states, covariance, gram, variances = carry
    observed, *values = row
    first = [covariance[0, i] for i in range(len(ar))]
    precision = observed * reciprocal(1 + first[0])
    # The next state's covariance with this value.
    across = [x + y for x, y in zip(_transition(ar, first), psi, strict=True)]
    errors = [value - state[0] for value, state in zip(values, states, strict=True)]
    weighted = [error * precision for error in errors]
    states = [
        [x + y * own for x, y in zip(_transition(ar, state), across, strict=True)]
        for state, own in zip(states, weighted, strict=True)
    ]
    covariance = {
        (i, j): covariance.get((i + 1, j + 1), 0)
        + _from_first_row(ar, psi, first, i, j)
        - across[i] * across[j] * precision
        for i, j in covariance
    }
    gram = {(i, j): x + errors[i] * weighted[j] for (i, j), x in gram.items()}
    return _Carry(ar, psi, states, covariance, gram, variances.times(1 + observed * first[0]))


def _transition(ar: list[Array], x: list[Array]) -> list[Array]:
    return [
        weight * x[0] + x[i + 1] if i + 1 < len(x) else weight * x[0] for i, weight in enumerate(ar)
    ]


def _from_first_row(ar: list[Array], psi: list[Array], first: list[Array], i: int, j: int) -> Array:
    """An entry of T P T' + psi psi', less P[i + 1, j + 1]."""
    total = ar[i] * _transition(ar, first)[j] + psi[i] * psi[j]
    return total + ar[j] * first[i + 1] if i + 1 < len(first) else total


def _stationary(
    ar: Sequence[Factor], ma: Sequence[Factor], size: int, columns: Array
) -> _Symmetric:
    """The P that equals T P T' + psi psi'. `Exact` starts with its first row."""
    start, dtype = Exact.start(ar, ma, columns), columns.dtype
    weights, of_shocks = -coefficients_of(ar, size, dtype), coefficients_of(ma, size, dtype)
    first = [start.variance - 1, *(resize(start.gain, size) - of_shocks)[:-1]]
    arguments = list(weights), list(weights + of_shocks), first
    covariance: _Symmetric = {}
    for i, j in reversed(_pairs(size)):
        covariance[i, j] = covariance.get((i + 1, j + 1), 0) + _from_first_row(*arguments, i, j)
    return covariance


def _pairs(size: int) -> list[tuple[int, int]]:
    return list(combinations_with_replacement(range(size), 2))
