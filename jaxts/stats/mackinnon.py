"""MacKinnon's approximations to the distribution of the Dickey-Fuller t ratio.

Each table has a row for a series by itself, and then one for the residuals of a
regression on each number of other random walks.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from jaxts.annotations import Scalar
from jaxts.backend import special, xp

MAX_REGRESSORS = 5
_LEVELS = (0.01, 0.05, 0.10)

# MacKinnon (1994): the statistic's least, switching and greatest values, then the
# polynomials for the probit of the p-value below the switch and above it.
_RANGES = {
    "n": (
        (-19.04, -1.04, math.inf),
        (-19.62, -1.53, 1.51),
        (-21.21, -2.68, 0.86),
        (-23.25, -3.09, 0.88),
        (-21.63, -3.07, 1.05),
        (-25.74, -3.77, 1.24),
    ),
    "c": (
        (-18.83, -1.61, 2.74),
        (-18.86, -2.62, 0.92),
        (-23.48, -3.13, 0.55),
        (-28.07, -3.47, 0.61),
        (-25.96, -3.78, 0.79),
        (-23.27, -3.93, 1.0),
    ),
    "ct": (
        (-16.18, -2.89, 0.7),
        (-21.15, -3.19, 0.63),
        (-25.37, -3.5, 0.71),
        (-26.63, -3.65, 0.93),
        (-26.53, -3.8, 1.19),
        (-26.18, -4.36, 1.42),
    ),
}
_BELOW = {
    "n": (
        (0.6344, 1.2378, 0.032496),
        (1.9129, 1.3857, 0.035322),
        (2.7648, 1.4502, 0.034186),
        (3.4336, 1.4835, 0.0319),
        (4.0999, 1.5533, 0.0359),
        (4.5388, 1.5344, 0.029807),
    ),
    "c": (
        (2.1659, 1.4412, 0.038269),
        (2.92, 1.5012, 0.039796),
        (3.4699, 1.4856, 0.03164),
        (3.9673, 1.4777, 0.026315),
        (4.5509, 1.5338, 0.029545),
        (5.1399, 1.6036, 0.034445),
    ),
    "ct": (
        (3.2512, 1.6047, 0.049588),
        (3.6646, 1.5419, 0.036448),
        (4.0983, 1.5173, 0.029898),
        (4.5844, 1.5338, 0.028796),
        (5.0722, 1.5634, 0.029472),
        (5.53, 1.5914, 0.030392),
    ),
}
_ABOVE = {
    "n": (
        (0.4797, 0.93557, -0.06999, 0.033066),
        (1.5578, 0.8558, -0.2083, -0.033549),
        (2.2268, 0.68093, -0.32362, -0.054448),
        (2.7654, 0.64502, -0.30811, -0.044946),
        (3.2684, 0.68051, -0.26778, -0.034972),
        (3.7268, 0.7167, -0.23648, -0.028288),
    ),
    "c": (
        (1.7339, 0.93202, -0.12745, -0.010368),
        (2.1945, 0.64695, -0.29198, -0.042377),
        (2.5893, 0.45168, -0.36529, -0.050074),
        (3.0387, 0.45452, -0.33666, -0.041921),
        (3.5049, 0.52098, -0.29158, -0.033468),
        (3.9489, 0.58933, -0.25359, -0.02721),
    ),
    "ct": (
        (2.5261, 0.61654, -0.37956, -0.060285),
        (2.85, 0.5272, -0.36622, -0.051695),
        (3.221, 0.5255, -0.32685, -0.041501),
        (3.652, 0.59758, -0.27483, -0.032081),
        (4.0712, 0.66428, -0.23464, -0.02546),
        (4.4735, 0.71757, -0.20681, -0.021196),
    ),
}
# MacKinnon (2010; 1996 for "n"): the 1%, 5% and 10% points as polynomials in 1 / n.
_CRITICAL = {
    "n": (
        (
            (-2.56574, -2.2358, -3.627, 0.0),
            (-1.941, -0.2686, -3.365, 31.223),
            (-1.61682, 0.2656, -2.714, 25.364),
        ),
    ),
    "c": (
        (
            (-3.43035, -6.5393, -16.786, -79.433),
            (-2.86154, -2.8903, -4.234, -40.04),
            (-2.56677, -1.5384, -2.809, 0.0),
        ),
        (
            # statsmodels has -33.527 here, which simulation refutes.
            (-3.89644, -10.9519, -22.527, 0.0),
            (-3.33613, -6.1101, -6.823, 0.0),
            (-3.04445, -4.2412, -2.72, 0.0),
        ),
        (
            (-4.29374, -14.4354, -33.195, 47.433),
            (-3.74066, -8.5632, -10.852, 27.982),
            (-3.45218, -6.2143, -3.718, 0.0),
        ),
        (
            (-4.64332, -18.1031, -37.972, 0.0),
            (-4.096, -11.2349, -11.175, 0.0),
            (-3.8102, -8.3931, -4.137, 0.0),
        ),
        (
            (-4.95756, -21.8883, -45.142, 0.0),
            (-4.41519, -14.0405, -12.575, 0.0),
            (-4.13157, -10.7417, -3.784, 0.0),
        ),
        (
            (-5.24568, -25.6688, -57.737, 88.639),
            (-4.70693, -16.9178, -17.492, 60.007),
            (-4.42501, -13.1875, -5.104, 27.877),
        ),
    ),
    "ct": (
        (
            (-3.95877, -9.0531, -28.428, -134.155),
            (-3.41049, -4.3904, -9.036, -45.374),
            (-3.12705, -2.5856, -3.925, -22.38),
        ),
        (
            (-4.32762, -15.4387, -35.679, 0.0),
            (-3.78057, -9.5106, -12.074, 0.0),
            (-3.49631, -7.0815, -7.538, 21.892),
        ),
        (
            (-4.66305, -18.7688, -49.793, 104.244),
            (-4.1189, -11.8922, -19.031, 77.332),
            (-3.83511, -9.0723, -8.504, 35.403),
        ),
        (
            (-4.9694, -22.4694, -52.599, 51.314),
            (-4.42871, -14.5876, -18.228, 39.647),
            (-4.14633, -11.25, -9.873, 54.109),
        ),
        (
            (-5.25276, -26.2183, -59.631, 50.646),
            (-4.71537, -17.3569, -22.66, 91.359),
            (-4.43422, -13.6078, -10.238, 76.781),
        ),
        (
            (-5.51727, -29.976, -75.222, 202.253),
            (-4.98228, -20.305, -25.224, 132.03),
            (-4.70233, -16.1253, -9.836, 94.272),
        ),
    ),
}


class Terms(NamedTuple):
    """A regression's trend, and its number of regressors, which are taken to have unit roots."""

    trend: str
    regressors: int


def unit_root_pvalue(statistic: Scalar, trend: str, regressors: int) -> Scalar:
    """The large-sample probability of a lower statistic."""
    least, switch, greatest = _RANGES[trend][regressors]
    below = _polynomial(_BELOW[trend][regressors], statistic)
    above = _polynomial(_ABOVE[trend][regressors], statistic)
    pvalue = special.ndtr(xp.where(statistic <= switch, below, above))
    return xp.where(statistic < least, 0, xp.where(statistic > greatest, 1, pvalue))


def unit_root_critical_values(nobs: Array, trend: str, regressors: int) -> Array:
    """The 1%, 5% and 10% critical values."""
    if regressors < len(_CRITICAL[trend]):
        return xp.stack([_polynomial(row, 1 / nobs) for row in _CRITICAL[trend][regressors]])
    # With no constant there is no table, so these are where the p-value takes each level.
    constant, linear, square = _BELOW[trend][regressors]
    probits = special.ndtri(xp.asarray(_LEVELS, nobs.dtype))
    return (xp.sqrt(linear**2 - 4 * square * (constant - probits)) - linear) / (2 * square)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = xp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total
