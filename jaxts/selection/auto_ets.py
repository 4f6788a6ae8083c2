"""Choosing an exponential smoothing model for each series."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np

from jaxts.annotations import Data, Exog, ParamTree
from jaxts.arguments import checks_keywords, one_of, whole_number
from jaxts.estimation.covariance import CRITERIA, KINDS, criterion
from jaxts.estimation.estimates import Estimate
from jaxts.estimation.problem import Given, Plan, Solver
from jaxts.estimation.status import FIRST_FAILURE, Status
from jaxts.execution.padding import allocate, put_rows
from jaxts.execution.scheduling import ENGINES, Task, estimate
from jaxts.execution.workers import check_executor, map_blocks
from jaxts.filters.exponential_smoothing import Form
from jaxts.fitting import partitioned
from jaxts.fitting.fit_result import Fit
from jaxts.fitting.maximum_likelihood import box_cox_power, check_long_enough
from jaxts.fitting.planning import parameter_names
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions
from jaxts.models.blocks import Block, Range
from jaxts.models.ets import ERRORS, ETS, MAX_PERIOD, SEASONS, TRENDS
from jaxts.results.boxcox import Power, extremes, transformed
from jaxts.results.candidates import Candidates, Verdict, ets_orders
from jaxts.results.failures import report_failures, with_unobserved_seasons
from jaxts.results.merging import in_turn, merged
from jaxts.results.state import Estimates, FitState, Settings
from jaxts.stats.transforms import choose_scales

if TYPE_CHECKING:
    from dask.distributed import Client

_BLOCK_SIZE = 1024
# Candidates need only be ranked. The one that is chosen is then searched to the end.
_ROUGH = Solver(starts=1, tolerance=1e-3)
_FINE = Solver(init=True, starts=1)
_VERDICTS = {
    Status.TOO_FEW_POINTS: Verdict.TOO_FEW_POINTS,
    Status.COLLINEAR_REGRESSORS: Verdict.COLLINEAR_REGRESSORS,
}


@dataclass(frozen=True, init=False)
class NestingETS(ETS):
    """Any candidate with a season, or any without, by which parameters are held.

    So all share one kernel. Two more parameters are held at 1 if the errors or the season multiply.
    """

    @property
    def parameters(self) -> dict[str, Block]:
        flags = dict.fromkeys(("error_multiplies", "season_multiplies"), Range("", 0.0, 1.0))
        return {**super().parameters, **flags}

    def form(self, params: ParamTree) -> Form:
        return Form(params.error_multiplies > 0.5, params.season_multiplies > 0.5)

    def holding_for(self, model: ETS, regressors: int) -> Given:
        """What makes it that model."""
        held = {
            "error_multiplies": model.error == "mul",
            "season_multiplies": model.season == "mul",
        }
        own, names = model.names(regressors), self.names(regressors)
        values = [np.nan if x in own else float((held | {"phi": True}).get(x, 0)) for x in names]
        return Given(np.array(values), np.isnan(values))


class _Rules(NamedTuple):
    period: int
    max_beta: float
    criterion: str
    cov: str | None
    engine: str

    def candidates(self) -> list[ETS]:
        """The simplest first. Additive errors with a season that multiplies are unstable."""
        return [
            ETS(error, trend, season, self.period, max_beta=self.max_beta)
            for season, trend, error in product(
                SEASONS[: 3 if self.period > 1 else 1], TRENDS, ERRORS
            )
            if (error, season) != ("add", "mul")
        ]

    def names(self, regressors: Sequence[str]) -> tuple[str, ...]:
        return parameter_names(self.candidates()[-1], tuple(regressors))

    def nesting(self, is_seasonal: bool) -> NestingETS:
        season = ("add", self.period) if is_seasonal else (None, 1)
        return NestingETS("add", "damped", *season, max_beta=self.max_beta)


@checks_keywords
def auto_ets(
    y: Data | Panel,
    exog: Exog | None = None,
    *,
    period: int = 1,
    max_beta: float = 0.1,
    criterion: str = "aicc",
    transform: str | float | None = None,
    cov: str | None = "hessian",
    executor: "Executor | Client | None" = None,
    engine: str = "auto",
    progress: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> Fit:
    """Choose and fit an `ETS` model for each series.

    The candidates are those of R's `ets`: 15, or 6 with no season. Those that multiply need
    positive data and no transform, and those with a season need two cycles.

    Args:
        y: The data, in any form that `fit` takes.
        exog: Regressors, which every candidate has.
        period: The season's length, or 1 for none.
        max_beta: As for `ETS`. On short series, a slope that is free to follow the latest changes
            forecasts far worse. R's `ets` has 1.
        criterion: "aicc", "aic", "bic" or "hq".
        transform: As for `fit`.
        cov: As for `fit`.
        executor: As for `fit`.
        engine: As for `fit`.
        progress: As for `fit`.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A `Fit`. Its `model` is the choice, and its `candidates` are all that were tried. In a
        batch those are `fit[i].model` and `fit[i].candidates`.

    Examples:
        >>> import jaxts as jt
        >>> print(jt.auto_ets(jt.datasets.nile()["volume"]).model)
        ETS(M,N,N)
    """
    one_of("criterion", criterion, CRITERIA)
    one_of("cov", cov, (*KINDS, None))
    one_of("engine", engine, ENGINES)
    check_executor(executor)
    rules = _Rules(whole_number("period", period, 1, MAX_PERIOD), max_beta, criterion, cov, engine)
    rules.candidates()
    run = partial(_choose, rules, box_cox_power(transform))
    if partitioned.is_partitioned(y):
        components = rules.candidates()[-1].component_names
        return partitioned.fit_partitions(
            run,
            {},
            rules.names,
            y,
            exog,
            executor,
            frame,
            transform == "auto",
            components=components,
        )
    return run(y, exog, executor=executor, progress=progress, **frame)


def _choose(
    rules: _Rules,
    power: Power,
    y: Data | Panel,
    exog: Exog | None,
    *,
    progress: bool | None,
    executor: "Executor | Client | None" = None,
    **frame: Unpack[FrameOptions],
) -> Fit:
    panel = read(y, exog, frame)
    names, least = rules.names(panel.regressors), len(ETS().names(panel.regressors)) + 1
    check_long_enough(panel, least)
    scales = choose_scales(panel, power, rules.period)
    modelled = transformed(panel, scales.transform(panel, power))
    can_multiply = (extremes(panel)[0] > 0) & (power is None)
    parts = map_blocks(
        partial(_search_block, rules),
        modelled,
        can_multiply,
        most=_BLOCK_SIZE,
        executor=executor,
        progress=progress,
    )
    state = merged(panel, in_turn([state for state, _ in parts]), names)
    state = replace(
        state,
        estimates=state.estimates._replace(**scales._asdict()),
        settings=state.settings._replace(power=power),
    )
    culprit = np.concatenate([culprit for _, culprit in parts])
    report_failures(panel, state.status, least, panel.regressors, culprit)
    return Fit(
        state.take(np.zeros(1, int), single=True) if panel.single else state.without_unused_names()
    )


def _search_block(
    rules: _Rules, panel: Panel, can_multiply: np.ndarray
) -> tuple[FitState, np.ndarray]:
    """The fit of some series, and each one's first collinear regressor."""
    models, regressors = rules.candidates(), len(panel.regressors)
    sizes = np.array([len(model.names(regressors)) for model in models])
    is_seasonal = np.array([bool(model.season) for model in models])
    is_tried = can_multiply[:, None] | ~np.array([model.needs_positive_data for model in models])
    status = with_unobserved_seasons(np.zeros(len(panel), int), panel, models[-1:])
    is_tried &= ((panel.counts >= 2 * rules.period) & (status == 0))[:, None] | ~is_seasonal
    series, places = np.nonzero(is_tried)
    rough = _estimate(rules, _ROUGH, None, panel, series, places)

    scores = np.full(is_tried.shape, np.inf)
    score = criterion(rules.criterion, rough.loglik, sizes[places], np.maximum(rough.nobs, 1))
    scores[series, places] = np.where(np.isnan(score), np.inf, score)
    is_exact = np.isin(rough.status, (Status.EXACT_FIT, Status.CONSTANT))
    scores[series[is_exact], places[is_exact]] = -np.inf
    # A tie goes to the simplest.
    choice = scores.argmin(axis=1)
    is_chosen = places == choice[series]
    everyone = np.arange(len(panel))
    found = _estimate(rules, _FINE, rules.cov, panel, everyone, choice, rough.values[is_chosen])

    rough.loglik[is_chosen] = found.loglik
    score[is_chosen] = criterion(
        rules.criterion, found.loglik, sizes[choice], np.maximum(found.nobs, 1)
    )
    verdicts = np.where(np.isinf(score), Verdict.TOO_FEW_POINTS, Verdict.HIGHER_SCORE)
    verdicts[rough.status >= FIRST_FAILURE] = Verdict.NO_LIKELIHOOD
    for failure, verdict in _VERDICTS.items():
        verdicts[rough.status == failure] = verdict
    verdicts[is_chosen & (rough.status < FIRST_FAILURE)] = Verdict.CHOSEN
    orders = np.array([ets_orders(model) for model in models])[places]
    table = Candidates(is_tried.sum(axis=1), orders, rough.loglik, score, verdicts.astype(np.int8))

    used, choice = np.unique(choice, return_inverse=True)
    chosen, settings = tuple(models[i] for i in used), Settings("conditional", cov=rules.cov)
    names = rules.names(panel.regressors)
    return FitState(
        panel, chosen, choice, names, Estimates.of(found), settings, table
    ), found.culprit


