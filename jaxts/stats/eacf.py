"""Tsay and Tiao's extended autocorrelation function."""

from dataclasses import replace
from typing import Annotated, Unpack

import numpy as np
from jax import Array

from jaxts.annotations import Floats, PerSeries, Scalar, Series, TidyFrame
from jaxts.arguments import checks_keywords, whole_number
from jaxts.backend import lax, matmul, xp
from jaxts.filters.linalg import dot
from jaxts.filters.polynomials import delay
from jaxts.inputs.labelling import numbered_axis, tidy
from jaxts.inputs.tables import FrameOptions
from jaxts.results.records import Record, record
from jaxts.results.views import Grid, Summary
from jaxts.stats.correlation import NO_ROWS, autoregressions
from jaxts.stats.missing import all_or_nothing, centre, mean_value, rows_lost, unit_scale
from jaxts.stats.statistic import DataOrFit, Needs, Outcome, Statistic, compute
from jaxts.stats.transforms import lagged_columns


@record
class EACF(Record):
    """Extended autocorrelations.

    Attributes:
        values: Indexed `[..., p, q]`.
        significant: Whether each is at least 2 / sqrt(n - p - q - 1) in size.
    """

    values: Annotated[Floats, "... p q"]
    significant: PerSeries
    _order: PerSeries

    @property
    def order(self) -> tuple[PerSeries, ...]:
        """The suggested (p, q): the corner of the triangle of zeros. For a batch, two arrays."""
        if isinstance(self._order, np.ndarray) and self._order.ndim == 1:
            return tuple(self._order.tolist())
        return self._order[..., 0], self._order[..., 1]

    @property
    def symbols(self) -> np.ndarray:
        """The simplified table: "X" where significant, else "O"."""
        return np.where(self.significant, "X", "O")

    def to_frame(self) -> TidyFrame:
        """The table in long form.

        Returns:
            A tidy frame with a row for each series, p and q, which holds "eacf" and "symbol".

        Examples:
            >>> import jaxts as jt
            >>> jt.eacf(jt.datasets.nile()["volume"], 2, 3).to_frame().shape
            (12, 4)
        """
        owner = self._owner()
        p, q = np.indices(np.shape(self.values)[-2:])
        columns = {
            "q": np.tile(q.ravel(), len(owner)),
            "eacf": np.asarray(self.values),
            "symbol": self.symbols,
        }
        return tidy(owner, columns, numbered_axis(owner, "p", p.ravel()))

    def summary(self) -> Summary:
        title = "Extended autocorrelations"
        if self._batch_shape():
            return Summary.of(f"{title}: {len(self._owner()):,} series", order_tally(*self.order))
        numbers = np.char.mod("%.2f", np.asarray(self.values))
        p, q = self.order
        return Summary.of(
            title, order_grid(numbers), order_grid(self.symbols), f"Suggested order: ARMA({p},{q})."
        )

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.values)[:-2]


@checks_keywords
def eacf(y: DataOrFit, max_p: int = 7, max_q: int = 13, **frame: Unpack[FrameOptions]) -> EACF:
    """Tsay and Tiao's extended autocorrelation function (EACF), which suggests an ARMA order.

    The table of an ARMA(p, q) has a triangle of zeros, "O", whose corner is at (p, q).

    Args:
        y: The data, or a fit or a regression for its residuals.
        max_p: The largest AR order, up to 40.
        max_q: The largest MA order, up to 40.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `values` and their X/O `symbols`, each (..., max_p + 1, max_q + 1), and the
        suggested `order`.

    Examples:
        >>> import jaxts as jt
        >>> table = jt.eacf(jt.datasets.nile()["volume"], max_p=2, max_q=3)
        >>> print(table.symbols)
        [['X' 'X' 'X' 'X']
         ['X' 'O' 'O' 'O']
         ['X' 'X' 'O' 'O']]
        >>> table.order
        (1, 1)
    """
    max_p, max_q = whole_number("max_p", max_p, most=40), whole_number("max_q", max_q, most=40)
    title = f"the EACF to order ({max_p}, {max_q})"
    needs = Needs(2 * (max_p + max_q + 2), gaps=True)
    options = {"max_p": max_p, "max_q": max_q}
    statistic = Statistic(
        _extended_acf, title, needs, options, undefined=NO_ROWS, columns=needs.least
    )
    tables, panel = compute(statistic, y, frame)
    return replace(tables, _panel=panel)


