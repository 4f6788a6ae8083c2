"""Running any `Model` through its public methods alone, once they have been checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxts.annotations import Floats, ParamTree, PyTree
from jaxts.backend import choose, lifetime
from jaxts.filters.differencing import Differences, Operator
from jaxts.filters.linalg import with_rank
from jaxts.filters.scans import Filter, Prediction, Recursion
from jaxts.models import contract, shocks
from jaxts.models.blocks import Block
from jaxts.models.family import Family, SearchHints, Unscaled
from jaxts.models.layout import Layout
from jaxts.models.model import Model, built_in_base, with_fields
from jaxts.models.sample import Sample
from jaxts.models.shocks import PATHS
from jaxts.precision import in_callers_precision

# What a simulation with no data starts from: a series of mean 0 and variance 1, that begins at 0.
_STAND_IN = 2**0.5 * np.sin(np.arange(512) * np.pi / 2).round()


def check_model(model: object) -> Family:
    """A built-in model as it is, and any other as a `Custom`. What is no model is refused."""
    if not isinstance(model, Model):
        is_class = isinstance(model, type) and issubclass(model, Model)
        what = "its class: call that" if is_class else f"a {type(model).__name__}"
        raise TypeError(
            f"The first argument must be a model, such as jt.ARIMA((1, 0, 1)), not {what}."
        )
    contract.check_names(type(model))
    if isinstance(model, Family) and not overridden(type(model)):
        return model.checked()
    if isinstance(model, Family) and model.covariates:
        raise TypeError(f"{type(model).__name__} overrides a model that reads regressors.")
    return Custom(model, contract.traits_of(model))


def overridden(kind: type[Family]) -> frozenset[str]:
    """The parts of the interface that a subclass of a built-in model changes.

    No shortcut of the built-in model holds for such a class. One that changes anything else
    is refused, since some path would ignore that.
    """
    built_in = built_in_base(kind)
    if built_in is kind:
        return frozenset()
    own = {name for x in kind.__mro__ if x not in built_in.__mro__ for name in vars(x)}
    changed = {name for name in own if hasattr(built_in, name) and not name.startswith("_")}
    if private := changed - {*contract.INTERFACE, "hold_back"}:
        raise TypeError(
            f"{kind.__name__} overrides {min(private)}, which is no part of the interface of "
            f"{built_in.__name__}. A subclass may override {', '.join(contract.INTERFACE)}, "
            "and add a forecast."
        )
    return frozenset(own & {*contract.INTERFACE, "forecast"})


@register_dataclass
@dataclass(frozen=True)
class _ModelFilter(Filter):
    """A model's own state as a filter of one column, whose variances are in the data's units.

    Attributes:
        wait: How many more values are held back, or None if every prediction counts.
    """

    model: Model = field(metadata={"static": True})
    params: ParamTree
    state: PyTree
    wait: Array | None

    def predict(self) -> Prediction:
        dtype = jax.tree.leaves(self.params)[0].dtype
        mean, variance = (
            jnp.asarray(x, dtype) for x in self.model.predict(self.params, self.state)
        )
        if self.wait is None:
            return Prediction(mean[None], variance)
        proper = (self.wait <= 0) & (variance != jnp.inf)
        return Prediction(mean[None], jnp.where(proper, variance, 1), proper)

    def update(self, value: Array, observed: Array | bool) -> Self:
        state = self._like_state(self.model.update(self.params, self.state, value[0]))
        if observed is not True:
            skipped = self._like_state(self.model.skip(self.params, self.state))
            state = choose(observed, state, skipped)
        return replace(self, state=state, wait=None if self.wait is None else self.wait - 1)

    def shock_variances(self, steps: int) -> Array:
        """Those along the expected state, which are close enough to judge a fit by."""
        return self.error_variances(steps, Differences())

    def _like_state(self, state: PyTree) -> PyTree:
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, self.state)


@dataclass(frozen=True)
class Custom(Unscaled):
    """A user's model, or a built-in one with part of its interface overridden."""

    model: Model
    traits: contract.Traits

    def __str__(self) -> str:
        kind = type(self.model)
        is_borrowed = self._parent is not None and kind.__str__.__module__.startswith("jaxts.")
        return f"{kind.__name__}, from {self.model}" if is_borrowed else str(self.model)

    @property
    def public(self) -> Model:
        return self.model

    @property
    def parameters(self) -> Mapping[str, Block]:
        return self.model.parameters

    @cached_property
    def layout(self) -> Layout:
        return replace(self.model.layout, blocks=self.traits.blocks)

    @property
    def methods(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._parent.methods[:1] if self._parent else ("conditional",)

    @property
    def burn_in(self) -> int:  # type: ignore[override]
        return self._parent.burn_in if self._parent else 0

    @property
    def variance_changes(self) -> bool:  # type: ignore[override]
        return self.traits.variance_changes

    @property
    def fusible(self) -> bool:  # type: ignore[override]
        return self.traits.is_elementwise

    @property
    def mean_parameters(self) -> tuple[str, ...]:
        return self.traits.mean_parameters

    @property
    def differences(self) -> Differences:
        return self._parent.differences if self._parent else Differences()

    @property
    def period(self) -> int:
        period = getattr(self.model, "period", 1)
        return period if isinstance(period, int) and period > 0 else 1

    @property
    def has_level(self) -> bool:
        return self._parent is None or self._parent.has_level

    @property
    def needs_positive_data(self) -> bool:
        return self._parent is not None and self._parent.needs_positive_data

    @property
    def hints(self) -> SearchHints:
        is_inherited = self._parent and "parameters" not in overridden(type(self._parent))
        return self._parent if self._parent and is_inherited else self

    def recursion(
        self, params: ParamTree, sample: Sample, method: str, horizon: int = 0
    ) -> Recursion:
        params, dtype = jax.tree.map(jnp.asarray, params), sample.columns.dtype
        has_data = sample.columns.size > 0
        y = jnp.asarray(_STAND_IN, dtype)
        if has_data:
            y = jnp.where(sample.mask(), sample.columns[0], jnp.nan)
            # What is never counted must still be a value that the model can take.
            sample = sample._replace(columns=jnp.where(sample.mask(), sample.columns, y[0]))
        padded = jnp.pad(y, (0, horizon), constant_values=jnp.nan)
        wait = jnp.int32(self.model.hold_back) if self.startup(method) else None
        start = _ModelFilter(self.model, params, contract.start(self.model, params, padded), wait)
        if not has_data:
            start = lax.fori_loop(
                0, self.startup(method), lambda _, x: x.update(jnp.zeros(1, dtype), True), start
            )
        return sample.recursion(start)

    def resume(self, params: ParamTree, state: Filter, ratio: Array) -> Filter:
        assert isinstance(state, _ModelFilter)
        own = state.state
        if (parent := self._parent) and isinstance(own, Filter):
            own = parent.resume(params, own, parent.scale(state.params) / parent.scale(params))
        return replace(state, params=params, state=own)

    def why_no_stream(self, method: str) -> str:
        return "" if self.traits.has_fixed_size else "the size of its state depends on the series'"

    @property
    def start_reach(self) -> float:
        return self.traits.start_reach

    def shock_log_density(self, params: ParamTree, shocks: Array) -> Array:
        return self.model.shock_log_density(params, shocks)

    def shock_quantile(self, params: ParamTree, probability: float) -> Floats | float:
        if self.has_normal_shocks:
            return super().shock_quantile(params, probability)
        vectors = self.layout.flatten(params)
        return in_callers_precision(
            lifetime.jit(Custom._quantile_of_each, self), vectors, probability
        )

    def shock_tail(self, params: ParamTree, end: Array) -> Array | float:
        if self.has_normal_shocks:
            return super().shock_tail(params, end)
        return shocks.partial_moment(self.bound_log_density(params), end, 1)

    def shock_draws(self, params: ParamTree, key: Array, shape: tuple[int, ...]) -> Array:
        if self.has_normal_shocks:
            return super().shock_draws(params, key, shape)
        vectors = self.layout.flatten(params)
        quantiles = jnp.vectorize(self._quantiles, signature="(k),(n)->(n)")
        return quantiles(
            with_rank(vectors, len(shape)), jax.random.uniform(key, shape, vectors.dtype)
        )

    def moments_ahead(
        self, params: ParamTree, operator: Operator, state: Filter, steps: int
    ) -> tuple[Array, Array, Array | None]:
        assert isinstance(state, _ModelFilter)
        means, variances, shock_variances = self._simulated_moments(state, steps)
        if hasattr(self.model, "forecast"):
            closed_form = self.model.forecast(state.params, state.state, steps)
            means, variances = (jnp.asarray(x, means.dtype) for x in closed_form)
        return means, variances, shock_variances if self.variance_changes else None

    def has_rolling_filter(self, gaps: bool) -> bool:
        # `start` may look at the whole series.
        return False

    def startup(self, method: str) -> int:
        return max(self.traits.startup, self.model.hold_back)

    def may_be_multimodal(self, coefficients: Array, count: Array) -> bool:
        return True

    def check_size(self, length: int, method: str, gaps: bool) -> None:
        try:
            if self._parent:
                self._parent.check_size(length, method, gaps=True)
        except ValueError as error:
            raise ValueError(f"{self} always runs the filter for gaps. {error}") from None

    def work(self, length: int, method: str, gaps: bool) -> tuple[int, int]:
        operations, size = self._parent.work(length, method, True) if self._parent else (0, 0)
        return operations + 30 * length, size + 4 * length + PATHS

    @property
    def _parent(self) -> Family | None:
        """The model, if it derives from a built-in one."""
        return self.model if isinstance(self.model, Family) else None

    @property
    def has_normal_shocks(self) -> bool:
        return type(self.model).shock_log_density is Model.shock_log_density

    def _with_hold_back(self, count: int) -> Self:
        return replace(self, model=with_fields(self.model, hold_back=count))

    def _quantiles(self, vector: Array, probabilities: Array) -> Array:
        if self.has_normal_shocks:
            return jax.scipy.special.ndtri(probabilities)
        return shocks.quantiles(self.bound_log_density(self.unflatten(vector)), probabilities)

    def _quantile_of_each(self, vectors: Array, probability: Array) -> Array:
        rows = vectors.reshape(-1, vectors.shape[-1])
        one: Callable[[Array], Array] = partial(self._quantiles, probabilities=probability)
        return lax.map(one, rows).reshape(vectors.shape[:-1])

    def _simulated_moments(self, state: _ModelFilter, steps: int) -> tuple[Array, Array, Array]:
        """Averages of each path's own predictions, so that the first step is exact.

        At every step the paths share out the same evenly spaced quantiles, in mirrored pairs.
        So a linear model's means are exact too, if its shocks are symmetric.
        """
        vector = self.layout.flatten(state.params)
        grid = shocks.even_grid(partial(self._quantiles, vector), vector.dtype)

        def step(states: PyTree, time: Array) -> tuple[PyTree, tuple[Array, Array, Array]]:
            def one(own: PyTree, shock: Array) -> tuple[PyTree, Prediction]:
                wait = None if state.wait is None else state.wait - time
                before = replace(state, state=own, wait=wait)
                mean, variance, proper = prediction = before.predict()
                return before.update(mean + jnp.sqrt(variance) * shock, proper).state, prediction

            states, (means, variances, proper) = jax.vmap(one)(states, grid[shocks.shuffled(time)])
            deviations, known = means[:, 0] - means[0, 0], jnp.all(proper)
            mean = jnp.where(known, means[0, 0] + deviations.mean(), jnp.nan)
            variance = jnp.where(known, variances.mean(), jnp.inf)
            return states, (mean, deviations.var() + variance, variance)

        states = jax.tree.map(lambda x: jnp.broadcast_to(x, (PATHS, *x.shape)), state.state)
        return lax.scan(step, states, jnp.arange(steps, dtype=jnp.int32))[1]
