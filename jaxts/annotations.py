"""Names for the kinds of value that recur, with their axes by name.

In the core, `Array` is JAX's array or, inside `backend.on_numpy`, NumPy's. Write other shapes
in the same way, as `Annotated[np.ndarray, "series step"]`.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Protocol, TypeAlias

import numpy as np
from jax import Array
from jax.typing import ArrayLike

# One series, in the core.
Scalar: TypeAlias = Annotated[Array, ""]
#: NaN at either end is padding, and NaN inside is a gap.
Series: TypeAlias = Annotated[Array, "time"]
Regressors: TypeAlias = Annotated[Array, "time regressor"]
Columns: TypeAlias = Annotated[Array, "column time"]
#: Parameters in the order of `Model.names()`.
Vector: TypeAlias = Annotated[Array, "... parameter"]

#: An array of floats: JAX's where a call was given JAX arrays, and otherwise NumPy's.
Floats: TypeAlias = Array | np.ndarray
#: A number, or an array or nested lists of numbers.
Values: TypeAlias = ArrayLike | Sequence[Any]
#: Arrays in any nest of tuples, lists, dicts and registered classes.
PyTree: TypeAlias = Any
#: A named tuple of arrays with a field for each of a model's parameters, such as `Params`.
ParamTree: TypeAlias = Any


class Frame(Protocol):
    """A Series or a frame of pandas, Polars or Dask, none of which jaxts imports."""

    def head(self, n: int = ..., /) -> Any: ...


#: One series, (series, time), a list of series, a Series, or a wide or long frame.
Data: TypeAlias = Values | Frame
#: (time, k), (series, time, k), a list of matrices, a mapping or a frame, or columns' names.
Exog: TypeAlias = Values | Frame | Mapping[str, Any] | str

# What a result is depends on what the call was given, which a type cannot say.
#: One value for one series, and an array with a leading axis for a batch.
PerSeries: TypeAlias = Any
#: Values in the form of the call's data: an array, a list of arrays, a Series or a frame.
LikeData: TypeAlias = Any
#: A tidy frame of the caller's library, or of pandas or Polars if the data were no frame.
TidyFrame: TypeAlias = Any
