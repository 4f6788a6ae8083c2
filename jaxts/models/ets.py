"""ETS: exponential smoothing as a model, with an error, a trend and a season."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import Floats, ParamTree, PyTree, Values
from jaxts.arguments import checks_keywords, one_of, whole_number
from jaxts.backend import choose, lax, xp
from jaxts.filters.differencing import Differences
from jaxts.filters.exponential_smoothing import Form, Rates, Smoothing, Spread, Trend
from jaxts.filters.linalg import dot, ratio
from jaxts.filters.polynomials import delay
from jaxts.filters.scans import Filter, Recursion, innovations
from jaxts.models.blocks import Block, Held, Range, limit
from jaxts.models.family import Unscaled
from jaxts.models.sample import Sample
from jaxts.models.whitening import Whitened
from jaxts.precision import holds_jax

MAX_PERIOD = 168
ERRORS, TRENDS, SEASONS = ("add", "mul"), (None, "add", "damped"), (None, "add", "mul")
_LETTERS = {None: "N", "add": "A", "damped": "Ad", "mul": "M"}
# The dampings that a search tries, as R's `ets` has them.
_LEAST_PHI, _MOST_PHI = 0.8, 0.98
# How near an end of its range a rate counts as being there.
_MARGIN = 1e-5
# Starts: alpha, beta as a share of alpha, gamma as a share of 1 - alpha, and phi.
_STARTS = (
    (0.3, 0.1, 0.1, 0.95),
    (0.03, 0.1, 0.02, 0.97),
    (0.8, 0.5, 0.3, 0.85),
    (0.1, 0.8, 0.3, 0.9),
    (0.6, 0.02, 0.6, 0.97),
    (0.8, 0.002, 0.002, 0.8),  # Only for errors that multiply: its predictions stay positive.
)
# The first trend is a line through so many values. Each cycle weighs this share of the one before.
_FIRST_VALUES, _FADING = 10, 0.9
# The initial states' unit in a search, in shocks. They then have about the rates' information.
_STATE_UNIT = 4.0


@dataclass(frozen=True)
class SmoothingRates(Block):
    """alpha, and any of beta, gamma and phi. Each may be given from 0 to 1.

    A search keeps to beta < max_beta alpha, gamma < 1 - alpha, and phi from 0.8 to 0.98.
    """

    others: tuple[str, ...]
    max_beta: float

    vector = in_mean = False
    limits = (
        "alpha, beta, gamma and phi lie from 0 to 1, and an alpha that is estimated needs room "
        "from beta / max_beta to 1 - gamma."
    )

    @property
    def names(self) -> tuple[str, ...]:
        return "alpha", *self.others

    @property
    def parts(self) -> tuple[tuple[str, int], ...]:
        return tuple((name, 1) for name in self.names)

    def from_box(self, point: Array) -> Array:
        return self._from_shares((1 + point) / 2, None)

    def to_box(self, coefficients: Array, limit: float | None = None) -> Array:
        return 2 * self._to_shares(coefficients, None) - 1

    def from_free(self, point: Array, exact: bool, held: Held | None) -> Array:
        return self._from_shares((1 + limit(point.dtype) * xp.sin(point)) / 2, held)

    def to_free(self, coefficients: Array, exact: bool, held: Held | None) -> Array:
        # A start on the boundary would have no slope to leave it by.
        return xp.arcsin(xp.clip(2 * self._to_shares(coefficients, held) - 1, -0.998, 0.998))

    def admits(self, coefficients: Array) -> Array:
        is_free = coefficients == self.in_any_range
        values = xp.where(is_free, 0, coefficients)
        low, high = self._alpha_ends(values)
        return xp.all((values >= 0) & (values <= 1) & (~is_free[0] | (low <= high)))

    def on_boundary(self, coefficients: Array, count: Array) -> Array:
        low, high = self._ends(coefficients[0], coefficients, None)
        return xp.minimum(xp.abs(coefficients - low), xp.abs(high - coefficients)) < _MARGIN

    def _ends(self, alpha: Array, like: Array, held: Held | None) -> tuple[Array, Array]:
        """Each one's range. The others' follow alpha, and alpha's follows those that are held."""
        zero = xp.zeros((), like.dtype)
        ends = {
            "alpha": self._alpha_ends(xp.zeros_like(like) if held is None else held.values),
            "beta": (zero, self.max_beta * alpha),
            "gamma": (zero, 1 - alpha),
            "phi": (zero + _LEAST_PHI, zero + _MOST_PHI),
        }
        low, high = (xp.stack([ends[name][side] for name in self.names]) for side in (0, 1))
        return low, high

    def _alpha_ends(self, held: Array) -> tuple[Array, Array]:
        given, zero = dict(zip(self.names, held, strict=True)), 0 * held[0]
        return given.get("beta", zero) / self.max_beta, 1 - given.get("gamma", zero)

    def _from_shares(self, shares: Array, held: Held | None) -> Array:
        def given(alpha: Array) -> Array:
            low, high = self._ends(alpha, shares, held)
            values = xp.where(low <= high, low + (high - low) * shares, xp.nan)
            return values if held is None else xp.where(held.free, values, held.values)

        return given(given(shares[0])[0])

    def _to_shares(self, coefficients: Array, held: Held | None) -> Array:
        low, high = self._ends(coefficients[0], coefficients, held)
        return ratio(coefficients - low, high - low)


