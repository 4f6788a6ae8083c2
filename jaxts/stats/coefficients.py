"""Tests, intervals and tables of coefficients, which a regression and a fit share.

`df` is the residual degrees of freedom, or None for the large-sample normal. Each
function takes any leading axes of series.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Annotated, Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import Data, Floats, PerSeries
from jaxts.arguments import checks_keywords, no_such, normal_multiple
from jaxts.backend import vmap, xp
from jaxts.execution.dispatch import on_numbers
from jaxts.filters.linalg import congruence, dot, invert, outer
from jaxts.inputs.panel import Panel
from jaxts.precision import holds_jax, is_traced
from jaxts.results.failures import warn_of
from jaxts.results.views import Grid, cell, measured, probability
from jaxts.stats.hypothesis_tests import (
    Test,
    TestResult,
    chi2_tail,
    f_tail,
    normal_tails,
    t_multiple,
    t_tails,
)

#: One name or several, a mapping from names to values, or a matrix.
Restrictions: TypeAlias = str | Collection[str] | Mapping[str, float] | Data


class Coefficients(NamedTuple):
    """Estimates as (..., name), after any axes of series.

    Attributes:
        cov: NaN for an estimate with no variance to trust.
        cov_kind: None if no covariance was asked for.
        df: The residual degrees of freedom, which the F test needs.
        student: Whether a t ratio has Student's distribution, or else the normal.
        held: For each name, whether it was fixed. None if none can be.
        scale_last: Whether the last is the shocks' variance.
        units: Those of the rows and columns of `cov`, or None if all are 1.
    """

    names: tuple[str, ...]
    values: PerSeries
    cov: PerSeries
    cov_kind: str | None
    nobs: PerSeries
    df: PerSeries
    student: bool
    panel: Panel | None
    held: np.ndarray | None = None
    scale_last: bool = False
    units: np.ndarray | None = None

    @property
    def scaled(self) -> PerSeries:
        """The values in the units of `cov`."""
        return self.values if self.units is None else self.values / self.units

    @property
    def student_df(self) -> PerSeries:
        return self.df if self.student else None

    @property
    def testable_cov(self) -> PerSeries:
        """The covariance with NaN for held values, which are no evidence for or against zero."""
        if self.held is None:
            return self.cov
        return np.where(self.held | self.held[:, None], np.nan, self.cov)

    def t_ratios(self) -> PerSeries:
        return on_numbers(_t_ratios, self.scaled, self.testable_cov)

    def p_values(self) -> PerSeries:
        return on_numbers(_p_values, self.scaled, self.testable_cov, self.student_df)

    def intervals(self, level: float) -> PerSeries:
        """(..., name, 2): the lower and upper ends."""
        arguments = self.scaled, self.cov, self.student_df, normal_multiple(level)
        ends = on_numbers(_intervals, *arguments, scale_last=self.scale_last)
        return ends if self.units is None else ends * self.units[..., None]

    def by_name(self, values: Floats) -> dict[str, PerSeries]:
        return {name: values[..., i][()] for i, name in enumerate(self.names)}


class CoefficientTests:
    """The t ratios, p-values, intervals and Wald test of a result that has `Coefficients`."""

    def _coefficients(self) -> Coefficients:
        raise NotImplementedError

    @property
    def tvalues(self) -> dict[str, PerSeries]:
        """Each estimate over its standard error. NaN for a fixed value."""
        found = self._coefficients()
        return found.by_name(found.t_ratios())

    @property
    def pvalues(self) -> dict[str, PerSeries]:
        """Two-sided p-values: from Student's t for a regression, and the normal for a fit."""
        found = self._coefficients()
        return found.by_name(found.p_values())

    @checks_keywords
    def conf_int(
        self, level: float = 0.95, *, names: Sequence[str] | None = None
    ) -> dict[str, PerSeries]:
        """Wald confidence intervals: from Student's t for a regression, and the normal for a fit.

        Args:
            level: The coverage.
            names: The coefficients wanted; by default all.

        Returns:
            An interval for each name, with (lower, upper) on the last axis.

        Examples:
            >>> import numpy as np
            >>> import jaxts as jt
            >>> data = jt.datasets.macrodata()
            >>> growth = 100 * np.diff(np.log(data["realgdp"]))
            >>> okun = jt.ols(growth, np.diff(data["unemp"]))
            >>> okun.conf_int()["x1"].round(2)
            array([-2.01, -1.5 ])
        """
        found = self._coefficients()
        require_covariance(found.cov_kind)
        return named_intervals(found.intervals(level), found.names, read_names(names, found.names))

    @checks_keywords
    def wald(
        self,
        restrictions: Restrictions,
        values: Data | Mapping[str, float] = 0.0,
        *,
        use_f: bool = False,
    ) -> TestResult:
        """The Wald test of linear restrictions on the coefficients, with this result's covariance.

        Args:
            restrictions: Names, a mapping from names to their values under the null,
                or a matrix R for the null R b = values, with b in the order of `names`.
                Columns that are labelled with those names may come in any order.
            values: The right-hand side. A Series meets the names, or the matrix's rows, by label.
            use_f: Divide by the number of restrictions and use the F distribution.

        Returns:
            The `statistic`, by default chi-squared, its `pvalue`, and `df`, the number of
            restrictions.

        Examples:
            >>> import numpy as np
            >>> import jaxts as jt
            >>> data = jt.datasets.macrodata()
            >>> growth = 100 * np.diff(np.log(data["realgdp"]))
            >>> okun = jt.ols(growth, np.diff(data["unemp"]))
            >>> test = okun.wald({"x1": -2})
            >>> print(f"{test.statistic:.2f}, p = {test.pvalue:.2f}")
            3.49, p = 0.06
        """
        found = self._coefficients()
        require_covariance(found.cov_kind)
        matrix, right, null = _read_restrictions(restrictions, values, found.names)
        df = found.df if use_f else None
        arguments = found.values, found.testable_cov, df, matrix, right, found.units
        statistic, pvalue = on_numbers(_wald, *arguments, loop=np.size(found.nobs))
        if not is_traced(statistic):
            _report_untestable(np.isnan(statistic), np.isfinite(found.values).any(axis=-1))
        library: Any = jnp if holds_jax(statistic) else np
        df = library.full(np.shape(statistic), len(matrix), np.int32)[()]
        test = Test(statistic, pvalue, library.asarray(found.nobs, np.int32)[()], df=df)
        title = f"Wald test ({'F' if use_f else 'chi-squared'}, {found.cov_kind} covariance)"
        return TestResult.of(test, found.panel, title, null)


