"""The seasonal ARIMA model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from jax import Array

from jaxts.annotations import ParamTree
from jaxts.arguments import checks_keywords, one_of, whole_number
from jaxts.backend import on_numpy, xp
from jaxts.filters import kalman
from jaxts.filters.arima_system import arima_filter
from jaxts.filters.arma import Conditional, Exact, log_likelihood_terms
from jaxts.filters.autocovariances import arma_autocovariance
from jaxts.filters.differencing import Differences
from jaxts.filters.polynomials import squared_gain
from jaxts.filters.scans import Filter, Recursion, with_coefficients
from jaxts.models import starts
from jaxts.models.blocks import VARIANCE, Block, Polynomial
from jaxts.models.family import Family
from jaxts.models.gaussian import LinearGaussian
from jaxts.models.layout import Params, trend_text
from jaxts.models.sample import Sample

Order = int | tuple[int, ...]
#: An order as a user gives it: a number, or the lags that are present.
Lags = int | Sequence[int]

MAX_COEFFICIENTS = 40
MAX_STATE = 2_000
TRENDS = ("n", "c", "t", "ct")
MAX_STATE_WITH_GAPS = 400
# The roots that differencing leaves lie at frequency 0, or at those of a season.
_FREQUENCIES = np.linspace(0, np.pi, 13)
# A spectrum this low, as a share of its mean, is within a thousand roundings of zero.
_LEAST_POWER = 1e3 * np.finfo(float).eps
# Once the AR part's variance times its degree is past this, the quick filters' likelihood can be
# off by 0.001 or more. Short of it, the Kalman filter's may be the worse.
_MOST_VARIANCE = 1e11


def lag_order(name: str, value: Lags) -> Order:
    """An order, or the sorted lags where some are left out."""
    if not isinstance(value, tuple | list | range):
        return whole_number(f"The order {name}", value, most=MAX_COEFFICIENTS)
    whole_number(f"The number of lags in {name}", len(value), most=MAX_COEFFICIENTS)
    lags = tuple(sorted(whole_number(f"A lag in {name}", lag, 1, MAX_STATE) for lag in value))
    if len(set(lags)) < len(lags):
        raise ValueError(f"The lags in {name} repeat: {value}.")
    return len(lags) if lags == lags_of(len(lags)) else lags


def lags_of(order: Order) -> tuple[int, ...]:
    """The lags that an order stands for."""
    return tuple(range(1, order + 1)) if isinstance(order, int) else order


def polynomial_text(field: str, order: Order, sign: str, period: int = 1) -> str:
    """Such as (1 - sar1 B^12); empty for order 0."""
    terms = [f" {sign} {field}{lag} {lag_text(lag * period)}" for lag in lags_of(order)]
    return f"(1{''.join(terms)})" if terms else ""


def lag_text(lag: int) -> str:
    return "B" if lag == 1 else f"B^{lag}"


def order_text(*orders: Order) -> str:
    """Such as (0,1,[1,3,9])."""
    return str(tuple(o if isinstance(o, int) else list(o) for o in orders)).replace(" ", "")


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
        shocks: The distribution of a: "normal", or "t" or "skewt" as for `GARCH`. Those two give a
            model of another class, which has only the conditional likelihood.

    Examples:
        >>> print(ARIMA((0, 1, 1), (0, 1, 1, 12)))
        ARIMA(0,1,1)(0,1,1)[12]
        >>> ARIMA((0, 0, (1, 3, 9))).names()
        ('ma1', 'ma3', 'ma9', 'mean', 'sigma2')
    """

    order: tuple[Order, int, Order]
    seasonal: tuple[Order, int, Order, int] | None
    trend: str

    fusible = True
    supports_numpy = True

    @checks_keywords
    def __init__(
        self,
        order: Sequence[Lags],
        seasonal: Sequence[Lags] | None = None,
        trend: str | None = None,
        *,
        shocks: str = "normal",
    ) -> None:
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
        whole_number(
            "The number of AR and MA coefficients", self.layout.dynamic_size, 0, MAX_COEFFICIENTS
        )
        whole_number("The longest lag, differences included,", self.state_size(True), 0, MAX_STATE)

    def __new__(cls, *arguments: Any, shocks: str = "normal", **keywords: Any) -> Self:
        if isinstance(shocks, str) and shocks == "normal":
            return super().__new__(cls)
        if cls is not ARIMA:
            if hasattr(cls, "shocks") or "shocks" in cls.__dataclass_fields__:
                return super().__new__(cls)
            raise TypeError(f"To give {cls.__name__} other shocks, override shock_log_density.")
        # No shortcut of a linear Gaussian model holds for it.
        from jaxts.models.composed import HeavyTailedARIMA

        return cast(Self, HeavyTailedARIMA(ARIMA(*arguments, **keywords), shocks))

    # So that `help` shows the constructor's arguments.
    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]

    def __str__(self) -> str:
        text = "ARIMA" + order_text(*self.order)
        if self.seasonal:
            text += f"{order_text(*self.seasonal[:3])}[{self.seasonal[3]}]"
        return text + trend_text(self.trend)

    @cached_property
    def parameters(self) -> dict[str, Block]:
        polynomials = {
            prefix + field: Polynomial(prefix + field, lags_of(order), sign, period)
            for prefix, p, _, q, period in self._parts()
            for field, order, sign in (("ar", p, -1), ("ma", q, 1))
            if order
        }
        return {**polynomials, "sigma2": VARIANCE}

    @cached_property
    def differences(self) -> Differences:
        return Differences(tuple(part[4] for part in self._parts() for _ in range(part[2])))

    def recursion(self, params: Params, sample: Sample, method: str, horizon: int = 0) -> Recursion:
        ar, ma = self.factors(params)
        start: Filter
        if sample.observed is not None:
            return sample.recursion(arima_filter(ar, ma, self.differences, sample.columns))
        if method == "exact":
            start = Exact.start(ar, ma, sample.columns)
        else:
            wait = self.startup(method) - self.differences.order
            start = Conditional.start(ar, ma, sample.columns, wait)
        return sample.recursion(start, self.differences)

    def resume(self, params: Params, state: Filter, ratio: Array) -> Filter:
        assert not isinstance(state, Exact), "Its gain is made of the old coefficients."
        sample = Sample.empty(ratio.dtype, gaps=isinstance(state, kalman.Kalman))
        fresh = self.recursion(params, sample, "conditional").filter
        return with_coefficients(state, fresh)

    def why_no_stream(self, method: str) -> str:
        return ""

    def log_terms(self, params: Params, sample: Sample, method: str) -> Array:
        if sample.observed is not None:
            return super().log_terms(params, sample, method)
        recursion = self.recursion(params, sample, method)
        differences = recursion.inputs()[0][:, 0]
        terms = log_likelihood_terms(recursion.filter, differences, xp.asarray(params.sigma2))
        return xp.where(sample.mask(), xp.pad(terms, (self.differences.order, 0)), 0)

    def interpolate(self, params: Params, sample: Sample) -> tuple[Array, Array]:
        start = arima_filter(*self.factors(params), self.differences, sample.columns)
        return kalman.interpolated(start, sample.columns[0], sample.mask())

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

    def initial_values(
        self, statistics: list[Array], index: Array, count: int, active: Array
    ) -> Array:
        tables = starts.recipes(tuple((len(p), len(q)) for p, q, _ in self.pairs()), count)
        coefficients = []
        for moments, table in zip(statistics, tables, strict=True):
            own, active = xp.split(active, [len(moments) - 1])
            coefficients.append(starts.follow(moments, table, index, own))
        return xp.concatenate(coefficients)

    def restart_counts(self) -> tuple[int, int]:
        return starts.counts(tuple((len(p), len(q)) for p, q, _ in self.pairs()))

    def check_size(self, length: int, method: str, gaps: bool) -> None:
        if gaps and self.state_size(True) > MAX_STATE_WITH_GAPS:
            raise ValueError(
                f"With gaps, the longest lag of {self}, differences included, is past the limit "
                f"of {MAX_STATE_WITH_GAPS}. Model the season with jt.fourier regressors instead."
            )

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


