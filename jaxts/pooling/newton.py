"""The search for a population's maximum: Newton's method on the sums of its series' expansions.

A pass over the data is dear, and so each gives a Hessian. The groups of a batch advance together,
on a leading axis. All here runs on NumPy, where the caller makes the passes, or inside a trace.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array

from jaxts.annotations import PerSeries, PyTree
from jaxts.backend import choose, lax, xp
from jaxts.estimation.search import LARGE_STDERR, SHORT
from jaxts.estimation.status import FIRST_FAILURE, Status, decide
from jaxts.filters.linalg import dot
from jaxts.pooling.integrated import Likelihood
from jaxts.pooling.marginal import Expansion, Mode, expand
from jaxts.pooling.membership import Survey
from jaxts.pooling.roles import Moments, Pool, Units, placed

T = TypeVar("T")

_MAX_PASSES = 100
# The expected gain that is always small enough.
_ROUGH = 0.05
# A rise that is forgiven; and with quadrature, its error in a slope for each series, over a step
# of at most this length.
_NOISE, _SLOPE_ERROR, _SHORT_STEP = 1e-2, 0.1, 0.05
# What is left of a step that was refused, and at the least of a spread after a step.
_BACK_OFF, _LEAST_LEFT = 0.3, 0.03
# The longest step in a dynamic coefficient's coordinate, and in a scale's or a spread's.
_REACH, _REACH_OF_SCALES = 0.5, 1.0
# A spread starts at no less than this. Its coordinate is like a log above a third of its start.
_LEAST_SPREAD, _FIRST_SPREAD = 0.25, 1.8
# A spread is zero if its coordinate is this small, and zero would lose less than this.
_NO_SPREAD, _NO_LOSS = 0.05, 1e-3


class Trial(NamedTuple):
    """What a pass is asked, for each group.

    Attributes:
        is_first: Whether the search has yet to find a finite likelihood.
        keeps: Whether the last pass was accepted, so that its modes start this one's searches.
        restarts: Whether the series' own searches are to try other starts.
    """

    point: Annotated[PerSeries, "... point"]
    running: PerSeries
    is_first: PerSeries
    keeps: PerSeries
    restarts: PerSeries


class Sums(NamedTuple):
    """What a pass returns for each group: the first fields of the expansions, and their number."""

    value: PerSeries
    gradient: Annotated[PerSeries, "... point"]
    hessian: Annotated[PerSeries, "... point point"]
    count: PerSeries


class Track(NamedTuple):
    """A series' part in the search: the modes before and after the last pass, and its result.

    Attributes:
        counts: Whether the series is in the sums. One with no likelihood at the start is not.
    """

    before: Mode
    after: Mode
    counts: PerSeries
    expansion: Expansion | None = None

    def terms(self) -> Sums:
        """Its terms in the sums, for a series that counts."""
        assert self.expansion is not None
        return Sums(*self.expansion[:3], xp.ones_like(self.expansion.value))


class Maximum(NamedTuple):
    """Where each group's search ended, which is where its last pass was made.

    Attributes:
        step: The Newton step that is left, or zero if that is not safe.
    """

    point: Annotated[PerSeries, "group point"]
    sums: Sums
    step: Annotated[PerSeries, "group point"]
    converged: PerSeries


class Findings(NamedTuple):
    """The groups' results.

    Attributes:
        moments: With zero for each spread that misses it only by the search's error.
        inverse: That of the Hessian.
        irregular: Which common parameters have no standard error to trust.
    """

    moments: Moments
    inverse: Annotated[PerSeries, "group point point"]
    irregular: Annotated[PerSeries, "group parameter"]
    status: PerSeries


#: A pass over the series, which lie in the first argument and result.
Pass: TypeAlias = Callable[[T, Trial], tuple[T, Sums]]


def advance(likelihood: Likelihood, track: Track, trial: Trial) -> Track:
    """One series' part in a pass."""
    before = choose(trial.keeps, track.after, track.before)
    found, after = expand(likelihood, trial.point, before, trial.restarts)
    is_finite = xp.isfinite(found.value + found.gradient.sum() + found.hessian.sum())
    return Track(before, after, track.counts & (is_finite | ~trial.is_first), found)


