"""A checked diagram, and the paths through it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ...checks import Array
from ...errors import InputError
from ..blocks.block import Block
from ..elements.parts import Part
from ..elements.uncertain import Uncertain
from .layout import Layout
from .sums import Signals

#: Values of the uncertain parameters, and their ranges.
Scenario: TypeAlias = Mapping[str, float]
Intervals: TypeAlias = dict[str, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class SignalGraph:
    """For each defined signal, its part and the matrix from all signals to that part's input."""

    layout: Layout
    parts: dict[str, Part]
    sources: dict[str, Array]
    dt: float | bool

    @property
    def blocks(self) -> dict[str, Block]:
        """The blocks, by the signals that they define."""
        return {name: part for name, part in self.parts.items() if isinstance(part, Block)}

    def uses(self) -> list[tuple[Block, int]]:
        """Each block's signal and the block, with the number of earlier uses of that block."""
        blocks = list(self.blocks.values())
        return [(block, blocks[:k].count(block)) for k, block in enumerate(blocks)]

    def at(self, values: Scenario) -> "SignalGraph":
        """The diagram with its uncertain parameters at these values."""
        return replace(
            self,
            parts={
                name: part.at(values) if isinstance(part, Uncertain) else part
                for name, part in self.parts.items()
            },
        )


def ranges_of(graphs: Sequence[SignalGraph]) -> Intervals:
    """The uncertain parameters of all the diagrams."""
    ranges: Intervals = {}
    for signal, part in (pair for graph in graphs for pair in graph.parts.items()):
        for name, ends in part.ranges.items() if isinstance(part, Uncertain) else ():
            if ranges.setdefault(name, ends) != ends:
                raise InputError(
                    f"the Uncertain element at {signal!r} has {name} in {ends}, and another has it in "
                    f"{ranges[name]}; one name is one parameter, so give both the same range, or rename one"
                )
    return ranges


def middle_of(ranges: Intervals) -> dict[str, float]:
    """The nominal values."""
    return {name: (low + high) / 2 for name, (low, high) in ranges.items()}


class Route(NamedTuple):
    """A transfer in a diagram, with some signals' entries set to zero.

    `inputs` maps w to disturbances on all signals. `outputs` maps all signals, and below them their
    definitions without the disturbances, to z; `direct` adds w to that.
    """

    inputs: Array
    outputs: Array
    direct: Array
    opened: Array


def path_between(layout: Layout, inputs: Signals, outputs: Signals, open: Signals, owner: str) -> Route:
    """The route of a user's names."""
    w = layout.select(inputs, owner).T
    z = layout.select(outputs, owner)
    return Route(
        w, np.hstack([z, 0 * z]), np.zeros((len(z), w.shape[1])), opened_entries(layout, open, owner)
    )


def path_around(layout: Layout, at: Signals, open: Signals, owner: str, *mixes: tuple[float, float]) -> Route:
    """The stack of ``a S + b T`` at a signal, for each pair (a, b). T is minus the definition."""
    z = layout.select(at, owner)
    outputs = np.vstack([np.hstack([a * z, -b * z]) for a, b in mixes])
    return Route(z.T, outputs, np.zeros((len(outputs), len(z))), opened_entries(layout, open, owner))


def opened_entries(layout: Layout, open: Signals, owner: str) -> Array:
    """Which of all the signals' entries these are."""
    if open:
        return abs(layout.select(open, f"{owner}, in open")).sum(axis=0) > 0
    return np.zeros(layout.size, bool)
