"""What every model provides, and the parameter layout that follows from it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.backend import xp
from jaxts.models.blocks import Block, Polynomial
from jaxts.models.params import VECTOR_FIELDS, Params
from jaxts.models.sample import Sample
from jaxts.precision import callers_dtype, holds_jax, in_callers_precision
from jaxts.recursions.differencing import Differences, Operator
from jaxts.recursions.filtering import Recursion
from jaxts.recursions.polynomials import Factor

METHODS = ("exact", "conditional")


class Model(ABC):
    """A regression whose errors are a linear Gaussian process. Frozen, hashable, no data.

    As a flat vector its parameters are the dynamic coefficients, block by block,
    then the regression coefficients (mean, drift, beta), then sigma2.
    """

    trend: str

    #: Whether its filters are built of operations that a fused CPU kernel can hold.
    fusible: ClassVar[bool] = False
    #: Whether it is written against `jaxts.backend`, so that small jobs need no compiler.
    portable: ClassVar[bool] = False
    #: What to tell a user whose estimate is on the boundary.
    boundary_advice: ClassVar[str]

    @property
    @abstractmethod
    def blocks(self) -> tuple[Block, ...]:
        """The dynamic coefficients, in order."""

    @property
    def differences(self) -> Differences:
        """The whole differences that make the errors stationary."""
        return Differences()

    @property
    def period(self) -> int:
        """The length of the season, or 1."""
        periods = [block.period for block in self.polynomials(-1) + self.polynomials(1)]
        return max([1, *self.differences.lags, *periods])

    def integration(self, params: Params) -> Operator:
        """The operator that turns the errors into an ARMA process."""
        return self.differences

    @abstractmethod
    def recursion(self, params: Params, sample: Sample, method: str, horizon: int = 0) -> Recursion:
        """A filter for the sample, that can run `horizon` steps past its end."""

    @abstractmethod
    def interpolate(self, params: Params, sample: Sample) -> tuple[Array, Array]:
        """Means and variances, for sigma2 = 1, of a one-column sample's gaps."""

    @abstractmethod
    def autocovariance(self, params: Params, lags: int) -> Array:
        """Autocovariances of the differenced errors for sigma2 = 1; NaN if they have none."""

    @abstractmethod
    def power(self, params: Params, frequencies: Array | np.ndarray) -> Array:
        """2 pi times the spectral density of the differenced errors, for sigma2 = 1."""

    @abstractmethod
    def start_statistics(self, values: Array, length: Array) -> Any:
        """What `start` needs of the differenced errors, which are zero where unknown."""

    @abstractmethod
    def start(self, statistics: Any, index: Array, count: int, active: Array) -> Array:
        """The dynamic coefficients of one of `count` starts, the most promising first.

        Coefficients that are not `active` will be held at zero.
        """

    @abstractmethod
    def start_counts(self) -> tuple[int, int]:
        """How many starts a doubtful series gets, and how many if they bear the doubt out."""

    @abstractmethod
    def check_size(self, length: int, method: str, gaps: bool) -> None:
        """Raise ValueError if a series this long is past the model's limits."""

    @abstractmethod
    def work(self, length: int, method: str, gaps: bool) -> tuple[int, int]:
        """Rough operations for one likelihood, and the numbers its filter holds."""

    @abstractmethod
    def equation(self) -> str:
        """The errors' equation, in u and a."""

    def params(
        self,
        *,
        ar: Any = None,
        ma: Any = None,
        sar: Any = None,
        sma: Any = None,
        d: Any = None,
        mean: Any = None,
        drift: Any = None,
        beta: Any = None,
        sigma2: Any = 1.0,
    ) -> Params:
        """Make the parameter pytree. Coefficients left out are zero.

        Leading axes are broadcast, which gives a batch that `vmap` can map over.

        >>> import jaxts as jt
        >>> jt.ARIMA((1, 0, 1)).params(ar=[0.5], ma=[0.2], mean=3.0).ar
        array([0.5])
        """
        given = Params(ar, ma, sar, sma, d, mean, drift, beta, sigma2)
        dtype = callers_dtype(given)
        library: Any = np if dtype is None else jnp
        sizes, fields = self._field_sizes(), {}
        for field, value in given._asdict().items():
            size = sizes.get(field, 0)
            if value is None:
                value = np.zeros(size) if field in VECTOR_FIELDS else 0.0 if size else None
            try:
                value = None if value is None else library.array(value, dtype or float)
            except (TypeError, ValueError):
                raise TypeError(f"{field} must be numbers, but is {value!r}.") from None
            fields[field] = library.atleast_1d(value) if field in VECTOR_FIELDS else value
        params = Params(**fields)
        batch = self.check_params(params)
        return Params(
            *(
                value
                if value is None
                else library.broadcast_to(value, batch + value.shape[-1:] * vector).copy()[()]
                for value, vector in zip(params, _IS_VECTOR, strict=True)
            )
        )

    def constrain(self, vector: Any) -> Params:
        """Turn any real vector into a stationary, invertible model's parameters.

        The vector follows `names()`. Entries past the model's own, before the
        last, are regressors' coefficients. The last entry is log sigma2.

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
        return in_callers_precision(partial(_constrain, self), vector)

    def unconstrain(self, params: Params) -> Any:
        """The inverse of `constrain`. Parameters outside its range give NaN."""
        self.check_params(params)
        return in_callers_precision(partial(_unconstrain, self), params)

    def names(self, regressors: Sequence[str] | int = 0) -> tuple[str, ...]:
        """The parameters' names, given the regressors' names or their number."""
        if isinstance(regressors, int):
            regressors = [f"x{i + 1}" for i in range(regressors)]
        dynamic = (name for block in self.blocks for name in block.names)
        return (*dynamic, *self.trend_names, *regressors, "sigma2")

    @cached_property
    def trend_names(self) -> tuple[str, ...]:
        return ("mean",) * ("c" in self.trend) + ("drift",) * ("t" in self.trend)

    @property
    def trend_text(self) -> str:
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

    def polynomials(self, sign: int) -> tuple[Polynomial, ...]:
        """The AR blocks for sign -1, the MA blocks for sign 1."""
        return tuple(b for b in self.blocks if isinstance(b, Polynomial) and b.sign == sign)

    def factors(self, params: Params) -> tuple[list[Factor], list[Factor]]:
        """The AR factors and the MA factors."""
        ar, ma = (
            [block.factor(getattr(params, block.field)) for block in self.polynomials(sign)]
            for sign in (-1, 1)
        )
        return ar, ma

    def startup(self, method: str) -> int:
        """How many observations add no term to the likelihood."""
        given = sum(block.period * block.lags[-1] for block in self.polynomials(-1))
        return self.differences.order + given * (method == "conditional")

    def flatten(self, params: Params) -> Any:
        """The parameters as one vector, in the order of `names()`."""
        library: Any = jnp if holds_jax(params) else np
        fields = [block.field for block in self.blocks] + [*self.trend_names, "beta", "sigma2"]
        parts = [(library.asarray(getattr(params, f)), f in VECTOR_FIELDS) for f in fields]
        return library.concatenate([x if vector else x[..., None] for x, vector in parts], -1)

    def unflatten(self, vector: Any) -> Params:
        """The inverse of `flatten`."""
        fields = {f: vector[..., :0] if f in VECTOR_FIELDS else None for f in Params._fields}
        for block, where in self.block_slices():
            fields[block.field] = vector[
                ..., where if block.field in VECTOR_FIELDS else where.start
            ]
        for i, name in enumerate(self.trend_names):
            fields[name] = vector[..., self.dynamic_size + i]
        fields["beta"] = vector[..., self.dynamic_size + len(self.trend_names) : -1]
        fields["sigma2"] = vector[..., -1]
        return Params(**fields)

    def dynamics(self, coefficients: Array) -> Params:
        """Parameters with these dynamic coefficients, no regression and sigma2 = 1."""
        rest = xp.asarray([0] * len(self.trend_names) + [1], coefficients.dtype)
        return self.unflatten(xp.concatenate([coefficients, rest]))

    def check_params(self, params: Params) -> tuple[int, ...]:
        """Raise if the parameters are not this model's. Returns their batch shape."""
        if not isinstance(params, Params):
            raise TypeError(f"params must come from model.params(...), not be a {type(params)}.")
        sizes, shapes = self._field_sizes(), []
        for (field, value), vector in zip(params._asdict().items(), _IS_VECTOR, strict=True):
            size, shape = sizes.get(field, 0), np.shape(value)
            if vector and (not shape or (field != "beta" and shape[-1] != size)):
                raise ValueError(f"{self} takes {size} {field} coefficients, not shape {shape}.")
            if not vector and (value is None) != (size == 0):
                has = "needs" if size else "has no"
                raise ValueError(f"{self} {has} {field}. Check its order and its trend.")
            shapes.append(shape[:-1] if vector else shape)
        return np.broadcast_shapes(*shapes)

    def _field_sizes(self) -> dict[str, int]:
        scalars = dict.fromkeys((*self.trend_names, "sigma2"), 1)
        return scalars | {block.field: block.size for block in self.blocks}


_IS_VECTOR = tuple(field in VECTOR_FIELDS for field in Params._fields)


@partial(jax.jit, static_argnums=0)
def _constrain(model: Model, vector: Array) -> Params:
    def one(vector: Array) -> Array:
        limit = 1 - 16 * jnp.finfo(vector.dtype).eps
        box = limit * vector / jnp.hypot(1, vector)
        parts = [block.from_box(box[where]) for block, where in model.block_slices()]
        return jnp.concatenate([*parts, vector[model.dynamic_size : -1], jnp.exp(vector[-1:])])

    return model.unflatten(jnp.vectorize(one, signature="(k)->(k)")(vector))


@partial(jax.jit, static_argnums=0)
def _unconstrain(model: Model, params: Params) -> Array:
    def one(vector: Array) -> Array:
        boxes = [block.to_box(vector[where]) for block, where in model.block_slices()]
        parts = [box / jnp.sqrt((1 - box) * (1 + box)) for box in boxes]
        return jnp.concatenate([*parts, vector[model.dynamic_size : -1], jnp.log(vector[-1:])])

    return jnp.vectorize(one, signature="(k)->(k)")(model.flatten(params))