def begin(pool: Pool, sums: Survey) -> tuple[Units, Array, Array]:
    """Each group's units, its start, and for each parameter whether it is a collinear regressor."""
    counts = xp.maximum(sums.guesses.count, 1)
    _, mean, square, log_unit, log_square, start = (x / counts for x in sums.guesses)

    # The common regression starts at weighted least squares.
    is_regression = pool.common & pool.part(pool.layout.regression)
    sizes = xp.sqrt(xp.diagonal(sums.gram, axis1=1, axis2=2)[:, :-1])
    sizes = xp.where(sizes > 0, sizes, 1)
    correlations = sums.gram[:, :-1, :-1] / (sizes[:, None] * sizes[..., None])
    inverse, is_flat = inverse_hessian(correlations, xp.ones_like(sums.nobs))
    slopes = dot(inverse, (sums.gram[:, -1, :-1] / sizes)[:, None]) / sizes
    per_point = xp.sqrt(xp.maximum(sums.nobs, 1))[:, None] / sizes
    origin = xp.where(is_regression[None], placed(slopes, is_regression), mean)
    unit = xp.where(is_regression[None], placed(per_point, is_regression), xp.exp(log_unit))

    # A spread starts too wide, with every series counted alike. From below, a few quiet series can
    # hold it near zero, or a root near 1 can stand in for it.
    scatter = xp.sqrt(xp.maximum(square - mean**2, 0) + (mean - origin) ** 2)
    scatter = xp.where(sums.guesses.count > 0, scatter, 0)
    log_scatter = xp.sqrt(xp.maximum(log_square - log_unit**2, 0))
    unit = xp.where(pool.pooled[None], xp.hypot(unit, scatter), unit)
    spread = xp.maximum(xp.hypot(scatter / unit, log_scatter), _LEAST_SPREAD)
    coordinates = xp.concatenate([start, xp.full_like(start, _FIRST_SPREAD)], axis=1)
    units = Units(origin, unit, spread / float(np.sinh(_FIRST_SPREAD)))
    return (
        units,
        coordinates[:, pool.estimated],
        placed(is_flat & (sums.count > 0)[:, None], is_regression),
    )


def maximise(
    pool: Pool,
    make_pass: Pass[T],
    series: T,
    start: Callable[[T, Array], tuple[T, Array]],
    nobs: Array,
    wanted: Array,
) -> tuple[T, Maximum]:
    """Search for the groups that are `wanted`, from the starts with each index as need be."""
    plan = pool.plan
    most = plan.rounds()[1] if pool.dynamic_centres.any() else 1
    # A pooled centre is imprecise wherever it nears the end of its range, with no other maximum.
    is_telling = pool.dynamic_centres & ~np.tile(pool.pooled, 2)[pool.estimated]
    # The terms past which a precise first maximum needs no restart.
    enough: float = SHORT if pool.is_gaussian else 50 * SHORT
    if plan.solver.starts is not None or plan.solver.init:
        enough = np.inf

    def attempt(state: PyTree) -> PyTree:
        index, series, last, best, running = state
        # After the last start, those whose best was an earlier one go back to it.
        series, point = lax.cond(
            index < most, lambda: start(series, index), lambda: (series, best.point)
        )
        series, found = _descend(pool, make_pass, series, point, nobs, running, index == 0)
        last = where_rows(running, found, last)
        best = where_rows(running & ~(found.sums.value > best.sums.value - 1e-4), found, best)
        inverse, is_flat = inverse_hessian(found.sums.hessian, nobs)
        variances = xp.where(is_telling[None], xp.diagonal(inverse, axis1=1, axis2=2), 0)
        is_clear = found.converged & ~is_flat.any(axis=1) & (nobs >= enough)
        is_clear &= variances.max(axis=1) < LARGE_STDERR**2
        running = xp.where(index == 0, running & ~is_clear, running)
        running = xp.where(index + 1 < most, running, last.sums.value > best.sums.value + 1e-4)
        return index + 1, series, last, best, running

    size = int(pool.estimated.sum())
    nothing = _unsearched(xp.zeros((nobs.size, size), nobs.dtype))
    state = xp.int32(0), series, nothing, nothing, wanted
    state = lax.while_loop(lambda x: (x[0] <= most) & x[-1].any(), attempt, state)
    return state[1], state[2]


