"""Finding outliers together with a model: detect under its dynamics, refit, and detect afresh.

Outliers distort the dynamics that they are detected under: a level shift pushes an AR root to 1,
and then looks like a temporary change. So a second chain of rounds starts from white noise. Of
all the sets that were fitted, the empty one included, the best penalised likelihood wins.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from jaxts.annotations import ParamTree
from jaxts.backend import on_numpy
from jaxts.estimation.covariance import FROM_SCORES, criterion
from jaxts.estimation.outliers import (
    MAX_GAP_NUMBERS,
    Findings,
    Kind,
    Precision,
    critical_value,
    find_outliers,
)
from jaxts.estimation.problem import Given, Plan
from jaxts.estimation.status import FIRST_UNUSABLE
from jaxts.execution.scheduling import Task, estimate
from jaxts.inputs import generated
from jaxts.inputs.panel import Panel
from jaxts.models.arima import ARIMA
from jaxts.models.sample import design
from jaxts.precision import host_float64
from jaxts.results.merging import Part, merged
from jaxts.results.outlier_table import OutlierRows
from jaxts.results.state import Estimates, FitState, Settings

#: The most outliers of one series, which has no more than one for every `_SPARSITY` values.
MAX_OUTLIERS, _SPARSITY = 60, 5
#: Bonferroni's bound on the share of clean series that are flagged, were the dynamics known.
_LEVEL = 0.02
_ROUNDS = 4
# One round's share of the search's work, for choosing the kernels.
_ROUND_SHARE = 0.5
# The start from white noise: its rounds, its AR order and its most outliers.
_NEUTRAL_ROUNDS, _NEUTRAL_ORDER, _NEUTRAL_MOST = 3, 3, 12
# In -2 loglik. A stationary model with a shift fits a random walk better by about this much.
_PRICE_OF_STATIONARITY = 6.0
# With orders to choose, a shift is otherwise taken for a temporary change more than the reverse.
_PRICE_OF_DECAY = 2.0
_MIN_CRITICAL = 2
# The detector sees no fitted outlier as more deviations than this, lest the others round away.
_LARGEST_SIZE = 1e4
# An exact fit that needs more outliers than this is a sign of intermittent data.
_FEW = 3

#: False for no search, True for the default critical |t|, or that as a number.
Threshold = bool | float
#: Fits series that have generated regressors, given their places in the first fit. It may
#: fit a series in several ways.
Refit = Callable[[Panel, np.ndarray], Iterable[Part]]
#: A series' outliers, as (position from its first value, kind).
_Set = tuple[tuple[int, int], ...]


def read_threshold(outliers: object, cov: str | None) -> Threshold:
    """The option `outliers`, checked."""
    if isinstance(outliers, bool | np.bool_):
        threshold: Threshold = bool(outliers)
    elif isinstance(outliers, Real) and _MIN_CRITICAL <= float(outliers) < np.inf:
        threshold = float(outliers)
    else:
        raise ValueError(
            f"outliers must be True, False or a critical |t| of {_MIN_CRITICAL} or more, "
            f"not {outliers!r}."
        )
    if threshold and cov in FROM_SCORES:
        raise ValueError(
            f"cov={cov!r} averages scores, and an outlier may rest on one value. "
            'With outliers, use cov="hessian" or None.'
        )
    return threshold


def check_searchable(panel: Panel) -> None:
    """Refuse, before any work, what the search cannot take."""
    if name := next(filter(generated.OUTLIER_NAME.fullmatch, panel.regressors), None):
        raise ValueError(f"The regressor {name!r} has a name that outliers get. Rename it.")
    if panel.single and has_too_many_gaps(panel)[0]:
        raise ValueError(
            f"To search for outliers, the length times the number of gaps may be at most "
            f"{MAX_GAP_NUMBERS:,}, but the series has {panel.lengths[0] - panel.counts[0]:,} gaps "
            f"in {panel.lengths[0]:,} points. Fit it in shorter stretches."
        )


def has_too_many_gaps(panel: Panel) -> np.ndarray:
    return panel.lengths * (panel.lengths - panel.counts) > MAX_GAP_NUMBERS


def search_notes(state: FitState) -> list[str]:
    """A reason, for the call's warning, for each series whose search fell short."""
    if not state.settings.outliers:
        return []
    panel = state.panel
    counts = generated.is_outlier(panel.terms).sum(axis=1)
    findings = {
        "with too many gaps to search for outliers": has_too_many_gaps(panel),
        "with as many outliers as are allowed": counts >= _most(panel.counts),
        "with many outliers and no noise left": state.is_exact & (counts > _FEW),
    }
    return [note for note, holds in findings.items() for _ in range(holds.sum())]


