"""Where the quick exact filter loses digits, so that the Kalman filter has to stand in."""

from typing import Any

import numpy as np

from jaxts.backend import on_numpy
from jaxts.models.arima import ARIMA, MAX_STATE_WITH_GAPS
from jaxts.models.base import Model

# The roots that differencing leaves lie at frequency 0, or at those of a season.
_FREQUENCIES = np.linspace(0, np.pi, 13)
# A spectrum this low, as a share of its mean, is within a thousand roundings of zero.
_LEAST_POWER = 1e3 * np.finfo(float).eps


def can_be_ill_conditioned(model: Model, method: str, lengths: np.ndarray) -> bool:
    """Whether there are MA terms and points enough, at any parameters, and a filter to stand in."""
    if method != "exact" or not isinstance(model, ARIMA):
        return False
    repeats = sum(block.lags[-1] for block in model.polynomials(1))
    half_step = np.pi / lengths.max(initial=4) / 2
    resolved = half_step ** (2 * repeats) <= _LEAST_POWER
    return bool(resolved) and model.state_size(True) <= MAX_STATE_WITH_GAPS


def is_ill_conditioned(model: Model, params: Any, method: str, lengths: np.ndarray) -> np.ndarray:
    """For each series, whether it is long enough to resolve MA roots that repeat on the circle.

    `params` are concrete, and have one row or a row for each series.
    """
    if not can_be_ill_conditioned(model, method, lengths):
        return np.zeros(len(lengths), bool)
    assert isinstance(model, ARIMA)
    blocks, step = model.polynomials(1), np.pi / np.maximum(lengths, 4)[:, None]
    power = np.ones((len(lengths), _FREQUENCIES.size))
    with on_numpy():
        for block in blocks:
            weights = np.atleast_2d(np.asarray(getattr(params, block.field), float))
            turn = np.exp(1j * block.period * (_FREQUENCIES + step))
            response = 1 + sum(weights[:, [i]] * turn**lag for i, lag in enumerate(block.lags))
            power *= np.abs(response) ** 2 / (1 + np.sum(weights**2, axis=1, keepdims=True))
    return power.min(axis=1) < _LEAST_POWER
