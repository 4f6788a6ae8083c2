"""Models of three parts: an ARIMA mean, a variance, and a distribution of shocks.

`Composed` joins the mean and the shocks. `Volatility` adds a variance, for which a subclass gives
its parameters, the first state of its recursion, and a start for the search.
"""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxts.annotations import Floats, ParamTree, PyTree, Values
from jaxts.arguments import true_or_false, whole_number
from jaxts.backend import lax, vmap, xp
from jaxts.filters.arma import Conditional
from jaxts.filters.differencing import Differences, Operator
from jaxts.filters.linalg import dot
from jaxts.filters.presample import Presample
from jaxts.filters.scans import Filter, Recursion, generate, innovations
from jaxts.filters.volatility import (
    ChangingVariance,
    ConditionalKalman,
    Effects,
    Variance,
    with_state,
)
from jaxts.models import shocks
from jaxts.models.arima import ARIMA, MAX_COEFFICIENTS
from jaxts.models.blocks import VARIANCE, Block
from jaxts.models.composed import Composed, MeanFilter
from jaxts.models.covariates import ReadsCovariates, distinct_names
from jaxts.models.layout import Layout, replaced, trend_text
from jaxts.models.sample import Sample
from jaxts.models.volatility_blocks import MARGIN, Ranges

# Starts, as the sum of the alphas and of the betas. Usual returns come first, then the local
# maxima of a weak effect: no memory, a slow drift and a short memory. Outliers make the last two.
LIKELY_STARTS = ((0.08, 0.89), (0.3, 0.05), (0.02, 0.975), (0.03, 0.7))
_RARE_STARTS = ((0.4, 0.58), (1.0, 0.02))


