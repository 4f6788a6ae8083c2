"""ARMA-GARCH: a regression whose shocks have a changing variance, and perhaps heavy tails."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxts.arguments import one_of, whole_number
from jaxts.backend import follows_arguments, xp
from jaxts.models import student
from jaxts.models.arima import ARIMA
from jaxts.models.base import Model
from jaxts.models.blocks import Block
from jaxts.models.lags import MAX_COEFFICIENTS
from jaxts.models.sample import Sample
from jaxts.models.variance_blocks import News, Tails, Weights
from jaxts.recursions.arma import Conditional
from jaxts.recursions.differencing import Differences
from jaxts.recursions.filtering import Recursion, innovations
from jaxts.recursions.volatility import ChangingVariance
from jaxts.spelling import checks_keywords

# Starts, as the sum of the alphas and of the betas: the usual returns first.
_STARTS = np.array([(0.08, 0.89), (0.15, 0.5), (0.02, 0.975), (0.3, 0.05), (0.2, 0.75)])
# Omega as a share of the series' variance: the least, and where it counts as zero.
_LEAST_OMEGA, _NO_OMEGA = 1e-10, 1e-7
_CONSTANT = ARIMA((0, 0, 0))


class GARCHParams(NamedTuple):
    """The parameters of `GARCH`, as a pytree. Make one with `model.params(...)`.

    `ar`, `ma`, `sar`, `sma`, `mean` and `drift` are as in `Params`.

    Attributes:
        alpha: The weights of earlier squared shocks.
        gamma: Their further weights where the shocks were negative.
        beta: The weights of earlier variances.
        nu: The degrees of freedom of t shocks.
        slopes: The regressors' coefficients.
        omega: The constant in the variance's equation.
    """

    ar: Any
    ma: Any
    sar: Any
    sma: Any
    alpha: Any
    gamma: Any
    beta: Any
    nu: Any
    mean: Any
    drift: Any
    slopes: Any
    omega: Any

    def replace(self, **changes: Any) -> "GARCHParams":
        """A copy with some fields changed."""
        return self._replace(**changes)


@dataclass(frozen=True, init=False)
class GARCH(Model):
    """An ARIMA regression whose shocks a = sqrt(h) z have the variance

        h[t] = omega + sum of (alpha_i + gamma_i [a[t-i] < 0]) a[t-i]^2 + sum of beta_j h[t-j].

    All is estimated together, by the conditional likelihood. Before the first point, h and
    a^2 equal the mean squared residual.

    Args:
        p: The number of alphas.
        q: The number of betas; 0 gives ARCH.
        mean: The model of the conditional mean.
        shocks: The distribution of z: "normal", or "t" with `nu` degrees of freedom.
        leverage: Whether to add Glosten, Jagannathan and Runkle's gammas.

    >>> print(GARCH(1, 1, shocks="t"))
    GARCH(1,1) with mean, t shocks
    >>> GARCH(1, 1, leverage=True).names()
    ('alpha1', 'gamma1', 'beta1', 'mean', 'omega')
    """

    p: int
    q: int
    mean: ARIMA
    shocks: str
    leverage: bool

    parameter_type, scale_name, regression_field = GARCHParams, "omega", "slopes"
    spare_vectors = ("ar", "ma", "sar", "sma", "gamma", "beta")
    methods = ("conditional",)
    fusible = portable = variance_changes = True
    burn_in = 2_000
    boundary_advice = (
        "An alpha or a beta at 0 is not needed, and with no alpha the variance does not change. "
        "A huge nu calls for normal shocks. Omega at 0, or nu near 2, comes of a variance that "
        "drifts, or of many returns that are exactly zero."
    )

    @checks_keywords
    def __init__(
        self,
        p: int = 1,
        q: int = 1,
        *,
        mean: ARIMA = _CONSTANT,
        shocks: str = "normal",
        leverage: bool = False,
    ) -> None:
        if not isinstance(mean, ARIMA):
            raise TypeError(f"mean must be an ARIMA, such as ARIMA((1, 0, 0)), not {mean!r}.")
        if not isinstance(leverage, bool | np.bool_):
            raise TypeError(f"leverage must be True or False, not {leverage!r}.")
        one_of("shocks", shocks, ("normal", "t"))
        object.__setattr__(self, "p", whole_number("The order p", p, 1, MAX_COEFFICIENTS))
        object.__setattr__(self, "q", whole_number("The order q", q, 0, MAX_COEFFICIENTS))
        object.__setattr__(self, "mean", mean)
        object.__setattr__(self, "shocks", shocks)
        object.__setattr__(self, "leverage", bool(leverage))
        whole_number("The number of coefficients", self.dynamic_size, most=MAX_COEFFICIENTS)

    def __str__(self) -> str:
        text = f"{'GJR-' if self.leverage else ''}GARCH({self.p},{self.q}){self.trend_text}"
        if self.mean.blocks or self.differences.lags:
            text = f"{str(self.mean).removesuffix(self.trend_text)}-{text}"
        return text + (", t shocks" if self.shocks == "t" else "")

    @property
    def trend(self) -> str:  # type: ignore[override]
        return self.mean.trend

    @property
    def differences(self) -> Differences:
        return self.mean.differences

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        blocks = [*self.mean.blocks, News("alpha", self.p, self.leverage)]
        if self.q:
            blocks.append(Weights("beta", self.q))
        if self.shocks == "t":
            blocks.append(Tails("nu"))
        return tuple(blocks)

    def params(self, **given: Any) -> GARCHParams:
        """Make the `GARCHParams`. Coefficients left out are zero, omega is 1 and nu is 8.

        >>> GARCH().params(omega=0.1, alpha=0.1, beta=0.8).beta
        array([0.8])
        """
        return super().params(**({"nu": 8.0} if self.shocks == "t" else {}) | given)

    def recursion(self, params: Any, sample: Sample, method: str, horizon: int = 0) -> Recursion:
        arma, omega = None, xp.where(params.omega > 0, params.omega, 1)
        if self.mean.blocks:
            wait = self.startup(method) - self.differences.order
            arma = Conditional.start(*self.factors(params), sample.columns, wait)
        if sample.columns.size:
            variance = self._mean_square(arma, sample)
        else:
            variance = omega / xp.maximum(1 - self.persistence(params), 0.01)
        coefficients = params.alpha, params.gamma, params.beta
        start = ChangingVariance.start(arma, coefficients, omega, variance)
        return Recursion(start, self.differences, *sample)

    def persistence(self, params: Any) -> Any:
        """The sum of the alphas, the betas and half the gammas. Under 1, shocks die out."""
        return params.alpha.sum(-1) + params.gamma.sum(-1) / 2 + params.beta.sum(-1)

    @follows_arguments
    def shock_variance(self, params: Any) -> Any:
        room = 1 - self.persistence(params)
        return xp.where(room <= 0, xp.inf, params.omega / room)

    def shock_log_density(self, params: Any, shocks: Array) -> Array:
        if self.shocks == "t":
            return student.log_shape(params.nu, shocks)
        return super().shock_log_density(params, shocks)

    def shock_log_constant(self, params: Any) -> Any:
        return student.log_peak(params.nu) if self.shocks == "t" else 0.0

    def shock_quantile(self, params: Any, probability: float) -> Any:
        if self.shocks == "t":
            return student.quantile(params.nu, probability)
        return super().shock_quantile(params, probability)

    def shock_draws(self, params: Any, key: Array, shape: tuple[int, ...]) -> Array:
        if self.shocks == "normal":
            return super().shock_draws(params, key, shape)
        nu = params.nu[..., None]
        return jax.random.t(key, nu, shape, nu.dtype) * xp.sqrt(1 - 2 / nu)

    def start_statistics(self, values: Array, length: Array) -> Any:
        return self.mean.start_statistics(values, length)

    def start(self, statistics: Any, index: Array, count: int, active: Array) -> Array:
        alphas, betas = xp.asarray(_STARTS, active.dtype)[index % len(_STARTS)]
        # Later rounds lean on the later lags.
        leaning = xp.where(index < len(_STARTS) - 1, 0.3, 3).astype(active.dtype)

        def shared(total: Array, size: int) -> Array:
            shares = leaning ** xp.arange(size, dtype=active.dtype)
            return total * shares / shares.sum()

        parts = []
        if self.mean.blocks:
            parts.append(
                self.mean.start(statistics, index, count, active[: self.mean.dynamic_size])
            )
        if self.leverage:
            parts += [shared(alphas / 2, self.p), shared(alphas, self.p)]
        else:
            parts.append(shared(alphas, self.p))
        parts.append(shared(betas, self.q))
        if self.shocks == "t":
            parts.append(xp.full(1, 7, active.dtype))
        return xp.concatenate(parts)

    def start_counts(self) -> tuple[int, int]:
        first, second = self.mean.start_counts()
        return max(first, 3), max(second, len(_STARTS))

    def start_scale(self, coefficients: Array) -> Array:
        return xp.sqrt(xp.maximum(1 - self.persistence(self.dynamics(coefficients)), 0.005))

    def scale_from_free(self, number: Array) -> Array:
        # Omega is often best at zero, which a square makes an ordinary stationary point.
        return _LEAST_OMEGA + number**2

    def scale_on_boundary(self, scale: Array) -> Array:
        return scale < _NO_OMEGA

    def unidentified(self, edge: Array) -> Array:
        """With no news, the betas and omega only trade off against each other."""
        names = np.array([name.rstrip("0123456789") for name in self.names()[: edge.size]])
        no_news = (edge | ~np.isin(names, ["alpha", "gamma"])).all()
        return no_news & np.append(names == "beta", self.q > 0)

    def remark(self, params: Any) -> str:
        persistence = float(self.persistence(params))
        if persistence >= 1:
            return (
                f"The persistence is {persistence:.4f}. At 1 or more the variance has no long-run "
                "level, and its forecasts grow without bound."
            )
        deviation = float(self.shock_variance(params)) ** 0.5
        return f"The persistence is {persistence:.4f}, and the long-run volatility {deviation:.4g}."

    def equation(self) -> str:
        terms = ["omega"]
        for lag in range(1, self.p + 1):
            weight = (
                f"(alpha{lag} + gamma{lag} [a[t-{lag}] < 0])" if self.leverage else f"alpha{lag}"
            )
            terms.append(f"{weight} a[t-{lag}]^2")
        terms += [f"beta{lag} h[t-{lag}]" for lag in range(1, self.q + 1)]
        shocks = "t(nu) of variance h" if self.shocks == "t" else "N(0, h)"
        mean = self.mean.equation().replace("N(0, sigma2)", shocks)
        return f"{mean},  h[t] = {' + '.join(terms)}"

    def work(self, length: int, method: str, gaps: bool) -> tuple[int, int]:
        operations, size = self.mean.work(length, method, False)
        return 2 * operations + length * (self.p + self.q), size + 4 * length

    def _mean_square(self, arma: Conditional | None, sample: Sample) -> Array:
        if arma is None:
            counted = sample.mask() & (xp.arange(sample.columns.shape[1]) >= self.differences.order)
            errors = xp.where(counted, self.differences.apply(sample.columns[0]), 0)
        else:
            errors, _, counted = innovations(Recursion(arma, self.differences, *sample))
        return xp.sum(errors**2) / xp.maximum(counted.sum(), 1).astype(errors.dtype)
