"""Parameters that series have in common: their roles, and the coordinates of their population.

A shared parameter has one value for all series. A pooled one is g(centre + spread z), with z
standard normal and independent, for an inverse link g that keeps it in its range.

*Coordinates* have two entries for each parameter: all the centres, and then all the spreads. A
population's *point* holds those that it estimates.
"""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from itertools import product
from typing import Annotated, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxts.annotations import PerSeries
from jaxts.backend import xp
from jaxts.estimation.estimates import cancelling
from jaxts.estimation.problem import Plan
from jaxts.filters.linalg import dot, with_rank
from jaxts.models.blocks import Block
from jaxts.models.gaussian import LinearGaussian
from jaxts.models.layout import Layout
from jaxts.pooling.quadrature import gauss_hermite

# For 1, 2, ... axes, the nodes on each for a population's moments.
_NODES_OF_MOMENTS = (41, 41, 15, 8, 5, 4)


class Role(StrEnum):
    """What a parameter is to the series of a batch, from the most restricted to the least."""

    FIXED = "fixed"
    SHARED = "shared"
    POOLED = "pooled"
    OWN = "own"


class Units(NamedTuple):
    """A population's origin and unit for each parameter, and each spread's unit in those."""

    origin: Annotated[PerSeries, "... parameter"]
    unit: Annotated[PerSeries, "... parameter"]
    spread: Annotated[PerSeries, "... parameter"]


class Moments(NamedTuple):
    """A population on the parameters' own scale. Entries that it does not hold are zero.

    Attributes:
        jacobian: That of `mean`, in the point.
        on_boundary: Which means are too near the end of their range for a standard error.
        cancels: Which are in a pair of nearly cancelling roots.
    """

    mean: Annotated[PerSeries, "... parameter"]
    spread: Annotated[PerSeries, "... parameter"]
    jacobian: Annotated[PerSeries, "... parameter point"]
    on_boundary: Annotated[PerSeries, "... parameter"]
    cancels: Annotated[PerSeries, "... parameter"]


