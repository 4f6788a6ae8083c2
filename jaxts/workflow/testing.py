"""Hypothesis tests. Each takes one series or a batch, and works under `jit` and `vmap`.

A fit or a regression stands for its residuals.
"""

from collections.abc import Callable
from typing import Any, Unpack

import jax

from jaxts.arguments import one_of, whole_number
from jaxts.inputs.reading import check_keywords
from jaxts.inputs.tables import FrameOptions
from jaxts.results import evaluation
from jaxts.results.descriptions import Description
from jaxts.results.evaluation import Statistic
from jaxts.results.fit import Fit
from jaxts.results.hypothesis_tests import TestResult
from jaxts.results.regression import Regression
from jaxts.results.residuals import estimated_dynamics
from jaxts.stats import accuracy, diagnostics, unit_roots
from jaxts.stats.guard import Needs
from jaxts.workflow.identification import MAX_REGRESSION_LAGS
from jaxts.workflow.lifting import compute, take_pair

_TREND_WORDS = {"n": "no constant", "c": "a constant", "ct": "a constant and a trend"}


def ljung_box(y: Any, lags: int, ddof: int = 0, **frame: Unpack[FrameOptions]) -> TestResult:
    """Test for autocorrelation with Q = n (n + 2) sum of r[k]^2 / (n - k).

    The degrees of freedom are `lags - ddof`, less a fit's estimated ARMA
    coefficients. With none left there is no p-value.
    """
    return _portmanteau(y, lags, ddof, True, frame)


def box_pierce(y: Any, lags: int, ddof: int = 0, **frame: Unpack[FrameOptions]) -> TestResult:
    """Test for autocorrelation with Q = n sum of r[k]^2. Otherwise as `ljung_box`."""
    return _portmanteau(y, lags, ddof, False, frame)


def godfrey(
    y: Any, lags: int, x: Any = None, trend: str = "c", **frame: Unpack[FrameOptions]
) -> TestResult:
    """Godfrey's LM test for correlated residuals, which holds with lagged values as regressors.

    Pass a `Fit`, or the arguments of `ols`. The statistic is n R² from regressing the
    residuals on their own lags and on the regressors, which for a fit are the
    residuals' derivatives.
    """
    lags = whole_number("lags", lags, 1, MAX_REGRESSION_LAGS)
    title, null = (
        f"Godfrey LM test with {lags} lags",
        f"no residual autocorrelation up to lag {lags}",
    )
    if isinstance(y, Regression) and x is None and len(y.names) > len(trend.strip("n")):
        raise TypeError("This test needs the regressors too: pass x= as it was passed to ols.")
    if not isinstance(y, Fit):
        one_of("trend", trend, tuple(_TREND_WORDS))
        options = {"lags": lags, "trend": trend}
        statistic = Statistic(
            diagnostics.godfrey, title, Needs(lags + 3, gaps=True), options, ("exog",)
        )
        return TestResult.of(*compute(statistic, y, frame, x), title, null)
    check_keywords(frame)
    state = y._state
    if state.estimates.nobs.max() <= lags + len(state.names):
        raise ValueError(
            f"Cannot compute {title}: the fit has only {state.estimates.nobs.max()} residuals."
        )
    free = state.free().astype(float)
    test = state.apply(
        diagnostics.godfrey_of_model,
        lambda g: [free[g.indices][:, g.columns]],
        portable=False,
        lags=lags,
    )
    return TestResult.of(jax.tree.map(state.shaped, test), state.panel, title, null)


def durbin_watson(y: Any, **frame: Unpack[FrameOptions]) -> TestResult:
    """The Durbin-Watson statistic of residuals: near 2 with no first-order autocorrelation."""
    remark = "The p-value is two-sided and for large samples with no lagged values as regressors."
    test, panel = compute(evaluation.DURBIN_WATSON, y, frame)
    return TestResult.of(
        test, panel, evaluation.DURBIN_WATSON.title, "no autocorrelation at lag 1", remark
    )


def jarque_bera(y: Any, **frame: Unpack[FrameOptions]) -> TestResult:
    """Test normality by skewness and kurtosis."""
    test, panel = compute(evaluation.JARQUE_BERA, y, frame)
    return TestResult.of(
        test, panel, evaluation.JARQUE_BERA.title, "the values are normally distributed"
    )


def describe(y: Any, **frame: Unpack[FrameOptions]) -> Description:
    """The mean, spread, skewness and excess kurtosis, with a test of each being zero."""
    numbers, panel = compute(
        Statistic(diagnostics.describe, "the moments", Needs(2, gaps=True)), y, frame
    )
    return Description(*numbers, _panel=panel)


