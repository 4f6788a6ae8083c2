"""What a fit holds, and the one way that core functions are run on it."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxts.annotations import ParamTree, PerSeries, PyTree
from jaxts.estimation import likelihood
from jaxts.estimation.covariance import criterion
from jaxts.estimation.estimates import Estimate
from jaxts.execution.mapping import map_series, model_kernel
from jaxts.inputs import generated, ragged
from jaxts.inputs.labelling import term_names
from jaxts.inputs.panel import Panel
from jaxts.models.arima import can_be_ill_conditioned, group_by_nesting_model, is_ill_conditioned
from jaxts.models.family import Family
from jaxts.precision import host_float64
from jaxts.results.boxcox import BoxCox, Power, Scales, log_jacobians, transformed
from jaxts.results.candidates import Candidates
from jaxts.results.failures import with_unobserved_seasons


class Estimates(NamedTuple):
    """A row for each series, and a column for each name. Absent coefficients are zero.

    Attributes:
        dropped: The regressors that a series was fitted without, if any could be.
        origin: Each series' `BoxCox.origin`, unless all are 1.
        power: Each series' Box-Cox power, if they were chosen.
        error_scale: (series, step): after calibration, the factors on forecasts' standard errors.
        error_freedom: After calibration, the degrees of freedom of the intervals' Student's t.
        cov_unit: (series, parameter): the unit of each row and column of `cov`, unless all are 1.
        group: Each series' place among the fit's `Populations`, or -1 if it has none.
    """

    values: np.ndarray
    cov: np.ndarray | None
    loglik: np.ndarray
    nobs: np.ndarray
    status: np.ndarray
    dropped: np.ndarray | None = None
    origin: np.ndarray | None = None
    power: np.ndarray | None = None
    error_scale: np.ndarray | None = None
    error_freedom: np.ndarray | None = None
    cov_unit: np.ndarray | None = None
    group: np.ndarray | None = None

    @classmethod
    def of(cls, found: Estimate) -> Self:
        return cls(*found[:5]).in_units(found.cov_unit)

    def in_units(self, unit: np.ndarray | None) -> Self:
        """The estimates, with these units for their covariance."""
        return self._replace(cov_unit=None if unit is None or (unit == 1).all() else unit)

    @property
    def units(self) -> np.ndarray:
        return np.ones_like(self.values) if self.cov_unit is None else self.cov_unit


class Populations(NamedTuple):
    """What series have in common: a row for each group, and a column for each name.

    Attributes:
        labels: The groups' labels, or None for one population of all the series.
        values: A common parameter's mean across series, and an own one's typical value.
        spread: A pooled parameter's standard deviation across series, else zero.
        cov: That of the common `values`.
        freedom: The effective number of common parameters for each series.
        count: How many series went into the estimates.
    """

    labels: np.ndarray | None
    values: np.ndarray
    spread: np.ndarray
    cov: np.ndarray | None
    loglik: np.ndarray
    freedom: np.ndarray
    nobs: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    status: np.ndarray


class Settings(NamedTuple):
    """How a fit was made.

    Attributes:
        method: The likelihood, which also defines the residuals and forecasts.
        estimator: "likelihood", "penalised likelihood", "joint likelihood" or `fit_ar`'s method.
        fixed: The names of the parameters that were held.
        power: The Box-Cox power or "auto", if the model is for a transform of the data.
        carried: Whether the estimates were made on other data, before `append` or `apply`.
        outliers: Whether outliers were searched for.
        shared: The names of the parameters with one value for all the series of a group.
        pooled: Those that a group's series draw from one distribution.
        groups: The columns that gave the groups, if any did.
    """

    method: str = "exact"
    estimator: str = "likelihood"
    cov: str | None = "hessian"
    fixed: tuple[str, ...] = ()
    power: Power = None
    carried: bool = False
    outliers: bool = False
    shared: tuple[str, ...] = ()
    pooled: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()

    def require_maximum(self, purpose: str) -> None:
        """Refuse estimates that do not maximise the likelihood of the fit's data."""
        need = f"{purpose} needs the maximum of the likelihood, but the estimates are"
        if self.shared or self.pooled:
            raise ValueError(f"{need} of many series together. Fit them with no shared or pooled.")
        if self.estimator != "likelihood":
            raise ValueError(f"{need} by {self.estimator}. Refit with jt.fit.")
        if self.carried:
            raise ValueError(f"{need} from other data. Refit with fit.refit().")


