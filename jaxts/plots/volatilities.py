"""The picture of a changing variance."""

from typing import Any

import numpy as np

from jaxts.arguments import whole_number
from jaxts.inputs.labelling import future_axis, past_axis
from jaxts.models import likelihood
from jaxts.plots.canvas import GUIDE, get_axes, label_time, of_series, one_fit, times
from jaxts.results.fit import Fit
from jaxts.results.forecasting import check_steps, model_moments
from jaxts.results.residuals import residual_panel
from jaxts.spelling import checks_keywords


@checks_keywords
def volatility(fit: Fit, steps: int = 0, *, ax: Any = None) -> Any:
    """A GARCH fit's conditional deviations over its absolute residuals, and `steps` forecasts."""
    fit = one_fit(fit)
    state = fit._state
    if not fit.model.variance_changes:
        raise TypeError(f"{fit.model} has one variance. This plot is for a fit of GARCH.")
    ax, panel = get_axes(ax), state.panel
    past = past_axis(panel)
    sizes = np.abs(residual_panel(state, "raw").values)
    ax.plot(times(past), sizes, color="0.75", linewidth=0.5, label="absolute residual")
    ax.plot(times(past), state.apply(likelihood.volatility, timewise=True), label="volatility")
    if whole_number("steps", steps):
        # The regressors' future plays no part in the volatility.
        steps = check_steps(state, steps)
        rows = np.zeros((1, steps, len(panel.regressors)))
        ahead = model_moments(state, steps, rows).volatility[0]
        future = future_axis(panel, steps)
        dated = panel.framed and future.name == past.name
        x = times(future) if dated else times(past)[panel.ends[0] - 1] + np.arange(1, steps + 1)
        ax.plot(x, ahead, color="C1", label="forecast")
    if np.isfinite(fit.sigma2):
        ax.axhline(fit.sigma2**0.5, linestyle="--", label="long run", **GUIDE)
    ax.set(title=f"Volatility{of_series(panel)}: {fit.model}", ylabel="standard deviation")
    ax.set_ylim(0, 1.1 * max(np.nanmax(sizes), np.nanmax(ahead) if steps else 0) or 1)
    label_time(ax, past)
    ax.legend(fontsize="small", ncols=2)
    return ax
