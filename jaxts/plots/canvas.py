"""What the pictures share: axes, times and literal text."""

from typing import Any

import numpy as np

from jaxts.fitting.fit_result import Fit
from jaxts.inputs.labelling import Axis
from jaxts.inputs.panel import Panel

BAND = {"color": "C0", "alpha": 0.15, "linewidth": 0}
GUIDE = {"color": "0.5", "linewidth": 0.8}


def new_figure(size: tuple[float, float]) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: install it, or the plot extra.") from None
    return pyplot.figure(figsize=size, layout="constrained")


def get_axes(
    given: Any,
    rows: int = 1,
    columns: int = 1,
    size: tuple[float, float] = (7, 3.5),
    **options: Any,
) -> Any:
    """The caller's axes, or a new figure's. Several come as a flat array."""
    if given is None:
        given = new_figure(size).subplots(rows, columns, **options)
    axes = np.ravel(given)
    if axes.size != rows * columns:
        raise ValueError(f"This plot needs {rows * columns} axes, but got {axes.size}.")
    return axes[0] if axes.size == 1 else axes


def literal(text: Any) -> str:
    """Text that matplotlib will not typeset as mathematics."""
    return str(text).replace("$", r"\$")


def too_many(count: int) -> ValueError:
    return ValueError(f"This plot shows one series, but there are {count}. Pick one, as in fit[0].")


def require_one(panel: Panel) -> Panel:
    """The panel as one series, which a batch of one is too."""
    if len(panel) != 1:
        raise too_many(len(panel))
    return panel if panel.single else panel.take(np.array([0]), "single")


def one_fit(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(f"This plot takes a fit, not a {type(fit).__name__}.")
    require_one(fit._state.panel)
    return fit if fit._state.panel.single else fit[0]


def series_name(panel: Panel, default: str = "y") -> str:
    return literal((panel.labels and panel.labels.value_name) or default)


def of_series(panel: Panel) -> str:
    """The end of a title, if the series has a name."""
    return f" of {series_name(panel)}" if panel.labels and panel.labels.value_name else ""


def times(axis: Axis) -> np.ndarray:
    """Dates as dates and durations in seconds. Other labels are their numbers."""
    if axis.kind.dated or axis.kind.kind == "instant":
        return axis.stamps.astype("datetime64[us]" if axis.kind.dated else "datetime64[ns]")
    return axis.stamps / 1e9 if axis.kind.kind == "duration" else axis.stamps


def label_time(ax: Any, axis: Axis | None) -> None:
    """Name the horizontal axis, which holds `times(axis)` or else positions."""
    from matplotlib import dates

    name = "time" if axis is None or axis.name in (None, "ds") else literal(axis.name)
    kind = None if axis is None else axis.kind
    if kind is not None and (kind.dated or kind.kind == "instant"):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set(xlabel=f"{name} (seconds)" if kind is not None and kind.kind == "duration" else name)


def whole_ticks(ax: Any) -> None:
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def stems(ax: Any, x: np.ndarray, values: np.ndarray, xlabel: str, ylabel: str) -> Any:
    """Values at whole-numbered lags."""
    ax.axhline(0, **GUIDE)
    ax.vlines(x, 0, values, color="C0")
    ax.plot(x, values, "o", color="C0", markersize=3.5 if x.size < 80 else 0)
    whole_ticks(ax)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax
