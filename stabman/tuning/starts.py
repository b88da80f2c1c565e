"""Starts for a diagram: blocks that suit a random crossover, scaled so that their loops cross over there."""

import itertools
import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..checks import Array
from ..costs.feedthrough import finite_h2_structure
from ..costs.loop_metric import spectrum_of
from ..design.criterion import RegulatorStarts
from ..design.h2_norm import H2Norm
from ..design.hinf_norm import HinfNorm, SynthesisStarts
from ..geometry.setting import Setting
from ..geometry.structure import as_structure
from ..linalg.dense import norm, reachable
from ..search.draws import screened_guess
from ..systems.plant import Plant, replaced
from ..systems.realization import Realization
from ..systems.response import resolvent_solve
from .block import Draw
from .requirements import Requirements
from .terms import PeakTerm, VarianceTerm

#: How many frequencies a crossover is drawn from.
CROSSOVERS = 30


@dataclass(frozen=True, eq=False)
class DiagramStarts:
    """`given` is the row of initial values, with NaN where there is none."""

    given: Array

    def count(self, cost: Requirements) -> int:
        size = cost.setting.structure.dimension
        return 3 if size <= 3 else 4 if size <= 4 else 8 if len(cost.cases) < 4 else 5

    def optimum(self, cost: Requirements) -> None:
        return None

    def guess(self, cost: Requirements, number: int, random: np.random.Generator) -> Array:
        structure, known = cost.setting.structure, np.isfinite(self.given) & (number % 2 == 0)
        if (x := _designed(cost, number, random)) is not None:
            return structure.project(x)
        drawer = _Drawer(cost, random)
        draws = (drawer.draw() for _ in range(min(6 * structure.dimension, 48)))
        return screened_guess(cost, [structure.project(np.where(known, self.given, x)) for x in draws])


