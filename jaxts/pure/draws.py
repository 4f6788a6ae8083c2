"""Random series: from nothing, after data or a state, and in the gaps of data."""

import math
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import (
    Data,
    Exog,
    Floats,
    LikeData,
    ParamTree,
    Regressors,
    Series,
)
from jaxts.arguments import checks_keywords, whole_number
from jaxts.backend import lifetime, on_numpy
from jaxts.execution.dispatch import Arrays, along_time, take_data
from jaxts.execution.padding import pad_steps, padded_size
from jaxts.forecasting import continuation
from jaxts.forecasting.prediction import MAX_STEPS
from jaxts.forecasting.simulation import in_rows_of
from jaxts.inputs.arrays import as_matrix
from jaxts.inputs.future import Future
from jaxts.inputs.labelling import future_axis, like_input
from jaxts.inputs.panel import MAX_LENGTH, Panel
from jaxts.inputs.tables import FrameOptions, is_table
from jaxts.models.custom import Custom, check_model
from jaxts.models.family import EXACT, Family, is_admissible, require_smoother
from jaxts.models.model import Model
from jaxts.precision import (
    callers_dtype,
    holds_jax,
    host_float64,
    in_callers_precision,
    is_key,
    is_traced,
)
from jaxts.pure.running import batch_shape, future_rows, over_batches, run_model
from jaxts.pure.states import check_state, future_of_state, labels_for, run_on_state
from jaxts.results.failures import (
    warn_of,
)
from jaxts.results.implied import Implied
from jaxts.results.streaming import State, origin_of


