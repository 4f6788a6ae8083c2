"""The Fourier terms of `auto_arima`: how many harmonics each period gets.

Filtering leaves a sinusoid a sinusoid. So a regression on Fourier terms with autoregressive
errors is also one on those terms and the series' own lags, which least squares solves.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxts.estimation.covariance import criterion
from jaxts.inputs import generated
from jaxts.inputs.generated import COSINE, SINE, TERM, Terms
from jaxts.inputs.panel import Panel

#: The most harmonics of one period, and of all together.
MAX_HARMONICS, _MAX_IN_ALL = 14, 30
_MAX_LAGS = 8
# Only so many of the latest values are looked at, or so many cycles if that is more.
_ENOUGH_VALUES, _ENOUGH_CYCLES = 5_000, 4
# A column is redundant if those before it leave less than this share of its sum of squares.
_REDUNDANT = 1e-8


def choose_terms(
    panel: Panel, index: int, season: int, periods: Sequence[float], name: str
) -> Terms:
    """One series' terms for these periods, shortest first, by the criterion of this name.

    A period gets none unless the series has a whole cycle of it.
    """
    length = int(panel.lengths[index])
    periods = [period for period in periods if period <= length]
    chosen = generated.unused(0)
    if not periods or panel.faults[index]:
        return chosen
    y, exog = panel.block(np.array([index]), 1, length)
    time = np.arange(length)[-max(_ENOUGH_VALUES, int(_ENOUGH_CYCLES * max(periods))) :]
    x = np.column_stack([time, *(() if exog is None else exog[0, time].T)])
    y, observed = y[0, time], ~np.isnan(y[0, time])
    if not np.isfinite(y[observed]).all() or not np.isfinite(x[observed]).all():
        return chosen
    regression = _autoregression(y, x, season)
    positions = (panel.leads[index] + time[regression.rows])[None]
    for place, period in enumerate(periods):
        kept, scores = [chosen], [regression.score(name)]
        sizes = [len(regression.basis)]
        for harmonic in _harmonics(period, [season, *periods[:place]], length):
            if kept[-1].size >= 2 * _MAX_IN_ALL or not regression.has_room:
                break
            kinds = (COSINE,) if 2 * harmonic == period else (SINE, COSINE)
            pair = np.array([(kind, panel.leads[index], period, harmonic) for kind in kinds], TERM)
            added = [regression.add(x) for x in generated.columns(pair[None], positions)[0].T]
            kept.append(np.append(kept[-1], pair[added]))
            scores.append(regression.score(name))
            sizes.append(len(regression.basis))
        best = int(np.argmin(scores))
        chosen, regression.basis = kept[best], regression.basis[: sizes[best]]
    return chosen


def _harmonics(period: float, others: Sequence[float], length: int) -> Iterator[int]:
    """The first harmonics that so many values can tell from those of the other periods."""
    count = 0
    for harmonic in range(1, int(period / 2) + 1):
        cycles = [(harmonic / period * other, other) for other in others if other > 1]
        if all(abs(x - max(round(x), 1)) / other * length > 0.5 for x, other in cycles):
            yield harmonic
            if (count := count + 1) == MAX_HARMONICS:
                return


class _Regression:
    """Least squares on some rows, with a mean for each season, that takes one column at a time."""

    def __init__(self, y: np.ndarray, rows: np.ndarray, season: int) -> None:
        self.rows = rows
        _, self._seasons, self._counts = np.unique(
            rows % season, return_inverse=True, return_counts=True
        )
        self.basis = np.zeros((0, rows.size))
        self._y = self._rest(y[rows])

    @property
    def has_room(self) -> bool:
        return self.rows.size - self._counts.size > 2 * (len(self.basis) + 2)

    def add(self, column: np.ndarray) -> bool:
        """Whether the column, on those rows, was added. If not, it is redundant."""
        rest = self._rest(self._rest(column))
        if is_new := bool(rest @ rest > _REDUNDANT * max(column @ column, 1)):
            self.basis = np.vstack([self.basis, rest / np.sqrt(rest @ rest)])
        return is_new

    def score(self, name: str) -> float:
        rest, nobs = self._rest(self._y), max(self.rows.size - self._counts.size, 3)
        # Past an exact fit, rounding error is not to earn more terms.
        loglik = -nobs / 2 * np.log(max(rest @ rest / nobs, 1e-20))
        return float(criterion(name, np.float64(loglik), len(self.basis) + 1, nobs))

    def _rest(self, x: np.ndarray) -> np.ndarray:
        x = x - (np.bincount(self._seasons, x) / self._counts)[self._seasons]
        return np.asarray(x - (self.basis @ x) @ self.basis)


def _autoregression(y: np.ndarray, x: np.ndarray, season: int) -> _Regression:
    """The regression of y on the columns of x and on its own lags, with straight lines in gaps."""
    time, observed = np.arange(y.size), np.flatnonzero(~np.isnan(y))
    y, *columns = (_standardised(z, observed) for z in (y, *x.T))
    design = np.column_stack(columns)[observed]
    rest = y[observed] - design @ np.linalg.lstsq(design, y[observed])[0]
    y = _standardised(np.interp(time, observed, rest), observed)
    lags = set(range(1, min(_MAX_LAGS, observed.size // 20) + 1))
    lags |= {season, season + 1} if observed.size > 4 * season > 4 else set()
    regression = _Regression(y, observed[observed >= max(lags, default=0)], season)
    for column in columns:
        regression.add(column[regression.rows])
    for lag in sorted(lags):
        regression.add(y[regression.rows - lag])
    return regression


def _standardised(x: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """About its mean, and at most 1 in size where the series is observed."""
    x = x / (np.abs(x[observed]).max() or 1)
    x = x - x[observed].mean()
    return np.asarray(x / (np.abs(x[observed]).max() or 1))
