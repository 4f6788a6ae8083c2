"""The Box-Cox transform, and normal distributions carried back through it."""

import numpy as np

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)


def forward(y: np.ndarray, power: float) -> np.ndarray:
    """(y^power - 1) / power, or log y for power 0. Values that are not positive give -inf."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        logs = np.log(y)
        return np.where(y <= 0, -np.inf, np.expm1(power * logs) / power if power else logs)


def backward(z: np.ndarray, power: float) -> np.ndarray:
    """The inverse of `forward`. Values beyond its range go to 0 or to infinity."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.exp(np.log1p(np.maximum(power * z, -1)) / power if power else z)


def moments(mean: np.ndarray, stderr: np.ndarray, power: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of `backward` of a normal; NaN for a negative power."""
    if power < 0:
        return np.full_like(mean, np.nan), np.full_like(mean, np.nan)
    if power == 0:
        with np.errstate(over="ignore", invalid="ignore"):
            centre = np.exp(mean + stderr**2 / 2)
            return centre, centre * np.sqrt(np.expm1(stderr**2))
    median, first, second = backward(mean, power), 0 * mean, 0 * mean
    for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
        offset = backward(mean + node * stderr, power) - median
        first, second = first + weight * offset, second + weight * offset**2
    return median + first, np.sqrt(np.maximum(second - first**2, 0))
