"""What is taken out of a series before an ensemble sees it, and put back in its forecasts.

As in X-13's regARIMA step, one regression with the errors of a pilot model estimates it all:
gaps, closed days, outliers, regressors, holidays, and the seasons that no lag can hold.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxts.estimation import outliers
from jaxts.estimation.outliers import Findings, Kind, Precision, outlier_columns
from jaxts.inputs.holiday_dates import Holidays, holiday_columns
from jaxts.inputs.panel import Panel
from jaxts.models.arima import ARIMA
from jaxts.selection.periods import MAX_HISTORY, Periods, is_intermittent

#: The pilot's scale is a signed power, which takes zeros and negative values, of at least this.
MIN_POWER = 0.1
# Past this many values times gaps, the oldest values are left out.
_GAP_NUMBERS = 2**23
# Real errors have heavy tails, and forecasts suffer if those are cut off. So the test's level is
# tiny, and the critical value larger still for an intermittent series.
_LEVEL, _MIN_DF = 3e-6, 6
_INTERMITTENT_TAILS = 3.0
_MIN_OUTLIERS, _MAX_OUTLIERS = 8, 100
_HARMONICS = 20
# A new value is searched for outliers if its change is this many times the mean absolute one.
_REMARKABLE = 3.0
# Outliers must take this share of their size from the changes over a season, or so many steps.
_MIN_GAIN, _SPAN = 0.5, 4
# A closure has zero for this share of its cases, and is less likely than this to be chance.
_CLOSED_SHARE, _CHANCE = 0.95, 0.01
# The kind of an outlier among this many of the last values is in doubt.
_RECENT = 3


class Pilot(NamedTuple):
    """The model of a series' errors.

    Attributes:
        values: Its flat parameters.
        smooth: The periods that are Fourier terms.
        lag: The longest period that is a lag of the members, or 1.
        is_clean: Whether the series is known to have no outlier.
    """

    model: ARIMA
    values: np.ndarray
    power: float
    smooth: Periods
    lag: int
    is_clean: bool


class Outlook(NamedTuple):
    """What to put back at each step of a forecast, on the pilot's scale.

    Attributes:
        effect: That of the regressors, and of any temporary change that is still dying away.
        doubt: What to add if the latest outlier is of another kind than it seems.
        is_closed: Whether the value is zero.
    """

    effect: np.ndarray
    doubt: np.ndarray
    is_closed: np.ndarray


class Adjusted(NamedTuple):
    """A series from its first usable value to its last.

    Attributes:
        first: That first value's position in the window.
        values: At the latest level and the average regressors, with no gaps or outliers.
        cleaned: The same with the regressors' effects, and NaN in the gaps.
        found: The outliers, with their sizes on the data's scale.
        inflation: The factor that standard errors need for the values that were estimated.
        has_floor: Whether the series is never negative.
    """

    first: int
    values: np.ndarray
    cleaned: np.ndarray
    found: Findings
    inflation: float
    has_floor: bool
    outlook: Outlook


def to_pilot_scale(y: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.sign(y) * np.abs(y) ** power)


def shifted(y: np.ndarray, shift: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    """The values, moved by so much on the pilot's scale."""
    return np.where(shift == 0, y, to_pilot_scale(to_pilot_scale(y, power) + shift, 1 / power))


