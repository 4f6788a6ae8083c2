"""Maximum likelihood: the eager `fit` and the traceable `mle`."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxts.annotations import Data, Exog, ParamTree, PerSeries, PyTree, Regressors, Series, Vector
from jaxts.arguments import checks_keywords, one_of
from jaxts.backend import lifetime
from jaxts.estimation import implicit
from jaxts.estimation.covariance import KINDS
from jaxts.estimation.estimates import Estimate
from jaxts.estimation.implicit import MLE
from jaxts.estimation.problem import Given, Plan
from jaxts.estimation.status import Status
from jaxts.execution.dispatch import Arrays, call_on_arrays, take_data
from jaxts.execution.mapping import Kernel
from jaxts.execution.scheduling import ENGINES, Task, check_limits, estimate
from jaxts.execution.workers import check_executor, concatenate, map_blocks, snapshot
from jaxts.filters.linalg import with_rank
from jaxts.fitting import outlier_search, partitioned, pooled_fit
from jaxts.fitting.fit_result import Fit
from jaxts.fitting.planning import data_for, held_back, in_series_order, labelled_panel, make_plan
from jaxts.fitting.pooled_fit import Job, Roles
from jaxts.inputs.arrays import TRANSPOSED
from jaxts.inputs.groups import Groups, group_columns, group_labels
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions
from jaxts.models.custom import check_model
from jaxts.models.family import EXACT, Family
from jaxts.models.gaussian import require_linear_gaussian
from jaxts.models.model import Model
from jaxts.pooling import traced
from jaxts.pooling.roles import Pool
from jaxts.precision import callers_dtype, in_callers_precision
from jaxts.pure.running import resolve_gaps
from jaxts.results.boxcox import Power, transformed
from jaxts.results.failures import (
    explain,
    looks_like_prices,
    report_failures,
    warn_of_prices,
    with_unobserved_seasons,
)
from jaxts.results.merging import in_turn, merged
from jaxts.results.state import Estimates, FitState, Settings
from jaxts.stats.transforms import choose_scales

if TYPE_CHECKING:
    from dask.distributed import Client
    from optax import GradientTransformation

#: The options that may have a value for each series.
_BY_SERIES = ("fixed", "init")
# How many series are searched for outliers together.
_SEARCH_BLOCK = 512


@checks_keywords
def fit(
    model: Model,
    y: Data | Panel,
    exog: Exog | None = None,
    *,
    method: str = EXACT,
    cov: str | None = "hessian",
    fixed: Mapping[str, PerSeries] | None = None,
    init: Mapping[str, PerSeries] | ParamTree | None = None,
    starts: int | None = None,
    transform: str | float | None = None,
    penalty: Callable[[ParamTree], ArrayLike] | None = None,
    optimizer: "GradientTransformation | None" = None,
    max_steps: int | None = None,
    hold_back: int | None = None,
    outliers: bool | float = False,
    shared: Sequence[str] | None = None,
    pooled: Sequence[str] | None = None,
    groups: Groups | None = None,
    executor: "Executor | Client | None" = None,
    engine: str = "auto",
    progress: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> Fit:
    """Fit a model by maximum likelihood, in float64, on every core or device.

    Unusable data raise if they come alone. In a batch that series gets its own
    status, the others are unaffected, and the call warns once.

    Args:
        model: A built-in model, or a `Model` of your own.
        y: One series, an array (series, time), a list of series, a Series, or a wide
            or long frame. A long Dask DataFrame gives a `PartitionedFit`.
        exog: Regressors: (time, k), (series, time, k), a list of matrices, a frame,
            or the names of columns of `y`.
        method: "exact" or "conditional". `GARCH` and your own models need no `method`.
        cov: "hessian", "opg", "sandwich", or None for no standard errors.
        fixed: Parameters to hold, by name. A value may have one for each series: in order,
            or by id as a mapping or a pandas Series.
        init: Starting values for the search, by name or as `model.params` gives them. A built-in
            model's regression and sigma2 are solved for, and need none.
        starts: How many starts to try. By default, more where the likelihood may be multimodal.
        transform: "log", a Box-Cox power, or "auto" to choose one from 0 to 1 for each
            series. Forecasts come back on the data's scale.
        penalty: A JAX function of the parameters to add to the negative log-likelihood,
            such as minus a log prior. It is traced at each call, and other numbers in it
            need no new compilation. A ridge admits repeated regressors, and more than points.
        optimizer: An optax optimiser to use in place of the built-in BFGS.
        max_steps: The most evaluations from one start: 500, or 5,000 with `optimizer`.
        hold_back: For a conditional likelihood, how many of the first values only start the
            recursion. Criteria compare across orders if it is the same for all. By default, as
            few as the model needs. The fit's `model` remembers it.
        outliers: Whether to find additive outliers, level shifts and temporary changes, and
            estimate them with an `ARIMA` or `ARFIMA` model: see `Fit.outliers`. A number is the
            critical |t|, which by default grows with the length, and is about 4 for 100 values.
        shared: The names of the parameters that have one value for all the series. Each series'
            own mean, slopes and variance are integrated out of an exact Gaussian likelihood.
        pooled: Those that the series draw from one distribution, whose centre and spread are
            estimated too. Both kinds are in `Fit.population`.
        groups: To share and pool only within groups: the name of an id column, or of a column
            that is constant within each series; or a label for each series, as for `fixed`.
        executor: A `concurrent.futures.Executor`, or a Dask client, to send blocks of series to.
        engine: "serial" for the CPU, "wide" for accelerators, or "auto".
        progress: Whether to show a bar. By default it appears once the work proves long.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A `Fit`, with `coef`, `stderr`, `loglik` and `status`, and methods such as `forecast` and
        `summary`. For a batch, each attribute has a leading axis.

    Examples:
        >>> import jaxts as jt
        >>> fit = jt.fit(jt.ARIMA((1, 0, 1)), jt.datasets.nile()["volume"])
        >>> print(fit.status, fit.coef["ar1"].round(3), fit.loglik.round(2))
        converged 0.861 -637.04
    """
    model = check_model(model)
    method = model.method(method)
    model = held_back(model, method, hold_back)
    one_of("cov", cov, (*KINDS, None))
    one_of("engine", engine, ENGINES)
    check_executor(executor)
    power = box_cox_power(transform)
    if threshold := outlier_search.read_threshold(outliers, cov):
        require_linear_gaussian(model, "The search for outliers")
        if penalty is not None or optimizer is not None:
            raise ValueError(
                "The search for outliers takes no penalty or optimizer. Search without, and then "
                "pass what it found as regressors."
            )
    search: dict[str, Any] = {"fixed": fixed, "init": init, "starts": starts, "cov": cov}
    search |= {"penalty": penalty, "optimizer": optimizer, "method": method, "max_steps": max_steps}
    roles = pooled_fit.read_roles(shared, pooled, groups, has_outliers=bool(threshold))
    if partitioned.is_partitioned(y):
        # The fits are lazy, and a variable that these read may have changed by then.
        options = search | {x: snapshot(search[x]) for x in ("penalty", "optimizer")}
        work: Callable[..., Any]
        if roles is None:
            work = partial(fit, model, transform=transform, engine=engine, outliers=outliers)
        else:
            work = partial(_job_of_partition, model, power, roles, groups, engine)
        return partitioned.fit_partitions(
            work,
            options,
            model.names if roles is None else partial(roles.checked_names, model, fixed),
            y,
            exog,
            executor,
            frame,
            chooses_power=power == "auto",
            finds_outliers=bool(threshold),
            together=roles and pooled_fit.run_on_dask,
            components=model.component_names,
        )
    panel = read(y, exog, frame)
    model = model.for_regressors(panel.regressors)
    warn_of_prices(looks_like_prices(model, panel))
    if roles is not None:
        labels = group_labels(groups, panel, y, frame)
        job = _job(model, power, roles, panel, search, labels, group_columns(groups, panel))
        return Fit(pooled_fit.run(job._replace(engine=engine), executor, progress))
    plan, given, settings = _planned(model, power, panel, search)
    if threshold:
        outlier_search.check_searchable(panel)
    names, settings = model.names(panel.regressors), settings._replace(outliers=bool(threshold))
    absorbs_shift = model.differences.order or (
        "mean" in model.layout.trend_names and "mean" not in settings.fixed
    )
    scales = choose_scales(panel, power, model.period, bool(absorbs_shift))
    least, given = _least_points(plan, given, panel), _by_series(given, len(panel))
    modelled = transformed(panel, scales.transform(panel, power))
    found = _estimate(plan, given, modelled, engine, executor, progress)
    state = FitState(panel, (model,), None, names, Estimates.of(found), settings)
    if threshold:
        search_block = partial(
            outlier_search.search_with_model,
            plan,
            engine,
            names,
            settings._replace(power=None),
            threshold,
        )
        extras = given, state.estimates
        blocks = map_blocks(
            search_block, modelled, extras, most=_SEARCH_BLOCK, executor=executor, progress=progress
        )
        state = replace(
            merged(panel, in_turn(blocks), names), settings=settings
        ).without_unused_terms()
    state = replace(state, estimates=state.estimates._replace(**scales._asdict()))
    columns, notes = _regression_names(plan, panel), outlier_search.search_notes(state)
    report_failures(panel, state.status, least, columns, found.culprit, notes)
    return Fit(state.with_accurate_loglik())


@checks_keywords
def mle(
    model: Model,
    y: Data,
    exog: Exog | None = None,
    *,
    method: str = EXACT,
    gaps: bool | None = None,
    fixed: Mapping[str, PerSeries] | None = None,
    init: Mapping[str, PerSeries] | ParamTree | None = None,
    starts: int | None = None,
    penalty: Callable[[ParamTree], ArrayLike] | None = None,
    optimizer: "GradientTransformation | None" = None,
    max_steps: int | None = None,
    hold_back: int | None = None,
    shared: Sequence[str] | None = None,
    pooled: Sequence[str] | None = None,
    **frame: Unpack[FrameOptions],
) -> MLE:
    """Maximum likelihood as `fit` does it, as a function for `jit`, `vmap`, `grad` and `jacfwd`.

    The estimates are differentiated by the implicit function theorem, with respect
    to the data, the regressors, the fixed values and whatever the penalty closes
    over. With JAX arrays a failure never raises: the status says why, the values
    are NaN and the derivatives are zero. `fit` and `loglik` say more of the options.

    Args:
        model: A built-in model, or a `Model` of your own.
        y: One series, or a batch as (series, time) or in any form that `loglik` takes.
        exog: Regressors, as (time, k) or (series, time, k).
        method: "exact" or "conditional".
        gaps: True for traced data with gaps.
        fixed: Parameters to hold, by name.
        init: Starting values for the search, by name or as `model.params` gives them.
        starts: How many starts to try.
        penalty: A JAX function of the parameters to add to the negative log-likelihood.
        optimizer: An optax optimiser to use in place of the built-in BFGS.
        max_steps: The most evaluations from one start.
        hold_back: For a conditional likelihood, how many of the first values add no term.
        shared: The names of the parameters that have one value for all the rows of `y`.
        pooled: Those that the rows draw from one distribution. With either, each row's `params`
            are as in `fit`, and have first derivatives only.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        An `MLE`: a named tuple of `params`, `loglik` and `status`, with a leading axis for a batch.

    The influence of each observation on the estimated variance, which is 2 (y - mean) / n:

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxts as jt
        >>> def variance(y):
        ...     return jt.mle(jt.ARIMA((0, 0, 0)), y).params.sigma2
        >>> print(jax.grad(variance)(jnp.array([0.0, 2.0, 4.0, 6.0])).round(2))
        [-1.5 -0.5  0.5  1.5]
    """
    model = check_model(model)
    method = model.method(method)
    model = held_back(model, method, hold_back)
    data = take_data(y, exog, frame, fixed, init)
    model = model.for_regressors(data.regressors)
    data = data_for(penalty, model, data)
    gaps, _ = resolve_gaps(model, data, method, gaps)
    # The Hessian is what tells a singular maximum from a regular one.
    search: dict[str, Any] = {"fixed": fixed, "init": init, "starts": starts, "cov": "hessian"}
    search |= {"penalty": penalty, "optimizer": optimizer, "method": method, "max_steps": max_steps}
    labelled = labelled_panel(data, y, exog, frame)
    search |= {option: in_series_order(option, search[option], labelled) for option in _BY_SERIES}
    count = len(data) if isinstance(data, Panel) else 1 if data.single else len(data.y)
    dtype = callers_dtype(data.y, data.exog, fixed, init) if isinstance(data, Arrays) else None
    roles = pooled_fit.read_roles(shared, pooled)
    if roles is not None and isinstance(data, Panel):
        state = pooled_fit.run(_job(model, None, roles, data, search), None, progress=False)
        estimates = state.estimates
        result = MLE._make([model.unflatten(estimates.values), estimates.loglik, state.status])
        return jax.tree.map(state.shaped, result)
    plan, given = make_plan(model, data.regressors, count, dtype=dtype, **search)
    if isinstance(data, Arrays):
        free = None if given.free is None else tuple(given.free.tolist())
        omitted = None
        if isinstance(init, Mapping):
            omitted = tuple(x not in {*init, *(fixed or ())} for x in model.names(data.regressors))
        if roles is not None:
            pool = roles.pool(plan.finer(), model.names(data.regressors), fixed)
            together = lifetime.jit(_mle_together, pool.running(gaps, False), free, omitted)
            return in_callers_precision(together, data.y, data.exog, given.values)
        options = ("plan", plan), ("free", free), ("omitted", omitted)
        kernel = Kernel(_mle, options, takes_gaps=True)
        axis = 0 if given.values.ndim == 2 else None
        return call_on_arrays(kernel, gaps, data, (given.values, given.constants), (axis, None))
    least = _least_points(plan, given, data)
    found = _estimate(plan, _by_series(given, len(data)), data, "auto", None, False)
    status: Any = with_unobserved_seasons(found.status, data, [model])
    report_failures(data, status, least, _regression_names(plan, data), found.culprit)
    result = MLE(model.unflatten(found.values), found.loglik, status)
    return jax.tree.map(lambda leaf: leaf[0], result) if data.single else result


def box_cox_power(transform: str | float | None) -> Power:
    """The power that a `transform` option names."""
    if transform is None:
        return None
    if isinstance(transform, str) and transform in ("log", "auto"):
        return 0.0 if transform == "log" else transform
    if (
        isinstance(transform, bool)
        or not isinstance(transform, Real)
        or not abs(float(transform)) <= 5
    ):
        raise ValueError(
            f'transform must be "auto", "log" or a Box-Cox power from -5 to 5, not {transform!r}.'
        )
    return float(transform)


def check_long_enough(panel: Panel, least: int) -> None:
    """Refuse, before compiling, data that plainly cannot be fitted."""
    if panel.single and panel.counts[0] < least:
        status = Status.TOO_FEW_POINTS if panel.counts[0] else Status.NO_DATA
        raise ValueError(explain(panel, 0, status, least))
    if panel.layout == "array" and panel.widths[0] < least:
        advice = TRANSPOSED.format(len(panel), panel.widths[0]) if panel.labels is None else ""
        raise ValueError(
            f"Every series has too few points: the model needs {least} or more. {advice}"
        )


def _planned(
    model: Family, power: Power, panel: Panel, search: Mapping[str, Any]
) -> tuple[Plan, Given, Settings]:
    """What the options of the search come to for this panel."""
    by_series = {option: in_series_order(option, search[option], panel) for option in _BY_SERIES}
    plan, given = make_plan(model, panel.regressors, len(panel), **{**search, **by_series})
    check_limits(model, plan.method, panel)
    estimator = "likelihood" if plan.penalty is None else "penalised likelihood"
    held = tuple(x for x in model.names(panel.regressors) if x in (search["fixed"] or ()))
    return plan, given, Settings(plan.method, estimator, plan.cov, held, power)


def _job(
    model: Family,
    power: Power,
    roles: Roles,
    panel: Panel,
    search: Mapping[str, Any],
    labels: np.ndarray | None = None,
    columns: tuple[str, ...] = (),
) -> Job:
    plan, given, settings = _planned(model, power, panel, search)
    given, settings = _by_series(given, len(panel)), settings._replace(groups=columns)
    return pooled_fit.make_job(plan, given, roles, panel, settings, labels)


def _job_of_partition(
    model: Family,
    power: Power,
    roles: Roles,
    groups: Groups | None,
    engine: str,
    panel: Panel,
    *,
    exog: None,
    progress: bool,
    **search: Any,
) -> Job:
    columns = group_columns(groups, panel)
    are_ids = panel.labels is not None and set(columns) <= set(panel.labels.id_types)
    if groups is not None and not ((columns and are_ids) or isinstance(groups, Mapping)):
        raise TypeError("With a Dask DataFrame, groups must name id columns, or map ids to labels.")
    labels = group_labels(groups, panel, None, {})
    return _job(model, power, roles, panel, search, labels, columns)._replace(engine=engine)


def _least_points(plan: Plan, given: Given, panel: Panel) -> int:
    """The fewest values that a series needs. Data that plainly lack them are refused."""
    layout = plan.model.layout
    counted = layout.coefficients if plan.penalty is None else slice(layout.exog.start)
    least = plan.least_points(0 if given.free is None else int(np.sum(~given.free[counted])))
    check_long_enough(panel, least)
    return least


def _by_series(given: Given, count: int) -> Given:
    rows: Given = jax.tree.map(lambda x: np.broadcast_to(x, (count, x.shape[-1])), given)
    return rows


def _regression_names(plan: Plan, panel: Panel) -> tuple[str, ...]:
    return plan.model.layout.regression_names(panel.regressors)


def _estimate(
    plan: Plan,
    given: Given,
    panel: Panel,
    engine: str,
    executor: "Executor | Client | None",
    progress: bool | None,
) -> Estimate:
    """Fit every series of a panel that is on the model's scale."""
    if executor is None:
        return estimate([Task(plan, panel, given)], engine, progress)[0]
    work = partial(_fit_block, plan, engine, len(panel))
    return concatenate(
        map_blocks(work, panel, given, most=4096, executor=executor, progress=progress)
    )


