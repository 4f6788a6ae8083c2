"""Linear Gaussian models, and the shortcuts that they offer the solver."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np
from jax import Array

from jaxts.annotations import Floats, Values
from jaxts.arguments import check_keywords
from jaxts.backend import xp
from jaxts.filters import long_memory
from jaxts.filters.differencing import Operator
from jaxts.filters.linalg import dot, with_rank
from jaxts.filters.scans import Totals
from jaxts.models.family import Family, with_intercept
from jaxts.models.layout import Layout, Params
from jaxts.models.model import LOG_2PI
from jaxts.models.sample import Sample


class LinearGaussian(Family):
    """A regression whose errors are a linear process with normal shocks of one variance.

    Its filter is linear in the data and knows nothing of sigma2. So one pass over all the
    columns gives `totals`, from which the best regression and sigma2 follow with no search.

    Attributes:
        trend: The deterministic terms of its regression.
    """

    trend: str

    has_smoother, can_diverge = True, False

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(
            str(self),
            self.parameters,
            trend=self.trend,
            scale_name="sigma2",
            regression_field="beta",
            usual_type=Params,
            spare_vectors=("ar", "ma", "sar", "sma"),
        )

    def interpolate(self, params: Params, sample: Sample) -> tuple[Array, Array]:
        gamma = self.autocovariance(params, sample.columns.shape[1])
        return long_memory.smooth(gamma, sample.columns[0], sample.mask())

    @abstractmethod
    def autocovariance(self, params: Params, lags: int) -> Array:
        """Autocovariances of the differenced errors for sigma2 = 1; NaN if they have none."""

    @abstractmethod
    def power(self, params: Params, frequencies: Array | np.ndarray) -> Array:
        """2 pi times the spectral density of the differenced errors, for sigma2 = 1."""

    def integration(self, params: Params) -> Operator:
        """The operator that turns the errors into an ARMA process."""
        return self.differences

    def information(self, params_at: Callable[[Array], Params], point: Array) -> Array:
        """Whittle's approximation to one observation's information, with no pass over the data."""
        frequencies, weight = self._whittle_grid(point.size)
        scores = jax.jacfwd(lambda x: xp.log(self.power(params_at(x), frequencies)))(point).T
        return dot(scores[:, None] * with_rank(weight, 3), scores) / 2

    def params(  # type: ignore[override]
        self,
        *,
        ar: Values | None = None,
        ma: Values | None = None,
        sar: Values | None = None,
        sma: Values | None = None,
        d: Values | None = None,
        mean: Values | None = None,
        drift: Values | None = None,
        beta: Values | None = None,
        sigma2: Values = 1.0,
        constant: Values | None = None,
        **others: Values,
    ) -> Params:
        """Make the parameters for the pure functions. Coefficients left out are zero.

        Leading axes are broadcast, which gives a batch that `vmap` can map over.

        Args:
            ar: The AR coefficients, in order of lag.
            ma: The MA coefficients.
            sar: The seasonal AR coefficients.
            sma: The seasonal MA coefficients.
            d: For `ARFIMA`, the order of fractional differencing.
            mean: The regression's intercept.
            drift: The slope on time.
            beta: The regressors' coefficients.
            sigma2: The variance of the shocks.
            constant: The equation's intercept, in place of `mean` or, with differences, `drift`.
            **others: The parameters that a subclass adds.

        Returns:
            A pytree of arrays.

        Examples:
            >>> import jaxts as jt
            >>> jt.ARIMA((1, 0, 1)).params(ar=[0.5], ma=[0.2], mean=3.0).ar
            array([0.5])
            >>> print(jt.ARIMA((1, 0, 0)).params(ar=[0.5], constant=3.0).mean)
            6.0
        """
        given = dict(
            zip(Params._fields, (ar, ma, sar, sma, d, mean, drift, beta, sigma2), strict=True)
        )
        check_keywords(self.params, others, {*self.layout.parameter_type._fields, "constant"})
        given |= others
        if constant is None:
            return self.layout.params(given)
        return with_intercept(self, given, constant)

    def _whittle_grid(self, coordinates: int) -> tuple[Floats, Array]:
        """Frequencies, and their weights."""
        size = whittle_size(coordinates)
        return whittle_frequencies(np.arange(size), size), xp.asarray(1 / size)


def whittle_size(coordinates: int) -> int:
    return max(23, 2 * coordinates + 1)


def whittle_frequencies(index: Floats, size: Array | int) -> Floats:
    # An odd size and an offset keep seasonal lags from aliasing onto one another.
    return np.pi * (index + 0.47) / size


def gaussian_loglik(sums: Totals, sigma2: Array) -> Array:
    """The log-likelihood of a one-column sample."""
    return -(sums.nobs * (LOG_2PI + xp.log(sigma2)) + sums.logdet + sums.gram[0, 0] / sigma2) / 2


def require_linear_gaussian(model: Family, purpose: str) -> LinearGaussian:
    if not isinstance(model, LinearGaussian):
        raise TypeError(f"{purpose} is for linear Gaussian models, and {model} is not one.")
    return model
