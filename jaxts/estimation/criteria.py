"""Information criteria. The count of parameters includes sigma2."""

from typing import Any

from jaxts.arguments import one_of
from jaxts.backend import follows_arguments, xp

CRITERIA = ("aic", "aicc", "bic", "hq")


@follows_arguments
def criterion(name: str, loglik: Any, count: Any, nobs: Any) -> Any:
    """-2 loglik plus the named penalty. AICc is infinite with too few observations."""
    one_of("criterion", name, CRITERIA)
    nobs = xp.asarray(nobs, xp.result_type(loglik))
    prices = {
        "aic": 2,
        "aicc": 2 * nobs / xp.maximum(nobs - count - 1, 0),
        "bic": xp.log(nobs),
        "hq": 2 * xp.log(xp.log(nobs)),
    }
    return -2 * loglik + prices[name] * count
