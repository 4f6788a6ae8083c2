"""What the built-in models add to `Model`, as three protocols with defaults.

Estimation and forecasting work on a `Family`, which has all three. `custom.Custom` makes one
of any other model, from its public methods alone.
"""

import inspect
import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from functools import partial, wraps
from typing import ClassVar, Self

import numpy as np
from jax import Array

from jaxts.annotations import Floats, ParamTree, PyTree, Values
from jaxts.arguments import one_of, whole_number
from jaxts.backend import follows_arguments, lax, xp
from jaxts.filters.differencing import Differences, Operator
from jaxts.filters.polynomials import Factor, inverse_roots
from jaxts.filters.presample import Presample
from jaxts.filters.scans import Filter, Innovations, Recursion, generate, innovations
from jaxts.models.blocks import Polynomial
from jaxts.models.model import Model, built_in_base, with_fields
from jaxts.models.sample import Sample, span
from jaxts.models.shocks import SHOCKS, Shocks
from jaxts.models.whitening import Whitened
from jaxts.precision import is_traced

METHODS = ("exact", "conditional")


class _Unstated(str):
    """A default that can be told from the same text when a caller passes it."""


#: The default `method`, which gives way for a model that has no exact likelihood.
EXACT: str = _Unstated("exact")


class Filtering(Model):
    """A model whose state is a `Filter`, chosen to suit the sample and the likelihood."""

    #: The likelihoods that it has, the default first.
    methods: ClassVar[tuple[str, ...]] = METHODS
    #: Whether its filter's variances follow the data.
    variance_changes: ClassVar[bool] = False
    #: How many values a simulation discards, if its filter does not start out stationary.
    burn_in: ClassVar[int] = 0
    #: Whether a change of the data's units changes only the regression and the scale.
    equivariant: ClassVar[bool] = True
    #: Whether its filters are built of operations that a fused CPU kernel can hold.
    fusible: ClassVar[bool] = False
    #: Whether it is written against `jaxts.backend`, so that small jobs need no compiler.
    supports_numpy: ClassVar[bool] = False
    #: Whether its errors follow lag polynomials, from which roots and a constant can be read.
    has_arma_form: ClassVar[bool] = True
    #: Whether it can `interpolate`.
    has_smoother: ClassVar[bool] = False
    #: Whether a search can end where its forecasts explode, or its variance collapses.
    can_diverge: ClassVar[bool] = True
    #: Whether it has a likelihood with its scale parameter at zero, for which `scale` stands in.
    takes_zero_scale: ClassVar[bool] = False

    @abstractmethod
    def recursion(
        self, params: ParamTree, sample: Sample, method: str, horizon: int = 0
    ) -> Recursion:
        """A filter for the sample, that can run `horizon` steps past its end."""

    def stream(
        self, params: ParamTree, sample: Sample, method: str
    ) -> tuple[Recursion, Presample | None]:
        """`recursion`, for a sample that may go on for ever.

        With a `Presample`, the filter has a row for each of its starts.
        """
        return self.recursion(params, sample, method), None

    def resume(self, params: ParamTree, state: Filter, ratio: Array) -> Filter:
        """A stream's filter, to go on under these parameters. `ratio` is old scale over new."""
        raise NotImplementedError

    def why_no_stream(self, method: str) -> str:
        """What keeps it from having a state of fixed size, if anything does."""
        return "its filter keeps the whole history"

    @property
    def start_reach(self) -> float:
        """How many of the first values a stream must start with, to equal the whole filter."""
        return 0

    def start(self, params: ParamTree, y: Array) -> Filter:
        # The filter for gaps works in levels, and so takes any series as it comes.
        sample = Sample(xp.where(xp.isnan(y), 0, y)[None], ~xp.isnan(y), span(y)[1])
        return self.recursion(params, sample, self.methods[0]).filter

    def predict(self, params: ParamTree, state: Filter) -> tuple[Array, Array]:
        mean, variance, proper = state.predict()
        return mean[0], xp.where(proper, self.scale(params) * variance, xp.inf)

    def update(self, params: ParamTree, state: Filter, value: Array) -> Filter:
        return state.update(xp.asarray(value)[None], True)

    def skip(self, params: ParamTree, state: Filter) -> Filter:
        return state.update(xp.zeros_like(state.predict().mean), False)

    def scale(self, params: ParamTree) -> Array:
        """The unit of the filter's variances."""
        return getattr(params, str(self.layout.scale_name))

    def log_terms(self, params: ParamTree, sample: Sample, method: str) -> Array:
        """(time,) terms of the errors' log-likelihood, and zero for a time that has none."""
        return self.terms_of(params, innovations(self.recursion(params, sample, method)))

    def terms_of(self, params: ParamTree, steps: Innovations) -> Array:
        terms = self.log_term(params)(steps.errors[:, 0], steps.variances)
        return xp.where(steps.counted, terms, 0)

    def log_term(self, params: ParamTree) -> Callable[[Array, Array], Array]:
        """The log density of an error, as a function of it and of the filter's variance."""
        log_density = self.bound_log_density(params)

        # The scale stays apart from the filter's variance, since their product can overflow.
        reciprocal, log_scale = lax.rsqrt(self.scale(params)), xp.log(self.scale(params))

        def term(error: Array, variance: Array) -> Array:
            shock = error * reciprocal * lax.rsqrt(variance)
            return log_density(shock) - (log_scale + xp.log(variance)) / 2

        return term

    def bound_log_density(self, params: ParamTree) -> Callable[[Array], Array]:
        """`shock_log_density`, with any constant computed once and not at every step."""
        return partial(self.shock_log_density, params)

    def moments_ahead(
        self, params: ParamTree, operator: Operator, state: Filter, steps: int
    ) -> tuple[Array, Array, Array | None]:
        """The means of the filter's next values, and the variances of errors and of shocks.

        The errors are those of the levels. The last is None if the shocks have one variance.
        """
        means = generate(state, xp.zeros(steps, self.scale(params).dtype))
        shocks = state.shock_variances(steps) if self.variance_changes else None
        return means, state.error_variances(steps, operator), shocks

    def interpolate(self, params: ParamTree, sample: Sample) -> tuple[Array, Array]:
        """Means and variances, in units of the scale, of a one-column sample's gaps."""
        raise NotImplementedError

    @property
    def component_names(self) -> tuple[str, ...]:
        return ()

    def components(self, params: ParamTree, sample: Sample, filtered: bool) -> tuple[Array, Array]:
        """Their (time, component) means and variances, given all the values or those so far."""
        raise NotImplementedError

    def whitened(self, sample: Sample) -> Whitened:
        return Whitened.by_differences(sample, self.differences)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the regressors that it reads for itself, which get no coefficient."""
        return ()

    def for_regressors(self, regressors: Sequence[str] | int) -> Self:
        """The model for data that have these regressors, or an error if they lack a covariate."""
        return self

    def checked(self) -> Self:
        """The model, after any checks that it needs at each call."""
        return self

    @property
    def least_span(self) -> int:
        """The fewest times from the first value to the last that show all of every season."""
        return 0

    @property
    def needs_positive_data(self) -> bool:
        return False

    @property
    def noise_names(self) -> tuple[str, ...]:
        """The variances that are all zero in an exact fit. With none, it cannot describe one."""
        return self.layout.scale_names

    def has_rolling_filter(self, gaps: bool) -> bool:
        """Whether one pass of the filter gives the forecasts from every origin."""
        return True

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

    def shock_variance(self, params: ParamTree) -> Floats:
        """The unconditional variance of the shocks before they are standardised."""
        return self.scale(params)

    @property
    def has_normal_shocks(self) -> bool:
        return type(self).shock_log_density is Model.shock_log_density

    def shock_quantile(self, params: ParamTree, probability: float) -> Floats | float:
        """A quantile of the standardised shocks, for one set of parameters or each of a batch."""
        return self._shocks.quantile(params, probability)

    def shock_tail(self, params: ParamTree, end: Array) -> Array | float:
        """The expectation of z [z < end]."""
        return self._shocks.partial_moment(params, end, 1)

    def shock_draws(self, params: ParamTree, key: Array, shape: tuple[int, ...]) -> Array:
        """Independent draws of the standardised shocks."""
        return self._shocks.draws(params, key, shape)

    @property
    def _shocks(self) -> Shocks:
        return SHOCKS["normal"]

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
    def periods(self) -> tuple[float, ...]:
        """Those of all its seasons."""
        return (self.period,) if self.period > 1 else ()

    @property
    def seasonal_differences(self) -> int:
        """How often each season must be observed before it can be forecast."""
        return sum(lag > 1 for lag in self.differences.lags)

    @property
    def has_level(self) -> bool:
        """Whether it can take the data at any level."""
        return "mean" in self.layout.trend_names or bool(self.differences.lags)

    @property
    def level_name(self) -> str | None:
        """The trend term, always the first, that gives the differenced series a constant mean."""
        name = "drift" if self.differences.lags else "mean"
        return name if name in self.layout.trend_names else None

    @property
    def level_weight(self) -> int:
        """That mean, where the term's coefficient is 1."""
        return math.prod(self.differences.lags)

    def polynomials(self, sign: int) -> tuple[Polynomial, ...]:
        """The AR blocks for sign -1, the MA blocks for sign 1."""
        return tuple(b for b in self.layout.blocks if isinstance(b, Polynomial) and b.sign == sign)

    def factors(self, params: ParamTree) -> tuple[list[Factor], list[Factor]]:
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

    @property
    def mean_parameters(self) -> tuple[str, ...]:
        """The names of the dynamic coefficients that shape the conditional mean."""
        return tuple(name for block in self.layout.blocks if block.in_mean for name in block.names)

    def holding_back(self, count: int) -> Self:
        """The model whose conditional likelihood has no term for the first `count` values."""
        needed = self._with_hold_back(0).startup("conditional")
        if whole_number("hold_back", count) < needed:
            raise ValueError(f"hold_back is {count}, but {self} needs {needed} values to start.")
        return self._with_hold_back(int(count) if count > needed else 0)

    def check_size(self, length: int, method: str, gaps: bool) -> None:
        """Raise ValueError if the model cannot take such a series."""
        if gaps:
            raise ValueError(f"{self} needs a series with no gaps.")

    def work(self, length: int, method: str, gaps: bool) -> tuple[int, int]:
        """Rough operations for one likelihood, and the numbers its filter holds."""
        return 100 * length, 4 * length

    def _with_hold_back(self, count: int) -> Self:
        return with_fields(self, hold_back=count)


