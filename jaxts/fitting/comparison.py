"""Ranking fits of any family by their information criteria."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from jaxts.annotations import PerSeries, TidyFrame
from jaxts.arguments import checks_keywords, one_of
from jaxts.estimation.covariance import CRITERIA
from jaxts.estimation.status import status_labels
from jaxts.fitting.fit_result import Fit
from jaxts.fitting.likelihood_ratio import check_same_data, in_order_of, refusal
from jaxts.inputs.labelling import tidy
from jaxts.inputs.panel import Panel
from jaxts.results.state import FitState
from jaxts.results.views import Summary, Viewable, columns_grid


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Viewable):
    """Fits side by side.

    Attributes:
        names: The fits' names, in the order that they were given.
        criterion: What they are ranked by.
    """

    names: tuple[str, ...]
    criterion: str
    _columns: dict[str, np.ndarray]  # (series, fit)
    _panel: Panel

    @property
    def best(self) -> PerSeries:
        """The name of the first in rank, for each series; None if no fit has a criterion."""
        names = np.array(self.names, object)[self._order[:, 0]]
        names[~np.isfinite(self._columns[self.criterion]).any(axis=1)] = None
        return names[0] if self._panel.single else names

    def to_frame(self) -> TidyFrame:
        """A tidy frame with a row for each series and fit, the best first.

        Its `difference` is the criterion less the best one, and `parameters` counts the estimates.
        """
        return tidy(self._panel, self._ranked(), sizes=len(self.names))

    def summary(self) -> Summary:
        title = f"Fits by {self.criterion.upper().replace('CC', 'Cc')}, the best first"
        if self._panel.single:
            columns = {name: x[0] for name, x in self._ranked().items()}
            nobs, others = columns.pop("nobs").max(), {*CRITERIA} - {self.criterion, "aic", "bic"}
            shown = {name: x for name, x in columns.items() if name not in others}
            for name in shown.keys() & {"loglik", "difference", *CRITERIA}:
                shown[name] = np.where(np.isnan(shown[name]), "-", np.char.mod("%.2f", shown[name]))
            return Summary.of(f"{title}, on {nobs:,} values", columns_grid(shown))
        wins: Counter[str] = Counter(self.best)
        differences = self._columns["difference"].T
        order = sorted(range(len(self.names)), key=lambda i: -wins[self.names[i]])
        known = [differences[i][np.isfinite(differences[i])] for i in order]
        columns = {
            "model": np.array(self.names)[order],
            "best for": np.array([wins[self.names[i]] for i in order]),
            "fitted": np.array([x.size for x in known]),
            "median difference": np.array([np.median(x) if x.size else np.nan for x in known]),
        }
        return Summary.of(f"{title}: {len(self._panel):,} series", columns_grid(columns))

    @property
    def _order(self) -> np.ndarray:
        return np.argsort(self._columns[self.criterion], axis=1, kind="stable")

    def _ranked(self) -> dict[str, np.ndarray]:
        columns = {"model": np.array(self.names, object)[None], **self._columns}
        return {name: np.take_along_axis(x, self._order, 1) for name, x in columns.items()}


@checks_keywords
def compare(fits: Iterable[Fit] | Mapping[str, Fit], *, criterion: str = "aic") -> Comparison:
    """Rank fits of any family by an information criterion.

    Their likelihoods must be of the same values. So they need the same data and transform, and
    must leave out as many of the first values. If they do not, the error says how to align them.

    Args:
        fits: Fits of one series or of one batch, or a dict of them by name.
        criterion: "aic", "aicc", "bic" or "hq".

    Returns:
        A `Comparison`: a table of likelihoods and criteria, with `best` and `to_frame()`.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> models = jt.ARIMA((0, 1, 0)), jt.Structural()
        >>> jt.compare([jt.fit(model, flow) for model in models]).best
        'Structural(level)'
    """
    one_of("criterion", criterion, CRITERIA)
    if isinstance(fits, Fit) or not isinstance(fits, Iterable):
        raise TypeError(f"compare takes a list or a dict of fits, not a {type(fits).__name__}.")
    given = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not given or not all(isinstance(fit, Fit) for fit in given):
        kinds = ", ".join(type(fit).__name__ for fit in given) or "nothing"
        raise TypeError(f"compare takes results of fit, but got {kinds}.")
    states = [in_order_of(given[0]._state.panel, fit._state) for fit in given]
    names = _distinct(map(str, fits) if isinstance(fits, Mapping) else map(_name, states))
    for (name, one), (other_name, other) in combinations(zip(names, states, strict=True), 2):
        counts = one.estimates.nobs, other.estimates.nobs
        if (differ := check_same_data(one, other) & (counts[0] != counts[1])).any():
            at = differ.argmax()
            terms = f" {name} has {counts[0][at]:,} terms, and {other_name} {counts[1][at]:,}."
            raise refusal("samples", terms + _how_to_align(states))
    columns = {
        "status": [status_labels(state.status).astype(object) for state in states],
        "nobs": [state.estimates.nobs.astype(np.int64) for state in states],
        "parameters": [state.free().sum(axis=1) for state in states],
        "loglik": [state.estimates.loglik for state in states],
    }
    columns |= {name: [state.criterion(name) for state in states] for name in CRITERIA}
    table = {name: np.column_stack(each) for name, each in columns.items()}
    with np.errstate(invalid="ignore"):
        difference = table[criterion] - np.fmin.reduce(table[criterion], axis=1, keepdims=True)
    return Comparison(names, criterion, table | {"difference": difference}, states[0].panel)


def _name(state: FitState) -> str:
    name = str(state.models[0]) if len(state.models) == 1 else "automatic choice"
    return name + (f", {', '.join(state.settings.fixed)} held" if state.settings.fixed else "")


def _distinct(names: Iterable[str]) -> tuple[str, ...]:
    seen: Counter[str] = Counter()
    found = []
    for name in names:
        seen[name] += 1
        found.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return tuple(found)


def _how_to_align(states: list[FitState]) -> str:
    models = [model for state in states for model in state.models]
    exact = {x.startup("exact"): x for x in models if "conditional" not in x.methods}
    count = max(x.startup("conditional" if "conditional" in x.methods else "exact") for x in models)
    advice = f'with method="conditional" and hold_back={count}'
    if not exact:
        return f" Fit each {advice}."
    if list(exact) == [count]:
        return f" Fit those that have a conditional likelihood {advice}."
    least = min(exact)
    return (
        f" {exact[least]} always leaves out {least} of the first values, so it compares only with "
        f"fits that leave out as many, as hold_back={least} makes a conditional one do."
    )
