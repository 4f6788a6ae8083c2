"""Reading, step 2: each row's series and time, and from those a grid with a place for each gap."""

import unicodedata
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Annotated, NamedTuple, Self, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.calendars import DAY, Rows
from jaxts.inputs.columns import as_ids, as_objects, encode, is_missing, row_error
from jaxts.inputs.notices import warn
from jaxts.inputs.spacing import Frequency, Spacing, infer
from jaxts.inputs.tables import Options, Table
from jaxts.inputs.times import TimeType, UnreadableTimeError, read_times, time_text

#: How to space rows: as earlier data were, as `freq` states, or None to infer it.
_Rule: TypeAlias = Spacing | Frequency | None

_ADVICE = (
    'Pass freq= to state the spacing, freq="rows" to take the rows as consecutive, '
    'or absent="zero" if an absent row means zero'
)


class Keys(NamedTuple):
    """For each row, its `series` as a place in `ids` and its `moment` as a place in `times`.

    Attributes:
        ids: None if the rows do not say which series they belong to.
        times: Distinct stamps, sorted.
        rows: Each row's number in the caller's data.
        make_error: Makes the error for one of those numbers and its problem.
        id_names: The columns that the ids came from, if that is known.
    """

    ids: Annotated[np.ndarray, "series"] | None
    series: Annotated[np.ndarray, "row"]
    times: Annotated[np.ndarray, "time"]
    moments: Annotated[np.ndarray, "row"]
    time_type: TimeType
    rows: Annotated[np.ndarray, "row"]
    make_error: Callable[[int, str], Exception]
    id_names: tuple[Hashable, ...] = ()

    @classmethod
    def of(
        cls, ids: np.ndarray | None, series: np.ndarray, stamps: np.ndarray, kind: TimeType
    ) -> Self:
        """The keys of rows that came from no table."""

        def make_error(row: int, problem: str) -> Exception:
            whose = "" if ids is None else f" of series {ids.tolist()[series[row]]!r}"
            return ValueError(f"The time {time_text(stamps[row], kind)}{whose} {problem}.")

        times = np.unique(stamps)
        moments = np.searchsorted(times, stamps)
        return cls(ids, series, times, moments, kind, np.arange(stamps.size), make_error)


class Grid(NamedTuple):
    """Series end to end.

    Attributes:
        rows: The caller's row at each position, or -1.
        begins: Where each series starts in `stamps`. Series with the same times share them.
        irregular: The series that keep to no calendar, whose rows are only put in order.
    """

    rows: Annotated[np.ndarray, "position"]
    widths: Annotated[np.ndarray, "series"]
    stamps: Annotated[np.ndarray, "stamp"]
    begins: Annotated[np.ndarray, "series"]
    spacing: Spacing
    irregular: Annotated[np.ndarray, "series"]


class IrregularError(ValueError):
    """A series' times keep to no calendar."""


def read_keys(table: Table, options: Options, like: TimeType | None = None) -> Keys:
    """The keys of every row that is not empty. Rows with no times are numbered in each series."""
    columns = [*table.ids, *([] if table.times is None else [table.times])]
    encoded = [encode(column) for column in columns]
    rows = np.arange(table.rows)
    if any((codes < 0).any() for codes, _ in encoded):
        every = [*columns, *table.columns.values()]
        rows = np.flatnonzero(~np.logical_and.reduce([is_missing(column) for column in every]))
        encoded = [(codes[rows], distinct) for codes, distinct in encoded]
    if not rows.size:
        raise ValueError("The frame has no rows.")
    for column, (codes, _) in zip(table.ids, encoded, strict=False):
        if codes.min() < 0:
            raise row_error(column, rows[np.argmin(codes)], "is a missing id")
    series, ids = _series(encoded[: len(table.ids)], rows.size)
    names = tuple(column.name for column in table.ids)
    if table.times is None:
        numbers = np.empty_like(series)
        numbers[np.argsort(series, kind="stable")] = ragged.ranks(np.bincount(series))
        return Keys.of(ids, series, numbers, TimeType())._replace(rows=rows, id_names=names)
    codes, distinct = encoded[-1]
    if codes.min() < 0:
        first = np.argmin(codes)
        if first:
            # A footer's first line says more than a blank further down, so report it first.
            read_keys(_head(table, rows[first]), options, like)
        raise row_error(table.times, rows[first], "is a missing time")
    try:
        stamps, kind = read_times(distinct, options.get("date_format"), options.get("freq"), like)
    except UnreadableTimeError as error:
        place, problem = error.args
        raise row_error(table.times, rows[np.argmax(codes == place)], problem) from None
    times, ranks = np.unique(stamps, return_inverse=True)
    make_error = partial(row_error, table.times)
    return Keys(ids, series, times, ranks[codes], kind, rows, make_error, names)


