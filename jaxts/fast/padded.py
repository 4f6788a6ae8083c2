"""One ARMA model with room for all the everyday ones, whose period is data.

A smaller model is this one with zeros held in the lags that it lacks. It exists only
inside a kernel, which thus serves every order.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxts.annotations import Floats, PerSeries
from jaxts.fast.impulses import MOST_GAPS, Impulses, integrated
from jaxts.fast.loops import early_stopping_totals
from jaxts.filters.arma import Conditional, Exact
from jaxts.filters.autocovariances import arma_autocovariance
from jaxts.filters.polynomials import Factor, resize, squared_gain
from jaxts.filters.scans import Filter, Recursion, Totals
from jaxts.models.arima import lags_of
from jaxts.models.blocks import VARIANCE, Block, Polynomial
from jaxts.models.gaussian import LinearGaussian, whittle_frequencies, whittle_size
from jaxts.models.layout import Params
from jaxts.models.sample import Sample

ORDERS = {"ar": 16, "ma": 16, "sar": 2, "sma": 2}
#: The columns that most samples have, which get a loop of their own.
FEW_COLUMNS = 2


class Sizes(NamedTuple):
    """What a padded model is told of the series' own, at run time.

    Attributes:
        period: The season's length.
        columns: How many of a sample's columns are used.
        wait: How many values the conditional likelihood takes as given.
        frequencies: The size of Whittle's grid.
    """

    period: PerSeries
    columns: PerSeries
    wait: PerSeries
    frequencies: PerSeries


@dataclass(frozen=True, eq=False)
class PaddedARMA(LinearGaussian):
    """Its samples are differenced already, and their unused columns come first.

    Attributes:
        state_size: No longer lag may have a coefficient.
    """

    state_size: int
    sizes: Sizes

    trend = "n"

    def __str__(self) -> str:
        return "A padded ARMA model"

    @cached_property
    def parameters(self) -> dict[str, Block]:
        periods = {"ar": 1, "ma": 1, "sar": self.sizes.period, "sma": self.sizes.period}
        return {
            name: Polynomial(name, lags_of(order), -1 if "ar" in name else 1, periods[name])
            for name, order in ORDERS.items()
        } | {"sigma2": VARIANCE}

    def factors(self, params: Params) -> tuple[list[Factor], list[Factor]]:
        size = self.state_size + 1

        def product(regular: Array, seasonal: Array) -> list[Factor]:
            dense = resize(jnp.pad(regular, (1, 0), constant_values=1), size)
            padded = jnp.pad(dense, (size, 0))
            for seasons, weight in enumerate(seasonal, 1):
                start = jnp.maximum(size - seasons * self.sizes.period, 0)
                dense += weight * lax.dynamic_slice_in_dim(padded, start, size)
            return [Factor(lags_of(self.state_size), dense[1:])]

        return product(-params.ar, -params.sar), product(params.ma, params.sma)

    def recursion(self, params: Params, sample: Sample, method: str, horizon: int = 0) -> Recursion:
        start: Filter
        if method == "exact":
            start = Exact.start(*self.factors(params), sample.columns)
        else:
            start = Conditional.start(*self.factors(params), sample.columns, self.sizes.wait)
        return sample.recursion(start)

    def used_totals(self, recursion: Recursion, impulses: Impulses | None) -> Totals:
        """The totals, by a loop that leaves out the unused columns if most are."""
        width = len(recursion.columns)

        def of_last(count: int) -> Totals:
            sums = early_stopping_totals(
                jax.tree.map(lambda x: x[-count:] if x.ndim == 2 else x, recursion)
            )
            return sums._replace(gram=jnp.pad(sums.gram, (width - count, 0)))

        if impulses is not None:
            # Its columns are vectorised, so a loop for few would not repay its compilation.
            return integrated(recursion, impulses, (4, MOST_GAPS))
        if width <= FEW_COLUMNS:
            return of_last(width)
        few = self.sizes.columns <= FEW_COLUMNS
        return lax.cond(few, partial(of_last, FEW_COLUMNS), partial(of_last, width))

    def autocovariance(self, params: Params, lags: int) -> Array:
        return arma_autocovariance(*self.factors(params), lags, params.sigma2.dtype)

    def power(self, params: Params, frequencies: Floats) -> Array:
        power = jnp.ones_like(frequencies)
        for block in self.polynomials(-1) + self.polynomials(1):
            factor = Factor(block.lags, block.sign * getattr(params, block.field))
            power *= (
                squared_gain([factor], frequencies * jnp.asarray(block.period, float)) ** block.sign
            )
        return power

    def _whittle_grid(self, coordinates: int) -> tuple[Floats, Array]:
        index = np.arange(whittle_size(coordinates), dtype=float)
        size = self.sizes.frequencies.astype(float)
        return whittle_frequencies(index, size), jnp.where(index < size, 1 / size, 0)
