"""Least squares on many lags of one long, complete series, on NumPy.

QR takes n lags^2 operations. The inner products of lags differ from one another only by
terms at the two ends, so they all follow from one pass of short FFTs.
"""

import numpy as np

from jaxts.annotations import Floats

#: The length from which this is the quicker way.
LONG = 3_000
_BLOCK = 2_048
# Inner products square the condition, so a column must keep this share of its own.
_LEAST_SHARE = 1e-6


def triangle_with_lags(fixed: Floats, y: Floats, lags: int) -> np.ndarray | None:
    """QR's R for the columns [fixed, the lags of y, y]. None if that needs QR's accuracy."""
    used, count = np.vstack([fixed.T, y])[:, lags:], fixed.shape[1]
    cross = _lagged_products(used, y, lags)
    head, tail = y[:lags][::-1], y[::-1][:lags]
    own = np.empty((lags + 1, lags + 1))
    own[0] = own[:, 0] = cross[-1]
    for lag in range(lags):
        own[lag + 1, 1:] = own[lag, :-1] + head[lag] * head - tail[lag] * tail
    gram = np.block([[used[:-1] @ used[:-1].T, cross[:-1]], [cross[:-1].T, own]])
    order = np.append(np.delete(np.arange(len(gram)), count), count)
    gram = gram[np.ix_(order, order)]
    try:
        root = np.linalg.cholesky(gram).T
    except np.linalg.LinAlgError:
        return None
    return root if (root.diagonal() ** 2 > _LEAST_SHARE * gram.diagonal()).all() else None


def _lagged_products(rows: np.ndarray, y: Floats, lags: int) -> np.ndarray:
    """(row, lag): the sums of row[t] y[t + lags - lag]."""
    step = _BLOCK - lags
    spectra = np.zeros((len(rows), _BLOCK // 2 + 1), complex)
    for start in range(0, rows.shape[1], step):
        own = np.fft.rfft(rows[:, start : start + step], _BLOCK)
        spectra += own.conj() * np.fft.rfft(y[start : start + _BLOCK], _BLOCK)
    return np.fft.irfft(spectra)[:, lags::-1]
