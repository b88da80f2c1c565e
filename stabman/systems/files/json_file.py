"""JSON: an object whose members are matrices, as lists of rows, or further objects."""

import json
import re
from functools import partial
from pathlib import Path

import numpy as np

from ...checks import Array
from ...errors import InputError
from .contents import Contents, Variable, dotted, is_block_name
from .tables.cells import Notation, cell_value
from .text import read_text


def is_json(start: str) -> bool:
    """Whether a text begins with an object, or a list of them, after any comments."""
    return re.match(r"\s*(//.*\s*|/\*(?s:.*?)\*/\s*)*(\[\s*)?\{", start) is not None


def read_json(path: Path) -> Contents:
    """The members at every depth."""
    text = read_text(path)
    # Comments and trailing commas are common in typed files. Blanking them keeps the lines' numbers.
    for extra in (r"//[^\n]*|/\*.*?\*/", r",(?=\s*[\]}])"):
        text = re.sub(
            rf'("(?:[^"\\]|\\.)*")|{extra}', lambda m: m[1] or "\n" * m[0].count("\n"), text, flags=re.DOTALL
        )
    try:
        document = json.loads(text, object_pairs_hook=_members, parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}: this is truncated, or not JSON: {error.msg}; save the file again"
        ) from None
    except RecursionError:
        raise InputError(
            "its lists or objects are nested too deeply; write each matrix as a list of rows"
        ) from None
    contents = Contents()
    _collect(contents, "", document)
    return contents


def _members(pairs: list[tuple[str, object]]) -> dict[str, object]:
    members: dict[str, object] = {}
    for name, value in pairs:
        if members.setdefault(name.strip(), value) != value and is_block_name(name.strip()):
            raise InputError(f"{name} is given twice, with different values; keep one")
    return members


def _collect(contents: Contents, path: str, value: object) -> None:
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        value = value[0] if len(value) == 1 else {str(k): item for k, item in enumerate(value)}
    if isinstance(value, dict):
        if is_block_name(path.rpartition(".")[2]):
            contents.add(path, Variable.unreadable(path, "JSON object"))
        for name, member in value.items():
            _collect(contents, dotted(path, name), member)
    elif value is not None and path:
        contents.add(path, Variable((), partial(_array, path, value)))


def _array(path: str, value: object) -> Array:
    def parsed(item: object) -> object:
        if isinstance(item, list):
            return [parsed(each) for each in item]
        found = (
            cell_value(item.strip(), Notation(points=True))
            if isinstance(item, str) and "," not in item
            else None
        )
        if isinstance(found, float | complex):
            return found if found.imag else found.real
        if isinstance(item, bool | float):
            return item
        raise InputError(f"{path} has the entry {json.dumps(item)[:40]}; expected numbers")

    if isinstance(value, list) and len({len(row) if isinstance(row, list) else None for row in value}) > 1:
        raise InputError(f"the rows of {path} differ in length; expected a list of equally long lists")
    return np.array(parsed(value))
