"""Labelled rows as a table, for a terminal and for a notebook."""

import html
import textwrap

#: The columns of a printout, which fit a terminal and the manual's pages.
WIDTH = 80
#: A longer label gets a line of its own.
LONGEST_LABEL = 28
Rows = list[tuple[str, str]]


def as_text(title: str, rows: Rows) -> str:
    """The title, and below it each label with its text."""
    short = [len(label) for label, _ in rows if len(label) <= LONGEST_LABEL]
    indent = " " * (max([16, *short]) + 4)
    lines = [title]
    for label, text in rows:
        body = [indent + part for line in text.split("\n") for part in _wrapped(line, WIDTH - len(indent))]
        if len(label) <= LONGEST_LABEL:
            body[0] = f"  {label}".ljust(len(indent)) + body[0].removeprefix(indent)
        else:
            lines += textwrap.wrap(label, WIDTH, initial_indent="  ", subsequent_indent="    ")
        lines += body
    return "\n".join(lines)


def _wrapped(line: str, width: int) -> list[str]:
    """Wrap a line of text. A row of a matrix is not wrapped, as its columns are aligned."""
    if len(line) <= width or line.startswith("["):
        return [line]
    return textwrap.wrap(line, width, break_long_words=False, break_on_hyphens=False)


def as_html(title: str, rows: Rows) -> str:
    """The title and the labelled rows as an HTML table, for a notebook."""
    cell = '<{0} style="text-align: left; white-space: pre-wrap">{1}</{0}>'
    lines = (
        f"<tr>{cell.format('th', html.escape(label))}{cell.format('td', html.escape(text))}</tr>"
        for label, text in rows
    )
    return f"<table><caption>{html.escape(title)}</caption>{''.join(lines)}</table>"
