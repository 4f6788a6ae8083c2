"""The exact likelihood of a low-order ARMA model and its derivatives, in two passes in registers.

As in `parallel`, the shocks are a = e - H K v, where v holds the values before the sample.
The first pass finds the best v and the best regression. At a minimum their own changes add
nothing to the gradient, so the second pass follows one sequence of shocks. All its
derivatives are lags of a few sequences, so they need no recursion each:

    da / d ar[j] = -B^j y / ma(B),    da / d ma[j] = -B^j a / ma(B).

Their products make a Taylor polynomial, and that is what JAX differentiates.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxts.annotations import PyTree
from jaxts.fast.parallel import presample_matrices
from jaxts.fast.registers import BLOCK, Rows, blocks_for, fold
from jaxts.filters.linalg import congruence, dot, outer, sweep
from jaxts.filters.polynomials import Factor, degree, expand
from jaxts.filters.scans import Totals

Number = Array | float
#: A vector, or inside a reduction a list of its scalars.
Numbers = PyTree


class Weights(NamedTuple):
    """Vectors that make the errors of each row x: ar(B) x / ma(B), from zeros.

    The last row first loses its `regression` on the others. Its errors lose
    `lead` / ma(B), where `lead` stands at the first times.
    """

    ar: Numbers
    ma: Numbers
    lead: Numbers
    regression: Numbers


class Term(NamedTuple):
    """B^lag s / ma(B)^divisions, where s is a unit impulse, a row or that row's errors."""

    source: Literal["impulse", "row", "errors"]
    row: int = 0
    divisions: int = 0
    lag: int = 0

    def divided(self, lag: int = 0) -> Self:
        """This term over ma(B), and later by `lag`."""
        return self._replace(divisions=self.divisions + 1, lag=self.lag + lag)


Table = tuple[Sequence[Term], Sequence[Term]]
Pair = tuple[Term, Term]


class _Carry(NamedTuple):
    """The scalars that one step hands to the next. `past` has earlier values, the latest first."""

    weights: Weights
    past: dict[Term, list[Number]]
    sums: dict[Pair, Number]


def lagged_sums(
    tables: Sequence[Table], weights: Weights, rows: Array, length: Array, drop_impulse: bool
) -> list[Array]:
    """For each table, the matrix of the sums of each left term times each right term.

    `drop_impulse` compiles a second loop, which a search repays and one Hessian does not.
    """
    pairs = sorted({_pair(a, b) for table in tables for a, b in product(*table)})
    start = _start(pairs, Weights(*map(list, weights)), len(rows))
    start = jax.tree.map(lambda x: jnp.asarray(x, rows.dtype), start)
    # Steps on zeros change nothing, so some come first to make up whole blocks. Each row is
    # padded alone, so that XLA can move the copy out of a search's loop.
    padded, blocks = [jnp.pad(row, (BLOCK, 0)) for row in rows], blocks_for(length)
    first = length.astype(jnp.int32) - (blocks - 1) * BLOCK
    if drop_impulse:
        sums = _dropping_the_impulse(start, padded, first, blocks)
    else:
        sums = fold(_step, start, padded, first, blocks).sums

    stacked, places = jnp.stack(list(sums.values())), {pair: i for i, pair in enumerate(sums)}
    return [
        stacked[np.array([[places[_pair(a, b)] for b in right] for a in left], int)]
        for left, right in tables
    ]


def _dropping_the_impulse(
    start: _Carry, rows: Rows, first: Array, blocks: Array
) -> dict[Pair, Number]:
    """The sums, which leave out the unit impulse's terms once a block ends with them below eps.

    Without regressors, those terms are about half of the work.
    """

    def impulse_remains(state: tuple[Array, _Carry]) -> Array:
        done, carry = state
        recent = [x for term, past in carry.past.items() if term.source == "impulse" for x in past]
        has_faded = jnp.all(jnp.abs(jnp.array(recent)) < jnp.finfo(rows[0].dtype).eps)
        # The impulse comes in the first block.
        return (done < blocks) & ((done == 0) | ~has_faded)

    def one_block(state: tuple[Array, _Carry]) -> tuple[Array, _Carry]:
        done, carry = state
        return done + 1, fold(_step, carry, rows, first + done * BLOCK, jnp.int32(1))

    done, early = lax.while_loop(impulse_remains, one_block, (jnp.int32(0), start))
    pairs = [pair for pair in early.sums if all(term.source != "impulse" for term in pair)]
    # The lead reaches the errors only through the impulse.
    weights, needed, _ = _start(pairs, early.weights._replace(lead=[]), len(rows))
    past = {term: early.past[term][: len(own)] for term, own in needed.items()}
    late = _Carry(weights, past, {pair: early.sums[pair] for pair in pairs})
    return early.sums | fold(_step, late, rows, first + done * BLOCK, blocks - done).sums


