"""What a fit shows at a prompt, and in `Fit.summary`."""

from collections import Counter
from typing import Any

import numpy as np

from jaxts.backend import on_numpy
from jaxts.estimation.status import FIRST_FAILURE, Status
from jaxts.models.blocks import Polynomial
from jaxts.results import evaluation
from jaxts.results.coefficient_tables import coefficient_grid
from jaxts.results.implied import Implied
from jaxts.results.inference import coefficients_of, constant_stderr, explained, is_centred
from jaxts.results.residuals import estimated_dynamics
from jaxts.results.state import FitState
from jaxts.results.timelines import timeline
from jaxts.results.views import MOST_LISTED, Grid, Line, Summary, probability, quantile_grid
from jaxts.stats.portmanteau import USUAL_LAGS

_TREND_TERMS = {"c": "mean", "t": "drift t", "q": "drift t^2/2"}


def message(state: FitState, index: int) -> str:
    """One series' status in words, with what to do about it."""
    status = Status(state.estimates.status[index])
    model = state.models[state.model_places[index]]
    advice = model.boundary_advice if status == Status.BOUNDARY else ""
    return " ".join(filter(None, [status.meaning, advice, _remark(state, index)]))


def _remark(state: FitState, index: int) -> str:
    model = state.models[state.model_places[index]]
    if not np.isfinite(state.estimates.loglik[index]):
        return ""
    return model.remark(model.unflatten(state.estimates.values[index, state.columns(model)]))


def brief(state: FitState) -> Summary:
    """The estimates and their standard errors, with no pass over the data."""
    if not state.panel.single:
        return of_batch(state)
    if state.estimates.status[0] >= FIRST_FAILURE:
        return Summary.of(_named_title(state), *_verdict(state))
    header, rows = _coefficients(state)
    grid = Grid(header[:3], [row[:3] for row in rows])
    return Summary.of(_named_title(state), grid, *_verdict(state, _likelihood(state)))


def of_one(state: FitState) -> Summary:
    status = Status(state.estimates.status[0])
    title, verdict = _named_title(state), _verdict(state)
    if not status.ok:
        return Summary.of(title, timeline(state.panel), *verdict)
    tables = [_coefficients(state)]
    if np.isfinite(state.estimates.loglik[0]):
        # One pass over the data serves both tables.
        r2, adjusted, errors = explained(state, keep_errors=True)
        tables += [_measures(state, r2[0], adjusted[0]), _residual_checks(state, errors)]
    return Summary.of(title, _equation(state), timeline(state.panel), *tables, *verdict)


def of_batch(state: FitState) -> Summary:
    status, total = state.estimates.status, len(state.panel)
    if total <= MOST_LISTED:
        return _of_small_batch(state)
    statuses = [
        [Status(code).label, count] for code, count in enumerate(np.bincount(status)) if count
    ]
    values = np.where(state.present(), state.estimates.values, np.nan)
    columns = dict(zip(state.names, values.T, strict=True)) | {"loglik": state.estimates.loglik}
    if state.estimates.power is not None:
        columns["Box-Cox power"] = state.estimates.power
    failed = np.flatnonzero(status >= FIRST_FAILURE)
    failures = [[state.panel.ids[i], Status(status[i]).label] for i in failed[:MOST_LISTED]]
    if failed.size > MOST_LISTED:
        failures.append([f"and {failed.size - MOST_LISTED:,} more", ""])
    models: str | Grid = _equation(state)
    if state.choice is not None:
        commonest = Counter(state.choice[status < FIRST_FAILURE].tolist()).most_common(MOST_LISTED)
        models = Grid(
            ["commonest models", "series"], [[str(state.models[i]), n] for i, n in commonest]
        )
    return Summary.of(
        f"{total:,} series: {_title(state)}",
        models,
        timeline(state.panel),
        Grid(["status", "series"], statuses),
        quantile_grid(columns),
        Grid(["failed series", "status"], failures),
    )


def _of_small_batch(state: FitState) -> Summary:
    blocks: list[str | Grid] = [_equation(state) if state.choice is None else ""]
    for index in range(len(state.panel)):
        one = state.take(np.array([index]), single=True)
        model = "" if state.choice is None else f" {one.models[0]}."
        blocks.append(f"Series {state.panel.name(index)}:{model} {timeline(one.panel)}")
        if one.estimates.status[0] < FIRST_FAILURE:
            blocks.append(_coefficients(one))
        blocks += _verdict(one, _likelihood(one))
    return Summary.of(f"{len(state.panel)} series: {_title(state)}", *blocks)


def _verdict(state: FitState, measures: str = "") -> list[str]:
    status = Status(state.estimates.status[0])
    opening = f"Status: {status.label}.{measures}"
    if status == Status.CONVERGED:
        return [opening, _remark(state, 0)]
    if status == Status.BOUNDARY:
        advice = f"{opening} {state.models[0].boundary_advice}"
        return [Line(_boundary_reason(state)), advice, _remark(state, 0)]
    return [f"{opening} {message(state, 0)}"]