def _extended_acf(y: Series, max_p: int, max_q: int) -> Outcome:
    """Entry (p, q) is the lag q + 1 autocorrelation left by an AR(p) iterated q + 1 times."""
    y = unit_scale(y - mean_value(y))
    coefficients = autoregressions(y, max_p + max_q + 1, constant=False)
    polynomials = xp.pad(-coefficients, ((0, 0), (1, 0)), constant_values=1)
    past = xp.column_stack([y, lagged_columns(y, max_p)])
    inside = xp.arange(max_p + 1) <= xp.arange(max_p + 1)[:, None]
    usable = xp.cumsum(xp.isnan(past.T), axis=0) == 0

    def iterate(polynomials: Array, lag: Array) -> tuple[Array, Array]:
        # Each order takes the next one's polynomial, with the top lag cancelled by its own.
        top = xp.diagonal(polynomials, 1)
        ratio = xp.roll(top, -1) / top
        polynomials = xp.roll(polynomials, -1, axis=0) - ratio[:, None] * delay(polynomials, 1)
        weights = xp.concatenate(
            [xp.eye(1, max_p + 1, dtype=y.dtype), polynomials[:max_p, : max_p + 1]]
        )
        filtered = matmul(xp.where(inside, weights, 0), xp.nan_to_num(past.T))
        return polynomials, lax.map(
            lambda w: _autocorrelation(w, lag), xp.where(usable, filtered, xp.nan)
        )

    values = all_or_nothing(lax.scan(iterate, polynomials, xp.arange(1, max_q + 2))[1].T)
    count = centre(y)[1]
    rows = count - np.indices(values.shape).sum(axis=0).astype(y.dtype) - 1
    tables = EACF(values, xp.abs(values) >= 2 / xp.sqrt(rows), _vertex(values, count))
    return Outcome(tables, rows_lost(y, max_p + max_q + 1))


def _autocorrelation(w: Series, lag: Array) -> Scalar:
    paired = ~xp.isnan(w + xp.roll(w, lag)) & (xp.arange(w.size) >= lag)
    w, count = centre(w)
    gamma = dot(w, xp.where(paired, xp.roll(w, lag), 0)) / (paired.sum() + lag).astype(w.dtype)
    return gamma * count / dot(w, w)


def _vertex(values: Annotated[Array, "p q"], count: Scalar) -> Array:
    """The corner whose triangle of zeros costs least.

    An entry costs what its squared t ratio exceeds 4 by, and counts for less the further
    it is from the corner, since some of so many are large by chance. Each term of the
    model costs 4. These weights found the true order most often on simulated series.
    """
    p, q = np.indices(values.shape)
    down, across = p - p[..., None, None], q - q[..., None, None]
    weights = np.where((down >= 0) & (across >= down), 0.3 ** np.abs(across), 0)
    excess = xp.clip(count * values**2 - 4, 0, 30)
    penalty = 4 * (p + q).astype(values.dtype)
    cost = xp.sum(weights.astype(values.dtype) * excess, axis=(2, 3)) + penalty
    return xp.stack(xp.unravel_index(xp.argmin(cost), values.shape))


def order_grid(table: np.ndarray) -> Grid:
    """A table with p down and q across."""
    return Grid(
        ["p \\ q", *map(str, range(table.shape[1]))], [[p, *row] for p, row in enumerate(table)]
    )


def order_tally(p: PerSeries, q: PerSeries) -> Grid:
    """How many series have each of the commonest orders."""
    orders, counts = np.unique(
        np.column_stack([np.ravel(p), np.ravel(q)]), axis=0, return_counts=True
    )
    commonest = np.argsort(-counts, kind="stable")[:10]
    return Grid(
        ["(p, q)", "series"], [[str(tuple(orders[i].tolist())), counts[i]] for i in commonest]
    )
