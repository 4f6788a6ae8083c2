"""Starting points for an AR polynomial and an MA polynomial.

An ARMA likelihood's local maxima come from roots that nearly cancel and fit one
narrow band of the spectrum. So after the plain Hannan-Rissanen estimate, each
start is a smaller model's estimate times a common factor at another frequency.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxts.backend import lax, uses_numpy, xp
from jaxts.backend.platforms import by_platform
from jaxts.filters.autocovariances import durbin_levinson, from_partials
from jaxts.filters.linalg import dot, sweep
from jaxts.filters.polynomials import delays, divide, impulse, resize

Orders = tuple[tuple[int, int], ...]
Factors = tuple[np.ndarray, np.ndarray]

_ONE = np.ones(1)
_GOLDEN_RATIO = (1 + 5**0.5) / 2
# (Modulus, angle over pi) of the common inverse roots, in two rounds. On simulated and
# real series, the sharp real ones found the most maxima; the rest cover the circle.
_FIRST_ROUND = [(0.98, 0), (0.9, 1), (0.9, 1 / 6), (0.9, 2 / 3)]
_SECOND_ROUND = [
    (0.98, 1),
    (0.9, 0),
    (0.96, 3 / 4),
    (0.96, 1 / 12),
    (0.96, 1 / 2),
    (0.9, 5 / 6),
    (0.9, 1 / 3),
]


class Recipes(NamedTuple):
    """For each start: what lowers the orders, and an affine map of the lower model's estimate."""

    lower: np.ndarray
    matrix: np.ndarray
    offset: np.ndarray


def autocorrelations(values: Array, length: Array, lags: int, period: int = 1) -> Array:
    """Sample autocorrelations about zero, at 0 to `lags` periods. The padding is skipped."""
    reach = lags * period + 1

    def in_sequence(values: Array, length: Array) -> Array:
        padded = resize(values, values.size + reach - 1)
        if uses_numpy():
            return xp.correlate(padded, values, "valid")[::period]

        def add(time: Array, sums: Array) -> Array:
            window = lax.dynamic_slice_in_dim(padded, time, reach, allow_negative_indices=False)
            return sums + window[0] * window[::period]

        return lax.fori_loop(0, length, add, xp.zeros(lags + 1, values.dtype))

    def at_once(values: Array, length: Array) -> tuple[Array, None]:
        return dot(delays(values, reach)[::period], values), None

    return _normalised(by_platform(in_sequence, at_once, values, length))


def _normalised(sums: Array) -> Array:
    return xp.where(sums[0] > 0, sums / sums[0], impulse(sums.size, sums.dtype))


def long_order(p: int, q: int, seasonal: bool) -> int:
    """The order of the autoregression that stands in for the shocks."""
    return p if q == 0 else p + q + (2 if seasonal else 10)


def regression_moments(correlations: Array, p: tuple[int, ...], q: tuple[int, ...]) -> Array:
    """Second moments of the values at lags p, the shocks at lags q, and the value itself."""
    partials = durbin_levinson(correlations) if q else correlations[:0]
    psi = divide(from_partials(partials), impulse(max(q, default=0) + 1, correlations.dtype))
    table = xp.concatenate([correlations, xp.prod(1 - partials**2) * psi, xp.zeros(1, psi.dtype)])
    terms = [(False, lag) for lag in p] + [(True, lag) for lag in q] + [(False, 0)]

    def entry(a: tuple[bool, int], b: tuple[bool, int]) -> int:
        (a_shock, a_lag), (b_shock, b_lag) = sorted([a, b])
        if not b_shock:
            return abs(a_lag - b_lag)
        related = a_lag == b_lag if a_shock else a_lag <= b_lag
        return correlations.size + b_lag - a_lag if related else table.size - 1

    return table[np.array([[entry(a, b) for b in terms] for a in terms])]


def hannan_rissanen(moments: Array, kept: Array) -> Array:
    """AR then MA coefficients of the regression on the `kept` terms; zero for the others."""
    kept = xp.append(kept, True)
    # The ridge stabilises the estimate where values and shocks are nearly the same thing.
    ridge = 1 + 1e-4 * xp.eye(kept.size, dtype=moments.dtype)
    return sweep(xp.where(kept[:, None] & kept[None], moments * ridge, 0), kept.size - 1)[0][
        -1, :-1
    ]


