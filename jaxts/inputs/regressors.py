"""Regressors for the times of a panel's series: by label where both have labels, else by row."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.alignment import find_ids, find_rows, named_as
from jaxts.inputs.arrays import as_floats, as_matrix, attach_exog, default_names, with_exog
from jaxts.inputs.columns import RawInput, encode, read_numbers
from jaxts.inputs.grid import read_keys, take_rows
from jaxts.inputs.notices import listed, warn
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import Options, Table, is_table, split, warn_of_dates
from jaxts.inputs.times import time_text


class Design(NamedTuple):
    """The names of regressors, and the levels of the categorical columns behind some.

    Attributes:
        unobserved: The levels that came only with missing values, and so have no coefficient.
    """

    names: tuple[str, ...]
    categories: Mapping[str, tuple[str, ...]]
    unobserved: Mapping[str, tuple[str, ...]]

    @classmethod
    def of(cls, panel: Panel) -> "Design":
        return cls(panel.given_regressors, panel.categories, panel.unobserved)

    def onto(self, panel: Panel, rows: np.ndarray, begins: np.ndarray) -> Panel:
        """The panel with these rows of the regressors."""
        panel = with_exog(panel, rows, begins)
        categories, unobserved = dict(self.categories), dict(self.unobserved)
        return replace(panel, regressors=self.names, categories=categories, unobserved=unobserved)

    @property
    def columns(self) -> list[str]:
        """The caller's columns that the regressors are made from."""
        sources = {f"{name}[{x}]": name for name, xs in self.categories.items() for x in xs[1:]}
        return list(dict.fromkeys(sources.get(name, name) for name in self.names))

    def joined(self, other: "Design") -> "Design":
        """These regressors, and then the other's."""
        categories = {**self.categories, **other.categories}
        return Design(self.names + other.names, categories, {**self.unobserved, **other.unobserved})

    @property
    def may_be_unknown(self) -> np.ndarray:
        """For each regressor, whether it is a dummy that an unobserved level leaves as NaN."""
        dummies = {f"{name}[{x}]" for name in self.unobserved for x in self.categories[name]}
        return np.array([name in dummies for name in self.names], bool)

    def warn_of_unobserved(self, consequence: str) -> None:
        where = ", or where ".join(
            f"{name!r} is {listed(x)}" for name, x in self.unobserved.items()
        )
        warn(f"The fit observed no value where {where}, so {consequence}.")


def column_names(exog: RawInput) -> list[str]:
    """The columns that `exog` names, if it is names."""
    if isinstance(exog, str):
        return [exog]
    is_names = isinstance(exog, list | tuple) and all(isinstance(name, str) for name in exog)
    return list(exog) if is_names else []


def attach(
    panel: Panel,
    exog: RawInput,
    options: Options,
    like: Design | None = None,
    source: tuple[Table, np.ndarray] | None = None,
) -> Panel:
    """Add regressors. `source` is the series' own table, and its row at each position."""
    labels, named = panel.labels, column_names(exog)
    if named and source is None:
        raise TypeError("The regressors can be named only if they are columns of a frame y.")
    table = source[0] if source and named else None
    if is_table(exog):
        table = split(exog, options, strict=False)
        if table.times is None and labels and labels.timed and not labels.indexed:
            table = split(exog, {**options, "time_col": labels.time_name}, strict=False)
    if table is None:
        return _check_unnamed(_attach_numbers(panel, exog, source), like)
    columns = {name: table.column(name, "a regressor") for name in named} or select(table, like)
    if named and like and not set(like.columns).isdisjoint(named):
        columns = select(replace(table, columns=columns), like)
    if not columns:
        return panel
    by_time = labels is not None and labels.timed and table.times is not None and not named
    is_shared = panel.layout == "array" or (source is None and not by_time)
    is_shared &= not (by_time and (table.ids or np.ptp(labels.begins)))  # type: ignore[union-attr]
    widths = panel.widths.max(keepdims=True) if is_shared else panel.widths
    begins = np.zeros(len(panel), int) if is_shared else ragged.offsets(widths)
    observed = np.zeros(widths.sum(), bool)
    observed[ragged.ranges(begins, panel.widths)[~np.isnan(panel.flat())]] = True
    problem = f"The regressor {next(iter(columns))!r} is not aligned with y"
    if by_time:
        rows = _rows_by_time(panel, widths, observed, table, options, problem)
    elif source is not None:
        own, rows = source
        rows = rows if named else np.append(_rows_by_index(own, table, problem), -1)[rows]
    else:
        rows = _rows_of_window(panel, table, problem)
    matrix, design = to_matrix(columns, rows, observed, like)
    if like is None and not named and table.times is None:
        # Years or a count may be meant as a trend, but codes such as yyyymm cannot be.
        warn_of_dates(design.names, matrix.T, "a regressor", counts_too=False)
    panel = design.onto(panel, matrix, begins)
    return panel if like is None else without_unobserved(panel, like)


