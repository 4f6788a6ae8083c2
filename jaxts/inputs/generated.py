"""Regressors that are functions of a series' position: outliers and Fourier terms.

A panel keeps only their definitions, as a (series, slot) array of `TERM`, and computes their
columns when a kernel needs them. So they go on past the data, and take no room.
"""

import re
from collections.abc import Sequence
from typing import Annotated

import numpy as np

from jaxts.estimation.outliers import PERSISTENCE, Kind

#: `start` is an outlier's position in its series' window, or where a Fourier term's angle is 0.
TERM = np.dtype([("kind", "i1"), ("start", "i8"), ("period", "f8"), ("harmonic", "i4")])
#: The kinds beside those of `Kind`. These numbers are stored in saved fits.
UNUSED, SINE, COSINE = -1, 3, 4
#: The names that these regressors get, which the caller's own may not have.
OUTLIER_NAME = re.compile(r"outlier\d+|(additive|level_shift|temporary_change)\[.*\]")
FOURIER_NAME = re.compile(r"outlier\d+|(sin|cos)\d+\[[\d.]+\]")
# Searches are compiled for these numbers of slots. Up to 12 fit in the shared kernels.
_SLOT_COUNTS = (0, 4, 12, 28, 60, 124)

Terms = Annotated[np.ndarray, "... slot"]


def unused(*shape: int) -> Terms:
    terms = np.zeros(shape, TERM)
    terms["kind"] = UNUSED
    return terms


def outlier_terms(kinds: np.ndarray, starts: np.ndarray) -> Terms:
    terms = np.zeros(kinds.size, TERM)
    terms["kind"], terms["start"] = kinds, starts
    return terms


def is_used(terms: Terms) -> np.ndarray:
    return terms["kind"] != UNUSED


def is_fourier(terms: Terms) -> np.ndarray:
    return terms["kind"] >= SINE


def is_outlier(terms: Terms) -> np.ndarray:
    return is_used(terms) & ~is_fourier(terms)


def slot_count(terms: int) -> int:
    """The number of slots in which a series with so many terms is fitted."""
    return next((count for count in _SLOT_COUNTS if count >= terms), terms)


def stacked(rows: Sequence[Terms], slots: int) -> Terms:
    """Each series' terms, and then unused slots."""
    terms = unused(len(rows), slots)
    for target, row in zip(terms, rows, strict=True):
        target[: row.size] = row
    return terms


def shifted(terms: Terms, first: np.ndarray) -> Terms:
    """The same terms, for windows that begin at these positions of the old ones."""
    terms = terms.copy()
    terms["start"] -= first[:, None] * is_used(terms)
    return terms


def columns(
    terms: Terms, positions: Annotated[np.ndarray, "series time"]
) -> Annotated[np.ndarray, "series time slot"]:
    """The regressors' values. Those of unused slots are zero."""
    result = np.zeros((*positions.shape, terms.shape[1]))
    for slot, own in enumerate(terms.T):
        for kind in np.unique(own["kind"][is_used(own)]).tolist():
            series = np.flatnonzero(own["kind"] == kind)
            term = own[series, None]
            elapsed = positions[series] - term["start"]
            if kind < SINE:
                values = np.where(elapsed >= 0, PERSISTENCE[kind] ** np.maximum(elapsed, 0), 0)
            else:
                turns = elapsed * term["harmonic"] % term["period"] / term["period"]
                values = (np.sin if kind == SINE else np.cos)(2 * np.pi * turns)
            result[series, :, slot] = values
    return result


def slot_names(slots: int) -> tuple[str, ...]:
    """Names for slots that hold a different term for each series."""
    return tuple(f"outlier{slot + 1}" for slot in range(slots))


def fourier_name(term: np.void) -> str:
    """Such as sin2[168]."""
    wave = "sin" if term["kind"] == SINE else "cos"
    return f"{wave}{term['harmonic']}[{term['period']:.15g}]"


def outlier_name(term: np.void, time: str) -> str:
    """Such as level_shift[1899]."""
    return f"{Kind(term['kind']).name.lower()}[{time}]"


def periods_of(terms: Terms) -> list[float]:
    """The periods of one series' Fourier terms. Whole ones are integers."""
    periods = np.unique(terms["period"][is_fourier(terms)]).tolist()
    return [int(x) if x.is_integer() else x for x in periods]
