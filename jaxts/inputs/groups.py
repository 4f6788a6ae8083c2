"""The option `groups`: which series have a population in common."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxts.annotations import Data, PyTree
from jaxts.arguments import suggestion
from jaxts.inputs.alignment import by_series, find_ids
from jaxts.inputs.columns import as_ids
from jaxts.inputs.notices import listed
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import Options, is_table, split

#: A column's name, the names of several id columns, or a label for each series.
Groups: TypeAlias = str | Sequence[Hashable] | Mapping[Any, Hashable] | np.ndarray


def group_columns(groups: Groups | None, panel: Panel) -> tuple[str, ...]:
    """The columns that the option names, if it names any."""
    if isinstance(groups, str):
        return (groups,)
    if not isinstance(groups, list | tuple):
        return ()
    are_names = len(groups) < len(panel) and all(isinstance(x, str) for x in groups) and panel.named
    return tuple(groups) if are_names or all(x in _id_columns(panel) for x in groups) else ()


def group_labels(
    groups: Groups | None, panel: Panel, y: Data | Panel | None, options: Options
) -> np.ndarray | None:
    """Each series' group, where the panel was read from `y`."""
    if groups is None:
        return None
    columns, ids = group_columns(groups, panel), _id_columns(panel)
    if not columns:
        if is_table(groups) and is_table(y) and ids and len(groups) == len(y) > len(panel):  # type: ignore[arg-type]
            raise ValueError(
                "groups has a value for each row of the frame. Pass the column's name."
            )
        found: Any = by_series(groups, panel, "groups")
        found = found.tolist() if isinstance(found, jax.Array) else found
        if not isinstance(found, Iterable) or len(labels := list(found)) != len(panel):
            raise ValueError(
                f"groups must name a column, or have a label for each of the {len(panel)} series."
            )
    elif not set(columns) <= set(ids):
        parts = [
            group_labels(x, panel, y, options) if x in ids else _from_column(x, panel, y, options)
            for x in columns
        ]
        labels = list(zip(*parts, strict=True) if len(parts) > 1 else parts[0])  # type: ignore[arg-type]
    elif len(ids) == 1:
        labels = panel.ids.tolist()
    else:
        labels = [tuple(own[ids.index(name)] for name in columns) for own in panel.ids]
        labels = labels if len(columns) > 1 else [own[0] for own in labels]
    for place, label in enumerate(labels):
        if not isinstance(label, Hashable) or _is_missing(label):
            raise ValueError(f"The group{panel.whose(place)} is {label!r}, which is no label.")
    return as_ids(labels)


def distinct_labels(parts: Iterable[np.ndarray]) -> np.ndarray:
    """The labels in all these arrays: sorted, or else in the order that they come in."""
    labels = list(dict.fromkeys(label for part in parts for label in part.tolist()))
    with suppress(TypeError):
        labels = sorted(labels)
    return as_ids(labels)


def sums_by_group(terms: PyTree, group: np.ndarray, counts: np.ndarray, size: int) -> PyTree:
    """For each of `size` groups, the sum of the rows that count."""

    def summed(rows: np.ndarray) -> np.ndarray:
        width = math.prod(rows.shape[1:])
        places = group[counts, None] * width + np.arange(width)
        sums = np.bincount(places.ravel(), rows[counts].ravel(), size * width)
        return sums.astype(float).reshape(size, *rows.shape[1:])

    return jax.tree.map(summed, terms)


def _id_columns(panel: Panel) -> list[Hashable]:
    return list(panel.labels.id_types) if panel.labels else []


def _from_column(name: str, panel: Panel, y: Data | Panel | None, options: Options) -> list[Any]:
    """A column of a long frame that is constant within each series."""
    table = split(y, options, strict=False) if is_table(y) else None
    if table is None or not table.ids or name not in table.columns:
        known = [*_id_columns(panel), *(table.columns if table and table.ids else ())]
        having = f"the columns are {listed(known)}" if known else "the data are no long frame"
        raise ValueError(f"groups names {name!r}, but {having}.{suggestion(name, known)}")
    frame = table.columns[name].to_frame().with_columns(*table.ids).unique()
    labels, *parts = (column.to_list() for column in frame.iter_columns())
    ids = parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))
    places = find_ids(ids, panel.ids)
    counts = np.bincount(places[places >= 0], minlength=len(panel))
    if (counts != 1).any():
        whose = panel.whose(int(np.argmax(counts != 1)))
        raise ValueError(f"groups needs one value of {name!r} in all the rows{whose}.")
    return [labels[row] for row in np.argsort(places)[np.sum(places < 0) :]]


def _is_missing(label: Any) -> bool:
    # pandas' NA is neither equal nor unequal to itself.
    return label is None or type(label).__name__ == "NAType" or label != label
