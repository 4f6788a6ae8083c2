"""One model that contains several, so that they can share a compiled kernel."""

from collections.abc import Sequence

from jaxts.models.arima import ARIMA
from jaxts.models.base import Model
from jaxts.models.lags import lags_of


def group_by_envelope(models: Sequence[Model]) -> list[tuple[Model, list[int]]]:
    """Models whose exact likelihood, with zeros added, is that of the models at those places."""
    groups: dict[object, list[int]] = {}
    for place, model in enumerate(models):
        key = model.differences if isinstance(model, ARIMA) else model
        groups.setdefault(key, []).append(place)
    return [(_envelope([models[i] for i in places]), places) for places in groups.values()]


def _envelope(models: Sequence[Model]) -> Model:
    members = [model for model in models if isinstance(model, ARIMA)]
    if len(members) <= 1:
        return models[0]

    def widest(parts: list[tuple]) -> tuple:
        p, q = (tuple({lag for part in parts for lag in lags_of(part[i])}) for i in (0, 2))
        return p, parts[0][1], q, *parts[0][3:]

    seasonal = [model.seasonal for model in members if model.seasonal]
    trend = "".join(term for term in "ctq" if any(term in model.trend for model in members))
    order = widest([model.order for model in members])
    return ARIMA(order, widest(seasonal) if seasonal else None, trend or "n")
