"""The engine for small jobs, on a few small kernels that take the order as data.

NumPy runs the same search as the other engines do, under the series' own model. Only
what needs derivatives goes to a kernel, which sees the model as a `PaddedARMA`.
"""

import math
import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import PyTree
from jaxts.backend import on_numpy
from jaxts.estimation import solve
from jaxts.estimation.covariance import FROM_SCORES
from jaxts.estimation.estimates import Estimate, finish
from jaxts.estimation.objective import Objective
from jaxts.estimation.problem import Given, Plan, Problem, Solver, prepare
from jaxts.estimation.search import SHORT, Search
from jaxts.execution.compiling import Executable, Packed, Packing, aligned_zeros, executable
from jaxts.execution.serial import Row
from jaxts.fast.impulses import MOST_GAPS, Impulses
from jaxts.fast.padded import FEW_COLUMNS, ORDERS, PaddedARMA, Sizes
from jaxts.filters.polynomials import resize
from jaxts.models.arima import ARIMA, lags_of
from jaxts.models.gaussian import whittle_size
from jaxts.models.sample import Sample, span

_MAX_LENGTH = 10_240
# A series gets the kernels of the first of these that holds its longest lag.
_STATE_SIZES = (32, 64, 128)
_WIDTH = _COLUMNS = 16
_DIFFERENCE_TERMS = 9
_NAMES = [f"{field}{lag}" for field, order in ORDERS.items() for lag in lags_of(order)]
# Seconds for a series, an evaluation and an operation.
_PER_SERIES, _PER_EVALUATION, _PER_OPERATION = 5e-3, 5e-4, 3e-10
# The columns of a few impulses make a step about so many times as costly.
_WITH_GAPS = 6
_EVALUATIONS_PER_CHECK = 10

#: What a kernel computes from an objective and a vector.
_Derivative: TypeAlias = Callable[[Objective, Array], PyTree]


class _Variant(NamedTuple):
    """What a kernel cannot take as data."""

    method: str
    sliced: tuple[str, ...]
    state_size: int
    gaps: bool


def can_share(plan: Plan, length: int) -> bool:
    """Whether the shared kernels have room for such a fit."""
    model = plan.model
    return (
        isinstance(model, ARIMA)
        and type(model) is ARIMA
        and not plan.joint
        and (not plan.gaps or _can_share_gaps(plan))
        and set(model.layout.dynamic_names) <= set(_NAMES)
        and model.state_size(False) <= _STATE_SIZES[-1]
        and plan.size <= _WIDTH
        and plan.columns <= _COLUMNS
        and length <= _MAX_LENGTH
    )


def _can_share_gaps(plan: Plan) -> bool:
    terms = math.prod(count + 1 for count in Counter(plan.model.differences.lags).values())
    return plan.few_gaps and plan.cov not in FROM_SCORES and terms <= _DIFFERENCE_TERMS


