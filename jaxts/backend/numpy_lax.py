"""The functions of `jax.lax` that the core uses, for NumPy arrays."""

from collections.abc import Callable, Iterable, Sequence
from itertools import repeat

import jax
import numpy as np

from jaxts.annotations import PyTree


def scan(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    carry: PyTree,
    xs: PyTree = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[PyTree, PyTree]:
    columns, structure = jax.tree.flatten(xs)
    count = len(columns[0]) if length is None else length
    if not count:
        # One step on zeros shows the shapes of the outputs that there are none of.
        row = jax.tree.unflatten(structure, [np.zeros(x.shape[1:], x.dtype) for x in columns])
        return carry, jax.tree.map(lambda y: np.asarray(y)[None][:0], step(carry, row)[1])
    order = slice(None, None, -1 if reverse else 1)
    outputs = []
    for row in _rows(xs, count, order):
        carry, output = step(carry, row)
        outputs.append(output)
    return carry, _stacked(outputs[order])


def map(function: Callable[[PyTree], PyTree], xs: PyTree) -> PyTree:
    return scan(lambda _, x: (None, function(x)), None, xs)[1]


def fori_loop(
    lower: int, upper: int, body: Callable[[int, PyTree], PyTree], carry: PyTree
) -> PyTree:
    for index in range(int(lower), int(upper)):
        carry = body(index, carry)
    return carry


def while_loop(
    running: Callable[[PyTree], bool], body: Callable[[PyTree], PyTree], carry: PyTree
) -> PyTree:
    while running(carry):
        carry = body(carry)
    return carry


def cond(condition: bool, if_true: Callable[[], PyTree], if_false: Callable[[], PyTree]) -> PyTree:
    return if_true() if condition else if_false()


def custom_root(
    function: Callable[[PyTree], PyTree], guess: PyTree, solve: Callable[..., PyTree], _: object
) -> PyTree:
    return solve(function, guess)


def stop_gradient(x: PyTree) -> PyTree:
    return x


def optimization_barrier(x: PyTree) -> PyTree:
    return x


def rsqrt(x: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(x)


def cummax(x: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(x)


def cummin(x: np.ndarray, reverse: bool = False) -> np.ndarray:
    return np.minimum.accumulate(x[::-1])[::-1] if reverse else np.minimum.accumulate(x)


def pad(x: np.ndarray, value: float, widths: Sequence[tuple[int, int, int]]) -> np.ndarray:
    """Only the last axis is padded, and a negative width cuts it."""
    before, after, _ = widths[-1]
    kept = x[..., max(-before, 0) : max(x.shape[-1] + min(after, 0), 0)]
    padded = np.full((*x.shape[:-1], before + x.shape[-1] + after), value, x.dtype)
    padded[..., max(before, 0) : max(before, 0) + kept.shape[-1]] = kept
    return padded


def dynamic_slice_in_dim(
    x: np.ndarray, start: int, size: int, axis: int = 0, **_: object
) -> np.ndarray:
    start = min(max(int(start), 0), x.shape[axis] - size)
    return x[(slice(None),) * (axis % x.ndim) + (slice(start, start + size),)]


def dynamic_index_in_dim(x: np.ndarray, index: int, **_: object) -> np.ndarray:
    """One row, without its axis."""
    return x[index]


def _rows(xs: PyTree, count: int, order: slice) -> Iterable[PyTree]:
    """Each step's input. Arrays and plain tuples of them, the usual case, need no pytree calls."""
    if isinstance(xs, np.ndarray):
        return xs[order]
    columns, structure = jax.tree.flatten(xs)
    if not columns:
        return repeat(xs, count)
    if type(xs) is tuple:
        return zip(*(_rows(x, count, order) for x in xs), strict=True)
    rows = zip(*(x[order] for x in columns), strict=True)
    return (jax.tree.unflatten(structure, row) for row in rows)


def _stacked(outputs: Sequence[PyTree]) -> PyTree:
    """The steps' outputs as one pytree, with the steps on the first axis of each leaf."""
    if outputs[0] is None:
        return None
    if isinstance(outputs[0], np.ndarray | np.generic):
        return np.array(outputs)
    if type(outputs[0]) is tuple:
        return tuple(_stacked(column) for column in zip(*outputs, strict=True))
    return jax.tree.map(lambda *ys: np.array(ys), *outputs)
