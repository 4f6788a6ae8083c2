"""Reading an .npz file that may be damaged. Nothing is allocated on its word alone."""

import math
import zipfile
from typing import IO, NamedTuple

import numpy as np

# Deflate cannot shrink anything further than this.
_MOST_INFLATION = 1032
_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


class Claim(NamedTuple):
    """What an array's header says of it."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Archive:
    """The arrays of an open file. Their `claims` are known before any of them is read."""

    def __init__(self, file: IO[bytes]) -> None:
        self.size = file.seek(0, 2)
        self._zip = zipfile.ZipFile(file)
        members = self._zip.infolist()
        require(sum(x.compress_size for x in members) <= self.size, "it is shorter than it says")
        self.claims = {x.filename.removesuffix(".npy"): self._claim(x) for x in members}
        require(len(self.claims) == len(members), "it has an array twice")

    def read(self, name: str) -> np.ndarray:
        with self._zip.open(f"{name}.npy") as stream:
            array = np.lib.format.read_array(stream, allow_pickle=False)
            # Reaching the end is what makes zipfile compare the checksum.
            require(not stream.read(1), f"{name} is longer than its header says")
        return array

    def _claim(self, member: zipfile.ZipInfo) -> Claim:
        name = member.filename
        inflation = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: _MOST_INFLATION}
        require(member.compress_type in inflation, f"{name} has an unknown compression")
        most = inflation[member.compress_type] * member.compress_size
        require(member.file_size <= most, f"{name} is shorter than it says")
        with self._zip.open(member) as stream:
            shape, _, dtype = _HEADER_READERS[np.lib.format.read_magic(stream)](stream)
            claim, rest = Claim(shape, dtype), member.file_size - stream.tell()
        fits = min(shape, default=0) >= 0 and claim.nbytes == rest
        require(fits, f"{name} claims the shape {shape}, but has {rest:,} bytes")
        return claim


def require(holds: object, fault: str) -> None:
    """Raise with a clause that says what is wrong with the file."""
    if not holds:
        raise ValueError(fault)
