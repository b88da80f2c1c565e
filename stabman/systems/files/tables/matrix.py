"""The matrix in a sheet, which may also hold a title, labels and empty rows."""

from collections.abc import Callable, Mapping
from functools import cache, partial

import numpy as np

from ....checks import Array
from ..contents import Contents, Variable, group_and_name
from .cells import Cell, counts, is_missing, is_number, not_a_number
from .find import lines_with_numbers, without_titles
from .sheet import Sheet

#: A row with such a label is no row of the matrix.
SUMMARIES = ("total", "sum", "mean", "average")
#: A first column under such a heading numbers the rows.
INDEX_HEADINGS = ("index", "row", "#", "no", "no.", "unnamed: 0")


def matrix_of(sheet: Sheet) -> Array:
    """The one table of the sheet. Anything inside it that is not a number is an error, never a zero."""
    lines = without_titles(sheet, lines_with_numbers(sheet))
    if not lines:
        if sheet.rows:
            raise sheet.error(next(iter(sheet.rows)), "there are no numbers here or below")
        return np.zeros((0, 0))
    _require_no_lost_row(sheet, lines)

    columns = sorted({k for line in lines for k, cell in enumerate(sheet.rows[line]) if is_number(cell)})
    for line in lines:
        _require_whole_row(sheet, line, columns)
    values = sheet.numbers(lines, columns)
    if np.iscomplexobj(values):
        for line in lines:
            if any(isinstance(cell, complex) and cell.imag for cell in sheet.rows[line]):
                raise sheet.error(line, "the matrix has complex entries; expected real ones")
        values = values.real

    above = [cells for line, cells in sheet.rows.items() if line < lines[0]]
    if above and _heads_an_index(above[-1], columns) and counts(values[:, 0].tolist()):
        return values[:, 1:]
    return values


def _require_no_lost_row(sheet: Sheet, lines: list[int]) -> None:
    """Raise for a row without numbers that lies among the matrix's rows, or holds only missing values."""
    own = set(lines)
    is_below_labels = False
    for line, cells in sheet.rows.items():
        if line in own:
            is_below_labels = False
            continue
        are_units = is_below_labels and line < lines[0] and all(cell in (None, "-", "--") for cell in cells)
        if lines[0] < line < lines[-1] or (all(map(is_missing, cells)) and not are_units):
            raise sheet.error(line, not_a_number(next(cell for cell in cells if cell is not None)))
        is_below_labels = True


def _require_whole_row(sheet: Sheet, line: int, columns: list[int]) -> None:
    cells = sheet.rows[line]
    for k in columns:
        if k >= len(cells) or cells[k] is None:
            raise sheet.error(line, f"column {k + 1} is empty, and other rows have a number there")
    for k, cell in enumerate(cells):
        if not isinstance(cell, str):
            continue
        is_summary = k < columns[0] and cell.lower() in SUMMARIES
        if columns[0] <= k <= columns[-1] or is_missing(cell):
            raise sheet.error(line, not_a_number(cell))
        if is_summary:
            raise sheet.error(line, f"{cell!r} is not the label of a row of the matrix; delete that row")


def _heads_an_index(headings: list[Cell], columns: list[int]) -> bool:
    if len(columns) < 2 or len(headings) <= columns[-1] or headings[columns[-1]] is None:
        return False
    corner = headings[columns[0]]
    return corner is None or str(corner).lower() in INDEX_HEADINGS


def add_matrices(contents: Contents, sheets: Mapping[str, Callable[[], Sheet]]) -> None:
    """Enter files or sheets by their titles. Each is read once, and only if the plant needs it."""
    readers = {title: cache(partial(_read, sheet)) for title, sheet in sheets.items()}
    places = {title: group_and_name(title) for title in sheets}
    state_matrices = {group: readers[title] for title, (group, name) in places.items() if name.lower() == "a"}
    for title, (group, _) in places.items():
        read = partial(_without_numbered_headings, readers[title], state_matrices.get(group))
        contents.add_file(title, Variable((), read))


def _read(sheet: Callable[[], Sheet]) -> Array:
    return matrix_of(sheet())


def _without_numbered_headings(read: Callable[[], Array], state_matrix: Callable[[], Array] | None) -> Array:
    """Read a matrix without the headings 0, 1, 2 that pandas writes.

    They show only in an A with a row too many.
    """
    values = read()
    if state_matrix is None or len(values) < 2 or not counts(values[0].tolist()):
        return values
    A = state_matrix()
    return values[1:] if len(A) == A.shape[1] + 1 and counts(A[0].tolist()) else values
