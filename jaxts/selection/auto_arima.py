"""Choosing an ARIMA model for each series."""

from concurrent.futures import Executor
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Unpack

import numpy as np

from jaxts.annotations import Data, Exog
from jaxts.arguments import checks_keywords, one_of, whole_number
from jaxts.estimation.covariance import CRITERIA, KINDS
from jaxts.execution.padding import split
from jaxts.execution.progress import Progress
from jaxts.execution.scheduling import ENGINES
from jaxts.execution.workers import check_executor, concatenate, map_blocks
from jaxts.fitting import partitioned
from jaxts.fitting.fit_result import Fit
from jaxts.fitting.maximum_likelihood import box_cox_power, check_long_enough
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions
from jaxts.models.arima import MAX_STATE
from jaxts.results.boxcox import Power, transformed
from jaxts.results.failures import report_failures, with_unobserved_seasons
from jaxts.results.state import FitState, Settings
from jaxts.selection.order_search import Candidate, Limits, Rules, Selection, select
from jaxts.stats.transforms import choose_scales

if TYPE_CHECKING:
    from dask.distributed import Client

_BLOCK_SIZE = 4096


@checks_keywords
def auto_arima(
    y: Data | Panel,
    exog: Exog | None = None,
    *,
    period: int = 1,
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
        period: The season's length, or 1 for none.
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
        executor: As for `fit`.
        engine: As for `fit`.
        progress: As for `fit`.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A `Fit`. Its `model` is the choice, and its `candidates` are all that were tried. In a
        batch those are `fit[i].model` and `fit[i].candidates`.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> print(jt.auto_arima(flow, max_p=1, max_q=1).model)
        ARIMA(1,1,1)
    """
    period = whole_number("period", period, 1, MAX_STATE)
    one_of("criterion", criterion, CRITERIA)
    one_of("cov", cov, (*KINDS, None))
    one_of("engine", engine, ENGINES)
    check_executor(executor)
    if not isinstance(root_limit, Real) or not 0 < float(root_limit) <= 1:
        raise ValueError(f"root_limit must be in (0, 1], but is {root_limit!r}.")
    if D and period == 1:
        raise ValueError("A seasonal difference needs a period.")
    total = whole_number("max_order", max_order)
    if period == 1:
        max_P = max_Q = 0
    limits = {"max_p": max_p, "max_q": max_q, "max_P": max_P, "max_Q": max_Q}
    orders = [min(whole_number(*item), total) for item in limits.items()]
    largest = Candidate._make([*orders, int(bool(constant))])
    d, D = (x if x is None else whole_number(name, x) for name, x in (("d", d), ("D", D)))
    max_d = whole_number("max_d", max_d, most=4)
    rules = Rules(
        period, Limits(largest, total), d, D, max_d, criterion, stepwise, root_limit, cov, engine
    )
    # The largest model that could be chosen must be within the limits.
    rules.model(largest, max_d if d is None else d, int(period > 1) if D is None else D)
    run = partial(_choose, rules, box_cox_power(transform))
    if partitioned.is_partitioned(y):
        return partitioned.fit_partitions(
            run, {}, rules.names, y, exog, executor, frame, transform == "auto"
        )
    return run(y, exog, executor=executor, progress=progress, **frame)


def _choose(
    rules: Rules,
    power: Power,
    y: Data | Panel,
    exog: Exog | None,
    *,
    progress: bool | None,
    executor: "Executor | Client | None" = None,
    **frame: Unpack[FrameOptions],
) -> Fit:
    panel = read(y, exog, frame)
    names, least = rules.names(panel.regressors), rules.least_points(len(panel.regressors))
    check_long_enough(panel, least)
    settings = Settings(cov=rules.cov, power=power)
    scales = choose_scales(panel, power, rules.period)
    modelled = transformed(panel, scales.transform(panel, power))
    if executor is None or panel.single:
        with Progress(len(panel), progress) as bar:
            blocks = split(np.arange(len(panel)), _BLOCK_SIZE)
            parts = [select(rules, modelled.take(block), bar.add) for block in blocks]
    else:
        work = partial(_select_block, rules)
        parts = map_blocks(work, modelled, None, most=512, executor=executor, progress=progress)
    orders, estimates, candidates, culprit = concatenate(parts)
    lacking = np.argwhere(np.asarray(estimates.dropped))[:, 1]
    notes = [f"fitted without the collinear regressor {names[i]!r}" for i in lacking]
    models, choice = rules.models(orders)
    status = with_unobserved_seasons(estimates.status, panel, models, choice)
    report_failures(panel, status, least, panel.regressors, culprit, notes)
    estimates = estimates._replace(**scales._asdict())
    state = FitState(panel, models, choice, names, estimates, settings, candidates)
    return Fit(
        state.take(np.zeros(1, int), single=True) if panel.single else state.without_unused_names()
    )


def _select_block(rules: Rules, panel: Panel, _: None) -> Selection:
    return select(rules, panel)
