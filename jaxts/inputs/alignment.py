"""Finding another input's rows by id and time. Whatever has two labelled inputs comes here."""

from collections.abc import Iterable, Mapping
from operator import itemgetter
from typing import Any

import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.columns import any_backend
from jaxts.inputs.keys import Keys
from jaxts.inputs.panel import Panel
from jaxts.inputs.times import TimeType, read_times, write_times


def find_rows(wanted: Keys, offered: Keys) -> np.ndarray:
    """For each wanted key, the offered row with the same id and time, or -1.

    Rows that are offered with no ids serve every series, and those with only some of the columns
    of ids serve every series that agrees in these.
    """
    if offered.ids is None:
        series = np.zeros_like(wanted.series)
    elif wanted.ids is not None:
        series = find_ids(_ids_like(wanted, offered), offered.ids)[wanted.series]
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
    panel: Panel,
    stamps: np.ndarray | None,
    sizes: np.ndarray,
    other: Panel,
    owners: np.ndarray | None = None,
) -> np.ndarray:
    """For stamps of each of the panel's series, the place in `other.flat()`, or -1.

    `owners` says which of the panel's series each of the other's is; by default they pair off in
    order. Without stamps, so do their values.
    """
    own, theirs = ragged.owners(sizes), ragged.owners(other.widths)
    ids = np.arange(len(panel))
    owners = np.arange(len(other)) if owners is None else owners
    if stamps is None or panel.labels is None or other.labels is None:
        wanted = Keys.of(ids, own, ragged.ranks(sizes), TimeType())
        return find_rows(wanted, Keys.of(owners, theirs, ragged.ranks(other.widths), TimeType()))
    times = ragged.gather(other.labels.stamps, other.labels.begins, other.widths)
    wanted = Keys.of(ids, own, stamps, panel.labels.time_type)
    return find_rows(wanted, Keys.of(owners, theirs, times, other.labels.time_type))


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
        places = {_text(name): x for name, x in places.items()}
        wanted = map(_text, wanted)
    return np.array([places.get(name, -1) for name in wanted], np.int64)


def by_series(values: Any, panel: Panel | None, name: str) -> Any:
    """A mapping's or a pandas Series' values in the order of the panel's ids.

    Anything else comes back as it is, and so does a Series that has no ids to meet.
    """
    if isinstance(values, Mapping):
        labels, values = list(values), list(values.values())
    elif hasattr(values, "iloc") and values.ndim == 1 and panel is not None and panel.named:
        labels, values = values.index.tolist(), values.tolist()
        if labels == list(range(len(panel))) and find_ids(panel.ids, labels).max() < 0:
            return values
    else:
        return values
    if panel is None:
        raise TypeError(f"{name} names its series, but those of a JAX array have no ids.")
    if len(set(labels)) < len(labels):
        raise ValueError(f"{name} has an id twice.")
    if (places := find_ids(panel.ids, labels)).min() < 0:
        raise ValueError(f"{name} has no value for the series {panel.name(int(places.argmin()))}.")
    return [values[place] for place in places]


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


def _ids_like(wanted: Keys, offered: Keys) -> Any:
    """The wanted ids, cut down to the columns that the offered ones have."""
    if wanted.ids is None or not set() < set(offered.id_names) < set(wanted.id_names):
        return wanted.ids
    parts = itemgetter(*(wanted.id_names.index(name) for name in offered.id_names))
    return [parts(name) for name in wanted.ids]


def _text(label: Any) -> str:
    return str(tuple(map(str, label)) if isinstance(label, tuple) else label)
