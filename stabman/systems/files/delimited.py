"""A matrix in a CSV file, or as ``save -ascii`` writes it."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

from ...caching import lazy
from .grid import Cell, Table, table_of
from .text import line_error, number, read_text

_AMBIGUOUS = re.compile(r"\s*[+\u2212-]?\d+(,\d+([eEdD][+-]?\d+)?)?\s*")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \xa0\u202f])\d{3}(\1\d{3})*([.,]\d+)?")


class Delimited:
    """One file's lines. ``1,5`` may be two numbers or one, and then the folder's other files decide."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @lazy
    def lines(self) -> dict[int, str]:
        """The lines that are neither blank nor comments, by their numbers."""
        numbered = enumerate(read_text(self.path).split("\n"), 1)
        return {
            k: line
            for k, line in numbered
            if line.strip() and not re.match(r"\s*(%|//|#(?![A-Z/0]+[!?]|N/A|[,;\t]))", line)
        }

    @lazy
    def separator(self) -> str | None:
        """What parts the cells: "" if there is one column, and None if a comma could be either."""
        if stated := re.fullmatch(r'"?sep=(.)"?', next(iter(self.lines.values()), "").strip(" ")):
            return stated[1]
        rows = [
            re.sub(r'"[^"]*"', "0.0", line)
            for line in self.lines.values()
            if re.search(r"(?<![\w.])\d", line)
        ]
        rows = [row for row in rows if not re.search(r"[^\W\d_]{3}", row)] or rows[-1:]  # titles say nothing
        for mark in ";\t|":
            if any(
                mark
                in row.strip(" \t" if mark != "\t" else " ").rstrip(
                    ";" if re.search(r"[\d.] +[-\d]|\d\.\d*,", row) else ""
                )
                for row in rows
            ):
                return mark
        if any(re.search(r"[^,\s]\s+[^,\s]", row) for row in rows) and not any(
            re.search(r",\s|\s,|,[-+]|,\S*,|\.\d*,|,\d*\.|[^\d\s],", row) for row in rows
        ):
            return " "
        plain = [row for row in rows if re.match(r"\s*[-+\u2212.\d]", row)]
        if not any("," in row for row in rows):
            return ""
        if len(plain) < len(rows) - 1 or not plain or not all(map(_AMBIGUOUS.fullmatch, plain)):
            return ","
        if any("," not in row or re.search(r",0\d", row) for row in plain):
            return ""
        headed = [
            line for line in self.lines.values() if re.fullmatch(r"[^,\d][^,]*,[^,]+|,[^,]+", line.strip())
        ]
        return "," if headed and headed[-1] == list(self.lines.values())[-len(plain) - 1] else None

    def table(self, neighbours: Sequence["Delimited"], *, square: bool = False) -> Table:
        """The numbers. `square` says that they must form a square matrix."""
        name, separator = self.path.name, self.separator
        if separator is None:
            separator = self._decided(neighbours, square)
        split = {
            k: split_cells(line, separator) for k, line in self.lines.items() if not re.match(r'"?sep=', line)
        }
        commas = any(
            re.fullmatch(r"[^,a-df-z]*\d,\d+(e[+-]?\d+)?", cell, re.IGNORECASE)
            for cells in split.values()
            for cell in cells
        )
        points = any(
            "." in cell and number(cell) is not None and not _GROUPED.fullmatch(cell)
            for cells in split.values()
            for cell in cells
        )
        decimal_comma = commas and not points and separator != ","
        return table_of(
            name,
            {
                k: [cell_value(name, k, cell, decimal_comma, points) for cell in cells]
                for k, cells in split.items()
            },
        )

    def _decided(self, neighbours: Sequence["Delimited"], square: bool) -> str:
        rows = {k: line for k, line in self.lines.items() if _AMBIGUOUS.fullmatch(line)}
        if square:
            return "" if len(rows) == 1 else ","
        hints = {other.separator == "," for other in neighbours if other.separator in (",", ";")}
        hints |= {
            False
            for other in neighbours
            if other.separator in ("\t", " ", "")
            and any(re.search(r"\d,\d", line) for line in other.lines.values())
        }
        for other in neighbours if not hints else ():
            if other.separator is None and other.is_square:
                hints.add(len(other.lines) > 1)
        if len(hints) == 1:
            return "," if hints.pop() else ""
        line, text = next(iter(rows.items()))
        raise line_error(
            self.path.name,
            line,
            f"{text.strip()!r} may be two numbers, or one with a decimal comma; write decimal points, or "
            "begin the file with the line sep=, or sep=;",
        )

    @property
    def is_square(self) -> bool:
        """Whether the file's name is that of A, E or the sample time."""
        return re.search(r"(?i)(^|[._ -])(a|e|ts|dt)\.", self.path.name + ".") is not None


def split_cells(line: str, separator: str) -> list[str]:
    """A line's cells, without their quotes."""
    line = re.sub(r"^\s*(\w+\s*=\s*)?\[|\]\s*;?\s*$", "", line)  # as pasted from MATLAB
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^\s;]+', line)]
    cells = next(
        csv.reader(
            [line if separator == ";" else line.rstrip("; ")],
            delimiter=separator or "\x1f",
            skipinitialspace=True,
        ),
        [],
    )
    return [cell.strip().strip("'") for cell in cells]


def cell_value(name: str, line: int, cell: str, decimal_comma: bool, points: bool) -> Cell:
    """A cell's number or label, in a file that is known to have decimal commas, or points, or neither."""
    if grouped := _GROUPED.fullmatch(cell):
        mark, certain = grouped[1], bool(grouped[2] or grouped[3])
        if certain or mark not in ".," or (mark == "," and points):
            return number(cell.replace(mark, "").replace(",", "."))
        if (mark == ".") == decimal_comma:
            raise line_error(
                name,
                line,
                f"the {mark!r} in {cell!r} may mark decimals or thousands; write numbers without "
                "thousands separators",
            )
    value = number(cell.replace(",", "."))
    return (cell or None) if value is None else value
