"""Gaps and outliers as regressors, for a Gaussian model whose dynamics are known.

With Q the inverse covariance of the complete series, a regressor x has the t statistic
x'Q r / (sigma sqrt(x'Q x)), where r is the residual of those already in the regression. A gap is
an impulse that is always in it. An outlier is an impulse, a step or a decaying change that earns
its place (Chen and Liu). One pass gives the statistic of each kind at every time, with no refit.

The number of regressors depends on the data, so this runs on NumPy.
"""

from enum import IntEnum
from importlib import import_module
from typing import Annotated, NamedTuple, Self

import numpy as np

from jaxts.annotations import ParamTree
from jaxts.backend import on_numpy
from jaxts.models.gaussian import LinearGaussian

#: A temporary change keeps this share of its size from each value to the next.
DECAY = 0.7
#: The most that a series' length times its number of gaps may be.
MAX_GAP_NUMBERS = 2**25
# A longer series is predicted from this many values.
_MAX_LAGS = 4096
# A regressor is redundant if the others leave less than this share of it.
_REDUNDANT = 1e-9
# The search goes on to this share of the critical value, since outliers mask each other.
_LOOK_AHEAD = 0.85
_PATCH_LENGTHS = np.arange(2, 10)
_MAD_TO_DEVIATION = 1.4826

Column = Annotated[np.ndarray, "time"]
Rows = Annotated[np.ndarray, "regressor time"]


class Kind(IntEnum):
    """The shapes of outliers. These numbers are stored in saved files."""

    ADDITIVE = 0
    LEVEL_SHIFT = 1
    TEMPORARY_CHANGE = 2

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


#: By kind, the share of an outlier that is left one step later.
PERSISTENCE = np.array([0.0, 1.0, DECAY])


def outlier_columns(kinds: np.ndarray, starts: np.ndarray, times: np.ndarray) -> Rows:
    """The effects, at these times, of outliers of size 1."""
    elapsed = times[None] - starts[:, None]
    return np.where(elapsed >= 0, PERSISTENCE[kinds, None] ** np.maximum(elapsed, 0), 0.0)


def critical_value(count: int, df: float, level: float) -> float:
    """The |t| that one of `count` clean values passes with a probability under `level`."""
    tests = len(Kind) * max(count, 1)
    return float(-import_module("scipy.special").stdtrit(max(df, 1), level / (2 * tests)))


class Precision(NamedTuple):
    """The inverse covariance of a series, with any differenced levels diffuse.

    By Gohberg and Semencul's formula it is A'A - B'B, where A and B convolve with the
    prediction error filter and with its reverse.
    """

    spectra: Annotated[np.ndarray, "2 frequency"]
    length: int

    @classmethod
    def of(cls, model: LinearGaussian, params: ParamTree, length: int) -> Self:
        """For a series that is longer than the model's differences, and any sigma2."""
        lags = min(length - model.differences.order, _MAX_LAGS)
        with on_numpy():
            gamma = np.array(model.autocovariance(params, lags))[:lags]
        # Moving average roots on the unit circle would make it singular to rounding.
        gamma[0] *= 1 + 1e-10
        first = import_module("scipy.linalg").solve_toeplitz(gamma / gamma[0], np.eye(1, lags)[0])
        forward = np.pad(first / np.sqrt(first[0]), (0, length - lags))
        for lag in model.differences.lags:
            forward[lag:] -= forward[:-lag].copy()
        backward = np.append(0, forward[:0:-1])
        size = 2 * import_module("scipy.fft").next_fast_len(length, real=True)
        return cls(np.fft.rfft([forward, backward], size), length)

    def convolved(self, rows: Rows) -> Annotated[np.ndarray, "regressor 2 time"]:
        """A and B times each row."""
        return np.fft.irfft(self._transform(rows)[:, None] * self.spectra)[..., : self.length]

    def times(self, rows: Rows) -> Rows:
        """Q times each row."""
        both = self._transform(self.convolved(rows)) * self.spectra.conj()
        return np.fft.irfft(both[:, 0] - both[:, 1])[:, : self.length]

    def of_shapes(self, shapes: Rows) -> Annotated[np.ndarray, "shape time"]:
        """x'Q x for each shape, delayed to start at each time."""
        squares = self.convolved(shapes) ** 2
        return np.cumsum(squares[:, 0] - squares[:, 1], axis=-1)[:, ::-1]

    def _transform(self, rows: np.ndarray) -> np.ndarray:
        return np.fft.rfft(rows, 2 * (self.spectra.shape[-1] - 1))


