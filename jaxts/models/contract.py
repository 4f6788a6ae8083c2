"""Checking that a model keeps to the contract of `Model`, and finding out what it is like.

The methods are traced at every call, since they may read a variable that has changed. They are
run on numbers only once for each trace.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import cached_property, lru_cache, partial
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxts.annotations import Floats, ParamTree, PerSeries, PyTree
from jaxts.backend import on_numpy
from jaxts.backend.tracing import equations_in, fingerprint_of, trace_uncached
from jaxts.models import shocks
from jaxts.models.blocks import Block, Range
from jaxts.models.family import Family
from jaxts.models.layout import Layout
from jaxts.models.model import Model, built_in_base
from jaxts.precision import host_float64, is_traced

INTERFACE = ("parameters", "start", "predict", "update", "shock_log_density", "skip")
_LIKE_A_DENSITY = re.compile(r"(shocks?_)?(log_?)?(dens|pdf|lik)|(shocks?_)?log_?(prob|constant)")

# Positive values, proportions, both signs, and all sizes: a model may take only one kind, or
# treat the kinds differently.
_NOISE = np.random.default_rng(0).uniform(-1, 1, (4, 400))
_TRIALS = 10 + 2 * _NOISE[0], 0.5 + 0.2 * _NOISE[1], 3 * _NOISE[2], np.sinh(12 * _NOISE[3])
# Short enough that an explosive model stays finite.
_TRIAL_STEPS = 64
# Each parameter of unknown units makes four times as many trials.
_MOST_INFERRED = 5
# A fused kernel is known to hold these.
_ELEMENTWISE = frozenset(
    [
        "abs",
        "add",
        "and",
        "broadcast_in_dim",
        "concatenate",
        "convert_element_type",
        "copy",
        "copy_p",
        "cos",
        "custom_jvp_call",
        "div",
        "dynamic_slice",
        "eq",
        "erf",
        "exp",
        "expm1",
        "ge",
        "gt",
        "integer_pow",
        "iota",
        "is_finite",
        "jit",
        "le",
        "lgamma",
        "log",
        "log1p",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pad",
        "pow",
        "reduce_sum",
        "rem",
        "reshape",
        "rsqrt",
        "select_n",
        "sign",
        "sin",
        "slice",
        "split",
        "sqrt",
        "square",
        "squeeze",
        "stop_gradient",
        "sub",
        "tanh",
    ]
)


class Traits(NamedTuple):
    """What a model's methods compute.

    Attributes:
        fingerprint: A digest of their trace. Kernels are kept by it.
        is_elementwise: Whether they use only simple operations.
        startup: How many of the first predictions have an infinite variance, and so no term.
        variance_changes: Whether the predicted variance follows the data.
        mean_parameters: The names of the dynamic coefficients that move the predicted mean.
        blocks: The model's blocks, with the units that it has but does not declare.
        has_fixed_size: Whether the state has one shape for series of any length.
        start_reach: A bound on how many of the first values `start` looks at. It may be infinite.
    """

    fingerprint: str
    is_elementwise: bool
    startup: int
    variance_changes: bool
    mean_parameters: tuple[str, ...]
    blocks: tuple[Block, ...]
    has_fixed_size: bool
    start_reach: float


class _Trial(NamedTuple):
    """A run on a trial series: `_predictions`, the means' gradients, and the shocks' moments."""

    y: PerSeries
    means: PerSeries
    variances: PerSeries
    after_gap: PerSeries
    gradients: PerSeries
    moments: list[PerSeries]

    @property
    def startup(self) -> int:
        return int(np.argmin(self.variances == np.inf))

    def fault(self) -> str:
        """The method that spoils the first predictions, and how, if one does."""
        first, second = self.startup, min(self.startup + 1, len(self.means) - 1)
        mean, variance = self.means[first], self.variances[first]
        if not (np.isfinite(mean) and 0 < variance < np.inf):
            return (
                "predict must give a finite mean and a positive variance, but gave "
                f"{mean:g} and {variance:g} after start"
            )
        if np.isnan(self.means[second] + self.variances[second]):
            return "update gave a state whose prediction is NaN"
        return "skip gave a state whose prediction is NaN" * bool(np.isnan(self.after_gap[second]))


def traits_of(model: Model) -> Traits:
    """The model's traits, or an error that names the method at fault."""
    _check_frozen(model)
    with host_float64(), on_numpy(False):
        vector = jax.ShapeDtypeStruct((len(model.names()),), float)
        traced = trace_uncached(partial(_call_each_method, model), vector)
        if is_traced(traced.consts):
            raise TypeError(
                f"{_name(model)} reads a traced value. Make that one of its parameters."
            )
        fingerprint = fingerprint_of(traced)
        behaviour = _behaviour(model, fingerprint)
    return Traits(fingerprint, is_elementwise(traced), *behaviour)


