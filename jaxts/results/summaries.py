"""What `Fit.summary` shows."""

from collections import Counter
from math import erfc, sqrt

import numpy as np

from jaxts.estimation.criteria import criterion
from jaxts.estimation.status import FIRST_FAILURE, Status
from jaxts.results import evaluation
from jaxts.results.implied import Implied
from jaxts.results.inference import standard_errors
from jaxts.results.residuals import estimated_dynamics, residual_panel
from jaxts.results.state import FitState
from jaxts.results.timelines import timeline
from jaxts.results.views import MOST_LISTED, Grid, Summary, cell, probability, quantile_grid
from jaxts.stats.goodness_of_fit import r_squared


def message(state: FitState, index: int) -> str:
    """One series' status in words, with what to do about it."""
    status = Status(state.estimates.status[index])
    if status != Status.BOUNDARY:
        return status.meaning
    return f"{status.meaning} {state.models[state.model_places[index]].boundary_advice}"


def of_one(state: FitState) -> Summary:
    status = Status(state.estimates.status[0])
    verdict = _verdict(state)
    name = state.panel.labels and state.panel.labels.value_name
    title = f"{name}: {_title(state)}" if name else _title(state)
    if not status.ok:
        return Summary.of(title, timeline(state.panel), verdict)
    tables = [_coefficients(state)]
    if np.isfinite(state.estimates.loglik[0]):
        tables += [_measures(state), _residual_checks(state)]
    return Summary.of(title, _equation(state), timeline(state.panel), *tables, verdict)


def of_batch(state: FitState) -> Summary:
    status, total = state.estimates.status, len(state.panel)
    if total <= MOST_LISTED:
        return _of_small_batch(state)
    statuses = [
        [Status(code).label, count] for code, count in enumerate(np.bincount(status)) if count
    ]
    values = np.where(state.present(), state.estimates.values, np.nan)
    columns = dict(zip(state.names, values.T, strict=True)) | {"loglik": state.estimates.loglik}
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
        loglik = one.estimates.loglik[0]
        blocks.append(
            _verdict(one) + (f" Log-likelihood {loglik:.2f}." if np.isfinite(loglik) else "")
        )
    return Summary.of(f"{len(state.panel)} series: {_title(state)}", *blocks)


def _verdict(state: FitState) -> str:
    status = Status(state.estimates.status[0])
    advice = "" if status == Status.CONVERGED else f" {message(state, 0)}"
    return f"Status: {status.label}.{advice}"


def _title(state: FitState) -> str:
    settings = state.settings
    models = str(state.models[0]) if state.choice is None else f"{len(state.models):,} models"
    by_likelihood = settings.estimator.endswith("likelihood")
    return f"{models}, by {f'{settings.method} ' * by_likelihood}{settings.estimator}"


def _equation(state: FitState) -> str:
    model, power, regressors = state.models[0], state.settings.power, state.panel.regressors
    left = "y" if power is None else "log y" if power == 0 else f"(y^{power:g} - 1) / {power:g}"
    if state.estimates.origin is not None and not state.estimates.origin.any():
        left = f"y^{power:g} / {power:g}"
    terms = [
        *(name + " t" * (name == "drift") for name in model.trend_names),
        *["x'beta"] * bool(regressors),
    ]
    return f"{left} = {' + '.join([*terms, 'u'])},  {model.equation()}"


def _coefficients(state: FitState) -> Grid:
    rows = []
    for name, value, error in zip(
        state.names, state.estimates.values[0], standard_errors(state)[0], strict=True
    ):
        if name in state.settings.fixed:
            rows.append([name, value, "fixed", "", ""])
        elif name == state.names[-1] or not error > 0:
            rows.append([name, value, error, "", ""])
        else:
            rows.append(
                [
                    name,
                    value,
                    error,
                    f"{value / error:.2f}",
                    probability(erfc(abs(value / error) / sqrt(2))),
                ]
            )
    model = state.models[0]
    if model.polynomials(-1) and (constant := Implied.of_fit(state).constant):
        rows.append(["(constant)", constant, "", "", ""])
    return Grid(["", "estimate", f"stderr ({state.settings.cov or 'none'})", "z", "p"], rows)


def _measures(state: FitState) -> Grid:
    loglik, nobs, count = state.estimates.loglik[0], state.estimates.nobs[0], state.free().sum()
    scores = [f"{criterion(name, loglik, count, nobs):.2f}" for name in ("aic", "aicc", "bic")]
    label = "R² of differences" if state.models[0].differences.lags else "R²"
    row = [nobs, f"{loglik:.2f}", *scores, cell(state.apply(r_squared)[0])]
    return Grid(["nobs", "loglik", "AIC", "AICc", "BIC", label], [row])


def _residual_checks(state: FitState) -> Grid:
    errors, fitted = residual_panel(state), estimated_dynamics(state)
    lags = int(min(max(12, 2 * state.models[0].period, fitted[0] + 3), errors.counts[0] // 2))
    checks = [(evaluation.portmanteau(lags, ljung=True), fitted)] * (lags > 0)
    rows = []
    for statistic, extra in [
        *checks,
        (evaluation.JARQUE_BERA, None),
        (evaluation.DURBIN_WATSON, fitted),
    ]:
        test = statistic.on_panel(errors, extra, quiet=True)
        rows.append(
            [
                statistic.title,
                test.statistic,
                "" if test.df is None else test.df,
                probability(test.pvalue),
            ]
        )
    return Grid(["residuals", "statistic", "df", "p"], rows)
