"""The result of a hypothesis test."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxts.inputs.labelling import Axis, numbered_axis
from jaxts.inputs.panel import Panel
from jaxts.results.records import Record, Tabular, record, static
from jaxts.stats.significance import Test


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

    statistic: Any
    pvalue: Any
    nobs: Any
    lags: Any
    df: Any
    _critical: Any
    #: What was tested, where it is a JAX array and `regression` needs it.
    _series: Any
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
    def critical(self) -> dict[str, Any]:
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

    def _columns(self) -> dict[str, Any]:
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

    def _columns(self) -> dict[str, Any]:
        return {name: x for name, x in super()._columns().items() if name != "lags"}

    def _axis(self) -> Axis:
        lags = np.asarray(self.lags)
        return numbered_axis(self._owner(), "lags", lags.reshape(-1, lags.shape[-1])[0])
