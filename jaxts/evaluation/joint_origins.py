"""A backtest's fits where series have parameters in common.

Origins count from each series' own end, so they can fall on different dates. Each date gets a fit
of all the series as they stood then, and so none learns of later values from another.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxts.arguments import whole_number
from jaxts.estimation.status import Status
from jaxts.fitting import pooled_fit
from jaxts.fitting.maximum_likelihood import fit
from jaxts.fitting.pooled_fit import CollinearError
from jaxts.inputs import ragged
from jaxts.inputs.panel import Panel
from jaxts.models.family import Family
from jaxts.results.merging import Part, merged
from jaxts.results.state import FitState
from jaxts.results.updating import collinear_parameters

_MAX_FITS = 50_000_000
_NEVER = np.iinfo(np.int64).min


def fit_by_date(
    model: Family,
    panel: Panel,
    training: Panel,
    owners: np.ndarray,
    stops: np.ndarray,
    window: int | None,
    options: Mapping[str, Any],
) -> FitState:
    """The fits of the `training` windows, which end at `stops` in their `owners`' series."""
    dates, every = panel.dates(), np.arange(len(panel))
    lasts = (ragged.offsets(panel.widths) + panel.leads)[owners] + stops - 1
    origins = np.where(stops > 0, dates[np.maximum(lasts, 0)], _NEVER)
    distinct = np.unique(origins)
    whole_number("series x distinct dates of origins", len(panel) * distinct.size, most=_MAX_FITS)
    series, parts = ragged.owners(panel.widths), []
    for date in distinct.tolist():
        seen = np.bincount(series[dates <= date], minlength=len(panel)) - panel.leads
        seen = np.clip(seen, 0, panel.lengths)
        begins = np.maximum(seen - (window or seen), 0)
        state = _fit_together(model, panel.windows(every, begins, seen), dict(options))
        rows = np.flatnonzero(origins == date)
        parts.append(Part(rows, state.take(owners[rows])))
    state = merged(training, parts, model.names(training.regressors))
    # The latest fit has the options as they were given, if any does.
    return replace(state, settings=parts[-1].state.settings, populations=None)


def _fit_together(model: Family, windows: Panel, options: dict[str, Any]) -> FitState:
    """The fit, without the regressors that are zero or collinear in these windows."""
    try:
        state = fit(model, windows, **options)._state
    except CollinearError as error:
        name = error.args[0]
        roles = pooled_fit.read_roles(options.get("shared"), options.get("pooled"))
        assert roles is not None
        if name not in windows.regressors or len(roles.shared + roles.pooled) == 1:
            raise
        options |= {
            role: [x for x in names if x != name] for role, names in roles._asdict().items()
        }
        options["fixed"] = {**(options.get("fixed") or {}), name: 0.0}
        state = _fit_together(model, windows, options)
        dropped = ~state.present() | (np.array(state.names) == name)
        return replace(state, estimates=state.estimates._replace(dropped=dropped))
    is_collinear = state.estimates.status == Status.COLLINEAR_REGRESSORS
    if not is_collinear.any():
        return state
    is_own = ~np.isin(state.names, state.settings.shared + state.settings.pooled)
    values = state.estimates.values.copy()
    for name, value in (options.get("fixed") or {}).items():
        values[:, state.names.index(name)] = value
    # Only the own regressors are to be judged, so the others count as held.
    alone = state.settings._replace(fixed=tuple(np.array(state.names)[~is_own | ~state.free()[0]]))
    dropped = collinear_parameters(replace(state, settings=alone)) & is_collinear[:, None]
    state = replace(state, estimates=state.estimates._replace(values=values, dropped=dropped))
    return pooled_fit.run(pooled_fit.job_of(state), options.get("executor"), progress=False)
