"""A fit's future paths, drawn a block at a time so that memory follows the result."""

from typing import Any

import jax
import numpy as np

from jaxts.arguments import one_of, whole_number
from jaxts.batching.chunks import split
from jaxts.batching.mapping import map_series, model_kernel, with_accurate_filter
from jaxts.estimation.resampling import ATTEMPTS, Block, simulate_future
from jaxts.estimation.status import FIRST_FAILURE
from jaxts.inputs.future import read_future
from jaxts.inputs.notices import warn
from jaxts.results.forecasting import check_steps, model_moments
from jaxts.results.horizons import pad_steps, padded_size
from jaxts.results.scales import along_first_axis, of_series
from jaxts.results.state import FitState, Group

MAX_SIMULATED = 1_000_000_000
# Each block of a series' paths has its own key, so changing this changes a seed's large draws.
_DRAWS_A_BLOCK = 2**20
# Blocks are computed together up to this many numbers, or this share of the result.
_NUMBERS_A_CALL, _CALLS = 2**21, 64


def simulate(
    state: FitState, steps: int, exog: Any, paths: int, key: Any, shocks: str, uncertain: bool
) -> np.ndarray:
    steps, paths = check_steps(state, steps), whole_number("paths", paths, 1)
    whole_number("series x paths x steps", len(state.panel) * paths * steps, most=MAX_SIMULATED)
    if shocks != "gaussian":  # The earlier name of "model".
        one_of("shocks", shocks, ("model", "bootstrap"))
    future = read_future(state.panel, exog, steps).exog
    if uncertain:
        _check_covariance(state)
    seed = _read_key(key)
    result = np.empty((len(state.panel), paths, steps))
    for group in state.groups():
        _fill(result, state, group, future, seed, shocks == "bootstrap", uncertain)
    return result[0] if state.panel.single else result


def _fill(
    result: np.ndarray,
    state: FitState,
    group: Group,
    future: np.ndarray | None,
    seed: np.ndarray,
    bootstrap: bool,
    uncertain: bool,
) -> None:
    """Write the paths of a group's series into the result."""
    _, paths, steps = result.shape
    draws_a_path = steps + (ATTEMPTS * group.columns.size if uncertain else 0)
    blocks = -(-paths // max(_DRAWS_A_BLOCK // draws_a_path, 1))
    paths_a_block = -(-paths // blocks)
    total = group.indices.size * blocks
    shape = padded_size(paths_a_block, total * steps), padded_size(steps, total * paths_a_block)
    options = {"shape": shape, "bootstrap": bootstrap}
    kernel = model_kernel(simulate_future, group.model, state.settings.method, (), options, False)
    kernel = with_accurate_filter(kernel, state.params(group), state.panel.lengths[group.indices])
    footprint = 8 * shape[0] * (shape[1] + draws_a_path - steps)
    blocks_a_call = max(_NUMBERS_A_CALL // (shape[0] * shape[1]), total // _CALLS, 1)
    units = state.estimates.units
    for tasks in split(np.arange(total), blocks_a_call):
        series, numbers = group.indices[tasks // blocks], tasks % blocks
        cov = state.estimates.cov if uncertain else None
        rows = None if future is None else future[series]
        extras = (
            state.params(group._replace(indices=series)),
            pad_steps(rows, shape[1]),
            np.broadcast_to(seed, (series.size, *seed.shape)),
            Block(series, numbers, np.full(series.size, steps)),
            None if cov is None else cov[np.ix_(series, group.columns, group.columns)],
            None if cov is None else units[np.ix_(series, group.columns)],
        )
        values = map_series(kernel, state.modelled.take(series), extras, footprint=footprint)
        values = _on_data_scale(state, series, rows, values[:, :paths_a_block, :steps])
        for index, first, block in zip(series, numbers * paths_a_block, values, strict=True):
            result[index, first : first + paths_a_block] = block[: max(paths - first, 0)]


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


def _read_key(key: Any) -> np.ndarray:
    """A seed or a key's data. The kernel makes the keys, which here would each be compiled for."""
    if not isinstance(key, jax.Array):
        return np.array(whole_number("key", key, most=np.iinfo(np.int64).max), np.int64)
    data = np.asarray(jax.random.key_data(key))
    if data.ndim != 1:
        raise ValueError(f"key must be one random key, but has shape {data.shape[:-1]}.")
    return data
