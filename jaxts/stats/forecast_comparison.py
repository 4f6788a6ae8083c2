"""Tests that two forecasts are equally accurate."""

from collections.abc import Callable

from jax import Array

from jaxts.backend import xp
from jaxts.recursions.linalg import dot, invert
from jaxts.stats.correlation import lagged_products
from jaxts.stats.guard import Thinned
from jaxts.stats.least_squares import long_run_products
from jaxts.stats.missing import centre, count_values, mean_value
from jaxts.stats.significance import Test, chi2_tail, t_tails
from jaxts.stats.transforms import lag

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
    tapered = 2 * dot(1 - xp.arange(horizon, dtype=first.dtype) / horizon, products) - products[0]
    variance = xp.where(variance > 0, variance, tapered) / count**2
    correction = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
    statistic = mean_value(difference) * xp.sqrt(correction / variance)
    statistic = xp.where(count > horizon, statistic, xp.nan)
    pvalue = t_tails(statistic, count - 1)
    if alternative != "two-sided":
        towards = (statistic < 0) == (alternative == "less")
        pvalue = xp.where(towards, pvalue / 2, 1 - pvalue / 2)
    nobs = count.astype(xp.int32)
    return Test(statistic, pvalue, nobs, xp.int32(horizon - 1), nobs - 1)


def giacomini_white(first: Array, second: Array, horizon: int, loss: Loss) -> Thinned:
    """The instruments are a constant and the last loss difference known at the origin."""
    difference = _loss_difference(first, second, loss)
    known = lag(difference, horizon)
    rows = ~xp.isnan(difference + known)
    moments = xp.where(rows[:, None], xp.column_stack([difference, difference * known]), 0)
    inverse, definite = invert(long_run_products(moments, xp.int32(horizon - 1), horizon - 1))
    total = moments.sum(axis=0)
    statistic = xp.where(definite & (rows.sum() > 2), dot(total, dot(inverse, total)), xp.nan)
    test = Test(statistic, chi2_tail(statistic, 2), rows.sum(), xp.int32(horizon - 1), xp.int32(2))
    return Thinned(test, count_values(difference) - horizon - rows.sum())


def _loss_difference(first: Array, second: Array, loss: Loss) -> Array:
    function = {"squared": xp.square, "absolute": xp.abs}[loss] if isinstance(loss, str) else loss
    known = ~xp.isnan(first + second)
    losses = [function(xp.where(known, errors, 1)) for errors in (first, second)]
    return xp.where(known, losses[0] - losses[1], xp.nan)
