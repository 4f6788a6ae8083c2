"""The Ljung-Box and Box-Pierce tests.

A fit or a regression stands for its residuals.
"""

from collections.abc import Sequence
from typing import Any, Unpack

from jaxts.arguments import whole_number
from jaxts.inputs.tables import FrameOptions
from jaxts.results import evaluation
from jaxts.results.fit import Fit
from jaxts.results.hypothesis_tests import TestResult
from jaxts.results.regression import Regression
from jaxts.results.residuals import residual_portmanteau
from jaxts.spelling import checks_keywords
from jaxts.workflow.lifting import compute


@checks_keywords
def ljung_box(
    y: Any, lags: int | Sequence[int] | None = None, ddof: int = 0, **frame: Unpack[FrameOptions]
) -> TestResult:
    """Test for autocorrelation with Q = n (n + 2) sum of r[k]^2 / (n - k).

    The degrees of freedom are `lags - ddof`, less a fit's estimated ARMA
    coefficients. With none left there is no p-value.

    A list of lags gives a test for each, on the last axis. By default there are 10, or
    two seasons for a seasonal fit: at most n / 5, but enough to leave 3 degrees of freedom.

    >>> import jaxts as jt
    >>> jt.ljung_box(jt.datasets.nile()["volume"], [5, 10]).statistic.round(2)
    array([63.97, 88.13])
    """
    return _portmanteau(y, lags, ddof, True, frame)


@checks_keywords
def box_pierce(
    y: Any, lags: int | Sequence[int] | None = None, ddof: int = 0, **frame: Unpack[FrameOptions]
) -> TestResult:
    """Test for autocorrelation with Q = n sum of r[k]^2. Otherwise as `ljung_box`."""
    return _portmanteau(y, lags, ddof, False, frame)


def _portmanteau(y: Any, lags: Any, ddof: int, ljung: bool, frame: Any) -> TestResult:
    fitted = whole_number("ddof", ddof)
    if isinstance(y, Fit):
        return residual_portmanteau(y._state, lags, ljung, fitted)
    if isinstance(y, Regression):
        fitted += y.ar.shape[-1]
    lags = evaluation.portmanteau_lags(lags, fitted)
    test, panel = compute(evaluation.portmanteau(lags, ljung), y, frame, extra=fitted)
    return evaluation.portmanteau_result(test, panel, lags, ljung)
