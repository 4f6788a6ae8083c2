"""A structural model's likelihood as that of a moving average, at a cost linear in its order.

Differences remove the diffuse states, and leave a moving average whose autocovariances are linear
in the variances. `Exact` needs only those.
"""

from functools import cache

import numpy as np

from jaxts.annotations import ParamTree
from jaxts.backend import on_numpy, xp
from jaxts.filters.arma import Exact
from jaxts.filters.linalg import dot
from jaxts.filters.polynomials import expand
from jaxts.filters.scans import Recursion
from jaxts.models.sample import Sample
from jaxts.models.structural import Structural


def longest_series(model: Structural) -> int:
    """With variances of zero, the differences' condition is the length to twice their number."""
    return 1_536 if model.slope else 200_000


def reduced_recursion(model: Structural, params: ParamTree, sample: Sample) -> Recursion:
    """For a complete sample of a model that has `unit_roots`."""
    assert model.unit_roots is not None
    variances = model.variances(params)
    gamma = dot(xp.asarray(_autocovariances(model), variances.dtype), variances)
    state = xp.zeros((len(sample.columns), gamma.size - 1), gamma.dtype)
    start = Exact(None, gamma[1:], gamma[1:], gamma[0], state, None)
    return sample.recursion(start, model.unit_roots)


@cache
def _autocovariances(model: Structural) -> np.ndarray:
    """(lag, variance): those of the differences, if that variance is 1 and the others 0."""
    assert model.unit_roots is not None
    dtype, columns = np.dtype(float), []
    with on_numpy():
        polynomial = expand(model.unit_roots.factors(dtype), dtype)
        size = polynomial.size
        for unit in xp.eye(model.layout.dynamic_size):
            system = model.system(model.layout.dynamics(unit), None)
            # The responses to each entry's shock, and to the noise.
            shocks, responses = xp.sqrt(system.shock_covariance), [xp.zeros(size - 1)]
            for _ in range(size - 1):
                responses.append(system.observe(shocks))
                shocks = system.transition(shocks)
            paths = np.vstack([np.transpose(responses), unit[0] * np.eye(1, size)])
            weights = [np.convolve(polynomial, path)[:size] for path in paths]
            columns.append(np.sum([np.correlate(x, x, "full")[size - 1 :] for x in weights], 0))
    return np.transpose(columns)
