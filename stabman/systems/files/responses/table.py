"""The frequency response in a sheet."""

import cmath
from collections.abc import Sequence
from typing import NamedTuple, cast

from ....errors import InputError
from ..tables.cells import is_missing, is_number, is_word, not_a_number
from ..tables.find import Table, find_tables
from ..tables.separators import split_cells
from ..tables.sheet import Sheet
from .columns import VOCABULARY, Selection, Unclear, measured_of, name_of, select
from .header import heading_texts
from .headings import Heading, parse_heading
from .measured import Measured
from .words import Quantity

#: The maximum number of readings of a table that an error shows.
MAX_EXAMPLES = 4


class NoResponse(InputError):
    """A sheet has no table whose columns are known."""


class _Candidate(NamedTuple):
    """A table, the line and the texts of its headings, and what they were taken to say."""

    table: Table
    line: int
    texts: list[str] | None
    headings: list[Heading]


def response_in(sheet: Sheet, named: list[Heading] | None) -> Measured:
    """The one table that is a response. `named` stands in for its headings."""
    tables = find_tables(sheet)
    if not tables:
        raise NoResponse(
            f"{sheet.name or 'the file'} has no rows of numbers; "
            "export the response with a row for each frequency"
        )
    floors = [0, *(table.lines[-1] for table in tables[:-1])]
    candidates = [_candidate(sheet, table, floor, named) for table, floor in zip(tables, floors, strict=True)]
    if named is not None:
        candidates = _fitting(sheet, candidates, named)

    found: list[tuple[_Candidate, Selection]] = []
    refusals: list[tuple[_Candidate, Unclear]] = []
    for candidate in candidates:
        try:
            found.append((candidate, select(candidate.headings, _complex_columns(sheet, candidate.table))))
        except Unclear as unclear:
            refusals.append((candidate, unclear))
    if not found:
        # The likeliest table has headings that come near, or else the most rows.
        candidate, cause = max(
            reversed(refusals), key=lambda each: (bool(each[1].choices), len(each[0].table.lines))
        )
        raise NoResponse(str(_explained(sheet, candidate, cause)))

    candidate, selection = found[0]
    _require_alone(sheet, candidate, tables, [other.table for other, _ in found[1:]])
    columns = sorted({*selection.frequencies, *(k for response in selection.responses for k in response)})
    lines = _checked_lines(sheet, candidate.table, columns)
    values = sheet.numbers(lines, columns)
    complex_columns = _complex_columns(sheet, candidate.table)
    by_column = {
        k: column if k in complex_columns else column.real
        for k, column in zip(columns, values.T, strict=True)
    }
    try:
        return measured_of(candidate.headings, selection, by_column)
    except Unclear as unclear:
        raise _explained(sheet, candidate, unclear) from None


def _candidate(sheet: Sheet, table: Table, floor: int, named: list[Heading] | None) -> _Candidate:
    line, texts = heading_texts(sheet, table, floor) or (table.lines[0], None)
    if named is None:
        headings = [parse_heading(text) for text in texts or [""] * table.width]
    else:
        headings = named[: table.width]
    titles = [(texts and texts[k]) or f"column {k + 1}" for k in range(len(headings))]
    titles = [
        f"{title} (column {k + 1})" if titles.count(title) > 1 else title for k, title in enumerate(titles)
    ]
    headings = [heading._replace(text=title) for heading, title in zip(headings, titles, strict=True)]
    return _Candidate(table, line, texts, headings)


def _fitting(sheet: Sheet, candidates: list[_Candidate], named: list[Heading]) -> list[_Candidate]:
    """The candidate tables with numbers in the named columns. Tables of exactly that width are preferred."""
    used = [k for k, heading in enumerate(named) if heading.quantity is not Quantity.OTHER]

    def has_numbers(table: Table) -> bool:
        rows = [sheet.rows[line] for line in table.lines]
        return any(all(k < len(cells) and is_number(cells[k]) for k in used) for cells in rows)

    fitting = [each for each in candidates if has_numbers(each.table)]
    if not fitting:
        largest = max((each.table for each in candidates), key=lambda table: len(table.lines))
        cause = f"columns names {len(named)} columns, and the table does not have numbers in them"
        raise NoResponse(str(sheet.error(largest.lines[0], f"{cause}; it has {largest.width}")))
    exact = [each for each in fitting if each.table.width == len(named)]
    return exact if any(len(each.table.lines) > 1 for each in exact) else fitting


def _complex_columns(sheet: Sheet, table: Table) -> list[int]:
    return [k for k, cell in enumerate(sheet.rows[table.lines[0]]) if isinstance(cell, complex)]


