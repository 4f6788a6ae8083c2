"""Fits, forecasts, summaries and saving."""
