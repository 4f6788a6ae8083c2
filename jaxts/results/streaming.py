"""A filter's state between two values: starting one, and taking in more at a constant cost."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn, Self, cast

import jax
import numpy as np
from jax import Array

from jaxts.annotations import ParamTree, PerSeries, PyTree, Regressors, Scalar, Series
from jaxts.backend import choose, follows_arguments, lax, vmap, xp
from jaxts.estimation.likelihood import CheckedParameters, check_parameters, with_positive_scale
from jaxts.execution.mapping import Kernel, model_kernel
from jaxts.filters.differencing import Differences, Operator
from jaxts.filters.linalg import dot
from jaxts.filters.presample import STARTS, Presample
from jaxts.filters.scans import Filter, checkpointed_scan
from jaxts.inputs.latest import Latest
from jaxts.inputs.panel import Panel
from jaxts.models.family import Family
from jaxts.models.gaussian import LinearGaussian
from jaxts.models.model import Model
from jaxts.models.sample import Sample, covariates_in, make_sample, regression_rows, rotate
from jaxts.precision import is_traced
from jaxts.results.records import Record, hidden, record, static


class _Sum(NamedTuple):
    """Kahan's compensated sum. In float32 a plain one would drift, and a count would stop."""

    total: Array
    remainder: Array

    @classmethod
    def zeros(cls, shape: tuple[int, ...], dtype: np.dtype) -> Self:
        return cls(xp.zeros(shape, dtype), xp.zeros(shape, dtype))

    def add(self, term: Array) -> "_Sum":
        term = term + self.remainder
        total = self.total + term
        return _Sum(total, term - (total - self.total))

    def whole(self) -> Array:
        """A sum of whole numbers, as integers."""
        return self.total.astype(np.int32) + self.remainder.astype(np.int32)


class _Filters(NamedTuple):
    """A filter and its log-likelihood. With a presample, each has a row for every start."""

    filter: Filter
    loglik: _Sum
    presample: Presample | None


class Memory(NamedTuple):
    """What a state keeps of the values so far.

    The filter's last column is the errors. A linear one has the regression's columns before that,
    from which the errors under any other coefficients follow.

    Attributes:
        recent: (column, time) what the next differences need, unless the filter works in levels.
        first: The first values. They stand in for missing ones, as values that the model can take.
        counts: Those of the times, of the observed values and of the likelihood's terms.
        regression: The coefficients that gave the errors.
        scale: The unit of the filter's variances.
        row: The series' place among the state's labels.
        usable: Whether all the data and the parameters were numbers that can be used.
        admissible: Whether the parameters always defined a distribution.
    """

    filters: _Filters
    recent: Array
    first: Array
    counts: _Sum
    regression: Array
    scale: Array
    row: Array
    usable: Array
    admissible: Array


class Kind(NamedTuple):
    """What is the same in all the states of one stream.

    Attributes:
        gaps: Whether its filter takes them.
        dtypes: The type of each leaf of its memory, or None for a float.
    """

    model: Model
    method: str
    gaps: bool
    regressors: int
    dtypes: tuple[str | None, ...] = ()


@record
class State(Record):
    """All that the future depends on, from `filter_state` or `update`.

    It is a pytree of floats whose size is fixed, so it can be the carry of `lax.scan`, or the
    argument of `grad`. For a batch, every leaf has a leading axis.

    Attributes:
        loglik: The log-likelihood of the values so far.

    Examples:
        >>> import jaxts as jt
        >>> walk = jt.ARIMA((0, 1, 0))
        >>> state = jt.filter_state(walk, walk.params(), [1.0, float("nan"), 4.0])
        >>> print(state.time, state.nobs)
        3 1
    """

    loglik: PerSeries
    _memory: Memory = hidden()
    _kind: Kind = static()
    _latest: Latest | None = static(default=None, kw_only=True)

    @property
    def time(self) -> PerSeries:
        """The clock: the number of values and gaps, from the first value on."""
        return self._memory.counts.whole()[..., 0][()]

    @property
    def nobs(self) -> PerSeries:
        """The number of terms in the likelihood."""
        return self._memory.counts.whole()[..., 2][()]

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "This needs the data, which a State does not keep. A State goes to jt.update, "
            "jt.forecast and jt.simulate(after=), and has its own .loglik."
        )

    def _title(self) -> str:
        return f"State of {self._kind.model}"

    def _columns(self) -> Mapping[str, PerSeries]:
        return {"time": self.time, "nobs": self.nobs, "loglik": self.loglik}

    def _owner(self) -> Panel:
        return panel_of(self) or super()._owner()


