"""`Population`, the estimates of what the series of a fit have in common."""

from typing import Annotated

import numpy as np

from jaxts.annotations import PerSeries, TidyFrame
from jaxts.estimation.status import FIRST_FAILURE, FIRST_UNUSABLE, Status, status_labels
from jaxts.inputs.labelling import panel_of_groups, tidy
from jaxts.inputs.notices import listed
from jaxts.results.state import FitState
from jaxts.results.views import MAX_LISTED, Grid, Summary, Viewable, measured, quantile_grid
from jaxts.stats.coefficients import Coefficients, CoefficientTests, coefficient_grid

NO_POPULATION = (
    "Only a fit that was made with shared= or pooled=, and not by backtest, has a population."
)


class Population(Viewable, CoefficientTests):
    """The shared values, and the distribution of the pooled parameters across series.

    With `groups=`, each attribute has a leading axis, in the order of `groups`.

    Examples:
        >>> import numpy as np
        >>> import jaxts as jt
        >>> random = np.random.default_rng(0)
        >>> y = random.normal(10, 2, (200, 1)) + random.normal(size=(200, 8))
        >>> fit = jt.fit(jt.ARIMA((0, 0, 0)), y, shared=["sigma2"], pooled=["mean"])
        >>> print(fit.population.coef["mean"].round(1), fit.population.spread["mean"].round(1))
        10.0 1.9
    """

    def __init__(self, state: FitState) -> None:
        assert state.populations is not None
        self._state, self._rows = state, state.populations
        self._panel = panel_of_groups(state.panel, self._rows.labels)
        self._columns = [state.names.index(name) for name in self.names]

    @property
    def names(self) -> tuple[str, ...]:
        """The shared and pooled parameters, in the order of `cov`."""
        settings = self._state.settings
        return tuple(x for x in self._state.names if x in (*settings.shared, *settings.pooled))

    @property
    def groups(self) -> np.ndarray | None:
        """The groups' labels, sorted if they can be. None if the fit has no groups."""
        return None if self._rows.labels is None else self._rows.labels.copy()

    @property
    def coef(self) -> dict[str, PerSeries]:
        """By name: a shared parameter's value, and a pooled one's mean across series."""
        return self._by_name(self._rows.values, self.names)

    @property
    def stderr(self) -> dict[str, PerSeries]:
        """The standard errors of `coef`; NaN where there is none to trust."""
        return self._by_name(self._stderr, self.names)

    @property
    def spread(self) -> dict[str, PerSeries]:
        """Each pooled parameter's standard deviation across series, on its own scale."""
        return self._by_name(self._rows.spread, self._state.settings.pooled)

    @property
    def cov(self) -> Annotated[np.ndarray, "... parameter parameter"] | None:
        """The covariance of `coef`, or None if none was asked for."""
        return None if self._rows.cov is None else self._coefficients().cov

    @property
    def loglik(self) -> PerSeries:
        """The maximum of the log-likelihood, with whatever is integrated out.

        It compares only across fits in which the same means and slopes are each series' own.
        """
        return self._shaped(self._rows.loglik)

    @property
    def count(self) -> PerSeries:
        """How many series went into the estimates."""
        return self._shaped(self._rows.count)

    @property
    def status(self) -> PerSeries:
        """How the search ended, as the label of a `Status`. A spread of zero is a "boundary"."""
        labels = status_labels(self._rows.status)
        return str(labels[0]) if self._rows.labels is None else labels

    @property
    def ok(self) -> PerSeries:
        """Whether there are estimates to use."""
        return self._shaped(self._rows.status < FIRST_UNUSABLE)

    def to_frame(self) -> TidyFrame:
        """The estimates as a tidy frame.

        Returns:
            A row for each group and parameter: any "group", then "parameter", "estimate", "stderr"
            and "spread", which is NaN for a shared one.

        Examples:
            >>> import numpy as np
            >>> import jaxts as jt
            >>> y = np.random.default_rng(0).normal(size=(200, 8))
            >>> fit = jt.fit(jt.ARIMA((0, 0, 0)), y, shared=["sigma2"], pooled=["mean"])
            >>> list(fit.population.to_frame()["parameter"])
            ['mean', 'sigma2']
        """
        rows, names = self._rows, np.array(self.names, object)
        columns = {"parameter": np.tile(names, rows.status.size)}
        spread = np.where(
            np.isin(self._state.names, self._state.settings.pooled), rows.spread, np.nan
        )
        for name, x in {"estimate": rows.values, "stderr": self._stderr, "spread": spread}.items():
            columns[name] = x[:, self._columns].ravel()
        return tidy(self._panel, columns, sizes=names.size)

    def summary(self) -> Summary:
        """The estimates with their standard errors and spreads. For many groups, their quantiles.

        Returns:
            Text, which Jupyter shows as tables.

        Examples:
            >>> import numpy as np
            >>> import jaxts as jt
            >>> y = np.random.default_rng(0).normal(size=(200, 8))
            >>> fit = jt.fit(jt.ARIMA((0, 0, 0)), y, shared=["sigma2"], pooled=["mean"])
            >>> print(fit.population.summary())  # doctest: +ELLIPSIS
            Population of ARIMA(0,0,0) with mean
            ...
        """
        return Summary.of(f"Population of {self._state.models[0]}", *self._blocks())

    def _blocks(self, groups: np.ndarray | None = None) -> list[str | Grid]:
        """The paragraphs and tables for these groups, by default all."""
        rows, settings = self._rows, self._state.settings
        groups = np.arange(rows.status.size) if groups is None else groups
        if groups.size > MAX_LISTED:
            columns = self.coef | {f"spread of {name}": x for name, x in self.spread.items()}
            columns = {name: x[groups] for name, x in columns.items()}
            header, table = quantile_grid(columns)
            codes, counts = np.unique(rows.status[groups], return_counts=True)
            statuses = list(zip(status_labels(codes), counts, strict=True))
            roles = f"Within each of {groups.size:,} groups: {_roles(self._state)}."
            return [
                roles,
                Grid(["", "groups", *header[2:]], table),
                Grid(["status", "groups"], statuses),
            ]
        blocks: list[str | Grid] = []
        for group in groups.tolist():
            whose = "" if rows.labels is None else f" of group {rows.labels.tolist()[group]!r}"
            status = Status(rows.status[group])
            if status >= FIRST_FAILURE:
                blocks.append(f"The population{whose} has no estimates: {status.label}.")
                continue
            header, table = coefficient_grid(self._coefficients(group))
            if settings.pooled:
                spreads = [
                    measured(rows.spread[group, i], np.nan) if name in settings.pooled else "shared"
                    for name, i in zip(self.names, self._columns, strict=True)
                ]
                header, table = (
                    [*header, "spread"],
                    [[*x, y] for x, y in zip(table, spreads, strict=True)],
                )
            blocks += [
                f"Among {rows.count[group]:,} series{whose}: {_roles(self._state)}.",
                Grid(header, table),
                f"Population: {status.label}, log-likelihood {rows.loglik[group]:.2f}. "
                f"{population_remark(self._state, group)}".strip(),
            ]
        return blocks

    def _coefficients(self, group: int | None = None) -> Coefficients:
        rows, size = self._rows, len(self._state.names)
        cov = np.full((rows.status.size, size, size), np.nan) if rows.cov is None else rows.cov
        parts = rows.values[:, self._columns], cov[:, self._columns][..., self._columns], rows.nobs
        values, cov, nobs = (self._shaped(x) if group is None else x[group] for x in parts)
        has_scale = self.names[-1:] == self._state.models[0].layout.scale_names
        kind, df = self._state.settings.cov, nobs - len(self.names)
        return Coefficients(
            self.names, values, cov, kind, nobs, df, False, self._panel, scale_last=has_scale
        )

    @property
    def _stderr(self) -> np.ndarray:
        cov = self._rows.cov
        return np.nan * self._rows.values if cov is None else np.sqrt(cov.diagonal(0, 1, 2))

    def _shaped(self, values: np.ndarray) -> PerSeries:
        return values[0].copy() if self._rows.labels is None else values.copy()

    def _by_name(self, values: np.ndarray, names: tuple[str, ...]) -> dict[str, PerSeries]:
        return {name: self._shaped(values[:, self._state.names.index(name)]) for name in names}


def population_blocks(state: FitState) -> list[str | Grid]:
    """What a fit's summary says of its series' populations."""
    if state.populations is None or (group := state.estimates.group) is None:
        return []
    return Population(state)._blocks(np.unique(group[group >= 0]))


def population_remark(state: FitState, group: int) -> str:
    """Why a population is on the boundary, or else what its status means."""
    rows, settings = state.populations, state.settings
    assert rows is not None
    if (status := Status(rows.status[group])) != Status.BOUNDARY:
        return "" if status == Status.CONVERGED else status.meaning
    alike = [x for x in settings.pooled if rows.spread[group, state.names.index(x)] == 0]
    if not alike:
        return "A common estimate is at or near the end of its range, and has no standard error."
    return (
        f"The spread of {listed(alike)} is estimated at zero: the series differ in that no more "
        "than by chance, so all get one value."
    )


def _roles(state: FitState) -> str:
    roles = {"shared": state.settings.shared, "pooled": state.settings.pooled}
    return "; ".join(f"{', '.join(names)} {role}" for role, names in roles.items() if names)
