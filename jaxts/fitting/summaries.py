"""A fit in words and tables: its status message, its summary and its tidy frames."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxts.annotations import TidyFrame
from jaxts.backend import on_numpy
from jaxts.estimation.outliers import Kind
from jaxts.estimation.status import FIRST_FAILURE, FIRST_UNUSABLE, Status, status_labels
from jaxts.fitting.inference import (
    coefficients_of,
    constant_stderr,
    explained,
    standard_errors,
)
from jaxts.fitting.outlier_search import has_too_many_gaps, outlier_rows
from jaxts.fitting.population import population_blocks, population_remark
from jaxts.inputs import generated
from jaxts.inputs.labelling import outlier_times, tidy
from jaxts.models.blocks import Block, Polynomial
from jaxts.models.family import Family
from jaxts.results.failures import PRICES, looks_like_prices
from jaxts.results.implied import Implied
from jaxts.results.outlier_table import Outliers
from jaxts.results.state import FitState
from jaxts.results.views import (
    MAX_LISTED,
    Equations,
    Grid,
    Line,
    Summary,
    columns_grid,
    probability,
    quantile_grid,
    timeline,
)
from jaxts.stats import autoregression, portmanteau, residual_tests
from jaxts.stats.coefficients import coefficient_grid
from jaxts.stats.moments import JARQUE_BERA, MOMENTS
from jaxts.stats.portmanteau import DEFAULT_LAGS, fitted_coefficients
from jaxts.stats.statistic import Statistic

# Fewer exact repeats than this may be no more than rounding.
_MANY_REPEATS = 10
_TREND_TERMS = {"c": "mean", "t": "drift t", "q": "drift t^2/2"}


def full(state: FitState) -> Summary:
    """What `Fit.summary` shows."""
    return _of_one(state) if state.panel.single else _of_batch(state)


def brief(state: FitState) -> Summary:
    """The estimates and their standard errors, with no pass over the data."""
    if not state.panel.single:
        return _of_batch(state)
    if state.status[0] >= FIRST_FAILURE:
        return Summary.of(_named_title(state), *_status_lines(state))
    header, rows = _coefficients(state)
    grid = Grid(header[:3], [row[:3] for row in rows])
    lines = _at_last_value(state), *_status_lines(state, _likelihood(state))
    return Summary.of(_named_title(state), grid, *lines)


def message(state: FitState, index: int) -> str:
    """What the status means, and what to do about it."""
    status = Status(state.status[index])
    meaning = status.meaning
    if status == Status.CONVERGED and state.settings.estimator in autoregression.METHODS:
        meaning = "The estimates were computed directly, with no search."
    if status == Status.BOUNDARY:
        meaning = _population_remark(state, index) or meaning
    return " ".join(filter(None, [meaning, *_advice(state, index), _remark(state, index)]))


def by_series(state: FitState) -> TidyFrame:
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


def by_parameter(state: FitState) -> TidyFrame:
    """A row for each series and parameter, with its estimate and standard error."""
    series, column = np.nonzero(state.present())
    columns = {
        "parameter": np.array(state.names, object)[column],
        "estimate": state.estimates.values[series, column],
        "stderr": standard_errors(state)[series, column],
    }
    return tidy(state.panel, columns, sizes=np.bincount(series))


def _of_one(state: FitState) -> Summary:
    status = Status(state.status[0])
    title, status_lines = _named_title(state), _status_lines(state)
    if status >= FIRST_FAILURE:
        return Summary.of(title, timeline(state.panel), *status_lines)
    tables = [_coefficients(state), *_outliers(state)]
    if np.isfinite(state.estimates.loglik[0]):
        # One pass over the data serves both tables.
        r2, adjusted, errors = explained(state, keep_errors=True)
        tables += [_goodness_of_fit(state, r2[0], adjusted[0]), _residual_checks(state, errors)]
    opening = _equation(state), _sample(state), _seasons(state)
    return Summary.of(title, *opening, *tables, *population_blocks(state), *status_lines)


def _of_batch(state: FitState) -> Summary:
    status, total = state.status, len(state.panel)
    if total <= MAX_LISTED:
        return _of_small_batch(state)
    statuses = [
        [Status(code).label, count] for code, count in enumerate(np.bincount(status)) if count
    ]
    values = np.where(state.present(), state.estimates.values, np.nan)
    columns = dict(zip(state.names, values.T, strict=True)) | {"loglik": state.estimates.loglik}
    # A slot holds outliers that have nothing in common.
    for column in state.term_columns[generated.is_outlier(state.panel.terms).any(axis=0)]:
        del columns[state.names[column]]
    if state.estimates.power is not None:
        columns["Box-Cox power"] = state.estimates.power
    failed = np.flatnonzero(status >= FIRST_UNUSABLE)
    failures = [[state.panel.ids[i], Status(status[i]).label] for i in failed[:MAX_LISTED]]
    if failed.size > MAX_LISTED:
        failures.append([f"and {failed.size - MAX_LISTED:,} more", ""])
    models: str | Grid = _equation(state)
    if state.choice is not None:
        commonest = Counter(state.choice[status < FIRST_FAILURE].tolist()).most_common(MAX_LISTED)
        models = Grid(
            ["commonest models", "series"], [[str(state.models[i]), n] for i, n in commonest]
        )
    return Summary.of(
        f"{total:,} series: {_title(state)}",
        models,
        _sample(state),
        _seasons(state),
        *population_blocks(state),
        Grid(["status", "series"], statuses),
        *_outlier_counts(state),
        quantile_grid(columns),
        Grid(["failed series", "status"], failures),
    )


def _of_small_batch(state: FitState) -> Summary:
    blocks: list[str | Grid] = [_equation(state) if state.choice is None else ""]
    blocks += population_blocks(state)
    for index in range(len(state.panel)):
        one = state.take(np.array([index]), single=True)
        model = "" if state.choice is None else f" {one.models[0]}."
        blocks.append(f"Series {state.panel.name(index)}:{model} {_sample(one)}")
        blocks.append(_seasons(one))
        if one.estimates.status[0] < FIRST_FAILURE:
            blocks += [_coefficients(one), *_outliers(one)]
        blocks += _status_lines(one, _likelihood(one))
    return Summary.of(f"{len(state.panel)} series: {_title(state)}", *blocks)


def _outliers(state: FitState) -> list[str | Grid]:
    """For one series, what the search for outliers found."""
    if not state.settings.outliers:
        return []
    table = Outliers(outlier_rows(state), state.panel)
    if len(table):
        columns = {"outlier": table["kind"], "time": outlier_times(state.panel)}
        columns |= {name: table[name] for name in ("size", "tvalue")}
        return [columns_grid(columns), _at_last_value(state)]
    if state.settings.carried:
        return []
    if has_too_many_gaps(state.panel)[0]:
        return ["Outliers: not searched for, since there are too many gaps."]
    return ["Outliers: none found."]


def _outlier_counts(state: FitState) -> list[str | Grid]:
    """For a batch, how many outliers there are of each kind."""
    if not state.settings.outliers:
        return []
    kinds = state.panel.terms["kind"]
    found = {kind.label: kinds == kind for kind in Kind}
    found["any kind"] = generated.is_outlier(state.panel.terms)
    rows = [[name, x.sum(), x.any(axis=1).sum()] for name, x in found.items()]
    return [Grid(["outliers", "number", "series"], rows), _at_last_value(state)]


def _at_last_value(state: FitState) -> str:
    panel = state.panel
    is_last = generated.is_outlier(panel.terms) & (panel.terms["start"] == panel.ends[:, None] - 1)
    if not (count := int(is_last.any(axis=1).sum())):
        return ""
    return (
        f"The last value{'' if panel.single else f' of {count:,} series'} is an outlier whose kind "
        "cannot be told yet. It is taken as additive, so the forecasts and their intervals ignore "
        "it, though it may be the start of a level shift."
    )


def _seasons(state: FitState) -> str | Grid:
    """The periods in use, unless the one model's name already says them."""
    terms = state.panel.terms
    if not state.panel.single:
        counts = Counter(state.periods()) if state.choice is not None else Counter()
        if len(counts.keys() - {()}) < 2 and not generated.is_fourier(terms).any():
            return ""
        rows = [[", ".join(map(str, x)) or "none", n] for x, n in counts.most_common(MAX_LISTED)]
        return Grid(["periods", "series"], rows)
    cosines = terms["period"][terms["kind"] == generated.COSINE].tolist()
    ways = [
        f"{period} by {n} pair{'s' * (n > 1)} of Fourier terms"
        if (n := cosines.count(period))
        else f"{period} by the model's seasonal part"
        for period in state.periods()[0]
    ]
    return f"Periods: {'; '.join(ways)}." if cosines else ""


