"""Future paths that carry the uncertainty of the shocks and, if asked, of the estimates."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxts.backend import matmul
from jaxts.models.base import Model
from jaxts.models.likelihood import residuals
from jaxts.models.params import Params
from jaxts.models.prediction import future_paths
from jaxts.models.properties import invertible, stationary
from jaxts.recursions.linalg import cholesky

_ATTEMPTS = 32


def simulate_future(
    model: Model,
    params: Params,
    y: Array,
    exog: Array | None,
    future_exog: Array | None,
    seed: Array,
    place: Array,
    cov: Array | None,
    *,
    shape: tuple[int, int],
    bootstrap: bool,
    method: str,
    gaps: bool,
) -> Array:
    """(paths, steps) continuations of a series. With `cov`, each has its own parameters.

    `seed` is an integer or a key's data. The series' `place` in its batch gives it its own draws.
    """
    key = jax.random.wrap_key_data(seed) if seed.ndim else jax.random.key(seed)
    shock_key, parameter_key = jax.random.split(jax.random.fold_in(key, place))
    if bootstrap:
        pool = residuals(model, params, y, exog, method=method, gaps=gaps, kind="standardized")
        present = jnp.isfinite(pool)
        pool = jnp.where(present, pool, 0)
        pool -= pool.sum() / jnp.maximum(present.sum(), 1) * present
        picks = jax.random.randint(shock_key, shape, 0, present.sum())
        shocks = pool[jnp.argsort(~present, stable=True)[picks]]
    else:
        shocks = model.shock_draws(params, shock_key, shape)

    def paths(params: Params, shocks: Array) -> Array:
        return future_paths(model, params, y, exog, future_exog, shocks, method=method, gaps=gaps)

    if cov is None:
        return paths(params, shocks)
    drawn = draw_parameters(model, params, cov, parameter_key, shape[0])
    return lax.map(lambda both: paths(both[0], both[1][None])[0], (drawn, shocks), batch_size=32)


def draw_parameters(model: Model, params: Params, cov: Array, key: Array, count: int) -> Params:
    """Draws from the estimates' normal distribution, cut to the admissible region.

    sigma2 is drawn on the log scale. Entries with no variance stay as they are.
    """
    centre = model.flatten(params)
    root = cholesky(jnp.where(jnp.isnan(cov), 0, cov))

    def attempt(noise: Array) -> tuple[Array, Array]:
        offset = matmul(noise, root)
        sigma2 = centre[-1] * jnp.exp(offset[-1] / jnp.where(centre[-1] > 0, centre[-1], 1))
        drawn = model.unflatten((centre + offset).at[-1].set(sigma2))
        stays_invertible = invertible(model, drawn) | ~invertible(model, params)
        return model.flatten(drawn), stationary(model, drawn) & stays_invertible

    def draw(noise: Array) -> Array:
        vectors, admitted = jax.vmap(attempt)(noise)
        return jnp.where(admitted.any(), vectors[jnp.argmax(admitted)], centre)

    noise = jax.random.normal(key, (count, _ATTEMPTS, centre.size), centre.dtype)
    return model.unflatten(jax.vmap(draw)(noise))
