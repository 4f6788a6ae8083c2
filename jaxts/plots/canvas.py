"""What the plots share: axes, times and literal text."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxts.annotations import Floats
from jaxts.estimation.outliers import Kind
from jaxts.fitting.fit_result import Fit
from jaxts.inputs import generated
from jaxts.inputs.labelling import Axis
from jaxts.inputs.panel import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BAND: dict[str, Any] = {"color": "C0", "alpha": 0.15, "linewidth": 0}
GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8}


def new_figure(size: tuple[float, float]) -> "Figure":
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: install it, or the plot extra.") from None
    return pyplot.figure(figsize=size, layout="constrained")


def get_axes(given: "Axes | None", size: tuple[float, float] = (7, 3.5)) -> "Axes":
    """The caller's axes, or a new figure's."""
    return get_grid(given, 1, 1, size)[0]


def get_grid(
    given: "Axes | Sequence[Axes] | np.ndarray | None",
    rows: int,
    columns: int = 1,
    size: tuple[float, float] = (7, 3.5),
    sharex: bool = False,
) -> np.ndarray:
    """The caller's axes, or a new figure's, as a flat array."""
    if given is None:
        given = new_figure(size).subplots(rows, columns, sharex=sharex)
    axes = np.asarray(given).ravel()
    if axes.size != rows * columns:
        raise ValueError(f"This plot needs {rows * columns} axes, but got {axes.size}.")
    return axes


def literal(text: object) -> str:
    """Text that matplotlib will not typeset as mathematics."""
    return str(text).replace("$", r"\$")


def too_many(count: int) -> ValueError:
    return ValueError(f"This plot shows one series, but there are {count}. Pick one, as in fit[0].")


def require_one(panel: Panel) -> Panel:
    """The panel as one series, which a batch of one is too."""
    if len(panel) != 1:
        raise too_many(len(panel))
    return panel if panel.single else panel.take(np.array([0]), "single")


def one_fit(fit: object) -> Fit:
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


def label_time(ax: "Axes", axis: Axis | None) -> None:
    """Name the horizontal axis, which holds `times(axis)` or else positions."""
    from matplotlib import dates

    name = "time" if axis is None or axis.name in (None, "ds") else literal(axis.name)
    kind = None if axis is None else axis.kind
    if kind is not None and (kind.dated or kind.kind == "instant"):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set(xlabel=f"{name} (seconds)" if kind is not None and kind.kind == "duration" else name)


def outliers_of(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """The positions and kinds of those in the fit of one series."""
    terms = panel.terms[generated.is_outlier(panel.terms)]
    return terms["start"], terms["kind"]


def mark_outliers(
    ax: "Axes", positions: np.ndarray, kinds: np.ndarray, x: np.ndarray, y: np.ndarray
) -> bool:
    """Mark them on a path. Whether there are any."""
    for kind, marker in zip(Kind, "osD", strict=True):
        if (at := positions[kinds == kind]).size:
            # A value that only starts the differences has no residual.
            heights = np.nan_to_num(y[at])
            ax.plot(x[at], heights, f"C1{marker}", label=kind.label, fillstyle="none", markersize=8)
    return bool(positions.size)


def whole_ticks(ax: "Axes") -> None:
    ax.locator_params("x", integer=True, min_n_ticks=1)


def stems(ax: "Axes", x: np.ndarray, values: Floats, xlabel: str, ylabel: str) -> "Axes":
    """Values at whole-numbered lags."""
    ax.axhline(0, **GUIDE)
    ax.vlines(x, 0, values, color="C0")
    ax.plot(x, values, "o", color="C0", markersize=3.5 if x.size < 80 else 0)
    whole_ticks(ax)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax
