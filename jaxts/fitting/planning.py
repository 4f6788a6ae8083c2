"""Checking the options that `fit`, `mle` and `covariance` share, and turning them into a plan."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxts.annotations import Data, Exog, Floats, ParamTree, PerSeries
from jaxts.arguments import suggestion, whole_number
from jaxts.backend import on_numpy
from jaxts.backend.tracing import trace_uncached
from jaxts.estimation.closures import trace_optimizer, trace_penalty
from jaxts.estimation.problem import Given, Plan, Solver
from jaxts.execution.dispatch import Arrays, as_arrays
from jaxts.inputs.alignment import by_series
from jaxts.inputs.arrays import as_floats
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import Options, is_table
from jaxts.models.family import Family
from jaxts.precision import callers_dtype, holds_jax, is_traced

if TYPE_CHECKING:
    from optax import GradientTransformation

MAX_STARTS = 1_000


def make_plan(
    model: Family,
    regressors: tuple[str, ...],
    count: int,
    *,
    fixed: Mapping[str, PerSeries] | None,
    init: Mapping[str, PerSeries] | ParamTree | None,
    starts: int | None,
    max_steps: int | None,
    penalty: Callable[[ParamTree], ArrayLike] | None,
    optimizer: "GradientTransformation | None",
    dtype: np.dtype | None = None,
    **settings: Any,
) -> tuple[Plan, Given]:
    """The plan, and what is given. Its values are one vector, or one for each of `count` series.

    A JAX call has a `dtype`. Beside given values it gets zeros, as NaN would trip `debug_nans`.
    """
    model = model.for_regressors(regressors)
    names = parameter_names(model, regressors)
    if isinstance(init, model.layout.parameter_type):
        model.layout.check_params(init)
        flat = model.flatten(init)
        init = {name: flat[..., i] for i, name in enumerate(model.layout.dynamic_names)}
    fixed, init = _by_name("fixed", fixed, names, count), _by_name("init", init, names, count)
    _check_fixed(model, fixed)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.02), not {optimizer!r}."
        )
    if max_steps is None:
        max_steps = 500 if optimizer is None else 5_000
    solver = Solver(
        init=any(name in init for name in model.layout.dynamic_names),
        starts=None if starts is None else whole_number("starts", starts, 1, MAX_STARTS),
        max_steps=whole_number("max_steps", max_steps, 1, 10**7),
    )
    plan = Plan(model, len(regressors), solver=solver, **settings)
    library: ModuleType = jnp if holds_jax(given := init | fixed) else np
    values = np.full(len(names), np.nan)
    if given:
        filler = np.nan if dtype is None else 0.0
        columns = [library.asarray(given.get(name, filler), dtype) for name in names]
        values = library.stack(library.broadcast_arrays(*columns), -1)
    free, constants, dtype = None, None, dtype or np.dtype(float)
    if fixed or not all(block.complete for block in model.layout.blocks):
        free = np.array([name not in fixed for name in names])
        plan = plan.holding(free)
    if penalty is not None:
        traced, constants = trace_penalty(penalty, model, len(names), dtype)
        plan = replace(plan, penalty=traced)
    if optimizer is not None:
        traced_optimizer = trace_optimizer(optimizer, plan.positions, dtype)
        plan = replace(plan, solver=replace(solver, optimizer=traced_optimizer))
    return plan, Given(values, free, constants=constants)


def parameter_names(model: Family, regressors: tuple[str, ...]) -> tuple[str, ...]:
    """The names of all the parameters, which must differ."""
    names = model.names(regressors)
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(
            f"The regressor {repeated!r} has the name of another parameter. Rename it."
        )
    return names


def data_for(
    penalty: Callable[[ParamTree], ArrayLike] | None, model: Family, data: Panel | Arrays
) -> Panel | Arrays:
    """The data as JAX arrays if the penalty uses a traced value, which NumPy could not take."""
    if not callable(penalty):
        return data
    slopes = np.zeros(len(data.regressors) - len(model.covariates))
    params = model.params(**{model.layout.regression_field: slopes})
    # The dtype is not yet known, since those values may decide it.
    with jax.numpy_dtype_promotion("standard"):
        constants = trace_uncached(penalty, params).consts
    if not (traced := [x for x in constants if is_traced(x)]):
        return data
    data = data if isinstance(data, Arrays) else as_arrays(data, None, {})
    return data._replace(y=jnp.asarray(data.y, callers_dtype(data.y, traced)))


def labelled_panel(
    data: Panel | Arrays, y: Data, exog: Exog | None, frame: Options
) -> Panel | None:
    """The panel that has the series' ids, which a JAX call's data have lost."""
    if isinstance(data, Panel):
        return data
    return read(y, None if holds_jax(exog) else exog, frame) if is_table(y) else None


def in_series_order(option: str, values: Any, panel: Panel | None) -> Any:
    """`fixed` or `init`, with the values that name their series in the order of the panel's."""
    if not isinstance(values, Mapping):
        return values
    return {name: by_series(x, panel, f"{option}[{name!r}]") for name, x in values.items()}


