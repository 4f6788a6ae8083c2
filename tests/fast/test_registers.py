import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from jaxts.fast import two_pass
from tests.backend.reductions import DISORDERS

pytestmark = pytest.mark.usefixtures("x64")

VALUES = np.random.default_rng(0).normal(size=200)


def smoothed(values, length):
    def step(state, row, impulse):
        return 0.99 * state[0] + row[0], 0.99 * state[1] + impulse

    return two_pass.fold(step, (jnp.zeros(()), jnp.zeros(())), values[None], jnp.asarray(length))


def test_steps_run_in_order_up_to_the_length():
    run, expected = jax.jit(smoothed), signal.lfilter([1], [1, -0.99], VALUES)
    assert_allclose(run(VALUES, 0), [0, 0])
    for length in (1, 63, 64, 65, 200):
        assert_allclose(run(VALUES, length), [expected[length - 1], 0.99 ** (length - 1)])


@pytest.mark.parametrize("reduce", DISORDERS)
def test_a_reduction_out_of_order_gives_way_to_a_loop(monkeypatch, reduce):
    monkeypatch.setattr(jax.lax, "reduce", reduce)
    found = jax.jit(lambda length: smoothed(VALUES, length))(100)
    assert_allclose(found, [signal.lfilter([1], [1, -0.99], VALUES)[99], 0.99**99])


def test_a_reduction_in_order_is_trusted():
    def run(length):
        start = jnp.zeros(()), jnp.zeros(())
        return two_pass._by_reduction(lambda state, *_: state, start, VALUES[None], length)[1]

    assert jax.lax.map(run, np.array([0, 1, 63, 64, 65, 200])).all()


def test_it_refuses_a_derivative():
    with pytest.raises(NotImplementedError, match="out of order"):
        jax.jacfwd(smoothed)(VALUES, 100)