class SharedEngine:
    """Fits a few series, one after another."""

    rows = 4

    def __init__(self, plan: Plan) -> None:
        model = plan.model
        assert isinstance(model, ARIMA)
        blocks = model.polynomials(-1) + model.polynomials(1)
        sliced = [x.field for x in blocks if x.field in plan.sliced or x.lags != lags_of(x.size)]
        self.plan = replace(plan, sliced=tuple(sliced))
        state_size = next(size for size in _STATE_SIZES if size >= model.state_size(False))
        self.variant = _Variant(plan.method, self.plan.sliced, state_size, plan.gaps)
        wait = model.startup(plan.method) - model.differences.order
        self.sizes = Sizes(
            *map(np.int32, (model.period, plan.columns, wait, whittle_size(plan.size)))
        )
        # Where the plan's own entries lie among the padded ones.
        columns = np.arange(_COLUMNS - plan.columns, _COLUMNS)
        self.dynamic = np.array([_NAMES.index(x) for x in model.layout.dynamic_names], int)
        self.parameters = np.append(self.dynamic, len(_NAMES) + columns)
        self.position = np.append(np.arange(plan.size), _WIDTH + columns)

    @property
    def returns_quickly(self) -> bool:
        return "kernels" in vars(self) and all(x.ready for x in self.kernels.values())

    @cached_property
    def kernels(self) -> dict[_Derivative, Executable]:
        """All that a fit will call, the largest first, so that they compile side by side."""
        plan = self.plan
        wanted: dict[_Derivative, _Variant] = {}
        if plan.cov is not None:
            wanted[_gradient_and_hessian] = self.variant
        wanted[_value_and_grad] = self.variant
        if plan.cov in FROM_SCORES:
            wanted[_score_products] = self.variant
        for function in (_information, _coordinates) if plan.sliced else (_information,):
            wanted[function] = self.variant._replace(state_size=0, gaps=False)
        columns = jax.ShapeDtypeStruct((_COLUMNS, _MAX_LENGTH), float)
        row = Packed(np.zeros(_PACKING.size), _PACKING)
        return {
            function: executable(
                _call,
                (function, variant),
                (row, columns if variant.state_size else None),
                fuse=True,
            )
            for function, variant in wanted.items()
        }

    def seconds(self, lengths: np.ndarray, evaluations: np.ndarray | float) -> float:
        """A rough cost of fitting series of these lengths, with so many evaluations of each."""
        plan, state = self.plan, self.variant.state_size
        columns = FEW_COLUMNS if plan.columns <= FEW_COLUMNS else _COLUMNS
        per_point = (3 * state + columns) * (columns + 1) * max(plan.size, 1) * _PER_OPERATION
        per_evaluation = _PER_EVALUATION + lengths * per_point * (_WITH_GAPS if plan.gaps else 1)
        return float(np.sum(_PER_SERIES + evaluations * per_evaluation))

    def evaluation_range(self, lengths: np.ndarray) -> tuple[np.ndarray, int]:
        """About the fewest that series of these lengths take, and the most."""
        most, fewest = self.plan.rounds()[1], self.plan.solver.starts or 1
        size = self.plan.size
        return (4 + size) * np.where(lengths < SHORT, most, fewest), (4 + 3 * size) * most

    def evaluations(self, rows: Row) -> float:
        """The mean number that these series take."""
        with on_numpy():
            searches = (self._search(row, threading.Event())[1] for row in rows.each())
            return float(np.mean([search.evaluations for search in searches]))

    def __call__(self, rows: Row, count: int, stop: threading.Event) -> Estimate:
        with on_numpy():
            searches = (self._search(row, stop) for row in rows.each())
            estimates = [finish(x, solve.conclude(x.problem, state)) for x, state in searches]
        return jax.tree.map(lambda *leaves: np.array(leaves), *estimates)

    def _search(self, row: Row, stop: threading.Event) -> tuple[Objective, Search]:
        # Even the rounding of a series' sums is not to depend on the lengths of the others.
        size = max(int(span(row.y)[1]), self.plan.least_points())
        y, exog = jax.tree.map(lambda leaf: leaf[:size], row[:2])
        objective = _Delegating(self, prepare(self.plan, y, exog, row.given))
        state = solve.begin(self.plan, np.dtype(float))
        while state.running:
            if stop.is_set():
                raise CancelledError
            state = solve.advance(objective, state, _EVALUATIONS_PER_CHECK)
        return objective, state


class _Delegating(Objective):
    """An objective on NumPy, that has the kernels take its derivatives."""

    def __init__(self, engine: SharedEngine, problem: Problem) -> None:
        super().__init__(engine.plan, problem)
        self._engine, differences = engine, engine.plan.model.differences
        unused, length = _COLUMNS - self.plan.columns, problem.sample.length - differences.order
        differenced = differences.apply(problem.sample.columns)[:, differences.order :]
        self._columns = aligned_zeros(_COLUMNS, _MAX_LENGTH)
        self._columns[unused:, : differenced.shape[1]] = differenced
        padded = _blank_problem(np.int32(max(int(length), 0)), np.float64(problem.nobs))
        if (own := problem.sample.impulses) is not None:
            lags, weights = (resize(x, _DIFFERENCE_TERMS) for x in (own.lags, own.weights))
            impulses = own._replace(lags=lags, weights=weights)
            padded = padded._replace(sample=padded.sample._replace(impulses=impulses))
        padded.transform[unused:, unused:] = problem.transform
        padded.given.values[engine.parameters] = problem.given.values
        padded.given.free[engine.parameters] = problem.free(self.plan)
        self._row = _flat((np.zeros(len(_NAMES)), engine.sizes, padded))
        if self.plan.sliced:
            _, centre = self._run(_coordinates, solve.start(self, 0), engine.dynamic)
            self._row = _flat((np.zeros(len(_NAMES)), engine.sizes, padded._replace(centre=centre)))

    def value_and_grad(self, x: Array) -> tuple[Array, Array, Array]:
        value, gradient, extra = self._run(_value_and_grad, x)
        return value, gradient[: x.size], extra[-self.plan.columns :]

    def concentrated(self, point: Array, derivatives: int | None = None) -> tuple[Array, Array]:
        return self.value_and_grad(point)[::2]

    def gradient_and_hessian(self, position: Array) -> tuple[Array, Array]:
        gradient, hessian = self._run(_gradient_and_hessian, position)
        own = self._engine.position
        return gradient[own], hessian[np.ix_(own, own)]

    def score_products(self, position: Array) -> Array:
        own = self._engine.position
        return self._run(_score_products, position)[np.ix_(own, own)]

    def information(self, x: Array) -> Array:
        return self._run(_information, x)[0][: x.size, : x.size]

    def coefficients(self, x: Array) -> Array:
        return self._run(_information, x)[1][self._engine.dynamic]

    def parameter_jacobian(self, position: Array) -> Array:
        engine = self._engine
        return self._run(_information, position)[2][np.ix_(engine.parameters, engine.position)]

    def coordinates(self, coefficients: Array) -> Array:
        if not self.plan.sliced:
            return super().coordinates(coefficients)
        own = self._engine.dynamic
        return self._run(_coordinates, coefficients, own)[0][own]

    def _run(self, function: _Derivative, x: Array, places: np.ndarray | None = None) -> PyTree:
        row = self._row.copy()
        row[self._engine.position[: x.size] if places is None else places] = x
        columns = None if function in (_information, _coordinates) else self._columns
        result = self._engine.kernels[function](Packed(row, _PACKING), columns)
        return result.packing.unpack(np.asarray(result.rows)[0])


