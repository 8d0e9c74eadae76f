"""The arrays of a NumPy or MATLAB v5 file, whose sizes are known before they are loaded."""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import IO, Any, NamedTuple, NoReturn

import numpy as np
from numpy.lib import format as npy

from mpclib.io.files import Refusal, require_size

# From MathWorks' "MAT-File Format": the tags of elements, and the classes of matrices.
_MATRIX, _COMPRESSED = 14, 15
_TAGS = {*range(1, 8), 9, 12, 13, _MATRIX, 16, 17, 18}
_CONTAINERS = (1, 2, 3)  # cell, struct and object
_SPARSE, _WITH_DATA = 5, range(4, 16)  # text, sparse and numeric
_COMPLEX_FLAG = 0x800


class Variable(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]

    def reversed(self) -> Variable:
        """With its axes in the opposite order."""
        return Variable(self.shape[::-1], self.dtype, lambda: self.load().T)


def loaded(array: np.ndarray) -> Variable:
    return Variable(array.shape, array.dtype, lambda: array)


def refusal(cause: str, shape: tuple[int, ...] = ()) -> Variable:
    """A variable whose fault matters only once it is asked for."""

    def load() -> NoReturn:
        raise Refusal(cause)

    return Variable(shape, np.dtype(float), load)


def long_axes(shape: Sequence[int]) -> tuple[int, ...]:
    """A shape without its axes of length 1, which MATLAB adds and drops."""
    return tuple(size for size in shape if size != 1)


def fits(shape: Sequence[int], *others: Sequence[int]) -> bool:
    """Whether a shape is one of the others, but for axes of length 1."""
    return long_axes(shape) in map(long_axes, others)


def from_cells(
    name: str, cells: np.ndarray, variable: Callable[[Any], Variable | None]
) -> Variable:
    """A MATLAB cell array, or one field of an array of structs, as one array.

    The cells' axes come first, and then each cell's own.
    """
    first = variable(cells.flat[0])
    if first is None:
        return refusal(f"the first cell of {name} is empty, or is no array of numbers")
    shape = cells.shape + long_axes(first.shape)

    def load() -> np.ndarray:
        arrays = []
        for index, cell in np.ndenumerate(cells):
            one = variable(cell)
            if one is None or not fits(one.shape, first.shape):
                place = ",".join(str(at + 1) for at in index)
                held = f"shape {one.shape}" if one else "no numbers"
                raise Refusal(
                    f"{name}{{{place}}} has {held}, but its first cell has shape {first.shape}"
                )
            arrays.append(one.load().ravel())
        return np.reshape(arrays, shape)

    return Variable(shape, first.dtype, load)


def npy_variable(opener: Callable[[], IO[bytes]]) -> Variable:
    def load() -> np.ndarray:
        with opener() as stream:
            return npy.read_array(stream, allow_pickle=False)

    with opener() as stream:
        first = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    return Variable(shape, dtype, load)


def matlab_variables(content: bytes, max_gb: float) -> dict[str, Variable]:
    """Every array of a v5 file, with a struct's fields named "outer/inner".

    SciPy's reader trusts the tags, and a damaged one can crash the whole process, with the campaign
    in it. So the tags are checked first, and the size along with them.
    """
    from scipy.io import loadmat

    order = "<" if content[126:128] == b"IM" else ">"
    total = 0
    for tag, body in _elements(memoryview(content)[128:], order):
        size = len(body)
        if tag == _COMPRESSED:
            _, size = struct.unpack(f"{order}II", _unpacked(body[:1024], 8))
        total += size
        require_size(total, max_gb, "the file's content")
        _check(_unpacked(body, size + 16)[8:] if tag == _COMPRESSED else body, order)
    return dict(_members(loadmat(io.BytesIO(content))))


def _unpacked(body: memoryview, most_bytes: int) -> memoryview:
    return memoryview(zlib.decompressobj().decompress(body, most_bytes))


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Each is a tag and a size, then data padded to eight bytes.

    The tag and the size take four bytes each, or two if the data is small.
    """
    while data:
        tag, size = struct.unpack_from(f"{order}II", data)
        tag, size, start = (tag & 0xFFFF, tag >> 16, 4) if tag >> 16 else (tag, size, 8)
        end = start + size
        if end > len(data):
            raise ValueError("it ends inside a variable")
        yield tag, data[start:end]
        data = data[end if tag == _COMPRESSED else end + -end % 8 :]


def _check(matrix: memoryview, order: str) -> None:
    """A matrix is its flags, shape and name, then its data or the matrices inside it."""
    if not matrix:
        return
    tags, parts = zip(*_elements(matrix, order), strict=True)
    flags, _ = struct.unpack(f"{order}II", parts[0])
    kind = flags & 0xFF
    inner = [part for tag, part in zip(tags, parts, strict=True) if tag == _MATRIX]
    sound = _TAGS.issuperset(tags)
    if kind in _WITH_DATA:
        count = (6 if kind == _SPARSE else 4) + bool(flags & _COMPLEX_FLAG)
        sound &= not inner and len(parts) == count
    elif kind in _CONTAINERS:
        sound &= math.prod(np.frombuffer(parts[1], f"{order}u4").tolist()) <= max(len(inner), 1)
    if not sound:
        raise ValueError("a variable's tags do not fit together")
    for part in inner:
        _check(part, order)


def _members(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Variable]]:
    for name, value in values.items():
        if not isinstance(value, np.ndarray) or name.startswith("__"):
            continue
        name = prefix + name
        if value.dtype.names and value.size:
            record = value.flat[0] if value.size == 1 else value
            yield from _members({field: record[field] for field in value.dtype.names}, f"{name}/")
        elif value.dtype == object and value.size:
            yield name, from_cells(name, value, _cell)
        else:
            yield name, loaded(np.asarray(value))


def _cell(value: Any) -> Variable | None:
    numeric = isinstance(value, np.ndarray) and value.size and value.dtype.kind in "iufc"
    return loaded(value) if numeric else None
