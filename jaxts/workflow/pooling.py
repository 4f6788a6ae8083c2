"""One block of series' members, weighted, calibrated and mixed, and the fallbacks behind them."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxts.backend import on_numpy
from jaxts.batching.mapping import Kernel, map_series
from jaxts.estimation.status import FIRST_FAILURE, Status, decide
from jaxts.inputs.notices import hushed
from jaxts.inputs.panel import Panel
from jaxts.models.arima import ARIMA
from jaxts.results.combining import mix
from jaxts.results.failures import screen
from jaxts.results.forecasting import as_forecast
from jaxts.results.forecasts import Forecast, Level
from jaxts.results.replaying import Origins
from jaxts.results.scales import Scales, extremes, series_powers
from jaxts.results.state import Estimates, FitState, Settings
from jaxts.stats import calibration, mixtures, powers
from jaxts.stats.random_walk import last_and_step
from jaxts.workflow.members import Outlook, members_for, outlook
from jaxts.workflow.order_search import Rules

_ORIGINS, _REFITS = 16, 4
# Fewer values than this can be fitted exactly by chance.
_LEAST_EXACT = 5
# Below this, subtracting 1 would round values away.
_LEAST_SHIFTED = 1e-4
_WALK = ARIMA((0, 1, 0))


class Pooled(NamedTuple):
    """An unlabelled forecast, each series' status, and (series, member) names and weights."""

    forecast: Forecast
    status: np.ndarray
    names: np.ndarray
    weights: np.ndarray


def pool(rules: Rules, steps: int, level: Level, panel: Panel, future: np.ndarray | None) -> Pooled:
    """Forecast a block. No series' result depends on another's."""
    panel, faults = replace(panel, labels=None, layout="list"), screen(panel, 1)
    values = panel.flat()
    clean = panel.with_values(np.where(np.isinf(values), np.nan, values))
    # Leaving out a last value would move the origin, so then only the random walk will do.
    modelled = replace(clean, faults=np.where(clean.ends < panel.ends, faults, panel.faults))
    with hushed():
        pooled = _pool(rules, steps, level, modelled, future, panel.ends - clean.ends)
        broken = np.flatnonzero(screen(modelled, 1) == Status.MISSING_REGRESSOR)
        if broken.size:
            bare = modelled.take(broken).without_exog()
            again = _pool(rules, steps, level, bare, None, 0 * broken)
            pooled = jax.tree.map(
                lambda whole, part: _with_rows(whole, broken, part), pooled, again
            )
    is_finite = np.isfinite(pooled.forecast._mean).all(axis=1)
    status = np.where(faults > 0, Status.FALLBACK, pooled.status)
    failure = decide({Status.NO_LIKELIHOOD: True}, faults)
    return pooled._replace(status=np.where(is_finite, status, failure).astype(np.int32))


