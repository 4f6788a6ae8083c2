"""The likelihood-ratio test of two fits, one of which must be a special case of the other."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxts.annotations import Floats, Regressors, Series
from jaxts.arguments import checks_keywords
from jaxts.backend import on_numpy, xp
from jaxts.estimation.status import FIRST_FAILURE
from jaxts.filters.differencing import Differences
from jaxts.fitting.fit_result import Fit
from jaxts.fitting.joint_tests import joint_test
from jaxts.inputs import ragged
from jaxts.inputs.alignment import find_series
from jaxts.inputs.panel import Panel
from jaxts.models.arima import ARIMA
from jaxts.models.blocks import Polynomial
from jaxts.models.family import Family
from jaxts.results.failures import warn_of
from jaxts.results.state import Estimates, FitState, Settings
from jaxts.stats.hypothesis_tests import Test, TestResult, chi2_tail
from jaxts.stats.least_squares import with_trend
from jaxts.stats.regression import Regression

# A search ends within this of its maximum's log-likelihood.
_LOGLIK_TOLERANCE = 1e-4
# Why a series has no test, and what to say if it came alone.
_ADVICE = {
    "with no likelihood": "a fit is exact or has failed, so it has no likelihood",
    "with no restriction": "the second fit must estimate more parameters than the first",
    "not nested": (
        "the first model is not a special case of the second. Compare them by aic or bic"
    ),
    "at a local maximum": (
        "the full fit has the lower likelihood, so it is not at its maximum. "
        "Fit it again with more starts, or with init=restricted.coef"
    ),
}


class _Terms(NamedTuple):
    """Some parameters of a model, on the last axis. One that it lacks is held at zero."""

    values: Array
    free: Array


@checks_keywords
def likelihood_ratio(restricted: Fit | Regression, full: Fit | Regression) -> TestResult:
    """Test a model against a larger one that contains it, by twice the gain in log-likelihood.

    The two must be maximum likelihood fits, or results of `ols`, with the same data, differences,
    transform and method. The chi-squared p-value does not hold for a null on the boundary, or for
    an AR and an MA term that are added together and could cancel.

    A fit with `shared=` gets one test for the whole batch: against separate fits, or against one
    that pools those parameters or has finer `groups`. See "Many series together" in the manual.

    Args:
        restricted: The fit under the null: a smaller model, or the same one with `fixed=`.
        full: The fit that contains it.

    Returns:
        A `TestResult`, with `statistic`, `df` and `pvalue`; (series,) each for a batch of
        separate fits.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> small, large = (jt.fit(jt.ARIMA((1, 0, q)), flow) for q in (0, 1))
        >>> print(jt.likelihood_ratio(small, large).pvalue.round(3))
        0.016
    """
    small, large = _state(restricted), _state(full)
    large = in_order_of(small.panel, large)
    _check_comparable(small, large)
    if small.populations or large.populations:
        return joint_test(small, large)
    df = (large.free().sum(axis=1) - small.free().sum(axis=1)).astype(np.int32)
    logliks = small.estimates.loglik, large.estimates.loglik
    usable = np.isfinite(logliks[0] + logliks[1])
    with on_numpy():
        test: Any = _likelihood_ratio(*logliks, df, large.estimates.nobs)  # type: ignore[arg-type]
        faults = [~usable, df <= 0, ~_nested(small, large, usable), np.isnan(test.statistic)]
    reasons = np.select(faults, list(_ADVICE), "")
    untested = reasons != ""
    if untested.all():
        reason = reasons[np.argmax(usable)]
        raise ValueError(f"Cannot compute the likelihood-ratio test: {_ADVICE[reason]}.")
    warn_of(reasons[untested].tolist(), untested.size, "have NaN for the likelihood-ratio test")
    statistic, pvalue = (np.where(untested, np.nan, x) for x in test[:2])
    test = jax.tree.map(small.shaped, test._replace(statistic=statistic, pvalue=pvalue))
    return TestResult.of(test, small.panel, "Likelihood-ratio test", "the restricted model holds")


def _likelihood_ratio(restricted: Array, full: Array, df: Array, nobs: Array) -> Test:
    """Twice the gain in log-likelihood. It is NaN for a loss, which no maximum can have."""
    gain = full - restricted
    statistic = xp.where(gain >= -_LOGLIK_TOLERANCE, 2 * xp.maximum(gain, 0), xp.nan)
    return Test(statistic, chi2_tail(statistic, df), nobs, df=df)


def _state(result: Fit | Regression) -> FitState:
    if isinstance(result, Regression):
        return _as_white_noise_fit(result)
    if not isinstance(result, Fit):
        raise TypeError(f"likelihood_ratio takes two fits, not a {type(result).__name__}.")
    if result._state.populations is None:
        result._state.settings.require_maximum("The likelihood-ratio test")
    return result._state


def _as_white_noise_fit(regression: Regression) -> FitState:
    """Least squares is the maximum likelihood of a regression with ARIMA(0,0,0) errors."""
    panel = regression._panel
    if panel is None or regression.ar.shape[-1] or panel.regressors != regression._regressors:
        raise TypeError(
            "Of regressions, likelihood_ratio takes only those of ols on NumPy data or frames. "
            "Use wald."
        )
    model = ARIMA((0, 0, 0), trend=regression._trend)
    used = panel.with_values(np.where(np.isnan(regression._residuals), np.nan, panel.flat()))
    values = np.column_stack([np.atleast_2d(regression.params), np.ravel(regression.sigma2)])
    loglik = np.ravel(np.where(regression.r2 < 1, regression.loglik, np.nan))
    status = np.where(np.isfinite(loglik), 0, FIRST_FAILURE)
    estimates = Estimates(values, None, loglik, np.ravel(regression.nobs), status)
    # A regressor of ols may have a parameter's name.
    used = replace(used, regressors=tuple(f"x{i}" for i in range(len(panel.regressors))))
    return FitState(used, (model,), None, model.names(used.regressors), estimates, Settings())


def in_order_of(panel: Panel, state: FitState) -> FitState:
    if len(panel) != len(state.panel):
        raise ValueError(f"The fits' data differ: {len(panel)} series and {len(state.panel)}.")
    if panel.single or (places := find_series(panel, state.panel)) is None:
        return state
    if places.min() < 0:
        name = panel.name(int(np.argmin(places)))
        raise ValueError(f"The fits' data differ: only one has the series {name}.")
    return state.take(places)


def _check_comparable(small: FitState, large: FitState) -> None:
    if small.settings.method != large.settings.method:
        raise refusal("methods")
    fitted = check_same_data(small, large)
    for first, second in _model_pairs(small, large, fitted):
        if small.models[first].differences != large.models[second].differences:
            raise refusal("differences")
    if (small.estimates.nobs != large.estimates.nobs)[fitted].any():
        raise refusal(
            "start-up values",
            " Give both one hold_back, or use the full model with fixed= for both.",
        )


def check_same_data(first: FitState, second: FitState) -> np.ndarray:
    """Raise unless they are the same, on the same scale. Gives the series that both fitted."""
    if (first.powers != second.powers).any() or (first.transform is None) != (
        second.transform is None
    ):
        raise refusal("transforms", " Give them the same transform=, as a number or none.")
    fitted = np.maximum(first.estimates.status, second.estimates.status) < FIRST_FAILURE
    one, other = (state.panel.take(np.flatnonzero(fitted)) for state in (first, second))
    ours, theirs = (ragged.gather(x.values, x.begins + x.leads, x.lengths) for x in (one, other))
    if (one.lengths != other.lengths).any() or not np.array_equal(ours, theirs, equal_nan=True):
        raise refusal("data", " Fit both to the same values, with NaN in the same rows.")
    return fitted


def refusal(what: str, advice: str = "") -> ValueError:
    return ValueError(f"The fits' {what} differ, so their likelihoods do not compare.{advice}")


def _model_pairs(small: FitState, large: FitState, chosen: np.ndarray) -> set[tuple[int, int]]:
    places = (state.model_places[chosen].tolist() for state in (small, large))
    return set(zip(*places, strict=True))


def _nested(small: FitState, large: FitState, usable: np.ndarray) -> np.ndarray:
    """For each series, whether the large model can take the small one's every value."""
    models = *small.models, *large.models
    dynamic = {name for model in models for block in model.layout.blocks for name in block.names}
    names = sorted(dynamic | {name for model in models for name in model.layout.scale_names})
    nested = np.array(_keeps_restrictions(_terms(small, names), _terms(large, names)))
    # Only in lag polynomials does a name always mean the same, and its absence a zero.
    variances = {type(model) for model in models if model.variance_changes}
    has_one_form = all(model.has_arma_form for model in models) and len(variances) < 2
    if not has_one_form and len(set(models)) > 1:
        raise ValueError(
            f"Nothing says whether {small.models[0]} is a special case of {large.models[0]}. "
            "Fit the larger model twice, with fixed= for the restriction."
        )
    for first, second in _model_pairs(small, large, usable):
        periods = {block.field: block.period for block in _polynomials(large, second)}
        if any(periods.get(x.field, x.period) != x.period for x in _polynomials(small, first)):
            nested[(small.model_places == first) & (large.model_places == second)] = False
    # Regressors are told apart by their values, since a name such as x1 says nothing.
    names = sorted({*small.names, *large.names} - {*names})
    by_name = _keeps_restrictions(_terms(small, names), _terms(large, names))
    undecided = ~np.asarray(by_name) | (not _shares_regressors(small.panel, large.panel))
    for index in np.flatnonzero(nested & usable & undecided).tolist():
        nested[index] = _regression_nested(small, large, index)
    return nested


