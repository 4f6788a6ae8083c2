"""Lag polynomials and the `lax.scan` kernels."""
