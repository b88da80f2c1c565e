"""A folder of Matrix Market files, named as ``A.mtx``, ``rail_A.mtx.gz`` or ``rail.A``."""

import codecs
import gzip
import io
import re
from functools import partial
from pathlib import Path
from typing import Any

import scipy.io

from .contents import Contents, Variable

_ENDING = re.compile(r"(\.mtx|\.mm)?(\.gz)?$", re.IGNORECASE)
#: Enough for the banner, the comments and the line of sizes.
HEAD = 1 << 20


def read_market(folder: Path) -> Contents:
    """The files whose names share a prefix are one group."""
    contents = Contents()
    for path in sorted(folder.iterdir()):
        stem = _ENDING.sub("", path.name)
        if not path.is_file() or path.name.startswith("."):
            continue
        if not (head := _text(path, HEAD)).lower().startswith(b"%%matrixmarket") and not re.search(
            r"\.mtx|\.mm$", path.name.lower()
        ):
            continue
        try:
            rows, columns, entries, layout, *_ = scipy.io.mminfo(io.BytesIO(head))
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{path.name}: {error}") from None
        name = re.split(r"[._-]", stem)[-1]
        group = contents.groups.setdefault(stem[: -len(name) - 1] if name != stem else "", {})
        group[path.name if name in group else name] = Variable(
            (rows, columns), partial(_read, path), entries if layout == "coordinate" else None
        )
    return contents


def _read(path: Path) -> Any:
    return scipy.io.mmread(io.BytesIO(_text(path)))


def _text(path: Path, size: int = -1) -> bytes:
    """The file without a byte-order mark, in plain line ends."""
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        data = file.read(size)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", "replace").encode()
    return data.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n").strip() + b"\n"
