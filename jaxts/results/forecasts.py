"""The result of a forecast."""

from typing import Any

from jaxts.inputs.labelling import Axis, future_axis, like_input
from jaxts.results.records import Tabular, record, static


@record
class Forecast(Tabular):
    """Forecasts, with steps on the last axis, or labelled by their times like the data.

    Attributes:
        level: The intervals' coverage.
    """

    _mean: Any
    _stderr: Any
    _lower: Any
    _upper: Any
    level: float = static()

    @property
    def mean(self) -> Any:
        """The point forecasts."""
        return self._labelled("mean")

    @property
    def stderr(self) -> Any:
        """The standard deviations of their errors, with the parameters taken as known."""
        return self._labelled("stderr")

    @property
    def lower(self) -> Any:
        """The intervals' lower ends."""
        return self._labelled("lower")

    @property
    def upper(self) -> Any:
        """The intervals' upper ends."""
        return self._labelled("upper")

    def _labelled(self, name: str) -> Any:
        values = getattr(self, "_" + name)
        if self._panel is None or self._panel.labels is None:
            return values
        return like_input(self._panel, values, self._axis(), name)

    def _title(self) -> str:
        return f"Forecast with {100 * self.level:g}% intervals"

    def _axis(self) -> Axis:
        return future_axis(self._owner(), self._mean.shape[-1])