def panel_of(state: State) -> Panel | None:
    """A state's labels at its own time, unless it has none or is traced."""
    if state._latest is None or is_traced(state):
        return None
    counts, row = jax.device_get((state._memory.counts, state._memory.row))
    return state._latest.at(row, counts.whole()[..., 0])


def with_labels(state: State, panel: Panel) -> State:
    """The state of that panel's series. Each row knows its own, so rows may be picked or moved."""
    row = state._memory.row
    if not panel.single:
        row = row + np.arange(len(panel), dtype=row.dtype)
    return replace(state, _memory=state._memory._replace(row=row), _latest=Latest.of(panel))


class Origin(NamedTuple):
    """Where a forecast starts.

    Attributes:
        regression: The coefficients of the trend and the regressors.
        is_valid: Whether the data and the parameters allow a forecast.
        operator: What turns the errors into the filter's inputs.
        recent: The latest errors, as many as that reaches back.
        time: The last value's, counted from 1.
    """

    params: ParamTree
    regression: Array
    is_valid: Array
    filter: Filter
    operator: Operator
    recent: Array
    time: Array

    def only_if_valid(self, value: Array) -> Array:
        return xp.where(self.is_valid, value, xp.nan)


def filter_state(
    model: Family, params: ParamTree, y: Series, exog: Regressors | None, *, method: str, gaps: bool
) -> State:
    """The state after the last value."""
    checked = check_parameters(model, params, method)
    whole, faults = make_sample(model, y, exog, gaps)
    sample = _to_filter(model, whole, checked.regression)
    recursion, presample = model.stream(checked.params, sample, method)
    starts = () if presample is None else presample.starts.shape
    memory = Memory(
        filters=_Filters(recursion.filter, _Sum.zeros(starts, y.dtype), presample),
        recent=xp.zeros((len(sample.columns), recursion.operator.order), y.dtype),
        first=sample.columns[:, 0],
        counts=_Sum.zeros((3,), y.dtype),
        regression=checked.regression,
        scale=model.scale(checked.params),
        row=xp.zeros((), y.dtype),
        usable=~faults._replace(empty=faults.empty & (model.start_reach > 0)).any(),
        admissible=xp.bool(True),
    )
    kind = Kind(model.public, method, gaps, 0 if exog is None else exog.shape[1])
    return _advance(model, checked, memory, sample, kind)


def update(
    model: Family, params: ParamTree, state: State, value: Scalar, exog: Array | None
) -> State:
    """The state after one more value. `params` need not be those that made it."""
    checked = check_parameters(model, params, state._kind.method)
    memory = _with_params(model, checked, _unpacked(state))
    # Before the first value, NaN is padding.
    length = ((memory.counts.total[0] > 0) | ~xp.isnan(value)).astype(xp.int32)
    rows = None if exog is None else exog[None]
    return _take_in(model, checked, memory, value[None], rows, length, state._kind)


def extend(
    model: Family, params: ParamTree, state: State, y: Series, exog: Regressors | None
) -> State:
    """The state after the last of several values, under the parameters that made it."""
    checked = check_parameters(model, params, state._kind.method)
    times = xp.arange(1, y.size + 1, dtype=xp.int32)
    length = xp.where(xp.isnan(y), 0, times).max()
    return _take_in(model, checked, _unpacked(state), y, exog, length, state._kind)