def coefficient_grid(found: Coefficients) -> Grid:
    """Each estimate with its standard error, its test against zero and its 95% interval."""
    values = np.asarray(found.values)
    errors = np.sqrt(np.asarray(found.cov).diagonal()) * (1 if found.units is None else found.units)
    ratios, pvalues, ends = map(
        np.asarray, (found.t_ratios(), found.p_values(), found.intervals(0.95))
    )
    rows: list[list[str | float]] = []
    for i, (name, value, error) in enumerate(zip(found.names, values, errors, strict=True)):
        if found.held is not None and found.held[i]:
            rows.append([name, value, "fixed", "", "", "", ""])
        elif np.isnan(error):
            rows.append([name, value, error, "", "", "", ""])
        else:
            is_scale = found.scale_last and i == len(values) - 1
            test = ["", ""] if is_scale else [_ratio(ratios[i]), probability(pvalues[i])]
            interval = [measured(end, error) for end in ends[i]]
            rows.append([name, measured(value, error), error, *test, *interval])
    if found.student:
        return Grid(["", "estimate", "stderr", "t", "p", "2.5%", "97.5%"], rows)
    stderr = f"stderr ({found.cov_kind or 'none'})"
    return Grid(["", "estimate", stderr, "z", "p", "2.5%", "97.5%"], rows)


