"""Future paths that carry the uncertainty of the shocks and, if asked, of the estimates."""

import math
from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxts.annotations import Exog, Floats, ParamTree, PyTree, Regressors, Series
from jaxts.arguments import one_of, whole_number
from jaxts.backend import matmul
from jaxts.estimation.likelihood import residuals
from jaxts.estimation.status import FIRST_FAILURE
from jaxts.execution.mapping import map_series, model_kernel
from jaxts.execution.padding import pad_steps, padded_size, split
from jaxts.filters.linalg import cholesky
from jaxts.forecasting.continuation import origin_after, path_from
from jaxts.forecasting.joint_bootstrap import JointShocks, common_dates
from jaxts.forecasting.prediction import check_steps, model_moments
from jaxts.inputs.future import read_future
from jaxts.inputs.notices import warn
from jaxts.models.family import Family
from jaxts.models.properties import invertible, stationary
from jaxts.results.boxcox import along_first_axis, of_series
from jaxts.results.state import FitState, Group, residual_panel

# Rejection sampling makes this many draws of the parameters for each path.
_ATTEMPTS = 32
# Paths are computed side by side until their filters hold about this many numbers.
_NUMBERS_AT_ONCE = 2**20
_MAX_SIMULATED = 1_000_000_000
# Each block of a series' paths has its own key, so changing this changes a seed's large draws.
_DRAWS_PER_BLOCK = 2**20
# Blocks are computed together up to this many numbers, or this share of the result.
_NUMBERS_PER_CALL, _CALLS = 2**21, 64
_LEAST_RESIDUALS = 8


class _Block(NamedTuple):
    """Which paths to draw.

    Attributes:
        series: The series' index in its batch, which gives it its own draws.
        number: The block's index among the series' blocks, which does so too.
        steps: How many of each path's steps are wanted. The rest are padding.
    """

    series: Floats
    number: Floats
    steps: Floats


def simulate(
    state: FitState,
    steps: int,
    exog: Exog | None,
    paths: int,
    key: int | Array,
    shocks: str,
    uncertain: bool,
    dates: np.ndarray | None = None,
) -> Annotated[np.ndarray, "... path step"]:
    """`Fit.simulate`.

    "joint" shocks come from `dates`, by default the `common_dates` of the fit's own residuals.
    Fits that are given the same dates and key draw the same one for a path and a future time.
    """
    steps = check_steps(state, steps)
    paths = check_draws(len(state.panel), paths, steps, shocks)
    future = read_future(state.panel, exog, steps).exog
    if uncertain:
        _check_covariance(state)
    seed, joint = read_key(key), None
    if shocks == "joint":
        sample = residual_panel(state)
        dates = common_dates(sample) if dates is None else dates
        joint = JointShocks.draw(state.panel, sample, dates, seed, paths, steps)
    result = np.empty((len(state.panel), paths, steps))
    for group in state.groups():
        _fill(result, state, group, future, seed, shocks == "bootstrap", joint, uncertain)
        if shocks == "bootstrap" and (few := _too_few_to_resample(state, group)).indices.size:
            _fill(result, state, few, future, seed, False, None, uncertain)
    return result[0] if state.panel.single else result


def check_draws(series: int, paths: int, steps: int, shocks: str) -> int:
    """The number of paths, once the options are known to be sound."""
    paths = whole_number("paths", paths, 1)
    whole_number("series x paths x steps", series * paths * steps, most=_MAX_SIMULATED)
    if shocks != "gaussian":  # A synonym of "model".
        one_of("shocks", shocks, ("model", "bootstrap", "joint"))
    return paths


def in_rows_of(width: Floats, draws: Array) -> Array:
    """Padded rows of draws, rearranged so that each starts as it would in rows of `width`.

    JAX's draws depend on their place in the flattened array, and not on its shape.
    """
    rows, size = draws.shape
    return draws.ravel()[width * jnp.arange(rows)[:, None] + jnp.arange(size)[None]]


