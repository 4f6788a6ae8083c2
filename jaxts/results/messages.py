"""A series' status in words. Each sentence is said only of a fit that it is true of."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxts.backend import on_numpy
from jaxts.estimation.status import Status
from jaxts.models.base import Model
from jaxts.models.blocks import Block, Polynomial
from jaxts.results.state import FitState
from jaxts.stats import autoregression

# Fewer exact repeats than this may be no more than rounding.
_MANY_REPEATS = 10


def message(state: FitState, index: int) -> str:
    """What the status means, and what to do about it."""
    status = Status(state.status[index])
    meaning = status.meaning
    if status == Status.CONVERGED and state.settings.estimator in autoregression.METHODS:
        meaning = "The estimates were computed directly, with no search."
    return " ".join(filter(None, [meaning, *advice(state, index), remark(state, index)]))


def advice(state: FitState, index: int) -> list[str]:
    """What this series' estimates, data and settings add to its status's meaning."""
    status = state.status[index]
    if status == Status.BOUNDARY:
        model, values = _own(state, index)
        names = [name for _, names in _at_edge(state, index) for name in names]
        with on_numpy():
            return model.advice(model.unflatten(values), names)
    if status in (Status.EXPLOSIVE, Status.VANISHING_VARIANCE):
        return list(_repeats(state, index))
    if status == Status.UNOBSERVED_SEASON:
        return [Status(state.estimates.status[index]).meaning]
    if status == Status.NO_LIKELIHOOD and state.settings.carried:
        return ["If the fit was exact, new values that depart from it need a new fit."]
    return []


def remark(state: FitState, index: int) -> str:
    """What the model says of its estimates, whatever their status."""
    if not np.isfinite(state.estimates.loglik[index]):
        return ""
    model, values = _own(state, index)
    return model.remark(model.unflatten(values))


def boundary_reason(state: FitState) -> str:
    """For one series: which estimates have no standard error, why, and what still holds."""
    names, causes = [], {}
    for block, own in _at_edge(state, 0):
        names += own
        if isinstance(block, Polynomial):
            causes["an MA root" if block.sign > 0 else "an AR root"] = "the unit circle"
        else:
            causes |= dict.fromkeys(own, "the end of its range")
    if not causes:
        # No block is at its edge, so it is the scale that has vanished.
        scale_name = state.models[0].scale_name
        names, causes = [scale_name], {scale_name: "zero"}
    if state.estimates.cov is not None:
        lacking = state.free()[0] & np.isnan(state.estimates.cov[0].diagonal())
        names = [name for name, flagged in zip(state.names, lacking, strict=True) if flagged]
    why = " and ".join(f"{what} is at or near {edge}" for what, edge in causes.items())
    is_maximum = state.settings.estimator == "likelihood" and not state.settings.carried
    holds = "Forecasts, AIC and profile intervals" if is_maximum else "Forecasts"
    return (
        f"No stderr for {', '.join(names)}: {why}, a boundary where estimates are not normal. "
        f"{holds} still hold."
    )


def _own(state: FitState, index: int) -> tuple[Model, Any]:
    model = state.models[0 if state.choice is None else state.choice[index]]
    return model, state.estimates.values[index, state.columns(model)]


def _at_edge(state: FitState, index: int) -> Iterator[tuple[Block, list[str]]]:
    """Each block that has estimates on the boundary, and their names."""
    model, values = _own(state, index)
    for block, where in model.block_slices():
        with on_numpy():
            flags = block.on_boundary(values[where], state.estimates.nobs[index])
        pairs = zip(block.names, np.broadcast_to(flags, block.size), strict=True)
        if names := [x for x, flagged in pairs if flagged and x not in state.settings.fixed]:
            yield block, names


def _repeats(state: FitState, index: int) -> Iterator[str]:
    model, _ = _own(state, index)
    count = np.count_nonzero(np.diff(state.panel.series(index)) == 0)
    if model.variance_changes and count >= _MANY_REPEATS:
        yield (
            f"{count:,} values equal the one before, and a variance of zero would fit those "
            "perfectly. If they mark times with no trade or no reading, set them to NaN."
        )
