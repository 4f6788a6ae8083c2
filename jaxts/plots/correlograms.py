"""Plots of sample correlations, and tables with a cell for each ARMA order."""

from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

import numpy as np

from jaxts.annotations import Data, Floats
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
from jaxts.stats.statistic import DataOrFit, residuals_or_data

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

# Past this excess of a criterion, an order has no support, and the colours need not tell more.
_MAX_DELTA = 10


@checks_keywords
def acf(
    y: DataOrFit,
    lags: int | None = None,
    *,
    bands: str = "bartlett",
    level: float = 0.95,
    ax: "Axes | None" = None,
    **frame: Unpack[FrameOptions],
) -> "Axes":
    """Plot the sample autocorrelation function (ACF), with confidence bands.

    Args:
        y: One series, or a fit or a regression for its residuals.
        lags: The largest lag; by default 10 log10(n), and at most n / 2.
        bands: "bartlett" for Bartlett's formula, or "white" for white noise.
        level: The bands' coverage.
        ax: The axes to draw on; by default a new figure's.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The axes.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> ax = jt.plots.acf(flow, 10)
    """
    one_of("bands", bands, ("bartlett", "white"))
    panel, lags, subject = _one_series(y, lags, frame)
    table = portmanteau.correlogram(panel, lags)
    stderr = table.bartlett if bands == "bartlett" else table.stderr
    ax = _with_band(ax, 1, table.acf, stderr, level, "ACF")
    ax.set(title=f"Autocorrelations{subject}")
    return ax


@checks_keywords
def pacf(
    y: DataOrFit,
    lags: int | None = None,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
    **frame: Unpack[FrameOptions],
) -> "Axes":
    """Plot the sample partial autocorrelation function (PACF), with white-noise bands.

    Args:
        y: One series, or a fit or a regression for its residuals.
        lags: The largest lag; by default 10 log10(n), and at most n / 2.
        level: The bands' coverage.
        ax: The axes to draw on; by default a new figure's.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The axes.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> ax = jt.plots.pacf(flow, 10)
    """
    panel, lags, subject = _one_series(y, lags, frame)
    values = correlation.pacf(panel, lags)[1:]
    ax = _with_band(ax, 1, values, np.full(lags, panel.counts[0] ** -0.5), level, "PACF")
    ax.set(title=f"Partial autocorrelations{subject}")
    return ax


@checks_keywords
def ccf(
    x: DataOrFit,
    y: DataOrFit,
    lags: int | None = None,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
    **frame: Unpack[FrameOptions],
) -> "Axes":
    """Plot the cross-correlation function (CCF): the correlations of x[t + k] with y[t].

    Args:
        x: One series, or a fit or a regression for its residuals. It leads where k < 0.
        y: The other, likewise.
        lags: The largest |k|; by default as for `jt.ccf`.
        level: The bands' coverage. They hold if either series is white noise.
        ax: The axes to draw on; by default a new figure's.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The axes.

    Examples:
        >>> import jaxts as jt
        >>> data = jt.datasets.macrodata()
        >>> ax = jt.plots.ccf(jt.diff(data["realgdp"]), jt.diff(data["unemp"]), 8)
    """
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


@checks_keywords
def eacf(table: EACF | Data, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the extended autocorrelations (EACF) as an X/O table, with the suggested order ringed.

    Args:
        table: The result of `jt.eacf` for one series, or the series.
        ax: The axes to draw on; by default a new figure's.

    Returns:
        The axes.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> ax = jt.plots.eacf(jt.eacf(flow, 2, 3))
    """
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
def order_table(table: OrderTable, criterion: str = "aic", *, ax: "Axes | None" = None) -> "Axes":
    """Plot each ARMA order's information criterion less the least, with the best framed.

    For a batch, it shows how many series choose each order.

    Args:
        table: The result of `jt.order_table`.
        criterion: "aic", "aicc", "bic" or "hq".
        ax: The axes to draw on; by default a new figure's.

    Returns:
        The axes.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> jt.plots.order_table(jt.order_table(flow, 1, 1), "bic").get_title()
        'BIC by order: least at (1, 1)'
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
        image = _cells(
            ax, values, f"{name} less the least", cmap="Blues_r", vmin=0, vmax=_MAX_DELTA
        )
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


def _one_series(y: DataOrFit, lags: int | None, frame: FrameOptions) -> tuple[Panel, int, str]:
    """The series, its lags, and the end of a title."""
    panel = require_one(read(residuals_or_data(y), None, frame))
    subject = " of the residuals" if isinstance(y, Fit | Regression) else of_series(panel)
    count = max(int(panel.counts[0]), 2)
    lags = min(int(10 * np.log10(count)), count // 2) if lags is None else lags
    return replace(panel, labels=None), lags, subject


def _with_band(
    ax: "Axes | None", first: int, values: Floats, stderr: Floats, level: float, name: str
) -> "Axes":
    half_width = normal_multiple(level) * np.append(stderr, stderr[-1])
    ax = get_axes(ax)
    ax.fill_between(
        first + np.arange(half_width.size) - 0.5, -half_width, half_width, step="post", **BAND
    )
    return stems(ax, first + np.arange(values.size), values, "lag", name)


def _cells(
    ax: "Axes", values: np.ndarray, label: str, cmap: str, vmin: float, vmax: float | None = None
) -> "AxesImage":
    image = ax.imshow(values, aspect="auto", cmap=cmap, vmin=vmin, vmax=vmax)
    ax.set(xlabel="MA order q", xticks=range(values.shape[1]))
    ax.set(ylabel="AR order p", yticks=range(len(values)))
    ax.figure.colorbar(image, ax=ax, label=label)
    return image
