"""An orthogonal basis for a regression, in which a search is well conditioned.

Where the data alone leave some coefficients undetermined, a penalty may determine them. The basis
is then orthogonal in X'X + sigma2 P, as in ridge regression, where P is the penalty's curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxts.backend import choose, lax, xp
from jaxts.filters.linalg import dot, outer, repeat

# The rows that Gram-Schmidt works on, and which have vanished.
_Elimination = tuple[tuple[Array, ...], Array]

# The iteration for sigma2 ends at a pass that keeps this share of it. The search does the rest.
_SETTLED, _MOST_PASSES = 0.9, 30


class Basis(NamedTuple):
    """Orthogonal columns, the last of which is the series' residual.

    Attributes:
        white: That residual's innovations under white noise.
        columns: (column, time), undifferenced.
        transform: The triangular matrix that made those.
        vanishes: Which had nothing left but rounding error.
    """

    white: Array
    columns: Array
    transform: Array
    vanishes: Array

    @property
    def variance(self) -> Array:
        """The residual's mean square, before it was scaled."""
        return xp.where(self.vanishes[-1], 0, self.transform[-1, -1] ** -2)

    def in_units_of(self, variance: Array) -> "Basis":
        """With the residual divided by the root of this variance, and not of its own."""
        factor = lax.rsqrt(variance) / self.transform[-1, -1]
        columns, transform = (x.at[-1].multiply(factor) for x in (self.columns, self.transform))
        return Basis(self.white * factor, columns, transform, self.vanishes)


class Ridge(NamedTuple):
    """What a penalty does for a regression.

    Attributes:
        is_needed: Whether least squares has no unique answer, so that the basis is a ridge's.
        interpolates: Whether the model can fit every point, so that sigma2 may go to zero.
        columns: How many columns the penalty has curvature in.
    """

    is_needed: Array
    interpolates: Array
    columns: Array


def orthogonalise(
    white: Array, columns: Array, count: Array, noise: float, ridge: Array | None = None
) -> Basis:
    """Modified Gram-Schmidt on `white`, with the same steps taken on `columns`.

    `ridge` is added to the rows' Gram matrix, as further observations would be.
    """
    size = white.shape[0]
    index = xp.arange(size)
    # A regressor needs some digits to spare for its coefficient to mean anything.
    floors = xp.asarray([noise**0.75] * (size - 1) + [noise], white.dtype)

    def normalise(j: Array | int, state: _Elimination) -> _Elimination:
        rows, vanished = state
        white, _, transform = rows[:3]
        squares = dot(white[j], white[j])
        if ridge is not None:
            added, sizes = dot(rows[3][j], transform[j]), xp.abs(transform[j])
            is_real = added > floors[0] * dot(sizes, dot(xp.abs(ridge), sizes))
            squares += xp.where(is_real & (j < size - 1), added, 0)
        spread = xp.sqrt(squares / count)
        vanishes = spread <= floors[j] * xp.abs(transform[j] / transform[j, j]).sum()
        factors = xp.where(index == j, 1 / xp.where(vanishes, 1, spread), 1)
        return tuple(x * factors[:, None] for x in rows), vanished | (vanishes & (index == j))

    def eliminate(j: Array | int, state: _Elimination) -> _Elimination:
        rows, vanished = normalise(j, state)
        products = dot(rows[0], rows[0][j])
        if ridge is not None:
            products += dot(rows[3], rows[2][j])
        shares = xp.where(index > j, products / count, 0)
        return tuple(x - outer(shares, x[j]) for x in rows), vanished

    rows = white, columns, xp.eye(size, dtype=white.dtype), *(() if ridge is None else (ridge,))
    start: _Elimination = rows, xp.zeros(size, bool)
    # The last row has none after it to be eliminated from.
    rows, vanished = normalise(size - 1, repeat(size - 1, eliminate, start))
    return Basis(rows[0][-1], rows[1], rows[2], vanished)