def inverse_hessian(hessian: Array, nobs: Array) -> tuple[Array, Array]:
    """The inverse with the eigenvalues made positive, and which coordinates any other involves."""
    values, vectors = _spectrum(hessian, nobs)
    least = xp.finfo(hessian.dtype).eps ** 0.8
    scaled = vectors / xp.maximum(xp.abs(values), least)[:, None]
    shares = vectors**2 / dot(vectors, vectors)[..., None]
    is_flat = xp.where((values < least)[:, None], shares, 0).sum(axis=2) > 1e-3
    return dot(scaled[:, :, None], vectors[:, None]), is_flat


def conclude(
    pool: Pool, found: Maximum, moments: Moments, nobs: Array, collinear: Array
) -> Findings:
    """What is known of each group, given its moments after the last step."""
    point, sums = found.point + found.step, found.sums
    loss = point**2 * xp.diagonal(sums.hessian, axis1=1, axis2=2) / 2
    is_zero = placed((xp.abs(point) < _NO_SPREAD) & (loss < _NO_LOSS), pool.estimated)
    is_zero = xp.split(is_zero, 2, axis=1)[1]
    inverse, is_flat = inverse_hessian(sums.hessian, nobs)
    findings = {
        Status.COLLINEAR_REGRESSORS: collinear.any(axis=1),
        Status.NO_POPULATION: ~xp.isfinite(sums.value) | (sums.count == 0),
        Status.NOT_CONVERGED: ~found.converged,
        Status.BOUNDARY: (moments.on_boundary | is_zero).any(axis=1),
        Status.CANCELLING_ROOTS: moments.cancels.any(axis=1),
        Status.SINGULAR_HESSIAN: is_flat.any(axis=1),
    }
    is_unsure = (is_flat.any(axis=1) | ~found.converged)[:, None] & pool.common[None]
    return Findings(
        moments=moments._replace(spread=xp.where(is_zero, 0, moments.spread)),
        inverse=inverse,
        irregular=moments.on_boundary | moments.cancels | is_unsure,
        status=decide(findings),
    )


def last_values(pool: Pool, found: Expansion, step: Array, moments: Moments) -> Array:
    """Each series' estimates after the last step, given its group's row of the two others."""
    is_alike = pool.common[None] & (moments.spread == 0)
    return xp.where(is_alike, moments.mean, found.values + dot(found.sensitivity, step[:, None]))


def series_status(screened: Array, track: Track, of_group: Array, judged: Array) -> Array:
    """Each series' status, from its `Member`'s, its search, its group's and its `Verdict`'s."""
    assert track.expansion is not None
    is_member, is_done = screened == Status.CONVERGED, track.counts & (of_group < FIRST_FAILURE)
    own = (xp.where(is_done, status, 0) for status in (track.expansion.status, judged))
    dropped = {Status.NO_LIKELIHOOD: is_member & ~track.counts}
    return decide(dropped, screened, xp.where(is_member, of_group, 0), *own)


