"""What must hold of a saved fit, so that a bad file fails at `load` and not later."""

from typing import Any

import numpy as np

from jaxts.estimation.covariance import KINDS
from jaxts.estimation.status import FIRST_FAILURE, Status
from jaxts.execution.scheduling import check_limits
from jaxts.fitting.archives import JSON, Archive, Specs, between, require
from jaxts.fitting.saved_panels import read_panel_arrays
from jaxts.forecasting import calibration
from jaxts.inputs import generated
from jaxts.models.ets import ETS
from jaxts.models.gaussian import LinearGaussian
from jaxts.results.candidates import ORDER_NAMES, Verdict
from jaxts.results.state import FitState
from jaxts.stats import autoregression

_ARRAYS: Specs = {
    "values": ("f", "series names"),
    "cov": ("f", "series names names"),
    "cov_unit": ("f", "series names"),
    "dropped": ("b", "series names"),
    "error_scale": ("f", "series steps"),
    "candidate_orders": ("i", "candidates orders"),
    "candidate_verdict": ("i", "candidates"),
    **dict.fromkeys(("candidate_loglik", "candidate_score"), ("f", "candidates")),
    **dict.fromkeys(("loglik", "origin", "power", "error_freedom"), ("f", "series")),
    **dict.fromkeys(("status", "nobs", "choice", "candidate_sizes", "group"), ("i", "series")),
    "population_cov": ("f", "groups names names"),
    **dict.fromkeys(("population_values", "population_spread"), ("f", "groups names")),
    **dict.fromkeys(("population_loglik", "population_freedom"), ("f", "groups")),
    **dict.fromkeys(("population_nobs", "population_count", "population_status"), ("i", "groups")),
}
_ESTIMATORS = ("likelihood", "penalised likelihood", "joint likelihood", *autoregression.METHODS)


def read_arrays(archive: Archive, header: dict[str, JSON]) -> dict[str, np.ndarray]:
    """The fit's arrays, once their types and shapes are known to agree."""
    known = {"names": len(header["names"]), "orders": len(ORDER_NAMES)}
    sizes = archive.sizes({"widths": ("i", "series"), **_ARRAYS}, known)
    require(0 < sizes.get("steps", 1) <= calibration.MAX_STEPS, "error_scale has a wrong width")
    arrays = read_panel_arrays(archive, header)
    if "candidates" in sizes:
        counts, total = archive.read("candidate_sizes"), sizes["candidates"]
        is_whole = between(counts, 0, total) and counts.sum() == total
        require(is_whole, "candidate_sizes does not count the candidates")
    return arrays | archive.read_all(_ARRAYS)


def check_state(state: FitState) -> None:
    """Raise unless the header and the arrays' values agree."""
    _check_models(state)
    _check_estimates(state)
    _check_populations(state)


def _check_models(state: FitState) -> None:
    settings, names, regressors = state.settings, state.names, state.panel.regressors
    require(all(isinstance(x, str) for x in (*names, *settings.fixed)), "a name is not text")
    require(len(set(names)) == len(names), "two parameters have one name")
    require(state.choice is not None or len(state.models) == 1, "it has no choice of its models")
    require(between(state.model_places, 0, len(state.models) - 1), "a choice is of no model")
    require(np.unique(state.model_places).size == len(state.models), "a model has no series")
    require(len({type(x) for x in state.models}) == 1, "its models are of several kinds")
    for model, indices, columns in state.groups(share=False):
        require(model.for_regressors(regressors) == model, f"{model} reads other regressors")
        last = (*model.layout.with_coefficients(regressors), *model.layout.scale_names)
        in_order = names[len(names) - len(last) :] == last
        is_whole = state.choice is not None or columns.tolist() == list(range(len(names)))
        require(in_order and is_whole, f"its names are not those of {model}")
        require(settings.method in model.methods, f"{model} has no method {settings.method!r}")
        check_limits(model, settings.method, state.panel.take(indices))
    require(settings.estimator in _ESTIMATORS, f"its estimator is {settings.estimator!r}")
    require(settings.cov in (*KINDS, "classic", None), f"its covariance is {settings.cov!r}")
    power: Any = settings.power
    require(power in (None, "auto") or abs(power) <= 5, f"its Box-Cox power is {power!r}")
    flags = settings.carried, settings.outliers, state.appended
    require(all(isinstance(x, bool) for x in flags), "a flag is neither true nor false")
    has_outliers = generated.is_outlier(state.panel.terms).any()
    require(settings.outliers or not has_outliers, "it has outliers that were not searched for")
    is_gaussian = isinstance(state.models[0], LinearGaussian)
    require(is_gaussian or not settings.outliers, "its model can have no outliers")


def _check_estimates(state: FitState) -> None:
    panel, estimates = state.panel, state.estimates
    require(np.isin(estimates.status, list(Status)).all(), "a status is unknown")
    ok = estimates.status < FIRST_FAILURE
    values = estimates.values[ok]
    has_data = (panel.counts[ok] > 0).all() and not panel.faults[ok].any()
    require(has_data, "a series that was fitted has no data")
    is_finite = np.isfinite(values).all() and (values[:, state.models[0].layout.scale] >= 0).all()
    require(is_finite, "a series that was fitted has no usable estimates")
    require(between(estimates.nobs[ok], 0, panel.counts[ok]), "nobs is more than the data")
    has_powers = estimates.power is not None
    require(has_powers == (state.settings.power == "auto"), "its powers are not its transform's")
    for name, low, high in (("power", -5, 5), ("origin", 0, 1), ("error_scale", 0, np.inf)):
        array = getattr(estimates, name)
        require(array is None or between(array[ok], low, high), f"{name} is out of range")
    require((estimates.units[ok] > 0).all(), "cov_unit is not positive")
    freedom = estimates.error_freedom
    require((freedom is None) == (estimates.error_scale is None), "half its calibration is absent")
    require(freedom is None or (freedom > 0).all(), "error_freedom is not positive")
    if state.candidates is not None:
        require(np.isin(state.candidates.verdict, list(Verdict)).all(), "a verdict is unknown")
        if isinstance(state.models[0], ETS):
            require(
                between(state.candidates.orders[:, :3], 0, np.array([1, 2, 2])),
                "a candidate is no ETS model",
            )


def _check_populations(state: FitState) -> None:
    settings, populations, group = state.settings, state.populations, state.estimates.group
    named = settings.shared + settings.pooled + settings.fixed
    common = settings.shared + settings.pooled
    require(bool(common) == (settings.estimator == "joint likelihood"), "it shares nothing")
    require(set(common) <= set(state.names), "it shares a parameter that it lacks")
    require(not common or len(set(named)) == len(named), "a parameter has two roles")
    require(all(isinstance(x, str | int) for x in settings.groups), "a group's column has no name")
    require((populations is None) == (group is None), "half its population is absent")
    if populations is None or group is None:
        return
    require(common and state.choice is None, "it has a population of nothing")
    size = 1 if populations.labels is None else populations.labels.size
    require(size == populations.status.size > 0, "its groups are not those of its populations")
    require(between(group, -1, size - 1), "a series is in no group")
    require(np.isin(populations.status, list(Status)).all(), "a population's status is unknown")
    ok = populations.status < FIRST_FAILURE
    is_finite = np.isfinite(populations.values[ok] + populations.freedom[ok, None]).all()
    require(is_finite and (populations.spread[ok] >= 0).all(), "a population has no estimates")