def is_elementwise(traced: object) -> bool:
    """Whether a fused kernel can hold all the operations of a trace."""
    return {equation.primitive.name for equation in equations_in(traced)} <= _ELEMENTWISE


def check_names(kind: type[Model]) -> None:
    """Refuse a method that looks like a likelihood or a density, but would never be called."""
    built_in = built_in_base(kind).__mro__
    own = [name for cls in kind.__mro__ if cls not in built_in for name in vars(cls)]
    if "shock_log_density" in own:
        return
    for name in own:
        if _LIKE_A_DENSITY.match(name) and callable(getattr(kind, name)):
            raise TypeError(
                f"{kind.__name__}.{name} would be ignored: the likelihood comes from predict and "
                "shock_log_density(params, shocks). Write those, or begin a helper's name with _."
            )


def start(model: Model, params: ParamTree, y: Array) -> PyTree:
    """The model's first state, as arrays of the types that `update` will give them."""
    state = jax.tree.map(jnp.asarray, model.start(params, y))
    after = jax.eval_shape(lambda state: model.update(params, state, y[0]), state)

    def promoted(first: Array, later: Array) -> Array:
        dtype = jnp.promote_types(first.dtype, later.dtype)
        return first.astype(y.dtype if jnp.issubdtype(dtype, jnp.floating) else dtype)

    return jax.tree.map(promoted, state, after)


def _check_frozen(model: Model) -> None:
    """Kernels are kept by the model, so all that it holds must count in its hash."""
    kind, declared = type(model), {field.name for field in fields(model)}
    for name in vars(model).keys() - declared:
        if not any(isinstance(vars(x).get(name), cached_property) for x in kind.__mro__):
            raise TypeError(
                f"{_name(model)} must be a frozen dataclass, but its attribute {name!r} is not "
                "a field. Declare it as one, under @dataclass(frozen=True)."
            )
    try:
        hash(model)
    except TypeError as error:
        raise TypeError(
            f"The fields of {_name(model)} must be hashable, such as numbers, text and tuples "
            f"({error}). Pass data as y or exog."
        ) from None


def _call_each_method(model: Model, vector: Array) -> PyTree:
    params, y = model.unflatten(vector), vector[0] + jnp.asarray(_TRIALS[0])
    with blaming(f"{_name(model)}.start"):
        state = jax.tree.map(jnp.asarray, model.start(params, y))
    with blaming(f"{_name(model)}.predict"):
        prediction = model.predict(params, state)
    _require(model, "predict", prediction, (0.0, 1.0), "(mean, variance), each one number")
    results: list[PyTree] = [prediction]
    for method, arguments in (("update", (y[0],)), ("skip", ())):
        with blaming(f"{_name(model)}.{method}"):
            results.append(getattr(model, method)(params, state, *arguments))
        _require(model, method, results[-1], state, f"a state like start's, {_shapes(state)}")
    with blaming(f"{_name(model)}.shock_log_density"):
        results.append(model.shock_log_density(params, y))
    _require(model, "shock_log_density", results[-1], y, "one number for each shock")
    if hasattr(model, "forecast"):
        with blaming(f"{_name(model)}.forecast"):
            results.append(model.forecast(params, state, 3))
        _require(model, "forecast", results[-1], (y[:3], y[:3]), "(means, variances) by step")
    return results


@contextmanager
def blaming(function: str, *explained: type[Exception]) -> Iterator[None]:
    """Name the user's function in any error but those that are `explained` already."""
    try:
        yield
    except explained:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        is_tracing = type(error).__module__.startswith("jax") and "racer" in repr(type(error).mro())
        advice = " Its arguments are traced: use jax.numpy, and jnp.where for an if."
        advice *= is_tracing
        if cause.startswith("tuple indices"):
            advice = " Parameters are attributes, as in params.sigma2."
        raise TypeError(f"{function} raised {type(error).__name__}: {cause}.{advice}") from error


