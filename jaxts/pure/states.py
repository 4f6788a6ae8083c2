"""Streaming: a filter's state after some data, and its update by one value."""

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import Data, Exog, Floats, ParamTree, PerSeries, PyTree
from jaxts.arguments import checks_keywords
from jaxts.backend import lifetime
from jaxts.estimation.status import Status, decide
from jaxts.execution.dispatch import take_data
from jaxts.inputs.alignment import by_series
from jaxts.inputs.arrays import as_floats
from jaxts.inputs.future import Future, read_future
from jaxts.inputs.notices import suppress_warnings
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.regressors import Design
from jaxts.inputs.tables import FrameOptions, has_times, is_table
from jaxts.models.covariates import ReadsCovariates
from jaxts.models.custom import check_model
from jaxts.models.family import EXACT, Family
from jaxts.models.model import Model
from jaxts.precision import holds_jax, in_callers_precision, is_traced, nan_as_data
from jaxts.pure.running import over_batches, report_faults, resolve_gaps, run_kernel
from jaxts.results import streaming
from jaxts.results.failures import (
    warn_of,
)
from jaxts.results.streaming import State, panel_of, state_kernel, with_labels


@checks_keywords
def filter_state(
    model: Model,
    params: ParamTree,
    y: Data,
    exog: Exog | None = None,
    *,
    method: str = EXACT,
    **frame: Unpack[FrameOptions],
) -> State:
    """Filter a series, and keep only what the future depends on.

    `update` then takes in each new value at a constant cost, and `forecast` and `simulate` start
    from the state. Their results are those of the whole series. Gaps need no `gaps=True` here.

    Args:
        model: Any but `ARFIMA`, which has no state of fixed size.
        params: From `model.params`, `model.constrain` or a fit.
        y: One series or a batch. NaN at its ends is padding, and NaN inside it is a gap. For a
            built-in model it may be empty.
        exog: Regressors, as (time, k), or in any form that `fit` takes.
        method: "exact" or "conditional", as for `loglik`.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `State` after each series' last value, with its `loglik`, `nobs` and `time`.

    Examples:
        >>> import jaxts as jt
        >>> model = jt.ARIMA((1, 0, 0), trend="n")
        >>> params = model.params(ar=[0.6])
        >>> state = jt.filter_state(model, params, [1.0, 0.6])
        >>> print(state.time, state.loglik.round(4), jt.forecast(model, params, state, 2).mean)
        2 -2.381 [0.36  0.216]
    """
    model = check_model(model)
    method = model.method(method)
    gaps = _check_streams(model, method)
    data = take_data(*_not_empty(y, exog), frame, params)
    model = model.for_regressors(data.regressors)
    params, batch = model.layout.checked(params, len(data.regressors))
    panel = data if isinstance(data, Panel) else data.panel()
    if panel is not None:
        resolve_gaps(model, panel, method, None)
    report_faults(model, panel, 1 if model.start_reach else 0)
    kernel = state_kernel(streaming.filter_state, model, method, gaps=gaps)
    footprint = streaming.state_size(model, method, gaps)
    state, panel = run_kernel(kernel, gaps, data, params, batch, footprint=footprint)
    if panel is None and is_table(y):
        # JAX's parameters make the state JAX's, but new values must still meet its ids.
        with suppress_warnings():
            panel = read(y, None if holds_jax(exog) else exog, frame)
    has_labels = panel is not None and (panel.labels is not None or _is_named(exog))
    return with_labels(state, panel) if panel is not None and has_labels else state


