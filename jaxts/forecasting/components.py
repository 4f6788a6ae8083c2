"""A fit's unobserved components, such as its level and its seasons."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxts.annotations import Floats, LikeData, ParamTree, Regressors, Series
from jaxts.arguments import true_or_false
from jaxts.backend import xp
from jaxts.estimation.likelihood import regression_errors, restore
from jaxts.inputs.labelling import over_time
from jaxts.models.family import Family
from jaxts.results.records import InSample, hidden, record, static
from jaxts.results.state import FitState


@record
class Components(InSample):
    """A model's states at each time of the data, on the model's scale.

    Attributes:
        names: Those of the components, in order.
        filtered: Whether each time's are given only the values up to it.
    """

    _means: tuple[np.ndarray, ...] = hidden()
    _stderrs: tuple[np.ndarray, ...] = hidden()
    names: tuple[str, ...] = static()
    filtered: bool = static()

    @property
    def mean(self) -> dict[str, LikeData]:
        """By name, in the form of the data. It is NaN where the values say nothing of it."""
        return self._by_name(self._means)

    @property
    def stderr(self) -> dict[str, LikeData]:
        """Their standard errors, which take the parameters as known."""
        return self._by_name(self._stderrs)

    def _by_name(self, columns: tuple[np.ndarray, ...]) -> dict[str, LikeData]:
        pairs = zip(self.names, columns, strict=True)
        return {name: over_time(self._owner(), values.copy(), name) for name, values in pairs}

    def _columns(self) -> Mapping[str, Floats]:
        columns: dict[str, Floats] = {}
        for name, mean, stderr in zip(self.names, self._means, self._stderrs, strict=True):
            columns |= {name: mean, f"{name}_stderr": stderr}
        return columns

    def _title(self) -> str:
        return f"{'Filtered' if self.filtered else 'Smoothed'} components"


class _Columns(NamedTuple):
    means: tuple[Array, ...]
    stderrs: tuple[Array, ...]


def components_of(state: FitState, filtered: bool) -> Components:
    """`Fit.components`."""
    filtered = true_or_false("filtered", filtered)
    names = tuple(dict.fromkeys(name for model in state.models for name in model.component_names))
    if not names:
        raise TypeError(
            f"{state.models[0]} has no components. Fit Structural, StateSpace or ETS, or split an "
            "ARIMA fit with jt.beveridge_nelson."
        )
    size = max(model.work(1, state.settings.method, True)[1] for model in state.models)
    footprint = int(state.panel.lengths.max() * size**0.5 * (len(names) + 1))
    found = state.apply(_of_one, timewise=True, footprint=footprint, names=names, filtered=filtered)
    return Components(found.means, found.stderrs, names, filtered, _panel=state.modelled)


def _of_one(
    model: Family,
    params: ParamTree,
    y: Series,
    exog: Regressors | None,
    *,
    method: str,
    gaps: bool,
    names: tuple[str, ...],
    filtered: bool,
) -> _Columns:
    """Each of the named, which is NaN if this model lacks it."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    means, variances = model.components(errors.params, errors.sample, filtered)
    is_infinite = variances == xp.inf
    stderrs = xp.sqrt(xp.where(is_infinite, xp.inf, model.scale(errors.params) * variances))

    def column(table: Array, name: str) -> Array:
        if name not in model.component_names:
            return xp.full_like(y, xp.nan)
        values = table[:, model.component_names.index(name)]
        return errors.only_if_valid(restore(xp.where(errors.sample.inside(), values, xp.nan), y))

    return _Columns(*(tuple(column(table, name) for name in names) for table in (means, stderrs)))
