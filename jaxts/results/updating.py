"""Adding observations to a fit without changing its estimates."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxts.batching.scheduling import check_limits
from jaxts.estimation.status import FIRST_FAILURE, Status
from jaxts.inputs import ragged
from jaxts.inputs.extending import extend
from jaxts.models import likelihood
from jaxts.results.failures import explain, screen, warn_of
from jaxts.results.residuals import residual_panel
from jaxts.results.state import FitState


def append(state: FitState, y: Any, exog: Any) -> FitState:
    old = state.panel
    kept = old.widths if state.appended else old.leads + old.lengths
    new = replace(state, panel=extend(old, kept, y, exog), appended=True)
    panel, before = new.panel, state.estimates
    for model in new.models:
        check_limits(model, new.settings.method, panel)
    faults = screen(panel, 1)
    if new.settings.power is not None:
        faults[ragged.owners(panel.widths)[panel.flat() <= 0]] = Status.NOT_POSITIVE
    if new.settings.method == "conditional":
        faults[panel.gaps] = Status.HAS_GAPS
    errors, series = residual_panel(new, "raw"), ragged.owners(panel.widths)
    exact = before.values[:, -1] == 0
    strays = np.abs(errors.values) > 1e-9 * np.abs(new.modelled.flat()) + 1e-12
    faults[np.intersect1d(series[strays], np.flatnonzero(exact & (faults == 0)))] = (
        Status.NO_LIKELIHOOD
    )
    broken = (faults > 0) & (before.status < FIRST_FAILURE)
    if panel.single and broken[0]:
        if faults[0] == Status.NO_LIKELIHOOD:
            raise ValueError("The fit was exact, and the new values depart from it. Fit again.")
        raise ValueError(explain(panel, 0, Status(faults[0])))
    warn_of((Status(fault).label for fault in faults[broken]), len(panel), "failed")
    estimates = before._replace(
        values=np.where(broken[:, None], np.nan, before.values),
        loglik=np.where(broken | exact, np.nan, new.apply(likelihood.loglik)),
        nobs=np.where(broken, 0, errors.counts),
        status=np.where(broken, faults, before.status),
    )
    return replace(new, estimates=estimates)
