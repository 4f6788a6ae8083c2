"""Choosing models: order tables, `auto_arima`, `fit_ar` and `auto_forecast`."""
