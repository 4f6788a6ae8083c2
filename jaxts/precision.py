"""The rules for calling JAX: a call's dtype, its kind of result, and no use after a fork."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, use_abstract_mesh

from jaxts.annotations import PyTree

_used_jax = _inherited_jax = False
T = TypeVar("T")


def check_not_forked() -> None:
    """Raise in a process that was forked from one in which JAX had started."""
    global _used_jax
    _used_jax = True
    if _inherited_jax:
        raise RuntimeError(
            "This process was forked after JAX had started its threads, so it would hang. "
            'Spawn the workers instead, as with multiprocessing.get_context("spawn").Pool().'
        )


def _note_fork() -> None:
    global _inherited_jax
    # JAX has no public way to ask without starting. If this one goes, only our own use is seen.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _inherited_jax = getattr(bridge, "backends_are_initialized", lambda: _used_jax)()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def holds_jax(tree: PyTree) -> bool:
    """Whether any leaf is a JAX array, traced or not."""
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf's value is unknown until a transformation runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(value: object) -> bool:
    """Whether this is a random key, or an array of them."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


@contextmanager
def nan_as_data(chosen: bool = True) -> Iterator[None]:
    """Suspend `jax.debug_nans` in this thread, where NaN marks padding, a gap or no result."""
    with jax.debug_nans(False) if chosen and jax.debug_nans.value else nullcontext():
        yield


def without_mesh() -> AbstractContextManager[None]:
    """Trace as if the caller had set no mesh."""
    return use_abstract_mesh(AbstractMesh((), ()))


@contextmanager
def host_float64() -> Iterator[None]:
    """Compute in float64 now, even inside a trace or on a mesh. Affects only this thread."""
    check_not_forked()
    with jax.enable_x64(True), jax.core.eval_context(), without_mesh(), nan_as_data():
        yield


def callers_dtype(*trees: PyTree) -> np.dtype | None:
    """The float dtype of the first tree that holds JAX arrays, if one does."""
    for tree in trees:
        arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
        floats = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
        if floats:
            dtype = max(floats, key=lambda dtype: dtype.itemsize)
            if dtype.itemsize < 4:
                raise TypeError(f"{dtype} is too coarse: pass float32 or float64.")
            return dtype
    return jnp.result_type(float) if holds_jax(trees) else None


def in_callers_precision(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call on JAX arrays in their dtype, or on anything else in NumPy's float64.

    Where the arguments disagree, the first that holds JAX arrays decides.
    """
    check_not_forked()
    dtype = callers_dtype(*arguments)
    if dtype is None:
        with host_float64(), jax.default_device(_host_device()):
            result = function(*_cast(arguments, np.dtype(float)))
            return jax.tree.map(lambda leaf: np.array(leaf)[()], result)
    if dtype != jax.dtypes.canonicalize_dtype(dtype):
        with jax.enable_x64(True):
            return function(*_cast(arguments, dtype))
    return function(*_cast(arguments, dtype))


def _host_device() -> jax.Device | None:
    """The CPU, unless the caller chose a device: an accelerator may not have float64."""
    if jax.default_device.value is None and jax.default_backend() != "cpu":
        with suppress(RuntimeError):
            return jax.local_devices(backend="cpu")[0]
    return jax.default_device.value


@nan_as_data()
def _cast(tree: T, dtype: np.dtype) -> T:
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else jnp.asarray(leaf, dtype), tree)