def _status_lines(state: FitState, measures: str = "") -> list[str]:
    status = Status(state.status[0])
    opening = f"Status: {status.label}.{measures}"
    if status == Status.CONVERGED:
        return [opening, _remark(state, 0)]
    if status == Status.BOUNDARY and not _population_remark(state, 0):
        return [
            Line(_boundary_reason(state)),
            " ".join([opening, *_advice(state, 0)]),
            _remark(state, 0),
        ]
    return [f"{opening} {message(state, 0)}"]


def _advice(state: FitState, index: int) -> list[str]:
    """What this series' estimates, data and settings add to its status's meaning."""
    status = state.status[index]
    if status == Status.BOUNDARY:
        model, values = _model_and_values(state, index)
        names = [name for _, names in _on_boundary(state, index) for name in names]
        with on_numpy():
            return model.advice(model.unflatten(values), names)
    if status in (Status.EXPLOSIVE, Status.VANISHING_VARIANCE):
        return list(_repeats(state, index))
    if status == Status.UNOBSERVED_SEASON:
        return [Status(state.estimates.status[index]).meaning]
    if status == Status.NO_LIKELIHOOD and state.settings.carried:
        return ["If the fit was exact, new values that depart from it need a new fit."]
    return []


def _remark(state: FitState, index: int) -> str:
    """What the model says of its estimates, whatever their status."""
    if not np.isfinite(state.estimates.loglik[index]):
        return ""
    model, values = _model_and_values(state, index)
    is_price = looks_like_prices(model, state.panel.take(np.array([index])))[0]
    return " ".join(filter(None, [model.remark(model.unflatten(values)), PRICES * int(is_price)]))


