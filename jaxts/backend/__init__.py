"""The array library that the core computes with: JAX, or NumPy inside `on_numpy`.

A lagged product of 300 points needs no compiler. The core is written once, against
`xp`, `lax` and `special`, and the shell runs small jobs through it on NumPy.

Code that is to run on both must not update an array in place, as `x += 1` does in
NumPy, and must not count on an index being clamped to its array.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxts.backend import numpy_lax

__all__ = ["lax", "matmul", "on_numpy", "special", "uses_numpy", "vmap", "with_entry", "xp"]

_ON_NUMPY = ContextVar("on_numpy", default=False)
uses_numpy = _ON_NUMPY.get


@contextmanager
def on_numpy() -> Iterator[None]:
    """Run the core on NumPy, in this thread. As in JAX, NaN and overflow are silent."""
    token = _ON_NUMPY.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _ON_NUMPY.reset(token)


class _Library:
    """One of two modules that have the same functions. Each is imported when first used."""

    def __init__(self, traced: str, eager: str) -> None:
        self._names = traced, eager

    def __getattr__(self, name: str) -> Any:
        return getattr(_module(self._names[uses_numpy()]), name)


_module = cache(import_module)

if TYPE_CHECKING:
    import jax.numpy as xp
    from jax import lax
    from jax.scipy import special
else:
    xp = _Library("jax.numpy", "numpy")
    lax = _Library("jax.lax", "jaxts.backend.numpy_lax")
    special = _Library("jax.scipy.special", "scipy.special")


def with_entry(array: Any, index: Any, value: Any) -> Any:
    """A copy with `array[index]` set to `value`."""
    if not uses_numpy():
        return jnp.asarray(array).at[index].set(value)
    array = np.array(array)
    array[index] = value
    return array


def matmul(left: Any, right: Any) -> Any:
    """The matrix product in full precision, which is not a GPU's default."""
    return left @ right if uses_numpy() else jnp.matmul(left, right, precision="highest")


def vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function mapped over the first axis of every argument."""
    if uses_numpy():
        return lambda *arguments: numpy_lax.map(lambda row: function(*row), arguments)
    return jax.vmap(function)
