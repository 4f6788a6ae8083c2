"""What a model is: blocks of parameters, and a log density."""

import math
from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field, fields
from functools import partial
from statistics import NormalDist
from typing import Any, ClassVar, Self

import jax
from jax import Array

from jaxts.arguments import one_of, whole_number
from jaxts.backend import lax, xp
from jaxts.filters.differencing import Differences
from jaxts.filters.polynomials import Factor, inverse_roots
from jaxts.filters.scans import Recursion, innovations, quick_sum
from jaxts.models.blocks import Polynomial
from jaxts.models.layout import Layout
from jaxts.models.sample import Sample

METHODS = ("exact", "conditional")
LOG_2PI = math.log(2 * math.pi)


class _Unstated(str):
    """A default that can be told from the same text when a caller passes it."""


#: The default `method`, which gives way for a model that has no exact likelihood.
EXACT: str = _Unstated("exact")


@dataclass(frozen=True, eq=False, repr=False)
class Model(Layout):
    """A regression whose errors can be predicted a step at a time. Frozen, hashable, no data.

    A new model is a frozen dataclass with `trend`, `blocks` and `recursion`. With shocks
    that are not normal it overrides the `shock_` methods too. The rest have defaults.
    """

    #: How many values the conditional likelihood holds back, if more than the model needs.
    hold_back: int = field(default=0, init=False, repr=False)

    #: Every model class by its name, which is how a saved fit refers to it.
    kinds: ClassVar[dict[str, type["Model"]]] = {}
    #: The likelihoods that it has, the default first.
    methods: ClassVar[tuple[str, ...]] = METHODS
    #: Whether its filter's variances follow the data.
    variance_changes: ClassVar[bool] = False
    #: How many values a simulation discards, if its filter does not start out stationary.
    burn_in: ClassVar[int] = 0
    #: Whether its filters are built of operations that a fused CPU kernel can hold.
    fusible: ClassVar[bool] = False
    #: Whether it is written against `jaxts.backend`, so that small jobs need no compiler.
    portable: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        Model.kinds.setdefault(cls.__name__, cls)

    @abstractmethod
    def recursion(self, params: Any, sample: Sample, method: str, horizon: int = 0) -> Recursion:
        """A filter for the sample, that can run `horizon` steps past its end.

        Its variances are in units of the scale.
        """

    def method(self, asked: str) -> str:
        """The likelihood to use, or an error if the model does not have it."""
        if isinstance(asked, _Unstated):
            return self.methods[0]
        one_of("method", asked, METHODS)
        if asked not in self.methods:
            raise ValueError(
                f"{self} has no {asked} likelihood that can be computed. "
                f'Leave method out, or use "{self.methods[0]}".'
            )
        return asked

    def takes_gaps(self, method: str) -> bool:
        """Whether that likelihood has a filter for series with gaps."""
        return method == "exact"

    def computable(self, params: Any) -> Any:
        """Admissible parameters, in a form that `recursion` can work with."""
        return params

    def log_density(self, params: Any, sample: Sample, method: str) -> Array:
        """Each time's term of the errors' log-likelihood, and zero where it has none."""
        errors, variances, counted = innovations(self.recursion(params, sample, method))
        terms = self._term(params, self.shock_log_constant(params), errors[:, 0], variances)
        return xp.where(counted, terms, 0)

    def log_likelihood(
        self, params: Any, sample: Sample, method: str, serial: bool = False
    ) -> Array:
        """The sum of `log_density`. If `serial`, by a loop that stops at the sample's end."""
        if not (serial and self.fusible):
            return self.log_density(params, sample, method).sum()
        term = partial(self._term, params, self.shock_log_constant(params))
        return quick_sum(self.recursion(params, sample, method), term)

    def shock_log_density(self, params: Any, shocks: Array) -> Array:
        """The log density of shocks of variance 1, less `shock_log_constant`."""
        return -(LOG_2PI + shocks**2) / 2

    def shock_log_constant(self, params: Any) -> Any:
        """A term of every shock's log density, if it is too dear to compute for each."""
        return 0.0

    def shock_variance(self, params: Any) -> Any:
        """The unconditional variance of the shocks before they are standardised."""
        return self.scale(params)

    def shock_quantile(self, params: Any, probability: float) -> Any:
        """A quantile of those shocks: one number, or one for each of a batch of parameters."""
        return NormalDist().inv_cdf(probability)

    def shock_draws(self, params: Any, key: Array, shape: tuple[int, ...]) -> Array:
        """Independent draws of those shocks."""
        return jax.random.normal(key, shape, self.scale(params).dtype)

    def round_to_boundary(self, coefficients: Array) -> Array:
        """`Block.round_to_boundary` of all the dynamic coefficients."""
        parts = [block.round_to_boundary(coefficients[at]) for block, at in self.block_slices()]
        return xp.concatenate([coefficients[:0], *parts])

    def advice(self, params: Any, at_edge: Collection[str]) -> list[str]:
        """What it means that these of one series' estimates, by name, are on the boundary."""
        sentences = []
        for block in self.polynomials(-1) + self.polynomials(1):
            if not set(block.names) & set(at_edge):
                continue
            roots = inverse_roots(block.dense(getattr(params, block.field)))
            if abs(roots - 1).min() > 0.05:
                continue
            season = "seasonal " if block.seasonal else ""
            opening = f"The {season}{'MA' if block.mirrored else 'AR'} root near 1"
            if not block.mirrored:
                sentences.append(f"{opening} calls for another {season}difference.")
            elif block.period in self.differences.lags:
                stand_in = "seasonal dummies" if season else "a trend"
                remedy = f"one {season}difference fewer, with {stand_in} in its place"
                sentences.append(f"{opening} calls for {remedy}.")
            else:
                sentences.append(f"{opening} is what one difference too many leaves.")
        return sentences

    def remark(self, params: Any) -> str:
        """What a summary should say of one series' estimates."""
        return ""

    def equation(self) -> str:
        """The errors' equation, in u and the shocks a, with the shocks' distribution."""
        return f"u follows {self}"

    @property
    def differences(self) -> Differences:
        """The whole differences that make the errors stationary."""
        return Differences()

    @property
    def period(self) -> int:
        """The length of the season, or 1."""
        periods = [block.period for block in self.polynomials(-1) + self.polynomials(1)]
        return max([1, *self.differences.lags, *periods])

    @property
    def level_name(self) -> str | None:
        """The trend term, always the first, that gives the differenced series a constant mean."""
        name = "drift" if self.differences.lags else "mean"
        return name if name in self.trend_names else None

    @property
    def level_weight(self) -> int:
        """That mean, where the term's coefficient is 1."""
        return math.prod(self.differences.lags)

    def polynomials(self, sign: int) -> tuple[Polynomial, ...]:
        """The AR blocks for sign -1, the MA blocks for sign 1."""
        return tuple(b for b in self.blocks if isinstance(b, Polynomial) and b.sign == sign)

    def factors(self, params: Any) -> tuple[list[Factor], list[Factor]]:
        """The AR factors and the MA factors."""
        ar, ma = (
            [block.factor(getattr(params, block.field)) for block in self.polynomials(sign)]
            for sign in (-1, 1)
        )
        return ar, ma

    def startup(self, method: str) -> int:
        """How many observations add no term to the likelihood."""
        if method == "exact":
            return self.differences.order
        lags = sum(block.period * block.lags[-1] for block in self.polynomials(-1))
        return max(self.differences.order + lags, self.hold_back)

    def holding_back(self, count: int) -> Self:
        """The model whose conditional likelihood has no term for the first `count` values."""

        def copy(hold_back: int) -> Any:
            model = object.__new__(type(self))
            vars(model).update(
                {x.name: getattr(self, x.name) for x in fields(self)}, hold_back=hold_back
            )
            return model

        needed = copy(0).startup("conditional")
        if whole_number("hold_back", count) < needed:
            raise ValueError(f"hold_back is {count}, but {self} needs {needed} values to start.")
        return copy(int(count) if count > needed else 0)

    def start_statistics(self, values: Array, length: Array) -> Any:
        """What `start` needs of the differenced errors, which are zero where unknown."""
        return values[:0]

    def start(self, statistics: Any, index: Array, count: int, active: Array) -> Array:
        """The dynamic coefficients of one of `count` starts, the most promising first.

        Coefficients that are not `active` will be held at zero. By default the first
        start is the middle of each block's box, and the others are spread about it.
        """
        spread = 0.9 * xp.sin(index * xp.sqrt(xp.arange(active.size, dtype=active.dtype) + 2))
        parts = [block.from_box(spread[where]) for block, where in self.block_slices()]
        return xp.concatenate(parts)

    def start_counts(self) -> tuple[int, int]:
        """How many starts a doubtful series gets, and how many if they bear the doubt out."""
        return 3, 6

    def may_have_rival(self, coefficients: Array, count: Array) -> Array | bool:
        """Whether to doubt a joint search's first peak, which rests on `count` observations."""
        return False

    def start_scale(self, coefficients: Array) -> Array:
        """The scale's free number that goes with a start, for a series of variance 1."""
        return xp.zeros((), coefficients.dtype)

    def scale_from_free(self, number: Array) -> Array:
        return xp.exp(number)

    def scale_on_boundary(self, scale: Array) -> Array:
        """Whether this scale, for a series of variance 1, stands for zero."""
        return xp.bool(False)

    def unidentified(self, coefficients: Array) -> Array:
        """Which dynamic coefficients, and last the scale, have no meaning at this boundary."""
        return xp.zeros(coefficients.size + 1, bool)

    def check_size(self, length: int, method: str, gaps: bool) -> None:
        """Raise ValueError if the model cannot take such a series."""
        if gaps:
            raise ValueError(f"{self} needs a series with no gaps.")

    def parallel_in_time(self, method: str, gaps: bool) -> bool:
        """Whether an accelerator has a quicker way to the likelihood than a step at a time."""
        return False

    def work(self, length: int, method: str, gaps: bool) -> tuple[int, int]:
        """Rough operations for one likelihood, and the numbers its filter holds."""
        return 100 * length, 4 * length

    def _term(self, params: Any, constant: Any, error: Array, variance: Array) -> Array:
        variance = self.scale(params) * variance
        density = self.shock_log_density(params, error * lax.rsqrt(variance))
        return constant + density - xp.log(variance) / 2


def checked_params(
    model: Model, params: Any, regressors: int | None
) -> tuple[Any, tuple[int, ...]]:
    """Parameters whose leaves are arrays of one batch shape, and that shape."""
    batch = model.check_params(params)
    if batch or not all(isinstance(leaf, jax.Array | None) for leaf in params):
        params = model.params(**params._asdict())
    count = getattr(params, model.regression_field).shape[-1]
    if regressors is not None and count != regressors:
        raise ValueError(
            f"params has {count} entries in {model.regression_field}, "
            f"but exog has {regressors} columns."
        )
    return params, batch


def check_model(model: Any) -> Model:
    """Refuse what is no model."""
    if not isinstance(model, Model):
        raise TypeError(
            f"The first argument must be a model, such as jt.ARIMA((1, 0, 1)), "
            f"not a {type(model).__name__}."
        )
    return model


def is_admissible(model: Model, params: Any, method: str = "exact") -> Array:
    """Whether the differenced errors have a distribution: for "exact", a stationary one."""
    vector = model.flatten(params)
    checks = [
        block.admits(vector[where])
        for block, where in model.block_slices()
        if not block.mirrored and (method == "exact" or not block.in_mean)
    ]
    return xp.all(xp.array(checks, bool))
