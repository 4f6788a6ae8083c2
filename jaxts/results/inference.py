"""Wald and profile-likelihood intervals, and the delta method."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxts.arguments import normal_multiple
from jaxts.backend import on_numpy, vmap
from jaxts.batching.scheduling import Task, estimate
from jaxts.estimation.plan import Given, Plan, Solver
from jaxts.estimation.profiles import interval_ends
from jaxts.inputs.labelling import numbered_axis, tidy
from jaxts.models.base import Model
from jaxts.models.params import Params
from jaxts.precision import host_float64
from jaxts.results.records import Record, record, static
from jaxts.results.state import FitState, Group
from jaxts.results.views import Summary, columns_grid


@record
class Derived(Record):
    """A function of the estimates, with its delta-method standard error and interval."""

    estimate: Any
    stderr: Any
    lower: Any
    upper: Any
    level: float = static()

    def to_frame(self) -> Any:
        """A tidy frame with a row for each series and each element of the function's value."""
        owner = self._owner()
        elements = np.arange(np.size(self.estimate) // len(owner))
        return tidy(owner, self._arrays(), numbered_axis(owner, "element", elements))

    def summary(self) -> Summary:
        columns = {name: values.ravel() for name, values in self._arrays().items()}
        return Summary.of(
            f"Delta method with {100 * self.level:g}% intervals", columns_grid(columns)
        )


def standard_errors(state: FitState) -> np.ndarray:
    """(series, name); NaN where there is none."""
    cov = state.estimates.cov
    if cov is None:
        return np.full(state.estimates.values.shape, np.nan)
    return np.sqrt(cov.diagonal(axis1=1, axis2=2))


def wald_intervals(state: FitState, level: float) -> np.ndarray:
    """(series, name, 2). The interval for sigma2 is symmetric in its log, and so positive."""
    _require_covariance(state)
    values = state.estimates.values[..., None]
    reach = standard_errors(state)[..., None] * normal_multiple(level) * np.array([-1, 1])
    ends = values + reach
    ends[:, -1] = values[:, -1] * np.exp(reach[:, -1] / values[:, -1])
    return ends


def profile_intervals(state: FitState, level: float, names: Sequence[str]) -> np.ndarray:
    """(series, name, 2): where twice the fall in the likelihood reaches its chi-squared point."""
    if state.settings.estimator != "likelihood" or state.appended:
        raise ValueError("Profile intervals need the maximum of the likelihood. Refit with jt.fit.")
    multiple = normal_multiple(level)
    ends = np.repeat(state.estimates.values[..., None], 2, axis=-1)
    for group in state.groups(share=False):
        for place, column in enumerate(group.columns):
            if state.names[column] in names and state.names[column] not in state.settings.fixed:
                ends[group.indices, column] = _profile(state, group, place, multiple)
    return ends


def delta(state: FitState, function: Callable[[Params], Any], level: float) -> Derived:
    multiple, cov, parts = normal_multiple(level), _require_covariance(state), []
    for group in state.groups(share=False):

        def value(vector: jax.Array, model: Model = group.model) -> tuple[jax.Array, jax.Array]:
            result = jnp.asarray(function(model.unflatten(vector)), float)
            return result, result

        with host_float64():
            vectors = state.estimates.values[np.ix_(group.indices, group.columns)]
            slopes, centre = map(
                np.asarray, jax.jit(jax.vmap(jax.jacfwd(value, has_aux=True)))(vectors)
            )
        own = cov[np.ix_(group.indices, group.columns, group.columns)]
        # A missing variance matters only to the functions that depend on that parameter.
        unknown = np.einsum("n...i,ni->n...", slopes != 0, np.isnan(own.diagonal(axis1=1, axis2=2)))
        variance = np.einsum("n...i,nij,n...j->n...", slopes, np.nan_to_num(own), slopes)
        parts.append(
            (group.indices, centre, np.where(unknown, np.nan, np.sqrt(np.maximum(variance, 0))))
        )
    if len({centre.shape[1:] for _, centre, _ in parts}) > 1:
        raise ValueError("The function must return one shape for every series' model.")
    order, centre, stderr = (np.concatenate(column) for column in zip(*parts, strict=True))
    centre, stderr = centre[np.argsort(order)], stderr[np.argsort(order)]
    centre, stderr = state.shaped(centre), state.shaped(stderr)
    ends = centre - multiple * stderr, centre + multiple * stderr
    return Derived(centre, stderr, *ends, level, _panel=state.panel)


def _require_covariance(state: FitState) -> np.ndarray:
    if state.estimates.cov is None:
        raise ValueError('This needs a covariance, but the fit has cov=None. Use cov="hessian".')
    return state.estimates.cov


def _profile(state: FitState, group: Group, place: int, multiple: float) -> np.ndarray:
    """(series, 2): both ends for one parameter, found together by refitting with it held."""
    model, series = group.model, np.repeat(group.indices, 2)
    free = np.array([state.names[column] not in state.settings.fixed for column in group.columns])
    free[place] = False
    plan = Plan(
        model,
        len(state.panel.regressors),
        state.settings.method,
        cov=None,
        solver=Solver(init=True),
    ).holding(free)
    values = state.estimates.values[np.ix_(series, group.columns)]
    present = state.present()[np.ix_(series, group.columns)]
    top = state.estimates.loglik[series]

    def fall(held: Any, wanted: Any) -> Any:
        given = values[wanted]
        given[:, place] = held[wanted]
        rows = Given(given, free & present[wanted])
        (refit,) = estimate([Task(plan, state.modelled.take(series[wanted]), rows)])
        # A fit takes a block that is held whole as it is given, admissible or not.
        admitted = np.ones(len(given), bool)
        for block, where in model.block_slices():
            if where.start <= place < where.stop and not free[where].any():
                with on_numpy(model.portable):
                    admitted = np.asarray(vmap(block.admits)(given[:, where]))
        falls = np.full(len(values), np.nan)
        falls[wanted] = np.where(admitted, top[wanted] - refit.loglik, np.nan)
        return falls

    centre = np.where(np.isfinite(top) & present[:, place], values[:, place], np.nan)
    stderr = standard_errors(state)[series, group.columns[place]]
    guess = np.maximum(np.abs(centre) / 10, 1e-3 * values[:, -1] ** 0.5)
    step = np.where(stderr > 0, stderr, 0.05 if place < model.dynamic_size else guess)
    sides = np.tile([-1, 1], group.indices.size)
    with host_float64():
        return np.reshape(interval_ends(fall, centre, sides * step, multiple), (-1, 2))
