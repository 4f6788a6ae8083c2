"""Fits of series that have parameters in common: the options, the shards, and the whole result."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxts.estimation.covariance import FROM_SCORES
from jaxts.estimation.problem import Given, Plan
from jaxts.estimation.status import FIRST_FAILURE, Status
from jaxts.execution.padding import split, take_rows, with_rows
from jaxts.execution.resident import DaskShards, shards_on
from jaxts.execution.workers import concatenate
from jaxts.fitting import newcomers, population_passes
from jaxts.fitting.planning import named_parameters
from jaxts.fitting.population import Population
from jaxts.fitting.population_passes import Outcome, Rows, Shard
from jaxts.inputs.groups import Groups
from jaxts.inputs.notices import listed
from jaxts.inputs.panel import Panel
from jaxts.models.family import Family
from jaxts.pooling.quadrature import NODES
from jaxts.pooling.roles import Pool, Role
from jaxts.results.failures import report_failures
from jaxts.results.state import Estimates, FitState, Populations, Settings
from jaxts.results.updating import least_counts
from jaxts.stats.transforms import choose_scales

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from dask.distributed import Client

ESTIMATOR = "joint likelihood"
#: The most coordinates of one population: a centre for each common parameter, and each spread.
MAX_COORDINATES = 128
# A shard holds the results of about this many numbers. An executor gets at least so many shards.
_NUMBERS_PER_SHARD, _LEAST_SHARDS = 2**22, 8


class Job(NamedTuple):
    """A fit that is yet to be made.

    Attributes:
        state: The data and the settings, with estimates that hold only the series' transforms.
        labels: Each series' group.
    """

    pool: Pool
    state: FitState
    given: Given
    labels: np.ndarray | None
    engine: str = "auto"

    @property
    def shard(self) -> Shard:
        return Shard(self.state.modelled, self.given, self.labels)


class Roles(NamedTuple):
    """The names that the options `shared` and `pooled` give."""

    shared: tuple[str, ...]
    pooled: tuple[str, ...]

    def checked_names(
        self, model: Family, fixed: Iterable[str] | None, regressors: Sequence[str]
    ) -> tuple[str, ...]:
        """The model's names, once the options are known to suit them."""
        self._of_each(names := model.names(regressors), fixed)
        return names

    def pool(self, plan: Plan, names: tuple[str, ...], fixed: Iterable[str] | None) -> Pool:
        """The pool, or an error if it is past a limit."""
        pool = Pool(plan, self._of_each(names, fixed))
        if plan.has_users_code:
            raise ValueError("shared= and pooled= take no penalty or optimizer.")
        if pool.by_quadrature.sum() > len(NODES):
            raise ValueError(
                f"At most {len(NODES)} pooled parameters can be integrated numerically, but these "
                f"need it: {listed(compress(names, pool.by_quadrature))}. Share some instead."
            )
        if (size := pool.estimated.sum()) > MAX_COORDINATES:
            raise ValueError(
                f"The shared values, centres and spreads number {size}, past the limit of "
                f"{MAX_COORDINATES}."
            )
        return pool

    def _of_each(self, names: tuple[str, ...], fixed: Iterable[str] | None) -> tuple[str, ...]:
        roles = {name: Role.FIXED if name in (fixed or ()) else Role.OWN for name in names}
        for role, given in ((Role.SHARED, self.shared), (Role.POOLED, self.pooled)):
            for name in named_parameters(role.value, with_levels(given, names), names):
                if roles[name] not in (Role.OWN, role):
                    raise ValueError(f"{name} cannot be both {roles[name]} and {role}. Choose one.")
                roles[name] = role
        return tuple(role.value for role in roles.values())


def with_levels(given: Sequence[str], names: Sequence[str]) -> list[str]:
    """The names, with a categorical regressor's in place of those of all its dummies."""
    expanded = []
    for name in given:
        levels = [x for x in names if x.startswith(f"{name}[")]
        expanded += levels if levels and name not in names else [name]
    return expanded


