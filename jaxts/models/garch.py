"""ARMA-GARCH: a regression whose shocks have a changing variance, and perhaps heavy tails."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxts.annotations import Floats, ParamTree, PyTree, Values
from jaxts.arguments import checks_keywords, one_of, true_or_false, whole_number
from jaxts.backend import follows_arguments, vmap, xp
from jaxts.filters.arma import Conditional
from jaxts.filters.differencing import Differences
from jaxts.filters.linalg import with_rank
from jaxts.filters.presample import Presample
from jaxts.filters.scans import Filter, Recursion, innovations, with_coefficients
from jaxts.filters.volatility import ChangingVariance, ConditionalKalman
from jaxts.models.arima import ARIMA, MAX_COEFFICIENTS
from jaxts.models.blocks import VARIANCE, Block
from jaxts.models.custom import overridden
from jaxts.models.family import Family, with_intercept
from jaxts.models.layout import Layout, replaced, trend_text
from jaxts.models.sample import Sample
from jaxts.models.shocks import t_log_constant, t_log_kernel, t_quantile
from jaxts.models.volatility_blocks import MARGIN, News, Tails, Weights

# Starts, as the sum of the alphas and of the betas. Usual returns come first, then the local
# maxima of a weak effect: no memory, a slow drift and a short memory. Outliers make the last two.
_LIKELY_STARTS = ((0.08, 0.89), (0.3, 0.05), (0.02, 0.975), (0.03, 0.7))
_RARE_STARTS = ((0.4, 0.58), (1.0, 0.02))
# A maximum is seldom local if it gains this much on a constant variance, with alpha below this.
_CLEAR_GAIN, _USUAL_ALPHA = 30, 0.2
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

    ar: Array
    ma: Array
    sar: Array
    sma: Array
    alpha: Array
    gamma: Array
    beta: Array
    nu: Array | None
    mean: Array | None
    drift: Array | None
    slopes: Array
    omega: Array

    def replace(self, **changes: Values) -> "GARCHParams":
        """A copy with some fields changed."""
        return replaced(self, **changes)


@dataclass(frozen=True, init=False)
class GARCH(Family):
    """An ARIMA regression whose shocks a = sqrt(h) z have the variance

        h[t] = omega + sum of (alpha_i + gamma_i [a[t-i] < 0]) a[t-i]^2 + sum of beta_j h[t-j].

    All is estimated together, by the conditional likelihood. Before the first point, h and
    a^2 equal the mean squared residual. In a gap, a^2 takes its expectation.

    Args:
        p: The number of alphas.
        q: The number of betas; 0 gives ARCH.
        mean: The model of the conditional mean.
        shocks: The distribution of z: "normal", or "t" with `nu` degrees of freedom.
        leverage: Whether to add Glosten, Jagannathan and Runkle's gammas.

    Examples:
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

    methods = ("conditional",)
    fusible = supports_numpy = variance_changes = True
    burn_in = 2_000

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
        if overridden(type(mean)):
            raise TypeError(f"mean must be a plain ARIMA, but {type(mean).__name__} overrides it.")
        one_of("shocks", shocks, ("normal", "t"))
        object.__setattr__(self, "p", whole_number("The order p", p, 1, MAX_COEFFICIENTS))
        object.__setattr__(self, "q", whole_number("The order q", q, 0, MAX_COEFFICIENTS))
        object.__setattr__(self, "mean", mean)
        object.__setattr__(self, "hold_back", mean.hold_back)
        object.__setattr__(self, "shocks", shocks)
        object.__setattr__(self, "leverage", true_or_false("leverage", leverage))
        whole_number("The number of coefficients", self.layout.dynamic_size, most=MAX_COEFFICIENTS)

    def __str__(self) -> str:
        text = f"{'GJR-' if self.leverage else ''}GARCH({self.p},{self.q}){trend_text(self.trend)}"
        if self.mean.layout.blocks or self.differences.lags:
            text = f"{str(self.mean).removesuffix(trend_text(self.trend))}-{text}"
        return text + (", t shocks" if self.shocks == "t" else "")

    @property
    def trend(self) -> str:
        return self.mean.trend

    @property
    def differences(self) -> Differences:
        return self.mean.differences

    @cached_property
    def parameters(self) -> dict[str, Block]:
        blocks = [*self.mean.layout.blocks, News("alpha", self.p, self.leverage)]
        if self.q:
            blocks.append(Weights("beta", self.q))
        if self.shocks == "t":
            blocks.append(Tails("nu"))
        return {block.field: block for block in blocks} | {"omega": VARIANCE}

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(
            str(self),
            self.parameters,
            trend=self.trend,
            scale_name="omega",
            regression_field="slopes",
            usual_type=GARCHParams,
            spare_vectors=("ar", "ma", "sar", "sma", "gamma", "beta"),
        )

    def params(self, *, constant: Values | None = None, **given: Values | None) -> GARCHParams:
        """Make the parameters for the pure functions.

        Args:
            constant: The mean equation's intercept, in place of `mean` or `drift`.
            **given: Fields of `GARCHParams`. Coefficients left out are 0, omega is 1 and nu is 8.

        Returns:
            A pytree of arrays. Leading axes are broadcast, which gives a batch.

        Examples:
            >>> GARCH().params(omega=0.1, alpha=0.1, beta=0.8).beta
            array([0.8])
        """
        if self.shocks == "t" and given.get("nu") is None:
            given["nu"] = 8.0
        if constant is None:
            return self.layout.params(given)
        return with_intercept(self, given, constant)

    def computable(self, params: ParamTree) -> ParamTree:
        # The filter counts in omegas, so RiskMetrics' omega of zero needs a negligible stand-in.
        negligible = _negligible(params.omega.dtype)
        changing = (params.omega == 0) & (self.persistence(params) > 0)
        return params._replace(omega=xp.where(changing, negligible, params.omega))

    def recursion(
        self, params: ParamTree, sample: Sample, method: str, horizon: int = 0
    ) -> Recursion:
        arma, differences = self._mean_filter(params, sample, self.startup(method))
        if sample.columns.size:
            variance = _mean_square(arma, differences, sample)
        else:
            omega = xp.where(params.omega > 0, params.omega, 1)
            variance = omega / xp.maximum(1 - self.persistence(params), 0.01)
        return sample.recursion(_variance_filter(params, arma, variance), differences)

    def stream(self, params: ParamTree, sample: Sample, method: str) -> tuple[Recursion, Presample]:
        arma, differences = self._mean_filter(params, sample, self.startup(method))
        omega, so_far = (
            xp.where(params.omega > 0, params.omega, 1),
            _mean_square(arma, differences, sample),
        )
        # With no omega and no error yet, nothing says what size the variance will be.
        so_far = xp.where((so_far > 0) | (omega > _negligible(omega.dtype)), so_far, xp.nan)
        errors = arma or Conditional.start([], [], sample.columns, 0)
        presample = Presample.around(so_far, omega / 10, errors)
        starts = vmap(partial(_variance_filter, params, arma))(presample.starts)
        return sample.recursion(starts, differences), presample

    def resume(self, params: ParamTree, state: Filter, ratio: Array) -> Filter:
        if not isinstance(state, ChangingVariance):
            sample = Sample.empty(ratio.dtype, gaps=isinstance(state, ConditionalKalman))
            fresh, _ = self._mean_filter(params, sample, self.startup("conditional"))
            return state if fresh is None else with_coefficients(state, fresh)
        mean = state.mean and self.resume(params, state.mean, ratio)
        # The filter counts in omegas.
        if isinstance(mean, ConditionalKalman):
            mean = replace(mean, covariance=ratio * mean.covariance)
        return replace(_variance_filter(params, mean, ratio), state=ratio * state.state)

    def why_no_stream(self, method: str) -> str:
        return ""

    def takes_gaps(self, method: str) -> bool:
        return True

    def has_rolling_filter(self, gaps: bool) -> bool:
        # With a mean to carry across gaps, the filter is not affine in its first variance.
        return not (gaps and self.mean.state_size(True))

    def check_size(self, length: int, method: str, gaps: bool) -> None:
        self.mean.check_size(length, method, gaps)

    def persistence(self, params: ParamTree) -> Floats:
        """The sum of the alphas, the betas and half the gammas. Under 1, shocks die out.

        Args:
            params: The parameters, or a batch of them.

        Returns:
            One number for each.

        Examples:
            >>> print(GARCH().persistence(GARCH().params(alpha=0.125, beta=0.75)))
            0.875
        """
        return params.alpha.sum(-1) + params.gamma.sum(-1) / 2 + params.beta.sum(-1)

    @follows_arguments
    def shock_variance(self, params: ParamTree) -> Floats:
        room = 1 - self.persistence(params)
        return xp.where(room <= 0, xp.inf, params.omega / room)

    def shock_log_density(self, params: ParamTree, shocks: Array) -> Array:
        return self.bound_log_density(params)(shocks)

    def bound_log_density(self, params: ParamTree) -> Callable[[Array], Array]:
        if self.shocks == "normal":
            return partial(super().shock_log_density, params)
        nu = xp.asarray(params.nu)
        constant = t_log_constant(nu)
        return lambda shocks: constant + t_log_kernel(nu, shocks)

    def shock_quantile(self, params: ParamTree, probability: float) -> Floats | float:
        if self.shocks == "t":
            return t_quantile(params.nu, probability)
        return super().shock_quantile(params, probability)

    def shock_draws(self, params: ParamTree, key: Array, shape: tuple[int, ...]) -> Array:
        if self.shocks == "normal":
            return super().shock_draws(params, key, shape)
        nu = with_rank(params.nu[..., None], len(shape))
        return jax.random.t(key, nu, shape, nu.dtype) * xp.sqrt(1 - 2 / nu)

    def start_statistics(self, values: Array, length: Array) -> PyTree:
        return self.mean.start_statistics(values, length)

    def initial_values(self, statistics: PyTree, index: Array, count: int, active: Array) -> Array:
        own = xp.asarray(self._starts(count), active.dtype)[index]
        if not self.mean.layout.blocks:
            return own
        mean = self.mean.initial_values(
            statistics, index, count, active[: self.mean.layout.dynamic_size]
        )
        return xp.concatenate([mean, own])

    def restart_counts(self) -> tuple[int, int]:
        first, second = self.mean.restart_counts()
        likely, rare = (len(x) * len(self._leanings) for x in (_LIKELY_STARTS, _RARE_STARTS))
        return max(first, likely), max(second, likely + rare)

    def may_be_multimodal(self, coefficients: Array, count: Array) -> Array | bool:
        if max(self.p, self.q) > 1:
            return True
        params = self.layout.dynamics(coefficients)
        persistence = self.persistence(params)
        news = persistence - params.beta.sum()
        # To second order the gain is count / 4 times the variance of h over its squared mean.
        gain = count * news**2 / (2 * xp.maximum(1 - persistence**2, 0.01))
        return (gain < _CLEAR_GAIN) | (news > _USUAL_ALPHA)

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
        sentences = super().advice(params, at_edge)
        if self.persistence(params) - params.beta.sum() < MARGIN:
            sentences.append("The variance does not respond to shocks, so GARCH is not needed.")
        else:
            sentences += self._idle_shocks(params, at_edge)
        for lag, beta in enumerate(params.beta, 1):
            if f"beta{lag}" in at_edge and beta < MARGIN:
                sentences.append(f"With beta{lag} at 0, that lag of the variance is not needed.")
        if "nu" in at_edge and params.nu > 3:
            sentences.append("So large a nu calls for normal shocks.")
        elif "nu" in at_edge:
            sentences.append(
                "With nu near 2 the shocks hardly have a variance, so the volatility means little."
            )
        return sentences

    def remark(self, params: ParamTree) -> str:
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
        operations, size = self.mean.work(length, method, gaps)
        return 2 * operations + length * (self.p + self.q), size + 4 * length

    @property
    def _leanings(self) -> tuple[float, ...]:
        """In a start, the ratio of each lag's weight to that of the lag before."""
        return (0.3, 10.0) if max(self.p, self.q) > 1 else (1.0,)

    def _starts(self, count: int) -> np.ndarray:
        """(start, coefficient after the mean's): the designed starts, then others spread about."""
        random = np.random.default_rng(0)
        designed = _LIKELY_STARTS + _RARE_STARTS
        recipes = [(*sums, leaning) for sums in designed for leaning in self._leanings]
        while len(recipes) < count:
            news, memory, _ = random.dirichlet([0.5, 1, 0.3])
            recipes.append((news, memory, random.lognormal(0, 2)))
        rows = []
        for news, memory, leaning in recipes[:count]:
            alphas, betas = _shared(news, self.p, leaning), _shared(memory, self.q, leaning)
            weights = [*alphas / 2, *alphas] if self.leverage else [*alphas]
            tails = [7.0] if self.shocks == "t" else []
            rows.append([*weights, *betas, *tails])
        return np.array(rows)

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

    def _mean_filter(
        self, params: ParamTree, sample: Sample, startup: int
    ) -> tuple[Conditional | ConditionalKalman | None, Differences]:
        """The filter that gives the errors, if they need one, and the differences before it."""
        factors, wait = self.factors(params), startup - self.differences.order
        if sample.observed is not None and (self.mean.layout.blocks or startup):
            start = ConditionalKalman.start(*factors, self.differences, sample.columns, startup)
            return start, Differences()
        if self.mean.layout.blocks or wait:
            return Conditional.start(*factors, sample.columns, wait), self.differences
        return None, self.differences


def _negligible(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).eps) ** 2.5


def _variance_filter(params: ParamTree, mean: Any, presample: Array) -> ChangingVariance:
    omega = xp.where(params.omega > 0, params.omega, 1)
    return ChangingVariance.start(mean, (params.alpha, params.gamma, params.beta), omega, presample)


def _mean_square(arma: Filter | None, differences: Differences, sample: Sample) -> Array:
    """That of the errors, each as if it were one shock."""
    if arma is None:
        counted = sample.mask() & (xp.arange(sample.columns.shape[1]) >= differences.order)
        squares = xp.where(counted, differences.apply(sample.columns[0]), 0) ** 2
    else:
        errors, variances, counted = innovations(sample.recursion(arma, differences))
        squares = errors[:, 0] ** 2 / variances
    return squares.sum() / xp.maximum(counted.sum(), 1).astype(squares.dtype)


def _shared(total: float, size: int, ratio: float) -> np.ndarray:
    """A geometric sequence with this sum."""
    shares = ratio ** np.arange(size)
    return total * shares / shares.sum()
