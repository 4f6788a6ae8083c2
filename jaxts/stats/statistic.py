"""Running a formula for one series on any form of data, and reporting the series that fail.

A public function describes its formula as a `Statistic`, and passes that to `compute`.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxts.annotations import Data, Exog, LikeData, PerSeries, PyTree, Regressors, Scalar, Series
from jaxts.backend import uses_numpy, xp
from jaxts.estimation.status import status_labels
from jaxts.execution.dispatch import Arrays, as_arrays, call_on_arrays, is_jax, take_data
from jaxts.execution.mapping import Kernel, map_series
from jaxts.execution.padding import Lags, coarse_bound
from jaxts.inputs.alignment import by_series, pair_up
from jaxts.inputs.arrays import as_floats
from jaxts.inputs.labelling import like_input, numbered_axis
from jaxts.inputs.notices import warn
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read, read_pair
from jaxts.inputs.tables import is_table
from jaxts.models.sample import survey
from jaxts.precision import holds_jax, is_traced
from jaxts.results.failures import warn_of
from jaxts.results.state import FitBase, residual_panel
from jaxts.stats.missing import extremes

# No series is this long, and it leaves room for sums in int32.
_MAX_LENGTH = 2**30
# From this many columns, rows and entries, NumPy is faster, and takes the rows in blocks.
_WIDE, _TALL, _LARGE = 16, 20_000, 2**22
# Sums of lagged products hold this many arrays, however many the lags are.
_COLUMNS_OF_SUMS = 6
# The share of a series' values that gaps may cost a statistic without a warning.
_MAX_LOST_SHARE = 0.2
_LOST_ROWS_ADVICE = (
    "Only rows with all their terms are used. Use fewer lags, fill the gaps, "
    "or drop them if they are holidays."
)


class RegressionBase:
    """What a statistic needs of a `Regression`, whose own fit is a statistic."""

    def _tested_residuals(self) -> Panel | Array:
        raise NotImplementedError


#: A fit or a regression stands for its residuals. A `Panel` is data that have been read.
DataOrFit: TypeAlias = Data | FitBase | RegressionBase | Panel


class Needs(NamedTuple):
    """What a statistic requires of a series.

    Attributes:
        least: The minimum number of values.
        gaps: Whether gaps are allowed.
        constant: Whether a constant series is allowed.
        positive: Whether every value must be positive.
    """

    least: int
    gaps: bool = False
    constant: bool = False
    positive: bool = False


class Fault(IntEnum):
    """Why a statistic has no value."""

    NONE = 0
    UNDEFINED = 1
    NOT_POSITIVE = 2
    CONSTANT = 3
    GAPS = 4
    TOO_SHORT = 5
    INFINITE = 6
    EMPTY = 7
    OUT_OF_RANGE = 8


class Outcome(NamedTuple):
    """What a statistic returns if it has more to report than its value.

    Attributes:
        lost: How many rows gaps cost it.
        out_of_range: Whether a part of the value overflows or underflows.
    """

    value: PyTree
    lost: Array | int = 0
    out_of_range: Array | bool = False


class Guarded(NamedTuple):
    """A statistic's value, with its `Fault` and the number of rows lost to gaps."""

    value: PyTree
    fault: Array
    lost: Array


