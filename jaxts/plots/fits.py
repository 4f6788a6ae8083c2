"""Pictures of fits and of what follows from them."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxts.inputs.labelling import past_axis
from jaxts.plots import correlations
from jaxts.plots.canvas import (
    BAND,
    GUIDE,
    get_axes,
    literal,
    require_one,
    series_name,
    stems,
    times,
)
from jaxts.results.decompositions import Decomposition
from jaxts.results.fit import Fit
from jaxts.results.implied import Implied
from jaxts.results.residuals import residual_panel
from jaxts.spelling import checks_keywords, no_such
from jaxts.workflow import identification
from jaxts.workflow.pure import implied


@checks_keywords
def forecast(
    fit: Fit,
    steps: int,
    exog: Any = None,
    *,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    history: int | None = None,
    ax: Any = None,
) -> Any:
    """A fan of forecast intervals after the last `history` values; by default five horizons."""
    panel = require_one(fit._state.panel)
    fans = [fit.forecast(steps, exog, level=level) for level in sorted(levels, reverse=True)]
    end = int(panel.leads[0] + panel.lengths[0])
    shown = slice(max(end - (max(5 * steps, 40) if history is None else history), 0), end)
    past, future = np.arange(end), end + np.arange(steps)
    if panel.labels and panel.framed and panel.labels.knows_future:
        past, future = times(past_axis(panel)), times(fans[0]._axis())
    ax = get_axes(ax)
    ax.plot(past[shown], panel.series(0)[shown], color="0.2", linewidth=1, label="observed")
    ax.plot(future, fans[0]._mean, ".-" if steps < 13 else "-", color="C0", label="forecast")
    for depth, fan in enumerate(fans):
        ax.fill_between(future, fan._lower, fan._upper, **BAND)
        # The bands overlap, so each key shows the shade that they add up to.
        ax.fill_between(
            [], [], label=f"{100 * fan.level:g}%", **BAND | {"alpha": 1 - 0.85 ** (depth + 1)}
        )
    ax.set(ylabel=series_name(panel), title=str(fit.model))
    ax.legend(fontsize="small", loc="best", ncols=2)
    return ax


@checks_keywords
def diagnostics(fit: Fit, lags: int = 24, *, axes: Any = None) -> Any:
    """Four axes: the standardised residuals, their normal quantiles, ACF and Ljung-Box p-values."""
    panel, errors = require_one(fit._state.panel), residual_panel(fit._state).values
    ordered = np.sort(errors[np.isfinite(errors)])
    lags = min(lags, max(ordered.size // 2, 1))
    pvalues = identification.correlogram(fit, lags).pvalue
    path, quantiles, correlation, tests = axes = get_axes(axes, 2, 2, (9, 6))
    path.axhline(0, **GUIDE)
    path.plot(times(past_axis(panel)), errors, linewidth=0.8)
    path.set(title="Standardised residuals")
    normal = [NormalDist().inv_cdf(p) for p in (np.arange(ordered.size) + 0.5) / ordered.size]
    quantiles.axline((0, 0), slope=1, **GUIDE)
    quantiles.plot(normal, ordered, ".", markersize=4)
    quantiles.set(title="Normal quantiles", xlabel="normal", ylabel="residual")
    correlations.acf(fit, lags, bands="white", ax=correlation).set(title="Residual ACF")
    tests.axhline(0.05, linestyle="--", **GUIDE)
    tests.plot(np.arange(1, lags + 1), pvalues, "o", markersize=4)
    tests.set(
        title="Ljung-Box test",
        xlabel="lags",
        ylabel="p-value",
        ylim=(-0.04, 1.04),
        xlim=correlation.get_xlim(),
    )
    return axes


@checks_keywords
def roots(fit: Fit | Implied, *, ax: Any = None) -> Any:
    """The inverse AR and MA roots in the unit circle. A batch's are overlaid."""
    properties, ax = _properties(fit), get_axes(ax, size=(4.5, 4.5))
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
    ax.plot(circle.real, circle.imag, **GUIDE)
    ax.axhline(0, **GUIDE | {"color": "0.85"})
    ax.axvline(0, **GUIDE | {"color": "0.85"})
    for name, found, marker in (("AR", properties.ar_roots, "x"), ("MA", properties.ma_roots, "o")):
        found = np.ravel(found)
        inverse = 1 / found[np.isfinite(found)]
        if inverse.size:
            ax.plot(
                inverse.real,
                inverse.imag,
                marker,
                fillstyle="none",
                label=name,
                alpha=1 if found.size < 200 else 0.2,
            )
            ax.legend(loc="upper right", fontsize="small")
    ax.set(title="Inverse roots", xlabel="real", ylabel="imaginary", aspect="equal")
    return ax


@checks_keywords
def impulse_response(fit: Fit | Implied, lags: int = 24, *, ax: Any = None) -> Any:
    """The psi weights: a unit shock's effect on the series at each later time."""
    weights = np.asarray(_properties(fit).psi(lags))
    if weights.ndim > 1:
        raise ValueError(
            f"This plot shows one series, but there are {len(weights)}. Pick one, as in fit[0]."
        )
    return stems(get_axes(ax), np.arange(lags + 1), weights, "lag", "response to a unit shock")


@checks_keywords
def decomposition(parts: Decomposition, *, axes: Any = None) -> Any:
    """Two axes: the series with its trend, and the cycle."""
    panel, x = require_one(parts._owner()), times(parts._axis())
    top, bottom = axes = get_axes(axes, 2, 1, (7, 5), sharex=True)
    top.plot(x, parts._trend + parts._cycle, color="0.5", linewidth=1, label="series")
    top.plot(x, parts._trend, label="trend")
    top.set(title=parts._title(), ylabel=series_name(panel))
    top.legend(fontsize="small")
    bottom.axhline(0, **GUIDE)
    bottom.plot(x, parts._cycle, linewidth=1)
    bottom.set(ylabel="cycle")
    return axes


@checks_keywords
def estimates(fit: Fit, names: Sequence[str] | None = None, *, axes: Any = None) -> Any:
    """A histogram over the batch for each named parameter; by default the first twelve."""
    if fit._state.panel.single:
        raise ValueError("This plot shows a batch, but the fit is of one series.")
    coef = fit.coef
    names = list(coef)[:12] if names is None else [names] if isinstance(names, str) else names
    if unknown := [name for name in names if name not in coef]:
        raise ValueError(no_such("parameter", unknown[0], coef))
    columns = len(names) if len(names) <= 4 or axes is not None else 3 + (len(names) > 6)
    rows = -(-len(names) // columns)
    axes = np.atleast_1d(get_axes(axes, rows, columns, (2.8 * columns, 2.6 * rows)))
    for ax, name in zip(axes, names, strict=False):
        values = coef[name][np.isfinite(coef[name])]
        # Variances spread over decades wherever the series have different units.
        in_logs = (
            name == "sigma2"
            and (values > 0).any()
            and values.max() > 100 * values[values > 0].min()
        )
        ax.hist(np.log10(values[values > 0]) if in_logs else values, bins=30)
        ax.set(xlabel="log10 sigma2" if in_logs else literal(name))
    axes[0].set(ylabel="series")
    for ax in axes[len(names) :]:
        ax.set_visible(False)
    return axes[: len(names)]


def _properties(fit: Fit | Implied) -> Implied:
    return fit if isinstance(fit, Implied) else implied(fit)