def _blank_problem(length: np.int32, nobs: np.float64) -> PyTree:
    """All that the kernels read of a problem but its columns, with nothing free."""
    size = len(_NAMES) + _COLUMNS
    unread = dict.fromkeys(("statistics", "status", "collinear", "is_exact"))
    times, lags = (np.zeros(x, np.int32) for x in (MOST_GAPS + 1, _DIFFERENCE_TERMS))
    impulses: Any = Impulses(times, np.int32(), lags, 0.0 * lags, np.float64(), np.True_)  # type: ignore[arg-type]
    sample = Sample(None, None, length, impulses=impulses)  # type: ignore[arg-type]
    fields: dict[str, Any] = {"sample": sample, "nobs": nobs, **unread}
    fields |= {"transform": np.eye(_COLUMNS), "centre": np.zeros(len(_NAMES))}
    return Problem(given=Given(np.zeros(size), np.zeros(size, bool)), **fields)


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate(jax.tree.leaves(tree), axis=None)


# A kernel's row: its argument, a point or a position or coefficients, and then the problem.
_PACKING = Packing.of(
    (np.zeros(len(_NAMES)), Sizes(*np.zeros(4, np.int32)), _blank_problem(np.int32(), np.float64()))
)


def _call(function: _Derivative, variant: _Variant, row: Packed, columns: Array | None) -> Packed:
    x, sizes, problem = row.packing.unpack(row.rows)
    plan = Plan(
        PaddedARMA(variant.state_size, sizes),
        regressors=_COLUMNS - 1,
        method=variant.method,
        width=_WIDTH,
        sliced=variant.sliced,
        solver=Solver(serial=True, sequential_derivatives=True),
    )
    impulses = problem.sample.impulses if variant.gaps else None
    sample = problem.sample._replace(columns=columns, impulses=impulses)
    centre = problem.centre
    problem = problem._replace(sample=sample, centre=centre if variant.sliced else None)
    result = function(Objective(plan, problem), x)
    packing = Packing.of(result)
    return Packed(packing.write(jnp.zeros((1, packing.size)), jnp.int32(0), result), packing)


def _value_and_grad(objective: Objective, x: Array) -> tuple[Array, Array, Array]:
    return objective.value_and_grad(x[:_WIDTH])


def _gradient_and_hessian(objective: Objective, x: Array) -> tuple[Array, Array]:
    return objective.gradient_and_hessian(x[: _WIDTH + _COLUMNS])


def _score_products(objective: Objective, x: Array) -> Array:
    return objective.score_products(x[: _WIDTH + _COLUMNS])


def _information(objective: Objective, x: Array) -> tuple[Array, Array, Array]:
    """The information matrix, the coefficients and the parameters' Jacobian."""
    point, position = x[:_WIDTH], x[: _WIDTH + _COLUMNS]
    jacobian = objective.parameter_jacobian(position)
    return objective.information(point), objective.coefficients(point), jacobian


def _coordinates(objective: Objective, coefficients: Array) -> tuple[Array, Array]:
    return objective.coordinates(coefficients), objective.centre(coefficients)
