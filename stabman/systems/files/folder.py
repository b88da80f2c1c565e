"""A folder with a file for each matrix: Matrix Market, CSV, or as ``save -ascii`` writes them."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ...caching import lazy
from ...errors import InputError
from .contents import NAMES, Contents, group_and_name, is_block_name
from .market import is_market, market_variable
from .tables.delimited import Delimited
from .tables.matrix import add_matrices
from .tables.sheet import Sheet
from .text import line_error, read_text

_ENDING = re.compile(r"(\.(mtx|mm|csv|tsv|txt|dat|asc|ascii|prn))*(\.gz)?$", re.IGNORECASE)


def read_folder(folder: Path) -> Contents:
    """The files whose names share a prefix are one group. A Matrix Market file goes before a table's."""
    contents = Contents()
    tables: dict[str, _TableFile] = {}
    for path in sorted(folder.iterdir()):
        if not path.is_file() or path.name.startswith((".", "~$")):
            continue
        title = _ENDING.sub("", path.name)
        name = group_and_name(title)[1]
        if is_market(path) or re.search(r"\.mtx|\.mm$", path.name.lower()):
            contents.add_file(title, market_variable(path))
        elif not is_block_name(name):
            contents.others[path.name] = ""
        elif title in tables:
            raise InputError(f"{tables[title].path.name} and {path.name} could both be {title}; keep one")
        else:
            tables[title] = _TableFile(path, is_square=name.lower() in ("a", "e", *NAMES["dt"]))

    if any("a" in map(str.lower, group) for group in contents.groups.values()):
        # Only the sample time may lie beside Matrix Market files.
        tables = {title: file for title, file in tables.items() if title.lower() in NAMES["dt"]}
    files = list(tables.values())
    add_matrices(contents, {title: partial(file.sheet, files) for title, file in tables.items()})
    return contents


class _TableFile:
    """A line such as ``1,5`` may be two numbers or one, and then the folder's other files decide."""

    def __init__(self, path: Path, *, is_square: bool) -> None:
        self.path = path
        self.is_square = is_square

    @lazy
    def text(self) -> Delimited:
        return Delimited(read_text(self.path), self.path.name)

    def sheet(self, neighbours: Sequence["_TableFile"]) -> Sheet:
        separator = self.text.separator
        if separator is None:
            separator = "," if self._commas_part_cells(neighbours) else ""
        return self.text.sheet(separator)

    def _commas_part_cells(self, neighbours: Sequence["_TableFile"]) -> bool:
        if self.is_square:
            return self.has_several_rows
        hints = {other.hint for other in neighbours} - {None}
        if not hints:
            undecided = [other for other in neighbours if other.text.separator is None]
            hints = {other.has_several_rows for other in undecided if other.is_square}
        if len(hints) == 1:
            return bool(hints.pop())
        line, text = next(iter(self.text.ambiguous_lines.items()))
        raise line_error(
            self.path.name,
            line,
            f"{text.strip()!r} may be two numbers, or one with a decimal comma; write decimal points, or "
            "begin the file with the line sep=, or sep=;",
        )

    @property
    def has_several_rows(self) -> bool:
        return len(self.text.ambiguous_lines) > 1

    @property
    def hint(self) -> bool | None:
        """Whether this file shows that commas part cells; None if it does not show."""
        separator = self.text.separator
        if separator in (",", ";"):
            return separator == ","
        has_decimal_commas = any(re.search(r"\d,\d", line) for line in self.text.sample.values())
        return False if separator is not None and has_decimal_commas else None
