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
from jaxts.fitting.pooled_fit import CollinearError, with_levels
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
    series, names, parts = ragged.owners(panel.widths), model.names(panel.regressors), []
    for date in distinct.tolist():
        seen = np.bincount(series[dates <= date], minlength=len(panel)) - panel.leads
        seen = np.clip(seen, 0, panel.lengths)
        begins = np.maximum(seen - (window or seen), 0)
        windows = panel.windows(every, begins, seen)
        state = merged(windows, _fit_together(model, windows, every, dict(options)), names)
        rows = np.flatnonzero(origins == date)
        parts.append(Part(rows, state.take(owners[rows])))
    state = merged(training, parts, names)
    # The latest fit has the options as they were given, if any does.
    return replace(state, settings=parts[-1].state.settings, populations=None)


def _fit_together(
    model: Family, windows: Panel, rows: np.ndarray, options: dict[str, Any]
) -> list[Part]:
    """Fits of those windows, without the regressors that are zero or collinear in them."""
    own = {x: _of_rows(options.get(x), rows) for x in ("fixed", "init", "groups")}
    try:
        state = fit(model, windows.take(rows), **options | own)._state
    except CollinearError as error:
        name, names = error.args[0], model.names(windows.regressors)
        if name not in windows.regressors:
            raise
        roles = pooled_fit.read_roles(options.get("shared"), options.get("pooled"))
        assert roles is not None
        rest = {
            x: [y for y in with_levels(given, names) if y != name]
            for x, given in roles._asdict().items()
        }
        rest["fixed"] = {**(options.get("fixed") or {}), name: 0.0}  # type: ignore[assignment]
        options = options | rest | ({} if rest["shared"] or rest["pooled"] else {"groups": None})
        return [_without(part, name) for part in _fit_together(model, windows, rows, options)]
    if state.populations is None or state.estimates.group is None:
        return [Part(rows, state)]
    group, failed = state.estimates.group, state.populations.status == Status.COLLINEAR_REGRESSORS
    parts = [Part(rows, _without_own_collinear(state, own["fixed"], options.get("executor")))]
    for place in np.flatnonzero(failed).tolist():
        parts += _fit_together(model, windows, rows[group == place], options)
    return parts


def _without_own_collinear(state: FitState, fixed: Any, executor: Any) -> FitState:
    is_collinear = state.estimates.status == Status.COLLINEAR_REGRESSORS
    if not is_collinear.any():
        return state
    settings, values = state.settings, state.estimates.values.copy()
    for name, value in (fixed or {}).items():
        values[:, state.names.index(name)] = value
    # Only the own regressors are to be judged, so the others count as held.
    alone = settings._replace(fixed=settings.fixed + settings.shared + settings.pooled)
    dropped = collinear_parameters(replace(state, settings=alone)) & is_collinear[:, None]
    status = np.where(is_collinear, 0, state.estimates.status)
    estimates = state.estimates._replace(values=values, dropped=dropped, status=status)
    return pooled_fit.run(pooled_fit.job_of(replace(state, estimates=estimates)), executor, False)


def _without(part: Part, name: str) -> Part:
    state = part.state
    dropped = ~state.present() | (np.array(state.names) == name)
    return part._replace(state=replace(state, estimates=state.estimates._replace(dropped=dropped)))


def _of_rows(option: Any, rows: np.ndarray) -> Any:
    """An option that may have a value for each series, for some of those."""
    if isinstance(option, Mapping):
        return {name: _of_rows(value, rows) for name, value in option.items()}
    return option if hasattr(option, "_fields") or not np.ndim(option) else np.asarray(option)[rows]
