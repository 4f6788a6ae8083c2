"""One series made ready for a search: checked, and free of its units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxts.estimation.plan import Given, Plan
from jaxts.estimation.status import Status
from jaxts.models.sample import Sample, make_sample
from jaxts.recursions.filtering import innovations
from jaxts.recursions.linalg import dot, repeat


class Problem(NamedTuple):
    """A sample whose differenced columns are orthogonal, each with mean square 1.

    Attributes:
        sample: The free regressors, then the least-squares residual.
        transform: The triangular matrix that made those from the caller's columns.
        white: That residual after differencing, zero where it is unknown.
        nobs: The number of terms in the likelihood.
        status: CONVERGED if there is something to search for.
        culprit: The first collinear column among the free ones.
    """

    sample: Sample
    transform: Array
    white: Array
    nobs: Array
    given: Given
    status: Array
    culprit: Array

    @property
    def scale(self) -> Array:
        """The series' unit."""
        return 1 / self.transform[-1, -1]

    def regression(self, coefficients: Array) -> Array:
        """Coefficients on the caller's columns, from those on the orthogonal ones."""
        rows = self.transform[:, :-1]
        return self.scale * (dot(rows[:-1].T, coefficients) - rows[-1])


def prepare(plan: Plan, y: Array, exog: Array | None, given: Given) -> Problem:
    """Check a series and standardise it.

    The estimates are equivariant under any fixed transform of this form, so the
    transform is a constant to derivatives and the sample alone carries them.
    """
    model = plan.model
    sample, faults = make_sample(model.trend, y, exog, plan.gaps)
    observed = sample.mask()
    constant = jnp.all((sample.columns[-1] == sample.columns[-1, 0]) | ~observed)
    sample = _hold_fixed(plan, sample, given)
    largest = lax.stop_gradient(jnp.abs(sample.columns).max(axis=1))
    units = 1 / jnp.where(largest > 0, largest, 1)
    sample = sample._replace(columns=sample.columns * units[:, None])
    white, counted = _difference(plan, sample)
    available = counted.sum().astype(y.dtype)
    noise = 8 * 2 ** len(model.differences.lags) * jnp.finfo(y.dtype).eps
    white, columns, transform, vanishes = _orthogonalise(
        lax.stop_gradient(white), sample.columns, jnp.maximum(available, 1), noise
    )
    count = available - (model.startup(plan.method) - model.differences.order)
    unknowns = plan.free[:-1].sum()
    if given.active is not None:
        unknowns = given.active[:-1].sum()
        vanishes &= given.active[model.dynamic_size :] > 0
    exact = vanishes[-1] & (not plan.fixed[-1])
    status = jnp.int32(Status.CONVERGED)
    for condition, outcome in [
        (exact, Status.EXACT_FIT),
        (exact & constant, Status.CONSTANT),
        (vanishes[:-1].any(), Status.COLLINEAR_REGRESSORS),
        (count <= unknowns, Status.TOO_FEW_POINTS),
        (faults.unexpected_gap, Status.HAS_GAPS),
        (faults.bad_regressor, Status.MISSING_REGRESSOR),
        (faults.infinite, Status.INFINITE_VALUE),
        (faults.empty, Status.NO_DATA),
    ]:
        status = jnp.where(condition, int(outcome), status)
    culprit = jnp.min(jnp.where(vanishes, jnp.arange(vanishes.size), vanishes.size))
    sample = sample._replace(columns=columns)
    return Problem(sample, transform * units, white, count, given, status, culprit)


def _hold_fixed(plan: Plan, sample: Sample, given: Given) -> Sample:
    """Subtract the regression terms whose coefficients are fixed."""
    if given.active is not None:
        return sample._replace(
            columns=sample.columns * given.active[plan.model.dynamic_size :, None]
        )
    free = plan.free_regression
    if free.all():
        return sample
    held = jnp.where(free, 0, given.values[plan.model.dynamic_size : -1])
    rest = sample.columns[np.flatnonzero(free)], sample.residual(held).columns
    return sample._replace(columns=jnp.concatenate(rest))


def _difference(plan: Plan, sample: Sample) -> tuple[Array, Array]:
    """The columns' innovations under white noise, and where they exist."""
    model = plan.model
    if plan.gaps and model.differences.order:
        white_noise = model.dynamics(jnp.zeros(model.dynamic_size, sample.columns.dtype))
        errors, variances, counted = innovations(model.recursion(white_noise, sample, "exact"))
        return errors.T / jnp.sqrt(variances), counted
    counted = sample.mask() & (jnp.arange(sample.columns.shape[1]) >= model.differences.order)
    return jnp.where(counted, model.differences.apply(sample.columns), 0), counted


def _orthogonalise(
    white: Array, columns: Array, count: Array, noise: float
) -> tuple[Array, Array, Array, Array]:
    """Modified Gram-Schmidt on `white`, with the same steps taken on `columns`.

    Returns the last of the new `white`, the new columns, the transform, and which
    rows had nothing left but rounding error.
    """
    size = white.shape[0]
    index = jnp.arange(size)
    # A regressor needs some digits to spare for its coefficient to mean anything.
    floors = jnp.asarray([noise**0.75] * (size - 1) + [noise], white.dtype)

    def normalise(j: Array | int, white: Array, transform: Array) -> tuple[Array, Array]:
        spread = jnp.sqrt(dot(white[j], white[j]) / count)
        vanishes = spread <= floors[j] * jnp.abs(transform[j] / transform[j, j]).sum()
        return jnp.where(index == j, 1 / jnp.where(vanishes, 1, spread), 1), vanishes

    def eliminate(j: Array | int, state: tuple[tuple[Array, ...], Array]) -> tuple:
        rows, vanished = state
        factors, vanishes = normalise(j, rows[0], rows[2])
        rows = tuple(x * factors[:, None] for x in rows)
        shares = jnp.where(index > j, dot(rows[0], rows[0][j]) / count, 0)
        rows = tuple(x - shares[:, None] * x[j] for x in rows)
        return rows, vanished | (vanishes & (index == j))

    start = (white, columns, jnp.eye(size, dtype=white.dtype)), jnp.zeros(size, bool)
    (white, columns, transform), vanished = repeat(size, eliminate, start)
    return white[-1], columns, transform, vanished
