"""The periodogram, and the GPH and local Whittle estimates of long memory."""

import math
from collections.abc import Callable
from typing import NamedTuple, Unpack

import numpy as np
from jax import Array

from jaxts.annotations import PerSeries, Scalar, Series
from jaxts.arguments import checks_keywords
from jaxts.backend import lax, xp
from jaxts.filters.linalg import dot
from jaxts.inputs import ragged
from jaxts.inputs.labelling import Axis
from jaxts.inputs.tables import FrameOptions
from jaxts.results.records import Record, Tabular, record, static
from jaxts.stats.missing import centre, safe_unit, to_front
from jaxts.stats.statistic import DataOrFit, Needs, Outcome, Statistic, compute, in_squared_units


@record
class Periodogram(Tabular):
    """Ordinates at the Fourier frequencies in (0, pi], in radians. Shorter series end in NaN."""

    frequency: PerSeries
    power: PerSeries

    def _axis(self) -> Axis:
        return self._numbered("harmonic", 1)


@record
class MemoryEstimate(Record):
    """A semiparametric estimate of the fractional order.

    Attributes:
        d: The estimate.
        stderr: Its asymptotic standard error.
        frequencies: How many Fourier frequencies it rests on.
        method: What was run.
    """

    d: PerSeries
    stderr: PerSeries
    frequencies: PerSeries
    method: str = static()

    def _title(self) -> str:
        return f"{self.method} estimate of d"


