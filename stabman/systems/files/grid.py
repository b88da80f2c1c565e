"""The matrix in a grid of cells, which may also hold a title, labels and empty rows."""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ...checks import Array
from .contents import Contents, Variable
from .text import line_error

#: A number, a label, or None for an empty cell.
Cell: TypeAlias = float | str | None
#: The cells of each line, by its number.
Grid: TypeAlias = dict[int, list[Cell]]


class Table(NamedTuple):
    """The numbers, and the cells above them."""

    values: Array
    headings: list[list[Cell]]


def table_of(name: str, grid: Grid, unit: str = "line") -> Table:
    """The block of numbers. Anything inside it that is not one is an error, never a zero."""
    grid = {line: cells for line, cells in grid.items() if any(cell is not None for cell in cells)}
    lines = [line for line, cells in grid.items() if float in map(type, cells)]
    if not lines:
        if grid:
            raise line_error(name, next(iter(grid)), "there are no numbers here or below", unit)
        return Table(np.zeros((0, 0)), [])
    while len(lines) > 1 and _is_title(grid[lines[0]], [grid[line] for line in lines[1:]]):
        del lines[0]
    headings = [cells for line, cells in grid.items() if line < lines[0]]
    for line, cells in grid.items():
        if line not in lines and (lines[0] < line < lines[-1] or all(map(_is_missing, cells))):
            raise line_error(name, line, f"{next(filter(None, cells))!r} is not a number", unit)
    rows, width = [grid[line] for line in lines], max(len(grid[line]) for line in lines)
    rows = [cells + [None] * (width - len(cells)) for cells in rows]
    columns = [k for k in range(width) if any(type(cells[k]) is float for cells in rows)]
    for line, cells in zip(lines, rows, strict=True):
        for k, cell in enumerate(cells):
            if k in columns and cell is None:
                raise line_error(
                    name, line, f"column {k + 1} is empty, and other rows have a number there", unit
                )
            summary = k < columns[0] and str(cell).lower() in ("total", "sum", "mean", "average")
            if isinstance(cell, str) and (
                k in columns or summary or _is_missing(cell) or columns[0] < k < columns[-1]
            ):
                raise line_error(
                    name, line, f"{cell!r} is not a number, nor the label of a row of the matrix", unit
                )
    values = np.array([[cells[k] for k in columns] for cells in rows], float)
    above = headings[-1] if headings else []
    corner = above[columns[0]] if len(above) > columns[0] else ""
    unnamed = corner is None or str(corner).lower() in ("index", "row", "#", "no", "no.", "unnamed: 0")
    labelled = len(above) > columns[-1] and unnamed and len(columns) > 1 and above[columns[-1]] is not None
    return Table(values[:, 1:] if labelled and counts(values[:, 0]) else values, headings)


def counts(values: Iterable[Cell]) -> bool:
    """Whether these number the rows or columns, from 0 or 1."""
    listed = list(values)
    return bool(listed) and listed in (list(range(len(listed))), list(range(1, len(listed) + 1)))


def _is_title(cells: list[Cell], rows: list[list[Cell]]) -> bool:
    """Whether a row above the others has numbers only as part of a title, or as its columns' labels."""
    own, below = ([k for k, cell in enumerate(row) if type(cell) is float] for row in (cells, rows[-1]))
    filled = [[k for k, cell in enumerate(row) if cell is not None] for row in (cells, rows[-1])]
    first = filled[1][0]
    if first < own[0] and own == [k for k in below if k > first] and counts(cells[k] for k in own):
        return (
            counts(row[first] for row in rows if len(row) > first) if first in below else cells[first] is None
        )
    words = [cell for cell in cells if isinstance(cell, str) and not _is_missing(cell)]
    return (
        cells[filled[0][0]] in words
        and own != below
        and (filled[0] != filled[1] or len(re.findall(r"[^\W\d]+", " ".join(words))) > len(own))
    )


def _is_missing(cell: Cell) -> bool:
    """Whether a cell stands for a number that is not there, or for a broken one."""
    pattern = r"(n/?a|null|none|-+|\?+|#.*[!?]|#n/a|[-+(]?[.,]?\d[\d.,e+-]*[ij%)]?)"
    return cell is None or (isinstance(cell, str) and re.fullmatch(pattern, cell, re.IGNORECASE) is not None)


def without_numbered_headings(read: Callable[[], Table], state_matrix: Callable[[], Table] | None) -> Array:
    """A table's values. pandas heads columns with 0, 1, 2, which shows only in an A with a row too many."""
    values = read().values
    A = values[:0] if state_matrix is None else state_matrix().values
    numbered = (
        len(A) == A.shape[1] + 1 and counts(A[0].tolist()) and len(values) > 1 and counts(values[0].tolist())
    )
    return values[1:] if numbered else values


def add_tables(contents: Contents, tables: Mapping[str, Callable[[], Table]]) -> None:
    """Enter files or sheets by their titles."""
    A = next(
        (
            cache(read)
            for title, read in tables.items()
            if re.search(r"(?i)(^|[._ -])a($|[._ -]matrix)", title)
        ),
        None,
    )
    for title, read in tables.items():
        contents.add_file(title, Variable((), partial(without_numbered_headings, read, A)))