class SearchHints(Model):
    """Where the search for the maximum should start, and what it may meet."""

    #: If set, each coordinate's information in one observation, which spares a pass for a guess.
    typical_information: ClassVar[float | None] = None

    def search_units(self, errors: Sample, held: Array, level: Array, spread: Array) -> PyTree:
        """The origin and the unit of each dynamic coefficient, unless the model is equivariant.

        Args:
            errors: The series less its first regression.
            held: Those that the caller holds, else NaN.
            level: The mean of its whitened values.
            spread: About the size of its one-step errors.
        """
        return self.layout.units(level, spread)

    def to_search(self, units: PyTree, coefficients: Array) -> Array:
        """Dynamic coefficients in those `search_units`, from the caller's."""
        return (coefficients - units[0]) / units[1]

    def from_search(self, units: PyTree, coefficients: Array) -> Array:
        return units[0] + units[1] * coefficients

    def start_statistics(self, values: Array, length: Array) -> PyTree:
        """What `initial_values` needs of the differenced errors, which are zero where unknown."""
        return values[:0]

    def initial_values(self, statistics: PyTree, index: Array, count: int, active: Array) -> Array:
        """The dynamic coefficients of one of `count` starts, the most promising first.

        Coefficients that are not `active` will be held at zero. By default the first
        start is the middle of each block's box, and the others are spread about it.
        """
        frequencies = xp.sqrt(xp.arange(active.size, dtype=active.dtype) + 2)
        spread = 0.9 * xp.sin(xp.asarray(index, active.dtype) * frequencies)
        parts = [block.from_box(spread[where]) for block, where in self.layout.block_slices()]
        return xp.concatenate(parts)

    @property
    def hop_sizes(self) -> Sequence[float]:
        """By how many standard errors to move the mean and search again, if it `has_cusps`."""
        return ()

    def has_cusps(self, coefficients: Array) -> Array | bool:
        """Whether there may be local maxima close by, which differ in the mean."""
        return False

    def restart_counts(self) -> tuple[int, int]:
        """The number of starts in the first round of restarts, and in the second."""
        return 3, 6

    def may_be_multimodal(self, coefficients: Array, count: Array) -> Array | bool:
        """Whether to restart after a joint search's first maximum, on `count` observations."""
        return False

    @property
    def knows_when_to_restart(self) -> bool:
        """Whether `may_be_multimodal` is enough, so a large standard error causes no restart."""
        return False

    def usual_edges(self) -> np.ndarray:
        """The dynamic coefficients whose being on the boundary is no reason to restart."""
        return np.zeros(self.layout.dynamic_size, bool)

    def has_kinks(self, coefficients: Array) -> Array | bool:
        """Whether the likelihood has points with no gradient, at which a maximum may lie."""
        return False

    def start_scale(self, coefficients: Array) -> Array:
        """The scale's free number that goes with a start, for a series of variance 1."""
        return xp.zeros((), coefficients.dtype)

    def scale_from_free(self, number: Array) -> Array:
        return xp.exp(number)

    def scale_on_boundary(self, scale: Array) -> Array:
        """Whether this scale, for a series of variance 1, stands for zero."""
        return xp.bool(False)

    def unidentified(self, coefficients: Array) -> tuple[Array, Array]:
        """Which dynamic coefficients have no meaning at this boundary, and whether the scale."""
        return xp.zeros(coefficients.size, bool), xp.bool(False)

    def round_to_boundary(self, coefficients: Array) -> Array:
        """`Block.round_to_boundary` of all the dynamic coefficients."""
        parts = [
            block.round_to_boundary(coefficients[at]) for block, at in self.layout.block_slices()
        ]
        return xp.concatenate([coefficients[:0], *parts])


