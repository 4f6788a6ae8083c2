"""The one cache of compiled code, which is bounded so that a process can run indefinitely.

Each native function of a kernel takes memory maps, and a process that runs out of them
dies of a segmentation fault. So the least recently used kernels are evicted.
JAX's own caches hold a jitted function weakly, and let go of its code with it.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import jax

from jaxts.annotations import PyTree
from jaxts.backend.sharding import on_any_mesh

T = TypeVar("T")

_FEWEST, _MOST = 8, 192

_LOCK = threading.RLock()
_HELD: OrderedDict[Hashable, object] = OrderedDict()


def jit(function: Callable[..., T], /, *static: Hashable, **options: Hashable) -> Callable[..., T]:
    """`jax.jit(partial(function, *static, **options))`, with code that can be released.

    A `jax.jit` that is kept keeps the code for every shape that it has seen, so here each
    shape gets one of its own. Arguments may be sharded, on a mesh of any kind.
    """
    bound = partial(function, *static, **options)

    def call(*arguments: PyTree) -> T:
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(arguments))
        key = function, static, tuple(options.items()), shapes
        jitted = find(key) or hold(key, jax.jit(partial(on_any_mesh, bound)))
        return jitted(*arguments)

    return call


def find(key: Hashable) -> Any:
    """The kernel that is held under the key, or None. This counts as a use."""
    with _LOCK:
        kernel = _HELD.get(key)
        if kernel is not None:
            _HELD.move_to_end(key)
        return kernel


def hold(key: Hashable, kernel: T) -> T:
    """Keep a new kernel, and make room for it. A call that is running keeps its own alive."""
    # Kernels differ a hundredfold in their maps, so the room shrinks as the maps fill.
    room = max(_FEWEST, _MOST * (1 - 2 * _share_of_maps()))
    with _LOCK:
        _HELD[key] = kernel
        while len(_HELD) > room:
            _HELD.popitem(last=False)
    return kernel


def _share_of_maps() -> float:
    """How much of Linux's limit on memory maps this process uses. Other systems have none."""
    try:
        with open("/proc/self/maps", "rb") as maps, open("/proc/sys/vm/max_map_count") as limit:
            return maps.read().count(b"\n") / int(limit.read())
    except OSError:
        return 0.0
