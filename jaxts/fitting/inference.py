"""What a fit's estimates allow: standard errors, R², profile intervals and the delta method."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.arguments import normal_multiple
from jaxts.backend import follows_arguments, lax, on_numpy, vmap, xp
from jaxts.estimation.likelihood import regression_errors, residuals, restore
from jaxts.estimation.problem import Given, Plan, Solver
from jaxts.execution.dispatch import on_numbers
from jaxts.execution.progress import Progress
from jaxts.execution.scheduling import Task, estimate
from jaxts.filters.linalg import dot
from jaxts.inputs.labelling import numbered_axis, tidy
from jaxts.models.custom import require_built_in
from jaxts.models.family import Family
from jaxts.models.gaussian import LinearGaussian
from jaxts.models.intercepts import intercept_gradient
from jaxts.models.layout import Params
from jaxts.precision import host_float64
from jaxts.results.records import Record, record, static
from jaxts.results.state import FitState, Group
from jaxts.results.views import Summary, columns_grid
from jaxts.stats.coefficients import Coefficients, delta_stderr, require_covariance
from jaxts.stats.missing import centre

_MOST_REFITS = 60


class _Bracket(NamedTuple):
    """Distances from the estimate: the farthest known inside, the nearest outside, the next."""

    near: Array
    near_root: Array
    far: Array
    far_root: Array
    trial: Array
    live: Array
    refits: int


@follows_arguments
def interval_ends(
    fall: Callable[[Any, Any], Any], estimate: Any, step: Any, multiple: float
) -> Array:
    """Where twice the fall in the log-likelihood reaches `multiple` squared.

    The root of twice the fall is nearly linear in the distance, so secants converge in a
    few refits. Halving takes over outside the admissible region, which makes an interval
    that reaches the boundary end there. An end that is never reached is infinite.

    Args:
        fall: Given values to hold the parameter at, and which of them matter: the fall from
            the maximum, or NaN where no admissible model has that value.
        estimate: The estimates, one for each end that is sought.
        step: Rough standard errors: negative for a lower end, and positive for an upper.
        multiple: The normal quantile of the level.
    """

    def refine(old: _Bracket) -> _Bracket:
        lost = fall(estimate + xp.sign(step) * old.trial, old.live)
        root = xp.where(xp.isnan(lost), xp.inf, xp.sqrt(2 * xp.maximum(lost, 0)))
        inside, outside = old.live & (root < multiple), old.live & (root >= multiple)
        near, far = xp.where(inside, old.trial, old.near), xp.where(outside, old.trial, old.far)
        near_root = xp.where(inside, root, old.near_root)
        far_root = xp.where(outside, root, old.far_root)
        live = old.live & (xp.abs(root - multiple) > 1e-5) & (near < far * (1 - 1e-7))
        halving = xp.isinf(far_root) | (old.refits % 4 == 3)
        share = xp.where(halving, 0.5, (multiple - near_root) / (far_root - near_root))
        outward = near * xp.clip(multiple / near_root, 1, 4) * 1.001
        trial = xp.where(xp.isinf(far), outward, near + share * (far - near))
        # Against the boundary, the last value that had a model is the end.
        end = xp.where(old.live & xp.isinf(root), near, old.trial)
        trial = xp.where(live, trial, end)
        return _Bracket(near, near_root, far, far_root, trial, live, old.refits + 1)

    zeros, infinite = xp.zeros_like(estimate), xp.full_like(estimate, xp.inf)
    first = multiple * xp.abs(step)
    start = _Bracket(zeros, zeros, infinite, infinite, first, xp.isfinite(estimate), 0)
    last = lax.while_loop(lambda x: x.live.any() & (x.refits < _MOST_REFITS), refine, start)
    return estimate + xp.sign(step) * xp.where(last.live & xp.isinf(last.far), xp.inf, last.trial)


class Explained(NamedTuple):
    r2: Array
    adjusted_r2: Array
    errors: Array | None


def r_squared(
    model: Family,
    params: Params,
    y: Array,
    exog: Array | None,
    estimated: Array,
    centred: Array,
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
    if not isinstance(model, LinearGaussian):
        errors = residuals(model, params, y, exog, method=method, gaps=gaps, kind="raw")
    used = ~xp.isnan(errors + target)
    deviations, count = centre(xp.where(used, target, xp.nan))
    deviations = xp.where(centred > 0, deviations, xp.where(used, target, 0))
    total = dot(deviations, deviations)
    unexplained = xp.sum(xp.where(used, errors, 0) ** 2) / xp.where(total > 0, total, xp.nan)
    df = xp.where(count > estimated, count - estimated, xp.nan)
    adjusted = 1 - unexplained * (count - centred) / df
    return Explained(1 - unexplained, adjusted, kept if keep_errors else None)


def stationary_part(
    model: Family, params: Params, y: Array, exog: Array | None, *, method: str, gaps: bool
) -> Array:
    """The series less its regression and differenced, which the implied moments describe."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    changes = model.differences.apply(
        xp.where(errors.sample.mask(), errors.sample.columns[0], xp.nan)
    )
    known = xp.arange(y.size) >= model.differences.order
    return errors.only_if_valid(restore(xp.where(known, changes, xp.nan), y))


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
    require_built_in(state.models[0], "The constant")
    slopes = np.zeros_like(state.estimates.values)
    for group in state.groups(share=False):
        cells = np.ix_(group.indices, group.columns)
        slopes[cells] = intercept_gradient(group.model, state.estimates.values[cells])
    return on_numbers(delta_stderr, slopes, _cov_or_nan(state), state.estimates.units)


def is_centred(model: Family) -> bool:
    """Whether R² is about the mean. Else it is about zero, as for `ols` with no constant."""
    has_level = "mean" in model.layout.trend_names or not isinstance(model.public, Family)
    return has_level or bool(model.differences.lags)


def explained(state: FitState, keep_errors: bool = False) -> Any:
    """For each series, R² and its adjusted form."""
    estimated = state.coefficient_counts().astype(float)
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

        def value(vector: jax.Array, model: Family = group.model) -> tuple[jax.Array, jax.Array]:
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
        for block, where in model.layout.block_slices():
            if where.start <= place < where.stop and not free[where].any():
                with on_numpy(model.supports_numpy):
                    admitted = np.asarray(vmap(block.admits)(given[:, where]))
        falls = np.full(len(values), np.nan)
        falls[wanted] = np.where(admitted, top[wanted] - refit.loglik, np.nan)
        return falls

    centre = np.where(np.isfinite(top) & present[:, place], values[:, place], np.nan)
    stderr = standard_errors(state)[series, group.columns[place]]
    guess = np.maximum(np.abs(centre) / 10, 1e-3 * values[:, model.layout.scale].sum(axis=1) ** 0.5)
    step = np.where(stderr > 0, stderr, 0.05 if place < model.layout.dynamic_size else guess)
    sides = np.tile([-1, 1], group.indices.size)
    with host_float64():
        return np.reshape(interval_ends(fall, centre, sides * step, multiple), (-1, 2))