def _require(model: Model, method: str, result: PyTree, like: PyTree, wanted: str) -> None:
    """Raise unless the result has the same structure and shapes."""
    if _shapes(result) != _shapes(like):
        raise TypeError(
            f"{_name(model)}.{method} must return {wanted}, but returned {_shapes(result)}."
        )


def _shapes(tree: PyTree) -> str:
    def describe(leaf: object) -> str:
        if not isinstance(leaf, Array | np.ndarray | np.number | int | float):
            return type(leaf).__name__
        return f"shape {np.shape(leaf)}" if np.ndim(leaf) else "a number"

    return repr(jax.tree.map(describe, tree)).replace("'", "")


def _name(model: Model) -> str:
    return type(model).__name__


@lru_cache(maxsize=256)
def _behaviour(
    model: Model, fingerprint: str
) -> tuple[int, bool, tuple[str, ...], tuple[Block, ...], bool, float]:
    """The last six traits, from runs on trial series. The fingerprint only keys the cache."""
    run = jax.jit(partial(_trial, model))
    for vector in _trial_parameters(model):
        trials: list[_Trial] = [jax.device_get(run(vector, y)) for y in _TRIALS]
        if sound := [trial for trial in trials if not trial.fault()]:
            break
    else:
        raise ValueError(
            f"{_name(model)}.{trials[0].fault()}. That was on a trial series, with every parameter "
            "near the middle of its range. Declare a variance as jt.constraints.variance."
        )
    first = sound[0]
    _check_density(model, *first.moments)
    padded = np.append(first.y, np.full(50, np.nan))
    again = jax.jit(partial(_predictions, model))(vector, padded)[:2]
    if not np.allclose(again, (first.means, first.variances), rtol=1e-6, equal_nan=True):
        raise ValueError(
            f"{_name(model)}.start must not depend on the NaN that pad the end of y. "
            "Use jnp.nanmean and jnp.nanvar, and neither len(y) nor y[-1]."
        )
    # A model that takes only one kind of series needs a second of that kind.
    sound.append(jax.device_get(run(vector, first.y[::-1].copy())))
    with np.errstate(all="ignore"):
        changes = any((abs(x.variances / first.variances - 1) > 1e-9).any() for x in sound)
    gradients = np.abs(np.nan_to_num([trial.gradients for trial in sound]))
    moves = (gradients > 1e-9).any(axis=(0, 1))[model.layout.dynamic]
    names = tuple(np.array(model.layout.dynamic_names, object)[moves])
    # A built-in model's start-up may outlast the trial.
    startup = model.startup(model.methods[0]) if isinstance(model, Family) else first.startup
    blocks = model.layout.blocks
    if not isinstance(model, Family):
        blocks = with_units(model.layout, lambda *x: _predictions(model, *x)[:2], vector, first.y)
    return startup, changes, names, blocks, *_start_traits(model, vector, first.y)


def _start_traits(model: Model, vector: Array, y: np.ndarray) -> tuple[bool, float]:
    """Whether the first state has a fixed size, and how far into the series `start` looks."""

    def begin(y: Array) -> PyTree:
        return jax.tree.map(jnp.asarray, model.start(model.unflatten(vector), y))

    if jax.eval_shape(begin, y) != jax.eval_shape(begin, np.tile(y, 2)):
        return False, np.inf
    later = np.arange(y.size) >= _TRIAL_STEPS
    series = np.where(later, [y, *_TRIALS, np.full(y.size, np.nan)], y)
    leaves = jax.tree.leaves(jax.device_get(jax.jit(jax.vmap(begin))(series)))
    is_same = all(np.allclose(x, x[:1], rtol=1e-12, atol=0, equal_nan=True) for x in leaves)
    return True, _TRIAL_STEPS if is_same else np.inf


