"""Scores of the value at risk and the expected shortfall, and the formulas of coverage tests."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from jax import Array

from jaxts.annotations import Floats, TidyFrame
from jaxts.backend import lax, lifetime, on_numpy, special, xp
from jaxts.forecasting.accuracy import average
from jaxts.forecasting.past_origins import in_blocks, regressors_after
from jaxts.inputs.labelling import Axis, tidy
from jaxts.inputs.panel import Panel
from jaxts.models.family import Family
from jaxts.precision import in_callers_precision
from jaxts.pure.risk import Measure, by_series, require_plain, standard_tail
from jaxts.results.state import FitState
from jaxts.results.views import (
    MAX_LISTED,
    Grid,
    Summary,
    Viewable,
    columns_grid,
    probability,
    quantile_grid,
)
from jaxts.stats.hypothesis_tests import Test, chi2_tail


@dataclass(frozen=True, repr=False, eq=False)
class RiskBacktest(Viewable):
    """The risk at past origins, indexed `[..., origin]`, beside what happened.

    The scores skip the origins that have no forecast or no outcome, and are one for each series.

    Attributes:
        origins: For each origin, the position of the first value that it did not see.
        actual: The sum of the values that followed.
        var: The value at risk, as a positive loss.
        es: The expected shortfall.
    """

    origins: np.ndarray
    actual: np.ndarray
    var: np.ndarray
    es: np.ndarray
    _measure: Measure
    _panel: Panel
    _axis: Axis

    @property
    def level(self) -> float:
        """The probability of a loss no greater than `var`."""
        return self._measure.level

    @property
    def misses(self) -> np.ndarray:
        """1 where the loss passed the value at risk, 0 where it did not, and else NaN."""
        return np.where(np.isnan(self.actual + self.var), np.nan, -self.actual > self.var)

    @property
    def miss_rate(self) -> Floats:
        """The share of misses, which should be 1 - `level`."""
        return self._average(self.misses)

    @property
    def shortfall_ratio(self) -> Floats:
        """Over the misses, the mean of the loss over its expected shortfall. It should be 1."""
        with on_numpy():
            return self._average(np.where(self.misses == 1, -self.actual / self.es, np.nan))

    @property
    def quantile_loss(self) -> Floats:
        """The mean pinball loss of the value at risk. Lower is better."""
        return self._average((1 - self.level - self.misses) * (self.actual + self.var))

    @property
    def joint_loss(self) -> Floats:
        """Patton, Ziegel and Chen's FZ0 loss of both measures, on average. Lower is better.

        It is NaN if an expected shortfall is not a loss.
        """
        with on_numpy():
            excess = self.misses * (-self.actual - self.var) / (1 - self.level)
            return self._average((excess + self.var) / self.es + np.log(self.es) - 1, self.misses)

    def to_frame(self) -> TidyFrame:
        """A tidy frame with a row for each series and origin, at the last time that it sums."""
        columns = {"origin": self.origins, "actual": self.actual, "var": self.var, "es": self.es}
        return tidy(self._panel, columns | {"miss": self.misses}, self._axis)

    def summary(self) -> Summary:
        misses, share = self.misses, 1 - self.level
        scored = (~np.isnan(misses)).sum(axis=-1)
        columns = {"origins": scored, "misses": (misses == 1).sum(axis=-1)}
        columns |= {"expected": share * scored, "shortfall ratio": self.shortfall_ratio}
        columns |= {"quantile loss": self.quantile_loss, "joint loss": self.joint_loss}
        tests = {"Kupiec p": unconditional_coverage, "Christoffersen p": conditional_coverage}
        with on_numpy():
            found = {name: test(misses, share).pvalue for name, test in tests.items()}
        title, note = f"Backtest of risk at {self._measure}", ""
        if self._overlaps:
            found, note = {}, "The sums overlap, so their misses are not tested."
        if len(self._panel) > MAX_LISTED:
            return Summary.of(title, quantile_grid(columns | found), note)
        shown = {name: np.ravel(x) for name, x in columns.items()}
        shown["expected"] = np.char.mod("%.1f", shown["expected"])
        shown |= {name: np.array([*map(probability, np.ravel(x))]) for name, x in found.items()}
        if self._panel.single:
            return Summary.of(title, Grid([], [[name, x[0]] for name, x in shown.items()]), note)
        return Summary.of(title, columns_grid({"series": self._panel.ids, **shown}), note)

    @property
    def _overlaps(self) -> bool:
        return bool((np.diff(self.origins) < self._measure.steps).any())

    def _average(self, values: np.ndarray, scored: np.ndarray | None = None) -> Floats:
        """Over the origins at which `scored`, or else the value, is known."""
        with on_numpy():
            known = ~np.isnan(values if scored is None else scored)
            return np.asarray(average(values, known, -1))[()]


def risk_at_origins(
    state: FitState, mean: np.ndarray, stderr: np.ndarray, measure: Measure, key: Array | int
) -> tuple[np.ndarray, np.ndarray]:
    """The value at risk and the shortfall, in the shape of the first step's mean and stderr."""
    require_plain(state)
    found, seen, method = np.full((2, mean.size), np.nan), state.panel, state.settings.method
    usable = np.flatnonzero(~np.isnan(mean.ravel()))
    measure.check_residuals(seen.counts[usable] - state.models[0].startup(method), "origins")
    if measure.shocks == "model" and measure.steps == 1:
        for group in state.take(usable).groups(share=False):
            rows = usable[group.indices]
            # Most origins share their estimates with others.
            vectors = state.estimates.values[np.ix_(rows, group.columns)]
            vectors, places = np.unique(vectors, axis=0, return_inverse=True)
            tails = in_callers_precision(lifetime.jit(_tails, group.model, measure.level), vectors)
            found[:, rows] = -(
                mean.ravel()[rows] + tails.T[:, places.ravel()] * stderr.ravel()[rows]
            )
    else:
        # A simulation starts at the last value seen, which a gap can put before the origin.
        usable = usable[(seen.widths == seen.ends)[usable]]
        for rows in in_blocks(usable, seen.widths[usable]):
            part = state.take(rows)
            future = part.panel.rows_ahead(
                regressors_after(part.panel, measure.steps), measure.steps
            )
            found[:, rows] = by_series(part, future, measure, key)
    return found[0].reshape(mean.shape), found[1].reshape(mean.shape)


