"""Lag polynomials. A dense one is the array [1, c1, ..., cp] of 1 + c1 B + ... + cp B^p."""

from collections import deque
from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxts.backend import lax, uses_numpy, with_entry, xp
from jaxts.backend.platforms import accelerated, unrolled
from jaxts.filters.linalg import dot, with_rank

_LONGEST_IN_PYTHON = 128
_MOST_ITERATIONS = 100


class Factor(NamedTuple):
    """The sparse polynomial 1 + sum of weights[i] B^lags[i], with static lags."""

    lags: tuple[int, ...]
    weights: Array

    @property
    def degree(self) -> int:
        return max(self.lags, default=0)


def degree(factors: Sequence[Factor]) -> int:
    """The degree of a product of factors."""
    return sum(factor.degree for factor in factors)


def delay(x: Array, lag: int) -> Array:
    """B^lag x along the last axis, filled with zeros. A negative lag leads."""
    size = x.shape[-1]
    lag = max(-size, min(lag, size))
    return lax.pad(x, np.zeros((), x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(lag, -lag, 0)])


def delays(x: Array, count: int) -> Array:
    """A vector delayed by 0 to `count` - 1, as rows.

    Copies laid end to end and cut one short each slip by one. Unlike a gather's, the
    derivative of that fuses with its neighbours.
    """
    width = x.size + count
    copies = xp.broadcast_to(resize(x, width), (count, width)).ravel()
    return copies[: count * (width - 1)].reshape(count, width - 1)[:, : x.size]


def resize(x: Array, size: int) -> Array:
    """Cut the last axis to `size`, or extend it with zeros."""
    widths = [(0, 0, 0)] * (x.ndim - 1) + [(0, size - x.shape[-1], 0)]
    return lax.pad(x, np.zeros((), x.dtype), widths)


def impulse(size: int, dtype: np.dtype) -> Array:
    """[1, 0, ..., 0]."""
    return (xp.arange(size) == 0).astype(dtype)


def multiply(factors: Sequence[Factor], x: Array, *, lead: bool = False) -> Array:
    """Filter a vector by the factors, in B or else in 1/B, taking it as zero outside."""
    for lags, weights in factors:
        if len(lags) == 1 or accelerated():
            shifts = [delay(x, -lag if lead else lag) for lag in lags]
            for index, shifted in enumerate(shifts):
                x = x + weights[index] * shifted
        else:
            x = _add_shifts(x, np.array(lags) * (-1 if lead else 1), weights)
    return x


def _add_shifts(x: Array, lags: np.ndarray, weights: Array) -> Array:
    """A loop, because XLA would fuse a chain of unrolled sums into their product."""
    before = max(lags.max(), 0)
    padded = xp.pad(x, (before, max(-lags.min(), 0)))

    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        window = lax.dynamic_slice_in_dim(padded, term[0], x.size, allow_negative_indices=False)
        return total + term[1] * window, None

    return lax.scan(add, x, ((before - lags).astype(np.int32), weights))[0]


def expand(factors: Sequence[Factor], dtype: np.dtype) -> Array:
    """The dense product of the factors."""
    size = degree(factors) + 1
    if factors and len(factors[0].lags) == factors[0].degree:
        first = xp.pad(factors[0].weights, (1, 0), constant_values=1)
        return multiply(factors[1:], resize(first, size))
    return multiply(factors, impulse(size, dtype))


def coefficients_of(factors: Sequence[Factor], size: int, dtype: np.dtype) -> Array:
    """The product's coefficients at lags 1 to `size`."""
    return resize(expand(factors, dtype), size + 1)[1:]


def divide(polynomial: Array, x: Array) -> Array:
    """Solve polynomial(B) y = x for a vector y that is zero before the start."""
    if polynomial.size == 1:
        return x
    if uses_numpy() and polynomial.size <= _LONGEST_IN_PYTHON:
        return xp.asarray(_divide_numbers(polynomial.tolist(), x.tolist()), x.dtype)

    def step(recent: Array, value: Array) -> tuple[Array, Array]:
        value = value - dot(polynomial[1:], recent)
        return xp.concatenate([value[None], recent[:-1]]), value

    return lax.scan(step, xp.zeros_like(polynomial[1:]), x, **unrolled())[1]


