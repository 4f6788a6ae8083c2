"""The models in an ensemble: which suit a series' seasons, how they are fitted and stored."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from jax import Array

from jaxts.annotations import Series
from jaxts.estimation.problem import Given, Plan, Solver
from jaxts.estimation.status import FIRST_FAILURE, Status
from jaxts.execution.mapping import Kernel, map_series
from jaxts.execution.scheduling import Task, estimate
from jaxts.forecasting.past_origins import Origins, replay
from jaxts.inputs import ragged
from jaxts.inputs.panel import Panel
from jaxts.models.arima import ARIMA, TRENDS
from jaxts.models.double_seasonal import DoubleSeasonalARIMA
from jaxts.models.family import Family
from jaxts.results.boxcox import BoxCox, Scales, along_first_axis, transformed
from jaxts.results.state import Estimates, FitState, Settings
from jaxts.selection.order_search import (
    CANDIDATE_COLUMNS,
    Candidate,
    Limits,
    Rules,
    fit_orders,
    select,
)
from jaxts.selection.periods import Periods
from jaxts.stats.harmonics import harmonic_pattern
from jaxts.stats.seasonality import seasonal_pattern

#: The most parameters that a member has, and the most members, with the fallback.
MAX_VALUES, MAX_MEMBERS = 16, 11
#: A model as whole numbers: (p, d, q), two seasons' (P, D, Q, s), and its trend's place.
CODE_SIZE = 12
# From this period on, a search and refits cost more time than they are worth.
_LONG_SEASON = 24
# Longer periods are Fourier terms.
_MAX_LAG, _MAX_SECOND_LAG = 480, 1008
# A period is whole enough for a lag if it is off by less than this share.
_NEARLY_WHOLE = 0.005
# A seasonal coefficient or a pattern needs this much more than two cycles.
_SPARE_CYCLES, _SPARE_VALUES = 0.25, 4
# Past the parameters, the terms that a likelihood needs for a fixed model to be trusted.
_SPARE_TERMS = 2
# For the costliest fits. Their forecasts are as accurate as those of finer maxima.
_ROUGH: dict[str, Any] = {"starts": 1, "tolerance": 1e-3}
_SETTINGS = Settings(cov=None)


class Seasons(NamedTuple):
    """How a series' periods enter its models.

    Attributes:
        lags: Up to two that are lags, of which the second is a multiple of the first.
        pattern: The period, whole or not, of the longest lag; 0 if there is none.
        smooth: The others, which are Fourier terms.
        is_short: Whether the series has few cycles of the longest lag.
    """

    lags: tuple[int, ...]
    pattern: float
    smooth: Periods
    is_short: bool

    @classmethod
    def of(cls, periods: Periods, length: int) -> Self:
        own: list[float] = []
        for period in periods:
            is_whole = abs(period - round(period)) <= _NEARLY_WHOLE * period
            is_first = not own and is_whole and period <= _MAX_LAG
            is_second = len(own) == 1 and period % round(own[0]) == 0 and period <= _MAX_SECOND_LAG
            if (is_first or is_second) and round(period) <= length:
                own.append(period)
        smooth = tuple(x for x in periods if x not in own)
        pattern = max(own, default=0)
        spare = max(pattern * _SPARE_CYCLES, _SPARE_VALUES) if own else 0
        return cls(tuple(map(round, own)), pattern, smooth, length < 2 * pattern + spare)

    @property
    def lag(self) -> int:
        return max(self.lags, default=1)

    @property
    def is_searched(self) -> bool:
        """Whether orders are searched for, and estimates are made again at past origins."""
        return len(self.lags) < 2 and self.lag < _LONG_SEASON and not self.is_short

    @property
    def pilot(self) -> ARIMA:
        """The airline model, which fits most series well enough. With no season it has a drift."""
        seasons = [x for lag in self.lags for x in (0, 1, 1, lag)] + [0] * 8
        return decode((0, 1, 1, *seasons[:8], TRENDS.index("n" if self.lags else "t")))


class Member(NamedTuple):
    """A member of the ensemble.

    Attributes:
        model: None for the orders that a search chooses.
        power: Its Box-Cox power, or None for each series' own.
        adjusted: Whether the model is for the series less a fixed seasonal pattern.
    """

    model: ARIMA | None
    power: float | None
    adjusted: bool = False


#: For intermittent series with no season, in place of the members that drift.
MEAN = Member(ARIMA((0, 0, 0)), 1.0)


class Fitted(NamedTuple):
    """Members' estimates, with the same leading axes in each field.

    Attributes:
        model: The code of the model that computes, which may have more lags than that `chosen`.
        values: Its flat parameters, padded.
        origin: That of the Box-Cox transform.
        pattern: The period of the pattern that is taken out first, or 0.
    """

    model: Annotated[np.ndarray, "... code"]
    chosen: Annotated[np.ndarray, "... code"]
    values: Annotated[np.ndarray, "... parameter"]
    power: np.ndarray
    origin: np.ndarray
    pattern: np.ndarray

    @classmethod
    def blank(cls, *shape: int) -> Self:
        """Random walks whose steps have variance 1."""
        model = np.tile(encode(ARIMA((0, 1, 0))), (*shape, 1))
        values = np.tile(np.eye(1, MAX_VALUES)[0], (*shape, 1))
        return cls(model, model.copy(), values, np.ones(shape), np.zeros(shape), np.zeros(shape))

    def name(self, place: tuple[int, ...]) -> str:
        text = str(decode(tuple(self.chosen[place].tolist())))
        text += ", seasonally adjusted" if self.pattern[place] else ""
        return text if self.power[place] == 1 else f"{text}, Box-Cox power {self.power[place]:g}"

    def transform(self, panel: Panel) -> BoxCox:
        transform = Scales(self.origin, self.power).transform(panel, "auto")
        assert transform is not None
        return transform


class Trial(NamedTuple):
    """A member fitted to some series, and how it did from past origins.

    Attributes:
        status: That of its fit; TOO_FEW_POINTS if the series is too short to trust it.
        past_mean: (series, origin, step) on the data's scale, as is `past_stderr`.
    """

    fitted: Fitted
    status: np.ndarray
    is_exact: np.ndarray
    past_mean: np.ndarray
    past_stderr: np.ndarray


def members_for(seasons: Seasons) -> list[Member]:
    """Simple models that err in different ways, and where it is quick enough, two searches."""
    if not seasons.is_searched:
        plain, adjusted = _fixed_models(seasons)
        return [Member(x, power, x in adjusted) for x in plain + adjusted for power in (1.0, 0.0)]
    smoothing, drifting = ARIMA((0, 1, 1)), ARIMA((0, 1, 1), trend="t")
    others = smoothing, ARIMA((1, 1, 1), trend="t")
    if is_seasonal := bool(seasons.lags):
        others = seasons.pilot, ARIMA((1, 0, 1), (0, 1, 1, seasons.lag), "t")
    return [
        Member(None, 1.0),
        Member(None, None),
        Member(drifting, 1.0, is_seasonal),
        Member(drifting, 0.5, is_seasonal),
        Member(smoothing, None, is_seasonal),
        Member(others[0], 0.5),
        Member(others[1], None),
    ]


def _fixed_models(seasons: Seasons) -> tuple[list[ARIMA], list[ARIMA]]:
    """Those for the series itself, and those for the series less its pattern."""
    first, lag = seasons.lags[0], seasons.lag
    stationary = ARIMA((2, 0, 1), (1, 1, 1, first))
    if seasons.is_short:
        repeating = [ARIMA(order, (0, 1, 0, lag)) for order in [(0, 0, 0), (1, 0, 0), (0, 1, 1)]]
        return repeating + [stationary] * (first < lag), []
    longest, drifting = ARIMA((2, 0, 1), (0, 1, 1, lag)), ARIMA((2, 1, 2), trend="t")
    if first == lag == 52:
        # Weekly business data also follow the quarter.
        quarters = DoubleSeasonalARIMA((1, 1, 1), (1, 0, 1, 13), (1, 0, 1, lag), "t")
        return [quarters, longest], [drifting, ARIMA((0, 1, 1))]
    models = [stationary, ARIMA((1, 1, 1), (0, 1, 1, first)), ARIMA((1, 0, 0), (0, 2, 1, first))]
    if first == lag:
        return models, [drifting]
    return [DoubleSeasonalARIMA((2, 0, 0), (0, 1, 1, first), (1, 0, 1, lag)), longest, *models], []


def try_member(
    member: Member,
    seasons: Seasons,
    panel: Panel,
    power: np.ndarray,
    origins: Origins,
    steps: int,
    chosen: np.ndarray | None = None,
) -> Trial:
    """Fit a member to complete series. A search is spared if the codes were `chosen` before."""
    scales = Scales.of_powers(panel, power)
    pattern = np.full(len(panel), seasons.pattern if member.adjusted else 0.0)
    fitted = Fitted.blank(len(panel))._replace(
        power=power, origin=np.asarray(scales.origin), pattern=pattern
    )
    transform = fitted.transform(panel)
    modelled = transformed(panel, transform)
    if not (seasons.is_searched or member.adjusted):
        origins = origins._replace(fitted_at=panel.lengths[:, None])
    copies, owners = modelled.take(origins.owners), origins.owners
    if member.adjusted:
        copies, _ = less_patterns(copies, origins.fitted_at.ravel(), seasons.pattern, 0)
        modelled, _ = less_patterns(modelled, panel.lengths, seasons.pattern, 0)
    if member.model is None:
        rules = _rules(seasons.lag)
        if chosen is None:
            orders, estimates, *_ = select(rules, modelled)
        else:
            orders = np.column_stack([chosen[:, :6], chosen[:, -1] > 0])
            estimates = fit_orders(rules, modelled, orders)
        state, status = _padded_state(rules, modelled, orders, estimates), estimates.status
        refit = partial(_refit_orders, rules, orders[owners])
        models, choice = rules.models(orders)
    else:
        state = fit_model(member.model, modelled, seasons.is_searched)
        enough = state.estimates.nobs >= len(state.names) + _SPARE_TERMS
        status = np.where(enough, state.estimates.status, Status.TOO_FEW_POINTS)
        refit = (
            partial(_refit, member.model) if seasons.is_searched else partial(_keep, state, owners)
        )
        models, choice = (member.model,), state.model_places
    fitted.chosen[:] = np.array([encode(x) for x in models])[choice]
    for model, rows, columns in state.groups(share=False):
        fitted.model[rows] = encode(model)
        fitted.values[rows, : columns.size] = state.estimates.values[np.ix_(rows, columns)]

    errors, spread = replay(copies, origins, steps, refit)
    past = along_first_axis(transform, errors)
    centre = past.forward(origins.outcomes(panel.take(owners), steps)) - errors
    is_exact = state.is_exact & (status < FIRST_FAILURE)
    return Trial(fitted, status, is_exact, past.backward(centre), half_width(past, centre, spread))


def fit_model(model: ARIMA, panel: Panel, is_thorough: bool) -> FitState:
    """A fixed model."""
    solver = Solver() if is_thorough else Solver(**_ROUGH)
    given = Given(np.full((len(panel), len(model.names())), np.nan))
    (found,) = estimate([Task(Plan(model, cov=None, solver=solver), panel, given)])
    return FitState(panel, (model,), None, model.names(), Estimates(*found[:5]), _SETTINGS)


def half_width(transform: BoxCox, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """A standard error on the data's scale: half the range of one on each side."""
    with np.errstate(invalid="ignore"):
        half = (transform.backward(centre + spread) - transform.backward(centre - spread)) / 2
    return np.where(np.equal(transform.power, 1), spread, half)