def _fit_block(plan: Plan, engine: str, total: int, panel: Panel, given: Given) -> Estimate:
    return estimate([Task(plan, panel, given, len(panel) / total)], engine)[0]


def _mle(
    y: Series,
    exog: Regressors | None,
    extras: tuple[Vector, PyTree],
    *,
    plan: Plan,
    free: tuple[bool, ...] | None,
    omitted: tuple[bool, ...] | None,
    gaps: bool,
) -> MLE:
    given = _given(extras[0], free, omitted)._replace(constants=extras[1])
    return implicit.mle(replace(plan, gaps=gaps), y, exog, given)


def _mle_together(
    pool: Pool,
    free: tuple[bool, ...] | None,
    omitted: tuple[bool, ...] | None,
    y: Array,
    exog: Array | None,
    values: Array,
) -> MLE:
    found = traced.mle(pool, jnp.atleast_2d(y), exog, _given(values, free, omitted))
    return found if y.ndim == 2 else jax.tree.map(lambda leaf: leaf[0], found)


def _given(values: Array, free: tuple[bool, ...] | None, omitted: tuple[bool, ...] | None) -> Given:
    if omitted is not None:
        values = jnp.where(with_rank(jnp.array(omitted), values.ndim), jnp.nan, values)
    return Given(values, None if free is None else jnp.array(free))
