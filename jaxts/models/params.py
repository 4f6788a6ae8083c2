"""The parameter pytree."""

from typing import Any, NamedTuple

from jaxts.spelling import no_such


class Params(NamedTuple):
    """A model's parameters, as a pytree. Make one with `model.params(...)`.

    A scalar that the model lacks is None, and a vector that it lacks is empty.

    Attributes:
        ar: Autoregressive coefficients, in order of lag.
        ma: Moving-average coefficients, with theta(B) = 1 + ma[0] B + ...
        sar: Seasonal autoregressive coefficients.
        sma: Seasonal moving-average coefficients.
        d: The order of fractional differencing.
        mean: The regression's intercept: with no other term, the series' mean.
        drift: The slope on time, which is 1 at the first observation. With
            trend="q", the change in that slope at each step.
        beta: The regressors' coefficients.
        sigma2: The variance of the shocks.
    """

    ar: Any
    ma: Any
    sar: Any
    sma: Any
    d: Any
    mean: Any
    drift: Any
    beta: Any
    sigma2: Any

    def replace(self, **changes: Any) -> "Params":
        """A copy with some fields changed."""
        for name in changes:
            if name not in self._fields:
                raise ValueError(no_such("parameter", name, self._fields))
        return self._replace(**changes)
