"""The seasonal ARIMA model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array

from jaxts.arguments import one_of, whole_number
from jaxts.backend import compiler, xp
from jaxts.models import starts
from jaxts.models.blocks import Block, Polynomial
from jaxts.models.gaussian import LinearGaussian
from jaxts.models.lags import (
    MAX_COEFFICIENTS,
    MAX_STATE,
    TRENDS,
    Order,
    lag_order,
    lag_text,
    lags_of,
    order_text,
    polynomial_text,
)
from jaxts.models.params import Params
from jaxts.models.sample import Sample
from jaxts.recursions import kalman, parallel, two_pass
from jaxts.recursions.arma import Chandrasekhar, Conditional, arma_autocovariance
from jaxts.recursions.differencing import Differences
from jaxts.recursions.filtering import Filter, Recursion, Totals
from jaxts.recursions.polynomials import squared_gain
from jaxts.recursions.segments import segmented_totals
from jaxts.spelling import checks_keywords

MAX_STATE_WITH_GAPS = 400
# The likelihoods that are parallel in time invert matrices of the state's size: one for a
# complete series, and one for each segment of a series with gaps.
_MAX_PARALLEL_STATE, _MAX_SEGMENTED_STATE = 200, 32
# Past these, the two passes' sums spill from the registers and take long to compile.
_MAX_TWO_PASS_STATE, _MAX_TWO_PASS_COLUMNS = 3, 6


@dataclass(frozen=True, init=False)
class ARIMA(LinearGaussian):
    """A regression with seasonal ARIMA errors.

        y = mean + drift t + x'beta + u,
        phi(B) Phi(B^s) (1 - B)^d (1 - B^s)^D u = theta(B) Theta(B^s) a,

    where phi(B) = 1 - ar1 B - ... and theta(B) = 1 + ma1 B + ....

    Args:
        order: (p, d, q). An AR or MA order may be a tuple of lags.
        seasonal: (P, D, Q, s), with lags counted in seasons.
        trend: "n" for none, "c" for a mean, "t" for a drift or "ct" for both.
            After two differences, "q" gives them a constant: its term is drift t^2 / 2.
            By default "c" without differencing, else "n".

    >>> print(ARIMA((0, 1, 1), (0, 1, 1, 12)))
    ARIMA(0,1,1)(0,1,1)[12]
    >>> ARIMA((0, 0, (1, 3, 9))).names()
    ('ma1', 'ma3', 'ma9', 'mean', 'sigma2')
    """

    order: tuple[Order, int, Order]
    seasonal: tuple[Order, int, Order, int] | None
    trend: str

    fusible = True
    portable = True

    @checks_keywords
    def __init__(self, order: Any, seasonal: Any = None, trend: str | None = None) -> None:
        p, d, q = _unpack("order", order, "(p, d, q)")
        order = lag_order("p", p), whole_number("The order d", d, most=4), lag_order("q", q)
        if seasonal is not None:
            p, d, q, period = _unpack("seasonal", seasonal, "(P, D, Q, period)")
            seasonal = lag_order("P", p), whole_number("The order D", d, most=2), lag_order("Q", q)
            seasonal = (
                (*seasonal, whole_number("The seasonal period", period, 2, MAX_STATE))
                if any(seasonal)
                else None
            )
        object.__setattr__(self, "order", order)
        object.__setattr__(self, "seasonal", seasonal)
        differences = len(self.differences.lags)
        trend = ("n" if differences else "c") if trend is None else trend
        _check_trend(trend, differences)
        object.__setattr__(self, "trend", trend)
        whole_number("The number of AR and MA coefficients", self.dynamic_size, 0, MAX_COEFFICIENTS)
        whole_number("The longest lag, differences included,", self.state_size(True), 0, MAX_STATE)

    def __str__(self) -> str:
        text = "ARIMA" + order_text(*self.order)
        if self.seasonal:
            text += f"{order_text(*self.seasonal[:3])}[{self.seasonal[3]}]"
        return text + self.trend_text

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(
            Polynomial(prefix + field, lags_of(order), sign, period)
            for prefix, p, _, q, period in self._parts()
            for field, order, sign in (("ar", p, -1), ("ma", q, 1))
            if order
        )

    @cached_property
    def differences(self) -> Differences:
        return Differences(tuple(part[4] for part in self._parts() for _ in range(part[2])))

    def recursion(self, params: Params, sample: Sample, method: str, horizon: int = 0) -> Recursion:
        ar, ma = self.factors(params)
        start: Filter
        if sample.observed is not None:
            start = kalman.Kalman.start(ar, ma, self.differences, sample.columns)
            return Recursion(start, Differences(), *sample)
        if method == "exact":
            start = Chandrasekhar.start(ar, ma, sample.columns)
        else:
            wait = self.startup(method) - self.differences.order
            start = Conditional.start(ar, ma, sample.columns, wait)
        return Recursion(start, self.differences, *sample)

    def interpolate(self, params: Params, sample: Sample) -> tuple[Array, Array]:
        start = kalman.Kalman.start(*self.factors(params), self.differences, sample.columns)
        return kalman.smooth(start, self.differences, sample.columns[0], sample.mask())

    def autocovariance(self, params: Params, lags: int) -> Array:
        return arma_autocovariance(*self.factors(params), lags, params.sigma2.dtype)

    def power(self, params: Params, frequencies: Array | np.ndarray) -> Array:
        ar, ma = self.factors(params)
        flat = xp.ones(frequencies.shape, params.sigma2.dtype)
        return flat * squared_gain(ma, frequencies) / squared_gain(ar, frequencies)

    def start_statistics(self, values: Array, length: Array) -> list[Array]:
        moments = []
        for p, q, period in self.pairs():
            lags = starts.long_order(max(p, default=0), max(q, default=0), period > 1)
            correlations = starts.autocorrelations(values, length, lags, period)
            moments.append(starts.regression_moments(correlations, p, q))
        return moments

    def start(self, statistics: list[Array], index: Array, count: int, active: Array) -> Array:
        tables = starts.recipes(tuple((len(p), len(q)) for p, q, _ in self.pairs()), count)
        coefficients = []
        for moments, table in zip(statistics, tables, strict=True):
            own, active = xp.split(active, [len(moments) - 1])
            coefficients.append(starts.follow(moments, table, index, own))
        return xp.concatenate(coefficients)

    def start_counts(self) -> tuple[int, int]:
        return starts.counts(tuple((len(p), len(q)) for p, q, _ in self.pairs()))

    def check_size(self, length: int, method: str, gaps: bool) -> None:
        if gaps and self.state_size(True) > MAX_STATE_WITH_GAPS:
            raise ValueError(
                f"With gaps, the longest lag of {self}, differences included, is past the limit "
                f"of {MAX_STATE_WITH_GAPS}. Model the season with jt.fourier regressors instead."
            )

    def parallel_in_time(self, method: str, gaps: bool) -> bool:
        if gaps:
            return self.state_size(True) <= _MAX_SEGMENTED_STATE
        degrees = [ma.lags[-1] // parallel.spacing(ma.lags) for ma in self.polynomials(1)]
        small = method == "conditional" or self.state_size(False) <= _MAX_PARALLEL_STATE
        return small and max(degrees, default=0) <= MAX_COEFFICIENTS

    def search_totals(
        self,
        params: Params,
        sample: Sample,
        method: str,
        regression: Array | None,
        derivatives: int,
    ) -> tuple[Totals, Array]:
        small = self.state_size(False) <= _MAX_TWO_PASS_STATE
        narrow = len(sample.columns) <= _MAX_TWO_PASS_COLUMNS
        complete = sample.observed is None
        suits = small and narrow and complete and method == "exact"
        if not (suits and compiler.abilities().reduces_in_order):
            return super().search_totals(params, sample, method, regression, derivatives)
        skip = self.differences.order
        rows, length = self.differences.apply(sample.columns)[:, skip:], sample.length - skip
        ar, ma = self.factors(params)
        return two_pass.residual_totals(ar, ma, rows, length, regression, derivatives)

    def parallel_totals(self, method: str, params: Params, sample: Sample) -> tuple[Totals, Array]:
        if sample.observed is None:
            return super().parallel_totals(method, params, sample)
        start = kalman.Kalman.start(*self.factors(params), self.differences, sample.columns)
        return segmented_totals(start, self.differences, sample.columns, sample.observed)

    def work(self, length: int, method: str, gaps: bool) -> tuple[int, int]:
        size = (self.state_size(gaps) + 1) ** (2 if gaps else 1)
        return length * (size + 8), 4 * size

    def equation(self) -> str:
        left, right = "", ""
        for prefix, p, _, q, period in self._parts():
            left += polynomial_text(prefix + "ar", p, "-", period)
            right += polynomial_text(prefix + "ma", q, "+", period)
        for _, _, d, _, period in self._parts():
            if d:
                left += f"(1 - {lag_text(period)})" + (f"^{d}" if d > 1 else "")
        return " ".join(filter(None, [left, "u =", right, "a,  a ~ N(0, sigma2)"]))

    def _parts(self) -> list[tuple[str, Order, int, Order, int]]:
        return [("", *self.order, 1)] + ([("s", *self.seasonal)] if self.seasonal else [])

    def pairs(self) -> list[tuple[tuple[int, ...], tuple[int, ...], int]]:
        """AR lags, MA lags and period of the parts that have coefficients."""
        return [(lags_of(p), lags_of(q), period) for _, p, _, q, period in self._parts() if p or q]

    def state_size(self, in_levels: bool) -> int:
        ar, ma = (sum(b.period * b.lags[-1] for b in self.polynomials(sign)) for sign in (-1, 1))
        return max(ar + self.differences.order if in_levels else ar, ma)


def _check_trend(trend: str, differences: int) -> None:
    one_of("trend", trend, (*TRENDS, "q"))
    hint = {
        0: 'Use trend="c" for a mean, or "ct" for a line.',
        1: 'Use trend="t" for a drift, or "n".',
        2: 'Use trend="q" for a constant in the differences, or "n".',
    }.get(differences, 'Use trend="n".')
    if "c" in trend and differences:
        raise ValueError(f"Differencing removes the mean, so it cannot be estimated. {hint}")
    if "t" in trend and differences > 1:
        raise ValueError(f"Differencing twice removes the drift. {hint}")
    if trend == "q" and differences != 2:
        raise ValueError(f'trend="q" is for two differences, not {differences}. {hint}')


def _unpack(name: str, value: Any, form: str) -> tuple[Any, ...]:
    size = form.count(",") + 1
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != size:
        raise ValueError(f"{name} must be {form}, but is {value!r}.")
    return tuple(value)
