"""Checking a pure function's arguments, and running its core on any kind of data."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import Data, Exog, Floats, ParamTree, PyTree
from jaxts.backend import xp
from jaxts.estimation.status import Status
from jaxts.execution.dispatch import Arrays, call_on_arrays, on_numbers
from jaxts.execution.mapping import Kernel, map_series, model_kernel, with_accurate_filter
from jaxts.execution.scheduling import check_limits
from jaxts.inputs.future import Future, read_future
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import Options, is_table
from jaxts.models.custom import check_model
from jaxts.models.family import Family
from jaxts.models.model import Model
from jaxts.precision import callers_dtype, holds_jax, is_traced, nan_as_data
from jaxts.results.failures import (
    explain,
    screen,
    warn_of,
)


def resolve_gaps(
    model: Family, data: Panel | Arrays, method: str, gaps: bool | None
) -> tuple[bool, Panel | None]:
    """Whether to use the filter for gaps, and the data if they are concrete. Checks the limits."""
    panel = data if isinstance(data, Panel) else data.panel()
    found = panel is not None and bool(panel.gaps.any())
    if (found or gaps) and not model.takes_gaps(method):
        raise ValueError(
            f"The conditional likelihood needs a series with no gaps. {Status.HAS_GAPS.meaning}"
        )
    if found and gaps is False:
        raise ValueError("The series has gaps (NaN inside it), but gaps=False.")
    if isinstance(data, Arrays):
        if data.y.shape[-1] <= model.differences.order:
            raise ValueError(
                f"The series has too few points: {data.y.shape[-1]}, all lost to differencing."
            )
        model.check_size(data.y.shape[-1], method, found or bool(gaps))
    else:
        check_limits(model, method, data)
    return found or bool(gaps), panel


def run_model(
    function: Callable[..., PyTree],
    model: Model,
    params: ParamTree,
    data: Panel | Arrays,
    method: str,
    gaps: bool | None,
    timewise: tuple[str, ...] | bool = (),
    *future: PyTree,
    least: int | None = None,
    supports_numpy: bool = True,
    footprint: int = 0,
    **options: Any,
) -> tuple[PyTree, Panel | None]:
    """A model's core function on any kind of data, and the panel if they were not JAX arrays.

    A series needs at `least` so many values: by default, enough for a term of the likelihood.
    """
    model = check_model(model).for_regressors(data.regressors)
    method = model.method(method)
    params, batch = model.layout.checked(params, len(data.regressors))
    gaps, panel = resolve_gaps(model, data, method, gaps)
    report_faults(model, panel, model.startup(method) + 1 if least is None else least)
    kernel = model_kernel(function, model, method, timewise, options, supports_numpy)
    is_double = isinstance(data, Arrays) and callers_dtype(data, params) != np.float32
    if is_double and panel is not None and not is_traced(params):
        lengths = np.broadcast_to(panel.lengths, batch_shape(data, batch) or 1)
        kernel = with_accurate_filter(kernel, params, lengths)
    footprint = footprint + 8 * options.get("steps", 0)
    return run_kernel(kernel, gaps, data, params, batch, future, footprint)


def run_kernel(
    kernel: Kernel,
    gaps: bool,
    data: Panel | Arrays,
    params: ParamTree,
    batch: tuple[int, ...],
    future: tuple[PyTree, ...] = (),
    footprint: int = 0,
) -> tuple[PyTree, Panel | None]:
    """`run_model` for checked parameters. Of JAX's `future`, those of rank 3 are by series."""
    batch_shape(data, batch)
    if isinstance(data, Arrays):
        axes = 0 if batch else None, *(0 if np.ndim(x) == 3 else None for x in future)
        return call_on_arrays(kernel, gaps, data, (params, *future), axes), None
    if batch and data.single:
        data = replace(data, labels=None).take(np.zeros(batch, int), "array")
    params = jax.tree.map(lambda x: np.broadcast_to(x, (len(data), *x.shape[len(batch) :])), params)
    future = jax.tree.map(lambda x: np.broadcast_to(x, (len(data), *x.shape[1:])), future)
    result = map_series(kernel, data, (params, *future), footprint=footprint)
    is_one = data.single and not kernel.timewise
    return jax.tree.map(lambda x: x[0], result) if is_one else result, data


