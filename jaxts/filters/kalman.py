"""The Kalman filter and smoother, for a scalar series with gaps and an exact diffuse start.

    y[t]     = d[t] + z[t]' a[t] + e[t],    e ~ N(0, h[t])
    a[t + 1] = c[t] + T[t] a[t] + n[t],     n ~ N(0, Q[t])

A `System` holds those matrices. It applies T as a function, so that a sparse one costs the square
of the state's size, and not its cube.

The first state is a known mean, a normal error, and unknown multiples of some directions, which
have a flat prior. The values that first reveal those add no term, so the likelihood is that of the
others given them. For an ARIMA model it is the likelihood of the differences.

Two things keep covariances positive in float32. That of the errors is updated in Joseph's form.
That of the unknown multiples is far larger at first, and stays apart as a sum of squares, which
Bierman's U-D recursion updates. Koopman's recursion adds the two at once. That serves ARIMA, but
loses every digit on a slow season, whose first values hardly tell its harmonics apart.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
from jax import Array
from jax.tree_util import register_dataclass

from jaxts.annotations import PyTree
from jaxts.backend import lax, xp
from jaxts.filters.linalg import dot, outer, ratio, running_sums, sweep
from jaxts.filters.scans import Filter, Prediction

#: Linear functions of the state at a system's time, from (..., state) to (..., function).
Reader = Callable[["System", Array], Array]


class System(ABC):
    """The matrices at one time. Subclasses are pytrees, and `rows` have a state on each row."""

    #: A direction counts as seen once its effect is the dtype's precision to this power.
    faintest: ClassVar[float] = 0.6

    @property
    @abstractmethod
    def design(self) -> Array:
        """z."""

    @property
    @abstractmethod
    def noise(self) -> Array | float:
        """h."""

    @property
    @abstractmethod
    def shock_covariance(self) -> Array:
        """Q."""

    @abstractmethod
    def transition(self, rows: Array) -> Array:
        """T times each row."""

    @abstractmethod
    def pull_back(self, rows: Array) -> Array:
        """The transpose of T times each row."""

    @property
    def intercepts(self) -> tuple[Array, Array] | None:
        """d and c, unless both are zero. They belong to the filter's first column."""
        return None

    def observe(self, rows: Array) -> Array:
        """z' times each row."""
        return dot(rows, self.design)

    def magnitude(self, rows: Array) -> Array:
        """The size of the terms that `observe` adds."""
        return dot(xp.abs(rows), xp.abs(self.design))

    def corrected(self, covariance: Array, row: Array, gain: Array) -> Array:
        """(I - gain z') covariance (I - gain z')' + h gain gain', where `row` is covariance z."""
        half = covariance - outer(gain, row)
        return half - outer(self.observe(half) - self.noise * gain, gain)

    def variance(self, row: Array) -> Array:
        """A value's, from its covariance with the state."""
        variance = self.observe(row)
        return xp.where(variance < 0, 0, variance) + self.noise

    def gain(self, row: Array, variance: Array) -> Array:
        """row / variance, or 0 for a value that the state leaves no doubt of."""
        return row * ratio(1, variance)

    def propagate(self, covariance: Array) -> Array:
        """T covariance T', exactly symmetric."""
        carried = self.transition(self.transition(covariance).T)
        return (carried + carried.T) / 2

    def shifted(self, steps: Array | int) -> Self:
        """The system so many steps later."""
        return self

    def with_covariates(self, rows: Array) -> Self:
        """As for `Filter`."""
        raise NotImplementedError


class Unseen(NamedTuple):
    """The directions with a flat prior that no value has revealed, as rows, and zeros for the rest.

    Attributes:
        reach: The largest terms in each one's effects so far. An effect far below is rounding.
    """

    directions: Array
    reach: Array

    def sight(self, system: System) -> tuple[Array, Array]:
        """The new `reach`, and each direction's effect as a share of it, or 0 if that is faint."""
        directions = lax.stop_gradient(self.directions)
        reach = xp.maximum(self.reach, system.magnitude(directions))
        shares = xp.abs(system.observe(directions)) / xp.where(reach > 0, reach, 1)
        is_seen = shares > xp.finfo(shares.dtype).eps ** system.faintest
        return lax.stop_gradient((reach, xp.where(is_seen, shares, 0)))

    def reveal(self, system: System, observed: Array | bool) -> tuple["Unseen", Array, Array]:
        """Those left after a value; the effect of one that it reveals, or 0; and that over it."""
        reach, shares = self.sight(system)
        reveals = observed & (shares.max() > 0)
        is_pivot = reveals & (xp.arange(reach.size) == xp.argmax(shares))
        effects, chosen = system.observe(self.directions), is_pivot.astype(reach.dtype)
        pivot = dot(effects, chosen)
        new = dot(self.directions.T, chosen) / xp.where(reveals, pivot, 1)
        rest = xp.where(is_pivot[:, None], 0, self.directions - outer(effects, new))
        return Unseen(rest, reach), pivot, new