def named_parameters(option: str, given: Iterable[str] | None, names: tuple[str, ...]) -> list[str]:
    """The parameters that an option names: one, several, or the keys of a mapping."""
    if not isinstance(given, Iterable | None):
        raise TypeError(f'{option} must name parameters, as ["{names[0]}"] does, not be {given!r}.')
    named = [] if given is None else [given] if isinstance(given, str) else list(given)
    for name in named:
        _check_name(option, name, names)
    return named


def holding(
    model: Family, params: ParamTree, names: tuple[str, ...], fixed: object, count: int
) -> ParamTree:
    """The parameters with the fixed values, of which each may have one for `count` series."""
    values, vector = _by_name("fixed", fixed, names, count), model.flatten(params)
    _check_fixed(model, values)
    library: ModuleType = jnp if holds_jax((params, values)) else np
    dtype = callers_dtype(params, values)
    columns = [library.asarray(values.get(x, vector[..., i]), dtype) for i, x in enumerate(names)]
    return model.unflatten(library.stack(library.broadcast_arrays(*columns), -1))


def held_back(model: Family, method: str, count: int | None) -> Family:
    """The model that the option `hold_back` asks for."""
    if count is None:
        return model
    if method != "conditional":
        raise ValueError(
            'hold_back is for method="conditional". The exact likelihood has a term for every '
            "value, so its criteria already compare across AR and MA orders."
        )
    return model.holding_back(count)


def _check_fixed(model: Family, fixed: Mapping[str, Floats]) -> None:
    """Refuse held values with which the shocks have no distribution. JAX's get a status."""
    known = {name: value for name, value in fixed.items() if not holds_jax(value)}
    if not known:
        return
    scale = np.asarray(known.get(str(model.layout.scale_name), 1))
    if np.any(scale < 0 if model.takes_zero_scale else scale <= 0):
        zero = " or zero" * model.takes_zero_scale
        raise ValueError(f"A fixed {model.layout.scale_name} must be positive{zero}.")
    for block in model.layout.blocks:
        held = [name for name in block.names if name in known]
        if block.in_mean or not held:
            continue
        each = (known.get(name, block.in_any_range) for name in block.names)
        values: Any = np.array(np.broadcast_arrays(*each))
        with on_numpy():
            if not block.admits(values):
                raise ValueError(f"The fixed {', '.join(held)} is out of range. {block.limits}")


def _check_name(option: str, name: str, names: tuple[str, ...]) -> None:
    if name not in names:
        raise ValueError(
            f"{option} names {name!r}, but the parameters are {', '.join(names)}."
            + suggestion(name, names)
        )


def _by_name(option: str, values: object, names: tuple[str, ...], count: int) -> dict[str, Floats]:
    if values is None:
        return {}
    if not isinstance(values, Mapping):
        raise TypeError(f'{option} must map names to values, such as {{"{names[0]}": 0.5}}.')
    checked = {}
    for name, value in values.items():
        _check_name(option, name, names)
        checked[name] = value if holds_jax(value) else as_floats(value, f"{option}[{name!r}]")
        if checked[name].shape not in ((), (count,)):
            raise ValueError(f"{option}[{name!r}] must be one number, or one for each series.")
        if option == "fixed" and not holds_jax(value) and not np.isfinite(checked[name]).all():
            raise ValueError(f"fixed[{name!r}] must be finite.")
    return checked
