"""Putting rows in order of series and time, with a place for each absent one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxts.inputs import calendar, ragged
from jaxts.inputs.calendar import DAY, IrregularError, Spacing, Unit

# Makes the error for a row and its problem.
Complaint = Callable[[int, str], Exception]

_ADVICE = 'Pass freq= to state the spacing, or freq="rows" to take the rows as consecutive'


class Grid(NamedTuple):
    """Series end to end. `places` says where each of the caller's rows goes."""

    places: np.ndarray
    widths: np.ndarray
    stamps: np.ndarray
    spacing: Spacing

    def fill(self, values: np.ndarray) -> np.ndarray:
        """Rows in the caller's order, moved to their places among NaN."""
        filled = np.full((self.stamps.size, *values.shape[1:]), np.nan)
        filled[self.places] = values
        return filled


def arrange(
    codes: np.ndarray,
    stamps: np.ndarray,
    dated: bool,
    rule: Spacing | str | int | None,
    complain: Complaint,
) -> Grid:
    """Lay out rows by series and time, on a known spacing or one to infer."""
    order = _sorting_order(codes, stamps)
    sizes, stamps = np.bincount(codes), stamps[order]
    repeated = np.diff(stamps) == 0
    repeated[np.cumsum(sizes)[:-1] - 1] = False
    if repeated.any():
        problem = "is a duplicate time. If the frame holds several series, name them with id_col="
        raise complain(int(order[1:][repeated].min()), problem)
    spacing = rule if isinstance(rule, Spacing) else calendar.infer(stamps, sizes, dated, rule)
    try:
        moves = calendar.moves(stamps, sizes, spacing)
    except IrregularError as error:
        raise complain(int(order[error.args[0]]), f"breaks the even spacing. {_ADVICE}") from None
    widths = np.add.reduceat(moves, ragged.offsets(sizes))
    # Half-empty data within the day are trading hours, whose nights are no gaps.
    within_day = dated & (spacing.unit == Unit.TICKS) & (spacing.step < DAY)
    allowed = np.where(within_day, 2, 10) * sizes + 12 if rule is None else 1000 * sizes + 10_000
    if (widths > allowed).any():
        longest = np.argmax(np.where((widths > allowed)[ragged.owners(sizes)], moves, 0))
        raise complain(int(order[longest]), f"leaves most of its series as gaps. {_ADVICE}")
    places = np.empty_like(order)
    places[order] = np.cumsum(moves) - 1
    if widths.sum() > stamps.size:
        spans = np.append(moves[1:], 1)
        each = spacing.take(ragged.owners(widths))
        stamps = calendar.advance(np.repeat(stamps, spans), ragged.ranks(spans), each)
    return Grid(places, widths, stamps, spacing)


def match(
    codes: np.ndarray, stamps: np.ndarray, other_codes: np.ndarray, other_stamps: np.ndarray
) -> tuple[np.ndarray, int | None]:
    """For each series and time, the other's row or -1; and the other's first duplicate row."""
    distinct, ranks = np.unique(np.concatenate([stamps, other_stamps]), return_inverse=True)
    keys = codes * distinct.size + ranks[: stamps.size]
    other_keys = other_codes * distinct.size + ranks[stamps.size :]
    order = np.argsort(other_keys, kind="stable")
    ordered = other_keys[order]
    repeats = order[1:][(np.diff(ordered) == 0) & (ordered[1:] >= 0)]
    found = np.minimum(np.searchsorted(ordered, keys), order.size - 1)
    first_repeat = int(repeats.min()) if repeats.size else None
    return np.where(ordered[found] == keys, order[found], -1), first_repeat


def _sorting_order(codes: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """A stable sort by series and then time, which is quick where either is in order."""
    order = np.argsort(codes, kind="stable")
    rises = (np.diff(stamps[order]) >= 0) | (np.diff(codes[order]) != 0)
    if rises.all():
        return order
    # One sort of a combined key takes a fraction of `lexsort`'s time.
    distinct = np.unique(stamps)
    keys = codes[order] * distinct.size + np.searchsorted(distinct, stamps[order])
    return order[np.argsort(keys, kind="stable")]
