"""Lags, differences and returns. Each returns series in the form and length of its data."""

from dataclasses import replace
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np

from jaxts.arguments import one_of, whole_number
from jaxts.inputs import ragged
from jaxts.inputs.labelling import table_over_time
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import FrameOptions
from jaxts.results.evaluation import Statistic
from jaxts.spelling import checks_keywords
from jaxts.stats import least_squares, transforms
from jaxts.stats.guard import Needs
from jaxts.workflow.identification import MAX_REGRESSION_LAGS
from jaxts.workflow.lifting import along_time, compute, take_data

_ANY_SERIES = Needs(1, gaps=True, constant=True)
_ALL_NAN = "no value has the earlier ones that it needs"


@checks_keywords
def lag(y: Any, periods: int = 1, **frame: Unpack[FrameOptions]) -> Any:
    """The value `periods` earlier, or later if that is negative; NaN where there is none.

    >>> import jaxts as jt
    >>> jt.lag([1, 2, 3])
    array([nan,  1.,  2.])
    """
    periods = whole_number("periods", periods, least=-(2**31))
    return along_time(*_with_padding(_lag(periods), y, frame), f"lag{periods}")


@checks_keywords
def lag_matrix(y: Any, lags: int, **frame: Unpack[FrameOptions]) -> Any:
    """Lags 1 to `lags` as (time, lags), ready for `ols`; for a batch, one such for each series.

    A Series gives a frame with the columns "lag1", "lag2", ....
    """
    lags = whole_number("lags", lags, 1, MAX_REGRESSION_LAGS)
    data = take_data(y, None, frame)
    if not isinstance(data, Panel):
        return jnp.stack([lag(data.y, periods) for periods in range(1, lags + 1)], axis=-1)
    # A series that has no first lag is refused, or reported and left blank, as by `lag`.
    first, _ = _with_padding(_lag(1), data, {})
    usable = np.bincount(ragged.owners(data.widths), np.isfinite(first), len(data)) > 0
    values = np.where(np.repeat(usable, data.widths), data.flat(), np.nan)
    rank = ragged.ranks(data.widths)
    columns = {
        f"lag{k}": np.where(rank < k, np.nan, np.roll(values, k)) for k in range(1, lags + 1)
    }
    if data.framed:
        return table_over_time(data, columns)
    matrix = np.column_stack(list(columns.values()))
    if data.layout == "list":
        return np.split(matrix, np.cumsum(data.widths)[:-1])
    return matrix if data.single else matrix.reshape(len(data), -1, lags)


@checks_keywords
def diff(y: Any, period: int = 1, order: int = 1, **frame: Unpack[FrameOptions]) -> Any:
    """(1 - B^period)^order y. The values that it uses up become NaN, which is padding."""
    options = {
        "period": whole_number("period", period, 1),
        "order": whole_number("order", order, 0, 20),
    }
    statistic = _shifting(transforms.diff, "the differences", _ANY_SERIES, options)
    return along_time(*compute(statistic, y, frame), "diff")


@checks_keywords
def fractional_diff(y: Any, d: Any, **frame: Unpack[FrameOptions]) -> Any:
    """(1 - B)^d y by the FFT, with values before the first taken as zero. Differentiable in d.

    Subtract the mean first if zero is not a natural level for the series.
    """
    needs = Needs(1, constant=True)
    statistic = Statistic(
        transforms.fractional_diff,
        "the fractional differences",
        needs,
        takes=("extra",),
        timewise=True,
        undefined="d is not finite",
    )
    return along_time(*compute(statistic, y, frame, extra=d), "diff")


@checks_keywords
def returns(
    prices: Any, periods: int = 1, *, log: bool = False, **frame: Unpack[FrameOptions]
) -> Any:
    """Simple returns p[t] / p[t - periods] - 1, or their logs log(p[t] / p[t - periods])."""
    options = {"periods": whole_number("periods", periods, 1), "log": bool(log)}
    needs = _ANY_SERIES._replace(positive=True)
    statistic = _shifting(transforms.returns, "returns", needs, options)
    return along_time(*compute(statistic, prices, frame), "return")


@checks_keywords
def compound(simple_returns: Any, periods: int, **frame: Unpack[FrameOptions]) -> Any:
    """Simple returns over the last `periods` periods, from those over one."""
    options = {"periods": whole_number("periods", periods, 1)}
    statistic = Statistic(
        transforms.compound,
        "compound returns",
        _ANY_SERIES._replace(least=periods),
        options,
        timewise=True,
        undefined=_ALL_NAN,
        varying=("periods",),
    )
    return along_time(*compute(statistic, simple_returns, frame), "return")


@checks_keywords
def detrend(y: Any, trend: str = "ct", **frame: Unpack[FrameOptions]) -> Any:
    """The series less its least-squares line ("ct") or its mean ("c")."""
    one_of("trend", trend, ("c", "ct"))
    statistic = Statistic(
        least_squares.detrend,
        "the trend",
        _ANY_SERIES._replace(least=3),
        {"trend": trend},
        timewise=True,
    )
    return along_time(*compute(statistic, y, frame), "cycle")


def _lag(periods: int) -> Statistic:
    return _shifting(transforms.lag, f"lag {periods}", _ANY_SERIES, {"periods": periods})


def _shifting(function: Any, title: str, needs: Needs, options: dict[str, Any]) -> Statistic:
    """A transform of each value and an earlier one, with one kernel for all distances."""
    return Statistic(
        function,
        title,
        needs,
        options,
        timewise=True,
        undefined=_ALL_NAN,
        varying=("period", "periods"),
        bound=None,
    )


def _with_padding(statistic: Statistic, y: Any, frame: Any) -> tuple[Any, Panel | None]:
    """Compute over the whole windows, since a lag moves values into the padding."""
    data = take_data(y, None, frame)
    if isinstance(data, Panel):
        data = replace(data, leads=0 * data.leads, lengths=data.widths)
    return compute(statistic, data, {})
