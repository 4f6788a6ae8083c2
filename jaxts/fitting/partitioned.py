"""Fits of a long Dask DataFrame, partition by partition. Dask is imported only if one is given."""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import narwhals.stable.v2 as nw
import numpy as np

from jaxts.annotations import Exog, ParamTree, PyTree
from jaxts.arguments import checks_keywords, one_of, suggestion, true_or_false, whole_number
from jaxts.execution.workers import PickledFunction
from jaxts.fitting.fit_result import Fit
from jaxts.fitting.population import NO_POPULATION, Population
from jaxts.forecasting.forecasts import Forecast, Level, check_level, interval_ends
from jaxts.forecasting.prediction import MAX_STEPS
from jaxts.inputs.alignment import by_series, find_ids
from jaxts.inputs.arrays import as_floats
from jaxts.inputs.grid import read_keys
from jaxts.inputs.notices import suppress_warnings
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import ReadContext, read
from jaxts.inputs.regressors import column_names, to_matrix
from jaxts.inputs.spacing import means_rows
from jaxts.inputs.tables import id_names, split
from jaxts.inputs.times import TimeType, write_times
from jaxts.pure.risk import PATHS, Measure, of_fit
from jaxts.results.state import FitState

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    from dask.delayed import Delayed

# Where each row stood before the shuffle: its partition and its place in that.
_PLACE = "__jaxts_place__"


@dataclass(frozen=True)
class PartitionedFit:
    """Lazy fits of the series of a Dask DataFrame. Nothing is gathered in one process.

    Compute several results in one `dask.compute`, or call `persist` first, so that
    the series are fitted once. Failures show in the "status" column.
    """

    _fits: list[Delayed]
    # Empty frames, with the columns and types of the ids, the estimates and the times.
    _ids: pd.DataFrame
    _estimates: pd.DataFrame
    _times: pd.DataFrame
    _outliers: pd.DataFrame | None = None
    _population: Population | None = None
    _components: pd.DataFrame | None = None

    @property
    def population(self) -> Population:
        """What `shared=` and `pooled=` estimated, which `fit` has already computed."""
        if self._population is None:
            raise AttributeError(NO_POPULATION)
        return self._population

    @property
    def outliers(self) -> PartitionedOutliers:
        """The outliers that `outliers=True` finds. Their `to_frame()` is a Dask DataFrame."""
        if self._outliers is None:
            raise AttributeError("Only a fit that was made with outliers=True has outliers.")
        return PartitionedOutliers(
            self._gather(_outliers, self._outliers, [None] * len(self._fits))
        )

    def persist(self) -> PartitionedFit:
        """Start fitting, and keep the fits in the workers' memory."""
        import dask

        return replace(self, _fits=list(dask.persist(*self._fits)))

    def to_delayed(self) -> list[Delayed]:
        """A delayed `Fit` for each partition, or None for an empty one."""
        return list(self._fits)

    def to_frame(self) -> dd.DataFrame:
        """A Dask DataFrame with a row for each series, as from `Fit.to_frame`.

        It leaves out the coefficients of outliers and Fourier terms, whose number the data decide.
        """
        return self._gather(_estimates, self._estimates, [None] * len(self._fits))

    @checks_keywords
    def forecast(
        self,
        steps: int,
        exog: Exog | None = None,
        *,
        level: float | Sequence[float] = 0.95,
        point: str = "median",
    ) -> dd.DataFrame:
        """Forecast every series, lazily.

        Args:
            steps: How many steps ahead.
            exog: A long Dask DataFrame of future regressors, or anything small that
                `Fit.forecast` takes and that every partition can share.
            level: The intervals' coverage, or several.
            point: After a Box-Cox transform, whether "mean" holds the "median" or the "mean".

        Returns:
            A Dask DataFrame with a row for each series and step, as from `Forecast.to_frame`.
        """
        whole_number("steps", steps, 1, MAX_STEPS)
        work = partial(_forecasts, steps=steps, level=level, point=point)
        return self._map_forecasts(work, exog, check_level(level))

    @checks_keywords
    def risk(
        self,
        level: float = 0.99,
        steps: int = 1,
        exog: Exog | None = None,
        *,
        shocks: str = "model",
        paths: int = PATHS,
        key: int = 0,
    ) -> dd.DataFrame:
        """Every series' value at risk and expected shortfall, lazily.

        Args:
            level: As for `Fit.risk`.
            steps: As for `Fit.risk`.
            exog: Future regressors, as for `forecast`.
            shocks: As for `Fit.risk`.
            paths: As for `Fit.risk`.
            key: An integer seed.

        Returns:
            A Dask DataFrame with a row for each series, as from `Risk.to_frame`.
        """
        work = partial(_risks, measure=Measure.of(level, steps, shocks, paths), key=key)
        meta = self._ids.assign(var=np.zeros(0), es=np.zeros(0))
        return self._gather(work, meta, self._futures(exog))

    @checks_keywords
    def components(self, filtered: bool = False) -> dd.DataFrame:
        """The model's states, lazily.

        Args:
            filtered: As for `Fit.components`.

        Returns:
            A Dask DataFrame with a row for each series and time, as from `Components.to_frame`.
        """
        if self._components is None:
            raise TypeError("The model has no components. Fit Structural, StateSpace or ETS.")
        options = [true_or_false("filtered", filtered)] * len(self._fits)
        return self._gather(_components, self._components, options)

    @checks_keywords
    def calibrate(
        self, steps: int | None = None, *, origins: int = 48, refits: int = 4
    ) -> PartitionedFit:
        """Calibrate the intervals lazily, as `Fit.calibrate` does.

        Args:
            steps: The furthest horizon to measure; later ones take its scale.
            origins: The most origins to use, all in the later half of each series.
            refits: How many times to estimate the model again.

        Returns:
            A new `PartitionedFit`, with the same estimates.
        """
        import dask

        work = dask.delayed(partial(_calibrated, steps=steps, origins=origins, refits=refits))
        return replace(self, _fits=[work(fit) for fit in self._fits])

    def _map_forecasts(
        self,
        work: Callable[..., pd.DataFrame],
        exog: Exog | None,
        levels: Level,
        **more_columns: str,
    ) -> dd.DataFrame:
        """The frames that `work` makes of each partition and its future regressors."""
        import pandas

        zero = np.zeros(1)
        names = Forecast(zero, zero, *interval_ends(zero, zero, levels, float), levels)._columns()
        meta = self._times.assign(**dict.fromkeys(names, np.zeros(0)))
        meta = meta.assign(**{x: pandas.Series([], dtype=kind) for x, kind in more_columns.items()})
        return self._gather(work, meta, self._futures(exog))

    def _futures(self, exog: Exog | None) -> Sequence[object]:
        """Each partition's future regressors."""
        if is_partitioned(exog):
            return _by_series(exog, self._ids, len(self._fits))
        return [exog] * len(self._fits)

    def __repr__(self) -> str:
        return f"<PartitionedFit: {len(self._fits)} partitions>"

    def _gather(
        self, function: Callable[..., pd.DataFrame], meta: pd.DataFrame, extras: Sequence[object]
    ) -> dd.DataFrame:
        import dask
        import dask.dataframe

        pairs = zip(self._fits, extras, strict=True)
        parts = [dask.delayed(_as_meta)(function, meta, fit, extra) for fit, extra in pairs]
        return dask.dataframe.from_delayed(parts, meta, verify_meta=False)