def adjust(
    panel: Panel,
    index: int,
    pilot: Pilot,
    holidays: Holidays | None,
    future: np.ndarray | None,
    steps: int,
) -> Adjusted:
    """One series, and its outlook for `steps` after its last value, given (step, k) regressors."""
    end = int(panel.ends[index])
    y = panel.series(index)[:end]
    y = np.where(np.isfinite(y), y, np.nan)
    given = _given_regressors(panel, index, y, future, steps)
    dated = holiday_columns(holidays, panel, index, end + steps) if holidays else {}
    own = np.array([*dated.values()]).reshape(len(dated), end + steps)
    is_closed = _closures(y, np.vstack([given, own]), pilot.lag)
    y = np.where(is_closed[:end], np.nan, y)
    first, stop = _usable_span(y)
    y, time, ahead = y[first:stop], np.arange(stop - first), np.arange(end, end + steps) - first
    if not y.size:
        outlook = Outlook(np.zeros(steps), np.zeros(steps), is_closed[end:])
        return Adjusted(0, y, y, _nothing_found(y, 0), 1.0, False, outlook)

    waves = [_waves(x, np.arange(end + steps - first)) for x in pilot.smooth]
    columns = np.vstack([given[:, first:], own[:, first:], *waves])
    z, observed = to_pilot_scale(y, pilot.power), ~np.isnan(y)
    is_plain = pilot.is_clean and observed.all() and not len(columns)
    found = _nothing_found(z, 0) if is_plain else _regress(z, columns[:, time], pilot)
    # Nobody chose the calendar's terms, so each keeps only the share that is not noise.
    is_given = np.arange(len(columns)) < len(given)
    coef = found.coef * np.where(is_given, 1, 1 - 1 / np.maximum(found.coef_tvalues**2, 1))
    regression = coef[coef != 0] @ np.nan_to_num(columns[coef != 0])
    regression -= regression[time][observed].mean()
    level = found.sizes[found.kinds == Kind.LEVEL_SHIFT].sum()
    filled = np.where(observed, y, to_pilot_scale(found.filled, 1 / pilot.power))
    cleaned = shifted(filled, level - found.effect(time), pilot.power)
    outlook = Outlook(
        regression[ahead] + (found.effect(ahead) - level),
        _doubt(found, y.size, ahead),
        is_closed[end:],
    )
    usual = np.delete(y, found.times[found.kinds == Kind.ADDITIVE])
    sizes = y[found.times] - shifted(y[found.times], -found.sizes, pilot.power)
    df = observed.sum() - np.count_nonzero(coef) - found.times.size
    return Adjusted(
        first,
        shifted(cleaned, -regression[time], pilot.power),
        np.where(observed, cleaned, np.nan),
        found._replace(sizes=sizes),
        float(np.sqrt(y.size / max(df, 1))),
        not (usual < 0).any(),
        outlook,
    )


def is_unremarkable(y: np.ndarray, new: int, pilot: Pilot) -> bool:
    """Whether the `new` last values are so like the rest that none can be an outlier."""
    changes = to_pilot_scale(y[-MAX_HISTORY:], pilot.power)
    with np.errstate(invalid="ignore"):
        for lag in pilot.model.differences.lags:
            changes = changes[lag:] - changes[:-lag]
        old = changes[: max(changes.size - new, 0)]
        if not old.size:
            return False
        usual = np.abs(old - old.mean()).mean()
        return bool((np.abs(changes[old.size :] - old.mean()) <= _REMARKABLE * usual).all())


