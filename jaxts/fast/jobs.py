"""What the choice of a fast path depends on, and the conditions in the table of `paths`."""

from typing import Any, Literal, NamedTuple

from jaxts.backend import compiler
from jaxts.fast import parallel
from jaxts.fast.lagged_least_squares import LONG
from jaxts.fast.padded import PaddedARMA
from jaxts.fast.reduced_form import longest_series
from jaxts.models.arfima import ARFIMA
from jaxts.models.arima import ARIMA, MAX_COEFFICIENTS
from jaxts.models.ets import ETS
from jaxts.models.garch import APARCH, GARCH
from jaxts.models.gaussian import LinearGaussian
from jaxts.models.heteroscedastic import Volatility
from jaxts.models.kalman_family import KalmanFamily
from jaxts.models.structural import Structural

#: "serial" is one series at a time on the CPU, in forward mode, so that loops may stop early.
#: "traced" is the CPU under any transformation.
Setting = Literal["numpy", "serial", "traced", "accelerator"]
Task = Literal["search", "scores", "totals", "sum", "terms", "filter", "steps", "compile", "lags"]

# Each segment inverts a matrix of the state's size.
_MOST_IN_SEGMENTS = 32


class Job(NamedTuple):
    """All that a choice depends on. It is known when a function is traced."""

    task: Task
    setting: Setting
    model: Any
    method: str
    gaps: bool = False
    columns: int = 1
    length: int = 0
    is_double: bool = True
    few_gaps: bool = False
    is_invertible: bool = True


def is_fusible(job: Job) -> bool:
    return job.model.fusible


def is_arima(job: Job) -> bool:
    return isinstance(job.model, ARIMA)


def is_padded(job: Job) -> bool:
    return isinstance(job.model, PaddedARMA)


def has_arma_filter(job: Job) -> bool:
    is_levinson = isinstance(job.model, ARFIMA) and job.method == "exact"
    return isinstance(job.model, LinearGaussian) and not (job.gaps or is_levinson)


def is_low_order(job: Job) -> bool:
    # Past these sizes, the sums spill from the registers and take long to compile.
    is_exact = isinstance(job.model, ARIMA) and job.method == "exact" and not job.gaps
    is_small = is_exact and job.model.state_size(False) <= 3 and job.columns <= 6
    return is_small and job.is_invertible and compiler.abilities().reduces_in_order


def has_many_columns(job: Job) -> bool:
    return job.columns >= 3 and not is_padded(job)


def is_low_order_with_gaps(job: Job) -> bool:
    if not (isinstance(job.model, ARIMA) and job.gaps and job.model.differences.order <= 1):
        return False
    is_small = job.model.state_size(True) <= 3 and job.columns <= 3 and job.is_double
    return is_small and compiler.abilities().reduces_in_order


def is_arima_with_few_gaps(job: Job) -> bool:
    # Compiling the impulses beside the Kalman filter would take too long, so only `fit` has them.
    return (
        isinstance(job.model, ARIMA) and job.few_gaps and job.length > job.model.differences.order
    )


def is_small_volatility(job: Job) -> bool:
    # With gaps, a mean's filter has a covariance too.
    if not isinstance(job.model, Volatility) or (job.gaps and job.model.has_mean_filter):
        return False
    size = max(job.model.p, job.model.q) + job.model.mean.state_size(False)
    is_small = size <= 3 and job.columns + len(job.model.covariates) <= 5
    # Larger ones take four times as long to compile.
    is_small &= job.model.layout.dynamic_size <= (7 if size == 1 else 4)
    return is_small and compiler.abilities().reduces_in_order


def has_linear_variance(job: Job) -> bool:
    return isinstance(job.model, GARCH | APARCH) and not job.gaps


def is_long_memory(job: Job) -> bool:
    is_exact = isinstance(job.model, ARFIMA) and job.method == "exact" and not job.gaps
    return is_exact and job.length >= 1_024


def has_short_polynomials(job: Job) -> bool:
    # The exact likelihood inverts a matrix of the state's size.
    if not has_arma_filter(job) or is_padded(job):
        return False
    degrees = [ma.lags[-1] // parallel.spacing(ma.lags) for ma in job.model.polynomials(1)]
    is_small = job.method == "conditional" or job.model.state_size(False) <= 200
    return is_small and max(degrees, default=0) <= MAX_COEFFICIENTS


def has_small_state_and_gaps(job: Job) -> bool:
    return (
        isinstance(job.model, ARIMA)
        and job.gaps
        and job.model.state_size(True) <= _MOST_IN_SEGMENTS
    )


def has_small_system(job: Job) -> bool:
    return isinstance(job.model, KalmanFamily) and len(job.model.is_diffuse) <= _MOST_IN_SEGMENTS


def has_large_state(job: Job) -> bool:
    return isinstance(job.model, ARIMA) and job.model.state_size(False) >= 64


def has_reduced_form(job: Job) -> bool:
    if not isinstance(job.model, Structural) or job.model.unit_roots is None:
        return False
    return job.is_double and job.model.unit_roots.order < job.length <= longest_series(job.model)


def is_smoothing(job: Job) -> bool:
    return isinstance(job.model, ETS)


def is_long(job: Job) -> bool:
    return job.length >= max(LONG, 4 * job.columns)
