"""A linear Gaussian state-space model, from the user's own matrices."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxts.annotations import ParamTree, PyTree
from jaxts.arguments import checks_keywords, suggestion, whole_number
from jaxts.backend import on_numpy
from jaxts.backend.tracing import fingerprint_of, trace_uncached
from jaxts.filters.kalman import Kalman, System
from jaxts.filters.linalg import congruence, dot, outer, product
from jaxts.filters.scans import Filter, innovations
from jaxts.models import contract
from jaxts.models.blocks import Block
from jaxts.models.covariates import distinct_names
from jaxts.models.kalman_family import MAX_STATE, KalmanFamily
from jaxts.models.layout import Layout
from jaxts.models.model import with_fields
from jaxts.models.sample import Sample
from jaxts.precision import host_float64, is_traced

#: Every model so far, by its name and its trace, which is how a saved fit finds its own.
DEFINED: dict[tuple[str, str], "StateSpace"] = {}
# The number of axes of each matrix, all of which have the state's size.
_RANKS = {
    "transition": 2,
    "design": 1,
    "state_cov": 2,
    "obs_var": 0,
    "state_intercept": 1,
    "obs_intercept": 0,
    "initial_mean": 1,
    "initial_cov": 2,
}
_REQUIRED = ("transition", "design", "state_cov")
# The stationary distribution adds up 2 to this power of steps.
_DOUBLINGS = 30


class Matrices(NamedTuple):
    """Those of one time."""

    transition: Array
    design: Array
    state_cov: Array
    obs_var: Array
    state_intercept: Array
    obs_intercept: Array


@register_dataclass
@dataclass(frozen=True)
class Clock:
    """What gives the matrices of other times. `row` is the current one of the covariates."""

    model: "StateSpace" = field(metadata={"static": True})
    params: ParamTree
    time: Array
    covariates: Array | None
    row: Array
    is_typical: bool = field(default=False, metadata={"static": True})

    def system(self) -> "DenseSystem":
        x = self.covariates
        x = None if x is None else x[jnp.minimum(self.row, len(x) - 1)]
        given = self.model.evaluate(self.params, self.time, x)
        now = Matrices._make(given[name] for name in Matrices._fields)
        if self.is_typical:
            nothing = (jnp.zeros_like(x) for x in now[2:])
            now = Matrices(*now[:2], *nothing)._replace(obs_var=jnp.ones_like(now.obs_var))
        return DenseSystem(now, self if self.model.arguments else None)


@register_dataclass
@dataclass(frozen=True)
class DenseSystem(System):
    """Any matrices, with a clock if they vary in time."""

    now: Matrices
    clock: Clock | None

    @property
    def design(self) -> Array:
        return self.now.design

    @property
    def noise(self) -> Array:
        return self.now.obs_var

    @property
    def shock_covariance(self) -> Array:
        return self.now.state_cov

    @property
    def intercepts(self) -> tuple[Array, Array]:
        return self.now.obs_intercept, self.now.state_intercept

    def transition(self, rows: Array) -> Array:
        return dot(rows[..., None, :], self.now.transition)

    def pull_back(self, rows: Array) -> Array:
        return dot(rows[..., None, :], self.now.transition.T)

    def shifted(self, steps: Array | int) -> "DenseSystem":
        if (clock := self.clock) is None:
            return self
        return replace(clock, time=clock.time + steps, row=clock.row + steps).system()

    def with_covariates(self, rows: Array) -> "DenseSystem":
        assert self.clock is not None
        return replace(self.clock, covariates=rows, row=jnp.int32(0)).system()


@dataclass(frozen=True, init=False)
class StateSpace(KalmanFamily):
    """A regression whose errors u follow any linear Gaussian state-space model.

        u[t]     = obs_intercept + design' a[t] + e[t],         e ~ N(0, obs_var)
        a[t + 1] = state_intercept + transition a[t] + n[t],    n ~ N(0, state_cov)

    Args:
        matrices: A JAX function of the parameters, that returns a dict of those by name. It needs
            `transition`, `design` and `state_cov`, and the others are zero by default. It may add
            the first state's `initial_mean` and `initial_cov`. For matrices that vary in time, give
            it an argument `t`, which counts from 0 at the first value, or `x`, or both.
        parameters: A dict from the parameters' names to `jt.constraints`.
        states: The names of the state's entries, for `Fit.components`. By default "state1", ....
        diffuse: The states whose first value has a flat prior: their names, True for all or False
            for none. By default all, unless there is an `initial_cov`. With none of that, the
            others start from their stationary distribution.
        covariates: The names of the regressors that make up the vector `x` at each time. They get
            no coefficient. In a gap, one that is missing is 0.
        period: The season's length, for tests of the residuals and for backtests.

    Examples:
        >>> import jaxts as jt
        >>> def local_level(params):
        ...     return dict(transition=1.0, design=1.0, state_cov=params.q, obs_var=params.h)
        >>> variances = {"h": jt.constraints.variance, "q": jt.constraints.variance}
        >>> model = jt.StateSpace(local_level, variances, states=["level"])
        >>> fit = jt.fit(model, jt.datasets.nile()["volume"])
        >>> print(fit.coef["q"].round(), fit.components().mean["level"][-1].round())
        1469.0 798.0
    """

    # Models are equal if their functions compute the same, as their traces' fingerprints show.
    matrices: Callable[..., Mapping[str, Any]] = field(compare=False)
    name: str
    constraints: tuple[tuple[str, Block], ...]
    states: tuple[str, ...]
    diffuse: tuple[bool, ...]
    covariates: tuple[str, ...] = ()
    period: int = 1
    fingerprint: str = field(default="", repr=False)
    fusible: bool = field(default=False, repr=False)  # type: ignore[misc]

    @checks_keywords
    def __init__(
        self,
        matrices: Callable[..., Mapping[str, Any]],
        parameters: Mapping[str, Block],
        *,
        states: Sequence[str] | None = None,
        diffuse: bool | Sequence[str] | None = None,
        covariates: str | Sequence[str] = (),
        period: int = 1,
    ) -> None:
        if not callable(matrices):
            raise TypeError(
                "matrices must be a function of the parameters that returns a dict of matrices, "
                f"not a {type(matrices).__name__}."
            )
        name = getattr(getattr(matrices, "func", matrices), "__name__", type(matrices).__name__)
        vars(self).update(matrices=matrices, name=name, period=whole_number("period", period, 1))
        Layout.of(str(self), parameters)
        vars(self).update(
            constraints=tuple(parameters.items()),
            covariates=distinct_names("covariates", covariates),
        )
        if ("x" in self.arguments) != bool(self.covariates):
            raise ValueError(
                f"{name} needs an argument x if it reads regressors, and covariates= must then "
                'name them, as ["x1"] names an array\'s first column.'
            )
        self.place_covariates()
        size, has_initial_cov = self._trace()
        vars(self)["states"] = names = _read_states(states, size)
        vars(self)["diffuse"] = _read_diffuse(
            not has_initial_cov if diffuse is None else diffuse, names
        )
        self._check_values()
        self._infer_units()
        DEFINED[name, f"{self.fingerprint} {self._description()}"] = self

    def __str__(self) -> str:
        return f"StateSpace({self.name})"

    @property
    def parameters(self) -> dict[str, Block]:
        return dict(self.constraints)

    @cached_property
    def arguments(self) -> tuple[str, ...]:
        """Which of `t` and `x` the function takes."""
        own = list(inspect.signature(self.matrices).parameters.values())[1:]
        for argument in own:
            is_variadic = argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
            if (
                argument.name not in ("t", "x")
                and argument.default is argument.empty
                and not is_variadic
            ):
                raise TypeError(
                    f"After the parameters {self.name} may take t and x, not {argument.name}."
                )
        return tuple(x.name for x in own if x.name in ("t", "x"))

    @property
    def is_diffuse(self) -> tuple[bool, ...]:
        return self.diffuse

    @property
    def component_names(self) -> tuple[str, ...]:
        return self.states

    def checked(self) -> Self:
        # The function may read a variable that has changed.
        fresh = with_fields(self)
        if fresh._trace()[0] != len(self.states):
            raise ValueError(f"The state of {self} has changed its size. Make the model again.")
        return self if fresh == self else fresh

    def evaluate(self, params: ParamTree, time: Array, x: Array | None) -> dict[str, Array]:
        """The matrices in their shapes, with zeros for those of a step that are left out."""
        dtype = jnp.result_type(*jax.tree.leaves(params))
        given = self.matrices(
            params, **{name: {"t": time, "x": x}[name] for name in self.arguments}
        )
        return _in_shape(self.name, given, dtype)

    def system(self, params: ParamTree, covariates: Array | None) -> DenseSystem:
        params = jax.tree.map(jnp.asarray, params)
        return Clock(self, params, jnp.int32(0), covariates, jnp.int32(0)).system()

    def first_state(self, params: ParamTree, system: System) -> tuple[Array, Array]:
        assert isinstance(system, DenseSystem)
        x = None if system.clock is None else system.clock.covariates
        params = jax.tree.map(jnp.asarray, params)
        given = self.evaluate(params, jnp.int32(0), None if x is None else x[0])
        mean, covariance = jnp.zeros_like(system.design), jnp.zeros_like(system.shock_covariance)
        if "initial_cov" not in given and not all(self.diffuse):
            mean, covariance = _stationary(system.now, ~np.array(self.diffuse))
        return given.get("initial_mean", mean), given.get("initial_cov", covariance)

    def resume(self, params: ParamTree, state: Filter, ratio: Array) -> Filter:
        assert isinstance(state, Kalman) and isinstance(state.system, DenseSystem)
        if (clock := state.system.clock) is None:
            return super().resume(params, state, ratio)
        return replace(state, system=replace(clock, params=params).system())

    def read_components(self, system: System, rows: Array) -> Array:
        return rows

    def typical_system(self, sample: Sample) -> System:
        params = self.layout.dynamics(jnp.asarray(self._trial_vector(), sample.columns.dtype))
        return Clock(self, params, jnp.int32(0), sample.covariates, jnp.int32(0), True).system()

    def may_be_multimodal(self, coefficients: Array, count: Array) -> bool:
        return True

    def equation(self) -> str:
        return "u = design' a + e,  a[t+1] = transition a[t] + n"

    def signature(self) -> tuple[str, list[float]]:
        """What tells it from another of its name in any process: words, and sums of matrices."""
        sums = [
            np.sum(x.ravel() * np.cos(np.arange(x.size))) for x in self._trial_values().values()
        ]
        return self._description(), np.nan_to_num(sums).tolist()

    def _description(self) -> str:
        return repr((self.names(), self.states, self.diffuse, self.covariates, self.period))

    def _trial_vector(self) -> np.ndarray:
        """Near the middle of each range, but not at it, where a coefficient of 0 hides others."""
        point: Any = 0.1 + 0.2 * np.arange(self.layout.dynamic_size) / self.layout.dynamic_size
        with on_numpy():
            return np.concatenate([b.from_box(point[at]) for b, at in self.layout.block_slices()])

    def _at_trial(self, time: int, vector: Array) -> dict[str, Array]:
        x = vector[0] + jnp.arange(1.0, len(self.covariates) + 1)
        clock = time + 0 * vector[0].astype(jnp.int32)
        return self.evaluate(self.layout.dynamics(vector), clock, x)

    def _trial_values(self) -> dict[str, np.ndarray]:
        """Every matrix at a few times."""
        with host_float64(), on_numpy(False), jax.ensure_compile_time_eval():
            found = [
                self._at_trial(time, jnp.asarray(self._trial_vector())) for time in (0, 5, 500)
            ]
            return {name: np.array([x[name] for x in found]) for name in _RANKS if name in found[0]}

    def _trace(self) -> tuple[int, bool]:
        """Set the fields that the trace decides. Gives the size, and if `initial_cov` is there."""
        found: dict[str, Array] = {}

        def run(vector: Array) -> PyTree:
            with contract.blaming(self.name, _MatrixError):
                found.update(self._at_trial(0, vector))
            return found

        with host_float64(), on_numpy(False):
            traced = trace_uncached(run, jax.ShapeDtypeStruct((self.layout.dynamic_size,), float))
        if is_traced(traced.consts):
            raise TypeError(f"{self.name} reads a traced value. Make that one of its parameters.")
        vars(self).update(
            fingerprint=fingerprint_of(traced), fusible=contract.is_elementwise(traced)
        )
        return found["design"].size, "initial_cov" in found

    def _infer_units(self) -> None:
        """Give `real` and `positive` the units that they have in the data's, for the search."""

        def predict(vector: Array, y: Array) -> tuple[Array, Array]:
            x = 1 + jnp.cos(jnp.outer(jnp.arange(y.size), 1 + jnp.arange(len(self.covariates))))
            sample = Sample(y[None], None, jnp.int32(y.size), x if self.covariates else None)
            steps = innovations(self.recursion(self.layout.dynamics(vector), sample, "exact"))
            moments = y - steps.errors[:, 0], steps.variances
            means, variances = (jnp.where(steps.counted, x, jnp.nan) for x in moments)
            return means, variances

        with host_float64(), on_numpy(False), jax.ensure_compile_time_eval():
            blocks = contract.with_units(self.layout, predict, self._trial_vector())
        constraints = tuple(zip(self.parameters, blocks, strict=True))
        vars(self).update(constraints=constraints)
        vars(self).pop("layout")

    def _check_values(self) -> None:
        for name, values in self._trial_values().items():
            if not name.endswith(("_cov", "_var")) or not np.isfinite(first := values[0]).all():
                continue
            first = np.atleast_2d(first)
            rounding = 1e-9 * np.abs(first).max()
            if np.abs(first - first.T).max() > rounding or np.linalg.eigvalsh(first)[0] < -rounding:
                raise ValueError(
                    f"The {name} of {self.name} must be symmetric, with no negative variance, but "
                    "is not with the parameters near the middle of their ranges."
                )


