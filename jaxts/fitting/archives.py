"""Files of arrays with a JSON header and no pickle, which are checked as they are read."""

import json
import math
import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from jaxts.arguments import whole_number
from jaxts.files import atomic_write

#: What `json` reads and writes: numbers, text, None, and lists and dicts of those.
JSON: TypeAlias = Any
#: By array, its kinds of dtype and the names of its axes. Axes of one name must have one size.
Specs: TypeAlias = Mapping[str, tuple[str, str]]
_Result = TypeVar("_Result")

# Deflate cannot shrink anything further than this.
_MAX_INFLATION = 1032
_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}
# Text may be this long, or this many times the file's size. More is not a fit's names and ids.
_MIN_TEXT_LIMIT, _TEXT_INFLATION = 2**24, 200


class UndefinedModelError(ValueError):
    """A file is valid, but this process lacks its model's class."""


class _ArrayHeader(NamedTuple):
    """What an array's header says of it."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Archive:
    """The arrays of an open file. Their shapes and types are known before any of them is read."""

    def __init__(self, file: IO[bytes]) -> None:
        self.size = file.seek(0, 2)
        self._zip = zipfile.ZipFile(file)
        members = self._zip.infolist()
        require(sum(x.compress_size for x in members) <= self.size, "it is shorter than it says")
        self.declared = {x.filename.removesuffix(".npy"): self._read_header(x) for x in members}
        require(len(self.declared) == len(members), "it has an array twice")

    def sizes(self, specs: Specs, known: Mapping[str, int]) -> dict[str, int]:
        """Each axis' size, once the types and shapes of the arrays that are present agree."""
        sizes = dict(known)
        for name in filter(specs.__contains__, self.declared):
            (shape, dtype), kinds, axes = (
                self.declared[name],
                specs[name][0],
                specs[name][1].split(),
            )
            is_narrow = kinds == "f" and dtype.itemsize != 8
            require(dtype.kind in kinds and not is_narrow, f"{name} has the type {dtype}")
            require(len(shape) == len(axes), f"{name} has the shape {shape}")
            expected = tuple(map(sizes.setdefault, axes, shape))
            require(shape == expected, f"{name} has the shape {shape}, where {expected} is needed")
        return sizes

    def read_all(self, specs: Specs) -> dict[str, np.ndarray]:
        """Those of these arrays that are present. Check their `sizes` first."""
        names = filter(specs.__contains__, self.declared)
        return {x: _native(x, self.read_text(x) if x == "ids" else self.read(x)) for x in names}

    def read_text(self, name: str) -> np.ndarray:
        """An array whose size no other array bounds."""
        most = _MIN_TEXT_LIMIT + _TEXT_INFLATION * self.size
        require(self.declared[name].nbytes <= most, f"{name} is too long for the file")
        return self.read(name)

    def read(self, name: str) -> np.ndarray:
        with self._zip.open(f"{name}.npy") as stream:
            array = np.lib.format.read_array(stream, allow_pickle=False)
            # Reaching the end is what makes zipfile compare the checksum.
            require(not stream.read(1), f"{name} is longer than its header says")
        return array

    def _read_header(self, member: zipfile.ZipInfo) -> _ArrayHeader:
        name = member.filename
        inflation = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: _MAX_INFLATION}
        require(member.compress_type in inflation, f"{name} has an unknown compression")
        most = inflation[member.compress_type] * member.compress_size
        require(member.file_size <= most, f"{name} is shorter than it says")
        with self._zip.open(member) as stream:
            shape, _, dtype = _HEADER_READERS[np.lib.format.read_magic(stream)](stream)
            declared, rest = _ArrayHeader(shape, dtype), member.file_size - stream.tell()
        fits = min(shape, default=0) >= 0 and declared.nbytes == rest
        require(fits, f"{name} claims the shape {shape}, but has {rest:,} bytes")
        return declared


def write_archive(
    path: str | os.PathLike[str], header: dict[str, JSON], arrays: Mapping[str, np.ndarray | None]
) -> None:
    """Write the header, which has a "format" and a "version", and the arrays that are not None.

    The file appears whole or not at all.
    """
    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in {"header": text, **arrays}.items():
            if array is None:
                continue
            member = zipfile.ZipInfo(f"{name}.npy")
            # Compressing measurements is slow, and gains little.
            member.compress_type = zipfile.ZIP_STORED if name == "y" else zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as stream:
                np.save(stream, array, allow_pickle=False)


def read_archive(
    path: str | os.PathLike[str],
    readers: Mapping[str, tuple[int, Callable[[Archive, dict[str, JSON]], _Result]]],
) -> _Result:
    """What the reader of the file's format makes of its archive and its header.

    `readers` has, by format, the latest version and the function that reads it and all earlier
    ones. Whatever that raises is reported as damage.
    """
    with Path(path).open("rb") as file:
        try:
            archive = Archive(file)
            header = json.loads(archive.read_text("header").tobytes())
            require(header["format"] in list(readers), f"its format is {header['format']!r}")
            latest, read = readers[header["format"]]
            version = whole_number("its version", header["version"], 1)
            if version <= latest:
                return read(archive, header)
        except UndefinedModelError as error:
            raise ValueError(f"{path} {error}") from None
        except MemoryError:
            raise
        # What a wrong entry raises is up to zipfile, NumPy and the frame libraries.
        except Exception as error:
            cause = str(error) if type(error) is ValueError else repr(error)
            raise ValueError(
                f"{path} is damaged, or is not a saved jaxts fit ({cause})."
            ) from error
    raise ValueError(
        f"{path} was saved by a newer jaxts, in format version {version}. "
        f"This one reads versions up to {latest}: upgrade it."
    )


def require(holds: object, fault: str) -> None:
    """Raise with a clause that says what is wrong with the file."""
    if not holds:
        raise ValueError(fault)


def between(values: np.ndarray, low: float, high: float | np.ndarray) -> bool:
    return bool(((values >= low) & (values <= high)).all())


def _native(name: str, array: np.ndarray) -> np.ndarray:
    """In native byte order, and with offsets that cannot overflow."""
    is_offset = name.endswith(("begins", "widths", "step", "steps", "sizes"))
    return array.astype(np.int64 if is_offset else array.dtype.newbyteorder("="), copy=False)
