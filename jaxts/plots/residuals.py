"""Pictures of a fit's residuals."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jaxts.inputs.labelling import past_axis
from jaxts.plots import correlations
from jaxts.plots.canvas import GUIDE, get_axes, label_time, new_figure, one_fit, times, whole_ticks
from jaxts.results.fit import Fit
from jaxts.results.residuals import residual_panel
from jaxts.spelling import checks_keywords
from jaxts.workflow import identification

_UNIT = "standardised residual"


@checks_keywords
def diagnostics(fit: Fit, lags: int = 24, *, axes: Any = None) -> Any:
    """The standardised residuals, their normal quantiles, ACF, Ljung-Box p-values and histogram.

    It returns the first four axes, and the histogram's are the figure's fifth. If `axes` are
    given, it returns those: five, or four to leave the histogram out.
    """
    state = one_fit(fit)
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
    normal = [NormalDist().inv_cdf(p) for p in (np.arange(ordered.size) + 0.5) / ordered.size]
    quantiles.axline((0, 0), slope=1, **GUIDE)
    quantiles.plot(normal, ordered, ".", markersize=4)
    quantiles.set(title="Normal quantiles", xlabel="normal quantile", ylabel=_UNIT)
    correlations.acf(fit, lags, bands="white", ax=correlation).set(title="Residual ACF")
    tests.axhline(0.05, linestyle="--", **GUIDE)
    tests.plot(np.arange(1, lags + 1), pvalues, "o", markersize=4)
    tests.set(title="Ljung-Box test", xlabel="lags", ylabel="p-value")
    tests.set(ylim=(-0.04, 1.04), xlim=correlation.get_xlim())
    whole_ticks(tests)
    if panels.size == 5:
        _histogram(panels[4], ordered)
    return axes


def _histogram(ax: Any, ordered: np.ndarray) -> None:
    ax.hist(ordered, bins=int(np.clip(ordered.size**0.5 * 1.5, 8, 80)), density=True, alpha=0.6)
    x = np.linspace(min(ordered[0], -3.5), max(ordered[-1], 3.5), 400)
    ax.plot(x, [NormalDist().pdf(z) for z in x], color="C1", label="normal")
    ax.set(title="Residual histogram", xlabel=_UNIT, ylabel="density")
    ax.legend(fontsize="small")
