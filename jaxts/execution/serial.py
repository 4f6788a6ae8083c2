"""The CPU engine: each core fits one series after another, inside one kernel.

Under `vmap` every series would wait for the slowest, and pay for branches that it
does not take.
"""

import threading
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxts.annotations import PyTree
from jaxts.estimation import estimates, solve
from jaxts.estimation.estimates import Estimate
from jaxts.estimation.objective import Objective
from jaxts.estimation.problem import Given, Plan, Problem, prepare
from jaxts.estimation.search import Search
from jaxts.execution.compiling import (
    Executable,
    Packed,
    Packing,
    aligned_zeros,
    executable,
    is_on_disk,
)
from jaxts.execution.padding import power_of_two
from jaxts.fast.paths import is_fused

# How long a call may take, and about as much of one core in the units of `Family.work`.
_SECONDS_PER_CALL, _WORK_PER_CALL = 1.0, 1e9


class Row(NamedTuple):
    """One series' inputs, or those of a chunk along a leading axis."""

    y: Annotated[Any, "... time"]
    exog: Annotated[Any, "... time regressor"]
    given: Given

    def each(self) -> Iterator["Row"]:
        """A chunk's rows."""
        return (jax.tree.map(itemgetter(i), self) for i in range(len(self.y)))


class SerialEngine:
    """Fits chunks of one shape, by kernels that are made for the plan."""

    def __init__(self, plan: Plan, size: int) -> None:
        operations, _ = plan.model.work(size, plan.method, plan.gaps)
        work = (operations + size * plan.columns) * plan.columns * (plan.size + 1)
        most = min(_WORK_PER_CALL / (30 * work), 2**18 / (size * plan.columns))
        self.plan, self._size, self.rows = plan, size, power_of_two(most, 64)
        # A call makes only so many evaluations, so that a long search can be stopped.
        self._budget = max(1, int(_WORK_PER_CALL / (work * self.rows)))
        self._start = solve.begin(plan, np.dtype(float))
        self._state = np.concatenate(jax.tree.leaves(self._start), axis=None)
        self.kernels: tuple[Executable, ...] = ()

    @property
    def returns_quickly(self) -> bool:
        """Whether a call is short enough to make in a thread that must notice Ctrl-C."""
        return bool(self.kernels) and all(x.ready for x in self.kernels) and self._budget >= 100

    def is_compiled(self, row: Row) -> bool:
        """Whether its search needs no compilation, for rows like this one."""
        return bool(self.kernels) or is_on_disk(_by_row, *self._search_for(row), self._fuses)

    def __call__(self, rows: Row, count: int, stop: threading.Event) -> Estimate:
        control = np.array([count, self._budget], np.int32)
        state = self._state
        if not self.kernels:
            self.compile(next(rows.each()))
        search, finish = self.kernels
        packed = aligned_zeros(self.rows, self._inputs.size)
        packed[:count, : state.size] = state
        places = self._inputs.leaves[len(jax.tree.leaves(self._start)) :]
        for leaf, (start, end, *_) in zip(jax.tree.leaves(rows), places, strict=True):
            # Rows may stop short of the kernel's length, which spares a copy of their padding.
            stop_at = start + leaf[0].size
            packed[:count, start:stop_at], packed[:count, stop_at:end] = (
                leaf.reshape(count, -1),
                np.nan,
            )
        while True:
            began = time.monotonic()
            outputs = search(control, Packed(packed, self._inputs))
            progress = np.asarray(outputs.rows)
            if not progress[:count, -1].any():
                estimates = finish(control, outputs)
                return estimates.packing.unpack(np.asarray(estimates.rows)[:count])
            if stop.is_set():
                raise CancelledError
            # Each call prepares its series again, and the result is the same for any budget.
            if time.monotonic() - began < _SECONDS_PER_CALL / 4:
                control = np.array([count, 4 * control[1]], np.int32)
            packed = np.concatenate([progress[:, : state.size], packed[:, state.size :]], axis=1)

    @property
    def _fuses(self) -> bool:
        return is_fused(self.plan.model, self.plan.method) and not self.plan.has_users_code

    def _search_for(self, row: Row) -> tuple[tuple[Hashable, ...], tuple[np.ndarray, Packed]]:
        """The first kernel's static and other arguments. It is the same for any covariance."""
        y, exog = jax.tree.map(lambda x: np.empty((self._size, *x.shape[1:])), row[:2])
        inputs = Packing.of((self._start, Row(y, exog, row.given)))
        rows = Packed(jax.ShapeDtypeStruct((self.rows, inputs.size), float), inputs)
        return (_search_on, replace(self.plan, cov=None)), (np.zeros(2, np.int32), rows)

    def compile(self, row: Row) -> None:
        """The second kernel is traced while the first compiles."""
        build = partial(executable, _by_row, fuse=self._fuses)
        static, (control, rows) = self._search_for(row)
        self._inputs, search = rows.packing, build(static, (control, rows))
        self.kernels = search, build((_finish, self.plan), (control, search.outputs))


def finish_search(plan: Plan, state: Search, problem: Problem) -> Estimate:
    """Turn a finished search into estimates."""
    return estimates.finish(Objective(plan, problem), solve.conclude(problem, state))


def each_row(
    step: Callable[..., PyTree], static: Hashable, rows: PyTree, room: int, fuse: bool
) -> PyTree:
    """`step(static, *row, budget)` for NumPy rows, by a kernel that has `room` for so many."""
    leaves = jax.tree.leaves(rows)
    count, packing = len(leaves[0]), Packing.of(jax.tree.map(lambda leaf: leaf[0], rows))
    packed = aligned_zeros(room, packing.size)
    np.concatenate([leaf.reshape(count, -1) for leaf in leaves], axis=1, out=packed[:count])
    arguments = np.array([count, 0], np.int32), Packed(packed, packing)
    results = executable(_by_row, (step, static), arguments, fuse=fuse)(*arguments)
    return results.packing.unpack(np.asarray(results.rows)[:count])


def _by_row(
    step: Callable[..., PyTree], static: Hashable, control: Array, inputs: Packed
) -> Packed:
    """The step for each of the first `control[0]` rows, with the budget `control[1]`."""

    @jax.jit
    def one(row: Array, budget: Array) -> PyTree:
        return step(static, *inputs.packing.unpack(row), budget)

    def fill(index: Array, results: Array) -> Array:
        # XLA may not fuse a loop in which several operations read all the rows.
        row = lax.optimization_barrier(inputs.rows[index])
        return packing.write(results, index, one(row, control[1]))

    packing = Packing.of(one.eval_shape(inputs.rows[0], control[1]))
    empty = jnp.zeros((len(inputs.rows), packing.size))
    return Packed(lax.fori_loop(0, control[0], fill, empty), packing)


def _search_on(plan: Plan, state: Search, row: Row, budget: Array) -> tuple[Search, Problem, Array]:
    """Continue the search for at most `budget` evaluations."""
    objective = solve.centred(plan, prepare(plan, *row))
    state = solve.advance(objective, state, budget)
    return state, objective.problem._replace(statistics=None), state.running


def _finish(plan: Plan, state: Search, problem: Problem, running: Array, budget: Array) -> Estimate:
    return finish_search(plan, state, problem)
