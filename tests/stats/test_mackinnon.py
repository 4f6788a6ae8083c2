"""MacKinnon's critical values against simulation, in samples so short that every term counts."""

import numpy as np
import pytest

import jaxts as jt

LEVELS = np.array([0.01, 0.05, 0.10])
_A_ROUND = 2_000


def simulated_points(length, trend, most, replications, seed=0):
    """(regressors, level): quantiles of the Dickey-Fuller t ratio, and their standard errors."""
    rng, ratios = np.random.default_rng(seed), []
    terms = np.vander(np.arange(length), len(trend.strip("n")))
    for _ in range(replications // _A_ROUND):
        walks = np.tri(length) @ rng.standard_normal((most + 1, length, _A_ROUND))
        alone = _t_ratio(walks[0, :-1], np.diff(walks[0], axis=0), terms[1:])
        residuals, ratio = _less(walks, terms), [alone]
        for _ in range(most):
            # Each turn regresses the other walks on the last.
            others, last = residuals[:-1], residuals[-1]
            residuals = others - last * (_dot(others, last) / _dot(last, last))[:, None]
            ratio.append(_t_ratio(residuals[0, :-1], np.diff(residuals[0], axis=0), terms[1:, :0]))
        ratios.append(np.array(ratio, np.float32))
    spread = np.sqrt(LEVELS * (1 - LEVELS) / replications)
    levels = [LEVELS - 3 * spread, LEVELS, LEVELS + 3 * spread]
    low, points, high = np.quantile(np.hstack(ratios), levels, axis=1)
    return points.T, (high - low).T / 6


def tabulated_points(length, trend, regressors):
    y, *x = np.random.default_rng(0).normal(size=(regressors + 1, length)).cumsum(axis=1)
    test = jt.engle_granger(y, np.transpose(x), 0, trend) if x else jt.adf(y, 0, trend)
    return np.array(list(test.critical.values()))


def _dot(left, right):
    return np.einsum("...tr,tr->...r", left, right)


def _less(values, terms):
    return values - terms @ (np.linalg.pinv(terms) @ values) if terms.size else values


def _t_ratio(level, change, terms):
    level, change = _less(level, terms), _less(change, terms)
    r = _dot(level, change) / np.sqrt(_dot(level, level) * _dot(change, change))
    return r * np.sqrt((len(level) - terms.shape[1] - 1) / (1 - r**2))


def test_the_one_percent_point_for_two_series_with_a_constant():
    # statsmodels has -33.527 for the coefficient -22.527, which moves this point by 0.019.
    points, stderr = simulated_points(25, "c", 1, 2_000_000)
    assert abs(tabulated_points(25, "c", 1)[0] - points[1, 0]) < 3 * stderr[1, 0] < 0.011


@pytest.mark.parametrize(("trend", "most"), [("n", 0), ("c", 5), ("ct", 5)])
def test_every_tabulated_point(trend, most):
    points, stderr = simulated_points(21, trend, most, 200_000)
    table = [tabulated_points(21, trend, regressors) for regressors in range(most + 1)]
    assert (np.abs(table - points) < 4 * stderr).all()
