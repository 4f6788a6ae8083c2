"""The times at which a shop is closed: a season, a holiday or a flag that has only zeros."""

import numpy as np

# A closure has zero for this share of its cases, and is less likely than this to be chance.
_CLOSED_SHARE, _CHANCE = 0.95, 0.01


def closed_times(y: np.ndarray, columns: np.ndarray, lag: int) -> np.ndarray:
    """Whether each time of the (regressor, time) columns is one. They may run past the series."""
    is_zero, observed = y == 0, ~np.isnan(y)
    is_closed = np.zeros(columns.shape[1], bool)
    if not is_zero.any() or is_zero.sum() == observed.sum():
        return is_closed

    def always_zero(cases: np.ndarray) -> bool:
        own = is_zero[cases[: y.size] & observed]
        return bool(own.size and own[-2:].any() and own.mean() >= _CLOSED_SHARE)

    flags = [x for x in columns if np.isin(x[np.isfinite(x)], (0, 1)).all()]
    # Each candidate has the number of others that had the same chance of being all zero.
    candidates = [(x == level, 1) for x in flags for level in (0, 1)]
    phases = np.arange(is_closed.size) % lag
    candidates += [(phases == x, lag) for x in np.unique(phases[: y.size][is_zero]) if lag > 1]
    candidates = [x for x in candidates if always_zero(x[0])]
    is_open = observed & ~np.any([is_closed, *(x for x, _ in candidates)], axis=0)[: y.size]
    zero_share = (is_zero[is_open].sum() + 1) / (is_open.sum() + 2)
    for cases, comparisons in candidates:
        count = is_zero[cases[: y.size]].sum()
        if comparisons * zero_share**count < _CHANCE and (count > 1 or comparisons == 1):
            is_closed |= cases
    return is_closed
