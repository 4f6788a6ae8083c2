"""The results that describe a series: moments, correlations, spectra and memory."""

from typing import Any

import numpy as np

from jaxts.inputs.labelling import Axis, numbered_axis, tidy
from jaxts.results.records import Record, Tabular, record, static
from jaxts.results.views import Grid, Summary


@record
class Description(Record):
    """Moments, with t ratios and two-sided p-values for each being zero.

    `kurtosis` is the excess over 3. The tests take the values as independent.
    """

    mean: Any
    std: Any
    minimum: Any
    maximum: Any
    skewness: Any
    kurtosis: Any
    nobs: Any
    mean_t: Any
    mean_pvalue: Any
    skewness_t: Any
    skewness_pvalue: Any
    kurtosis_t: Any
    kurtosis_pvalue: Any


@record
class Correlogram(Tabular):
    """Autocorrelations from lag 1, on the last axis.

    Attributes:
        acf: The autocorrelations.
        stderr: Their standard error under white noise.
        bartlett: Their standard error if all those at this lag and later are zero.
        tvalue: `acf / bartlett`.
        q: The Ljung-Box statistic up to each lag.
        pvalue: Its p-value.
        pairs: How many pairs of values each lag rests on. Gaps take some away.
    """

    acf: Any
    stderr: Any
    bartlett: Any
    tvalue: Any
    q: Any
    pvalue: Any
    pairs: Any

    def _columns(self) -> dict[str, Any]:
        # With no gaps, the pairs say nothing that the length does not.
        gaps = self._panel is not None and self._panel.gaps.any()
        return {name: x for name, x in super()._columns().items() if gaps or name != "pairs"}

    def _axis(self) -> Axis:
        return self._numbered("lag", 1)


@record
class Periodogram(Tabular):
    """Ordinates at the Fourier frequencies in (0, pi], in radians. Shorter series end in NaN."""

    frequency: Any
    power: Any

    def _axis(self) -> Axis:
        return self._numbered("harmonic", 1)


@record
class MemoryEstimate(Record):
    """A semiparametric estimate of the fractional order.

    Attributes:
        d: The estimate.
        stderr: Its asymptotic standard error.
        frequencies: How many Fourier frequencies it rests on.
        method: What was run.
    """

    d: Any
    stderr: Any
    frequencies: Any
    method: str = static()

    def _title(self) -> str:
        return f"{self.method} estimate of d"


@record
class EACF(Record):
    """Extended autocorrelations.

    Attributes:
        values: Indexed `[..., p, q]`.
        significant: Whether each is at least 2 / sqrt(n - p - q - 1) in size.
    """

    values: Any
    significant: Any
    _order: Any

    @property
    def order(self) -> Any:
        """The suggested (p, q): the corner of the triangle of zeros. For a batch, two arrays."""
        if isinstance(self._order, np.ndarray) and self._order.ndim == 1:
            return tuple(self._order.tolist())
        return self._order[..., 0], self._order[..., 1]

    @property
    def symbols(self) -> np.ndarray:
        """The simplified table: "X" where significant, else "O"."""
        return np.where(self.significant, "X", "O")

    def to_frame(self) -> Any:
        """A tidy frame with a row for each series, p and q."""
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


def order_grid(table: np.ndarray) -> Grid:
    """A table with p down and q across."""
    return Grid(
        ["p \\ q", *map(str, range(table.shape[1]))], [[p, *row] for p, row in enumerate(table)]
    )


def order_tally(p: Any, q: Any) -> Grid:
    """How many series have each of the commonest orders."""
    orders, counts = np.unique(
        np.column_stack([np.ravel(p), np.ravel(q)]), axis=0, return_counts=True
    )
    commonest = np.argsort(-counts, kind="stable")[:10]
    return Grid(
        ["(p, q)", "series"], [[str(tuple(orders[i].tolist())), counts[i]] for i in commonest]
    )
