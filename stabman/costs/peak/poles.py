"""The worst of some functions of the closed loop's poles, as pieces."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...geometry.subspace import Subspace
from ...linalg import compiled
from ...linalg.domain import Domain
from ...linalg.spectrum import eigenvalues_of, pole_sides
from ...systems.loop import Loop
from ..evaluation import OUTSIDE, Evaluation, Pieces

#: From poles to each function's values, and to factors c such that a pole's move d changes it by ``Re(c d)``.
Edges = Callable[[Array], tuple[Array, Array]]
#: How many poles are pieces, for each function.
WATCHED = 6
#: The fraction of a complex pair's squared distance from the real axis that one step may use up.
APPROACH = 0.9


def growth_edges(domain: Domain) -> Edges:
    """The real part, or the modulus less one."""
    return lambda poles: (domain.growth(poles)[None], domain.outward(poles).conj()[None])


class _Mark(NamedTuple):
    edge: int
    pole: complex
    guards: bool


class WorstPole(Evaluation):
    """The largest value of the edges, over the eigenvalues of ``F - B V C`` at V = 0.

    Where a complex pair meets the real axis it splits, and one half then runs outward like a square root. So
    each pair has a second piece, which is smooth there and stops a step short of that point.
    """

    never_negative = False

    def __init__(self, F: Array, B: Array, C: Array, poles: Array, edges: Edges) -> None:
        self._system = (F, B, C)
        self._edges = edges
        self.value = float(edges(poles)[0].max())

    @lazy
    def _slopes(self) -> tuple[Array, Array, Array, Array, Array]:
        poles, left, right = pole_sides(*self._system)
        return poles, left, right, *self._edges(poles)

    @lazy
    def gradient(self) -> Array:
        own = self.pieces()
        return own.gradients[own.values.argmax()]

    def pieces(self, marks: Sequence[object] = ()) -> Pieces:
        poles, _, _, values, _ = self._slopes
        old = [
            (edge, int(abs(poles - pole).argmin()), guards)
            for edge, pole, guards in cast(Sequence[_Mark], marks)
        ]
        top = [(edge, k) for edge, row in enumerate(np.argsort(-values)[:, :WATCHED].tolist()) for k in row]
        return self._pieces(
            old + [(*at, False) for at in top] + [(*at, True) for at in top if poles[at[1]].imag]
        )

    def cuts(self, V: Array, level: float, trial: Evaluation | None = None) -> Pieces | None:
        _, left, right, values, factors = self._slopes
        if values.shape[1] <= WATCHED:
            return None
        edges, high = np.nonzero(values + (factors * (left @ V * right).sum(axis=1)).real > level)
        if len(high):
            return self._pieces([(*at, False) for at in zip(edges.tolist(), high.tolist(), strict=True)])
        return None

    def _pieces(self, choices: list[tuple[int, int, bool]]) -> Pieces:
        poles, left, right, values, factors = self._slopes
        edge, k, guards = (np.array(part) for part in zip(*choices, strict=True))
        split = abs(factors[edge, k].real) * (guards & (poles[k].imag > 0))
        gradients = ((factors[edge, k] + 2j * split)[:, None, None] * left[k, :, None] * right[k, None]).real
        marks = list(map(_Mark, edge.tolist(), poles[k].tolist(), guards.tolist()))
        return Pieces(values[edge, k] - APPROACH * split * poles[k].imag, gradients, marks)

    def model_matrix(self, space: Subspace) -> Array:
        """The squared moves of the poles, each against its size."""
        poles, left, right, _, factors = self._slopes
        sizes = abs(poles) + np.median(abs(poles)) + 1e-100
        moves = (
            space.stacked(left[:, :, None] * right[:, None]) * np.sqrt(abs(factors).max() / sizes)[:, None]
        )
        return (moves.conj().T @ moves).real / len(poles)


def loop_growth(loop: Loop) -> Evaluation:
    """Minus the loop's stability margin, whatever its sign."""
    if not loop.defined:
        return OUTSIDE
    form = compiled.schur(loop.F, loop.domain.discrete)
    poles = eigenvalues_of(loop.F) if form is None else form.eigenvalues
    return WorstPole(loop.F, loop.B, loop.C, poles, growth_edges(loop.domain))


class Region(NamedTuple):
    """Where poles may lie, in continuous terms. As `Edges` it is at most 1 exactly inside."""

    min_decay: float
    min_damping: float
    max_frequency: float

    def edges(self, s: Array, knee: float, rate: float) -> tuple[Array, Array]:
        """The three ratios. From `knee` on they rise linearly, so an unstable pole has a value too.

        If nothing else asks for stability, one more edge does, on the scale of `rate`.
        """
        size = abs(s) + 1e-300
        found = []
        outward = s.conj() / size
        for least, measure, slope in (
            (self.min_decay, -s.real, -np.ones(len(s))),
            (self.min_damping, -s.real / size, (s.real / size * outward - 1) / np.maximum(size, 1e-100)),
        ):
            if least:
                safe = np.maximum(measure, least / knee)
                found.append((least / safe * (2 - measure / safe), -least / safe**2 * slope))
        if not found and rate:
            found.append((1 + 1e-3 + s.real / rate, np.ones(len(s)) / rate))
        if self.max_frequency < math.inf or not found:
            found.append((size / self.max_frequency, outward / self.max_frequency))
        return np.array([values for values, _ in found]), np.array([factors for _, factors in found])
