"""What a model implies at its parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxts.annotations import Floats, ParamTree, PerSeries, PyTree, Values
from jaxts.arguments import checks_keywords, whole_number
from jaxts.backend import lax, lifetime, on_numpy
from jaxts.execution.compiling import worth_compiling
from jaxts.execution.padding import coarse_bound, fine_bound
from jaxts.models import properties
from jaxts.models.custom import check_model
from jaxts.models.family import Family, require_arma_form
from jaxts.models.gaussian import require_linear_gaussian
from jaxts.models.model import Model
from jaxts.precision import holds_jax, in_callers_precision, is_traced
from jaxts.results.state import FitBase, FitState
from jaxts.results.views import Grid, Summary, Viewable, cell, quantile_grid

_MAX_LAGS = 1_000_000
# Seconds on NumPy for a step of a loop.
_SECONDS_PER_STEP = 2e-5
_NEED_LINEARITY = (
    *(properties.variance, properties.autocovariance, properties.acf, properties.pacf),
    *(properties.psi, properties.pi, properties.spectrum),
)


@dataclass(frozen=True, repr=False, eq=False)
class Implied(Viewable):
    """A model's theoretical properties. Get one from `jt.implied`.

    Moments, the spectrum and the roots are those of the regression's errors after
    whole differences. The weights include every difference. For a batch each has a
    leading axis, and roots and cycles that a series lacks are NaN.
    """

    _parts: tuple[tuple[Family, ParamTree], ...]
    _order: np.ndarray | None = None

    @classmethod
    def of(cls, model: Family, params: ParamTree) -> Self:
        return cls(((model, params),))

    @classmethod
    def of_fit(cls, state: FitState) -> Self:
        require_arma_form(state.models[0], "What a fit implies, such as its constant or its roots,")
        if state.panel.single:
            return cls.of(state.models[0], state.models[0].unflatten(state.estimates.values[0]))
        groups = list(state.groups())
        order = np.argsort(np.concatenate([group.indices for group in groups]))
        return cls(tuple((group.model, state.params(group)) for group in groups), order)

    @property
    def mean(self) -> PerSeries:
        """The mean, apart from regressors: with differencing, that of the differences."""
        return self._compute(properties.mean)

    @property
    def constant(self) -> PerSeries:
        """The intercept of the equation: the mean times the AR polynomial at 1."""
        return self._compute(properties.constant)

    @property
    def variance(self) -> PerSeries:
        """The unconditional variance; NaN if the model is not stationary."""
        return self._compute(properties.variance)

    @property
    def stationary(self) -> PerSeries:
        """Whether every AR root lies outside the unit circle, and any d inside (-0.5, 0.5)."""
        return self._compute(properties.stationary)

    @property
    def invertible(self) -> PerSeries:
        """Whether every MA root lies outside the unit circle."""
        return self._compute(properties.invertible)

    @property
    def characteristic_roots(self) -> PerSeries:
        """The inverses of the AR roots, the largest in modulus first."""
        return self._compute(properties.inverse_roots_of, sign=-1)

    @property
    def ar_roots(self) -> PerSeries:
        """The roots of the AR polynomial, the nearest the unit circle first."""
        with np.errstate(invalid="ignore"):
            return 1 / self.characteristic_roots

    @property
    def ma_roots(self) -> PerSeries:
        """The roots of the MA polynomial, the nearest the unit circle first."""
        with np.errstate(invalid="ignore"):
            return 1 / self._compute(properties.inverse_roots_of, sign=1)

    @property
    def cycle_lengths(self) -> PerSeries:
        """The period of each complex pair of AR roots, the most persistent first."""
        lengths = self._compute(properties.cycle_lengths)
        return lengths if holds_jax(lengths) or lengths.ndim > 1 else lengths[~np.isnan(lengths)]

    @property
    def half_life(self) -> PerSeries:
        """The time in which the slowest AR root halves a deviation. It ignores long memory."""
        return self._compute(properties.half_life)

    @checks_keywords
    def autocovariance(self, lags: int) -> Floats:
        """The autocovariance function.

        Args:
            lags: The last lag.

        Returns:
            (..., lags + 1), from lag 0.
        """
        return self._by_lag(properties.autocovariance, lags)

    @checks_keywords
    def acf(self, lags: int) -> Floats:
        """The autocorrelation function.

        Args:
            lags: The last lag.

        Returns:
            (..., lags + 1), from lag 0.
        """
        return self._by_lag(properties.acf, lags)

    @checks_keywords
    def pacf(self, lags: int) -> Floats:
        """The partial autocorrelation function.

        Args:
            lags: The last lag, at most 20,000.

        Returns:
            (..., lags + 1), from lag 0.
        """
        return self._by_lag(properties.pacf, whole_number("lags", lags, 1, 20_000))

    @checks_keywords
    def psi(self, lags: int) -> Floats:
        """The impulse response, or MA(∞) weights: u[t] = sum of psi[j] a[t - j].

        Args:
            lags: The last lag.

        Returns:
            (..., lags + 1), from lag 0.
        """
        return self._by_lag(properties.psi, lags)

    @checks_keywords
    def pi(self, lags: int) -> Floats:
        """The AR(∞) weights, with pi[0] = 1: u[t] = a[t] + sum of pi[j] u[t - j] over j > 0.

        Args:
            lags: The last lag.

        Returns:
            (..., lags + 1), from lag 0.
        """
        return self._by_lag(properties.pi, lags)

    @checks_keywords
    def spectrum(self, frequencies: Values) -> Floats:
        """The spectral density. Its integral is the variance.

        Args:
            frequencies: In radians per step.

        Returns:
            (..., frequency), the density at each.
        """
        frequencies = frequencies if holds_jax(frequencies) else np.asarray(frequencies, float)
        return self._compute(properties.spectrum, frequencies)

    def summary(self) -> Summary:
        names = "mean", "constant", "variance", "half_life", "stationary", "invertible"
        values = {name: getattr(self, name) for name in names}
        if np.ndim(self.mean):
            return Summary.of(f"Implied by {len(self.mean):,} fits", quantile_grid(values))
        rows = [[name, value] for name, value in values.items()]
        lists = {"AR root moduli": abs(self.ar_roots), "MA root moduli": abs(self.ma_roots)}
        for name, items in (lists | {"cycle lengths": self.cycle_lengths}).items():
            shown = [cell(item) for item in items[:4]]
            if len(items) > 4:
                shown.append("...")
            if shown:
                rows.append([name, ", ".join(shown)])
        return Summary.of(f"Implied by {self._parts[0][0]}", Grid([], rows))

    def __repr__(self) -> str:
        return "Implied(traced)" if is_traced([p for _, p in self._parts]) else str(self.summary())

    def _by_lag(self, function: Callable[..., Floats], lags: int) -> Floats:
        lags = whole_number("lags", lags, 1, _MAX_LAGS)
        if holds_jax([params for _, params in self._parts]):
            return self._compute(function, lags=lags)
        # Nearby numbers of lags share a kernel.
        bound = fine_bound if function is properties.pacf else coarse_bound
        return self._compute(function, lags=bound(lags))[..., : lags + 1].copy()

    def _compute(
        self, function: Callable[..., Floats], *shared: Values, **options: int
    ) -> PerSeries:
        parts = []
        for model, params in self._parts:
            if function in _NEED_LINEARITY:
                require_linear_gaussian(model, f"The implied {function.__name__}")
            batch = np.shape(model.scale(params))
            job = function, model, len(batch), tuple(options.items())
            seconds = math.prod(batch) * _SECONDS_PER_STEP * (50 + options.get("lags", 0))
            supports_numpy = model.supports_numpy and not holds_jax((params, shared))
            if supports_numpy and not worth_compiling(job, seconds, compilation=1.0, patience=0.3):
                with on_numpy():
                    parts.append(np.array(_mapped(*job, params, shared))[()])
            else:
                parts.append(in_callers_precision(lifetime.jit(_mapped, *job), params, shared))
        if self._order is None:
            return parts[0]
        if parts[0].ndim == 2:
            width = max(part.shape[1] for part in parts)
            parts = [
                np.pad(x, ((0, 0), (0, width - x.shape[1])), constant_values=np.nan) for x in parts
            ]
        return np.concatenate(parts)[self._order]


@checks_keywords
def implied(model: Model | FitBase, params: ParamTree | None = None) -> Implied:
    """What a fit, or a model at some parameters, implies: moments, weights, roots and cycles.

    Args:
        model: A `Fit` or a model. It must be a built-in one, whose equation is known.
        params: With a model, its parameters or a batch of them.

    Returns:
        An `Implied`, with attributes such as `variance` and `ar_roots`, and methods such as
        `acf`, `psi` and `spectrum`.

    Examples:
        >>> import jaxts as jt
        >>> model = jt.ARIMA((1, 0, 0))
        >>> jt.implied(model, model.params(ar=[0.5])).acf(2)
        array([1.  , 0.5 , 0.25])
    """
    if isinstance(model, FitBase):
        if params is not None:
            raise TypeError("Pass a fit alone, or a model and its parameters.")
        return Implied.of_fit(model._state)
    family = require_arma_form(check_model(model), "jt.implied")
    return Implied.of(family, family.layout.checked(params, None)[0])


def _mapped(
    function: Callable[..., PyTree],
    model: Family,
    axes: int,
    options: tuple,
    params: ParamTree,
    shared: PyTree,
) -> PyTree:
    if not axes:
        return function(model, params, *shared, **dict(options))
    # Roots come from LAPACK, whose batched calls can deadlock beside one another.
    return lax.map(lambda row: _mapped(function, model, axes - 1, options, row, shared), params)