def read_names(wanted: Sequence[str] | None, names: tuple[str, ...]) -> Sequence[str]:
    """One name, several, or by default all. One that is not a coefficient's is refused."""
    if wanted is None:
        return names
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    for name in wanted:
        if name not in names:
            raise ValueError(no_such("coefficient", name, names))
    return wanted


def named_intervals(
    ends: Annotated[Floats, "... name 2"], names: tuple[str, ...], wanted: Sequence[str]
) -> dict[str, PerSeries]:
    return {name: ends[..., names.index(name), :] for name in wanted}


def require_covariance(kind: str | None) -> None:
    if kind is None:
        raise ValueError('This needs a covariance, but the fit has cov=None. Use cov="hessian".')


def standard_deviations(cov: Array) -> Array:
    return xp.sqrt(xp.diagonal(cov, axis1=-2, axis2=-1))


def delta_stderr(gradients: Array, cov: Array, units: Array) -> Array:
    """The delta method's standard error, from gradients (series, ..., estimate) and `cov`.

    `units` are those of the rows and columns of each series' covariance.
    """
    gradients = xp.einsum("n...i,ni->n...i", gradients, units)
    # As shares of the largest, their squares cannot overflow.
    largest = xp.maximum(xp.abs(gradients).max(axis=-1), xp.finfo(cov.dtype).tiny)
    gradients = gradients / largest[..., None]
    # A missing variance matters only to the functions that depend on that estimate.
    unknown = xp.einsum("n...i,ni->n...", gradients != 0, xp.isnan(standard_deviations(cov)))
    variance = xp.einsum("n...i,nij,n...j->n...", gradients, xp.nan_to_num(cov), gradients)
    return xp.where(unknown, xp.nan, largest * xp.sqrt(xp.maximum(variance, 0)))


def _t_ratios(values: Array, cov: Array) -> Array:
    return values / standard_deviations(cov)


def _p_values(values: Array, cov: Array, df: Array | None) -> Array:
    """Two-sided, for each estimate being zero."""
    ratios = _t_ratios(values, cov)
    return normal_tails(ratios) if df is None else t_tails(ratios, df[..., None])


def _intervals(
    values: Array, cov: Array, df: Array | None, normal_multiple: Array, *, scale_last: bool
) -> Array:
    """(estimate, 2): the lower and upper ends. A scale's are symmetric in its log, so positive."""
    multiple = normal_multiple if df is None else t_multiple(normal_multiple, df)[..., None]
    margin = multiple * standard_deviations(cov)
    centre = values[..., None]
    margin = xp.stack([-margin, margin], axis=-1)
    ends = centre + margin
    if not scale_last:
        return ends
    scale = centre[..., -1:, :] * xp.exp(margin[..., -1:, :] / centre[..., -1:, :])
    return xp.concatenate([ends[..., :-1, :], scale], axis=-2)


def _wald(
    values: Array,
    cov: Array,
    df: Array | None,
    matrix: Array,
    right: Array,
    cov_units: Array | None = None,
) -> tuple[Array, Array]:
    """The statistic and p-value of matrix @ values = right: F given `df`, else chi-squared."""
    # An estimate with no variance matters only if it is being tested.
    tested, count = (matrix != 0).any(axis=0), len(matrix)

    def squared_distance(values: Array, cov: Array, cov_units: Array) -> Array:
        rows = matrix * cov_units
        largest = xp.abs(rows).max(axis=1)
        distance = (dot(matrix, xp.where(tested, values, 0)) - right) / largest
        variance = congruence(rows / largest[:, None], xp.where(outer(tested, tested), cov, 0))
        # The inverse multiplies variances together, which would overflow in large units.
        units = standard_deviations(variance)
        distance = distance / units
        inverse, definite = invert(variance / outer(units, units))
        return xp.where(definite, dot(distance, dot(inverse, distance)), xp.nan)

    function: Callable[..., Array] = squared_distance
    for _ in values.shape[:-1]:
        function = vmap(function)
    statistic = function(values, cov, xp.ones_like(values) if cov_units is None else cov_units)
    if df is None:
        return statistic, chi2_tail(statistic, count)
    return statistic / count, f_tail(statistic / count, count, df)


