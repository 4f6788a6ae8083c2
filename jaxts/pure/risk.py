"""Value at risk and expected shortfall, of the sum of a series' next values."""

import math
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import Data, Exog, ParamTree, PerSeries, Regressors, Series
from jaxts.arguments import checks_keywords, one_of, whole_number
from jaxts.backend import xp
from jaxts.estimation.likelihood import residuals
from jaxts.execution.dispatch import Arrays, take_data
from jaxts.filters.linalg import dot
from jaxts.forecasting.continuation import forecast_from, origin_after, path_from
from jaxts.forecasting.prediction import check_steps
from jaxts.inputs.future import read_future
from jaxts.inputs.notices import warn
from jaxts.inputs.tables import FrameOptions
from jaxts.models import shocks as distributions
from jaxts.models.custom import check_model
from jaxts.models.family import EXACT, Family
from jaxts.models.model import Model
from jaxts.pure.draws import if_jax, own_key, seed_of
from jaxts.pure.running import future_rows, run_model
from jaxts.pure.states import check_state, future_of_state, run_on_state
from jaxts.results.failures import is_like_prices, warn_of_prices
from jaxts.results.records import Record, record, static
from jaxts.results.state import FitState, Group
from jaxts.results.streaming import Origin, State, origin_of

PATHS = 20_000
_MOST_DRAWS = 100_000_000
# A simulation needs so many paths past the value at risk.
_FEWEST_IN_TAIL = 10
# The model's shocks are drawn from so many evenly spaced quantiles.
_QUANTILES = 2**14
# A simulated quantile averages the paths within this share of its rank. Its gradient would
# otherwise be that of one path.
_WINDOW = 0.1


class Measure(NamedTuple):
    """Which risk is wanted, and how it is found. There are no `paths` for one step."""

    level: float
    steps: int
    shocks: str
    paths: int

    @classmethod
    def of(cls, level: Any, steps: int, shocks: str, paths: int) -> "Measure":
        if isinstance(level, bool) or not isinstance(level, Real) or not 0.5 <= float(level) < 1:
            raise ValueError(
                f"level must be a number from 0.5 to under 1, but is {level!r}. The loss that is "
                "passed 1% of the time has level=0.99."
            )
        one_of("shocks", shocks, ("model", "bootstrap"))
        level, steps = float(level), whole_number("steps", steps, 1)
        if (paths := whole_number("paths", paths, 1) * (steps > 1)) and (
            paths < (least := round(_FEWEST_IN_TAIL / (1 - level)))
        ):
            raise ValueError(f"At level={level:g}, paths must be {least:,} or more.")
        whole_number("paths x steps", paths * steps, most=_MOST_DRAWS)
        return cls(level, steps, shocks, paths)

    @property
    def least_residuals(self) -> int:
        """How many a bootstrap needs. For one step, one of them must lie in the tail."""
        if self.shocks == "model":
            return 0
        return _FEWEST_IN_TAIL if self.paths else math.ceil(1 / (1 - self.level) - 1e-6)

    def check_residuals(self, counts: np.ndarray, noun: str = "series") -> None:
        """Raise if none has enough of them, and warn if some lack them. Zero is a failed fit's."""
        if not (lacking := (counts > 0) & (counts < self.least_residuals)).any():
            return
        needs = f"Risk at {self} needs {self.least_residuals:,} residuals"
        if counts.max() < self.least_residuals:
            raise ValueError(f'{needs}, but has {counts.max():,}. Use shocks="model".')
        warn(f"{needs}, so {lacking.sum():,} of {counts.size:,} {noun} have NaN.")

    def __str__(self) -> str:
        source = ", from the residuals" * (self.shocks == "bootstrap")
        return f"{100 * self.level:g}% over {self.steps} step{'s' * (self.steps > 1)}{source}"


@record
class Risk(Record):
    """Losses of the sum of the next values, which are positive. For a batch, one for each series.

    Attributes:
        var: The value at risk: the loss that is passed with probability 1 - `level`.
        es: The expected shortfall: the mean of the losses that pass it.
    """

    var: PerSeries
    es: PerSeries
    _measure: Measure = static()

    @property
    def level(self) -> float:
        """The probability of a loss no greater than `var`."""
        return self._measure.level

    @property
    def steps(self) -> int:
        """How many values are summed."""
        return self._measure.steps

    def _title(self) -> str:
        return f"Value at risk and expected shortfall at {self._measure}"


