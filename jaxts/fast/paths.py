"""The table of fast paths, and the one function that chooses from it.

The functions at the end are what the rest of jaxts calls. Each runs the first path that applies
to its job, and otherwise the definition. With an empty table everything works, slowly.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from jax import Array

from jaxts.annotations import Columns, ParamTree, PyTree
from jaxts.backend import lax, uses_numpy
from jaxts.backend.platforms import by_platform
from jaxts.fast import fft, jobs, loops, parallel, small_kalman, two_pass, variances
from jaxts.fast.adjoint import smoothing_loglik
from jaxts.fast.fusion import fused
from jaxts.fast.impulses import integrated, totals_with_gaps
from jaxts.fast.jobs import Job, Setting, Task
from jaxts.fast.lagged_least_squares import triangle_with_lags
from jaxts.fast.reduced_form import reduced_recursion
from jaxts.fast.registers import Sum
from jaxts.fast.segments import arima_totals, state_space_totals
from jaxts.filters import scans
from jaxts.filters.arima_system import arima_filter
from jaxts.filters.differencing import Differences
from jaxts.filters.linalg import sweep
from jaxts.filters.polynomials import Factor
from jaxts.filters.scans import Filter, Innovations, Recursion, Totals
from jaxts.models.family import Family
from jaxts.models.gaussian import LinearGaussian, gaussian_loglik
from jaxts.models.sample import Sample
from jaxts.models.structural import Structural


class Path(NamedTuple):
    """A quicker way to a task's result.

    Attributes:
        run: The function, whose arguments depend on the task.
        is_checked: Whether that also says if its result is accurate. If not, the definition runs.
    """

    name: str
    task: Task
    setting: Setting
    applies: Callable[[Job], bool]
    run: Callable[..., PyTree]
    is_checked: bool = False


def _differenced(
    model: LinearGaussian, params: ParamTree, sample: Sample
) -> tuple[Sequence[Factor], Sequence[Factor], Columns, Array]:
    """The AR and MA factors, the (column, time) ARMA process, and its length."""
    skip = model.differences.order
    values = model.integration(params).apply(sample.columns)[:, skip:]
    return *model.factors(params), values, sample.length - skip


def _two_passes(
    job: Job, params: ParamTree, sample: Sample, regression: Array | None, derivatives: int
) -> tuple[Totals, Array]:
    return two_pass.residual_totals(
        *_differenced(job.model, params, sample), regression, derivatives
    )


def _by_envelope(
    job: Job, params: ParamTree, sample: Sample, regression: Array | None, derivatives: int
) -> tuple[Totals, Array]:
    """At the best regression, its own change adds nothing to the gradient."""
    model, method = job.model, job.method
    if regression is None:
        _, regression = residual_totals(
            model, *lax.stop_gradient((params, sample)), method, None, True
        )
    return residual_totals(model, params, sample, method, regression, True)


def _small_kalman(job: Job, params: ParamTree, sample: Sample) -> Totals:
    ar, ma = job.model.factors(params)
    return small_kalman.totals(ar, ma, job.model.differences, sample)


def _by_impulses(job: Job, params: ParamTree, sample: Sample) -> Totals:
    complete = job.model.recursion(params, sample._replace(observed=None), job.method)
    return integrated(complete, sample.impulses)


def _by_fft(job: Job, params: ParamTree, sample: Sample) -> tuple[Totals, Array | None]:
    gamma, (ar, ma) = job.model.autocovariance(params, job.length), job.model.factors(params)
    sums, accurate = fft.arfima_totals(ar, ma, params.d, gamma, sample.columns, sample.length)
    return sums, accurate if ar or ma else None


def _in_parallel(job: Job, params: ParamTree, sample: Sample) -> tuple[Totals, Array]:
    ar, ma, values, length = _differenced(job.model, params, sample)
    if job.method == "exact":
        return parallel.exact_totals(ar, ma, values, length)
    wait = job.model.startup(job.method) - job.model.differences.order
    return parallel.conditional_totals(ar, ma, values, length, wait)


def _variance_in_parallel(job: Job, params: ParamTree, sample: Sample) -> tuple[Array, Array]:
    return variances.in_parallel(job.model, params, sample)


def _in_segments(job: Job, params: ParamTree, sample: Sample) -> tuple[Totals, Array]:
    (ar, ma), differences = job.model.factors(params), job.model.differences
    start = arima_filter(ar, ma, differences, sample.columns)
    return arima_totals(start, differences, sample.columns, sample.mask())


def _sum_in_segments(job: Job, params: ParamTree, sample: Sample) -> tuple[Array, Array]:
    start = job.model.recursion(params, sample, job.method).filter
    sums, accurate = state_space_totals(start, job.model.level_state, sample.columns, sample.mask())
    scale = job.model.scale(params)
    return gaussian_loglik(sums, scale), accurate | (scale == 0)


def _early_totals(job: Job, params: ParamTree, sample: Sample) -> Totals:
    return loops.early_stopping_totals(job.model.recursion(params, sample, job.method))


def _checkpointed(job: Job, params: ParamTree, sample: Sample) -> Totals:
    return loops.checkpointed_totals(job.model.recursion(params, sample, job.method))


def _used_columns(job: Job, params: ParamTree, sample: Sample) -> Totals:
    return job.model.used_totals(job.model.recursion(params, sample, job.method), sample.impulses)


def _early_sum(job: Job, params: ParamTree, sample: Sample) -> Array:
    recursion = job.model.recursion(params, sample, job.method)
    return loops.early_stopping_sum(recursion, job.model.log_term(params))


def _reduced_sum(job: Job, params: ParamTree, sample: Sample) -> Array:
    def plain() -> Totals:
        return loops.early_stopping_totals(job.model.recursion(params, sample, job.method))

    complete = partial(reduced_recursion, job.model, params)
    if job.gaps:
        sums = totals_with_gaps(complete, plain, job.model.unit_roots, job.model.period, sample)
    else:
        sums = loops.early_stopping_totals(complete(sample))
    return gaussian_loglik(sums, job.model.scale(params))


def _by_adjoint(job: Job, params: ParamTree, sample: Sample) -> Array:
    return smoothing_loglik(job.model.recursion(params, sample, job.method))


def _blocked_terms(job: Job, params: ParamTree, sample: Sample) -> Array:
    return Family.log_terms(job.model, params, sample, job.method)


def _levinson_in_blocks(state: Any, values: Array) -> tuple[None, tuple[Array, Array, Array]]:
    return None, fft.levinson_in_blocks(state.autocovariance, values)


PATHS = (
    Path("fused kernel", "compile", "serial", jobs.is_fusible, fused),
    Path("two passes", "search", "serial", jobs.is_low_order, _two_passes),
    Path("envelope", "search", "serial", jobs.has_many_columns, _by_envelope),
    Path("registers", "totals", "serial", jobs.is_low_order_with_gaps, _small_kalman),
    Path("impulses", "totals", "serial", jobs.is_arima_with_few_gaps, _by_impulses),
    Path("registers", "scores", "serial", jobs.is_small_volatility, variances.in_registers),
    Path("FFT", "totals", "serial", jobs.is_long_memory, _by_fft, True),
    Path("used columns", "totals", "serial", jobs.is_padded, _used_columns),
    Path("early stopping", "totals", "serial", lambda _: True, _early_totals),
    Path("reduced form", "sum", "serial", jobs.has_reduced_form, _reduced_sum),
    Path("adjoint", "sum", "serial", jobs.is_smoothing, _by_adjoint),
    Path("early stopping", "sum", "serial", jobs.is_fusible, _early_sum),
    Path("early stopping", "steps", "serial", jobs.is_fusible, loops.early_stopping_steps),
    Path("checkpoints", "totals", "traced", jobs.has_arma_filter, _checkpointed),
    Path("blocked scan", "terms", "traced", jobs.has_large_state, _blocked_terms),
    Path("blocked scan", "terms", "accelerator", jobs.is_arima, _blocked_terms),
    Path(
        "parallel in time", "totals", "accelerator", jobs.has_short_polynomials, _in_parallel, True
    ),
    Path("segments", "totals", "accelerator", jobs.has_small_state_and_gaps, _in_segments, True),
    Path("segments", "sum", "accelerator", jobs.has_small_system, _sum_in_segments, True),
    Path(
        "parallel in time",
        "terms",
        "accelerator",
        jobs.has_linear_variance,
        _variance_in_parallel,
        True,
    ),
    Path("Levinson in blocks", "filter", "traced", jobs.is_long_memory, _levinson_in_blocks),
    Path("steady state", "filter", "numpy", jobs.has_arma_filter, loops.run_on_numpy),
    Path("lagged products", "lags", "numpy", jobs.is_long, triangle_with_lags),
)


def choose(job: Job) -> Path | None:
    """The first path in the table that applies to the job, if any does."""
    suits = (x for x in PATHS if (x.task, x.setting) == (job.task, job.setting))
    return next((path for path in suits if path.applies(job)), None)


def log_likelihood(
    model: Family,
    params: ParamTree,
    sample: Sample,
    method: str,
    serial: bool = False,
    regression: Array | None = None,
) -> Array:
    """The log-likelihood of a sample's last column, less the `regression` on any others."""
    regression = sample.columns[0, :0] if regression is None else regression
    if path := choose(_job("scores", model, method, sample, serial)):
        return path.run(model, params, sample, regression).total()
    sample = sample.residual(regression)

    def definition(params: ParamTree, sample: Sample) -> Array:
        return log_terms(model, params, sample, method).sum()

    if not isinstance(model, LinearGaussian):
        return _run(_job("sum", model, method, sample, serial), definition, params, sample)
    job = _job("totals", model, method, sample, serial)
    return _run(job, definition, params, sample, lambda x, own: gaussian_loglik(x, own.sigma2))


