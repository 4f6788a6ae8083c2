"""Writing a file so that no reader, and no crash, ever finds half of it."""

import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from secrets import token_hex
from tempfile import TemporaryFile
from typing import IO


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Like `open(path, "wb")`, but the old content stays until the block has succeeded.

    Links are followed, and a file keeps its mode and owner. What a rename would break (a device,
    a file with hard links or in a read-only folder) is overwritten in place at the end instead.
    """
    old = os.stat(path) if os.path.exists(path) else None
    target = Path(os.path.realpath(path))
    if old is None and not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if old is None and target.is_symlink():
        raise OSError(f"Cannot write {path}: its symbolic links form a loop.")
    if old is not None and not _can_replace(target, old):
        with TemporaryFile() as draft:
            yield draft
            draft.seek(0)
            with open(path, "wb") as file:
                shutil.copyfileobj(draft, file)
        return
    partial = target.with_name(f".jaxts-{token_hex(8)}")
    mode = 0o666 if old is None else 0o600
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                with suppress(PermissionError, AttributeError):
                    os.chown(partial, old.st_uid, old.st_gid)
                shutil.copystat(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _can_replace(target: Path, old: os.stat_result) -> bool:
    is_plain = stat.S_ISREG(old.st_mode) and old.st_nlink == 1
    return is_plain and os.access(target, os.W_OK) and os.access(target.parent, os.W_OK)
