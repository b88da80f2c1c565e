"""The text of each column's heading, from the lines above a table."""

import re
from collections.abc import Iterator

from ..tables.cells import is_number
from ..tables.find import Table
from ..tables.separators import split_cells
from ..tables.sheet import Sheet
from .headings import parse_heading
from .words import Quantity

#: The number of lines above a table that are read: names, units, and whatever stands before the numbers.
MAX_LINES = 4

_MARKER = re.compile(r"^\s*(?:[#%!*]+|//)(?![,;\t])\s*")
_QUOTED_LINE = re.compile(r'\s*"([^"]*)"[\s,;]*')
_RULE = re.compile(r"[-=_*#~+|:.,;\s]*")
#: Cells that end at a comma outside brackets, and cells that end at a space unless a bracket follows.
_OUTSIDE_BRACKETS = re.compile(r"(?:[^,(\[]|\([^)]*\)+|\[[^\]]*\])+")
_WITH_THEIR_UNITS = re.compile(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]]+|\s+/\s*\S+)?\S*|[(\[][^)\]]*[)\]]")


def heading_texts(sheet: Sheet, table: Table, floor: int) -> tuple[int, list[str]] | None:
    """The line of the headings, and one text for each column. Only lines below `floor` are looked at."""
    lines = [line for line in sorted({*sheet.rows, *sheet.written}) if floor < line < table.lines[0]]
    lines = [line for line in lines if line not in sheet.written or not _RULE.fullmatch(sheet.written[line])]
    rows = [(line, _cells(sheet, line, table)) for line in reversed(lines[-MAX_LINES:])]
    fitting = [(line, cells) for line, cells in rows if cells is not None]
    if not fitting:
        return None

    line, texts = fitting[0]
    if any(_has_units(sheet.written.get(below, "")) for below, _ in rows if below > line):
        return None  # a row of units with gaps cannot be matched to its columns
    for upper_line, upper in fitting[1:]:
        if not _belong_together(upper, texts):
            break
        line = upper_line
        texts = [f"{name} {unit}".strip() for name, unit in zip(upper, texts, strict=True)]
    return line, texts


def _has_units(text: str) -> bool:
    """Whether a line has only a few words, and one is a unit whose prefix would change the numbers."""
    cells = text.split()
    scales = (parse_heading(f"real ({cell.strip('()[]')})").scale for cell in cells)
    return (
        not any(map(str.isdigit, text))
        and len(cells) > 1
        and any(scale not in (None, 1.0) for scale in scales)
    )


def _cells(sheet: Sheet, line: int, table: Table) -> list[str] | None:
    """A line's cells if it can be split into one for each column, and is no row of numbers."""
    width = table.width
    own = sheet.rows.get(line, [])
    if sum(map(is_number, own)) > width / 2:
        return None
    for attempt, cells in enumerate(_splittings(sheet, line)):
        while cells and not cells[-1]:
            cells.pop()
        if len(cells) == width + 1 and cells[-1].isdigit():  # a flag that closes the list of names
            cells.pop()
        if len(cells) == width or (len(cells) > 2 and attempt == 0 and _is_aligned(sheet, line, table)):
            return (cells + [""] * width)[:width]
    return None


def _is_aligned(sheet: Sheet, line: int, table: Table) -> bool:
    """Whether a line has as many separators as the rows, though some of its cells or of theirs are empty."""
    if line not in sheet.written:
        return True
    above, first = (split_cells(sheet.written[each], sheet.separator) for each in (line, table.lines[0]))
    return sheet.separator != " " and len(above) == len(first)


def _splittings(sheet: Sheet, line: int) -> Iterator[list[str]]:
    """The ways to split a line of headings, by the table's separator first.

    A program may part its headings in another way than its rows.
    """
    if line not in sheet.written:
        yield ["" if cell is None else str(cell) for cell in sheet.rows[line]]
        return
    text = _MARKER.sub("", sheet.written[line])
    if whole := _QUOTED_LINE.fullmatch(text):
        text = whole[1]
    if sheet.separator != " ":
        yield split_cells(text, sheet.separator)
    for mark in "\t;":
        yield split_cells(text, mark)
    yield [cell.strip(' "') for cell in _OUTSIDE_BRACKETS.findall(text)]
    yield re.split(r"\s{2,}", text.strip())
    yield split_cells(text, " ") if '"' in text else _WITH_THEIR_UNITS.findall(text)


def _belong_together(upper: list[str], lower: list[str]) -> bool:
    """Whether the upper row has the names, or more of them, for what the lower one says."""
    headings = [parse_heading(text) for text in lower]
    bystanders = Quantity.UNKNOWN, Quantity.OTHER
    if not any(heading.is_named and heading.quantity not in bystanders for heading in headings):
        return True  # the lower row has only units
    over_frequencies = [
        name for name, heading in zip(upper, headings, strict=True) if heading.quantity is Quantity.FREQUENCY
    ]
    return bool(over_frequencies) and all(
        not name or parse_heading(name).quantity is Quantity.FREQUENCY for name in over_frequencies
    )
