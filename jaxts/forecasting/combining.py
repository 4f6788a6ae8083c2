"""Forecast combination: one forecast from the mixture of several."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import jax
import numpy as np

from jaxts.annotations import Data, Floats, PyTree, Values
from jaxts.arguments import checks_keywords, normal_multiple
from jaxts.backend import follows_arguments, xp
from jaxts.forecasting import forecasts
from jaxts.forecasting.forecasts import Component, Forecast, Level, tail_probabilities
from jaxts.inputs import ragged
from jaxts.inputs.alignment import by_series, find_series, is_indexed_by_id, on_clock
from jaxts.inputs.arrays import as_floats
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import is_table
from jaxts.precision import holds_jax, in_callers_precision, is_traced
from jaxts.results.failures import warn_of

Weights = Data | Mapping[Any, Values]


@checks_keywords
def combine(forecasts: Sequence[Forecast], weights: Weights | None = None) -> Forecast:
    """The mixture of several forecasts of the same series and times.

    Its point forecast is the weighted mean of theirs. Its standard errors and intervals are
    the mixture's, so they widen where the members disagree. Series with ids meet by id. One
    that a member failed on gets the mixture of the others, with a warning. The result has the
    first forecast's labels. What has no ids is in the order of the first forecast that has some.

    Args:
        forecasts: Results of `Fit.forecast` and its kin, with the same `level`.
        weights: A number for each forecast or, for a batch, (forecast, series). They are
            scaled to sum to 1, and are equal by default. They meet the series by id if they are
            a frame or a mapping by id, or a list with a Series or a mapping for each forecast.

    Returns:
        A `Forecast` with the members' shape.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> members = [jt.fit(jt.ARIMA(x), flow).forecast(1) for x in [(0, 1, 1), (1, 0, 0)]]
        >>> print(jt.combine(members).mean.round())
        [814.]
    """
    if not isinstance(forecasts, Sequence) or not all(isinstance(x, Forecast) for x in forecasts):
        raise TypeError("forecasts must be a list of Forecasts, as from fit.forecast(steps).")
    if not forecasts:
        raise ValueError("forecasts is empty, but needs a Forecast or more.")
    # Members with labels must meet by them, even where the first has none.
    reference = next((x for x in forecasts if _has_names(x)), forecasts[0])
    members: list[Forecast] = []
    for other in forecasts:
        # One whose names the reference lacks may share them with a member already aligned.
        known = (x for x in (reference, *members) if _series_indices(x, other) is not None)
        members.append(_aligned(next(known, reference), other))
    dated = [x for x in members if x._panel is not None and x._panel.timed]
    if not all(_have_same_times(dated[0], other) for other in dated[1:]):
        raise ValueError("The forecasts are for different times. Fit to data that end together.")
    table = _read_weights(
        _by_id(weights, reference._panel), len(members), members[0]._mean.shape[:-1]
    )
    if not holds_jax((members, table)):
        _report_absent(members, table)
    return mix(members, list(table))


def mix(
    members: Sequence[Forecast], weights: Sequence[Floats], bisections: int = forecasts.BISECTIONS
) -> Forecast:
    """The mixture of aligned forecasts, with weights that broadcast against them."""
    first = members[0]
    arrays = [(x._mean, x._stderr, _components(x)) for x in members], weights

    def mixed(parts: PyTree, weights: Sequence[Floats]) -> PyTree:
        means, stderrs, components = zip(*parts, strict=True)
        return _mixed(means, stderrs, components, weights, first.level, bisections)

    *columns, components = (
        in_callers_precision(mixed, *arrays) if holds_jax(arrays) else mixed(*arrays)
    )
    labels = {
        "_panel": first._panel,
        "_span": first._span,
        "_period": _longest([x._period for x in members]),
    }
    return Forecast(*columns, level=first.level, _components=components, **labels)  # type: ignore[misc, arg-type]


@follows_arguments
def _mixed(
    means: Sequence[Floats],
    stderrs: Sequence[Floats],
    members: Sequence[tuple[Component, ...]],
    weights: Sequence[Floats],
    level: Level,
    bisections: int,
) -> tuple[PyTree, ...]:
    """The mixture's mean, standard error, lower and upper ends, and components."""
    shares = forecasts.shares(weights, means)
    components = tuple(
        part._replace(weight=xp.where(share > 0, share * part.weight, 0))
        for share, parts in zip(shares, members, strict=True)
        for part in parts
    )

    def ends(side: int) -> PyTree:
        def end(parts: Sequence[Component], coverage: Level) -> Floats:
            return forecasts.quantile(parts, tail_probabilities(coverage)[side], bisections)

        if not isinstance(level, tuple):
            return end(components, level)
        return {x: end([c._replace(spread=c.spread[x]) for c in components], x) for x in level}

    return *forecasts.moments(shares, means, stderrs), ends(0), ends(1), components


