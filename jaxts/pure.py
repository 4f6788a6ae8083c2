"""The pure functions. Each works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import Data, Exog, Floats, LikeData, ParamTree, PerSeries, PyTree
from jaxts.arguments import checks_keywords, whole_number
from jaxts.backend import lifetime, on_numpy
from jaxts.estimation import covariance as covariances
from jaxts.estimation import likelihood
from jaxts.estimation.status import Status
from jaxts.execution.dispatch import Arrays, along_time, call_on_arrays, take_data
from jaxts.execution.mapping import map_series, model_kernel, with_accurate_filter
from jaxts.execution.padding import pad_steps, padded_size
from jaxts.execution.scheduling import check_limits
from jaxts.filters.linalg import with_rank
from jaxts.forecasting import prediction
from jaxts.forecasting.forecasts import Forecast, check_level, interval_ends
from jaxts.forecasting.prediction import MAX_STEPS, Smoothed
from jaxts.forecasting.simulation import in_rows_of
from jaxts.inputs.arrays import as_matrix
from jaxts.inputs.future import read_future
from jaxts.inputs.labelling import future_axis
from jaxts.inputs.panel import MAX_LENGTH, Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions, is_table
from jaxts.models.custom import Custom, check_model
from jaxts.models.family import EXACT, Family, is_admissible
from jaxts.models.gaussian import require_linear_gaussian
from jaxts.models.model import Model
from jaxts.precision import callers_dtype, holds_jax, in_callers_precision, is_traced
from jaxts.results.boxcox import extremes
from jaxts.results.failures import (
    explain,
    screen,
    warn_of,
    warn_of_explosive_volatility,
    warn_of_unknown_steps,
)
from jaxts.results.implied import Implied


@checks_keywords
def loglik(
    model: Model,
    params: ParamTree,
    y: Data,
    exog: Exog | None = None,
    *,
    method: str = EXACT,
    gaps: bool | None = None,
    pointwise: bool = False,
    **frame: Unpack[FrameOptions],
) -> PerSeries | LikeData:
    """The log-likelihood, by the prediction error decomposition.

    The exact one is -inf outside the stationary region. For ARIMA, the definitions are in
    jaxts/filters/arma.py.

    Args:
        model: A built-in model, or a `Model` of your own.
        params: From `model.params`, `model.constrain` or a fit.
        y: One series or a batch. NaN at its ends is padding, and NaN inside it is a gap.
        exog: Regressors, as (time, k), or in any form that `fit` takes.
        method: "exact", or "conditional", which takes the first p + sP differences as given and
            earlier shocks as zero. `GARCH` and your own models have one, and need no `method`.
        gaps: Traced data with gaps need True; without it their result is NaN.
            Concrete data are inspected.
        pointwise: Return each observation's term, and 0 where it has none.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        One number, or (series,) for a batch. If `pointwise`, the terms in the form of `y`.

    Examples:
        >>> import jaxts as jt
        >>> model = jt.ARIMA((1, 0, 0), trend="n")
        >>> print(jt.loglik(model, model.params(ar=[0.6]), [1.0, 0.6]).round(4))
        -2.381
    """
    model, data = check_model(model), take_data(y, exog, frame, params)
    value, panel = run_model(
        likelihood.loglik, model, params, data, method, gaps, pointwise, pointwise=pointwise
    )
    if not pointwise or panel is None:
        return value
    usable = np.repeat(screen(panel, model.startup(method)) == 0, panel.widths)
    return along_time(np.where(np.isnan(panel.flat()) & usable, 0, value), panel, "loglik")


@checks_keywords
def residuals(
    model: Model,
    params: ParamTree,
    y: Data,
    exog: Exog | None = None,
    *,
    method: str = EXACT,
    gaps: bool | None = None,
    standardized: bool = False,
    **frame: Unpack[FrameOptions],
) -> LikeData:
    """One-step prediction errors, also called innovations.

    Args:
        model: A built-in model, or a `Model` of your own.
        params: From `model.params`, `model.constrain` or a fit.
        y: One series or a batch. NaN at its ends is padding, and NaN inside it is a gap.
        exog: Regressors, as (time, k), or in any form that `fit` takes.
        method: "exact" or "conditional", as for `loglik`.
        gaps: True for traced data with gaps, as for `loglik`.
        standardized: Divide each by its own standard deviation.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The errors in the form of `y`, with NaN at start-up and in gaps.

    Examples:
        >>> import jaxts as jt
        >>> model = jt.ARIMA((1, 0, 0), trend="n")
        >>> jt.residuals(model, model.params(ar=[0.5]), [2.0, 4.0, 1.0]).round(6)
        array([ 2.,  3., -1.])
    """
    data = take_data(y, exog, frame, params)
    kind = "standardized" if standardized else "raw"
    return along_time(
        *run_model(likelihood.residuals, model, params, data, method, gaps, True, kind=kind),
        "residual",
    )


@checks_keywords
def forecast(
    model: Model,
    params: ParamTree,
    y: Data,
    exog: Exog | None = None,
    steps: int | None = None,
    *,
    future_exog: Exog | None = None,
    level: float | Sequence[float] = 0.95,
    method: str = EXACT,
    gaps: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> Forecast:
    """Forecasts in levels from the last value, with standard errors and prediction intervals.

    A built-in model's standard errors are exact in finite samples. A model of your own is
    simulated after the first step, unless it has a `forecast` method.

    Args:
        model: A built-in model, or a `Model` of your own.
        params: From `model.params`, `model.constrain` or a fit.
        y: One series or a batch. NaN at its ends is padding, and NaN inside it is a gap.
        exog: Regressors, as (time, k), or in any form that `fit` takes.
        steps: How many steps ahead. With no regressors, it may come straight after `y`.
        future_exog: The regressors over those steps, as (steps, k).
        level: The intervals' coverage, or several.
        method: "exact" or "conditional", as for `loglik`.
        gaps: True for traced data with gaps, as for `loglik`.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A `Forecast`, whose `mean`, `stderr`, `lower` and `upper` are (steps,) or (series, steps),
        or labelled like `y`.

    Examples:
        >>> import jaxts as jt
        >>> model = jt.ARIMA((1, 0, 0), trend="n")
        >>> jt.forecast(model, model.params(ar=[0.5]), [3.0, 8.0], steps=2).mean
        array([4., 2.])
    """
    if steps is None and isinstance(exog, Integral):
        exog, steps = None, int(exog)
    steps = whole_number("steps", steps, 1, MAX_STEPS)
    levels = check_level(level)
    model = check_model(model)
    method = model.method(method)
    model.check_size(steps, method, False)
    data = take_data(y, exog, frame, params, future_exog)
    stamps = None
    if isinstance(data, Panel):
        future, stamps = read_future(data, future_exog, steps)
    elif (is_table(future_exog) or isinstance(future_exog, Mapping)) and not holds_jax(
        (y, future_exog)
    ):
        # Matching the future rows takes only the shape of traced regressors.
        past = np.zeros(exog.shape) if isinstance(exog, Array) else exog
        future = read_future(read(y, past, frame), future_exog, steps).exog
        future = future[0] if future is not None and data.single else future
    else:
        future = _future_exog(data, future_exog, steps)
    size, wanted = steps, None
    if isinstance(data, Panel):
        size, wanted = padded_size(steps, len(data)), np.full(len(data), steps)
        future = pad_steps(future, size)
    ahead, panel = run_model(
        prediction.forecast, model, params, data, method, gaps, (), future, wanted, steps=size
    )
    if size > steps:
        ahead = jax.tree.map(lambda x: x[..., :steps].copy(), ahead)
    mean, stderr, volatility = ahead
    if panel is not None:
        warn_of_unknown_steps(mean, stderr)
        if volatility is not None:
            warn_of_explosive_volatility(np.atleast_2d(volatility), extremes(panel))
    span = None if stamps is None or panel is None else future_axis(panel, steps, stamps)

    def quantile(probability: float) -> Floats | float:
        value = model.shock_quantile(model.layout.params(params._asdict()), probability)
        if isinstance(value, float):
            return float(value)
        value = (jnp if holds_jax(mean) else np).asarray(value, mean.dtype)
        return with_rank(value[..., None], mean.ndim)

    lower, upper = interval_ends(mean, stderr, levels, quantile)
    return Forecast(
        mean,
        stderr,
        lower,
        upper,
        levels,
        _panel=panel,
        _span=span,
        _period=model.period,
        _volatility=volatility,
    )


@checks_keywords
def smooth(
    model: Model,
    params: ParamTree,
    y: Data,
    exog: Exog | None = None,
    *,
    gaps: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> Smoothed:
    """Fill each gap with its expectation given all the data, as a Kalman smoother does.

    Args:
        model: A built-in linear Gaussian model: `ARIMA` or `ARFIMA`.
        params: From `model.params`, `model.constrain` or a fit.
        y: One series or a batch. NaN at its ends is padding, and NaN inside it is a gap.
        exog: Regressors, as (time, k), or in any form that `fit` takes.
        gaps: Whether there are any. Traced data are taken to have gaps.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A `Smoothed`, with `mean` and `stderr` in the form of `y`.

    Examples:
        >>> import jaxts as jt
        >>> walk = jt.ARIMA((0, 1, 0))
        >>> jt.smooth(walk, walk.params(), [1.0, float("nan"), 4.0]).mean.round(6)
        array([1. , 2.5, 4. ])
    """
    data = take_data(y, exog, frame, params)
    if gaps is None and isinstance(data, Arrays) and data.panel() is None:
        gaps = True
    model = require_linear_gaussian(check_model(model), "Smoothing")
    moments, panel = run_model(prediction.smooth, model, params, data, "exact", gaps, True)
    return Smoothed(*moments, _panel=panel)


@checks_keywords
def simulate(
    model: Model, params: ParamTree, key: Array | int, length: int, exog: Exog | None = None
) -> Floats:
    """Draw a series from a model. It is differentiable in `params`.

    A built-in model starts from its stationary distribution, which for GARCH takes a burn-in, and
    integrated errors start from zero. A model of your own starts from its `start`.

    Args:
        model: A built-in model, or a `Model` of your own.
        params: The parameters. A batch of them gives a batch of series. They must be stationary:
            in a batch, or if they are traced, those that are not give NaN.
        key: A JAX random key, which gives a JAX array; or an integer seed, which
            gives NumPy's float64 unless another argument is a JAX array.
        length: The number of values.
        exog: Regressors, as (length, k).

    Returns:
        (length,), after any batch axes of `params`.

    Examples:
        >>> import jaxts as jt
        >>> model = jt.ARIMA((1, 0, 0))
        >>> y = jt.simulate(model, model.params(ar=[0.6], mean=10.0), key=0, length=2000)
        >>> print(y.shape, y.mean().round())
        (2000,) 10.0
    """
    length = whole_number("length", length, 1, MAX_LENGTH)
    model = check_model(model)
    model.check_size(length, "exact", False)
    if exog is not None:
        exog = exog.reshape(len(exog), -1) if isinstance(exog, Array) else as_matrix(exog, "exog")
        if len(exog) != length:
            raise ValueError(
                f"exog has {len(exog)} rows, but needs one for each of the {length} values."
            )
    params, batch = model.layout.checked(params, 0 if exog is None else exog.shape[1])
    if not is_traced(params):
        _check_stationary(model, params, batch)
    if not isinstance(key, Array):
        whole_number("key", key)
        if not holds_jax((params, exog)):
            return _simulate_on_host(model, params, batch, key, length, exog)
    params = jax.tree.map(partial(jnp.asarray, dtype=callers_dtype(params, exog, key)), params)
    key = key if isinstance(key, Array) else jax.random.key(key)
    return in_callers_precision(partial(lifetime.jit(_simulate, model, length), key), params, exog)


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
    **options: Any,
) -> tuple[PyTree, Panel | None]:
    """A model's core function on any kind of data, and the panel if they were not JAX arrays."""
    model = check_model(model)
    method = model.method(method)
    params, batch = model.layout.checked(params, len(data.regressors))
    gaps, panel = resolve_gaps(model, data, method, gaps)
    count = len(data) if isinstance(data, Panel) else len(data.y)
    if len(batch) > 1 or (batch and not data.single and batch != (count,)):
        raise ValueError(f"The parameters have batch shape {batch}, but there are {count} series.")
    if panel is not None:
        # A likelihood needs a term; a forecast only needs the start-up values.
        startup = model.startup(method)
        least = max(startup, 1) if function is prediction.forecast else startup + 1
        faults = screen(panel, least)
        if panel.single and faults[0]:
            raise ValueError(explain(panel, 0, Status(faults[0]), least))
        warn_of(
            (Status(fault).label for fault in faults[faults > 0]), len(panel), "have NaN results"
        )
    supports_numpy = function is not covariances.covariance
    kernel = model_kernel(function, model, method, timewise, options, supports_numpy)
    if panel is not None and not is_traced(params) and callers_dtype(data, params) != np.float32:
        lengths = np.broadcast_to(panel.lengths, batch or len(panel))
        kernel = with_accurate_filter(kernel, params, lengths)
    if isinstance(data, Arrays):
        axes = 0 if batch else None, *(0 if np.ndim(x) == 3 else None for x in future)
        return call_on_arrays(kernel, gaps, data, (params, *future), axes), None
    if batch and data.single:
        data = replace(data, labels=None).take(np.zeros(batch, int), "array")
    params = jax.tree.map(lambda x: np.broadcast_to(x, (len(data), *x.shape[len(batch) :])), params)
    future = jax.tree.map(lambda x: np.broadcast_to(x, (len(data), *x.shape[1:])), future)
    result = map_series(kernel, data, (params, *future), footprint=8 * options.get("steps", 0))
    return jax.tree.map(lambda x: x[0], result) if data.single and not timewise else result, data


