"""Descriptive statistics, and the Jarque-Bera test.

A fit or a regression stands for its residuals.
"""

from typing import Any, Unpack

from jaxts.inputs.tables import FrameOptions
from jaxts.results import evaluation
from jaxts.results.descriptions import Description
from jaxts.results.hypothesis_tests import TestResult
from jaxts.spelling import checks_keywords
from jaxts.workflow.lifting import compute


@checks_keywords
def jarque_bera(y: Any, **frame: Unpack[FrameOptions]) -> TestResult:
    """Test normality by skewness and kurtosis."""
    test, panel = compute(evaluation.JARQUE_BERA, y, frame)
    return TestResult.of(
        test, panel, evaluation.JARQUE_BERA.title, "the values are normally distributed"
    )


@checks_keywords
def describe(y: Any, **frame: Unpack[FrameOptions]) -> Description:
    """The mean, spread, skewness and excess kurtosis, with a test of each being zero."""
    numbers, panel = compute(evaluation.MOMENTS, y, frame)
    return Description(*numbers, _panel=panel)
