"""The manual's recipes for the defaults of R give R's numbers."""

import numpy as np
from numpy.testing import assert_allclose

import jaxts as jt

NILE = np.asarray(jt.datasets.nile()["volume"], float)


def test_tests(r):
    code = """t <- 1:100; c(
        PP.test(y)$statistic, adf.test(y)$statistic, kpss.test(y)$statistic,
        Box.test(y)$statistic, bgtest(y ~ t)$statistic
    )"""
    found = [
        jt.phillips_perron(NILE, 3, "ct"),
        jt.adf(NILE, 4, "ct"),
        jt.kpss(NILE, 4),
        jt.box_pierce(NILE, 1),
        jt.godfrey(jt.ols(NILE, trend="ct"), 1),
    ]
    expected = r(code, ["tseries", "lmtest"], y=NILE)
    assert_allclose([test.statistic for test in found], expected, rtol=1e-5)


def test_regression_and_spectrum(r):
    code = """t <- 1:100; m <- lm(y ~ t); c(
        NeweyWest(m, 4, prewhite = FALSE, adjust = TRUE), AIC(m),
        predict(m, data.frame(t = 101), interval = "prediction"),
        spec.pgram(y, taper = 0, detrend = FALSE, fast = FALSE, plot = FALSE)$spec
    )"""
    line = jt.ols(NILE, trend="ct")
    ahead, robust = line.predict(1), jt.ols(NILE, trend="ct", cov="hac")
    found = [robust.cov.ravel(), line.aic, ahead.mean, ahead.lower, ahead.upper]
    found.append(2 * np.pi * jt.periodogram(NILE).power)
    assert_allclose(np.hstack(found), r(code, ["sandwich"], y=NILE), rtol=1e-8)


def test_variances_and_likelihoods(r):
    code = """c(
        ar(y)$var.pred, arima(y, c(2, 0, 0), method = "CSS")$loglik, Arima(y, c(1, 0, 1))$sigma2,
        forecast(Arima(y[91:100], model = Arima(y, c(1, 0, 1))), 1)$mean
    )"""
    conditional = jt.fit(jt.ARIMA((2, 0, 0)), NILE, method="conditional", cov=None)
    exact = jt.fit(jt.ARIMA((1, 0, 1)), NILE)
    found = [
        jt.fit_ar(NILE).sigma2 * 100 / 97,
        conditional.loglik * 100 / conditional.nobs,
        exact.sigma2 * 100 / 97,
        *exact.apply(NILE[90:]).forecast(1).mean,
    ]
    assert_allclose(found, r(code, ["forecast"], y=NILE), rtol=2e-4)