def select(table: Table, like: Design | None) -> dict[str, nw.Series]:
    """A table's regressors by name. With `like`, those that it has, in its order."""
    columns = {
        str(name or "x1") if table.is_series else str(name): x for name, x in table.columns.items()
    }
    if like is None:
        return columns
    is_unnamed = like.names == default_names(len(like.names)) or list(columns) == ["x1"]
    if is_unnamed and len(columns) == len(like.columns) and set(columns) != set(like.columns):
        return dict(zip(like.columns, columns.values(), strict=True))
    return {
        name: replace(table, columns=columns).column(name, "a regressor") for name in like.columns
    }


def to_matrix(
    columns: Mapping[str, nw.Series],
    rows: np.ndarray,
    needed: np.ndarray | bool,
    like: Design | None,
) -> tuple[np.ndarray, Design]:
    """These rows of the columns. A categorical one gives a dummy for each level but its first.

    A level that no `needed` row has gets no dummy, and its rows are NaN.
    """
    parts, categories, unobserved = {}, {}, {}
    for name, column in columns.items():
        if not (name in like.categories if like else column.dtype in (nw.Categorical, nw.Enum)):
            parts[name] = take_rows(read_numbers(column, "numbers, or to a categorical type"), rows)
            continue
        codes, distinct = encode(column)
        codes = np.where(rows < 0, -1, codes[rows])
        seen = distinct[np.unique(codes[needed & (codes >= 0)])]
        if like is None:
            levels = tuple(_texts(seen.sort()))
            others = tuple(sorted(set(_texts(distinct)) - set(levels)))
        else:
            levels, others = like.categories[name], like.unobserved.get(name, ())
        categories[name] = levels
        if others:
            unobserved[name] = others
        if unseen := [x for x in _texts(seen) if x not in levels + others]:
            raise ValueError(
                f"The regressor {name!r} has the level {unseen[0]!r}, "
                f"but the fit saw only {listed(levels)}."
            )
        if len(levels) < 2:
            raise ValueError(
                f"The regressor {name!r} has only one level, so it is constant. Drop it."
            )
        places = np.append(find_ids(_texts(distinct), levels), -1)[codes]
        for place, level in enumerate(levels[1:], 1):
            parts[f"{name}[{level}]"] = np.where(places < 0, np.nan, places == place)
    return np.column_stack(list(parts.values())), Design(tuple(parts), categories, unobserved)


def without_unobserved(panel: Panel, design: Design) -> Panel:
    """New data, with gaps in place of values at a level that has no coefficient."""
    if not (dummies := design.may_be_unknown).any():
        return panel
    assert panel.exog is not None and panel.exog_begins is not None
    is_unknown = np.isnan(panel.exog[:, dummies]).any(axis=1)
    lost = ragged.gather(is_unknown, panel.exog_begins, panel.widths) & ~np.isnan(panel.flat())
    if not lost.any():
        return panel
    design.warn_of_unobserved(f"new values there are taken as gaps ({lost.sum():,} of them)")
    return panel.with_values(np.where(lost, np.nan, panel.flat()))


def _texts(column: nw.Series) -> list[str]:
    """Levels as text, so that 2, 2.0 and "2" are one level in any library."""
    return [str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in column.to_list()]


