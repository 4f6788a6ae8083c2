"""Inference from a fit: standard errors, the delta method, R² and profile intervals."""

from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxts.annotations import (
    Floats,
    LikeData,
    ParamTree,
    PerSeries,
    Regressors,
    Scalar,
    Series,
    TidyFrame,
    Vector,
)
from jaxts.arguments import normal_multiple
from jaxts.backend import follows_arguments, lax, on_numpy, vmap, xp
from jaxts.estimation.likelihood import regression_errors, residuals, restore, volatility
from jaxts.estimation.problem import Given, Plan, Solver
from jaxts.execution.dispatch import on_numbers
from jaxts.execution.progress import Progress
from jaxts.execution.scheduling import Task, estimate
from jaxts.filters.linalg import dot
from jaxts.inputs.labelling import numbered_axis, tidy
from jaxts.models.family import Family, intercept_gradient, require_arma_form
from jaxts.models.gaussian import LinearGaussian
from jaxts.precision import host_float64
from jaxts.results.records import Record, record, static
from jaxts.results.state import FitState, Group
from jaxts.results.views import Summary, columns_grid
from jaxts.stats.coefficients import Coefficients, delta_stderr, require_covariance
from jaxts.stats.missing import centre

_MAX_REFITS = 60


@record
class Derived(Record):
    """A function of the estimates, with its delta-method standard error and interval."""

    estimate: PerSeries
    stderr: PerSeries
    lower: PerSeries
    upper: PerSeries
    level: float = static()

    def to_frame(self) -> TidyFrame:
        """A tidy frame with a row for each series and each element of the function's value."""
        owner = self._owner()
        elements = np.arange(np.size(self.estimate) // len(owner))
        return tidy(owner, self._arrays(), numbered_axis(owner, "element", elements))

    def summary(self) -> Summary:
        columns = {name: values.ravel() for name, values in self._arrays().items()}
        return Summary.of(
            f"Delta method with {100 * self.level:g}% intervals", columns_grid(columns)
        )


class Explained(NamedTuple):
    """R² and its adjusted form, and the errors behind them or None."""

    r2: PerSeries
    adjusted_r2: PerSeries
    errors: LikeData


def standard_errors(state: FitState) -> Annotated[np.ndarray, "series parameter"]:
    """The square roots of the covariance's diagonal; NaN where there is none."""
    return np.sqrt(_cov_or_nan(state).diagonal(axis1=1, axis2=2)) * state.estimates.units


def coefficients_of(state: FitState) -> Coefficients:
    """The estimates and their covariance, as Wald tests and tables take them."""
    estimates, present = state.estimates, state.present()
    values = np.where(present, estimates.values, np.nan)
    df = estimates.nobs - state.coefficient_counts()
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
        scale_last=bool(state.models[0].layout.scale_names),
        units=None if estimates.cov_unit is None else state.shaped(estimates.cov_unit),
    )


def constant_stderr(state: FitState) -> np.ndarray:
    """For each series, the intercept's standard error by the delta method."""
    require_arma_form(state.models[0], "The constant")
    gradient = np.zeros_like(state.estimates.values)
    for group in state.groups(share=False):
        cells = np.ix_(group.indices, group.columns)
        gradient[cells] = intercept_gradient(group.model, state.estimates.values[cells])
    return on_numbers(delta_stderr, gradient, _cov_or_nan(state), state.estimates.units)


