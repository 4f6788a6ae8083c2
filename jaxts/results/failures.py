"""Telling the user about series that failed: an error for one alone, one warning for a batch."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxts.backend import on_numpy
from jaxts.estimation.estimates import has_unobserved_season
from jaxts.estimation.status import FIRST_FAILURE, FIRST_UNUSABLE, Status, decide
from jaxts.inputs import ragged
from jaxts.inputs.notices import listed, warn
from jaxts.inputs.panel import Panel
from jaxts.models.family import Family

_UNFINISHED = (Status.NOT_CONVERGED, Status.NOT_SMOOTH)
_MAX_VOLATILITY_RATIO = 1e3
_SHARED_HARMONICS = (
    " If these are Fourier terms, one call such as fourier(n, [24, 168], [4, 8]) leaves out those "
    "that its periods share."
)
PRICES = (
    "The data look like prices, since each value is close to the last, but volatility and risk "
    "are of returns. Use jt.returns(prices, log=True)."
)
# Returns are nowhere near this first autocorrelation. Prices pass it in all but short samples.
_LIKE_PRICES, _FEWEST_PRICES = 0.8, 20
_PAIRS = 64


def report_failures(
    panel: Panel,
    status: np.ndarray,
    least: int,
    columns: Sequence[str],
    culprit: np.ndarray,
    notes: Sequence[str] = (),
) -> None:
    """Raise for a failed series that came alone; otherwise warn once.

    `culprit` indexes `columns`, and `notes` are counted in the warning too.
    """
    if status.max() < Status.NOT_CONVERGED and not notes:
        return
    if panel.single and status[0] >= FIRST_FAILURE:
        name = columns[culprit[0]] if 0 <= culprit[0] < len(columns) else ""
        raise ValueError(explain(panel, 0, Status(status[0]), least, name))
    flagged = status[needs_a_look(status)]
    reasons = [*(Status(code).label for code in flagged.tolist()), *notes]
    outcome = "need a look" if notes else outcome_of(flagged)
    alone = panel.single and flagged.size
    advice = Status(flagged[0]).meaning if alone else "See the result's status."
    warn_of(reasons, len(panel), outcome, advice)


def explain(panel: Panel, index: int, status: Status, least: int = 0, culprit: str = "") -> str:
    """The status's meaning, with the place or the column that is at fault."""
    y = panel.series(index)
    if status == Status.TOO_FEW_POINTS:
        count = panel.counts[index]
        if count >= least and panel.regressors:
            return (
                f"The series has too few points: {count}, for {len(panel.regressors)} regressors. "
                "Drop some, or give a penalty that covers them, such as a ridge."
            )
        return f"The series has too few points: {count}, where the model needs {least} or more."
    if status == Status.INFINITE_VALUE:
        return f"{status.meaning} The first is at position {np.argmax(np.isinf(y))}."
    if status == Status.NOT_POSITIVE and not (y <= 0).any():
        return (
            "A multiplicative model needs the series to be positive after any transform, and less "
            "any regression. Centre the regressors, or choose an additive model."
        )
    if status == Status.NOT_POSITIVE:
        first = np.argmax(y < 0 if (y < 0).any() else y == 0)
        return f"{status.meaning} The value at position {first} is {y[first]}."
    if (
        status == Status.MISSING_REGRESSOR
        and panel.exog is not None
        and panel.exog_begins is not None
    ):
        rows = panel.exog[panel.exog_begins[index] :][: y.size]
        row, column = np.argwhere(~np.isfinite(rows) & ~np.isnan(y)[:, None])[0]
        return (
            f"The regressor {panel.regressors[column]!r} is {rows[row, column]} in row {row}, "
            "where the series is observed. Fill it in, or set the series to NaN there."
        )
    if status == Status.COLLINEAR_REGRESSORS and culprit:
        if problem := _copied_regressor(panel, index, culprit):
            return problem
        return (
            f"The regressor {culprit!r} is collinear: it is zero, is removed by differencing, "
            "or is a combination of the trend and the regressors before it. Drop it, "
            "or give a penalty that determines its coefficient, such as a ridge."
        )
    return status.meaning


def _copied_regressor(panel: Panel, index: int, name: str) -> str:
    """A message, if the regressor only repeats an earlier one."""
    if name not in panel.regressors:
        return ""
    one, place = panel.take(np.array([index])), panel.regressors.index(name)
    observed = ~np.isnan(one.flat())
    own = one.regressor(place)[observed]
    size = np.abs(own).max(initial=0)
    for earlier, other in enumerate(panel.regressors[:place] if size else ()):
        if np.allclose(one.regressor(earlier)[observed], own, rtol=0, atol=1e-9 * size):
            is_wave = 0.5 < size <= 1 and own.min() < 0
            return (
                f"The regressor {name!r} is collinear: it is a copy of {other!r}. Drop it, or give "
                "a penalty that determines its coefficient, such as a ridge."
                f"{_SHARED_HARMONICS if is_wave else ''}"
            )
    return ""


