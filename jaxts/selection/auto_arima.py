"""Choosing an ARIMA model for each series."""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np

from jaxts.annotations import Data, Exog
from jaxts.arguments import checks_keywords, one_of, whole_number
from jaxts.estimation.covariance import CRITERIA, KINDS
from jaxts.execution.padding import split
from jaxts.execution.progress import Progress
from jaxts.execution.scheduling import ENGINES
from jaxts.execution.workers import check_executor, map_blocks
from jaxts.fitting import partitioned
from jaxts.fitting.fit_result import Fit
from jaxts.fitting.maximum_likelihood import box_cox_power, check_long_enough
from jaxts.fitting.outlier_search import Threshold, check_searchable, read_threshold, search_notes
from jaxts.inputs.generated import FOURIER_NAME
from jaxts.inputs.notices import warn
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions
from jaxts.models.arima import MAX_STATE
from jaxts.results.boxcox import Power, Scales, transformed
from jaxts.results.failures import report_failures, screen, warn_of
from jaxts.results.merging import in_turn, merged
from jaxts.results.state import FitState, Settings
from jaxts.selection.order_search import Candidate, Limits, Rules
from jaxts.selection.periods import calendar_notes, find_periods, read_periods
from jaxts.selection.search_blocks import arima_seasons, search_block
from jaxts.stats.transforms import choose_scales

if TYPE_CHECKING:
    from dask.distributed import Client

_BLOCK_SIZE = 4096
# So many series of a batch are checked for a season, and this share of them must show one.
_CHECKED, _SEASONAL_SHARE = 40, 0.1


class _Unstated(int):
    """A default that can be told from the same number passed in."""


_UNSTATED = _Unstated(1)


class _Seasons(NamedTuple):
    """The option `period`, checked.

    Attributes:
        periods: None for "auto".
        season: The ARIMA's season, if it is the same for any series.
        warns: Whether to warn of a season in the data.
    """

    periods: tuple[float, ...] | None
    season: int | None
    warns: bool