def as_state(model: ARIMA, values: np.ndarray, panel: Panel) -> FitState:
    """Stored estimates, with series on their model's scale."""
    names, zeros = model.names(), np.zeros(len(panel), int)
    estimates = Estimates(values[:, : len(names)], None, 1.0 * zeros, zeros, zeros)
    return FitState(panel, (model,), None, names, estimates, _SETTINGS)


def less_patterns(
    panel: Panel, seen: np.ndarray, period: float, steps: int
) -> tuple[Panel, Annotated[np.ndarray, "series step"]]:
    """The series less the patterns of their first `seen` values, and the patterns that follow."""
    sizes, series = panel.widths + steps, np.arange(len(panel))
    times = ragged.ranks(sizes) - np.repeat(panel.leads, sizes)
    windows = panel.windows(series, 0 * series, seen)
    if period < _LONG_SEASON:
        lag = round(period)
        kernel = Kernel(_pattern, (("period", lag),), least=2 * lag + 2, supports_numpy=True)
        patterns = map_series(kernel, windows)[ragged.owners(sizes), times % lag]
    else:
        each = enumerate(np.split(times, np.cumsum(sizes)[:-1]))
        patterns = np.concatenate([harmonic_pattern(windows.series(i), period, x) for i, x in each])
    begins = ragged.offsets(sizes)
    ahead = patterns[(begins + panel.ends)[:, None] + np.arange(steps)]
    return panel.with_values(panel.flat() - ragged.gather(patterns, begins, panel.widths)), ahead


