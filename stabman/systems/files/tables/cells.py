"""What one cell of a table holds."""

import re
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from ....errors import InputError
from ..text import number

#: A number, a label, or None for an empty cell.
Cell: TypeAlias = float | complex | str | None

#: What a spreadsheet shows in place of a value, in any language: #DIV/0!, #NAME?, #N/A, #NV or ####.
SPREADSHEET_ERROR = r"#(?:[^\s,;#\d.+-][^\s,;]*[!?]|N/?[ABDV]\b|\u041d/\u0414)"
_MISSING = re.compile(
    rf"n/?a|null|none|-+|\?+|\*+|#+|{SPREADSHEET_ERROR}|[-+(]?[.,]?\d[\d.,;e+-]*[ij%)]?", re.IGNORECASE
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \xa0\u202f])\d{3}(\1\d{3})*([.,]\d+)?")
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN_DECIMALS = re.compile(r"[.,](?:\d{1,2}|\d{4,})(?!\d)|[.,]\d+[eE]|(?:(?<!\d)0?|\d{4})[.,]\d")
_DECIMAL_COMMA = re.compile(r"[^,a-df-z]*\d,\d+(e[+-]?\d+)?", re.IGNORECASE)
_COMPLEX = re.compile(
    r"\(?([-+]?[\d.]+(?:e[-+]?\d+)?(?=[-+]))?([-+]{0,2}[\d.]+(?:e[-+]?\d+)?)\*?(?:[ij]|im)\)?", re.I
)


class Date(str):
    """A date or a time in a workbook. It is a title, or a number that the spreadsheet has mistaken."""

    __slots__ = ()


class Notation(NamedTuple):
    """Which decimal mark a file is known to have, if any."""

    commas: bool = False
    points: bool = False


def notation_of(cells: Iterable[str]) -> Notation:
    """Points win over commas, which then mark thousands."""
    commas = False
    for cell in cells:
        if "." in cell and not _GROUPED.fullmatch(cell) and number(cell) is not None:
            return Notation(points=True)
        commas = commas or ("," in cell and _DECIMAL_COMMA.fullmatch(cell) is not None)
    return Notation(commas=commas)


def may_mark_thousands(cell: str) -> bool:
    """Whether a cell's one point or comma stands before three digits, as in 1,000."""
    return _ONE_GROUP.fullmatch(cell) is not None


def shows_decimals(text: str) -> bool:
    """Whether a text has a point or a comma that can only be a decimal mark."""
    return _PLAIN_DECIMALS.search(text) is not None


def ambiguous_mark(cell: str) -> str:
    """The sentence for an error about a cell whose point or comma may mark decimals or thousands."""
    mark = "," if "," in cell else "."
    return (
        f"the {mark!r} in {cell!r} may mark decimals or thousands; write numbers without thousands separators"
    )


def cell_value(cell: str, notation: Notation) -> Cell:
    """A cell's number or label."""
    if not cell:
        return None
    if grouped := _GROUPED.fullmatch(cell):
        mark = grouped[1]
        has_more_marks = bool(grouped[2] or grouped[3])
        if has_more_marks or mark not in ".," or (mark == "," and notation.points):
            return number(cell.replace(mark, "").replace(",", "."))
        if (mark == ".") == notation.commas:
            raise InputError(ambiguous_mark(cell))
    spelt = cell.replace(",", ".")
    value = number(spelt)
    if value is not None:
        return value
    parts = _COMPLEX.fullmatch(spelt.replace(" ", ""))
    if parts is None:
        return cell
    real = number(parts[1] or "0")
    imaginary = number(parts[2].replace("+-", "-"))
    return cell if real is None or imaginary is None else complex(real, imaginary)


def is_number(cell: Cell) -> bool:
    """Whether a cell holds a real or a complex number."""
    return isinstance(cell, float | complex)


def is_missing(cell: Cell) -> bool:
    """Whether a cell stands for a number that is not there, or for a broken one."""
    return cell is None or (isinstance(cell, str) and _MISSING.fullmatch(cell) is not None)


def is_word(cell: Cell) -> bool:
    """Whether a cell is text that was meant as such."""
    return isinstance(cell, str) and not isinstance(cell, Date) and not is_missing(cell)


def counts(values: Iterable[Cell]) -> bool:
    """Whether the values count up from 0 or 1, as the numbers of rows or columns do."""
    listed = list(values)
    return bool(listed) and listed in (list(range(len(listed))), list(range(1, len(listed) + 1)))


def not_a_number(cell: Cell) -> str:
    """The sentence for an error about a cell that holds no number."""
    if isinstance(cell, Date):
        return f"{cell} is a date or a time; format the cell as a number"
    return f"{cell!r} is not a number"