class _MatrixError(ValueError):
    """The function ran, but its result is wrong."""


def _in_shape(owner: str, given: object, dtype: np.dtype) -> dict[str, Array]:
    if not isinstance(given, Mapping):
        raise _MatrixError(f"{owner} must return a dict of matrices, not a {type(given).__name__}.")
    for name in given.keys() - _RANKS.keys():
        raise _MatrixError(
            f"{owner} returns {name!r}, but the matrices are {', '.join(_RANKS)}."
            + suggestion(str(name), list(_RANKS))
        )
    if absent := [name for name in _REQUIRED if name not in given]:
        raise _MatrixError(f"{owner} must return {' and '.join(absent)} too.")
    found = {}
    for name, value in given.items():
        try:
            found[name] = jnp.asarray(value, dtype)
        except (TypeError, ValueError):
            raise _MatrixError(f"The {name} of {owner} is not an array of numbers.") from None
    size = (found["transition"].shape or (1,))[-1]
    if not 0 < size <= MAX_STATE:
        raise _MatrixError(f"The transition of {owner} has {size:,} states, not 1 to {MAX_STATE}.")
    for name, rank in _RANKS.items():
        shape, wanted = np.shape(found.get(name, 0)), (size,) * rank
        # Axes of length 1 may differ, as in a design of shape (1, size).
        if name in found and [x for x in shape if x != 1] != [x for x in wanted if x != 1]:
            raise _MatrixError(_wrong_shape(owner, name, shape, wanted))
        if name in found or name in Matrices._fields:
            found[name] = found[name].reshape(wanted) if name in found else jnp.zeros(wanted, dtype)
    return found


