"""Reading, step 3: keys to a grid, in order of series and time, with a place for each gap."""

from typing import Any, NamedTuple

import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.calendars import DAY, Rows
from jaxts.inputs.keys import Keys
from jaxts.inputs.notices import warn
from jaxts.inputs.spacing import Frequency, Spacing, infer

_ADVICE = (
    'Pass freq= to state the spacing, freq="rows" to take the rows as consecutive, '
    'or absent="zero" if an absent row means zero'
)


class IrregularError(ValueError):
    """A series' times keep to no calendar."""


class Grid(NamedTuple):
    """Series end to end.

    Attributes:
        rows: The caller's row at each position, or -1.
        begins: Where each series starts in `stamps`. Series with the same times share them.
        irregular: The series that keep to no calendar, whose rows are only put in order.
    """

    rows: np.ndarray
    widths: np.ndarray
    stamps: np.ndarray
    begins: np.ndarray
    spacing: Spacing
    irregular: np.ndarray


def take_rows(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """These rows, with NaN for -1."""
    taken = values[rows]
    taken[rows < 0] = np.nan
    return taken


def arrange(keys: Keys, rule: Spacing | Frequency | None, spared: Any = None) -> Grid:
    """Lay out rows on a known spacing, or on one to infer.

    An irregular series is an error unless it is `spared`, as by default all are if any is regular.
    """
    rows, moments, sizes = _sort(keys)
    # Most series of a frame have the same times as others, so work on one of each.
    salt = np.random.default_rng(0).integers(2**63, size=keys.times.size)
    marks = np.add.reduceat(salt[moments], ragged.offsets(sizes))
    marks = np.arange(sizes.size) if isinstance(rule, Spacing) else marks
    _, models, pattern = np.unique(marks, return_index=True, return_inverse=True)
    own_sizes, starts = sizes[models], ragged.offsets(sizes)[models]
    stamps = keys.times[ragged.gather(moments, starts, own_sizes)]
    spacing, moves, irregular = _count_steps(stamps, own_sizes, keys, rule)
    spared = not irregular.all() if spared is None else spared
    if (refused := irregular[pattern] & np.logical_not(spared)).any():
        first = np.argmax(refused)
        own = slice(ragged.offsets(sizes)[first], np.cumsum(sizes)[first])
        known = rule.take(np.array([first])) if isinstance(rule, Spacing) else rule
        entry, problem = _blame(keys.times[moments[own]], keys, known)
        advice = "It must keep to the fit's calendar" if isinstance(rule, Spacing) else _ADVICE
        raise IrregularError(*keys.complain(rows[own][entry], f"{problem}. {advice}").args)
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


def arrange_together(keys: Keys, rule: Spacing | Frequency | None, times: Any = None) -> Grid:
    """Lay out every series on the frame's one calendar, from its own first row to the last of all.

    `times` are those of the whole frame, if these keys are of a part.
    """
    rows, moments, sizes = _sort(keys)
    times = keys.times if times is None else times
    rule = rule.take(np.zeros(1, int)) if isinstance(rule, Spacing) else rule
    spacing, moves, irregular = _count_steps(times, np.array([times.size]), keys, rule, sparse=True)
    if irregular[0]:
        entry, problem = _blame(times, keys, rule, sparse=True)
        row = rows[np.argmax(keys.times[moments] == times[entry])]
        raise keys.complain(row, f"{problem}. Pass freq= to state the spacing")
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


def _sort(keys: Keys) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and their moments in order of series and time, and each series' size."""
    rows, moments, width = keys.rows, keys.moments, keys.times.size
    cells = keys.series * width + moments
    if not (cells[1:] > cells[:-1]).all():
        if (size := cells.max() + 1) < min(8 * rows.size, 2**31):
            # Dealing rows into a table of series by time is several times quicker than sorting.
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
            raise keys.complain(repeats[0], f"is a duplicate time. {advice}")
        cells, moments = ordered, ordered % width
    return rows, moments, np.diff(np.searchsorted(cells, width * np.arange(cells[-1] // width + 2)))


def _count_steps(
    stamps: np.ndarray, sizes: np.ndarray, keys: Keys, rule: Any, sparse: bool = False
) -> tuple[Spacing, np.ndarray, np.ndarray]:
    """The spacing, the steps that lead to each entry, and which series are irregular."""
    begins, spacing = ragged.offsets(sizes), rule
    if not isinstance(rule, Spacing):
        spacing = infer(stamps, sizes, keys.time_type.dated, rule, sparse)
    is_unknown = (spacing.step == 0) | ((sizes == 1) & (rule is None))
    if is_unknown.all() and (sizes == 1).all():
        spacing = Spacing.of(Rows(), sizes.size)
    elif is_unknown.any():
        # Times that show no spacing continue as the longest series' do.
        lender = np.where(
            is_unknown, np.argmax(np.where(is_unknown, 0, sizes)), np.arange(sizes.size)
        )
        spacing = spacing._replace(step=np.maximum(spacing.step, 1)).take(lender)
    moves = spacing.take(ragged.owners(sizes)).moves(np.roll(stamps, 1), stamps)
    moves[begins] = 1
    allowed = 10 * sizes + 12 if rule is None and not sparse else 1000 * sizes + 10_000
    is_broken = (np.minimum.reduceat(moves, begins) < 1) | (is_unknown & (sizes > 1))
    return spacing, moves, is_broken | (np.add.reduceat(moves, begins, dtype=float) > allowed)


def _with_gaps(stamps: np.ndarray, moves: np.ndarray, spacing: Spacing) -> np.ndarray:
    spans = np.append(moves[1:], 1)
    filled = np.repeat(stamps, spans)
    counts = ragged.ranks(spans)
    gaps = np.flatnonzero(counts)
    filled[gaps] = spacing.take(gaps).advance(filled[gaps], counts[gaps])
    return filled


def _blame(stamps: np.ndarray, keys: Keys, rule: Any, sparse: bool = False) -> tuple[int, str]:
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
    if (doubtful := (5 * gaps > widths) & (gaps > 4)).any():
        first, which = np.argmax(doubtful), "the series"
        if keys.ids is not None:
            which = f"{doubtful.sum()} of {sizes.size} series, such as {keys.ids.tolist()[first]!r}"
        warn(
            f"The spacing that was inferred leaves many gaps in {which}: "
            f"{gaps[first]:,} of {widths[first]:,} times have no row. {_ADVICE}."
        )
