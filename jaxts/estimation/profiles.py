"""Profile-likelihood intervals."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxts.backend import follows_arguments, lax, xp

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
