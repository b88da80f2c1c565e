"""MATLAB files of versions 4 to 7, through SciPy."""

import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from .contents import Contents, Variable

HEADER = 128


def read_matlab(path: Path) -> Contents:
    """The loose variables, and the fields of each single struct."""
    contents = Contents()
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 0:
            return _version_four(path)
        for piece in _pieces(file, path.stat().st_size):
            try:
                ((name, shape, kind),) = scipy.io.whosmat(io.BytesIO(piece))
            except TypeError:  # SciPy cannot list an instance of a class, such as ss
                name, shape, kind = "a variable", (), "opaque"
            if kind in ("object", "opaque"):
                contents.objects[name] = "object, such as ss or tf"
            elif kind == "struct" and shape == (1, 1):
                _add_struct(contents, name, _read(piece, name))
            elif kind == "struct":
                contents.objects[name] = "struct array"
            elif name != "__function_workspace__":
                # A logical matrix may be sparse too, and then its size in the file bounds its entries.
                sparse = kind == "sparse" or (
                    kind == "logical" and np.prod(shape, dtype=float) > 1100 * len(piece)
                )
                contents.groups[""][name] = Variable(
                    shape, partial(_read, piece, name), len(piece) if sparse else None
                )
    return contents


def _pieces(file: BinaryIO, size: int) -> Iterator[bytes]:
    """Each variable as a file of its own. SciPy would take a cut file for one with fewer variables."""
    file.seek(0)
    header = file.read(HEADER)
    while tag := file.read(8):
        length = int.from_bytes(tag[4:], "little" if header[-2:] == b"IM" else "big")
        if len(tag) < 8 or file.tell() + length > size:
            raise EOFError("it ends in the middle of a variable")
        yield header + tag + file.read(length)


def _read(source: bytes | Path, name: str) -> Any:
    return scipy.io.loadmat(
        io.BytesIO(source) if isinstance(source, bytes) else source, variable_names=[name], appendmat=False
    )[name]


def _version_four(path: Path) -> Contents:
    contents = Contents()
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        stored = path.stat().st_size // 24 if kind == "sparse" else None
        contents.groups[""][name] = last = Variable(shape, partial(_read, path, name), stored)
    if contents.groups[""]:  # only reading the last variable shows whether the file is whole
        last.require_within_limits(name)
        last.read()
    return contents


def _add_struct(contents: Contents, name: str, struct: Any) -> None:
    group = contents.groups[name] = {}
    for key in struct.dtype.names or ():
        value = struct[key].item()
        group[key] = Variable(
            value.shape, partial(lambda X: X, value), value.nnz if scipy.sparse.issparse(value) else None
        )