class Seen(NamedTuple):
    """The others in the order that they were revealed, whose multiples are independent.

    Attributes:
        variances: Those of the multiples.
        rank: How many rows are in use.
    """

    directions: Array
    variances: Array
    rank: Array

    @classmethod
    def none_of(cls, unseen: Unseen) -> Self:
        return cls(xp.zeros_like(unseen.directions), xp.zeros_like(unseen.reach), xp.int32(0))

    def given(
        self, system: System, row: Array, variance: Array, observed: Array | bool
    ) -> tuple["Seen", Array, Array]:
        """Those after a value, given the rest's covariance with it and share of its variance.

        Each in turn joins the rest, and is then measured from the gain so far. So the whole gain
        and the whole variance come too.
        """
        effects = xp.where(observed, system.observe(self.directions), 0)
        weights = self.variances * effects
        totals = running_sums(variance, weights * effects)
        precisions = ratio(1, totals)
        gains = running_sums(row, weights[:, None] * self.directions) * precisions[:, None]
        directions = self.directions - effects[:, None] * gains[:-1]
        variances = self.variances * xp.where(totals[1:] > 0, totals[:-1] * precisions[1:], 1)
        return Seen(directions, variances, self.rank), xp.where(observed, gains[-1], 0), totals[-1]

    def plus(self, is_new: Array, direction: Array, variance: Array) -> "Seen":
        is_slot = is_new & (xp.arange(self.variances.size, dtype=xp.int32) == self.rank)
        return Seen(
            xp.where(is_slot[:, None], direction[None], self.directions),
            xp.where(is_slot, variance, self.variances),
            xp.where(is_new, self.rank + 1, self.rank),
        )


@register_dataclass
@dataclass(frozen=True)
class Kalman(Filter):
    """The distribution of the next state, given the values so far."""

    system: System
    state: Array  # (column, size)
    covariance: Array  # (size, size), apart from the unknown multiples
    unseen: Unseen | None = None
    seen: Seen | None = None  # With none, what is revealed joins `covariance` at once.

    def predict(self) -> Prediction:
        system, variance = self.system, self.moments()[1]
        if self.seen is not None:
            variance = variance + dot(
                system.observe(self.seen.directions) ** 2, self.seen.variances
            )
        proper = True if self.unseen is None else self.unseen.sight(system)[1].max() == 0
        return Prediction(self._mean(), variance, proper)

    def update(self, value: Array, observed: Array | bool) -> Self:
        return self.given(value, observed).advance()

    def given(self, value: Array, observed: Array | bool) -> Self:
        """The distribution of the same state, given this value too."""
        system, unseen, seen, (row, variance) = self.system, self.unseen, self.seen, self.moments()
        gain = own_gain = xp.where(observed, system.gain(row, variance), 0)
        if unseen is not None:
            unseen, pivot, new = unseen.reveal(system, observed)
            reveals = pivot != 0
            if seen is not None:
                seen, gain, variance = seen.given(system, row, variance, observed)
                seen = seen.plus(reveals, new - gain, variance)
            # A direction that is revealed explains the whole error.
            gain = xp.where(reveals, new, gain)
            own_gain = gain if seen is None else own_gain
        covariance = system.corrected(self.covariance, row, own_gain)
        state = self.state + outer(value - self._mean(), gain)
        return type(self)(system, state, covariance, unseen, seen)

    def advance(self) -> Self:
        """The distribution of the state after this one."""
        system = self.system
        state = system.transition(self.state)
        if system.intercepts is not None:
            state = xp.concatenate([state[:1] + system.intercepts[1][None], state[1:]])
        covariance = system.propagate(self.covariance) + system.shock_covariance
        moved: list[Any] = [
            x and x._replace(directions=system.transition(x.directions))
            for x in (self.unseen, self.seen)
        ]
        return type(self)(system.shifted(1), state, covariance, *moved)

    def with_covariates(self, rows: Array) -> Self:
        return replace(self, system=self.system.with_covariates(rows))

    def _mean(self) -> Array:
        mean = self.system.observe(self.state)
        if self.system.intercepts is None:
            return mean
        return xp.concatenate([mean[:1] + self.system.intercepts[0], mean[1:]])

    def moments(self) -> tuple[Array, Array]:
        """The value's covariance with the state, and its variance, apart from the multiples."""
        row = self.system.observe(self.covariance)
        return row, self.system.variance(row)


def filtered(start: Kalman, values: Array, observed: Array, read: Reader) -> tuple[Array, Array]:
    """(time, function) means and variances, given the values up to each time.

    Where those say nothing of a function, its mean is NaN and its variance infinite.
    """

    def step(state: Kalman, row: tuple[Array, Array]) -> tuple[Kalman, tuple[Array, Array]]:
        state = state.given(row[0][None], row[1])
        system, unseen, seen = state.system, state.unseen, state.seen
        mean, variance = read(system, state.state[0]), _spread(state, read)[1]
        if seen is not None:
            variance = variance + dot(read(system, seen.directions).T ** 2, seen.variances)
        if unseen is None:
            return state.advance(), (mean, variance)
        faint = xp.finfo(mean.dtype).eps ** system.faintest * xp.abs(unseen.directions).max(axis=1)
        known = (xp.abs(read(system, unseen.directions)) <= faint[:, None]).all(axis=0)
        return state.advance(), (xp.where(known, mean, xp.nan), xp.where(known, variance, xp.inf))

    means, variances = lax.scan(step, start, (values, observed))[1]
    return means, xp.maximum(variances, 0)