@checks_keywords
def update(
    model: Model, params: ParamTree, state: State, value: PerSeries, exog: Exog | None = None
) -> State:
    """Take in the next value, at a cost that does not depend on the history.

    Args:
        model: The state's model.
        params: As a rule, those that made the state. Earlier values are not filtered again, so
            other dynamic coefficients only phase in; see "Stream" in the manual.
        state: From `filter_state` or `update`.
        value: One number, or one for each series: in order, or by id if the state is of a frame.
            NaN is a gap, and moves the clock on, unless no value has come yet.
        exog: That time's regressors, as (k,) or (series, k), or by name.

    Returns:
        The next `State`, with the same shapes.

    Examples:
        >>> import jaxts as jt
        >>> model = jt.ARIMA((1, 0, 0), trend="n")
        >>> params = model.params(ar=[0.6])
        >>> state = jt.update(model, params, jt.filter_state(model, params, [1.0]), 0.6)
        >>> print(state.loglik.round(4), jt.loglik(model, params, [1.0, 0.6]).round(4))
        -2.381 -2.381
    """
    model = check_state(model, state)
    panel = panel_of(state)
    if panel is not None and has_times(value, panel.frame_options()):
        raise TypeError("update takes the next value, with no time. Fit.append takes dated rows.")
    if panel is None and state._latest and (is_table(value) or isinstance(value, Mapping)):
        raise TypeError(
            "This state's ids cannot be read here. Pass an array, in the state's order."
        )
    value = by_series(value, panel, "value")
    value = jnp.asarray(value) if holds_jax(value) else as_floats(value, "value")
    if value.ndim and not np.ndim(state.loglik) and not model.layout.check_params(params):
        raise ValueError(
            f"A state of one series takes one value, not shape {value.shape}. For several in a "
            "row, call update for each, as in lax.scan."
        )
    rows = _next_regressors(state, panel, value, exog)
    _report_unusable(model, state, value, rows)
    others = {"value": (value, 0), "exog": (rows, 1)}
    after = run_on_state(streaming.update, model, params, state, others)
    return replace(after, _latest=state._latest)


def check_state(model: Model, state: State, method: str = EXACT) -> Family:
    """The checked model, or an error if the state is not of it."""
    model = check_model(model)
    if not isinstance(state, State):
        raise TypeError(f"state must come from jt.filter_state, not be a {type(state).__name__}.")
    if isinstance(model, ReadsCovariates) and isinstance(own := state._kind.model, ReadsCovariates):
        model = model.placed_at(own.covariate_columns)
    if state._kind.model != model.public:
        raise ValueError(f"The state is of {state._kind.model}, but the model is {model}.")
    if method is not EXACT and method != state._kind.method:
        raise ValueError(f"The state was made with method={state._kind.method!r}, not {method!r}.")
    return model


def run_on_state(
    function: Callable[..., PyTree],
    model: Family,
    params: ParamTree,
    state: State,
    others: Mapping[str, tuple[Any, int]],
    **options: Hashable,
) -> PyTree:
    """`function(model, params, state, *others, **options)` over a batch of any shape.

    `others` are arrays or None by name, each with the rank that it has for one series.
    """
    count = state._kind.regressors
    params, batch = model.layout.checked(params, None)
    slopes = count - len(model.covariates)
    if (given := getattr(params, model.layout.regression_field).shape[-1]) != slopes:
        raise ValueError(f"The state has {slopes} regressors, but params has {given} coefficients.")
    shapes = {"params": batch, "state": np.shape(state.loglik)}
    for name, (x, rank) in others.items():
        shapes[name] = () if x is None else x.shape[: x.ndim - rank]
        if "exog" in name and (0 if x is None else x.shape[-1]) != count:
            found = "None" if x is None else f"of shape {x.shape}"
            raise ValueError(f"The state has {count} regressors, but {name} is {found}.")
    longest = max(shapes.values(), key=len)
    if any(shape != longest[len(longest) - len(shape) :] for shape in shapes.values()):
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"The batch shapes differ: {listing}.")
    ranks = tuple(map(len, shapes.values()))
    run = lifetime.jit(_on_state, function, model, ranks, **options)
    # The state comes first, so that it keeps its dtype.
    return in_callers_precision(
        run, replace(state, _latest=None), params, *(x for x, _ in others.values())
    )


def future_of_state(state: State, exog: Exog | None, steps: int, name: str) -> Future:
    """The regressors after a state, as (..., steps, k), and their times if they have any."""
    if exog is None:
        return Future(None)
    if (panel := panel_of(state)) is not None and panel.regressors and not holds_jax(exog):
        rows, stamps = read_future(panel, exog, steps)
        return Future(rows[0] if panel.single else rows, stamps)
    rows = _as_numbers(exog, name)
    if rows.ndim < 2 and rows.size == steps * state._kind.regressors:
        rows = rows.reshape(steps, -1)
    if rows.shape[-2:-1] != (steps,):
        wanted = steps, state._kind.regressors
        raise ValueError(f"{name} has shape {rows.shape}, but needs {wanted}.")
    if not holds_jax(rows) and not np.isfinite(rows).all():
        raise ValueError(f"{name} must be finite.")
    return Future(rows)


