"""The Ljung-Box and Box-Pierce tests.

A fit or a regression stands for its residuals.
"""

from typing import Any, Unpack

from jaxts.arguments import whole_number
from jaxts.inputs.tables import FrameOptions
from jaxts.results import evaluation
from jaxts.results.fit import Fit
from jaxts.results.hypothesis_tests import TestResult
from jaxts.results.residuals import estimated_dynamics
from jaxts.workflow.lifting import compute


def ljung_box(y: Any, lags: int, ddof: int = 0, **frame: Unpack[FrameOptions]) -> TestResult:
    """Test for autocorrelation with Q = n (n + 2) sum of r[k]^2 / (n - k).

    The degrees of freedom are `lags - ddof`, less a fit's estimated ARMA
    coefficients. With none left there is no p-value.
    """
    return _portmanteau(y, lags, ddof, True, frame)


def box_pierce(y: Any, lags: int, ddof: int = 0, **frame: Unpack[FrameOptions]) -> TestResult:
    """Test for autocorrelation with Q = n sum of r[k]^2. Otherwise as `ljung_box`."""
    return _portmanteau(y, lags, ddof, False, frame)


def _portmanteau(y: Any, lags: int, ddof: int, ljung: bool, frame: Any) -> TestResult:
    lags, fitted = whole_number("lags", lags, 1), whole_number("ddof", ddof)
    extra = fitted + estimated_dynamics(y._state) if isinstance(y, Fit) else fitted
    test, panel = compute(evaluation.portmanteau(lags, ljung), y, frame, extra=extra)
    return evaluation.portmanteau_result(test, panel, lags, ljung)
