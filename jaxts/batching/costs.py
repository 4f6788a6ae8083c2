"""Whether a job is worth a compilation of its own.

Costs come from a model of the work, never from a clock or from the state of the disk
cache, so the same calls take the same paths on every run.
"""

import threading
from collections import OrderedDict
from collections.abc import Hashable

_MOST_REMEMBERED = 4096

_LOST: OrderedDict[Hashable, float] = OrderedDict()
_LOCK = threading.Lock()


def worth_compiling(job: Hashable, loss: float, compilation: float, patience: float) -> bool:
    """Whether to compile a kernel that would save `loss` seconds on this call.

    Small losses add up over the calls of one kind of job. Compiling once they equal
    the `compilation`'s seconds costs at most twice as much as knowing the future would.
    No one call may lose more than `patience`.
    """
    with _LOCK:
        lost = _LOST.pop(job, 0.0) + (compilation if loss > patience else loss)
        _LOST[job] = lost
        if len(_LOST) > _MOST_REMEMBERED:
            _LOST.popitem(last=False)
    return lost >= compilation
