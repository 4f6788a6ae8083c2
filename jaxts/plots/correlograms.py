"""Pictures of sample correlations, and tables with a cell for each ARMA order."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from jaxts.arguments import checks_keywords, normal_multiple, one_of
from jaxts.fitting.fit_result import Fit
from jaxts.inputs.alignment import pair_up
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read, read_pair
from jaxts.inputs.tables import FrameOptions
from jaxts.plots.canvas import BAND, get_axes, of_series, require_one, series_name, stems
from jaxts.selection.order_tables import OrderTable
from jaxts.stats import correlation, portmanteau
from jaxts.stats.eacf import EACF
from jaxts.stats.eacf import eacf as sample_eacf
from jaxts.stats.regression import Regression
from jaxts.stats.statistic import residuals_or_data

# Past this excess of a criterion, an order has no support, and the colours need not tell more.
_HOPELESS = 10


@checks_keywords
def acf(
    y: Any,
    lags: int | None = None,
    *,
    bands: str = "bartlett",
    level: float = 0.95,
    ax: Any = None,
    **frame: Unpack[FrameOptions],
) -> Any:
    """The ACF of a series or of a fit's residuals, with "bartlett" or "white" noise bands."""
    one_of("bands", bands, ("bartlett", "white"))
    panel, lags, subject = _one_series(y, lags, frame)
    table = portmanteau.correlogram(panel, lags)
    stderr = table.bartlett if bands == "bartlett" else table.stderr
    ax = _with_band(ax, 1, table.acf, stderr, level, "ACF")
    ax.set(title=f"Autocorrelations{subject}")
    return ax


@checks_keywords
def pacf(
    y: Any,
    lags: int | None = None,
    *,
    level: float = 0.95,
    ax: Any = None,
    **frame: Unpack[FrameOptions],
) -> Any:
    """The PACF of a series or of a fit's residuals, with white-noise bands."""
    panel, lags, subject = _one_series(y, lags, frame)
    values = correlation.pacf(panel, lags)[1:]
    ax = _with_band(ax, 1, values, np.full(lags, panel.counts[0] ** -0.5), level, "PACF")
    ax.set(title=f"Partial autocorrelations{subject}")
    return ax


@checks_keywords
def ccf(
    x: Any,
    y: Any,
    lags: int | None = None,
    *,
    level: float = 0.95,
    ax: Any = None,
    **frame: Unpack[FrameOptions],
) -> Any:
    """The correlations of x[t + k] with y[t]. The bands hold if either series is white noise."""
    first, second = map(require_one, read_pair(residuals_or_data(x), residuals_or_data(y), frame))
    pair = pair_up(first, second)
    ours, theirs = pair.flat(), pair.dense()[1].ravel()  # type: ignore[union-attr]
    values = correlation.ccf(ours, theirs, lags)
    stderr = np.full(values.size, np.isfinite(ours + theirs).sum() ** -0.5)
    ax = _with_band(ax, -(values.size // 2), values, stderr, level, "CCF")
    names = series_name(first, "x"), series_name(second)
    ax.set(title="Cross-correlations of {}[t + k] and {}[t]".format(*names))
    ax.set(xlabel=f"lag k ({names[0]} leads where k < 0)")
    return ax


def _one_series(y: Any, lags: int | None, frame: Any) -> tuple[Panel, int, str]:
    """The series, its lags, and the end of a title."""
    panel = require_one(read(residuals_or_data(y), None, frame))
    subject = " of the residuals" if isinstance(y, Fit | Regression) else of_series(panel)
    count = max(int(panel.counts[0]), 2)
    lags = min(int(10 * np.log10(count)), count // 2) if lags is None else lags
    return replace(panel, labels=None), lags, subject


def _with_band(
    ax: Any, first: int, values: np.ndarray, stderr: np.ndarray, level: float, name: str
) -> Any:
    reach = normal_multiple(level) * np.append(stderr, stderr[-1])
    ax = get_axes(ax)
    ax.fill_between(first + np.arange(reach.size) - 0.5, -reach, reach, step="post", **BAND)
    return stems(ax, first + np.arange(values.size), values, "lag", name)


@checks_keywords
def eacf(table: Any, *, ax: Any = None) -> Any:
    """The X/O table of `jt.eacf`'s result, or of a series, with the suggested order ringed."""
    table = table if isinstance(table, EACF) else sample_eacf(table)
    require_one(table._owner())
    shape = np.shape(table.values)[-2:]
    values = np.asarray(table.values).reshape(shape)
    ax = get_axes(ax, size=(7, 4))
    _cells(ax, values, "EACF", cmap="RdBu_r", vmin=-1, vmax=1)
    for (p, q), symbol in np.ndenumerate(table.symbols.reshape(shape)):
        colour = "white" if abs(values[p, q]) > 0.6 else "black" if symbol == "X" else "0.55"
        ax.text(q, p, symbol, ha="center", va="center", color=colour)
    p, q = table.order
    ax.plot(q, p, "o", markersize=19, markerfacecolor="none", color="C2", markeredgewidth=2)
    ax.set(title="Extended autocorrelations")
    return ax


@checks_keywords
def order_table(table: OrderTable, criterion: str = "aic", *, ax: Any = None) -> Any:
    """Each order's criterion less the least, with the best framed.

    For a batch, how many series choose each order.
    """
    if not isinstance(table, OrderTable):
        raise TypeError(f"This plot takes the result of order_table, not a {type(table).__name__}.")
    scores = table._scores(criterion)
    p, q = table.best(criterion)
    name = "AICc" if criterion == "aicc" else criterion.upper()
    if not np.isfinite(scores).any():
        raise ValueError(f"No order has a finite {name}, so there is nothing to draw.")
    ax = get_axes(ax, size=(6, 4))
    if len(table._panel) == 1:
        scores = scores.reshape(scores.shape[-2:])
        p, q = np.ravel(p)[0], np.ravel(q)[0]
        values = np.where(np.isfinite(scores), scores - scores[p, q], np.nan)
        digits = 1
        image = _cells(ax, values, f"{name} less the least", cmap="Blues_r", vmin=0, vmax=_HOPELESS)
        ax.set(title=f"{name} by order: least at ({p}, {q})")
    else:
        values, digits = np.zeros(scores.shape[-2:]), 0
        np.add.at(values, (p[p >= 0], q[p >= 0]), 1)
        image = _cells(ax, values, "series", cmap="Blues", vmin=0)
        ax.set(title=f"Orders with the least {name}, of {len(scores):,} series")
        p, q = np.unravel_index(values.argmax(), values.shape)
    for (row, column), value in np.ndenumerate(values):
        is_dark = np.isfinite(value) and sum(image.to_rgba(value)[:3]) < 1.6
        text = f"{value:.{digits}f}" if np.isfinite(value) else "-"
        ax.text(column, row, text, ha="center", va="center", color="white" if is_dark else "black")
    corners = np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]]) * 0.47
    ax.plot(q + corners[0], p + corners[1], color="C1", linewidth=2.5)
    return ax


def _cells(ax: Any, values: np.ndarray, label: str, **colours: Any) -> Any:
    image = ax.imshow(values, aspect="auto", **colours)
    ax.set(xlabel="MA order q", xticks=range(values.shape[1]))
    ax.set(ylabel="AR order p", yticks=range(len(values)))
    ax.figure.colorbar(image, ax=ax, label=label)
    return image
