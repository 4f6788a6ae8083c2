"""Finding AR and MA roots that nearly cancel.

This runs in NumPy on finished estimates: a nonsymmetric eigenproblem has no
kernel that every backend shares, and here it needs no derivative.
"""

import numpy as np

from jaxts.models.base import Model
from jaxts.models.blocks import Polynomial

_DISTANCE = 0.15
# Removing the pair would cost less than this in twice the log-likelihood, which
# is within what the best of several starts finds in white noise.
_DEVIANCE = 9.0


def cancelling(model: Model, values: np.ndarray, nobs: np.ndarray) -> np.ndarray:
    """(series, dynamic coefficient): whether its polynomial is in a nearly cancelling pair."""
    flags = np.zeros((len(values), model.dynamic_size), bool)
    places = dict(model.block_slices())
    for ar in model.polynomials(-1):
        for ma in model.polynomials(1):
            if ar.period == ma.period:
                poles = _inverse_roots(ar, values[:, places[ar]])[:, :, None]
                zeros = _inverse_roots(ma, values[:, places[ma]])[:, None]
                distance = np.abs(poles - zeros)
                if not (distance < _DISTANCE).any():
                    continue
                room = 1 - np.minimum(np.abs(poles), np.abs(zeros)) ** 2
                weak = nobs[:, None, None] * distance**2 < _DEVIANCE * room
                # A root at exactly zero is a lag that the series' model does not have.
                near = weak & (distance < _DISTANCE) & (poles != 0) & (zeros != 0)
                flags[:, places[ar]] = flags[:, places[ma]] = near.any(axis=(1, 2))[:, None]
    return flags


def _inverse_roots(block: Polynomial, coefficients: np.ndarray) -> np.ndarray:
    coefficients = -block.sign * np.where(np.isfinite(coefficients), coefficients, 0)
    if block.lags == (1,):
        return coefficients
    if block.lags[-1] > 60:
        return np.zeros((len(coefficients), 1))
    companion = np.tile(np.eye(block.lags[-1], k=-1), (len(coefficients), 1, 1))
    companion[:, 0, np.array(block.lags) - 1] = coefficients
    return np.linalg.eigvals(companion)