@dataclass(frozen=True)
class InitialSeason(Range):
    """The first cycle's states but its last, which makes their mean 0, or 1 if they multiply."""

    count: int = 0

    vector = True

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.field}{i + 1}" for i in range(self.count))

    @property
    def separable(self) -> bool:
        return True


@dataclass(frozen=True)
class Noise(Range):
    """sigma2. A floor in the search bounds the likelihood of a series that is fitted exactly."""

    lower: float = 0.0

    def from_free(self, point: Array, exact: bool, held: Held | None) -> Array:
        return super().from_free(point, exact, held) + 1e-12


@dataclass(frozen=True, init=False)
class ETS(Unscaled):
    """A regression whose errors follow exponential smoothing, in Hyndman's state-space form.

    With an additive season, and b = level[t-1] + phi slope[t-1]:

        u[t] = b + season[t-m] + e[t]
        level[t] = b + alpha e[t]
        slope[t] = phi slope[t-1] + beta e[t]
        season[t] = season[t-m] + gamma e[t]

    The variance of e is sigma2, or with multiplicative errors sigma2 times the squared prediction.
    The rates are estimated within beta < alpha < 1 - gamma, and phi from 0.8 to 0.98. So are
    `initial_level`, `initial_slope` and `initial_season`, which starts with the first value's.

    Args:
        error: "add" or "mul".
        trend: None, "add" or "damped".
        season: None, "add" or "mul".
        period: The season's length.
        max_beta: The largest beta that is tried, as a share of alpha.

    Examples:
        >>> import jaxts as jt
        >>> fit = jt.fit(jt.ETS(), jt.datasets.nile()["volume"])
        >>> print(fit.model, fit.coef["alpha"].round(2))
        ETS(A,N,N) 0.25
        >>> print(jt.ETS("mul", "damped", "mul", 12))
        ETS(M,Ad,M)[12]
    """

    error: str
    trend: str | None
    season: str | None
    period: int = 1
    max_beta: float = 1.0

    methods = ("conditional",)
    fusible = supports_numpy = is_well_scaled = True
    can_diverge, typical_information = False, 0.5

    @checks_keywords
    def __init__(
        self,
        error: str = "add",
        trend: str | None = None,
        season: str | None = None,
        period: int = 1,
        *,
        max_beta: float = 1.0,
    ) -> None:
        one_of("error", error, ERRORS)
        one_of("trend", trend, TRENDS)
        one_of("season", season, SEASONS)
        period = whole_number("period", period, 1, MAX_PERIOD)
        if season and period == 1:
            raise ValueError(f'season="{season}" needs a period of 2 or more, such as period=12.')
        if isinstance(max_beta, bool) or not isinstance(max_beta, Real) or not 0 < max_beta <= 1:
            raise ValueError(f"max_beta must be over 0 and at most 1, but is {max_beta!r}.")
        vars(self).update(error=error, trend=trend, season=season, period=period)
        vars(self).update(max_beta=float(max_beta) if trend else 1.0)

    def __str__(self) -> str:
        letters = ",".join(_LETTERS[x] for x in (self.error, self.trend, self.season))
        return f"ETS({letters})" + (f"[{self.period}]" if self.season else "")

    @property
    def parameters(self) -> dict[str, Block]:
        has = {"beta": self.trend, "gamma": self.season, "phi": self.trend == "damped"}
        blocks: dict[str, Block] = {
            "alpha": SmoothingRates("", tuple(name for name in has if has[name]), self.max_beta),
            "initial_level": Range("", power=1, is_level=True),
        }
        if self.trend:
            blocks["initial_slope"] = Range("", power=1)
        if self.season:
            power = int(self.season == "add")
            blocks["initial_season"] = InitialSeason("", power=power, count=self.period - 1)
        return blocks | {"sigma2": Noise("", power=2 * (self.error == "add"))}

    def params(self, **given: Values | None) -> ParamTree:
        """Make the parameters for the pure functions.

        Args:
            **given: Values by name. `initial_season` has period - 1 values, from the first value's
                season on. It may have all of them, and their mean then moves into the trend.
                Left out, alpha is 0.5, phi 0.9, sigma2 1, and the others have no effect.

        Returns:
            A named tuple of arrays. Leading axes are broadcast, which gives a batch.

        Examples:
            >>> model = ETS(season="add", period=2)
            >>> params = model.params(initial_level=10.0, initial_season=[3.0, 1.0])
            >>> print(params.initial_level, params.initial_season)
            12.0 [1.]
        """
        defaults: dict[str, Any] = {"alpha": 0.5, "initial_level": float(self.needs_positive_data)}
        defaults |= {"phi": 0.9} if self.trend == "damped" else {}
        defaults |= {"initial_season": np.ones(self.period - 1)} if self.season == "mul" else {}
        values: dict[str, Any] = defaults | {name: x for name, x in given.items() if x is not None}
        if self.season and np.shape(values.get("initial_season", ()))[-1:] == (self.period,):
            values |= self._with_centred_season(values)
        return self.layout.params(values)

    @property
    def needs_positive_data(self) -> bool:
        return "mul" in (self.error, self.season)

    @property
    def noise_names(self) -> tuple[str, ...]:
        return ("sigma2",)

    @property
    def mean_parameters(self) -> tuple[str, ...]:
        return self.layout.blocks[0].names

    @property
    def periods(self) -> tuple[float, ...]:
        return (self.period,) if self.season else ()

    @property
    def seasonal_differences(self) -> int:
        return int(bool(self.season))

    @property
    def component_names(self) -> tuple[str, ...]:
        return "level", *["slope"] * bool(self.trend), *[f"season{x}" for x in self.periods]

    def form(self, params: ParamTree) -> Form:
        return Form(xp.bool(self.error == "mul"), xp.bool(self.season == "mul"))

    def recursion(
        self, params: ParamTree, sample: Sample, method: str, horizon: int = 0
    ) -> Recursion:
        zero, form = xp.zeros((), sample.columns.dtype), self.form(params)
        slope = zero + getattr(params, "initial_slope", 0)
        spread = None if sample.observed is None else Spread(zero, zero, zero)
        seasons = zero[None]
        if self.season:
            first = xp.asarray(params.initial_season)
            seasons = xp.append(first, xp.where(form.season, zero + self.period, 0) - first.sum())
        # Padding must not drive a prediction that multiplies to zero.
        values = xp.where(sample.mask()[None], sample.columns, sample.columns[:, :1])
        # A regression can take a positive series below zero, where such a model has no meaning.
        is_refused = (form.error | form.season) & (values <= 0).any()
        trend = Trend(xp.where(is_refused, xp.nan, zero + params.initial_level), slope, spread)
        start = Smoothing(_rates(params, zero), form, trend, seasons, xp.int32(self.hold_back))
        return sample._replace(columns=values).recursion(start)

    def resume(self, params: ParamTree, state: Filter, ratio: Array) -> Filter:
        assert isinstance(state, Smoothing)
        return replace(state, rates=_rates(params, xp.zeros_like(ratio)))

    def components(self, params: ParamTree, sample: Sample, filtered: bool) -> tuple[Array, Array]:
        def step(state: Any, row: tuple[Array, Array]) -> tuple[Filter, tuple[Array, Array]]:
            state = state.update(row[0][None], row[1] if state.trend.spread else True)
            (level, slope, spread), zero = state.trend, 0 * state.seasons[0]
            variances = (zero, zero) if spread is None else (spread.level, spread.slope)
            return state, (
                xp.stack([level, slope, state.seasons[-1]]),
                xp.stack([*variances, zero]),
            )

        recursion = self.recursion(params, sample, "conditional")
        means, variances = lax.scan(step, recursion.filter, (recursion.columns[0], sample.mask()))[
            1
        ]
        own = np.flatnonzero([True, bool(self.trend), bool(self.season)])
        return means[:, own], xp.maximum(variances[:, own], 0)

    def whitened(self, sample: Sample) -> Whitened:
        """By the differences that remove what the initial states can fit exactly."""
        has_line = self.trend == "add" and self.season != "mul"
        lags = self.period if self.season == "add" else 1, *[1] * has_line
        return Whitened.by_differences(sample, Differences(lags))

    def search_units(self, errors: Sample, held: Array, level: Array, spread: Array) -> PyTree:
        """The origins are a guess at the initial states, and sigma2's unit is what that leaves."""
        layout, rates = self.layout, self.layout.blocks[0].size
        form = self.form(layout.dynamics(held))
        has_slope = bool(self.trend) and layout.dynamics(held).initial_slope != 0
        first, slope, seasons = _initial_states(
            errors, max(self.periods, default=1), form, has_slope
        )

        def vector(trend: PyTree, seasons: Array, sigma2: Array | float, rest: float) -> Array:
            values = xp.concatenate([xp.stack(trend)[: 1 + bool(self.trend)], seasons[:-1]])
            values = xp.pad(xp.append(values, sigma2), (rates, 0), constant_values=rest)
            return xp.pad(values, (0, held.size - values.size), constant_values=rest)

        def tried(origins: Array, index: int) -> tuple[Array, Array, Array]:
            """They, the sigma2 that they leave, and the likelihood's deviance."""
            start = origins + self.initial_values(None, xp.int32(index), len(_STARTS), held)
            params = layout.dynamics(xp.where(xp.isnan(held), start, held))
            steps = innovations(
                self.recursion(params._replace(sigma2=1 + 0 * level), errors, "conditional")
            )
            count = xp.maximum(steps.counted.sum(dtype=held.dtype), 1)
            size = xp.abs(errors.columns[0]).sum() / count
            least = 1e-4 * xp.where(form.error, spread / size, spread) ** 2
            sigma2 = xp.fmax(xp.sum(steps.errors[:, 0] ** 2 / steps.variances) / count, least)
            crosses = (steps.counted & (steps.errors[:, 0] >= errors.columns[0])).any()
            deviance = count * xp.log(sigma2) + xp.log(steps.variances).sum()
            return origins, sigma2, xp.where(crosses, xp.nan, deviance)

        # Where errors multiply no search takes a prediction across zero, so a flat start may win.
        guess = tried(vector((first, slope), seasons, 0.0, 0.0), 0)
        no_season = xp.where(form.season, 1, 0 * seasons)
        flat = tried(
            vector((errors.columns[0, 0], 0 * slope), no_season, 0.0, 0.0), len(_STARTS) - 1
        )
        origins, sigma2, _ = choose(form.error & ~(guess[2] <= flat[2]), flat, guess)
        shock = (
            _STATE_UNIT * xp.sqrt(sigma2) * xp.where(form.error, xp.abs(errors.columns[0, 0]), 1)
        )
        of_seasons = xp.where(form.season, shock / xp.abs(errors.columns[0, 0]), shock)
        return origins, vector((shock, shock / 10), of_seasons + 0 * seasons, sigma2, 1.0)

    def initial_values(self, statistics: PyTree, index: Array, count: int, active: Array) -> Array:
        random, rows = np.random.default_rng(0), []
        for place in range(count):
            scattered = *random.uniform(0.02, 0.98, 3), random.uniform(_LEAST_PHI, _MOST_PHI)
            alpha, beta, gamma, phi = _STARTS[place] if place < len(_STARTS) else scattered
            beta = alpha * beta * self.max_beta
            own = {"alpha": alpha, "beta": beta, "gamma": (1 - alpha) * gamma, "phi": phi}
            rows.append([(own | {"sigma2": 1.0}).get(x, 0.0) for x in self.layout.dynamic_names])
        return xp.asarray(np.array(rows), active.dtype)[index]

    def restart_counts(self) -> tuple[int, int]:
        return 3, len(_STARTS) - (self.error == "add") if self.trend or self.season else 3

    def advice(self, params: ParamTree, at_edge: Collection[str]) -> list[str]:
        fixed = {"alpha": "level", "beta": "slope", "gamma": "season"}
        sentences = [
            f"With {name} at 0, the {part} does not respond to the data."
            for name, part in fixed.items()
            if name in at_edge and getattr(params, name) < _MARGIN
        ]
        if "alpha" in at_edge and params.alpha > 1 - _MARGIN:
            sentences.append(
                "With alpha at 1, the level follows each value, as a random walk does."
            )
        return sentences

    def equation(self) -> str:
        trend = {None: "level", "add": "level + slope", "damped": "level + phi slope"}[self.trend]
        if self.season == "mul":
            trend = f"({trend}) season" if self.trend else "level season"
        mean = f"{trend} + season" if self.season == "add" else trend
        if self.error == "mul":
            mean = mean if self.season == "mul" or mean == "level" else f"({mean})"
        text = f"u = {mean} {'+ e' if self.error == 'add' else '(1 + e)'},  e ~ N(0, sigma2)"
        return text + f",  beta <= {self.max_beta:g} alpha" * (self.max_beta < 1)

    def startup(self, method: str) -> int:
        return self.hold_back

    def work(self, length: int, method: str, gaps: bool) -> tuple[int, int]:
        return length * (30 if gaps else 10), 4 * self.period + 16

    def _with_centred_season(self, values: dict[str, Any]) -> dict[str, Floats]:
        """The same model's initial states, with the mean of a whole cycle moved into the trend."""
        library: Any = jnp if holds_jax(values) else np
        level, seasons = (library.asarray(values[f"initial_{x}"]) for x in ("level", "season"))
        mean = seasons.mean(axis=-1)
        if self.season == "add":
            return {
                "initial_level": level + mean,
                "initial_season": seasons[..., :-1] - mean[..., None],
            }
        moved = {
            "initial_level": level * mean,
            "initial_season": seasons[..., :-1] / mean[..., None],
        }
        if "initial_slope" in values:
            moved["initial_slope"] = library.asarray(values["initial_slope"]) * mean
        return moved