def screen(
    panel: Panel, least: int | np.ndarray, positive: np.ndarray | bool = False
) -> np.ndarray:
    """For each series, the status that its data alone decide, or 0. Some must be `positive`."""
    series, values = ragged.owners(panel.widths), panel.flat()

    def has_any(marked: np.ndarray) -> np.ndarray:
        return np.bincount(series[marked], minlength=len(panel)) > 0

    findings = {
        Status.NO_DATA: panel.counts == 0,
        Status.INFINITE_VALUE: has_any(np.isinf(values)),
        Status.TOO_FEW_POINTS: panel.counts < least,
    }
    if np.any(positive):
        findings[Status.NOT_POSITIVE] = positive & has_any(values <= 0)
    if panel.exog is not None and panel.exog_begins is not None:
        bad = ragged.gather(~np.isfinite(panel.exog).all(axis=1), panel.exog_begins, panel.widths)
        findings[Status.MISSING_REGRESSOR] = has_any(bad & ~np.isnan(values))
    return decide(findings, panel.faults)


def with_unobserved_seasons(
    status: np.ndarray, panel: Panel, models: Sequence[Family], choice: np.ndarray | None = None
) -> np.ndarray:
    """The searches' statuses, and the one that follows from the data, which `append` changes."""
    if not any(model.seasonal_differences or model.least_span for model in models):
        return status
    unobserved = np.zeros(len(panel), bool)
    is_short = panel.counts < max(model.least_span for model in models)
    with on_numpy():
        for index in np.flatnonzero(panel.gaps | is_short).tolist():
            y: Any = panel.series(index)
            unobserved[index] = has_unobserved_season(
                models[0 if choice is None else choice[index]], y
            )
    return decide({Status.UNOBSERVED_SEASON: unobserved}, status)


def looks_like_prices(model: Family, panel: Panel) -> np.ndarray:
    """For each series, whether a volatility model with no dynamics in its mean was given levels."""
    has_dynamics = model.mean_parameters or model.differences.lags
    if (
        not model.variance_changes
        or has_dynamics
        or model.layout.with_coefficients(panel.regressors)
    ):
        return np.zeros(len(panel), bool)
    return is_like_prices(panel)


def is_like_prices(panel: Panel) -> np.ndarray:
    # A few pairs of neighbours clear nearly all returns, which spares a pass over those.
    flagged = panel.counts >= _FEWEST_PRICES
    rows = np.flatnonzero(flagged)
    offsets = np.arange(_PAIRS) * (panel.lengths[rows, None] - 1) // _PAIRS
    places = (panel.begins + panel.leads)[rows, None] + offsets
    earlier, later = panel.values[places], panel.values[places + 1]
    with np.errstate(all="ignore"):
        flagged[rows] = ~(np.mean((later - earlier) ** 2, axis=1) > earlier.var(axis=1))
    if (rows := np.flatnonzero(flagged)).size:
        flagged[rows] = _is_smooth(panel.take(rows))
    return flagged


def _is_smooth(panel: Panel) -> np.ndarray:
    series, values = ragged.owners(panel.widths), panel.flat()

    def average(terms: np.ndarray, owners: np.ndarray) -> np.ndarray:
        known = np.isfinite(terms)
        sums = (np.bincount(owners, x, len(panel)) for x in (np.where(known, terms, 0), known))
        return np.divide(*sums)

    with np.errstate(all="ignore"):
        variance = average((values - average(values, series)[series]) ** 2, series)
        changes = average(np.where(np.diff(series), np.nan, np.diff(values)) ** 2, series[1:])
    return (changes > 0) & (changes < 2 * (1 - _LIKE_PRICES) * variance)


def warn_of_prices(flagged: np.ndarray) -> None:
    if count := flagged.sum():
        warn(PRICES if flagged.size == 1 else f"In {count} of {flagged.size} series: {PRICES}")


def needs_a_look(status: np.ndarray) -> np.ndarray:
    """Which statuses a call warns of."""
    return (status >= FIRST_UNUSABLE) | np.isin(status, _UNFINISHED)


def outcome_of(status: np.ndarray) -> str:
    """What can be said of all these statuses, each of which needs a look."""
    failed = (status >= FIRST_FAILURE) | (status == Status.NOT_CONVERGED)
    return "failed or did not converge" if failed.all() else "need a look"


def warn_of(reasons: Iterable[str], total: int, outcome: str, advice: str = "") -> None:
    """One warning with the counts, if there is anything to count."""
    if counts := Counter(reasons):
        tally = ", ".join(f"{count} {reason}" for reason, count in counts.most_common())
        warn(f"{counts.total()} of {total} series {outcome}: {tally}. {advice}".strip())


def warn_of_unknown_steps(mean: np.ndarray, stderr: np.ndarray) -> None:
    """Name the steps, on the last axis, that no value of the series says anything about."""
    unknown = np.atleast_2d(np.isnan(mean) & np.isinf(stderr))
    if (steps := np.flatnonzero(unknown.any(axis=0)) + 1).size:
        series = unknown.any(axis=1)
        warn(
            f"In {series.sum()} of {series.size} series, step{'s' if steps.size > 1 else ''} "
            f"{listed(steps.tolist())} cannot be known, and the forecast there is NaN. A season "
            "was not observed often enough to start its seasonal difference."
        )


def warn_of_explosive_volatility(volatility: np.ndarray, extremes: tuple[np.ndarray, ...]) -> None:
    """Warn of (series, step) volatilities far past the least and the greatest of the data."""
    largest = np.abs(extremes).max(axis=0)
    if count := np.count_nonzero(
        (volatility / _MAX_VOLATILITY_RATIO > largest[:, None]).any(axis=1)
    ):
        warn(
            f"In {count} series, the volatility grows to over a thousand times the size of the "
            "data. Forecast fewer steps, or check the model."
        )
