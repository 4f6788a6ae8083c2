"""Scaling intervals, and weighting models, by their errors from past origins.

The constants were set on the M3 competition's series, and on no others.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import Annotated

import numpy as np

from jaxts.annotations import Floats
from jaxts.arguments import whole_number
from jaxts.backend import follows_arguments, matmul, xp
from jaxts.estimation.status import FIRST_FAILURE
from jaxts.execution.padding import split
from jaxts.execution.progress import Progress
from jaxts.forecasting.past_origins import Origins, replay
from jaxts.inputs.panel import Panel
from jaxts.results.failures import warn_of
from jaxts.results.state import FitState
from jaxts.results.updating import collinear_parameters

# An origin's weight falls by a factor e over this share of the series.
_MEMORY = 0.15
# The bandwidth of the Gaussian kernel that smooths the errors over log horizons.
_BANDWIDTH = 0.35
# The model's own standard error counts as this many errors.
_PRIOR_ERRORS = 2.0
_TOLERANCE, _MIN_RATIO = 2.0, 0.01
_MIN_DF, _LENGTH_UNIT = 3.0, 30.0
# No series' bound on its scale is lower than this.
_MIN_BOUND = 10.0
MAX_ORIGINS = MAX_STEPS = 1_000
_MIN_DEFAULT_STEPS, _MAX_DEFAULT_STEPS = 8, 48
_NUMBERS_A_BLOCK = 2**21
_PROBABILITIES = ((np.arange(64) + 0.5) / 64).tolist()
#: Estimates the models of a fit again, on the data that it now holds.
Refit = Callable[[FitState], FitState]


def calibrate(
    state: FitState,
    refit: Refit,
    steps: int | None,
    origins: int,
    refits: int,
    progress: bool | None,
) -> FitState:
    """`Fit.calibrate`: the fit, with a scale by step and degrees of freedom for its intervals."""
    if steps is None:
        steps = int(
            np.clip(2 * max(x.period for x in state.models), _MIN_DEFAULT_STEPS, _MAX_DEFAULT_STEPS)
        )
    steps = whole_number("steps", steps, 1, MAX_STEPS)
    count = whole_number("origins", origins, 1, MAX_ORIGINS)
    refits = min(whole_number("refits", refits, 1), count)
    panel = state.panel
    if state.settings.estimator == "penalised likelihood":
        raise ValueError("calibrate has to refit, but a fit does not keep its penalty.")
    plain = _on_model_scale(state)
    size = max(_NUMBERS_A_BLOCK // (count * steps + refits * int(panel.lengths.max())), 1)
    scale, tested = np.empty((len(panel), steps)), np.empty(len(panel), bool)
    with Progress(len(panel), progress) as bar:
        for block in split(np.arange(len(panel)), size):
            scale[block], tested[block] = _scales(plain.take(block), refit, steps, count, refits)
            bar.add(block.size)
    # An exact fit has no spread to scale.
    untested = ~tested & (state.estimates.status < FIRST_FAILURE) & ~state.is_exact
    if panel.single and untested[0]:
        raise ValueError(
            "Cannot calibrate: the model could be fitted at no past origin. The series has too "
            "few points, or it or a regressor varies only at its end."
        )
    reasons = ["with no past origin that could be fitted"] * int(untested.sum())
    warn_of(reasons, len(panel), "keep their own standard errors")
    df = np.asarray(degrees_of_freedom(panel.lengths, count))
    return replace(state, estimates=state.estimates._replace(error_scale=scale, error_freedom=df))


@follows_arguments
def error_scales(
    scores: Annotated[Floats, "... origin step"],
    back: Annotated[Floats, "... origin"],
    length: Floats,
) -> Annotated[Floats, "... step"]:
    """The factors that standard errors need. They are 1 with no errors to go by.

    Args:
        scores: Errors over their standard errors, or NaN.
        back: How far before the series' end each origin is, in rising order.
        length: The series' length.
    """
    known = xp.isfinite(scores)
    ahead = xp.arange(1, scores.shape[-1] + 1)
    recency = xp.exp(-back / (_MEMORY * xp.maximum(length, 1)[..., None]))
    weights = xp.where(known, recency[..., None], 0)
    kernel = xp.exp(-((xp.log(ahead[:, None] / ahead) / _BANDWIDTH) ** 2) / 2)
    kernel = kernel / kernel.sum(axis=0)

    def smoothed(values: Floats | float) -> Floats:
        return matmul((weights * values).sum(axis=-2), kernel)

    # The mean absolute error resists outliers better than the RMSE, and for a normal is as good.
    sizes = math.sqrt(math.pi / 2) * xp.abs(xp.where(known, scores, 0))
    ratio = smoothed(sizes) / xp.maximum(smoothed(1), xp.finfo(scores.dtype).tiny)
    # Origins closer together than the horizon share their shocks, and so count for less.
    spacing = xp.diff(back, axis=-1, prepend=0)[..., None]
    effective_n = smoothed(xp.sqrt(xp.clip(spacing / ahead, 0, 1)))
    # The more surely the errors contradict the model's own spread, the less that counts.
    discrepancy = effective_n * xp.log(xp.maximum(ratio, _MIN_RATIO)) ** 2
    prior = _PRIOR_ERRORS / (1 + discrepancy / _TOLERANCE)
    scales = (prior + effective_n * ratio) / (prior + effective_n)
    # A jump after a calm spell can have any score. But the final fit has that jump in its own
    # variance, and no one of n residuals is larger than sqrt(n) of their deviations.
    return xp.minimum(scales, xp.maximum(xp.sqrt(length), _MIN_BOUND)[..., None])


@follows_arguments
def degrees_of_freedom(length: Floats, origins: int) -> Floats:
    """Of the Student's t for scaled errors. Short series and few origins leave heavy tails."""
    by_length = _MIN_DF + (length / _LENGTH_UNIT) ** 2
    return xp.minimum(by_length, _MIN_DF + origins)