def quadratic_form(
    penalty: Callable[[Array], Array], size: int, dtype: jax.typing.DTypeLike
) -> Array:
    """The Q for which the penalty of b is about t'Qt / 2 and a constant, where t = (-b, 1).

    Secants from b = -1 to 1 are exact for a ridge. Unlike the Hessian at zero, they also see
    the size of a penalty that is flat there, or sharp.
    """
    steps = xp.eye(size, dtype=dtype)
    slopes = lax.map(jax.jacfwd(penalty), xp.concatenate([steps, -steps]))
    ahead, behind = xp.split(xp.where(xp.isfinite(slopes), slopes, 0), 2)
    curvature, slope = (ahead - behind) / 2, xp.diagonal(ahead + behind) / 2
    half = xp.pad(xp.concatenate([curvature / 2, -slope[None]]), ((0, 0), (0, 1)))
    return half + half.T


class _Pass(NamedTuple):
    """The best basis so far, how much of its assumed variance it kept, and the next to assume."""

    basis: Basis
    ridge: Ridge
    kept: Array
    variance: Array
    number: Array


def with_ridge(
    basis_for: Callable[[Array], Basis],
    form: Callable[[Array], Array],
    free: Array,
    spare: Array,
    total: Array,
    held: Array,
) -> tuple[Basis, Ridge]:
    """The least-squares basis if that has one answer, and else a ridge regression's.

    A ridge's weight is sigma2, and its residuals give the next sigma2. From above, that iteration
    falls to the largest local maximum under white noise, or else to zero. The pass that came
    nearest to a fixed point is where the search starts.

    Args:
        basis_for: `orthogonalise`, for a ridge.
        form: The penalty's `quadratic_form`, for a variance.
        free: Which regression coefficients are estimated.
        spare: The number of observations, less that of the estimated dynamic coefficients.
        total: The series' mean square.
        held: The variance if it is held, and else NaN.
    """

    def after_least_squares(basis: Basis, old: _Pass) -> _Pass:
        rank = xp.sum(free & ~basis.vanishes[:-1], dtype=spare.dtype)
        is_needed = (free & basis.vanishes[:-1]).any() | (rank >= spare)
        interpolates = is_needed & ((rank >= spare) | basis.vanishes[-1]) & xp.isnan(held)
        variance = xp.where(interpolates, xp.where(total > 0, total, 1), basis.variance)
        variance = xp.where(is_needed, xp.where(xp.isnan(held), variance, held), 0)
        return _Pass(
            basis,
            Ridge(is_needed, interpolates, old.ridge.columns),
            old.kept,
            variance,
            old.number + 1,
        )

    def after_ridge(basis: Basis, matrix: Array, old: _Pass) -> _Pass:
        kept = xp.where((free & basis.vanishes[:-1]).any(), 0, basis.variance / old.variance)
        ridge = old.ridge._replace(columns=xp.sum(xp.diagonal(matrix) > 0, dtype=spare.dtype))
        best = choose(kept > old.kept, (basis.in_units_of(old.variance), ridge, kept), old[:3])
        goes_on = ridge.interpolates & (kept < _SETTLED) & (old.number < _MOST_PASSES)
        return _Pass(*best, xp.where(goes_on, kept * old.variance, 0), old.number + 1)

    # One loop for both, so that Gram-Schmidt is compiled once.
    def step(old: _Pass) -> _Pass:
        matrix = old.variance * form(old.variance)
        basis = basis_for(matrix)
        return choose(
            old.number == 0, after_least_squares(basis, old), after_ridge(basis, matrix, old)
        )

    zero, no = xp.zeros_like(total), xp.bool(False)
    blank = jax.eval_shape(basis_for, xp.zeros((free.size + 1,) * 2, total.dtype))
    start = _Pass(
        jax.tree.map(xp.zeros_like, blank), Ridge(no, no, zero), zero - 1, zero, xp.int32(0)
    )
    return lax.while_loop(lambda x: (x.number == 0) | (x.variance > 0), step, start)[:2]
