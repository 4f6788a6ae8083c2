"""Exact likelihood inference for linear time series, as pure JAX functions."""

from importlib import import_module
from types import ModuleType

from jaxts import constraints, datasets, plots
from jaxts.estimation.implicit import MLE
from jaxts.estimation.status import Status
from jaxts.evaluation.backtests import backtest
from jaxts.evaluation.forecast_tests import christoffersen, diebold_mariano, giacomini_white, kupiec
from jaxts.fitting.comparison import compare
from jaxts.fitting.fit_result import Fit
from jaxts.fitting.information import covariance
from jaxts.fitting.likelihood_ratio import likelihood_ratio
from jaxts.fitting.maximum_likelihood import fit, mle
from jaxts.forecasting.combining import combine
from jaxts.forecasting.forecasts import Forecast
from jaxts.inputs.notices import SeriesWarning
from jaxts.models.arfima import ARFIMA
from jaxts.models.arima import ARIMA
from jaxts.models.ets import ETS
from jaxts.models.garch import APARCH, EGARCH, GARCH
from jaxts.models.heteroscedastic import GARCHParams
from jaxts.models.layout import Params
from jaxts.models.model import Model
from jaxts.models.state_space import StateSpace
from jaxts.models.structural import Structural
from jaxts.pure.draws import impute, simulate
from jaxts.pure.likelihoods import loglik, residuals, smooth
from jaxts.pure.predicting import forecast
from jaxts.pure.risk import risk
from jaxts.pure.states import filter_state, update
from jaxts.results.implied import implied
from jaxts.results.streaming import State
from jaxts.selection.ar_orders import fit_ar
from jaxts.selection.auto_arima import auto_arima
from jaxts.selection.auto_ets import auto_ets
from jaxts.selection.auto_forecast import auto_forecast
from jaxts.selection.loading import load
from jaxts.selection.order_tables import order_table
from jaxts.stats.calendar_effects import calendar_effects
from jaxts.stats.correlation import acf, autocovariance, ccf, pacf
from jaxts.stats.decomposition import beveridge_nelson, hp_filter
from jaxts.stats.eacf import eacf
from jaxts.stats.hypothesis_tests import TestResult
from jaxts.stats.moments import describe, jarque_bera
from jaxts.stats.portmanteau import box_pierce, correlogram, ljung_box
from jaxts.stats.regression import cochrane_orcutt, ols
from jaxts.stats.residual_tests import arch_test, durbin_watson, godfrey
from jaxts.stats.seasonality import fourier, ndiffs, nsdiffs, seasonal_dummies
from jaxts.stats.spectral import gph, local_whittle, periodogram
from jaxts.stats.transforms import (
    compound,
    detrend,
    diff,
    fractional_diff,
    lag,
    lag_matrix,
    returns,
)
from jaxts.stats.unit_roots import adf, engle_granger, kpss, phillips_perron

__version__ = "0.1.0"

__all__ = [
    "APARCH",
    "ARFIMA",
    "ARIMA",
    "EGARCH",
    "ETS",
    "GARCH",
    "MLE",
    "Fit",
    "Forecast",
    "GARCHParams",
    "Model",
    "Params",
    "SeriesWarning",
    "State",
    "StateSpace",
    "Status",
    "Structural",
    "TestResult",
    "acf",
    "adf",
    "arch_test",
    "auto_arima",
    "auto_ets",
    "auto_forecast",
    "autocovariance",
    "backtest",
    "beveridge_nelson",
    "box_pierce",
    "calendar_effects",
    "ccf",
    "christoffersen",
    "cochrane_orcutt",
    "combine",
    "compare",
    "compound",
    "constraints",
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
    "filter_state",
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
    "impute",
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
    "risk",
    "seasonal_dummies",
    "simulate",
    "smooth",
    "update",
]


def __getattr__(name: str) -> ModuleType:
    """`jaxts.numpyro` is imported on first use, since NumPyro is optional."""
    if name != "numpyro":
        raise AttributeError(f"module 'jaxts' has no attribute {name!r}")
    return import_module("jaxts.numpyro")
