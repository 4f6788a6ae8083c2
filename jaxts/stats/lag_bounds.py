"""Numbers of lags as data under a static bound, so that nearby numbers share a kernel.

The sizes include the usual numbers of lags, which therefore cost nothing extra.
"""

from typing import Any, NamedTuple


class Lags(NamedTuple):
    """A number of lags, which may be traced, and a bound on it, which decides the shapes.

    Results by lag run up to the bound. Only those up to `wanted` are kept.
    """

    wanted: Any
    most: int


def coarse_bound(lags: int) -> int:
    """For sums of lagged products, which past 24 lags all come from one FFT."""
    return next((size for size in (5, 10, 16, 24, 64) if lags <= size), _power_of_two(lags))


def fine_bound(lags: int) -> int:
    """For work that grows with the square of the lags: at most a quarter more."""
    unit = 2 if lags <= 12 else max(_power_of_two(lags) // 8, 4)
    return lags if lags <= 4 else -(-lags // unit) * unit


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
