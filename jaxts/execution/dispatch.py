"""The one wrapper that lets a core function take JAX arrays, lists, frames and fits.

JAX arrays go straight to the function, in their own dtype. Anything else is read
into a panel and computed in float64, in padded chunks on every core.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxts.annotations import Data, Exog, LikeData, PyTree
from jaxts.backend import lifetime, on_numpy
from jaxts.execution.mapping import Kernel, compiled
from jaxts.inputs.arrays import as_floats, check_orientation, default_names
from jaxts.inputs.columns import Native, RawInput
from jaxts.inputs.labelling import over_time
from jaxts.inputs.notices import suppress_warnings
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.regressors import select, to_matrix
from jaxts.inputs.tables import Options, is_table, split
from jaxts.precision import holds_jax, in_callers_precision, is_traced, nan_as_data

# Past this many series, a loop over them on NumPy would cost more than compiling does.
_MAX_SERIES_ON_NUMPY = 2000


class Arrays(NamedTuple):
    """Data for a JAX call: (time,) or (series, time), and (time, k) or (series, time, k)."""

    y: Annotated[Any, "... time"]
    exog: Annotated[Any, "... time regressor"]
    regressors: tuple[str, ...]

    @property
    def single(self) -> bool:
        return self.y.ndim == 1

    def panel(self) -> Panel | None:
        """What is concrete of the data, for checks on their values."""
        if is_traced(self.y):
            return None
        exog = None if self.exog is None or is_traced(self.exog) else np.asarray(self.exog)
        y = np.asarray(self.y)
        return read(y if self.single else list(y), exog, {})


def take_data(
    y: Data | Panel, exog: Exog | None, frame: Options, *others: PyTree
) -> Panel | Arrays:
    """The data as a panel, unless they or the other arguments hold JAX arrays."""
    if not (is_jax(y) or is_jax(exog) or holds_jax(others)):
        return read(y, exog, frame)
    return as_arrays(y, exog, frame)


@nan_as_data()
def as_arrays(y: RawInput, exog: RawInput, frame: Options) -> Arrays:
    """Any kind of data, for a JAX call."""
    names: tuple[str, ...] = ()
    if isinstance(y, list | tuple) and is_jax(y):
        y = _stack(y)
    elif not is_jax(y):
        if is_table(y) and isinstance(exog, jax.Array) and _has_rows_of(y, exog, frame):
            exog = _in_order_of(y, exog, frame)
        panel = read(y, None if is_jax(exog) else exog, frame)
        y, rows = panel.dense()
        y, names = y[0] if panel.single else y, panel.regressors
        if rows is not None:
            exog = rows[0] if panel.single else rows
    if exog is not None and not isinstance(exog, jax.Array):
        if is_table(exog):
            table = split(exog, {}, strict=False)
            exog, design = to_matrix(select(table, None), np.arange(table.rows), True, None)
            names = design.names
        exog = jnp.asarray(exog) if is_jax(exog) else as_floats(exog, "exog")
    return _checked(y, exog, names)


def call_on_arrays(
    kernel: Kernel, gaps: bool, data: Arrays, extras: PyTree, axes: PyTree = None
) -> PyTree:
    """The kernel on one series, or mapped over a batch. `axes` says which extras are batched."""
    y, exog, _ = data
    in_axes = None if data.single else 0, 0 if np.ndim(exog) == 3 else None, axes
    batched = any(axis is not None for axis in jax.tree.leaves(in_axes))
    function = compiled(kernel, gaps, in_axes if batched else None)
    # Results along time have NaN at start-up and in gaps. In any other, NaN means a failure.
    with nan_as_data(bool(kernel.timewise)):
        return in_callers_precision(function, y, exog, extras)


def along_time(values: Any, panel: Panel | None, name: str) -> LikeData:
    """Values for each time, in the form of the data."""
    return values if panel is None else over_time(panel, values, name)


def on_numbers(
    function: Callable[..., PyTree], *arguments: PyTree, loop: int = 0, **options: Hashable
) -> PyTree:
    """The function's value, in JAX if an argument is and else in NumPy's float64.

    `loop` is the number of series that it maps over, if it does.
    """
    if holds_jax(arguments) or loop > _MAX_SERIES_ON_NUMPY:
        return in_callers_precision(lifetime.jit(function, **options), *arguments)
    with on_numpy():
        result = function(*jax.tree.map(partial(np.asarray, dtype=float), arguments), **options)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()], result)


def is_jax(value: object) -> bool:
    return isinstance(value, jax.Array) or (
        isinstance(value, list | tuple) and holds_jax(value[:1])
    )


def _has_rows_of(y: Native, exog: jax.Array, frame: Options) -> bool:
    """Whether regressors go with the frame's rows. A long frame's own for each series do not."""
    if exog.ndim < 3:
        return True
    with suppress_warnings():
        return exog.shape[1] == len(y) and read(y, None, frame).layout == "array"


def _in_order_of(y: Native, exog: jax.Array, frame: Options) -> jax.Array:
    """Regressors with a row for each of a frame's, moved as reading moves those."""
    exog = exog[:, None] if exog.ndim == 1 else exog
    # The rows' numbers go through reading in their place.
    places = np.arange(np.prod(exog.shape[:-1])).reshape(*exog.shape[:-1], 1)
    with suppress_warnings():
        panel = read(y, places, frame)
    numbers: Any = panel.dense()[1]
    numbers = numbers[0] if panel.single else numbers
    rows = exog.reshape(places.size, exog.shape[-1])[np.nan_to_num(numbers[..., 0]).astype(int)]
    return jnp.where(np.isnan(numbers), jnp.nan, rows)


def _stack(items: Sequence[ArrayLike]) -> jax.Array:
    """JAX numbers as a series, or JAX series as a batch padded with NaN."""
    arrays = [jnp.asarray(item) * 1.0 for item in items]
    if arrays[0].ndim != 1:
        return jnp.stack(arrays)
    width = max(x.size for x in arrays)
    return jnp.stack([jnp.pad(x, (0, width - x.size), constant_values=jnp.nan) for x in arrays])


def _checked(y: RawInput, exog: RawInput, names: tuple[str, ...]) -> Arrays:
    if y.ndim not in (1, 2) or not y.size:
        raise ValueError(f"y has shape {y.shape}, but needs (time,) or (series, time).")
    if y.ndim == 2:
        check_orientation(y.shape)
    if any(jnp.iscomplexobj(x) for x in (y, exog) if x is not None):
        raise TypeError("The data must be real numbers, not complex ones.")
    if exog is None:
        return Arrays(y, None, ())
    exog = exog[:, None] if exog.ndim == 1 else exog
    if exog.shape[:-1] not in (y.shape, y.shape[-1:]):
        raise ValueError(
            f"exog has shape {exog.shape}, but needs ({y.shape[-1]}, k): "
            "a row for each time and a column for each regressor."
        )
    return Arrays(y, exog, names or default_names(exog.shape[-1]))
