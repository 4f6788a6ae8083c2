"""Compile a whole computation to one CPU kernel, and other options of XLA's CPU compiler.

XLA's CPU runtime dispatches a loop's body operation by operation, which costs 10
to 35 times the arithmetic on one series. It has an attribute that makes a call one
native function instead. The attribute is undocumented, so only this module knows
of it, and a kernel that a JAX release refuses is compiled the ordinary way.
"""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import jax

_OPTIONS = {
    # Library fusions cannot run inside such a call.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Higher levels pack these short vectors into loads that stall on the stores just
    # before them, and take longer to do it.
    "xla_backend_optimization_level": 1,
}


@cache
def quick_options() -> dict[str, Any]:
    """Options that halve the time to compile unfused CPU code, where they are accepted."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def lower(
    function: Callable[..., Any], arguments: tuple[Any, ...], fuse: bool
) -> Callable[[], Any]:
    """Trace now, and return what compiles. That holds no lock, so it can overlap other work."""

    def plainly(error: Exception | None = None) -> Any:
        lowered = jax.jit(function, compiler_options=quick_options()).lower(*arguments)
        if error is not None:
            message = f"This JAX release refused a fused kernel, so fits are slower: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return lowered

    try:
        lowered = _as_one_kernel(function).lower(*arguments) if fuse else plainly()
    except (ImportError, AttributeError) as error:
        lowered = plainly(error)

    def compile_lowered() -> Any:
        try:
            return lowered.compile()
        except jax.errors.JaxRuntimeError as error:
            return plainly(error).compile()

    return compile_lowered


def _as_one_kernel(function: Callable[..., Any]) -> Any:
    from jax.experimental.xla_metadata import set_xla_metadata

    def tagged(*arguments: Any) -> Any:
        outputs = jax.jit(function)(*arguments)
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    return jax.jit(tagged, compiler_options=_OPTIONS)