def scores(model: Family, method: str, sample: Sample, serial: bool) -> Callable[..., Sum] | None:
    """Any function of (params, sample, regression) whose `Sum` gives the scores' products."""
    path = choose(_job("scores", model, method, sample, serial))
    return path and partial(path.run, model)


def log_terms(model: Family, params: ParamTree, sample: Sample, method: str) -> Array:
    """(time,) terms of that log-likelihood."""
    if choose(_job("filter", model, method, sample)):
        recursion = model.recursion(params, sample, method)
        return model.terms_of(params, innovations(model, method, recursion))
    definition = partial(model.log_terms, method=method)
    return _run(_job("terms", model, method, sample), definition, params, sample)


def totals(
    model: LinearGaussian, params: ParamTree, sample: Sample, method: str, serial: bool = False
) -> Totals:
    """The sums of the innovations of all the sample's columns."""

    def definition(params: ParamTree, sample: Sample) -> Totals:
        return scans.totals(innovations(model, method, model.recursion(params, sample, method)))

    return _run(_job("totals", model, method, sample, serial), definition, params, sample)


def residual_totals(
    model: LinearGaussian,
    params: ParamTree,
    sample: Sample,
    method: str,
    regression: Array | None,
    serial: bool,
    derivatives: int | None = None,
    is_invertible: bool = True,
) -> tuple[Totals, Array]:
    """The totals of the series less a regression, by default the best, and that regression.

    A search may say how many `derivatives` it will take, all in the parameters, and whether
    it is sure that no MA root is inside the unit circle.
    """
    job = _job("search", model, method, sample, serial)._replace(is_invertible=is_invertible)
    if derivatives is not None and (path := choose(job)):
        return path.run(job, params, sample, regression, derivatives)
    if regression is not None:
        return totals(model, params, sample.residual(regression), method, serial), regression
    sums = totals(model, params, sample, method, serial)
    swept, _ = sweep(sums.gram, len(sums.gram) - 1)
    return sums._replace(gram=swept[-1:, -1:]), swept[-1, :-1]


