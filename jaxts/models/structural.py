"""Structural models, which add up a trend, seasons, a cycle and drifting slopes."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxts.annotations import ParamTree, PyTree
from jaxts.arguments import checks_keywords, true_or_false, whole_number
from jaxts.backend import follows_arguments, xp
from jaxts.filters.autocovariances import arma_autocovariance
from jaxts.filters.differencing import Differences
from jaxts.filters.kalman import System
from jaxts.filters.linalg import dot, with_rank
from jaxts.filters.polynomials import Factor, delay
from jaxts.models.arima import MAX_COEFFICIENTS, lags_of, polynomial_text
from jaxts.models.blocks import Block, Polynomial, Range
from jaxts.models.covariates import distinct_names
from jaxts.models.kalman_family import MAX_STATE, KalmanFamily
from jaxts.models.sample import Sample
from jaxts.models.whitening import Whitened

# By default a season of up to a year of weeks has all its harmonics, and a longer one has so many.
_LONGEST_FULL_SEASON, _HARMONICS = 53, 10
# A variance below this share of their sum, all in the search's units, is the search's zero.
_NEGLIGIBLE = 1e-6
# Starts, as shares of the changes' variance: the noise's, the level's, the slope's, a season's.
_STARTS = (
    (0.3, 0.1, 1e-3, 1e-3),
    (0.4, 1e-3, 1e-5, 1e-4),
    (0.03, 0.5, 1e-5, 1e-4),
    (0.2, 1e-3, 1e-2, 1e-3),
    (0.4, 1e-4, 1e-7, 1e-5),
    (0.3, 1e-4, 3e-4, 1e-2),
)
_CYCLE_STARTS = (20.0, 6.0, 50.0, 11.0, 3.0, 120.0)
_AR_STARTS = (0.5, 0.9, -0.3)


@dataclass(frozen=True)
class Variance(Range):
    """A component's variance, whose name need not be an identifier, as var_season365.25 is not."""

    lower: float = 0.0
    power: int = 2
    label: str = ""

    @property
    def names(self) -> tuple[str, ...]:
        return (self.label,)


class Part(NamedTuple):
    """A component's entries of the state, which follow one another.

    Attributes:
        design: Their weights in the component.
        bands: (3, entry): their transition's diagonal, and the bands above and below it.
    """

    name: str
    design: np.ndarray
    bands: np.ndarray


@register_dataclass
@dataclass(frozen=True)
class StructuralSystem(System):
    """The transition is tridiagonal, but for the row of an autoregression's coefficients.

    Attributes:
        weights: The design, without the drifting slopes, which come last.
        ar: That row, and an indicator of its place.
        covariates: (time, slope), of which `row` is the current one.
    """

    weights: Array
    bands: Array
    ar: tuple[Array, Array] | None
    variances: Array
    sigma2: Array
    covariates: Array | None
    row: Array | None

    @property
    def design(self) -> Array:
        if self.covariates is None or self.row is None:
            return self.weights
        current = self.covariates[xp.minimum(self.row, len(self.covariates) - 1)]
        return xp.concatenate([self.weights, current])

    @property
    def noise(self) -> Array:
        return self.sigma2

    @property
    def shock_covariance(self) -> Array:
        return xp.diag(self.variances)

    def transition(self, rows: Array) -> Array:
        diagonal, above, below = (with_rank(band, rows.ndim) for band in self.bands)
        moved = diagonal * rows + above * delay(rows, -1) + below * delay(rows, 1)
        return moved if self.ar is None else moved + _rank_one(rows, *self.ar)

    def pull_back(self, rows: Array) -> Array:
        diagonal, above, below = (with_rank(band, rows.ndim) for band in self.bands)
        moved = diagonal * rows + delay(above * rows, 1) + delay(below * rows, -1)
        return moved if self.ar is None else moved + _rank_one(rows, *self.ar[::-1])

    def shifted(self, steps: Array | int) -> Self:
        return self if self.row is None else replace(self, row=self.row + steps)

    def with_covariates(self, rows: Array) -> Self:
        return replace(self, covariates=rows, row=xp.int32(0))


