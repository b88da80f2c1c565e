"""Text and numbers as editors, Windows and spreadsheets save them."""

import codecs
import gzip
import io
import re
from pathlib import Path
from typing import cast

from ...errors import InputError

#: The maximum number of bytes of a text file or a workbook, unpacked. Parsing takes up to thirty times as
#: much memory.
MAX_TEXT = 50_000_000
#: How much of a text is looked at to tell its format.
START = 1 << 16
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.IGNORECASE | re.ASCII)
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "D": "e", "d": "e"})
#: Full-width digits and signs, as East Asian keyboards type them.
_NARROW = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x3000: 0x20}
_FENCE = re.compile(r"^[ \t]*```.*\n((?s:.*?))^[ \t]*```", re.MULTILINE)


class TooLarge(InputError):
    """Text past the limit. What to do instead depends on what it was to be read as."""


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    """A decoding error handler that reads bytes which are no UTF-8 as Windows-1252, as most instruments
    write.
    """
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("stabman.windows", _as_windows_text)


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
    return cast(io.TextIOWrapper, opener(path, "rt", encoding=encoding, errors="stabman.windows"))


def start_of(path: Path) -> str:
    """Enough of a file to tell its format."""
    with open_text(path) as file:
        return _tidied(file.read(START))


def read_text(path: Path) -> str:
    """The whole of a file that is not too large."""
    with open_text(path) as file:
        text = file.read(MAX_TEXT + 1)
    require_small(path.name, len(text))
    return _tidied(text)


def _tidied(text: str) -> str:
    """The text without padding at its end, and without what lies around a code fence.

    Lines keep their numbers.
    """
    text = narrowed(text.rstrip("\x1a\x00"))
    if "```" not in text:
        return text
    if fenced := _FENCE.search(text + "\n```"):
        return "\n" * text.count("\n", 0, fenced.start(1)) + fenced[1]
    return text


def narrowed(text: str) -> str:
    """The text with ordinary digits and signs in place of full-width ones."""
    return text if text.isascii() else text.translate(_NARROW).replace("\ufeff", "")


def require_small(name: str, size: int) -> None:
    """Refuse text that would take too much memory to parse."""
    if size > MAX_TEXT:
        raise TooLarge(f"{name} is past the limit of {MAX_TEXT} bytes; save the data as .mat or .npz")


def number(text: str) -> float | None:
    """The number that a cell spells, with a decimal point and any exponent letter; None if it spells none."""
    text = text.strip().translate(_PLAIN)
    return float(text) if _NUMBER.fullmatch(text) else None


def line_error(name: str, line: int, cause: str, unit: str = "line") -> InputError:
    """The error for a line of a file. A sheet or a variable is named by `name`, which may be empty."""
    place = f"{name}, {unit} {line}" if name else f"{unit} {line}"
    return InputError(f"{place}: {cause}")