@checks_keywords
def risk(
    model: Model,
    params: ParamTree,
    y: Data | State,
    exog: Exog | None = None,
    *,
    level: float = 0.99,
    steps: int = 1,
    future_exog: Exog | None = None,
    shocks: str = "model",
    paths: int = PATHS,
    key: Array | int = 0,
    method: str = EXACT,
    gaps: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> Risk:
    """The value at risk and the expected shortfall of the sum of the next values.

    One step ahead they are exact. Beyond that they are simulated, with draws that move smoothly
    with the parameters, so they have gradients in `params`, `y` and the regressors.

    Args:
        model: A built-in model, or a `Model` of your own.
        params: From `model.params`, `model.constrain` or a fit.
        y: One series of returns or a batch, or a `State`.
        exog: Regressors, as for `forecast`.
        level: The probability of a loss no greater than the value at risk. It cannot be traced.
        steps: How many values are summed.
        future_exog: The regressors over those steps, as (steps, k).
        shocks: "model" for the model's distribution, or "bootstrap" for that of the centred,
            standardised residuals, which is filtered historical simulation.
        paths: How many paths are simulated.
        key: A JAX random key, or an integer seed. All series get the same draws.
        method: "exact" or "conditional", as for `loglik`.
        gaps: True for traced data with gaps, as for `loglik`.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A `Risk`, whose `var` and `es` are positive losses: () or (series,) each.

    Examples:
        >>> import jaxts as jt
        >>> noise = jt.ARIMA((0, 0, 0))
        >>> found = jt.risk(noise, noise.params(sigma2=1.0), [0.5, -0.5])
        >>> print(found.var.round(3), found.es.round(3))
        2.326 2.665
    """
    measure, seed = Measure.of(level, steps, shocks, paths), seed_of(key)
    if isinstance(y, State):
        if exog is not None or shocks == "bootstrap":
            raise TypeError("A State keeps no residuals, and takes only future_exog=.")
        future = future_of_state(y, future_exog, steps, "future_exog").exog
        others = {"future_exog": (future, 2), "key": (seed, seed.ndim)}
        model = check_state(model, y, method)
        var, es = run_on_state(_of_state, model, params, y, others, measure=measure)
        return Risk(var=var, es=es, _measure=measure)
    model = check_model(model)
    data = take_data(y, exog, frame, params, future_exog, if_jax(key))
    extras = future_rows(data, y, exog, future_exog, steps, frame).exog, seed
    extras = extras if isinstance(data, Arrays) else (extras[0], seed[None])
    options = {"least": max(model.startup(model.method(method)), 1), **_options(measure)}
    found, panel = run_model(_of_series, model, params, data, method, gaps, (), *extras, **options)
    if panel is not None:
        measure.check_residuals(panel.counts - model.startup(model.method(method)))
        warn_of_prices(is_like_prices(panel))
    return Risk(var=found[0], es=found[1], _measure=measure, _panel=panel)


def of_fit(state: FitState, exog: Exog | None, measure: Measure, key: Array | int) -> Risk:
    """`Fit.risk`."""
    future = read_future(state.panel, exog, check_steps(state, measure.steps)).exog
    require_plain(state)
    measure.check_residuals(state.estimates.nobs)
    warn_of_prices(is_like_prices(state.panel))
    var, es = map(state.shaped, by_series(state, future, measure, key))
    return Risk(var=var, es=es, _measure=measure, _panel=state.panel)


def by_series(
    state: FitState, future: np.ndarray | None, measure: Measure, key: Array | int
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' value at risk and expected shortfall, given the regressors that follow it."""
    seed = seed_of(key)

    def extras(group: Group) -> list[np.ndarray | None]:
        rows = None if future is None else future[group.indices]
        return [rows, np.broadcast_to(seed, (group.indices.size, *seed.shape))]

    return state.apply(_of_series, extras, **_options(measure))


def require_plain(state: FitState) -> None:
    if state.transform is not None or state.estimates.error_scale is not None:
        raise TypeError(
            "Risk is for a fit of returns, with no transform and no calibration. For this fit, "
            "take the quantiles of the paths from simulate."
        )


def standard_tail(model: Family, params: ParamTree, level: float) -> tuple[Array, Array]:
    """The shocks' quantile at 1 - level, and their mean below it."""
    end = xp.asarray(model.shock_quantile(params, 1 - level), model.scale(params).dtype)
    return end, xp.asarray(model.shock_tail(params, end)) / (1 - level)


def _options(measure: Measure) -> dict[str, Any]:
    footprint = 4 * measure.paths * measure.steps
    return {"measure": measure, "supports_numpy": not measure.paths, "footprint": footprint}


def _of_series(
    model: Family,
    params: ParamTree,
    y: Series,
    exog: Regressors | None,
    future_exog: Regressors | None,
    seed: Array,
    *,
    measure: Measure,
    method: str,
    gaps: bool,
) -> tuple[Array, Array]:
    origin = origin_after(model, params, y, exog, measure.steps, method=method, gaps=gaps)
    sample = None
    if measure.shocks == "bootstrap":
        sample = residuals(model, params, y, exog, method=method, gaps=gaps, kind="standardized")
    return _from_origin(model, origin, future_exog, seed, sample, measure)


def _of_state(
    model: Family,
    params: ParamTree,
    state: State,
    future_exog: Regressors | None,
    seed: Array,
    *,
    measure: Measure,
) -> tuple[Array, Array]:
    return _from_origin(model, origin_of(model, params, state), future_exog, seed, None, measure)


def _from_origin(
    model: Family,
    origin: Origin,
    future_exog: Regressors | None,
    seed: Array,
    sample: Array | None,
    measure: Measure,
) -> tuple[Array, Array]:
    """With a `sample` of shocks, in which NaN are not counted, those stand for the model's."""
    dtype, share = model.scale(origin.params).dtype, 1 - measure.level
    count: Any = _QUANTILES
    if sample is not None:
        sample, count = _ordered_and_centred(sample)
        # An exact fit has no residuals, and needs none.
        is_exact = model.scale(origin.params) == 0
        sample = xp.where(count >= measure.least_residuals, sample, xp.where(is_exact, 0, xp.nan))
        count = xp.maximum(count, 1)
    if not measure.paths:
        mean, stderr, _ = forecast_from(model, origin, future_exog, 1)
        if sample is None:
            end, beyond = standard_tail(model, origin.params, measure.level)
        else:
            end, beyond = _lower_tail(sample, count.astype(dtype), share, 1.0)
        return -(mean[0] + end * stderr[0]), -(mean[0] + beyond * stderr[0])
    if sample is None:
        probabilities = (jnp.arange(count, dtype=dtype) + 0.5) / count
        sample = distributions.quantiles(model.bound_log_density(origin.params), probabilities)
    draws = sample[_antithetic_ranks(seed, count, measure)]
    sums = jax.vmap(partial(path_from, model, origin, future_exog), 1, 1)(draws).sum(axis=0)
    width = _WINDOW * share * measure.paths
    lowest = _lowest(sums, min(math.ceil(share * measure.paths + 2 * width), measure.paths))
    end, beyond = _lower_tail(lowest, measure.paths, share, width)
    return origin.only_if_valid(-end), origin.only_if_valid(-beyond)


def _antithetic_ranks(seed: Array, count: Array | int, measure: Measure) -> Array:
    """(step, path) ranks below `count`. Half of the paths mirror the others, which saves draws."""
    shape = measure.steps, -(-measure.paths // 2)
    picks = jax.random.uniform(own_key(seed, jnp.zeros(())), shape, "f4")
    ranks = (picks * jnp.asarray(count, picks.dtype)).astype(jnp.int32)
    return jnp.concatenate([ranks, count - 1 - ranks], axis=1)[:, : measure.paths]


def _lowest(values: Array, count: int) -> Array:
    """The first of the sorted values. On a CPU, `top_k` is quick only in float32."""
    some = jax.lax.stop_gradient(values[:32])
    centre = jnp.nanmedian(some)
    spread = jnp.nanmedian(jnp.where(some == centre, jnp.nan, jnp.abs(some - centre)))
    keys = (centre - values) / jnp.where(spread > 0, spread, 1)
    keys = jnp.where(jnp.isnan(keys), -jnp.inf, keys).astype(jnp.float32)
    return jnp.sort(values[jax.lax.top_k(jax.lax.stop_gradient(keys), count)[1]])


def _ordered_and_centred(sample: Array) -> tuple[Array, Any]:
    """The values from the least, then zeros; and their number."""
    present = xp.isfinite(sample)
    count = present.sum(dtype=xp.int32)
    mean = xp.where(present, sample, 0).sum() / xp.maximum(count, 1).astype(sample.dtype)
    ordered = xp.sort(xp.where(present, sample, xp.inf))
    return xp.where(xp.isfinite(ordered), ordered, 0) - mean, count


def _lower_tail(
    ordered: Array, count: Array | int, share: float, width: float
) -> tuple[Array, Array]:
    """The quantile of the first `count`, and their mean below it.

    The quantile weighs the values within `width` of its rank, which at 1 is linear interpolation.
    """
    ranks = xp.arange(ordered.size, dtype=ordered.dtype)
    near = xp.maximum(1 - xp.abs(ranks - share * (count - 1)) / width, 0)
    below = xp.clip(share * count - ranks, 0, 1)
    # The largest paths of an explosive model may have overflowed.
    ordered = xp.where(near + below > 0, ordered, 0)
    return dot(near, ordered) / near.sum(), dot(below, ordered) / below.sum()
