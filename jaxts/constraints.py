"""The values that a parameter of a `Model` may take, and its units.

A constraint with units lets the search start at the size of the data, whatever that is. For
up to five parameters that are `real` or `positive`, jaxts infers the units. The model always
sees the data and the parameters as they are, so units change no likelihood.
Estimates may end on a bound, and then have the status "boundary".

Attributes:
    real: Any number.
    positive: From 0 up.
    location: Any number, in the data's units and near their level, as a mean is.
    scale: From 0 up, in the data's units, as a standard deviation is.
    variance: From 0 up, in the data's units squared.
"""

import math
from numbers import Real

from jaxts.arguments import checks_keywords, whole_number
from jaxts.models.arima import MAX_COEFFICIENTS, lags_of
from jaxts.models.blocks import VARIANCE, Block, Polynomial, Range

__all__ = [
    "greater_than",
    "interval",
    "invertible",
    "location",
    "positive",
    "real",
    "scale",
    "stationary",
    "variance",
]

real: Block = Range("")
positive: Block = Range("", 0.0)
location: Block = Range("", power=1, is_level=True)
scale: Block = Range("", 0.0, power=1)
variance: Block = VARIANCE


@checks_keywords
def interval(lower: float, upper: float) -> Block:
    """One number between two bounds.

    Args:
        lower: The least value.
        upper: The greatest.

    Returns:
        A constraint, for a model's `parameters`.

    Examples:
        >>> import jaxts as jt
        >>> parameters = {"alpha": jt.constraints.interval(0, 1)}
    """
    if not _bound("lower", lower) < _bound("upper", upper):
        raise ValueError(f"lower must be less than upper, but they are {lower} and {upper}.")
    return Range("", float(lower), float(upper))


@checks_keywords
def greater_than(lower: float) -> Block:
    """One number with a lower bound.

    Args:
        lower: The least value.

    Returns:
        A constraint, for a model's `parameters`.

    Examples:
        >>> import jaxts as jt
        >>> parameters = {"nu": jt.constraints.greater_than(2)}
    """
    return Range("", _bound("lower", lower))


@checks_keywords
def stationary(order: int) -> Block:
    """A vector c for which 1 - c[0] B - c[1] B^2 - ... has no root inside the unit circle.

    Args:
        order: Its length. The entries' names end in their lags, as do "ar1" and "ar2".

    Returns:
        A constraint, for a model's `parameters`.

    Examples:
        >>> import jaxts as jt
        >>> parameters = {"ar": jt.constraints.stationary(2)}
    """
    return Polynomial("", lags_of(whole_number("order", order, 1, MAX_COEFFICIENTS)), -1)


@checks_keywords
def invertible(order: int) -> Block:
    """A vector c for which 1 + c[0] B + c[1] B^2 + ... has no root inside the unit circle.

    Args:
        order: Its length. The entries' names end in their lags, as do "ma1" and "ma2".

    Returns:
        A constraint, for a model's `parameters`.

    Examples:
        >>> import jaxts as jt
        >>> parameters = {"ma": jt.constraints.invertible(1)}
    """
    return Polynomial("", lags_of(whole_number("order", order, 1, MAX_COEFFICIENTS)), 1)


def _bound(name: str, value: float) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(
            f"{name} must be a finite number, but is {value!r}. For no bound use real, "
            "and for one use greater_than."
        )
    return float(value)