def with_units(
    layout: Layout,
    predict: Callable[[Array, Array], tuple[Array, Array]],
    vector: Floats,
    y: np.ndarray = _TRIALS[0][:_TRIAL_STEPS],
) -> tuple[Block, ...]:
    """The first choice of units under which the predictions follow a change of the data's.

    `predict` takes a vector of parameters and a series, and gives the means and the variances.
    """
    choices = [_possible_units(block) for block in layout.blocks]
    if not 0 < sum(len(x) > 1 for x in choices) <= _MOST_INFERRED:
        return layout.blocks
    # A model with a level should follow a shift of the data too. Others cannot.
    trials = [(blocks, shift) for shift in (5.0, 0.0) for blocks in product(*choices)]
    vectors, series = [vector], [y]
    for blocks, shift in trials:
        each = [block for block in blocks for _ in block.names]
        unit, moves = np.array([(3.0**x.unit_power, x.is_location) for x in each]).T
        vectors.append(np.asarray(vector) * unit + shift * moves)
        series.append(3 * y + shift)
    run = jax.jit(jax.vmap(predict))
    means, variances = jax.device_get(run(np.array(vectors), np.array(series)))
    # The second tolerance sees past a small constant, such as a floor under a variance.
    for tolerance in (1e-5, 1e-2):
        for (blocks, shift), *found in zip(trials, means[1:], variances[1:], strict=True):
            expected = 3 * means[0] + shift, 9 * variances[0]
            if np.allclose(found, expected, tolerance, equal_nan=True):
                return blocks
    return layout.blocks


def _possible_units(block: Block) -> list[Block]:
    if block not in (Range(block.field), Range(block.field, 0.0)):
        return [block]
    assert isinstance(block, Range)
    level = [replace(block, power=1, is_level=True)] * (block.lower < 0)
    return [*(replace(block, power=power) for power in range(3)), *level]


def _trial_parameters(model: Model) -> Iterator[Array]:
    """Near the middle of every range, but not at it, where a coefficient of 0 hides others."""
    size = len(model.names())
    for width in (0.3, -0.3, 0.03):
        free = width * (0.5 + np.arange(size) / size)
        yield model.flatten(model.constrain(free))


def _predictions(model: Model, vector: Array, y: Array) -> tuple[Array, Array, Array]:
    """The means and variances, and the sum of the two that a gap at each time would lead to."""
    params = model.unflatten(vector)

    def step(state: PyTree, value: Array) -> tuple[PyTree, PyTree]:
        after = model.update(params, state, value)
        after = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state)
        # The default calls `update` at values that a model for complete data need not take.
        skipped = state if type(model).skip is Model.skip else model.skip(params, state)
        after_gap = jnp.add(*model.predict(params, skipped))
        return after, tuple(
            jnp.asarray(x, float) for x in (*model.predict(params, state), after_gap)
        )

    startup = model.startup(model.methods[0]) if isinstance(model, Family) else 0
    return lax.scan(step, start(model, params, y), y[: startup + _TRIAL_STEPS])[1]


def _trial(model: Model, vector: Array, y: Array) -> _Trial:
    def twice(vector: Array) -> PyTree:
        predictions = _predictions(model, vector, y)
        return predictions[0], predictions

    gradients, (means, variances, after_gap) = jax.jacfwd(twice, has_aux=True)(vector)
    points, mass = shocks.masses(partial(model.shock_log_density, model.unflatten(vector)), y.dtype)
    far = jnp.sum(jnp.where(jnp.abs(points) > 1e3, mass * points**2, 0))
    moments = [*(jnp.sum(mass * points**k) for k in range(3)), far]
    return _Trial(y, means, variances, after_gap, gradients, moments)


def _check_density(model: Model, total: float, mean: float, square: float, far: float) -> None:
    # The variance of a very heavy tail lies partly past the last point.
    has_unit_variance = abs(square - 1) < 0.01 or (far > 0.005 and square < 1)
    if not abs(total - 1) < 0.01:
        fault = f"integrates to {total:.3g}. Include its normalising constant"
    elif not (abs(mean) < 0.01 and has_unit_variance):
        fault = f"has mean {mean:.2f} and variance {square - mean**2:.3g}. Standardise it"
    else:
        return
    raise ValueError(
        f"{_name(model)}.shock_log_density must be that of a distribution with mean 0 and "
        f"variance 1, but it {fault}."
    )
