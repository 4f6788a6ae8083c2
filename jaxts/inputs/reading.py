"""The one way in for users' data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxts.inputs.arrays import attach_exog, read_array
from jaxts.inputs.frames import read_frame, read_regressors
from jaxts.inputs.labels import Labels
from jaxts.inputs.panel import MAX_LENGTH, MAX_REGRESSORS, Panel
from jaxts.inputs.tables import FrameOptions, is_table, split
from jaxts.precision import is_traced


def check_keywords(options: Mapping[str, Any]) -> None:
    """Refuse keywords that fell through to the frame options by mistake."""
    for name in options:
        if name not in FrameOptions.__annotations__:
            hint = " Regressors go in exog=." if name.lower().startswith(("exo", "x")) else ""
            raise TypeError(f"Got an unexpected keyword argument {name!r}.{hint}")


def read(y: Any, exog: Any, options: Mapping[str, Any], like: Labels | None = None) -> Panel:
    """Copy series and regressors of any supported kind into a panel."""
    check_keywords(options)
    if isinstance(y, Panel):
        return y
    if not isinstance(y, np.ndarray | list) and is_traced(y):
        raise TypeError("This function needs concrete data. Under jit, vmap or grad, use jt.mle.")
    if isinstance(y, Mapping | str) or y is None:
        raise TypeError(
            f"y must be an array, a list, a Series or a frame, not a {type(y).__name__}."
        )
    if isinstance(y, np.ndarray) and y.ndim:
        _check_length(y.shape[-1])
    panel = (
        read_frame(y, exog, options, like) if is_table(y) else _read_plain(y, exog, options, like)
    )
    _check_length(panel.lengths.max())
    if len(panel.regressors) > MAX_REGRESSORS:
        raise ValueError(
            f"exog has {len(panel.regressors)} columns, past the limit of {MAX_REGRESSORS}."
        )
    return panel


def _read_plain(y: Any, exog: Any, options: Mapping[str, Any], like: Labels | None) -> Panel:
    if options and like is None:
        raise TypeError(f"{next(iter(options))}= is for frames, but y is a {type(y).__name__}.")
    if isinstance(y, list | tuple) and y and is_table(y[0]):
        # Each Series is put in order, and its gaps are found, on its own.
        y = [
            read_frame(item, None, {}).values if is_table(item) and len(item) else item
            for item in y
        ]
    panel = read_array(y)
    if exog is None:
        return panel
    if not is_table(exog):
        return attach_exog(panel, exog)
    rows, names = read_regressors(split(exog, {}))
    return replace(attach_exog(panel, rows), regressors=names)


def _check_length(length: int) -> None:
    if length > MAX_LENGTH:
        raise ValueError(f"A series has {length:,} points, past the limit of {MAX_LENGTH:,}.")
