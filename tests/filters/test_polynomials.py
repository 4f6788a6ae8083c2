import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

from jaxts.backend import on_numpy
from jaxts.filters.autocovariances import causal_part, from_partials
from jaxts.filters.polynomials import convolve
from tests.oracles import arma_autocovariance


def test_a_product_by_the_fft_never_wraps_round():
    for length in range(1, 100):
        weights, x = np.random.default_rng(length).normal(size=(2, length))
        with on_numpy():
            assert_allclose(convolve(weights, x), np.convolve(weights, x)[:length], atol=1e-12)


@given(st.integers(0, 10**6), st.integers(1, 9))
def test_the_causal_part_gives_the_autocovariances(seed, order):
    random = np.random.default_rng(seed)
    ma = np.append(1, random.normal(size=order))
    with on_numpy():
        ar = from_partials(random.uniform(-0.8, 0.8, order))
        half = causal_part(ar, np.correlate(ma, ma, "full")[order:])
    gamma = signal.lfilter(half, ar, np.eye(1, 20)[0])
    gamma[0] *= 2
    assert_allclose(gamma, arma_autocovariance(ar, ma, 20), atol=1e-9 * gamma[0])


def test_an_unstable_polynomial_has_no_causal_part():
    for roots in ([1.1], [0.5, -1.2, 0.3], [1.5, 1.5]):
        with on_numpy():
            assert np.isnan(causal_part(np.poly(roots), np.eye(1, len(roots) + 1)[0])).all()