def _attach_numbers(panel: Panel, exog: RawInput, source: tuple[Table, np.ndarray] | None) -> Panel:
    """Rows of an array go with the rows of the frame as it was given."""
    if source is None:
        return attach_exog(panel, exog)
    own, rows = source
    is_wide = panel.layout == "array"
    if np.ndim(exog) == 3 and is_wide:
        cube = as_floats(exog, "exog")
        if cube.shape[:2] != (len(panel), own.rows):
            raise ValueError(
                f"exog has shape {cube.shape}, but needs ({len(panel)}, {own.rows}, k)."
            )
        return with_exog(panel, np.concatenate([take_rows(x, rows) for x in cube]), panel.begins)
    matrix = as_matrix(exog, "exog")
    if len(matrix) != own.rows:
        raise ValueError(f"exog has {len(matrix)} rows, but needs one for each of y's {own.rows}.")
    begins = np.zeros_like(panel.begins) if is_wide else panel.begins
    return with_exog(panel, take_rows(matrix, rows), begins)


def _check_unnamed(panel: Panel, like: Design | None) -> Panel:
    if like is not None and like.categories:
        raise ValueError(
            f"Pass the regressors in a frame: {min(like.categories)!r} is categorical."
        )
    if like is not None and len(like.names) != len(panel.regressors):
        count = len(panel.regressors)
        raise ValueError(f"There are {count} new regressors, but the model has {like.names}.")
    return panel if like is None else replace(panel, regressors=like.names)


def _rows_by_time(
    panel: Panel,
    widths: np.ndarray,
    needed: np.ndarray,
    table: Table,
    options: Options,
    problem: str,
) -> np.ndarray:
    labels, series = panel.labels, ragged.owners(widths)
    assert labels is not None
    stamps = ragged.gather(labels.stamps, labels.begins[: widths.size], widths)
    offered = read_keys(table, options, labels.time_type)
    rows = find_rows(named_as(labels.keys(series, stamps), panel, offered), offered)
    if (absent := needed & (rows < 0)).any():
        first = int(np.argmax(absent))
        whose = panel.whose(series[first]) if widths.size > 1 else ""
        time = time_text(stamps[first], labels.time_type)
        raise ValueError(f"{problem}: it has no row for {time}{whose}.")
    return rows


def _rows_by_index(own: Table, table: Table, problem: str) -> np.ndarray:
    """For each of the series' rows, the regressors' row with the same pandas index."""
    if table.ids:
        raise ValueError(f"{problem}: it has ids, so both need a column of times.")
    if own.index is not None and table.index is not None and not own.index.equals(table.index):
        rows = find_ids(own.index, table.index)
        if table.index.is_unique and rows.min() >= 0:
            return rows
        # Beside a column of times, an index is only what was left by sorting or filtering.
        if own.indexed and own.rows == table.rows:
            row = int(np.argmax(np.asarray(own.index != table.index)))
            found, wanted = table.index[row], own.index[row]
            raise ValueError(f"{problem}: in row {row} its index is {found}, and y's is {wanted}.")
    if table.rows != own.rows:
        raise ValueError(f"exog has {table.rows} rows, but needs one for each of y's {own.rows}.")
    return np.arange(own.rows)


def _rows_of_window(panel: Panel, table: Table, problem: str) -> np.ndarray:
    """Rows for series that came in no table: arrays, or residuals with their data's index."""
    labels, width = panel.labels, int(panel.widths.max())
    if labels and labels.indexed and not labels.timed and table.index is not None:
        index = labels.stamps[labels.begins[0] :][:width].tolist()
        if labels.time_type.kind == "label":
            index = [labels.time_type.labels[place] for place in index]
        if table.index.is_unique and (rows := find_ids(index, table.index)).min() >= 0:
            return rows
    if not panel.single and any(column.n_unique() > 1 for column in table.ids):
        raise ValueError(f"{problem}: it has ids, so both need a column of times.")
    if table.rows != width:
        raise ValueError(f"{problem}: exog has {table.rows} rows, but needs {width}.")
    return np.arange(width)
