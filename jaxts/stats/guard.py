"""What a statistic needs of a series, checked in a way that can be traced."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxts.backend import xp
from jaxts.models.sample import survey
from jaxts.stats.missing import extremes


class Needs(NamedTuple):
    """The least number of values, and whether gaps, a constant or a sign matter."""

    least: int
    gaps: bool = False
    constant: bool = False
    positive: bool = False


class Fault(IntEnum):
    """Why a statistic has no value."""

    NONE = 0
    UNDEFINED = 1
    NOT_POSITIVE = 2
    CONSTANT = 3
    GAPS = 4
    TOO_SHORT = 5
    INFINITE = 6
    EMPTY = 7
    OUT_OF_RANGE = 8


class Outcome(NamedTuple):
    """What a statistic returns if it has more to report than its value.

    Attributes:
        lost: How many rows gaps cost it.
        out_of_range: Whether a part of the value overflows or underflows.
    """

    value: Any
    lost: Array | int = 0
    out_of_range: Array | bool = False


class Guarded(NamedTuple):
    value: Any
    fault: Array
    lost: Array


def is_out_of_range(size: Array) -> Array:
    """Whether a positive number has overflowed, or has lost half of its digits to underflow."""
    limits = xp.finfo(size.dtype)
    return xp.isinf(size) | (size / limits.eps**0.5 < limits.tiny)


def in_squared_units(values: Array, unit: Array) -> Outcome:
    """Second moments of a series over `unit`, as those of the series itself."""
    largest = extremes(xp.abs(values))[1]
    out_of_range = (largest > 0) & is_out_of_range(largest * unit * unit)
    return Outcome(values * unit * unit, out_of_range=out_of_range)


def guarded(function: Callable[[Array], Any], y: Array, needs: Needs) -> Guarded:
    """The function's value, with NaN for every float if the series will not do.

    The value is undefined if its first array has nothing finite.
    """
    _, length, count, infinite = survey(y)
    least, greatest = extremes(y)
    fault = xp.int32(Fault.NONE)
    for condition, reason in [
        (needs.positive and least <= 0, Fault.NOT_POSITIVE),
        (not needs.constant and least == greatest, Fault.CONSTANT),
        (not needs.gaps and count < length, Fault.GAPS),
        (count < needs.least, Fault.TOO_SHORT),
        (infinite, Fault.INFINITE),
        (count == 0, Fault.EMPTY),
    ]:
        fault = xp.where(condition, int(reason), fault)
    # The selection also keeps a bad series' NaN out of the gradients.
    value = function(xp.where(fault == Fault.NONE, y, 1))
    value, lost, out_of_range = value if isinstance(value, Outcome) else Outcome(value)
    fault = xp.where((fault == Fault.NONE) & out_of_range, int(Fault.OUT_OF_RANGE), fault)
    defined = xp.isfinite(jax.tree.leaves(value)[0]).any()
    fault = xp.where((fault == Fault.NONE) & ~defined, int(Fault.UNDEFINED), fault)

    def mask(leaf: Array) -> Array:
        is_float = xp.issubdtype(xp.result_type(leaf), xp.floating)
        return xp.where(fault == Fault.NONE, leaf, xp.nan) if is_float else leaf

    return Guarded(jax.tree.map(mask, value), fault, xp.asarray(lost, xp.int32))
