import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxts as jt
from tests.compilations import compilations
from tests.oracles import arma_series

AR1, ARMA11 = jt.ARIMA((1, 0, 0)), jt.ARIMA((1, 0, 1))
AIRLINE = jt.ARIMA((0, 1, 1), (0, 1, 1, 12))
Y = 10 + arma_series(0, 120, [0.7])


def numbers(text, label):
    """Those on the line that starts with the label."""
    (line,) = [line for line in str(text).splitlines() if line.startswith(label)]
    return [float(x) for x in re.findall(r"(?<=[ <])-?\d[\d.e+-]*", line[len(label) :])]


def test_summaries():
    text = jt.fit(ARMA11, Y).summary()
    for part in (
        "y = mean + u,  (1 - ar1 B) u = (1 + ma1 B) a",
        "Ljung-Box",
        "Jarque-Bera",
        "R²",
        "(constant)",
    ):
        assert part in text
    with pytest.warns(jt.SeriesWarning):
        batch = jt.fit(AR1, [Y, [1.0]] * 500)
    assert len(batch.summary().splitlines()) < 35 and "and 490 more" in batch.summary()


def test_names_stay_text():
    name = "<img src=x>$a$\x1b[0m"
    frame = pd.DataFrame({"ds": range(120), "y": Y, name: arma_series(1, 120)})
    with pytest.warns(jt.SeriesWarning):
        batch = jt.fit(AR1, pd.DataFrame({"good": Y, name: np.nan}))
    results = (
        jt.fit(AR1, frame, name),
        jt.fit(AR1, pd.Series(Y, name=name)),
        jt.ols(frame, name),
        batch,
        batch.forecast(1),
    )
    for result in results:
        html = result._repr_html_()
        assert "&lt;img" in html and "<img" not in html and "$a$" not in html
        assert "\x1b" not in result.summary()


def test_a_fit_at_a_prompt_shows_its_estimates():
    fit = jt.fit(ARMA11, Y)
    for name in fit.names:
        assert_allclose(numbers(repr(fit), name), [fit.coef[name], fit.stderr[name]], rtol=5e-4)
    batch = jt.fit(AR1, pd.DataFrame({"north": Y, "south": Y[::-1] ** 2}))
    assert "'north'" in repr(batch) and f"{batch['south'].coef['ar1']:.4f}" in repr(batch)
    assert f"<td>{fit.stderr['ma1']:.4f}</td>" in fit._repr_html_()


def test_the_residual_checks_are_scipys_and_statsmodels():
    fit = jt.fit(ARMA11, Y)
    with compilations() as seen:
        text, errors = fit.summary(), fit.standardized_residuals
        repr(fit)
    assert not seen
    assert_allclose(numbers(text, "Skewness")[0], stats.skew(errors), rtol=5e-4)
    assert_allclose(numbers(text, "Excess kurtosis")[0], stats.kurtosis(errors), rtol=5e-4)
    statistic, pvalue = sm.stats.het_arch(errors, 10)[:2]
    assert_allclose(numbers(text, "ARCH LM test with 10 lags"), [statistic, 10, pvalue], atol=1e-4)


@pytest.mark.parametrize("scale", [1e-9, 1e-4, 1e-2, 1.0, 1e5, 1e12])
def test_digits_survive_any_scale(scale):
    for result, name in ((jt.fit(AR1, Y * scale), "mean"), (jt.ols(Y * scale), "const")):
        value, error, _, _, *ends = numbers(result.summary(), name)
        expected = [result.coef[name], result.stderr[name], *result.conf_int()[name]]
        assert_allclose([value, error, *ends], expected, rtol=5e-4)


def test_an_interval_far_from_zero_keeps_its_width():
    fit = jt.fit(AR1, Y + 1e9)
    ends = numbers(fit.summary(), "mean")[-2:]
    assert_allclose(ends, fit.conf_int()["mean"], rtol=0, atol=fit.stderr["mean"] / 10)


def test_one_line_says_why_a_boundary_estimate_has_no_error():
    fixed_season = 5 * np.sin(np.arange(120) * np.pi / 6) + arma_series(2, 120).cumsum()
    fit = jt.fit(AIRLINE, fixed_season)
    assert np.isnan(fit.stderr["sma1"]) and fit.stderr["ma1"] > 0
    for text in (fit.summary(), repr(fit)):
        (line,) = [line for line in text.splitlines() if line.startswith("No stderr")]
        assert "for sma1: an MA root" in line and "profile intervals still hold" in line
