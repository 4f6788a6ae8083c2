"""A fit's residuals, and what tests of them need to know of the fit."""

import numpy as np

from jaxts.inputs.panel import Panel
from jaxts.models import likelihood
from jaxts.results.state import FitState


def residual_panel(state: FitState, kind: str = "standardized") -> Panel:
    """A fit's residuals, as series with the data's labels."""
    values = state.apply(likelihood.residuals, timewise=True, kind=kind)
    return state.panel.without_exog().with_values(values)


def estimated_dynamics(state: FitState) -> np.ndarray:
    """How many AR, MA and memory coefficients each series' fit estimated."""
    dynamic = {name for model in state.models for block in model.blocks for name in block.names}
    return (state.free() & np.array([name in dynamic for name in state.names])).sum(
        axis=1, dtype=float
    )
