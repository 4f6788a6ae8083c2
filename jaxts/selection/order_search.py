"""The order searches of `auto_arima`, run for a block of series on kernels that orders share.

A search is a generator. It yields the candidates that it wants fitted, with the
one whose estimates they should start from, and is sent their scores. That lets the
searches of a whole batch advance together.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from jaxts.annotations import Regressors, Series
from jaxts.backend import on_numpy, xp
from jaxts.estimation.covariance import criterion
from jaxts.estimation.estimates import Estimate
from jaxts.estimation.problem import Plan
from jaxts.estimation.status import FIRST_FAILURE, Status, decide
from jaxts.execution.mapping import Kernel, map_series
from jaxts.execution.scheduling import Task, anticipate, check_limits, estimate
from jaxts.filters.differencing import difference_columns
from jaxts.fitting.planning import parameter_names
from jaxts.inputs import ragged
from jaxts.inputs.panel import Panel
from jaxts.models.arima import ARIMA
from jaxts.models.family import Family
from jaxts.results.candidates import Candidates, Verdict
from jaxts.results.failures import explain
from jaxts.results.state import Estimates
from jaxts.results.updating import collinear_regressors
from jaxts.selection.order_tables import active_terms, nesting_plan, warm_start
from jaxts.stats.least_squares import residuals_or_nan, solve, with_trend
from jaxts.stats.missing import safe_unit, unit_scale
from jaxts.stats.seasonality import choose_differences

_MAX_CANDIDATES = 94
#: Where a `Candidate`'s fields, and (d, D), lie in `Selection.orders`.
CANDIDATE_COLUMNS, _DIFFERENCE_COLUMNS = [0, 2, 3, 5, 6], [1, 4]
# The stepwise search's changes to an (AR, MA) pair of orders.
_MOVES = [(-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)]
_SHORT_SERIES = 12
# Up to this size one kernel serves all candidates. Smaller ones would save a fifth of the time.
_SMALL_STATE = 32
# One round's share of a search's work, for choosing the kernels.
_ROUND_SHARE = 0.25
_EXACT = (Status.EXACT_FIT, Status.CONSTANT)
_VERDICTS = {
    Status.NOT_CONVERGED: Verdict.NOT_CONVERGED,
    Status.TOO_FEW_POINTS: Verdict.TOO_FEW_POINTS,
    Status.COLLINEAR_REGRESSORS: Verdict.COLLINEAR_REGRESSORS,
}


class Candidate(NamedTuple):
    p: int
    q: int
    P: int
    Q: int
    #: 1 for a mean or a drift, else 0.
    constant: int


_NULL = Candidate(0, 0, 0, 0, 0)
_arima = lru_cache(maxsize=4096)(ARIMA)

Search = Generator[list[tuple[Candidate, Candidate | None]], list[float], None]


class Limits(NamedTuple):
    """The largest candidate, and the most coefficients that any may have."""

    largest: Candidate
    total: int

    def allow(self, candidate: Candidate) -> bool:
        inside = all(0 <= x <= most for x, most in zip(candidate, self.largest, strict=True))
        return inside and sum(candidate[:4]) <= self.total


@dataclass(frozen=True)
class Rules:
    """The options of `auto_arima`, checked, and the starts and the tolerance of each fit."""

    period: int
    limits: Limits
    d: int | None
    seasonal_d: int | None
    max_d: int
    criterion: str
    stepwise: bool
    root_limit: float
    cov: str | None
    engine: str
    starts: int = 2
    tolerance: float = 1e-6

    def model(self, c: Candidate, d: int, seasonal_d: int) -> ARIMA:
        trend = {0: "c", 1: "t"}.get(d + seasonal_d, "n") if c.constant else "n"
        return _arima((c.p, d, c.q), (c.P, seasonal_d, c.Q, self.period), trend)

    def for_season(self, period: int) -> Self:
        """The rules for series with this season, or with none if it is 1."""
        if period > 1:
            return replace(self, period=period)
        limits = self.limits._replace(largest=self.limits.largest._replace(P=0, Q=0))
        return replace(self, period=1, limits=limits, seasonal_d=self.seasonal_d and 0)

    def largest_model(self) -> ARIMA:
        """The largest that could be chosen. It raises if that is past the limits."""
        seasonal_d = int(self.period > 1) if self.seasonal_d is None else self.seasonal_d
        return self.model(self.limits.largest, self.max_d if self.d is None else self.d, seasonal_d)

    def least_points(self, regressors: int) -> int:
        """The fewest values that the simplest model needs, after the differences asked for."""
        differences = (self.d or 0) + self.period * (self.seasonal_d or 0)
        return max(2, differences + 1) + regressors

    def models(self, orders: np.ndarray) -> tuple[tuple[ARIMA, ...], np.ndarray]:
        """The distinct models of `Selection.orders`, and each series' place among them."""
        distinct, choice = np.unique(orders, axis=0, return_inverse=True)
        rows = distinct.tolist()
        models = (self.model(Candidate(p, q, P, Q, c), d, D) for p, d, q, P, D, Q, c in rows)
        return tuple(models), choice.ravel()

    @property
    def nesting_model(self) -> ARIMA:
        """The model with every parameter that a chosen one can have."""
        largest = self.model(self.limits.largest, 0, 0)
        return ARIMA(largest.order, largest.seasonal, "ct")

    def names(self, regressors: Sequence[str]) -> tuple[str, ...]:
        return parameter_names(self.nesting_model, tuple(regressors))


