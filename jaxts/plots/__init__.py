"""Plots, drawn with matplotlib (the `plot` extra). Each takes and returns axes."""

from jaxts.plots.correlograms import acf, ccf, eacf, order_table, pacf
from jaxts.plots.fan_charts import backtest, forecast
from jaxts.plots.fits import components, decomposition, diagnostics, estimates
from jaxts.plots.model_properties import impulse_response, model_acf, roots, spectrum
from jaxts.plots.volatilities import news_impact, risk, volatility

__all__ = [
    "acf",
    "backtest",
    "ccf",
    "components",
    "decomposition",
    "diagnostics",
    "eacf",
    "estimates",
    "forecast",
    "impulse_response",
    "model_acf",
    "news_impact",
    "order_table",
    "pacf",
    "risk",
    "roots",
    "spectrum",
    "volatility",
]