@dataclass(frozen=True)
class PartitionedOutliers:
    """The outliers of a `PartitionedFit`, which are yet to be computed."""

    _frame: dd.DataFrame

    def to_frame(self) -> dd.DataFrame:
        """A Dask DataFrame with a row for each outlier, as from `Outliers.to_frame`."""
        return self._frame


def is_partitioned(y: object) -> bool:
    """Whether this is a Dask DataFrame."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(y, module.DataFrame)


def fit_partitions(
    function: Callable[..., Any],
    options: Mapping[str, Any],
    names: Callable[[list[str]], tuple[str, ...]],
    frame: dd.DataFrame,
    exog: Exog | None,
    executor: object,
    frame_options: Mapping[str, Any],
    chooses_power: bool = False,
    finds_outliers: bool = False,
    together: Callable[[list[Delayed]], tuple[list[Delayed], Population]] | None = None,
    components: Sequence[str] = (),
) -> Any:
    """Bring each series' rows into one partition, and fit the partitions lazily.

    Where they are fitted `together`, that turns the results of `function` into fits' states.
    """
    import dask
    import pandas

    one_of("absent", frame_options.get("absent", "gap"), ("gap", "zero"))
    regressors = column_names(exog)
    if executor is not None or (exog is not None and not regressors):
        raise TypeError("A Dask DataFrame takes no executor, and its regressors as column names.")
    reading = {**_default_columns(frame._meta, frame_options, regressors), **frame_options}
    id_cols, time_col = id_names(reading), reading["time_col"]
    frame = frame.reset_index() if frame.index.name in (*id_cols, time_col) else frame
    by_rows = means_rows(reading.get("freq"))
    if by_rows and "time_col" not in frame_options and time_col not in frame.columns:
        time_col = reading["time_col"] = None
    columns = [x for x in (*id_cols, time_col, reading["target_col"], *regressors) if x is not None]
    if missing := [name for name in columns if name not in frame.columns]:
        raise ValueError(
            f"A Dask DataFrame must be long, with the column {missing[0]!r}. Name its columns "
            f"with id_col=, time_col= and target_col=.{suggestion(missing[0], frame.columns)}"
        )
    frame = frame[columns]
    categorical = [x for x in columns if isinstance(frame.dtypes[x], pandas.CategoricalDtype)]
    if unknown := [x for x in categorical if not frame[x].cat.known]:
        frame = frame.categorize(unknown)
    like, ids = _read_context(frame, reading, regressors, categorical), frame._meta[id_cols]
    parameters = names(list(like.design.names) if like.design else [])
    work = partial(function, exog=None, progress=False, **options)
    if own := {x: options[x] for x in ("fixed", "init") if _has_rows(options.get(x))}:
        every = _every_series(frame[id_cols])
        rows = {option: _in_order(option, values, every) for option, values in own.items()}
        work = partial(_fit_with_rows, work, every.ids, rows)
    shipped = PickledFunction(work)
    fits = [
        dask.delayed(_fit_partition)(
            shipped, part, partial(read, exog=exog, options=reading, like=like)
        )
        for part in _by_series(frame, ids, frame.npartitions)
    ]
    population = None
    if together is not None:
        states, population = together(fits)
        fits = [dask.delayed(_as_fit)(state) for state in states]

    kinds = {"model": "str", "status": "str", "ok": bool, "nobs": np.int64}
    kinds |= dict.fromkeys(("loglik", "aic", "aicc", "bic"), float)
    if chooses_power:
        kinds["power"] = float
    for name in parameters:
        name = f"{name}_coef" if name in kinds else name
        kinds |= {name: float, f"{name}_stderr": float}
    estimates = ids.assign(**{name: pandas.Series([], dtype=kind) for name, kind in kinds.items()})
    name = time_col or "ds"
    if by_rows and time_col is not None:
        times = frame._meta[name]
    else:
        column = write_times(name, np.zeros(1, np.int64), like.time_type or TimeType(), "pandas")
        times = column.to_native().array[:0]
    past, none = ids.assign(**{name: times}), np.zeros(0)
    future = ids.assign(step=none.astype(np.int64)) if by_rows and time_col is not None else past
    outliers = past.assign(kind=pandas.Series([], dtype="str"), size=none, tvalue=none)
    found = outliers if finds_outliers else None
    states = past.assign(**{x + end: none for x in components for end in ("", "_stderr")})
    return PartitionedFit(
        fits, ids, estimates, future, found, population, states if components else None
    )


def _has_rows(values: object) -> bool:
    """Whether `fixed` or `init` has values for each series, so that partitions need their own."""
    if isinstance(values, Mapping):
        return any(isinstance(x, Mapping) or np.ndim(x) for x in values.values())
    # Of a single set of parameters, the scale is a number.
    return hasattr(values, "_fields") and all(map(np.ndim, jax.tree.leaves(values)))


def _every_series(ids: dd.DataFrame) -> Panel:
    """A stand-in for the whole frame's panel: its ids, in the order of a local fit."""
    distinct = ids.dropna().drop_duplicates().compute().reset_index(drop=True)
    options = {"id_col": list(ids.columns), "time_col": _PLACE, "freq": "rows"}
    with suppress_warnings():
        return read(distinct.assign(**{_PLACE: 0, f"{_PLACE}y": 0.0}), None, options)


