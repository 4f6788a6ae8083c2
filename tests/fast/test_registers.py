import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from jaxts.fast import registers
from tests.backend.reductions import DISORDERS

pytestmark = pytest.mark.usefixtures("x64")

VALUES = np.random.default_rng(0).normal(size=200)


def smoothed(values, blocks):
    def step(state, row, time):
        return 0.99 * state[0] + row[0], 0.99 * state[1] + (time == 3).astype(float)

    zero = jnp.zeros(())
    return registers.fold(step, (zero, zero), [values], jnp.int32(3), jnp.int32(blocks))


def expected(blocks):
    return signal.lfilter([1], [1, -0.99], VALUES[3:])[64 * blocks - 1], 0.99 ** (64 * blocks - 1)


def test_steps_run_in_order_for_so_many_blocks():
    found = jax.jit(jax.vmap(smoothed, (None, 0)))(VALUES, np.arange(4))
    assert_allclose(np.transpose(found), [(0, 0), *map(expected, (1, 2, 3))])


@pytest.mark.parametrize("reduce", DISORDERS)
def test_a_reduction_out_of_order_gives_way_to_a_loop(monkeypatch, reduce):
    monkeypatch.setattr(jax.lax, "reduce", reduce)
    assert_allclose(jax.jit(lambda blocks: smoothed(VALUES, blocks))(2), expected(2))


def test_a_reduction_in_order_is_trusted():
    def run(blocks):
        arguments = jnp.zeros(()), [jnp.asarray(VALUES)], jnp.int32(3), blocks
        return registers._by_reduction(lambda state, *_: state, *arguments)[1]

    assert jax.lax.map(run, np.arange(4, dtype=np.int32)).all()


def test_its_derivative_takes_the_steps_in_order():
    found = jax.jit(jax.jacfwd(smoothed))(VALUES, 1)[0]
    assert_allclose(found, np.pad(0.99 ** np.arange(63, -1, -1), (3, 133)))


@pytest.mark.parametrize("variance", [1e-300, 0.3, 1e300, 0, -1, np.inf])
def test_a_product_of_variances_keeps_its_range_and_hides_no_fault(variance):
    def step(weight, state, row):
        return state, 0 * weight, weight * row[0] + (1 - row[0])

    def total(weight):
        return registers.Sum(step, weight, [], [jnp.ones(100)], jnp.int32(100)).total()

    wanted = -50 * np.log(variance) if 0 < variance < np.inf else np.nan
    assert_allclose(jax.jit(total)(float(variance)), wanted, rtol=1e-13)
