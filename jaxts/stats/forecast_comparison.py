"""Tests that two forecasts are equally accurate."""

from collections.abc import Callable

from jax import Array

from jaxts.backend import xp
from jaxts.recursions.linalg import dot, invert
from jaxts.stats.correlation import lagged_products
from jaxts.stats.guard import Outcome
from jaxts.stats.lag_bounds import Lags
from jaxts.stats.least_squares import long_run_products
from jaxts.stats.missing import centre, count_values, mean_value, safe_unit
from jaxts.stats.significance import Test, chi2_tail, t_tails
from jaxts.stats.transforms import lag

Loss = str | Callable[[Array], Array]


def diebold_mariano(
    first: Array, second: Array, horizon: Lags, loss: Loss, alternative: str
) -> Test:
    """With Harvey, Leybourne and Newbold's correction, against Student's t."""
    difference = _loss_difference(first, second, loss)
    deviations, count = centre(difference)
    steps, distance = (
        xp.asarray(horizon.wanted, first.dtype),
        xp.arange(horizon.most, dtype=first.dtype),
    )
    products = lagged_products(deviations, deviations, horizon.most - 1)
    products = xp.where(distance < steps, products, 0)
    variance = 2 * products.sum() - products[0]
    # The plain sum can be negative. Bartlett's weights cannot.
    tapered = 2 * dot(1 - distance / steps, products) - products[0]
    variance = xp.where(variance > 0, variance, tapered) / count**2
    correction = (count + 1 - 2 * steps + steps * (steps - 1) / count) / count
    statistic = mean_value(difference) * xp.sqrt(correction / variance)
    statistic = xp.where(count > steps, statistic, xp.nan)
    pvalue = t_tails(statistic, count - 1)
    if alternative != "two-sided":
        towards = (statistic < 0) == (alternative == "less")
        pvalue = xp.where(towards, pvalue / 2, 1 - pvalue / 2)
    nobs = count.astype(xp.int32)
    return Test(statistic, pvalue, nobs, xp.asarray(horizon.wanted - 1, xp.int32), nobs - 1)


def giacomini_white(first: Array, second: Array, horizon: Lags, loss: Loss) -> Outcome:
    """The instruments are a constant and the last loss difference known at the origin."""
    difference = _loss_difference(first, second, loss)
    known, overlap = lag(difference, horizon.wanted), xp.asarray(horizon.wanted - 1, xp.int32)
    rows = ~xp.isnan(difference + known)
    moments = xp.where(rows[:, None], xp.column_stack([difference, difference * known]), 0)
    inverse, definite = invert(long_run_products(moments, overlap, horizon.most - 1))
    total = moments.sum(axis=0)
    statistic = xp.where(definite & (rows.sum() > 2), dot(total, dot(inverse, total)), xp.nan)
    test = Test(statistic, chi2_tail(statistic, 2), rows.sum(), overlap, xp.int32(2))
    return Outcome(test, count_values(difference) - horizon.wanted - rows.sum())


def _loss_difference(first: Array, second: Array, loss: Loss) -> Array:
    """In any safe unit, since neither test depends on it."""
    if isinstance(loss, str):
        unit = safe_unit(first, second)
        first, second = first / unit, second / unit
    function = {"squared": xp.square, "absolute": xp.abs}[loss] if isinstance(loss, str) else loss
    known = ~xp.isnan(first + second)
    losses = [function(xp.where(known, errors, 1)) for errors in (first, second)]
    difference = losses[0] - losses[1]
    return xp.where(known, difference / safe_unit(xp.where(known, difference, 0)), xp.nan)