def search_with_model(
    plan: Plan,
    engine: str,
    names: tuple[str, ...],
    settings: Settings,
    threshold: Threshold,
    panel: Panel,
    extras: tuple[Given, Estimates],
) -> FitState:
    """A block's fits of one given model with outliers, from those without."""
    model, (given, estimates) = plan.model, extras

    def refit(part: Panel, indices: np.ndarray) -> list[Part]:
        # The slots come just before sigma2, and the unused ones are held at zero.
        used = part.has_regressor[:, plan.regressors :]
        values = given.values[indices]
        free = np.ones(values.shape, bool) if given.free is None else given.free[indices]
        values, free = (
            np.hstack([x[:, :-1], slots, x[:, -1:]])
            for x, slots in ((values, np.zeros(used.shape)), (free, used))
        )
        wider = replace(plan, regressors=len(part.regressors)).holding(free.max(axis=0))
        (found,) = estimate([Task(wider, part, Given(values, free), _ROUND_SHARE)], engine)
        own = model.names(part.regressors)
        return [Part(indices, FitState(part, (model,), None, own, Estimates.of(found), settings))]

    base = FitState(panel, (model,), None, names, estimates, settings)
    return with_outliers(base, refit, threshold)


def with_outliers(
    base: FitState, refit: Refit, threshold: Threshold, order_criterion: str | None = None
) -> FitState:
    """The best fit of each series, given those with no outliers.

    Args:
        base: Fits to data that are on the model's scale.
        order_criterion: If `refit` chooses the orders, the criterion that it does so by.
    """
    panel, nobs = base.panel, base.estimates.nobs
    df = np.maximum(nobs - base.coefficient_counts(), 1)
    critical = np.full(len(panel), float(threshold))
    if threshold is True:
        sizes = zip(np.maximum(panel.counts, 1), df, strict=True)
        critical[:] = [critical_value(*size, _LEVEL) for size in sizes]
    # What an outlier gains in -2 loglik if its |t| is just the critical value.
    price = nobs * np.log1p(critical**2 / np.maximum(df - 1, 1))

    def scores(part: Part) -> np.ndarray:
        return _scores(part.state, nobs[part.indices], price[part.indices], order_criterion)

    latest = [Part(np.arange(len(panel)), base)]
    winners, best = latest.copy(), scores(latest[0])
    searched = np.isfinite(base.estimates.loglik) & ~has_too_many_gaps(panel)
    seen: set[tuple[int, _Set]] = {(i, ()) for i in range(len(panel))}
    for round_ in range(_ROUNDS):
        proposed = []
        for indices, state in latest:
            rows = np.flatnonzero(searched[indices] & np.isfinite(state.estimates.loglik))
            for i, series in zip(indices[rows].tolist(), _Series.each(state, rows), strict=True):
                proposed.append((i, series.detect(critical[i])))
                if not round_:
                    relax = order_criterion is not None
                    proposed.append((i, series.detect_from_white_noise(critical[i], relax)))
        proposed = [x for x in dict.fromkeys(proposed) if x not in seen]
        seen.update(proposed)
        latest = list(_refitted(panel, proposed, refit))
        for part in latest:
            # A series may be in a part twice, so this keeps its better row.
            better = {}
            for row, (i, score) in enumerate(zip(part.indices, scores(part), strict=True)):
                if score < best[i]:
                    best[i], better[i] = score, row
            if better:
                rows = np.array(list(better.values()))
                winners.append(Part(part.indices[rows], part.state.take(rows)))
    return merged(panel, winners, base.names_without_terms)


def outlier_rows(state: FitState) -> OutlierRows:
    """A fit's outliers, with their estimated sizes and t statistics."""
    estimates = state.estimates
    is_outlier = generated.is_outlier(state.panel.terms)
    series, slots = np.nonzero(is_outlier)
    terms, columns = state.panel.terms[is_outlier], state.term_columns[slots]
    sizes, stderr = estimates.values[series, columns], np.full(series.size, np.nan)
    if estimates.cov is not None:
        stderr = np.sqrt(estimates.cov[series, columns, columns]) * estimates.units[series, columns]
    # With no covariance, take the dynamics as known.
    rows = np.unique(series[np.isnan(stderr) & np.isfinite(estimates.loglik[series])])
    for row, one in zip(rows, _Series.each(state, rows), strict=True):
        stderr[slice(*np.searchsorted(series, [row, row + 1]))] = one.outlier_stderr()
    with np.errstate(divide="ignore", invalid="ignore"):
        tvalues = sizes / np.where(state.is_exact[series], 0, stderr)
    return OutlierRows(is_outlier.sum(axis=1), terms["start"], terms["kind"], sizes, tvalues)


class _Series(NamedTuple):
    """One series of a fit, from its first value to its last.

    Attributes:
        y: The series less its regression and its level, but with its outliers.
        regressors: (regressor, time): those that are estimated, the trend's included.
        outliers: (outlier, time): those that the fit has.
    """

    y: np.ndarray
    regressors: np.ndarray
    outliers: np.ndarray
    model: Any
    params: ParamTree

    @classmethod
    def each(cls, state: FitState, rows: np.ndarray) -> Iterator[Self]:
        panel, free, places = state.modelled, state.free(), state.model_places
        columns = [state.columns(model) for model in state.models]
        is_outlier = np.zeros_like(free)
        is_outlier[:, state.term_columns] = generated.is_outlier(panel.terms)
        for row in rows.tolist():
            model, own = state.models[places[row]], columns[places[row]]
            values, length = state.estimates.values[row], int(panel.lengths[row])
            y, exog = panel.block(np.array([row]), 1, length)
            time: Any = np.arange(1.0, length + 1)
            with on_numpy():
                x = np.asarray(design(model.layout.trend, time, None if exog is None else exog[0]))
            terms = own[model.layout.regression]
            outliers = is_outlier[row, terms]
            largest, coef = _LARGEST_SIZE * np.sqrt(values[-1]), values[terms]
            rest = y[0] - (coef - outliers * coef.clip(-largest, largest)) @ x
            regressors = x[~outliers & free[row, terms]]
            has_mean = "c" in model.layout.trend and bool(free[row, terms[0]])
            # A large level would cost the detector its digits.
            if has_mean or model.differences.lags:
                rest = rest - np.nanmedian(rest)
                regressors[has_mean:] -= regressors[has_mean:, :1]
            yield cls(rest, regressors, x[outliers], model, model.unflatten(values[own]))

    def detect(self, critical: float) -> _Set:
        """The outliers under the fit's dynamics."""
        return _as_set(self._find(self.model, self.params, critical, MAX_OUTLIERS))

    def detect_from_white_noise(self, critical: float, relax: bool) -> _Set:
        """The outliers under an autoregression that is fitted without them, from white noise on.

        It has the model's differences or, to `relax` them, a regular one fewer.
        """
        lags, period = self.model.differences.lags, self.model.period
        d, seasonal_d = lags.count(1), len(lags) - lags.count(1)
        series = self
        if relax and d:
            d, level = d - 1, np.ones((1, self.y.size))
            series = self._replace(regressors=np.vstack([level, self.regressors]))
        order = min(_NEUTRAL_ORDER, self.y.size // 15)
        model = ARIMA((order, d, 0), (1, seasonal_d, 0, period) if period > 1 else None, "n")
        params, time = model.params(), np.arange(self.y.size)
        for _ in range(_NEUTRAL_ROUNDS):
            found = series._find(model, params, critical, _NEUTRAL_MOST)
            if found is None or not found.times.size:
                break
            rest = found.filled - found.effect(time) - found.coef @ np.nan_to_num(series.regressors)
            params = _yule_walker(model, rest)
        return _as_set(found)

    def outlier_stderr(self) -> np.ndarray:
        """The standard errors of the fit's outliers by generalised least squares."""
        series = self._replace(regressors=np.vstack([self.regressors, self.outliers]))
        if (found := series._find(self.model, self.params, np.inf, 0)) is None:
            return np.full(len(self.outliers), np.nan)
        with np.errstate(invalid="ignore"):
            return np.asarray(found.coef / found.coef_tvalues)[len(self.regressors) :]

    def _find(self, model: Any, params: ParamTree, critical: float, most: int) -> Findings | None:
        """None where the dynamics are too near a unit root to have a covariance."""
        count = int(np.count_nonzero(~np.isnan(self.y)))
        df, most = count - model.differences.order, min(most, int(_most(count)))
        with suppress(ValueError), np.errstate(all="ignore"), host_float64():
            precision = Precision.of(model, params, self.y.size)
            if np.isfinite(precision.spectra).all():
                return find_outliers(self.y, self.regressors, precision, df, critical, most)
        return None


def _most(counts: np.ndarray | int) -> np.ndarray:
    return np.clip(counts // _SPARSITY, 1, MAX_OUTLIERS)


def _as_set(found: Findings | None) -> _Set:
    if found is None:
        return ()
    return tuple(sorted(zip(found.times.tolist(), found.kinds.tolist(), strict=True)))


def _yule_walker(model: ARIMA, y: np.ndarray) -> ParamTree:
    """Rough, stationary estimates of a regular AR polynomial and one seasonal AR lag."""
    for lag in model.differences.lags:
        y = y[lag:] - y[:-lag]
    y = y / (np.abs(y).max() or 1)
    if not y.any():
        return model.params()

    def covariance(x: np.ndarray, lag: int) -> float:
        return float(x[lag:] @ x[: max(x.size - lag, 0)])

    seasonal = {}
    if (period := model.period) > 1:
        seasonal["sar"] = [sar := covariance(y, period) / covariance(y, 0)]
        y = y - sar * np.pad(y, (period, 0))[: y.size]
    gamma = np.array([covariance(y, lag) for lag in range(np.ravel(model.order)[0] + 1)])
    solve = import_module("scipy.linalg").solve_toeplitz
    return model.params(ar=solve(gamma[:-1], gamma[1:]) if gamma.size > 1 else None, **seasonal)


def _refitted(panel: Panel, proposed: list[tuple[int, _Set]], refit: Refit) -> Iterator[Part]:
    """The fits with these outliers, beside any terms that the series already have."""
    by_slots = defaultdict(list)
    for index, found in proposed:
        times, kinds = np.array(found).T
        own = panel.terms[index][generated.is_used(panel.terms[index])]
        terms = np.append(own, generated.outlier_terms(kinds, times + panel.leads[index]))
        by_slots[generated.slot_count(terms.size)].append((index, terms))
    for slots, members in sorted(by_slots.items()):
        indices = np.array([index for index, _ in members])
        terms = generated.stacked([terms for _, terms in members], slots)
        yield from refit(panel.take(indices).with_terms(terms), indices)


def _scores(state: FitState, nobs: np.ndarray, price: np.ndarray, name: str | None) -> np.ndarray:
    """-2 loglik for `nobs` values, plus the penalties; infinite for a fit that cannot be used."""
    estimates, is_outlier = state.estimates, generated.is_outlier(state.panel.terms)
    count = is_outlier.sum(axis=1)
    # Fits with other differences have other numbers of terms.
    scores = -2 * estimates.loglik * nobs / np.maximum(estimates.nobs, 1)
    if name is not None:
        differences = np.array([len(model.differences.lags) for model in state.models])
        scores += criterion(name, 0.0 * nobs, state.free().sum(axis=1) - count, nobs)
        scores -= _PRICE_OF_STATIONARITY * differences[state.model_places]
        scores += _PRICE_OF_DECAY * (state.panel.terms["kind"] == Kind.TEMPORARY_CHANGE).sum(axis=1)
    # An exact fit has no likelihood, and beats all others but exact ones with fewer outliers.
    scores = np.where(state.is_exact, -1e12, scores) + price * count
    usable = estimates.status < FIRST_UNUSABLE
    if estimates.dropped is not None:
        usable &= ~(estimates.dropped[:, state.term_columns] & is_outlier).any(axis=1)
    return np.where(usable & ~np.isnan(scores), scores, np.inf)
