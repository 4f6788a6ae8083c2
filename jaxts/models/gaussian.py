"""Linear Gaussian models, and the shortcuts that they offer the solver."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxts.arguments import checks_keywords
from jaxts.backend import xp
from jaxts.backend.platforms import by_platform
from jaxts.fast import parallel
from jaxts.filters import long_memory
from jaxts.filters.differencing import Operator
from jaxts.filters.linalg import dot, sweep
from jaxts.filters.scans import Totals, quick_totals, totals
from jaxts.models.family import LOG_2PI, Model
from jaxts.models.intercepts import with_intercept
from jaxts.models.layout import Params
from jaxts.models.sample import Sample


class LinearGaussian(Model):
    """A regression whose errors are a linear process with normal shocks of one variance.

    Its filter is linear in the data and knows nothing of sigma2. So one pass over all the
    columns gives `totals`, from which the best regression and sigma2 follow with no search.
    """

    spare_vectors = ("ar", "ma", "sar", "sma")

    def interpolate(self, params: Params, sample: Sample) -> tuple[Array, Array]:
        """Means and variances, for sigma2 = 1, of a one-column sample's gaps."""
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

    def totals(self, params: Params, sample: Sample, method: str, serial: bool = False) -> Totals:
        """The sums of the innovations. If `serial`, by loops that stop as soon as they can."""
        if serial:
            return quick_totals(self.recursion(params, sample, method))

        def in_sequence(params: Params, sample: Sample) -> Totals:
            return totals(self.recursion(params, sample, method))

        if not self.parallel_in_time(method, sample.observed is not None):
            return in_sequence(params, sample)
        return by_platform(in_sequence, partial(self.parallel_totals, method), params, sample)

    def residual_totals(
        self, params: Params, sample: Sample, method: str, regression: Array | None, serial: bool
    ) -> tuple[Totals, Array]:
        """The totals of the series less a regression, by default the best, and that regression."""
        if regression is not None:
            return self.totals(params, sample.residual(regression), method, serial), regression
        sums = self.totals(params, sample, method, serial)
        swept, _ = sweep(sums.gram, len(sums.gram) - 1)
        return sums._replace(gram=swept[-1:, -1:]), swept[-1, :-1]

    def search_totals(
        self,
        params: Params,
        sample: Sample,
        method: str,
        regression: Array | None,
        derivatives: int,
    ) -> tuple[Totals, Array]:
        """`residual_totals` for one series on the CPU, with no MA root inside the circle.

        It need only be differentiable in the parameters, and only `derivatives` times.
        """
        return self.residual_totals(params, sample, method, regression, serial=True)

    def parallel_totals(self, method: str, params: Params, sample: Sample) -> tuple[Totals, Array]:
        """`totals` for an accelerator, and whether they are accurate."""
        skip = self.differences.order
        values = self.integration(params).apply(sample.columns)[:, skip:]
        arguments = *self.factors(params), values, sample.length - skip
        if method == "exact":
            return parallel.exact_totals(*arguments)
        return parallel.conditional_totals(*arguments, self.startup(method) - skip)

    def log_likelihood(
        self, params: Params, sample: Sample, method: str, serial: bool = False
    ) -> Array:
        return gaussian_loglik(self.totals(params, sample, method, serial), params.sigma2)

    def information(self, params_at: Callable[[Array], Params], point: Array) -> Array:
        """Whittle's approximation to one observation's information, with no pass over the data."""
        frequencies, weight = self._whittle_grid(point.size)
        slopes = jax.jacfwd(lambda x: xp.log(self.power(params_at(x), frequencies)))(point).T
        return dot(slopes[:, None] * weight, slopes) / 2

    @checks_keywords
    def params(  # type: ignore[override]
        self,
        *,
        ar: Any = None,
        ma: Any = None,
        sar: Any = None,
        sma: Any = None,
        d: Any = None,
        mean: Any = None,
        drift: Any = None,
        beta: Any = None,
        sigma2: Any = 1.0,
        constant: Any = None,
    ) -> Params:
        """Make the parameter pytree. Coefficients left out are zero.

        Leading axes are broadcast, which gives a batch that `vmap` can map over.
        `constant` is the equation's intercept, in place of `mean` or, with differences, `drift`.

        >>> import jaxts as jt
        >>> jt.ARIMA((1, 0, 1)).params(ar=[0.5], ma=[0.2], mean=3.0).ar
        array([0.5])
        >>> print(jt.ARIMA((1, 0, 0)).params(ar=[0.5], constant=3.0).mean)
        6.0
        """
        given = Params(ar, ma, sar, sma, d, mean, drift, beta, sigma2)._asdict()
        if constant is None:
            return super().params(**given)
        return with_intercept(self, given, constant)

    def _whittle_grid(self, coordinates: int) -> tuple[Any, Any]:
        """Frequencies, and their weights."""
        size = whittle_size(coordinates)
        return whittle_frequencies(np.arange(size), size), 1 / size


def whittle_size(coordinates: int) -> int:
    return max(23, 2 * coordinates + 1)


def whittle_frequencies(index: Any, size: Any) -> Any:
    # An odd size and an offset keep seasonal lags from aliasing onto one another.
    return np.pi * (index + 0.47) / size


def gaussian_loglik(sums: Totals, sigma2: Array) -> Array:
    """The log-likelihood of a one-column sample."""
    return -(sums.nobs * (LOG_2PI + xp.log(sigma2)) + sums.logdet + sums.gram[0, 0] / sigma2) / 2


def require_linear_gaussian(model: Model, purpose: str) -> LinearGaussian:
    if not isinstance(model, LinearGaussian):
        raise TypeError(f"{purpose} is for linear Gaussian models, and {model} is not one.")
    return model