def delta(state: FitState, function: Callable[[ParamTree], ArrayLike], level: float) -> Derived:
    """A function's value at the estimates, and each element's standard error sqrt(J cov J')."""
    require_covariance(state.settings.cov)
    multiple = normal_multiple(level)
    cov = _cov_or_nan(state)
    parts = []
    for group in state.groups(share=False):

        def value(vector: Vector, model: Family = group.model) -> tuple[Array, Array]:
            result = jnp.asarray(function(model.unflatten(vector)), float)
            return result, result

        with host_float64():
            vectors = state.estimates.values[np.ix_(group.indices, group.columns)]
            jacobian, estimates = map(
                np.asarray, jax.jit(jax.vmap(jax.jacfwd(value, has_aux=True)))(vectors)
            )
        group_cov = cov[np.ix_(group.indices, group.columns, group.columns)]
        units = state.estimates.units[np.ix_(group.indices, group.columns)]
        parts.append(
            (group.indices, estimates, on_numbers(delta_stderr, jacobian, group_cov, units))
        )
    if len({estimates.shape[1:] for _, estimates, _ in parts}) > 1:
        raise ValueError("The function must return one shape for every series' model.")
    order, estimates, stderr = (np.concatenate(column) for column in zip(*parts, strict=True))
    estimates, stderr = estimates[np.argsort(order)], stderr[np.argsort(order)]
    estimates, stderr = state.shaped(estimates), state.shaped(stderr)
    ends = estimates - multiple * stderr, estimates + multiple * stderr
    return Derived(estimates, stderr, *ends, level, _panel=state.panel)


def explained(state: FitState, keep_errors: bool = False) -> Explained:
    """For each series, R² and its adjusted form."""
    estimated = state.coefficient_counts().astype(float)
    centred = np.array([model.has_level for model in state.models], float)
    extras = estimated, centred[state.model_places]
    return state.apply(
        _r_squared,
        lambda group: [x[group.indices] for x in extras],
        timewise=("errors",),
        keep_errors=keep_errors,
    )