def read_roles(
    shared: Iterable[str] | None,
    pooled: Iterable[str] | None,
    groups: Groups | None = None,
    has_outliers: bool = False,
) -> Roles | None:
    """The options, or None if the series are to have nothing in common."""
    for option, given in (("shared", shared), ("pooled", pooled)):
        if isinstance(given, Mapping) or not isinstance(given, Iterable | None):
            raise TypeError(f'{option} must name parameters, as ["ar1"] does, not be {given!r}.')
    roles = Roles(
        *(() if x is None else (x,) if isinstance(x, str) else tuple(x) for x in (shared, pooled))
    )
    if not any(roles) and groups is not None:
        raise ValueError("groups= needs shared= or pooled=, to say what a group has in common.")
    if any(roles) and has_outliers:
        raise ValueError(
            "The search for outliers fits each series alone. Run it with no shared= or pooled=, "
            "and then set what it found to NaN or pass it as regressors."
        )
    return roles if any(roles) else None


def make_job(
    plan: Plan,
    given: Given,
    roles: Roles,
    panel: Panel,
    settings: Settings,
    labels: np.ndarray | None,
) -> Job:
    """The job for what a separate fit would be given, with a row for each series."""
    model, names = plan.model, plan.model.names(panel.regressors)
    pool = roles.pool(plan, names, settings.fixed)
    has_units = pool.common & ~pool.part(model.layout.dynamic)
    for block, where in model.layout.block_slices():
        has_units[where] = pool.common[where] & (block.unit_power != 0)
    if settings.power == "auto" and has_units.any():
        raise ValueError(
            'With transform="auto" each series has its own scale, so they cannot have '
            f'{listed(compress(names, has_units))} in common. Use "log" or one power.'
        )
    shared, pooled = (tuple(compress(names, pool.has(x))) for x in (Role.SHARED, Role.POOLED))
    settings = settings._replace(estimator=ESTIMATOR, shared=shared, pooled=pooled)
    # A shift for some series alone would move what they have in common.
    scales = choose_scales(panel, settings.power, model.period, absorbs_shift=False)
    blank = Estimates._make([None] * len(Estimates._fields))._replace(**scales._asdict())
    return Job(pool, FitState(panel, (model,), None, names, blank, settings), given, labels)


def run(job: Job, executor: "Executor | Client | None", progress: bool | None) -> FitState:
    """Fit the job's series, and tell the user of those that failed."""
    with shards_on(executor, _shards(job, is_remote=executor is not None)) as shards:
        outcome = population_passes.estimate(job.pool, shards, job.engine, progress)
        _check_collinearity(outcome, job.state.names)
        finish = partial(_finish, job.pool, job.state.names, job.state.settings, outcome)
        found = concatenate(shards.run(finish))
    state = _with_estimates(job.state, found, outcome.populations)
    report_failures(state.panel, state.status, least_counts(state)[0], (), 0 * found.status)
    return state.with_accurate_loglik()


def run_on_dask(jobs: Sequence["Delayed"]) -> tuple[list["Delayed"], Population]:
    """The population of these partitions' jobs, and their delayed fits. An empty one is None."""
    import dask

    jobs = dask.persist(*jobs)
    outlines = dask.compute(*map(dask.delayed(_without_series), jobs))
    if (like := next(filter(None, outlines), None)) is None:
        raise ValueError("The frame has no rows.")
    shards = DaskShards([dask.delayed(_shard_of)(job) for job in jobs])
    outcome = population_passes.estimate(like.pool, shards, like.engine, progress=False)
    _check_collinearity(outcome, like.state.names)
    finish = dask.delayed(partial(_finish_job, outcome), pure=False)
    states = [finish(job, rows) for job, rows in zip(jobs, shards.states, strict=True)]
    return states, Population(replace(like.state, populations=outcome.populations))


