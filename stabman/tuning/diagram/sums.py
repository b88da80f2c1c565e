"""Sums of signals, such as ``"r - 2 * y[0]"``. They are parsed, never evaluated."""

import difflib
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from ...errors import InputError

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_TERM = re.compile(
    rf"""
    \s*(?P<sign>[+-])?\s*
    (?:(?P<factor>[+-]?{_NUMBER})\s*(?:\*\s*)?)?                 # 2 *
    (?P<name>[^\W\d]\w*)\s*                                      # y
    (?P<index>\[\s*(?P<first>-?\d+)?\s*                          # [0
        (?:(?P<colon>:)\s*(?P<last>-?\d+)?\s*)?\]\s*)?           # :2]
    (?:(?P<operator>[*/])\s*(?P<operand>{_NUMBER})\s*)?          # / 3
    """,
    re.VERBOSE,
)
#: A sum, or a list of sums that are stacked.
Signals: TypeAlias = str | Sequence[str]


class Summand(NamedTuple):
    """A factor times a signal, or times some of its entries."""

    factor: float
    name: str
    entries: int | slice | None

    def among(self, width: int) -> range:
        """The entries, if the signal has this width."""
        whole = range(width)
        entries = self.entries
        if entries is None:
            return whole
        is_empty = isinstance(entries, slice) and not whole[entries]
        if self.min_width > width or is_empty:
            raise InputError(
                f"the signal {self.name!r} has width {width}, and an index of it lies outside that; "
                "indices count from 0"
            )
        if isinstance(entries, slice):
            return whole[entries]
        return range(whole[entries], whole[entries] + 1)

    @property
    def min_width(self) -> int:
        """The smallest width of the signal that the index fits. A negative index counts from the end."""
        if isinstance(self.entries, slice):
            start = self.entries.start or 0
            stop = self.entries.stop or 0
            return max(abs(stop), start + 1, -start)
        index = self.entries or 0
        return max(index + 1, -index)


Sum: TypeAlias = tuple[Summand, ...]


def parsed(signals: Signals, owner: str) -> tuple[Sum, ...]:
    """The stacked sums. An error names their `owner`."""
    texts = [signals] if isinstance(signals, str) else signals
    if not isinstance(texts, Sequence) or not texts or not all(isinstance(text, str) for text in texts):
        raise InputError(
            f"{owner}: expected a sum of signals such as 'r - y', or a list of them, not {signals!r}"
        )
    return tuple(_sum(text, owner) for text in texts)


def _sum(text: str, owner: str) -> Sum:
    plain = text.replace("\N{MINUS SIGN}", "-")
    summands: list[Summand] = []
    position = 0
    while position < len(plain) or not summands:
        term = _TERM.match(plain, position)
        if term is None or (summands and not term["sign"]):
            raise InputError(
                f"{owner}: cannot read {text!r} from {text[position:].strip()!r} on. A sum has names, + "
                f"and -, number factors and indices, as in 'r - 2*y[0]'"
            )
        summand = Summand(_factor(term), term["name"], _entries(term))
        index_is_empty = term["index"] and summand.entries is None
        if index_is_empty or not math.isfinite(summand.factor):
            raise InputError(
                f"{owner}: {text!r} has an empty index, or a factor that is not finite; "
                "write a term like '2*y[0]'"
            )
        summands.append(summand)
        position = term.end()
    return tuple(summands)


def _factor(term: re.Match[str]) -> float:
    """The product of a term's sign, and of the numbers before and after its name."""
    factor = float(term["factor"] or 1)
    if term["sign"] == "-":
        factor = -factor
    operand = float(term["operand"] or 1)
    if term["operator"] != "/":
        return factor * operand
    return factor / operand if operand else math.inf


def _entries(term: re.Match[str]) -> int | slice | None:
    first = None if term["first"] is None else int(term["first"])
    last = None if term["last"] is None else int(term["last"])
    return slice(first, last) if term["colon"] else first


def nearest(name: str, names: Iterable[str], kind: str = "signal") -> str:
    """The end of a message about an unknown name."""
    known = [other for other in names if not other.startswith("_")]
    other_case = [other for other in known if other.lower() == str(name).lower()]
    close = other_case or difflib.get_close_matches(str(name), known, n=1, cutoff=0.3)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"there is no {kind} {name!r}. {hint}There are: {', '.join(known) or 'none'}"
