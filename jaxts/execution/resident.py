"""Shards of data that stay where they are worked on, through the many passes of one job.

A pass runs `function(data, state)` on every shard. The first of its two results is the shard's
next state, which stays with it. Only the second comes back.
"""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, wait
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from jaxts.execution.workers import PickledFunction

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from dask.distributed import Client

T = TypeVar("T")
Step: TypeAlias = Callable[[Any, Any], tuple[Any, T]]


class Shards(ABC):
    """Data, each part with a state that starts as None."""

    @abstractmethod
    def run(self, function: Step[T]) -> list[T]:
        """Make a pass, and give each shard's result in order."""


@contextmanager
def shards_on(executor: "Executor | Client | None", data: Iterable[object]) -> Iterator[Shards]:
    """The data in this process, or else with the executor's workers."""
    # The executor that a Dask client makes knows its client.
    client: Any = getattr(executor, "_client", executor)
    if executor is None:
        yield _Local(list(data))
    elif hasattr(client, "scatter"):
        import dask

        # Unlike scattered data, those in a task outlive the loss of their worker.
        futures = [client.submit(_same, part, pure=False) for part in data]
        yield DaskShards([dask.delayed(future) for future in futures], client)
    else:
        with TemporaryDirectory(prefix="jaxts-") as folder:
            yield _InFiles(executor, Path(folder), data)


class _Local(Shards):
    def __init__(self, data: Sequence[object]) -> None:
        self._data, self._states = data, [None] * len(data)

    def run(self, function: Step[T]) -> list[T]:
        results = []
        for place, part in enumerate(self._data):
            self._states[place], result = function(part, self._states[place])
            results.append(result)
        return results


class DaskShards(Shards):
    """Delayed data, which are computed once. A part that proves to be None has no results."""

    def __init__(self, data: Sequence["Delayed"], client: "Client | None" = None) -> None:
        import dask

        self._on = {} if client is None else {"scheduler": client}
        self._data = dask.persist(*data, **self._on)
        self.states: Sequence[Any] = [None] * len(data)

    def run(self, function: Step[T]) -> list[T]:
        import dask

        task = dask.delayed(partial(_unless_empty, PickledFunction(function)), pure=False)
        pairs = dask.persist(*map(task, self._data, self.states), **self._on)
        self.states = [pair[0] for pair in pairs]
        results = dask.compute(*(pair[1] for pair in pairs), **self._on)
        return [result for result in results if result is not None]


class _InFiles(Shards):
    """An executor cannot be told which worker is to run a task, so any must reach any shard."""

    def __init__(self, executor: Executor, folder: Path, data: Iterable[object]) -> None:
        self._executor, self._paths, self._passes = executor, [], 0
        for place, part in enumerate(data):
            self._paths.append(folder / str(place))
            _write(self._paths[-1], part)

    def run(self, function: Step[T]) -> list[T]:
        task = partial(_in_files, PickledFunction(function), self._passes)
        futures = [self._executor.submit(task, path) for path in self._paths]
        self._passes += 1
        try:
            return [future.result() for future in futures]
        finally:
            # No task may write to the folder while it is being removed.
            wait([future for future in futures if not future.cancel()])


def _in_files(function: Step[T], number: int, path: Path) -> T:
    if not path.exists():
        raise FileNotFoundError(
            f"A worker cannot read {path.parent}, which holds the series while they are fitted "
            "together. Set TMPDIR to a folder that all workers share, or pass a Dask client."
        )
    # A pass never overwrites the state that it reads, so the executor may run it again.
    old, new = (path.with_suffix(f".{x % 2}") for x in (number, number + 1))
    data = pickle.loads(path.read_bytes())
    state, result = function(data, pickle.loads(old.read_bytes()) if number else None)
    _write(new, state)
    return result


def _write(path: Path, value: object) -> None:
    path.write_bytes(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))


def _unless_empty(function: Step[T], data: object, state: object) -> tuple[Any, T | None]:
    return (None, None) if data is None else function(data, state)


def _same(data: T) -> T:
    return data