def labels_for(state: State, ahead: Floats, *others: PyTree) -> Panel | None:
    """`panel_of` the state, if it suits these (..., step) values too."""
    is_alike = ahead.shape[:-1] == np.shape(state.loglik) and not holds_jax((ahead, others))
    return panel_of(state) if is_alike else None


def _on_state(
    function: Callable[..., PyTree],
    model: Family,
    ranks: tuple[int, ...],
    state: State,
    params: ParamTree,
    *others: PyTree,
    **options: Hashable,
) -> PyTree:
    return over_batches(partial(function, model, **options), *ranks)(params, state, *others)


def _check_streams(model: Family, method: str) -> bool:
    """Whether the model's states take gaps, or an error if it has none."""
    if reason := model.why_no_stream(method):
        raise TypeError(
            f"{model} has no State, since {reason}. Pass the data to jt.forecast or to "
            "jt.simulate(after=) instead."
        )
    gaps = model.takes_gaps(method)
    try:
        model.check_size(1, method, gaps)
    except ValueError as error:
        raise ValueError(f"A State allows for gaps. {error}") from None
    return gaps


@nan_as_data()
def _not_empty(y: Any, exog: Any) -> tuple[Data, Exog | None]:
    """An array with no times as one of padding, which every reader takes."""
    if isinstance(y, list | tuple) and not y:
        y = np.zeros(0)
    if not isinstance(y, Array | np.ndarray) or y.shape[-1:] != (0,):
        return y, exog
    library: Any = jnp if isinstance(y, Array) else np
    # A column would be taken for one series that lies the wrong way.
    width = max([2, *y.shape[:-1]]) if y.ndim > 1 else 1
    rows = (
        None if exog is None else np.zeros((width, np.shape(exog)[-1] if np.ndim(exog) > 1 else 1))
    )
    return library.full((*y.shape[:-1], width), np.nan, library.result_type(y, 1.0)), rows


def _is_named(exog: Exog | None) -> bool:
    return is_table(exog) or isinstance(exog, Mapping)


def _next_regressors(state: State, panel: Panel | None, value: Floats, exog: Any) -> Floats | None:
    """Those of one time, as (..., k)."""
    if panel is not None and panel.regressors and _is_named(exog):
        is_row = getattr(exog, "ndim", 2) == 1 and set(Design.of(panel).columns) <= set(exog.index)
        # A gap needs none.
        counts = (
            None if is_traced(value) else np.where(np.isnan(value), 0, np.ones(len(panel), int))
        )
        rows = read_future(panel, dict(exog) if is_row else exog, 1, counts).exog[:, 0]
        return rows[0] if panel.single else rows
    if (rows := _as_numbers(exog, "exog")) is None:
        return None
    batch = np.shape(state.loglik)
    is_one_for_each = state._kind.regressors == 1 and rows.shape == batch != (1,)
    return rows[..., None] if is_one_for_each or not rows.ndim else rows


def _as_numbers(exog: Any, name: str) -> Any:
    if exog is None:
        return None
    if _is_named(exog):
        raise TypeError(
            f"{name} names its regressors, but this state has no names. Pass an array, in the "
            "order of the parameters."
        )
    return jnp.asarray(exog) if holds_jax(exog) else as_floats(exog, name)


def _report_unusable(model: Family, state: State, value: Floats, exog: Floats | None) -> None:
    """Raise for one series' concrete value that would spoil its state, or warn for a batch's."""
    if is_traced((state, value, exog)):
        return
    value = np.asarray(value)
    findings = {Status.INFINITE_VALUE: np.isinf(value)}
    findings[Status.NOT_POSITIVE] = model.needs_positive_data & (value <= 0)
    with suppress(ValueError):  # Shapes that differ have an error of their own.
        if exog is not None:
            findings[Status.MISSING_REGRESSOR] = ~np.isnan(value) & ~np.isfinite(exog).all(axis=-1)
        if not state._kind.gaps:
            findings[Status.HAS_GAPS] = np.isnan(value) & (np.asarray(state.time) > 0)
    faults = np.asarray(decide(findings))
    if faults.any() and not faults.ndim:
        raise ValueError(Status(int(faults)).meaning)
    warn_of((Status(x).label for x in faults[faults > 0]), faults.size, "have NaN states")
