"""A model's parameters: as a pytree, and as one flat vector with named parts.

Only this module knows the order of the parts. Others use a layout's slices, `split` and `join`.
"""

import keyword
import warnings
from collections import namedtuple
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import Floats, ParamTree, Values, Vector
from jaxts.arguments import no_such, suggestion
from jaxts.backend import without_empty, xp
from jaxts.models.blocks import VARIANCE, Block, Held, Range
from jaxts.models.margins import Load
from jaxts.precision import callers_dtype, holds_jax

T = TypeVar("T")

_TREND_NAMES = {"c": "mean", "t": "drift", "q": "drift"}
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

    ar: Array
    ma: Array
    sar: Array
    sma: Array
    d: Array | None
    mean: Array | None
    drift: Array | None
    beta: Array
    sigma2: Array

    def replace(self, **changes: Values) -> "Params":
        """A copy with some fields changed."""
        return replaced(self, **changes)


@dataclass(frozen=True)
class Layout:
    """The flat vector is the dynamic coefficients, then the regression's, then any scale.

    Attributes:
        title: What messages call the model.
        blocks: The dynamic coefficients, in order: all the parameters but the other two parts.
        trend: The deterministic terms, which come first in the regression.
        scale_name: The parameter, if there is one, that multiplies all the model's variances.
            It is in the data's units squared.
        regression_field: The pytree's field for the regressors' coefficients.
        usual_type: The pytree's class, unless it lacks a field for one of the blocks.
        spare_vectors: Its fields that hold an empty vector, not None, where they are unused.
        covariates: The places of the regressors that the model reads, which have no coefficient.
    """

    title: str = field(compare=False)
    blocks: tuple[Block, ...]
    trend: str = "n"
    scale_name: str | None = None
    regression_field: str = "exog_coef"
    usual_type: Any = None
    spare_vectors: tuple[str, ...] = ()
    covariates: tuple[int, ...] = ()

    @classmethod
    def of(cls, title: str, parameters: Mapping[str, Block] | None, **options: Any) -> Self:
        """The layout of a model's `parameters`, or an error that says what is wrong with them."""
        if not isinstance(parameters, Mapping) or not parameters:
            raise TypeError(
                f"{title} needs `parameters`: a dict from names to constraints, such as "
                f'{{"sigma2": jt.constraints.variance}}, but has {parameters!r}.'
            )
        blocks = []
        for name, block in parameters.items():
            if not isinstance(block, Block):
                raise TypeError(
                    f"In the `parameters` of {title}, {name!r} needs one of jt.constraints, such "
                    f"as real or interval(0, 1), but has {block!r}."
                )
            reserved = options.get("regression_field", cls.regression_field), "replace"
            if not _is_field_name(name) or name in reserved:
                raise ValueError(f"In the `parameters` of {title}, {name!r} cannot be a name.")
            if name != options.get("scale_name"):
                blocks.append(replace(block, field=name))
        layout = cls(title, tuple(blocks), **options)
        if len(set(names := layout.names(()))) < len(names):
            raise ValueError(f"The `parameters` of {title} give a name twice: {', '.join(names)}.")
        return layout

    def names(self, regressors: Sequence[str]) -> tuple[str, ...]:
        return (*self.dynamic_names, *self.regression_names(regressors), *self.scale_names)

    def regression_names(self, regressors: Sequence[str]) -> tuple[str, ...]:
        return *self.trend_names, *self.with_coefficients(regressors)

    def with_coefficients(self, regressors: Sequence[T]) -> list[T]:
        """Those that are no covariates."""
        return [x for i, x in enumerate(regressors) if i not in self.covariates]

    def split_exog(self, exog: Array | None) -> tuple[Array | None, Array | None]:
        """The columns that have coefficients, and the covariates. Either is None if it is empty."""
        if exog is None or not self.covariates:
            return exog, None
        places = self.with_coefficients(range(exog.shape[-1])), self.covariates
        own, read = (xp.stack([exog[..., i] for i in x], axis=-1) if x else None for x in places)
        return own, read

    @cached_property
    def dynamic_names(self) -> tuple[str, ...]:
        return tuple(name for block in self.blocks for name in block.names)

    @cached_property
    def trend_names(self) -> tuple[str, ...]:
        return tuple(name for term, name in _TREND_NAMES.items() if term in self.trend)

    @cached_property
    def scale_names(self) -> tuple[str, ...]:
        return () if self.scale_name is None else (self.scale_name,)

    @cached_property
    def dynamic_size(self) -> int:
        return len(self.dynamic_names)

    @property
    def dynamic(self) -> slice:
        return slice(self.dynamic_size)

    @property
    def regression(self) -> slice:
        """The trend's coefficients and the regressors'."""
        return slice(self.dynamic_size, self.coefficients.stop)

    @property
    def exog(self) -> slice:
        """The regressors' coefficients alone."""
        return slice(self.dynamic_size + len(self.trend_names), self.coefficients.stop)

    @property
    def coefficients(self) -> slice:
        """All but the scale."""
        return slice(None if self.scale_name is None else -1)

    @property
    def scale(self) -> slice:
        """One entry, or none."""
        return slice(0) if self.scale_name is None else slice(-1, None)

    def split(self, vector: Array) -> tuple[Array, Array, Array]:
        """The dynamic coefficients, the regression's and the scale."""
        return vector[..., self.dynamic], vector[..., self.regression], vector[..., self.scale]

    def join(self, dynamic: Array, regression: Array, scale: Array) -> Array:
        """The inverse of `split`."""
        return xp.concatenate([dynamic, regression, scale], axis=-1)

    def block_slices(self) -> Iterator[tuple[Block, slice]]:
        """Each block, and where it lies in the flat vector."""
        end = 0
        for block in self.blocks:
            end += block.size
            yield block, slice(end - block.size, end)

    def by_block(self, method: str, vector: Array, *arguments: bool, held: Held | None) -> Array:
        """A method of `Block`, run on each block's part of the vector and of what is held."""
        parts = [
            getattr(block, method)(
                vector[where], *arguments, held and held.part(block.field, where)
            )
            for block, where in self.block_slices()
        ]
        return xp.concatenate([vector[:0], *parts])

    def units(self, level: Array, spread: Array) -> tuple[Array, Array]:
        """The origin and the unit of each dynamic coefficient, given the data's own."""
        each = [block for block in self.blocks for _ in block.names]
        located = xp.asarray([block.is_location for block in each], level.dtype)
        return level * located, spread ** xp.asarray([x.unit_power for x in each], level.dtype)

    @property
    def parameter_type(self) -> Any:
        usual = getattr(self.usual_type, "_fields", ())
        more = tuple(name for name in self._flat_fields if name not in usual)
        return _parameter_type(usual + more) if more else self.usual_type

    def params(self, given: Mapping[str, Values | None]) -> ParamTree:
        """The pytree of these values, with a default for each that is left out."""
        kind = self.parameter_type
        # A name such as var_season365.25 cannot be a field's.
        fields = {x.names[0]: x.field for x in self.blocks if x.size == 1 and not x.vector}
        given = {fields.get(name, name): value for name, value in given.items()}
        if unknown := set(given) - set(kind._fields):
            hint = suggestion(min(unknown), kind._fields)
            raise TypeError(f"{self.title} has no parameter {min(unknown)!r}.{hint}")
        defaults = {x.field: x.default for x in self.blocks} | dict.fromkeys(self.scale_names, 1.0)
        dtype = callers_dtype(dict(given))
        library: Any = np if dtype is None else jnp
        values = {}
        for name in kind._fields:
            value, size = given.get(name), self._field_sizes.get(name, 0)
            vector = name in self._vector_fields
            if _names_series(value, vector):
                warnings.warn(_LABELS_DROPPED.format(name), stacklevel=3)
            if value is None and (vector or size):
                value = np.full(size if vector else (), defaults.get(name, 0.0))
            try:
                value = None if value is None else library.array(value, dtype or float)
            except (TypeError, ValueError):
                raise TypeError(f"{name} must be numbers, but is {value!r}.") from None
            values[name] = library.atleast_1d(value) if vector else value
        batch = self.check_params(kind(**values))
        for name, value in values.items():
            if value is not None:
                own = value.shape[-1:] if name in self._vector_fields else ()
                values[name] = library.broadcast_to(value, batch + own).copy()[()]
        return kind(**values)

    def flatten(self, params: ParamTree) -> Vector:
        library: Any = jnp if holds_jax(params) else np
        parts = {name: library.asarray(getattr(params, name)) for name in self._flat_fields}
        vectors = [x if name in self._vector_fields else x[..., None] for name, x in parts.items()]
        return library.concatenate(without_empty(vectors, -1), -1)

    def unflatten(self, vector: Floats) -> ParamTree:
        kind = self.parameter_type
        values = dict.fromkeys(kind._fields) | dict.fromkeys(self.spare_vectors, vector[..., :0])
        for block, where in self.block_slices():
            start = where.start
            for name, size in block.parts:
                values[name] = vector[..., slice(start, start + size) if block.vector else start]
                start += size
        for i, name in enumerate(self.trend_names):
            values[name] = vector[..., self.dynamic_size + i]
        values[self.regression_field] = vector[..., self.exog]
        return kind(**values | dict.fromkeys(self.scale_names, vector[..., -1]))

    def dynamics(self, coefficients: Array, scale: Array | float = 1.0) -> ParamTree:
        """Parameters with these dynamic coefficients and no regression."""
        trend = xp.zeros(len(self.trend_names), coefficients.dtype)
        last = xp.full(len(self.scale_names), scale, coefficients.dtype)
        return self.unflatten(self.join(coefficients, trend, last))

    def constrain(self, vector: Array) -> ParamTree:
        return self.unflatten(jnp.vectorize(self._constrain, signature="(k)->(k),()")(vector)[0])

    def log_jacobian(self, vector: Array) -> Array:
        return jnp.vectorize(self._constrain, signature="(k)->(k),()")(vector)[1]

    def unconstrain(self, params: ParamTree) -> Array:
        def one(vector: Array) -> Array:
            load, parts = Load.empty(vector.dtype), {}
            for block, where in self._in_turn(vector.size):
                parts[where.start], after = block.unconstrain(vector[where], load)
                # A block that is outside its range does not spoil the others.
                load = Load(*(jnp.where(jnp.isfinite(x), x, 1) for x in after))
            return jnp.concatenate([parts[start] for start in sorted(parts)])

        return jnp.vectorize(one, signature="(k)->(k)")(self.flatten(params))

    def _constrain(self, vector: Array) -> tuple[Array, Array]:
        """The flat parameters, and the log of the Jacobian's absolute determinant."""
        # Every block is flat to working precision long before this, and no square overflows.
        most = float(jnp.finfo(vector.dtype).max) ** 0.35
        vector = jnp.where(jnp.abs(vector) > most, jnp.sign(vector) * most, vector)
        load, parts, total = Load.empty(vector.dtype), {}, jnp.zeros((), vector.dtype)
        for block, where in self._in_turn(vector.size):
            parts[where.start], logdet, load = block.constrain(vector[where], load)
            total += logdet
        return jnp.concatenate([parts[start] for start in sorted(parts)]), total

    def _in_turn(self, size: int) -> list[tuple[Block, slice]]:
        """A block for each part of a flat vector, the regression and the scale included."""
        parts = [*self.block_slices(), (Range(""), self.regression), (VARIANCE, self.scale)]
        placed = [(block, slice(*at.indices(size))) for block, at in parts if range(size)[at]]
        return sorted(placed, key=lambda part: part[0].turn)

    def check_params(self, params: ParamTree) -> tuple[int, ...]:
        """Raise if the parameters are not this model's. Returns their batch shape."""
        if not isinstance(params, self.parameter_type):
            raise TypeError(f"params must come from model.params(...), not be a {type(params)}.")
        shapes = []
        for name, value in params._asdict().items():
            size, shape = self._field_sizes.get(name, 0), np.shape(value)
            vector = name in self._vector_fields
            if vector and (not shape or (name != self.regression_field and shape[-1] != size)):
                raise ValueError(
                    f"{self.title} takes {size} {name} coefficients, not shape {shape}."
                )
            if not vector and (value is None) != (size == 0):
                has = "needs" if size else "has no"
                raise ValueError(f"{self.title} {has} {name}. Check its order and its trend.")
            shapes.append(shape[:-1] if vector else shape)
        return np.broadcast_shapes(*shapes)

    def checked(
        self, params: ParamTree, regressors: int | None
    ) -> tuple[ParamTree, tuple[int, ...]]:
        """Parameters whose leaves are arrays of one batch shape, and that shape."""
        batch = self.check_params(params)
        if batch or not all(isinstance(leaf, Array | None) for leaf in params):
            params = self.params(params._asdict())
        count = getattr(params, self.regression_field).shape[-1]
        if regressors is not None and count != regressors - len(self.covariates):
            others = f", {len(self.covariates)} of which need none" * bool(self.covariates)
            raise ValueError(
                f"params has {count} entries in {self.regression_field}, "
                f"but exog has {regressors} columns{others}."
            )
        return params, batch

    @cached_property
    def _flat_fields(self) -> tuple[str, ...]:
        dynamic = (name for block in self.blocks for name, _ in block.parts)
        return (*dynamic, *self.trend_names, self.regression_field, *self.scale_names)

    @cached_property
    def _field_sizes(self) -> dict[str, int]:
        scalars = dict.fromkeys((*self.trend_names, *self.scale_names), 1)
        return scalars | dict(part for block in self.blocks for part in block.parts)

    @cached_property
    def _vector_fields(self) -> set[str]:
        dynamic = (name for block in self.blocks if block.vector for name, _ in block.parts)
        return {self.regression_field, *self.spare_vectors, *dynamic}


