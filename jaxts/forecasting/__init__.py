"""Forecasts, simulated paths, combinations, past origins and calibration."""
