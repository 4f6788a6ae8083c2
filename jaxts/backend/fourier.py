"""`jax.numpy.fft`'s transforms of the last axis, which keep a sharded batch sharded.

XLA does not partition its FFT over a batch. So on a mesh, this is Cooley and Tukey's algorithm
in matrix products, which it does partition.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.backend.sharding import auto_axes

_LARGEST_RADIX = 16


def rfft(x: Array, n: int | None = None) -> Array:
    if not auto_axes():
        return jnp.fft.rfft(x, n)
    n = n or x.shape[-1]
    return _transform(x, n)[..., : n // 2 + 1]


def irfft(x: Array, n: int) -> Array:
    if not auto_axes():
        return jnp.fft.irfft(x, n)
    # A frequency stands for its mirror image too, unless it is its own.
    counts = np.where(2 * np.arange(x.shape[-1]) % n, 2, 1)
    return _transform(_times(x.conj(), counts / n)[..., : n // 2 + 1], n).real


def __getattr__(name: str) -> Any:
    return getattr(jnp.fft, name)


def _transform(x: Array, n: int) -> Array:
    """The discrete Fourier transform of `x`, cut or padded to length n."""
    batch, x = x.shape[:-1], x[..., :n].astype(np.result_type(x.dtype, np.complex64))
    x = jnp.pad(x, [(0, 0)] * len(batch) + [(0, n - x.shape[-1])])
    radix = max((k for k in range(2, _LARGEST_RADIX + 1) if n % k == 0), default=n)
    rest = n // radix
    matrix = _roots(radix, radix, radix).astype(x.dtype)
    x = jnp.einsum("jk,...km->...jm", matrix, x.reshape(*batch, radix, rest), precision="highest")
    if rest > 1:
        x = _transform(_times(x, _roots(radix, rest, n)), rest)
    return x.swapaxes(-1, -2).reshape(*batch, n)


def _roots(rows: int, columns: int, n: int) -> np.ndarray:
    return np.exp(-2j * np.pi / n * np.outer(np.arange(rows), np.arange(columns)))


def _times(x: Array, factors: np.ndarray) -> Array:
    return x * jnp.broadcast_to(factors.astype(x.dtype), x.shape)
