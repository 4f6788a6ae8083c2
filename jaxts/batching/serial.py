"""The CPU engine: each core fits one series after another, inside one kernel.

Under `vmap` every series would wait for the slowest, and pay for branches that it
does not take.
"""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxts.batching import fusion
from jaxts.batching.chunks import power_of_two
from jaxts.batching.packing import Packing, aligned_empty
from jaxts.batching.stages import Row, climb, finish
from jaxts.batching.threads import core_count
from jaxts.estimation import solve
from jaxts.estimation.estimates import Estimate
from jaxts.estimation.plan import Plan
from jaxts.precision import host_float64

# In the units of `Model.work`: about a second of one core.
_WORK_A_CALL = 1e9


class SerialEngine:
    """Fits chunks of one shape."""

    def __init__(self, plan: Plan, size: int, regressors: int) -> None:
        self.workers = core_count()
        columns = regressors + len(plan.model.trend_names) + 1
        operations, _ = plan.model.work(size, plan.method, plan.gaps)
        work = (operations + size * columns) * columns * (plan.size + 1)
        self.rows = power_of_two(min(_WORK_A_CALL / (30 * work), 2**17 / (size * columns)), 32)
        self._budget = max(1, int(_WORK_A_CALL / (work * self.rows)))
        #: Whether a call is short enough to make in a thread that must notice Ctrl-C.
        self.brief = self._budget >= 100
        # The search is the same whichever covariance follows it.
        self._search = _stage(_search_on, replace(plan, cov=None), size, regressors)
        self._finish = _stage(_finish, plan, size, regressors)

    @property
    def compiled(self) -> bool:
        return None not in (self._search.executable, self._finish.executable)

    def width(self, count: int) -> int:
        return count

    def __call__(self, rows: Row, count: int, stop: threading.Event) -> Estimate:
        if not self.compiled:
            self._compile(rows)
        search, control = self._search, np.array([count, self._budget], np.int32)
        # Each row is the search's state, all zeros at first, and then the data.
        data = [leaf.reshape(count, -1) for leaf in jax.tree.leaves(rows)]
        packed = aligned_empty(self.rows, search.inputs.size)
        state = search.inputs.size - sum(leaf.shape[1] for leaf in data)
        packed[:count, :state] = 0
        np.concatenate(data, axis=1, out=packed[:count, state:])
        while True:
            outputs = search.executable(control, packed)
            progress = np.asarray(outputs)[:count]
            if not progress[:, -1].any():
                estimates = np.asarray(self._finish.executable(control, outputs))
                return self._finish.outputs.unpack(estimates[:count])
            if stop.is_set():
                raise CancelledError
            packed = np.concatenate([np.asarray(outputs)[:, :state], packed[:, state:]], axis=1)

    def _compile(self, rows: Row) -> None:
        """The second kernel is traced and compiled while the first compiles."""
        search = self._search
        with search.lock, ThreadPoolExecutor(1) as pool:
            row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
            state = jax.eval_shape(partial(solve.begin, search.plan, np.dtype(float)))
            compiling = pool.submit(search.lower((state, row), self.rows))
            self._finish.lower(search.output_shapes, self.rows)()
            compiling.result()


class _Stage:
    """A function of one series, as a kernel over the first rows of a packed chunk."""

    executable: Any = None

    def __init__(self, function: Callable[..., Any], plan: Plan) -> None:
        self.plan, self.lock, self._function = plan, threading.Lock(), function

    def lower(self, shapes: Any, rows: int) -> Callable[[], None]:
        """Trace now. The result compiles, in any thread."""
        if self.executable is not None:
            return lambda: None
        self.inputs = Packing(shapes)
        cpu = jax.sharding.SingleDeviceSharding(jax.devices("cpu")[0])
        control = jax.ShapeDtypeStruct((2,), np.int32, sharding=cpu)
        packed = jax.ShapeDtypeStruct((rows, self.inputs.size), float, sharding=cpu)
        fuse = self.plan.model.fusible and not self.plan.joint
        compile_lowered = fusion.lower(self._over_rows, (control, packed), fuse)

        def publish() -> None:
            with host_float64():
                self.executable = compile_lowered()

        return publish

    def _over_rows(self, control: Array, packed: Array) -> Array:
        @jax.jit
        def one(row: Array, budget: Array) -> Any:
            return self._function(self.plan, *self.inputs.unpack(row), budget)

        def fill(index: Array, results: Array) -> Array:
            return self.outputs.write(results, index, one(packed[index], control[1]))

        self.output_shapes = one.eval_shape(packed[0], control[1])
        self.outputs = Packing(self.output_shapes)
        return lax.fori_loop(0, control[0], fill, jnp.zeros((len(packed), self.outputs.size)))


@lru_cache(maxsize=256)
def _stage(function: Callable[..., Any], plan: Plan, size: int, regressors: int) -> _Stage:
    """The stage that all engines for this shape share."""
    return _Stage(function, plan)


def _search_on(plan: Plan, state: Any, row: Row, budget: Array) -> Any:
    fresh = solve.begin(plan, row.y.dtype)
    begun = state.evaluations + state.start > 0
    state = jax.tree.map(lambda old, new: jnp.where(begun, old, new), state, fresh)
    state, problem = climb(plan, row, state, budget)
    return state, problem, state.running


def _finish(plan: Plan, state: Any, problem: Any, running: Array, budget: Array) -> Estimate:
    return finish(plan, state, problem)