@checks_keywords
def auto_arima(
    y: Data | Panel,
    exog: Exog | None = None,
    *,
    period: float | Sequence[float] | str = _UNSTATED,
    criterion: str = "aicc",
    d: int | None = None,
    D: int | None = None,
    max_p: int = 5,
    max_q: int = 5,
    max_P: int = 2,
    max_Q: int = 2,
    max_d: int = 2,
    max_order: int = 6,
    constant: bool = True,
    stepwise: bool = True,
    root_limit: float = 0.99,
    transform: str | float | None = None,
    cov: str | None = "hessian",
    outliers: bool | float = False,
    executor: "Executor | Client | None" = None,
    engine: str = "auto",
    progress: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> Fit:
    """Choose and fit an ARIMA model for each series, by exact likelihood.

    D comes from the strength of the season and d from KPSS tests. Then the orders,
    and whether there is a mean or a drift, minimise the criterion.

    Args:
        y: The data, in any form that `fit` takes.
        exog: Regressors, which every candidate has.
        period: The season's length, which need not be whole; a list of several; 1 for none; or
            "auto" for those that each series shows. The shortest whole one that a series has two
            cycles of is the ARIMA's season. The others get Fourier terms, as many as the criterion
            chooses. Left out, it is 1, and the call warns if the data show a season.
        criterion: "aicc", "aic", "bic" or "hq".
        d: The number of differences, if it is known.
        D: The number of seasonal differences, if it is known.
        max_p: The largest AR order.
        max_q: The largest MA order.
        max_P: The largest seasonal AR order.
        max_Q: The largest seasonal MA order.
        max_d: The most differences that the tests may choose.
        max_order: The largest p + q + P + Q.
        constant: Whether a mean or a drift may be chosen.
        stepwise: Use Hyndman and Khandakar's search. If False, try every order.
        root_limit: A candidate takes the highest local maximum of its likelihood whose
            inverse roots are all smaller than this, and is rejected if it has none.
        transform: As for `fit`.
        cov: As for `fit`.
        outliers: As for `fit`. The differences and the orders are chosen again with them.
        executor: As for `fit`.
        engine: As for `fit`.
        progress: As for `fit`.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A `Fit`. Its `model` is the choice, and its `candidates` are all that were tried. In a
        batch those are `fit[i].model` and `fit[i].candidates`. Its `periods` are the seasons that
        the choice uses.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> print(jt.auto_arima(flow, max_p=1, max_q=1).model)
        ARIMA(1,1,1)
    """
    # One whole number is the season of every series, however short.
    season = whole_number("period", period, 1, MAX_STATE) if isinstance(period, Integral) else None
    periods, threshold = read_periods(period), read_threshold(outliers, cov)
    one_of("criterion", criterion, CRITERIA)
    one_of("cov", cov, (*KINDS, None))
    one_of("engine", engine, ENGINES)
    check_executor(executor)
    if not isinstance(root_limit, Real) or not 0 < float(root_limit) <= 1:
        raise ValueError(f"root_limit must be in (0, 1], but is {root_limit!r}.")
    if D and periods is not None and not any(isinstance(x, int) for x in periods):
        raise ValueError("A seasonal difference needs a period, and a whole one.")
    total = whole_number("max_order", max_order)
    if periods == ():
        max_P = max_Q = 0
    limits = {"max_p": max_p, "max_q": max_q, "max_P": max_P, "max_Q": max_Q}
    orders = [min(whole_number(*item), total) for item in limits.items()]
    largest = Candidate._make([*orders, int(bool(constant))])
    d, D = (x if x is None else whole_number(name, x) for name, x in (("d", d), ("D", D)))
    max_d = whole_number("max_d", max_d, most=4)
    # Until a series' own season is known, any stands in for it.
    rules = Rules(
        season or 2,
        Limits(largest, total),
        d,
        D,
        max_d,
        criterion,
        stepwise,
        root_limit,
        cov,
        engine,
    )
    # The largest model that could be chosen must be within the limits.
    rules.for_season(season or 1).largest_model()
    seasons = _Seasons(periods, season, period is _UNSTATED)
    run = partial(_choose, rules, seasons, box_cox_power(transform), threshold)
    if partitioned.is_partitioned(y):
        return partitioned.fit_partitions(
            run, {}, rules.names, y, exog, executor, frame, transform == "auto", bool(threshold)
        )
    return run(y, exog, executor=executor, progress=progress, **frame)


def _choose(
    rules: Rules,
    option: _Seasons,
    power: Power,
    threshold: Threshold,
    y: Data | Panel,
    exog: Exog | None,
    *,
    progress: bool | None,
    executor: "Executor | Client | None" = None,
    **frame: Unpack[FrameOptions],
) -> Fit:
    panel = read(y, exog, frame)
    names = rules.names(panel.regressors)
    least = rules.for_season(option.season or 1).least_points(len(panel.regressors))
    check_long_enough(panel, least)
    if threshold:
        check_searchable(panel)
    seasons, others = _by_series(rules, option, panel)
    scales = _choose_scales(panel, power, seasons)
    modelled = transformed(panel, scales.transform(panel, power))
    work = partial(search_block, rules, threshold)
    if executor is None or panel.single:
        with Progress(len(panel), progress) as bar:
            parts = [
                work(modelled.take(block), (seasons[block], others[block]), bar.add)
                for block in split(np.arange(len(panel)), _BLOCK_SIZE)
            ]
    else:
        extras = seasons, others
        parts = map_blocks(work, modelled, extras, most=512, executor=executor, progress=progress)
    state = merged(panel, in_turn([state for state, _ in parts]), names)
    state = replace(
        state,
        estimates=state.estimates._replace(**scales._asdict()),
        settings=Settings(cov=rules.cov, power=power, outliers=bool(threshold)),
    )
    culprit = np.concatenate([culprit for _, culprit in parts])
    notes = _dropped_notes(state) + search_notes(state)
    report_failures(panel, state.status, least, panel.regressors, culprit, notes)
    if option.warns:
        _warn_of_seasons(panel)
    elif option.periods:
        advice = 'A period counts the steps of the calendar. Pass that, or period="auto".'
        warn_of(calendar_notes(panel, option.periods), len(panel), "need a look", advice)
    return Fit(
        state.take(np.zeros(1, int), single=True) if panel.single else state.without_unused_names()
    )


def _by_series(rules: Rules, option: _Seasons, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Each series' ARIMA season, and a row of its other periods that is padded with NaN."""
    if option.season is not None:
        return np.full(len(panel), option.season), np.zeros((len(panel), 0))
    if name := next(filter(FOURIER_NAME.fullmatch, panel.regressors), None):
        raise ValueError(f"The regressor {name!r} has a name that Fourier terms get. Rename it.")
    periods = find_periods(panel) if option.periods is None else [option.periods] * len(panel)
    seasons = arima_seasons(rules, panel, periods)
    others = np.full((len(panel), max(map(len, periods))), np.nan)
    for row, own in zip(others, periods, strict=True):
        row[: len(own)] = own
    return seasons, np.where(others == seasons[:, None], np.nan, others)


def _choose_scales(panel: Panel, power: Power, seasons: np.ndarray) -> Scales:
    """Only a power that is chosen depends on the season."""
    if power != "auto" or not np.ptp(seasons):
        return choose_scales(panel, power, int(seasons[0]))
    scales = np.empty((2, len(panel)))
    for season in np.unique(seasons).tolist():
        indices = np.flatnonzero(seasons == season)
        scales[:, indices] = np.array(choose_scales(panel.take(indices), power, season))
    return Scales(*scales)


def _dropped_notes(state: FitState) -> list[str]:
    if state.estimates.dropped is None:
        return []
    lacking = np.argwhere(state.estimates.dropped)[:, 1]
    return [f"fitted without the collinear regressor {state.names[i]!r}" for i in lacking]


def _warn_of_seasons(panel: Panel) -> None:
    """Warn if the series, or enough of a sample of them, plainly have a season."""
    usable = np.flatnonzero(screen(panel, 2) == 0)
    if not usable.size:
        return
    sample = panel.take(usable[:: -(-usable.size // _CHECKED)])
    found = find_periods(sample)
    if sample.timed:
        # A calendar's proposals pass on weak evidence, and a warning needs the data's own.
        plain = find_periods(replace(sample, labels=None)) if any(found) else found
        found = [periods for periods, shown in zip(found, plain, strict=True) if shown]
    counts = Counter(filter(None, found))
    if counts.total() < _SEASONAL_SHARE * len(sample):
        return
    periods = counts.most_common(1)[0][0]
    value = periods[0] if len(periods) == 1 else list(periods)
    who = f"{counts.total()} of {len(sample)} series that were checked show"
    warn(
        f"{'The series shows' if panel.single else who} a season, but auto_arima was given no "
        f'period. Pass period={value} or period="auto", or period=1 to fit no season.'
    )
