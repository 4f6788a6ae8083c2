"""The result of a hypothesis test, and the distributions that give p-values."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxts.annotations import Floats, PerSeries
from jaxts.backend import lax, special, xp
from jaxts.inputs.labelling import Axis, numbered_axis
from jaxts.inputs.panel import Panel
from jaxts.results.records import Record, Tabular, record, static


class Test(NamedTuple):
    """A test's numbers. `critical` holds the 1%, 5% and 10% critical values."""

    statistic: Array
    pvalue: Array
    nobs: Array
    lags: Array | None = None
    df: Array | None = None
    critical: Array | None = None


@record
class TestResult(Record):
    """The outcome of any test. For a batch, each number has a leading axis.

    A test that was given a list of lags has a last axis for those.

    Attributes:
        statistic: The test statistic.
        pvalue: Its probability under the null; NaN if no degree of freedom is left.
        nobs: The number of values used or, for a test by regression, of complete rows.
        lags: The lags used, given or chosen, if the test has any.
        df: The degrees of freedom, if the test has any.
        name: What was run.
        null: The null hypothesis.
    """

    __test__ = False

    statistic: PerSeries
    pvalue: PerSeries
    nobs: PerSeries
    lags: PerSeries
    df: PerSeries
    _critical: Floats | None
    #: What was tested, where it is a JAX array and `regression` needs it.
    _series: PerSeries
    name: str = static()
    null: str = static()
    _remark: str = static(default="")
    _regress: Callable[["TestResult"], Any] | None = static(default=None)

    @classmethod
    def of(
        cls, test: Test, panel: Panel | None, name: str, null: str, remark: str = ""
    ) -> "TestResult":
        return cls(*test, None, name, null, remark, _panel=panel)

    @property
    def critical(self) -> dict[str, PerSeries]:
        """Critical values at "1%", "5%" and "10%", for the tests that have a table."""
        if self._critical is None:
            return {}
        return {level: self._critical[..., i][()] for i, level in enumerate(("1%", "5%", "10%"))}

    @property
    def regression(self) -> Any:
        """The `Regression` behind `adf` or `engle_granger`, whose t ratio is the statistic.

        It explains the change by the trend's terms, the last level "y_lag1" and the earlier
        changes "diff_lag1", .... Lags past a series' own choice have NaN. The p-value of
        "y_lag1" is Student's, and so is not the test's.
        """
        if self._regress is None:
            raise AttributeError("Only adf and engle_granger have a regression.")
        return self._regress(self)

    def _columns(self) -> dict[str, PerSeries]:
        hidden = "critical", "series"
        columns = {name: x for name, x in super()._columns().items() if name not in hidden}
        return columns | {f"critical {level}": x for level, x in self.critical.items()}

    def _title(self) -> str:
        return self.name

    def _note(self) -> str:
        return f"Null hypothesis: {self.null}. {self._remark}".strip()


@record
class TestsByLag(TestResult, Tabular):
    """One test at each of several lags."""

    def _columns(self) -> dict[str, PerSeries]:
        return {name: x for name, x in super()._columns().items() if name != "lags"}

    def _axis(self) -> Axis:
        lags = np.asarray(self.lags)
        return numbered_axis(self._owner(), "lags", lags.reshape(-1, lags.shape[-1])[0])


def chi2_tail(statistic: Array, df: Array | int) -> Array:
    """The upper tail probability; NaN with no degrees of freedom."""
    df = xp.asarray(df, statistic.dtype)
    return xp.where(df > 0, special.gammaincc(xp.maximum(df, 1) / 2, statistic / 2), xp.nan)


def f_tail(statistic: Array, df1: Array | int, df2: Array) -> Array:
    """The upper tail probability of the F distribution."""
    df1, df2 = xp.asarray(df1, statistic.dtype), xp.asarray(df2, statistic.dtype)
    tail = special.betainc(df2 / 2, df1 / 2, df2 / (df2 + df1 * statistic))
    if xp.finfo(statistic.dtype).bits == 64:
        return tail
    # In float32 a large sample costs the beta function more digits than Bartlett's limit loses.
    limit = chi2_tail((df2 + df1 / 2 - 1) * xp.log1p(df1 * statistic / df2), df1)
    return xp.where(df2 > 200 * df1, limit, tail)


def t_tails(statistic: Array, df: Array) -> Array:
    """The two-sided probability of Student's t."""
    return f_tail(statistic**2, 1, df)


def normal_tails(statistic: Array) -> Array:
    """The two-sided probability of the standard normal."""
    return 2 * special.ndtr(-xp.abs(statistic))


def t_multiple(normal_multiple: Array, df: Array) -> Array:
    """The quantile of Student's t with the same tail probability as this normal quantile."""
    target = xp.log(normal_tails(normal_multiple))
    density_at_zero = xp.exp(special.gammaln((df + 1) / 2) - special.gammaln(df / 2)) / xp.sqrt(
        math.pi * df
    )

    def newton_step(_: Array, t: Array) -> Array:
        # Newton's method is safe here, since the tails' log is concave in the log of t.
        tails = t_tails(t, df)
        density = density_at_zero * xp.exp(-(df + 1) / 2 * xp.log1p(t**2 / df))
        return t * xp.exp((xp.log(tails) - target) * tails / (2 * t * density))

    return lax.fori_loop(0, 6, newton_step, normal_multiple * xp.ones_like(df))


def up_to(lags: object) -> str:
    """The end of a null hypothesis about lags, which may not be one number."""
    return f"up to lag {lags}" if isinstance(lags, int) else "up to those lags"
