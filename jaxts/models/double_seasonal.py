"""ARIMA with a second season, such as the week beside the day (Taylor's double seasonal model)."""

from dataclasses import dataclass

from jaxts.models.arima import ARIMA, Order, order_text
from jaxts.models.layout import trend_text

Season = tuple[int, int, int, int]


@dataclass(frozen=True, init=False)
class DoubleSeasonalARIMA(ARIMA):
    """Its polynomials and differences have a third factor, whose fields are `lar` and `lma`.

    Attributes:
        longer: (P, D, Q, s) of the longer season.
    """

    longer: Season

    def __init__(
        self, order: tuple[int, int, int], seasonal: Season, longer: Season, trend: str = "n"
    ) -> None:
        object.__setattr__(self, "longer", longer)
        super().__init__(order, seasonal, trend)

    def __str__(self) -> str:
        seasons = (f"{order_text(*part[1:4])}[{part[4]}]" for part in self._parts()[1:])
        return f"ARIMA{order_text(*self.order)}{''.join(seasons)}{trend_text(self.trend)}"

    def _parts(self) -> list[tuple[str, Order, int, Order, int]]:
        return [*super()._parts(), ("l", *self.longer)]
