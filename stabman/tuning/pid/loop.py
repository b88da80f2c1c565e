"""The loop of `tune_pid`: what it knows of the plant, and the problems that it hands to `tune`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import scipy.linalg

from ...caching import lazy
from ...checks import Array, MatrixLike
from ...systems.algebra import diagonal
from ..blocks.block import Block
from ..blocks.classical import PID
from ..closed_loop.channel import Nominal
from ..diagram.diagram import Diagram
from ..elements.parts import Part
from ..goals.frequency import Gain, IntegratedError
from ..goals.goal import Goal
from ..solve.problem import Case, TuningProblem
from ..solve.worst_case import WorstCaseSearch

#: The default ratio of the derivative time to the filter's time constant.
FILTER = 10

ErrorKind: TypeAlias = Literal["signed", "absolute"]


@dataclass(frozen=True, eq=False)
class PIDLoop:
    """The plants, the controller's shape and mask, and the hard goals."""

    parts: Sequence[Part]
    shape: tuple[int, int]
    mask: MatrixLike | None
    hard: Sequence[Goal]

    @property
    def is_single(self) -> bool:
        """Whether there is one input and one output."""
        return self.shape == (1, 1)

    def error(self, kind: ErrorKind) -> Goal:
        """The error goal: after a load step for one loop, and after a reference step for several."""
        inputs, outputs = ("u", "y") if self.shape[0] == 1 else ("r", "e")
        return IntegratedError(inputs, outputs, kind=kind)

    def diagrams(self, block: Block) -> list[Diagram]:
        """The loop with each plant."""
        return [Diagram(y=(part, "u"), u=(block, "e"), e="r - y") for part in self.parts]

    def problem(self, block: PID, kind: ErrorKind | None, *, draft: bool = False) -> TuningProblem:
        """The smallest error of this kind, if any, under the hard goals."""
        soft = [] if kind is None else [self.error(kind)]
        return TuningProblem(self.diagrams(block), soft, self.hard, draft=draft)

    @lazy
    def _open(self) -> TuningProblem:
        return TuningProblem([Diagram(y=(part, "u")) for part in self.parts], Gain("u", "y"), ())

    @property
    def dt(self) -> float:
        """The sample time."""
        return float(self._open.dt)

    @lazy
    def plants(self) -> list["OpenPlant"]:
        """The nominal plant first, then the others and some corners of the uncertain set."""
        return [OpenPlant(case) for case in self._open.cases(*WorstCaseSearch(self._open).first())]

    @property
    def is_one_plant(self) -> bool:
        """Whether there is no list and no uncertainty."""
        return len(self.plants) == 1


class OpenPlant:
    """One plant's exact response and rates, in rad/s."""

    def __init__(self, case: Case) -> None:
        self._period = float(case.graph.dt) or 1.0
        self._closed = case.whole.closed(np.zeros((1, 1)), thorough=False)
        self._view = Nominal(case.whole, case.terms[0].view.channel)
        self.lag = case.whole.lag * self._period

    def response(self, frequencies: Array) -> Array:
        """The plant's response at each frequency, stacked."""
        return self._view.response(self._closed, frequencies * self._period)

    @lazy
    def grid(self) -> Array:
        """Frequencies that resolve it, from far below its poles to far above them."""
        return self._closed.pole_grid / self._period

    @lazy
    def _modes(self) -> Array:
        return self._closed.domain.as_continuous(self._closed.transfer.poles) / self._period

    @lazy
    def unstable_poles(self) -> int:
        """How many poles lie beyond the stability boundary."""
        return int(np.count_nonzero(self._modes.real > 1e-7 * abs(self._modes).max()))

    @lazy
    def rates(self) -> Array:
        """The sizes of the poles and zeros away from the origin; if there are none, the plant's own speed."""
        loop = self._closed.loop
        plant = self._view.unweighted.natural
        sizes = abs(self._modes)
        if plant.D11.shape[0] == plant.D11.shape[1] and not loop.domain.discrete:
            pencil = np.block([[plant.A, plant.B1], [plant.C1, plant.D11]])
            zeros = abs(scipy.linalg.eigvals(pencil, diagonal(np.eye(len(plant.A)), 0 * plant.D11)))
            sizes = np.append(sizes, zeros[zeros < 1e5 * sizes.max()])  # the others are infinite
        sizes = sizes[sizes > 1e-7 * sizes.max()]
        return sizes if len(sizes) else np.array([plant.speed / self._period])

    @lazy
    def static_gain(self) -> Array | None:
        """The response at frequency zero; None if it has no bound there."""
        nearer, farther = self.response(self.rates.min() * np.array([1e-6, 1e-5]))
        return None if abs(nearer).max() > 2 * abs(farther).max() else nearer.real

    @lazy
    def corner(self) -> float:
        """The lowest frequency at which the response has left its value at zero by half of that."""
        G = self.response(self.grid)
        has_left = np.linalg.norm(G - G[0], axis=(1, 2)) > np.linalg.norm(G[0]) / 2
        return float(self.grid[has_left.argmax()]) if has_left.any() else self.typical_rate

    @property
    def typical_rate(self) -> float:
        """The geometric mean of `rates`."""
        return math.exp(np.log(self.rates).mean())