def _components(forecast: Forecast) -> tuple[Component, ...]:
    """What a forecast is a mixture of. A plain one is the normal that has its intervals."""
    if forecast._components:
        return forecast._components
    level, lower, upper = forecast.level, forecast._lower, forecast._upper
    if isinstance(level, tuple):
        spread = {x: (upper[x] - lower[x]) / (2 * normal_multiple(x)) for x in level}
    else:
        spread = (upper - lower) / (2 * normal_multiple(level))
    return (Component(1.0, forecast._mean, spread),)


def _longest(periods: Sequence[int | tuple[int, ...]]) -> int | tuple[int, ...]:
    longest = np.max(np.broadcast_arrays(*periods), axis=0)
    return tuple(longest.tolist()) if longest.ndim else int(longest)


def _has_names(forecast: Forecast) -> bool:
    return forecast._panel is not None and forecast._panel.names is not None


def _series_indices(first: Forecast, other: Forecast) -> np.ndarray | None:
    ours, theirs = first._panel, other._panel
    if ours is None or theirs is None or ours.single:
        return None
    return find_series(ours, theirs, same=True)


def _aligned(first: Forecast, other: Forecast) -> Forecast:
    """The other forecast, with its series in the order of the first."""
    if is_traced((first.level, other.level)):
        # They cannot be compared now, so a forecast at another level loses its intervals.
        lower = jax.numpy.where(other.level == first.level, other._lower, np.nan)
        other = replace(other, _lower=lower)
    elif other.level != first.level:
        raise ValueError(f"The forecasts' levels differ: {first.level} and {other.level}.")
    if (shape := np.shape(other._mean)) != np.shape(first._mean):
        raise ValueError(
            f"The forecasts differ in their series or steps: {np.shape(first._mean)} and {shape}."
        )
    if (places := _series_indices(first, other)) is None:
        return other
    if places.min() < 0:
        names: Any = first._owner().names
        raise ValueError(f"Not every forecast has the series {names.tolist()[places.argmin()]!r}.")
    if (span := other._span) is not None:
        stamps = ragged.gather(span.stamps, ragged.offsets(span.sizes)[places], span.sizes[places])
        span = replace(span, stamps=stamps, sizes=span.sizes[places])
    other = jax.tree.map(lambda leaf: leaf[places], other)
    period = other._period
    period = period if isinstance(period, int) else tuple(np.take(period, places).tolist())
    return replace(other, _panel=other._owner().take(places), _span=span, _period=period)


def _have_same_times(first: Forecast, other: Forecast) -> bool:
    ours, theirs = first._owner(), other._owner()
    wanted, offered = first._stamps(ours), other._stamps(theirs)
    if wanted is None or offered is None or ours.labels is None or theirs.labels is None:
        return True
    return np.array_equal(wanted, on_clock(offered, theirs.labels.time_type, ours.labels.time_type))


def _by_id(weights: Any, panel: Panel | None) -> Any:
    """Weights that name their series, in the order of the panel's. Others are left as they are."""
    if panel is None or panel.single:
        return weights
    if isinstance(weights, list | tuple):
        return [by_series(row, panel, "weights") for row in weights]
    is_series = is_table(weights) and len(weights.shape) == 1
    if is_series and not is_indexed_by_id(weights, panel):
        return weights
    if (rows := by_series(weights, panel, "weights")) is weights:
        return weights
    rows = rows if holds_jax(rows) else as_floats(rows, "weights")
    return rows.reshape(len(panel), -1).T


def _read_weights(
    weights: Any, count: int, batch: tuple[int, ...]
) -> Annotated[Floats, "forecast ... 1"]:
    """The weights, checked and shaped to broadcast against the steps."""
    if weights is None:
        return np.ones((count, 1))
    weights = jax.numpy.asarray(weights) if holds_jax(weights) else as_floats(weights, "weights")
    if weights.shape not in ((count,), (count, *batch)):
        shapes = f"({count},)" + (f" or {(count, *batch)}" if batch else "")
        raise ValueError(f"weights must have shape {shapes}, but has {weights.shape}.")
    library: Any = jax.numpy if holds_jax(weights) else np
    usable = (library.isfinite(weights) & (weights >= 0)).all(axis=0) & (weights > 0).any(axis=0)
    if not is_traced(weights) and not usable.all():
        raise ValueError("weights must be finite and not negative, and cannot all be zero.")
    weights = library.where(usable, weights, np.nan)
    # In units of the largest, their sum cannot overflow.
    return (weights / weights.max(axis=0))[..., None]


def _report_absent(members: Sequence[Forecast], weights: Floats) -> None:
    absent = np.array([np.isnan(x._mean).all(axis=-1).ravel() for x in members])
    wanted = weights.reshape(len(members), -1) > 0
    lacking = (wanted & absent).any(axis=0) & (wanted & ~absent).any(axis=0)
    reasons = ["with no forecast from some member"] * int(lacking.sum())
    warn_of(reasons, lacking.size, "were combined from the others")
