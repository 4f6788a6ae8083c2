"""Fits of a long Dask DataFrame, partition by partition. Dask is imported only if one is given."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import narwhals as nw
import numpy as np

from jaxts.arguments import normal_multiple, whole_number
from jaxts.inputs.frames import column_names
from jaxts.inputs.reading import check_keywords
from jaxts.inputs.times import TimeType, read_times, write_times
from jaxts.results.fit import Fit
from jaxts.results.forecasting import MAX_STEPS


def is_partitioned(y: Any) -> bool:
    """Whether this is a Dask DataFrame."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(y, module.DataFrame)


@dataclass(frozen=True)
class PartitionedFit:
    """Lazy fits of the series of a Dask DataFrame. Nothing is gathered in one process.

    Compute several results in one `dask.compute`, or call `persist` first, so that
    the series are fitted once. Failures show in the "status" column.
    """

    _fits: list[Any]
    _ids: Any
    _estimates: Any
    _times: Any

    def persist(self) -> "PartitionedFit":
        """Start fitting, and keep the fits in the workers' memory."""
        import dask

        return replace(self, _fits=list(dask.persist(*self._fits)))

    def to_delayed(self) -> list[Any]:
        """A delayed `Fit` for each partition, or None for an empty one."""
        return list(self._fits)

    def to_frame(self) -> Any:
        """A Dask DataFrame with a row for each series, as from `Fit.to_frame`."""
        return self._gather(_estimates, self._estimates, [None] * len(self._fits))

    def forecast(
        self, steps: int, exog: Any = None, *, level: float = 0.95, point: str = "median"
    ) -> Any:
        """A Dask DataFrame with a row for each series and step, as from `Forecast.to_frame`.

        `exog` is a long Dask DataFrame of future regressors, or anything small that
        `Fit.forecast` takes and that every partition can share.
        """
        whole_number("steps", steps, 1, MAX_STEPS)
        normal_multiple(level)
        futures = [exog] * len(self._fits)
        if is_partitioned(exog):
            futures = _by_series(exog, self._ids.name, self._ids.dtype, len(self._fits))
        meta = self._times.assign(
            **dict.fromkeys(("mean", "stderr", "lower", "upper"), np.zeros(0))
        )
        return self._gather(_forecasts, meta, futures, steps=steps, level=level, point=point)

    def __repr__(self) -> str:
        return f"<PartitionedFit: {len(self._fits)} partitions>"

    def _gather(
        self, function: Callable[..., Any], meta: Any, extras: list[Any], **options: Any
    ) -> Any:
        import dask
        import dask.dataframe

        pairs = zip(self._fits, extras, strict=True)
        parts = [
            dask.delayed(_as_meta)(function, meta, fit, extra, **options) for fit, extra in pairs
        ]
        return dask.dataframe.from_delayed(parts, meta, verify_meta=False)


def fit_partitions(
    function: Callable[..., Fit],
    options: Mapping[str, Any],
    names: Callable[[list[str]], tuple[str, ...]],
    frame: Any,
    exog: Any,
    executor: Any,
    frame_options: Mapping[str, Any],
) -> Any:
    """Bring each series' rows into one partition, and fit the partitions lazily."""
    import dask
    import pandas

    check_keywords(frame_options)
    regressors = column_names(exog)
    if executor is not None or (exog is not None and not regressors):
        raise TypeError("A Dask DataFrame takes no executor, and its regressors as column names.")
    defaults = {"id_col": "unique_id", "time_col": "ds", "target_col": "y"}
    id_col, time_col, target_col = (frame_options.get(key, name) for key, name in defaults.items())
    frame = frame.reset_index() if frame.index.name in (id_col, time_col) else frame
    columns = [id_col, time_col, target_col, *regressors]
    if missing := [name for name in columns if name not in frame.columns]:
        raise ValueError(
            f"A Dask DataFrame must be long, with the column {missing[0]!r}. "
            "Name its columns with id_col=, time_col= and target_col=."
        )
    ids = frame._meta[id_col]
    ids = (
        ids.astype(ids.cat.categories.dtype)
        if isinstance(ids.dtype, pandas.CategoricalDtype)
        else ids
    )
    work = partial(function, exog=exog, progress=False, **options, **defaults | dict(frame_options))
    parts = _by_series(frame[columns], id_col, ids.dtype, frame.npartitions)
    fits = [dask.delayed(_fit_partition)(work, part) for part in parts]

    kinds = {"model": "str", "status": "str", "ok": bool, "nobs": np.int64}
    kinds |= dict.fromkeys(("loglik", "aic", "aicc", "bic"), float)
    for name in names(regressors):
        name = f"{name}_coef" if name in kinds else name
        kinds |= {name: float, f"{name}_stderr": float}
    estimates = ids.to_frame().assign(
        **{name: pandas.Series([], dtype=kind) for name, kind in kinds.items()}
    )
    # The first row shows what the times will be read as: text and yyyymmdd become dates.
    head = frame[[time_col]].dropna().head(1, npartitions=1)
    if not len(head):
        head = frame[[time_col]].dropna().head(1, npartitions=-1)
    times = _time_meta(head[time_col], frame_options)
    return PartitionedFit(fits, ids, estimates, ids.to_frame().assign(**{times.name: times}))


def _time_meta(first: Any, options: Mapping[str, Any]) -> Any:
    import pandas

    if options.get("freq") == "rows":
        return pandas.Series([], dtype=np.int64, name="step")
    column = nw.from_native(first, series_only=True)
    try:
        stamps, kind = read_times(column, options.get("date_format"))
    except ValueError:
        # One date may be ambiguous where the whole column is not.
        stamps, kind = np.zeros(1, np.int64), TimeType("datetime")
    return write_times(first.name, stamps, kind, "pandas").to_native().iloc[:0]


def _by_series(frame: Any, id_col: str, dtype: Any, count: int) -> list[Any]:
    """Delayed partitions that each hold whole series. Equal ids land in the same place."""
    shuffled = frame.astype({id_col: dtype}).shuffle(id_col, npartitions=count, ignore_index=True)
    return list(shuffled.to_delayed())


def _fit_partition(work: Callable[..., Fit], part: Any) -> Fit | None:
    return work(part.reset_index(drop=True)) if len(part) else None


def _as_meta(
    function: Callable[..., Any], meta: Any, fit: Fit | None, extra: Any, **options: Any
) -> Any:
    """One partition's frame, with the columns and types that Dask was promised."""
    if fit is None:
        return meta
    return (
        function(fit, extra, **options).reindex(columns=meta.columns).astype(meta.dtypes.to_dict())
    )


def _estimates(fit: Fit, _: None) -> Any:
    return fit.to_frame()


def _forecasts(fit: Fit, exog: Any, *, steps: int, **options: Any) -> Any:
    return fit.forecast(steps, exog, **options).to_frame()
