"""Finding another input's rows by id and time. Whatever has two labelled inputs comes here."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.columns import any_backend
from jaxts.inputs.keys import Keys
from jaxts.inputs.panel import Panel
from jaxts.inputs.times import TimeType, read_times, write_times


def find_rows(wanted: Keys, offered: Keys) -> np.ndarray:
    """For each wanted key, the offered row with the same id and time, or -1.

    Rows that are offered with no ids serve every series.
    """
    if offered.ids is None:
        series = np.zeros_like(wanted.series)
    elif wanted.ids is not None:
        series = find_ids(wanted.ids, offered.ids)[wanted.series]
    elif offered.ids.size == 1:
        series = wanted.series
    else:
        raise ValueError("The other input has rows for several ids, but the series has no id.")
    times = on_clock(offered.times, offered.time_type, wanted.time_type)
    distinct, ranks = np.unique(np.concatenate([wanted.times, times]), return_inverse=True)
    sought = series * distinct.size + ranks[wanted.moments]
    present = offered.series * distinct.size + ranks[wanted.times.size + offered.moments]
    order = np.argsort(present, kind="stable")
    present, rows = present[order], offered.rows[order]
    first, stop = (np.searchsorted(present, sought, side) for side in ("left", "right"))
    if (repeated := stop - first > 1).any():
        raise offered.complain(rows[first[repeated] + 1].min(), "is a duplicate time")
    return np.where(stop > first, rows[np.minimum(first, rows.size - 1)], -1)


def find_positions(
    panel: Panel, stamps: np.ndarray | None, sizes: np.ndarray, other: Panel, by_id: bool
) -> np.ndarray:
    """For stamps of each of the panel's series, the place in `other.flat()`, or -1.

    Without `by_id` the series pair off in order, and without stamps so do their values.
    """
    ids = (panel.ids, other.ids) if by_id else (np.arange(len(panel)), np.arange(len(other)))
    if stamps is None or panel.labels is None or other.labels is None:
        times, kinds = (ragged.ranks(sizes), ragged.ranks(other.widths)), (TimeType(), TimeType())
    else:
        times = stamps, ragged.gather(other.labels.stamps, other.labels.begins, other.widths)
        kinds = panel.labels.time_type, other.labels.time_type
    owners = ragged.owners(sizes), ragged.owners(other.widths)
    return find_rows(*(Keys.of(*parts) for parts in zip(ids, owners, times, kinds, strict=True)))


def have_like_labels(one: Panel, other: Panel) -> bool:
    """Whether both have times, or else both have a pandas index, to meet by."""
    if one.labels is None or other.labels is None or one.timed != other.timed:
        return False
    first, second = one.labels.time_type.scale, other.labels.time_type.scale
    return one.timed or (one.labels.indexed and other.labels.indexed and first == second)


def find_ids(wanted: Iterable[Any], offered: Iterable[Any]) -> np.ndarray:
    """The place of each wanted label among those offered, or -1.

    A label also matches its own text, which is all that some libraries keep of a column's name.
    """
    wanted, offered = (x.tolist() if hasattr(x, "tolist") else list(x) for x in (wanted, offered))
    places = {name: place for place, name in enumerate(offered)}
    if not any(name in places for name in wanted):
        places, wanted = {str(name): place for name, place in places.items()}, map(str, wanted)
    return np.array([places.get(name, -1) for name in wanted], np.int64)


def on_clock(stamps: np.ndarray, own: TimeType, other: TimeType) -> np.ndarray:
    """Stamps as they would be if they had been read with the other times."""
    if own.scale != other.scale:
        raise ValueError(f"The times cannot be matched: some are {other.scale}, some {own.scale}.")
    if own.kind == "label":
        places = find_ids(own.labels, other.labels)
        return np.where(places < 0, len(other.labels) + np.arange(places.size), places)[stamps]
    if own.utc == other.utc and (own.utc or other.zone in (own.zone, None) or own.zone is None):
        return stamps
    column = write_times("time", stamps, own._replace(dtype=None), any_backend())
    return read_times(column, None, None, other)[0]