def _population_remark(state: FitState, index: int) -> str:
    """Why the series' population is on the boundary, if it is."""
    if state.populations is None or (group := state.estimates.group) is None:
        return ""
    is_there = state.populations.status[group[index]] == Status.BOUNDARY
    return population_remark(state, group[index]) if is_there else ""


def _boundary_reason(state: FitState) -> str:
    """For one series: which estimates have no standard error, why, and what still holds."""
    names, causes = [], {}
    for block, flagged_names in _on_boundary(state, 0):
        names += flagged_names
        if isinstance(block, Polynomial):
            causes["an MA root" if block.sign > 0 else "an AR root"] = "the unit circle"
        else:
            causes |= dict.fromkeys(flagged_names, "the end of its range")
    if state.estimates.cov is not None:
        lacking = state.free()[0] & np.isnan(state.estimates.cov[0].diagonal())
        names = [name for name, flagged in zip(state.names, lacking, strict=True) if flagged]
    if not causes:
        # No block is on its boundary, so it is a variance that has vanished.
        names = names or list(state.models[0].layout.scale_names) or ["a variance"]
        causes = dict.fromkeys(state.models[0].layout.scale_names or names, "zero")
    by_edge = {edge: [x for x in causes if causes[x] == edge] for edge in causes.values()}
    why = " and ".join(
        f"{'each of ' * (len(own) > 1)}{', '.join(own)} is at or near {edge}"
        for edge, own in by_edge.items()
    )
    is_maximum = state.settings.estimator == "likelihood" and not state.settings.carried
    holds = "Forecasts, AIC and profile intervals" if is_maximum else "Forecasts"
    return (
        f"No stderr for {', '.join(names)}: {why}, a boundary where estimates are not normal. "
        f"{holds} still hold."
    )


def _model_and_values(state: FitState, index: int) -> tuple[Family, Any]:
    model = state.models[0 if state.choice is None else state.choice[index]]
    return model, state.estimates.values[index, state.columns(model)]


