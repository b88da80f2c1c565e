"""An Excel workbook with a sheet for each matrix. Its formulas are never evaluated: we read their saved
values.
"""

import io
import zipfile
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ...checks import import_extra
from .contents import Contents
from .delimited import cell_value
from .grid import Cell, Table, add_tables, table_of
from .text import line_error, require_small

if TYPE_CHECKING:
    import openpyxl


def read_workbook(path: Path) -> Contents:
    """The sheets, by their names."""
    with zipfile.ZipFile(path) as archive:
        require_small(path.name, sum(member.file_size for member in archive.infolist()))
    contents = Contents()
    with closing(_opened(path, values=True)) as book:
        add_tables(contents, {name: partial(_table, path, name) for name in book.sheetnames})
    return contents


def _opened(path: Path, *, values: bool) -> "openpyxl.Workbook":
    load = import_extra("openpyxl", "excel", "An Excel workbook").load_workbook
    return load(io.BytesIO(path.read_bytes()), read_only=True, data_only=values, keep_links=False)


def _table(path: Path, name: str) -> Table:
    place, grid = f"sheet {name}", dict[int, list[Cell]]()
    with closing(_opened(path, values=True)) as values, closing(_opened(path, values=False)) as formulas:
        for sheet in (values[name], formulas[name]):
            sheet.reset_dimensions()  # some programs state them wrongly
        rows = zip(*(book[name].iter_rows(values_only=True) for book in (values, formulas)), strict=True)
        cells = 0
        for line, (saved, typed) in enumerate(rows, 1):
            require_small(place, cells := cells + len(saved))
            if any(
                value is None and formula is not None for value, formula in zip(saved, typed, strict=True)
            ):
                raise line_error(
                    place, line, "a formula has no saved value; open the workbook and save it again", "row"
                )
            if saved:
                grid[line] = [_cell(place, line, value) for value in saved]
    return table_of(place, grid, "row")


def _cell(place: str, line: int, value: object) -> Cell:
    if value is None or isinstance(value, int | float):
        return value if value is None else float(value)
    if not isinstance(value, str):
        raise line_error(place, line, f"{value} is a date or a time; format the cell as a number", "row")
    return cell_value(place, line, value.strip(), False, False)
