"""MATLAB files of versions 4 to 7. We walk their headers, also inside structs, and SciPy reads each array."""

import io
import math
import struct
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io

from ...checks import Matrix
from .contents import Contents, Variable, dotted, is_block_name

HEADER, ARRAY, PACKED = 128, 14, 15
CELL, STRUCT, OLD_OBJECT, CHAR, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 16, 17
_KINDS = {
    CELL: "cell",
    STRUCT: "struct array",
    OLD_OBJECT: "object array",
    CHAR: "char",
    FUNCTION: "function",
}
LOGICAL, CHUNK = 0x200, 1 << 20


class _Stream:
    """One variable's bytes, unpacked only as far as they are asked for."""

    def __init__(self, file: BinaryIO, start: int, order: str) -> None:
        file.seek(start)
        self._file, self.order, self.position = file, order, 0
        kind, length = struct.unpack(order + "II", file.read(8))
        self.end, self._inflater = start + 8 + length, zlib.decompressobj() if kind == PACKED else None
        if kind != PACKED:
            file.seek(start)

    def read(self, count: int) -> bytes:
        pieces, self.position = [], self.position + count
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
        kind, length = struct.unpack(self.order + "II", tag := self.read(8))
        if kind >> 16:  # a small one shares its eight bytes with its tag
            return kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        if length > most:
            raise ValueError(f"an element of {length} bytes does not fit its header")
        return kind, self.read(length + -length % 8)[:length]

    def integers(self) -> tuple[int, ...]:
        data = self.element()[1]
        return struct.unpack(f"{self.order}{len(data) // 4}i", data)

    def text(self) -> str:
        return self.element()[1].decode("latin1")


def read_matlab(path: Path) -> Contents:
    """The loose variables, the fields of each single struct, and the classes of objects."""
    contents, start, size = Contents(workspace=True), HEADER, path.stat().st_size
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 0:
            return _version_four(path)
        file.seek(0)
        order = "<" if file.read(HEADER)[-2:] == b"IM" else ">"
        while start < size:
            if start + 8 > size or (stream := _Stream(file, start, order)).end > size:
                raise EOFError("it ends in the middle of a variable")  # SciPy would see fewer variables
            _walk(contents, stream, None, partial(_read, path, start, order))
            start = stream.end
    return contents


def unpacked_sizes(path: Path) -> dict[str, int]:
    """The bytes of each variable. The nameless one holds the data of all objects."""
    sizes, start = dict[str, int](), HEADER
    with path.open("rb") as file:
        order = "<" if file.read(HEADER)[-2:] == b"IM" else ">"
        while start < path.stat().st_size:
            stream = _Stream(file, start, order)
            length = struct.unpack(order + "II", stream.read(8))[1]
            if stream.integers()[0] & 0xFF != OPAQUE:
                stream.integers()
            sizes[stream.text()], start = length, stream.end
    return sizes


def _walk(contents: Contents, stream: _Stream, path: str | None, read: Callable[[int], Matrix]) -> int:
    """Enter the array at the stream's position, and return where it ends. A loose one has its own name."""
    begin, (kind, length) = stream.position, struct.unpack(stream.order + "II", stream.read(8))
    if kind != ARRAY:
        raise ValueError(f"an element of type {kind} stands where an array should")
    if not length:
        return stream.position
    flags, stored = stream.integers()
    kind, end = flags & 0xFF, begin + 8 + length
    shape, name = () if kind == OPAQUE else stream.integers(), stream.text()
    if not (path := path or name):
        return end
    if kind == OPAQUE:
        contents.objects[path] = (stream.text(), stream.text())[1]
        contents.add(path, Variable.unreadable(path, f"MATLAB {contents.objects[path]} object"))
    elif kind in (STRUCT, OLD_OBJECT) and shape == (1, 1):
        contents.add(path, Variable.unreadable(path, "struct"))
        if kind == OLD_OBJECT:
            stream.text()
        (width,), names = stream.integers(), stream.text()
        for k in range(0, len(names), width or 1):
            name = names[k : k + width].partition("\0")[0]
            begin = _walk(contents, stream, path if name == "lti" else dotted(path, name), read)
            if is_block_name(name) and name in contents.groups.get(
                path, ()
            ):  # at once: skipping it takes long
                contents.groups[path][name].require_within_limits(name)
            if k + width < len(names):
                stream.skip_to(begin)
    elif kind in _KINDS and 0 not in shape:
        contents.add(path, Variable.unreadable(path, f"MATLAB {_KINDS[kind]}"))
    else:
        contents.add(path, Variable(shape, partial(read, begin), stored if kind == SPARSE else None))
    return end


def _read(path: Path, start: int, order: str, position: int) -> Matrix:
    """The array at a position of a variable, handed to SciPy as a file of its own."""
    with path.open("rb") as file:
        header, stream = file.read(HEADER), _Stream(file, start, order)
        stream.skip_to(position)
        end = stream.position + 8 + struct.unpack(order + "II", stream.read(8))[1]
        parts = [stream.element() for _ in range(3)]
        parts[2] = 1, b"x"  # a field has no name of its own
        (flags, stored), shape = (np.frombuffer(data, order + "i4").tolist() for _, data in parts[:2])
        entries = max(stored, shape[1] + 1) if flags & 0xFF == SPARSE else math.prod(shape)
        while stream.position < end and len(parts) < 7:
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
        contents.add(
            name,
            last := Variable(
                shape, partial(read, name), path.stat().st_size // 24 if kind == "sparse" else None
            ),
        )
    if contents.groups[""]:  # only reading the last variable shows whether the file is whole
        last.require_within_limits(name)
        last.read()
    return contents