def _pool(
    rules: Rules,
    steps: int,
    level: Level,
    panel: Panel,
    future: np.ndarray | None,
    late: np.ndarray,
) -> Pooled:
    origins = Origins.of(panel.lengths, _ORIGINS, _REFITS)
    least, greatest = extremes(panel)
    own = series_powers(powers.average_power, panel, rules.period).round(2)
    outlooks, done = [], {}
    for member in members_for(rules.period):
        scales = _scales(panel, least, greatest, own if member.power is None else member.power)
        # Where no series can be transformed, members that differ only in that are the same.
        key = member._replace(power=None), np.asarray(scales.power).tobytes()
        if key not in done:
            done[key] = outlook(member, rules, panel, scales, origins, future, steps)
        outlooks.append(done[key])
    usable = np.array([np.isfinite(x.mean + x.stderr).all(axis=1) for x in outlooks])
    exact = usable & np.array([(x.stderr == 0).all(axis=1) for x in outlooks])
    is_exact = exact.any(axis=0) & (panel.counts >= _LEAST_EXACT)
    usable = np.where(is_exact, exact, usable & ~exact)
    weights, scale = _weights_and_scale(outlooks, usable, panel, origins)
    scale = scale[:, np.minimum(np.arange(steps), scale.shape[1] - 1)]
    outlooks = [x._replace(stderr=scale * x.stderr) for x in outlooks]

    lost = ~usable.any(axis=0)
    outlooks.append(_random_walk(panel, _scales(panel, least, greatest, 1.0), steps, late))
    weights = np.vstack([weights, lost & (panel.counts > 0)])
    freedom = calibration.degrees_of_freedom(panel.lengths, _ORIGINS)
    forecasts = [_forecast(x, freedom, level) for x in outlooks]
    mixed = replace(mix(forecasts, list(weights[..., None])), _panel=None, _period=1)

    searched = outlooks[0].state.estimates.status
    unchosen = (searched == Status.FALLBACK) | (searched >= FIRST_FAILURE)
    findings = {
        Status.CONSTANT: is_exact & (least == greatest),
        Status.EXACT_FIT: is_exact,
        Status.FALLBACK: lost | (unchosen & ~is_exact),
    }
    return Pooled(mixed, decide(findings), np.column_stack([x.names for x in outlooks]), weights.T)


def _scales(panel: Panel, least: np.ndarray, greatest: np.ndarray, power: Any) -> Scales:
    """A member's transform. A series with a value that is not positive takes none."""
    scales = Scales.of_powers(panel, np.where(least > 0, power, 1.0))
    # A series whose least value is zero has a floor there, which any origin but 0 keeps.
    floor = np.where(greatest > _LEAST_SHIFTED, 1.0, np.finfo(float).tiny)
    return scales._replace(origin=np.where(least == 0, floor, np.asarray(scales.origin)))


def _weights_and_scale(
    outlooks: list[Outlook], usable: np.ndarray, panel: Panel, origins: Origins
) -> tuple[np.ndarray, np.ndarray]:
    """(member, series) weights, and the (series, step) factors that their mixture's errors ask."""
    means, stderrs = [x.past_mean for x in outlooks], [x.past_stderr for x in outlooks]
    outcomes = origins.outcomes(panel.take(origins.owners), means[0].shape[-1])
    weights = calibration.member_weights(outcomes - np.array(means), usable)
    with on_numpy():
        shares = mixtures.shares(list(weights[..., None, None]), means)
        mean, stderr = mixtures.moments(shares, means, stderrs)
        scores = (outcomes - mean) / stderr
    back = panel.lengths[:, None] - origins.stops
    return weights, calibration.error_scales(scores, back, panel.lengths)


def _random_walk(panel: Panel, scales: Scales, steps: int, late: np.ndarray) -> Outlook:
    """The last value, for series that no model takes. It needs no fit, and squares nothing."""
    kernel = Kernel(_last_and_step, least=2, portable=True)
    last, step = map_series(kernel, panel.without_exog()).T
    mean = np.repeat((last - np.asarray(scales.origin))[:, None], steps, axis=1)
    stderr = step[:, None] * np.sqrt(late[:, None] + np.arange(1, steps + 1))
    nothing = np.zeros(len(panel))
    estimates = Estimates(nothing[:, None], None, nothing, nothing, nothing, **scales._asdict())
    state = FitState(
        panel.without_exog(), (_WALK,), None, _WALK.names(), estimates, Settings(power="auto")
    )
    return Outlook(state, np.full(len(panel), "last value", object), mean, stderr, nothing, nothing)


def _last_and_step(y: Any, *_: None) -> Any:
    return last_and_step(y)


def _forecast(member: Outlook, freedom: np.ndarray, level: Level) -> Forecast:
    state = replace(member.state, estimates=member.state.estimates._replace(error_freedom=freedom))
    return as_forecast(state, member.mean, member.stderr, level, "median", None)


def _with_rows(whole: np.ndarray, rows: np.ndarray, part: np.ndarray) -> np.ndarray:
    whole = whole.copy()
    whole[rows] = part
    return whole
