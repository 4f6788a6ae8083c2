"""Results with a value for each time of the data: filled gaps and decompositions."""

from typing import Any

from jaxts.inputs.labelling import Axis, over_time, past_axis
from jaxts.results.records import Tabular, record, static


@record
class InSample(Tabular):
    """Columns with a value for each time of the data."""

    def _labelled(self, name: str) -> Any:
        values = getattr(self, "_" + name)
        return values if self._panel is None else over_time(self._panel, values, name)

    def _axis(self) -> Axis:
        return self._numbered("time", 0) if self._panel is None else past_axis(self._panel)


@record
class Smoothed(InSample):
    """A series with its gaps filled, in the form of the data."""

    _mean: Any
    _stderr: Any

    @property
    def mean(self) -> Any:
        """The observations, and in the gaps their expectations. Padding stays NaN."""
        return self._labelled("mean")

    @property
    def stderr(self) -> Any:
        """Standard errors, which are zero where the series was observed."""
        return self._labelled("stderr")


@record
class Decomposition(InSample):
    """A series as trend plus cycle, each in the form of the data.

    Attributes:
        multiplier: For Beveridge-Nelson, a shock's long-run effect on the level.
        method: How the series was split.
    """

    _trend: Any
    _cycle: Any
    multiplier: Any
    method: str = static()

    @property
    def trend(self) -> Any:
        """The permanent part."""
        return self._labelled("trend")

    @property
    def cycle(self) -> Any:
        """The series less its trend."""
        return self._labelled("cycle")

    def _columns(self) -> dict[str, Any]:
        return {"trend": self._trend, "cycle": self._cycle}

    def _title(self) -> str:
        return f"{self.method} decomposition"