def _on_boundary(state: FitState, index: int) -> Iterator[tuple[Block, list[str]]]:
    """Each block that has estimates on the boundary, and their names."""
    model, values = _model_and_values(state, index)
    for block, where in model.layout.block_slices():
        with on_numpy():
            flags = block.on_boundary(values[where], state.estimates.nobs[index])
        if block.unit_power:
            # Its boundary was judged in units that the fit does not keep, but zero has none.
            flags = flags & (values[where] == 0)
        pairs = zip(block.names, np.broadcast_to(flags, block.size), strict=True)
        if names := [x for x, flagged in pairs if flagged and x not in state.settings.fixed]:
            yield block, names


def _repeats(state: FitState, index: int) -> Iterator[str]:
    model, _ = _model_and_values(state, index)
    count = np.count_nonzero(np.diff(state.panel.series(index)) == 0)
    if model.variance_changes and count >= _MANY_REPEATS:
        yield (
            f"{count:,} values equal the one before, and a variance of zero would fit those "
            "perfectly. If they mark times with no trade or no reading, set them to NaN."
        )


def _sample(state: FitState) -> str:
    """The times, and how many values a conditional likelihood leaves out."""
    counts = {model.startup("conditional") for model in state.models}
    if state.settings.method != "conditional" or counts == {0}:
        return timeline(state.panel)
    count = f"{min(counts)} to {max(counts)}" if len(counts) > 1 else f"{max(counts)}"
    return (
        f"{timeline(state.panel)} Held back to start the recursion: {count} "
        f"value{'' if counts == {1} else 's'}. Criteria compare only where that is the same, "
        "as hold_back= makes it."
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
    terms = [text for term, text in _TREND_TERMS.items() if term in model.layout.trend]
    if state.exog_columns.size:
        terms.append(f"x'{model.layout.regression_field}")
    return Equations(f"{left} = {' + '.join([*terms, 'u'])},  {model.equation()}")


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
    if not model.has_arma_form or not model.level_name:
        return grid
    if not model.polynomials(-1) and model.level_weight == 1:
        return grid
    stderr = constant_stderr(state)
    intercept = found._replace(
        names=("(constant)",),
        values=np.atleast_1d(Implied.of_fit(state).constant),
        cov=np.sign(stderr[:, None]),
        units=np.where(stderr > 0, stderr, 1),
        held=stderr == 0,
        scale_last=False,
    )
    return Grid(grid.header, [*grid.rows, *coefficient_grid(intercept).rows])


def _goodness_of_fit(state: FitState, r2: float, adjusted: float) -> Grid:
    loglik, nobs = state.estimates.loglik[0], state.estimates.nobs[0]
    scores = [f"{state.criterion(name)[0]:.2f}" for name in ("aic", "aicc", "bic")]
    label = "R² of differences" if state.models[0].differences.lags else "R²"
    if not state.models[0].has_level:
        label = "R² about zero"
    row = [nobs, f"{loglik:.2f}", *scores, r2, adjusted]
    return Grid(["nobs", "loglik", "AIC", "AICc", "BIC", label, "adjusted"], [row])


def _residual_checks(state: FitState, residuals: np.ndarray) -> Grid:
    errors, fitted = state.panel.without_exog().with_values(residuals), fitted_coefficients(state)
    count = int(errors.counts[0])

    def row(statistic: Statistic, extra: np.ndarray | None = None) -> list[object]:
        test = statistic.on_panel(errors, extra, quiet=True)
        df = "" if test.df is None else test.df
        return [statistic.title, test.statistic, df, probability(test.pvalue)]

    rows = []
    if lags := int(min(max(12, 2 * state.models[0].period, fitted[0] + 3), count // 2)):
        rows.append(row(portmanteau.portmanteau(lags, ljung=True), fitted))
    if lags := min(DEFAULT_LAGS, count // 5):
        rows.append(row(residual_tests.arch(lags)))
    moments = MOMENTS.on_panel(errors, quiet=True)
    rows += [
        row(residual_tests.DURBIN_WATSON, fitted),
        row(JARQUE_BERA),
        ["Skewness", moments.skewness, "", probability(moments.skewness_pvalue)],
        ["Excess kurtosis", moments.kurtosis, "", probability(moments.kurtosis_pvalue)],
    ]
    return Grid(["residuals", "statistic", "df", "p"], rows)
