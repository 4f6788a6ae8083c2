"""Estimating the ensemble behind `auto_forecast`: its pilot, members, weights and calibration.

The estimates are plain arrays with a row for each series, and no series' depend on another's.
With the data they are all that `mixtures.py` needs.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Any, NamedTuple, Self

import jax
import numpy as np

from jaxts.backend import on_numpy
from jaxts.estimation.status import FIRST_FAILURE, Status, decide
from jaxts.execution.compiling import patience_of
from jaxts.execution.devices import accelerators
from jaxts.execution.padding import put_rows, split
from jaxts.execution.workers import Job, T, run_jobs
from jaxts.forecasting import calibration, forecasts
from jaxts.forecasting.past_origins import Origins
from jaxts.inputs.holiday_dates import Holidays
from jaxts.inputs.panel import Panel
from jaxts.models.arima import ARIMA, TRENDS
from jaxts.results.boxcox import Scales, extremes, transformed
from jaxts.selection import members
from jaxts.selection.adjustment import Adjustment, RegressionData
from jaxts.selection.members import MAX_MEMBERS, Fitted, Member, Seasons, Trial
from jaxts.selection.periods import (
    MAX_HISTORY,
    MAX_PERIODS,
    Periods,
    find_periods,
    is_intermittent,
    plain_periods,
)
from jaxts.selection.pilot import MIN_POWER, Pilot
from jaxts.stats import transforms
from jaxts.stats.transforms import series_powers

#: Steps beyond this take its calibration.
MAX_CALIBRATED_STEPS = 96
ORIGINS, _REFITS = 16, 4
# Series go in parts of this size, two at a time, so that one's Python overlaps the other's kernels.
_PART_SIZE = 256
# A kernel that saves so many seconds is compiled at once, since every model is fitted again.
_PATIENCE = 1.0
# With searches, one series takes over a hundred fits.
_SEARCH_PATIENCE = 0.005
# Lengths that differ by so much would need too many kernels for that.
_WIDE_RANGE = 384
# Fewer values than this can be fitted exactly by chance.
_MIN_EXACT_COUNT = 5
# The pilot's moving average coefficients before it is fitted.
_FIRST_GUESS = np.array([-0.5, -0.6, -0.6])
# A past error counts as at most this many times the series' usual one, for its standard error.
_MAX_SCORE = 6.0
# Past so many, outliers are taken to recur. If they are 1% of the values, a 95% interval must
# hold 96% of the rest, and a normal's is then about 6% wider.
_ONE_OFFS, _ROOM = 3, 6.0


class Options(NamedTuple):
    """What the caller asked for.

    Attributes:
        periods: Those proposed, or None to leave that to the calendar.
        steps: How many to calibrate.
    """

    periods: Periods | None
    holidays: Holidays | None
    steps: int


class EnsembleEstimates(NamedTuple):
    """An ensemble's estimates. The last member is the fallback.

    Attributes:
        periods: Those that the series shows, padded with zeros.
        length: How many positions the series had, which decides how its periods enter.
        pilot: The pilot's moving average coefficients, padded.
        power: That of the pilot's scale.
        adjustments: Each series' `Adjustment`.
        scale: The factors on standard errors.
    """

    periods: Annotated[np.ndarray, "series period"]
    length: Annotated[np.ndarray, "series"]
    pilot: Annotated[np.ndarray, "series coefficient"]
    power: Annotated[np.ndarray, "series"]
    adjustments: Annotated[np.ndarray, "series"]
    members: Fitted
    weights: Annotated[np.ndarray, "series member"]
    scale: Annotated[np.ndarray, "series step"]
    status: Annotated[np.ndarray, "series"]

    @classmethod
    def blank(cls, periods: np.ndarray, length: np.ndarray, steps: int) -> Self:
        count = len(periods)
        return cls(
            periods,
            length,
            np.tile(_FIRST_GUESS, (count, 1)),
            np.ones(count),
            np.empty(count, object),
            Fitted.blank(count, MAX_MEMBERS),
            np.zeros((count, MAX_MEMBERS)),
            np.ones((count, steps)),
            np.zeros(count, np.int32),
        )

    def take(self, indices: np.ndarray) -> Self:
        taken: Self = jax.tree.map(lambda leaf: leaf[indices], self)
        return taken

    def seasons(self, index: int) -> Seasons:
        return Seasons.of(plain_periods(self.periods[index]), int(self.length[index]))

    def pilot_of(self, index: int) -> Pilot:
        seasons = self.seasons(index)
        model, size = seasons.pilot, len(seasons.lags) + 1
        values = np.append(self.pilot[index, :size], [1.0] * (1 + (model.trend == "t")))
        return Pilot(model, values, float(self.power[index]), seasons.smooth, seasons.lag)

    def models(self, index: int) -> dict[str, float]:
        """A series' members in words, with their weights, the heaviest first."""
        weights: dict[str, float] = defaultdict(float)
        for place in np.flatnonzero(self.weights[index]).tolist():
            name = self.members.name((index, place))
            if place == MAX_MEMBERS - 1:
                name = "last season's values" if self.seasons(index).lags else "last value"
            weights[name] += float(self.weights[index, place])
        return dict(sorted(weights.items(), key=lambda item: -item[1]))


