"""The cells of a text or of a worksheet."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np

from ....checks import Array
from ....errors import InputError
from ..text import line_error
from .cells import Cell


class CleanRows(NamedTuple):
    """Consecutive lines of finite numbers alone, which NumPy has read. They follow the line `after`."""

    after: int
    values: Array


@dataclass
class Sheet:
    """The cells of a sheet.

    `rows` maps the number of each line that is not blank to its cells, without empty ones at the end.

    A long run of plain numbers is left out of them, and is in `clean`. The few rows on either side of it
    stand for it in the search for tables.
    """

    name: str
    unit: str
    rows: dict[int, list[Cell]]
    clean: CleanRows | None = None
    #: For a text: the lines as they were written, comments too, and what parts their cells.
    written: dict[int, str] = field(default_factory=dict)
    separator: str = ""

    def __post_init__(self) -> None:
        for cells in self.rows.values():
            while cells and cells[-1] is None:
                cells.pop()
        self.rows = {line: cells for line, cells in self.rows.items() if cells}

    def error(self, line: int, cause: str) -> InputError:
        """The error for a line."""
        return line_error(self.name, line, cause, self.unit)

    def are_adjacent(self, line: int, following: int) -> bool:
        """Whether no blank line and no comment lies between two rows."""
        return following == line + 1 or (self.clean is not None and line == self.clean.after)

    def numbers(self, lines: Sequence[int], columns: Sequence[int]) -> Array:
        """Some columns of consecutive rows. The caller has checked that these cells are numbers."""
        values = np.array([[cast(complex, self.rows[line][k]) for k in columns] for line in lines])
        if self.clean is None or self.clean.after not in lines:
            return values
        before = lines.index(self.clean.after) + 1
        return np.concatenate([values[:before], self.clean.values[:, columns], values[before:]])
