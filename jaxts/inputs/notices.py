"""Warnings about series, and the wording that messages share."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])
_SUPPRESSED = ContextVar("suppress_warnings", default=False)


class SeriesWarning(UserWarning):
    """Some series have no result, or one that should not be trusted."""


def warn(message: str) -> None:
    """Warn from the first line outside this package."""
    if _SUPPRESSED.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SeriesWarning, stacklevel=level)


@contextmanager
def suppress_warnings() -> Iterator[None]:
    """Suppress these warnings in this context, for a caller that will count the failures itself."""
    token = _SUPPRESSED.set(True)
    try:
        yield
    finally:
        _SUPPRESSED.reset(token)


def listed(names: Iterable[object]) -> str:
    """The first few names."""
    shown = [repr(name) for name in names]
    return ", ".join(shown if len(shown) <= 12 else [*shown[:12], "..."])
