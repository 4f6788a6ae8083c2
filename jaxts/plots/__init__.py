"""Pictures, drawn with matplotlib (the `plot` extra). Each takes and returns axes."""

from jaxts.plots.correlations import acf, eacf, pacf
from jaxts.plots.fits import (
    decomposition,
    diagnostics,
    estimates,
    forecast,
    impulse_response,
    roots,
)

__all__ = [
    "acf",
    "decomposition",
    "diagnostics",
    "eacf",
    "estimates",
    "forecast",
    "impulse_response",
    "pacf",
    "roots",
]
