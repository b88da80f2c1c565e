"""A measured frequency response in a file: an analyser's table, or MATLAB's ``frd`` object."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...errors import InputError
from .delimited import cell_value, split_cells
from .grid import Cell
from .load import contents_of, read_object, reading
from .objects import sample_time
from .text import number, read_text

#: Radians per second in each unit of frequency.
FREQUENCIES = {
    "rad/s": 1.0,
    "Hz": 2 * math.pi,
    "kHz": 2e3 * math.pi,
    "MHz": 2e6 * math.pi,
    "mHz": 2e-3 * math.pi,
    "GHz": 2e9 * math.pi,
    "rpm": math.pi / 30,
}
#: What a heading says a column is; the first match counts. Those that end in ? lack their unit.
_HEADINGS = {
    "skip": r"coher|sigma|std|error|time|period|delay|index",
    "rad/s": r"rad(ian)?s? ?(/|per|_| )? ?s(ec(ond)?)?\b",
    "mHz": r"(?-i:\bmHz)",
    **{unit: rf"\b{unit}\b" for unit in ("kHz", "MHz", "GHz", "rpm")},
    "Hz": r"hz\b|hertz",
    "frequency?": r"freq|omega|\u03c9|^\W*[fw]\W*$",
    "real": r"\b(re|real)\b",
    "imag": r"\b(im|imag|imaginary)\b",
    "dB": r"db\b|decibel",
    "deg": r"deg\b|degree|\bgrad\b|[\xb0\xba]|phase.*\ufffd",
    "rad": r"\brad(ian)?s?\b",
    "phase?": r"phase|angle|\bphi\b|\barg\b|\u03c6",
    "magnitude": r"\bmag|\babs|\bampl|\blin|ratio|modulus|\w/\w|\|.+\|",
    "gain?": r"gain",
}
#: Full-width digits and signs, as East Asian keyboards type them.
_WIDE = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_PAIRS = ("real", "imag"), ("dB", "deg"), ("dB", "rad"), ("magnitude", "deg"), ("magnitude", "rad")
_ASK = (
    'name them, as in columns=("Hz", "dB", "deg"): the frequency in "Hz" or "rad/s", then "real" and "imag", '
    'or "magnitude" or "dB" and a phase in "deg" or "rad"; None skips a column'
)


class Measured(NamedTuple):
    """A stack of responses, their frequencies in rad/s, and the sample time."""

    response: Array
    frequencies: Array
    dt: float | bool


def read_response(
    path: str | os.PathLike, variable: str | None, columns: Sequence[str | None] | None
) -> Measured:
    """A file's first bytes tell its format."""
    with reading(path) as file:
        if file.is_dir():
            raise InputError("this is a folder; expected a CSV file, or a .mat file with an frd object")
        with file.open("rb") as stream:
            if stream.read(6) == b"MATLAB":
                return _from_object(file, variable)
        return _from_table(read_text(file), columns)


def _from_object(path: Path, variable: str | None) -> Measured:
    contents = contents_of(path)
    names = [name for name, kind in contents.objects.items() if kind == "frd"]
    names = [name for name in names if variable is None or f"{name}.".startswith(f"{variable}.")]
    if len(names) != 1:
        cause = (
            f"there are the frd objects {' and '.join(names)}; choose one with variable="
            if names
            else "found no such frd object"
        )
        raise InputError(f"{cause}; {contents.listing()}")
    data = read_object(path, names[0])
    frequencies, response = data["Frequency"].ravel(), np.asarray(data["Response"], complex)
    if response.ndim < 3:  # MATLAB drops a last axis of length 1
        response = response.reshape(-1, 1, len(frequencies))
    # The numbers are in radians whatever unit the object shows, unless an old release has noted theirs.
    unit = 2 * math.pi if "hz" in str(data.get("FreqUnits", "")).lower() else 1.0
    frequencies, dt, delays = (
        frequencies * unit,
        sample_time(data["Ts"].item()),
        data.get("Delay", np.zeros(0)),
    )
    lags = np.zeros(response.shape[:2])
    for kind in delays.dtype.names or ():
        lags = lags + np.reshape(
            delays[kind].item(), {"Input": (1, -1), "Output": (-1, 1)}.get(kind, lags.shape)
        )
    turned = np.moveaxis(response, 2, 0) * np.exp(
        -1j * frequencies[:, None, None] * lags * (float(dt) or 1.0)
    )
    return Measured(turned, frequencies, dt)


