"""Plots of what a model implies, alone or over what the data show."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

import jax
import numpy as np

from jaxts.annotations import Data
from jaxts.arguments import checks_keywords
from jaxts.fitting.fit_result import Fit
from jaxts.fitting.inference import stationary_part
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions
from jaxts.plots import correlograms
from jaxts.plots.canvas import GUIDE, get_axes, of_series, one_fit, require_one, stems, too_many
from jaxts.results.implied import Implied, implied
from jaxts.stats import spectral
from jaxts.stats.statistic import residuals_or_data
from jaxts.stats.transforms import diff

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FREQUENCIES = np.linspace(0, np.pi, 1001)[1:]


@checks_keywords
def model_acf(
    fit: Fit | Implied,
    lags: int | None = None,
    *,
    y: Data | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a model's theoretical ACF over the sample's, with white-noise bands.

    Args:
        fit: A fit of one series, or an `Implied`. A fit's sample is its data after the
            transform, the regression and the differences.
        lags: The largest lag; by default as for `acf`.
        y: The series, for an `Implied`. It takes the model's differences.
        level: The bands' coverage.
        ax: The axes to draw on; by default a new figure's.

    Returns:
        The axes.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> fit = jt.fit(jt.ARIMA((1, 0, 1)), flow)
        >>> jt.plots.model_acf(fit, 10).get_title()
        'ACF of ARIMA(1,0,1) with mean'
    """
    properties, sample = _model_and_sample(fit, y, {})
    if sample is None:
        raise TypeError("An Implied holds no data: pass the series as y=.")
    ax = correlograms.acf(sample, lags, bands="white", level=level, ax=ax)
    points = ax.lines[-1]
    points.set_label("sample")
    x = np.asarray(points.get_xdata())
    ax.plot(x, np.asarray(properties.acf(x.size))[1:], ".-", color="C1", label="model")
    ax.set(title=f"ACF of {_model_name(properties)}")
    ax.set(ylabel=f"ACF{_of_differences(properties)}")
    ax.legend(fontsize="small")
    return ax


@checks_keywords
def spectrum(
    source: Data | Fit | Implied,
    *,
    y: Data | None = None,
    ax: "Axes | None" = None,
    **frame: Unpack[FrameOptions],
) -> "Axes":
    """Plot a series' periodogram, or a model's spectral density over it, on a log scale.

    Data with gaps have no periodogram, so their fit shows the density alone.

    Args:
        source: One series, or a fit or an `Implied` with its sample as for `model_acf`.
        y: The series, for an `Implied`.
        ax: The axes to draw on; by default a new figure's.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The axes.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> fit = jt.fit(jt.ARIMA((1, 0, 1)), flow)
        >>> jt.plots.spectrum(fit).get_title()
        'Spectrum of ARIMA(1,0,1) with mean'
    """
    properties: Implied | None = None
    sample: Panel | None
    if isinstance(source, Fit | Implied):
        properties, sample = _model_and_sample(source, y, frame)
        title = f"Spectrum of {_model_name(properties)}"
        if sample is not None and y is None and sample.gaps[0]:
            sample = None
    elif y is not None:
        raise TypeError("y= goes with a model. Pass one series alone.")
    else:
        sample = require_one(read(residuals_or_data(source), None, frame))
        title = f"Periodogram{of_series(sample)}"
    table = None if sample is None else spectral.periodogram(sample)
    if table is not None and not (table.power > 0).any():
        raise ValueError("The series is constant, so it has no spectrum.")
    ax = get_axes(ax)
    if table is not None:
        ax.plot(table.frequency, table.power, color="0.55", linewidth=0.8, label="periodogram")
    if properties is not None:
        ax.plot(_FREQUENCIES, properties.spectrum(_FREQUENCIES), color="C1", label="model")
        ax.legend(fontsize="small")
    ax.set(title=title, xlabel="frequency (radians a step)", xlim=(0, np.pi), yscale="log")
    ax.set(ylabel=f"spectral density{_of_differences(properties)}")
    ax.set_xticks(np.linspace(0, np.pi, 5), ["0", "π/4", "π/2", "3π/4", "π"])
    # A root on the unit circle takes the density to zero, which would flatten all the rest.
    heights = np.concatenate([line.get_ydata() for line in ax.lines[-2:]])
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-5 * np.median(heights)))
    return ax