def _keeps_restrictions(restricted: _Terms, full: _Terms) -> Array:
    """Whether every parameter that the full model holds is held at that value in the other."""
    same = ~restricted.free & (restricted.values == full.values)
    return (full.free | same).all(axis=-1)


def _polynomials(state: FitState, place: int) -> tuple[Polynomial, ...]:
    return state.models[place].polynomials(-1) + state.models[place].polynomials(1)


def _terms(state: FitState, names: list[str]) -> _Terms:
    absent = len(state.names)
    columns = [state.names.index(name) if name in state.names else absent for name in names]
    tables = (np.pad(x, ((0, 0), (0, 1))) for x in (state.estimates.values, state.free()))
    return _Terms._make(table[:, columns] for table in tables)


def _shares_regressors(small: Panel, large: Panel) -> bool:
    """Whether the large panel has each of the small one's regressors, under the same name."""
    if not set(small.regressors) <= set(large.regressors):
        return False

    def column(panel: Panel, name: str) -> np.ndarray:
        values = panel.regressor(panel.regressors.index(name))
        return ragged.gather(values, ragged.offsets(panel.widths) + panel.leads, panel.lengths)

    return all(
        np.array_equal(column(small, name), column(large, name), equal_nan=True)
        for name in small.regressors
    )


def _regression_nested(small: FitState, large: FitState, index: int) -> bool:
    parts = []
    for state in (small, large):
        one = state.take(np.array([index]), single=True)
        model = one.models[0]
        block = one.panel.block(np.zeros(1, int), 1, one.panel.lengths[0])
        y, exog = jax.tree.map(lambda rows: rows[0], block)
        terms = _Terms._make(
            x[0, model.layout.regression] for x in (one.estimates.values, one.free())
        )
        parts.append(_split_regression(model, y, exog, terms))
    (own, own_held), (columns, held) = parts
    others = np.column_stack([own, own_held - held])
    return bool(_spans(columns, others, y, model.differences))


def _split_regression(
    model: Family, y: Series, exog: Regressors | None, coefficients: _Terms
) -> tuple[Array, Array]:
    """The columns (time, k) whose coefficients are estimated, and the sum of the other terms."""
    x = with_trend(y, model.layout.split_exog(exog)[0], model.layout.trend)
    held = xp.where(coefficients.free, 0, coefficients.values)
    return xp.where(coefficients.free, x, 0), x @ held


def _spans(columns: Array, others: Floats, y: Series, differences: Differences) -> Array:
    """Whether `others` are combinations of `columns`, after differences, where y is observed."""
    both = xp.where(xp.isnan(y), xp.nan, xp.column_stack([columns, others]).T)
    both = differences.apply(both)[:, differences.order :].T
    both = xp.where(xp.isnan(both).any(axis=1, keepdims=True), 0, both)
    sizes = xp.linalg.norm(both, axis=0)
    basis, targets = xp.split(both / xp.where(sizes > 0, sizes, 1), [columns.shape[1]], axis=1)
    rest = targets - basis @ (xp.linalg.pinv(basis) @ targets)
    return (xp.linalg.norm(rest, axis=0) < 1e-6).all()