def _pair(a: Term, b: Term) -> Pair:
    return min(a, b), max(a, b)


def _start(pairs: Sequence[Pair], weights: Weights, row_count: int) -> _Carry:
    """A step on plain numbers finds how much of the past the sums need."""
    trial = _TimeStep(jax.tree.map(lambda _: 0.0, weights), 0.0, [0.0] * row_count, {})
    trial.require(term for pair in pairs for term in pair)
    return _Carry(weights, trial.following_past(), dict.fromkeys(pairs, 0.0))


def _step(carry: _Carry, values: Sequence[Array], time: Array) -> _Carry:
    moment = _TimeStep(carry.weights, (time == BLOCK).astype(values[0].dtype), values, carry.past)
    sums = {(a, b): total + moment[a] * moment[b] for (a, b), total in carry.sums.items()}
    return _Carry(carry.weights, moment.following_past(), sums)


class _TimeStep:
    """The value of any term at one time, given the `past` of a `_Carry`."""

    def __init__(
        self,
        weights: Weights,
        impulse: Number,
        values: Sequence[Number],
        past: dict[Term, list[Number]],
    ) -> None:
        self._weights, self._values, self._past = weights, values, past
        self._now = {Term("impulse"): impulse}

    def __getitem__(self, term: Term) -> Number:
        current = term._replace(lag=0)
        if term.lag:
            earlier = self._past.setdefault(current, [])
            earlier.extend([0.0] * (term.lag - len(earlier)))
            return earlier[term.lag - 1]
        if current not in self._now:
            self._now[current] = self._compute(current)
        return self._now[current]

    def require(self, terms: Iterable[Term]) -> None:
        """Compute the terms, which makes room in the past for every lag that they read."""
        for term in terms:
            _ = self[term]

    def following_past(self) -> dict[Term, list[Number]]:
        while missing := [term for term in self._past if term not in self._now]:
            self.require(missing)
        return {term: [self[term], *earlier[:-1]] for term, earlier in self._past.items()}

    def _compute(self, term: Term) -> Number:
        ar, ma, lead, regression = self._weights
        last = term.row == len(self._values) - 1
        if term.divisions:
            return self._less(self[term._replace(divisions=term.divisions - 1)], ma, term, 1)
        if term.source == "row":
            fitted = zip(regression if last else [], self._values, strict=False)
            value = self._values[term.row]
            for weight, regressor in fitted:
                value = value - weight * regressor
            return value
        divided = Term("row", term.row).divided()
        errors = self._less(self[divided], ar, divided, 1)
        return self._less(errors, lead if last else [], Term("impulse").divided(), 0)

    def _less(self, value: Number, weights: Iterable[Array], term: Term, first_lag: int) -> Number:
        # The latest lag comes last, so that a step waits for only one product of the step before.
        for lag, weight in reversed(list(enumerate(weights, first_lag))):
            value = value - weight * self[term._replace(lag=lag)]
        return value