def _boundary_reason(state: FitState) -> str:
    """Which estimates have no standard error, why, and what still holds."""
    model, free = state.models[0], state.free()[0]
    values, nobs = state.estimates.values[0], state.estimates.nobs[0]
    names, causes = [], {}
    for block, where in model.block_slices():
        with on_numpy():
            at_edge = free[where] & block.on_boundary(values[where], nobs)
        own = [name for name, flagged in zip(block.names, at_edge, strict=True) if flagged]
        names += own
        if own and isinstance(block, Polynomial):
            causes["an MA root" if block.sign > 0 else "an AR root"] = "the unit circle"
        else:
            causes |= dict.fromkeys(own, "the end of its range")
    if not causes:
        # No block is at its edge, so it is the scale that has vanished.
        names, causes = [model.scale_name], {model.scale_name: "zero"}
    if state.estimates.cov is not None:
        lacking = free & np.isnan(state.estimates.cov[0].diagonal())
        names = [name for name, flagged in zip(state.names, lacking, strict=True) if flagged]
    why = " and ".join(f"{what} is at or near {edge}" for what, edge in causes.items())
    return (
        f"No stderr for {', '.join(names)}: {why}, a boundary where estimates are not normal. "
        "Forecasts, AIC and profile intervals still hold."
    )


def _likelihood(state: FitState) -> str:
    loglik, nobs = state.estimates.loglik[0], state.estimates.nobs[0]
    if not np.isfinite(loglik):
        return ""
    aic = state.criterion("aic")[0]
    return f" Log-likelihood {loglik:.2f}, AIC {aic:.2f}, nobs {nobs:,}."


def _named_title(state: FitState) -> str:
    name = state.panel.labels and state.panel.labels.value_name
    return f"{name}: {_title(state)}" if name else _title(state)


def _title(state: FitState) -> str:
    settings, estimator = state.settings, state.settings.estimator
    models = str(state.models[0]) if state.choice is None else f"{len(state.models):,} models"
    if state.panel.single and state.estimates.power is not None:
        models += f", Box-Cox power {state.powers[0]:g}"
    if state.estimates.error_scale is not None:
        models += ", calibrated"
    if estimator.endswith("likelihood"):
        estimator = f"{settings.method} {estimator}"
    return f"{models}, by {estimator}{' on other data' if settings.carried else ''}"


def _equation(state: FitState) -> str:
    model, left = state.models[0], _left_side(state)
    terms = [text for term, text in _TREND_TERMS.items() if term in model.trend]
    if state.panel.regressors:
        terms.append(f"x'{model.regression_field}")
    return f"{left} = {' + '.join([*terms, 'u'])},  {model.equation()}"


def _left_side(state: FitState) -> str:
    if state.transform is None:
        return "y"
    power, origin, _ = state.transform
    if np.ndim(power):
        return "(y^power - 1) / power"
    if power == 0:
        return "log y"
    if np.any(origin):
        return f"(y^{power:g} - 1) / {power:g}"
    return "y" if power == 1 else f"y^{power:g} / {power:g}"


def _coefficients(state: FitState) -> Grid:
    """The estimates, and the equation's intercept where that is not one of them."""
    found, model = coefficients_of(state), state.models[0]
    grid = coefficient_grid(found)
    if not model.level_name or (not model.polynomials(-1) and model.level_weight == 1):
        return grid
    stderr = constant_stderr(state)
    intercept = found._replace(
        names=("(constant)",),
        values=np.atleast_1d(Implied.of_fit(state).constant),
        cov=stderr[:, None] ** 2,
        held=stderr == 0,
        scale_last=False,
    )
    return Grid(grid.header, [*grid.rows, *coefficient_grid(intercept).rows])


def _measures(state: FitState, r2: float, adjusted: float) -> Grid:
    loglik, nobs = state.estimates.loglik[0], state.estimates.nobs[0]
    scores = [f"{state.criterion(name)[0]:.2f}" for name in ("aic", "aicc", "bic")]
    label = "R² of differences" if state.models[0].differences.lags else "R²"
    if not is_centred(state.models[0]):
        label = "R² about zero"
    row = [nobs, f"{loglik:.2f}", *scores, r2, adjusted]
    return Grid(["nobs", "loglik", "AIC", "AICc", "BIC", label, "adjusted"], [row])


def _residual_checks(state: FitState, residuals: np.ndarray) -> Grid:
    errors, fitted = state.panel.without_exog().with_values(residuals), estimated_dynamics(state)
    count = int(errors.counts[0])

    def row(statistic: evaluation.Statistic, extra: np.ndarray | None = None) -> list[Any]:
        test = statistic.on_panel(errors, extra, quiet=True)
        df = "" if test.df is None else test.df
        return [statistic.title, test.statistic, df, probability(test.pvalue)]

    rows = []
    if lags := int(min(max(12, 2 * state.models[0].period, fitted[0] + 3), count // 2)):
        rows.append(row(evaluation.portmanteau(lags, ljung=True), fitted))
    if lags := min(USUAL_LAGS, count // 5):
        rows.append(row(evaluation.arch(lags)))
    moments = evaluation.MOMENTS.on_panel(errors, quiet=True)
    rows += [
        row(evaluation.DURBIN_WATSON, fitted),
        row(evaluation.JARQUE_BERA),
        ["Skewness", moments.skewness, "", probability(moments.skewness_pvalue)],
        ["Excess kurtosis", moments.kurtosis, "", probability(moments.kurtosis_pvalue)],
    ]
    return Grid(["residuals", "statistic", "df", "p"], rows)
