"""A folder with a file for each matrix: Matrix Market, CSV, or as ``save -ascii`` writes them."""

import re
from functools import partial
from pathlib import Path

from ...errors import InputError
from .contents import NAMES, Contents, is_block_name
from .delimited import Delimited
from .grid import add_tables
from .market import is_market, market_variable

_ENDING = re.compile(r"(\.(mtx|mm|csv|tsv|txt|dat|asc|ascii|prn))*(\.gz)?$", re.IGNORECASE)


def read_folder(folder: Path) -> Contents:
    """The files whose names share a prefix are one group. A Matrix Market file goes before a table's."""
    contents, tables = Contents(), dict[str, Delimited]()
    for path in sorted(folder.iterdir()):
        if not path.is_file() or path.name.startswith((".", "~$")):
            continue
        title = _ENDING.sub("", path.name)
        if is_market(path) or re.search(r"\.mtx|\.mm$", path.name.lower()):
            contents.add_file(title, market_variable(path))
        elif not any(map(is_block_name, re.split(r"[._ -]+", re.sub(r"(?i)[._ -]matrix$", "", title))[-1:])):
            contents.others[path.name] = ""
        elif tables.setdefault(title, Delimited(path)).path != path:
            raise InputError(f"{tables[title].path.name} and {path.name} could both be {title}; keep one")
    if not any("a" in map(str.lower, group) for group in contents.groups.values()):
        files = list(tables.values())
        add_tables(
            contents,
            {title: partial(file.table, files, square=file.is_square) for title, file in tables.items()},
        )
    else:  # the sample time may lie beside Matrix Market files
        times = {title: file for title, file in tables.items() if title.lower() in NAMES["dt"]}
        add_tables(contents, {title: partial(file.table, (), square=True) for title, file in times.items()})
    return contents
