"""Touchstone files of versions 1 and 2, as network analysers write them: ``.s1p``, ``.s2p`` and so on."""

import math
import re
from collections.abc import Container
from dataclasses import dataclass, field

import numpy as np

from ....checks import Array
from ....errors import InputError
from ..responses.measured import HERTZ, Measured, from_decibels, from_polar
from ..text import line_error, number

UNITS = {"HZ": 1.0, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9}
FORMATS = {"RI": "real and imag", "MA": "magnitude and deg", "DB": "dB and deg"}
#: Version 1 divides impedances by the reference resistance. These are its powers that undo that.
DENORMALIZING = {"S": 0, "Z": 1, "Y": -1, "H": [[1, 0], [0, -1]], "G": [[-1, 0], [0, 1]]}
#: The count of numbers in a row of a two-port's noise parameters.
NOISE_NUMBERS = 5

_REFERENCES = r"r(?:[\s,;]+(?:[\d.][\d.,e+-]*|\([^)]*\)))+"
_OPTIONS = re.compile(
    rf"#((?:[\s,;]*(?:(?:[kmg]?hz|[syzhg]|ri|ma|db)\b|{_REFERENCES}))*)[\s,;]*", re.IGNORECASE
)
#: How an option line begins, whatever follows. It must not be read as a table, whose frequencies are in Hz.
_OPENING = re.compile(r"#\s*[kmg]?hz\s+[syzhg]\s+(?:ri|ma|db)\b", re.IGNORECASE)
_KEYWORD = re.compile(r"\[([^\]]*)\]\s*(.*)")
_SUFFIX = re.compile(r"\.[syzhg](\d+)p(\.gz)?$", re.IGNORECASE)


@dataclass
class _Parts:
    """The words of the option line, the keywords of version 2, and the lines of numbers."""

    options: list[str] = field(default_factory=list)
    keywords: dict[str, str] = field(default_factory=dict)
    rows: dict[int, list[float]] = field(default_factory=dict)

    def option(self, choices: Container[str], default: str) -> str:
        return next((word for word in self.options if word in choices), default)


def is_touchstone(name: str, start: str) -> bool:
    """Whether the first line beyond the comments is an option line, or states the version."""
    first = next(filter(None, map(_uncommented, start.split("\n"))), "")
    options = _OPTIONS.fullmatch(first)
    if options is None:
        return first.lower().startswith("[version]") or _OPENING.match(first) is not None
    return len(options[1].split()) > 1 or _SUFFIX.search(name) is not None


def read_touchstone(name: str, text: str) -> Measured:
    """The matrix of the parameters at each frequency. Impedances are in ohms."""
    parts = _parts(text)
    if not parts.rows:
        raise InputError("there are no rows of numbers; export the file again")
    if parts.keywords.get("matrix format", "full") != "full":
        raise InputError("only a full matrix is read; export it with [Matrix Format] Full")
    ports = _ports(name, parts)
    records = _records(parts.rows, ports)

    promised = int(parts.keywords.get("number of frequencies", len(records)))
    if promised != len(records):
        cause = "the file is cut short" if promised > len(records) else "the file is damaged"
        raise InputError(
            f"{cause}: it states {promised} frequencies, and has {len(records)}; export the file again"
        )
    form = parts.option(FORMATS, "MA")
    first, second = records[:, 1::2], records[:, 2::2]
    if form == "RI":
        values = first + 1j * second
    else:
        values = from_polar(from_decibels(first) if form == "DB" else first, second)
    response = values.reshape(-1, ports, ports)
    if ports == 2 and parts.keywords.get("two-port data order") != "12_21":
        response = response.mT  # two ports alone are listed by columns

    parameter = parts.option(DENORMALIZING, "S")
    if "version" not in parts.keywords and parameter != "S":
        response = response * _reference(parts.options) ** np.array(DENORMALIZING[parameter], float)
    unit = parts.option(UNITS, "GHZ")
    columns = {"frequency": unit.replace("HZ", "Hz").replace("K", "k"), parameter: FORMATS[form]}
    return Measured(response, HERTZ * UNITS[unit] * records[:, 0], columns)


def _reference(options: list[str]) -> float:
    """The one resistance by which version 1 has divided the impedances."""
    stated = {number(word) for word in options if not word.isalpha()} or {50.0}
    resistance = stated.pop()
    if stated or resistance is None:
        raise InputError(
            "the Touchstone option line has several references or a complex one, so its impedances cannot be "
            "restored; export S parameters, or use one real reference"
        )
    return resistance


def _uncommented(line: str) -> str:
    return line.partition("!")[0].strip(' \t",;')


def _parts(text: str) -> _Parts:
    parts = _Parts()
    has_data = True
    for line, row in enumerate(map(_uncommented, text.split("\n")), 1):
        if keyword := _KEYWORD.fullmatch(row):
            name = " ".join(keyword[1].lower().split())
            parts.keywords[name] = keyword[2].lower()
            has_data = name == "network data"
        elif options := _OPTIONS.fullmatch(row):
            words = re.sub(r"(?<=\d),(?=\d)", ".", options[1].upper())
            parts.options = parts.options or re.findall(r"[^\s,;]+", words)
        elif _OPENING.match(row):
            raise line_error("", line, f"this Touchstone option line is not understood: {row[:80]!r}")
        elif row and has_data:
            has_decimal_commas = "." not in row and re.search(r"[\s;]", row)
            cells = re.split(r'[\s,;"]+', row.replace(",", ".") if has_decimal_commas else row)
            values = [number(cell) for cell in cells]
            if not all(value is not None and math.isfinite(value) for value in values):
                raise line_error("", line, f"expected finite numbers, not {row[:80]!r}")
            parts.rows[line] = [value or 0.0 for value in values]
    return parts


def _ports(name: str, parts: _Parts) -> int:
    """The number of ports: from the keyword, from the file's name, or else from the first record."""
    if "number of ports" in parts.keywords:
        return int(parts.keywords["number of ports"])
    if suffix := _SUFFIX.search(name):
        return int(suffix[1])
    first, *others = parts.rows.values()
    count = len(first)
    for row in others:
        if len(row) % 2:  # only a record's first line has a frequency
            break
        count += len(row)
    return max(math.isqrt(count // 2), 1)


def _records(rows: dict[int, list[float]], ports: int) -> Array:
    """A row for each frequency. A record may take several lines, but begins on a new one."""
    size = 1 + 2 * ports**2
    records: list[list[float]] = []
    for line, row in rows.items():
        is_new = not records or len(records[-1]) == size
        if is_new and ports == 2 and records and len(row) == NOISE_NUMBERS and row[0] <= records[-1][0]:
            break
        if is_new:
            records.append([])
        records[-1] += row
        if len(records[-1]) > size or (len(row) % 2 == 1) != is_new:
            raise line_error(
                "", line, f"with {ports} ports a frequency has {size} numbers, and these do not fit"
            )
    if len(records[-1]) < size:
        raise line_error(
            "", line, f"the file is truncated: with {ports} ports a frequency has {size} numbers"
        )
    return np.array(records)
