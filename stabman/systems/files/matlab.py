"""MATLAB files of versions 4 to 7. We walk their headers, also inside structs, and SciPy reads each array."""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io

from ...checks import Matrix
from .contents import Contents, Variable, dotted, is_block_name

#: The bytes of a file's header.
HEADER = 128
#: The types of data elements, and the classes of arrays.
ARRAY = 14
PACKED = 15
CELL = 1
STRUCT = 2
OLD_OBJECT = 3
CHAR = 4
SPARSE = 5
FUNCTION = 16
OPAQUE = 17
_KINDS = {
    CELL: "cell",
    STRUCT: "struct array",
    OLD_OBJECT: "object array",
    CHAR: "char",
    FUNCTION: "function",
}
#: The flag of a logical array.
LOGICAL = 0x200
CHUNK = 1 << 20


class _Stream:
    """One variable's bytes, unpacked only as far as they are asked for."""

    def __init__(self, file: BinaryIO, start: int, order: str) -> None:
        file.seek(start)
        self._file = file
        self.order = order
        self.position = 0
        kind, length = struct.unpack(order + "II", file.read(8))
        self.end = start + 8 + length
        self._inflater = zlib.decompressobj() if kind == PACKED else None
        if kind != PACKED:
            file.seek(start)

    def read(self, count: int) -> bytes:
        self.position += count
        pieces = []
        while count:
            if self._inflater is None:
                piece = self._file.read(min(count, CHUNK, self.end - self._file.tell()))
                ended = not piece
            else:
                source = self._inflater.unconsumed_tail or self._file.read(
                    min(CHUNK, self.end - self._file.tell())
                )
                piece = self._inflater.decompress(source, min(count, CHUNK))
                ended = not piece and not source
            if ended:
                raise EOFError("it ends in the middle of a variable")
            pieces.append(piece)
            count -= len(piece)
        return b"".join(pieces)

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(position - self.position, CHUNK))

    def element(self, most: int = CHUNK) -> tuple[int, bytes]:
        """The type and the bytes of the next data element."""
        tag = self.read(8)
        kind, length = struct.unpack(self.order + "II", tag)
        if kind >> 16:  # a small one shares its eight bytes with its tag
            return kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        if length > most:
            raise ValueError(f"an element of {length} bytes does not fit its header")
        return kind, self.read(length + -length % 8)[:length]

    def tag(self) -> tuple[int, int]:
        """The type and the length of the array that comes next."""
        return struct.unpack(self.order + "II", self.read(8))

    def integers(self) -> tuple[int, ...]:
        data = self.element()[1]
        return struct.unpack(f"{self.order}{len(data) // 4}i", data)

    def text(self) -> str:
        return self.element()[1].decode("latin1")


def read_matlab(path: Path) -> Contents:
    """The loose variables, the fields of each single struct, and the classes of objects."""
    contents = Contents(workspace=True)
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 0:
            return _version_four(path)
        for start, stream in _variables(file):
            _walk(contents, stream, None, partial(_read, path, start, stream.order))
    return contents


def _variables(file: BinaryIO) -> Iterator[tuple[int, _Stream]]:
    """Where each loose variable begins, and its bytes."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    order = "<" if file.read(HEADER)[-2:] == b"IM" else ">"
    start = HEADER
    while start < size:
        stream = _Stream(file, start, order) if start + 8 <= size else None
        if stream is None or stream.end > size:
            raise EOFError("it ends in the middle of a variable")  # SciPy would see fewer variables
        yield start, stream
        start = stream.end


def unpacked_sizes(path: Path) -> dict[str, int]:
    """The bytes of each variable. The nameless one holds the data of all objects."""
    sizes = {}
    with path.open("rb") as file:
        for _, stream in _variables(file):
            length = stream.tag()[1]
            if stream.integers()[0] & 0xFF != OPAQUE:
                stream.integers()  # the shape
            sizes[stream.text()] = length
    return sizes


def _walk(contents: Contents, stream: _Stream, path: str | None, read: Callable[[int], Matrix]) -> int:
    """Enter the array at the stream's position, and return where it ends. A loose one has its own name."""
    begin = stream.position
    element, length = stream.tag()
    if element != ARRAY:
        raise ValueError(f"an element of type {element} stands where an array should")
    end = stream.position + length
    if not length:
        return end
    flags, stored = stream.integers()
    kind = flags & 0xFF
    shape = () if kind == OPAQUE else stream.integers()
    own_name = stream.text()
    path = path or own_name
    if not path:
        return end

    if kind == OPAQUE:
        stream.text()  # the system of classes
        contents.objects[path] = stream.text()
        contents.add(path, Variable.unreadable(path, f"MATLAB {contents.objects[path]} object"))
    elif kind in (STRUCT, OLD_OBJECT) and shape == (1, 1):
        contents.add(path, Variable.unreadable(path, "struct"))
        if kind == OLD_OBJECT:
            stream.text()  # its class
        _walk_fields(contents, stream, path, read)
    elif kind in _KINDS and 0 not in shape:
        contents.add(path, Variable.unreadable(path, f"MATLAB {_KINDS[kind]}"))
    else:
        contents.add(path, Variable(shape, partial(read, begin), stored if kind == SPARSE else None))
    return end


def _walk_fields(contents: Contents, stream: _Stream, path: str, read: Callable[[int], Matrix]) -> None:
    (width,) = stream.integers()
    padded = stream.text()
    names = [padded[k : k + width].partition("\0")[0] for k in range(0, len(padded), width or 1)]
    end = stream.position
    for name in names:
        stream.skip_to(end)
        # A model keeps its sample time in its parent class.
        end = _walk(contents, stream, path if name == "lti" else dotted(path, name), read)
        if is_block_name(name) and name in contents.groups.get(path, ()):
            contents.groups[path][name].require_within_limits(name)  # at once, as skipping it takes long


def _read(path: Path, start: int, order: str, position: int) -> Matrix:
    """The array at a position of a variable, handed to SciPy as a file of its own."""
    with path.open("rb") as file:
        header = file.read(HEADER)
        stream = _Stream(file, start, order)
        stream.skip_to(position)
        length = stream.tag()[1]
        end = stream.position + length
        parts = [stream.element() for _ in range(3)]
        parts[2] = 1, b"x"  # a field has no name of its own
        (flags, stored), shape = (np.frombuffer(data, order + "i4").tolist() for _, data in parts[:2])
        entries = max(stored, shape[1] + 1) if flags & 0xFF == SPARSE else math.prod(shape)
        while stream.position < end and len(parts) < 7:  # three of the header, and four of a sparse array
            parts.append(stream.element(8 * entries + 8))
    body = [
        piece
        for kind, data in parts
        for piece in (struct.pack(order + "II", kind, len(data)), data, bytes(-len(data) % 8))
    ]
    whole = b"".join([header, struct.pack(order + "II", ARRAY, sum(map(len, body))), *body])
    del parts, body
    X = scipy.io.loadmat(io.BytesIO(whole))["x"]
    return X.astype(bool) if flags & LOGICAL else X


def _version_four(path: Path) -> Contents:
    def read(name: str) -> Matrix:
        return scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]

    contents = Contents(workspace=True)
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        stored = path.stat().st_size // 24 if kind == "sparse" else None  # three numbers for each entry
        contents.add(name, Variable(shape, partial(read, name), stored))
    for name, last in list(contents.groups[""].items())[-1:]:
        last.require_within_limits(name)
        last.read()  # only this shows whether the file is whole
    return contents
