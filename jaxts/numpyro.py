"""A model as a NumPyro distribution. This module alone needs NumPyro."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxts.annotations import ParamTree
from jaxts.arguments import checks_keywords, whole_number
from jaxts.backend import lifetime
from jaxts.estimation import likelihood
from jaxts.estimation.status import Status
from jaxts.inputs.arrays import as_floats
from jaxts.inputs.panel import MAX_LENGTH
from jaxts.models.custom import check_model
from jaxts.models.family import EXACT, Family
from jaxts.models.model import Model
from jaxts.precision import callers_dtype, holds_jax, in_callers_precision, is_traced
from jaxts.pure.draws import simulate
from jaxts.pure.running import over_batches

try:
    from numpyro.distributions import Distribution, biject_to, constraints
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError("jaxts.numpyro needs NumPyro: pip install numpyro") from error

__all__ = ["TimeSeries"]


class _RealOrMissing(constraints.ParameterFreeConstraint):
    """Vectors of real numbers, among which NaN is a gap or padding."""

    event_dim = 1

    def __call__(self, y: Array) -> Array:
        library: Any = jnp if holds_jax(y) else np
        return ~library.isinf(library.asarray(y)).any(axis=-1)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)


biject_to.register(_RealOrMissing, lambda _: biject_to(constraints.real_vector))


class TimeSeries(Distribution):
    """The distribution of a whole series, whose event shape is (length,).

    `log_prob` is `jt.loglik`, so NaN is a gap or padding and is integrated out. `sample` is
    `jt.simulate`, and is reparameterised. With differences, `log_prob` takes the first values as
    given, and `sample` starts from zero.

    Args:
        model: A built-in model, or a `Model` of your own.
        params: From `model.params` or `model.constrain`. Their leading axes are the batch shape.
        length: The number of times.
        exog: Regressors, as (..., length, k). Any leading axes broadcast with the parameters'.
        method: "exact" or "conditional", as for `jt.loglik`.
        gaps: Whether values may have gaps. By default concrete ones are inspected, and traced
            ones may. False is quicker for those.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> import jax
        >>> import jaxts as jt
        >>> from jaxts.numpyro import TimeSeries
        >>> model = jt.ARIMA((1, 0, 0))
        >>> three = TimeSeries(model, model.params(ar=[[0.1], [0.5], [0.9]]), 50)
        >>> y = three.sample(jax.random.key(0), (10,))
        >>> print(three.batch_shape, y.shape, three.log_prob(y).shape)
        (3,) (10, 3, 50) (10, 3)
    """

    support = _RealOrMissing()
    pytree_data_fields = ("params", "exog")
    pytree_aux_fields = ("model", "method", "gaps")

    @checks_keywords
    def __init__(
        self,
        model: Model,
        params: ParamTree,
        length: int,
        exog: ArrayLike | None = None,
        *,
        method: str = EXACT,
        gaps: bool | None = None,
        validate_args: bool | None = None,
    ) -> None:
        family, length = check_model(model), whole_number("length", length, 1, MAX_LENGTH)
        self.method, self.gaps = family.method(method), gaps
        family.check_size(length, self.method, False)
        rows = None if exog is None else _as_array(exog, "exog")
        rows = rows[:, None] if rows is not None and rows.ndim == 1 else rows
        if rows is not None and rows.shape[-2:-1] != (length,):
            raise ValueError(f"exog has shape {rows.shape}, but needs (..., {length}, k).")
        family = family.for_regressors(0 if rows is None else rows.shape[-1])
        self.model = family.public
        params, batch = family.layout.checked(params, 0 if rows is None else rows.shape[-1])
        as_jax = partial(jnp.asarray, dtype=callers_dtype(params, rows))
        self.params, self.exog = jax.tree.map(as_jax, (params, rows))
        batch = np.broadcast_shapes(batch, () if rows is None else rows.shape[:-2])
        super().__init__(batch, (length,), validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw series.

        Args:
            key: A JAX random key.
            sample_shape: How many independent draws.

        Returns:
            (*sample_shape, *batch_shape, length).
        """
        shape = (*sample_shape, *self.batch_shape)
        params, exog = self._broadcast(shape)
        return simulate(self.model, params, key, self.event_shape[0], exog)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log-likelihood.

        Args:
            value: (..., length), whose leading axes broadcast with the batch shape.

        Returns:
            One number for each series. It is 0 for one that has no value past its start-up.
        """
        model, y = check_model(self.model), _as_array(value, "value")
        if y.shape[-1:] != self.event_shape:
            raise ValueError(f"value has shape {y.shape}, but needs (..., {self.event_shape[0]}).")
        shape = np.broadcast_shapes(y.shape[:-1], self.batch_shape)
        run = lifetime.jit(_log_prob, model, self.method, self._allows_for_gaps(model, y))
        y = jnp.broadcast_to(y, shape + self.event_shape)
        params, exog = self._broadcast(shape) if self.batch_shape else (self.params, self.exog)
        return in_callers_precision(run, params, y, exog)

    def _broadcast(self, shape: tuple[int, ...]) -> tuple[ParamTree, Array | None]:
        """The parameters with this batch shape, and the regressors too unless they are shared."""
        vector, exog = self.model.flatten(self.params), self.exog
        if exog is not None and exog.ndim > 2:
            exog = jnp.broadcast_to(exog, shape + exog.shape[-2:])
        return self.model.unflatten(jnp.broadcast_to(vector, shape + vector.shape[-1:])), exog

    def _allows_for_gaps(self, model: Family, y: Any) -> bool:
        is_known = not is_traced(y)
        found = is_known and _has_gaps(np.asarray(y))
        if found and self.gaps is False:
            raise ValueError("The value has gaps (NaN inside it), but gaps=False.")
        if not (found or self.gaps or (self.gaps is None and not is_known)):
            return False
        try:
            if not model.takes_gaps(self.method):
                raise ValueError(Status.HAS_GAPS.meaning)
            model.check_size(y.shape[-1], self.method, True)
        except ValueError:
            if found or self.gaps:
                raise
            return False
        return True


def _as_array(values: Any, name: str) -> Any:
    return jnp.asarray(values) if holds_jax(values) else as_floats(values, name)


def _has_gaps(y: np.ndarray) -> bool:
    runs = np.diff(~np.isnan(y), axis=-1, prepend=False, append=False).sum(axis=-1) // 2
    return bool((runs > 1).any())


def _log_prob(
    model: Family, method: str, gaps: bool, params: ParamTree, y: Array, exog: Array | None
) -> Array:
    ranks = model.scale(params).ndim, y.ndim - 1, 0 if exog is None else exog.ndim - 2
    loglik = partial(likelihood.loglik, model, method=method, gaps=gaps)
    has_terms = (~jnp.isnan(y)).sum(axis=-1) > model.startup(method)
    return jnp.where(has_terms, over_batches(loglik, *ranks)(params, y, exog), 0)
