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


class Thinned(NamedTuple):
    """What a statistic of complete rows returns: its value, and how many rows gaps cost it."""

    value: Any
    lost: Array | int


class Guarded(NamedTuple):
    value: Any
    fault: Array
    lost: Array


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
    value, lost = value if isinstance(value, Thinned) else (value, 0)
    defined = xp.isfinite(jax.tree.leaves(value)[0]).any()
    fault = xp.where((fault == Fault.NONE) & ~defined, int(Fault.UNDEFINED), fault)

    def mask(leaf: Array) -> Array:
        is_float = xp.issubdtype(xp.result_type(leaf), xp.floating)
        return xp.where(fault == Fault.NONE, leaf, xp.nan) if is_float else leaf

    return Guarded(jax.tree.map(mask, value), fault, xp.asarray(lost, xp.int32))
