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

#: Entries are parsed this many characters at a time, so that memory follows what a file really holds.
CHUNK = 1 << 22
_SPELLING = str.maketrans({"D": "e", "d": "e", ",": ".", "\u2212": "-"})


class _Header(NamedTuple):
    shape: tuple[int, int]
    entries: int
    coordinate: bool
    field: str
    symmetry: str
    #: The number of the line of sizes.
    line: int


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
        if not line.strip() or line.lstrip().startswith("%"):
            continue
        if len(banner) < 5 or banner[0] != "%%matrixmarket" or banner[2] not in ("array", "coordinate"):
            raise line_error(
                name, 1, "expected a banner such as %%MatrixMarket matrix coordinate real general"
            )
        coordinate, symmetry = banner[2] == "coordinate", banner[4]
        if len(sizes := line.split()) != 2 + coordinate or not all(map(str.isdecimal, sizes)):
            raise line_error(
                name, count, f"expected the matrix's {2 + coordinate} sizes, not {line.strip()[:60]!r}"
            )
        rows, columns, *stated = map(int, sizes)
        if symmetry not in ("general", "symmetric", "skew-symmetric", "hermitian") or (
            symmetry != "general" and rows != columns
        ):
            raise line_error(name, 1, f"a {rows} by {columns} matrix cannot be {symmetry}")
        whole = (
            rows * columns
            if symmetry == "general"
            else rows * (rows + (-1 if "skew" in symmetry else 1)) // 2
        )
        return _Header(
            (rows, columns), stated[0] if coordinate else whole, coordinate, banner[3], symmetry, count
        )
    raise line_error(name, 1, "the file is truncated: it ends before the line of sizes")


def _read(path: Path) -> Matrix:
    with open_text(path) as file:
        header = _header(path.name, file)
        table = _entries(path.name, file, header)
    values = table[:, 2 * header.coordinate :]
    values = (
        np.ones(len(table))
        if header.field == "pattern"
        else values @ [1, 1j]
        if header.field == "complex"
        else values[:, 0]
    )
    skew = header.symmetry == "skew-symmetric"
    if header.coordinate:
        X = scipy.sparse.csc_array((values, tuple(table[:, :2].T.astype(int) - 1)), shape=header.shape)
        return (
            X
            if header.symmetry == "general"
            else X + (-1) ** skew * (X - scipy.sparse.diags_array(X.diagonal())).T
        )
    if header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    upper = np.zeros(header.shape, values.dtype)
    upper[np.triu_indices(len(upper), skew)] = values
    return upper.T + (-1) ** skew * np.triu(upper, 1)


def _entries(name: str, file: io.TextIOWrapper, header: _Header) -> Array:
    width = 2 * header.coordinate + {"pattern": 0, "complex": 2}.get(header.field, 1)
    blocks, done, count = [np.zeros((0, width))], header.line, 0
    while text := file.read(CHUNK) + file.readline(CHUNK):
        lines = text.translate(_SPELLING).removesuffix("\n").split("\n")
        if rows := [line for line in lines if line.strip() and not line.lstrip().startswith("%")]:
            try:
                block = np.loadtxt(rows, comments="%", ndmin=2)
            except ValueError:
                block = np.zeros((1, 0))
            if (count := count + len(rows)) > header.entries or not _fit(block, width, header):
                raise _first_fault(name, lines, done, width, header, header.entries - count + len(rows))
            blocks.append(block)
        done += len(lines)
    if count < header.entries:
        raise line_error(
            name,
            done,
            f"the file is truncated: it has {count} entries, and line {header.line} declares "
            f"{header.entries}",
        )
    return np.vstack(blocks)


def _fit(block: Array, width: int, header: _Header) -> bool:
    places = block[:, : 2 * header.coordinate]
    return block.shape[1] == width and (
        not header.coordinate or bool(((places >= 1) & (places <= header.shape) & (places % 1 == 0)).all())
    )


def _first_fault(
    name: str, lines: list[str], done: int, width: int, header: _Header, room: int
) -> InputError:
    for count, line in enumerate(lines, done + 1):
        if not (cells := [number(cell) for cell in line.partition("%")[0].split()]):
            continue
        if (room := room - 1) < 0:
            return line_error(
                name,
                count,
                f"there are more entries than the {header.entries} that line {header.line} declares",
            )
        if None in cells or len(cells) != width:
            return line_error(
                name,
                count,
                f"an entry of a {header.field} matrix is {width} numbers, not {line.strip()[:60]!r}",
            )
        if not _fit(np.array([cells]), width, header):
            return line_error(
                name, count, f"{line.strip()[:60]!r} is not inside a matrix of shape {header.shape}"
            )
    return line_error(name, done + 1, "the entries from here on cannot be read")
