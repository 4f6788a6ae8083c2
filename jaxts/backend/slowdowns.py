"""Saying, once in a process, that a fast path is lost."""

import os
import sys
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_SAID: dict[str, object] = {}


def warn_once(topic: str, message: str) -> None:
    """Warn from the first line outside this package, unless the topic has had its warning."""
    # `setdefault` is atomic, so only one thread finds its own token.
    token = object()
    if _SAID.setdefault(topic, token) is not token:
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