class Group(NamedTuple):
    """Series that one model can compute for, and that model's columns."""

    model: Family
    indices: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True, eq=False)
class FitState:
    """The data, the models and the estimates.

    Attributes:
        choice: Each series' place in `models`, or None if one model was given for all.
        appended: Whether NaN at a series' end were appended, and so await more values.
        held: The filter states of `held_states.py`. `replace` drops them, as they may not suit.
    """

    panel: Panel
    models: tuple[Family, ...]
    choice: np.ndarray | None
    names: tuple[str, ...]
    estimates: Estimates
    settings: Settings
    candidates: Candidates | None = None
    appended: bool = False
    populations: Populations | None = None
    held: tuple[Any, ...] = field(default=(), init=False)

    def hold(self, states: tuple[Any, ...]) -> Self:
        object.__setattr__(self, "held", states)
        return self

    @cached_property
    def modelled(self) -> Panel:
        """The data on the model's scale."""
        return transformed(self.panel, self.transform)

    @cached_property
    def transform(self) -> BoxCox | None:
        scales = Scales(self.estimates.origin, self.estimates.power)
        return scales.transform(self.panel, self.settings.power)

    @cached_property
    def status(self) -> np.ndarray:
        """Each series' status. That in `estimates` is only the search's."""
        return with_unobserved_seasons(self.estimates.status, self.panel, self.models, self.choice)

    @property
    def is_exact(self) -> np.ndarray:
        """For each series, whether its model has no noise at all."""
        noise = self.estimates.values[:, np.isin(self.names, self.models[0].noise_names)]
        return (noise == 0).all(axis=1) & (noise.size > 0)

    @property
    def exog_columns(self) -> np.ndarray:
        """The places of the regressors among the names, apart from covariates."""
        regressors = self.models[0].layout.with_coefficients(self.panel.regressors)
        return np.array([self.names.index(name) for name in regressors], int)

    @property
    def term_columns(self) -> np.ndarray:
        """The places of the generated regressors among the names."""
        return self.exog_columns[len(self.panel.given_regressors) :]

    @property
    def names_without_terms(self) -> tuple[str, ...]:
        generated_columns = self.term_columns.tolist()
        return tuple(name for i, name in enumerate(self.names) if i not in generated_columns)

    def periods(self) -> list[tuple[float, ...]]:
        """For each series, its model's season and the periods of its Fourier terms."""
        seasons = [model.periods for model in self.models]
        periods = [seasons[i] for i in self.model_places.tolist()]
        terms = self.panel.terms
        for i in np.flatnonzero(generated.is_fourier(terms).any(axis=1)).tolist():
            periods[i] = tuple(sorted([*periods[i], *generated.periods_of(terms[i])]))
        return periods

    def coefficient_counts(self) -> np.ndarray:
        """How many parameters each series' fit estimated, apart from any scale."""
        return self.free()[:, self.models[0].layout.coefficients].sum(axis=1)

    @property
    def powers(self) -> np.ndarray:
        """Each series' Box-Cox power, which is 1 where there is no transform."""
        if self.estimates.power is not None:
            return self.estimates.power
        return np.full(len(self.panel), 1.0 if self.settings.power is None else self.settings.power)

    def criterion(self, name: str) -> np.ndarray:
        """Each series' information criterion; on the data's scale where powers were chosen."""
        loglik, nobs = self.estimates.loglik, self.estimates.nobs
        if self.estimates.power is not None:
            loglik = loglik + log_jacobians(self.panel, self.estimates.power, nobs)
        count = self.free().sum(axis=1)
        if self.populations is not None:
            common = len(self.settings.shared + self.settings.pooled)
            count = count - common + self.populations.freedom[self.estimates.group]
            # A series with no term has neither a likelihood nor anything to pay for.
            count, nobs = count * (nobs > 0), np.where(nobs > 0, nobs, 3)
        return criterion(name, loglik, count, nobs)

    def shock_quantile(self, probability: float) -> np.ndarray:
        """(series, 1): a quantile of each one's standardised errors."""
        quantiles = np.empty(len(self.panel))
        for group in self.groups():
            with host_float64():
                quantiles[group.indices] = group.model.shock_quantile(
                    self.params(group), probability
                )
        if (df := self.estimates.error_freedom) is not None and probability != 0.5:
            # Calibration widens the tails by the ratio of Student's quantile to the normal's.
            special = import_module("scipy.special")
            quantiles *= special.stdtrit(df, probability) / special.ndtri(probability)
        return quantiles[:, None]

    def error_scales(self, steps: int) -> np.ndarray:
        """(series, step): the factors on standard errors. Past those calibrated, the last."""
        if (scale := self.estimates.error_scale) is None:
            return np.ones((len(self.panel), 1))
        return scale[:, np.minimum(np.arange(steps), scale.shape[1] - 1)]

    @property
    def model_places(self) -> np.ndarray:
        return np.zeros(len(self.panel), int) if self.choice is None else self.choice

    def columns(self, model: Family) -> np.ndarray:
        return np.array([self.names.index(name) for name in model.names(self.panel.regressors)])

    def present(self) -> np.ndarray:
        """(series, parameter): whether the series' model has that parameter."""
        table = np.zeros((len(self.models), len(self.names)), bool)
        for row, model in zip(table, self.models, strict=True):
            row[self.columns(model)] = True
        present, dropped = table[self.model_places], self.estimates.dropped
        if self.panel.generated is not None:
            present[:, self.exog_columns] = self.panel.has_regressor
        return present if dropped is None else present & ~dropped

    def free(self) -> np.ndarray:
        """(series, parameter): whether it was estimated."""
        return self.present() & np.array([name not in self.settings.fixed for name in self.names])

    def groups(self, share: bool = True) -> Iterator[Group]:
        """The series by model or, if kernels are to be shared, by a model that contains theirs."""
        # The conditional likelihood's start-up depends on the AR order, so zeros would change it.
        share &= self.settings.method == "exact"
        apart = [(model, [place]) for place, model in enumerate(self.models)]
        for model, places in group_by_nesting_model(self.models) if share else apart:
            yield Group(
                model, np.flatnonzero(np.isin(self.model_places, places)), self.columns(model)
            )

    def params(self, group: Group) -> ParamTree:
        return group.model.unflatten(self.estimates.values[np.ix_(group.indices, group.columns)])

    def take(
        self, indices: np.ndarray, single: bool = False, candidate_begins: np.ndarray | None = None
    ) -> Self:
        """Some of the series, with only the models and the names that they use."""
        state = replace(
            self,
            panel=self.panel.take(indices, "single" if single else None),
            estimates=jax.tree.map(lambda leaf: leaf[indices], self.estimates),
            candidates=self.candidates and self.candidates.take(indices, candidate_begins),
        )
        if single:
            state = state.without_unused_terms()
        if self.choice is None:
            return state
        used, choice = np.unique(self.choice[indices], return_inverse=True)
        models = tuple(self.models[place] for place in used)
        return replace(
            state, models=models, choice=None if single else choice
        ).without_unused_names()

    def without_unused_terms(self) -> Self:
        """Without the slots that no series uses. Those of one series get their terms' names."""
        panel = self.panel
        if panel.generated is None:
            return self
        used = generated.is_used(panel.generated).any(axis=0)
        names = list(self.names)
        if panel.single:
            for column, name in zip(self.term_columns, term_names(panel), strict=True):
                names[column] = name
        panel = panel.with_terms(panel.terms[:, used], [names[i] for i in self.term_columns[used]])
        kept = np.delete(np.arange(len(names)), self.term_columns[~used])
        return replace(self, panel=panel, names=tuple(names))._with_columns(kept)

    def without_unused_names(self) -> Self:
        kept = np.unique(np.concatenate([self.columns(model) for model in self.models]))
        return self._with_columns(kept)

    def _with_columns(self, kept: np.ndarray) -> Self:
        values, cov = self.estimates[:2]
        cov = None if cov is None else cov[:, kept][:, :, kept]
        dropped = self.estimates.dropped
        dropped = dropped[:, kept] if dropped is not None and dropped.any() else None
        estimates = self.estimates._replace(values=values[:, kept], cov=cov, dropped=dropped)
        estimates = estimates.in_units(self.estimates.units[:, kept])
        return replace(self, names=tuple(self.names[i] for i in kept), estimates=estimates)

    def apply(
        self,
        function: Callable[..., PyTree],
        extras: Callable[[Group], Sequence[PyTree]] = lambda group: (),
        *,
        timewise: tuple[str, ...] | bool = (),
        footprint: int = 0,
        supports_numpy: bool = True,
        **options: Hashable,
    ) -> PyTree:
        """`function(model, params, y, exog, *extras, method=, gaps=, **options)` by series."""
        method, parts = self.settings.method, []
        for group in self.groups():
            kernel = model_kernel(function, group.model, method, timewise, options, supports_numpy)
            rows = self.params(group), *extras(group)
            panel = self.modelled if self.choice is None else self.modelled.take(group.indices)
            parts.append((group.indices, map_series(kernel, panel, rows, footprint=footprint)))
        if len(parts) == 1:
            return parts[0][1]
        order = np.concatenate([indices for indices, _ in parts])
        times = ragged.ranges(ragged.offsets(self.panel.widths)[order], self.panel.widths[order])

        def join(path: jax.tree_util.KeyPath, *leaves: np.ndarray) -> np.ndarray:
            stacked = np.concatenate(leaves)
            joined = np.empty_like(stacked)
            joined[times if kernel.runs_along_time(path) else order] = stacked
            return joined

        return jax.tree.map_with_path(join, *(part for _, part in parts))

    def with_accurate_loglik(self) -> Self:
        """The state, with the likelihood computed again where the search's filter lost digits."""
        method, lengths = self.settings.method, self.panel.lengths
        if not any(can_be_ill_conditioned(model, method, lengths) for model in self.models):
            return self
        loglik, redo = self.estimates.loglik, np.zeros(len(self.panel), bool)
        for group in self.groups(share=False):
            arguments = self.params(group), method, lengths[group.indices]
            redo[group.indices] = is_ill_conditioned(group.model, *arguments)
        if not (redo := redo & np.isfinite(loglik)).any():
            return self
        loglik = loglik.copy()
        loglik[redo] = self.take(np.flatnonzero(redo)).apply(likelihood.loglik)
        return replace(self, estimates=self.estimates._replace(loglik=loglik))

    def shaped(self, values: np.ndarray) -> PerSeries:
        """A copy of rows for each series, without that axis if the fit is of one."""
        return values[0].copy() if self.panel.single else values.copy()


class FitBase:
    """What the layers below `Fit` know of one: that it has a state."""

    _state: FitState


def residual_panel(state: FitState, kind: str = "standardized") -> Panel:
    """A fit's residuals, as series with the data's labels."""
    values = state.apply(likelihood.residuals, timewise=True, kind=kind)
    return state.panel.without_exog().with_values(values)
