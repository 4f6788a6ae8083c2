"""The base of the results that are pytrees: arrays, and the labels of the data behind them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxts.annotations import LikeData, TidyFrame
from jaxts.inputs.labelling import Axis, numbered_axis, over_time, past_axis, tidy
from jaxts.inputs.panel import Panel
from jaxts.inputs.times import time_text
from jaxts.precision import is_traced
from jaxts.results.views import MAX_LISTED, Grid, Summary, Viewable, columns_grid, quantile_grid

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of a pytree's structure, not one of its arrays."""
    return field(metadata={"static": True}, **options)


def static_if(is_known: Callable[[object], bool]) -> Any:
    """A field that is static for some values, and otherwise an array that is no column."""
    return field(metadata={"static": is_known})


def hidden(**options: Any) -> Any:
    """A field of arrays that is no column."""
    return field(metadata={"hidden": True}, **options)


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, static_if, hidden, field)
)
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    made: Any = dataclass(frozen=True, eq=False, repr=False)(cls)
    rules = {x.name: x.metadata.get("static", False) for x in fields(made)}
    if not any(map(callable, rules.values())):
        return jax.tree_util.register_dataclass(made)

    def flatten(result: T) -> tuple[list[tuple[Any, Any]], Any]:
        arrays: dict[str, Any] = {}
        known: dict[str, Any] = {}
        for name, rule in rules.items():
            value = getattr(result, name)
            (known if (rule(value) if callable(rule) else rule) else arrays)[name] = value
        keyed = [(jax.tree_util.GetAttrKey(name), x) for name, x in arrays.items()]
        return keyed, (tuple(arrays), tuple(known.items()))

    def unflatten(names: Any, arrays: Iterable[Any]) -> T:
        return made(**dict(zip(names[0], arrays, strict=True)), **dict(names[1]))

    jax.tree_util.register_pytree_with_keys(made, flatten, unflatten)
    return made


@record
class Record(Viewable):
    """A result with one value of each column for each series."""

    _panel: Panel | None = static(default=None, kw_only=True)

    def to_frame(self) -> TidyFrame:
        """A tidy frame, of the caller's kind if the data came in one."""
        return tidy(self._owner(), self._arrays())

    def summary(self) -> Summary:
        owner, columns = self._owner(), self._arrays()
        if not owner.single:
            listed = len(owner) <= MAX_LISTED and all(x.ndim == 1 for x in columns.values())
            one, many = owner.nouns
            grid = columns_grid({one: owner.ids, **columns}) if listed else quantile_grid(columns)
            return Summary.of(f"{self._title()}: {len(owner):,} {many}", grid, self._note())
        rows = [[name, values[()]] for name, values in columns.items()]
        return Summary.of(self._title(), Grid([], rows), self._note())

    def __repr__(self) -> str:
        return f"{type(self).__name__}(traced)" if is_traced(self) else str(self.summary())

    def _title(self) -> str:
        return type(self).__name__

    def _note(self) -> str:
        return ""

    def _columns(self) -> Mapping[str, Any]:
        names = [f.name for f in fields(self) if not f.metadata]
        return {name.lstrip("_"): x for name in names if (x := getattr(self, name)) is not None}

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(values) for name, values in self._columns().items()}

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(next(iter(self._columns().values())))

    def _owner(self) -> Panel:
        """The data's panel or, for JAX arrays, one that only numbers the series."""
        if self._panel is not None:
            return self._panel
        shape = self._batch_shape()
        return Panel.of(
            np.zeros(0), np.zeros(int(np.prod(shape)), int), "array" if shape else "single"
        )


@record
class Tabular(Record):
    """A result whose columns run along a last axis, such as lags or times."""

    def to_frame(self) -> TidyFrame:
        """A tidy frame, of the caller's kind if the data came in one."""
        return tidy(self._owner(), self._arrays(), self._axis())

    def summary(self) -> Summary:
        owner, axis = self._owner(), self._axis()
        columns: dict[str, Any] = (
            {} if owner.single else {"series": np.repeat(owner.ids, axis.sizes)}
        )
        columns[axis.name or ""] = _Times(axis)
        columns |= {name: values.ravel() for name, values in self._arrays().items()}
        return Summary.of(self._title(), columns_grid(columns), self._note())

    def _axis(self) -> Axis:
        raise NotImplementedError

    def _numbered(self, name: str, first: int) -> Axis:
        size = np.shape(next(iter(self._columns().values())))[-1]
        return numbered_axis(self._owner(), name, first + np.arange(size))

    def _batch_shape(self) -> tuple[int, ...]:
        return super()._batch_shape()[:-1]


@record
class InSample(Tabular):
    """Columns with a value for each time of the data."""

    def _labelled(self, name: str) -> LikeData:
        values = getattr(self, "_" + name)
        return values if self._panel is None else over_time(self._panel, values, name)

    def _axis(self) -> Axis:
        return self._numbered("time", 0) if self._panel is None else past_axis(self._panel)


@dataclass(frozen=True)
class _Times:
    """An axis's labels as text, made only for the rows that are shown."""

    axis: Axis

    def __len__(self) -> int:
        return self.axis.stamps.size

    def __getitem__(self, index: int) -> str:
        return time_text(self.axis.stamps[index], self.axis.kind)
