"""Named arrays in NumPy, MATLAB and HDF5 files.

Sizes are checked from the headers, and nothing is unpickled.
"""

from __future__ import annotations

import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from mpclib.io.files import (
    FORMAT_VERSION,
    MAX_GB,
    NEWEST_FORMAT,
    File,
    decoding,
    read_bytes,
    require_size,
    suffix,
    writing,
)
from mpclib.io.variables import Variable, matlab_variables, npy_variable

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
ARRAY_SUFFIXES = (".npz", ".npy", ".mat", *HDF5_SUFFIXES)
_COMPOUNDS = (["imag", "real"], ["im", "re"], ["i", "r"])  # the fields of a complex number, sorted


@dataclass(frozen=True)
class Arrays:
    """The variables of an open file, with axes in the order that its writer saw.

    Members of a MATLAB struct or an HDF5 group are named "outer/inner". Where a variable is
    missing, `advice` joins the error.
    """

    kind: str
    variables: dict[str, Variable]
    max_gb: float

    @property
    def version(self) -> float:
        stated = "mpclib_format" in self.variables
        return self.vector("mpclib_format")[0] if stated else FORMAT_VERSION

    def find(self, *names: str) -> str | None:
        """The full name of the first of these that exists, in any letter case, struct or group."""
        for name in names:
            if name in self.variables:
                return name
            end = "/" + name.lower().replace(".", "/").lstrip("/")
            found = [key for key in self.variables if f"/{key.lower()}".endswith(end)]
            if len(found) > 1:
                raise ValueError(f"both {found[0]} and {found[1]} could be {name}")
            if found:
                return found[0]
        return None

    def require(self, name: str, advice: str = "") -> str:
        if key := self.find(name):
            return key
        shapes = [f"{key} {variable.shape}" for key, variable in self.variables.items()]
        held = ", ".join(shapes[:12]) or "no arrays"
        raise ValueError(f"there is no variable {name}{advice}; the file holds {held}")

    def shape(self, name: str) -> tuple[int, ...]:
        return self.variables[self.require(name)].shape

    def load(self, name: str, advice: str = "", gaps: bool = False) -> np.ndarray:
        """Real or complex numbers, all finite unless there may be `gaps`."""
        key = self.require(name, advice)
        shape, dtype, load = self.variables[key]
        fields = sorted(dtype.names or (), key=str.lower)
        parts = [field.lower() for field in fields if dtype[field].kind in "iuf"]
        if dtype.kind not in "iufc" and parts not in _COMPOUNDS:
            pickled = " (Python objects are never unpickled)" * dtype.hasobject
            raise ValueError(f"{key} is not an array of numbers{pickled}")
        require_size(16 * math.prod(shape), self.max_gb, f"{key} {shape}")
        with decoding(self.kind):
            array = load()
        if parts:
            imag, real = (array[field] for field in fields if field.lower() in parts)
            array = real.astype(complex)
            array.imag = imag
        if not gaps and not (finite := np.isfinite(array)).all():
            first = tuple(map(int, np.unravel_index(finite.argmin(), shape)))
            raise ValueError(f"{key} holds NaN or infinite values, the first at index {first}")
        return array

    def real(self, name: str, advice: str = "") -> np.ndarray:
        array = self.load(name, advice)
        if array.imag.any():
            raise ValueError(f"{name} must be real, but is complex")
        return array.real.astype(float)

    def vector(self, name: str, advice: str = "") -> np.ndarray:
        """A row, a column or a scalar, as shape (n,)."""
        array = self.real(name, advice)
        if not array.size or array.squeeze().ndim > 1:
            raise ValueError(f"{name} has shape {array.shape}, but must be a vector")
        return array.ravel()

    def field(self, name: str) -> np.ndarray:
        """A field of a sounder or a calibration, complex or real as its name says."""
        if name.endswith(("gain", "coupling", "pattern")):
            return self.load(name).astype(complex)
        return self.real(name)


@contextmanager
def open_arrays(file: File, max_gb: float = MAX_GB) -> Iterator[Arrays]:
    """The format is told from the content, not from the name."""
    with open(file, "rb") as stream, ExitStack() as stack:
        kind = _kind(stream, suffix(file))
        with decoding(kind):
            if kind == "MATLAB v5":
                variables = matlab_variables(read_bytes(file, max_gb), max_gb)
            elif kind == "NumPy":
                variables = _numpy_variables(file, stream)
            else:
                from mpclib.io.hdf5 import hdf5_variables, open_hdf5

                root = stack.enter_context(open_hdf5(file))
                variables = dict(hdf5_variables(root, kind != "HDF5"))
        arrays = Arrays(kind, variables, max_gb)
        if arrays.version > NEWEST_FORMAT:
            raise ValueError(
                f"the file has format version {arrays.version:g}, which needs a newer mpclib"
            )
        yield arrays


def _kind(stream: IO[bytes], ending: str) -> str:
    head = stream.read(128)
    if head.startswith((b"PK", b"\x93NUMPY")):
        return "NumPy"
    matlab = head.startswith(b"MATLAB")
    if head.startswith(b"MATLAB 7.3") or (not head.startswith(b"MATLAB 5") and _is_hdf5(stream)):
        return "MATLAB v7.3" if matlab or ending == ".mat" else "HDF5"
    if matlab or head[126:] in (b"IM", b"MI"):
        return "MATLAB v5"
    if head.startswith(b"# Created by Octave"):
        raise ValueError("this is Octave's text format: save the file with -v7")
    if head:
        raise ValueError("this is not a NumPy, MATLAB (v5 to v7.3) or HDF5 file")
    raise ValueError("the file is empty")


def _is_hdf5(stream: IO[bytes]) -> bool:
    """The signature stands at the start, or after a user block of 512, 1024, ... bytes."""
    offset = stream.seek(0)
    while (signature := stream.read(4)) and signature != b"\x89HDF" and offset < 2**31:
        offset = stream.seek(2 * offset or 512)
    return signature == b"\x89HDF"


def _numpy_variables(file: File, stream: IO[bytes]) -> dict[str, Variable]:
    stream.seek(0)
    if stream.read(2) != b"PK":
        return {"response": npy_variable(lambda: open(file, "rb"))}
    archive = zipfile.ZipFile(stream)
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name[:-4]: npy_variable(partial(archive.open, name)) for name in names}


def write_arrays(
    file: File, arrays: Mapping[str, np.ndarray], version: int = FORMAT_VERSION
) -> None:
    """In the format that the name's suffix asks for, with the format version as `mpclib_format`."""
    content: dict[str, Any] = {**arrays, "mpclib_format": np.array(version)}
    with writing(file) as target, target.open("w+b") as stream:
        if suffix(file) == ".npz":
            np.savez(stream, **content)
        elif suffix(file) == ".mat":
            from scipy.io import savemat

            savemat(stream, content)
        elif suffix(file) in HDF5_SUFFIXES:
            import h5py

            with h5py.File(stream, "w") as root:
                root.update(content)
        else:
            raise ValueError("the name must end in .npz, .mat or .h5")
