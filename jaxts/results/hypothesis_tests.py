"""The result of a hypothesis test."""

from typing import Any

from jaxts.inputs.panel import Panel
from jaxts.results.records import Record, record, static
from jaxts.stats.significance import Test


@record
class TestResult(Record):
    """The outcome of any test. For a batch, each number has a leading axis.

    Attributes:
        statistic: The test statistic.
        pvalue: Its probability under the null; NaN if no degree of freedom is left.
        nobs: The number of observations used.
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
    name: str = static()
    null: str = static()
    _remark: str = static(default="")

    @classmethod
    def of(
        cls, test: Test, panel: Panel | None, name: str, null: str, remark: str = ""
    ) -> "TestResult":
        return cls(*test, name, null, remark, _panel=panel)

    @property
    def critical(self) -> dict[str, Any]:
        """Critical values at "1%", "5%" and "10%", for the tests that have a table."""
        if self._critical is None:
            return {}
        return {level: self._critical[..., i][()] for i, level in enumerate(("1%", "5%", "10%"))}

    def _columns(self) -> dict[str, Any]:
        columns = {name: x for name, x in super()._columns().items() if name != "critical"}
        return columns | {f"critical {level}": x for level, x in self.critical.items()}

    def _title(self) -> str:
        return self.name

    def _note(self) -> str:
        return f"Null hypothesis: {self.null}. {self._remark}".strip()