def _require_alone(sheet: Sheet, chosen: _Candidate, tables: list[Table], rivals: list[Table]) -> None:
    """Raise if rows of numbers below the chosen table look like its continuation."""
    table = chosen.table
    end = table.lines[-1]
    following = [other for other in tables if other.lines[0] > end and _is_data(sheet, other.lines[0], table)]
    if not following and not rivals:
        return
    other = following[0] if following else rivals[0]
    between = [line for line in sheet.rows if end < line < other.lines[0]]
    header = heading_texts(sheet, other, end)
    has_own_headings = header is not None and len(set(filter(is_word, header[1]))) > 1
    if not has_own_headings and between:
        cause = not_a_number(next(cell for cell in sheet.rows[between[0]] if cell is not None))
        raise sheet.error(
            between[0], f"{cause}, and the numbers go on below; delete this row, or keep one sweep"
        )
    if not has_own_headings or rivals:
        second = (other if not has_own_headings else rivals[0]).lines[0]
        cause = f"a second table begins here, after that from {sheet.unit} {table.lines[0]} on"
        raise sheet.error(second, f"{cause}; keep one of the two tables, or mend this row")


def _is_data(sheet: Sheet, line: int, table: Table) -> bool:
    """Whether a row could be one of the table's, perhaps damaged, and is no footer such as ``Points, 30``."""
    cells = sheet.rows[line]
    first = next(k for k, cell in enumerate(sheet.rows[table.lines[0]]) if cell is not None)
    numbers = sum(map(is_number, cells))
    own_numbers = sum(map(is_number, sheet.rows[table.lines[0]]))
    is_labelled = first < len(cells) and is_word(cells[first])
    return not is_labelled or (len(cells) == table.width and numbers >= own_numbers - 1)


def _checked_lines(sheet: Sheet, table: Table, columns: Sequence[int]) -> list[int]:
    """The table's lines without its footer. Each has finite numbers in these columns."""
    lines = list(table.lines)
    while len(lines) > 1 and not _is_data(sheet, lines[-1], table):
        lines.pop()
    for line in (lines[0] - 1, lines[-1] + 1):
        filled = [cell for cell in sheet.rows.get(line, []) if cell is not None]
        is_a_rule = all(set(str(cell)) <= set("-*#") for cell in filled)
        if all(map(is_missing, filled)) and not is_a_rule:
            raise sheet.error(line, not_a_number(filled[0]))

    typical = lines[len(lines) // 2]
    for line in lines:
        cells = sheet.rows[line]
        for k in columns:
            cell = cells[k] if k < len(cells) else None
            if cell is None:
                raise sheet.error(line, f"column {k + 1} is empty, and other rows have a number there")
            if not is_number(cell):
                raise sheet.error(line, not_a_number(cell))
            if not cmath.isfinite(cast(complex, cell)):
                raise sheet.error(line, f"{cell} is not finite; delete this row")
        if len(cells) != len(sheet.rows[typical]) and _is_shifted(sheet, line, typical):
            raise sheet.error(
                line, f"it has {len(cells)} cells, and other rows have {len(sheet.rows[typical])}"
            )
    return lines


def _is_shifted(sheet: Sheet, line: int, typical: int) -> bool:
    """Whether a line has lost or gained a separator, so that its numbers may be under other headings."""
    if line not in sheet.written:
        return False
    shorter, longer = sorted((sheet.rows[line], sheet.rows[typical]), key=len)
    if not any(map(is_number, longer[len(shorter) :])):
        return False  # one of the two has a remark
    own, usual = (len(split_cells(sheet.written[each], sheet.separator)) for each in (line, typical))
    return own != usual


def _explained(sheet: Sheet, candidate: _Candidate, unclear: Unclear) -> InputError:
    """The error that lists the headings, and shows the keyword to write."""
    width = candidate.table.width
    if width < 3 and not unclear.choices:
        return sheet.error(candidate.table.lines[0], "expected rows with a frequency and two more numbers")
    if candidate.texts is None:
        cause = f"the table has {width} columns, and no heading for each"
    else:
        cause = f"{unclear}. The headings are {', '.join(map(repr, candidate.texts))}"

    examples = []
    for choice in unclear.choices[:MAX_EXAMPLES]:
        names = [name_of(heading) if k in choice else None for k, heading in enumerate(candidate.headings)]
        examples.append(tuple(names))
        if any(candidate.headings[k].scale is None and names[k] == "magnitude" for k in choice):
            examples.append(tuple("dB" if name == "magnitude" else name for name in names))
    if not examples:
        examples.append(("Hz", "dB", "deg", *[None] * (width - 3)))
    keywords = " or ".join(f"columns={example!r}".replace("'", '"') for example in examples)
    return sheet.error(candidate.line, f"{cause}. Name the columns, as in {keywords}: {VOCABULARY}")
