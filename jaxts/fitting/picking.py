"""Picking series out of a batch, at a cost that does not grow with those left behind."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from datetime import date
from functools import cached_property
from numbers import Real
from typing import Any, Generic, TypeVar, cast

import numpy as np

from jaxts.arguments import suggestion
from jaxts.inputs.alignment import IdIndex, by_series, is_default_index
from jaxts.inputs.panel import Panel

#: A dataclass with a `panel`.
State = TypeVar("State")


class Picker(Generic[State]):
    """A batch, with the index that is built at its first look-up.

    `take` gives the state of the series at some indices, and is told if one is wanted alone.
    """

    def __init__(self, panel: Panel, take: Callable[[np.ndarray, bool], State], noun: str) -> None:
        self._panel, self._count, self._of, self._noun = panel, len(panel), take, noun

    def by_id(self, ids: Any) -> State:
        """The series with this id, or a batch of those in a list."""
        if isinstance(ids, str | bytes | tuple) or not hasattr(ids, "__iter__"):
            return self._take(self._positions([ids]), single=True)
        return self._take(self._positions(ids))

    def by_key(self, key: Any) -> State:
        """One series for a position or an id, and a batch for a slice, a mask or a list."""
        if isinstance(key, int | np.integer):
            if not -self._count <= key < self._count:
                raise IndexError(
                    f"The {self._noun} has {self._count} series, so there is no series {key}. "
                    "To find a series by its id, use select()."
                )
            return self._take(np.array([key % self._count]), single=True)
        is_pair = isinstance(key, tuple) and isinstance(self._panel.ids[0], tuple)
        if is_pair or isinstance(key, str | bytes | date | Real):
            return self.by_id(key)
        return self._take(self._indices(key))

    @cached_property
    def _id_index(self) -> IdIndex:
        return IdIndex(self._panel.ids)

    def _positions(self, ids: Iterable[Hashable]) -> np.ndarray:
        if (places := self._id_index.find(ids)).min(initial=0) < 0:
            name, own = list(ids)[np.argmin(places)], self._panel.ids
            hint = suggestion(name, own[:10_000]) if isinstance(name, str) else ""
            raise KeyError(f"The {self._noun} has no series {name!r}.{hint}")
        return places

    def _indices(self, key: Any) -> np.ndarray:
        """The positions that a slice, a mask, or a list of positions and ids picks."""
        if isinstance(key, slice):
            return np.arange(*key.indices(self._count))
        # A mask with the default index comes from a table of results, whose rows are in order.
        is_mask = hasattr(key, "iloc") and key.ndim == 1 and key.dtype.kind == "b"
        if is_mask and not is_default_index(key.index):
            key = by_series(key, self._panel, "The mask")
        if not isinstance(key, list):
            key = np.asarray(key)
            key = key.tolist() if key.dtype.kind in "OU" else key
        if isinstance(key, list):
            found = iter(self._positions([x for x in key if isinstance(x, str | tuple)]))
            key = np.array([next(found) if isinstance(x, str | tuple) else x for x in key])
        if key.ndim == 1 and key.dtype.kind == "i" and (np.abs(key) < self._count).all():
            return key.astype(np.int64) % self._count
        # NumPy reads masks, and refuses what is out of range.
        return np.arange(self._count)[key] if key.size else key

    def _take(self, indices: np.ndarray, single: bool = False) -> State:
        if not indices.size:
            raise IndexError("That selects no series.")
        state: Any = self._of(indices, single)
        # Later calls would otherwise transform or check the whole batch's buffers.
        if single and state.panel.widths[0]:
            state = replace(state, panel=state.panel.compact())
        return cast(State, state)
