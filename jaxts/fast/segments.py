"""A Kalman filter's likelihood, by filtering all its short segments at once.

Given the state that it starts from, a segment needs nothing from those before it. So the
Kalman filter runs in every segment together, with a column for each entry of that state,
as if they were regression coefficients. Two neighbours then merge into one, by integrating
out the state between them, until only one is left.
"""

import math
from collections.abc import Callable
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
# Diffuse states must be revealed within about this many values, or the plain filter runs.
_LATEST_REVEALED = 64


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


class _Joints(NamedTuple):
    """How the segments begin. Their states are measured from guesses, so that no digits cancel.

    Attributes:
        means: The first state less its guess for each column, and then the diffuse directions.
        covariance: That state's, without the first segment's own shocks.
        pivots: Each direction's effect on the value that reveals it, or 0 if none does.
        guess: Gives the (time, column, entry) guesses at some times.
        shocks: Gives the covariance that counts as the own of a segment that begins at a time, so
            that its first value has a variance.
    """

    means: Array
    covariance: Array
    pivots: Array
    guess: Callable[[np.ndarray], Array]
    shocks: Callable[[Array], Array]


def arima_totals(
    start: Kalman, differences: Differences, columns: Array, observed: Array
) -> tuple[Totals, Array]:
    """The totals that ARIMA's filter would give, and whether they are accurate."""
    size, order, dtype = len(start.covariance), differences.order, columns.dtype
    with on_numpy():
        path = differences.undo(impulse(max(observed.size, size), dtype))
    levels = delays(jnp.asarray(path), order).reshape(order, path.size)
    noise = np.finfo(dtype).eps ** 0.5 * np.maximum.accumulate(np.abs(path))
    levels, pivots = _echelon(
        levels, resize(observed, path.size), jnp.asarray(np.tile(noise, (order, 1)))
    )
    levels = jnp.where(pivots[:, None] != 0, levels[:, :size], 0)
    # The levels may be measured from anywhere, so they too are measured from the guesses.
    changes = differences.apply(_latest(columns, observed, size))
    changes = jnp.where(jnp.arange(size) < order, 0, changes)
    means = jnp.concatenate([-product(changes, delays(jnp.asarray(path[:size]), size)), levels])

    def guess(times: np.ndarray) -> Array:
        latest = _latest(columns, observed, times[-1] + size)
        return latest[:, times[:, None] + np.arange(size)].swapaxes(0, 1)

    shock = start.system.shock_covariance
    joints = _Joints(means, start.covariance - shock, pivots, guess, lambda _: shock)
    return _totals(start, joints, columns, observed)


def state_space_totals(
    start: Kalman, level: np.ndarray, columns: Array, observed: Array
) -> tuple[Totals, Array]:
    """The same for any system. `level` is a diffuse state that adds 1 to every value, or zeros."""
    means, pivots, is_clear = start.state, jnp.zeros(0, columns.dtype), jnp.bool(True)
    if start.unseen is not None:
        directions = start.unseen.directions
        seen = observed[: _LATEST_REVEALED + 4 * len(directions)]
        effects = jnp.where(seen[None], _effects(start, directions, seen.size), 0)
        sizes, eps = lax.stop_gradient(jnp.abs(effects).max(axis=1)), jnp.finfo(columns.dtype).eps
        noise = jnp.broadcast_to(eps**start.system.faintest * sizes[:, None], effects.shape)
        means, pivots = jnp.concatenate([means, directions]), _echelon(effects, seen, noise)[1]
        # Where a direction is faint, the filter may take other values as those that reveal it.
        is_clear = (jnp.abs(pivots) > eps**0.35 * sizes).all() | ~observed.any()

    def guess(times: np.ndarray) -> Array:
        latest = _latest(columns, observed, times[-1] + 1)[:, times]
        return latest.T[..., None] * jnp.asarray(level, columns.dtype)[None, None]

    def shocks(time: Array) -> Array:
        before = start.system.shifted(jnp.maximum(time - 1, 0)).shock_covariance
        return jnp.where(time == 0, start.covariance, before)

    joints = _Joints(means, jnp.zeros_like(start.covariance), pivots, guess, shocks)
    sums, accurate = _totals(start, joints, columns, observed)
    return sums, accurate & is_clear


