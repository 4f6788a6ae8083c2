"""The likelihood of a series with gaps, by filtering all its short segments at once.

Given the state that it starts from, a segment needs nothing from those before it. So the
Kalman filter runs in every segment together, with a column for each entry of that state,
as if they were regression coefficients. Two neighbours then merge into one, by integrating
out the state between them, until only one is left.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxts.annotations import PyTree
from jaxts.backend import on_numpy
from jaxts.backend.platforms import unrolled
from jaxts.filters.differencing import Differences
from jaxts.filters.kalman import Kalman
from jaxts.filters.linalg import congruence, dot, factor_and_invert, outer, product, repeat
from jaxts.filters.polynomials import delays, impulse, resize
from jaxts.filters.scans import Totals

_STEPS_A_SEGMENT, _MOST_ROUNDS = 12, 9


class _Segment(NamedTuple):
    """A stretch of time. Its columns are the sample's, then those of its first state.

    Attributes:
        gram: The weighted products of the columns' innovations.
        means: (column, entry) of the next segment's state, before that one's first shock.
        covariance: That state's.
        bulk: For each column, the size of the terms that were added to make its square.
        condition: A bound on the condition number of every matrix that was inverted.
    """

    gram: Array
    logdet: Array
    means: Array
    covariance: Array
    bulk: Array
    condition: Array


def segmented_totals(
    start: Kalman, differences: Differences, columns: Array, observed: Array
) -> tuple[Totals, Array]:
    """The totals that this filter would give, and whether they are accurate."""
    width, length = columns.shape
    order = differences.order
    rounds = min(max(math.ceil(math.log2(length / _STEPS_A_SEGMENT)), 1), _MOST_ROUNDS)
    prior, identified = _prior(start, differences, columns, observed)
    segments = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest]),
        prior,
        _filter_each(start, columns, observed, 2**rounds - 1),
    )
    for _ in range(rounds):
        segments = jax.vmap(_merge)(
            jax.tree.map(lambda x: x.reshape(-1, 2, *x.shape[1:]), segments)
        )
    gram, logdet, _, _, bulk, condition = jax.tree.map(lambda x: x[0], segments)

    if order:
        levels = slice(width, width + order)
        unidentified = jnp.diag(~identified).astype(gram.dtype)
        inverse, _, more = factor_and_invert(gram[levels, levels] + unidentified)
        gram, logdet = gram - congruence(gram[:, levels], inverse), logdet + more
    nobs = (observed.sum() - identified.sum()).astype(gram.dtype)
    sums = Totals(gram[:width, :width], logdet, nobs)
    eps = jnp.finfo(gram.dtype).eps
    accurate = jnp.all(bulk[:width] * eps**0.45 <= jnp.diagonal(sums.gram))
    accurate &= (condition * eps**0.55 < 1) & jnp.isfinite(logdet)
    return sums, accurate | (nobs == 0) | jnp.isnan(start.system.psi + start.system.ar).any()


def _guesses(columns: Array, observed: Array, length: int) -> Array:
    """The first `length` values of the columns, each gap filled by the value before it.

    States are measured from these, so that a high level cancels no digits.
    """
    latest = lax.cummax(jnp.where(resize(observed, length), jnp.arange(length), 0))
    return lax.stop_gradient(columns)[:, latest]


def _prior(
    start: Kalman, differences: Differences, columns: Array, observed: Array
) -> tuple[_Segment, Array]:
    """An empty segment whose own state is the unknown levels, and which are identified."""
    size, dtype = start.system.psi.size, columns.dtype
    levels, identified, jacobian = _starting_levels(differences, observed, size, dtype)
    # The levels may be measured from anywhere, so they too are measured from the guesses.
    changes = differences.apply(_guesses(columns, observed, size))
    changes = jnp.where(jnp.arange(size) < differences.order, 0, changes)
    with on_numpy():
        summing = differences.undo(impulse(size, dtype))
    means = jnp.concatenate([-product(changes, delays(jnp.asarray(summing), size)), levels])
    zeros = jnp.zeros(len(means), dtype)
    covariance = start.covariance - outer(start.system.psi, start.system.psi)
    return _Segment(jnp.diag(zeros), -2 * jacobian, means, covariance, zeros, zeros[0]), identified


def _starting_levels(
    differences: Differences, observed: Array, size: int, dtype: np.dtype
) -> tuple[Array, Array, Array]:
    """How the unknown levels enter the first state, as `size` rows, and which are identified.

    The likelihood takes the first values that identify them as given. Last comes the log of
    the Jacobian between those values and the levels.
    """
    order = differences.order
    index = jnp.arange(differences.order)
    if not order:
        return jnp.zeros((size, size), dtype), jnp.zeros(0, bool), jnp.zeros((), dtype)
    with on_numpy():
        path = differences.undo(impulse(max(observed.size, size), dtype))
    noise = np.finfo(dtype).eps ** 0.5 * np.maximum.accumulate(np.abs(path))

    def first_seen(row: Array) -> tuple[Array, Array]:
        informs = resize(observed, path.size) & (jnp.abs(row) > noise)
        time = jnp.min(jnp.where(informs, jnp.arange(path.size), path.size))
        return time, row.at[time].get(mode="fill", fill_value=0)

    def eliminate(j: Array | int, loadings: Array) -> Array:
        time, pivot = first_seen(loadings[j])
        shares = loadings.at[:, time].get(mode="clip") / pivot
        return loadings - outer(jnp.where((index > j) & (pivot != 0), shares, 0), loadings[j])

    loadings = repeat(order - 1, eliminate, delays(jnp.asarray(path), order))
    _, pivots = jax.vmap(first_seen)(loadings)
    identified = pivots != 0
    levels = jnp.where(identified[:, None], loadings[:, :size], 0)
    jacobian = jnp.log(jnp.where(identified, jnp.abs(pivots), 1)).sum()
    return jnp.pad(levels, ((0, size - order), (0, 0))), identified, jacobian


def _filter_each(start: Kalman, columns: Array, observed: Array, count: int) -> _Segment:
    """`count` segments of one length that cover the series."""
    width, length = columns.shape
    size = start.system.psi.size
    steps = math.ceil(length / count)
    shock = outer(start.system.psi, start.system.psi)
    times = steps * np.arange(count + 1)[:, None] + np.arange(size)
    guesses = _guesses(columns, observed, count * steps + size)[:, times].swapaxes(0, 1)

    def step(state: Kalman, row: tuple[Array, Array]) -> tuple[Kalman, PyTree]:
        value, seen = resize(row[0], width + size), row[1]
        mean, variance, _ = state.predict()
        error, variance = jnp.where(seen, value - mean, 0), jnp.where(seen, variance, 1)
        return state.update(value, seen), (error, variance)

    def one(values: Array, seen: Array, first: Array, following: Array) -> _Segment:
        state = jnp.concatenate([first, jnp.eye(size, dtype=first.dtype)])
        begun = replace(start, state=state, covariance=shock, unseen=None)
        ended, (errors, variances) = lax.scan(step, begun, (values, seen), **unrolled())
        gram = product(errors.T / variances[None], errors)
        logdet = jnp.log(variances).sum()
        means = ended.state - jnp.pad(following, ((0, size), (0, 0)))
        bulk = jnp.diagonal(gram)
        covariance = ended.covariance - shock
        return _Segment(gram, logdet, means, covariance, bulk, jnp.ones_like(logdet))

    values = resize(columns, count * steps).T.reshape(count, steps, width)
    seen = resize(observed, count * steps).reshape(count, steps)
    return jax.vmap(one)(values, seen, guesses[:-1], guesses[1:])


@jax.jit
def _merge(pair: _Segment) -> _Segment:
    """One segment for two that follow one another."""
    first, second = (jax.tree.map(lambda x, i=i: x[i], pair) for i in (0, 1))
    size = len(first.covariance)
    width = len(first.gram) - size
    coupling, carrying = second.gram[:, width:], second.means[width:]
    shrinkage, logdet = _shrinkage(first.covariance, coupling[width:])
    # The covariance of the state between them, given the second's observations too.
    between = _symmetric(product(shrinkage, first.covariance))
    weights = product(coupling, between)
    # Each of the first's columns, as a combination of the second's.
    link = jnp.concatenate([jnp.eye(width + size, width, dtype=logdet.dtype), first.means], axis=1)
    condition = jnp.abs(first.covariance).max() * second.bulk[width:].max()
    return _Segment(
        gram=first.gram + congruence(link, _symmetric(second.gram - product(weights, coupling.T))),
        logdet=first.logdet + second.logdet + logdet,
        means=product(link, second.means - product(weights, carrying)),
        covariance=_symmetric(second.covariance + congruence(carrying.T, between)),
        bulk=first.bulk + dot(link**2, second.bulk),
        condition=jnp.maximum(pair.condition.max(), condition),
    )


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


@jax.custom_jvp
def _shrinkage(covariance: Array, information: Array) -> tuple[Array, Array]:
    """The inverse and the log-determinant of I + CJ, for C and J that are only semidefinite.

    That inverse is a corner of the inverse of [[-C, I], [I, J]]. Swept on one entry of each
    half at a time, that matrix has no pivot near zero, and so needs no search for one.
    """
    size = len(covariance)
    identity = jnp.eye(size, dtype=covariance.dtype)
    index = jnp.arange(2 * size + 1)

    # The pivots' determinants ride in an extra row, which leaves one kernel for each.
    def eliminate(j: Array | int, table: Array) -> Array:
        k = j + size
        a, b, c = table[j, j], table[j, k], table[k, k]
        here, determinant = (index == j) | (index == k), b * b - a * c
        upper, lower = (jnp.where(index == i, -1, jnp.where(here, 0, table[i])) for i in (j, k))
        update = outer(upper, b * lower - c * upper) + outer(lower, b * upper - a * lower)
        swept = jnp.where(here[:, None] | here[None], 0, table) - update * (1 / determinant)
        return jnp.where((index == 2 * size)[:, None] & (index == j)[None], determinant, swept)

    table = jnp.block([[-covariance, identity], [identity, information]])
    table = repeat(size, eliminate, jnp.pad(table, (0, 1)))
    return -table[size:-1, :size], jnp.log(table[-1, :size]).sum()


@_shrinkage.defjvp
def _shrinkage_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    inverse, logdet = _shrinkage(*primals)
    relative = product(inverse, jax.jvp(product, primals, tangents)[1])
    return (inverse, logdet), (-product(relative, inverse), jnp.trace(relative))