def smoothed(start: Kalman, values: Array, observed: Array, read: Reader) -> tuple[Array, Array]:
    """`filtered`, given all the values.

    The unknown multiples are regression coefficients here (de Jong's augmented filter): each has
    a column that begins in the state and sees only zeros.
    """
    if (unseen := start.unseen) is not None:
        columns = xp.concatenate([start.state, unseen.directions])
        start = Kalman(start.system, columns, start.covariance)

    def forward(state: Kalman, row: tuple[Array, Array]) -> tuple[Kalman, PyTree]:
        value, (mean, variance, _) = (
            xp.pad(row[0][None], (0, len(state.state) - 1)),
            state.predict(),
        )
        weight = xp.where(row[1], 1 / xp.where(row[1], variance, 1), 0)
        gain = weight * state.system.observe(state.covariance)
        state = state.given(value, row[1])
        moments = read(state.system, state.state), *_spread(state, read)
        return state.advance(), (value - mean, weight, gain, *moments)

    def backward(carry: tuple[Array, Array], row: PyTree) -> tuple[PyTree, PyTree]:
        time, (error, weight, gain, mean, covariance, variance) = row
        system = start.system.shifted(time)
        score, design = system.pull_back(carry[0]), system.design
        information = system.pull_back(system.pull_back(carry[1]).T)
        mean = mean + dot(score[:, None], covariance)
        variance = variance - dot(dot(covariance[:, None], information), covariance)

        def before_the_value(rows: Array) -> Array:
            return rows - outer(dot(rows, gain), design)

        score = before_the_value(score) + outer(weight * error, design)
        information = before_the_value(before_the_value(information).T)
        return (score, information + weight * outer(design, design)), (mean, variance)

    _, rows = lax.scan(forward, start, (values, observed))
    nothing = xp.zeros_like(start.state), xp.zeros_like(start.covariance)
    times = xp.arange(values.size, dtype=xp.int32)
    _, (means, variances) = lax.scan(backward, nothing, (times, rows), reverse=True)
    variances = xp.maximum(variances, 0)
    if unseen is None:
        return means[:, 0], variances
    faint = xp.finfo(values.dtype).eps ** start.system.faintest * unseen.reach
    return _with_estimated_start(means, variances, rows[0], rows[1], faint)


def interpolated(start: Kalman, values: Array, observed: Array) -> tuple[Array, Array]:
    """The (time,) mean and variance that a value has given the others, if it is missing."""
    means, variances = smoothed(start, values, observed, lambda x, rows: x.observe(rows)[..., None])

    def beside_the_state(time: Array) -> tuple[Array, Array]:
        system, zero = start.system.shifted(time), xp.zeros((), values.dtype)
        return zero if system.intercepts is None else system.intercepts[0], zero + system.noise

    intercepts, noise = lax.map(beside_the_state, xp.arange(values.size, dtype=xp.int32))
    return means[:, 0] + intercepts, variances[:, 0] + noise


def _spread(state: Kalman, read: Reader) -> tuple[Array, Array]:
    """The functions' (function, size) covariances with the state, and their variances."""
    covariances = read(state.system, state.covariance).T
    return covariances, xp.diagonal(read(state.system, covariances))


def _with_estimated_start(
    means: Array, variances: Array, errors: Array, weights: Array, faint: Array
) -> tuple[Array, Array]:
    """From (time, column, function) means, by least squares of the first column on the others."""
    eps = float(xp.finfo(means.dtype).eps)
    with jax.default_matmul_precision("highest"):
        gram = (errors.T * weights[None]) @ errors
        squares = lax.stop_gradient(xp.diagonal(gram)[1:])
        is_seen = squares > faint**2 * weights.max()
        units = xp.where(is_seen, lax.rsqrt(xp.where(is_seen, squares, 1)), 0)
        information = gram[1:, 1:] * outer(units, units)
        # A ridge stands in for what the values leave open, and a second term undoes it elsewhere.
        ridge = eps**0.75
        inverse = -sweep(information + ridge * xp.eye(units.size, dtype=gram.dtype), units.size)[0]
        raw = xp.swapaxes(means[:, 1:], 1, 2)
        effects = raw * units[None, None]
        loadings = effects @ inverse
        loadings = loadings + ridge * loadings @ inverse
        mean = means[:, 0] - loadings @ (gram[0, 1:] * units)
        # A season that was never observed leaves a direction undetermined.
        leftover = xp.abs(loadings @ information - effects).max(axis=2)
    known = leftover <= eps**0.25 * xp.abs(effects).max(axis=(0, 2))[None]
    known = known & (is_seen[None, None] | (xp.abs(raw) < eps**0.25)).all(axis=2)
    variances = variances + xp.maximum(dot(loadings, effects), 0)
    return xp.where(known, mean, xp.nan), xp.where(known, variances, xp.inf)
