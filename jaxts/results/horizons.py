"""Rounding horizons up, so that a new one rarely needs a new kernel."""

from typing import Any

import numpy as np

_LEAST_SIZE, _MOST_DOUBLED = 16, 1024
# Up to this many numbers, computing the padding takes a few milliseconds at most.
_SMALL_JOB = 2**18


def padded_size(count: int, rows: int = 1) -> int:
    """The size to compute for `count` steps, paths or origins, in each of so many rows.

    A small job takes the next power of two. A large one takes less than a quarter more.
    """
    power = max(1 << (count - 1).bit_length(), _LEAST_SIZE)
    if power <= _MOST_DOUBLED and rows * power <= _SMALL_JOB:
        return power
    unit = 1 << max(count.bit_length() - 3, 0)
    return -(-count // unit) * unit


def pad_steps(exog: Any, size: int) -> Any:
    """Regressors (..., steps, k), if there are any, with zeros up to `size` steps."""
    if exog is None:
        return None
    return np.pad(exog, [(0, 0)] * (exog.ndim - 2) + [(0, size - exog.shape[-2]), (0, 0)])
