"""The detector for known dynamics, against dense Gaussian algebra and the smoother."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import jaxts as jt
from jaxts.estimation.outliers import Precision, find_outliers, outlier_columns, strongest_patch
from tests.oracles import arma_autocovariance, arma_series, polynomials, with_gaps

N = 60
TIME = np.arange(N)
CASES = [
    (jt.ARIMA((1, 0, 1), trend="n"), {"ar": [0.6], "ma": [0.3]}),
    (jt.ARIMA((0, 1, 1), (0, 1, 1, 4)), {"ma": [-0.4], "sma": [-0.6]}),
]


def dense_precision(model, params):
    ar, ma, delta = polynomials(model, params)
    size = N - delta.size + 1
    differences = linalg.convolution_matrix(delta, N, "valid")
    covariance = linalg.toeplitz(arma_autocovariance(ar, ma, size)[:size])
    return differences.T @ np.linalg.solve(covariance, differences)


@pytest.mark.parametrize(("model", "values"), CASES)
def test_the_precision_is_the_inverse_covariance(model, values):
    params = model.params(**values)
    precision, dense = Precision.of(model, params, N), dense_precision(model, params)
    scale = dense[0, 0] / precision.times(np.eye(N))[0, 0]
    assert_allclose(scale * precision.times(np.eye(N)), dense, atol=1e-7)
    shapes = outlier_columns(np.arange(3), np.zeros(3, int), TIME)
    for kind, squares in enumerate(precision.of_shapes(shapes)):
        x = outlier_columns(np.full(N, kind), TIME, TIME)
        assert_allclose(scale * squares, np.diag(x @ dense @ x.T), atol=1e-7)


@pytest.mark.parametrize(("model", "values"), CASES)
def test_sizes_are_by_generalised_least_squares_and_gaps_by_the_smoother(model, values):
    params, gaps = model.params(**values), [7, 8, 33]
    shapes = np.array([TIME == 15, TIME >= 25, (TIME >= 45) * 0.7 ** (TIME - 45.0)])
    ar, ma, delta = polynomials(model, params)
    clean = arma_series(0, N, -ar[1:], ma[1:])
    clean = np.linalg.solve(linalg.convolution_matrix(delta, N)[:N], clean)
    y = with_gaps(clean + 15 * shapes.sum(axis=0), *gaps)
    df = N - len(gaps) - delta.size + 1
    found = find_outliers(y, np.zeros((0, N)), Precision.of(model, params, N), df, 4.0, 10)
    assert (found.times.tolist(), found.kinds.tolist()) == ([15, 25, 45], [0, 1, 2])

    q, x, filled = dense_precision(model, params), np.vstack([shapes, np.eye(N)[gaps]]), y.copy()
    filled[gaps] = 0
    cov = np.linalg.inv(x @ q @ x.T)
    coef = cov @ x @ q @ filled
    rest = filled - coef @ x
    assert_allclose(found.sizes, coef[:3], rtol=1e-6)
    stderr = np.sqrt(np.diag(cov) * (rest @ q @ rest) / (df - 3))
    assert_allclose(found.tvalues, (coef / stderr)[:3], rtol=1e-6)
    assert_allclose(found.filled[gaps], -coef[3:], rtol=1e-6)

    # Any fit with these dynamics smooths alike, and this one needs no kernel for gaps.
    held = {f"{name}1": x[0] for name, x in values.items()}
    smoothed = jt.fit(model, clean, fixed=held).apply(y - found.effect(TIME)).smooth().mean
    assert_allclose(found.filled, smoothed + found.effect(TIME), atol=1e-6)


@pytest.mark.parametrize(("model", "values"), CASES)
def test_a_patch_has_the_size_and_t_of_generalised_least_squares(model, values):
    params, x = model.params(**values), 1.0 * ((TIME >= 30) & (TIME < 35))
    y, dense = arma_series(0, N) - 12 * x, dense_precision(model, params)
    times, size, tvalue = strongest_patch(y, np.ones(N, bool), Precision.of(model, params, N), 50)
    expected = x @ dense @ y / (x @ dense @ x)
    variance = (y - expected * x) @ dense @ (y - expected * x) / 49
    assert times.tolist() == [30, 35]
    assert_allclose(
        [size, tvalue], expected * np.array([1, np.sqrt(x @ dense @ x / variance)]), 1e-6
    )