def arrange(
    keys: Keys,
    rule: _Rule,
    tolerated: np.ndarray | bool | None = None,
    earlier: np.ndarray | int = 0,
) -> Grid:
    """Lay out rows on a known spacing, or on one to infer.

    An irregular series is an error unless it is `tolerated`. By default all are, if any is regular.
    On a known spacing, each series may have had `earlier` times, which allow it longer gaps.
    """
    rows, moments, sizes = _sort(keys)
    # Most series of a frame have the same times as others, so work on one of each.
    weights = np.random.default_rng(0).integers(2**63, size=keys.times.size)
    hashes = np.add.reduceat(weights[moments], ragged.offsets(sizes))
    hashes = np.arange(sizes.size) if isinstance(rule, Spacing) else hashes
    _, representatives, pattern = np.unique(hashes, return_index=True, return_inverse=True)
    own_sizes, starts = sizes[representatives], ragged.offsets(sizes)[representatives]
    stamps = keys.times[ragged.gather(moments, starts, own_sizes)]
    spacing, moves, irregular = _count_steps(stamps, own_sizes, keys, rule, earlier=earlier)
    tolerated = not irregular.all() if tolerated is None else tolerated
    if (refused := irregular[pattern] & np.logical_not(tolerated)).any():
        first = np.argmax(refused)
        own = slice(ragged.offsets(sizes)[first], np.cumsum(sizes)[first])
        known = rule.take(np.array([first])) if isinstance(rule, Spacing) else rule
        entry, problem = _find_irregularity(keys.times[moments[own]], keys, known)
        advice = "It must keep to the fit's calendar" if isinstance(rule, Spacing) else _ADVICE
        raise IrregularError(*keys.make_error(rows[own][entry], f"{problem}. {advice}").args)
    moves[np.repeat(irregular, own_sizes)] = 1
    widths = np.add.reduceat(moves, ragged.offsets(own_sizes))
    if rule is None:
        _warn_of_gaps(keys, sizes, widths[pattern])
    if moves.max() > 1:
        places = np.cumsum(ragged.gather(moves, ragged.offsets(own_sizes)[pattern], sizes)) - 1
        rows, present = np.full(places[-1] + 1, -1), rows
        rows[places] = present
        stamps = _with_gaps(stamps, moves, spacing.take(ragged.owners(widths)))
    begins = ragged.offsets(widths)[pattern]
    return Grid(rows, widths[pattern], stamps, begins, spacing.take(pattern), irregular[pattern])


def arrange_together(
    keys: Keys, rule: _Rule, times: np.ndarray | None = None, earlier: int = 0
) -> Grid:
    """Lay out every series on the frame's one calendar, from its own first row to the last of all.

    `times` are those of the whole frame, if these keys are of a part.
    `earlier` is as for `arrange`.
    """
    rows, moments, sizes = _sort(keys)
    times = keys.times if times is None else times
    rule = rule.take(np.zeros(1, int)) if isinstance(rule, Spacing) else rule
    spacing, moves, irregular = _count_steps(
        times, np.array([times.size]), keys, rule, True, earlier
    )
    if irregular[0]:
        entry, problem = _find_irregularity(times, keys, rule, sparse=True)
        row = rows[np.argmax(keys.times[moments] == times[entry])]
        raise keys.make_error(row, f"{problem}. Pass freq= to state the spacing")
    places = (np.cumsum(moves) - 1)[np.searchsorted(times, keys.times)][moments]
    begins = places[ragged.offsets(sizes)]
    widths = moves.sum() - begins
    found = np.full(widths.sum(), -1)
    found[places + np.repeat(ragged.offsets(widths) - begins, sizes)] = rows
    stamps = _with_gaps(times, moves, spacing.take(np.zeros(moves.sum(), int)))
    spacing = spacing.take(np.zeros_like(sizes))
    return Grid(found, widths, stamps, begins, spacing, np.zeros(sizes.size, bool))