def _estimate(
    rules: _Rules,
    solver: Solver,
    cov: str | None,
    panel: Panel,
    series: np.ndarray,
    places: np.ndarray,
    starts: np.ndarray | None = None,
) -> Estimate:
    """Those candidates' estimates on those series, with a column for each of the rules' names."""
    models, regressors = rules.candidates(), len(panel.regressors)
    names, tasks, parts = rules.names(()) + tuple(f"x{i + 1}" for i in range(regressors)), [], []
    is_seasonal = np.array([bool(model.season) for model in models])[places]
    for kind in np.unique(is_seasonal).tolist():
        nesting, rows = rules.nesting(kind), np.flatnonzero(is_seasonal == kind)
        own = nesting.names(regressors)
        each = [nesting.holding_for(model, regressors)[:2] for model in models]
        values, free = (np.array(column)[places[rows]] for column in zip(*each, strict=True))
        inner = np.flatnonzero(np.isin(own, names))
        outer = np.array([names.index(own[i]) for i in inner])
        if starts is not None:
            values[:, inner] = np.where(free[:, inner], starts[rows][:, outer], values[:, inner])
        plan = Plan(nesting, regressors, "conditional", cov=cov, solver=solver)
        plan = plan.holding(np.isin(own, names))
        tasks.append(Task(plan, panel.take(series[rows]), Given(values, free)))
        parts.append((rows, inner, outer, free[:, inner]))
    result = None
    for found, (rows, *columns) in zip(estimate(tasks, rules.engine), parts, strict=True):
        found = _in_columns(found, len(names), *columns)
        result = result or allocate(found, series.size)
        put_rows(result, rows, found)
    assert result is not None
    return result


def _in_columns(
    found: Estimate, size: int, inner: np.ndarray, outer: np.ndarray, free: np.ndarray
) -> Estimate:
    """With the `inner` columns at the `outer` places, and zeros for what a model lacks."""
    values, cov, unit = np.zeros((len(free), size)), None, None
    values[:, outer] = np.where(free, found.values[:, inner], 0)
    if found.cov is not None:
        cov, unit = np.zeros((len(free), size, size)), np.ones_like(values)
        cov[:, outer[:, None], outer] = found.cov[:, inner[:, None], inner]
        unit[:, outer] = found.cov_unit[:, inner]
    return found._replace(values=values, cov=cov, cov_unit=unit, coordinates=None)
