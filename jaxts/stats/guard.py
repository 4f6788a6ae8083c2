"""What a statistic needs of a series, checked in a way that can be traced."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxts.models.sample import survey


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


class Guarded(NamedTuple):
    value: Any
    fault: Array


def guarded(function: Callable[[Array], Any], y: Array, needs: Needs) -> Guarded:
    """The function's value, with NaN for every float if the series will not do.

    The value is undefined if its first array has nothing finite.
    """
    _, length, count, infinite = survey(y)
    fault = jnp.int32(Fault.NONE)
    for condition, reason in [
        (needs.positive and (y <= 0).any(), Fault.NOT_POSITIVE),
        (not needs.constant and jnp.nanmax(y) == jnp.nanmin(y), Fault.CONSTANT),
        (not needs.gaps and count < length, Fault.GAPS),
        (count < needs.least, Fault.TOO_SHORT),
        (infinite, Fault.INFINITE),
        (count == 0, Fault.EMPTY),
    ]:
        fault = jnp.where(condition, int(reason), fault)
    # The selection also keeps a bad series' NaN out of the gradients.
    value = function(jnp.where(fault == Fault.NONE, y, 1))
    defined = jnp.isfinite(jax.tree.leaves(value)[0]).any()
    fault = jnp.where((fault == Fault.NONE) & ~defined, int(Fault.UNDEFINED), fault)

    def mask(leaf: Array) -> Array:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.where(fault == Fault.NONE, leaf, jnp.nan) if is_float else leaf

    return Guarded(jax.tree.map(mask, value), fault)
