"""What errors from past origins say of a forecast's spread, and of a member's weight.

The constants were set on the M3 competition's series, and on no others.
"""

import math
from importlib import import_module
from typing import Any

from jaxts.backend import follows_arguments, matmul, xp

# An origin's weight falls by a factor e over this share of the series.
_MEMORY = 0.15
# Horizons lend each other their errors, within about this distance on a log scale.
_BANDWIDTH = 0.35
# The model's own standard error counts as this many errors.
_PRIOR_ERRORS = 2.0
_TOLERANCE, _LEAST_RATIO = 2.0, 0.01
_LEAST_FREEDOM, _LENGTH_UNIT = 3.0, 30.0
# No series' bound on its scale is lower than this.
_LEAST_BOUND = 10.0


@follows_arguments
def error_scales(scores: Any, back: Any, length: Any) -> Any:
    """(..., step): the factors that standard errors need. They are 1 with no errors to go by.

    Args:
        scores: (..., origin, step): errors over their standard errors, or NaN.
        back: (..., origin): how far before the series' end each origin is, in rising order.
        length: (...): the series' length.
    """
    known = xp.isfinite(scores)
    ahead = xp.arange(1, scores.shape[-1] + 1)
    recency = xp.exp(-back / (_MEMORY * xp.maximum(length, 1)[..., None]))
    weights = xp.where(known, recency[..., None], 0)
    nearness = xp.exp(-((xp.log(ahead[:, None] / ahead) / _BANDWIDTH) ** 2) / 2)
    nearness = nearness / nearness.sum(axis=0)

    def pooled(values: Any) -> Any:
        return matmul((weights * values).sum(axis=-2), nearness)

    # The mean size is hurt less by an outlier than the mean square, and for a normal is as good.
    sizes = math.sqrt(math.pi / 2) * xp.abs(xp.where(known, scores, 0))
    own = pooled(sizes) / xp.maximum(pooled(1), xp.finfo(scores.dtype).tiny)
    # Origins closer together than the horizon share their shocks, and so count for less.
    spacing = xp.diff(back, axis=-1, prepend=0)[..., None]
    evidence = pooled(xp.sqrt(xp.clip(spacing / ahead, 0, 1)))
    # The more surely the errors contradict the model's own spread, the less that counts.
    surprise = evidence * xp.log(xp.maximum(own, _LEAST_RATIO)) ** 2
    prior = _PRIOR_ERRORS / (1 + surprise / _TOLERANCE)
    scales = (prior + evidence * own) / (prior + evidence)
    # A jump after a calm spell can have any score. But the final fit has that jump in its own
    # variance, and no one of n residuals is larger than sqrt(n) of their deviations.
    return xp.minimum(scales, xp.maximum(xp.sqrt(length), _LEAST_BOUND)[..., None])


@follows_arguments
def degrees_of_freedom(length: Any, origins: int) -> Any:
    """Of the Student's t for scaled errors. Short series and few origins leave heavy tails."""
    by_length = _LEAST_FREEDOM + (length / _LENGTH_UNIT) ** 2
    return xp.minimum(by_length, _LEAST_FREEDOM + origins)


def tail_factor(freedom: Any, probability: float) -> Any:
    """Student's quantile over the normal's, for concrete numbers."""
    if probability == 0.5:
        return 1.0
    special = import_module("scipy.special")
    return special.stdtrit(freedom, probability) / special.ndtri(probability)


@follows_arguments
def member_weights(errors: Any, usable: Any) -> Any:
    """(member, series): weights by the inverse square of the mean absolute error.

    Members are compared where all have an error. One with none gets the others' average.

    Args:
        errors: (member, series, origin, step), or NaN.
        usable: (member, series): which have a forecast. The others get no weight.
    """
    known = xp.isfinite(errors)
    tested = usable & known.any(axis=(2, 3))
    common = (known | ~tested[..., None, None]).all(axis=0)
    sizes = xp.where(known & common, xp.abs(errors), 0).sum(axis=(2, 3))
    least = xp.where(tested, sizes, xp.inf).min(axis=0)
    merits = xp.where(tested, xp.where(sizes > least, least / sizes, 1) ** 2, 0)
    average = xp.where(tested.any(axis=0), merits.sum(axis=0) / tested.sum(axis=0), 1)
    weights = xp.where(usable, xp.where(tested, merits, average), 0)
    return xp.where(usable, weights / weights.sum(axis=0), 0)