def residual_totals(
    ar: Sequence[Factor],
    ma: Sequence[Factor],
    rows: Array,
    length: Array,
    regression: Array | None,
    derivatives: int,
) -> tuple[Totals, Array]:
    """The totals of the last row less a regression on the others, by default the best one.

    Also returns that regression. The totals can be differentiated `derivatives` times in
    the factors and in a given regression: once, or twice if one is given. No MA root may
    be inside the circle, where H grows without bound.
    """
    size, dtype = max(degree(ar), degree(ma), 1), rows.dtype
    precision, bezout = presample_matrices(ar, ma, size, dtype)
    none = jnp.zeros(0, dtype)
    given = none if regression is None else regression
    weights = Weights(-expand(ar, dtype)[1:], expand(ma, dtype)[1:], none, given)
    anchor, still_precision, still_bezout = lax.stop_gradient((weights, precision, bezout))

    unknown = range(len(rows) - 1 if regression is None else 0)
    terms = [*_responses(size), *(Term("errors", row) for row in (*unknown, len(rows) - 1))]
    (gram,) = lagged_sums([(terms, terms)], anchor, rows, length, drop_impulse=derivatives == 1)
    extra = len(terms) - size
    basis = jnp.pad(still_bezout, (0, extra)) + np.diag(np.arange(len(terms)) >= size).astype(dtype)
    normal = congruence(basis.T, gram) + jnp.pad(still_precision, (0, extra))
    swept, _ = sweep(normal, len(terms) - 1)
    presample, best = swept[-1, :size], jnp.append(anchor.regression, swept[-1, size:-1])

    anchor = anchor._replace(lead=dot(still_bezout, presample), regression=best)
    squares, response_change = _expansions(anchor, given.size, rows, length, derivatives)

    def objective(presample: Array) -> Array:
        moved = jnp.concatenate(weights._replace(lead=dot(bezout, presample)))
        change = moved - jnp.concatenate(anchor)[: moved.size]
        return squares(change) + dot(presample, dot(precision, presample))

    if derivatives == 2:
        # The best presample moves with the weights, and one Newton step follows it.
        presample += dot(swept[:size, :size], jax.grad(objective)(presample)) / 2
    response_gram = gram[:size, :size] + response_change(weights.ma - anchor.ma)
    information = precision + congruence(bezout.T, response_gram)
    logdet = jnp.log(_determinant(information) / _determinant(precision))
    return Totals(objective(presample)[None, None], logdet, length.astype(dtype)), best


def _responses(size: int) -> list[Term]:
    """The columns of H."""
    return [Term("impulse").divided(lag) for lag in range(size)]


def _expansions(
    anchor: Weights, regressors: int, rows: Array, length: Array, derivatives: int
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """a'a for a change in the weights, and the change in H'H for one in the MA weights."""
    p, q, size, last = anchor.ar.size, anchor.ma.size, anchor.lead.size, len(rows) - 1

    def by_lag(terms: Sequence[Term], lags: int) -> list[Term]:
        return [term.divided(lag) for term in terms for lag in range(1, lags + 1)]

    shocks, responses = [Term("errors", last)], _responses(size)
    # Minus the shocks' derivative in each weight, and the responses' in each MA weight.
    first_terms = [*by_lag([Term("row", last)], p), *by_lag(shocks, q), *responses]
    first_terms += [Term("errors", row) for row in range(regressors)]
    response_terms = by_lag(responses, q)
    tables = [(shocks, shocks + first_terms), (responses, response_terms)]
    if derivatives == 2:
        crossed = by_lag([Term("row", row) for row in range(regressors)], p)
        tables += [(first_terms, first_terms), (shocks, by_lag(first_terms, q) + crossed)]
        tables += [(response_terms, response_terms), (responses, by_lag(response_terms, q))]
    linear, response_sums, *second = lagged_sums(
        tables, anchor, rows, length, drop_impulse=derivatives == 1
    )

    def squares(change: Array) -> Array:
        total = linear[0, 0] - 2 * dot(linear[0, 1:], change)
        if derivatives == 1:
            return total
        ar, ma, _, regression = jnp.split(change, np.cumsum([p, q, size]))
        pairs = jnp.append(outer(change, ma), outer(regression, ar))
        return total + dot(change, dot(second[0], change)) + 2 * dot(second[1][0], pairs)

    def response_change(ma: Array) -> Array:
        half = -dot(response_sums.reshape(size, size, q), ma)
        if derivatives == 2:
            both = second[2].reshape(size, q, size, q).swapaxes(1, 2)
            half += dot(dot(both / 2 + second[3].reshape(both.shape), ma), ma)
        return half + half.T

    return squares, response_change


def _determinant(matrix: Array) -> Array:
    """That of a small positive definite matrix, by elimination."""
    pivot, row = matrix[0, 0], matrix[0, 1:]
    if not row.size:
        return pivot
    return pivot * _determinant(matrix[1:, 1:] - outer(row, row) / pivot)
