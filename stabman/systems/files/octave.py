"""Octave's text format, which its ``save`` writes by default. No library reads it."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import scipy.sparse

from ...checks import Matrix
from ...errors import InputError
from ..matrices import MAX_DENSE_STATES
from .contents import Contents, Variable, dotted
from .text import line_error, number, read_text

_KEY = re.compile(r"[#%]\s*(\w+)\s*:\s*(.*?)\s*")
_CONTAINERS = ("scalar struct", "struct", "cell", "class")


@dataclass
class _Record:
    """A variable's ``# key: value`` lines, and its other lines by their numbers."""

    name: str
    line: int
    keys: dict[str, str] = field(default_factory=dict)
    rows: dict[int, str] = field(default_factory=dict)

    def size(self, key: str) -> int:
        if not self.keys.get(key, "").isdecimal():
            raise line_error(self.name, self.line, f"its header lacks the {key}")
        return int(self.keys[key])

    @property
    def kind(self) -> str:
        return self.keys.get("type", "").lower().removeprefix("global ")

    @property
    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keys:
            return tuple(map(int, next(iter(self.rows.values()), "").split()))
        if "rows" in self.keys:
            return self.size("rows"), self.size("columns")
        return (self.size("size"),) * 2 if "size" in self.keys else (1, 1)


def is_octave(head: str) -> bool:
    """Whether a file's start has the header of a variable."""
    return re.search(r"(?im)^\s*[#%]\s*(name\s*:|created by octave)", head) is not None


def read_octave(path: Path) -> Contents:
    """The loose variables, and the fields of structs and of the control package's models."""
    records = [_Record("", 0)]
    for count, line in enumerate(map(str.strip, read_text(path).split("\n")), 1):
        if key := _KEY.fullmatch(line):
            if key[1].lower() == "name":
                records.append(_Record(key[2], count))
            records[-1].keys[key[1].lower()] = key[2]
        elif line and line[0] not in "#%":
            records[-1].rows[count] = line
    contents = Contents(workspace=True)
    remaining = iter(records[1:])
    for record in remaining:
        _collect(contents, record.name, record, remaining)
    return contents


def _collect(contents: Contents, path: str, record: _Record, remaining: Iterator[_Record]) -> None:
    kind = record.kind
    if kind not in _CONTAINERS:
        contents.add(path, _variable(path, record))
        return
    is_single = kind != "cell" and math.prod(record.shape) == 1
    contents.add(path, Variable.unreadable(path, kind))
    members = math.prod(record.shape) if kind == "cell" else record.size("length")
    for member in islice(remaining, members):
        name = member.name
        if is_single and kind != "scalar struct" and member.kind == "cell" and member.shape == (1, 1):
            member = next(remaining, member)  # these wrap each field in a cell
        # A model keeps its sample time in its parent class.
        inner = path if name == "lti" else dotted(path, name)
        _collect(contents if is_single else Contents(), inner, member, remaining)


def _variable(path: str, record: _Record) -> Variable:
    kind = record.kind
    if not re.search(r"matrix|scalar|bool|range", kind) or re.search("string|permutation", kind):
        return Variable.unreadable(path, kind)
    stored = None
    if "sparse" in kind:
        stored = record.size("nnz")
    elif "diagonal" in kind and record.shape[0] > MAX_DENSE_STATES:
        stored = len(record.rows)
    return Variable(record.shape, partial(_read, path, record), stored)


def _numbers(path: str, record: _Record) -> list[float]:
    """The numbers of a record, as many as its header calls for."""
    rows = list(record.rows.items())
    values: list[float] = []
    for line, text in rows[1:] if "ndims" in record.keys else rows:  # the first row is then the shape
        for cell in text.replace(";", " ").split():
            value = number(cell.replace(",", "."))
            if value is None:
                raise line_error(path, line, f"{cell!r} is not a number")
            values.append(value)

    if "sparse" in record.kind:
        count = 3 * record.size("nnz")
    elif "diagonal" in record.kind:
        count = min(record.shape)
    elif "range" in record.kind:
        count = 4 if len(values) == 4 else 3  # newer releases add whether it is reversed
    else:
        count = math.prod(record.shape)
    if len(values) != count:
        cause = f"its header calls for {count} numbers, and {len(values)} follow"
        raise line_error(path, record.line, f"it is truncated or damaged: {cause}")
    return values


def _read(path: str, record: _Record) -> Matrix:
    kind = record.kind
    shape = record.shape
    if "complex" in kind:
        raise InputError(f"{path} has complex entries; expected real ones")
    values = _numbers(path, record)
    if "range" in kind:
        first, last, step = values[:3]
        length = int((last - first) / (step or math.inf) + 1 + 1e-10)
        Variable((length,), list).require_within_limits(path)
        return first + step * np.arange(length)
    if "sparse" in kind:
        i, j, entries = np.reshape(values, (-1, 3)).T
        return scipy.sparse.csc_array((entries, (i.astype(int) - 1, j.astype(int) - 1)), shape=shape)
    if "diagonal" in kind:
        X = scipy.sparse.diags_array(values, shape=shape, format="csc")
        return X if shape[0] > MAX_DENSE_STATES else X.toarray()
    return np.array(values, bool if "bool" in kind else float).reshape(
        shape, order="F" if "ndims" in record.keys else "C"
    )