def _tails(model: Family, level: float, vectors: Array) -> Array:
    return lax.map(lambda x: xp.stack(standard_tail(model, model.unflatten(x), level)), vectors)


def unconditional_coverage(misses: Annotated[np.ndarray, "... origin"], share: float) -> Test:
    """Whether the misses, along the last axis, come at this rate."""
    ones, zeros = (xp.sum(misses == value, axis=-1) for value in (1, 0))
    stated = ones * xp.log(share) + zeros * xp.log1p(-share)
    return _chi2_test(2 * (_bernoulli_loglik(ones, zeros) - stated), ones + zeros, 1)


def independence(misses: Annotated[np.ndarray, "... origin"]) -> Test:
    """Whether a miss is as likely after a miss as after none."""

    def count(before: int, after: int) -> Array:
        return xp.sum((misses[..., :-1] == before) & (misses[..., 1:] == after), axis=-1)

    n00, n01, n10, n11 = count(0, 0), count(0, 1), count(1, 0), count(1, 1)
    markov = _bernoulli_loglik(n01, n00) + _bernoulli_loglik(n11, n10)
    pooled = _bernoulli_loglik(n01 + n11, n00 + n10)
    return _chi2_test(2 * (markov - pooled), n00 + n01 + n10 + n11, 1)


def conditional_coverage(misses: Annotated[np.ndarray, "... origin"], share: float) -> Test:
    """Both at once: the test of conditional coverage."""
    rate = unconditional_coverage(misses, share)
    return _chi2_test(rate.statistic + independence(misses).statistic, rate.nobs, 2)


def _bernoulli_loglik(ones: Array, zeros: Array) -> Array:
    """The log-likelihood at its maximum, where the rate is that observed."""
    total = xp.maximum(ones + zeros, 1)
    return special.xlogy(ones, ones / total) + special.xlogy(zeros, zeros / total)


def _chi2_test(statistic: Array, nobs: Array, df: int) -> Test:
    statistic = xp.where(nobs > 0, xp.maximum(statistic, 0), xp.nan)
    return Test(statistic, chi2_tail(statistic, df), nobs, df=xp.full_like(statistic, df))