def _in_order(option: str, values: ParamTree, every: Panel) -> PyTree:
    """`fixed` or `init`, with a row for each series of the whole frame."""
    if isinstance(values, Mapping):
        titles = {name: f"{option}[{name!r}]" for name in values}
        rows = {x: as_floats(by_series(values[x], every, y), y) for x, y in titles.items()}
        values = {name: x if x.ndim else np.full(len(every), x) for name, x in rows.items()}
    if any(len(leaf) != len(every) for leaf in jax.tree.leaves(values)):
        raise ValueError(f"{option} must have one value, or one for each of {len(every)} series.")
    return values


def _fit_with_rows(work: Callable[..., Fit], ids: np.ndarray, rows: PyTree, panel: Panel) -> Fit:
    places = find_ids(panel.ids, ids)
    return work(panel, **jax.tree.map(lambda leaf: leaf[places], rows))


def _default_columns(
    meta: pd.DataFrame, options: Mapping[str, Any], exog: list[str]
) -> dict[str, Any]:
    """The columns that a local frame would give, as far as their names and types show."""
    table = split(meta, options, strict=False, regressors=exog)
    others = [name for name in table.columns if name not in exog]
    time_col = None if table.times is None else table.times.name
    target_col = others[0] if len(others) == 1 else "y"
    return {"id_col": "unique_id", "time_col": time_col or "ds", "target_col": target_col}


