"""Running a core function on a result's own numbers, which are not series."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxts.backend import lifetime, on_numpy
from jaxts.precision import holds_jax, in_callers_precision

# Past this many series, a loop over them on NumPy would cost more than compiling does.
_MOST_ON_NUMPY = 2000


def on_numbers(
    function: Callable[..., Any], *arguments: Any, loop: int = 0, **options: Hashable
) -> Any:
    """The function's value, in JAX if an argument is and else in NumPy's float64.

    `loop` is the number of series that it maps over, if it does.
    """
    if holds_jax(arguments) or loop > _MOST_ON_NUMPY:
        return in_callers_precision(lifetime.jit(function, **options), *arguments)
    with on_numpy():
        result = function(*jax.tree.map(partial(np.asarray, dtype=float), arguments), **options)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()], result)
