"""Tests that two forecasts are equally accurate."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxts.recursions.linalg import dot, invert
from jaxts.stats.basics import Test, centre, chi2_tail, lag, t_tails
from jaxts.stats.correlation import lagged_products
from jaxts.stats.least_squares import long_run_products

Loss = str | Callable[[Array], Array]


def diebold_mariano(
    first: Array, second: Array, horizon: int, loss: Loss, alternative: str
) -> Test:
    """With Harvey, Leybourne and Newbold's correction, against Student's t."""
    difference = _loss_difference(first, second, loss)
    deviations, count = centre(difference)
    products = lagged_products(deviations, deviations, horizon - 1)
    variance = 2 * products.sum() - products[0]
    # The plain sum can be negative. Bartlett's weights cannot.
    tapered = 2 * dot(1 - jnp.arange(horizon, dtype=first.dtype) / horizon, products) - products[0]
    variance = jnp.where(variance > 0, variance, tapered) / count**2
    correction = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
    statistic = jnp.nanmean(difference) * jnp.sqrt(correction / variance)
    statistic = jnp.where(count > horizon, statistic, jnp.nan)
    pvalue = t_tails(statistic, count - 1)
    if alternative != "two-sided":
        towards = (statistic < 0) == (alternative == "less")
        pvalue = jnp.where(towards, pvalue / 2, 1 - pvalue / 2)
    nobs = count.astype(jnp.int32)
    return Test(statistic, pvalue, nobs, jnp.int32(horizon - 1), nobs - 1)


def giacomini_white(first: Array, second: Array, horizon: int, loss: Loss) -> Test:
    """The instruments are a constant and the last loss difference known at the origin."""
    difference = _loss_difference(first, second, loss)
    known = lag(difference, horizon)
    rows = ~jnp.isnan(difference + known)
    moments = jnp.where(rows[:, None], jnp.column_stack([difference, difference * known]), 0)
    inverse, definite = invert(long_run_products(moments, jnp.int32(horizon - 1), horizon - 1))
    total = moments.sum(axis=0)
    statistic = jnp.where(definite & (rows.sum() > 2), dot(total, dot(inverse, total)), jnp.nan)
    return Test(
        statistic, chi2_tail(statistic, 2), rows.sum(), jnp.int32(horizon - 1), jnp.int32(2)
    )


def _loss_difference(first: Array, second: Array, loss: Loss) -> Array:
    function = {"squared": jnp.square, "absolute": jnp.abs}[loss] if isinstance(loss, str) else loss
    known = ~jnp.isnan(first + second)
    losses = [function(jnp.where(known, errors, 1)) for errors in (first, second)]
    return jnp.where(known, losses[0] - losses[1], jnp.nan)
