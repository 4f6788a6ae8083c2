"""The progress bar."""

import threading
import time
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any

# Seconds of work, and of compiling, before a bar appears by itself.
_LONG_WORK, _LONG_COMPILATION = 2.0, 1.0

_LOCK = threading.RLock()
_OPEN: set["Progress"] = set()
_COMPILATIONS: set[threading.Timer] = set()


class Progress:
    """A bar that counts series. By default it appears only once the work has proved long."""

    def __init__(self, total: int, show: bool | None, unit: str = "series") -> None:
        self._total = total
        self._show = show
        self._unit = unit
        self._done = 0
        self._bar: Any = None
        self._first: float | None = None

    def __enter__(self) -> "Progress":
        if self._show is None or self._show:
            with _LOCK:
                _OPEN.add(self)
        return self

    def __exit__(self, *_: object) -> None:
        with _LOCK:
            _OPEN.discard(self)
            if self._bar is not None:
                self._bar.close()

    def add(self, count: int) -> None:
        # The wait for the first result is compilation, which says nothing of the rest.
        self._first = self._first or time.monotonic()
        long = time.monotonic() - self._first >= _LONG_WORK and self._done + count < self._total
        with _LOCK:
            if self._show or (self._show is None and long):
                self._create_bar("")
            self._done += count
            if self._bar is not None:
                self._bar.update(count)

    def describe(self, text: str) -> None:
        if text:
            self._create_bar(text)
        if self._bar is not None:
            self._bar.set_description(text)

    def _create_bar(self, text: str) -> None:
        if self._bar is None:
            # In Jupyter, tqdm.auto warns if it has no widgets to draw with.
            tqdm = import_module("tqdm.auto" if find_spec("ipywidgets") else "tqdm").tqdm
            counts = {"total": self._total, "initial": self._done}
            self._bar = tqdm(desc=text, unit=" " + self._unit, leave=bool(self._show), **counts)


def compilation_begins() -> Callable[[], None]:
    """Have the open bars say so, if it proves long. Call the result when it ends."""

    def update_bars() -> None:
        with _LOCK:
            for progress in _OPEN:
                progress.describe("compiling" if _COMPILATIONS else "")

    def ends() -> None:
        timer.cancel()
        with _LOCK:
            _COMPILATIONS.discard(timer)
            if not _COMPILATIONS:
                update_bars()

    timer = threading.Timer(_LONG_COMPILATION, update_bars)
    timer.daemon = True
    with _LOCK:
        _COMPILATIONS.add(timer)
    timer.start()
    return ends