def batch_shape(data: Panel | Arrays, batch: tuple[int, ...]) -> tuple[int, ...]:
    """That of a result, given the parameters' own."""
    count = len(data) if isinstance(data, Panel) else 1 if data.single else len(data.y)
    if len(batch) > 1 or (batch and not data.single and batch != (count,)):
        raise ValueError(f"The parameters have batch shape {batch}, but there are {count} series.")
    return batch if data.single else (count,)


def report_faults(model: Family, panel: Panel | None, least: int) -> None:
    """Raise if the one series is unusable, or warn of those in a batch."""
    if panel is None:
        return
    faults = screen(panel, least, model.needs_positive_data)
    if not least:
        faults = np.where(faults == Status.NO_DATA, 0, faults)
    if panel.single and faults[0]:
        raise ValueError(explain(panel, 0, Status(faults[0]), least))
    warn_of((Status(fault).label for fault in faults[faults > 0]), len(panel), "have NaN results")


def over_batches(function: Callable[..., PyTree], *ranks: int) -> Callable[..., PyTree]:
    """The function mapped over so many leading axes of each argument, which align on the right."""
    for depth in range(max(ranks)):
        function = jax.vmap(function, tuple(0 if rank > depth else None for rank in ranks))
    return function


def future_rows(
    data: Panel | Arrays,
    y: Data,
    exog: Exog | None,
    future: Exog | None,
    steps: int,
    frame: Options,
) -> Future:
    """The regressors after the data, which `take_data` made of `y` and `exog`."""
    if isinstance(data, Panel):
        return read_future(data, future, steps)
    if not (is_table(future) or isinstance(future, Mapping)) or holds_jax((y, future)):
        return Future(_future_exog(data, future, steps))
    # Matching the future rows takes only the shape of traced regressors.
    past = np.zeros(exog.shape) if isinstance(exog, Array) else exog
    rows = read_future(read(y, past, frame), future, steps).exog
    return Future(rows[0] if rows is not None and data.single else rows)


def _future_exog(data: Arrays, exog: Any, steps: int) -> Floats | None:
    """Future regressors for JAX data."""
    wanted = steps, len(data.regressors)
    if exog is None and not data.regressors:
        return None
    if exog is not None:
        exog = jnp.asarray(exog) if holds_jax(exog) else np.asarray(exog, float)
        exog = (
            exog.reshape(wanted)
            if exog.ndim == 1 and exog.size == max(wanted) == np.prod(wanted)
            else exog
        )
    if np.shape(exog) not in (wanted, data.y.shape[:-1] + wanted):
        raise ValueError(
            f"The forecast needs future_exog of shape {wanted}, "
            f"but got {None if exog is None else exog.shape}."
        )
    if data.single or exog.ndim == 3:
        return exog
    with nan_as_data():
        return on_numbers(_rows_after_each, data.y, data.exog, exog)


def _rows_after_each(y: Array, past: Array, future: Array) -> Array:
    """Shared rows follow the series that ends last. The others first use their own rows."""
    count, width = y.shape
    ends = xp.where(xp.isnan(y), 0, xp.arange(1, width + 1)[None]).max(axis=1)
    times = ends[:, None] + xp.arange(len(future))[None]
    past = xp.broadcast_to(past, (count, width, future.shape[1]))
    known = xp.take_along_axis(past, xp.minimum(times, width - 1)[..., None], axis=1)
    ahead = times - ends.max()
    return xp.where(ahead[..., None] < 0, known, future[xp.maximum(ahead, 0)])