def stationary_part(
    model: Family, params: ParamTree, y: Series, exog: Regressors | None, *, method: str, gaps: bool
) -> Array:
    """The series less its regression and differenced, which the implied moments describe."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    changes = model.differences.apply(
        xp.where(errors.sample.mask(), errors.sample.columns[0], xp.nan)
    )
    known = xp.arange(y.size) >= model.differences.order
    return errors.only_if_valid(restore(xp.where(known, changes, xp.nan), y))


def profile_intervals(state: FitState, level: float, names: Sequence[str]) -> np.ndarray:
    """(series, parameter, 2): the ends of the profile likelihood intervals."""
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


class _Bracket(NamedTuple):
    """Distances from the estimate to either side of an end, and the likelihood root at each."""

    near: Array
    near_root: Array
    far: Array
    far_root: Array
    trial: Array
    active: Array
    refits: int


@follows_arguments
def interval_ends(
    loglik_drop: Callable[[Floats, Floats], Floats], estimate: Floats, step: Floats, critical: float
) -> Floats:
    """Where the likelihood root, sqrt(2 × the drop in log-likelihood), reaches `critical`.

    The root is nearly linear in the distance, so the secant method converges in a
    few refits. Bisection takes over outside the admissible region, which makes an interval
    that reaches the boundary end there. An end that is never reached is infinite.

    Args:
        loglik_drop: Given values to hold the parameter at, and which are active: the drop from
            the maximum, or NaN where no admissible model has that value.
        estimate: The estimates, one for each end that is sought.
        step: Rough standard errors: negative for a lower end, and positive for an upper.
        critical: The normal quantile of the level.
    """

    def refine(old: _Bracket) -> _Bracket:
        drop = loglik_drop(estimate + xp.sign(step) * old.trial, old.active)
        root = xp.where(xp.isnan(drop), xp.inf, xp.sqrt(2 * xp.maximum(drop, 0)))
        inside, outside = old.active & (root < critical), old.active & (root >= critical)
        near, far = xp.where(inside, old.trial, old.near), xp.where(outside, old.trial, old.far)
        near_root = xp.where(inside, root, old.near_root)
        far_root = xp.where(outside, root, old.far_root)
        active = old.active & (xp.abs(root - critical) > 1e-5) & (near < far * (1 - 1e-7))
        bisect = xp.isinf(far_root) | (old.refits % 4 == 3)
        share = xp.where(bisect, 0.5, (critical - near_root) / (far_root - near_root))
        outward = near * xp.clip(critical / near_root, 1, 4) * 1.001
        trial = xp.where(xp.isinf(far), outward, near + share * (far - near))
        # Against the boundary, the last value that had a model is the end.
        end = xp.where(old.active & xp.isinf(root), near, old.trial)
        trial = xp.where(active, trial, end)
        return _Bracket(near, near_root, far, far_root, trial, active, old.refits + 1)

    zeros, infinite = xp.zeros_like(estimate), xp.full_like(estimate, xp.inf)
    first = critical * xp.abs(step)
    start = _Bracket(zeros, zeros, infinite, infinite, first, xp.isfinite(estimate), 0)
    last = lax.while_loop(lambda x: x.active.any() & (x.refits < _MAX_REFITS), refine, start)
    return estimate + xp.sign(step) * xp.where(last.active & xp.isinf(last.far), xp.inf, last.trial)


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
    max_loglik = state.estimates.loglik[series]

    def loglik_drop(held: Floats, active: Floats) -> np.ndarray:
        given = values[active]
        given[:, place] = held[active]
        rows = Given(given, free & present[active])
        (refit,) = estimate([Task(plan, state.modelled.take(series[active]), rows)])
        # A fit may take what is held as it is given, admissible or not.
        admitted = np.ones(len(given), bool)
        for block, where in model.layout.block_slices():
            if where.start <= place < where.stop and not (block.in_mean and free[where].any()):
                own = np.where(free[where], block.in_any_range, given[:, where])
                with on_numpy(model.supports_numpy):
                    admitted = np.asarray(vmap(block.admits)(own))
        drops = np.full(len(values), np.nan)
        drops[active] = np.where(admitted, max_loglik[active] - refit.loglik, np.nan)
        return drops

    estimates = np.where(np.isfinite(max_loglik) & present[:, place], values[:, place], np.nan)
    stderr = standard_errors(state)[series, group.columns[place]]
    guess = np.maximum(
        np.abs(estimates) / 10, 1e-3 * values[:, model.layout.scale].sum(axis=1) ** 0.5
    )
    step = np.where(stderr > 0, stderr, 0.05 if place < model.layout.dynamic_size else guess)
    sides = np.tile([-1, 1], group.indices.size)
    with host_float64():
        return np.reshape(interval_ends(loglik_drop, estimates, sides * step, multiple), (-1, 2))


def _r_squared(
    model: Family,
    params: ParamTree,
    y: Series,
    exog: Regressors | None,
    estimated: Scalar,
    centred: Scalar,
    *,
    method: str,
    gaps: bool,
    keep_errors: bool,
) -> Explained:
    """The share of the differenced series' variation that the one-step predictions explain.

    It is about the mean if `centred` is 1, and about zero if it is 0. `estimated` counts the
    coefficients. The errors, scaled to one variance, come too if they are to be kept.
    """
    errors = residuals(model, params, y, exog, method=method, gaps=gaps)
    kept, target = errors, model.differences.apply(y)
    if model.has_smoother and not isinstance(model, LinearGaussian):
        # The first errors after a diffuse start can be vast, so each counts by its precision.
        precisions = volatility(model, params, y, exog, method=method, gaps=gaps) ** -2
        precisions = xp.where(xp.isnan(errors), xp.nan, precisions)
        errors = residuals(model, params, y, exog, method=method, gaps=gaps, kind="raw")
        errors = xp.where(errors == 0, 0, errors * xp.sqrt(precisions / xp.nanmean(precisions)))
    elif not isinstance(model, LinearGaussian):
        errors = residuals(model, params, y, exog, method=method, gaps=gaps, kind="raw")
    used = ~xp.isnan(errors + target)
    deviations, count = centre(xp.where(used, target, xp.nan))
    deviations = xp.where(centred > 0, deviations, xp.where(used, target, 0))
    total = dot(deviations, deviations)
    unexplained = xp.sum(xp.where(used, errors, 0) ** 2) / xp.where(total > 0, total, xp.nan)
    df = xp.where(count > estimated, count - estimated, xp.nan)
    adjusted = 1 - unexplained * (count - centred) / df
    return Explained(1 - unexplained, adjusted, kept if keep_errors else None)


def _cov_or_nan(state: FitState) -> np.ndarray:
    values, cov = state.estimates[:2]
    return np.broadcast_to(np.nan, (*values.shape, values.shape[1])) if cov is None else cov