class Selection(NamedTuple):
    """For each series: its (p, d, q, P, D, Q, constant), and estimates for `Rules.names`."""

    orders: np.ndarray
    estimates: Estimates
    candidates: Candidates
    culprit: np.ndarray


class _Trial(NamedTuple):
    loglik: float
    score: float
    verdict: Verdict
    coordinates: np.ndarray


class _Job(NamedTuple):
    series: int
    candidate: Candidate
    coordinates: np.ndarray


def select(
    rules: Rules,
    panel: Panel,
    finished: Callable[[int], None] = lambda count: None,
    differences: np.ndarray | None = None,
) -> Selection:
    """Choose and fit a model for every series. `finished` is told as searches end.

    `differences` has each series' (d, D), if they are not to be tested for.
    """
    block = _Block(rules, panel, differences)
    if panel.single and block.dropped[:, : len(panel.given_regressors)].any():
        culprit = panel.regressors[block.dropped[0].argmax()]
        message = explain(panel, 0, Status.COLLINEAR_REGRESSORS, culprit=culprit)
        d, seasonal_d = block.differences[0]
        if d or seasonal_d:
            message += f" If it is the differences, d={d} and D={seasonal_d}, pass fewer."
        raise ValueError(message)
    block.anticipate_refit()
    start = _stepwise if rules.stepwise else _exhaustive
    searches = {i: start(block.limits(i)) for i in range(len(panel))}
    wanted = {i: next(search) for i, search in searches.items()}
    while wanted:
        block.evaluate(
            [block.job(i, *request) for i, requests in wanted.items() for request in requests]
        )
        for i, requests in list(wanted.items()):
            try:
                wanted[i] = searches[i].send(
                    [block.rank(i, candidate) for candidate, _ in requests]
                )
            except StopIteration:
                del wanted[i]
                finished(1)
    return block.refit_best()


def fit_orders(rules: Rules, panel: Panel, orders: np.ndarray) -> Estimates:
    """Estimates for orders that are already chosen, on the kernels that the search used."""
    block = _Block(rules, panel, orders[:, _DIFFERENCE_COLUMNS])
    candidates = map(Candidate._make, orders[:, CANDIDATE_COLUMNS].tolist())
    jobs = [block.job(i, candidate, None) for i, candidate in enumerate(candidates)]
    return block.estimates(jobs, final=False)[0]