def origin_of(
    model: Family, params: ParamTree, state: State, has_same_params: bool = False
) -> Origin:
    """Where forecasts from the state start. `params` need not be those that made it."""
    checked, memory = check_parameters(model, params, state._kind.method), _unpacked(state)
    memory = memory if has_same_params else _with_params(model, checked, memory)
    (current, _, presample), (time, observed, _) = memory.filters, memory.counts.total
    if presample is not None:
        current = _like(presample.interpolate(_floats(current, time.dtype)), current)
    if len(memory.first) > 1:
        current = replace(current, state=current.state[-1:])  # type: ignore[attr-defined, type-var]
    is_valid = memory.usable & memory.admissible & checked.finite & checked.admissible
    is_valid = is_valid & (observed >= model.startup(state._kind.method))
    operator = _differences(model, state._kind)
    return Origin(
        checked.params, checked.regression, is_valid, current, operator, memory.recent[-1], time
    )


@follows_arguments
def is_in_reach(state: State) -> Array:
    """Whether the state equals the filter on the whole series: see `filters/presample.py`."""
    presample = state._memory.filters.presample
    return xp.ones_like(state.loglik, bool) if presample is None else presample.is_in_reach


def state_size(model: Family, method: str, gaps: bool) -> int:
    """A rough bound on how many numbers a state holds."""
    return model.work(1, method, gaps)[1] * (STARTS if model.variance_changes else 1)


def state_kernel(
    function: Callable[..., PyTree], model: Family, method: str, **options: Hashable
) -> Kernel:
    """`model_kernel`, for series whose states must be alike whether they have gaps or not."""
    # NumPy would take a changing variance's starts one by one.
    kernel = model_kernel(function, model, method, (), options, not model.variance_changes)
    return replace(kernel, takes_gaps=False, least=2)


def _take_in(
    model: Family,
    checked: CheckedParameters,
    memory: Memory,
    y: Series,
    exog: Regressors | None,
    length: Array,
    kind: Kind,
) -> State:
    """The state after the first `length` of these values."""
    inside, observed = xp.arange(y.size, dtype=xp.int32) < length, ~xp.isnan(y)
    time = memory.counts.total[0] + xp.arange(1, y.size + 1, dtype=y.dtype)
    columns = xp.concatenate([regression_rows(model.layout, time, exog), y[None]])
    is_finite = xp.isfinite(columns).all(axis=0)
    if model.covariates and exog is not None:
        is_finite = is_finite & xp.isfinite(exog).all(axis=1)
    if model.needs_positive_data:
        is_finite = is_finite & (y > 0)
    is_spoilt = inside & ~is_finite & (observed if kind.gaps else True)
    whole = Sample(
        xp.where(is_finite[None], columns, 0), is_finite, length, covariates_in(model.layout, exog)
    )
    memory = memory._replace(usable=memory.usable & ~is_spoilt.any())
    return _advance(model, checked, memory, _to_filter(model, whole, checked.regression), kind)