def _read_restrictions(
    restrictions: Any, values: Any, names: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray, str]:
    """The matrix, the right-hand side and the null in words."""
    if isinstance(restrictions, Mapping):
        if np.any(values):
            raise TypeError(
                "A mapping has its own values. Pass values only with names or a matrix."
            )
        restrictions, values = list(restrictions), list(restrictions.values())
    if tested := _names_in(restrictions):
        matrix = np.eye(len(names))[[names.index(name) for name in read_names(tested, names)]]
        if set(_labels(values)) & set(names):
            if missing := [name for name in tested if name not in _labels(values)]:
                raise ValueError(f"values has no entry for {missing[0]!r}.")
            values = [values[name] for name in tested]
    else:
        matrix = _in_order_of(names, restrictions)
        if hasattr(restrictions, "columns") and hasattr(restrictions, "index"):
            values = _in_order_of_rows(restrictions.index.tolist(), values)
    shaped = matrix.shape[1:] == (len(names),) and matrix.size and np.isfinite(matrix).all()
    if not shaped or np.linalg.matrix_rank(matrix) < len(matrix):
        raise ValueError(f"The restrictions must be independent rows of {len(names)} numbers.")
    right = np.asarray(values, float)
    if right.size not in (1, len(matrix)) or not np.isfinite(right).all():
        raise ValueError(f"values must be a number, or one for each of {len(matrix)} restrictions.")
    right = np.broadcast_to(right.ravel(), len(matrix))
    if not tested:
        return matrix, right, "R @ params equals the given values"
    pairs = zip(tested, right, strict=True)
    return matrix, right, ", ".join(f"{name} = {value:g}" for name, value in pairs)


def _names_in(restrictions: Any) -> list[str]:
    """The names that any collection holds. A matrix holds none."""
    if isinstance(restrictions, str):
        return [restrictions]
    if not np.iterable(restrictions) or hasattr(restrictions, "columns"):
        return []
    items = list(restrictions)
    return [str(x) for x in items] if all(isinstance(x, str) for x in items) else []


def _labels(value: Any) -> list[str]:
    """A frame's columns, or the keys of a Series or a mapping."""
    labels = value.keys() if hasattr(value, "keys") else getattr(value, "columns", [])
    return [str(label) for label in labels]


def _in_order_of(names: tuple[str, ...], restrictions: Any) -> np.ndarray:
    """The matrix, with any labelled columns put in the coefficients' order."""
    matrix = np.atleast_2d(np.asarray(restrictions, float))
    labels = _labels(restrictions)
    if not set(labels) & set(names):
        return matrix
    if sorted(labels) != sorted(names):
        raise ValueError(
            f"A labelled matrix needs a column for each of {', '.join(names)}. "
            "For coefficients' values under the null, pass a dict."
        )
    return matrix[:, [labels.index(name) for name in names]]


def _in_order_of_rows(rows: list[Hashable], values: Any) -> Any:
    """The right-hand side, by label if it has those of the matrix's rows."""
    labels = list(values.keys()) if hasattr(values, "keys") else []
    if len(set(rows)) == len(rows) and set(rows) <= set(labels):
        return [values[row] for row in rows]
    if any(isinstance(row, str) and row in labels for row in rows):
        raise ValueError(f"values needs one entry for each of the restrictions {rows}.")
    return values


def _report_untestable(missing: np.ndarray, estimated: np.ndarray) -> None:
    if not missing.ndim and missing:
        raise ValueError(
            "Cannot compute the Wald test: those coefficients have no usable covariance. "
            "One of them is held or on the boundary, or the fit is exact."
        )
    reasons = ["with no usable covariance"] * int(np.sum(missing & estimated))
    warn_of(reasons, missing.size, "have NaN for the Wald test")


def _ratio(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1e7 else cell(value)