@checks_keywords
def simulate(
    model: Model,
    params: ParamTree,
    key: Array | int,
    length: int,
    exog: Exog | None = None,
    *,
    after: Data | State | None = None,
    future_exog: Exog | None = None,
    method: str = EXACT,
    gaps: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> LikeData:
    """Draw a series from a model, or a path that continues the data.

    For a given key it is a smooth function of `params`, `exog` and `after`, so its gradients are
    reparameterised. For many paths, `vmap` over keys.

    With no `after`, a built-in model starts from its stationary distribution, which for GARCH
    takes a burn-in, and integrated errors start from zero. A model of your own starts from its
    `start`.

    Args:
        model: A built-in model, or a `Model` of your own.
        params: The parameters. A batch of them gives a batch of series. They must be stationary:
            in a batch, or if they are traced, those that are not give NaN.
        key: A JAX random key, or an integer seed. With no `after`, a key gives a JAX array, and a
            seed gives NumPy's float64 unless another argument is a JAX array.
        length: The number of values.
        exog: Regressors, as (length, k). After data, they are the data's, as for `forecast`, and
            an array may run `length` rows further in place of `future_exog`.
        after: One series, a batch or a `State` to continue. The path is a draw from the
            distribution of the next values given those.
        future_exog: With `after`, the regressors of the path, as (length, k).
        method: With `after`, "exact" or "conditional", as for `loglik`.
        gaps: True for traced data with gaps, as for `loglik`.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        (length,), after any batch axes. After a frame, it is labelled as a forecast is.

    Examples:
        >>> import jaxts as jt
        >>> model = jt.ARIMA((1, 0, 0))
        >>> y = jt.simulate(model, model.params(ar=[0.6], mean=10.0), key=0, length=2000)
        >>> print(y.shape, y.mean().round())
        (2000,) 10.0
        >>> jt.simulate(model, model.params(ar=[0.5], sigma2=1e-9), 0, 3, after=[8.0]).round(2)
        array([4., 2., 1.])
    """
    length = whole_number("length", length, 1, MAX_LENGTH if after is None else MAX_STEPS)
    model = check_model(model)
    if isinstance(after, State):
        if exog is not None and future_exog is not None:
            raise TypeError(
                "A State has had its regressors. Pass only the path's, as future_exog=."
            )
        rows = exog if future_exog is None else future_exog
        return _after_state(check_state(model, after, method), params, key, length, after, rows)
    if after is not None:
        if future_exog is None:
            exog, future_exog = _split_rows(exog, after, length)
        data = take_data(after, exog, frame, params, future_exog, if_jax(key))
        future = future_rows(data, after, exog, future_exog, length, frame)
        return _after_data(model, params, key, length, data, future, model.method(method), gaps)
    if future_exog is not None or gaps is not None or method is not EXACT or frame:
        raise TypeError("future_exog, method, gaps and the frame options are for use with after=.")
    return _from_nothing(model, params, key, length, exog)


@checks_keywords
def impute(
    model: Model,
    params: ParamTree,
    key: Array | int,
    y: Data,
    exog: Exog | None = None,
    **frame: Unpack[FrameOptions],
) -> LikeData:
    """Fill the gaps with one joint draw from their distribution given all the data.

    `smooth` gives that distribution's means. For a given key the draw is a smooth function of
    `params`, `y` and `exog`, so its gradients are reparameterised.

    Args:
        model: A linear Gaussian model: `ARIMA`, `ARFIMA`, `Structural` or `StateSpace`.
        params: From `model.params`, `model.constrain` or a fit.
        key: A JAX random key, or an integer seed. Each series of a batch gets its own draw.
        y: One series or a batch. NaN inside it is a gap. NaN at its ends is padding, and stays.
        exog: Regressors, as (time, k), or in any form that `fit` takes. They are needed in the
            gaps too.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The series in the form of `y`, with the observed values as they were.

    Examples:
        >>> import jaxts as jt
        >>> walk = jt.ARIMA((0, 1, 0))
        >>> jt.impute(walk, walk.params(sigma2=1e-9), 0, [1.0, float("nan"), 4.0]).round(2)
        array([1. , 2.5, 4. ])
    """
    model = require_smoother(check_model(model), "Imputation")
    data = take_data(y, exog, frame, params, if_jax(key))
    gaps = True if isinstance(data, Arrays) and is_traced(data.y) else None
    keys = _keys_for(key, data, model.layout.check_params(params))
    found = run_model(
        _impute, model, params, data, "exact", gaps, True, *keys, supports_numpy=False
    )
    return along_time(*found, "imputed")


def _from_nothing(
    model: Family, params: ParamTree, key: Array | int, length: int, exog: Any
) -> Floats:
    model.check_size(length, "exact", False)
    names = [str(name) for name in getattr(exog, "columns", ()) if isinstance(name, str)]
    if exog is not None:
        exog = exog if isinstance(exog, Array) else as_matrix(exog, "exog")
        exog = exog[:, None] if exog.ndim == 1 else exog
        if exog.shape[-2] != length:
            raise ValueError(
                f"exog has {exog.shape[-2]} rows, but needs one for each of the {length} values."
            )
    model = model.for_regressors(names or (0 if exog is None else exog.shape[-1]))
    params, batch = model.layout.checked(params, 0 if exog is None else exog.shape[-1])
    if exog is not None and exog.shape[:-2] not in ((), batch):
        raise ValueError(f"exog has shape {exog.shape}, but the parameters' batch is {batch}.")
    if not is_traced(params):
        _check_stationary(model, params, batch)
    if not isinstance(key, Array):
        whole_number("key", key)
        if not holds_jax((params, exog)):
            return _simulate_on_host(model, params, batch, key, length, exog)
    params = jax.tree.map(partial(jnp.asarray, dtype=callers_dtype(params, exog, key)), params)
    return in_callers_precision(
        partial(lifetime.jit(_simulate, model, length), _as_key(key)), params, exog
    )


def _after_data(
    model: Family,
    params: ParamTree,
    key: Array | int,
    steps: int,
    data: Panel | Arrays,
    future: Future,
    method: str,
    gaps: bool | None,
) -> LikeData:
    model.check_size(steps, method, False)
    size, rows = steps, future.exog
    if isinstance(data, Panel):
        size = padded_size(steps, len(data))
        rows = pad_steps(rows, size)
    extras = rows, *_keys_for(key, data, model.layout.check_params(params))
    options: dict[str, Any] = {"least": max(model.startup(method), 1), "supports_numpy": False}
    path, panel = run_model(
        _continue_data, model, params, data, method, gaps, (), *extras, steps=size, **options
    )
    return _labelled(path[..., :steps], panel, future)


def _after_state(
    model: Family, params: ParamTree, key: Array | int, steps: int, state: State, exog: Exog | None
) -> LikeData:
    future = future_of_state(state, exog, steps, "future_exog")
    shapes = np.shape(state.loglik), model.layout.check_params(params), np.shape(future.exog)[:-2]
    batch = max(shapes, key=len)
    numbers = np.arange(math.prod(batch), dtype=float).reshape(batch)
    seed = seed_of(key)
    others = {"future_exog": (future.exog, 2), "key": (seed, seed.ndim), "series": (numbers, 0)}
    path = run_on_state(_continue_state, model, params, state, others, steps=steps)
    return _labelled(path, labels_for(state, path), future)


def _labelled(path: Floats, panel: Panel | None, future: Future) -> LikeData:
    if panel is None or not panel.framed:
        return path
    axis = future_axis(panel, path.shape[-1], future.stamps)
    return like_input(panel, np.ravel(path), axis, "path")


def _split_rows(exog: Any, y: Any, steps: int) -> tuple[Any, Any]:
    """The data's regressors and the path's, if an array has just enough rows for both."""
    if not isinstance(exog, Array | np.ndarray) or not hasattr(y, "shape"):
        return exog, None
    exog = exog[:, None] if exog.ndim == 1 else exog
    width = y.shape[0 if is_table(y) else -1]
    if exog.shape[-2] != width + steps:
        return exog, None
    return exog[..., :width, :], exog[..., width:, :]


def if_jax(key: Array | int) -> Floats | None:
    """The data decide the kind of result, unless the key cannot leave JAX."""
    return seed if is_key(seed := seed_of(key)) else None


def _keys_for(key: Array | int, data: Panel | Arrays, batch: tuple[int, ...]) -> tuple[Any, Floats]:
    """The key and each series' number, as `run_model` takes them."""
    batch = batch_shape(data, batch)
    seed = seed_of(key)
    numbers = np.arange(math.prod(batch), dtype=float).reshape(-1, 1, 1)
    if isinstance(data, Panel):
        return seed[None], numbers
    return seed, numbers if batch else numbers[0]


def _as_key(key: Array | int) -> Array:
    """One typed key, from a key of either kind or a seed."""
    if not isinstance(key, Array):
        key = jax.random.key(whole_number("key", key, most=np.iinfo(np.int64).max))
    elif not is_key(key):
        key = jax.random.wrap_key_data(key) if key.ndim else jax.random.key(key)
    if key.ndim:
        raise ValueError(f"key must be one random key, but has shape {key.shape}. vmap over them.")
    return key


def seed_of(key: Array | int) -> Floats:
    """A concrete key of the default kind as its bits, in pieces that a float holds exactly.

    Those travel with NumPy's data, and do not make the result JAX's. Other keys stay keys.
    """
    if is_traced(key):
        return _as_key(key)
    with host_float64():
        key = _as_key(key)
        bits = np.asarray(jax.random.key_data(key))
    is_default = key.dtype == jax.eval_shape(jax.random.key, 0).dtype
    return np.stack(np.divmod(bits, 2**16)).astype(float) if is_default else key


def own_key(seed: Array, number: Array) -> Array:
    """A series' key, from `seed_of` the call's."""
    if not is_key(seed):
        high, low = seed.astype(jnp.uint32)
        seed = jax.random.wrap_key_data(high * 2**16 + low)
    return jax.random.fold_in(seed, number.reshape(()).astype(jnp.uint32))


def _continue_data(
    model: Family,
    params: ParamTree,
    y: Series,
    exog: Regressors | None,
    future_exog: Regressors | None,
    seed: Array,
    number: Array,
    *,
    steps: int,
    method: str,
    gaps: bool,
) -> Series:
    origin = continuation.origin_after(model, params, y, exog, steps, method=method, gaps=gaps)
    shocks = model.shock_draws(origin.params, own_key(seed, number), (steps,))
    return continuation.path_from(model, origin, future_exog, shocks)


def _continue_state(
    model: Family,
    params: ParamTree,
    state: State,
    future_exog: Regressors | None,
    seed: Array,
    number: Array,
    *,
    steps: int,
) -> Series:
    origin = origin_of(model, params, state)
    shocks = model.shock_draws(origin.params, own_key(seed, number), (steps,))
    return continuation.path_from(model, origin, future_exog, shocks)


def _impute(
    model: Family,
    params: ParamTree,
    y: Series,
    exog: Regressors | None,
    seed: Array,
    number: Array,
    *,
    method: str,
    gaps: bool,
) -> Series:
    shocks = jax.random.normal(own_key(seed, number), y.shape, y.dtype)
    return continuation.impute(model, params, y, exog, shocks, method=method, gaps=gaps)


def _check_stationary(model: Family, params: ParamTree, batch: tuple[int, ...]) -> None:
    # NumPy cannot read an empty array that is sharded.
    params = jax.tree.map(lambda x: np.asarray(x, float) if x.size else np.zeros(x.shape), params)
    known = np.isfinite(model.flatten(params)).all(axis=-1)
    if not model.has_arma_form:
        with on_numpy():
            if not batch and not (known and is_admissible(model, params)):
                raise ValueError(
                    f"The parameters must be finite, and keep to {model}'s constraints."
                )
        return
    if not batch and not (known and model.scale(params) >= 0):
        raise ValueError(
            f"The parameters must be finite, and {model.layout.scale_name} not negative."
        )
    explosive = known & ~np.asarray(Implied.of(model, params).stationary)
    if not batch and explosive:
        with on_numpy(model.supports_numpy):
            if not is_admissible(model, params, "conditional"):
                raise ValueError(f"{model} takes no negative weight, and no nu of 2 or less.")
        raise ValueError(
            f"These parameters of {model} are not stationary, so there is no distribution to start "
            "from. For a unit root use d = 1, as in ARIMA((0, 1, 0)), in place of an AR root at 1."
        )
    warn_of(["not stationary"] * int(explosive.sum()), explosive.size, "are NaN")


def _simulate(
    model: Family, length: int, key: Array, params: ParamTree, exog: Array | None
) -> Array:
    batch = model.scale(params).shape
    shocks = model.shock_draws(params, key, (*batch, model.burn_in + length))
    ranks = len(batch), len(batch), 0 if exog is None else exog.ndim - 2
    return over_batches(partial(continuation.simulate, model), *ranks)(params, shocks, exog)


def _simulate_on_host(
    model: Family,
    params: ParamTree,
    batch: tuple[int, ...],
    seed: int,
    length: int,
    exog: Floats | None,
) -> np.ndarray:
    """`_simulate` at a padded length, so that nearby lengths share a kernel."""
    count = math.prod(batch)
    # Padding gives each draw its own parameters, and so a custom model a table of quantiles.
    size = length if isinstance(model, Custom) else padded_size(length, count)

    def draw(params: ParamTree, exog: Floats | None) -> Array:
        if isinstance(model, Custom):
            return lifetime.jit(_simulate, model, length)(jax.random.key(seed), params, exog)
        return lifetime.jit(_simulate_padded, model, size)(
            length, jax.random.key(seed), params, exog
        )

    rows = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(batch) :]), params)
    values = in_callers_precision(draw, rows, pad_steps(exog, size))
    return np.ascontiguousarray(values[:, :length]).reshape(*batch, length)


def _simulate_padded(
    model: Family, size: int, length: Array, key: Array, params: ParamTree, exog: Array | None
) -> Array:
    """`_simulate` for a row of parameters, with the same first `length` values of `size`."""
    count, width = len(model.scale(params)), model.burn_in + length
    # Each draw takes the parameters of the series that it belongs to.
    owners = jnp.minimum(jnp.arange(count * (model.burn_in + size)) // width, count - 1)
    draws = model.shock_draws(jax.tree.map(lambda x: x[owners], params), key, (owners.size, 1))
    shocks = in_rows_of(width, draws.reshape(count, model.burn_in + size))
    return jax.vmap(partial(continuation.simulate, model), (0, 0, None))(params, shocks, exog)