def job_of(state: FitState) -> Job:
    """The job that would estimate a fit's parameters again."""
    settings, old = state.settings, state.estimates
    if state.populations is None or old.group is None:
        raise ValueError("A backtest's fits do not keep their populations. Call jt.fit instead.")
    free, pool, fitted = state.free(), newcomers.pool_of(state), old.status < FIRST_FAILURE
    # A failure has lost its held values, which are known if all the others have the same.
    known = old.values[fitted] if fitted.any() else old.values
    values = np.where(fitted[:, None] | (known != known[0]).any(axis=0), old.values, known[0])
    given = Given(np.where(free, np.nan, np.where(state.present(), values, 0)))
    if not (free.all() and all(block.complete for block in pool.layout.blocks)):
        pool = replace(pool, plan=pool.plan.holding(free.max(axis=0)))
        given = given._replace(free=free)
    labels = state.populations.labels
    if labels is not None and (old.group < 0).any():
        whose = state.panel.whose(int(np.argmin(old.group)))
        raise ValueError(f"The group{whose} is not among the fit's. Call jt.fit on these data.")
    state = replace(state, settings=settings._replace(carried=False))
    return Job(pool, state, given, None if labels is None else labels[old.group])


def _shards(job: Job, is_remote: bool) -> Iterator[Shard]:
    panel, given, labels = job.shard
    pool = job.pool
    size = int(pool.estimated.sum()) + len(pool.roles)
    numbers = 2 * size**2 + 64
    if pool.plan.cov in FROM_SCORES:
        numbers += int(panel.widths.mean() * pool.estimated.sum())
    else:
        panel = replace(panel, labels=None)
    rows = max(_NUMBERS_PER_SHARD // numbers, 256)
    if is_remote:
        rows = min(rows, max(-(-len(panel) // _LEAST_SHARDS), 32))
    for indices in split(np.arange(len(panel)), rows):
        part = panel.take(indices, "list")
        own = take_rows((given, labels), indices, indices.size)
        yield Shard(part.compact() if is_remote else part, *own)


def _check_collinearity(outcome: Outcome, names: tuple[str, ...]) -> None:
    """Refuse common regressors that no group's data can tell apart."""
    collinear = outcome.collinear[outcome.populations.status == Status.COLLINEAR_REGRESSORS]
    if len(collinear) == len(outcome.collinear):
        raise CollinearError(names[np.flatnonzero(collinear[0])[-1]])


class CollinearError(ValueError):
    """A common regressor says nothing that the others do not."""

    def __str__(self) -> str:
        return (
            f"The common regressor {self.args[0]!r} is collinear: in every series it is zero, is "
            "removed by differencing, or is the same combination of the trend and the other "
            "regressors. Drop it. One that is constant within each series needs the mean to be "
            "shared or pooled too."
        )


def _finish(
    pool: Pool,
    names: tuple[str, ...],
    settings: Settings,
    outcome: Outcome,
    shard: Shard,
    rows: Rows,
) -> tuple[Rows, Estimates]:
    """The shard's estimates, with the population's values for the series that did not count."""
    found = population_passes.estimates_of(pool, outcome, rows)
    if (others := np.flatnonzero(found.status == Status.BORROWED)).size:
        given = take_rows(shard.given, others, others.size)
        dropped = None if given.free is None else ~given.free & pool.own
        blank = take_rows(found, others, others.size)._replace(values=given.values, dropped=dropped)
        panel, settings = shard.panel.take(others), settings._replace(power=None)
        state = FitState(panel, (pool.plan.model,), None, names, blank, settings)
        state = newcomers.with_population_values(replace(state, populations=outcome.populations))
        found = with_rows(found, others, state.estimates._replace(dropped=None))
    return rows, found


def _with_estimates(state: FitState, found: Estimates, populations: Populations) -> FitState:
    fields = ("values", "cov", "loglik", "nobs", "status", "group")
    estimates = state.estimates._replace(**{name: getattr(found, name) for name in fields})
    return replace(state, estimates=estimates, populations=populations)


def _shard_of(job: Job | None) -> Shard | None:
    return None if job is None else job.shard


def _without_series(job: Job | None) -> Job | None:
    """What the driver needs of a partition: the pool, the settings and the kind of frame."""
    if job is None:
        return None
    state = job.state.take(np.zeros(0, int))
    state = replace(state, panel=state.panel.compact())
    return Job(job.pool, state, Given(None), None, job.engine)


def _finish_job(outcome: Outcome, job: Job | None, rows: Rows) -> FitState | None:
    if job is None:
        return None
    _, found = _finish(job.pool, job.state.names, job.state.settings, outcome, job.shard, rows)
    return _with_estimates(job.state, found, outcome.populations).with_accurate_loglik()