def innovations(model: Family, method: str, recursion: Recursion) -> Innovations:
    """The one-step errors of a model's recursion, and their variances."""
    if path := choose(_job("filter", model, method, recursion)):
        return scans.aligned(recursion, *path.run(recursion.filter, recursion.inputs()[0])[1])
    return scans.innovations(recursion)


def final_state(model: Family, method: str, recursion: Recursion) -> Filter:
    """Its filter after the last value."""
    job = _job("filter", model, method, recursion)
    # Only on NumPy is the length known, so that a path can stop there.
    if job.setting == "numpy" and (path := choose(job)):
        count = max(int(recursion.length) - recursion.operator.order, 0)
        return path.run(recursion.filter, recursion.inputs()[0][:count])[0]
    return scans.final_state(recursion)


def filtered(
    model: Family, method: str, recursion: Recursion, serial: bool
) -> tuple[Filter, Innovations]:
    """Both that filter and those errors."""
    if path := choose(_job("steps", model, method, recursion, serial)):
        return path.run(recursion)
    return scans.final_state(recursion), scans.innovations(recursion)


def takes_envelope(model: Family, method: str, sample: Sample, serial: bool) -> bool:
    """Whether a search's path saves by taking no derivatives of the regressors' errors."""
    path = choose(_job("search", model, method, sample, serial))
    return path is not None and path.name == "envelope"


