"""An Excel workbook. Its formulas are never evaluated: we read their saved values."""

import io
import re
import zipfile
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from ....checks import import_extra
from ....errors import InputError
from ..text import line_error, narrowed, require_small
from .cells import Cell, Date, Notation, cell_value, notation_of
from .sheet import Sheet

if TYPE_CHECKING:
    import openpyxl

#: The first bytes of an OLE file, such as a workbook of Excel before 2007.
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def is_workbook(path: Path) -> bool:
    """Whether a file is an .xlsx workbook. Other spreadsheets are refused."""
    with path.open("rb") as file:
        head = file.read(4)
    members = []
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    if head == _OLD_OFFICE or "content.xml" in members or "xl/workbook.bin" in members:
        raise InputError("of spreadsheets, only .xlsx is read; save it as that")
    return "[Content_Types].xml" in members


def sheet_names(path: Path) -> list[str]:
    """The names of the worksheets, without the sheets that hold only a chart."""
    with zipfile.ZipFile(path) as archive:
        require_small(path.name, sum(member.file_size for member in archive.infolist()))
    with closing(_opened(path, values=True)) as book:
        return [sheet.title for sheet in book.worksheets]


def read_sheet(path: Path, name: str) -> Sheet:
    """The cells of one sheet."""
    place = f"sheet {name}"
    saved_rows: list[tuple[object, ...]] = []
    count = 0
    with closing(_opened(path, values=True)) as values, closing(_opened(path, values=False)) as formulas:
        sheets = values[name], formulas[name]
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        pairs = zip(*(sheet.iter_rows(values_only=True) for sheet in sheets), strict=True)
        for line, (saved, typed) in enumerate(pairs, 1):
            count += len(saved)
            require_small(place, count)
            if any(
                value is None and formula is not None for value, formula in zip(saved, typed, strict=True)
            ):
                cause = "a formula has no saved value; open the workbook and save it again"
                raise line_error(place, line, cause, "row")
            saved_rows.append(
                tuple(narrowed(value).strip() if isinstance(value, str) else value for value in saved)
            )

    # Numbers may have been pasted as text. Among true numbers, a text such as 20,000 shows nothing.
    texts = [value for row in saved_rows for value in row if isinstance(value, str)]
    notation = notation_of(text for text in texts if not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text))
    rows = {}
    for line, row in enumerate(saved_rows, 1):
        try:
            rows[line] = [_cell(value, notation) for value in row]
        except InputError as error:
            raise line_error(place, line, str(error), "row") from None
    return Sheet(place, "row", rows)


def _opened(path: Path, *, values: bool) -> "openpyxl.Workbook":
    load = import_extra("openpyxl", "excel", "An Excel workbook").load_workbook
    return load(io.BytesIO(path.read_bytes()), read_only=True, data_only=values, keep_links=False)


def _cell(value: object, notation: Notation) -> Cell:
    if value is None:
        return None
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, str):
        return cell_value(value, notation)
    return Date(value)