@checks_keywords
def periodogram(y: DataOrFit, **frame: Unpack[FrameOptions]) -> Periodogram:
    """The periodogram: |sum of y[t] exp(-i w t)|² / (2 pi n), on the scale of `Implied.spectrum`.

    Args:
        y: The data, with no gaps, or a fit or a regression for its residuals.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `power` at each Fourier `frequency` w in (0, pi], in radians. Each is (n // 2,), or
        (series, n // 2), where shorter series end in NaN.

    Examples:
        >>> import numpy as np
        >>> import jaxts as jt
        >>> table = jt.periodogram(jt.datasets.sunspots()["sunspots"])
        >>> print(f"{2 * np.pi / table.frequency[table.power.argmax()]:.1f} years")
        11.0 years
    """
    statistic = Statistic(_periodogram, "the periodogram", Needs(2, constant=True), timewise=True)
    (power, frequency), panel = compute(statistic, y, frame)
    if panel is None:
        return Periodogram(*(x[..., : x.shape[-1] // 2] for x in (frequency, power)))
    halves = panel.lengths // 2
    table = np.full((2, len(panel), halves.max()), np.nan)
    places = ragged.ranges(ragged.offsets(panel.widths) + panel.leads, halves)
    table[:, ragged.owners(halves), ragged.ranks(halves)] = frequency[places], power[places]
    return Periodogram(*(table[:, 0] if panel.single else table), _panel=panel)


@checks_keywords
def gph(y: DataOrFit, exponent: float = 0.5, **frame: Unpack[FrameOptions]) -> MemoryEstimate:
    """Geweke and Porter-Hudak's (GPH) estimate of the fractional order d.

    It regresses the log periodogram on -2 log(2 sin(w / 2)) at the lowest frequencies w.

    Args:
        y: The data, with no gaps, or a fit or a regression for its residuals.
        exponent: Between 0 and 1. The lowest n^exponent Fourier frequencies are used.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        `d`, its asymptotic `stderr` and the number of `frequencies`, for each series.

    Examples:
        >>> import jaxts as jt
        >>> estimate = jt.gph(jt.datasets.nile()["volume"])
        >>> print(f"{estimate.d:.2f} ({estimate.stderr:.2f})")
        0.39 (0.29)
    """
    return _memory(_gph, "Log-periodogram (GPH)", y, exponent, frame)


@checks_keywords
def local_whittle(
    y: DataOrFit, exponent: float = 0.65, **frame: Unpack[FrameOptions]
) -> MemoryEstimate:
    """Robinson's local Whittle estimate of the fractional order d.

    It minimises log mean(w^2d I) - 2 d mean(log w), for the periodogram I at the lowest
    frequencies w. Its standard error holds for d between -0.5 and 0.75. Above that,
    difference first.

    Args:
        y: The data, with no gaps, or a fit or a regression for its residuals.
        exponent: Between 0 and 1. The lowest n^exponent Fourier frequencies are used.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        `d`, its asymptotic `stderr` and the number of `frequencies`, for each series.

    Examples:
        >>> import jaxts as jt
        >>> estimate = jt.local_whittle(jt.datasets.nile()["volume"])
        >>> print(f"{estimate.d:.2f} ({estimate.stderr:.2f})")
        0.40 (0.11)
    """
    return _memory(_local_whittle, "Local Whittle", y, exponent, frame)


def _memory(
    function: Callable[[Series, float], tuple[Scalar, Scalar, Scalar]],
    name: str,
    y: DataOrFit,
    exponent: float,
    frame: FrameOptions,
) -> MemoryEstimate:
    if not 0 < exponent < 1:
        raise ValueError(f"exponent must be between 0 and 1, but is {exponent}.")
    cause = "that exponent leaves fewer than two frequencies, or one of them has no power"
    statistic = Statistic(
        function, f"the {name} estimate", Needs(8), {"exponent": float(exponent)}, undefined=cause
    )
    (d, stderr, frequencies), panel = compute(statistic, y, frame)
    return MemoryEstimate(d, stderr, frequencies, name, _panel=panel)


class _Spectrum(NamedTuple):
    """Entry j is for the frequency 2 pi (j + 1) / n. Those past pi are NaN."""

    power: Array
    frequency: Array


def _periodogram(y: Series) -> Outcome:
    """|sum of y[t] exp(-i w t)|^2 / (2 pi n), which estimates the spectral density."""
    unit = safe_unit(y)
    power, frequency = _ordinates(y / unit)
    outcome = in_squared_units(power, unit)
    return outcome._replace(value=_Spectrum(outcome.value, frequency))


def _ordinates(y: Series) -> _Spectrum:
    """Padding hides n from the FFT, so this is Bluestein's convolution."""
    deviations, count = centre(to_front(y))
    time = xp.arange(y.size, dtype=xp.int32)
    squares = _square_modulo(time, 2 * count.astype(xp.int32)).astype(y.dtype)
    chirp = xp.exp(-1j * math.pi * squares / count)
    size = 1 << (2 * y.size).bit_length()
    middle = xp.zeros(size - 2 * y.size + 1, chirp.dtype)
    kernel = xp.concatenate([chirp, middle, chirp[:0:-1]]).conj()
    sums = xp.fft.ifft(xp.fft.fft(deviations * chirp, size) * xp.fft.fft(kernel))[1 : y.size + 1]
    power, index = (sums.real**2 + sums.imag**2) / (2 * math.pi * count), time.astype(y.dtype) + 1
    inside = 2 * index <= count
    return _Spectrum(*(xp.where(inside, x, xp.nan) for x in (power, 2 * math.pi * index / count)))


def _gph(y: Series, exponent: float) -> tuple[Scalar, Scalar, Scalar]:
    """(d, stderr, frequencies), by regressing the log periodogram on -2 log(2 sin(w / 2))."""
    power, frequency, used = _lowest_ordinates(y, exponent)
    x, _ = centre(xp.where(used, -2 * xp.log(2 * xp.sin(frequency / 2)), xp.nan))
    return dot(x, xp.log(power)) / dot(x, x), math.pi * lax.rsqrt(6 * dot(x, x)), used.sum()


def _local_whittle(y: Series, exponent: float) -> tuple[Scalar, Scalar, Scalar]:
    """(d, stderr, frequencies), by minimising log mean(w^2d I) - 2 d mean(log w)."""
    power, frequency, used = _lowest_ordinates(y, exponent)
    x, count = centre(xp.where(used, xp.log(frequency), xp.nan))

    def gradient(d: Array) -> Array:
        logs = xp.where(used, 2 * d * x + xp.log(power), -xp.inf)
        weights = xp.exp(logs - lax.stop_gradient(logs.max()))
        return dot(x, weights) / weights.sum()

    def bisect(function: Callable[[Array], Array], d: Array) -> Array:
        # The objective is convex, so its gradient has one zero.
        def halve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            d, step = state
            return (d - xp.sign(function(d)) * step, step / 2), None

        return lax.scan(halve, (d, d + 4), length=56)[0][0]

    zero = xp.zeros((), y.dtype)
    d = lax.custom_root(gradient, zero, bisect, lambda linear, value: value / linear(zero + 1))
    return xp.where(count > 1, d, xp.nan), 0.5 * lax.rsqrt(count), used.sum()


def _lowest_ordinates(y: Series, exponent: float) -> tuple[Array, Array, Array]:
    """The first n^exponent ordinates, with ones after them, and which they are."""
    most = min(y.size, int(y.size**exponent) + 1)
    power, frequency = (x[:most] for x in _ordinates(y / safe_unit(y)))
    used = (xp.arange(1, most + 1) <= centre(y)[1] ** exponent + 1e-6) & ~xp.isnan(power)
    return xp.where(used, power, 1), xp.where(used, frequency, 1), used


def _square_modulo(k: Array, modulus: Array) -> Array:
    """k^2 mod `modulus` within int32, five bits at a time."""
    k, result = k % modulus, xp.zeros_like(k)
    for shift in range(20, -1, -5):
        result = (32 * result + (k >> shift & 31) * k) % modulus
    return result