class Findings(NamedTuple):
    """A series' outliers in order of time, estimated together with its regressors and gaps.

    Attributes:
        coef: The regressors' coefficients; 0 for one that is redundant.
        filled: The series, with each gap's expectation given the rest.
    """

    times: np.ndarray
    kinds: np.ndarray
    sizes: np.ndarray
    tvalues: np.ndarray
    coef: np.ndarray
    coef_tvalues: np.ndarray
    filled: Column

    def effect(self, times: np.ndarray) -> Column:
        """The sum of the outliers at these times."""
        return np.asarray(self.sizes @ outlier_columns(self.kinds, self.times, times))


def find_outliers(
    y: Column,
    regressors: Rows,
    precision: Precision,
    df: int,
    critical: float,
    most: int,
    only_additive: bool = False,
) -> Findings:
    """Add the outlier with the largest |t| while any is large, and then drop those that are not.

    Args:
        y: The series, with NaN in its gaps.
        regressors: Those that are always in the regression. They may be NaN in the gaps.
        df: The number of observed values, less those that the model's differences use up.
        critical: The |t| that an outlier must reach.
        most: The most outliers to find.
        only_additive: Whether to seek no other kind.
    """
    time, observed = np.arange(y.size), ~np.isnan(y)
    guess = np.interp(time, time[observed], y[observed])
    # In these units no square overflows.
    unit = np.abs(guess).max() or 1.0
    regression = _Regression(guess / unit, observed, precision)
    regressors = np.where(np.isfinite(regressors), regressors, 0)
    used = regression.add(regressors)
    # Ties go to the first kind, as at the last value, and to the value furthest from the median,
    # as between the only two of a season.
    distance = np.abs(guess - np.median(guess)) / unit
    preference = 1 + 1e-4 * (distance / (distance.max() or 1) - 2 * np.arange(len(Kind))[:, None])
    preference[Kind.ADDITIVE + 1 :] *= not only_additive
    found: list[tuple[int, int]] = []
    while len(found) < min(most, (df - used.sum()) // 3):
        statistics = np.abs(regression.outlier_statistics())
        ranking = statistics * preference
        kind, start = np.unravel_index(ranking.argmax(), ranking.shape)
        scale = regression.robust_scale(statistics[Kind.ADDITIVE], df)
        if not statistics[kind, start] > _LOOK_AHEAD * critical * scale:
            break
        if not regression.add(outlier_columns(np.array([kind]), np.array([start]), time)).all():
            break
        found.append((int(kind), int(start)))
    kinds, starts = np.array(found, int).reshape(-1, 2).T
    columns = np.vstack([regressors[used], outlier_columns(kinds, starts, time)])
    coef, tvalues = regression.solve(columns, int(used.sum()), df, critical)
    own, own_tvalues = np.zeros((2, len(regressors)))
    (own[used], sizes), (own_tvalues[used], tvalues) = (
        np.split(x, [used.sum()]) for x in (unit * coef, tvalues)
    )
    kept = np.flatnonzero(sizes)
    kept = kept[np.argsort(starts[kept], kind="stable")]
    filled = np.where(observed, y, unit * regression.filled(coef @ columns))
    return Findings(starts[kept], kinds[kept], sizes[kept], tvalues[kept], own, own_tvalues, filled)


def strongest_patch(
    residual: Column, observed: np.ndarray, precision: Precision, df: int
) -> tuple[np.ndarray, float, float]:
    """The start and stop, size and t statistic of the clearest patch: a short dip or plateau.

    It is two level shifts that cancel, and may stand out where neither does alone.
    """
    unit, time = np.abs(residual).max() or 1.0, np.arange(residual.size)
    score = precision.times(residual[None] / unit)[0]
    stops = np.minimum(time + _PATCH_LENGTHS[:, None], time[-1])
    sums = np.append(0, np.cumsum(score))
    products, squares = (
        sums[stops] - sums[time],
        precision.of_shapes(1.0 * (time < _PATCH_LENGTHS[:, None])),
    )
    usable = (stops - time == _PATCH_LENGTHS[:, None]) & observed & observed[stops] & (time > 0)
    squares = np.where(usable & (squares > 1e-6 * squares.max()), squares, np.inf)
    best = np.unravel_index((products**2 / squares).argmax(), squares.shape)
    size, total = products[best] / squares[best], residual @ score / unit
    rest = max(total - size * products[best], 1e-13 * total, np.finfo(float).tiny)
    tvalue = products[best] / np.sqrt(squares[best] * rest / max(df - 1, 1))
    return np.array([best[1], stops[best]]), float(unit * size), float(tvalue)


class _Regression:
    """Generalised least squares, with an impulse for each gap, that takes one regressor at a time.

    `basis` is Q times regressors that are orthonormal under Q, so that Q - basis' basis is the
    precision that they leave. The gaps' rows come first.
    """

    def __init__(self, y: Column, observed: np.ndarray, precision: Precision) -> None:
        self.y, self.observed, self.precision = y, observed, precision
        self.gaps = np.flatnonzero(~observed)
        kinds = np.arange(len(Kind))
        self.whole = precision.of_shapes(outlier_columns(kinds, 0 * kinds, np.arange(y.size)))
        self.left = self.whole.copy()
        self.score = precision.times(y[None])[0]
        self.squares = float(y @ self.score)
        self.rounding = 1e-13 * float(y @ y) * self.whole[Kind.ADDITIVE].max()
        self.basis = np.zeros((0, y.size))
        if self.gaps.size:
            blocks = np.array_split(self.gaps, 1 + self.gaps.size * y.size // 2**20)
            rows = np.vstack(
                [precision.times(1.0 * (np.arange(y.size) == x[:, None])) for x in blocks]
            )
            # A season that is never observed is undetermined, and this keeps its first guess.
            gram = rows[:, self.gaps] + _REDUNDANT * np.diag(self.whole[Kind.ADDITIVE, self.gaps])
            self.gap_root = np.linalg.cholesky(gram)
            self._extend(_solve_lower(self.gap_root, rows))

    def add(self, regressors: Rows) -> np.ndarray:
        """Which of these were added, in turn. The others are redundant."""
        added = np.zeros(len(regressors), bool)
        products = self.precision.times(regressors) if len(regressors) else regressors
        for i, (x, product) in enumerate(zip(regressors, products, strict=True)):
            rest = product - (self.basis @ x) @ self.basis
            noise = 1e-13 * (x @ x) * self.whole[Kind.ADDITIVE].max()
            added[i] = x @ rest > max(_REDUNDANT * (x @ product), noise)
            if added[i]:
                self._extend(rest[None] / np.sqrt(x @ rest))
        return added

    def outlier_statistics(self) -> Annotated[np.ndarray, "kind time"]:
        """The t statistic, times sigma, that each outlier would have; 0 if it is redundant."""
        usable = self.observed & (self.left > 1e-6 * self.whole[Kind.ADDITIVE].max())
        deviations = np.sqrt(np.where(usable, self.left, np.inf))
        return np.asarray(_against_outliers(self.score[None])[:, 0] / deviations)

    def robust_scale(self, additive: Column, df: int) -> float:
        """Sigma by the statistics' median size; infinite once the fit is exact."""
        if self.squares <= self.rounding or not additive.any():
            return np.inf
        usual = np.sqrt(self.squares / df)
        return float(min(_MAD_TO_DEVIATION * np.median(additive[additive > 0]), usual))

    def solve(
        self, columns: Rows, required: int, df: int, critical: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and t statistics of the columns that were added.

        Past the first `required`, the weakest is dropped while it is under `critical`, and gets 0.
        """
        basis = self.basis[self.gaps.size :]
        inverse_root = np.linalg.inv(basis @ columns.T)
        coef, cov = inverse_root @ (basis @ self.y), inverse_root @ inverse_root.T
        squares, kept = max(self.squares, self.rounding), np.ones(len(columns), bool)
        while True:
            variances = np.where(kept, np.diag(cov), 1) * squares / max(df - kept.sum(), 1)
            tvalues = np.where(kept, coef, 0) / np.sqrt(variances)
            sizes = np.where(kept, np.abs(tvalues), np.inf)[required:]
            if sizes.min(initial=np.inf) >= critical:
                return np.where(kept, coef, 0), tvalues
            weakest = required + sizes.argmin()
            slopes = cov[weakest] / cov[weakest, weakest]
            squares += coef[weakest] ** 2 / cov[weakest, weakest]
            coef, cov = coef - slopes * coef[weakest], cov - np.outer(slopes, cov[weakest])
            kept[weakest] = False

    def filled(self, effect: Column) -> Column:
        """The series with its gaps' expectations, given the regression's effect."""
        filled = self.y.copy()
        if self.gaps.size:
            whitened = self.basis[: self.gaps.size] @ (self.y - effect)
            filled[self.gaps] -= _solve_lower(self.gap_root, whitened, trans="T")
        return filled

    def _extend(self, rows: Rows) -> None:
        weights = rows @ self.y
        self.score = self.score - weights @ rows
        self.squares -= weights @ weights
        self.left -= (_against_outliers(rows) ** 2).sum(axis=1)
        self.basis = np.vstack([self.basis, rows])


def _against_outliers(rows: Rows) -> Annotated[np.ndarray, "kind regressor time"]:
    """Each row's inner product with an outlier of each kind at each time."""
    lfilter = import_module("scipy.signal").lfilter
    backwards = rows[:, ::-1]
    sums = [backwards, np.cumsum(backwards, axis=1), lfilter([1.0], [1.0, -DECAY], backwards)]
    return np.array(sums)[..., ::-1]


def _solve_lower(root: np.ndarray, right: np.ndarray, trans: str = "N") -> np.ndarray:
    solve = import_module("scipy.linalg").solve_triangular
    return np.asarray(solve(root, right, trans=trans, lower=True, check_finite=False))
