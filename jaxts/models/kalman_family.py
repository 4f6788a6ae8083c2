"""What the models that are written as state spaces share: the Kalman filter and its smoother."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np
from jax import Array

from jaxts.annotations import ParamTree
from jaxts.backend import lax, xp
from jaxts.filters import kalman
from jaxts.filters.kalman import Kalman, Seen, System, Unseen
from jaxts.filters.linalg import outer
from jaxts.filters.scans import Filter, Recursion
from jaxts.models.covariates import ReadsCovariates
from jaxts.models.family import Unscaled
from jaxts.models.sample import Sample
from jaxts.models.whitening import Whitened

MAX_STATE = 200
# A filter's own rounding, and what it takes for no effect, in multiples of the dtype's precision.
_WHITENING_ERROR = 4_096


class KalmanFamily(ReadsCovariates, Unscaled):
    """A model that gives a `System`, the first state's distribution, and its components."""

    methods = ("exact",)
    has_smoother, can_diverge = True, False

    @property
    @abstractmethod
    def is_diffuse(self) -> tuple[bool, ...]:
        """For each entry of the state, whether its first value has a flat prior."""

    @abstractmethod
    def system(self, params: ParamTree, covariates: Array | None) -> System:
        """The matrices at the first time."""

    @abstractmethod
    def first_state(self, params: ParamTree, system: System) -> tuple[Array, Array]:
        """The mean and the covariance of the first state, apart from what is diffuse."""

    @abstractmethod
    def read_components(self, system: System, rows: Array) -> Array:
        """The components of states, from (..., state) to (..., component)."""

    @abstractmethod
    def typical_system(self, sample: Sample) -> System:
        """One with no intercepts, by which `whitened` finds what the diffuse states explain."""

    @property
    def least_reach(self) -> tuple[float, ...]:
        """For each diffuse entry, a size that its weight in the values is not far below."""
        return (0.01,) * sum(self.is_diffuse)

    @property
    def mean_parameters(self) -> tuple[str, ...]:
        return self.layout.dynamic_names

    @property
    def level_state(self) -> np.ndarray:
        """A diffuse state that adds 1 to every value, or zeros if none is known to."""
        return np.zeros(len(self.is_diffuse))

    def recursion(
        self, params: ParamTree, sample: Sample, method: str, horizon: int = 0
    ) -> Recursion:
        system = self.system(params, self._covariates_of(sample))
        mean, covariance = self.first_state(params, system)
        start = Kalman(system, mean[None], covariance)
        # A simulation has no data, and starts the diffuse entries at their mean.
        return sample.recursion(self._with_diffuse(start) if sample.columns.size else start)

    def resume(self, params: ParamTree, state: Filter, ratio: Array) -> Filter:
        assert isinstance(state, Kalman)
        covariates = self._covariates_of(Sample.empty(ratio.dtype))
        return replace(state, system=self.system(params, covariates))

    def interpolate(self, params: ParamTree, sample: Sample) -> tuple[Array, Array]:
        return kalman.interpolated(self._start(params, sample), sample.columns[0], sample.mask())

    def components(self, params: ParamTree, sample: Sample, filtered: bool) -> tuple[Array, Array]:
        run = kalman.filtered if filtered else kalman.smoothed
        start = self._start(params, sample)
        return run(start, sample.columns[0], sample.mask(), self.read_components)

    def whitened(self, sample: Sample) -> Whitened:
        if not any(self.is_diffuse):
            return super().whitened(sample)
        size, dtype = len(self.is_diffuse), sample.columns.dtype
        state, covariance = (
            xp.zeros((len(sample.columns), size), dtype),
            xp.zeros((size,) * 2, dtype),
        )
        start = self._with_diffuse(Kalman(self.typical_system(sample), state, covariance))
        return Whitened.by_filter(sample.recursion(start), _WHITENING_ERROR)

    def startup(self, method: str) -> int:
        return sum(self.is_diffuse)

    def work(self, length: int, method: str, gaps: bool) -> tuple[int, int]:
        size = (len(self.is_diffuse) + 1) ** 2
        return length * (8 * size + 30), 12 * size + length * len(self.covariates)

    def _start(self, params: ParamTree, sample: Sample) -> Kalman:
        start = self.recursion(params, sample, "exact").filter
        assert isinstance(start, Kalman)
        return start

    def _with_diffuse(self, start: Kalman) -> Kalman:
        if not any(self.is_diffuse):
            return start
        system, dtype = start.system, start.covariance.dtype
        # A flat prior absorbs any variance. A few steps' shocks keep that of the first values
        # from vanishing with the noise, which would leave their derivatives no digits.
        added = shocks = system.shock_covariance
        for _ in range(2):
            added = shocks + system.propagate(added)
        mask = xp.asarray(self.is_diffuse, dtype)
        covariance = start.covariance + lax.stop_gradient(added) * outer(mask, mask)
        places = xp.asarray([i for i, diffuse in enumerate(self.is_diffuse) if diffuse])
        directions = (places[:, None] == xp.arange(mask.size)[None]).astype(dtype)
        unseen = Unseen(directions, xp.asarray(self.least_reach, dtype))
        return replace(start, covariance=covariance, unseen=unseen, seen=Seen.none_of(unseen))

    def _covariates_of(self, sample: Sample) -> Array | None:
        """The sample's, or a row that stands in until a caller gives the filter its own."""
        if sample.covariates is not None or not self.covariates:
            return sample.covariates
        if sample.columns.size:
            raise TypeError(f"{self} reads regressors, so use jt.filter_state and jt.update.")
        return xp.zeros((1, len(self.covariates)), sample.columns.dtype)