@dataclass(frozen=True)
class Pool:
    """The plan of separate fits, and each parameter's role. Its masks are over the flat vector."""

    plan: Plan
    roles: tuple[str, ...]

    def running(self, gaps: bool, serial: bool) -> Self:
        """The pool for one kernel."""
        plan, solver = self.plan, replace(self.plan.solver, serial=serial)
        gaps = gaps and plan.model.takes_gaps(plan.method)
        return replace(self, plan=replace(plan, gaps=gaps, solver=solver))

    @property
    def layout(self) -> Layout:
        return self.plan.model.layout

    def has(self, *roles: Role) -> np.ndarray:
        return np.isin(self.roles, roles)

    def part(self, where: slice) -> np.ndarray:
        mask = np.zeros(len(self.roles), bool)
        mask[where] = True
        return mask

    @cached_property
    def own(self) -> np.ndarray:
        return self.has(Role.OWN)

    @cached_property
    def pooled(self) -> np.ndarray:
        return self.has(Role.POOLED)

    @cached_property
    def common(self) -> np.ndarray:
        return self.has(Role.SHARED, Role.POOLED)

    @cached_property
    def estimated(self) -> np.ndarray:
        """Which coordinates are in a point."""
        return np.concatenate([self.common, self.pooled])

    @property
    def dynamic_centres(self) -> np.ndarray:
        """Which entries of a point are the centres of dynamic coefficients."""
        return np.arange(self.estimated.sum()) < self.common[self.layout.dynamic].sum()

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self.plan.model, LinearGaussian)

    @property
    def is_restricted(self) -> bool:
        """Whether each series' own regression is integrated out, rather than maximised over.

        A conditional likelihood says nothing of the mean at a unit root, where its integral is
        therefore infinite.
        """
        return self.plan.is_exact_gaussian and bool(self.own[self.layout.regression].any())

    @cached_property
    def in_closed_form(self) -> np.ndarray:
        """The pooled parameters whose integral is Gaussian."""
        return self.pooled & self.part(self.layout.regression) & self.is_gaussian

    @cached_property
    def by_quadrature(self) -> np.ndarray:
        return self.pooled & ~self.in_closed_form

    @cached_property
    def folded(self) -> np.ndarray:
        """The pooled parameters whose link is periodic, and so folds their normal."""
        folded = self.pooled & self.part(self.layout.dynamic)
        for block, where in self.layout.block_slices():
            folded[where] &= block.folds and _has_link(block, self.pooled[where])
        return folded

    @cached_property
    def searched(self) -> np.ndarray:
        """The own parameters whose best values take a search, with a filter at each step."""
        return self.own & (self.part(self.layout.dynamic) | (not self.is_gaussian))

    @cached_property
    def inner(self) -> np.ndarray:
        """The parameters of a series' mode."""
        return self.searched | self.by_quadrature

    @cached_property
    def profiled(self) -> np.ndarray:
        """The searched ones, and any own scale that has no closed form."""
        return self.searched | (self.own & self.part(self.layout.scale) & self.in_closed_form.any())

    @property
    def sizes(self) -> np.ndarray:
        """The positive parameters that have units, such as variances."""
        sizes = self.part(self.layout.scale)
        for block, where in self.layout.block_slices():
            sizes[where] = block.unit_power != 0 and getattr(block, "lower", None) == 0
        return sizes

    @property
    def levels(self) -> np.ndarray:
        """The parameters that are a level of the data."""
        levels = self.part(slice(self.layout.dynamic_size, self.layout.exog.start))
        levels &= (levels.cumsum() == 1) & ("mean" in self.layout.trend_names)
        for block, where in self.layout.block_slices():
            levels[where] = block.is_location
        return levels

    @cached_property
    def column_order(self) -> np.ndarray:
        """The regression's columns, own ones first and common ones last, and then the series."""
        ranks = np.where(self.own, 0, 1 + self.common)[self.layout.regression]
        return np.append(np.argsort(ranks, kind="stable"), ranks.size)

    def values(self, centres: Array, units: Units) -> Array:
        """The flat vector of the common parameters. Its other entries mean nothing."""
        return xp.concatenate([self.dynamics(centres, units), self.others(centres, units)])

    def dynamics(self, centres: Array, units: Units) -> Array:
        """The dynamic coefficients in `values`."""
        layout, parts = self.layout, []
        for block, where in layout.block_slices():
            numbers = part = centres[where]
            if _has_link(block, shared := (self.common & ~self.pooled)[where]):
                linked = block.from_free(numbers, self.plan.is_exact_gaussian, None)
                part = xp.where(shared, linked, part)
            if _has_link(block, self.pooled[where]):
                part = xp.where(self.pooled[where], block.from_normal(numbers), part)
            parts.append(part)
        origin, unit = units.origin[layout.dynamic], units.unit[layout.dynamic]
        return origin + unit * xp.concatenate([centres[:0], *parts])

    def others(self, centres: Array, units: Units) -> Array:
        """The rest of `values`: the regression's coefficients, and any scale."""
        layout = self.layout
        _, regression, scale = layout.split(centres)
        is_pooled = self.pooled[layout.scale].any()
        scale = xp.exp(scale) if is_pooled else self.plan.model.hints.scale_from_free(scale)
        origin, unit = (x[layout.dynamic_size :] for x in units[:2])
        return origin + unit * xp.concatenate([regression, scale])

    def start(self, coefficients: Array) -> Array:
        """The centres for a start near these standardised dynamic coefficients."""
        layout, hints, parts = self.layout, self.plan.model.hints, []
        for block, where in layout.block_slices():
            own = part = coefficients[where]
            if _has_link(block, shared := (self.common & ~self.pooled)[where]):
                part = xp.where(shared, block.to_free(own, self.plan.is_exact_gaussian, None), part)
            if _has_link(block, self.pooled[where]):
                part = xp.where(self.pooled[where], block.to_normal(own), part)
            parts.append(part)
        scale = xp.full(len(layout.scale_names), hints.start_scale(coefficients))
        if self.pooled[layout.scale].any():
            scale = xp.log(hints.scale_from_free(scale))
        regression = xp.zeros(self.plan.columns - 1, coefficients.dtype)
        return layout.join(xp.concatenate([coefficients[:0], *parts]), regression, scale)

    def spreads(self, numbers: Array, units: Units) -> Array:
        """The spreads, up to their signs. So zero is an ordinary stationary point of a search."""
        return xp.where(self.pooled, units.spread * xp.sinh(numbers), 0)

    def admits(self, dynamic: Array) -> Array:
        """Whether the common coefficients that have no link are inside their blocks' regions."""
        inside = xp.bool(True)
        for block, where in self.layout.block_slices():
            masks = self.pooled[where], (self.common & ~self.pooled)[where]
            if any(mask.any() and not _has_link(block, mask) for mask in masks):
                inside &= block.admits(dynamic[where])
        return inside

    def irregular(self, standardised: Array, among: np.ndarray, nobs: Array) -> tuple[Array, Array]:
        """Which of these parameters `nobs` terms leave on the boundary, and which cancel."""
        layout, model = self.layout, self.plan.model
        dynamic, regression, scale = layout.split(standardised)
        edges = [
            xp.broadcast_to(block.on_boundary(dynamic[where], nobs), block.size)
            for block, where in layout.block_slices()
        ]
        edge = xp.concatenate([xp.zeros(0, bool), *edges]) & among[layout.dynamic]
        flat, flat_scale = (edge.any() & x for x in model.hints.unidentified(dynamic))
        vanished = xp.broadcast_to(model.hints.scale_on_boundary(scale) | flat_scale, scale.shape)
        cancels = xp.zeros(dynamic.size, bool)
        if among[layout.dynamic].sum() > 1:
            cancels = cancelling(model, dynamic, xp.asarray(among[layout.dynamic]), nobs)
        edge = layout.join(edge | flat, xp.zeros(regression.size, bool), vanished)
        return edge & among, xp.pad(cancels, (0, among.size - dynamic.size))

    def moments(self, point: Array, units: Units, nobs: Array) -> Moments:
        """One population's mean and standard deviation, and what can be trusted of them."""
        # Only a polynomial's coefficients depend on one another's draws. The others share one axis.
        mixed = self.pooled & self.part(self.layout.dynamic)
        for block, where in self.layout.block_slices():
            mixed[where] &= not block.separable and _has_link(block, self.pooled[where])
        linear = self.pooled & self.part(self.layout.regression)
        rules = (mixed, int(mixed.sum())), (self.pooled & ~mixed & ~linear, 1)

        def mean_of(point: Array) -> tuple[Array, tuple[Array, Array]]:
            centres, numbers = xp.split(placed(point, self.estimated), 2)
            spreads, mean = self.spreads(numbers, units), self.values(centres, units)
            deviation = xp.abs(spreads) * units.unit
            for mask, axes in rules:
                nodes, weights = (xp.asarray(x, point.dtype) for x in _product_rule(axes))
                draws = placed(xp.broadcast_to(nodes, (len(nodes), int(mask.sum()))), mask)
                draws = jax.vmap(self.values, (0, None))(
                    centres[None] + spreads[None] * draws, units
                )
                offsets = xp.where(mask[:, None], draws.T - mean[:, None], 0)
                shift = dot(offsets, weights)
                variance = dot((offsets - shift[:, None]) ** 2, weights)
                mean, deviation = mean + shift, xp.where(mask, xp.sqrt(variance), deviation)
            mean = xp.where(self.common, mean, 0)
            return mean, (mean, deviation)

        jacobian, (mean, spread) = jax.jacfwd(mean_of, has_aux=True)(point)
        standardised = xp.where(self.common, (mean - units.origin) / units.unit, 0)
        return Moments(mean, spread, jacobian, *self.irregular(standardised, self.common, nobs))


