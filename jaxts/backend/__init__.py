"""The array library that the core computes with: JAX, or NumPy inside `on_numpy`.

A lagged product of 300 points needs no compiler. So the statistics and the ARMA likelihood are
written against `xp`, `lax` and `special`, and small jobs run through them on NumPy.

Code that is to run on both must not update an array in place, as `x += 1` does in
NumPy, and must not count on an index being clamped to its array.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from importlib import import_module
from typing import TYPE_CHECKING, Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxts.annotations import PyTree
from jaxts.backend import numpy_lax

__all__ = [
    "choose",
    "follows_arguments",
    "jacobian",
    "lax",
    "matmul",
    "moving_sum",
    "on_numpy",
    "special",
    "uses_numpy",
    "vmap",
    "with_entry",
    "without_empty",
    "xp",
]

P = ParamSpec("P")
T = TypeVar("T")
#: An array of `xp`: JAX's or NumPy's, whichever is in use.
_XpArray: TypeAlias = Any

_ON_NUMPY = ContextVar("on_numpy", default=False)
uses_numpy = _ON_NUMPY.get


@contextmanager
def on_numpy(chosen: bool = True) -> Iterator[None]:
    """Run the core on NumPy, or not, in this context. As in JAX, NaN and overflow are silent."""
    token = _ON_NUMPY.set(chosen)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _ON_NUMPY.reset(token)


def follows_arguments(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function run on NumPy unless it is given a JAX array."""

    @wraps(function)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        leaves = jax.tree.leaves((arguments, keywords))
        with on_numpy(not any(isinstance(leaf, jax.Array) for leaf in leaves)):
            return function(*arguments, **keywords)

    return run


class _Library:
    """One of two modules that have the same functions. Each is imported when first used."""

    def __init__(self, traced: str, eager: str) -> None:
        self._names = traced, eager

    def __getattr__(self, name: str) -> Any:
        return getattr(_module(self._names[uses_numpy()]), name)


_module = cache(import_module)


def without_empty(parts: Sequence[_XpArray], axis: int = 0) -> list[_XpArray]:
    """The arrays that add to a concatenation, or else the first.

    XLA's CPU compiler aborts the process on an empty slice that meets an empty operand.
    """
    return [part for part in parts if np.shape(part)[axis]] or list(parts[:1])


def _concatenate(parts: Sequence[_XpArray], axis: int = 0) -> _XpArray:
    if uses_numpy():
        return np.concatenate(parts, axis)
    return jnp.concatenate(without_empty(parts, axis), axis, jnp.result_type(*parts))


if TYPE_CHECKING:
    import jax.numpy as xp
    from jax import lax
    from jax.scipy import special
else:
    xp = _Library("jax.numpy", "numpy")
    xp.concatenate = _concatenate
    xp.fft = _Library("jaxts.backend.fourier", "numpy.fft")
    lax = _Library("jax.lax", "jaxts.backend.numpy_lax")
    special = _Library("jax.scipy.special", "scipy.special")


def with_entry(array: _XpArray, index: ArrayLike | tuple[int, ...], value: ArrayLike) -> _XpArray:
    """A copy with `array[index]` set to `value`."""
    if not uses_numpy():
        return jnp.asarray(array).at[index].set(value)
    array = np.array(array)
    array[index] = value
    return array


def choose(condition: Array | bool, new: T, old: T) -> T:
    """One of two pytrees."""
    if uses_numpy():
        return new if condition else old
    # Untouched leaves must stay loop constants.
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(condition, a, b), new, old)


def matmul(left: _XpArray, right: _XpArray) -> _XpArray:
    """The matrix product in full precision, which is not a GPU's default."""
    return left @ right if uses_numpy() else jnp.matmul(left, right, precision="highest")


def moving_sum(x: _XpArray, width: int) -> _XpArray:
    """The sum of each run of `width` entries of a vector."""
    if uses_numpy():
        return np.convolve(x, np.ones(width, x.dtype), "valid")
    return jax.lax.reduce_window(x, 0.0, jax.lax.add, (width,), (1,), "VALID")


def jacobian(function: Callable[[Array], Array], x: Array, scales: Array) -> _XpArray:
    """(output, input) derivatives. NumPy takes differences, over a small part of `scales`."""
    if not uses_numpy():
        return jax.jacfwd(function)(x)
    middle, columns = function(x), []
    for step in np.diag(1e-5 * scales):
        ahead, behind = function(x + step) - middle, middle - function(x - step)
        # At the edge of the function's domain, one side has to do for both.
        both = np.where(np.isnan(ahead), behind, ahead) + np.where(np.isnan(behind), ahead, behind)
        columns.append(both / (2 * step.sum()))
    return np.stack(columns, axis=-1)


def vmap(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The function mapped over the first axis of every argument."""
    if uses_numpy():
        return lambda *arguments: numpy_lax.map(lambda row: function(*row), arguments)
    return jax.vmap(function)