@checks_keywords
def roots(fit: Fit | Implied, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the inverse AR and MA roots in the unit circle.

    Args:
        fit: A fit or an `Implied`. A batch's roots are overlaid.
        ax: The axes to draw on; by default a new figure's.

    Returns:
        The axes.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> fit = jt.fit(jt.ARIMA((1, 0, 1)), flow)
        >>> ax = jt.plots.roots(fit)
    """
    properties = _properties(fit)
    ax = get_axes(ax, size=(4.5, 4.5))
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
    ax.plot(circle.real, circle.imag, **GUIDE)
    ax.axhline(0, color="0.85", linewidth=GUIDE["linewidth"])
    ax.axvline(0, color="0.85", linewidth=GUIDE["linewidth"])
    for name, found, marker in (("AR", properties.ar_roots, "x"), ("MA", properties.ma_roots, "o")):
        found = np.ravel(found)
        inverse = 1 / found[np.isfinite(found)]
        if inverse.size:
            alpha = 1 if found.size < 200 else 0.2
            ax.plot(inverse.real, inverse.imag, marker, fillstyle="none", label=name, alpha=alpha)
            ax.legend(loc="upper right", fontsize="small")
    ax.set(title="Inverse roots", xlabel="real", ylabel="imaginary", aspect="equal")
    return ax


@checks_keywords
def impulse_response(fit: Fit | Implied, lags: int = 24, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the impulse response (psi weights): a unit shock's effect at each later time.

    Args:
        fit: A fit of one series, or an `Implied`.
        lags: The largest lag.
        ax: The axes to draw on; by default a new figure's.

    Returns:
        The axes.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> fit = jt.fit(jt.ARIMA((1, 0, 1)), flow)
        >>> ax = jt.plots.impulse_response(fit, 12)
    """
    properties = _of_one(fit)
    weights, ax = np.asarray(properties.psi(lags)), get_axes(ax)
    ax.set(title=f"Impulse response of {_model_name(properties)}")
    return stems(ax, np.arange(lags + 1), weights, "lag", "response to a unit shock")


def _properties(fit: Fit | Implied) -> Implied:
    return fit if isinstance(fit, Implied) else implied(fit)


def _of_one(fit: Fit | Implied) -> Implied:
    properties = _properties(fit)
    batch = np.shape(properties.mean)
    if not batch:
        return properties
    if math.prod(batch) != 1:
        raise too_many(math.prod(batch))
    model, params = properties._parts[0]
    first = (0,) * len(batch)
    return Implied.of(model, jax.tree.map(lambda leaf: np.asarray(leaf)[first], params))


def _model_and_sample(
    fit: Fit | Implied, y: Data | None, frame: FrameOptions
) -> tuple[Implied, Panel | None]:
    properties = _of_one(fit)
    if properties.variance == 0:
        raise ValueError("The model has no noise, so it has no ACF and no spectrum.")
    if not properties.stationary:
        raise ValueError("The model is not stationary, so it has no ACF and no spectrum.")
    if isinstance(fit, Implied):
        if y is None:
            return properties, None
        sample = replace(require_one(read(y, None, frame)), labels=None)
        for lag in properties._parts[0][0].differences.lags:
            sample = sample.with_values(diff(sample, lag))
        return properties, sample
    if y is not None:
        raise TypeError("A fit has its own data. For other data, pass fit.apply(y).")
    state = one_fit(fit)._state
    values = state.apply(stationary_part, timewise=True)
    return properties, replace(state.panel.without_exog().with_values(values), labels=None)


def _model_name(properties: Implied) -> str:
    return str(properties._parts[0][0])


def _of_differences(properties: Implied | None) -> str:
    is_differenced = properties is not None and properties._parts[0][0].differences.lags
    return " of the differences" if is_differenced else ""
