"""The two inputs of a function such as `ccf`, lined up by id and time."""

from dataclasses import replace

import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.alignment import find_positions, find_series, have_like_labels
from jaxts.inputs.grid import take_rows
from jaxts.inputs.panel import Panel


def pair_up(one: Panel, other: Panel) -> Panel:
    """The first panel over the span that both cover, with the second's values as its regressor."""
    if len(other) == 1:
        other = other.take(np.zeros(len(one), int))
    elif len(one) == 1:
        one = _repeated_for(one, other)
    else:
        other = _in_order_of(one, other)
    if len(one) != len(other):
        raise ValueError(
            f"The two batches must have the same size, not {len(one)} and {len(other)}."
        )
    stamps = _stamps_to_match(one, other)
    if stamps is None and not np.array_equal(one.widths, other.widths):
        raise ValueError("The two series must have the same length, or times to be matched by.")
    rows, values = np.arange(one.widths.sum()), one.flat()
    if stamps is not None:
        rows = find_positions(one, stamps, one.widths, other)
        shared = Panel.of(np.where(rows < 0, np.nan, 0), one.widths, one.layout)
        # Most times of each, over the span that they share, must be times of the other too.
        spans = rows[shared.begins + shared.ends - 1] - rows[shared.begins + shared.leads] + 1
        if (
            not shared.counts.any()
            or (3 * shared.counts <= 2 * np.maximum(shared.lengths, spans))[shared.counts > 0].any()
        ):
            raise ValueError("The two series are not aligned: their times differ.")
        rank = ragged.ranks(one.widths) - np.repeat(shared.leads, one.widths)
        values = np.where(
            (rank >= 0) & (rank < np.repeat(shared.lengths, one.widths)), values, np.nan
        )
    one = one.without_exog().with_values(values)
    return replace(
        one, exog=take_rows(other.flat(), rows)[:, None], exog_begins=one.begins, regressors=("x1",)
    )


def _in_order_of(one: Panel, other: Panel) -> Panel:
    """The other's series in the order of the first's, if their labels say which is which."""
    if (places := find_series(one, other)) is None:
        return other
    assert one.names is not None and other.names is not None
    lone = [*one.names[places < 0].tolist(), *np.delete(other.names, places[places >= 0]).tolist()]
    if lone:
        raise ValueError(f"Only one of the two inputs has the series {lone[0]!r}.")
    return other.take(places)


def _repeated_for(one: Panel, batch: Panel) -> Panel:
    """One series once for each of a batch's, under their ids."""
    one = one.take(np.zeros(len(batch), int), batch.layout)
    one = replace(one, series_names=batch.series_names)
    if one.labels is None or batch.labels is None:
        is_alike = batch.labels is not None and np.array_equal(one.widths, batch.widths)
        return replace(one, labels=batch.labels if is_alike else None)
    own = {x: getattr(one.labels, x) for x in ("timed", "time_type", "stamps", "begins", "spacing")}
    return replace(one, labels=replace(batch.labels, **own))


def _stamps_to_match(one: Panel, other: Panel) -> np.ndarray | None:
    """The first's times or pandas index, if the second has the like and they are not the same."""
    first, second = one.labels, other.labels
    if first is None or second is None or not have_like_labels(one, other):
        return None
    stamps = ragged.gather(first.stamps, first.begins, one.widths)
    is_same = (
        first.time_type == second.time_type
        and np.array_equal(one.widths, other.widths)
        and np.array_equal(stamps, ragged.gather(second.stamps, second.begins, other.widths))
    )
    return None if is_same else stamps
