"""What a model is: blocks of parameters, and a log density."""

import math
from abc import abstractmethod
from statistics import NormalDist
from typing import Any, ClassVar

import jax
from jax import Array

from jaxts.backend import xp
from jaxts.models.blocks import Polynomial
from jaxts.models.layout import Layout
from jaxts.models.sample import Sample
from jaxts.recursions.differencing import Differences
from jaxts.recursions.filtering import Recursion, innovations
from jaxts.recursions.polynomials import Factor

METHODS = ("exact", "conditional")
LOG_2PI = math.log(2 * math.pi)


class Model(Layout):
    """A regression whose errors can be predicted a step at a time. Frozen, hashable, no data.

    A new model is a frozen dataclass with `trend`, `blocks` and `recursion`. With shocks
    that are not normal it overrides the three `shock_` methods too. The rest have defaults.
    """

    #: Every model class by its name, which is how a saved fit refers to it.
    kinds: ClassVar[dict[str, type["Model"]]] = {}
    #: Whether its filters are built of operations that a fused CPU kernel can hold.
    fusible: ClassVar[bool] = False
    #: Whether it is written against `jaxts.backend`, so that small jobs need no compiler.
    portable: ClassVar[bool] = False
    #: What to tell a user whose estimate is on the boundary.
    boundary_advice: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        Model.kinds.setdefault(cls.__name__, cls)

    @abstractmethod
    def recursion(self, params: Any, sample: Sample, method: str, horizon: int = 0) -> Recursion:
        """A filter for the sample, that can run `horizon` steps past its end.

        Its variances are in units of the scale.
        """

    def log_density(self, params: Any, sample: Sample, method: str) -> Array:
        """Each time's term of the errors' log-likelihood, and zero where it has none."""
        errors, variances, counted = innovations(self.recursion(params, sample, method))
        variances = self.scale(params) * variances
        shocks = errors[:, 0] / xp.sqrt(variances)
        return xp.where(counted, self.shock_log_density(params, shocks) - xp.log(variances) / 2, 0)

    def log_likelihood(self, params: Any, sample: Sample, method: str) -> Array:
        """The sum of `log_density`."""
        return self.log_density(params, sample, method).sum()

    def shock_log_density(self, params: Any, shocks: Array) -> Array:
        """The log density of shocks of variance 1."""
        return -(LOG_2PI + shocks**2) / 2

    def shock_quantile(self, params: Any, probability: float) -> Any:
        """A quantile of those shocks: one number, or one for each of a batch of parameters."""
        return NormalDist().inv_cdf(probability)

    def shock_draws(self, params: Any, key: Array, shape: tuple[int, ...]) -> Array:
        """Independent draws of those shocks."""
        return jax.random.normal(key, shape, self.scale(params).dtype)

    def equation(self) -> str:
        """The errors' equation, in u and the shocks a, with the shocks' distribution."""
        return f"u follows {self}"

    @property
    def differences(self) -> Differences:
        """The whole differences that make the errors stationary."""
        return Differences()

    @property
    def period(self) -> int:
        """The length of the season, or 1."""
        periods = [block.period for block in self.polynomials(-1) + self.polynomials(1)]
        return max([1, *self.differences.lags, *periods])

    @property
    def level_name(self) -> str | None:
        """The trend term, always the first, that gives the differenced series a constant mean."""
        name = "drift" if self.differences.lags else "mean"
        return name if name in self.trend_names else None

    @property
    def level_weight(self) -> int:
        """That mean, where the term's coefficient is 1."""
        return math.prod(self.differences.lags)

    def polynomials(self, sign: int) -> tuple[Polynomial, ...]:
        """The AR blocks for sign -1, the MA blocks for sign 1."""
        return tuple(b for b in self.blocks if isinstance(b, Polynomial) and b.sign == sign)

    def factors(self, params: Any) -> tuple[list[Factor], list[Factor]]:
        """The AR factors and the MA factors."""
        ar, ma = (
            [block.factor(getattr(params, block.field)) for block in self.polynomials(sign)]
            for sign in (-1, 1)
        )
        return ar, ma

    def startup(self, method: str) -> int:
        """How many observations add no term to the likelihood."""
        if method == "exact":
            return self.differences.order
        return self.differences.order + sum(b.period * b.lags[-1] for b in self.polynomials(-1))

    def start_statistics(self, values: Array, length: Array) -> Any:
        """What `start` needs of the differenced errors, which are zero where unknown."""
        return values[:0]

    def start(self, statistics: Any, index: Array, count: int, active: Array) -> Array:
        """The dynamic coefficients of one of `count` starts, the most promising first.

        Coefficients that are not `active` will be held at zero. By default the first
        start is the middle of each block's box, and the others are spread about it.
        """
        spread = 0.9 * xp.sin(index * xp.sqrt(xp.arange(active.size, dtype=active.dtype) + 2))
        parts = [block.from_box(spread[where]) for block, where in self.block_slices()]
        return xp.concatenate(parts)

    def start_counts(self) -> tuple[int, int]:
        """How many starts a doubtful series gets, and how many if they bear the doubt out."""
        return 3, 6

    def check_size(self, length: int, method: str, gaps: bool) -> None:
        """Raise ValueError if the model cannot take such a series."""
        if gaps:
            raise ValueError(f"{self} needs a series with no gaps.")

    def parallel_in_time(self, method: str, gaps: bool) -> bool:
        """Whether an accelerator has a quicker way to the likelihood than a step at a time."""
        return False

    def work(self, length: int, method: str, gaps: bool) -> tuple[int, int]:
        """Rough operations for one likelihood, and the numbers its filter holds."""
        return 100 * length, 4 * length
