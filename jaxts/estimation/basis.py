"""An orthogonal basis for a regression, in which a search is well conditioned.

Where the data alone leave some coefficients undetermined, a penalty may determine them. The basis
is then orthogonal in X'X + sigma2 P, as in ridge regression, where P is the penalty's curvature.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
from jax import Array

from jaxts.backend import choose, lax, xp
from jaxts.filters.linalg import dot, outer, product, repeat, sweep

T = TypeVar("T")

# The rows that Gram-Schmidt works on, and which have vanished.
_Elimination = tuple[tuple[Array, ...], Array]

# The iteration for sigma2 ends at a pass that keeps this share of it. The search does the rest.
_SETTLED, _MOST_PASSES = 0.9, 30
# Under a start's own dynamics it begins at this multiple of the variance under white noise.
_FAR_ABOVE = 20.0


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
        interpolates: Whether the model can fit every point, so that sigma2 may go to zero.
        form: Its `quadratic_form` in the basis; zero if least squares has one clear answer.
        columns: How many columns the penalty has curvature in.
    """

    interpolates: Array
    form: Array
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


def with_ridge(
    basis_for: Callable[..., Basis],
    form: Callable[[Array], Array],
    free: Array,
    spare: Array,
    total: Array,
    held: Array,
) -> tuple[Basis, Ridge]:
    """The least-squares basis if that has one clear answer, and else a ridge regression's.

    Args:
        basis_for: `orthogonalise`, but for its ridge.
        form: The penalty's `quadratic_form`, for a variance.
        free: Which regression coefficients are estimated.
        spare: The number of observations, less that of the estimated dynamic coefficients.
        total: The series' mean square.
        held: The variance if it is held, and else NaN.
    """
    plain = basis_for()
    is_saturated = xp.sum(free & ~plain.vanishes[:-1], dtype=spare.dtype) >= spare
    is_singular = is_saturated | (free & plain.vanishes[:-1]).any()
    # A column that is nearly explained is scaled up so far that its penalty would swamp the rest.
    is_weak = xp.abs(plain.transform[:-1]).sum(axis=1) > xp.finfo(spare.dtype).eps ** -0.25
    is_needed = is_singular | (free & is_weak).any()
    interpolates = is_singular & (is_saturated | plain.vanishes[-1]) & xp.isnan(held)

    def regress(variance: Array) -> tuple[tuple[Basis, Array], Array]:
        matrix = form(variance)
        basis = basis_for(variance * matrix)
        left = xp.where((free & basis.vanishes[:-1]).any(), 0, basis.variance)
        return (basis.in_units_of(variance), matrix), left

    first = xp.where(interpolates, xp.where(total > 0, total, 1), plain.variance)
    first = xp.where(is_needed, xp.where(xp.isnan(held), first, held), 0)
    unused = plain, xp.zeros_like(plain.transform)
    basis, matrix = settle(regress, first, interpolates, unused)
    # The last row is divided by the unit, as the variance that multiplies this is by its square.
    moved = product(product(basis.transform, matrix), basis.transform.T)
    columns = xp.sum(xp.diagonal(matrix) > 0, dtype=spare.dtype)
    return basis, Ridge(interpolates, moved / basis.transform[-1, -1] ** 2, columns)


def ridge_regression(gram: Array, count: Array, ridge: Ridge) -> tuple[Array, Array]:
    """Coefficients and a variance to start from, given the Gram matrix of a basis' innovations."""

    def regress(variance: Array) -> tuple[tuple[Array, Array], Array]:
        coefficients = sweep(gram + variance * ridge.form, len(gram) - 1)[0][-1, :-1]
        weights = xp.append(coefficients, -1)
        left = dot(weights, dot(gram, weights)) / count
        # Rounding error would pass for a fixed point.
        counted = xp.where(left > xp.finfo(left.dtype).eps ** 0.5, left, 0)
        return (coefficients, xp.where(ridge.interpolates, variance, left)), counted

    first = xp.where(ridge.interpolates, _FAR_ABOVE, xp.ones_like(count))
    return settle(regress, first, ridge.interpolates, (gram[-1, :-1], first))


def settle(
    regress: Callable[[Array], tuple[T, Array]], variance: Array, repeats: Array, default: T
) -> T:
    """Iterate a ridge regression, whose weight is a variance and whose residuals give the next.

    From above, that falls to the local maximum with the largest variance, or else to zero. The
    result is that of the pass that came nearest to a fixed point, or `default` for a variance of 0.
    """

    def step(state: tuple[T, Array, Array, Array]) -> tuple[T, Array, Array, Array]:
        best, most, variance, passes = state
        result, left = regress(variance)
        kept = left / variance
        best, most = choose((passes == 0) | (kept > most), (result, kept), (best, most))
        goes_on = repeats & (kept < _SETTLED) & (passes < _MOST_PASSES)
        return best, most, xp.where(goes_on, left, 0), passes + 1

    start = default, xp.zeros_like(variance), variance, xp.int32(0)
    return lax.while_loop(lambda state: state[2] > 0, step, start)[0]
