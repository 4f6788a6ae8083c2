"""New estimates on a fit's data, starting from its old ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxts.estimation.estimates import Estimate
from jaxts.estimation.problem import Given, Plan, Solver
from jaxts.estimation.status import FIRST_FAILURE, Status, decide
from jaxts.execution.scheduling import Task, estimate
from jaxts.fitting import pooled_fit
from jaxts.results.failures import report_failures, with_unobserved_seasons
from jaxts.results.state import Estimates, FitState, Group
from jaxts.stats import autoregression


def refit(state: FitState, progress: bool | None, starts: int | None = None) -> FitState:
    """Estimate each series' model again, by the estimator and with the settings that it had."""
    if state.settings.estimator == "penalised likelihood":
        raise ValueError(
            "A fit does not keep its penalty. Call jt.fit again, with it and init=fit.params."
        )
    if state.settings.estimator == pooled_fit.ESTIMATOR:
        return pooled_fit.run(pooled_fit.job_of(state), None, progress)
    groups = list(state.groups(share=False))
    if state.settings.estimator in autoregression.METHODS:
        estimates = _gathered(state, groups, [_by_moments(state, group) for group in groups])
    else:
        estimates = _by_likelihood(state, groups, progress, starts)
    settings = state.settings._replace(carried=False)
    return replace(state, estimates=estimates, settings=settings).with_accurate_loglik()


def _by_likelihood(
    state: FitState, groups: list[Group], progress: bool | None, starts: int | None
) -> Estimates:
    tasks = [_task(state, group, starts) for group in groups]
    results = estimate(tasks, progress=progress)
    old = state.estimates
    new = _gathered(state, groups, results)
    failed = old.status >= FIRST_FAILURE
    # A failure lost its held values, and was given no order of its own by a search.
    lost = failed & bool(state.settings.fixed)
    unchosen = (old.status == Status.FALLBACK) | (failed & (state.choice is not None))
    status = np.where(lost, old.status, decide({Status.FALLBACK: unchosen}, new.status))
    plan = tasks[0].plan
    columns = plan.model.layout.regression_names(state.panel.regressors)
    least = plan.least_points(len(state.settings.fixed))
    shown = with_unobserved_seasons(status, state.panel, state.models, state.choice)
    report_failures(state.panel, shown, least, columns, results[0].culprit)
    return new._replace(status=status)


def _task(state: FitState, group: Group, starts: int | None) -> Task:
    model = group.model
    cells = np.ix_(group.indices, group.columns)
    values, free = state.estimates.values[cells], state.free()[cells]
    solver = Solver(init=model.layout.dynamic_size > 0, starts=starts)
    regressors = len(state.panel.regressors)
    settings = state.settings
    plan = Plan(model, regressors, settings.method, cov=settings.cov, solver=solver)
    panel = state.modelled.take(group.indices)
    if free.all() and all(block.complete for block in model.layout.blocks):
        return Task(plan, panel, Given(values))
    values = np.where(state.present()[cells], values, 0)
    return Task(plan.holding(free.any(axis=0)), panel, Given(values, free))


def _by_moments(state: FitState, group: Group) -> Estimates:
    order, method = group.model.layout.dynamic_size, state.settings.estimator
    statistic = autoregression.ar_statistic(order, method, None, limited=False)
    panel = state.panel.take(group.indices)
    return autoregression.fit_autoregression(statistic, panel, order, method, None).estimates


def _gathered(
    state: FitState, groups: list[Group], results: Sequence[Estimate | Estimates]
) -> Estimates:
    """Each group's results, in the rows and the columns of the whole fit."""
    old = state.estimates
    values = np.zeros_like(old.values)
    cov = None if old.cov is None else np.zeros_like(old.cov)
    unit = np.ones_like(values)
    loglik, nobs, status = (np.empty_like(x) for x in (old.loglik, old.nobs, old.status))
    for (_, rows, columns), result in zip(groups, results, strict=True):
        values[np.ix_(rows, columns)] = result.values
        if cov is not None:
            cov[np.ix_(rows, columns, columns)] = result.cov
        if result.cov_unit is not None:
            unit[np.ix_(rows, columns)] = result.cov_unit
        loglik[rows], nobs[rows], status[rows] = result.loglik, result.nobs, result.status
    new = old._replace(values=values, cov=cov, loglik=loglik, nobs=nobs, status=status)
    return new.in_units(unit)