class Explanations(Filtering):
    """What a summary and a status message say of the model."""

    def equation(self) -> str:
        """The errors' equation, in u and the shocks a, with the shocks' distribution."""
        return f"u follows {self}"

    def remark(self, params: ParamTree) -> str:
        """What a summary should say of one series' estimates."""
        return ""

    def advice(self, params: ParamTree, at_edge: Collection[str]) -> list[str]:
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


class Family(Explanations, SearchHints):
    """A model that offers all three protocols."""

    def __init_subclass__(cls) -> None:
        """Keep a built-in model's constructor, which `@dataclass` on a subclass would replace."""
        super().__init_subclass__()
        if built_in_base(cls) in (cls, Family) or "__init__" in vars(cls):
            return
        inherited, added = cls.__init__, tuple(inspect.get_annotations(cls))

        @wraps(inherited)
        def initialise(self: Family, *arguments: object, **keywords: object) -> None:
            vars(self).update({name: keywords.pop(name) for name in added if name in keywords})
            inherited(self, *arguments, **keywords)

        cls.__init__ = initialise  # type: ignore[assignment, method-assign]

    @property
    def is_well_scaled(self) -> bool:
        """Whether a search's starts are sure to be of the right order of size."""
        return self.equivariant

    @property
    def hints(self) -> SearchHints:
        return self

    @property
    def public(self) -> Model:
        """The model as its user passed it."""
        return self


