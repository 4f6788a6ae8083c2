"""Plots of a fit: residuals, a batch's estimates, and its components."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from jaxts.arguments import checks_keywords, no_such, normal_multiple
from jaxts.backend import on_numpy, xp
from jaxts.fitting.fit_result import Fit
from jaxts.forecasting.components import Components
from jaxts.inputs import generated
from jaxts.inputs.labelling import past_axis
from jaxts.plots import correlograms
from jaxts.plots.canvas import (
    BAND,
    GUIDE,
    get_grid,
    label_time,
    literal,
    mark_outliers,
    new_figure,
    of_series,
    one_fit,
    outliers_of,
    require_one,
    series_name,
    times,
    whole_ticks,
)
from jaxts.results.state import residual_panel
from jaxts.stats import portmanteau
from jaxts.stats.decomposition import Decomposition

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNIT = "standardised residual"


@checks_keywords
def diagnostics(
    fit: Fit, lags: int = 24, *, axes: "Sequence[Axes] | np.ndarray | None" = None
) -> np.ndarray:
    """Plot the standardised residuals, their Q-Q plot, ACF, Ljung-Box p-values and histogram.

    The times of any outliers that the fit has estimated are marked. If the model's variance
    changes, the ACF of the squared residuals shows whether it has caught all of that.

    Args:
        fit: A fit of one series.
        lags: The largest lag of the ACF and the tests. It is cut to half the residuals' number.
        axes: Four axes to draw on, a fifth for the histogram, and a sixth for the squares' ACF.

    Returns:
        An array of the axes given or else of the first four, with the histogram's as the
        figure's fifth, and any squares' as its sixth.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> fit = jt.fit(jt.ARIMA((1, 0, 1)), flow)
        >>> axes = jt.plots.diagnostics(fit, 10)
        >>> [ax.get_title() for ax in axes[1:]]
        ['Normal quantiles', 'Residual ACF', 'Ljung-Box test']
    """
    fit = one_fit(fit)
    state = fit._state
    errors = residual_panel(state).values
    ordered = np.sort(errors[np.isfinite(errors)])
    if not ordered.size:
        raise ValueError(f"The fit has no residuals to draw. {fit.message}")
    lags = min(lags, max(ordered.size // 2, 1))
    pvalues = portmanteau.correlogram(fit, lags).pvalue
    if axes is None:
        rows = 3 + state.models[0].variance_changes
        figure = new_figure((9, 2 + 2 * rows))
        grid = figure.add_gridspec(rows, 2)
        slots = [grid[0, :], grid[1, 1], grid[2, 0], grid[2, 1], grid[1, 0]]
        slots += [grid[row, :] for row in range(3, rows)]
        panels = np.array([figure.add_subplot(slot) for slot in slots])
        axes = panels[:4]
    else:
        panels = axes = get_grid(axes, int(np.clip(np.asarray(axes).size, 4, 6)))
    path, quantiles, correlation, tests = panels[:4]
    past = past_axis(state.panel)
    path.axhline(0, **GUIDE)
    path.plot(times(past), errors, linewidth=0.8)
    path.set(title=f"Residuals of {state.models[0]}", ylabel=_UNIT)
    label_time(path, past)
    if mark_outliers(path, *outliers_of(state.panel), times(past), errors):
        path.legend(fontsize="small", ncols=3)
    _qq_plot(quantiles, ordered, fit)
    correlograms.acf(fit, lags, bands="white", ax=correlation).set(title="Residual ACF")
    tests.axhline(0.05, linestyle="--", **GUIDE)
    tests.plot(np.arange(1, lags + 1), pvalues, "o", markersize=4)
    tests.set(title="Ljung-Box test", xlabel="lags", ylabel="p-value")
    tests.set(ylim=(-0.04, 1.04), xlim=correlation.get_xlim())
    whole_ticks(tests)
    if panels.size > 4:
        _histogram(panels[4], ordered, fit)
    if panels.size > 5:
        squares = correlograms.acf(errors**2, lags, bands="white", ax=panels[5])
        squares.set(title="ACF of squared residuals")
    return axes


@checks_keywords
def components(
    parts: Fit | Components,
    names: Sequence[str] | None = None,
    *,
    level: float = 0.95,
    axes: "Sequence[Axes] | np.ndarray | None" = None,
) -> np.ndarray:
    """Plot each component with its band, and the level over the data if there are no regressors.

    Args:
        parts: A fit of one series, for its smoothed components, or the result of `components`.
        names: The components to draw; by default all.
        level: The bands' coverage.
        axes: An axes for each.

    Returns:
        An array of the axes.

    Examples:
        >>> import jaxts as jt
        >>> fit = jt.fit(jt.Structural(), jt.datasets.nile()["volume"])
        >>> axes = jt.plots.components(fit)
    """
    parts = parts if isinstance(parts, Components) else one_fit(parts).components()
    panel, multiple = require_one(parts._owner()), normal_multiple(level)
    names = parts.names if names is None else [names] if isinstance(names, str) else names
    for name in names or [""]:
        if name not in parts.names:
            raise ValueError(no_such("component", name, parts.names))
    axes = get_grid(axes, len(names), size=(7, 0.8 + 2 * len(names)), sharex=True)
    past = past_axis(panel)
    for ax, name in zip(axes, names, strict=True):
        mean, stderr = (x[parts.names.index(name)] for x in (parts._means, parts._stderrs))
        if name == "level" and not panel.regressors:
            ax.plot(times(past), panel.flat(), color="0.7", linewidth=0.7)
        ax.plot(times(past), mean, linewidth=1.2)
        lower, upper = mean - multiple * stderr, mean + multiple * stderr
        ax.fill_between(times(past), lower, upper, **BAND | {"alpha": 0.25})
        ax.set(title=literal(name), ylabel=f"with its {100 * level:g}% band")
        label_time(ax, past)
        ax.tick_params(labelbottom=True)
        if parts.filtered:
            _zoom_past_start(ax, stderr, [lower, upper, *(line.get_ydata() for line in ax.lines)])
    axes[0].set(title=f"{parts._title()}{of_series(panel)}: {literal(names[0])}")
    return axes


@checks_keywords
def estimates(
    fit: Fit,
    names: Sequence[str] | None = None,
    *,
    axes: "Sequence[Axes] | np.ndarray | None" = None,
) -> np.ndarray:
    """Plot a histogram of each parameter's estimates over a batch.

    Args:
        fit: A fit of a batch.
        names: The parameters; by default the first twelve.
        axes: Axes to draw on, one for each name.

    Returns:
        An array of axes, one for each name.

    Examples:
        >>> import numpy as np
        >>> import jaxts as jt
        >>> fit = jt.fit(jt.ARIMA((1, 0, 0)), np.random.default_rng(0).normal(size=(8, 100)))
        >>> [ax.get_xlabel() for ax in jt.plots.estimates(fit)]
        ['ar1', 'mean', 'sigma2']
    """
    if fit._state.panel.single:
        raise ValueError("This plot shows a batch, but the fit is of one series.")
    coef = fit.coef
    # A slot holds outliers that have nothing in common.
    slots = generated.slot_names(fit._state.panel.terms.shape[1])
    usual = [name for name in coef if name not in slots]
    names = usual[:12] if names is None else [names] if isinstance(names, str) else names
    if unknown := [name for name in names if name not in coef]:
        raise ValueError(no_such("parameter", unknown[0], coef))
    if len(names) <= 4 or axes is not None:
        columns = len(names)
    elif len(names) <= 6:
        columns = 3
    else:
        columns = 4
    rows = -(-len(names) // columns)
    axes = get_grid(axes, rows, columns, (2.8 * columns, 2.6 * rows))
    for ax, name in zip(axes, names, strict=False):
        values = coef[name][np.isfinite(coef[name])]
        # Variances spread over decades wherever the series have different units.
        in_logs = (
            name == "sigma2"
            and (values > 0).any()
            and values.max() > 100 * values[values > 0].min()
        )
        ax.hist(np.log10(values[values > 0]) if in_logs else values, bins=30)
        ax.locator_params(nbins=4)
        ax.set(title=f"Estimates of {literal(name)}", ylabel="series")
        ax.set(xlabel="log10 sigma2" if in_logs else literal(name))
    for ax in axes[len(names) :]:
        ax.set_visible(False)
    return axes[: len(names)]


@checks_keywords
def decomposition(
    parts: Decomposition, *, axes: "Sequence[Axes] | np.ndarray | None" = None
) -> np.ndarray:
    """Plot a trend-cycle decomposition: the series with its trend, and below them the cycle.

    Args:
        parts: The result of `jt.hp_filter` or `jt.beveridge_nelson` for one series.
        axes: Two axes to draw on.

    Returns:
        An array of the two axes.

    Examples:
        >>> import jaxts as jt
        >>> top, bottom = jt.plots.decomposition(jt.hp_filter(jt.datasets.macrodata()["realgdp"]))
    """
    panel, x = require_one(parts._owner()), times(parts._axis())
    trend, cycle = np.ravel(parts._trend), np.ravel(parts._cycle)
    top, bottom = axes = get_grid(axes, 2, 1, (7, 5), sharex=True)
    top.plot(x, trend + cycle, color="0.5", linewidth=1, label="series")
    top.plot(x, trend, label="trend")
    top.set(title=parts._title(), ylabel=series_name(panel))
    top.legend(fontsize="small")
    bottom.axhline(0, **GUIDE)
    bottom.plot(x, cycle, linewidth=1)
    bottom.set(title="Cycle", ylabel="series less trend")
    for ax in axes:
        label_time(ax, parts._axis())
        ax.tick_params(labelbottom=True)
    return axes


def _qq_plot(ax: "Axes", ordered: np.ndarray, fit: Fit) -> None:
    expected = [NormalDist().inv_cdf(p) for p in (np.arange(ordered.size) + 0.5) / ordered.size]
    ax.set(title="Normal quantiles", xlabel="normal quantile", ylabel=_UNIT)
    if not fit._state.models[0].has_normal_shocks:
        # Other quantiles are expensive, and are smooth in the normal ones.
        some = np.linspace(expected[0], expected[-1], 61)
        own = [fit._state.shock_quantile(NormalDist().cdf(z)).item() for z in some]
        expected = np.interp(expected, some, own).tolist()
        ax.set(title="Quantiles of the shocks", xlabel="the model's quantile")
    ax.axline((0, 0), slope=1, **GUIDE)
    ax.plot(expected, ordered, ".", markersize=4)


def _histogram(ax: "Axes", ordered: np.ndarray, fit: Fit) -> None:
    ax.hist(ordered, bins=int(np.clip(ordered.size**0.5 * 1.5, 8, 80)), density=True, alpha=0.6)
    x = np.linspace(min(ordered[0], -3.5), max(ordered[-1], 3.5), 400)
    model = fit._state.models[0]
    with on_numpy(model.supports_numpy):
        logs = model.shock_log_density(fit.params, xp.asarray(x))
    label = "normal" if model.has_normal_shocks else "model"
    ax.plot(x, np.exp(logs), color="C1", label=label)
    ax.set(title="Residual histogram", xlabel=_UNIT, ylabel="density")
    ax.legend(fontsize="small")


def _zoom_past_start(ax: "Axes", stderr: np.ndarray, curves: list[np.ndarray]) -> None:
    """A filter's first estimates can be so vague that they would flatten the others."""
    if not (known := np.isfinite(stderr)).any():
        return
    shown = np.array(curves)[:, known & (stderr <= 3 * np.median(stderr[known]))]
    if (margin := (np.nanmax(shown) - np.nanmin(shown)) / 20) > 0:
        ax.set_ylim(np.nanmin(shown) - margin, np.nanmax(shown) + margin)
