"""The long-memory ARFIMA model."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import ParamTree
from jaxts.arguments import checks_keywords, one_of, whole_number
from jaxts.filters import long_memory
from jaxts.filters.autocovariances import filter_autocovariance
from jaxts.filters.differencing import FractionalDifference
from jaxts.filters.long_memory import fractional_autocovariance
from jaxts.filters.polynomials import degree, expand
from jaxts.filters.scans import Filter, Recursion
from jaxts.models import starts
from jaxts.models.arima import (
    ARIMA,
    MAX_COEFFICIENTS,
    TRENDS,
    Lags,
    Order,
    lag_order,
    lags_of,
    order_text,
)
from jaxts.models.blocks import VARIANCE, Block, Interval
from jaxts.models.gaussian import LinearGaussian
from jaxts.models.layout import trend_text
from jaxts.models.sample import Sample

MAX_EXACT_LENGTH = 20_000
MAX_LENGTH_WITH_GAPS = 1_500

_D_GRID = np.linspace(-0.45, 0.45, 19)


@dataclass(frozen=True, init=False)
class ARFIMA(LinearGaussian):
    """A regression with stationary long-memory errors.

        y = mean + drift t + x'beta + u,
        phi(B) (1 - B)^d u = theta(B) a,    -0.5 < d < 0.5.

    The exact likelihood takes time quadratic in the length. For long series,
    `method="conditional"` differences by the FFT and takes earlier values as zero.

    Args:
        p: The AR order, or a tuple of lags.
        q: The MA order, or a tuple of lags.
        trend: "n", "c" for a mean, "t" for a drift, or "ct".

    Examples:
        >>> print(ARFIMA(1, 0))
        ARFIMA(1,d,0) with mean
    """

    p: Order
    q: Order
    trend: str

    @checks_keywords
    def __init__(self, p: Lags = 0, q: Lags = 0, trend: str = "c") -> None:
        one_of("trend", trend, TRENDS)
        object.__setattr__(self, "trend", trend)
        object.__setattr__(self, "p", lag_order("p", p))
        object.__setattr__(self, "q", lag_order("q", q))
        whole_number("The longest AR lag", max(lags_of(self.p), default=0), most=MAX_COEFFICIENTS)
        whole_number("The number of coefficients", self.layout.dynamic_size, most=MAX_COEFFICIENTS)

    @cached_property
    def _arma(self) -> ARIMA:
        arma = ARIMA((self.p, 0, self.q), trend=self.trend)
        return arma.holding_back(self.hold_back) if self.hold_back else arma

    def __str__(self) -> str:
        orders = order_text(self.p)[1:-2], order_text(self.q)[1:-2]
        return f"ARFIMA({orders[0]},d,{orders[1]}){trend_text(self.trend)}"

    @cached_property
    def parameters(self) -> dict[str, Block]:
        polynomials = {block.field: block for block in self._arma.layout.blocks}
        return {**polynomials, "d": Interval("d", -0.5, 0.5, margin=0.02), "sigma2": VARIANCE}

    def has_rolling_filter(self, gaps: bool) -> bool:
        # The filter for gaps is made for the whole sample's pattern of them.
        return not gaps

    def integration(self, params: ParamTree) -> FractionalDifference:
        return FractionalDifference(params.d)

    def recursion(
        self, params: ParamTree, sample: Sample, method: str, horizon: int = 0
    ) -> Recursion:
        if method == "conditional":
            arma = self._arma.recursion(params, sample, method)
            return arma._replace(operator=self.integration(params))
        size = sample.columns.shape[1] + horizon
        gamma = self.autocovariance(params, size)
        start: Filter
        if sample.observed is None:
            start = long_memory.DurbinLevinson.start(gamma, sample.columns)
        else:
            inside = jnp.arange(size, dtype=sample.length.dtype) < sample.length
            missing = inside & ~jnp.pad(sample.observed, (0, horizon))
            start = long_memory.Cholesky.start(gamma, sample.columns, missing)
        return sample.recursion(start)

    def autocovariance(self, params: ParamTree, lags: int) -> Array:
        ar, ma = self.factors(params)
        gamma = fractional_autocovariance(expand(ar, params.d.dtype), params.d, lags + degree(ma))
        return filter_autocovariance(ma, gamma)

    def power(self, params: ParamTree, frequencies: Array | np.ndarray) -> Array:
        gain = jnp.abs(2 * jnp.sin(jnp.asarray(frequencies, params.d.dtype) / 2))
        return self._arma.power(params, frequencies) * gain ** (-2 * params.d)

    def start_statistics(self, values: Array, length: Array) -> tuple[list[Array], Array]:
        """For each d on a grid: the ARMA statistics, and the error variance that they leave."""

        def at(d: Array) -> tuple[list[Array], Array]:
            inside = jnp.arange(values.size, dtype=length.dtype) < length
            x = jnp.where(inside, FractionalDifference(d).apply(values), 0)
            moments = self._arma.start_statistics(x, length)
            return moments, jnp.sum(x**2) * (starts.unexplained(moments[0]) if moments else 1)

        return jax.lax.map(at, jnp.asarray(_D_GRID, values.dtype))

    def initial_values(
        self, statistics: tuple[list[Array], Array], index: Array, count: int, active: Array
    ) -> Array:
        # An AR root near 1 can stand in for d, so the next starts are at the extremes.
        moments, variances = statistics
        choices = jnp.array([jnp.argmin(variances), 1, _D_GRID.size - 2, _D_GRID.size // 2])
        choice = choices[jnp.minimum(index, 3)]
        d = jnp.asarray(_D_GRID, variances.dtype)[choice][None]
        if not moments:
            return d
        arma = self._arma.initial_values(
            [moments[0][choice]], jnp.maximum(index - 2, 0), count, active[:-1]
        )
        return jnp.concatenate([arma, d])

    def restart_counts(self) -> tuple[int, int]:
        first, second = self._arma.restart_counts()
        return (first + 2, second + 2) if self._arma.layout.blocks else (1, 1)

    def check_size(self, length: int, method: str, gaps: bool) -> None:
        if gaps and length > MAX_LENGTH_WITH_GAPS:
            raise ValueError(
                f"With gaps, ARFIMA takes at most {MAX_LENGTH_WITH_GAPS:,} points, not {length:,}. "
                "Use a stretch with no gaps, or fill them first with an ARIMA fit's smooth()."
            )
        if method == "exact" and length > MAX_EXACT_LENGTH:
            raise ValueError(
                f"The exact ARFIMA method takes at most {MAX_EXACT_LENGTH:,} points, not "
                f'{length:,}. Fit with method="conditional", which uses the FFT.'
            )

    def work(self, length: int, method: str, gaps: bool) -> tuple[int, int]:
        if method == "conditional":
            return 100 * length, 16 * length
        if gaps:
            return length**3 // 8, 4 * length**2
        return 2 * length * min(length, 2048), 16 * length

    def advice(self, params: ParamTree, at_edge: Collection[str]) -> list[str]:
        sentences = super().advice(params, at_edge)
        if "d" in at_edge and params.d > 0:
            sentences.append(
                "With d near 0.5, difference the series and fit again: its d is 1 more than the "
                "differences'."
            )
        elif "d" in at_edge:
            sentences.append("A d near -0.5 is what one difference too many leaves.")
        return sentences

    def equation(self) -> str:
        left, right = self._arma.equation().split("u =")
        return f"{left.strip()}(1 - B)^d u ={right}"
