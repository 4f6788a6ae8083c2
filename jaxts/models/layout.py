"""A model's parameters: as a pytree, and as one flat vector with named parts."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.arguments import checks_keywords, no_such, suggestion
from jaxts.backend import lifetime, xp
from jaxts.models.blocks import Block, Held
from jaxts.precision import callers_dtype, holds_jax, in_callers_precision

_LABELS_DROPPED = (
    "Parameters hold no ids, so {0}'s values will meet the series in order, whatever its index "
    "says. Put them in the order of the data's series, and pass an array."
)


class Params(NamedTuple):
    """A model's parameters, as a pytree. Make one with `model.params(...)`.

    A scalar that the model lacks is None, and a vector that it lacks is empty.

    Attributes:
        ar: Autoregressive coefficients, in order of lag.
        ma: Moving-average coefficients, with theta(B) = 1 + ma[0] B + ...
        sar: Seasonal autoregressive coefficients.
        sma: Seasonal moving-average coefficients.
        d: The order of fractional differencing.
        mean: The regression's intercept: with no other term, the series' mean.
        drift: The slope on time, which is 1 at the first observation. With
            trend="q", the change in that slope at each step.
        beta: The regressors' coefficients.
        sigma2: The variance of the shocks.
    """

    ar: Any
    ma: Any
    sar: Any
    sma: Any
    d: Any
    mean: Any
    drift: Any
    beta: Any
    sigma2: Any

    def replace(self, **changes: Any) -> "Params":
        """A copy with some fields changed."""
        for name in changes:
            if name not in self._fields:
                raise ValueError(no_such("parameter", name, self._fields))
        return self._replace(**changes)


class Layout(ABC):
    """Parameters as a pytree, and as one flat vector.

    The vector has the dynamic coefficients, block by block, then the regression's
    coefficients (mean, drift, beta), then the scale, which is in the data's units squared.
    """

    trend: str

    #: A NamedTuple with a field for each block and each trend term, the regressors and the scale.
    parameter_type: ClassVar[Any] = Params
    scale_name: ClassVar[str] = "sigma2"
    regression_field: ClassVar[str] = "beta"
    #: Fields of `parameter_type` that hold an empty vector, not None, where they are unused.
    spare_vectors: ClassVar[tuple[str, ...]] = ()

    @property
    @abstractmethod
    def blocks(self) -> tuple[Block, ...]:
        """The dynamic coefficients, in order."""

    def params(self, **given: Any) -> Any:
        """Make the parameter pytree. Coefficients left out are zero, and the scale is 1."""
        if unknown := set(given) - set(self.parameter_type._fields):
            hint = suggestion(min(unknown), self.parameter_type._fields)
            raise TypeError(f"{self} has no parameter {min(unknown)!r}.{hint}")
        given, dtype = {self.scale_name: 1.0} | given, callers_dtype(given)
        library: Any = np if dtype is None else jnp
        fields = {}
        for field in self.parameter_type._fields:
            value, size = given.get(field), self._field_sizes.get(field, 0)
            vector = field in self._vector_fields
            if _names_series(value, vector):
                warnings.warn(_LABELS_DROPPED.format(field), stacklevel=2)
            if value is None and (vector or size):
                value = np.zeros(size if vector else ())
            try:
                value = None if value is None else library.array(value, dtype or float)
            except (TypeError, ValueError):
                raise TypeError(f"{field} must be numbers, but is {value!r}.") from None
            fields[field] = library.atleast_1d(value) if vector else value
        batch = self.check_params(self.parameter_type(**fields))
        for field, value in fields.items():
            if value is not None:
                own = value.shape[-1:] if field in self._vector_fields else ()
                fields[field] = library.broadcast_to(value, batch + own).copy()[()]
        return self.parameter_type(**fields)

    @checks_keywords
    def constrain(self, vector: Any) -> Any:
        """Turn any real vector into a stationary, invertible model's parameters.

        The vector follows `names()`. Entries past the model's own, before the
        last, are regressors' coefficients. The last entry is log sigma2. For GARCH it is
        log omega, and the persistence may pass 1.

        >>> import jaxts as jt
        >>> jt.ARIMA((1, 0, 0), trend="n").constrain([0.75, 0.0]).ar.round(6)
        array([0.6])
        """
        vector = jnp.asarray(vector) if holds_jax(vector) else np.asarray(vector, float)
        if vector.ndim == 0 or vector.shape[-1] < len(self.names()):
            raise ValueError(
                f"{self} needs a vector of {len(self.names())} numbers "
                f"({', '.join(self.names())}) and one more for each regressor, "
                f"but its shape is {vector.shape}."
            )
        return in_callers_precision(lifetime.jit(_constrain, self), vector)

    @checks_keywords
    def unconstrain(self, params: Any) -> Any:
        """The inverse of `constrain`. Parameters outside its range give NaN."""
        self.check_params(params)
        return in_callers_precision(lifetime.jit(_unconstrain, self), params)

    @checks_keywords
    def names(self, regressors: Sequence[str] | int = 0) -> tuple[str, ...]:
        """The parameters' names, given the regressors' names or their number."""
        if isinstance(regressors, int):
            regressors = [f"x{i + 1}" for i in range(regressors)]
        dynamic = (name for block in self.blocks for name in block.names)
        return (*dynamic, *self.trend_names, *regressors, self.scale_name)

    @cached_property
    def trend_names(self) -> tuple[str, ...]:
        terms = {"c": "mean", "t": "drift", "q": "drift"}
        return tuple(name for term, name in terms.items() if term in self.trend)

    @property
    def trend_text(self) -> str:
        if self.trend == "q":
            return " with quadratic drift"
        return f" with {' and '.join(self.trend_names)}" if self.trend_names else ""

    @cached_property
    def dynamic_size(self) -> int:
        return sum(block.size for block in self.blocks)

    def block_slices(self) -> Iterator[tuple[Block, slice]]:
        """Each block, and where it lies in the flat vector."""
        end = 0
        for block in self.blocks:
            end += block.size
            yield block, slice(end - block.size, end)

    def by_block(self, method: str, vector: Array, *arguments: Any, held: Held | None) -> Array:
        """A method of `Block`, run on each block's part of the vector and of what is held."""
        parts = [
            getattr(block, method)(
                vector[where], *arguments, held and held.part(block.field, where)
            )
            for block, where in self.block_slices()
        ]
        return xp.concatenate([vector[:0], *parts])

    def flatten(self, params: Any) -> Any:
        """The parameters as one vector, in the order of `names()`."""
        library: Any = jnp if holds_jax(params) else np
        dynamic = (field for block in self.blocks for field, _ in block.parts)
        fields = *dynamic, *self.trend_names, self.regression_field, self.scale_name
        parts = [library.asarray(getattr(params, field)) for field in fields]
        pairs = zip(fields, parts, strict=True)
        return library.concatenate(
            [x if field in self._vector_fields else x[..., None] for field, x in pairs], -1
        )

    def unflatten(self, vector: Any) -> Any:
        """The inverse of `flatten`."""
        fields = dict.fromkeys(self.parameter_type._fields)
        fields |= dict.fromkeys(self.spare_vectors, vector[..., :0])
        for block, where in self.block_slices():
            start = where.start
            for field, size in block.parts:
                fields[field] = vector[..., slice(start, start + size) if block.vector else start]
                start += size
        for i, name in enumerate(self.trend_names):
            fields[name] = vector[..., self.dynamic_size + i]
        fields[self.regression_field] = vector[..., self.dynamic_size + len(self.trend_names) : -1]
        fields[self.scale_name] = vector[..., -1]
        return self.parameter_type(**fields)

    def dynamics(self, coefficients: Array, scale: Array | float = 1.0) -> Any:
        """Parameters with these dynamic coefficients and no regression."""
        trend = xp.zeros(len(self.trend_names), coefficients.dtype)
        last = xp.full(1, scale, coefficients.dtype)
        return self.unflatten(xp.concatenate([coefficients, trend, last]))

    def scale(self, params: Any) -> Any:
        return getattr(params, self.scale_name)

    def check_params(self, params: Any) -> tuple[int, ...]:
        """Raise if the parameters are not this model's. Returns their batch shape."""
        if not isinstance(params, self.parameter_type):
            raise TypeError(f"params must come from model.params(...), not be a {type(params)}.")
        shapes = []
        for field, value in params._asdict().items():
            size, shape = self._field_sizes.get(field, 0), np.shape(value)
            vector = field in self._vector_fields
            if vector and (not shape or (field != self.regression_field and shape[-1] != size)):
                raise ValueError(f"{self} takes {size} {field} coefficients, not shape {shape}.")
            if not vector and (value is None) != (size == 0):
                has = "needs" if size else "has no"
                raise ValueError(f"{self} {has} {field}. Check its order and its trend.")
            shapes.append(shape[:-1] if vector else shape)
        return np.broadcast_shapes(*shapes)

    @cached_property
    def _field_sizes(self) -> dict[str, int]:
        scalars = dict.fromkeys((*self.trend_names, self.scale_name), 1)
        return scalars | dict(part for block in self.blocks for part in block.parts)

    @cached_property
    def _vector_fields(self) -> set[str]:
        dynamic = (field for block in self.blocks if block.vector for field, _ in block.parts)
        return {self.regression_field, *self.spare_vectors, *dynamic}


def _constrain(model: Layout, vector: Array) -> Any:
    def one(vector: Array) -> Array:
        limit = 1 - 16 * jnp.finfo(vector.dtype).eps
        box = limit * vector / jnp.hypot(1, vector)
        parts = [block.from_box(box[where]) for block, where in model.block_slices()]
        return jnp.concatenate([*parts, vector[model.dynamic_size : -1], jnp.exp(vector[-1:])])

    return model.unflatten(jnp.vectorize(one, signature="(k)->(k)")(vector))


def _unconstrain(model: Layout, params: Any) -> Array:
    def one(vector: Array) -> Array:
        boxes = [block.to_box(vector[where]) for block, where in model.block_slices()]
        parts = [box / jnp.sqrt((1 - box) * (1 + box)) for box in boxes]
        return jnp.concatenate([*parts, vector[model.dynamic_size : -1], jnp.log(vector[-1:])])

    return jnp.vectorize(one, signature="(k)->(k)")(model.flatten(params))


def _names_series(value: Any, vector: bool) -> bool:
    """Whether this is a pandas Series or frame with a labelled row for each series."""
    has_rows = hasattr(value, "iloc") and value.ndim > vector and len(value) > 1
    return has_rows and value.index.tolist() != list(range(len(value)))
