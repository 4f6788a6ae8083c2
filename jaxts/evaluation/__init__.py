"""Backtests, and the tests that compare forecasts or check their intervals."""
