"""The order in which one series' candidate models are tried.

A search is a generator. It yields the candidates that it wants fitted, with the
one whose estimates they should start from, and is sent their scores. That lets the
searches of a whole batch advance together.
"""

import math
from collections.abc import Generator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

MAX_CANDIDATES = 94


class Candidate(NamedTuple):
    p: int
    q: int
    P: int
    Q: int
    #: 1 for a mean or a drift, else 0.
    constant: int


class Limits(NamedTuple):
    """The largest candidate, and the most coefficients that any may have."""

    largest: Candidate
    total: int

    def allow(self, candidate: Candidate) -> bool:
        inside = all(0 <= x <= most for x, most in zip(candidate, self.largest, strict=True))
        return inside and sum(candidate[:4]) <= self.total


Search = Generator[list[tuple[Candidate, Candidate | None]], list[float], None]

_MOVES = [(-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)]


def stepwise(limits: Limits) -> Search:
    """Hyndman and Khandakar's search: move to the first neighbour that scores better."""
    top = limits.largest
    openings = [(0, 0, 0, 0), (2, 2, 1, 1), (1, 0, 1, 0), (0, 1, 0, 1)]
    first = [Candidate(*map(min, (*orders, 1), top)) for orders in openings]
    first = [c for c in dict.fromkeys([*first, Candidate(0, 0, 0, 0, 0)]) if limits.allow(c)]
    scores = dict(zip(first, (yield [(candidate, None) for candidate in first]), strict=True))
    while len(scores) < MAX_CANDIDATES:
        best = min(scores, key=scores.__getitem__)
        untried = [c for c in _neighbours(best, limits) if c not in scores]
        if not untried or math.isinf(scores[best]):
            return
        (scores[untried[0]],) = yield [(untried[0], best)]


def exhaustive(limits: Limits) -> Search:
    """Every candidate, smaller ones first, each from the best of those just inside it."""
    everything = [Candidate(*x) for x in product(*(range(most + 1) for most in limits.largest))]
    scores: dict[Candidate, float] = {}

    def parent(candidate: Candidate) -> Candidate | None:
        inside = (
            candidate._replace(**{name: x - 1})
            for name, x in zip("pqPQ", candidate[:4], strict=True)
        )
        return min((c for c in inside if c in scores), key=scores.__getitem__, default=None)

    for total in range(min(limits.total, sum(limits.largest[:4])) + 1):
        level = [candidate for candidate in everything if sum(candidate[:4]) == total]
        scores |= dict(zip(level, (yield [(c, parent(c)) for c in level]), strict=True))


@lru_cache(maxsize=4096)
def _neighbours(c: Candidate, limits: Limits) -> list[Candidate]:
    seasonal = [c._replace(P=c.P + ar, Q=c.Q + ma) for ar, ma in _MOVES]
    regular = [c._replace(p=c.p + ar, q=c.q + ma) for ar, ma in _MOVES]
    return list(filter(limits.allow, [*seasonal, *regular, c._replace(constant=1 - c.constant)]))
