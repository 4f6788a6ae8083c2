"""Compiling a function to a kernel, and deciding whether that is worth its time.

A fused kernel is one native function, which takes one `Packed` buffer and returns one. That is
quicker to call, and XLA aborts on such a kernel if optimisation leaves any of its arguments
unused. One that a JAX release refuses is compiled the ordinary way.

Costs come from a model of the work and never from a clock, so with the same kernels at hand the
same calls take the same paths.
"""

import math
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import Annotated, Any, NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jax import Device, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef, register_dataclass

from jaxts.annotations import Floats, PyTree
from jaxts.backend import compiler, lifetime, on_numpy
from jaxts.backend.platforms import accelerator_path, cpu_path
from jaxts.backend.tracing import SERIALIZER, as_one_kernel, find
from jaxts.execution import cache as disk
from jaxts.execution.progress import compilation_begins
from jaxts.precision import host_float64

Devices: TypeAlias = tuple[Device, ...]
#: Machine code, and the structures of its arguments and of its results.
_Serialized: TypeAlias = tuple[bytes, PyTreeDef, PyTreeDef]

compiler.remembered = disk.remembered

_LOOKUP_LOCK = threading.Lock()
_THIS_THREAD = threading.local()
# The seconds that each recent kind of job has lost by running with no kernel of its own.
_LOST: OrderedDict[Hashable, float] = OrderedDict()
_LOST_LOCK = threading.Lock()
_MAX_JOBS = 4096
_MOST_PATIENCE = ContextVar("patience", default=math.inf)


class _KernelSpec(NamedTuple):
    """`function(*static, *arguments)`, for arguments of one structure and these shapes."""

    function: Callable[..., PyTree]
    static: tuple[Hashable, ...]
    shapes: tuple[tuple[tuple[int, ...], str], ...]
    fuse: bool
    structure: PyTreeDef
    devices: Devices

    @classmethod
    def of(
        cls,
        function: Callable[..., PyTree],
        static: tuple[Hashable, ...],
        arguments: PyTree,
        fuse: bool,
        devices: Devices,
    ) -> Self:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple((tuple(leaf.shape), np.dtype(leaf.dtype).name) for leaf in leaves)
        return cls(function, static, shapes, fuse, structure, devices)


class Executable:
    """A kernel that is compiled, or loaded, in the background. A call waits for it.

    This is only a handle. `lifetime` holds the machine code, and if it has released that,
    the next call loads or compiles it again.

    Attributes:
        outputs: The shapes of its results, which are known before it is ready.
    """

    outputs: PyTree

    def __init__(self, spec: _KernelSpec) -> None:
        self._spec, self._lock = spec, threading.Lock()

    @property
    def ready(self) -> bool:
        future = lifetime.find(self)
        return future is not None and future.done()

    @property
    def compiled(self) -> Compiled:
        return (lifetime.find(self) or self.begin()).result()

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.compiled(*arguments)

    def begin(self) -> Future[Compiled]:
        """Trace or read now. The rest holds no lock, and so overlaps the next kernel's tracing."""
        with self._lock:
            future = lifetime.find(self)
            if future is not None and not (future.done() and future.exception()):
                return future
            spec = self._spec
            if spec.fuse and not compiler.abilities().fuses:
                spec = spec._replace(fuse=False)
            key = _key_of(spec)
            if (entry := _read(key)) is not None:
                self.outputs, serialized = entry
                work = partial(_load, spec, key, serialized)
            else:
                lowered, on_end = _lower(spec)
                self.outputs = _shapes_of(lowered.out_info)
                work = partial(_compile, spec, key, lowered, on_end)
            return lifetime.hold(self, _in_background(work))


def executable(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    arguments: tuple[PyTree, ...],
    *,
    fuse: bool = False,
    devices: Devices = (),
) -> Executable:
    """The float64 kernel of `function(*static, *arguments)`, for arguments of these shapes.

    It is for the CPU unless `devices` are given. Then it is an accelerator's code, and each
    device runs it on an equal share of the rows of every argument.
    """
    with _LOOKUP_LOCK:
        kernel = _in_memory(_KernelSpec.of(function, static, arguments, fuse, devices))
    kernel.begin()
    return kernel


_in_memory = lru_cache(maxsize=1024)(Executable)


def is_on_disk(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], arguments: PyTree, fuse: bool
) -> bool:
    """Whether that CPU kernel could be loaded, with no compilation."""
    key = _key_of(_KernelSpec.of(function, static, arguments, fuse, ()))
    return key is not None and disk.has(key)


def worth_compiling(job: Hashable, loss: float, compilation: float, patience: float) -> bool:
    """Whether to compile a kernel that would save `loss` seconds on this call.

    Small losses add up over the calls of one kind of job. Compiling once they equal
    the `compilation`'s seconds costs at most twice as much as knowing the future would.
    No one call may lose more than `patience`.
    """
    patience = min(patience, _MOST_PATIENCE.get())
    with _LOST_LOCK:
        lost = _LOST.pop(job, 0.0) + (compilation if loss > patience else loss)
        _LOST[job] = lost
        if len(_LOST) > _MAX_JOBS:
            _LOST.popitem(last=False)
    return lost >= compilation


@contextmanager
def patience_of(seconds: float) -> Iterator[None]:
    """Let no call lose more than this, for a caller that makes hundreds of small ones."""
    token = _MOST_PATIENCE.set(seconds)
    try:
        yield
    finally:
        _MOST_PATIENCE.reset(token)


@cache
def cpu() -> Device:
    return jax.local_devices(backend="cpu")[0]