def _advance(
    model: Family, checked: CheckedParameters, memory: Memory, sample: Sample, kind: Kind
) -> State:
    """Run the filter on from its memory, over a sample."""
    differences, dtype = _differences(model, kind), sample.columns.dtype
    order, size = differences.order, sample.columns.shape[1]
    inside, observed = sample.inside(), sample.inside() & sample.mask()
    columns = xp.where(observed[None], sample.columns, memory.first[:, None])
    columns = xp.concatenate([memory.recent, columns], axis=1)
    # The first values only start the differences.
    is_input = inside & (memory.counts.total[0] + xp.arange(size, dtype=dtype) >= order)
    params, has_density = with_positive_scale(model, checked.params)
    log_term = model.log_term(params)

    def step(old: _Filters, row: tuple[Array, Array, Array]) -> tuple[_Filters, Array]:
        value, seen, is_input = row[0], row[1] if kind.gaps else True, row[2]

        def one(state: Filter, loglik: _Sum) -> tuple[Filter, _Sum, Array]:
            mean, variance, proper = state.predict()
            counted = is_input & proper & seen
            error, variance = xp.where(counted, value - mean, 0), xp.where(counted, variance, 1)
            term = xp.where(counted, log_term(error[-1], variance), 0)
            return state.update(value, seen), loglik.add(term), counted

        state, loglik, counted = (one if old.presample is None else vmap(one))(*old[:2])
        new = _Filters(state, loglik, old.presample and old.presample.update(value, seen))
        return choose(is_input, new, old), xp.any(counted)

    rows = differences.apply(columns).T[order:], observed, is_input
    covariates = sample.covariates
    if covariates is not None and order:
        covariates = rotate(covariates.T, (inside & ~is_input).sum(dtype=xp.int32)).T
    filters, counted = checkpointed_scan(step, _reading(memory.filters, covariates), rows)
    if sample.covariates is not None:
        # One row stands in for them, so that the state keeps its size.
        filters = _reading(filters, 0 * sample.covariates[:1])
    memory = memory._replace(
        filters=filters,
        recent=lax.dynamic_slice_in_dim(columns, sample.length, order, axis=1),
        counts=memory.counts.add(xp.stack([inside, observed, counted]).sum(axis=1, dtype=dtype)),
        usable=memory.usable & checked.finite,
        admissible=memory.admissible & checked.admissible,
    )
    loglik = filters.loglik.total
    loglik = loglik if filters.presample is None else filters.presample.interpolate(loglik)
    loglik = xp.where(memory.admissible & has_density & ~xp.isnan(loglik), loglik, -xp.inf)
    dtypes = tuple(None if _is_float(x) else x.dtype.name for x in jax.tree.leaves(memory))
    packed = _floats(memory, dtype)
    return State(xp.where(memory.usable, loglik, xp.nan), packed, kind._replace(dtypes=dtypes))


def _reading(filters: _Filters, covariates: Array | None) -> _Filters:
    if covariates is None:
        return filters
    return filters._replace(filter=filters.filter.with_covariates(covariates))


def _to_filter(model: Family, whole: Sample, regression: Array) -> Sample:
    """The columns that `Memory` describes."""
    errors = whole.residual(regression)
    if not isinstance(model, LinearGaussian):
        return errors
    return whole._replace(columns=xp.concatenate([whole.columns[:-1], errors.columns]))


def _with_regression(memory: Memory, regression: Array) -> Memory:
    """A linear filter's memory, as if its errors had always been those of these coefficients."""
    change, state = regression - memory.regression, cast(Any, memory.filters.filter)

    def moved(columns: Array) -> Array:
        return columns.at[-1].add(-dot(columns[:-1].T, change))

    filters = memory.filters._replace(filter=replace(state, state=moved(state.state)))
    return memory._replace(filters=filters, recent=moved(memory.recent), regression=regression)


def _with_params(model: Family, checked: CheckedParameters, memory: Memory) -> Memory:
    """The memory, with filters that go on under these parameters."""
    if len(memory.first) > 1:
        memory = _with_regression(memory, checked.regression)
    params = checked.params
    (state, loglik, presample), scale = memory.filters, model.scale(params)
    ratio = xp.where(scale > 0, memory.scale / xp.where(scale > 0, scale, 1), 1)

    def resume(state: Filter) -> Filter:
        return model.resume(params, state, ratio)

    if presample is None:
        return memory._replace(filters=_Filters(resume(state), loglik, None), scale=scale)
    presample = replace(presample, errors=resume(presample.errors))
    return memory._replace(filters=_Filters(vmap(resume)(state), loglik, presample), scale=scale)


def _differences(model: Family, kind: Kind) -> Differences:
    """Those that come before the filter. One for gaps works in levels."""
    return Differences() if kind.gaps else model.differences


def _is_float(leaf: Array) -> bool:
    return leaf.dtype.kind == "f"


def _floats(tree: PyTree, dtype: np.dtype) -> PyTree:
    return jax.tree.map(lambda leaf: xp.asarray(leaf, dtype), tree)


def _like(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, other: leaf.astype(other.dtype), tree, like)


def _unpacked(state: State) -> Memory:
    """The state's memory, with its counters and flags in their own types."""
    leaves, structure = jax.tree.flatten(state._memory)
    pairs = zip(leaves, state._kind.dtypes, strict=True)
    return jax.tree.unflatten(
        structure, [x if kind is None else x.astype(kind) for x, kind in pairs]
    )