def unexplained(moments: Array) -> Array:
    """The share of the variance that the whole regression leaves."""
    return sweep(moments, len(moments) - 1)[0][-1, -1]


def follow(moments: Array, recipes: Recipes, index: Array, active: Array) -> Array:
    """The AR then MA coefficients of one start, for the model with only the `active` terms."""
    lower, matrix, offset = (xp.asarray(table, moments.dtype)[index] for table in recipes)
    return dot(matrix, hannan_rissanen(moments, dot(lower, active) > 0)) + offset


@cache
def counts(orders: Orders) -> tuple[int, int]:
    """How many starts there are by the end of the first round, and of the second."""
    first, second = _designed(orders)
    # With room for three common roots, a quiet first round is no sign of one maximum.
    crowded = any(min(order) >= 3 for order in orders)
    total = len(first) + len(second)
    return (total if crowded else len(first)), total


@lru_cache(maxsize=256)
def recipes(orders: Orders, count: int) -> list[Recipes]:
    """For each pair of polynomials: the designed starts, then others spread about."""
    first, second = _designed(orders)
    rows = [*first, *second][:count]
    random = np.random.default_rng(0)
    rows += [[_scattered(p, q, i, random) for p, q in orders] for i in range(count - len(rows))]
    return [
        Recipes(*map(np.array, zip(*(_recipe(*order, *row[i]) for row in rows), strict=True)))
        for i, order in enumerate(orders)
    ]


def _designed(orders: Orders) -> tuple[list[list[Factors]], list[list[Factors]]]:
    """Two rounds of starts: the plain estimate, common factors, and white noise."""
    plain = [(_ONE, _ONE)] * len(orders)

    def with_factors(roots: list[tuple[float, float]]) -> list[list[Factors]]:
        rows = []
        for modulus, turn in roots:
            factor = _factor(modulus, turn)
            for i, (p, q) in enumerate(orders):
                if min(p, q) >= factor.size - 1:
                    rows.append([*plain[:i], (factor, factor), *plain[i + 1 :]])
                # With no AR root to cancel, an MA root can still have a maximum on the circle.
                elif q > factor.size - 1 or (q and (modulus, turn) == _FIRST_ROUND[0]):
                    rows.append([*plain[:i], (_ONE, factor), *plain[i + 1 :]])
        return rows

    white_noise = [(np.eye(1, p + 1)[0], np.eye(1, q + 1)[0]) for p, q in orders]
    second = [white_noise, *with_factors(_SECOND_ROUND)] if any(q for _, q in orders) else []
    return [plain, *with_factors(_FIRST_ROUND)], second


def _scattered(p: int, q: int, index: int, random: np.random.Generator) -> Factors:
    """By turns a point anywhere, and a sharp common factor at a new frequency."""
    if min(p, q) >= 2 and index % 2:
        factor = _factor(random.uniform(0.92, 0.98), (index // 2 + 1) * _GOLDEN_RATIO % 1)
        return factor, factor
    return _random_polynomial(random, p), _random_polynomial(random, q)


def _recipe(p: int, q: int, ar: np.ndarray, ma: np.ndarray) -> tuple[np.ndarray, ...]:
    """One row of `Recipes`: estimate what these factors leave, and multiply by them."""
    lower, matrix, offset = np.zeros((p + q, p + q)), np.zeros((p + q, p + q)), np.zeros(p + q)
    for where, size, factor, sign in ((slice(0, p), p, ar, -1), (slice(p, None), q, ma, 1)):
        lower[where, where] = np.eye(size, k=factor.size - 1)
        matrix[where, where] = sum(c * np.eye(size, k=-lag) for lag, c in enumerate(factor))
        offset[where][: factor.size - 1] = sign * factor[1:]
    return lower, matrix, offset


def _factor(modulus: float, turn: float) -> np.ndarray:
    cosine = np.cos(np.pi * turn)
    return np.array(
        [1, -modulus * cosine] if turn in (0, 1) else [1, -2 * modulus * cosine, modulus**2]
    )


def _random_polynomial(random: np.random.Generator, order: int) -> np.ndarray:
    polynomial = np.ones(1)
    for lag in range(order):
        polynomial = np.append(polynomial, 0)
        polynomial = polynomial - random.uniform(-0.95, 0.95) / (1 + lag // 4) * polynomial[::-1]
    return polynomial
