"""A fit's residuals, and what tests of them need to know of the fit."""

from typing import Any

import numpy as np

from jaxts.inputs.panel import Panel
from jaxts.models import likelihood
from jaxts.results import evaluation
from jaxts.results.hypothesis_tests import TestResult
from jaxts.results.state import FitState


def residual_panel(state: FitState, kind: str = "standardized") -> Panel:
    """A fit's residuals, as series with the data's labels."""
    values = state.apply(likelihood.residuals, timewise=True, kind=kind)
    return state.panel.without_exog().with_values(values)


def estimated_dynamics(state: FitState) -> np.ndarray:
    """How many AR, MA and memory coefficients each series' fit estimated."""
    dynamic = {name for x in state.models for b in x.blocks if b.in_mean for name in b.names}
    return (state.free() & np.array([name in dynamic for name in state.names])).sum(
        axis=1, dtype=float
    )


def residual_portmanteau(state: FitState, lags: Any, ljung: bool, ddof: int = 0) -> TestResult:
    """The test of a fit's residuals, less a degree of freedom for each ARMA estimate."""
    fitted = estimated_dynamics(state) + ddof
    lags = evaluation.portmanteau_lags(lags, fitted, max(model.period for model in state.models))
    test = evaluation.portmanteau(lags, ljung).on_panel(residual_panel(state), fitted)
    return evaluation.portmanteau_result(test, state.panel, lags, ljung)
