"""Deterministic regressors for seasons."""

import numpy as np

from jaxts.arguments import whole_number
from jaxts.spelling import checks_keywords


@checks_keywords
def fourier(length: int, period: float, harmonics: int, *, start: int = 0) -> np.ndarray:
    """Sines and cosines that model a smooth season of any period.

    Args:
        length: The number of rows.
        period: The season's length, which need not be whole: 365.25, say.
        harmonics: How many pairs, at most period / 2.
        start: The time of the first row. For forecasts, pass the series' length.

    Returns:
        Columns sin 1, cos 1, sin 2, ...; without the last sine where it would be zero.

    >>> fourier(3, 4, 1).round(6) + 0
    array([[ 0.,  1.],
           [ 1.,  0.],
           [ 0., -1.]])
    """
    if not 1 <= whole_number("harmonics", harmonics) <= period / 2:
        raise ValueError(f"harmonics must be between 1 and period / 2, but is {harmonics}.")
    time = start + np.arange(whole_number("length", length))
    angles = 2 * np.pi * (np.outer(time, np.arange(1, harmonics + 1)) % period) / period
    columns = np.stack([np.sin(angles), np.cos(angles)], axis=-1).reshape(length, 2 * harmonics)
    return np.delete(columns, -2, axis=1) if 2 * harmonics == period else columns


@checks_keywords
def seasonal_dummies(
    length: int, period: int, *, start: int = 0, drop_first: bool = True
) -> np.ndarray:
    """A column of ones and zeros for each season.

    Args:
        length: The number of rows.
        period: The number of seasons.
        start: The time of the first row. For forecasts, pass the series' length.
        drop_first: Leave out the first season, as a model with a mean or a difference needs.

    >>> seasonal_dummies(3, 3)
    array([[0., 0.],
           [1., 0.],
           [0., 1.]])
    """
    season = (start + np.arange(whole_number("length", length))) % whole_number("period", period, 2)
    return (season[:, None] == np.arange(int(drop_first), period)).astype(float)
