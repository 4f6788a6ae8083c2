"""Specifications, parameters, likelihoods, forecasts and theoretical properties."""
