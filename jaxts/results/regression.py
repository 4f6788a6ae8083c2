"""The result of least squares."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxts.backend import vmap, xp
from jaxts.inputs.labelling import over_time
from jaxts.results.hypothesis_tests import TestResult
from jaxts.results.numerics import on_numbers
from jaxts.results.records import Record, record, static
from jaxts.results.views import Grid, Summary, probability
from jaxts.stats.least_squares import wald


@record
class Regression(Record):
    """A least-squares fit. For a batch, each number has a leading axis.

    Attributes:
        params: The coefficients, in the order of `names`.
        cov: Their covariance, of the kind `cov_kind`.
        sigma2: The residual variance, divided by the degrees of freedom.
        r2: R², about the mean if there is a constant.
        adjusted_r2: R² adjusted for the degrees of freedom.
        loglik: The Gaussian log-likelihood.
        nobs: The rows used: those with no NaN.
        lags: The Newey-West lags; 0 for other covariances.
    """

    params: Any
    cov: Any
    _pvalues: Any
    _residuals: Any
    sigma2: Any
    r2: Any
    adjusted_r2: Any
    loglik: Any
    nobs: Any
    lags: Any
    names: tuple[str, ...] = static()
    cov_kind: str = static()

    @property
    def coef(self) -> dict[str, Any]:
        """The coefficients by name: "const", "trend", then the regressors."""
        return self._by_name(self.params)

    @property
    def stderr(self) -> dict[str, Any]:
        """Their standard errors."""
        return self._by_name(self.cov.diagonal(axis1=-2, axis2=-1) ** 0.5)

    @property
    def tvalues(self) -> dict[str, Any]:
        """Their t ratios."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._by_name(self.params / self.cov.diagonal(axis1=-2, axis2=-1) ** 0.5)

    @property
    def pvalues(self) -> dict[str, Any]:
        """Two-sided p-values, from Student's t."""
        return self._by_name(self._pvalues)

    @property
    def residuals(self) -> Any:
        """The residuals in the form of the data, NaN in the rows that were left out."""
        return (
            self._residuals
            if self._panel is None
            else over_time(self._panel, self._residuals, "residual")
        )

    def wald(self, restrictions: Any, values: Any = 0.0, *, use_f: bool = False) -> TestResult:
        """Test several coefficients at once, with this fit's covariance.

        Args:
            restrictions: Names, a mapping from names to their values under the
                null, or a matrix R for the null R @ params = values.
            values: The right-hand side.
            use_f: Divide by the number of restrictions and use the F distribution.
        """
        if isinstance(restrictions, Mapping):
            restrictions, values = list(restrictions), list(restrictions.values())
        restrictions = [restrictions] if isinstance(restrictions, str) else restrictions
        null = "R @ params equals the given values"
        if isinstance(restrictions, Sequence) and all(isinstance(x, str) for x in restrictions):
            if unknown := [name for name in restrictions if name not in self.names]:
                raise ValueError(f"There is no coefficient {unknown[0]!r}, only {self.names}.")
            pairs = zip(restrictions, np.broadcast_to(values, len(restrictions)), strict=True)
            null = ", ".join(f"{name} = {value:g}" for name, value in pairs)
            restrictions = np.eye(len(self.names))[
                [self.names.index(name) for name in restrictions]
            ]
        matrix = np.atleast_2d(np.asarray(restrictions, float))
        if matrix.shape[1:] != (len(self.names),) or not 0 < len(matrix) == np.linalg.matrix_rank(
            matrix
        ):
            raise ValueError(
                f"The restrictions must be independent rows of {len(self.names)} numbers."
            )
        right = np.broadcast_to(np.asarray(values, float), len(matrix))
        test = on_numbers(_wald, self.params, self.cov, self.nobs, matrix, right, use_f=use_f)
        form = "F" if use_f else "chi-squared"
        return TestResult.of(
            test, self._panel, f"Wald test ({form}, {self.cov_kind} covariance)", null
        )

    def summary(self) -> Summary:
        if self._batch_shape():
            return super().summary()
        columns = self.coef, self.stderr, self.tvalues
        rows = [[x, *(c[x] for c in columns), probability(self.pvalues[x])] for x in self.names]
        measures = self.nobs, self.sigma2**0.5, self.r2, self.adjusted_r2, self.loglik
        return Summary.of(
            self._title() + f" and {self.lags} lags" * (self.cov_kind == "hac"),
            Grid(["", "estimate", "stderr", "t", "p"], rows),
            Grid(["nobs", "sigma", "R²", "adjusted R²", "loglik"], [measures]),
        )

    def _by_name(self, values: Any) -> dict[str, Any]:
        return {name: values[..., i][()] for i, name in enumerate(self.names)}

    def _title(self) -> str:
        return f"Least squares with {self.cov_kind} standard errors"

    def _columns(self) -> dict[str, Any]:
        errors = {f"{name}_stderr": values for name, values in self.stderr.items()}
        names = "sigma2", "r2", "adjusted_r2", "nobs"
        return self.coef | errors | {name: getattr(self, name) for name in names}


def _wald(params: Any, cov: Any, nobs: Any, matrix: Any, values: Any, *, use_f: bool) -> Any:
    one: Any = partial(wald, matrix=matrix, values=values, use_f=use_f)
    for _ in range(params.ndim - 1):
        one = vmap(one)
    return one(params, cov, nobs.astype(xp.int32))