def group_by_nesting_model(models: Sequence[Family]) -> list[tuple[Family, list[int]]]:
    """Models whose exact likelihood, with zeros added, is that of the models at those places."""
    groups: dict[object, list[int]] = {}
    for place, model in enumerate(models):
        key = model.differences if isinstance(model, ARIMA) else model
        groups.setdefault(key, []).append(place)
    return [(_nesting_model([models[i] for i in places]), places) for places in groups.values()]


def _nesting_model(models: Sequence[Family]) -> Family:
    members = [model for model in models if isinstance(model, ARIMA)]
    if len(members) <= 1:
        return models[0]

    def widest(parts: list[tuple]) -> tuple:
        p, q = (tuple({lag for part in parts for lag in lags_of(part[i])}) for i in (0, 2))
        return p, parts[0][1], q, *parts[0][3:]

    seasonal = [model.seasonal for model in members if model.seasonal]
    trend = "".join(term for term in "ctq" if any(term in model.trend for model in members))
    order = widest([model.order for model in members])
    return ARIMA(order, widest(seasonal) if seasonal else None, trend or "n")


def can_be_ill_conditioned(model: Family, method: str, lengths: np.ndarray) -> bool:
    """Whether there are terms and points enough, at any parameters, and a filter to stand in."""
    if method != "exact" or not isinstance(model, ARIMA):
        return False
    repeats = sum(block.lags[-1] for block in model.polynomials(1))
    half_step = np.pi / lengths.max(initial=4) / 2
    resolved = half_step ** (2 * repeats) <= _LEAST_POWER
    has_ar_pair = sum(block.size for block in model.polynomials(-1)) > 1
    return bool(resolved or has_ar_pair) and model.state_size(True) <= MAX_STATE_WITH_GAPS


