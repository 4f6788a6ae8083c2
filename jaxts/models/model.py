"""The interface of a model: its parameters, and how it predicts one step at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxts.annotations import Floats, ParamTree, PyTree, Scalar, Series, Values, Vector
from jaxts.arguments import checks_keywords
from jaxts.backend import lifetime
from jaxts.models.blocks import Block
from jaxts.models.layout import Layout
from jaxts.precision import holds_jax, in_callers_precision

M = TypeVar("M", bound="Model")

LOG_2PI = math.log(2 * math.pi)
#: The latest class of each module and name, which is how a saved fit finds its model.
CLASSES: dict[tuple[str, str], type["Model"]] = {}


@dataclass(frozen=True)
class Model(ABC):
    """A regression y = x'b + u, whose errors u can be predicted one step at a time.

    With (mean, variance) from `predict`, the next error is mean + sqrt(variance) z. The shocks z
    are independent, with mean 0 and variance 1. With no regressors, u is the series itself.

    A model is a frozen dataclass that holds settings, and no data. It has `parameters`, a dict
    from names to `jt.constraints`, and the JAX functions `start`, `predict` and `update`.
    `shock_log_density` and `skip` have defaults. See "Your own model" in the manual.

    Examples:
        >>> from dataclasses import dataclass
        >>> import jaxts as jt
        >>> @dataclass(frozen=True)
        ... class RandomWalk(jt.Model):
        ...     parameters = {"sigma2": jt.constraints.variance}
        ...
        ...     def start(self, params, y):
        ...         return y[0]
        ...
        ...     def predict(self, params, last):
        ...         return last, params.sigma2
        ...
        ...     def update(self, params, last, value):
        ...         return value
        >>> model = RandomWalk()
        >>> jt.residuals(model, model.params(sigma2=2.0), [1.0, 3.0, 4.0])
        array([0., 2., 1.])
    """

    #: How many of the first values add no term to the likelihood, as `fit(hold_back=)` set it.
    hold_back: int = field(default=0, init=False, repr=False)

    if TYPE_CHECKING:

        @property
        def parameters(self) -> Mapping[str, Block]: ...

    def __init_subclass__(cls) -> None:
        CLASSES[cls.__module__, cls.__name__] = cls
        # A pytree with no leaves, so that `jit` and `vmap` take a model as an argument.
        jax.tree_util.register_static(cls)

    @abstractmethod
    def start(self, params: ParamTree, y: Series) -> PyTree:
        """The state before the first value.

        Args:
            params: The parameters, as a named tuple.
            y: (time,) the series less its regression. `y[0]` is observed. Gaps are NaN, and so
                is any padding at the end, so use `jnp.nanmean` and its kin.

        Returns:
            Any pytree of arrays.
        """

    @abstractmethod
    def predict(self, params: ParamTree, state: PyTree) -> tuple[ArrayLike, ArrayLike]:
        """The distribution of the next value.

        Args:
            params: The parameters.
            state: What `start` or `update` returned.

        Returns:
            Its mean and its variance, each one number.
        """

    @abstractmethod
    def update(self, params: ParamTree, state: PyTree, value: Scalar) -> PyTree:
        """Take in the next value.

        Args:
            params: The parameters.
            state: The state before it.
            value: One number, which is never NaN.

        Returns:
            The state after it, with the same structure and shapes.
        """

    def shock_log_density(self, params: ParamTree, shocks: Array) -> Array:
        """The log density of the shocks: by default, the standard normal's.

        Quantiles and random draws are derived from it.

        Args:
            params: The parameters.
            shocks: An array of standardised errors.

        Returns:
            The log density of each, for a distribution with mean 0 and variance 1.
        """
        return -(LOG_2PI + shocks**2) / 2

    def skip(self, params: ParamTree, state: PyTree) -> PyTree:
        """Pass over a missing value.

        By default this averages the updates at one standard deviation above and below the mean.
        That is the expected state wherever `update` is linear or quadratic in the value.

        Args:
            params: The parameters.
            state: The state before the gap.

        Returns:
            The state after it.
        """
        mean, variance = self.predict(params, state)
        values = mean + jnp.sqrt(variance), mean - jnp.sqrt(variance)
        above, below = (self.update(params, state, jnp.asarray(value)) for value in values)

        def average(one: Array, other: Array) -> Array:
            return (one + other) / 2 if jnp.issubdtype(jnp.result_type(one), jnp.floating) else one

        return jax.tree.map(average, above, below)

    def params(self, **given: Values | None) -> ParamTree:
        """Make the parameters for the pure functions.

        Args:
            **given: Values by name. Leading axes are broadcast, which gives a batch. Those left
                out take the middle of their range: 0 if they are real, and 1 if positive.

        Returns:
            A named tuple of arrays, which is a pytree. Its last field, `exog_coef`, holds the
            regressors' coefficients.
        """
        return self.layout.params(given)

    @checks_keywords
    def names(self, regressors: Sequence[str] | int = 0) -> tuple[str, ...]:
        """The parameters' names.

        Args:
            regressors: The regressors' names, or their number.

        Returns:
            A name for each entry of the flat vector.

        Examples:
            >>> import jaxts as jt
            >>> jt.ARIMA((1, 0, 0)).names(["price"])
            ('ar1', 'mean', 'price', 'sigma2')
        """
        if isinstance(regressors, int):
            regressors = [f"x{i + 1}" for i in range(regressors)]
        return self.layout.names(regressors)

    def flatten(self, params: ParamTree) -> Vector:
        """The parameters as one vector.

        Args:
            params: The parameters, or a batch of them.

        Returns:
            (..., parameter), in the order of `names()`.

        Examples:
            >>> import jaxts as jt
            >>> model = jt.ARIMA((1, 0, 0))
            >>> model.flatten(model.params(ar=[0.5], mean=2.0))
            array([0.5, 2. , 1. ])
        """
        return self.layout.flatten(params)

    def unflatten(self, vector: Floats) -> ParamTree:
        """The inverse of `flatten`.

        Args:
            vector: (..., parameter), an array in the order of `names()`.

        Returns:
            The parameters.

        Examples:
            >>> import numpy as np
            >>> import jaxts as jt
            >>> jt.ARIMA((1, 0, 0)).unflatten(np.array([0.5, 2.0, 1.0])).ar
            array([0.5])
        """
        return self.layout.unflatten(vector)

    @checks_keywords
    def constrain(self, vector: Values) -> ParamTree:
        """Turn any real vector into parameters that keep to their constraints.

        Parameters too extreme for the dtype, such as many roots all near the unit circle or a
        variance that would overflow, are never reached: the map levels off smoothly before them.

        Args:
            vector: (..., parameter), in the order of `names()`, with an entry for each regressor.
                The entry for a variance, such as sigma2 or omega, is its log.

        Returns:
            The parameters. An ARIMA's are stationary and invertible. GARCH's persistence may
            pass 1.

        Examples:
            >>> import jaxts as jt
            >>> jt.ARIMA((1, 0, 0), trend="n").constrain([0.75, 0.0]).ar.round(6)
            array([0.6])
        """
        return in_callers_precision(
            lifetime.jit(Layout.constrain, self.layout), _free_vector(self, vector)
        )

    @checks_keywords
    def log_jacobian(self, vector: Values) -> Floats:
        """The log of the absolute determinant of `flatten(constrain(vector))`'s Jacobian.

        Added to a log density of the parameters, it gives the vector's, as a sampler needs.

        Args:
            vector: (..., parameter), as for `constrain`.

        Returns:
            (...), one number for each vector.

        Examples:
            >>> import jaxts as jt
            >>> print(jt.ARIMA((1, 0, 0), trend="n").log_jacobian([0.75, 2.0]).round(4))
            1.3306
        """
        return in_callers_precision(
            lifetime.jit(Layout.log_jacobian, self.layout), _free_vector(self, vector)
        )

    @checks_keywords
    def unconstrain(self, params: ParamTree) -> Vector:
        """The inverse of `constrain`.

        Args:
            params: The parameters, or a batch of them.

        Returns:
            (..., parameter). Parameters outside their range give NaN. Those too extreme for
            `constrain` to reach give a vector for less extreme ones.

        Examples:
            >>> import jaxts as jt
            >>> model = jt.ARIMA((1, 0, 0), trend="n")
            >>> model.unconstrain(model.params(ar=[0.6])).round(6)
            array([0.75, 0.  ])
        """
        self.layout.check_params(params)
        return in_callers_precision(lifetime.jit(Layout.unconstrain, self.layout), params)

    @cached_property
    def layout(self) -> Layout:
        """Where each parameter lies in the pytree and in the flat vector. It is not public."""
        return Layout.of(str(self), getattr(self, "parameters", None))


def _free_vector(model: Model, vector: Values) -> Floats:
    free = jnp.asarray(vector) if holds_jax(vector) else np.asarray(vector, float)
    if free.ndim == 0 or free.shape[-1] < len(model.names()):
        raise ValueError(
            f"{model} needs a vector of {len(model.names())} numbers "
            f"({', '.join(model.names())}) and one more for each regressor, "
            f"but its shape is {free.shape}."
        )
    return free


def with_fields(model: M, **changes: object) -> M:
    """A copy of the model with some fields changed, and without what it has cached."""
    copy = object.__new__(type(model))
    vars(copy).update({x.name: getattr(model, x.name) for x in fields(model)}, **changes)
    return copy


def built_in_base(kind: type) -> type:
    """The nearest of a model's classes that is part of jaxts, which may be the class itself."""
    return next(x for x in kind.__mro__ if x.__module__.startswith("jaxts."))
