"""Pictures of a trend and a cycle."""

from typing import Any

import numpy as np

from jaxts.plots.canvas import (
    GUIDE,
    get_axes,
    label_time,
    require_one,
    series_name,
    times,
)
from jaxts.results.decompositions import Decomposition
from jaxts.spelling import checks_keywords


@checks_keywords
def decomposition(parts: Decomposition, *, axes: Any = None) -> Any:
    """Two axes: the series with its trend, and the cycle."""
    panel, x = require_one(parts._owner()), times(parts._axis())
    trend, cycle = np.ravel(parts._trend), np.ravel(parts._cycle)
    top, bottom = axes = get_axes(axes, 2, 1, (7, 5), sharex=True)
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
