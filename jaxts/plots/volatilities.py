"""Plots of a changing variance: its path, its news impact curve, and the risk that it implies."""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jaxts.annotations import Exog, ParamTree, Regressors, Series
from jaxts.arguments import checks_keywords, whole_number
from jaxts.backend import lax, vmap, xp
from jaxts.estimation import likelihood
from jaxts.evaluation.backtest_result import Backtest
from jaxts.evaluation.risk_scores import RiskBacktest
from jaxts.filters.scans import Filter
from jaxts.fitting.fit_result import Fit
from jaxts.forecasting.prediction import check_steps, model_moments
from jaxts.inputs.future import read_future
from jaxts.inputs.labelling import future_axis, past_axis
from jaxts.models.family import Family
from jaxts.plots.canvas import (
    GUIDE,
    get_axes,
    label_time,
    literal,
    of_series,
    one_fit,
    require_one,
    series_name,
    times,
)
from jaxts.results.state import residual_panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The news impact curve reaches so many standard deviations to each side.
_REACH = 5


@checks_keywords
def volatility(
    fit: Fit, steps: int = 0, exog: Exog | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot a fit's conditional standard deviations over its absolute residuals.

    Args:
        fit: A fit of one series, by a model whose variance changes.
        steps: How many steps ahead to forecast the volatility.
        exog: The regressors over those steps, if any enter the variance.
        ax: The axes to draw on; by default a new figure's.

    Returns:
        The axes.

    Examples:
        >>> import jax
        >>> import jaxts as jt
        >>> model = jt.GARCH()
        >>> params = model.params(omega=0.1, alpha=[0.2], beta=[0.7])
        >>> returns = jt.simulate(model, params, jax.random.key(0), 350)
        >>> ax = jt.plots.volatility(jt.fit(model, returns), steps=20)
    """
    state = (fit := _with_changing_variance(fit))._state
    ax, panel = get_axes(ax), state.panel
    past = past_axis(panel)
    sizes = np.abs(residual_panel(state, "raw").values)
    ax.plot(times(past), sizes, color="0.75", linewidth=0.5, label="absolute residual")
    ax.plot(times(past), state.apply(likelihood.volatility, timewise=True), label="volatility")
    if whole_number("steps", steps):
        steps = check_steps(state, steps)
        rows = np.zeros((1, steps, len(panel.regressors)))
        # The future of the mean's regressors plays no part in the volatility.
        if state.models[0].covariates or exog is not None:
            rows = read_future(panel, exog, steps).exog
        ahead = np.asarray(model_moments(state, steps, rows).volatility)[0]
        future = future_axis(panel, steps)
        dated = panel.framed and future.name == past.name
        x = times(future) if dated else times(past)[panel.ends[0] - 1] + np.arange(1, steps + 1)
        ax.plot(x, ahead, color="C1", label="forecast")
    if np.isfinite(fit.sigma2):
        ax.axhline(fit.sigma2**0.5, linestyle="--", label="long run", **GUIDE)
    ax.set(title=f"Volatility{of_series(panel)}: {literal(fit.model)}", ylabel="standard deviation")
    ax.set_ylim(0, 1.1 * max(np.nanmax(sizes), np.nanmax(ahead) if steps else 0) or 1)
    label_time(ax, past)
    ax.legend(fontsize="small", ncols=2)
    return ax


@checks_keywords
def news_impact(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Plot Engle and Ng's news impact curve: the next variance, against the latest shock.

    The earlier variances are the mean squared residual, and any regressors are at their means.
    Curves that are drawn on the same axes get a line each in the legend.

    Args:
        fit: A fit of one series, by a model whose variance changes.
        ax: The axes to draw on; by default a new figure's.

    Returns:
        The axes.

    Examples:
        >>> import jaxts as jt
        >>> model = jt.GARCH()
        >>> returns = jt.simulate(model, model.params(omega=0.1, alpha=0.2, beta=0.7), 0, 350)
        >>> jt.plots.news_impact(jt.fit(model, returns)).get_title()
        'News impact curve'
    """
    state = (fit := _with_changing_variance(fit))._state
    shocks, variances = state.apply(_news_impact)
    ax = get_axes(ax)
    ax.plot(shocks[0], variances[0], label=literal(fit.model))
    ax.set(title="News impact curve", xlabel="shock", ylabel="next variance")
    ax.update_datalim([(0, 0)])
    ax.legend(fontsize="small")
    return ax


@checks_keywords
def risk(result: RiskBacktest | Backtest, *, ax: "Axes | None" = None) -> "Axes":
    """Plot returns against their value at risk and expected shortfall, with the misses marked.

    Args:
        result: The result of `Backtest.risk` for one series, or a backtest for its 99% risk.
        ax: The axes to draw on; by default a new figure's.

    Returns:
        The axes.

    Examples:
        >>> import jaxts as jt
        >>> growth = jt.returns(jt.datasets.macrodata()["realgdp"], log=True)
        >>> result = jt.backtest(jt.ARIMA((1, 0, 0)), growth, origins=100, refit=None)
        >>> ax = jt.plots.risk(result.risk(0.95))
    """
    if not isinstance(result, RiskBacktest | Backtest):
        raise TypeError(f"This plot takes the result of backtest, not a {type(result).__name__}.")
    panel = require_one(result._panel)
    result = result.risk() if isinstance(result, Backtest) else result
    actual, var, es, misses = map(np.ravel, (result.actual, result.var, result.es, result.misses))
    ax, x, missed = get_axes(ax, (9, 4)), times(result._axis), misses == 1
    ax.plot(x, actual, ".", color="0.6", markersize=2, label="return")
    ax.plot(x, -var, linewidth=0.9, label="value at risk")
    ax.plot(x, -es, color="C0", linewidth=0.6, alpha=0.4, label="expected shortfall")
    expected = (1 - result.level) * np.isfinite(misses).sum()
    label = f"misses: {missed.sum()}, with {expected:.1f} expected"
    ax.plot(x[missed], actual[missed], "C3o", markersize=4, label=label)
    ax.set(title=f"Risk{of_series(panel)} at {result._measure}", ylabel=series_name(panel))
    label_time(ax, result._axis)
    ax.legend(fontsize="small", ncols=2)
    return ax


def _with_changing_variance(fit: object) -> Fit:
    fit = one_fit(fit)
    if not fit._state.models[0].variance_changes:
        raise TypeError(
            f"{fit.model} has one variance. This plot is for a fit of GARCH or its kin."
        )
    return fit


def _news_impact(
    model: Family, params: ParamTree, y: Series, exog: Regressors | None, *, method: str, gaps: bool
) -> tuple[Array, Array]:
    """Shocks, and the variances that follow them in a filter that has just started."""
    errors = likelihood.regression_errors(model, params, y, exog, method, gaps)
    sample, scale = errors.sample, model.scale(errors.params)
    recursion = model.recursion(errors.params, sample, method)
    start, (values, _) = recursion.filter, recursion.inputs()
    if sample.covariates is not None:
        start = start.with_covariates(sample.covariates.mean(0, where=sample.mask()[:, None])[None])

    def start_up(time: Array, state: Filter) -> Filter:
        return state.update(values[time], True)

    start = lax.fori_loop(0, model.startup(method) - recursion.operator.order, start_up, start)
    mean, variance, _ = start.predict()
    shocks = xp.sqrt(scale * variance) * xp.linspace(-_REACH, _REACH, 201, dtype=y.dtype)
    after = vmap(lambda shock: start.update(mean + shock, True).predict().variance)(shocks)
    return shocks, errors.only_if_valid(scale * after)
