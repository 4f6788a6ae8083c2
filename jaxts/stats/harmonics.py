"""A season of any period, whole or not, as peaks in the periodogram at its harmonics.

The series is differenced, and each peak is measured against the ordinates beside it, so that
neither a trend nor autocorrelation passes for a season. These run on NumPy, for one series.
"""

import math
from collections.abc import Sequence
from importlib import import_module
from typing import NamedTuple

import numpy as np

# A pattern changes with time, so it is estimated from this many of the latest cycles.
_PATTERN_CYCLES = 6
# A peak is compared with about this many ordinates, or with all between it and the next peaks.
_NEIGHBOURS = 12
# Changes are cut off at this many times their median size.
_CLIP = 5.0
_MA = np.array([0, -0.4, -0.7, -0.9, -0.98])


class _Peaks(NamedTuple):
    """For each harmonic: its ordinate over the mean of those beside it, and their number."""

    harmonics: np.ndarray
    ratios: np.ndarray
    counts: np.ndarray


def robust_changes(y: np.ndarray, exog: np.ndarray | None = None) -> np.ndarray:
    """The changes of a series that ends in numbers, less any regression, with outliers cut off."""
    time, known = np.arange(y.size), np.isfinite(y)
    if exog is not None:
        known &= np.isfinite(exog).all(axis=1)
    if known.sum() < 3:
        return np.zeros(0)
    values = y[known] / (np.abs(y[known]).max() or 1)
    columns = [np.log(values) if values.min() > 0 and exog is None else values]
    columns += [] if exog is None else list(exog[known].T)
    changes, *others = (np.diff(np.interp(time, time[known], x)) for x in columns)
    if others and len(others) < changes.size // 2:
        design = np.column_stack([x / (np.abs(x).max() or 1) for x in others])
        changes = changes - design @ np.linalg.lstsq(design, changes, rcond=1e-9)[0]
    changes = changes - np.median(changes)
    sizes = np.abs(changes[np.abs(changes) > 1e-12])
    if not sizes.size:
        return np.zeros(0)
    changes = np.clip(changes, -_CLIP * np.median(sizes), _CLIP * np.median(sizes))
    return np.asarray(changes - changes.mean())


def season_log_pvalue(changes: np.ndarray, period: float, known: Sequence[float] = ()) -> float:
    """Of the hypothesis that there is no season of this period, beyond those `known`.

    It takes two cycles. Both one strong harmonic and many weak ones count.
    """
    peaks = _peaks(_less_seasons(changes, known), period, known)
    if not peaks.ratios.size:
        return 0.0
    # Under the hypothesis each ratio has an F distribution, which makes these exponential.
    surprises = peaks.counts * np.log1p(peaks.ratios / peaks.counts)
    strongest = math.log(surprises.size) - surprises.max()
    terms = np.arange(surprises.size)
    special, total = import_module("scipy.special"), surprises.sum()
    fisher = special.logsumexp(special.xlogy(terms, total) - special.gammaln(terms + 1)) - total
    return float(min(math.log(2) + min(strongest, fisher), 0))


def repetition(changes: np.ndarray, period: float, known: Sequence[float] = ()) -> float:
    """The correlation of the changes with those a period before."""
    changes, lag = _less_seasons(changes, known), round(period)
    now, before = changes[lag:], changes[:-lag]
    return float(now @ before / (math.sqrt((now @ now) * (before @ before)) or 1))


def harmonic_pattern(y: np.ndarray, period: float, times: np.ndarray) -> np.ndarray:
    """The season of a complete series at these times, with each harmonic shrunk by its noise."""
    cycles = min(int((y.size - 1) / period), _PATTERN_CYCLES)
    if cycles < 2 or not np.isfinite(y).all():
        return np.zeros(times.size)
    changes = np.diff(y)[-round(cycles * period) :]
    harmonics, ratios, _ = _peaks(changes / (np.abs(changes).max() or 1), period, ())
    # Neighbouring harmonics are shrunk alike, since one ratio alone is too noisy.
    ratios = np.convolve(np.pad(ratios, 1, "edge"), np.ones(3) / 3, "valid")
    turns = 2j * np.pi * harmonics / period
    waves = np.exp(-np.outer(turns, np.arange(y.size - changes.size, y.size)))
    amplitudes = waves @ (changes - changes.mean()) / changes.size / (1 - np.exp(-turns))
    amplitudes *= np.where(2 * harmonics == period, 1, 2) * (1 - 1 / np.maximum(ratios, 1))
    phases, places = np.unique(times % period, return_inverse=True)
    return np.asarray((amplitudes @ np.exp(np.outer(turns, phases))).real[places])


def _peaks(changes: np.ndarray, period: float, known: Sequence[float]) -> _Peaks:
    """Whole cycles put each harmonic on an ordinate. Those of `known` seasons are left out."""
    cycles = int((changes.size + 1) / period)
    size = round(cycles * period)
    power = np.abs(np.fft.rfft(changes[-size:], size)) ** 2
    ordinates = np.arange(power.size)
    usable = ordinates > 0
    for other in known:
        spacing = size / other
        nearest = np.round(ordinates / spacing) * spacing
        usable &= (np.abs(ordinates - nearest) > 0.75) | (nearest == 0)
    is_peak = ordinates % cycles == 0
    peaks, is_noise = ordinates[usable & is_peak], usable & ~is_peak
    if is_noise.any():
        power = _whitened(power, is_noise, size)
    reach = max(_NEIGHBOURS * cycles // (2 * max(cycles - 1, 1)), min(cycles // 2, 4 * _NEIGHBOURS))
    low, high = np.maximum(peaks - reach, 0), np.minimum(peaks + reach + 1, power.size)
    sums, counts = (np.append(0, np.cumsum(x)) for x in (power * is_noise, is_noise))
    sums, counts = sums[high] - sums[low], counts[high] - counts[low]
    noise = np.maximum(sums / np.maximum(counts, 1), 1e-14 * power.mean() + np.finfo(float).tiny)
    kept = counts > 0
    return _Peaks(peaks[kept] // cycles, (power[peaks] / noise)[kept], counts[kept])


def _whitened(power: np.ndarray, is_noise: np.ndarray, size: int) -> np.ndarray:
    """Over the likeliest MA(1) spectrum: differences of noise have a steep one near zero."""
    cosines = np.cos(2 * np.pi * np.arange(power.size) / size)
    spectra = 1 + _MA[:, None] ** 2 + 2 * _MA[:, None] * cosines
    noise = spectra[:, is_noise]
    whittle = (power[is_noise] / noise).mean(axis=1) * np.exp(np.log(noise).mean(axis=1))
    return np.asarray(power / spectra[whittle.argmin()])


def _less_seasons(changes: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """A strong season would leak into the ordinates of another."""
    for period in periods:
        phases = (np.arange(changes.size) % period).astype(int)
        changes = changes - (np.bincount(phases, changes) / np.bincount(phases))[phases]
    return changes
