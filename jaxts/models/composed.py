"""Models that join an ARIMA mean to any distribution of shocks."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jax import Array

from jaxts.annotations import ParamTree, PyTree, Values
from jaxts.arguments import one_of
from jaxts.backend import xp
from jaxts.filters.arma import Conditional
from jaxts.filters.differencing import Differences
from jaxts.filters.scans import Filter, Recursion, with_coefficients
from jaxts.filters.volatility import (
    ConditionalKalman,
)
from jaxts.models.arima import ARIMA, Order
from jaxts.models.blocks import VARIANCE, Block
from jaxts.models.custom import overridden
from jaxts.models.family import Family, with_intercept
from jaxts.models.layout import Layout
from jaxts.models.sample import Sample
from jaxts.models.shocks import SHOCKS, Shocks

MeanFilter = Conditional | ConditionalKalman | None


class Composed(Family):
    """An ARIMA regression whose shocks have one of `SHOCKS`, by the conditional likelihood."""

    mean: ARIMA
    shocks: str

    methods = ("conditional",)
    fusible = True
    burn_in = 2_000

    @property
    def trend(self) -> str:
        return self.mean.trend

    @property
    def differences(self) -> Differences:
        return self.mean.differences

    @property
    def has_normal_shocks(self) -> bool:
        return self.shocks == "normal"

    @property
    def has_mean_filter(self) -> bool:
        """Whether the errors are other than the values less their regression."""
        return bool(self.mean.layout.blocks or self.startup("conditional"))

    def params(self, *, constant: Values | None = None, **given: Values | None) -> ParamTree:
        """Make the parameters for the pure functions.

        Args:
            constant: The mean equation's intercept, in place of `mean` or `drift`.
            **given: Values by field. Coefficients left out are 0, but nu is 8, delta is 2, and
                sigma2 and omega are 1, or for `EGARCH` 0.

        Returns:
            A pytree of arrays. Leading axes are broadcast, which gives a batch.

        Examples:
            >>> import jaxts as jt
            >>> jt.GARCH().params(omega=0.1, alpha=0.1, beta=0.8).beta
            array([0.8])
        """
        given |= {name: x for name, x in self._defaults.items() if given.get(name) is None}
        if constant is None:
            return self.layout.params(given)
        return with_intercept(self, given, constant)

    def resume(self, params: ParamTree, state: Filter, ratio: Array) -> Filter:
        sample = Sample.empty(ratio.dtype, gaps=isinstance(state, ConditionalKalman))
        fresh, _ = self.mean_filter(params, sample)
        return state if fresh is None else with_coefficients(state, fresh)

    def why_no_stream(self, method: str) -> str:
        return ""

    def takes_gaps(self, method: str) -> bool:
        return True

    def check_size(self, length: int, method: str, gaps: bool) -> None:
        self.mean.check_size(length, method, gaps)

    def shock_log_density(self, params: ParamTree, shocks: Array) -> Array:
        return self.bound_log_density(params)(shocks)

    def bound_log_density(self, params: ParamTree) -> Callable[[Array], Array]:
        return self._shocks.log_density(params)

    def start_statistics(self, values: Array, length: Array) -> PyTree:
        return self.mean.start_statistics(values, length)

    def initial_values(self, statistics: PyTree, index: Array, count: int, active: Array) -> Array:
        of_shocks = np.tile([x[1] for x in self._shocks.parameters.values()], (count, 1))
        own = xp.asarray(np.hstack([self._starts(count), of_shocks]), active.dtype)[index]
        if not (size := self.mean.layout.dynamic_size):
            return own
        mean = self.mean.initial_values(statistics, index, count, active[:size])
        return xp.concatenate([mean, own])

    def restart_counts(self) -> tuple[int, int]:
        return self.mean.restart_counts()

    def advice(self, params: ParamTree, at_edge: Collection[str]) -> list[str]:
        return super().advice(params, at_edge) + self._shocks.advice(params, at_edge)

    def equation(self) -> str:
        shocks = self._shocks.formula.format("h" if self.variance_changes else "sigma2")
        return self.mean.equation().replace("N(0, sigma2)", shocks)

    def work(self, length: int, method: str, gaps: bool) -> tuple[int, int]:
        operations, size = self.mean.work(length, method, gaps)
        return 2 * operations, size + 4 * length

    @property
    def _shocks(self) -> Shocks:
        return SHOCKS[self.shocks]

    @property
    def _defaults(self) -> dict[str, float]:
        return {name: x[2] for name, x in self._shocks.parameters.items()}

    def _join(self, mean: ARIMA, shocks: str) -> None:
        """For a constructor."""
        if isinstance(mean, HeavyTailedARIMA):
            raise TypeError(f'Pass shocks="{mean.shocks}" to the model, and not to its mean.')
        if not isinstance(mean, ARIMA):
            raise TypeError(f"mean must be an ARIMA, such as ARIMA((1, 0, 0)), not {mean!r}.")
        if overridden(type(mean)):
            raise TypeError(f"mean must be a plain ARIMA, but {type(mean).__name__} overrides it.")
        one_of("shocks", shocks, tuple(SHOCKS))
        vars(self).update(mean=mean, shocks=shocks, hold_back=mean.hold_back)

    def _around(self, blocks: Sequence[Block]) -> dict[str, Block]:
        """The mean's parameters, these, and the shocks'."""
        of_shocks = (x[0] for x in self._shocks.parameters.values())
        return {block.field: block for block in (*self.mean.layout.blocks, *blocks, *of_shocks)}

    def _starts(self, count: int) -> np.ndarray:
        """(start, coefficient) for those between the mean's and the shocks'."""
        return np.zeros((count, 0))

    def _with_shocks(self, name: str) -> str:
        return name if self.has_normal_shocks else f"{name}, {self._shocks.title} shocks"

    def mean_filter(self, params: ParamTree, sample: Sample) -> tuple[MeanFilter, Differences]:
        """The filter that gives the errors, if they need one, and the differences before it."""
        startup = self.startup("conditional")
        factors, wait = self.factors(params), startup - self.differences.order
        if sample.observed is not None and self.has_mean_filter:
            start = ConditionalKalman.start(*factors, self.differences, sample.columns, startup)
            return start, Differences()
        if self.mean.layout.blocks or wait:
            return Conditional.start(*factors, sample.columns, wait), self.differences
        return None, self.differences


@dataclass(frozen=True, init=False)
class HeavyTailedARIMA(Composed):
    """What `ARIMA` makes if its shocks are not normal. They have the one variance sigma2."""

    mean: ARIMA
    shocks: str

    supports_numpy = True

    def __init__(self, mean: ARIMA, shocks: str) -> None:
        self._join(mean, shocks)

    def __str__(self) -> str:
        return self._with_shocks(str(self.mean))

    @property
    def order(self) -> tuple[Order, int, Order]:
        return self.mean.order

    @property
    def seasonal(self) -> tuple[Order, int, Order, int] | None:
        return self.mean.seasonal

    @cached_property
    def parameters(self) -> dict[str, Block]:
        return self._around(()) | {"sigma2": VARIANCE}

    @cached_property
    def layout(self) -> Layout:
        blocks = tuple(self._around(()).values())
        return replace(self.mean.layout, title=str(self), blocks=blocks)

    def recursion(
        self, params: ParamTree, sample: Sample, method: str, horizon: int = 0
    ) -> Recursion:
        start, differences = self.mean_filter(params, sample)
        if start is None and sample.observed is not None:
            start = ConditionalKalman.start([], [], differences, sample.columns, 0)
        return sample.recursion(start or Conditional.start([], [], sample.columns, 0), differences)
