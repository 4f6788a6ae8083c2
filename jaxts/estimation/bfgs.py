"""A damped BFGS method, as a state machine that uses one evaluation a step.

The caller owns the loop. Series at different stages of their line searches, or at
different starts, can therefore advance together under `vmap`.
"""

from typing import NamedTuple

from jax import Array

from jaxts.backend import choose, xp
from jaxts.recursions.linalg import dot, outer

# The longest step in any coordinate. A longer one jumps between peaks.
_REACH = 0.3


class Descent(NamedTuple):
    """The best point from one start, and the next to try.

    Attributes:
        extra: What the objective returned beside its value.
        inverse: The approximate inverse Hessian.
        step: From `point` to the next trial.
        fraction: `step` as a share of the full quasi-Newton step.
        steps: Evaluations so far.
    """

    point: Array
    value: Array
    gradient: Array
    extra: Array
    inverse: Array
    step: Array
    fraction: Array
    steps: Array

    @property
    def trial(self) -> Array:
        return self.point + self.step

    @property
    def promise(self) -> Array:
        """The decrease that the quadratic model expects."""
        return dot(self.gradient, dot(self.inverse, self.gradient)) / 2


def begin(point: Array, inverse: Array, extra: Array) -> Descent:
    """A descent whose first trial is `point` itself."""
    zeros, one = xp.zeros_like(point), xp.ones((), point.dtype)
    return Descent(point, xp.inf * one, zeros, extra, inverse, zeros, one, xp.int32(0))


def advance(old: Descent, value: Array, gradient: Array, extra: Array, noise: Array) -> Descent:
    """Take in the objective at `old.trial`. Changes below `noise` are rounding error."""
    slope = dot(old.gradient, old.step)
    finite = xp.isfinite(value + gradient.sum())
    accept = finite & (value <= old.value + 1e-4 * slope + noise)

    inverse = xp.where(old.steps > 0, _update(old, gradient - old.gradient, slope), old.inverse)
    direction = -dot(inverse, gradient)
    fraction = xp.minimum(1, _REACH / xp.max(xp.abs(direction)))
    moved = Descent(
        old.trial, value, gradient, extra, inverse, fraction * direction, fraction, old.steps + 1
    )

    # Back off to the least point of the parabola through what is known.
    shrink = xp.clip(-slope / (2 * (value - old.value - slope)), 0.1, 0.5)
    shrink = xp.where(finite, shrink, 0.25)
    stayed = old._replace(
        step=shrink * old.step, fraction=shrink * old.fraction, steps=old.steps + 1
    )
    return choose(accept, moved, stayed)


def _update(old: Descent, change: Array, slope: Array) -> Array:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    step = old.step
    expected = -old.fraction * slope
    curvature = dot(step, change)
    weight = xp.where(curvature < 0.2 * expected, 0.8 * expected / (expected - curvature), 1)
    change = weight * change - (1 - weight) * old.fraction * old.gradient
    curvature, image = dot(step, change), dot(old.inverse, change)
    half = (1 + dot(change, image) / curvature) / 2 * step - image
    inverse = old.inverse + (outer(step, half) + outer(half, step)) / curvature
    return xp.where(curvature > 0, inverse, old.inverse)