def where_rows(condition: Array, new: T, old: T) -> T:
    """For each row of two pytrees, one or the other."""

    def chosen(one: Array, other: Array) -> Array:
        return xp.where(condition.reshape(-1, *[1] * (one.ndim - 1)), one, other)

    return jax.tree.map(chosen, new, old)


class _Step(NamedTuple):
    """A Newton step, for each group.

    Attributes:
        in_square: The spreads for which it is a step in their squares, over twice the spread.
        decrease: What the quadratic model expects of the whole step.
    """

    direction: Array
    in_square: Array
    decrease: Array

    def move(self, point: Array) -> Array:
        """The change of the point. A square stops just short of zero."""
        squares = xp.maximum(point**2 + 2 * point * self.direction, (_LEAST_LEFT * point) ** 2)
        return xp.where(self.in_square, xp.sign(point) * xp.sqrt(squares) - point, self.direction)

    def times(self, share: Array | float) -> "_Step":
        return self._replace(direction=share * self.direction)


class _Newton(NamedTuple):
    """The best point so far, and the next pass to make.

    Attributes:
        step: From the best point to the trial.
        is_closing: Whether the next pass only goes back to the best point.
    """

    best: Maximum
    trial: Trial
    step: _Step
    is_closing: Array
    passes: Array


def _unsearched(point: Array) -> Maximum:
    zeros = xp.zeros_like(point)
    sums = Sums(zeros[:, 0] + xp.inf, zeros, zeros[:, None] * zeros[..., None], zeros[:, 0])
    return Maximum(point, sums, zeros, zeros[:, 0] > 0)


def _descend(
    pool: Pool,
    make_pass: Pass[T],
    series: T,
    point: Array,
    nobs: Array,
    running: Array,
    is_first: Array,
) -> tuple[T, Maximum]:
    def step(state: tuple[T, _Newton]) -> tuple[T, _Newton]:
        series, old = state
        series, sums = make_pass(series, old.trial)
        return series, where_rows(old.trial.running, _take_in(pool, old, sums, nobs), old)

    yes, best = xp.ones_like(running), _unsearched(point)
    trial = Trial(point, running, yes & is_first, ~yes, yes)
    first = _Newton(
        best,
        trial,
        _Step(0 * point, point < point, best.sums.value),
        ~yes,
        xp.zeros(yes.size, xp.int32),
    )
    series, last = lax.while_loop(lambda x: x[1].trial.running.any(), step, (series, first))
    return series, last.best


def _take_in(pool: Pool, old: _Newton, sums: Sums, nobs: Array) -> _Newton:
    """Accept the trial or back off, and decide on the next."""
    point, reach = old.trial.point, _reach(pool).astype(nobs.dtype)[None]
    newton, rounding = _newton_step(pool, point, sums, nobs), xp.finfo(nobs.dtype).eps * nobs
    # Values are noisier than gradients, since nodes move between passes and own searches stop a
    # little short. So a small rise is forgiven, if the slopes at both ends say that it is a fall.
    rise, move = sums.value - old.best.sums.value, point - old.best.point
    noise = _NOISE + 1e3 * rounding
    if pool.by_quadrature.any():
        distance = xp.abs(xp.where(np.isfinite(reach), move, 0)).max(axis=1)
        noise = noise + _SLOPE_ERROR * sums.count * xp.minimum(distance, _SHORT_STEP)
    has_fallen = (dot(sums.gradient + old.best.sums.gradient, move) < 0) & (rise < noise)
    accepts = xp.isfinite(sums.value + newton.decrease) & ((rise < 0) | has_fallen | old.is_closing)

    # One more step is taken with no pass. It leaves an error of about the gain for each term.
    tolerance = xp.minimum(100 * pool.plan.solver.tolerance * xp.maximum(nobs, 100), _ROUGH)
    # A series may have a higher maximum than the one that it has followed from the start.
    is_checked = old.trial.restarts | (not pool.own[pool.layout.dynamic].any())
    is_there = accepts & is_checked & (newton.decrease < tolerance + rounding)
    most = xp.where(newton.in_square, reach + reach**2 / (2 * xp.abs(point)), reach)
    newton = newton.times(1 / xp.maximum(xp.abs(newton.direction / most).max(axis=1), 1)[:, None])
    last_step = xp.where(is_there[:, None], newton.move(point), 0)
    found = Maximum(point, sums, last_step, newton.decrease < _ROUGH + rounding)
    best, step = where_rows(accepts, (found, newton), (old.best, old.step.times(_BACK_OFF)))

    slope = xp.abs(dot(step.direction, best.sums.gradient))
    has_stalled = ~accepts & (slope < 1e-3 * xp.minimum(step.decrease, 1) + rounding)
    is_closing = has_stalled | (old.passes + 1 >= min(_MAX_PASSES, pool.plan.solver.max_steps))
    is_over = is_there | old.is_closing | (accepts & is_closing) | ~xp.isfinite(best.sums.value)
    trial = Trial(
        point=best.point + xp.where(is_closing[:, None], 0, step.move(best.point)),
        running=~is_over,
        is_first=xp.zeros_like(accepts),
        keeps=accepts,
        restarts=step.decrease < xp.maximum(xp.sqrt(tolerance * nobs), 1),
    )
    return _Newton(best, trial, step, is_closing, old.passes + 1)