def estimate_ensemble(
    options: Options, panel: Panel, before: EnsembleEstimates | None = None
) -> EnsembleEstimates:
    """Estimate all of it, or keep the periods and the orders of the estimates from `before`."""
    if before is None:
        found = [
            (*x, *[0] * MAX_PERIODS)[:MAX_PERIODS] for x in find_periods(panel, options.periods)
        ]
        periods, length = np.array(found, float), np.minimum(panel.lengths, MAX_HISTORY)
    else:
        periods, length = before.periods, before.length
    estimates = EnsembleEstimates.blank(periods, length, options.steps)
    groups = defaultdict(list)
    for index in range(len(panel)):
        groups[estimates.seasons(index)._replace(smooth=())].append(index)
    are_alike = {key: np.ptp(panel.lengths[rows]) < _WIDE_RANGE for key, rows in groups.items()}

    def work(part: tuple[Seasons, np.ndarray]) -> EnsembleEstimates:
        seasons, rows = part
        own, earlier = estimates.take(rows), before and before.take(rows)
        has_few_kernels = seasons.is_searched and are_alike[seasons]
        with patience_of(_SEARCH_PATIENCE if has_few_kernels else _PATIENCE):
            return _estimate_alike(options, seasons, panel.take(rows), own, earlier)

    parts = [(key, rows) for key, x in groups.items() for rows in split(np.array(x), _PART_SIZE)]
    for (_, rows), own in _side_by_side(work, parts, 2):
        put_rows(estimates, rows, own)
    return estimates


def as_panel(series: Sequence[np.ndarray]) -> Panel:
    return Panel.of(np.concatenate(series), np.array([x.size for x in series]), "list")


def _estimate_alike(
    options: Options,
    seasons: Seasons,
    panel: Panel,
    estimates: EnsembleEstimates,
    before: EnsembleEstimates | None,
) -> EnsembleEstimates:
    """For series whose seasons enter in the same way."""
    estimates, own = _with_pilot(options, seasons, panel, estimates)
    sources, adjusted = _adjust(panel, estimates, options.holidays)
    estimates.adjustments[:] = adjusted
    complete = as_panel([x.values for x in adjusted])
    observed = as_panel(list(map(_with_gaps, adjusted, sources)))
    (least, greatest), counts = extremes(complete), observed.counts
    origins = Origins.of(complete.lengths, ORIGINS, _REFITS)
    # A product that was launched has many zeros too, but none of late.
    is_sparse = np.array([is_intermittent(x.y) and is_intermittent(x.y[-6:]) for x in sources])
    candidates = members.members_for(seasons)
    means = [members.MEAN] if is_sparse.any() and not seasons.lags else []
    trials = _try(candidates + means, seasons, complete, own, origins, options.steps, before)
    for stored, *fitted in zip(estimates.members, *(x.fitted for x in trials), strict=True):
        stored[:, : len(trials)] = np.stack(fitted, axis=1)

    usable = np.array([x.status < FIRST_FAILURE for x in trials])
    exact = np.array([x.is_exact for x in trials])
    is_exact = exact.any(axis=0) & (counts >= _MIN_EXACT_COUNT + seasons.is_short * seasons.lag)
    drifts = np.array([x.fitted.chosen[:, -1] == TRENDS.index("t") for x in trials])
    usable = np.where(is_exact, exact, usable & ~exact & ~(drifts & is_sparse))
    usable[len(candidates) :] &= is_sparse
    # So few values are not carried past a last one that had to be left out.
    usable &= (counts >= _MIN_EXACT_COUNT) | (complete.lengths == panel.lengths)

    # Gaps and outliers each took a value from the members' errors.
    df = counts - [x.times.size for x in adjusted]
    inflation = np.sqrt(np.maximum(complete.lengths / np.maximum(df, 1), 1))[:, None]
    weights, scale = _weights_and_scale(trials, usable, seasons, observed, origins, inflation)
    scale *= np.array(list(map(_unseen_errors, adjusted, sources, counts)))[:, None]
    estimates.weights[:, : len(trials)] = weights.T

    needs_fallback = ~usable.any(axis=0)
    estimates.weights[:, -1] = needs_fallback & (counts > 0)
    estimates.members.model[:, -1] = members.encode(_walk(seasons.lag))
    for index in np.flatnonzero(estimates.weights[:, -1]):
        scale[index] = _step(adjusted[index].values, seasons.lag)
    unchosen = (trials[0].status == Status.FALLBACK) | (trials[0].status >= FIRST_FAILURE)
    is_crowded = np.array([x.has_too_many_regressors for x in sources])
    findings = {
        Status.NO_DATA: counts == 0,
        Status.CONSTANT: is_exact & (least == greatest),
        Status.EXACT_FIT: is_exact,
        Status.FALLBACK: needs_fallback | is_crowded | (unchosen & ~is_exact & seasons.is_searched),
    }
    return estimates._replace(scale=scale, status=decide(findings))


