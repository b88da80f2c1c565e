"""Text and numbers as editors, Windows and spreadsheets save them."""

import codecs
import gzip
import io
import re
from pathlib import Path
from typing import cast

from ...errors import InputError

#: The most bytes of a text file or a workbook, unpacked. Parsing takes up to thirty times as much memory.
MOST_TEXT = 50_000_000
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.IGNORECASE | re.ASCII)
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "D": "e", "d": "e"})


def open_text(path: Path) -> io.TextIOWrapper:
    """A file, packed with gzip or not, in whichever encoding and line ends it has."""
    with path.open("rb") as probe:
        opener = gzip.open if probe.read(2) == b"\x1f\x8b" else open
    with opener(path, "rb") as probe:
        head = probe.read(4)
    encoding = "utf-8-sig"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-32" if head == codecs.BOM_UTF32_LE else "utf-16"
    elif len(head) == 4 and (head[0] == 0) != (head[1] == 0):
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    return cast(io.TextIOWrapper, opener(path, "rt", encoding=encoding, errors="replace"))


def read_text(path: Path) -> str:
    """The whole of a file that is not too large."""
    with open_text(path) as file:
        text = file.read(MOST_TEXT + 1)
    require_small(path.name, len(text))
    return text.rstrip("\x1a\x00")


def require_small(name: str, size: int) -> None:
    """Refuse text that would take too much memory to parse."""
    if size > MOST_TEXT:
        raise InputError(f"{name} is past the limit of {MOST_TEXT} bytes; save it as .mat or .npz")


def number(text: str) -> float | None:
    """The number that a cell spells, with a decimal point and any exponent letter; None if it spells none."""
    text = text.strip().translate(_PLAIN)
    return float(text) if _NUMBER.fullmatch(text) else None


def line_error(name: str, line: int, cause: str, unit: str = "line") -> InputError:
    """The error for a place in a file."""
    return InputError(f"{name}, {unit} {line}: {cause}")