def _read_context(
    frame: dd.DataFrame,
    options: Mapping[str, Any],
    regressors: list[str],
    categorical: Sequence[Hashable],
) -> ReadContext:
    """What only the whole frame shows: how its times are written, and its regressors' levels."""
    import dask

    time_col, design = options["time_col"], None
    names = [
        x for x in (time_col, *regressors) if x is not None and (x == time_col or x in categorical)
    ]
    observed = frame[frame[options["target_col"]].notnull()]
    every, seen = dask.compute(
        {x: frame[x].dropna().drop_duplicates() for x in names},
        {x: observed[x].drop_duplicates() for x in names if x != time_col},
    )
    for name in regressors:
        values = every.get(name, frame._meta[name])
        column, needed = nw.from_native(values, series_only=True), values.isin(seen.get(name, []))
        _, own = to_matrix({name: column}, np.arange(len(column)), needed.to_numpy(), None)
        design = own if design is None else design.joined(own)
    if time_col is None:
        return ReadContext(None, design, np.zeros(0))
    table = split(every[time_col].reset_index(drop=True).to_frame(), {"time_col": time_col})
    keys = read_keys(table, options)
    return ReadContext(keys.time_type, design, keys.times)


def _by_series(frame: dd.DataFrame, ids: pd.DataFrame, count: int) -> list[Delayed]:
    """Delayed partitions that each hold whole series. Equal ids land in the same place."""
    import dask

    # Equal ids of different types, such as 7 and category 7, must hash alike.
    plain = {
        name: getattr(x, "categories", x).dtype if x == "category" else x
        for name, x in ids.dtypes.items()
    }
    meta = _with_places(frame._meta, plain)
    numbered = frame.map_partitions(_with_places, plain, meta=meta)
    shuffled = numbered.shuffle(list(plain), npartitions=count, ignore_index=True)
    return [dask.delayed(_in_first_order)(part) for part in shuffled.to_delayed()]


def _with_places(
    part: pd.DataFrame, types: dict[str, Any], partition_info: dict[str, int] | None = None
) -> pd.DataFrame:
    first = (partition_info["number"] if partition_info else 0) << 40
    return part.astype(types).assign(**{_PLACE: first + np.arange(len(part))})


def _in_first_order(part: pd.DataFrame) -> pd.DataFrame:
    return part.sort_values(_PLACE, ignore_index=True).drop(columns=_PLACE)


def _fit_partition(
    work: Callable[..., Fit], part: pd.DataFrame, reader: Callable[..., Panel]
) -> Fit | None:
    return work(reader(part)) if part.notna().any(axis=None) else None


def _as_fit(state: FitState | None) -> Fit | None:
    return None if state is None else Fit(state)


def _as_meta(
    function: Callable[..., pd.DataFrame], meta: pd.DataFrame, fit: Fit | None, extra: object
) -> pd.DataFrame:
    """One partition's frame, with the columns and types of Dask's `meta`."""
    if fit is None:
        return meta
    return function(fit, extra).reindex(columns=meta.columns).astype(meta.dtypes.to_dict())


def _estimates(fit: Fit, _: None) -> pd.DataFrame:
    return fit.to_frame()


def _outliers(fit: Fit, _: None) -> pd.DataFrame:
    return fit.outliers.to_frame()


def _components(fit: Fit, filtered: bool) -> pd.DataFrame:
    return fit.components(filtered=filtered).to_frame()


def _risks(fit: Fit, exog: Exog | None, *, measure: Measure, key: int) -> pd.DataFrame:
    return of_fit(fit._state, exog, measure, key).to_frame()


def _calibrated(fit: Fit | None, **options: Any) -> Fit | None:
    return None if fit is None else fit.calibrate(progress=False, **options)


def _forecasts(fit: Fit, exog: Exog | None, *, steps: int, **options: Any) -> pd.DataFrame:
    return fit.forecast(steps, exog, **options).to_frame()