def adf(
    y: Any,
    lags: int | None = None,
    trend: str = "c",
    *,
    criterion: str = "aic",
    max_lags: int | None = None,
    **frame: Unpack[FrameOptions],
) -> TestResult:
    """The augmented Dickey-Fuller test, with MacKinnon's p-value and critical values.

    Args:
        y: The data.
        lags: How many lagged differences; 0 gives the plain Dickey-Fuller test. By
            default they are chosen, with every candidate scored on the same rows.
        trend: "n" for no constant, "c" for one, or "ct" for a linear trend too.
        criterion: "aic" or "bic", to choose the lags by.
        max_lags: The most to consider; by default 12 (n / 100)^(1/4), rounded up.
    """
    one_of("trend", trend, tuple(_TREND_WORDS))
    one_of("criterion", criterion, ("aic", "bic"))
    lags, max_lags = (
        _optional("lags", lags, MAX_REGRESSION_LAGS),
        _optional("max_lags", max_lags, MAX_REGRESSION_LAGS),
    )
    title = f"{'' if lags == 0 else 'Augmented '}Dickey-Fuller test with {_TREND_WORDS[trend]}"
    title += (
        f" and lags by {criterion.upper()}" if lags is None else f" and {lags} lags" * (lags > 0)
    )
    needs = Needs(
        2 * ((max_lags if lags is None else lags) or 0) + 2 * unit_roots.trend_size(trend) + 3
    )
    options = {"lags": lags, "trend": trend, "criterion": criterion, "max_lags": max_lags}
    # Least squares holds a few copies of the lags, which are about 20 if they are chosen.
    columns = 4 * (2 + ((max_lags or 20) if lags is None else lags))
    statistic = Statistic(unit_roots.adf, title, needs, options, columns=columns)
    test, panel = compute(statistic, y, frame)
    return TestResult.of(test, panel, title, "the series has a unit root")


def phillips_perron(
    y: Any, lags: int | None = None, trend: str = "c", **frame: Unpack[FrameOptions]
) -> TestResult:
    """The Phillips-Perron t test. By default the Bartlett window has 12 (n / 100)^(1/4) lags."""
    one_of("trend", trend, tuple(_TREND_WORDS))
    lags, title = _optional("lags", lags), f"Phillips-Perron test with {_TREND_WORDS[trend]}"
    needs = Needs(max((lags or 0) + 2, 10))
    test, panel = compute(
        Statistic(unit_roots.phillips_perron, title, needs, {"lags": lags, "trend": trend}),
        y,
        frame,
    )
    return TestResult.of(test, panel, title, "the series has a unit root")


def kpss(
    y: Any, lags: int | None = None, trend: str = "c", **frame: Unpack[FrameOptions]
) -> TestResult:
    """The KPSS test, whose null is stationarity about a level ("c") or a line ("ct").

    By default the Bartlett window is Hobijn, Franses and Ooms'. The p-value is
    interpolated in the published table, so it stops at 0.01 and at 0.10.
    """
    one_of("trend", trend, ("c", "ct"))
    lags, title = _optional("lags", lags), f"KPSS test with {_TREND_WORDS[trend]}"
    needs, cause = Needs(max((lags or 0) + 1, 4)), "the trend fits the series exactly"
    statistic = Statistic(
        unit_roots.kpss, title, needs, {"lags": lags, "trend": trend}, undefined=cause
    )
    null = f"the series is stationary about a {'level' if trend == 'c' else 'line'}"
    return TestResult.of(
        *compute(statistic, y, frame), title, null, "p-values stop at 0.01 and at 0.10."
    )


def diebold_mariano(
    errors: Any,
    other_errors: Any,
    horizon: int = 1,
    *,
    loss: str | Callable[[Any], Any] = "squared",
    alternative: str = "two-sided",
    **frame: Unpack[FrameOptions],
) -> TestResult:
    """Test two forecasts for equal accuracy, with the small-sample correction.

    A negative statistic favours the first.

    Args:
        errors: The first forecast's errors, in order of origin.
        other_errors: The second's.
        horizon: How many origins ahead the forecasts reach, which decides their overlap.
        loss: "squared", "absolute" or a JAX function of the errors.
        alternative: "two-sided", or that the first's loss is "less" or "greater".
    """
    one_of("alternative", alternative, ("two-sided", "less", "greater"))
    title, null = (
        f"Diebold-Mariano test ({alternative})",
        "the two forecasts have equal expected loss",
    )
    pair = take_pair(errors, other_errors, frame)
    return _compare(
        accuracy.diebold_mariano, title, null, pair, horizon, loss, alternative=alternative
    )


def giacomini_white(
    errors: Any,
    other_errors: Any,
    horizon: int = 1,
    *,
    loss: str | Callable[[Any], Any] = "squared",
    **frame: Unpack[FrameOptions],
) -> TestResult:
    """Test whether the last known loss difference predicts which forecast will do better.

    It assumes rolling windows. The arguments are as for `diebold_mariano`.
    """
    null = "the two forecasts have equal expected loss, given the last loss difference"
    pair = take_pair(errors, other_errors, frame)
    return _compare(accuracy.giacomini_white, "Giacomini-White test", null, pair, horizon, loss)


def _portmanteau(y: Any, lags: int, ddof: int, ljung: bool, frame: Any) -> TestResult:
    lags, fitted = whole_number("lags", lags, 1), whole_number("ddof", ddof)
    extra = fitted + estimated_dynamics(y._state) if isinstance(y, Fit) else fitted
    test, panel = compute(evaluation.portmanteau(lags, ljung), y, frame, extra=extra)
    return evaluation.portmanteau_result(test, panel, lags, ljung)


def _compare(
    function: Any, title: str, null: str, pair: Any, horizon: int, loss: Any, **options: str
) -> TestResult:
    if not callable(loss):
        one_of("loss", loss, ("squared", "absolute"))
    horizon = whole_number("horizon", horizon, 1)
    needs = Needs(horizon + 2, gaps=True, constant=True)
    cause = "the losses differ by a constant, or share too few times"
    statistic = Statistic(
        function, title, needs, {"horizon": horizon, "loss": loss, **options}, ("pair",), (), cause
    )
    return TestResult.of(*compute(statistic, pair, {}), title, null)


def _optional(name: str, value: Any, most: int | None = None) -> int | None:
    return None if value is None else whole_number(name, value, most=most)
