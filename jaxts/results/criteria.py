"""Information criteria. The count of parameters includes sigma2."""

from typing import Any

import numpy as np

from jaxts.arguments import one_of

CRITERIA = ("aic", "aicc", "bic", "hq")


def criterion(name: str, loglik: Any, count: Any, nobs: Any) -> np.ndarray:
    """-2 loglik plus the named penalty. AICc is infinite with too few observations."""
    one_of("criterion", name, CRITERIA)
    nobs = np.asarray(nobs, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        if name == "aicc":
            price = 2 * nobs / np.maximum(nobs - count - 1, 0)
        else:
            price = (
                2 if name == "aic" else np.log(nobs) if name == "bic" else 2 * np.log(np.log(nobs))
            )
        return -2 * loglik + price * count
