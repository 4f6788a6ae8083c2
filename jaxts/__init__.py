"""Exact likelihood inference for linear time series, as pure JAX functions."""

from jaxts import datasets, plots
from jaxts.estimation.implicit import MLE
from jaxts.estimation.status import Status
from jaxts.inputs.notices import SeriesWarning
from jaxts.models.arfima import ARFIMA
from jaxts.models.arima import ARIMA
from jaxts.models.garch import GARCH
from jaxts.models.params import Params
from jaxts.results.combining import combine
from jaxts.results.fit import Fit, load
from jaxts.results.forecasts import Forecast
from jaxts.results.hypothesis_tests import TestResult
from jaxts.stats.regressors import fourier, seasonal_dummies
from jaxts.workflow.auto_forecasting import auto_forecast
from jaxts.workflow.automatic import auto_arima
from jaxts.workflow.autoregressing import fit_ar
from jaxts.workflow.backtesting import backtest
from jaxts.workflow.decomposing import beveridge_nelson, hp_filter
from jaxts.workflow.fitting import fit, mle
from jaxts.workflow.forecast_comparison import diebold_mariano, giacomini_white
from jaxts.workflow.identification import (
    acf,
    autocovariance,
    ccf,
    correlogram,
    eacf,
    gph,
    local_whittle,
    pacf,
    periodogram,
)
from jaxts.workflow.interval_misses import christoffersen, kupiec
from jaxts.workflow.likelihood_ratios import likelihood_ratio
from jaxts.workflow.moments import describe, jarque_bera
from jaxts.workflow.order_tables import order_table
from jaxts.workflow.portmanteau import box_pierce, ljung_box
from jaxts.workflow.pure import covariance, forecast, implied, loglik, residuals, simulate, smooth
from jaxts.workflow.regressing import cochrane_orcutt, ols
from jaxts.workflow.residual_tests import arch_test, durbin_watson, godfrey
from jaxts.workflow.transforming import (
    compound,
    detrend,
    diff,
    fractional_diff,
    lag,
    lag_matrix,
    returns,
)
from jaxts.workflow.unit_roots import adf, engle_granger, kpss, ndiffs, nsdiffs, phillips_perron

__version__ = "0.1.0"

__all__ = [
    "ARFIMA",
    "ARIMA",
    "GARCH",
    "MLE",
    "Fit",
    "Forecast",
    "Params",
    "SeriesWarning",
    "Status",
    "TestResult",
    "acf",
    "adf",
    "arch_test",
    "auto_arima",
    "auto_forecast",
    "autocovariance",
    "backtest",
    "beveridge_nelson",
    "box_pierce",
    "ccf",
    "christoffersen",
    "cochrane_orcutt",
    "combine",
    "compound",
    "correlogram",
    "covariance",
    "datasets",
    "describe",
    "detrend",
    "diebold_mariano",
    "diff",
    "durbin_watson",
    "eacf",
    "engle_granger",
    "fit",
    "fit_ar",
    "forecast",
    "fourier",
    "fractional_diff",
    "giacomini_white",
    "godfrey",
    "gph",
    "hp_filter",
    "implied",
    "jarque_bera",
    "kpss",
    "kupiec",
    "lag",
    "lag_matrix",
    "likelihood_ratio",
    "ljung_box",
    "load",
    "local_whittle",
    "loglik",
    "mle",
    "ndiffs",
    "nsdiffs",
    "ols",
    "order_table",
    "pacf",
    "periodogram",
    "phillips_perron",
    "plots",
    "residuals",
    "returns",
    "seasonal_dummies",
    "simulate",
    "smooth",
]