def _check_stationary(model: Family, params: ParamTree, batch: tuple[int, ...]) -> None:
    params = jax.tree.map(partial(np.asarray, dtype=float), params)
    known = np.isfinite(model.flatten(params)).all(axis=-1)
    if isinstance(model, Custom):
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
    # Shared rows follow the series that ends last. The others first use the rows that they have.
    count, width = data.y.shape
    xp = jnp if holds_jax((data.y, data.exog, exog)) else np
    ends = xp.where(xp.isnan(data.y), 0, xp.arange(width) + 1).max(axis=1)
    times = ends[:, None] + xp.arange(steps)[None]
    past = xp.broadcast_to(data.exog, (count, width, wanted[1]))
    known = xp.take_along_axis(past, xp.minimum(times, width - 1)[..., None], axis=1)
    ahead = times - ends.max()
    return xp.where(ahead[..., None] < 0, known, xp.asarray(exog)[xp.maximum(ahead, 0)])


def _simulate(
    model: Family, length: int, key: Array, params: ParamTree, exog: Array | None
) -> Array:
    function = partial(prediction.simulate, model)
    scale = model.scale(params)
    for _ in scale.shape:
        function = jax.vmap(function, (0, 0, None))
    return function(
        params, model.shock_draws(params, key, (*scale.shape, model.burn_in + length)), exog
    )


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
    return jax.vmap(partial(prediction.simulate, model), (0, 0, None))(params, shocks, exog)