def is_ill_conditioned(
    model: Family, params: ParamTree, method: str, lengths: np.ndarray
) -> np.ndarray:
    """For each series, whether the filter for complete series would lose digits.

    It does if the series is long enough to resolve MA roots that repeat on the circle, or if AR
    roots repeat next to it. `params` are concrete, with one row or one for each series.
    """
    if not can_be_ill_conditioned(model, method, lengths):
        return np.zeros(len(lengths), bool)
    assert isinstance(model, ARIMA)
    blocks, step = model.polynomials(1), np.pi / np.maximum(lengths, 4)[:, None]
    power = np.ones((len(lengths), _FREQUENCIES.size))
    with on_numpy():
        for block in blocks:
            weights = np.atleast_2d(np.asarray(getattr(params, block.field), float))
            turn = np.exp(1j * block.period * (_FREQUENCIES + step))
            response = 1 + sum(weights[:, [i]] * turn**lag for i, lag in enumerate(block.lags))
            power *= np.abs(response) ** 2 / (1 + np.sum(weights**2, axis=1, keepdims=True))
        return (power.min(axis=1) < _LEAST_POWER) | _is_near_unit_roots(model, params)


def _is_near_unit_roots(model: ARIMA, params: ParamTree) -> np.ndarray:
    """For each row of the parameters, whether AR roots crowd the circle, on either side of it.

    Levinson's recursion runs downwards on all rows at once. `to_partials` takes one polynomial,
    and on NumPy would cost milliseconds a series at a long lag.
    """
    polynomial = np.ones((1, 1))  # (lag, row)
    for block in model.polynomials(-1):
        weights = np.atleast_2d(np.asarray(getattr(params, block.field), float)).T
        lags = [0, *(block.period * lag for lag in block.lags)]
        shifted = (np.pad(polynomial, ((lag, lags[-1] - lag), (0, 0))) for lag in lags)
        polynomial = next(shifted) - sum(w * x for w, x in zip(weights, shifted, strict=True))
    degree, unexplained, is_past = len(polynomial) - 1, 1.0, np.zeros(polynomial.shape[1], bool)
    while len(polynomial) > 1:
        partial = polynomial[-1]
        shrink = (1 - partial) * (1 + partial)
        polynomial = (polynomial - partial * polynomial[::-1])[:-1] / shrink
        # Steps past the limit are mostly rounding, and so cannot undo a finding.
        unexplained = unexplained * np.abs(shrink)
        is_past |= unexplained < degree / _MOST_VARIANCE
    return is_past