def _from_table(text: str, columns: Sequence[str | None] | None) -> Measured:
    lines = {
        k: line.strip() for k, line in enumerate(text.translate(_WIDE).split("\n"), 1) if line.strip(' \t;,"')
    }
    numeric = [k for k, line in lines.items() if re.match(r"""["']?[-+\u2212]?[.,]?\d""", line)]
    if not numeric:
        raise InputError("there are no rows of numbers")
    typical = lines[numeric[len(numeric) // 2]]
    spaced = re.search(r"[^,\s]\s+[^,\s]", typical)
    separator = next((mark for mark in ";\t|" if mark in typical.rstrip(";")), " " if spaced else ",")
    cells = {k: _trimmed(split_cells(line.lstrip("#%! "), separator)) for k, line in lines.items()}
    width = len(cells[numeric[len(numeric) // 2]])
    commas = separator != "," and "," in "".join(lines[k] for k in numeric[len(numeric) // 2 :])
    points = not commas and separator != ","

    def numbers(k: int) -> list[Cell]:
        return [cell_value("the table", k, cell, commas, points or separator == ",") for cell in cells[k]]

    def is_data(k: int) -> bool:
        found = [number(cell.replace(",", ".")) is not None for cell in cells[k]]
        return len(found) > 1 and (found[0] or (len(found) == width and all(found[1:])))

    first = next(
        (k for k in numeric if len(cells[k]) == width and all(isinstance(x, float) for x in numbers(k)[:3])),
        None,
    )
    if first is None or width < 3:
        raise InputError(f"expected rows with a frequency and two more numbers, not {typical!r}")
    # A damaged row at either end must not pass for a title or a footer.
    order = [k for k in lines if lines[k][0] not in "#%!"]
    begin, end = order.index(first), order.index(numeric[-1]) + 1
    while begin and is_data(order[begin - 1]):
        begin -= 1
    while end < len(order) and is_data(order[end]):
        end += 1
    first = order[begin]
    above = [cells[k] for k in lines if k < first][-2:]
    kinds = _kinds(above, width, separator) if columns is None else _named(columns, width)
    chosen, rows = _chosen(kinds), []
    for k in order[begin:end]:
        row = numbers(k)
        if len(row) != width or not all(isinstance(x := row[j], float) and math.isfinite(x) for j in chosen):
            raise InputError(f"line {k}: expected {width} finite numbers, not {lines[k][:80]!r}")
        rows.append([row[j] for j in chosen])
    (frequencies, a, b), (unit, size, angle) = np.array(rows).T, (kinds[j] for j in chosen)
    if size == "magnitude" and (a < 0).any():
        raise InputError(f"some magnitudes are negative, so they may be in dB; {_ASK}")
    if size != "real":
        a, b = (
            (10 ** (a / 20) if size == "dB" else a) * np.exp(1j * (np.radians(b) if angle == "deg" else b)),
            0,
        )
    return Measured(a + 1j * b, frequencies * FREQUENCIES[unit], 0.0)


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _kinds(above: list[list[str]], width: int, separator: str) -> list[str]:
    """What each column is, from its heading and a row of units under that."""
    if separator == " ":  # a unit in brackets belongs to the word before it
        above = [
            re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|[(\[][^)\]]*[)\]]", " ".join(row))
            for row in above
        ]
    if not above or len(above[-1]) != width:
        raise InputError(
            f"the table has {width} columns, and no heading for each, so their units are not known; {_ASK}"
        )

    def kind(heading: str) -> str:
        words = re.sub(r"_|(?<=[a-z]{2})(?=[A-Z][a-z])", " ", heading)
        return next(
            (name for name, pattern in _HEADINGS.items() if re.search(pattern, words, re.IGNORECASE)), "skip"
        )

    names = above[0] if len(above[0]) == width else [""] * width
    return [
        kind(f"{name} {last}")
        if kind(last) == "skip" or (kind(name) == "skip" != name and "coher" in name.lower())
        else kind(last)
        for name, last in zip(names, above[-1], strict=True)
    ]


def _named(columns: Sequence[str | None], width: int) -> list[str]:
    known = [*FREQUENCIES, *dict.fromkeys(name for pair in _PAIRS for name in pair), "skip"]
    spellings = {name.lower(): name for name in known if name != "mHz"} | {name: name for name in known}
    kinds = [spellings.get(name or "skip", spellings.get(str(name).lower(), "")) for name in columns]
    if not all(kinds) or len(kinds) > width:
        raise InputError(f"columns={columns!r} does not fit the table's {width} columns; {_ASK}")
    return kinds


def _chosen(kinds: list[str]) -> list[int]:
    """The columns of the frequency and of the response."""
    frequency = next((k for k, kind in enumerate(kinds) if kind in FREQUENCIES), None)
    pair = next((pair for pair in _PAIRS if set(pair) <= set(kinds)), None)
    if frequency is None or pair is None:
        vague = " and the ".join(kind[:-1] for kind in kinds if kind.endswith("?")) or "columns"
        raise InputError(f"the header does not tell the units of the {vague}; {_ASK}")
    if any(kinds.count(kind) > 1 for kind in pair):
        raise InputError(f"the table has more than one response; {_ASK}")
    return [frequency, *map(kinds.index, pair)]
