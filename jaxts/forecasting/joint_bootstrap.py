"""The bootstrap that gives every series the residuals of the same past `Panel.dates`."""

from typing import Annotated, NamedTuple, Self

import numpy as np

from jaxts.inputs import ragged
from jaxts.inputs.future import future_stamps
from jaxts.inputs.notices import warn
from jaxts.inputs.panel import Panel

# Fewer dates than the first cannot stand for a distribution. The second give its spread to 7%.
_FEWEST_DATES, _AMPLE_DATES = 20, 100


def common_dates(residuals: Panel) -> Annotated[np.ndarray, "date"]:
    """The sorted dates at which every series is finite, apart from those that never are."""
    series, dates, _ = _usable(residuals)
    counts = np.bincount(series, minlength=len(residuals))
    distinct, places, shares = np.unique(dates, return_inverse=True, return_counts=True)
    members = np.count_nonzero(counts)
    common = distinct[shares == members]
    if not members or common.size >= min(_AMPLE_DATES, counts.max() / 2):
        return common
    # The series to blame lacks the most of the dates that the others have.
    agreement = np.bincount(series, shares[places], len(residuals))
    worst = int(np.argmin(np.where(counts > 0, agreement, np.inf)))
    problem = (
        f"The series all have a residual at only {common.size} dates. "
        f"Series {residuals.name(worst)}, with {counts[worst]}, shares the fewest."
    )
    if common.size < _FEWEST_DATES:
        raise ValueError(
            f'{problem} shocks="joint" needs {_FEWEST_DATES}: simulate such series apart, or pass '
            'shocks="bootstrap" for independent draws.'
        )
    warn(f"{problem} Every series' shocks come from those dates alone.")
    return common


class JointShocks(NamedTuple):
    """The shocks of every path, as places in a table of residuals.

    Attributes:
        residuals: Centred. They are zero for a series that has none.
        picks: For each future time, the date that each path draws.
        times: Each step's place among the future times.
    """

    residuals: Annotated[np.ndarray, "series date"]
    picks: Annotated[np.ndarray, "time path"]
    times: Annotated[np.ndarray, "series step"]

    @classmethod
    def draw(
        cls,
        panel: Panel,
        residuals: Panel,
        dates: np.ndarray,
        seed: np.ndarray,
        paths: int,
        steps: int,
    ) -> Self:
        """A pick depends only on the seed, the future time and `dates`, and not on the batch."""
        table = _at_dates(residuals, dates)
        future = np.zeros((len(panel), steps), np.int64)
        if (live := np.flatnonzero(residuals.counts)).size:
            future[live] = _future_times(panel.take(live), steps)
        distinct, times = np.unique(future, return_inverse=True)
        # An integer seed and the key that is made from it draw alike.
        words = seed.tolist() if seed.ndim else divmod(int(seed), 2**32)
        picks = np.empty((distinct.size, paths), np.int32)
        for row, time in zip(picks, distinct.view(np.uint64).tolist(), strict=True):
            row[:] = np.random.default_rng([*words, time]).integers(table.shape[1], size=paths)
        return cls(table, picks, times.reshape(future.shape))

    def block(
        self, series: np.ndarray, firsts: np.ndarray, shape: tuple[int, int]
    ) -> Annotated[np.ndarray, "series path step"]:
        """These series' shocks, each from its first path on. Padding repeats the last."""
        paths = np.minimum(firsts[:, None] + np.arange(shape[0]), self.picks.shape[1] - 1)
        times = self.times[series][:, np.minimum(np.arange(shape[1]), self.times.shape[1] - 1)]
        return self.residuals[series[:, None, None], self.picks[times[:, None], paths[..., None]]]


def _usable(residuals: Panel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The series, the date and the value of each finite residual."""
    values = residuals.flat()
    finite = np.isfinite(values)
    return ragged.owners(residuals.widths)[finite], residuals.dates()[finite], values[finite]


def _at_dates(residuals: Panel, dates: np.ndarray) -> Annotated[np.ndarray, "series date"]:
    series, own, values = _usable(residuals)
    wanted = np.isin(own, dates)
    table = np.zeros((len(residuals), max(dates.size, 1)))
    table[np.unique(series)] = np.nan
    table[series[wanted], np.searchsorted(dates, own[wanted])] = values[wanted]
    if (lacking := np.isnan(table).any(axis=1)).any():
        whose = residuals.whose(int(np.argmax(lacking)))
        raise ValueError(f"The residuals{whose} lack some of the dates to draw.")
    return table - table.mean(axis=1, keepdims=True)


def _future_times(panel: Panel, steps: int) -> Annotated[np.ndarray, "series step"]:
    if panel.labels is not None and panel.timed and panel.labels.knows_future:
        return future_stamps(panel, steps)
    return (panel.ends - panel.widths)[:, None] + np.arange(steps)
