"""What this XLA does on the CPU beyond its promises, found by compiling small programs.

No version number and no clock has a say. Each probe runs once, when it is first needed, and
its answer is remembered in the kernel cache.
"""

import os
import re
import sys
import threading
import warnings
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array, lax

from jaxts.backend.tracing import SERIALIZER, as_one_kernel, find, marker

#: A probe, and then its arguments.
_Question: TypeAlias = tuple[Any, ...]

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_SAID: dict[str, object] = {}
_FUSED_OPTIONS = (
    # Library fusions cannot run inside a fused call.
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    # Nor can an operation that is split among threads.
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    # Higher levels pack these short vectors into loads that stall on the stores just
    # before them, and take longer to do it.
    ("xla_backend_optimization_level", 1),
)
# The older emitters, where they still exist, halve the time to compile unfused code.
_UNFUSED_OPTIONS = (("xla_cpu_use_fusion_emitters", False),)

_LOCK = threading.Lock()
_ANSWERS: dict[_Question, bool | str] = {}
#: Gives the answer that an earlier process stored for a question, or else computes and stores
#: it. The core has no files, so the kernel cache puts its own function here.
remembered: Callable[[object, Callable[[], bool]], bool] = lambda _, compute: compute()  # noqa: E731


class Abilities(NamedTuple):
    """Which fast paths this compiler allows.

    Attributes:
        fuses: Whether `as_one_kernel` gives one native function.
        reduces_in_order: Whether `lax.reduce` takes its operands from first to last.
    """

    fuses: bool
    reduces_in_order: bool


def abilities() -> Abilities:
    """The fast paths to take. The first call warns of each that is lost."""
    if not has_cpu():
        return Abilities(False, False)
    fuses = _ask(_fuses)
    in_order = _ask(_reduces_in_order, fuses is True)
    if fuses is not True:
        refusal = isinstance(fuses, str)
        warn_unfused(f"refused a fused kernel ({fuses})" if refusal else "does not fuse kernels")
    if in_order is not True:
        warn_once(
            "order",
            "This JAX release does not reduce in order, so jaxts uses its plain filter. The "
            "results are the same, but low-order ARIMA and GARCH fits take twice as long or more.",
        )
    return Abilities(fuses is True, in_order is True)


def options(fused: bool) -> dict[str, Any]:
    """The compiler options for a CPU kernel, less those that this release refuses."""
    wanted = _FUSED_OPTIONS if fused else _UNFUSED_OPTIONS
    return dict(option for option in wanted if _ask(_accepts, *option) is True)


def has_cpu() -> bool:
    """Whether JAX has its CPU backend, which JAX_PLATFORMS can leave out."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def warn_once(topic: str, message: str) -> None:
    """Warn from the first line outside this package, unless the topic has had its warning."""
    # `setdefault` is atomic, so only one thread finds its own token.
    token = object()
    if _SAID.setdefault(topic, token) is not token:
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def warn_unfused(cause: str) -> None:
    warn_once(
        "fusion",
        f"This JAX release {cause}, so jaxts compiles the ordinary way. The results are the "
        "same, but on the CPU fits take about 12 times as long, and gradients 10 to 18 times.",
    )


def _ask(probe: Callable[..., bool], *arguments: Hashable) -> bool | str:
    """The probe's answer, or its error's text. An error may pass, so it is not stored on disk."""
    question = probe, *arguments
    with _LOCK:
        if question not in _ANSWERS:
            # A new thread is outside the caller's trace, mesh and other settings.
            outcomes: list[bool | BaseException] = []
            thread = threading.Thread(target=lambda: outcomes.append(_outcome(question)))
            thread.start()
            thread.join()
            if isinstance(outcomes[0], Warning):
                raise outcomes[0]
            _ANSWERS[question] = outcomes[0] if isinstance(outcomes[0], bool) else repr(outcomes[0])
        return _ANSWERS[question]


def _outcome(question: _Question) -> bool | BaseException:
    try:
        # A stored answer holds only for the functions that gave it, which a library may replace.
        codes = (getattr(x, "__code__", None) for x in (lax.reduce, marker()))
        sources = tuple(code and code.co_filename for code in codes)
        return remembered((question, sources), partial(_on_cpu, *question))
    except BaseException as error:
        return error


def _on_cpu(probe: Callable[..., bool], *arguments: Hashable) -> bool:
    cpu = jax.local_devices(backend="cpu")[0]
    with jax.default_device(cpu), jax.enable_x64(True), jax.disable_jit(False):
        return probe(*arguments)


def _accepts(name: str, value: str | int) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def _fuses() -> bool:
    """Whether two loops, which would be several native functions, compile to one."""

    def loops(x: Array) -> Array:
        x = lax.while_loop(lambda x: x[0] < 1, lambda x: x + x, x)
        return lax.while_loop(lambda x: x[0] < 1, lambda x: x * x, lax.rev(x, (0,)))

    compiled = jax.jit(partial(as_one_kernel, loops)).lower(np.ones(4)).compile()
    entry = (compiled.as_text() or "").partition("\nENTRY")[2].partition("\n}")[0]
    calls = re.findall(r" (?:call|while|fusion)\(.*", entry)
    # An attribute that XLA ignores may still be printed, so count the object files too.
    objects = 0
    with suppress(Exception):
        objects = find(SERIALIZER, "serialize")(compiled)[0].count(b"\x7fELF")
    return len(calls) == 1 and "small_call" in calls[0] and objects <= 1


def _reduces_in_order(fused: bool) -> bool:
    """Whether a reduction computes a moving average and counts its steps, as a loop would."""

    def step(state: tuple[Array, Array], values: tuple[Array, Array]) -> tuple[Array, Array]:
        return 0.9 * state[0] + values[0], state[1] + 1

    def run(x: Array) -> tuple[Array, Array]:
        return lax.reduce((x, x), (x[0], x[1]), step, (0,))

    x = np.cos(np.arange(64.0))
    jitted = jax.jit(partial(as_one_kernel, run) if fused else run)
    expected = np.polyval([x[0], *x], 0.9), x[1] + x.size
    return bool(np.allclose(jax.device_get(jitted(jax.device_put(x))), expected))
