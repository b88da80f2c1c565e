"""What parts the cells of a text's lines, and the cells that it parts."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

#: A line that may be two integers, or one number with a decimal comma.
AMBIGUOUS = re.compile(r"\s*[+\u2212-]?\d+(,\d+([eEdD][+-]?\d+)?)?\s*")
#: The marks that separate cells wherever they stand, in order of precedence.
CERTAIN_MARKS = ";\t|"

_NUMERAL = re.compile(r"(?<![\w.])\d")
_WORD = re.compile(r"[^\W\d_]{3,}")
_QUOTED = re.compile(r'"[^"]*"')
_SPACED = re.compile(r"[^,\s]\s+[^,\s]")
#: A comma that cannot be a decimal one.
_PARTING_COMMA = re.compile(r",\s|\s,|,[-+]|,\S*,|\.\d*,|,\d*\.|[^\d\s],")
#: In such a line a last semicolon ends a row of MATLAB's.
_OTHERWISE_PARTED = re.compile(r"[\d.] +[-\d]|\d\.\d*,")
_MATLAB_OPENING = re.compile(r"^\s*(\w+\s*=\s*)?\[(?![^\]]*[^\W\deE])")
_MATLAB_CLOSING = re.compile(r"\]\s*;?\s*$")


def separator_of(lines: Sequence[str]) -> str | None:
    """The lines' separator: "" for one column, and None if a comma could part cells or mark decimals."""
    rows = _rows_of_numbers(lines)
    marks = [_certain_mark(row) for row in rows]
    # Of equally frequent marks the later one wins, as titles come first.
    usual = Counter(reversed(marks)).most_common(1)
    if usual and usual[0][0]:
        return usual[0][0]

    rows = [row for row, mark in zip(rows, marks, strict=True) if not mark]
    if any(map(_SPACED.search, rows)) and not any(map(_PARTING_COMMA.search, rows)):
        return " "
    if not any("," in row for row in rows):
        return ""
    plain = [row for row in rows if re.match(r"\s*[-+\u2212.\d]", row)]
    if not plain or len(plain) < len(rows) - 1 or not all(map(AMBIGUOUS.fullmatch, plain)):
        return ","
    if any("," not in row or re.search(r",0\d", row) for row in plain):
        return ""  # no integer begins with a zero
    above = lines[-len(plain) - 1].strip() if len(lines) > len(plain) else ""
    has_two_headings = re.fullmatch(r"[^,\d][^,]*,[^,]+|,[^,]+", above)
    return "," if has_two_headings else None


def _rows_of_numbers(lines: Sequence[str]) -> list[str]:
    """The lines that tell the separator. Titles and headings say nothing about it."""
    rows = [_QUOTED.sub("0.0", line) for line in lines if _NUMERAL.search(line)]
    bare = [row for row in rows if not _WORD.search(row)]
    labelled = [row for row in rows if 0 < len(_WORD.findall(row)) < len(_NUMERAL.findall(row))]
    if bare and 2 * len(bare) >= len(labelled):
        return bare
    return labelled or rows[-1:]


def _certain_mark(row: str) -> str:
    if _OTHERWISE_PARTED.search(row):
        row = row.rstrip("; \t")
    return next((mark for mark in CERTAIN_MARKS if mark in row), "")


def split_cells(line: str, separator: str) -> list[str]:
    """A line's cells, without their quotes."""
    line = _MATLAB_OPENING.sub("", line)
    if line.count("]") > line.count("["):
        line = _MATLAB_CLOSING.sub("", line)
    if separator == " ":
        # Julia writes a complex number with spaces, as in 1.0 + 0.0im.
        line = re.sub(r"(?<=\d) ([-+]) (?=[\d.eE+-]+(im|[ij])\b)", r"\1", line)
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^\s;]+', line)]
    if separator != ";":
        line = line.rstrip("; ")
    cells = next(csv.reader([line], delimiter=separator or "\x1f", skipinitialspace=True), [])
    return [_without_apostrophes(cell.strip()) for cell in cells]


def _without_apostrophes(cell: str) -> str:
    """A cell without the apostrophes that quote it or mark it as text. Primes at its end stay, as in Z''."""
    return cell.strip("'") if cell.startswith("'") else cell
