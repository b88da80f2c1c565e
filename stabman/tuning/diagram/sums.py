"""Sums of signals, such as ``"r - 2 * y[0]"``. They are parsed, never evaluated."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple, TypeAlias

import numpy as np

from ...checks import Array
from ...errors import InputError

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_TERM = re.compile(
    rf"""\s*(?P<sign>[+-])?\s*(?:(?P<factor>[+-]?{_NUMBER})\s*(?:\*\s*)?)?(?P<name>[^\W\d]\w*)\s*
    (?:\[\s*(?P<first>-?\d+)?\s*(?:(?P<colon>:)\s*(?P<last>-?\d+)?\s*)?\]\s*)?
    (?:(?P<operator>[*/])\s*(?P<operand>{_NUMBER})\s*)?""",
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
        if self.least_width > width or (isinstance(entries, slice) and not whole[entries]):
            raise InputError(
                f"the signal {self.name!r} has width {width}, and an index of it lies outside that"
            )
        if isinstance(entries, slice):
            return whole[entries]
        return range(whole[entries], whole[entries] + 1)

    @property
    def least_width(self) -> int:
        """The least width of the signal that the index fits."""
        if isinstance(self.entries, slice):
            return max(abs(self.entries.stop or 0), (self.entries.start or 0) + 1, -(self.entries.start or 0))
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
    summands: list[Summand] = []
    position = 0
    plain = text.replace("\u2212", "-")
    while position < len(plain) or not summands:
        found = _TERM.match(plain, position)
        if found is None or (summands and not found["sign"]):
            raise InputError(
                f"{owner}: cannot read {text!r} from {text[position:].strip()!r} on. A sum has names, + "
                f"and -, number factors and indices, as in 'r - 2*y[0]'"
            )
        factor = float(found["factor"] or 1) * (-1 if found["sign"] == "-" else 1)
        operand = float(found["operand"] or 1)
        if found["operator"] != "/":
            factor = factor * operand
        else:
            factor = factor / operand if operand else math.inf
        first, last = (None if found[key] is None else int(found[key]) for key in ("first", "last"))
        if not math.isfinite(factor) or ("[" in found[0] and first is None and not found["colon"]):
            raise InputError(f"{owner}: {text!r} has an empty index, or a factor that is not finite")
        summands.append(Summand(factor, found["name"], slice(first, last) if found["colon"] else first))
        position = found.end()
    return tuple(summands)


def nearest(name: str, names: Iterable[str], kind: str = "signal") -> str:
    """The end of a message about an unknown name."""
    known = [other for other in names if not other.startswith("_")]
    close = [other for other in known if other.lower() == str(name).lower()] or difflib.get_close_matches(
        str(name), known, 1, 0.3
    )
    return (
        f"there is no {kind} {name!r}. {f'Did you mean {close[0]!r}? ' if close else ''}There are: "
        f"{', '.join(known) or 'none'}"
    )


class Layout:
    """The signals of a diagram, stacked in one vector."""

    def __init__(self, widths: Mapping[str, int]) -> None:
        self.widths = dict(widths)
        self.size = sum(widths.values())
        self.starts = dict(zip(widths, accumulate(widths.values(), initial=0), strict=False))

    def place(self, name: str) -> slice:
        """Where a signal lies."""
        return slice(self.starts[name], self.starts[name] + self.widths[name])

    def matrix(self, sums: Sequence[Sum], owner: str) -> Array:
        """The matrix from all signals to the stacked sums."""
        stack = [np.zeros((0, self.size))]
        for summands in sums:
            for each in summands:
                if each.name not in self.widths:
                    raise InputError(f"{owner}: {nearest(each.name, self.widths)}")
            entries = [each.among(self.widths[each.name]) for each in summands]
            if len(set(map(len, entries))) > 1:
                sizes = " and ".join(
                    f"{each.name!r} has width {len(at)}" for each, at in zip(summands, entries, strict=True)
                )
                raise InputError(f"{owner}: the widths in a sum do not match, as {sizes}")
            rows = np.zeros((len(entries[0]), self.size))
            stack.append(rows)
            for each, at in zip(summands, entries, strict=True):
                rows[np.arange(len(at)), self.starts[each.name] + np.array(at)] += each.factor
        return np.vstack(stack)

    def select(self, signals: Signals, owner: str) -> Array:
        """`matrix` of a user's text."""
        return self.matrix(parsed(signals, owner), owner)


class Wiring(NamedTuple):
    """A signal's sums, and the shape of the system that they drive; None if that takes any width."""

    sums: tuple[Sum, ...]
    shape: tuple[int, int] | None


def layout_of(wirings: Mapping[str, Wiring]) -> Layout:
    """The widths that the wiring implies. An external input that nothing decides is as narrow as it can
    be."""
    used = [each for wiring in wirings.values() for summands in wiring.sums for each in summands]
    names = list(dict.fromkeys([*wirings, *(each.name for each in used)]))
    widths = {name: wiring.shape[0] for name, wiring in wirings.items() if wiring.shape}
    while unknown := [name for name in names if name not in widths]:
        if not any([_infer(name, wiring, widths) for name, wiring in wirings.items()]):
            name = min(
                unknown,
                key=lambda name: (
                    name in wirings,
                    not any(each.name == name and each.entries is not None for each in used),
                ),
            )
            widths[name] = max((each.least_width for each in used if each.name == name), default=1)
    layout = Layout({name: widths[name] for name in names})
    for name, (sums, shape) in wirings.items():
        given = len(layout.matrix(sums, f"the signal {name!r}"))
        wanted = shape[1] if shape else widths[name]
        if given != wanted:
            sources = " and ".join(dict.fromkeys(repr(each.name) for summands in sums for each in summands))
            raise InputError(
                f"the signal {name!r} needs an input of width {wanted}, and gets one of width {given} from "
                f"{sources}"
            )
    return layout


def _infer(name: str, wiring: Wiring, widths: dict[str, int]) -> bool:
    """Add the widths that follow from one definition, and say whether there were any."""

    def width(summands: Sum) -> int | None:
        for each in summands:
            if each.name in widths or isinstance(each.entries, int):
                return len(each.among(widths.get(each.name, each.least_width)))
        return None

    before = len(widths)
    known = [width(summands) for summands in wiring.sums]
    total = wiring.shape[1] if wiring.shape else widths.get(name)
    rest = sum(filter(None, known))
    if None not in known:
        widths.setdefault(name, rest)
    elif known.count(None) == 1 and total is not None and total > rest:
        known[known.index(None)] = total - rest
    for summands, size in zip(wiring.sums, known, strict=True):
        widths.update(
            {
                each.name: size
                for each in summands
                if size and each.entries is None and each.name not in widths
            }
        )
    return len(widths) > before
