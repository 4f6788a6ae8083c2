"""`help` is the manual in a notebook. The examples themselves run as doctests."""

import inspect
import re

import pytest

import jaxts as jt
from jaxts.inputs.tables import FrameOptions


def public_calls():
    for module in (jt, jt.plots, jt.constraints, jt.datasets):
        for name, function in inspect.getmembers(module, inspect.isfunction):
            if name in getattr(module, "__all__", ()) or function.__module__ == module.__name__:
                yield f"{module.__name__}.{name}", function
    for name, method in inspect.getmembers(jt.Fit, inspect.isfunction):
        yield f"Fit.{name}", method


CALLS = {name: call for name, call in public_calls() if "._" not in name}


@pytest.mark.parametrize("name", CALLS)
def test_a_public_call_describes_its_arguments_and_result_and_has_an_example(name):
    text, arguments = inspect.getdoc(CALLS[name]), inspect.signature(CALLS[name])
    wanted = set(arguments.parameters) - {"self"}
    if "frame" in wanted:
        wanted |= set(FrameOptions.__annotations__)
    assert wanted <= set(re.findall(r"^    \**(\w+): \S", text, re.MULTILINE))
    assert "\nReturns:\n" in text or arguments.return_annotation is None
    assert "\nExamples:\n    >>> " in text