def _totals(
    start: Kalman, joints: _Joints, columns: Array, observed: Array
) -> tuple[Totals, Array]:
    (width, length), size, order = columns.shape, len(start.covariance), joints.pivots.size
    rounds = min(max(math.ceil(math.log2(length / _STEPS_A_SEGMENT)), 1), _MOST_ROUNDS)
    # An empty segment comes first, whose own state is the diffuse directions' multiples. The
    # likelihood takes the values that reveal those as given, which brings in a Jacobian.
    identified, zeros = joints.pivots != 0, jnp.zeros(width + size, columns.dtype)
    logdet = -2 * jnp.log(jnp.where(identified, jnp.abs(joints.pivots), 1)).sum()
    means = jnp.pad(joints.means, ((0, size - order), (0, 0)))
    segments = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest]),
        _Segment(jnp.diag(zeros), logdet, means, joints.covariance, zeros, zeros[0]),
        _filter_each(start, joints, columns, observed, 2**rounds - 1),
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
    # Parameters that are NaN give NaN by any way.
    return sums, accurate | (nobs == 0) | jnp.isnan(start.covariance).any()


def _latest(columns: Array, observed: Array, length: int) -> Array:
    """The first `length` values of the columns, each gap filled by the value before it."""
    latest = lax.cummax(jnp.where(resize(observed, length), jnp.arange(length), 0))
    return lax.stop_gradient(columns)[:, latest]


def _effects(start: Kalman, directions: Array, length: int) -> Array:
    """(direction, time): what each adds to the first values."""
    identity = jnp.eye(directions.shape[1], dtype=directions.dtype)

    def matrices(time: Array) -> tuple[Array, Array]:
        system = start.system.shifted(time)
        return system.transition(identity), system.design

    steps, designs = jax.vmap(matrices)(jnp.arange(length, dtype=jnp.int32))
    powers = lax.associative_scan(jax.vmap(product), jnp.concatenate([identity[None], steps[:-1]]))
    return product(directions, dot(powers, designs[:, None]).T)


def _echelon(effects: Array, observed: Array, noise: Array) -> tuple[Array, Array]:
    """The rows in echelon form over the observed times, and their pivots, or zeros."""
    count, length = effects.shape
    index = jnp.arange(count)
    if not count:
        return effects, jnp.zeros(0, effects.dtype)

    def first_seen(row: Array, noise: Array) -> tuple[Array, Array]:
        time = jnp.min(jnp.where(observed & (jnp.abs(row) > noise), jnp.arange(length), length))
        return time, row.at[time].get(mode="fill", fill_value=0)

    def eliminate(j: Array | int, rows: Array) -> Array:
        time, pivot = first_seen(rows[j], noise[j])
        shares = rows.at[:, time].get(mode="clip") / jnp.where(pivot != 0, pivot, 1)
        return rows - outer(jnp.where((index > j) & (pivot != 0), shares, 0), rows[j])

    rows = repeat(count - 1, eliminate, effects)
    return rows, jax.vmap(first_seen)(rows, noise)[1]


def _filter_each(
    start: Kalman, joints: _Joints, columns: Array, observed: Array, count: int
) -> _Segment:
    """`count` segments of one length that cover the series."""
    (width, length), size = columns.shape, len(start.covariance)
    steps = math.ceil(length / count)
    times = steps * np.arange(count + 1, dtype=np.int32)
    guesses = joints.guess(times)

    def step(state: Kalman, row: tuple[Array, Array]) -> tuple[Kalman, PyTree]:
        value, seen = resize(row[0], width + size), row[1]
        mean, variance, _ = state.predict()
        error, variance = jnp.where(seen, value - mean, 0), jnp.where(seen, variance, 1)
        return state.update(value, seen), (error, variance)

    def one(time: Array, rows: PyTree, first: Array, following: Array) -> _Segment:
        state = jnp.concatenate([first, jnp.eye(size, dtype=columns.dtype)])
        begun = Kalman(start.system.shifted(time), state, joints.shocks(time))
        ended, (errors, variances) = lax.scan(step, begun, rows, **unrolled())
        gram = product(errors.T / variances[None], errors)
        logdet = jnp.log(variances).sum()
        means = ended.state - jnp.pad(following, ((0, size), (0, 0)))
        covariance = ended.covariance - joints.shocks(time + steps)
        return _Segment(gram, logdet, means, covariance, jnp.diagonal(gram), jnp.ones_like(logdet))

    values = resize(columns, count * steps).T.reshape(count, steps, width)
    seen = resize(observed, count * steps).reshape(count, steps)
    return jax.vmap(one)(jnp.asarray(times[:-1]), (values, seen), guesses[:-1], guesses[1:])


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
