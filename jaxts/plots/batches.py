"""Pictures of a batch of fits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxts.plots.canvas import (
    get_axes,
    literal,
)
from jaxts.results.fit import Fit
from jaxts.spelling import checks_keywords, no_such


@checks_keywords
def estimates(fit: Fit, names: Sequence[str] | None = None, *, axes: Any = None) -> Any:
    """A histogram over the batch for each named parameter; by default the first twelve."""
    if fit._state.panel.single:
        raise ValueError("This plot shows a batch, but the fit is of one series.")
    coef = fit.coef
    names = list(coef)[:12] if names is None else [names] if isinstance(names, str) else names
    if unknown := [name for name in names if name not in coef]:
        raise ValueError(no_such("parameter", unknown[0], coef))
    if len(names) <= 4 or axes is not None:
        columns = len(names)
    elif len(names) <= 6:
        columns = 3
    else:
        columns = 4
    rows = -(-len(names) // columns)
    axes = np.atleast_1d(get_axes(axes, rows, columns, (2.8 * columns, 2.6 * rows)))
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
