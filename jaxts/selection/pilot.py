"""The pilot: a simple model of a series' errors, and the outliers that it finds."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jaxts.estimation import outliers
from jaxts.estimation.outliers import Findings, Kind, Precision
from jaxts.models.arima import ARIMA
from jaxts.selection.periods import Periods, is_intermittent

#: The pilot's scale is a signed power, which takes zeros and negative values, of at least this.
MIN_POWER = 0.1
#: There may be this many regressors for each value.
REGRESSOR_SHARE = 0.75
# Real errors have heavy tails, and forecasts suffer if those are cut off. So the level is tiny.
_LEVEL, _MIN_DF = 3e-6, 5
_MIN_OUTLIERS, _MAX_OUTLIERS = 8, 100
# Outliers must take this share of their size from the changes over a season, or so many steps.
_MIN_GAIN, _SPAN = 0.5, 4
# In a longer series, a dip that shows at neither of its ends does no harm.
_MAX_PATCH_DF = 400
# A gross spike is this many times all the rest, and a remarkable change as many mean ones.
_GROSS, _REMARKABLE = 10.0, 3.0


class Pilot(NamedTuple):
    """The model of a series' errors.

    Attributes:
        values: Its flat parameters.
        smooth: The periods that are Fourier terms.
        lag: The longest period that is a lag of the members, or 1.
    """

    model: ARIMA
    values: np.ndarray
    power: float
    smooth: Periods
    lag: int


def to_pilot_scale(y: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.sign(y) * np.abs(y) ** power)


def shifted(y: np.ndarray, shift: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    """The values, moved by so much on the pilot's scale."""
    return np.where(shift == 0, y, to_pilot_scale(to_pilot_scale(y, power) + shift, 1 / power))


def is_unremarkable(y: np.ndarray, new: int, pilot: Pilot) -> bool:
    """Whether the `new` last values have no gap, and are so like the rest that none stands out."""
    changes = to_pilot_scale(y, pilot.power)
    for lag in pilot.model.differences.lags:
        changes = changes[lag:] - changes[:-lag]
    old = changes[: max(changes.size - new, 0)]
    if not old.size:
        return False
    usual = np.abs(old - old.mean()).mean()
    return bool((np.abs(changes[old.size :] - old.mean()) <= _REMARKABLE * usual).all())