def _designed(cost: Requirements, number: int, random: np.random.Generator) -> Array | None:
    """For a lone block that can be any controller, a start of `design_hinf` or `design_h2`."""
    variables = cost.study.variables
    if (
        len(variables.slots) > 1
        or (block := variables.slots[0].block).like(np.zeros(variables.shape)) is None
    ):
        return None
    if number % 4 == 3 and number > 3:
        return None
    (m, p), order, case = block.shape, variables.slots[0].order, cost.cases[number // 2 % len(cost.cases)]
    term = next(
        (
            term
            for term in case.terms
            if isinstance(term, PeakTerm | VarianceTerm) and term.circuit is case.whole and term.view.plant
        ),
        None,
    )
    whole = case.whole.plant if term is None else cast(Realization, term.view.plant)
    kept = ~whole.B[:, m:].any(axis=1)  # all but the block's own states
    blocks = whole.A[kept][:, kept], -whole.B[kept, :m], whole.C[:p, kept], -whole.D[:p, :m]
    if not kept.any():
        return None
    plant = Plant(*blocks, dt=cost.study.dt)
    if term is None:
        plant = plant.with_lqg_channels()
    else:
        plant = replaced(
            plant,
            B1=whole.B1[kept],
            C1=whole.C1[:, kept],
            D11=whole.D11,
            D12=-whole.D12[:, :m],
            D21=whole.D21[:p],
        )
    structure = as_structure(block.arguments[0].structure, variables.shape)
    if isinstance(term, VarianceTerm):
        criterion = H2Norm(Setting((plant,), order, finite_h2_structure(structure, plant, order)))
        gain = None if number else criterion.optimum()
        gain = RegulatorStarts().guess(criterion, number, random) if gain is None else gain
    else:
        gain = SynthesisStarts().guess(HinfNorm(Setting((plant,), order, structure)), number, random)
    return variables.with_values(variables.generic(0), block, block.like(gain) or {})


class _Drawer:
    """The open diagram between the blocks' inputs and outputs, at the frequencies that may be crossovers."""

    def __init__(self, cost: Requirements, random: np.random.Generator) -> None:
        self._variables, self._random, self._dt = cost.study.variables, random, float(cost.study.dt)
        slots, plant = (
            self._variables.slots,
            cost.cases[int(random.integers(len(cost.cases)))].whole.plant.natural,
        )
        (low, high), wanted = cost.setting.rates, cost.study.rates
        low, high = min([low / 10, *wanted]), min(max([high, *wanted]), plant.domain.highest_frequency / 2)
        frequencies = np.geomspace(min(low, high / 100), high, CROSSOVERS)
        self._points = np.exp(frequencies * (0.02 + 1j)) if self._dt else frequencies * (0.02 + 1j)
        self._frequencies = frequencies / (self._dt or 1.0)
        self._resonances = [
            rate / (self._dt or 1.0) for rate in spectrum_of(plant.poles + 1e-100, plant.domain)[1]
        ]
        u = np.r_[*(np.arange(slot.block.shape[0]) + slot.rows.start for slot in slots)]
        y = np.r_[*(np.arange(slot.block.shape[1]) + slot.columns.start for slot in slots)]
        self._open = np.array(
            [plant.C[y] @ resolvent_solve(plant.A, plant.B[:, u], s) + plant.D[y][:, u] for s in self._points]
        )
        # Whether a block is in a loop yet is read from exact zeros, which rounding must not fill.
        self._open *= (
            abs(plant.C[y]) @ reachable(plant.A != 0) @ abs(plant.B[:, u]) + abs(plant.D[y][:, u]) > 0
        )
        ends = np.cumsum([(0, 0), *(slot.block.shape for slot in slots)], axis=0)
        self._places = [(slice(a[0], b[0]), slice(a[1], b[1])) for a, b in itertools.pairwise(ends)]
        self._generic = self._variables.generic(0)

    def draw(self) -> Array:
        """Filters come first, then the blocks with a gain, from the inner loops outward."""
        random, variables, x = self._random, self._variables, self._generic
        at, waiting, closed = int(random.integers(CROSSOVERS)), [], []
        for k in random.permutation(len(variables.slots)).tolist():
            block = variables.slots[k].block
            if any(each.name in block.gains for each in block.tuned):
                waiting.append(k)
            else:
                x = variables.with_values(x, block, block.drawn(self._draw(at, self._seen(x, k, [], at))))
                closed.append(k)
        while waiting:
            sights = ((k, self._seen(x, k, closed, at)) for k in waiting)
            k, seen = next(((k, G) for k, G in sights if np.any(G)), (waiting[0], None))
            x = self._scaled(x, k, at, seen)
            waiting.remove(k)
            closed.append(k)
            at = max(at - int(random.integers(5)) * (seen is not None), 0)
        return x

    def _response(self, x: Array, k: int, at: int) -> Array:
        block = self._variables.slots[k].block
        A, B, C, D = block.system(self._variables.values(block, x), self._dt)
        return C @ resolvent_solve(A, B, self._points[at]) + D if len(A) else D + 0j

    def _seen(self, x: Array, k: int, closed: list[int], at: int) -> Array:
        """From a block's output to its input, with some others in place."""
        G, (outputs, inputs) = self._open[at], self._places[k]
        if closed:
            C = np.zeros_like(G.T)
            for other in closed:
                C[self._places[other]] = self._response(x, other, at)
            G = resolvent_solve(G @ C, G, 1.0) * (reachable(abs(G) @ abs(C) > 0) @ (G != 0))
        return G[inputs, outputs]

    def _draw(self, at: int, G: Array) -> Draw:
        """With a real gain that is like the inverse of G, in whatever units its rows and columns are."""
        direction = np.ones((1, 1)) / (abs(G).max() or 1.0)
        if G.size > 1:
            rows = 1 / (np.linalg.norm(G, axis=1, keepdims=True) + 1e-100)
            columns = 1 / (np.linalg.norm(rows * G, axis=0) + 1e-100)
            even = rows * G * columns
            inverse = even.conj().T @ np.linalg.inv(
                even @ even.conj().T + 10 ** self._random.uniform(-5, 0) * np.eye(len(G))
            )
            inverse = (inverse * np.exp(-0.5j * np.angle((inverse**2).sum()))).real
            if not G.any() or self._random.uniform() < 0.2:
                inverse = self._random.standard_normal(inverse.shape)
            direction = columns[:, None] * inverse * rows.T if G.any() else inverse
        return Draw(self._random, self._frequencies[at], direction, self._resonances, self._dt)

    def _scaled(self, x: Array, k: int, at: int, G: Array | None) -> Array:
        """One block drawn, at about unit loop gain, and mostly with the sign that has a phase margin."""
        random, variables, block = self._random, self._variables, self._variables.slots[k].block
        values = block.drawn(self._draw(at, np.zeros(block.shape[::-1]) if G is None else G))
        own = self._response(variables.free.project(variables.with_values(x, block, values)), k, at)
        loop = own if G is None else own @ G
        size = norm(abs(loop)) if G is None else float(abs(np.linalg.eigvals(loop)).max())
        lead = 1.0 if G is None else np.trace(loop * (1 - 0.3j)).imag * random.choice([1, -1], p=[0.85, 0.15])
        return variables.with_values(
            x,
            block,
            block.scaled(
                values, math.copysign(math.exp(0.5 * random.standard_normal()) / (size or 1.0), lead)
            ),
        )
