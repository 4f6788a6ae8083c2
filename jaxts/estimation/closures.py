"""A user's penalty or optimiser, known by what it computes now and not by its identity.

A function may read a variable that changes between calls. So it is traced at every call, and
kernels are kept by that trace. A penalty's numbers are then inputs of the kernel, which thus
serves a whole sweep of weights.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxts.annotations import Floats, ParamTree, PyTree
from jaxts.backend import lifetime
from jaxts.backend.tracing import equations_in, fingerprint_of, is_literal, trace_uncached
from jaxts.filters.linalg import dot
from jaxts.models.family import Family
from jaxts.precision import is_traced

if TYPE_CHECKING:
    import optax
    from jax.extend.core import ClosedJaxpr

# Each series' row gets a copy of the inputs, so a larger array is compiled in.
_LARGEST_INPUT = 4_096
# Primitives that XLA always emits inline. It aborts on a library call inside a fused kernel.
_PLAIN_ARITHMETIC = frozenset(
    """abs add add_any and broadcast_in_dim concatenate convert_element_type copy cos
    custom_jvp_call div dynamic_slice eq exp expm1 ge gt integer_pow iota is_finite jit le lgamma
    log log1p logistic lt max min mul ne neg not or pad pow reduce_max reduce_min reduce_sum reshape
    rev rsqrt select_n sign sin slice split sqrt square squeeze stop_gradient sub tanh
    transpose""".split()  # noqa: SIM905
)
_SHARDINGS = "sharding", "out_sharding"


@dataclass(frozen=True)
class Penalty:
    """A function of the flat parameter vector and of a vector of constants."""

    fingerprint: str
    evaluate: Callable[[Array, Array | None], Array] = field(compare=False)
    #: The arguments of `trace_penalty`, since a trace cannot be pickled.
    source: tuple[Any, ...] = field(compare=False)
    #: Whether it is plain arithmetic on its two arguments.
    is_plain: bool = field(compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _trace_again, (self.source, self.fingerprint)


@dataclass(frozen=True)
class Optimizer:
    """An optax optimiser."""

    fingerprint: str
    transformation: "optax.GradientTransformation" = field(compare=False)


def trace_penalty(
    function: Callable[[ParamTree], ArrayLike], model: Family, parameters: int, dtype: np.dtype
) -> tuple[Penalty, Floats | None]:
    """The penalty as it is now, and its constants: a vector, or None if it has none."""
    if not callable(function):
        raise TypeError("penalty must be a function of the parameters that returns a number.")
    vector = jax.ShapeDtypeStruct((parameters,), dtype)
    with jax.enable_x64(jax.enable_x64.value or dtype == np.float64):
        traced = trace_uncached(lambda x: _one_number(function(model.unflatten(x)), dtype), vector)
        constants = list(_constants(traced))
        inputs = [value for value in constants if _is_input(value)]
        library: Any = jnp if is_traced(inputs) else np
        parts = [library.asarray(x, dtype).ravel() for x in inputs]
        join = lifetime.jit(jnp.concatenate) if library is jnp else np.concatenate
        flat = join(parts) if parts else None
        # The trace outlives this call, so it must not hold on to a tracer.
        slots = [_Slot.of(value) if _is_input(value) else value for value in constants]
        evaluate = partial(_evaluate, _without_constants(traced), slots)
        replayed = jax.make_jaxpr(evaluate)(vector, flat)
        fingerprint = fingerprint_of(replayed)
    source = None if is_traced(constants) else function, model, parameters, dtype
    primitives = {equation.primitive.name for equation in equations_in(replayed)}
    is_plain = primitives <= _PLAIN_ARITHMETIC and not is_traced(slots)
    return Penalty(fingerprint, evaluate, source, is_plain), flat


def optax_promotion() -> AbstractContextManager[object]:
    """The rules that optax needs: Adam, for one, raises a float to an integer count."""
    return jax.numpy_dtype_promotion("standard")


def trace_optimizer(
    transformation: "optax.GradientTransformation", size: int, dtype: np.dtype
) -> Optimizer:
    """The optimiser as it is now, or an error if it cannot take a step on a plain vector."""
    import optax  # Slow to import, and most fits never need it.

    def loss(x: Array) -> Array:
        return jnp.sum(x**2)

    def step(x: Array) -> tuple[Array, PyTree]:
        own = optax.with_extra_args_support(transformation)
        updates, state = own.update(x, own.init(x), x, value=loss(x), grad=x, value_fn=loss)
        return optax.apply_updates(x, updates).reshape(size), state

    try:
        with jax.enable_x64(jax.enable_x64.value or dtype == np.float64), optax_promotion():
            traced = jax.make_jaxpr(step)(jax.ShapeDtypeStruct((size,), dtype))
    except Exception as error:
        raise TypeError(
            "optimizer must be an optax optimiser that can update a plain vector from its value "
            "and gradient, such as optax.adam(0.02) or optax.lbfgs(). One that needs parameters or "
            f"arguments of its own, as optax.lookahead does, cannot be used. It raised {error!r}."
        ) from error
    return Optimizer(fingerprint_of(traced), transformation)


@dataclass(frozen=True)
class _Slot:
    """Where a constant stood that is now an input."""

    shape: tuple[int, ...]
    dtype: np.dtype
    traced: bool

    @classmethod
    def of(cls, value: ArrayLike) -> "_Slot":
        aval = jax.typeof(value)
        return cls(aval.shape, aval.dtype, is_traced(value))


def _one_number(value: ArrayLike, dtype: np.dtype) -> Array:
    if jnp.shape(value):
        raise ValueError(f"penalty must return one number, not shape {jnp.shape(value)}.")
    return jnp.asarray(value, dtype)


def _is_input(value: Any) -> bool:
    dtype = jax.typeof(value).dtype
    if jnp.issubdtype(dtype, jnp.floating):
        return is_traced(value) or np.size(value) <= _LARGEST_INPUT
    # Inputs travel as floats, which hold small integers exactly.
    is_number = jnp.issubdtype(dtype, jnp.integer) and not (is_traced(value) or np.ndim(value))
    return is_number and abs(int(value)) < 2**24


def _constants(traced: "ClosedJaxpr") -> Iterator[ArrayLike]:
    """The arrays that a trace closes over, then its literals in the order of their use."""
    yield from traced.consts
    for operands in (*(equation.invars for equation in traced.jaxpr.eqns), traced.jaxpr.outvars):
        yield from (operand.val for operand in operands if is_literal(operand))


def _without_constants(traced: "ClosedJaxpr") -> tuple[Any, ...]:
    jaxpr = traced.jaxpr
    return jaxpr.constvars, jaxpr.invars[-1], jaxpr.eqns, jaxpr.outvars[0]


def _evaluate(program: Any, slots: list[Any], vector: Array, inputs: Array | None) -> Array:
    """Run a trace, with the inputs in place of its constants."""
    closed_over, argument, equations, result = program
    constants = _filled(slots, inputs)
    known = {argument: vector} | {variable: next(constants) for variable in closed_over}
    return _run(equations, known, [result], lambda _: next(constants))[0]


def _run(
    equations: list[Any], known: dict[Any, Any], results: list[Any], literal: Callable[[Any], Any]
) -> list[Array]:
    """Calls are inlined and shardings dropped, since they have the types of the caller's mesh."""

    def read(operand: Any) -> Any:
        return literal(operand) if is_literal(operand) else known[operand]

    for equation in equations:
        primitive, operands = equation.primitive, list(map(read, equation.invars))
        if primitive.name == "jit":
            call = equation.params["jaxpr"]
            variables = *call.jaxpr.constvars, *call.jaxpr.invars
            inner = dict(zip(variables, (*call.consts, *operands), strict=True))
            outputs = _run(call.jaxpr.eqns, inner, call.jaxpr.outvars, lambda x: x.val)
        elif primitive.name == "dot_general" and _is_small_product(equation):
            outputs = [_contracted(equation, *operands)]
        else:
            params = {k: None if k in _SHARDINGS else x for k, x in equation.params.items()}
            outputs = primitive.bind(*operands, **primitive.get_bind_params(params))
            outputs = outputs if primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, results))


