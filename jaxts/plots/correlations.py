"""Pictures of sample correlations."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from jaxts.arguments import normal_multiple, one_of
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read, read_pair
from jaxts.inputs.tables import FrameOptions
from jaxts.plots.canvas import BAND, get_axes, of_series, require_one, series_name, stems
from jaxts.results.fit import Fit
from jaxts.results.regression import Regression
from jaxts.spelling import checks_keywords
from jaxts.workflow import identification
from jaxts.workflow.lifting import residuals_of
from jaxts.workflow.pairing import pair_up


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
    table = identification.correlogram(panel, lags)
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
    values = identification.pacf(panel, lags)[1:]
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
    first, second = map(require_one, read_pair(residuals_of(x), residuals_of(y), frame))
    pair = pair_up(first, second)
    ours, theirs = pair.flat(), pair.dense()[1].ravel()  # type: ignore[union-attr]
    values = identification.ccf(ours, theirs, lags)
    stderr = np.full(values.size, np.isfinite(ours + theirs).sum() ** -0.5)
    ax = _with_band(ax, -(values.size // 2), values, stderr, level, "CCF")
    names = series_name(first, "x"), series_name(second)
    ax.set(title="Cross-correlations of {}[t + k] and {}[t]".format(*names))
    ax.set(xlabel=f"lag k ({names[0]} leads where k < 0)")
    return ax


def _one_series(y: Any, lags: int | None, frame: Any) -> tuple[Panel, int, str]:
    """The series, its lags, and the end of a title."""
    panel = require_one(read(residuals_of(y), None, frame))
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
