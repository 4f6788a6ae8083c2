"""The table of one series' coefficients, for a regression or a fit."""

from typing import Any

import numpy as np

from jaxts.results.coefficients import Coefficients
from jaxts.results.views import Grid, cell, measured, probability


def coefficient_grid(found: Coefficients) -> Grid:
    """Each estimate with its standard error, its test against zero and its 95% interval."""
    values = np.asarray(found.values)
    errors = np.sqrt(np.asarray(found.cov).diagonal()) * (1 if found.units is None else found.units)
    ratios, pvalues, ends = map(
        np.asarray, (found.t_ratios(), found.p_values(), found.intervals(0.95))
    )
    rows: list[list[Any]] = []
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


def _ratio(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1e7 else cell(value)