def takes_impulses(model: Family, method: str, length: int, columns: int) -> bool:
    """Whether a fit on the CPU treats a few gaps as impulses."""
    task: Task = "totals" if isinstance(model, LinearGaussian) else "sum"
    path = choose(Job(task, "serial", model, method, True, columns, length, few_gaps=True))
    return path is not None and path.name in ("impulses", "reduced form")


def impulse_differences(model: Family) -> Differences:
    """Those of the filter for complete series, through which the impulses go."""
    return (isinstance(model, Structural) and model.unit_roots) or model.differences


def is_fused(model: Family, method: str) -> bool:
    """Whether the model's loops should be compiled to one native function on the CPU."""
    return not uses_numpy() and choose(Job("compile", "serial", model, method)) is not None


def is_parallel_in_time(model: Family, method: str, gaps: bool) -> bool:
    """Whether an accelerator has a quicker way to the likelihood than a step at a time."""
    tasks: list[Task] = ["totals"] if isinstance(model, LinearGaussian) else ["sum", "terms"]
    return any(choose(Job(task, "accelerator", model, method, gaps)) for task in tasks)


def lagged_least_squares(length: int, lags: int) -> Path | None:
    """A quicker way than QR to regress a complete NumPy series on its lags, if there is one."""
    return choose(Job("lags", "numpy", None, "least squares", columns=lags, length=length))


def _job(
    task: Task, model: Family, method: str, data: Sample | Recursion, serial: bool = False
) -> Job:
    setting: Setting = "numpy" if uses_numpy() else "serial" if serial else "traced"
    gaps, (columns, length) = data.observed is not None, data.columns.shape
    few_gaps = isinstance(data, Sample) and data.impulses is not None
    is_double = data.columns.dtype.itemsize == 8
    return Job(task, setting, model, method, gaps, columns, length, is_double, few_gaps)


def _run(
    job: Job,
    definition: Callable[[ParamTree, Sample], PyTree],
    params: ParamTree,
    sample: Sample,
    finish: Callable[[PyTree, ParamTree], PyTree] = lambda result, _: result,
) -> PyTree:
    """The job's result on whichever platform it is lowered for. `finish` follows any path."""

    def attempt(path: Path, params: ParamTree, sample: Sample) -> tuple[PyTree, Array | None]:
        result = path.run(job, params, sample)
        result, accurate = result if path.is_checked else (result, None)
        return finish(result, params), accurate

    def on_cpu(params: ParamTree, sample: Sample) -> PyTree:
        if (path := choose(job)) is None:
            return definition(params, sample)
        result, accurate = attempt(path, params, sample)
        if accurate is None:
            return result
        return lax.cond(accurate, lambda: result, lambda: definition(params, sample))

    if job.setting == "traced" and (wide := choose(job._replace(setting="accelerator"))):
        return by_platform(on_cpu, partial(attempt, wide), params, sample)
    return on_cpu(params, sample)