class GARCHParams(NamedTuple):
    """The parameters of `GARCH` or `EGARCH`, as a pytree. Make one with `model.params(...)`.

    `ar`, `ma`, `sar`, `sma`, `mean` and `drift` are as in `Params`. A model that has `skew`,
    `delta` or `var_coef` has a named tuple with those after these fields.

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
class Volatility(Composed, ReadsCovariates):
    """A `Composed` model whose variance follows p earlier shocks and q earlier variances.

    By default omega is one of its dynamic coefficients, and it sees the data's own units.
    """

    p: int
    q: int
    mean: ARIMA
    shocks: str
    leverage: bool
    variance_exog: tuple[str, ...] = field(default=(), repr=False)

    variance_changes = is_well_scaled = True
    equivariant = False
    #: Whether its variance's equation is in logs, so that any term may be negative.
    _is_in_logs: ClassVar[bool] = False
    _likely_starts: ClassVar[tuple[tuple[float, float], ...]] = LIKELY_STARTS

    @property
    @abstractmethod
    def _title(self) -> str:
        """Its name, without the orders."""

    @abstractmethod
    def _variance_blocks(self) -> list[Block]:
        """The parameters of its variance, but for those of regressors."""

    @abstractmethod
    def _variance(self, params: ParamTree, presample: Array) -> Variance:
        """The first state, if the earlier variances were `presample`."""

    @abstractmethod
    def _start(self, alphas: np.ndarray, betas: np.ndarray) -> list[float]:
        """Those parameters, for a series of variance 1 that GARCH would give these weights."""

    @abstractmethod
    def _typical_variance(self, params: ParamTree) -> Array:
        """A finite one, for a filter that has no data to start from."""

    @abstractmethod
    def _variance_equation(self) -> str:
        """Without any regressors."""

    @abstractmethod
    def persistence(self, params: ParamTree) -> Floats:
        """Under 1, the effect of a shock on the variance dies out."""

    def __str__(self) -> str:
        text = f"{self._title}({self.p},{self.q}){trend_text(self.trend)}"
        if self.mean.layout.blocks or self.differences.lags:
            text = f"{str(self.mean).removesuffix(trend_text(self.trend))}-{text}"
        if self.covariates:
            text += f", {' and '.join(self.covariates)} in the variance"
        return self._with_shocks(text)

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.variance_exog

    @cached_property
    def parameters(self) -> dict[str, Block]:
        blocks, labels = self._variance_blocks(), tuple(f"var_{x}" for x in self.covariates)
        if labels:
            lower, power = (-np.inf, 0) if self._is_in_logs else (0.0, 2)
            blocks.append(Ranges("var_coef", lower, power=power, labels=labels))
        own = self._around(blocks)
        return own if "omega" in own else own | {"omega": VARIANCE}

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(
            str(self),
            self.parameters,
            trend=self.trend,
            scale_name="omega" if self.takes_zero_scale else None,
            regression_field="slopes",
            usual_type=GARCHParams,
            spare_vectors=("ar", "ma", "sar", "sma", "gamma", "beta"),
            covariates=self.covariate_columns,
        )

    def scale(self, params: ParamTree) -> Array:
        return 0 * params.omega + 1

    def recursion(
        self, params: ParamTree, sample: Sample, method: str, horizon: int = 0
    ) -> Recursion:
        mean, differences = self.mean_filter(params, sample)
        rows = sample.covariates
        if sample.columns.size:
            if self.covariates and rows is None:
                raise TypeError(f"{self} reads regressors, so use jt.filter_state and jt.update.")
            variance = _mean_square(mean, differences, sample)
            rows = None if rows is None else rows[differences.order :]
        else:
            variance = self._typical_variance(params)
            rows = None if rows is None else xp.pad(rows, ((self.burn_in, 0), (0, 0)), "edge")
        return sample.recursion(self.filter_from(params, mean, variance, rows), differences)

    def stream(self, params: ParamTree, sample: Sample, method: str) -> tuple[Recursion, Presample]:
        mean, differences = self.mean_filter(params, sample)
        errors = mean or Conditional.start([], [], sample.columns, 0)
        so_far = _mean_square(mean, differences, sample)
        presample = Presample.around(*self._presample_centre(params, so_far), errors)
        starts = vmap(partial(self.filter_from, params, mean))(presample.starts)
        return sample.recursion(starts, differences), presample

    def resume(self, params: ParamTree, state: Filter, ratio: Array) -> Filter:
        if not isinstance(state, ChangingVariance):
            return super().resume(params, state, ratio)
        mean: Any = state.mean and super().resume(params, state.mean, ratio)
        # The filter counts in units of the scale.
        if isinstance(mean, ConditionalKalman):
            mean = replace(mean, covariance=ratio * mean.covariance)
        fresh = self.filter_from(params, mean, ratio)
        return replace(fresh, variance=with_state(fresh.variance, ratio * state.variance.state))

    def moments_ahead(
        self, params: ParamTree, operator: Operator, state: Filter, steps: int
    ) -> tuple[Array, Array, Array | None]:
        """The variances are averages over paths that share out evenly spaced shocks."""
        assert isinstance(state, ChangingVariance)
        own, variances = replace(state, mean=None), state.shock_variance[None]
        if steps > 1:
            quantiles = partial(shocks.quantiles, self.bound_log_density(params))
            grid = shocks.even_grid(quantiles, variances.dtype)
            variances = _mean_variances(own, grid, steps)
        means = generate(state, xp.zeros(steps, variances.dtype))
        return means, state.given_shock_variances(variances, operator), variances

    def has_rolling_filter(self, gaps: bool) -> bool:
        # Its first variance differs between origins, and it is not affine in that.
        return False

    def search_units(self, errors: Sample, held: Array, level: Array, spread: Array) -> PyTree:
        """Those at the first start, since omega's depend on the other coefficients.

        After them come the data's variance, and the units for data of variance 1.
        """
        sizes = xp.ones_like(held)
        if (rows := errors.covariates) is not None:
            weights = errors.mask().astype(held.dtype)
            means = dot(xp.abs(rows.T), weights) / weights.sum()
            places = np.flatnonzero(self._is_in("var_coef"))
            widths = places[0], held.size - 1 - places[-1]
            sizes = xp.pad(0.01 / xp.where(means > 0, means, 1), widths, constant_values=1)
        widths = self.mean.layout.dynamic_size, len(self._shocks.parameters)
        start = xp.asarray(np.pad(self._starts(1)[0], widths), held.dtype)
        has_unit, exact = self._is_in("omega", "var_coef"), (spread**2, sizes)
        at_0, at_1 = (self.from_search(exact, xp.where(has_unit, x, start)) for x in (0, 1))
        return xp.where(has_unit, at_0, 0), xp.where(has_unit, at_1 - at_0, 1), *exact

    def to_search(self, units: PyTree, coefficients: Array) -> Array:
        variance, sizes = units[-2:]
        return self._rescaled(coefficients, 1 / variance) / sizes

    def from_search(self, units: PyTree, coefficients: Array) -> Array:
        variance, sizes = units[-2:]
        return self._rescaled(coefficients * sizes, variance)

    def restart_counts(self) -> tuple[int, int]:
        first, second = self.mean.restart_counts()
        likely, rare = (len(x) * len(self._leanings) for x in (self._likely_starts, _RARE_STARTS))
        return max(first, likely), max(second, likely + rare)

    @property
    def knows_when_to_restart(self) -> bool:
        # Gamma, delta and nu are seldom precise.
        return not self.mean.layout.blocks

    def usual_edges(self) -> np.ndarray:
        # On a stock index, rises often add nothing. `may_be_multimodal` finds a weak effect.
        return self._is_in("alpha", "gamma", "nu")

    def advice(self, params: ParamTree, at_edge: Collection[str]) -> list[str]:
        sentences = super().advice(params, at_edge)
        for lag, beta in enumerate(params.beta, 1):
            if f"beta{lag}" in at_edge and beta < MARGIN:
                sentences.append(f"With beta{lag} at 0, that lag of the variance is not needed.")
        idle = [name for name in self.covariates if f"var_{name}" in at_edge]
        return sentences + [f"With var_{x} at 0, {x} does not raise the variance." for x in idle]

    def shock_variance(self, params: ParamTree) -> Floats:
        return np.nan * self.scale(params)

    def remark(self, params: ParamTree) -> str:
        persistence = float(self.persistence(params))
        opening = f"The persistence is {persistence:.4f}"
        if persistence >= 1:
            grows = params.omega != 0 or persistence > 1 + 1e-9
            return f"{opening}. At 1 or more the variance has no long-run level" + (
                ", and its forecasts grow without bound." if grows else "."
            )
        if not (deviation := float(self.shock_variance(params)) ** 0.5) >= 0:
            return f"{opening}."
        return f"{opening}, and the long-run volatility {deviation:.4g}."

    def equation(self) -> str:
        regressors = "".join(f" + var_{name} {name}[t]" for name in self.covariates)
        return f"{super().equation()},  {self._variance_equation()}{regressors}"

    def work(self, length: int, method: str, gaps: bool) -> tuple[int, int]:
        operations, size = super().work(length, method, gaps)
        return operations + length * (self.p + self.q), size

    def _define(
        self, p: int, q: int, mean: ARIMA, shocks: str, leverage: bool, regressors: Any
    ) -> None:
        """The constructor's work."""
        self._join(mean, shocks)
        vars(self).update(
            p=whole_number("The order p", p, 1, MAX_COEFFICIENTS),
            q=whole_number("The order q", q, 0, MAX_COEFFICIENTS),
            leverage=true_or_false("leverage", leverage),
            variance_exog=distinct_names("variance_exog", regressors),
        )
        self.place_covariates()
        whole_number("The number of coefficients", self.layout.dynamic_size, most=MAX_COEFFICIENTS)

    @abstractmethod
    def _rescaled(self, coefficients: Array, factor: Array) -> Array:
        """The dynamic coefficients that multiply all the variances by this."""

    def _is_in(self, *fields: str) -> np.ndarray:
        """Which dynamic coefficients belong to those fields."""
        return np.array([x.field in fields for x in self.layout.blocks for _ in x.names])

    def filter_from(
        self, params: ParamTree, mean: MeanFilter, presample: Array, rows: Array | None = None
    ) -> ChangingVariance:
        effects = None
        if self.covariates:
            # A row stands in until a caller gives the filter its own.
            rows = 0 * params.var_coef[None] if rows is None else rows
            effects = Effects.of(params.var_coef / self.scale(params), rows)
        return ChangingVariance(mean, self._variance(params, presample), effects)

    def _presample_centre(self, params: ParamTree, so_far: Array) -> tuple[Array, Array]:
        """The first two arguments of `Presample.around`."""
        centre = xp.maximum(so_far, self._typical_variance(params) / 30)
        return centre, 1e-12 * centre

    @property
    def _leanings(self) -> tuple[float, ...]:
        """In a start, the ratio of each lag's weight to that of the lag before."""
        return (0.3, 10.0) if max(self.p, self.q) > 1 else (1.0,)

    def _starts(self, count: int) -> np.ndarray:
        """The designed starts, then others spread about."""
        random = np.random.default_rng(0)
        designed = self._likely_starts + _RARE_STARTS
        recipes = [(*sums, leaning) for sums in designed for leaning in self._leanings]
        while len(recipes) < count:
            news, memory, _ = random.dirichlet([0.5, 1, 0.3])
            recipes.append((news, memory, random.lognormal(0, 2)))
        rows = [
            self._start(_shared(news, self.p, leaning), _shared(memory, self.q, leaning))
            for news, memory, leaning in recipes[:count]
        ]
        of_regressors = 0.0 if self._is_in_logs else 1.0
        return np.pad(rows, ((0, 0), (0, len(self.covariates))), constant_values=of_regressors)


def _mean_variances(start: ChangingVariance, grid: Array, steps: int) -> Array:
    def step(carry: tuple[Array, ChangingVariance], time: Array) -> tuple[PyTree, Array]:
        def one(state: Array, shock: Array) -> tuple[Array, Array]:
            own = replace(carry[1], variance=with_state(start.variance, state))
            after = own.update(xp.sqrt(own.shock_variance)[None] * shock, True)
            return after.variance.state, own.shock_variance

        states, variances = jax.vmap(one)(carry[0], grid[shocks.shuffled(time)])
        # The filter that is carried only keeps the time, for any regressors.
        clock = carry[1].update(0 * grid[:1], False)
        return (states, clock), variances[0] + (variances - variances[0]).mean()

    states = xp.broadcast_to(start.variance.state, (grid.size, start.variance.state.size))
    return lax.scan(step, (states, start), xp.arange(steps, dtype=xp.int32))[1]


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
