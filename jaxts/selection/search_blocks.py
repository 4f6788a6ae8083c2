"""`auto_arima`'s work on a block of series: Fourier terms, then orders, then outliers."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from jaxts.fitting.outlier_search import Threshold, with_outliers
from jaxts.inputs import generated
from jaxts.inputs.panel import Panel
from jaxts.results.merging import Part, merged
from jaxts.results.state import FitState, Settings
from jaxts.selection.fourier_terms import choose_terms
from jaxts.selection.order_search import Rules, select, tested_differences


def arima_seasons(rules: Rules, panel: Panel, periods: Sequence[tuple[float, ...]]) -> np.ndarray:
    """For each series, the shortest whole period that it has two cycles of, or else 1.

    One that could take the model past its limits is passed over.
    """

    @cache
    def is_allowed(period: int, gaps: bool) -> bool:
        with suppress(ValueError):
            rules.for_season(period).largest_model().check_size(0, "exact", gaps)
            return True
        return False

    def season(own: tuple[float, ...], length: int, gaps: bool) -> int:
        whole = (x for x in own if isinstance(x, int) and 2 * x <= length)
        return next((x for x in whole if is_allowed(x, gaps)), 1)

    return np.array(list(map(season, periods, panel.lengths.tolist(), panel.gaps.tolist())))


def search_block(
    rules: Rules,
    threshold: Threshold,
    panel: Panel,
    seasons: tuple[np.ndarray, np.ndarray],
    finished: Callable[[int], None] = lambda count: None,
) -> tuple[FitState, np.ndarray]:
    """The fit of series on the model's scale, and the regressor to blame for each failure.

    Args:
        rules: Their own period is replaced by each series' season.
        seasons: Each series' season, and a row of the periods for Fourier terms, padded with NaN.
    """
    panel, culprit = replace(panel, labels=None), np.zeros(len(panel), int)
    groups, none = defaultdict(list), generated.unused(0)
    for i, (season, others) in enumerate(
        zip(seasons[0].tolist(), seasons[1].tolist(), strict=True)
    ):
        periods = [x for x in others if not np.isnan(x)]
        terms = choose_terms(panel, i, season, periods, rules.criterion) if periods else none
        groups[season, generated.slot_count(terms.size)].append((i, terms))
    parts = []
    for (season, slots), members in groups.items():
        indices, own = np.array([i for i, _ in members]), rules.for_season(season)
        part = panel.take(indices).with_terms(generated.stacked([x for _, x in members], slots))
        state, culprit[indices] = _selected(own, part, (lambda _: None) if threshold else finished)
        if threshold:
            state = _with_outliers(own, state, threshold)
            finished(indices.size)
        parts.append(Part(indices, state))
    return merged(panel, parts, rules.names(panel.regressors)), culprit


def _selected(
    rules: Rules,
    panel: Panel,
    finished: Callable[[int], None] = lambda count: None,
    differences: np.ndarray | None = None,
) -> tuple[FitState, np.ndarray]:
    orders, estimates, candidates, culprit = select(rules, panel, finished, differences)
    models, choice = rules.models(orders)
    names, settings = rules.names(panel.regressors), Settings(cov=rules.cov)
    batch = replace(panel, layout="list")
    return FitState(batch, models, choice, names, estimates, settings, candidates), culprit


def _with_outliers(rules: Rules, base: FitState, threshold: Threshold) -> FitState:
    """Each set of outliers gets an order search of its own."""
    lags = [model.differences.lags for model in base.models]
    first = np.array([(x.count(1), len(x) - x.count(1)) for x in lags])[base.model_places]

    def refit(panel: Panel, indices: np.ndarray) -> Iterator[Part]:
        tested = tested_differences(rules, panel)
        yield Part(indices, _selected(rules, panel, differences=tested)[0])
        # Regressing a step out of a random walk leaves it looking more stationary than it is.
        if (rows := np.flatnonzero((tested < first[indices]).any(axis=1))).size:
            more = np.maximum(tested, first[indices])[rows]
            yield Part(indices[rows], _selected(rules, panel.take(rows), differences=more)[0])

    return with_outliers(base, refit, threshold, rules.criterion)