def in_row_order(keys: Keys) -> Grid:
    """Lay out rows whose times are only labels."""
    order = np.argsort(keys.series, kind="stable")
    sizes = np.bincount(keys.series)
    stamps = keys.times[keys.moments[order]]
    spacing = Spacing.of(Rows(), sizes.size)
    irregular = np.zeros(sizes.size, bool)
    return Grid(keys.rows[order], sizes, stamps, ragged.offsets(sizes), spacing, irregular)


def take_rows(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """These rows, with NaN for -1."""
    taken = values[rows]
    taken[rows < 0] = np.nan
    return taken


def warn_of_lookalikes(ids: np.ndarray) -> None:
    """Ids that differ only in case or in spaces were probably meant to be one."""

    def plain(part: Hashable) -> Hashable:
        if isinstance(part, tuple):
            return tuple(map(plain, part))
        return " ".join(unicodedata.normalize("NFKC", str(part)).casefold().split())

    if ids.dtype != object:
        return
    firsts: dict[Hashable, Hashable] = {}
    pairs = []
    for name in ids.tolist():
        if (first := firsts.setdefault(plain(name), name)) != name:
            pairs.append((first, name))
    if pairs:
        shown = "; ".join(f"{one!r} and {other!r}" for one, other in pairs[:3])
        more = f" (and {len(pairs) - 3} more)" if len(pairs) > 3 else ""
        warn(f"Some ids look alike, but are read as different series: {shown}{more}.")


def _head(table: Table, count: int) -> Table:
    """The ids and times of the first rows."""
    ids = [column.head(count) for column in table.ids]
    assert table.times is not None
    return replace(table, columns={}, ids=ids, times=table.times.head(count), rows=count)


def _series(
    encoded: list[tuple[np.ndarray, nw.Series]], size: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's series, and the ids in sorted order: tuples if there are several columns."""
    series, parts = np.zeros(size, np.int64), list[np.ndarray]()
    for codes, distinct in encoded:
        values = as_ids(distinct.to_list())
        try:
            order = np.argsort(values, kind="stable")
        except TypeError:
            order = np.argsort([repr(value) for value in values])
        codes, values = np.argsort(order)[codes], values[order]
        if parts:
            pairs, codes = np.unique(series * values.size + codes, return_inverse=True)
            parts = [x[pairs // values.size] for x in parts]
            values = values[pairs % values.size]
        series, parts = codes, [*parts, values]
    if len(parts) > 1:
        return series, as_objects(list(zip(*(part.tolist() for part in parts), strict=True)))
    return series, parts[0] if parts else None


def _sort(keys: Keys) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and their moments in order of series and time, and each series' size."""
    rows, moments, width = keys.rows, keys.moments, keys.times.size
    cells = keys.series * width + moments
    if not (cells[1:] > cells[:-1]).all():
        if (size := cells.max() + 1) < min(8 * rows.size, 2**31):
            # Scattering rows into a table of series by time is several times quicker than sorting.
            table = np.full(size, -1, np.int32)
            table[cells] = rows
            ordered = np.flatnonzero(table >= 0)
            rows = table[ordered].astype(np.int64)
        else:
            ordered, firsts = np.unique(cells, return_index=True)
            rows = rows[firsts]
        if ordered.size < cells.size:
            repeats = np.delete(keys.rows, np.unique(cells, return_index=True)[1])
            advice = "If the frame holds several series, name them with id_col="
            if keys.time_type.kind == "datetime" and (keys.times % DAY).any():
                advice += ". If the clocks went back, give the times their zone"
            raise keys.make_error(repeats[0], f"is a duplicate time. {advice}")
        cells, moments = ordered, ordered % width
    return rows, moments, np.diff(np.searchsorted(cells, width * np.arange(cells[-1] // width + 2)))


def _count_steps(
    stamps: np.ndarray,
    sizes: np.ndarray,
    keys: Keys,
    rule: _Rule,
    sparse: bool = False,
    earlier: np.ndarray | int = 0,
) -> tuple[Spacing, np.ndarray, np.ndarray]:
    """The spacing, the steps that lead to each entry, and which series are irregular."""
    begins, dated = ragged.offsets(sizes), keys.time_type.dated
    spacing = rule if isinstance(rule, Spacing) else infer(stamps, sizes, dated, rule, sparse)
    is_unknown = (spacing.step == 0) | ((sizes == 1) & (rule is None))
    if is_unknown.all() and (sizes == 1).all():
        spacing = Spacing.of(Rows(), sizes.size)
    elif is_unknown.any():
        # Times that show no spacing continue as the longest series' do.
        source = np.where(
            is_unknown, np.argmax(np.where(is_unknown, 0, sizes)), np.arange(sizes.size)
        )
        spacing = spacing._replace(step=np.maximum(spacing.step, 1)).take(source)
    moves = spacing.take(ragged.owners(sizes)).moves(np.roll(stamps, 1), stamps)
    moves[begins] = 1
    allowed = (
        10 * sizes + 12 if rule is None and not sparse else 1000 * sizes + 999 * earlier + 10_000
    )
    is_broken = (np.minimum.reduceat(moves, begins) < 1) | (is_unknown & (sizes > 1))
    return spacing, moves, is_broken | (np.add.reduceat(moves, begins, dtype=float) > allowed)


def _with_gaps(stamps: np.ndarray, moves: np.ndarray, spacing: Spacing) -> np.ndarray:
    spans = np.append(moves[1:], 1)
    filled = np.repeat(stamps, spans)
    counts = ragged.ranks(spans)
    gaps = np.flatnonzero(counts)
    filled[gaps] = spacing.take(gaps).advance(filled[gaps], counts[gaps])
    return filled


def _find_irregularity(
    stamps: np.ndarray, keys: Keys, rule: _Rule, sparse: bool = False
) -> tuple[int, str]:
    """The entry that is likeliest to be at fault in an irregular series, and its problem."""
    uneven = "breaks the even spacing"
    distances = np.diff(stamps)
    longest, shortest = int(np.argmax(distances)), int(np.argmin(distances))
    if 2 * distances[longest] > distances.sum() and stamps.size > 3:
        outlier = longest if 2 * longest + 2 < stamps.size else longest + 1
        return outlier, "lies far from the other times, and leaves most of its series as gaps"
    for entry in (shortest + 1, shortest, longest + 1, longest):
        rest = np.delete(stamps, entry)
        _, moves, irregular = _count_steps(rest, np.array([rest.size]), keys, rule, sparse)
        if not irregular[0] and moves.sum() < 1.5 * rest.size:
            return entry, uneven
    moves = _count_steps(stamps, np.array([stamps.size]), keys, rule, sparse)[1]
    if (is_off := distances % distances[shortest] > 0 if rule is None else moves[1:] < 1).any():
        return int(np.argmax(is_off)) + 1, uneven
    return longest + 1, "leaves most of its series as gaps"


def _warn_of_gaps(keys: Keys, sizes: np.ndarray, widths: np.ndarray) -> None:
    gaps = widths - sizes
    if (is_sparse := (5 * gaps > widths) & (gaps > 4)).any():
        first, which = np.argmax(is_sparse), "the series"
        if keys.ids is not None:
            which = (
                f"{is_sparse.sum()} of {sizes.size} series, such as {keys.ids.tolist()[first]!r}"
            )
        warn(
            f"The spacing that was inferred leaves many gaps in {which}: "
            f"{gaps[first]:,} of {widths[first]:,} times have no row. {_ADVICE}."
        )
