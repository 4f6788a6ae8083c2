"""Compiled kernels on disk.

An entry is machine code, so it is read only from a file that no other user could have
written. Whatever goes wrong here means a compilation, and never an error.
The answers of the compiler's probes are kept in the same way.
"""

import hashlib
import os
import platform
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from types import FunctionType

import jax
import jaxlib
import numpy as np
from platformdirs import user_cache_path

from jaxts.backend.compiler import warn_once

MAX_BYTES = 2**29

_SUFFIX = ".jaxts-kernel"
_DIGEST_SIZE = hashlib.sha256().digest_size
# The settings whose names hold one of these words change no kernel. All run in float64.
_IRRELEVANT_SETTINGS = ("cache", "log", "promotion", "traceback", "x64")
_CPUINFO_FIELDS = ("vendor", "model", "cpu family", "flags", "features", "cpu part", "isa")


def _source_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    with suppress(OSError):
        return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest() if files else ""
    return ""


# Taken on import: the files may be edited or upgraded while this process runs the old code.
_SOURCE, _FIRST_FLAGS = _source_digest(), os.environ.get("XLA_FLAGS")


class _UncacheableError(Exception):
    """A value is not the package's own, so that its name does not say what it does."""


def key_of(recipe: object) -> str | None:
    """The name of a kernel's entry, or None if it must not be kept, as a user's function is not."""
    try:
        description = _describe(recipe)
    except _UncacheableError:
        return None
    settings = {
        name: str(value)
        for name, value in jax.config.values.items()
        if not any(word in name.split("_") for word in _IRRELEVANT_SETTINGS)
    }
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version
    flags = _FIRST_FLAGS, os.environ.get("XLA_FLAGS")
    facts = description, _SOURCE, versions, flags, sorted(settings.items()), _processor()
    return hashlib.sha256(repr(facts).encode()).hexdigest() if _SOURCE else None


def has(key: str) -> bool:
    """Whether there is an entry, which `read` may yet refuse."""
    with suppress(OSError):
        return (folder := _private_folder()) is not None and (folder / (key + _SUFFIX)).is_file()
    return False


def read(key: str) -> bytes | None:
    """What was written under the key, if it is whole and can be trusted."""
    # Neither a link nor a pipe in the entry's place may be followed or waited for.
    safe_flags = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
    with suppress(OSError):
        if (folder := _private_folder()) is None:
            return None
        path = folder / (key + _SUFFIX)
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | safe_flags)) as file:
            facts = os.fstat(file.fileno())
            if not (stat.S_ISREG(facts.st_mode) and _is_private(path, facts)):
                return None
            digest, content = file.read(_DIGEST_SIZE), file.read(min(facts.st_size, MAX_BYTES))
        if digest == _digest(key, content):
            with suppress(OSError):
                os.utime(path)
            return content
    return None


def write(key: str, content: bytes) -> None:
    """Keep an entry if that can be done. Other processes see all of it or none."""
    with suppress(OSError):
        if (folder := _private_folder()) is None:
            return
        descriptor, partial = tempfile.mkstemp(_SUFFIX, "partial-", folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_digest(key, content) + content)
            os.replace(partial, folder / (key + _SUFFIX))
        finally:
            Path(partial).unlink(missing_ok=True)
        _evict(folder)


def remembered(question: object, compute: Callable[[], bool]) -> bool:
    """The stored answer to a question about the compiler, or else a new one, which is stored."""
    key = key_of(question)
    if key is not None and (content := read(key)) is not None:
        return content == b"True"
    answer = compute()
    if key is not None:
        write(key, str(answer).encode())
    return answer


def is_on() -> bool:
    return os.environ.get("JAXTS_CACHE_DIR") != ""


def warn_unused(cause: str) -> None:
    warn_once(
        "cache",
        f"jaxts keeps no kernels on disk, so each new process compiles for some seconds: {cause}. "
        "An empty JAXTS_CACHE_DIR turns the cache and this warning off.",
    )


def _private_folder() -> Path | None:
    if not is_on():
        return None
    chosen = os.environ.get("JAXTS_CACHE_DIR") or user_cache_path("jaxts", appauthor=False)
    folder = Path(os.path.expanduser(chosen))
    if folder.parts[:1] and folder.parts[0].startswith("~"):
        fault = "is in a home folder that cannot be found"
    else:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(folder, folder.stat()):
            return folder
        fault = "is another user's, or others can write to it"
        if not hasattr(os, "geteuid"):
            fault = "is outside your home folder, where others might write to it"
    warn_unused(f"{folder} {fault}. Set JAXTS_CACHE_DIR to a private folder")
    return None


def _is_private(path: Path, facts: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):
        # Windows reports no owner here, and keeps a user's profile private.
        return path.resolve().is_relative_to(Path.home().resolve())
    return facts.st_uid == os.geteuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _digest(key: str, content: bytes) -> bytes:
    """It covers the key, so that an entry under another's name counts as damaged."""
    return hashlib.sha256(key.encode() + content).digest()


def _evict(folder: Path) -> None:
    """Remove the entries that were used longest ago, and no file that is not an entry."""
    entries = []
    for path in folder.glob("*" + _SUFFIX):
        with suppress(OSError):
            facts = path.lstat()
            entries.append((facts.st_mtime_ns, facts.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MAX_BYTES:
            with suppress(OSError):
                path.unlink()


def _describe(value: object) -> object:
    """Plain data that stand for a value in every process."""
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.generic):
        return repr(value)
    if type(value) is tuple:
        return [_describe(item) for item in value]
    named = value if isinstance(value, FunctionType) else type(value)
    name = f"{named.__module__}.{named.__qualname__}"
    if not name.startswith("jaxts.") or "<" in name:
        raise _UncacheableError
    if isinstance(value, FunctionType):
        # `functools.wraps` gives a name to a function that it does not belong to.
        if getattr(sys.modules[value.__module__], value.__qualname__, None) is not value:
            raise _UncacheableError
        return name
    if isinstance(value, tuple):
        return name, _describe(tuple(value))
    if is_dataclass(value):
        return name, [_describe(getattr(value, field.name)) for field in fields(value)]
    raise _UncacheableError


@cache
def _processor() -> tuple[object, ...]:
    """XLA compiles for the very processor that it runs on."""
    lines = []
    with suppress(OSError), open("/proc/cpuinfo", errors="replace") as file:
        lines = list(iter(lambda: file.readline().strip().lower(), ""))
    facts = [line for line in lines if line.startswith(_CPUINFO_FIELDS)]
    extensions = np.show_config(mode="dicts").get("SIMD Extensions")
    return sys.platform, platform.machine(), facts or platform.processor(), extensions
