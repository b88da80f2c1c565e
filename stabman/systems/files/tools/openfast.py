"""OpenFAST's linearizations: a text whose matrices stand under lines such as ``A: 2 x 2``."""

import re
from pathlib import Path

import numpy as np

from ....checks import Array
from ....errors import InputError
from ..contents import Contents
from ..tables.delimited import Delimited
from ..tables.matrix import matrix_of
from ..text import line_error, read_text

_BLOCK = re.compile(r'^[ \t"]*(\w+):[ \t]*(\d+)[ \t]*x[ \t]*(\d+)[ \t",;]*$', re.MULTILINE)


def is_openfast(start: str) -> bool:
    """Whether a text begins like such a file. Its matrices may come much later."""
    return "Linearized model" in start or any(block[1] == "A" for block in _BLOCK.finditer(start))


def read_openfast(path: Path) -> Contents:
    """A, B, C and D. The Jacobians of the modules are passed over."""
    text = read_text(path)
    matrices: dict[str, Array] = {}
    for block in _BLOCK.finditer(text):
        if block[1] not in ("A", "B", "C", "D"):
            continue
        line = text.count("\n", 0, block.start()) + 1
        if block[1] in matrices:
            raise line_error("", line, f"{block[1]} is given twice; keep one model in a file")
        matrices[block[1]] = _matrix(text[block.end() :], line, (int(block[2]), int(block[3])))
    if "A" not in matrices:
        raise InputError(
            "the linearization has no block such as 'A: 2 x 2', and so no states; "
            "linearize with at least one degree of freedom switched on"
        )
    contents = Contents()
    contents.add_model(*(matrices.get(name, np.zeros((0, 0))) for name in "ABCD"))
    return contents


def _matrix(rest: str, line: int, shape: tuple[int, int]) -> Array:
    """The rows after a block's heading, up to the next line with a colon."""
    if 0 in shape:
        return np.zeros((0, 0))
    following = re.search(r"^.*:", rest, re.MULTILINE)
    rows = Delimited("\n" * (line - 1) + rest[: following.start() if following else None])
    values = matrix_of(rows.sheet(rows.separator or " "))
    if values.shape != shape:
        raise line_error(
            "", line, f"the file is truncated or damaged: {values.shape} numbers follow, not {shape}"
        )
    return values
