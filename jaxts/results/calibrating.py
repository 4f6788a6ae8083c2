"""Scaling a fit's intervals by its own errors from past origins."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from jaxts.arguments import whole_number
from jaxts.batching.chunks import split
from jaxts.batching.progress import Progress
from jaxts.estimation.status import FIRST_FAILURE
from jaxts.inputs import ragged
from jaxts.inputs.panel import Panel
from jaxts.results import refitting
from jaxts.results.failures import warn_of
from jaxts.results.idle import idle_parameters
from jaxts.results.replaying import Origins, replay
from jaxts.results.state import FitState
from jaxts.stats import calibration

MAX_ORIGINS = MAX_STEPS = 1_000
_LEAST_STEPS, _MOST_STEPS = 8, 48
_NUMBERS_A_BLOCK = 2**21
_GRID = ((np.arange(64) + 0.5) / 64).tolist()


def calibrate(
    state: FitState, steps: int | None, origins: int, refits: int, progress: bool | None
) -> FitState:
    if steps is None:
        steps = int(np.clip(2 * max(x.period for x in state.models), _LEAST_STEPS, _MOST_STEPS))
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
            scale[block], tested[block] = _scales(plain.take(block), steps, count, refits)
            bar.add(block.size)
    # An exact fit has no spread to scale.
    untested = (
        ~tested & (state.estimates.status < FIRST_FAILURE) & (state.estimates.values[:, -1] > 0)
    )
    if panel.single and untested[0]:
        raise ValueError(
            "Cannot calibrate: the model could be fitted at no past origin. The series has too "
            "few points, or it or a regressor varies only at its end."
        )
    reasons = ["with no past origin that could be fitted"] * int(untested.sum())
    warn_of(reasons, len(panel), "keep their own standard errors")
    freedom = calibration.degrees_of_freedom(panel.lengths, count)
    return replace(
        state, estimates=state.estimates._replace(error_scale=scale, error_freedom=freedom)
    )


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


def _scales(state: FitState, steps: int, count: int, refits: int) -> tuple[np.ndarray, np.ndarray]:
    """The factors by step, and whether any error went into them."""
    lengths = state.panel.lengths
    origins = Origins.of(lengths, count, refits)
    copies = _less_idle_regressors(state.take(origins.owners), origins.fitted_at.ravel())

    def refit(windows: Panel, places: np.ndarray) -> FitState:
        return refitting.refit(replace(copies.take(places), panel=windows), False, starts=1)

    errors, stderr = replay(copies.panel, origins, steps, refit)
    with np.errstate(invalid="ignore", divide="ignore"):
        scores = errors / stderr / _shock_size(state)[..., None]
    scales = calibration.error_scales(scores, lengths[:, None] - origins.stops, lengths)
    return scales, np.isfinite(scores).any(axis=(1, 2))


def _less_idle_regressors(state: FitState, stops: np.ndarray) -> FitState:
    """The fit without the regressors that are idle before each series' stop, or their effects.

    The fit's own forecasts know those effects, so they are no part of its errors.
    """
    panel, series = state.panel, np.arange(len(state.panel))
    idle = idle_parameters(replace(state, panel=panel.windows(series, 0 * series, stops)))
    if panel.exog is None or panel.exog_begins is None or not idle.any():
        return state
    values, dropped = state.estimates.values, state.estimates.dropped
    slopes = np.where(idle, values, 0)[:, -1 - len(panel.regressors) : -1]
    rest = panel.flat()
    for j in np.flatnonzero(slopes.any(axis=0)):
        column = ragged.gather(panel.exog[:, j], panel.exog_begins, panel.widths)
        rest = rest - np.repeat(slopes[:, j], panel.widths) * column
    estimates = state.estimates._replace(dropped=idle if dropped is None else idle | dropped)
    return replace(state, panel=panel.with_values(rest), estimates=estimates)


def _shock_size(state: FitState) -> np.ndarray:
    """(series, 1): the mean size of the model's shocks, over that of normal ones."""
    own = sum(np.abs(state.shock_quantile(probability)) for probability in _GRID)
    return np.asarray(own) / sum(abs(NormalDist().inv_cdf(probability)) for probability in _GRID)
