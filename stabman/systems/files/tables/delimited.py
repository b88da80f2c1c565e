"""A text with a row on each line: CSV and its relatives, or as ``save -ascii`` writes it."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....caching import lazy
from ....checks import Array
from ....errors import InputError
from ..text import line_error
from .cells import (
    SPREADSHEET_ERROR,
    Cell,
    Notation,
    ambiguous_mark,
    cell_value,
    may_mark_thousands,
    notation_of,
    shows_decimals,
)
from .separators import AMBIGUOUS, separator_of, split_cells
from .sheet import CleanRows, Sheet

#: The maximum number of lines at each end of a text from which its separator is told.
SAMPLED_LINES = 200
#: The number of characters of each such line that are read.
SAMPLED_CHARACTERS = 400
#: The number of rows at each end of a clean run that are read cell by cell, as they may be headings or
#: totals.
EDGE = 3

_COMMENT = re.compile(rf"\s*(%|//|!|(?!{SPREADSHEET_ERROR}|#+[,;\t])#)")
_LETTERS = re.compile(r"[^\W\d_]{2}")
_WHOLE = re.compile(r"[+-]?\d+")
_STATED = re.compile(r'\s*"?sep=(.)"?[ ,;]*')


class _Run(NamedTuple):
    """Lines that NumPy has read, from the index `start` on, and their decimal mark."""

    start: int
    values: Array
    notation: Notation


class Delimited:
    """A delimited text. Errors name it as `name`, unless the caller names the file anyway."""

    def __init__(self, text: str, name: str = "") -> None:
        self.name = name
        self._lines = text.split("\n")

    @lazy
    def sample(self) -> dict[int, str]:
        """Lines from the ends and the middle that are neither blank nor comments, by their numbers."""
        count = len(self._lines)
        middle = count // 2
        chosen = {
            *range(min(SAMPLED_LINES, count)),
            *range(middle, min(middle + SAMPLED_LINES, count)),
            *range(max(count - SAMPLED_LINES, 0), count),
        }
        lines = {k + 1: self._lines[k] for k in sorted(chosen)}
        return {k: line for k, line in lines.items() if line.strip() and not _COMMENT.match(line)}

    @lazy
    def separator(self) -> str | None:
        """The separator that a first line such as ``sep=;`` states, or else the one that `separator_of`
        finds.
        """
        if stated := _STATED.fullmatch(next(iter(self.sample.values()), "")):
            return stated[1]
        return separator_of([line[:SAMPLED_CHARACTERS] for line in self.sample.values()])

    @property
    def ambiguous_lines(self) -> dict[int, str]:
        """The sampled lines that may be two numbers, or one."""
        return {k: line for k, line in self.sample.items() if AMBIGUOUS.fullmatch(line)}

    def sheet(self, separator: str) -> Sheet:
        """The cells under a separator."""
        run = self._clean_run(separator)
        written = {k: line for k, line in self._numbered(run) if line.strip() and not _STATED.fullmatch(line)}
        split = {k: split_cells(line, separator) for k, line in written.items() if not _COMMENT.match(line)}

        if run is None and separator != ",":
            self._require_clear_marks(split, separator)
        notation = notation_of(cell for cells in split.values() for cell in cells)
        if run is not None and any(run.notation):
            notation = run.notation
        if separator == ",":  # a quoted 1,250 may be either, and a bare 1.250 has a decimal point
            notation = Notation(points=notation.points)
        rows = {k: self._values(k, cells, notation) for k, cells in split.items()}
        clean = None if run is None else CleanRows(run.start, run.values)
        return Sheet(self.name, "line", rows, clean, written, separator)

    def _require_clear_marks(self, split: dict[int, list[str]], separator: str) -> None:
        """Refuse 10, 100 and 1,000 among whole numbers, where nothing shows a decimal mark."""
        rows = {line: cells for line, cells in split.items() if not any(map(_LETTERS.search, cells))}
        if any(shows_decimals(cell) for cells in rows.values() for cell in cells):
            return
        whole = {k for cells in rows.values() for k, cell in enumerate(cells) if _WHOLE.fullmatch(cell)}
        for line, cells in rows.items():
            for k, cell in enumerate(cells):
                # Without semicolons a point is mostly a decimal one, so its own column must raise the doubt.
                is_doubtful = k in whole if "." in cell and separator != ";" else bool(whole)
                if is_doubtful and may_mark_thousands(cell) and (separator != " " or "," in cell):
                    raise line_error(self.name, line, ambiguous_mark(cell))

    def _numbered(self, run: _Run | None) -> Iterator[tuple[int, str]]:
        """The lines outside the run."""
        start = len(self._lines) if run is None else run.start
        stop = start if run is None else start + len(run.values)
        yield from enumerate(self._lines[:start], 1)
        yield from enumerate(self._lines[stop:], stop + 1)

    def _values(self, line: int, cells: Sequence[str], notation: Notation) -> list[Cell]:
        try:
            return [cell_value(cell, notation) for cell in cells]
        except InputError as error:
            raise line_error(self.name, line, str(error)) from None

    def _clean_run(self, separator: str) -> _Run | None:
        """The lines around the middle that have its form, but for their edges; None unless all are clean."""
        lines = self._lines
        middle = len(lines) // 2
        form = _form_of(lines[middle], separator)
        if form is None:
            return None
        first = _first_of_form(lines, range(middle + 1), separator, form)
        last = _first_of_form(lines, range(len(lines) - 1, middle - 1, -1), separator, form)
        start = first + EDGE
        inner = lines[start : last + 1 - EDGE] if last - first >= 2 * EDGE else []
        if not inner:
            return None

        notation = Notation(
            commas=separator != "," and any("," in line for line in inner),
            points=any("." in line for line in inner),
        )
        if all(notation):
            return None  # one of the two marks thousands
        if any(notation) and separator != "," and not any(map(shows_decimals, inner)):
            return None  # the one mark may
        if notation.commas:
            inner = [line.replace(",", ".") for line in inner]
        if separator.strip() and lines[middle].rstrip().endswith(separator):
            inner = [line.rstrip().removesuffix(separator) for line in inner]
        try:
            values = np.loadtxt(inner, delimiter=separator.strip(" ") or None, comments=None, ndmin=2)
        except ValueError:
            return None
        is_whole = values.shape == (len(inner), form) and np.isfinite(values).all()
        return _Run(start, values, notation) if is_whole else None


def _form_of(line: str, separator: str) -> int | None:
    """How many cells a line of plain numbers has; None for any other line."""
    if not re.fullmatch(r"[-+\d.,eE \t;|]+", line):
        return None
    cells = line.rstrip().removesuffix(separator).split(separator.strip(" ") or None)
    return len(cells) if cells and all(cell.strip() for cell in cells) else None


def _first_of_form(lines: Sequence[str], indices: range, separator: str, form: int) -> int:
    """The first of `EDGE` consecutive lines that each have `form` numbers.

    A stray line above them is passed over.
    """
    alike = 0
    for k in indices:
        alike = alike + 1 if _form_of(lines[k], separator) == form else 0
        if alike == EDGE:
            return k - (EDGE - 1) * indices.step
    return indices[-1]
