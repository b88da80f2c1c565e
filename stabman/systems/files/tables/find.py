"""The tables in a sheet: runs of rows with numbers, below whatever heads them."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .cells import Cell, Date, counts, is_number, is_word
from .sheet import Sheet


class Table(NamedTuple):
    """The lines of its rows, and the most cells that one has."""

    lines: list[int]
    width: int


def find_tables(sheet: Sheet) -> list[Table]:
    """The tables of a sheet, from the top down.

    A row of text ends a table, and so does a lasting change of width.
    """
    tables = []
    for run in _runs(sheet):
        for lines in _of_one_width(sheet, without_titles(sheet, run)):
            tables.append(Table(lines, max(len(sheet.rows[line]) for line in lines)))
    return tables


def lines_with_numbers(sheet: Sheet) -> list[int]:
    """The lines that hold at least one number."""
    return [line for line, cells in sheet.rows.items() if any(map(is_number, cells))]


def without_titles(sheet: Sheet, lines: list[int]) -> list[int]:
    """The lines from the first that has its numbers as data, and not as part of a title or as labels."""
    first = 0
    while first < len(lines) - 1 and _is_title(sheet, lines[first], lines[first + 1 :]):
        first += 1
    return lines[first:]


def _runs(sheet: Sheet) -> Iterator[list[int]]:
    run: list[int] = []
    for line, cells in sheet.rows.items():
        if any(map(is_number, cells)):
            run.append(line)
        elif run:
            yield run
            run = []
    if run:
        yield run


def _of_one_width(sheet: Sheet, lines: list[int]) -> Iterator[list[int]]:
    """Split lines into tables of one width.

    A single odd row is taken for a damaged one. Another width after a gap, or over several rows, begins a new
    table.
    """
    widths = [len(sheet.rows[line]) for line in lines]
    start = 0
    for k in range(1, len(lines)):
        if widths[k] == widths[k - 1]:
            continue
        lasts = k >= 2 and widths[k - 2] == widths[k - 1] and widths[k + 1 : k + 2] == [widths[k]]
        if lasts or not sheet.are_adjacent(lines[k - 1], lines[k]):
            yield lines[start:k]
            start = k
    yield lines[start:]


def _is_title(sheet: Sheet, line: int, below: Sequence[int]) -> bool:
    cells = sheet.rows[line]
    last = sheet.rows[below[-1]]
    own_numbers = _places(cells, numbers=True)
    numbers_below = _places(last, numbers=True)
    filled = _places(cells)
    filled_below = _places(last)

    if len(filled) == 1 and len(filled_below) > 2 and cells[filled[0]] == below[-1] - below[0] + 1:
        return True  # it is the count of the rows
    corner = filled_below[0]
    leaves_the_corner = corner < own_numbers[0] and own_numbers == [k for k in numbers_below if k > corner]
    if leaves_the_corner and counts(cells[k] for k in own_numbers):  # it numbers the columns
        if corner not in numbers_below:
            return cells[corner] is None
        firsts = [sheet.rows[each][corner] for each in below if len(sheet.rows[each]) > corner]
        return counts(firsts[:2] if sheet.clean is not None else firsts)

    first = cells[filled[0]]
    if isinstance(first, Date):
        return filled != filled_below
    if not is_word(first) or own_numbers == numbers_below:
        return False
    words = re.findall(r"[^\W\d]+", " ".join(str(cell) for cell in cells if is_word(cell)))
    return filled != filled_below or len(words) > len(own_numbers)


def _places(cells: list[Cell], *, numbers: bool = False) -> list[int]:
    """The columns that are not empty, or those that hold numbers."""
    return [k for k, cell in enumerate(cells) if (is_number(cell) if numbers else cell is not None)]