def _is_small_product(equation: Any) -> bool:
    _, (batch, _) = equation.params["dimension_numbers"]
    return not batch and math.prod(x.aval.size for x in equation.invars) <= _LARGEST_INPUT


def _contracted(equation: Any, left: Array, right: Array) -> Array:
    """A product in plain arithmetic, so that a penalty with `@` can be fused."""
    (summed, _), result = equation.params["dimension_numbers"], equation.outvars[0].aval
    size = math.prod(left.shape[axis] for axis in summed[0])

    def as_rows(x: Array, axes: tuple[int, ...]) -> Array:
        x = jnp.moveaxis(x, axes, range(-len(axes), 0)).astype(result.dtype)
        return x.reshape(math.prod(x.shape[: x.ndim - len(axes)]), size)

    rows, columns = as_rows(left, summed[0]), as_rows(right, summed[1])
    return dot(rows[:, None], columns).reshape(result.shape)


def _filled(slots: list[Any], inputs: Any) -> Iterator[Any]:
    end = 0
    for slot in slots:
        if not isinstance(slot, _Slot):
            yield slot
            continue
        start, end = end, end + math.prod(slot.shape)
        value = inputs[start:end].reshape(slot.shape).astype(slot.dtype)
        # The derivative in a constant, such as an exponent, need not exist.
        yield value if slot.traced else lax.stop_gradient(value)


def _trace_again(source: tuple[Any, ...], fingerprint: str) -> Penalty:
    penalty, _ = trace_penalty(*source)
    if penalty.fingerprint.split()[0] != fingerprint.split()[0]:
        raise ValueError(
            "The penalty computes something else in a worker, where the module variables that it "
            "reads differ. Bind their values to it, as with functools.partial."
        )
    return penalty
