"""What a fit's estimates allow: standard errors, R², profile intervals and the delta method."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxts.arguments import normal_multiple
from jaxts.backend import on_numpy, vmap
from jaxts.batching.progress import Progress
from jaxts.batching.scheduling import Task, estimate
from jaxts.estimation.plan import Given, Plan, Solver
from jaxts.estimation.profiles import interval_ends
from jaxts.inputs.labelling import numbered_axis, tidy
from jaxts.models.base import Model
from jaxts.models.intercepts import intercept_slopes
from jaxts.models.params import Params
from jaxts.precision import host_float64
from jaxts.results.coefficients import Coefficients, require_covariance
from jaxts.results.numerics import on_numbers
from jaxts.results.records import Record, record, static
from jaxts.results.state import FitState, Group
from jaxts.results.views import Summary, columns_grid
from jaxts.stats.coefficients import delta_stderr
from jaxts.stats.goodness_of_fit import r_squared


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
    return np.sqrt(_cov_or_nan(state).diagonal(axis1=1, axis2=2)) * state.estimates.units


def coefficients_of(state: FitState) -> Coefficients:
    estimates, present = state.estimates, state.present()
    values = np.where(present, estimates.values, np.nan)
    df = estimates.nobs - state.free()[:, :-1].sum(axis=1)
    cov = np.where(present[:, None] & present[..., None], _cov_or_nan(state), np.nan)
    return Coefficients(
        state.names,
        state.shaped(values),
        state.shaped(cov),
        state.settings.cov,
        state.shaped(estimates.nobs),
        state.shaped(df),
        student=False,
        panel=state.panel,
        held=np.array([name in state.settings.fixed for name in state.names]),
        scale_last=True,
        units=None if estimates.cov_unit is None else state.shaped(estimates.cov_unit),
    )


def constant_stderr(state: FitState) -> np.ndarray:
    """For each series, the intercept's standard error by the delta method."""
    slopes = np.zeros_like(state.estimates.values)
    for group in state.groups(share=False):
        cells = np.ix_(group.indices, group.columns)
        slopes[cells] = intercept_slopes(group.model, state.estimates.values[cells])
    return on_numbers(delta_stderr, slopes, _cov_or_nan(state), state.estimates.units)


def is_centred(model: Model) -> bool:
    """Whether R² is about the mean. Else it is about zero, as for `ols` with no constant."""
    return bool(model.differences.lags) or "mean" in model.trend_names


def explained(state: FitState, keep_errors: bool = False) -> Any:
    """For each series, R² and its adjusted form."""
    estimated = state.free()[:, :-1].sum(axis=1, dtype=float)
    centred = np.array([is_centred(model) for model in state.models], float)
    extras = estimated, centred[state.model_places]
    return state.apply(
        r_squared,
        lambda group: [x[group.indices] for x in extras],
        timewise=("errors",),
        keep_errors=keep_errors,
    )


def profile_intervals(state: FitState, level: float, names: Sequence[str]) -> np.ndarray:
    """(series, name, 2): where twice the fall in the likelihood reaches its chi-squared point."""
    state.settings.require_maximum("A profile interval")
    multiple = normal_multiple(level)
    values = np.where(state.present(), state.estimates.values, np.nan)
    ends = np.repeat(values[..., None], 2, axis=-1)
    wanted = [name in names and name not in state.settings.fixed for name in state.names]
    jobs = [
        (group, place, column)
        for group in state.groups(share=False)
        for place, column in enumerate(group.columns)
        if wanted[column]
    ]
    with Progress(len(jobs), None, unit="intervals") as bar:
        for group, place, column in jobs:
            ends[group.indices, column] = _profile(state, group, place, multiple)
            bar.add(1)
    return ends


def delta(state: FitState, function: Callable[[Params], Any], level: float) -> Derived:
    require_covariance(state.settings.cov)
    multiple = normal_multiple(level)
    cov = _cov_or_nan(state)
    parts = []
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
        units = state.estimates.units[np.ix_(group.indices, group.columns)]
        parts.append((group.indices, centre, on_numbers(delta_stderr, slopes, own, units)))
    if len({centre.shape[1:] for _, centre, _ in parts}) > 1:
        raise ValueError("The function must return one shape for every series' model.")
    order, centre, stderr = (np.concatenate(column) for column in zip(*parts, strict=True))
    centre, stderr = centre[np.argsort(order)], stderr[np.argsort(order)]
    centre, stderr = state.shaped(centre), state.shaped(stderr)
    ends = centre - multiple * stderr, centre + multiple * stderr
    return Derived(centre, stderr, *ends, level, _panel=state.panel)


def _cov_or_nan(state: FitState) -> np.ndarray:
    values, cov = state.estimates[:2]
    return np.broadcast_to(np.nan, (*values.shape, values.shape[1])) if cov is None else cov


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
