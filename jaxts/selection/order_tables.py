"""Likelihoods and criteria over a grid of orders, all fitted on the largest one's kernel."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Unpack

import jax
import numpy as np

from jaxts.annotations import Data, Exog, PerSeries, TidyFrame
from jaxts.arguments import checks_keywords, optional_number, whole_number
from jaxts.estimation import covariance
from jaxts.estimation.estimates import Estimate
from jaxts.estimation.problem import Given, Plan, Solver
from jaxts.estimation.status import FIRST_FAILURE, status_labels
from jaxts.execution.progress import Progress
from jaxts.execution.scheduling import Task, check_limits, estimate
from jaxts.fitting.fit_result import Fit
from jaxts.fitting.maximum_likelihood import box_cox_power, check_long_enough
from jaxts.fitting.planning import MAX_STARTS, parameter_names
from jaxts.forecasting.combining import mix
from jaxts.forecasting.forecasts import Forecast
from jaxts.inputs.alignment import by_series
from jaxts.inputs.labelling import numbered_axis, tidy
from jaxts.inputs.notices import suppress_warnings
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions
from jaxts.models.arima import ARIMA
from jaxts.results.boxcox import Scales, transformed
from jaxts.results.failures import report_failures, with_unobserved_seasons
from jaxts.results.state import Estimates, FitState, Settings
from jaxts.results.views import Grid, Summary, Viewable
from jaxts.stats.eacf import order_grid, order_tally
from jaxts.stats.transforms import choose_scales

#: One order, or one for each series: in their order, or by id.
Orders = Data | Mapping[Any, int]


@dataclass(frozen=True, repr=False, eq=False)
class OrderTable(Viewable):
    """ARMA orders compared on one sample. Tables are indexed `[..., p, q]`.

    Attributes:
        loglik: The maximised log-likelihoods; NaN where an order could not be fitted.
        nobs: The number of terms in each.
        status: The label of each fit's `Status`.
    """

    loglik: np.ndarray
    nobs: PerSeries
    status: np.ndarray
    _counts: np.ndarray
    _panel: Panel
    #: Makes the `Fit` of a p and a q for each series.
    _fit_cells: Callable[[np.ndarray, np.ndarray], Fit]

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
    def best(self, criterion: str = "aic") -> tuple[PerSeries, PerSeries]:
        """The orders that minimise an information criterion.

        Args:
            criterion: "aic", "aicc", "bic" or "hq".

        Returns:
            (p, q). For a batch, two arrays, with -1 for failed series.
        """
        scores = self._flat_scores(criterion)
        p, q = np.unravel_index(scores.argmin(axis=1), self._counts.shape)
        usable = np.isfinite(scores).any(axis=1) | np.isin(
            self.status[..., 0, 0], ["constant", "exact fit"]
        )
        p, q = np.where(usable, p, -1), np.where(usable, q, -1)
        return (int(p[0]), int(q[0])) if self._panel.single else (p, q)

    @checks_keywords
    def fit(
        self, p: Orders | None = None, q: Orders | None = None, *, criterion: str = "aic"
    ) -> Fit:
        """The fit of one cell. An order left out is the best, and for a batch each series' own.

        Args:
            p: The AR order. For a batch, also an array as from `best`, or a mapping or a
                pandas Series by id.
            q: The MA order, likewise.
            criterion: What chooses an order that is left out, as for `best`.

        Returns:
            A `Fit`, with its standard errors.

        Examples:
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
    def portfolio(self, criterion: str = "aic", ratio: float = 10**0.5) -> PerSeries:
        """Poskitt and Tremayne's model portfolio: the best orders and their close competitors.

        Args:
            criterion: As for `best`.
            ratio: An order competes if the odds against it, exp((its score - the best
                score) / 2), are below this.

        Returns:
            A list of (p, q), best first. For a batch, a list of those.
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
        exog: Exog | None = None,
        *,
        criterion: str = "aic",
        ratio: float = 10**0.5,
        level: float | Sequence[float] = 0.95,
        point: str = "median",
    ) -> Forecast:
        """Model averaging: the `portfolio`'s forecasts, combined with weights exp(-score / 2).

        Args:
            steps: How many steps ahead.
            exog: Future regressors, as for `Fit.forecast`.
            criterion: As for `best`.
            ratio: As for `portfolio`.
            level: The intervals' coverage, or several.
            point: As for `Fit.forecast`.

        Returns:
            A `Forecast` of shape (..., step), as from `combine`.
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
            with suppress_warnings() if rank else nullcontext():
                fit = self._fit_cells(*np.divmod(cells, self._counts.shape[1]))
                members.append(fit.forecast(steps, exog, level=level, point=point))
            weight = np.where(rank < sizes, odds[series, cells], rank == 0)
            weights.append(weight if self._panel.single else weight[:, None])
        return mix(members, weights)

    def to_frame(self) -> TidyFrame:
        """A tidy frame with a row for each series, p and q."""
        p, q = np.indices(self._counts.shape)
        columns = {"q": np.tile(q.ravel(), len(self._panel)), "loglik": self.loglik}
        columns |= {name: self._scores(name) for name in covariance.CRITERIA}
        columns["status"] = self.status
        return tidy(self._panel, columns, numbered_axis(self._panel, "p", p.ravel()))

    def summary(self) -> Summary:
        blocks: list[str | Grid] = []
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
        return covariance.criterion(
            name, self.loglik, self._counts, np.asarray(self.nobs)[..., None, None]
        )

    def _flat_scores(self, name: str) -> np.ndarray:
        scores = self._scores(name).reshape(len(self._panel), -1)
        return np.where(np.isnan(scores), np.inf, scores)