def _too_few_to_resample(state: FitState, group: Group) -> Group:
    """The series that only their population let forecast. They take the model's shocks."""
    is_short = state.estimates.nobs[group.indices] < _LEAST_RESIDUALS
    return group._replace(indices=group.indices[is_short & (state.populations is not None)])


def _fill(
    result: np.ndarray,
    state: FitState,
    group: Group,
    future: np.ndarray | None,
    seed: np.ndarray,
    bootstrap: bool,
    joint: JointShocks | None,
    uncertain: bool,
) -> None:
    """Write the paths of a group's series into the result."""
    _, paths, steps = result.shape
    draws_per_path = steps + (_ATTEMPTS * group.columns.size if uncertain else 0)
    blocks = -(-paths // max(_DRAWS_PER_BLOCK // draws_per_path, 1))
    paths_per_block = -(-paths // blocks)
    total = group.indices.size * blocks
    shape = padded_size(paths_per_block, total * steps), padded_size(steps, total * paths_per_block)
    options = {"shape": shape, "bootstrap": bootstrap}
    kernel = model_kernel(_simulate_future, group.model, state.settings.method, (), options, False)
    footprint = 8 * shape[0] * (shape[1] + draws_per_path - steps)
    blocks_per_call = max(_NUMBERS_PER_CALL // (shape[0] * shape[1]), total // _CALLS, 1)
    units = state.estimates.units
    for tasks in split(np.arange(total), blocks_per_call):
        series, numbers = group.indices[tasks // blocks], tasks % blocks
        cov = state.estimates.cov if uncertain else None
        rows = None if future is None else future[series]
        extras = (
            state.params(group._replace(indices=series)),
            pad_steps(rows, shape[1]),
            np.broadcast_to(seed, (series.size, *seed.shape)),
            _Block(series, numbers, np.full(series.size, steps)),
            None if cov is None else cov[np.ix_(series, group.columns, group.columns)],
            None if cov is None else units[np.ix_(series, group.columns)],
            None if joint is None else joint.block(series, numbers * paths_per_block, shape),
        )
        values = map_series(kernel, state.modelled.take(series), extras, footprint=footprint)
        values = _on_data_scale(state, series, rows, values[:, :paths_per_block, :steps])
        for index, first, block in zip(series, numbers * paths_per_block, values, strict=True):
            result[index, first : first + paths_per_block] = block[: max(paths - first, 0)]


def _simulate_future(
    model: Family,
    params: ParamTree,
    y: Series,
    exog: Regressors | None,
    future_exog: Regressors | None,
    seed: Array,
    block: _Block,
    cov: Array | None,
    cov_unit: Array | None,
    shocks: Annotated[Array, "path step"] | None,
    *,
    shape: tuple[int, int],
    bootstrap: bool,
    method: str,
    gaps: bool,
) -> Annotated[Array, "path step"]:
    """Continuations of a series. With `cov`, each has its own parameters.

    `seed` is an integer or a key's data. The shocks are drawn unless they are given.
    """
    key = jax.random.wrap_key_data(seed) if seed.ndim else jax.random.key(seed)
    key = jax.random.fold_in(key, block.series)
    # Folding in 0 or 1 would give the keys that the first block splits off.
    key = lax.select(block.number > 0, jax.random.fold_in(key, block.number + 1), key)
    shock_key, parameter_key = jax.random.split(key)
    if bootstrap:
        sample = residuals(model, params, y, exog, method=method, gaps=gaps, kind="standardized")
        present = jnp.isfinite(sample)
        sample = jnp.where(present, sample, 0)
        sample -= sample.sum() / jnp.maximum(present.sum(dtype=sample.dtype), 1)
        picks = jax.random.randint(shock_key, shape, 0, present.sum())
        shocks = in_rows_of(block.steps, sample[jnp.argsort(~present, stable=True)[picks]])
    elif shocks is None:
        shocks = in_rows_of(block.steps, model.shock_draws(params, shock_key, shape))

    def path_of(params: ParamTree) -> Callable[[Array], Array]:
        origin = origin_after(model, params, y, exog, shape[1], method=method, gaps=gaps)
        return partial(path_from, model, origin, future_exog)

    if cov is None or cov_unit is None:
        held = shape[1] + model.work(y.size + shape[1], method, False)[1]
        return _map_paths(path_of(params), shocks, _NUMBERS_AT_ONCE // held)
    drawn = _draw_parameters(model, params, cov, cov_unit, parameter_key, shape[0])
    return _map_paths(lambda both: path_of(both[0])(both[1]), (drawn, shocks), 32)


def _draw_parameters(
    model: Family, params: ParamTree, cov: Array, cov_unit: Array, key: Array, count: int
) -> ParamTree:
    """Draws from the estimates' normal distribution, truncated to the admissible region.

    sigma2 is drawn on the log scale. Entries with no variance stay as they are.
    """
    centre = model.flatten(params)
    root = cholesky(jnp.where(jnp.isnan(cov), 0, cov))

    def attempt(noise: Array) -> tuple[Array, Array]:
        offset = matmul(noise, root) * cov_unit
        dynamic, regression, _ = model.layout.split(centre + offset)
        scale = centre[model.layout.scale]
        scale = scale * jnp.exp(offset[model.layout.scale] / jnp.where(scale > 0, scale, 1))
        drawn = model.unflatten(model.layout.join(dynamic, regression, scale))
        stays_invertible = invertible(model, drawn) | ~invertible(model, params)
        return model.flatten(drawn), stationary(model, drawn) & stays_invertible

    def draw(noise: Array) -> Array:
        vectors, admitted = jax.vmap(attempt)(noise)
        return jnp.where(admitted.any(), vectors[jnp.argmax(admitted)], centre)

    noise = jax.random.normal(key, (count, _ATTEMPTS, centre.size), centre.dtype)
    return model.unflatten(jax.vmap(draw)(noise))


def _map_paths(function: Callable[[PyTree], Array], rows: PyTree, most: int) -> Array:
    """In batches that divide the rows, since a remainder would be compiled apart."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= most:
        return jax.vmap(function)(rows)
    return lax.map(function, rows, batch_size=math.gcd(count, 1 << max(most.bit_length() - 1, 0)))


def _on_data_scale(
    state: FitState, series: np.ndarray, future: np.ndarray | None, values: np.ndarray
) -> np.ndarray:
    """These series' paths, spread by any calibration and carried back through any transform."""
    if state.estimates.error_scale is not None:
        part, steps = state.take(series), values.shape[-1]
        mean = model_moments(part, steps, future).mean[:, None]
        values = mean + part.error_scales(steps)[:, None] * (values - mean)
    if state.transform is None:
        return values
    transform = of_series(state.transform, series)
    return np.asarray(along_first_axis(transform, values).backward(values))


def _check_covariance(state: FitState) -> None:
    if (cov := state.estimates.cov) is None:
        raise ValueError("Parameter uncertainty needs a covariance, but the fit has cov=None.")
    unknown = np.isnan(cov).any(axis=(1, 2)) & (state.estimates.status < FIRST_FAILURE)
    if unknown.any():
        warn(f"In {unknown.sum()} series, estimates with no standard error were held fixed.")


def read_key(key: int | Array) -> np.ndarray:
    """A seed or a key's data. The kernel makes the keys, which here would each be compiled for."""
    if not isinstance(key, jax.Array):
        return np.array(whole_number("key", key, most=np.iinfo(np.int64).max), np.int64)
    data = np.asarray(jax.random.key_data(key))
    if data.ndim != 1:
        raise ValueError(f"key must be one random key, but has shape {data.shape[:-1]}.")
    return data