def _try(
    candidates: list[Member],
    seasons: Seasons,
    complete: Panel,
    own_power: np.ndarray,
    origins: Origins,
    steps: int,
    before: EnsembleEstimates | None,
) -> list[Trial]:
    """Each member's trial. A series with a value that is not positive takes no transform."""
    jobs: dict[object, tuple[Any, ...]] = {}
    keys, is_positive = [], extremes(complete)[0] > 0
    for place, member in enumerate(candidates):
        power = np.where(is_positive, own_power if member.power is None else member.power, 1.0)
        chosen = None if before is None else before.members.chosen[:, place]
        # Where no series can be transformed, members that differ only in that are the same.
        keys.append((member._replace(power=None), power.tobytes()))
        jobs.setdefault(keys[-1], (member, seasons, complete, power, origins, steps, chosen))
    # A lone series mostly waits for compilation. So its members run side by side, with the
    # two searches furthest apart, since those would wait for the same kernel.
    first, *others = jobs
    order, most = [*others, first], 2 if len(complete) == 1 else 1
    trials = dict(_side_by_side(lambda key: members.try_member(*jobs[key]), order, most))
    return [trials[key] for key in keys]


def _side_by_side(work: Callable[[Job], T], jobs: list[Job], most: int) -> Iterable[tuple[Job, T]]:
    """Each job and its result. On an accelerator they take turns, as one may fill its memory."""
    if min(most, len(jobs)) == 1 or accelerators():
        return ((job, work(job)) for job in jobs)
    return run_jobs(lambda job, _: work(job), jobs, most)


def _with_pilot(
    options: Options, seasons: Seasons, panel: Panel, estimates: EnsembleEstimates
) -> tuple[EnsembleEstimates, np.ndarray]:
    """The pilot fitted to the series as a guess at it adjusts them, and each one's own power."""
    if not panel.regressors:
        estimates = estimates._replace(power=np.where(extremes(panel)[0] > 0, 0.5, 1.0))
    sources, adjusted = _adjust(panel, estimates, options.holidays)
    cleaned = as_panel(list(map(_for_power, adjusted, sources)))
    if panel.exog is not None and panel.exog_begins is not None:
        begins = panel.exog_begins + np.array([x.first for x in adjusted])
        cleaned = replace(cleaned, exog=panel.exog, exog_begins=begins, regressors=panel.regressors)
    own = series_powers(transforms.average_power, cleaned, seasons.lag).round(2)
    own = np.where(extremes(cleaned)[0] > 0, own, 1.0)
    estimates = estimates._replace(power=np.maximum(own, MIN_POWER))
    if seasons.is_short:
        return estimates, own
    complete = as_panel([x.values for x in adjusted])
    scales = Scales.of_powers(complete, np.where(extremes(complete)[0] > 0, own, 1.0))
    modelled = transformed(complete, scales.transform(complete, "auto"))
    fit = members.fit_model(seasons.pilot, modelled, seasons.is_searched)
    size = len(seasons.lags) + 1
    is_fitted = (fit.estimates.status < FIRST_FAILURE) & ~fit.is_exact
    estimates.pilot[is_fitted, :size] = fit.estimates.values[is_fitted, :size]
    return estimates, own


