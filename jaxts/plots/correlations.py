"""Pictures of sample correlations."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from jaxts.arguments import normal_multiple, one_of
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions
from jaxts.plots.canvas import BAND, get_axes, require_one, stems
from jaxts.results.descriptions import EACF
from jaxts.spelling import checks_keywords
from jaxts.workflow import identification
from jaxts.workflow.lifting import residuals_of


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
    panel, lags = _one_series(y, lags, frame)
    table = identification.correlogram(panel, lags)
    return _with_band(
        ax, table.acf, table.bartlett if bands == "bartlett" else table.stderr, level, "ACF"
    )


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
    panel, lags = _one_series(y, lags, frame)
    values = identification.pacf(panel, lags)[1:]
    return _with_band(ax, values, np.full(lags, panel.counts[0] ** -0.5), level, "PACF")


@checks_keywords
def eacf(table: Any, *, ax: Any = None) -> Any:
    """The X/O table of `jt.eacf`'s result, or of a series, with the suggested order ringed."""
    table = table if isinstance(table, EACF) else identification.eacf(table)
    require_one(table._owner())
    values, ax = np.asarray(table.values), get_axes(ax, size=(7, 4))
    image = ax.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    for (p, q), symbol in np.ndenumerate(table.symbols):
        colour = "white" if abs(values[p, q]) > 0.6 else "black" if symbol == "X" else "0.55"
        ax.text(q, p, symbol, ha="center", va="center", color=colour)
    ax.plot(
        *table.order[::-1],
        "o",
        markersize=19,
        markerfacecolor="none",
        color="C2",
        markeredgewidth=2,
    )
    ax.set(
        xlabel="MA order q",
        ylabel="AR order p",
        xticks=range(values.shape[1]),
        yticks=range(len(values)),
    )
    ax.figure.colorbar(image, ax=ax, label="EACF")
    return ax


def _one_series(y: Any, lags: int | None, frame: Any) -> tuple[Panel, int]:
    panel = replace(require_one(read(residuals_of(y), None, frame)), labels=None)
    count = max(int(panel.counts[0]), 2)
    return panel, min(int(10 * np.log10(count)), count // 2) if lags is None else lags


def _with_band(ax: Any, values: np.ndarray, stderr: np.ndarray, level: float, name: str) -> Any:
    reach, ax = normal_multiple(level) * np.append(stderr, stderr[-1]), get_axes(ax)
    ax.fill_between(np.arange(reach.size) + 0.5, -reach, reach, step="post", **BAND)
    return stems(ax, np.arange(1, values.size + 1), values, "lag", name)