def _stepwise(limits: Limits) -> Search:
    """Hyndman and Khandakar's search: move to the first neighbour that scores better."""
    top = limits.largest
    initial = [(0, 0, 0, 0), (2, 2, 1, 1), (1, 0, 1, 0), (0, 1, 0, 1)]
    first = [Candidate(*map(min, (*orders, 1), top)) for orders in initial]
    first = [c for c in dict.fromkeys([*first, _NULL]) if limits.allow(c)]
    scores = dict(zip(first, (yield [(candidate, None) for candidate in first]), strict=True))
    while len(scores) < _MAX_CANDIDATES:
        best = min(scores, key=scores.__getitem__)
        untried = [c for c in _neighbours(best, limits) if c not in scores]
        if not untried or math.isinf(scores[best]):
            return
        (scores[untried[0]],) = yield [(untried[0], best)]


def _exhaustive(limits: Limits) -> Search:
    """Every candidate, smaller ones first, each from the best of those with one term fewer."""
    everything = [Candidate(*x) for x in product(*(range(most + 1) for most in limits.largest))]
    scores: dict[Candidate, float] = {}

    def parent(candidate: Candidate) -> Candidate | None:
        inside = (
            candidate._replace(**{name: x - 1})
            for name, x in zip("pqPQ", candidate[:4], strict=True)
        )
        return min((c for c in inside if c in scores), key=scores.__getitem__, default=None)

    for total in range(min(limits.total, sum(limits.largest[:4])) + 1):
        level = [candidate for candidate in everything if sum(candidate[:4]) == total]
        scores |= dict(zip(level, (yield [(c, parent(c)) for c in level]), strict=True))


@lru_cache(maxsize=4096)
def _neighbours(c: Candidate, limits: Limits) -> list[Candidate]:
    seasonal = [c._replace(P=c.P + ar, Q=c.Q + ma) for ar, ma in _MOVES]
    regular = [c._replace(p=c.p + ar, q=c.q + ma) for ar, ma in _MOVES]
    return list(filter(limits.allow, [*seasonal, *regular, c._replace(constant=1 - c.constant)]))


class _Block:
    """Series whose differences are chosen, and the trials made on them so far.

    Complete series are differenced here, so that one kernel serves every (d, D).
    """

    def __init__(self, rules: Rules, panel: Panel, differences: np.ndarray | None = None) -> None:
        self.rules, self.panel = rules, replace(panel, labels=None)
        found = tested_differences(rules, self.panel) if differences is None else differences
        self.differences: list[list[int]] = found.tolist()
        self.gaps: list[bool] = panel.gaps.tolist()
        models = [rules.model(_NULL, *orders) for orders in self.differences]
        self.data = _differenced(self.panel, models)
        self.dropped = collinear_regressors(self.panel, models)
        self.included = panel.has_regressor & ~self.dropped
        self.trials: list[dict[Candidate, _Trial]] = [{} for _ in range(len(panel))]
        self.largest = rules.model(rules.limits.largest, 0, 0)

    def limits(self, series: int) -> Limits:
        """Short series get small orders, and regular lags stop short of the season."""
        top, period = self.rules.limits.largest, self.rules.period
        count = int(self.panel.counts[series])
        regular = min(count // 3, period - 1 if top.P + top.Q else count)
        seasonal = count // (3 * period)
        constant = sum(self.differences[series]) < 2
        caps = Candidate(regular, regular, seasonal, seasonal, constant)
        return self.rules.limits._replace(largest=Candidate(*map(min, top, caps)))

    def job(self, series: int, candidate: Candidate, parent: Candidate | None) -> _Job:
        origin = np.zeros(self.largest.layout.dynamic_size)
        return _Job(
            series, candidate, origin if parent is None else self.trials[series][parent].coordinates
        )

    def rank(self, series: int, candidate: Candidate) -> float:
        """The score, or infinity if rejected. An exact fit with no ARMA terms ends a search."""
        trial = self.trials[series][candidate]
        if trial.verdict != Verdict.HIGHER_SCORE:
            return np.inf
        return -np.inf if np.isnan(trial.score) else trial.score

    def anticipate_refit(self) -> None:
        """Have the kernels of `refit_best` compile beside those of the search."""
        jobs = [self.job(i, _NULL, None) for i in range(len(self.panel))]
        for task in self._tasks(jobs, final=True)[1]:
            anticipate(task, self.rules.engine)

    def evaluate(self, jobs: list[_Job]) -> None:
        for group, plan, active, result in self._fit(jobs, final=False):
            scores = criterion(self.rules.criterion, result.loglik, active.sum(axis=1), result.nobs)
            coordinates = np.zeros((len(group), self.largest.layout.dynamic_size))
            coordinates[:, _places(self.largest, plan.model)] = result.coordinates
            for i, (series, candidate, _) in enumerate(group):
                verdict = _verdict(
                    candidate, Status(result.status[i]), scores[i], result.acceptable[i]
                )
                self.trials[series][candidate] = _Trial(
                    result.loglik[i], scores[i], verdict, coordinates[i]
                )

    def refit_best(self) -> Selection:
        """Refit each best candidate from where it ended, this time with its covariance."""
        choices = [self._choose(i) for i in range(len(self.panel))]
        jobs = [self.job(i, candidate, candidate) for i, (candidate, _) in enumerate(choices)]
        estimates, culprit = self.estimates(jobs, final=True)
        is_fallback = np.array([is_fallback for _, is_fallback in choices])
        estimates = estimates._replace(
            status=decide({Status.FALLBACK: is_fallback}, estimates.status)
        )
        orders = np.array(
            [self._orders(i, candidate) for i, (candidate, _) in enumerate(choices)], np.int8
        )
        return Selection(orders, estimates, self._table(choices), culprit)

    def estimates(self, jobs: list[_Job], final: bool) -> tuple[Estimates, np.ndarray]:
        """The results of one job for each series, and the regressor to blame for any failure."""
        count = len(self.panel)
        names = self.rules.names(self.panel.regressors)
        values, cov = np.zeros((count, len(names))), np.zeros((count, len(names), len(names)))
        loglik, unit = np.zeros(count), np.ones_like(values)
        nobs, status, culprit = np.zeros((3, count), np.int32)
        for group, plan, _, result in self._fit(jobs, final):
            rows = np.array([job.series for job in group])
            for i, series in enumerate(rows):
                places, spans = self._renaming(plan, series, names)
                values[series, places] = result.values[i] / spans
                if result.cov is not None:
                    cov[series][np.ix_(places, places)] = result.cov[i] / np.outer(spans, spans)
                    unit[series, places] = result.cov_unit[i]
            loglik[rows], nobs[rows], status[rows] = result.loglik, result.nobs, result.status
            culprit[rows] = result.culprit - len(plan.model.layout.trend_names)
        status = self._status_of_levels(status)
        values[status >= FIRST_FAILURE] = np.nan
        dropped = np.zeros(values.shape, bool)
        dropped[:, self.rules.nesting_model.layout.exog] = self.dropped
        estimates = Estimates(
            values, cov if self.rules.cov else None, loglik, nobs, status, dropped, cov_unit=unit
        )
        return estimates, culprit

    def _status_of_levels(self, status: np.ndarray) -> np.ndarray:
        """The kernels saw differences, which can be constant or empty where the levels are not."""
        exact = (status == Status.CONSTANT) & np.array(self.differences).any(axis=1)
        short = (status == Status.NO_DATA) & (self.panel.counts > 0)
        findings = {Status.EXACT_FIT: exact, Status.TOO_FEW_POINTS: short}
        return decide(findings, np.where(exact | short, Status.CONVERGED, status))

    def _choose(self, series: int) -> tuple[Candidate, bool]:
        """The best candidate, and whether it is only the fallback."""
        trials = self.trials[series]
        simple = _NULL._replace(constant=self.limits(series).largest.constant)
        best = min(trials, key=lambda c: (self.rank(series, c), c.constant))
        # With no score for a mean, a model without one would be chosen by default.
        if self.rank(series, best) == np.inf or trials[simple].verdict == Verdict.TOO_FEW_POINTS:
            return (_NULL if any(self.differences[series]) else simple), True
        with_mean = min(trials, key=lambda c: (not c.constant, self.rank(series, c)))
        if self._needs_mean(series, best) and np.isfinite(self.rank(series, with_mean)):
            for candidate, trial in trials.items():
                if self.rank(series, candidate) < self.rank(series, with_mean):
                    trials[candidate] = trial._replace(verdict=Verdict.TOO_FEW_POINTS)
            return with_mean, False
        return best, False

    def _needs_mean(self, series: int, best: Candidate) -> bool:
        """Whether the best lacks a mean only because of the criterion's small-sample penalty."""
        trials = self.trials[series]
        values = self.panel.series(series)
        mean = _NULL._replace(constant=1)
        if best.constant or mean not in trials or any(self.differences[series]):
            return False
        one_signed = not ((values < 0).any() and (values > 0).any())
        by_aic = trials[mean].loglik - 1 > trials[best].loglik - sum(best)
        return self.panel.counts[series] < _SHORT_SERIES and (one_signed or by_aic)

    def _fit(
        self, jobs: list[_Job], final: bool
    ) -> Iterator[tuple[list[_Job], Plan, np.ndarray, Estimate]]:
        groups, tasks = self._tasks(jobs, final)
        results = estimate(tasks, self.rules.engine)
        for group, task, result in zip(groups, tasks, results, strict=True):
            yield group, task.plan, task.given.free, result

    def _tasks(self, jobs: list[_Job], final: bool) -> tuple[list[list[_Job]], list[Task]]:
        """The jobs in groups that share a kernel, and the task of each."""
        groups, tasks = defaultdict(list), []
        takes_largest = final or self.largest.state_size(False) <= _SMALL_STATE
        for job in jobs:
            differences = self.differences[job.series] if self.gaps[job.series] else (0, 0)
            orders = self.rules.limits.largest if takes_largest else job.candidate
            groups[max(orders[2:4]), *differences].append(job)
        for key, group in groups.items():
            plan = _plan(self.rules, self.panel.regressors, final, *key)
            series = np.array([job.series for job in group])
            panel = self.data.take(series)
            check_limits(plan.model, "exact", panel)
            p, q, P, Q, constant = np.array([job.candidate for job in group]).T
            active = active_terms(plan, ar=p, ma=q, sar=P, sma=Q)
            active[:, plan.model.layout.regression] = constant[:, None]
            active[:, plan.model.layout.exog] = self.included[series]
            places = _places(self.largest, plan.model)
            coordinates = np.array([job.coordinates[places] for job in group])
            tasks.append(Task(plan, panel, warm_start(coordinates, active), _ROUND_SHARE))
        return list(groups.values()), tasks

    def _renaming(
        self, plan: Plan, series: int, names: tuple[str, ...]
    ) -> tuple[list[int], np.ndarray]:
        """Each of the plan's parameters' place among the names, and what to divide it by.

        The mean of differences is a drift over their span.
        """
        own = list(plan.model.names(self.panel.regressors))
        spans = np.ones(len(own))
        d, seasonal_d = self.differences[series]
        if "mean" in own and d + seasonal_d:
            mean = own.index("mean")
            own[mean], spans[mean] = "drift", self.rules.period if seasonal_d else 1
        return [names.index(name) for name in own], spans

    def _orders(self, series: int, c: Candidate) -> tuple[int, ...]:
        d, seasonal_d = self.differences[series]
        return c.p, d, c.q, c.P, seasonal_d, c.Q, c.constant

    def _table(self, choices: list[tuple[Candidate, bool]]) -> Candidates:
        rows = [
            (
                self._orders(i, c),
                trial.loglik,
                trial.score,
                Verdict.CHOSEN if (c, False) == choices[i] else trial.verdict,
            )
            for i, trials in enumerate(self.trials)
            for c, trial in trials.items()
        ]
        columns = map(np.array, zip(*rows, strict=True), (np.int8, float, float, np.int8))
        return Candidates(np.array([len(trials) for trials in self.trials]), *columns)


def _differenced(panel: Panel, models: Sequence[Family]) -> Panel:
    """Each complete series and its regressors after its model's differences, NaN before those."""
    rows = np.column_stack([panel.flat(), *map(panel.regressor, range(len(panel.regressors)))])
    starts = ragged.offsets(panel.widths) + panel.leads
    alike = defaultdict(list)
    for model, start, length in zip(models, starts, panel.lengths.tolist(), strict=True):
        # Series with gaps keep their levels. So do those that will fail, to show why.
        if model.differences.order and np.isfinite(rows[start : start + length]).all():
            alike[model.differences, length].append(start)
    for (differences, length), firsts in alike.items():
        times = np.add.outer(firsts, np.arange(length))
        with on_numpy():
            rows[times] = difference_columns(xp.asarray(rows[times].mT), differences).mT
    result = panel.with_values(rows[:, 0].copy())
    if not panel.regressors:
        return result
    return replace(result, exog=rows[:, 1:], exog_begins=result.begins, generated=None)


def _verdict(candidate: Candidate, status: Status, score: float, acceptable: bool) -> Verdict:
    if status in _VERDICTS:
        return _VERDICTS[status]
    if not status.ok or (status in _EXACT and any(candidate[:4])):
        return Verdict.NO_LIKELIHOOD
    if np.isinf(score):
        return Verdict.TOO_FEW_POINTS
    return Verdict.HIGHER_SCORE if acceptable else Verdict.ROOT_NEAR_UNIT_CIRCLE


@cache
def _plan(
    rules: Rules, regressors: tuple[str, ...], final: bool, seasons: int, d: int, seasonal_d: int
) -> Plan:
    """The nesting model with up to `seasons` seasonal lags, which decide the state's size."""
    top = rules.limits.largest
    model = rules.model(
        top._replace(P=min(top.P, seasons), Q=min(top.Q, seasons), constant=True), d, seasonal_d
    )
    options = {name: getattr(rules, name) for name in ("starts", "tolerance", "root_limit")}
    # Nearer the circle, the curvature can be too great for finite differences.
    options["finite_differences"] = rules.root_limit <= 0.99
    plan = nesting_plan(model, regressors, rules.limits.total, **options)
    return replace(plan, cov=rules.cov) if final else plan


@cache
def _places(largest: ARIMA, model: ARIMA) -> list[int]:
    return [largest.names().index(name) for name in model.layout.dynamic_names]


def tested_differences(rules: Rules, panel: Panel) -> np.ndarray:
    """Each series' (d, D), from the tests or else from the rules."""
    options = {name: getattr(rules, name) for name in ("period", "d", "seasonal_d", "max_d")}
    function = _differences if panel.generated is None else _differences_with_slots
    kernel = Kernel(function, tuple(options.items()), least=3 * rules.period, supports_numpy=True)
    return map_series(kernel, panel, footprint=8 * rules.period * int(panel.lengths.max()))


def _differences(y: Series, exog: Regressors | None, _: None, **options: Any) -> Array:
    return choose_differences(y, exog, **options)


def _differences_with_slots(y: Series, exog: Regressors, _: None, **options: Any) -> Array:
    """Unused slots are zero, and would leave the regression with no solution."""
    y = unit_scale(y)
    x = with_trend(y, exog / safe_unit(exog), "c")
    solution = solve(x, y, (xp.nan_to_num(x) != 0).any(axis=0))
    rest = xp.where(xp.isfinite(solution.coefficients).all(), residuals_or_nan(solution, x, y), y)
    return choose_differences(rest, None, **options)