@follows_arguments
def member_weights(
    errors: Annotated[Floats, "member series origin step"],
    usable: Annotated[Floats, "member series"],
    exponent: int = 2,
) -> Annotated[Floats, "member series"]:
    """Weights by the mean absolute error, to the power of minus `exponent`.

    Members are compared where all have an error that is not NaN. One with none gets the others'
    average. One that is not `usable` has no forecast, and gets no weight.
    """
    known = xp.isfinite(errors)
    tested = usable & known.any(axis=(2, 3))
    common = (known | ~tested[..., None, None]).all(axis=0)
    sizes = xp.where(known & common, xp.abs(errors), 0).sum(axis=(2, 3))
    least = xp.where(tested, sizes, xp.inf).min(axis=0)
    precisions = xp.where(tested, xp.where(sizes > least, least / sizes, 1) ** exponent, 0)
    average = xp.where(tested.any(axis=0), precisions.sum(axis=0) / tested.sum(axis=0), 1)
    weights = xp.where(usable, xp.where(tested, precisions, average), 0)
    return xp.where(usable, weights / weights.sum(axis=0), 0)


def _on_model_scale(state: FitState) -> FitState:
    """The fit as one of its transformed data, with no earlier calibration."""
    unwanted = dict.fromkeys(("cov", "origin", "power", "error_scale", "error_freedom"))
    return replace(
        state,
        panel=replace(state.modelled, labels=None, layout="list"),
        estimates=state.estimates._replace(**unwanted),  # type: ignore[arg-type]
        settings=state.settings._replace(cov=None, power=None),
        candidates=None,
    )


def _scales(
    state: FitState, refit: Refit, steps: int, count: int, refits: int
) -> tuple[Floats, np.ndarray]:
    """The factors by step, and whether any error went into them."""
    lengths = state.panel.lengths
    origins = Origins.of(lengths, count, refits)
    copies = _without_collinear_regressors(state.take(origins.owners), origins.fitted_at.ravel())

    def fit_windows(windows: Panel, places: np.ndarray) -> FitState:
        return refit(replace(copies.take(places), panel=windows))

    errors, stderr = replay(copies.panel, origins, steps, fit_windows)
    with np.errstate(invalid="ignore", divide="ignore"):
        scores = errors / stderr / _mean_absolute_shock(state)[..., None]
    scales = error_scales(scores, lengths[:, None] - origins.stops, lengths)
    return scales, np.isfinite(scores).any(axis=(1, 2))


def _without_collinear_regressors(state: FitState, stops: np.ndarray) -> FitState:
    """The fit without the regressors that are zero or collinear before each series' stop.

    Their effects are subtracted: the fit's own forecasts know them, so they are no errors.
    """
    panel, series = state.panel, np.arange(len(state.panel))
    redundant = collinear_parameters(replace(state, panel=panel.windows(series, 0 * series, stops)))
    if not redundant.any():
        return state
    values, dropped = state.estimates.values, state.estimates.dropped
    exog_coef = np.where(redundant, values, 0)[:, state.exog_columns]
    rest = panel.flat()
    places = state.models[0].layout.with_coefficients(range(len(panel.regressors)))
    for j in np.flatnonzero(exog_coef.any(axis=0)).tolist():
        rest = rest - np.repeat(exog_coef[:, j], panel.widths) * panel.regressor(places[j])
    estimates = state.estimates._replace(
        dropped=redundant if dropped is None else redundant | dropped
    )
    return replace(state, panel=panel.with_values(rest), estimates=estimates)


def _mean_absolute_shock(state: FitState) -> np.ndarray:
    """(series, 1): E|z| for the model's shocks z, over that for normal ones."""
    own = sum(np.abs(state.shock_quantile(probability)) for probability in _PROBABILITIES)
    return np.asarray(own) / sum(
        abs(NormalDist().inv_cdf(probability)) for probability in _PROBABILITIES
    )
