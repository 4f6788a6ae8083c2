"""Future paths that carry the uncertainty of the shocks and, if asked, of the estimates."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxts.backend import matmul
from jaxts.models.base import Model
from jaxts.models.likelihood import residuals
from jaxts.models.params import Params
from jaxts.models.prediction import continuation
from jaxts.models.properties import invertible, stationary
from jaxts.recursions.linalg import cholesky

ATTEMPTS = 32
# Paths are computed side by side until their filters hold about this many numbers.
_NUMBERS_AT_ONCE = 2**20


class Block(NamedTuple):
    """Which paths to draw.

    Attributes:
        place: The series' place in its batch, which gives it its own draws.
        number: The block's place among the series' blocks, which does so too.
        steps: How many of each path's steps are wanted. The rest are padding.
    """

    place: Any
    number: Any
    steps: Any


def simulate_future(
    model: Model,
    params: Params,
    y: Array,
    exog: Array | None,
    future_exog: Array | None,
    seed: Array,
    block: Block,
    cov: Array | None,
    cov_unit: Array | None,
    *,
    shape: tuple[int, int],
    bootstrap: bool,
    method: str,
    gaps: bool,
) -> Array:
    """(paths, steps) continuations of a series. With `cov`, each has its own parameters.

    `seed` is an integer or a key's data.
    """
    key = jax.random.wrap_key_data(seed) if seed.ndim else jax.random.key(seed)
    key = jax.random.fold_in(key, block.place)
    # Folding in 0 or 1 would give the keys that the first block splits off.
    key = lax.select(block.number > 0, jax.random.fold_in(key, block.number + 1), key)
    shock_key, parameter_key = jax.random.split(key)
    if bootstrap:
        pool = residuals(model, params, y, exog, method=method, gaps=gaps, kind="standardized")
        present = jnp.isfinite(pool)
        pool = jnp.where(present, pool, 0)
        pool -= pool.sum() / jnp.maximum(present.sum(), 1) * present
        picks = jax.random.randint(shock_key, shape, 0, present.sum())
        shocks = pool[jnp.argsort(~present, stable=True)[picks]]
    else:
        shocks = model.shock_draws(params, shock_key, shape)
    shocks = in_rows_of(block.steps, shocks)

    def path_of(params: Params) -> Any:
        return continuation(model, params, y, exog, future_exog, shape[1], method=method, gaps=gaps)

    if cov is None or cov_unit is None:
        held = shape[1] + model.work(y.size + shape[1], method, False)[1]
        return _map_paths(path_of(params), shocks, _NUMBERS_AT_ONCE // held)
    drawn = draw_parameters(model, params, cov, cov_unit, parameter_key, shape[0])
    return _map_paths(lambda both: path_of(both[0])(both[1]), (drawn, shocks), 32)


def in_rows_of(width: Array, draws: Array) -> Array:
    """Padded rows of draws, dealt again so that each starts as it would in rows of `width`.

    JAX's draws depend on their place in the flattened array, and not on its shape.
    """
    rows, size = draws.shape
    return draws.ravel()[width * jnp.arange(rows)[:, None] + jnp.arange(size)]


def _map_paths(function: Any, rows: Any, most: int) -> Array:
    """In batches that divide the rows, since a remainder would be compiled apart."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= most:
        return jax.vmap(function)(rows)
    return lax.map(function, rows, batch_size=math.gcd(count, 1 << max(most.bit_length() - 1, 0)))


def draw_parameters(
    model: Model, params: Params, cov: Array, cov_unit: Array, key: Array, count: int
) -> Params:
    """Draws from the estimates' normal distribution, cut to the admissible region.

    sigma2 is drawn on the log scale. Entries with no variance stay as they are.
    """
    centre = model.flatten(params)
    root = cholesky(jnp.where(jnp.isnan(cov), 0, cov))

    def attempt(noise: Array) -> tuple[Array, Array]:
        offset = matmul(noise, root) * cov_unit
        sigma2 = centre[-1] * jnp.exp(offset[-1] / jnp.where(centre[-1] > 0, centre[-1], 1))
        drawn = model.unflatten((centre + offset).at[-1].set(sigma2))
        stays_invertible = invertible(model, drawn) | ~invertible(model, params)
        return model.flatten(drawn), stationary(model, drawn) & stays_invertible

    def draw(noise: Array) -> Array:
        vectors, admitted = jax.vmap(attempt)(noise)
        return jnp.where(admitted.any(), vectors[jnp.argmax(admitted)], centre)

    noise = jax.random.normal(key, (count, ATTEMPTS, centre.size), centre.dtype)
    return model.unflatten(jax.vmap(draw)(noise))
