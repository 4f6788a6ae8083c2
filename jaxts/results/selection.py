"""The results of comparing orders."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxts.arguments import whole_number
from jaxts.estimation import criteria
from jaxts.inputs.alignment import by_series
from jaxts.inputs.labelling import numbered_axis, tidy
from jaxts.inputs.notices import hushed
from jaxts.inputs.panel import Panel
from jaxts.results.candidates import Candidates
from jaxts.results.combining import mix
from jaxts.results.descriptions import order_grid, order_tally
from jaxts.results.forecasts import Forecast
from jaxts.results.views import Summary, Viewable, columns_grid
from jaxts.spelling import checks_keywords, no_such


@dataclass(frozen=True, repr=False, eq=False)
class CandidateTable(Viewable):
    """The models that an order search tried, in the order that it tried them.

    `table[name]` is a column: the orders "p", "d", "q", "P", "D" and "Q", "constant"
    (a mean or a drift), "loglik", "score", and "reason", which is "chosen" or why not.
    """

    _candidates: Candidates
    _panel: Panel

    def __len__(self) -> int:
        return self._candidates.score.size

    def __getitem__(self, name: str) -> np.ndarray:
        columns = self._candidates.columns()
        if name not in columns:
            raise KeyError(no_such("column", name, columns))
        return columns[name].copy()

    def to_frame(self) -> Any:
        """A tidy frame with a row for each series and candidate."""
        return tidy(self._panel, self._candidates.columns(), sizes=self._candidates.sizes)

    def summary(self) -> Summary:
        ids = (
            {}
            if self._panel.single
            else {"series": np.repeat(self._panel.ids, self._candidates.sizes)}
        )
        return Summary.of(
            f"{len(self):,} candidates", columns_grid(ids | self._candidates.columns())
        )


@dataclass(frozen=True, repr=False, eq=False)
class OrderTable(Viewable):
    """ARMA orders compared on one sample. Tables are indexed `[..., p, q]`.

    Attributes:
        loglik: The maximised log-likelihoods; NaN where an order could not be fitted.
        nobs: The number of terms in each.
        status: The label of each fit's `Status`.
    """

    loglik: np.ndarray
    nobs: Any
    status: np.ndarray
    _counts: np.ndarray
    _panel: Panel
    #: Makes the `Fit` of a p and a q for each series.
    _fit_cells: Callable[[np.ndarray, np.ndarray], Any]

    @property
    def aic(self) -> np.ndarray:
        """Akaike's criterion."""
        return self._scores("aic")

    @property
    def aicc(self) -> np.ndarray:
        """AIC with the small-sample correction."""
        return self._scores("aicc")

    @property
    def bic(self) -> np.ndarray:
        """Schwarz's criterion."""
        return self._scores("bic")

    @property
    def hq(self) -> np.ndarray:
        """Hannan and Quinn's criterion."""
        return self._scores("hq")

    @checks_keywords
    def best(self, criterion: str = "aic") -> tuple[Any, Any]:
        """The (p, q) with the least score. For a batch, two arrays, with -1 for failed series."""
        scores = self._flat_scores(criterion)
        p, q = np.unravel_index(scores.argmin(axis=1), self._counts.shape)
        usable = np.isfinite(scores).any(axis=1) | np.isin(
            self.status[..., 0, 0], ["constant", "exact fit"]
        )
        p, q = np.where(usable, p, -1), np.where(usable, q, -1)
        return (int(p[0]), int(q[0])) if self._panel.single else (p, q)

    @checks_keywords
    def fit(self, p: Any = None, q: Any = None, *, criterion: str = "aic") -> Any:
        """The `Fit` of one cell, with its standard errors. An order left out is the best.

        For a batch, each series gets its own best. `p` and `q` may be arrays as from `best`, or
        mappings or pandas Series by id.

        >>> import jaxts as jt
        >>> print(jt.order_table(jt.datasets.nile()["volume"], 1, 1).fit().model)
        ARIMA(1,0,1) with mean
        """
        scores = self._flat_scores(criterion)
        cells = np.indices(self._counts.shape).reshape(2, -1)
        allowed = np.ones(scores.shape, bool)
        for name, wanted, orders in zip("pq", (p, q), cells, strict=True):
            if wanted is not None:
                allowed &= orders == self._orders(name, wanted, int(orders.max()))[:, None]
        # Where no order has a score, the smallest that is allowed shows why.
        ranks = np.where(allowed, np.minimum(scores, np.finfo(float).max), np.inf)
        return self._fit_cells(*cells[:, ranks.argmin(axis=1)])

    @checks_keywords
    def portfolio(self, criterion: str = "aic", ratio: float = 10**0.5) -> Any:
        """The best (p, q) and its close competitors, best first. For a batch, a list of those.

        An order competes if Poskitt and Tremayne's odds against it,
        exp((its score - the best score) / 2), are below `ratio`.
        """
        if not ratio > 1:
            raise ValueError(f"ratio must be greater than 1, but is {ratio}.")
        width, portfolios = self._counts.shape[1], []
        for scores in self._flat_scores(criterion):
            close = np.flatnonzero(scores < scores.min() + 2 * np.log(ratio))
            portfolios.append([divmod(int(i), width) for i in close[np.argsort(scores[close])]])
        return portfolios[0] if self._panel.single else portfolios

    @checks_keywords
    def forecast(
        self,
        steps: int,
        exog: Any = None,
        *,
        criterion: str = "aic",
        ratio: float = 10**0.5,
        level: float | Sequence[float] = 0.95,
        point: str = "median",
    ) -> Forecast:
        """The `portfolio`'s forecasts, combined with weights exp(-score / 2).

        The other options are as for `Fit.forecast`.
        """
        portfolios = self.portfolio(criterion, ratio)
        sizes = np.array([len(x) for x in ([portfolios] if self._panel.single else portfolios)])
        scores = self._flat_scores(criterion)
        series = np.arange(len(self._panel))
        ranked = np.argsort(scores, axis=1, kind="stable")
        # A series with no score, such as a constant one, has only its smallest order.
        odds = np.zeros(scores.shape)
        scored = sizes > 0
        odds[scored] = np.exp((scores[scored].min(axis=1, keepdims=True) - scores[scored]) / 2)
        members, weights = [], []
        for rank in range(max(sizes.max(), 1)):
            cells = np.where(rank < sizes, ranked[:, rank], ranked[:, 0])
            with hushed() if rank else nullcontext():
                fit = self._fit_cells(*np.divmod(cells, self._counts.shape[1]))
                members.append(fit.forecast(steps, exog, level=level, point=point))
            weight = np.where(rank < sizes, odds[series, cells], rank == 0)
            weights.append(weight if self._panel.single else weight[:, None])
        return mix(members, weights)

    def to_frame(self) -> Any:
        """A tidy frame with a row for each series, p and q."""
        p, q = np.indices(self._counts.shape)
        columns = {"q": np.tile(q.ravel(), len(self._panel)), "loglik": self.loglik}
        columns |= {name: self._scores(name) for name in criteria.CRITERIA} | {
            "status": self.status
        }
        return tidy(self._panel, columns, numbered_axis(self._panel, "p", p.ravel()))

    def summary(self) -> Summary:
        blocks: list[Any] = []
        for name in ("aic", "bic"):
            if self._panel.single:
                blocks += [
                    f"{name.upper()}, least at {self.best(name)}:",
                    order_grid(self._scores(name)),
                ]
            else:
                blocks += [f"Orders with the least {name.upper()}:", order_tally(*self.best(name))]
        size = "" if self._panel.single else f": {len(self._panel):,} series"
        return Summary.of(f"ARMA orders{size}", *blocks)

    def _orders(self, name: str, wanted: Any, most: int) -> np.ndarray:
        wanted = by_series(wanted, self._panel, name)
        if not np.ndim(wanted):
            wanted = np.full(len(self._panel), whole_number(name, wanted))
        orders = np.asarray(wanted)
        if orders.shape != (len(self._panel),) or orders.dtype.kind not in "iu":
            raise ValueError(f"{name} must be a whole number, or one for each series.")
        # `best` gives -1 for a series that failed.
        orders = np.where((orders == -1) & (self.best()[0] == -1), 0, orders)
        if (outside := orders[(orders < 0) | (orders > most)]).size:
            raise ValueError(f"The table has {name} from 0 to {most}, not {outside[0]}.")
        return orders

    def _scores(self, name: str) -> np.ndarray:
        return criteria.criterion(
            name, self.loglik, self._counts, np.asarray(self.nobs)[..., None, None]
        )

    def _flat_scores(self, name: str) -> np.ndarray:
        scores = self._scores(name).reshape(len(self._panel), -1)
        return np.where(np.isnan(scores), np.inf, scores)