class Unscaled(Family):
    """A model with no parameter that scales all its variances, which sees the data's own units."""

    # A parameter's declared units only guide the search, so a wrong one changes no number.
    equivariant = has_arma_form = False

    @property
    def has_level(self) -> bool:
        return True

    def scale(self, params: ParamTree) -> Array:
        return 0 * self.layout.flatten(params)[..., 0] + 1

    def shock_variance(self, params: ParamTree) -> Floats:
        sigma2 = getattr(params, "sigma2", None)
        return np.nan * self.scale(params) if sigma2 is None or self.variance_changes else sigma2

    def polynomials(self, sign: int) -> tuple[Polynomial, ...]:
        # Nothing says how the model uses those that it declares.
        return ()

    def takes_gaps(self, method: str) -> bool:
        return True

    def why_no_stream(self, method: str) -> str:
        return ""

    def check_size(self, length: int, method: str, gaps: bool) -> None:
        pass


def require_arma_form(model: Family, purpose: str) -> Family:
    if not model.has_arma_form:
        raise TypeError(
            f"{purpose} needs the equation of a built-in model in lag polynomials, and {model} "
            "has none."
        )
    return model


def require_smoother(model: Family, purpose: str) -> Family:
    if not model.has_smoother:
        raise TypeError(f"{purpose} is for linear Gaussian models, and {model} is not one.")
    return model


def is_admissible(model: Family, params: ParamTree, method: str = "exact") -> Array:
    """Whether the differenced errors have a distribution: for "exact", a stationary one."""
    vector = model.flatten(params)
    checks = [
        block.admits(vector[where])
        for block, where in model.layout.block_slices()
        if not block.mirrored and (method == "exact" or not block.in_mean)
    ]
    return xp.all(xp.array(checks, bool))


def with_intercept(model: Family, given: dict[str, Values | None], constant: Values) -> ParamTree:
    """The parameters whose mean or drift gives this intercept."""
    name = model.level_name
    if name is None:
        raise ValueError(f"{model} has no constant. Check its trend.")
    if given.get(name) is not None:
        raise TypeError(f"Pass constant or {name}, not both: each decides the other.")
    params = model.layout.params(given | {name: constant})
    factor = intercept_factor(model, model.flatten(params))
    if not is_traced(factor) and (abs(factor) <= 4 * np.finfo(factor.dtype).eps).any():
        raise ValueError(
            f"With an AR root at 1, no {name} gives that constant. Use a difference instead."
        )
    return params._replace(**{name: getattr(params, name) / factor})


@follows_arguments
def intercept_factor(model: Family, vector: Floats) -> Floats:
    """The intercept that a mean or a drift of 1 gives."""
    factor = xp.full(vector.shape[:-1], model.level_weight, vector.dtype)
    for block, where in model.layout.block_slices():
        if block in model.polynomials(-1):
            factor = factor * (1 - vector[..., where].sum(axis=-1))
    return factor


@follows_arguments
def intercept_gradient(model: Family, vector: Floats) -> Floats:
    """The intercept's derivatives. It is linear in each parameter, so differences are exact."""
    if model.level_name is None:
        return 0 * vector

    def intercept(vector: Floats) -> Floats:
        return intercept_factor(model, vector) * vector[..., model.layout.dynamic_size]

    derivatives = [
        intercept(xp.where(place, 1, vector)) - intercept(xp.where(place, 0, vector))
        for place in np.eye(vector.shape[-1], dtype=bool)
    ]
    return xp.stack(derivatives, axis=-1)