def trend_text(trend: str) -> str:
    """The end of a model's name, such as " with mean"."""
    if trend == "q":
        return " with quadratic drift"
    names = [name for term, name in _TREND_NAMES.items() if term in trend]
    return f" with {' and '.join(names)}" if names else ""


def replaced(params: ParamTree, **changes: Values) -> ParamTree:
    """A copy of the parameters with some fields changed."""
    for name in changes:
        if name not in params._fields:
            raise ValueError(no_such("parameter", name, params._fields))
    return params._replace(**changes)


@cache
def _parameter_type(fields: tuple[str, ...]) -> Any:
    """One class for each set of fields, so that equal models have equal pytrees."""
    methods = {
        "__slots__": (),
        "__reduce__": lambda params: (_unpickled, (fields, tuple(params))),
        "replace": replaced,
    }
    return type("Params", (namedtuple("Params", fields),), methods)


def _unpickled(fields: tuple[str, ...], values: tuple[Floats, ...]) -> ParamTree:
    return _parameter_type(fields)(*values)


def _is_field_name(name: object) -> bool:
    is_identifier = isinstance(name, str) and name.isidentifier()
    return is_identifier and not (keyword.iskeyword(str(name)) or str(name).startswith("_"))


def _names_series(value: Any, vector: bool) -> bool:
    """Whether this is a pandas Series or frame with a labelled row for each series."""
    has_rows = hasattr(value, "iloc") and value.ndim > vector and len(value) > 1
    return has_rows and value.index.tolist() != list(range(len(value)))
