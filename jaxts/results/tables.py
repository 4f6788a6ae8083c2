"""A fit as tidy frames."""

from typing import Any

import numpy as np

from jaxts.estimation.status import FIRST_UNUSABLE, status_labels
from jaxts.inputs.labelling import tidy
from jaxts.results.inference import standard_errors
from jaxts.results.state import FitState


def by_series(state: FitState) -> Any:
    """The model, the status, the criteria, and each estimate beside its standard error."""
    estimates, present = state.estimates, state.present()
    columns = {
        "model": np.array([str(model) for model in state.models], object)[state.model_places],
        "status": status_labels(state.status).astype(object),
        "ok": state.status < FIRST_UNUSABLE,
        "nobs": estimates.nobs.astype(np.int64),
        "loglik": estimates.loglik,
    }
    for name in ("aic", "aicc", "bic"):
        columns[name] = state.criterion(name)
    if estimates.power is not None:
        columns["power"] = estimates.power
    values, errors = (
        np.where(present, x, np.nan) for x in (estimates.values, standard_errors(state))
    )
    for i, name in enumerate(state.names):
        # A regressor may be called anything, "status" included.
        name = f"{name}_coef" if name in columns else name
        columns |= {name: values[:, i], f"{name}_stderr": errors[:, i]}
    return tidy(state.panel, columns)


def by_parameter(state: FitState) -> Any:
    series, column = np.nonzero(state.present())
    columns = {
        "parameter": np.array(state.names, object)[column],
        "estimate": state.estimates.values[series, column],
        "stderr": standard_errors(state)[series, column],
    }
    return tidy(state.panel, columns, sizes=np.bincount(series))