class Statistic(NamedTuple):
    """A core function `(y, *arguments, **options)`, and what it needs.

    Attributes:
        title: What messages call it, with its lags if it has any.
        options: Its keyword arguments, which must be hashable.
        takes: Which it takes, in this order, of "exog", "pair" (a second series, which
            is passed as the only regressor), "extra" and "gaps".
        timewise: The fields of its result that run along time, or True if all do.
        undefined: Why it can have no value even though the series meets its needs.
        columns: How many arrays as long as the series it holds, apart from those for `varying`.
        loops: Whether it takes a step for each time.
        supports_numpy: Whether it runs on NumPy too, as a user's JAX function does not.
        eager_from: The length from which NumPy has a quicker way than any kernel.
        blank: What the user gets for a series that has no value.
        varying: The options that count lags, of which one at most may hold numbers. The
            function gets that as `Lags`, and a panel's kernel as data.
        bound: Rounds those lags up to the size of a kernel. With None no shape depends on
            them, and the function gets the plain number.
        columns_a_lag: How many `columns` it holds for each of those lags.
        width: The length of the results' last axis, if that runs over those lags.
    """

    function: Callable[..., PyTree]
    title: str
    needs: Needs
    options: Mapping[str, Hashable] | None = None
    takes: tuple[str, ...] = ()
    timewise: tuple[str, ...] | bool = ()
    undefined: str | Callable[[PyTree], str] = "the regression is singular or fits exactly"
    columns: int = 0
    loops: bool = False
    supports_numpy: bool = True
    eager_from: float = np.inf
    blank: str = "NaN"
    varying: tuple[str, ...] = ("lags", "max_lags", "horizon")
    bound: Callable[[int], int] | None = coarse_bound
    columns_a_lag: int = 0
    width: int | None = None

    def kernel(self) -> Kernel:
        """The kernel for exactly these options."""
        options: dict[str, Any] = dict(self.options or {})
        if self.bound and (name := self._varying_option()):
            options[name] = Lags(options[name], int(np.max(options[name])))
        return self._kernel(_call, self.needs, options)

    def on_panel(
        self, panel: Panel, extra: np.ndarray | None = None, quiet: bool = False
    ) -> PyTree:
        """The values for each series, without that axis for one alone. Faults are reported."""
        longest = int(panel.counts.max())
        if 0 < longest < self.needs.least and not quiet:
            raise ValueError(self.too_short(longest))
        if name := self._varying_option():
            kernel, extras, columns = self._with_lags_as_data(name, len(panel), extra)
        else:
            kernel, extras, columns = self.kernel(), extra, self.columns
        if (all_columns := columns + len(panel.regressors)) >= _WIDE:
            kernel = replace(
                kernel, eager_from=min(kernel.eager_from, max(_TALL, _LARGE // all_columns))
            )
        result = map_series(kernel, panel, extras, footprint=max(kernel.least, columns) * longest)
        if self.width is not None:
            value = jax.tree.map(lambda x: np.array(x[..., : self.width]), result.value)
            result = result._replace(value=value)
        if panel.single:
            result = jax.tree.map_with_path(
                lambda path, x: x if kernel.runs_along_time(path) else x[0], result
            )
        if not quiet:
            self.report(result, panel.counts, panel.faults)
        return result.value

    def report(self, result: Guarded, counts: np.ndarray, unread: np.ndarray | int = 0) -> None:
        """Raise for a series alone that has no value. Warn once of the others, and of lost rows."""
        faults, lost = np.asarray(result.fault), np.asarray(result.lost)
        lost_many = (faults == Fault.NONE) & (lost > _MAX_LOST_SHARE * counts)
        if not faults.ndim:
            count = int(counts.sum())
            if faults:
                raise ValueError(self._message(Fault(int(faults)), count, result.value))
            if lost_many:
                warn(
                    f"Gaps cost {self.title} {lost:,} rows, of a series with {count:,} values. "
                    + _LOST_ROWS_ADVICE
                )
            return
        labels = np.array([fault.name.lower().replace("_", " ") for fault in Fault], object)
        reasons = np.where(unread, status_labels(unread), labels[faults])
        reasons, outcome = reasons[faults > 0], f"have {self.blank} for {self.title}"
        if not lost_many.any():
            warn_of(reasons, faults.size, outcome)
            return
        outcome = f"{outcome}, or lose rows" if reasons.size else f"lose rows in {self.title}"
        losses = ["with over a fifth of the rows lost to gaps"] * int(lost_many.sum())
        warn_of([*reasons, *losses], faults.size, outcome, _LOST_ROWS_ADVICE)

    def too_short(self, count: int) -> str:
        return self._message(Fault.TOO_SHORT, count, None)

    def _varying_option(self) -> str | None:
        options = self.options or {}
        return next((x for x in self.varying if type(options.get(x)) in (int, tuple)), None)

    def _kernel(
        self, call: Callable[..., Guarded], needs: Needs, options: Mapping[str, Hashable]
    ) -> Kernel:
        static = {"core": self.function, "needs": needs, "takes": self.takes}
        return Kernel(
            call,
            tuple({**static, **options}.items()),
            ("value",) if self.timewise is True else self.timewise,
            "gaps" in self.takes,
            needs.least,
            supports_numpy=self.supports_numpy,
            loops=self.loops,
            eager_from=self.eager_from,
        )

    def _with_lags_as_data(
        self, name: str, count: int, extra: np.ndarray | None
    ) -> tuple[Kernel, PyTree, int]:
        """The kernel, its extras and its columns. Only the extras know more than the bound."""
        options: dict[str, Any] = dict(self.options or {})
        lags = np.clip(np.array(options.pop(name), float), -_MAX_LENGTH, _MAX_LENGTH).astype(
            np.int32
        )
        most = self.bound(int(lags.max())) if self.bound else None
        if lags.ndim:
            lags = np.pad(lags, (0, coarse_bound(lags.size) - lags.size), "edge")
        options |= {"name": name, "most": most}
        kernel = self._kernel(_call_with_lags, self.needs._replace(least=0), options)
        least = np.int32(min(self.needs.least, _MAX_LENGTH))
        rows = [np.broadcast_to(x, (count, *x.shape)) for x in (lags, least)]
        columns = max(self.columns_a_lag * (most or 0), _COLUMNS_OF_SUMS if most else 1)
        return kernel, (extra, *rows), self.columns + columns

    def _message(self, fault: Fault, count: int, value: PyTree) -> str:
        if fault == Fault.UNDEFINED:
            cause = self.undefined if isinstance(self.undefined, str) else self.undefined(value)
        else:
            cause = {
                Fault.NOT_POSITIVE: "the series holds a value that is not positive",
                Fault.CONSTANT: "the series is constant",
                Fault.GAPS: "the series has gaps (NaN inside it). Fill them, as fit.smooth() does",
                Fault.TOO_SHORT: f"it needs {self.needs.least} points or more, not {count}",
                Fault.INFINITE: "the series holds an infinite value",
                Fault.EMPTY: "the series is empty or all NaN",
                Fault.OUT_OF_RANGE: "a variance is beyond the range of floats. Rescale the data",
            }[fault]
        return f"Cannot compute {self.title}: {cause}."


def compute(
    statistic: Statistic,
    y: DataOrFit | Arrays,
    frame: Mapping[str, Any],
    exog: Exog | None = None,
    extra: PerSeries = None,
) -> tuple[PyTree, Panel | None]:
    """A statistic of any kind of data, and the panel if they were not JAX arrays.

    A fit or a regression stands for its residuals. `extra` is a number, or one for each series.
    """
    if isinstance(extra, Mapping) or is_table(extra):
        y = residuals_or_data(y)
        if not (isinstance(y, Arrays) or is_jax(y)):
            y, exog, frame = read(y, exog, frame), None, {}
        name = f"The argument of {statistic.title}"
        extra = by_series(extra, y if isinstance(y, Panel) else None, name)
        extra = extra if holds_jax(extra) else as_floats(extra, name)
    data = y if isinstance(y, Arrays) else take_data(residuals_or_data(y), exog, frame, extra)
    if isinstance(data, Panel):
        if extra is not None:
            extra = np.broadcast_to(np.asarray(extra, float), len(data))
        return statistic.on_panel(data, extra), data
    if data.y.shape[-1] < statistic.needs.least:
        raise ValueError(statistic.too_short(data.y.shape[-1]))
    # Counting pairs is right with or without gaps, so traced data need no flag.
    result = call_on_arrays(statistic.kernel(), True, data, extra, 0 if np.ndim(extra) else None)
    if not is_traced(result):
        statistic.report(result, np.count_nonzero(~np.isnan(np.asarray(data.y)), axis=-1))
    return result.value, None


def residuals_or_data(y: DataOrFit) -> Data | Panel:
    """A fit's standardised residuals, a regression's residuals, or else `y` itself."""
    if isinstance(y, FitBase):
        return residual_panel(y._state)
    if isinstance(y, RegressionBase):
        return y._tested_residuals()
    return y


def take_pair(first: DataOrFit, second: DataOrFit, frame: Mapping[str, Any]) -> Panel | Arrays:
    """Two series, or batches, on the same times: the second becomes the first's regressor."""
    first, second = residuals_or_data(first), residuals_or_data(second)
    if not (is_jax(first) or is_jax(second)):
        return pair_up(*read_pair(first, second, frame))
    one, other = (as_arrays(x, None, frame) for x in (first, second))
    if one.y.shape[-1] != other.y.shape[-1] or one.y.ndim < other.y.ndim:
        raise ValueError(f"The two series have shapes {one.y.shape} and {other.y.shape}.")
    return Arrays(one.y, other.y[..., None], ("x1",))


def along_lags(values: PerSeries, panel: Panel | None, name: str, first: int = 0) -> LikeData:
    """Values for each lag, labelled if the data were."""
    if panel is None or not panel.framed:
        return values
    axis = numbered_axis(panel, "lag", first + np.arange(values.shape[-1]))
    return like_input(panel, values, axis, name)


def in_squared_units(values: Array, unit: Array) -> Outcome:
    """Second moments of a series over `unit`, as those of the series itself."""
    largest = extremes(xp.abs(values))[1]
    out_of_range = (largest > 0) & is_out_of_range(largest * unit * unit)
    return Outcome(values * unit * unit, out_of_range=out_of_range)


def is_out_of_range(size: Array) -> Array:
    """Whether a positive number has overflowed, or has lost half of its digits to underflow."""
    limits = xp.finfo(size.dtype)
    return xp.isinf(size) | (size / limits.eps**0.5 < limits.tiny)


@contextmanager
def usual_promotion() -> Iterator[None]:
    """Statistics mix counts with floats, as NumPy lets them, whatever the caller has JAX forbid."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _call(
    y: Series,
    exog: Regressors,
    extra: Scalar | None,
    *,
    core: Callable[..., PyTree],
    needs: Needs,
    takes: tuple[str, ...],
    **options: Any,
) -> Guarded:
    offered = {"exog": exog, "pair": exog[:, 0] if "pair" in takes else None, "extra": extra}
    arguments = [value for name, value in offered.items() if name in takes]
    with usual_promotion():
        return _guarded(lambda y: core(y, *arguments, **options), y, needs)


def _call_with_lags(
    y: Series,
    exog: Regressors,
    extras: PyTree,
    *,
    name: str,
    most: int | None,
    needs: Needs,
    **options: Any,
) -> Guarded:
    extra, lags, least = extras
    if uses_numpy():
        # With nothing to compile, a looser bound would only add work.
        lags, most = lags.tolist(), most and int(lags.max())
    options[name] = lags if most is None else Lags(lags, most)
    return _call(y, exog, extra, needs=needs._replace(least=least), **options)


def _guarded(function: Callable[[Series], PyTree], y: Series, needs: Needs) -> Guarded:
    """The function's value, with NaN for every float if the series does not meet the needs.

    The value is undefined if its first array has nothing finite.
    """
    (*_, has_gap, infinite), count = survey(y), xp.sum(~xp.isnan(y))
    least, greatest = extremes(y)
    fault = xp.int32(Fault.NONE)
    for condition, reason in [
        (needs.positive and least <= 0, Fault.NOT_POSITIVE),
        (not needs.constant and least == greatest, Fault.CONSTANT),
        (not needs.gaps and has_gap, Fault.GAPS),
        (count < needs.least, Fault.TOO_SHORT),
        (infinite, Fault.INFINITE),
        (count == 0, Fault.EMPTY),
    ]:
        fault = xp.where(condition, int(reason), fault)
    # The selection also keeps a bad series' NaN out of the gradients.
    value = function(xp.where(fault == Fault.NONE, y, 1))
    value, lost, out_of_range = value if isinstance(value, Outcome) else Outcome(value)
    fault = xp.where((fault == Fault.NONE) & out_of_range, int(Fault.OUT_OF_RANGE), fault)
    defined = xp.isfinite(jax.tree.leaves(value)[0]).any()
    fault = xp.where((fault == Fault.NONE) & ~defined, int(Fault.UNDEFINED), fault)

    def mask(leaf: Array) -> Array:
        is_float = xp.issubdtype(xp.result_type(leaf), xp.floating)
        return xp.where(fault == Fault.NONE, leaf, xp.nan) if is_float else leaf

    return Guarded(jax.tree.map(mask, value), fault, xp.asarray(lost, xp.int32))