@dataclass(frozen=True, init=False)
class Structural(KalmanFamily):
    """Harvey's structural model, also called unobserved components.

        y[t] = level[t] + seasons[t] + cycle[t] + ar[t] + x[t]'b[t] + e[t],   e ~ N(0, sigma2)
        level[t + 1] = level[t] + slope[t] + a shock of variance var_level
        slope[t + 1] = slope[t] + a shock of variance var_slope

    A season is a sum of harmonics, each a pair of states that rotates and takes shocks of variance
    `var_season12`, or whatever the period is. The cycle is one such pair, with `var_cycle`, whose
    `cycle_period` and `cycle_damping` are estimated. Holding a variance at 0 fixes its component.

    The cycle and the autoregression start out stationary, and the other states diffuse. The
    likelihood is that of the values after those that reveal the diffuse states, given those.

    Args:
        level: Whether there is a level.
        slope: Whether the level has a slope.
        seasons: The periods, which need not be whole.
        cycle: Whether there is a damped cycle, or the bounds of its period, as in (6, 40).
        ar: The order of an autoregressive component, whose shocks have the variance `var_ar`.
        drifting: The names of the regressors whose slopes are random walks, with variances such as
            `var_x1`. Those slopes are components, and the other regressors' are coefficients.
        harmonics: How many each season has, as one number or one for each. By default all, up to a
            period of 53, and 10 for a longer one. One that two seasons share goes to the shorter.

    Examples:
        >>> import jaxts as jt
        >>> fit = jt.fit(jt.Structural(), jt.datasets.nile()["volume"])
        >>> print(fit.coef["sigma2"].round(), fit.coef["var_level"].round())
        15099.0 1469.0
        >>> jt.Structural(slope=True, seasons=[7, 365.25]).names()
        ('sigma2', 'var_level', 'var_slope', 'var_season7', 'var_season365.25')
    """

    level: bool
    slope: bool
    seasons: tuple[float, ...]
    cycle: bool | tuple[float, float]
    ar: int
    drifting: tuple[str, ...]
    harmonics: tuple[int, ...]

    fusible = supports_numpy = is_well_scaled = True
    typical_information = 0.05

    @checks_keywords
    def __init__(
        self,
        level: bool = True,
        slope: bool = False,
        seasons: float | Sequence[float] = (),
        cycle: bool | tuple[float, float] = False,
        ar: int = 0,
        drifting: str | Sequence[str] = (),
        *,
        harmonics: int | Sequence[int] | None = None,
    ) -> None:
        periods, counts = _read_seasons(seasons, harmonics)
        vars(self).update(
            level=true_or_false("level", level),
            slope=true_or_false("slope", slope),
            seasons=periods,
            cycle=_read_cycle(cycle),
            ar=whole_number("ar", ar, 0, MAX_COEFFICIENTS),
            drifting=distinct_names("drifting", drifting),
            harmonics=counts,
        )
        if self.slope and not self.level:
            raise ValueError('A slope needs a level. For a smooth trend, hold "var_level" at 0.')
        if not self.parts:
            raise ValueError("Structural needs a component. White noise is ARIMA((0, 0, 0)).")
        if (size := len(self.is_diffuse)) > MAX_STATE:
            raise ValueError(
                f"The state would have {size:,} entries, and the limit is {MAX_STATE}. Each "
                "harmonic takes two, so pass fewer as harmonics=."
            )
        if len(set(names := self.component_names)) < len(names):
            raise ValueError(f"A drifting regressor has a component's name: {', '.join(names)}.")
        self.place_covariates()

    def __str__(self) -> str:
        words = {
            _season_name(period): f"season {period:.10g}"
            + (f" with {count} harmonic{'s' * (count > 1)}" if count < period // 2 else "")
            for period, count in zip(self.seasons, self.harmonics, strict=True)
        }
        words |= {"ar": f"AR({self.ar})"} | {name: f"drifting {name}" for name in self.drifting}
        return f"Structural({', '.join(words.get(x, x) for x in self.component_names)})"

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        one = np.ones(1)
        parts = [Part("level", one, np.array([[1.0], [self.slope], [0]]))] * self.level
        parts += [Part("slope", one, np.eye(3, 1))] * self.slope
        taken: set[float] = set()
        for period, count in zip(self.seasons, self.harmonics, strict=True):
            turns = [k / period for k in range(1, count + 1) if round(k / period, 12) not in taken]
            taken |= {round(turn, 12) for turn in turns}
            parts.append(_season(period, turns))
        parts += [Part("cycle", np.eye(1, 2)[0], np.zeros((3, 2)))] * bool(self.cycle)
        if self.ar:
            bands = np.zeros((3, self.ar))
            bands[2, 1:] = 1
            parts.append(Part("ar", np.eye(1, self.ar)[0], bands))
        return *parts, *(Part(name, one, np.eye(3, 1)) for name in self.drifting)

    @cached_property
    def parameters(self) -> dict[str, Block]:
        blocks: dict[str, Block] = {"sigma2": Variance("", label="sigma2")}
        for part in self.parts:
            field = re.sub(r"\W", "_", f"var_{part.name}", flags=re.ASCII)
            while field in blocks:
                field += "_"
            blocks[field] = Variance("", label=f"var_{part.name}")
        if self.cycle:
            bounds = (2.0, math.inf) if self.cycle is True else self.cycle
            blocks |= {"cycle_period": Range("", *bounds), "cycle_damping": Range("", 0.0, 1.0)}
        return blocks | ({"ar": Polynomial("", lags_of(self.ar), -1)} if self.ar else {})

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.drifting

    @property
    def component_names(self) -> tuple[str, ...]:
        return tuple(part.name for part in self.parts)

    @property
    def noise_names(self) -> tuple[str, ...]:
        return "sigma2", *(f"var_{name}" for name in self.component_names)

    @property
    def has_level(self) -> bool:
        return self.level

    @property
    def periods(self) -> tuple[float, ...]:
        return self.seasons

    @property
    def period(self) -> int:
        return round(min(self.seasons, default=1))

    @property
    def seasonal_differences(self) -> int:
        return int(self.level and self._has_full_season)

    @property
    def least_span(self) -> int:
        return int(max(self.seasons, default=0))

    @cached_property
    def is_diffuse(self) -> tuple[bool, ...]:
        return tuple(x not in self._stationary for x in self._owners.tolist())

    @property
    def least_reach(self) -> tuple[float, ...]:
        # A regressor may be of any size.
        count = len(self.drifting)
        return (1.0,) * (sum(self.is_diffuse) - count) + (0.0,) * count

    @property
    def level_state(self) -> np.ndarray:
        return self.level * np.eye(1, self._owners.size)[0]

    @property
    def unit_roots(self) -> Differences | None:
        """The differences that leave a moving average, if there are such."""
        if not self.level or self._stationary or self.drifting:
            return None
        if self.seasons and not (len(self.seasons) == 1 and self._has_full_season):
            return None
        return Differences((self.period, *[1] * self.slope))

    def variances(self, params: ParamTree) -> Array:
        """(..., variance): the noise's, and then each component's."""
        return self.layout.flatten(params)[..., : len(self.parts) + 1]

    @follows_arguments
    def scale(self, params: ParamTree) -> Array:
        # An exact fit is filtered as if it had noise, whose variance is then multiplied by zero.
        variances = self.variances(params)
        return 0 * variances[..., 0] + (variances != 0).any(axis=-1).astype(variances.dtype)

    def system(self, params: ParamTree, covariates: Array | None) -> StructuralSystem:
        variances = xp.asarray(self.variances(params))
        dtype, size = variances.dtype, self._owners.size
        bands = xp.asarray(np.concatenate([part.bands for part in self.parts], axis=1), dtype)
        shocks = self._owners[:, None] == np.arange(len(self.parts))
        ar = None
        if self.cycle:
            angle, (first, second) = 2 * np.pi / params.cycle_period, self._entries("cycle", dtype)
            turn = [
                xp.cos(angle) * (first + second),
                xp.sin(angle) * first,
                -xp.sin(angle) * second,
            ]
            bands = bands + params.cycle_damping * xp.stack(turn)
        if self.ar:
            entries = self._entries("ar", dtype)
            ar = dot(entries.T, xp.asarray(params.ar)), entries[0]
            shocks[np.flatnonzero(self._owners == self._stationary[-1])[1:]] = False
        weights = np.where(
            np.equal(self.component_names, "slope") & self.slope, 0, self._loadings.T
        )
        return StructuralSystem(
            weights=xp.asarray(weights.sum(axis=1)[: size - len(self.drifting)], dtype),
            bands=bands,
            ar=ar,
            variances=dot(xp.asarray(shocks, dtype), variances[1:]),
            sigma2=xp.where((variances == 0).all(), 1, variances[0]),
            covariates=covariates,
            row=None if covariates is None else xp.int32(0),
        )

    def first_state(self, params: ParamTree, system: System) -> tuple[Array, Array]:
        dtype, size = system.design.dtype, self._owners.size
        covariance = xp.zeros((size, size), dtype)
        if self.cycle:
            variance = params.var_cycle / ((1 - params.cycle_damping) * (1 + params.cycle_damping))
            covariance = covariance + variance * xp.diag(self._entries("cycle", dtype).sum(axis=0))
        if self.ar:
            factor = Factor(lags_of(self.ar), -xp.asarray(params.ar))
            gamma = params.var_ar * arma_autocovariance([factor], [], self.ar, dtype)
            is_ar = self._owners == self._stationary[-1]
            lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size))) % self.ar
            covariance = covariance + xp.where(np.outer(is_ar, is_ar), gamma[lags], 0)
        return xp.zeros(size, dtype), covariance

    def read_components(self, system: System, rows: Array) -> Array:
        return dot(rows[..., None, :], xp.asarray(self._loadings, rows.dtype))

    def typical_system(self, sample: Sample) -> System:
        names = self.layout.dynamic_names
        values = [3.0 if x == "cycle_period" else x in ("sigma2", "var_level") for x in names]
        params = self.layout.dynamics(xp.asarray(values, sample.columns.dtype))
        return self.system(params, sample.covariates)

    def whitened(self, sample: Sample) -> Whitened:
        if self.unit_roots is None:
            return super().whitened(sample)
        return Whitened.by_differences(sample, self.unit_roots)

    def search_units(self, errors: Sample, held: Array, level: Array, spread: Array) -> PyTree:
        origins, units = self.layout.units(level, spread)
        shares = xp.asarray(self._unit_shares, units.dtype)
        if errors.covariates is not None:
            squares = dot(errors.covariates.T**2, errors.mask().astype(units.dtype))
            squares = xp.where(squares > 0, squares / errors.observations().astype(units.dtype), 1)
            before = len(self.parts) + 1 - len(self.drifting)
            after = units.size - before - len(self.drifting)
            shares = shares / xp.pad(squares, (before, after), constant_values=1)
        return origins, units * shares

    def initial_values(self, statistics: PyTree, index: Array, count: int, active: Array) -> Array:
        return xp.asarray(self._starts(count) / self._unit_shares, active.dtype)[index]

    def restart_counts(self) -> tuple[int, int]:
        count = len(_STARTS) if self.slope else 4 if len(self.parts) > 1 else 3
        count = max(count, 2 * len(_CYCLE_STARTS) * bool(self.cycle), 6 * bool(self.ar))
        return count, count

    def may_be_multimodal(self, coefficients: Array, count: Array) -> bool:
        return True

    def round_to_boundary(self, coefficients: Array) -> Array:
        is_variance = np.arange(coefficients.size) <= len(self.parts)
        total = xp.where(is_variance, coefficients * self._shares_of(coefficients), 0).sum()
        return xp.where(is_variance & (coefficients < _NEGLIGIBLE * total), 0, coefficients)

    def unidentified(self, coefficients: Array) -> tuple[Array, Array]:
        """A component that has no variance has no dynamics either."""
        names, flags = np.array(self.layout.dynamic_names), xp.zeros(coefficients.size, bool)
        for place in self._stationary:
            is_own = np.char.startswith(names, self.parts[place].name)
            flags = flags | (is_own & (coefficients[place + 1] == 0))
        return flags, xp.bool(False)

    def advice(self, params: ParamTree, at_edge: Collection[str]) -> list[str]:
        meanings = {"sigma2": "there is no noise", "var_level": "the level is fixed"}
        if self.slope:
            meanings["var_level"] = "the level moves only by its slope"
        for place, name in enumerate(self.component_names):
            fate = "is not needed" if place in self._stationary else "is fixed"
            what = f"the slope on {name}" if name in self.drifting else f"the {name} component"
            meanings.setdefault(f"var_{name}", f"{what} {fate}")
        return [f"With {name} at 0, {text}." for name, text in meanings.items() if name in at_edge]

    def equation(self) -> str:
        terms = [f"{x} b_{x}" if x in self.drifting else x for x in self.component_names]
        text = f"u = {' + '.join(x for x in terms if x != 'slope')} + e,  e ~ N(0, sigma2)"
        return text + f",  {polynomial_text('ar', self.ar, '-')} ar ~ N(0, var_ar)" * bool(self.ar)

    @property
    def _has_full_season(self) -> bool:
        """Whether the shortest season is whole, and can take any shape."""
        return self.seasons[:1] == (self.period,) and self.harmonics[0] == self.period // 2

    @cached_property
    def _owners(self) -> np.ndarray:
        """Each entry's place among the parts."""
        return np.repeat(np.arange(len(self.parts)), [part.design.size for part in self.parts])

    @cached_property
    def _stationary(self) -> tuple[int, ...]:
        """The places of the cycle and the autoregression."""
        end = len(self.parts) - len(self.drifting)
        return tuple(range(end - bool(self.cycle) - bool(self.ar), end))

    @cached_property
    def _loadings(self) -> np.ndarray:
        """(component, entry)."""
        design = np.concatenate([part.design for part in self.parts])
        return np.where(self._owners == np.arange(len(self.parts))[:, None], design, 0)

    def _entries(self, name: str, dtype: np.dtype) -> Array:
        """Unit vectors for that component's entries, as rows."""
        is_own = self._owners == self.component_names.index(name)
        return xp.asarray(np.eye(is_own.size)[is_own], dtype)

    @cached_property
    def _unit_shares(self) -> np.ndarray:
        """Each parameter's unit in a search, as a share of what the data's units make it.

        Above its unit a variance moves by factors. Shocks that add up matter at a small size.
        """
        own = {"level": 0.1, "slope": 1e-3, "cycle": 0.1, "ar": 1.0}
        shares = [1.0, *(own.get(name, 1e-3) for name in self.component_names)]
        return np.append(shares, np.ones(self.layout.dynamic_size - len(shares)))

    def _shares_of(self, like: Array) -> Array:
        return xp.asarray(self._unit_shares, like.dtype)

    def _starts(self, count: int) -> np.ndarray:
        """(start, coefficient): the designed starts, and then others scattered about them."""
        random, rows = np.random.default_rng(0), []
        for index in range(count):
            noise, level, slope, others = _STARTS[index % len(_STARTS)]
            own = {"level": level, "slope": slope, "cycle": 0.1, "ar": 0.3}
            row = np.array([noise, *(own.get(name, others) for name in self.component_names)])
            row *= random.lognormal(0, 1.5, row.size) if index >= len(_STARTS) else 1
            if self.cycle:
                period = _CYCLE_STARTS[index % len(_CYCLE_STARTS)]
                if self.cycle is not True:
                    low, high = self.cycle
                    period = low * (high / low) ** ((0.5 + index * 0.382) % 1)
                row = np.append(row, [period, 0.9 if index < len(_CYCLE_STARTS) else 0.97])
            rows.append(np.append(row, _AR_STARTS[index % len(_AR_STARTS)] * np.eye(1, self.ar)))
        return np.array(rows)