def _wrong_shape(owner: str, name: str, shape: tuple[int, ...], wanted: tuple[int, ...]) -> str:
    text = f"The {name} of {owner} has shape {shape}, but must be "
    text += f"{wanted}, for {wanted[0]} states." if wanted else "one number."
    if len(shape) > len(wanted):
        text += " Observations are scalar, and a matrix varies in time by the arguments t and x."
    return text + " Put variances on a diagonal with jnp.diag." * (
        name.endswith("cov") and len(shape) < 2
    )


def _read_states(states: Sequence[str] | None, size: int) -> tuple[str, ...]:
    if states is None:
        return tuple(f"state{i + 1}" for i in range(size))
    if len(names := distinct_names("states", states)) != size:
        raise ValueError(f"states has {len(names)} names, but the transition has {size} states.")
    return names


def _read_diffuse(diffuse: bool | Sequence[str], states: tuple[str, ...]) -> tuple[bool, ...]:
    if isinstance(diffuse, bool | np.bool_):
        return (bool(diffuse),) * len(states)
    for name in set(names := distinct_names("diffuse", diffuse)) - set(states):
        raise ValueError(f"diffuse names {name!r}, but the states are {', '.join(states)}.")
    return tuple(name in names for name in states)


def _stationary(now: Matrices, chosen: np.ndarray) -> tuple[Array, Array]:
    """The chosen states' mean and covariance, by doubling; NaN if they are not stationary."""
    mask = jnp.asarray(chosen, now.design.dtype)

    def double(_: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, mean, covariance = sums
        return (
            product(power, power),
            mean + dot(power, mean),
            covariance + congruence(power, covariance),
        )

    first = (
        now.transition * outer(mask, mask),
        now.state_intercept * mask,
        now.state_cov * outer(mask, mask),
    )
    power, mean, covariance = lax.fori_loop(0, _DOUBLINGS, double, first)
    return mean, jnp.where(jnp.abs(power).max() < 1e-6, covariance, jnp.nan)
