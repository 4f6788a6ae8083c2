"""Pictures of a fit's residuals."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jaxts.backend import on_numpy
from jaxts.inputs.labelling import past_axis
from jaxts.models.gaussian import LinearGaussian
from jaxts.plots import correlations
from jaxts.plots.canvas import GUIDE, get_axes, label_time, new_figure, one_fit, times, whole_ticks
from jaxts.results.fit import Fit
from jaxts.results.residuals import residual_panel
from jaxts.spelling import checks_keywords
from jaxts.workflow import identification

_UNIT = "standardised residual"


@checks_keywords
def diagnostics(fit: Fit, lags: int = 24, *, axes: Any = None) -> Any:
    """The standardised residuals, their quantiles, ACF, Ljung-Box p-values and histogram.

    It returns the first four axes, and the histogram's are the figure's fifth. If `axes` are
    given, it returns those: five, or four to leave the histogram out.
    """
    fit = one_fit(fit)
    state = fit._state
    errors = residual_panel(state).values
    ordered = np.sort(errors[np.isfinite(errors)])
    if not ordered.size:
        raise ValueError(f"The fit has no residuals to draw. {fit.message}")
    lags = min(lags, max(ordered.size // 2, 1))
    pvalues = identification.correlogram(fit, lags).pvalue
    if axes is None:
        figure = new_figure((9, 8))
        grid = figure.add_gridspec(3, 2)
        slots = grid[0, :], grid[1, 1], grid[2, 0], grid[2, 1], grid[1, 0]
        panels = np.array([figure.add_subplot(slot) for slot in slots])
        axes = panels[:4]
    else:
        panels = axes = get_axes(axes, 5 if np.size(axes) > 4 else 4)
    path, quantiles, correlation, tests = panels[:4]
    past = past_axis(state.panel)
    path.axhline(0, **GUIDE)
    path.plot(times(past), errors, linewidth=0.8)
    path.set(title=f"Residuals of {fit.model}", ylabel=_UNIT)
    label_time(path, past)
    _quantiles(quantiles, ordered, fit)
    correlations.acf(fit, lags, bands="white", ax=correlation).set(title="Residual ACF")
    tests.axhline(0.05, linestyle="--", **GUIDE)
    tests.plot(np.arange(1, lags + 1), pvalues, "o", markersize=4)
    tests.set(title="Ljung-Box test", xlabel="lags", ylabel="p-value")
    tests.set(ylim=(-0.04, 1.04), xlim=correlation.get_xlim())
    whole_ticks(tests)
    if panels.size == 5:
        _histogram(panels[4], ordered, fit)
    return axes


def _quantiles(ax: Any, ordered: np.ndarray, fit: Fit) -> None:
    expected = [NormalDist().inv_cdf(p) for p in (np.arange(ordered.size) + 0.5) / ordered.size]
    ax.set(title="Normal quantiles", xlabel="normal quantile", ylabel=_UNIT)
    if not isinstance(fit.model, LinearGaussian):
        # Other quantiles are dear, and are smooth in the normal ones.
        some = np.linspace(expected[0], expected[-1], 61)
        own = [fit._state.shock_quantile(NormalDist().cdf(z)).item() for z in some]
        expected = np.interp(expected, some, own).tolist()
        ax.set(title="Quantiles of the shocks", xlabel="the model's quantile")
    ax.axline((0, 0), slope=1, **GUIDE)
    ax.plot(expected, ordered, ".", markersize=4)


def _histogram(ax: Any, ordered: np.ndarray, fit: Fit) -> None:
    ax.hist(ordered, bins=int(np.clip(ordered.size**0.5 * 1.5, 8, 80)), density=True, alpha=0.6)
    x = np.linspace(min(ordered[0], -3.5), max(ordered[-1], 3.5), 400)
    model = fit.model
    with on_numpy(model.portable):
        logs = model.shock_log_density(fit.params, x) + model.shock_log_constant(fit.params)
    label = "normal" if isinstance(model, LinearGaussian) else "model"
    ax.plot(x, np.exp(logs), color="C1", label=label)
    ax.set(title="Residual histogram", xlabel=_UNIT, ylabel="density")
    ax.legend(fontsize="small")
