"""Matrix Market files. SciPy's reader takes the start of a token that it cannot read, so we parse them."""

import io
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...checks import Array, Matrix
from ...errors import InputError
from .contents import Variable
from .text import line_error, number, open_text

#: The number of characters parsed at a time, so that memory follows what a file really holds.
CHUNK = 1 << 22
#: The sign that the stored triangle has in the other one.
SYMMETRIES = {"symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_SPELLING = str.maketrans({"D": "e", "d": "e", ",": ".", "\u2212": "-"})


class _Header(NamedTuple):
    shape: tuple[int, int]
    entries: int
    coordinate: bool
    field: str
    symmetry: str
    #: The number of the line of sizes.
    line: int

    @property
    def places(self) -> int:
        """How many numbers of an entry tell its place."""
        return 2 if self.coordinate else 0


def is_market(path: Path) -> bool:
    """Whether a file begins with the banner."""
    with open_text(path) as file:
        return file.read(200).lstrip().lower().startswith("%%matrixmarket")


def market_variable(path: Path) -> Variable:
    """A file's declared size, and how to read it."""
    with open_text(path) as file:
        header = _header(path.name, file)
    return Variable(header.shape, partial(_read, path), header.entries if header.coordinate else None)


def _header(name: str, file: io.TextIOWrapper) -> _Header:
    banner: list[str] = []
    for count, line in enumerate(iter(partial(file.readline, CHUNK), ""), 1):
        banner = banner or line.lower().split()
        if line.strip() and not line.lstrip().startswith("%"):
            return _parsed(name, banner, line, count)
    raise line_error(name, 1, "the file is truncated: it ends before the line of sizes")


def _parsed(name: str, banner: list[str], line: str, count: int) -> _Header:
    """The header, from the words of the banner and from the line of sizes with its line number."""
    if len(banner) < 5 or banner[0] != "%%matrixmarket" or banner[2] not in ("array", "coordinate"):
        raise line_error(name, 1, "expected a banner such as %%MatrixMarket matrix coordinate real general")
    layout, field, symmetry = banner[2:5]
    coordinate = layout == "coordinate"
    sizes = line.split()
    expected = 3 if coordinate else 2
    if len(sizes) != expected or not all(map(str.isdecimal, sizes)):
        raise line_error(name, count, f"expected the matrix's {expected} sizes, not {line.strip()[:60]!r}")
    rows, columns, *stated = map(int, sizes)
    if symmetry != "general" and (symmetry not in SYMMETRIES or rows != columns):
        raise line_error(name, 1, f"a {rows} by {columns} matrix cannot be {symmetry}")

    if coordinate:
        entries = stated[0]
    elif symmetry == "general":
        entries = rows * columns
    elif symmetry == "skew-symmetric":
        entries = rows * (rows - 1) // 2
    else:
        entries = rows * (rows + 1) // 2
    return _Header((rows, columns), entries, coordinate, field, symmetry, count)


def _read(path: Path) -> Matrix:
    with open_text(path) as file:
        header = _header(path.name, file)
        table = _entries(path.name, file, header)
    numbers = table[:, header.places :]
    if header.field == "pattern":
        values = np.ones(len(table))
    else:
        values = numbers @ [1, 1j] if header.field == "complex" else numbers[:, 0]

    sign = SYMMETRIES.get(header.symmetry)
    if header.coordinate:
        X = scipy.sparse.csc_array((values, tuple(table[:, :2].T.astype(int) - 1)), shape=header.shape)
        return X if sign is None else X + sign * (X - scipy.sparse.diags_array(X.diagonal())).T
    if sign is None:
        return values.reshape(header.shape, order="F")
    upper = np.zeros(header.shape, values.dtype)
    upper[np.triu_indices(len(upper), 1 if sign < 0 else 0)] = values
    return upper.T + sign * np.triu(upper, 1)


def _entries(name: str, file: io.TextIOWrapper, header: _Header) -> Array:
    width = header.places + {"pattern": 0, "complex": 2}.get(header.field, 1)
    blocks = [np.zeros((0, width))]
    done = header.line
    room = header.entries
    while text := file.read(CHUNK) + file.readline(CHUNK):
        lines = text.translate(_SPELLING).removesuffix("\n").split("\n")
        if rows := [line for line in lines if line.strip() and not line.lstrip().startswith("%")]:
            try:
                block = np.loadtxt(rows, comments="%", ndmin=2)
            except ValueError:
                block = np.zeros((1, 0))
            if len(rows) > room or not _fit(block, width, header):
                raise _first_fault(name, lines, done, width, header, room)
            blocks.append(block)
            room -= len(rows)
        done += len(lines)
    if room:
        found = f"it has {header.entries - room} entries, and line {header.line} declares {header.entries}"
        raise line_error(name, done, f"the file is truncated: {found}")
    return np.vstack(blocks)


def _fit(block: Array, width: int, header: _Header) -> bool:
    if block.shape[1] != width:
        return False
    places = block[:, : header.places]
    return not header.coordinate or bool(((places >= 1) & (places <= header.shape) & (places % 1 == 0)).all())


def _first_fault(
    name: str, lines: list[str], done: int, width: int, header: _Header, room: int
) -> InputError:
    for count, line in enumerate(lines, done + 1):
        cells = [number(cell) for cell in line.partition("%")[0].split()]
        if not cells:
            continue
        shown = repr(line.strip()[:60])
        if not room:
            cause = f"there are more entries than the {header.entries} that line {header.line} declares"
        elif None in cells or len(cells) != width:
            cause = f"an entry of a {header.field} matrix is {width} numbers, not {shown}"
        elif not _fit(np.array([cells]), width, header):
            cause = f"{shown} is not inside a matrix of shape {header.shape}"
        else:
            room -= 1
            continue
        return line_error(name, count, cause)
    return line_error(name, done + 1, "the entries from here on cannot be read")