def regress(z: np.ndarray, columns: np.ndarray, pilot: Pilot) -> Findings:
    """A series that is too short for the pilot's seasons has its regression with a random walk."""
    model, observed = pilot.model, ~np.isnan(z)
    params, count = model.unflatten(pilot.values), int(observed.sum())
    regressors = np.count_nonzero(columns.any(axis=1))
    seeks = REGRESSOR_SHARE * (count - model.differences.order) - regressors >= _MIN_DF
    if not seeks:
        model = ARIMA((0, 1, 1))
        params = model.unflatten(np.array([pilot.values[0], 1.0]))
    df = count - model.differences.order
    if df < 2 or np.nanmin(z) == np.nanmax(z):
        return nothing_found(z, len(columns))
    trend = np.arange(z.size if model.trend == "t" else 0).reshape(-1, z.size)
    used = np.flatnonzero(columns.any(axis=1))[: int(REGRESSOR_SHARE * df)]
    rows = np.vstack([trend, columns[used]])
    critical = outliers.critical_value(count, df - len(rows), _LEVEL)
    most = min(_MIN_OUTLIERS + count // 20, _MAX_OUTLIERS) if seeks else 0
    centre = np.median(z[observed])
    precision = Precision.of(model, params, z.size)
    search = partial(outliers.find_outliers, z - centre, rows, precision, df)
    if is_intermittent(z) or is_intermittent(np.diff(z), 0.5):
        found = _gross(search(critical, most, only_additive=True), z, pilot.power)
    else:
        found = search(critical, most)
        spikes = cache(partial(search, critical, most, only_additive=True))
        if Kind.TEMPORARY_CHANGE in found.kinds:
            # A burst can pass for changes that cancel, whose tails would reach the forecast.
            found = min(found, spikes(), key=partial(_cost, z, rows, precision, df, critical))
        found = _confirmed(found, spikes, rows, pilot.lag)
        found = _only(found, ~are_seasonal(found.times, pilot.lag))
        spare = df - len(rows) - found.times.size
        if seeks and _MIN_DF <= spare <= _MAX_PATCH_DF:
            found = _with_patch(found, rows, observed, precision, spare, critical)
    coef, tvalues = np.zeros((2, len(columns)))
    coef[used], tvalues[used] = found.coef[len(trend) :], found.coef_tvalues[len(trend) :]
    return found._replace(coef=coef, coef_tvalues=tvalues, filled=found.filled + centre)


def are_seasonal(times: np.ndarray, lag: int) -> np.ndarray:
    """Which outliers are among three in a row of one season: a new pattern, and no accident."""
    rows = times[:, None] + lag * np.arange(3)
    return np.isin(times, rows[np.isin(rows, times).all(axis=1)]) & (lag > 1)


def _cost(
    z: np.ndarray, rows: np.ndarray, precision: Precision, df: int, critical: float, found: Findings
) -> float:
    """Minus twice the log-likelihood, with the price at which an outlier is just significant."""
    residual = found.filled - found.coef @ rows - found.effect(np.arange(found.filled.size))
    residual /= np.nanmax(np.abs(z))
    squares = max(residual @ precision.times(residual[None])[0], np.finfo(float).tiny)
    return float(np.log(squares) + found.times.size * np.log1p(critical**2 / df))


def _confirmed(
    found: Findings, only_spikes: Callable[[], Findings], rows: np.ndarray, lag: int
) -> Findings:
    """The outliers that also show in the changes over a whole season, and do no harm over many.

    From one step to the next, a sudden change of pattern or a fall that is slowly made up looks
    like level shifts. Taking those out would bend the whole of the past.
    """
    span = lag if lag > 1 else _SPAN
    time = np.arange(found.filled.size)

    def gain(effect: np.ndarray, others: np.ndarray, span: int) -> float:
        """What taking out the effect gains in the changes over a span, as a share of its own."""
        rest = found.filled - found.coef @ rows - others
        changes, explained = (x[span:] - x[:-span] for x in (rest, effect))
        changes = changes - np.median(changes - explained)
        gained = np.abs(changes).sum() - np.abs(changes - explained).sum()
        return float(gained / np.abs(explained).sum()) if explained.any() else 1.0

    if not found.times.size or time.size <= span:
        return found
    is_additive = found.kinds == Kind.ADDITIVE
    spikes = found._replace(sizes=found.sizes * is_additive).effect(time)
    lasting = partial(gain, found.effect(time) - spikes, spikes)
    long_span = span * max(time.size // (3 * span), 1)
    if is_additive.all() or lasting(span) < _MIN_GAIN or lasting(long_span) < 0:
        found = found if is_additive.all() else only_spikes()
        spikes = found.effect(time)
        each = (np.where(time == x, spikes, 0) for x in found.times)
        kept = np.array([gain(x, spikes - x, span) >= _MIN_GAIN for x in each], bool)
        found = _only(found, kept)
    return found


def _with_patch(
    found: Findings,
    rows: np.ndarray,
    observed: np.ndarray,
    precision: Precision,
    df: int,
    critical: float,
) -> Findings:
    """With two more level shifts, if there is a dip or a plateau.

    Its start may have been taken for a temporary change, which it then replaces.
    """
    is_temporary = found.kinds == Kind.TEMPORARY_CHANGE
    effect = _only(found, ~is_temporary).effect(np.arange(observed.size))
    residual = found.filled - found.coef @ rows - effect
    if np.ptp(residual) <= 1e-6 * np.ptp(found.filled):
        return found
    times, size, tvalue = outliers.strongest_patch(residual, observed, precision, df)
    overlaps = is_temporary & (times[0] - 1 <= found.times) & (found.times <= times[1])
    if abs(tvalue) < np.abs(found.tvalues[overlaps]).max(initial=critical):
        return found
    found = _only(found, ~overlaps)
    patch = np.array([times, [Kind.LEVEL_SHIFT] * 2]), np.outer([size, tvalue], [1, -1])
    both = Findings._make([*map(np.append, found[:4], [*patch[0], *patch[1]]), *found[4:]])
    return _only(both, np.argsort(both.times, kind="stable"))


def _gross(found: Findings, z: np.ndarray, power: float) -> Findings:
    """For a series that is often zero or seldom moves: only spikes far beyond all the rest.

    Any other would be one of its usual moves, and without those it would seem to be constant.
    """
    usual = np.nanmax(np.abs(np.delete(z, found.times)))
    return _only(found, (np.abs(z[found.times]) > _GROSS**power * usual) & (usual > 0))


def _only(found: Findings, kept: np.ndarray) -> Findings:
    return Findings._make([*(x[kept] for x in found[:4]), *found[4:]])


def nothing_found(z: np.ndarray, regressors: int) -> Findings:
    time, observed = np.arange(z.size), ~np.isnan(z)
    filled = np.interp(time, time[observed], z[observed]) if z.size else z
    none, zeros = np.zeros(0, int), np.zeros(regressors)
    return Findings(none, none, np.zeros(0), np.zeros(0), zeros, zeros, filled)