def _weights_and_scale(
    trials: list[Trial],
    usable: np.ndarray,
    seasons: Seasons,
    observed: Panel,
    origins: Origins,
    inflation: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """(member, series) weights, and the (series, step) factors that calibrate their mixture."""
    means, stderrs = [x.past_mean for x in trials], [x.past_stderr for x in trials]
    outcomes = origins.outcomes(observed.take(origins.owners), means[0].shape[-1])
    # A gap was filled from both sides, so an origin that ends in one has seen its future.
    latest = np.append(observed.values, np.nan)[observed.begins[:, None] + origins.stops - 1]
    outcomes[np.isnan(latest)] = np.nan
    # With a day's season there are errors enough to tell the members well apart.
    exponent = 4 if seasons.lags and seasons.lags[0] % 24 == 0 else 2
    weights = calibration.member_weights(outcomes - np.array(means), usable, exponent)
    with on_numpy():
        shares = forecasts.shares(list(weights[..., None, None]), means)
        mean, stderr = forecasts.moments(shares, means, stderrs)
        scores = (outcomes - mean) / (stderr * inflation[..., None])
        sizes = np.ma.masked_invalid(np.abs(scores).reshape(len(scores), -1))
    usual = np.maximum(np.ma.median(sizes, axis=1).filled(0) / 0.6745, 1)[:, None, None]
    scores = np.clip(scores, -_MAX_SCORE * usual, _MAX_SCORE * usual)
    back = observed.lengths[:, None] - origins.stops
    return np.asarray(weights), inflation * calibration.error_scales(scores, back, observed.lengths)


def _adjust(
    panel: Panel, estimates: EnsembleEstimates, holidays: Holidays | None
) -> tuple[list[RegressionData], list[Adjustment]]:
    sources = [
        RegressionData.of(panel, i, estimates.pilot_of(i), holidays) for i in range(len(panel))
    ]
    return sources, list(map(Adjustment.of, sources))


def _with_gaps(adjustment: Adjustment, source: RegressionData) -> np.ndarray:
    values = adjustment.values
    return np.where(np.isnan(source.y[adjustment.first :][: values.size]), np.nan, values)


def _for_power(adjustment: Adjustment, source: RegressionData) -> np.ndarray:
    """The data with a gap at each outlier. A shift stays, to show how spread goes with level."""
    y = source.y[adjustment.first :][: adjustment.values.size].copy()
    y[adjustment.times] = np.nan
    return y


def _unseen_errors(adjustment: Adjustment, source: RegressionData, count: int) -> float:
    """The factor for what the members' past errors cannot show.

    Outliers such as holidays may recur. And each regressor made those errors smaller, whereas
    its estimate adds to those to come.
    """
    episodes = int(np.count_nonzero(np.diff(adjustment.times, prepend=-2) > 1))
    recurring = 1 + _ROOM * max(episodes - _ONE_OFFS, 0) / max(adjustment.values.size, 1)
    regressors = int(np.count_nonzero(adjustment.coef[: len(source.given)]))
    return recurring * max(count, 1) / max(count - regressors, 1)


def _walk(lag: int) -> ARIMA:
    return ARIMA((0, 0, 0), (0, 1, 0, lag), "n") if lag > 1 else ARIMA((0, 1, 0))


def _step(y: np.ndarray, lag: int) -> float:
    """The deviation of a random walk's steps, with no square. With no step, the value's size."""
    step = math.sqrt(math.pi / 2) * float(np.sum(np.abs(np.diff(y)) / max(y.size - 1, 1)))
    # Under two cycles, the first and the last value are all that shows a season's growth.
    step = math.hypot(step, y[-1] - y[-min(lag + 1, y.size)]) if lag > 1 else step
    return float(step or abs(y[-1]) or 1)
