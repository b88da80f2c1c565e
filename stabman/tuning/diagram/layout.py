"""A diagram's signals stacked in one vector, and the widths that its wiring implies."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...errors import InputError
from .sums import Signals, Sum, Summand, nearest, parsed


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
        return np.vstack([np.zeros((0, self.size)), *(self._rows(summands, owner) for summands in sums)])

    def select(self, signals: Signals, owner: str) -> Array:
        """The matrix from all signals to the sums that a user has written as text."""
        return self.matrix(parsed(signals, owner), owner)

    def _rows(self, summands: Sum, owner: str) -> Array:
        for summand in summands:
            if summand.name not in self.widths:
                raise InputError(f"{owner}: {nearest(summand.name, self.widths)}")
        terms = [(summand, summand.among(self.widths[summand.name])) for summand in summands]
        widths = {len(entries) for _, entries in terms}
        if len(widths) > 1:
            sizes = " and ".join(f"{summand.name!r} has width {len(entries)}" for summand, entries in terms)
            raise InputError(
                f"{owner}: the widths in a sum do not match, as {sizes}; "
                "pick entries with an index, as in 'y[0]'"
            )

        rows = np.zeros((widths.pop(), self.size))
        for summand, entries in terms:
            columns = self.starts[summand.name] + np.array(entries)
            rows[np.arange(len(rows)), columns] += summand.factor
        return rows


class Wiring(NamedTuple):
    """A signal's sums, and the shape of the system that they drive; None if that takes any width."""

    sums: tuple[Sum, ...]
    shape: tuple[int, int] | None

    @property
    def summands(self) -> list[Summand]:
        """The summands of all the sums, in one list."""
        return [summand for summands in self.sums for summand in summands]


def layout_of(wirings: Mapping[str, Wiring]) -> Layout:
    """The layout with the widths that the wiring implies."""
    widths = _widths(wirings)
    layout = Layout(widths)
    for name, wiring in wirings.items():
        given = len(layout.matrix(wiring.sums, f"the signal {name!r}"))
        wanted = wiring.shape[1] if wiring.shape else widths[name]
        if given != wanted:
            sources = " and ".join(dict.fromkeys(repr(summand.name) for summand in wiring.summands))
            raise InputError(
                f"the signal {name!r} needs an input of width {wanted}, and gets one of width {given} from "
                f"{sources}; pick entries with an index, or list more signals"
            )
    return layout


def _widths(wirings: Mapping[str, Wiring]) -> dict[str, int]:
    """Each signal's width. One that nothing decides is as narrow as its indices allow."""
    uses = [summand for wiring in wirings.values() for summand in wiring.summands]
    names = list(dict.fromkeys([*wirings, *(use.name for use in uses)]))
    indexed = {use.name for use in uses if use.entries is not None}
    widths = {name: wiring.shape[0] for name, wiring in wirings.items() if wiring.shape}

    while unknown := [name for name in names if name not in widths]:
        count = len(widths)
        for name, wiring in wirings.items():
            _infer(name, wiring, widths)
        if len(widths) == count:
            # External inputs are chosen first, and of them the indexed ones, as the others may follow.
            chosen = min(unknown, key=lambda name: (name in wirings, name not in indexed))
            widths[chosen] = max((use.min_width for use in uses if use.name == chosen), default=1)
    return {name: widths[name] for name in names}


def _infer(name: str, wiring: Wiring, widths: dict[str, int]) -> None:
    """Add the widths that follow from one definition."""
    sum_widths = [_width_of_sum(summands, widths) for summands in wiring.sums]
    known_part = sum(width for width in sum_widths if width is not None)
    total = wiring.shape[1] if wiring.shape else widths.get(name)
    if None not in sum_widths:
        widths.setdefault(name, known_part)
    elif sum_widths.count(None) == 1 and total is not None and total > known_part:
        sum_widths[sum_widths.index(None)] = total - known_part

    for summands, width in zip(wiring.sums, sum_widths, strict=True):
        for summand in summands:
            if width and summand.entries is None:
                widths.setdefault(summand.name, width)


def _width_of_sum(summands: Sum, widths: Mapping[str, int]) -> int | None:
    for summand in summands:
        if summand.name in widths or isinstance(summand.entries, int):
            return len(summand.among(widths.get(summand.name, summand.min_width)))
    return None