def placed(entries: Array, mask: np.ndarray, axis: int = -1) -> Array:
    """Zeros, with these entries where the mask is true."""
    return xp.moveaxis(_selected(xp.moveaxis(entries, axis, -1), _selection(mask).T), -1, axis)


def picked(entries: Array, mask: np.ndarray) -> Array:
    """`entries[..., mask]`, whose transpose would be a scatter, which no fused kernel holds."""
    return _selected(entries, _selection(mask))


def _selection(mask: np.ndarray) -> np.ndarray:
    return np.eye(mask.size, dtype=bool)[mask]


def _selected(entries: Array, selection: np.ndarray) -> Array:
    if not selection.size:
        return xp.zeros((*entries.shape[:-1], len(selection)), entries.dtype)
    chosen = xp.where(
        with_rank(xp.asarray(selection), entries.ndim + 1),
        entries[..., None, :],
        xp.zeros((), entries.dtype),
    )
    return chosen.any(axis=-1) if entries.dtype == bool else chosen.sum(axis=-1)


def _product_rule(axes: int) -> tuple[np.ndarray, np.ndarray]:
    """(node, axis) and weights, for the mean over so many independent standard normals."""
    nodes, weights = gauss_hermite(_NODES_OF_MOMENTS[axes - 1])
    grid = np.array(list(product(range(nodes.size), repeat=axes)), int)
    return nodes[grid], weights[grid].prod(axis=1)


def _has_link(block: Block, mask: np.ndarray) -> bool:
    """Whether these of a block's coefficients have a map of their own. Others need no map."""
    return bool(mask.any() and (block.separable or (mask.all() and block.complete)))