def _regress(z: np.ndarray, columns: np.ndarray, pilot: Pilot) -> Findings:
    """A series that is too short for the pilot's seasons has its regression with a random walk."""
    model, observed = pilot.model, ~np.isnan(z)
    params, count = model.unflatten(pilot.values), int(observed.sum())
    seeks = count - model.differences.order - len(columns) >= _MIN_DF
    if not seeks:
        model = ARIMA((0, 1, 1))
        params = model.unflatten(np.array([pilot.values[0], 1.0]))
    df = count - model.differences.order
    if df < 2 or np.nanmin(z) == np.nanmax(z):
        return _nothing_found(z, len(columns))
    trend = np.arange(z.size if model.trend == "t" else 0).reshape(-1, z.size)
    rows = np.vstack([trend, columns[: df - 2]])
    critical = outliers.critical_value(count, df - len(rows), _LEVEL)
    critical *= _INTERMITTENT_TAILS if is_intermittent(z) else 1
    most = min(_MIN_OUTLIERS + count // 20, _MAX_OUTLIERS) if seeks else 0
    centre = np.median(z[observed])
    precision = Precision.of(model, params, z.size)
    search = partial(outliers.find_outliers, z - centre, rows, precision, df)
    found = _confirmed(search, rows, critical, most, pilot.lag)
    coef, tvalues = np.zeros((2, len(columns)))
    kept = len(rows) - len(trend)
    coef[:kept], tvalues[:kept] = found.coef[len(trend) :], found.coef_tvalues[len(trend) :]
    return found._replace(coef=coef, coef_tvalues=tvalues, filled=found.filled + centre)


def _confirmed(
    search: Callable[..., Findings], rows: np.ndarray, critical: float, most: int, lag: int
) -> Findings:
    """The outliers that also show in the changes over a whole season.

    From one step to the next, a sudden change of pattern or a fall that is slowly made up looks
    like level shifts. Taking those out would bend the whole of the past.
    """
    found, span = search(critical, most), lag if lag > 1 else _SPAN
    time = np.arange(found.filled.size)

    def explains(effect: np.ndarray, others: np.ndarray | float) -> bool:
        rest = found.filled - found.coef @ np.nan_to_num(rows) - others
        changes, explained = (x[span:] - x[:-span] for x in (rest, effect))
        changes = changes - np.median(changes - explained)
        gain = np.abs(changes).sum() - np.abs(changes - explained).sum()
        return bool(gain >= _MIN_GAIN * np.abs(explained).sum())

    if not found.times.size or time.size <= span:
        return found
    is_additive = found.kinds == Kind.ADDITIVE
    spikes = found._replace(sizes=found.sizes * is_additive).effect(time)
    if is_additive.all() or not explains(found.effect(time) - spikes, spikes):
        found = found if is_additive.all() else search(critical, most, only_additive=True)
        spikes = found.effect(time)
        each = (np.where(time == x, spikes, 0) for x in found.times)
        kept = np.array([explains(x, spikes - x) for x in each], bool)
        found = Findings(*(x[kept] for x in found[:4]), *found[4:])
    return found


def _nothing_found(z: np.ndarray, regressors: int) -> Findings:
    time, observed = np.arange(z.size), ~np.isnan(z)
    filled = np.interp(time, time[observed], z[observed]) if z.size else z
    none, zeros = np.zeros(0, int), np.zeros(regressors)
    return Findings(none, none, np.zeros(0), np.zeros(0), zeros, zeros, filled)


def _given_regressors(
    panel: Panel, index: int, y: np.ndarray, future: np.ndarray | None, steps: int
) -> np.ndarray:
    """(regressor, time), past and future. There are none if a value lacks one."""
    if panel.exog is not None and panel.exog_begins is not None:
        past = panel.exog[panel.exog_begins[index] :][: y.size]
        if np.isfinite(past[~np.isnan(y)]).all():
            return np.vstack([past, past[:0] if future is None else future]).T
    return np.zeros((0, y.size + steps))


def _closures(y: np.ndarray, columns: np.ndarray, lag: int) -> np.ndarray:
    """The times, past and future, of a season or a flag's level that has only zeros."""
    is_zero, observed = y == 0, ~np.isnan(y)
    is_closed = np.zeros(columns.shape[1], bool)
    if not is_zero.any() or is_zero.sum() == observed.sum():
        return is_closed

    def always_zero(cases: np.ndarray) -> bool:
        own = is_zero[cases[: y.size] & observed]
        return bool(own.size and own[-1] and own.mean() >= _CLOSED_SHARE)

    flags = [x for x in columns if np.isin(x[np.isfinite(x)], (0, 1)).all()]
    # Each candidate has the number of others that had the same chance of being all zero.
    candidates = [(x == level, 1) for x in flags for level in (0, 1)]
    phases = np.arange(is_closed.size) % lag
    candidates += [(phases == x, lag) for x in np.unique(phases[: y.size][is_zero]) if lag > 1]
    candidates = [x for x in candidates if always_zero(x[0])]
    is_open = observed & ~np.any([is_closed, *(x for x, _ in candidates)], axis=0)[: y.size]
    zero_share = (is_zero[is_open].sum() + 1) / (is_open.sum() + 2)
    for cases, rivals in candidates:
        count = is_zero[cases[: y.size]].sum()
        if rivals * zero_share**count < _CHANCE and (count > 1 or rivals == 1):
            is_closed |= cases
    return is_closed


def _usable_span(y: np.ndarray) -> tuple[int, int]:
    """From a value to the last, as far back as the limits on history and on gaps allow."""
    times = np.flatnonzero(~np.isnan(y))
    if not times.size:
        return 0, 0
    lengths = times[-1] + 1 - times
    gaps = lengths - np.arange(times.size, 0, -1)
    fits = (lengths <= MAX_HISTORY) & (lengths * gaps <= _GAP_NUMBERS)
    return int(times[fits.argmax()]), int(times[-1] + 1)


def _waves(period: float, time: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * np.outer(np.arange(1, min(int(period / 2), _HARMONICS) + 1), time) / period
    # Rounding makes a sine that should vanish zero, and so redundant.
    return np.vstack([np.cos(angles), np.sin(angles)]).round(10)


def _doubt(found: Findings, length: int, ahead: np.ndarray) -> np.ndarray:
    """A late shift may not last, and a late spike or temporary change may."""
    is_over = (found.kinds == Kind.ADDITIVE) & (found.times < length - 1)
    late = (found.times >= length - _RECENT) & ~is_over
    kinds, sizes = found.kinds[late], found.sizes[late]
    other = (kinds != Kind.LEVEL_SHIFT)[:, None]
    return np.asarray(sizes @ (other - outlier_columns(kinds, found.times[late], ahead)))