def _reach(pool: Pool) -> np.ndarray:
    centres = np.where(pool.part(pool.layout.dynamic), _REACH, _REACH_OF_SCALES)
    centres[pool.layout.regression] = np.inf
    reach = np.append(centres, np.full(centres.size, _REACH_OF_SCALES))
    return reach[pool.estimated]


def _newton_step(pool: Pool, point: Array, sums: Sums, nobs: Array) -> _Step:
    """Where a spread is small beside the series' errors, the step is Newton's in its square."""
    is_spread = np.arange(point.shape[1]) >= pool.common.sum()
    curvature = xp.diagonal(sums.hessian, axis1=1, axis2=2)
    slope = sums.gradient / xp.where(point == 0, 1, point)
    in_square = xp.maximum(curvature - slope, 2 * slope)
    is_small = (xp.abs(curvature) + xp.abs(slope)) * point**2 < sums.count[:, None]
    is_small &= is_spread[None] & (xp.abs(point) < 1.5) & (in_square > 0)
    is_small &= (slope > 0) | (xp.abs(point) > 1e-3)
    change = xp.where(is_small, in_square - curvature, 0)[..., None]
    identity = xp.eye(is_spread.size, dtype=point.dtype)[None]
    values, vectors = _spectrum(sums.hessian + change * identity, nobs)
    slopes = dot(vectors.mT, sums.gradient[:, None])
    sizes = xp.maximum(xp.abs(values), xp.finfo(values.dtype).eps ** 0.7)
    lengths = xp.abs(slopes) / sizes
    # A saddle has no slope to leave it by.
    lengths = xp.where(values < -1e-3, xp.maximum(lengths, 0.3 / xp.sqrt(sizes)), lengths)
    step = dot(vectors, xp.where(slopes > 0, -lengths, lengths)[:, None])
    return _Step(step, is_small, dot(sizes, lengths**2) / 2)


def _spectrum(hessian: Array, nobs: Array) -> tuple[Array, Array]:
    """The eigenvalues of the Hessian scaled to a unit diagonal, and its vectors scaled back."""
    hessian = xp.where(xp.isfinite(hessian), hessian, 0)
    floor = xp.finfo(hessian.dtype).eps ** 0.6 * xp.maximum(nobs, 1)
    scales = lax.rsqrt(xp.maximum(xp.abs(xp.diagonal(hessian, axis1=1, axis2=2)), floor[:, None]))
    values, vectors = xp.linalg.eigh(hessian * scales[:, None] * scales[..., None])
    return values, vectors * scales[..., None]
