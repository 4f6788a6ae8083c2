"""Pictures, drawn with matplotlib (the `plot` extra). Each takes and returns axes."""

from jaxts.plots.batches import estimates
from jaxts.plots.correlations import acf, ccf, pacf
from jaxts.plots.decompositions import decomposition
from jaxts.plots.forecasts import backtest, forecast
from jaxts.plots.implied import impulse_response, model_acf, roots, spectrum
from jaxts.plots.orders import eacf, order_table
from jaxts.plots.residuals import diagnostics
from jaxts.plots.volatilities import volatility

__all__ = [
    "acf",
    "backtest",
    "ccf",
    "decomposition",
    "diagnostics",
    "eacf",
    "estimates",
    "forecast",
    "impulse_response",
    "model_acf",
    "order_table",
    "pacf",
    "roots",
    "spectrum",
    "volatility",
]