class Packing(NamedTuple):
    """The layout of a pytree of arrays as one vector: each leaf's start, end, shape and dtype."""

    structure: PyTreeDef
    leaves: tuple[tuple[int, int, tuple[int, ...], str], ...]
    size: int

    @classmethod
    def of(cls, example: PyTree) -> Self:
        leaves, structure = jax.tree.flatten(example)
        layout, end = [], 0
        for leaf in leaves:
            start, end = end, end + math.prod(leaf.shape)
            layout.append((start, end, leaf.shape, leaf.dtype.name))
        return cls(structure, tuple(layout), end)

    def write(self, packed: jax.Array, row: jax.Array, tree: PyTree) -> jax.Array:
        """Set one row, leaf by leaf: a concatenation would branch on every entry."""
        for (start, *_), leaf in zip(self.leaves, jax.tree.leaves(tree), strict=True):
            corner = row, np.int32(start)
            packed = lax.dynamic_update_slice(
                packed, leaf.reshape(1, -1).astype(float), corner, allow_negative_indices=False
            )
        return packed

    def unpack(self, packed: Floats) -> PyTree:
        """The pytree, with any leading axes that the vector has."""
        leaves = [
            packed[..., start:end].reshape(packed.shape[:-1] + shape).astype(dtype)
            for start, end, shape, dtype in self.leaves
        ]
        return jax.tree.unflatten(self.structure, leaves)


@register_dataclass
@dataclass(frozen=True)
class Packed:
    """Rows that know their layout, even when they come from a kernel that was never traced here."""

    rows: Annotated[Any, "... entry"]
    packing: Packing = field(metadata={"static": True})


def aligned_zeros(rows: int, size: int) -> np.ndarray:
    """An array on a 64-byte boundary, which XLA reads in place instead of copying."""
    buffer = np.zeros(rows * size + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][: rows * size].reshape(rows, size)


def _key_of(spec: _KernelSpec) -> str | None:
    """The kernel's name on disk, if it can be kept there."""
    if spec.devices or not disk.is_on():
        return None
    if not (find(SERIALIZER, "serialize") and find(SERIALIZER, "deserialize_and_load")):
        disk.warn_unused(f"this JAX release has moved {SERIALIZER}")
        return None
    inputs = spec.shapes, str(spec.structure)
    return disk.key_of((spec.function, spec.static, spec.fuse, inputs, compiler.abilities()))


@contextmanager
def _tracing(spec: _KernelSpec) -> Iterator[None]:
    path, device = (accelerator_path(), None) if spec.devices else (cpu_path(), cpu())
    with host_float64(), on_numpy(False), path, jax.default_device(device):
        yield


def _in_background(work: Callable[[], Compiled]) -> Future[Compiled]:
    future: Future[Compiled] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="jaxts compiler").start()
    return future


def _lower(spec: _KernelSpec) -> tuple[Lowered, Callable[[], None]]:
    """The traced function, and what to call when its compilation ends."""
    function: Callable[..., PyTree] = partial(spec.function, *spec.static)
    if spec.fuse:
        function = partial(as_one_kernel, function)
    on_cpu = all(device.platform == "cpu" for device in spec.devices)
    options = compiler.options(spec.fuse) if on_cpu else None
    sharding = None
    if spec.devices:
        function, sharding = _sharded(spec.devices, function)
    shapes = [jax.ShapeDtypeStruct(*shape, sharding=sharding) for shape in spec.shapes]
    on_end = compilation_begins()
    try:
        with _tracing(spec):
            arguments = jax.tree.unflatten(spec.structure, shapes)
            jitted = jax.jit(function, out_shardings=sharding, compiler_options=options)
            return jitted.lower(*arguments), on_end
    except BaseException:
        on_end()
        raise


def _sharded(
    devices: Devices, function: Callable[..., PyTree]
) -> tuple[Callable[..., PyTree], NamedSharding]:
    """Each device runs its own loops on its own rows, and waits for no other."""
    mesh = Mesh(np.array(devices), "series")
    rows = PartitionSpec("series")
    shard = jax.shard_map(mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    return shard(function), NamedSharding(mesh, rows)


def _compile(
    spec: _KernelSpec, key: str | None, lowered: Lowered, on_end: Callable[[], None]
) -> Compiled:
    _watch_jax_cache()
    _THIS_THREAD.hit_jax_cache = False
    try:
        with _tracing(spec):
            compiled = lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        if not spec.fuse:
            raise
        compiler.warn_unfused(f"refused a fused kernel ({error})")
        plain = spec._replace(fuse=False)
        return _compile(plain, None, *_lower(plain))
    finally:
        on_end()
    # JAX cannot serialise every kernel, and that must not fail a fit. One that came from
    # its own cache it serialises without the machine code, which shows only on a call.
    with suppress(Exception):
        if key is not None and not _THIS_THREAD.hit_jax_cache:
            entry = _shapes_of(lowered.out_info), find(SERIALIZER, "serialize")(compiled)
            disk.write(key, pickle.dumps(entry))
    return compiled


@cache
def _watch_jax_cache() -> None:
    def note(event: str, **_: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _THIS_THREAD.hit_jax_cache = True

    jax.monitoring.register_event_listener(note)


def _read(key: str | None) -> tuple[PyTree, _Serialized] | None:
    with suppress(Exception):
        if key is not None and (content := disk.read(key)) is not None:
            return pickle.loads(content)
    return None


def _load(spec: _KernelSpec, key: str | None, serialized: _Serialized) -> Compiled:
    with suppress(Exception), _tracing(spec):
        return find(SERIALIZER, "deserialize_and_load")(*serialized, cpu().client, [cpu()])
    return _compile(spec, key, *_lower(spec))


def _shapes_of(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)