def _rates(params: ParamTree, zero: Array) -> Rates:
    return Rates(*(zero + getattr(params, name, int(name == "phi")) for name in Rates._fields))


def _initial_states(
    errors: Sample, period: Any, form: Form, has_slope: Array | bool
) -> tuple[Array, Array, Array]:
    """A guess at the level, the slope and a cycle of seasons, which gaps do not upset.

    The seasons add up the average changes into each. The trend is a line through the first values.
    """
    y, observed = errors.columns[0], errors.mask()
    time, seasons = np.arange(y.size), xp.zeros(1, y.dtype)
    if period > 1:
        is_usable = observed & ((y > 0) | ~form.season)
        z = xp.where(form.season, xp.log(xp.where(y > 0, y, 1)), y)
        fading = xp.asarray(np.maximum(_FADING ** (time // period), 1e-6), y.dtype)
        weights = xp.where(is_usable & delay(is_usable, 1), fading, 0)

        def by_season(values: Array) -> Array:
            return xp.pad(values, (0, -y.size % period)).reshape(-1, period).sum(axis=0)

        changes = ratio(by_season(weights * (z - delay(z, 1))), by_season(weights))
        seasons = dot(xp.tri(period, dtype=y.dtype), changes - changes.mean())
        seasons = seasons - seasons.mean()
        seasons = xp.where(form.season, xp.exp(seasons) / xp.exp(seasons).mean(), seasons)
    # The first value is observed, so a line through the first few times always has one.
    size = min(_FIRST_VALUES, y.size)
    pattern, weights = seasons[time[:size] % period], observed[:size].astype(y.dtype)
    adjusted = xp.where(
        form.season, y[:size] / xp.where(form.season, pattern, 1), y[:size] - pattern
    )
    steps = xp.arange(1, size + 1, dtype=y.dtype)
    middle, mean = (ratio(dot(weights, x), weights.sum()) for x in (steps, adjusted))
    slope = ratio(
        dot(weights * (steps - middle), adjusted - mean), dot(weights, (steps - middle) ** 2)
    )
    slope = xp.where(has_slope, slope, 0)
    return mean - slope * middle, slope, seasons