def _divide_numbers(polynomial: list[float], x: list[float]) -> list[float]:
    """On Python's own numbers, a step costs a tenth of what NumPy's calls do."""
    weights = polynomial[1:]
    recent = deque[float](maxlen=len(polynomial) - 1)
    for time, value in enumerate(x):
        x[time] = value - sum(map(mul, weights, recent))
        recent.appendleft(x[time])
    return x


def convolve(weights: Array, x: Array) -> Array:
    """Filter `x` by a long polynomial, through the FFT."""
    length = x.shape[-1]
    # The least 2^k or 3 * 2^k that holds the whole product.
    size = 1 << (2 * length - 1).bit_length()
    if 3 * size >= 8 * length:
        size = 3 * size // 4
    spectrum = xp.fft.rfft(with_rank(weights[:length], x.ndim), size) * xp.fft.rfft(x, size)
    return xp.fft.irfft(spectrum, size)[..., :length]


def squared_gain(factors: Sequence[Factor], frequencies: Array | np.ndarray) -> Array | float:
    """|product of factors at exp(-i w)|^2, for w in radians."""
    gain: Array | float = 1.0
    library = np if isinstance(frequencies, np.ndarray) else xp
    for lags, weights in factors:
        angles = frequencies[..., None] * with_rank(
            library.asarray(lags, frequencies.dtype), frequencies.ndim + 1
        )
        cosines = xp.asarray(library.cos(angles), weights.dtype)
        sines = xp.asarray(library.sin(angles), weights.dtype)
        gain = gain * ((1 + dot(cosines, weights)) ** 2 + dot(sines, weights) ** 2)
    return gain


def as_complex(x: Array) -> Array:
    return x.astype(np.promote_types(x.dtype, np.complex64))


def inverse_roots(polynomial: Array) -> Array:
    """Reciprocals of the roots, the largest in modulus first."""
    order = polynomial.size - 1
    if order <= 1:
        return as_complex(-polynomial[1:])
    finite = xp.isfinite(polynomial).all()
    companion = with_entry(xp.eye(order, k=-1, dtype=polynomial.dtype), 0, -polynomial[1:])
    roots = as_complex(xp.linalg.eigvals(xp.where(finite, companion, 0)))
    return xp.where(finite, roots[xp.argsort(-xp.abs(roots))], xp.nan)


def inverse_roots_by_iteration(polynomial: Array) -> Array:
    """The same to a few digits and in no order, with no call to LAPACK, so any kernel can hold it.

    This is the Weierstrass (Durand-Kerner) iteration. Zeros at the polynomial's end give
    roots of exactly zero.
    """
    order = polynomial.size - 1
    if order <= 1:
        return as_complex(-polynomial[1:])
    index = xp.arange(order)
    count = xp.max(xp.where(polynomial[1:] != 0, index + 1, 0))
    live, coefficients = index < count, as_complex(polynomial)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        roots, _, done = state

        def multiply_in(j: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            value, others = both
            distances = xp.where(index == j, 1, roots - roots[j])
            return value * roots + coefficients[j + 1], others * distances

        value, others = lax.fori_loop(0, count, multiply_in, (xp.ones_like(roots),) * 2)
        step = xp.where(live, value / others, 0)
        return roots - step, xp.max(step.real**2 + step.imag**2), done + 1

    # Powers of a number that is neither real nor a root of unity break every symmetry.
    spiral = xp.asarray((0.4 + 0.9j) ** np.arange(1, order + 1), coefficients.dtype)
    start = xp.where(live, spiral, 0), xp.ones((), polynomial.dtype), xp.int32(0)
    return lax.while_loop(lambda x: (x[1] > 1e-10) & (x[2] < _MOST_ITERATIONS), improve, start)[0]
