"""The variances of volatility models: GARCH, EGARCH and APARCH."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxts.annotations import Floats, ParamTree
from jaxts.arguments import checks_keywords
from jaxts.backend import follows_arguments, xp
from jaxts.filters.differencing import Operator
from jaxts.filters.scans import Filter
from jaxts.filters.volatility import Logarithmic, Power, Quadratic
from jaxts.models import shocks
from jaxts.models.arima import ARIMA
from jaxts.models.blocks import Block, Range
from jaxts.models.family import Family
from jaxts.models.heteroscedastic import LIKELY_STARTS, Volatility
from jaxts.models.volatility_blocks import MARGIN, News, Ranges, Weights

# A maximum is seldom local if it gains this much on a constant variance, with alpha below this.
_CLEAR_GAIN, _USUAL_ALPHA = 30, 0.2
# For GARCH a smaller gain will do, if beta is as large as it usually is.
_FAIR_GAIN, _USUAL_BETA = 8, 0.8
# Omega as a share of the series' variance: the least, and where it counts as zero.
_LEAST_OMEGA, _NO_OMEGA = 1e-10, 1e-7
# With delta under this, many of the cusps at which a residual is zero are local maxima.
_SHARP = 0.8
# So the search hops from its best one, by these multiples of the mean's standard error.
_HOPS = (-0.5, 0.5)
_CONSTANT = ARIMA((0, 0, 0))


@dataclass(frozen=True, init=False)
class GARCH(Volatility):
    """An ARIMA regression whose shocks a = sqrt(h) z have the variance

        h[t] = omega + sum of (alpha_i + gamma_i [a[t-i] < 0]) a[t-i]^2 + sum of beta_j h[t-j].

    All is estimated together, by the conditional likelihood. Before the first point, h and
    a^2 equal the mean squared residual. In a gap, a^2 takes its expectation.

    Args:
        p: The number of alphas.
        q: The number of betas; 0 gives ARCH.
        mean: The model of the conditional mean.
        shocks: The distribution of z: "normal", "t" with `nu` degrees of freedom, or "skewt"
            for Hansen's skewed t, which has a `skew` from -1 to 1 too.
        leverage: Whether to add Glosten, Jagannathan and Runkle's gammas.
        variance_exog: The names of the regressors that enter the variance, and not the mean. Each
            has a coefficient such as `var_x1`, which is not negative, on its value at time t.

    Examples:
        >>> print(GARCH(1, 1, shocks="t"))
        GARCH(1,1) with mean, t shocks
        >>> GARCH(1, 1, leverage=True).names()
        ('alpha1', 'gamma1', 'beta1', 'mean', 'omega')
    """

    supports_numpy = takes_zero_scale = True
    # With no news, a variance that drifts from its start can still be a maximum.
    _likely_starts = (*LIKELY_STARTS, (0.001, 0.998))

    @checks_keywords
    def __init__(
        self,
        p: int = 1,
        q: int = 1,
        *,
        mean: ARIMA = _CONSTANT,
        shocks: str = "normal",
        leverage: bool = False,
        variance_exog: str | Sequence[str] = (),
    ) -> None:
        self._define(p, q, mean, shocks, leverage, variance_exog)

    @property
    def equivariant(self) -> bool:  # type: ignore[override]
        return not self.covariates

    @follows_arguments
    def scale(self, params: ParamTree) -> Array:
        # The filter counts in omegas, or with RiskMetrics' omega of zero in the data's own units.
        return xp.where(_has_no_constant(params), 1, params.omega)

    def moments_ahead(
        self, params: ParamTree, operator: Operator, state: Filter, steps: int
    ) -> tuple[Array, Array, Array | None]:
        # The filter's own are exact.
        return Family.moments_ahead(self, params, operator, state, steps)

    def has_rolling_filter(self, gaps: bool) -> bool:
        # With a mean to carry across gaps, the filter is not affine in its first variance.
        return not (self.covariates or (gaps and self.mean.state_size(True)))

    @follows_arguments
    def persistence(self, params: ParamTree) -> Floats:
        """The sum of the alphas, the betas and half the gammas. Under 1, shocks die out.

        With skewed shocks, the gammas count by the share of the variance that falls make up.

        Args:
            params: The parameters, or a batch of them.

        Returns:
            One number for each.

        Examples:
            >>> print(GARCH().persistence(GARCH().params(alpha=0.125, beta=0.75)))
            0.875
        """
        falls = params.gamma.sum(-1) * self._downside(params)
        return params.alpha.sum(-1) + falls + params.beta.sum(-1)

    @follows_arguments
    def shock_variance(self, params: ParamTree) -> Floats:
        if self.covariates:
            return super().shock_variance(params)
        room = 1 - self.persistence(params)
        return xp.where(room <= 0, xp.inf, params.omega / room)

    def may_be_multimodal(self, coefficients: Array, count: Array) -> Array | bool:
        if max(self.p, self.q) > 1:
            return True
        params = self.layout.dynamics(coefficients)
        persistence = self.persistence(params)
        news = persistence - params.beta.sum()
        # To second order the gain is count / 4 times the variance of h over its squared mean.
        gain = count * news**2 / (2 * xp.maximum(1 - persistence**2, 0.01))
        needed = xp.where(params.beta.sum() > _USUAL_BETA, _FAIR_GAIN, _CLEAR_GAIN)
        return (gain < needed) | (news > _USUAL_ALPHA)

    def start_scale(self, coefficients: Array) -> Array:
        return xp.sqrt(xp.maximum(1 - self.persistence(self.layout.dynamics(coefficients)), 0.005))

    def scale_from_free(self, number: Array) -> Array:
        # Omega is often best at zero, which a square makes an ordinary stationary point.
        return _LEAST_OMEGA + number**2

    def scale_on_boundary(self, scale: Array) -> Array:
        return scale < _NO_OMEGA

    def unidentified(self, coefficients: Array) -> tuple[Array, Array]:
        """With no response to shocks, the betas and omega only trade off against each other."""
        params = self.layout.dynamics(coefficients)
        no_news = self.persistence(params) - params.beta.sum() < MARGIN
        betas = np.array([name.startswith("beta") for name in self.layout.dynamic_names])
        return no_news & betas, no_news & (self.q > 0)

    def advice(self, params: ParamTree, at_edge: Collection[str]) -> list[str]:
        sentences = list(self._idle_shocks(params, at_edge))
        if self.persistence(params) - params.beta.sum() < MARGIN:
            sentences = ["The variance does not respond to shocks, so GARCH is not needed."]
        return sentences + super().advice(params, at_edge)

    @property
    def _title(self) -> str:
        return "GJR-GARCH" if self.leverage else "GARCH"

    def _variance_blocks(self) -> list[Block]:
        return [News("alpha", self.p, self.leverage), *[Weights("beta", self.q)] * bool(self.q)]

    def _variance(self, params: ParamTree, presample: Array) -> Quadratic:
        constant = xp.where(_has_no_constant(params), params.omega, 1)
        downside = self._downside(params)
        return Quadratic.start(_weights(params), constant, _unit(params), downside, presample)

    def _start(self, alphas: np.ndarray, betas: np.ndarray) -> list[float]:
        return [*alphas / 2, *alphas, *betas] if self.leverage else [*alphas, *betas]

    def _typical_variance(self, params: ParamTree) -> Array:
        return params.omega / xp.maximum(1 - self.persistence(params), 0.01)

    def _rescaled(self, coefficients: Array, factor: Array) -> Array:
        return coefficients * xp.where(self._is_in("var_coef"), factor, 1)

    def _presample_centre(self, params: ParamTree, so_far: Array) -> tuple[Array, Array]:
        # With no omega and no error yet, nothing says what size the variance will be.
        shift = xp.where(_has_no_constant(params), 1e-12 * so_far, _unit(params) / 10)
        return xp.where(shift > 0, so_far, xp.nan), shift

    def _downside(self, params: ParamTree) -> Array | float:
        return self._shocks.downside(params) if self.leverage else 0.5

    def _variance_equation(self) -> str:
        weight = "(alpha{0} + gamma{0} [a[t-{0}] < 0])" if self.leverage else "alpha{0}"
        return _sum("h[t]", self, weight + " a[t-{0}]^2", "beta{0} h[t-{0}]")

    def _idle_shocks(self, params: ParamTree, at_edge: Collection[str]) -> Iterator[str]:
        for lag, rise in enumerate(params.alpha, 1):
            fall = rise + params.gamma[lag - 1] if self.leverage else rise
            if not {f"alpha{lag}", f"gamma{lag}"} & set(at_edge):
                continue
            if max(rise, fall) < MARGIN:
                yield f"Shocks at lag {lag} do not move the variance."
            elif min(rise, fall) < MARGIN:
                sign = "negative" if rise < fall else "positive"
                yield f"At lag {lag}, only {sign} shocks move the variance."


@dataclass(frozen=True, init=False)
class EGARCH(Volatility):
    """Nelson's exponential GARCH: an ARIMA regression whose shocks a = sqrt(h) z have

        log h[t] = omega + sum of (alpha_i (|z[t-i]| - sqrt(2 / pi)) + gamma_i z[t-i])
                   + sum of beta_j log h[t-j].

    Before the first point, h equals the mean squared residual, and shocks add nothing. Nor does
    one in a gap. A negative gamma makes falls raise the variance more than rises do.

    Args:
        p: The number of alphas.
        q: The number of betas.
        mean: The model of the conditional mean.
        shocks: The distribution of z, as for `GARCH`.
        leverage: Whether there are gammas.
        variance_exog: The regressors that enter log h, with coefficients of either sign.

    Examples:
        >>> print(EGARCH(shocks="skewt"))
        EGARCH(1,1) with mean, skewed t shocks
        >>> EGARCH().names()
        ('alpha1', 'gamma1', 'beta1', 'omega', 'mean')
    """

    _is_in_logs = True

    @checks_keywords
    def __init__(
        self,
        p: int = 1,
        q: int = 1,
        *,
        mean: ARIMA = _CONSTANT,
        shocks: str = "normal",
        leverage: bool = True,
        variance_exog: str | Sequence[str] = (),
    ) -> None:
        self._define(p, q, mean, shocks, leverage, variance_exog)

    def persistence(self, params: ParamTree) -> Floats:
        """The sum of the betas. Under 1, shocks die out.

        Args:
            params: The parameters, or a batch of them.

        Returns:
            One number for each.

        Examples:
            >>> print(EGARCH().persistence(EGARCH().params(beta=0.75)))
            0.75
        """
        return params.beta.sum(-1)

    def may_be_multimodal(self, coefficients: Array, count: Array) -> Array | bool:
        params = self.layout.dynamics(coefficients)
        news = (1 - 2 / np.pi) * (params.alpha**2).sum() + (params.gamma**2).sum()
        # The gain is about count / 4 times the variance of log h.
        gain = count * news / (4 * xp.maximum(1 - self.persistence(params) ** 2, 0.01))
        is_usual = (params.alpha.sum() > 0) & (params.alpha.sum() < 2 * _USUAL_ALPHA)
        return max(self.p, self.q) > 1 or (gain < _CLEAR_GAIN) | ~is_usual

    @property
    def _title(self) -> str:
        return "EGARCH" if self.leverage else "symmetric EGARCH"

    def _variance_blocks(self) -> list[Block]:
        fields = "alpha", *["gamma"] * self.leverage
        news = [Ranges(field, labels=_at_lags(field, self.p)) for field in fields]
        return [*news, *[Weights("beta", self.q)] * bool(self.q), Range("omega")]

    def _variance(self, params: ParamTree, presample: Array) -> Logarithmic:
        return Logarithmic.start(_weights(params), params.omega, presample)

    def _start(self, alphas: np.ndarray, betas: np.ndarray) -> list[float]:
        persistence = min(alphas.sum() + betas.sum(), 0.995)
        sizes = alphas * min(2, 0.6 / alphas.sum())
        gammas = [*-sizes / 2 * (betas.sum() > 0.8)] * self.leverage
        return [*sizes, *gammas, *betas * persistence / betas.sum(), 0.0]

    def _typical_variance(self, params: ParamTree) -> Array:
        room = 1 - self.persistence(params)
        return xp.exp(xp.clip(params.omega / xp.maximum(room, 1e-4), -60, 60))

    def _rescaled(self, coefficients: Array, factor: Array) -> Array:
        room = 1 - self.persistence(self.layout.dynamics(coefficients))
        return coefficients + xp.where(self._is_in("omega"), room * xp.log(factor), 0)

    def _variance_equation(self) -> str:
        news = "alpha{0} (|z[t-{0}]| - sqrt(2/pi))" + " + gamma{0} z[t-{0}]" * self.leverage
        return "z = a / sqrt(h),  " + _sum("log h[t]", self, news, "beta{0} log h[t-{0}]")


@dataclass(frozen=True, init=False)
class APARCH(Volatility):
    """Ding, Granger and Engle's asymmetric power ARCH. With s = sqrt(h), its shocks a = s z have

        s[t]^delta = omega + sum of alpha_i (|a[t-i]| - gamma_i a[t-i])^delta
                     + sum of beta_j s[t-j]^delta.

    Before the first point, s and |a| - gamma a equal the root of the mean squared residual. Each
    gamma lies from -1 to 1, and a positive one makes falls raise the variance more than rises do.
    Holding delta at 2 gives GJR-GARCH in other terms, and at 1 Zakoian's threshold GARCH.

    Args:
        p: The number of alphas.
        q: The number of betas.
        mean: The model of the conditional mean.
        shocks: The distribution of z, as for `GARCH`.
        leverage: Whether there are gammas.
        variance_exog: The regressors that enter s^delta, as for `GARCH`.

    Examples:
        >>> APARCH().names()
        ('alpha1', 'gamma1', 'beta1', 'delta', 'omega', 'mean')
    """

    @checks_keywords
    def __init__(
        self,
        p: int = 1,
        q: int = 1,
        *,
        mean: ARIMA = _CONSTANT,
        shocks: str = "normal",
        leverage: bool = True,
        variance_exog: str | Sequence[str] = (),
    ) -> None:
        self._define(p, q, mean, shocks, leverage, variance_exog)

    @follows_arguments
    def persistence(self, params: ParamTree) -> Floats:
        """The betas, plus each alpha times the mean of (|z| - gamma z)^delta.

        Under 1, shocks die out.

        Args:
            params: The parameters, or a batch of them.

        Returns:
            One number for each.

        Examples:
            >>> print(APARCH().persistence(APARCH().params(alpha=0.125, beta=0.75)).round(4))
            0.875
        """

        def of_vector(vector: Array) -> Array:
            own = self.unflatten(vector)
            z, mass = shocks.masses(self.bound_log_density(own), vector.dtype)
            gamma = own.gamma if self.leverage else 0 * own.alpha
            news = (xp.abs(z)[None] - gamma[:, None] * z[None]) ** own.delta
            return (own.alpha[:, None] * news * mass[None]).sum() + own.beta.sum()

        return xp.vectorize(of_vector, signature="(k)->()")(self.flatten(params))[()]

    def may_be_multimodal(self, coefficients: Array, count: Array) -> Array | bool:
        params = self.layout.dynamics(coefficients)
        variance = self._variance(params, 1 + 0 * count)
        news = variance.expected_news.sum()
        room = xp.maximum(1 - (news + params.beta.sum()) ** 2, 0.01)
        # As for GARCH, but h moves more than a small power of it does.
        gain = count * news**2 / (2 * room) * xp.maximum(2 / params.delta**2, 1)
        return max(self.p, self.q) > 1 or (gain < _CLEAR_GAIN) | (news > _USUAL_ALPHA)

    @property
    def hop_sizes(self) -> Sequence[float]:
        return _HOPS if self.trend != "n" else ()

    def has_cusps(self, coefficients: Array) -> Array:
        return self.layout.dynamics(coefficients).delta < _SHARP

    def has_kinks(self, coefficients: Array) -> Array:
        # There is one wherever a residual is zero.
        return self.layout.dynamics(coefficients).delta < 1.1

    def advice(self, params: ParamTree, at_edge: Collection[str]) -> list[str]:
        sentences = [
            f"At lag {lag}, only {'falls' if gamma > 0 else 'rises'} move the variance."
            for lag, gamma in enumerate(params.gamma, 1)
            if f"gamma{lag}" in at_edge
        ]
        return sentences + super().advice(params, at_edge)

    @property
    def _title(self) -> str:
        return "APARCH" if self.leverage else "symmetric APARCH"

    @property
    def _defaults(self) -> dict[str, float]:
        return super()._defaults | {"delta": 2.0}

    def _variance_blocks(self) -> list[Block]:
        return [
            News("alpha", self.p, False),
            *[Ranges("gamma", -1.0, 1.0, labels=_at_lags("gamma", self.p))] * self.leverage,
            *[Weights("beta", self.q)] * bool(self.q),
            Range("delta", 0.05, 4.0),
            Range("omega", 0.0, power=2),
        ]

    def _variance(self, params: ParamTree, presample: Array) -> Power:
        return Power.start(_weights(params), params.omega, params.delta, presample)

    def _start(self, alphas: np.ndarray, betas: np.ndarray) -> list[float]:
        omega = max(1 - 0.86 * alphas.sum() - betas.sum(), 0.005)
        gammas = [0.5 if betas.sum() > 0.8 else 0.0] * self.p * self.leverage
        return [*alphas, *gammas, *betas, 1.3, omega]

    def _typical_variance(self, params: ParamTree) -> Array:
        variance = self._variance(params, 1 + 0 * params.omega)
        room = xp.maximum(1 - variance.expected_news.sum() - params.beta.sum(), 0.01)
        return (params.omega / room) ** (2 / params.delta)

    def _rescaled(self, coefficients: Array, factor: Array) -> Array:
        delta = self.layout.dynamics(coefficients).delta
        return coefficients * xp.where(self._is_in("omega", "var_coef"), factor ** (delta / 2), 1)

    def _variance_equation(self) -> str:
        size = "(|a[t-{0}]| - gamma{0} a[t-{0}])" if self.leverage else "|a[t-{0}]|"
        news, memory = f"alpha{{0}} {size}^delta", "beta{0} s[t-{0}]^delta"
        return "s = sqrt(h),  " + _sum("s[t]^delta", self, news, memory)


def _weights(params: ParamTree) -> tuple[Array, Array, Array]:
    return params.alpha, params.gamma, params.beta


def _unit(params: ParamTree) -> Array:
    return xp.where(params.omega > 0, params.omega, 1)


def _has_no_constant(params: ParamTree) -> Array:
    """Whether omega is zero but some weight is not, as in RiskMetrics. In an exact fit all are."""
    return (params.omega == 0) & (sum(xp.abs(x).sum(-1) for x in _weights(params)) > 0)


def _at_lags(field: str, order: int) -> tuple[str, ...]:
    return tuple(f"{field}{lag + 1}" for lag in range(order))


def _sum(left: str, model: Volatility, news: str, memory: str) -> str:
    """A variance's equation, from the forms of its terms at a lag."""
    terms = [news.format(lag + 1) for lag in range(model.p)]
    terms += [memory.format(lag + 1) for lag in range(model.q)]
    return f"{left} = {' + '.join(['omega', *terms])}"