@checks_keywords
def order_table(
    y: Data,
    max_p: int,
    max_q: int,
    *,
    d: int = 0,
    seasonal: tuple[int, int, int, int] | None = None,
    trend: str | None = None,
    exog: Exog | None = None,
    starts: int | None = None,
    transform: str | float | None = None,
    progress: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> OrderTable:
    """Fit ARIMA(p, d, q) by exact likelihood for every p and q up to the limits.

    All are fitted to one sample, and each also starts from the better of the two
    models with one term fewer, so the likelihood never falls when a term is added.

    Args:
        y: The data, in any form that `fit` takes.
        max_p: The largest AR order.
        max_q: The largest MA order.
        d: The number of differences.
        seasonal: A seasonal part (P, D, Q, s) that every model has.
        trend: As for `ARIMA`.
        exog: Regressors, as for `fit`.
        starts: How many starts for each order, as for `fit`.
        transform: As for `fit`. The likelihoods are those of the transformed series.
        progress: Whether to show a bar.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        An `OrderTable`. Its `loglik`, `aic`, `aicc`, `bic` and `hq` are (..., p, q), and it
        can pick, fit and forecast from the best orders.

    Examples:
        >>> import jaxts as jt
        >>> jt.order_table(jt.datasets.nile()["volume"], 1, 1).best("bic")
        (1, 1)
    """
    max_p, max_q = whole_number("max_p", max_p), whole_number("max_q", max_q)
    if seasonal is not None and not all(isinstance(x, int | np.integer) for x in seasonal):
        raise TypeError(f"seasonal must be four whole numbers here, but is {seasonal!r}.")
    model = ARIMA((max_p, d, max_q), seasonal, trend)
    panel = read(y, exog, frame)
    starts = optional_number("starts", starts, 1, MAX_STARTS)
    plan = nesting_plan(model, panel.regressors, starts=starts)
    least = plan.least_points(held=max_p + max_q)
    check_limits(model, "exact", panel)
    check_long_enough(panel, least)
    settings = Settings(power=box_cox_power(transform))
    absorbs_shift = model.differences.order or "mean" in model.layout.trend_names
    scales = choose_scales(panel, settings.power, model.period, bool(absorbs_shift))
    modelled = transformed(panel, scales.transform(panel, settings.power))
    grid = fit_in_order(plan, modelled, max_p, max_q, progress)
    terms = *model.layout.trend_names, *panel.regressors
    report_failures(panel, grid.status[:, 0, 0], least, terms, grid.culprit[:, 0, 0])
    counts = np.indices((max_p + 1, max_q + 1)).sum(axis=0) + plan.parameters - max_p - max_q
    columns = grid.loglik, grid.nobs[:, 0, 0], status_labels(grid.status)
    loglik, nobs, status = (x[0] if panel.single else x for x in columns)
    fit_cells = partial(_fit_cells, model, panel, settings, scales, grid.coordinates)
    return OrderTable(loglik, nobs, status, counts, panel, fit_cells)


def _fit_cells(
    largest: ARIMA,
    panel: Panel,
    settings: Settings,
    scales: Scales,
    coordinates: np.ndarray,
    p: np.ndarray,
    q: np.ndarray,
) -> Fit:
    """Each series' fit at the maximum that the table found, this time with its covariance."""
    plan = replace(nesting_plan(largest, panel.regressors, starts=1), cov=settings.cov)
    active = active_terms(plan, ar=p, ma=q)
    given = warm_start(coordinates[np.arange(len(panel)), p, q], active)
    modelled = transformed(panel, scales.transform(panel, settings.power))
    (result,) = estimate([Task(plan, modelled, given)])
    least = plan.least_points(held=int(np.sum(~active[0])))
    terms = *largest.layout.trend_names, *panel.regressors
    status = with_unobserved_seasons(result.status, panel, [largest])
    report_failures(panel, status, least, terms, result.culprit)
    orders, choice = np.unique(np.column_stack([p, q]), axis=0, return_inverse=True)
    d, seasonal, trend = largest.order[1], largest.seasonal, largest.trend
    models = tuple(ARIMA((ar, d, ma), seasonal, trend) for ar, ma in orders.tolist())
    state = FitState(
        panel,
        models,
        choice.ravel() if len(models) > 1 else None,
        largest.names(panel.regressors),
        Estimates.of(result)._replace(**scales._asdict()),
        settings,
    )
    return Fit(state.without_unused_names())


def fit_in_order(
    plan: Plan, panel: Panel, max_p: int, max_q: int, progress: bool | None
) -> Estimate:
    """Estimates as (series, p, q, ...), fitted in order of p + q."""
    count = len(panel)
    size = plan.model.layout.dynamic_size
    shape = (max_p + 1, max_q + 1)
    # A border of failures on the low side gives every order two parents.
    loglik = np.full((count, max_p + 2, max_q + 2), -np.inf)
    coordinates = np.zeros((*loglik.shape, size))
    bare = replace(panel, labels=None)
    cells = []
    with Progress(count * shape[0] * shape[1], progress, unit="fits") as bar:
        for total in range(max_p + max_q + 1):
            orders = np.arange(max(0, total - max_q), min(total, max_p) + 1)
            series = np.repeat(np.arange(count), orders.size)
            p = np.tile(orders, count)
            q = total - p
            fewer_ar = loglik[series, p, q + 1] >= loglik[series, p + 1, q]
            parents = np.where(
                fewer_ar[:, None], coordinates[series, p, q + 1], coordinates[series, p + 1, q]
            )
            given = warm_start(parents, active_terms(plan, ar=p, ma=q))
            (result,) = estimate([Task(plan, bare.take(series), given)])
            fitted = (result.status < FIRST_FAILURE) & np.isfinite(result.loglik)
            loglik[series, p + 1, q + 1] = np.where(fitted, result.loglik, -np.inf)
            coordinates[series, p + 1, q + 1] = result.coordinates
            cells.append((np.ravel_multi_index((series, p, q), (count, *shape)), result))
            bar.add(series.size)
    order = np.argsort(np.concatenate([places for places, _ in cells]))

    def arrange(*leaves: np.ndarray) -> np.ndarray:
        return np.concatenate(leaves)[order].reshape(count, *shape, *leaves[0].shape[1:])

    return jax.tree.map(arrange, *(result for _, result in cells))


def nesting_plan(
    model: ARIMA, regressors: tuple[str, ...], width: int | None = None, **options: Any
) -> Plan:
    """A plan whose one kernel fits every order inside `model`, from a warm start."""
    parameter_names(model, regressors)
    width = model.layout.dynamic_size if width is None else min(width, model.layout.dynamic_size)
    # Few orders use all of so many directions, and one at a time is quicker to compile.
    solver = Solver(init=True, sequential_derivatives=width >= 5, **options)
    return Plan(model, len(regressors), width=width, cov=None, solver=solver)


def active_terms(plan: Plan, **orders: np.ndarray) -> Annotated[np.ndarray, "fit parameter"]:
    """Which of the nesting model's parameters each fit keeps, given orders such as `ar=p`."""
    active = np.ones((orders["ar"].size, plan.parameters), bool)
    for block, where in plan.model.layout.block_slices():
        if block.field in orders:
            active[:, where] = np.arange(block.size) < orders[block.field][:, None]
    return active


def warm_start(coordinates: np.ndarray, active: np.ndarray) -> Given:
    """The start at an earlier fit's coordinates."""
    return Given(np.zeros(active.shape), active, coordinates)
