"""Pictures with a cell for each ARMA order."""

from typing import Any

import numpy as np

from jaxts.plots.canvas import get_axes, require_one
from jaxts.results.descriptions import EACF
from jaxts.results.selection import OrderTable
from jaxts.spelling import checks_keywords
from jaxts.workflow import identification

# Past this excess of a criterion, an order has no support, and the colours need not tell more.
_HOPELESS = 10


@checks_keywords
def eacf(table: Any, *, ax: Any = None) -> Any:
    """The X/O table of `jt.eacf`'s result, or of a series, with the suggested order ringed."""
    table = table if isinstance(table, EACF) else identification.eacf(table)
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