def encode(model: Family) -> np.ndarray:
    assert isinstance(model, ARIMA)
    seasons = model.seasonal or (0, 0, 0, 0), getattr(model, "longer", (0, 0, 0, 0))
    return np.array([*model.order, *seasons[0], *seasons[1], TRENDS.index(model.trend)], np.int16)


@lru_cache(maxsize=4096)
def decode(code: tuple[int, ...]) -> ARIMA:
    p, d, q, P, D, Q, lag, P2, D2, Q2, longer, trend = code
    if longer:
        return DoubleSeasonalARIMA((p, d, q), (P, D, Q, lag), (P2, D2, Q2, longer), TRENDS[trend])
    return ARIMA((p, d, q), (P, D, Q, lag), TRENDS[trend])


def _rules(lag: int) -> Rules:
    """`auto_arima`'s defaults, with rough fits and no covariance."""
    seasonal = 2 if lag > 1 else 0
    limits = Limits(Candidate(5, 5, seasonal, seasonal, 1), 6)
    return Rules(lag, limits, None, None, 2, "aicc", True, 0.99, None, "auto", **_ROUGH)


def _refit(model: ARIMA, windows: Panel, places: np.ndarray) -> FitState:
    return fit_model(model, windows, is_thorough=True)


def _keep(state: FitState, owners: np.ndarray, windows: Panel, places: np.ndarray) -> FitState:
    return replace(state.take(owners[places]), panel=windows)


def _refit_orders(rules: Rules, orders: np.ndarray, panel: Panel, places: np.ndarray) -> FitState:
    return _padded_state(rules, panel, orders[places], fit_orders(rules, panel, orders[places]))


def _padded_state(rules: Rules, panel: Panel, orders: np.ndarray, estimates: Estimates) -> FitState:
    """Chosen orders as the largest with zeros, so that all blocks share their kernels."""
    padded = orders.copy()
    padded[:, CANDIDATE_COLUMNS] = rules.limits.largest
    models, choice = rules.models(padded)
    return FitState(panel, models, choice, rules.names(()), estimates, _SETTINGS)


def _pattern(y: Series, *_: None, period: int) -> Annotated[Array, "season"]:
    return seasonal_pattern(y, period)
