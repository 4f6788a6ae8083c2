"""Sending blocks of series to a `concurrent.futures.Executor`."""

import pickle
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from importlib import import_module
from typing import Generic, TypeVar

import jax
import numpy as np

from jaxts.annotations import PyTree
from jaxts.execution.padding import split, take_rows
from jaxts.execution.progress import Progress
from jaxts.inputs.panel import Panel

T = TypeVar("T")

_IN_FLIGHT = 256
_UNPICKLING = threading.Lock()


class PickledFunction(Generic[T]):
    """A function to send to workers, which may hold a user's penalty or optimiser.

    Kernels are kept by the identity of those, and each unpickling would make new ones. So
    it is sent as bytes, which a worker turns back into a function only the first time.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self._function = function

    def __call__(self, *arguments: object) -> T:
        return self._function(*arguments)

    @cached_property
    def _pickled(self) -> bytes:
        # Plain pickle cannot take lambdas or closures, and optax's optimisers are closures.
        return import_module("cloudpickle").dumps(self._function)

    def __reduce__(self) -> tuple[object, ...]:
        return partial, (_call_pickled, self._pickled)


def map_blocks(
    function: Callable[[Panel, PyTree], T],
    panel: Panel,
    extras: PyTree,
    *,
    most: int,
    executor: Executor,
    progress: bool | None,
) -> list[T]:
    """`function(block, its rows of extras)` for blocks of at most `most` series, in order.

    Each block carries only its own data. It is the executor that survives a lost
    worker, as Dask does: the function is pure, so running it again is safe.
    """
    bare = replace(panel, labels=None)
    size = int(np.clip(len(panel) // 64, 32, most))
    shipped = PickledFunction(function)
    results: list[T] = []
    pending: deque[tuple[int, Future[T]]] = deque()

    def collect(down_to: int) -> None:
        while len(pending) > down_to:
            results.append(pending[0][1].result())
            bar.add(pending.popleft()[0])

    with Progress(len(panel), progress) as bar:
        try:
            for indices in split(np.arange(len(panel)), size):
                block = bare.take(indices, "list").compact()
                rows = take_rows(extras, indices, indices.size)
                pending.append((indices.size, executor.submit(shipped, block, rows)))
                collect(_IN_FLIGHT)
            collect(0)
        finally:
            for _, future in pending:
                future.cancel()
    return results


def check_executor(executor: object) -> None:
    """Refuse what is no executor, or would hang."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    context = getattr(executor, "_mp_context", None)
    if (
        isinstance(executor, ProcessPoolExecutor)
        and context
        and context.get_start_method() == "fork"
    ):
        raise ValueError(
            "Forked workers deadlock on JAX's threads. Make the pool with "
            'mp_context=multiprocessing.get_context("spawn").'
        )


def snapshot(function: T) -> T:
    """A copy, as a worker would get it, that keeps the values of the variables that it reads."""
    try:
        return pickle.loads(import_module("cloudpickle").dumps(function))
    except (pickle.PicklingError, TypeError):
        # It can still run in this process's threads.
        return function


def concatenate(parts: list[T]) -> T:
    """Pytrees joined along their first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _call_pickled(pickled: bytes, *arguments: object) -> object:
    with _UNPICKLING:
        function = _unpickle(pickled)
    return function(*arguments)


@lru_cache(maxsize=32)
def _unpickle(pickled: bytes) -> Callable[..., object]:
    return pickle.loads(pickled)