def _rank_one(rows: Array, right: Array, left: Array) -> Array:
    return dot(rows, right)[..., None] * with_rank(left, rows.ndim)


def _season_name(period: float) -> str:
    return f"season{period:.10g}"


def _season(period: float, turns: Sequence[float]) -> Part:
    """Harmonics that make these shares of a turn at each step. Half a turn needs one entry."""
    if not turns:
        raise ValueError(f"Shorter seasons have all the harmonics of the season of {period:g}.")
    columns: list[tuple[float, ...]] = []
    for turn in turns:
        cosine, sine = math.cos(2 * math.pi * turn), math.sin(2 * math.pi * turn)
        columns += [(1, -1, 0, 0)] if turn == 0.5 else [(1, cosine, sine, 0), (0, cosine, 0, -sine)]
    table = np.array(columns, float).T
    return Part(_season_name(period), table[0], table[1:])


def _read_seasons(seasons: Any, harmonics: Any) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """The periods, the shortest first, and their numbers of harmonics."""
    periods = list(seasons) if isinstance(seasons, tuple | list | np.ndarray) else [seasons]
    for period in periods:
        if isinstance(period, bool) or not isinstance(period, Real) or not 2 <= float(period) < 1e9:
            raise ValueError(f"seasons must be periods of 2 or more, but has {period!r}.")
    if len(set(periods)) < len(periods):
        raise ValueError(f"The periods in seasons repeat: {seasons}.")
    if harmonics is None:
        counts = [int(x // 2) if x <= _LONGEST_FULL_SEASON else _HARMONICS for x in periods]
    elif isinstance(harmonics, Integral):
        counts = [min(whole_number("harmonics", harmonics, 1), int(x // 2)) for x in periods]
    elif isinstance(harmonics, tuple | list) and len(harmonics) == len(periods):
        counts = list(harmonics)
    else:
        raise ValueError(f"harmonics must be a number, or one for each season, not {harmonics!r}.")
    pairs = sorted(
        (
            int(period) if period == int(period) else float(period),
            whole_number(
                f"The harmonics of {period:g}", count, 1, min(int(period // 2), MAX_STATE)
            ),
        )
        for period, count in zip(periods, counts, strict=True)
    )
    return tuple(x for x, _ in pairs), tuple(x for _, x in pairs)


def _read_cycle(cycle: Any) -> bool | tuple[float, float]:
    if isinstance(cycle, bool | np.bool_):
        return bool(cycle)
    is_pair = isinstance(cycle, tuple | list) and len(cycle) == 2
    if not (is_pair and all(isinstance(x, Real) for x in cycle) and 2 <= cycle[0] < cycle[1] < 1e9):
        raise ValueError(
            f"cycle must be True, False, or its period's bounds from 2 up, not {cycle!r}."
        )
    return float(cycle[0]), float(cycle[1])
