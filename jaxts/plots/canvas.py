"""What the pictures share: axes, times and literal text."""

from typing import Any

import numpy as np

from jaxts.inputs.labelling import Axis
from jaxts.inputs.panel import Panel

BAND = {"color": "C0", "alpha": 0.15, "linewidth": 0}
GUIDE = {"color": "0.5", "linewidth": 0.8}


def get_axes(
    given: Any,
    rows: int = 1,
    columns: int = 1,
    size: tuple[float, float] = (7, 3.5),
    **options: Any,
) -> Any:
    """The caller's axes, or a new figure's. Several come as a flat array."""
    if given is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError("Plots need matplotlib: install it, or the plot extra.") from None
        given = pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)[1]
    axes = np.ravel(given)
    if axes.size != rows * columns:
        raise ValueError(f"This plot needs {rows * columns} axes, but got {axes.size}.")
    return axes[0] if axes.size == 1 else axes


def literal(text: Any) -> str:
    """Text that matplotlib will not typeset as mathematics."""
    return str(text).replace("$", r"\$")


def require_one(panel: Panel) -> Panel:
    if not panel.single:
        raise ValueError(
            f"This plot shows one series, but there are {len(panel)}. Pick one, as in fit[0]."
        )
    return panel


def series_name(panel: Panel) -> str:
    return literal((panel.labels and panel.labels.value_name) or "y")


def times(axis: Axis) -> np.ndarray:
    """Dates as dates and durations in seconds. Other labels are their numbers."""
    if axis.kind.dated or axis.kind.kind == "instant":
        return axis.stamps.astype("datetime64[us]" if axis.kind.dated else "datetime64[ns]")
    return axis.stamps / 1e9 if axis.kind.kind == "duration" else axis.stamps


def stems(ax: Any, x: np.ndarray, values: np.ndarray, xlabel: str, ylabel: str) -> Any:
    """Values at whole-numbered lags."""
    ax.axhline(0, **GUIDE)
    ax.vlines(x, 0, values, color="C0")
    ax.plot(x, values, "o", color="C0", markersize=3.5 if x.size < 80 else 0)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax
