"""Starts for a diagram: blocks that suit a random crossover, scaled so that their loops cross over there."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np

from ...checks import Array
from ...costs.peak.loop_metric import spectrum_of
from ...costs.quadratic.feedthrough import finite_h2_structure
from ...design.criteria.h2_norm import H2Norm
from ...design.criteria.hinf_norm import HinfNorm
from ...geometry.design_problem import DesignProblem
from ...geometry.structure import as_structure
from ...linalg.dense import norm, reachable
from ...search.candidate import Guess
from ...search.starts.screening import screened
from ...systems.plant import Plant, replaced
from ...systems.realization import Realization
from ...systems.response import resolvent_solve
from ..blocks.block import Draw
from ..closed_loop.terms import PeakTerm, VarianceTerm
from .problem import Case
from .requirements import Requirements

#: How many frequencies a crossover is drawn from.
CROSSOVERS = 30
#: How many draws compete for one start: for each parameter, and at most.
DRAWS_A_PARAMETER = 6
MOST_DRAWS = 48
#: Where the design functions' starts apply, one start in this many is still drawn for the diagram.
DRAWN_EVERY = 8


def diagram_guesses(given: Array, cost: Requirements) -> Iterator[Guess]:
    """The starts of a diagram. `given` is the row of initial values, with NaN where there is none."""
    variables = cost.tuning_problem.variables
    designs = [_controller_guesses(cost, case) for case in cost.cases]
    for index in itertools.count():
        # Each case has two starts in turn. Every one's sequence goes on, so that the kinds of start vary.
        designed = [next(each, None) for each in designs][index // 2 % len(designs)]
        if designed is not None and index % DRAWN_EVERY != DRAWN_EVERY - 1:
            yield designed._replace(make=partial(_as_parameters, cost, designed))
        else:
            # Every other start keeps the initial values that the user has given.
            kept = given if index % 2 == 0 else np.full((1, variables.size), math.nan)
            yield Guess("cheapest draw", partial(_cheapest_draw, cost, kept))


def _cheapest_draw(cost: Requirements, kept: Array, random: np.random.Generator) -> Array:
    structure = cost.design_problem.structure
    drawer = _GraphBuilder(cost, random)
    count = min(DRAWS_A_PARAMETER * structure.dimension, MOST_DRAWS)
    draws = [np.where(np.isfinite(kept), kept, drawer.draw()) for _ in range(count)]
    return screened(cost, [structure.project(x) for x in draws])


def _as_parameters(cost: Requirements, guess: Guess, random: np.random.Generator) -> Array:
    variables = cost.tuning_problem.variables
    block = variables.slots[0].block
    x = variables.with_values(variables.generic(0), block, block.like(guess.make(random)) or {})
    return cost.design_problem.structure.project(x)


def _controller_guesses(cost: Requirements, case: Case) -> Iterator[Guess]:
    """For a lone block that can be any controller, the starts of `design_hinf` or `design_h2`; else none."""
    variables = cost.tuning_problem.variables
    slot, *others = variables.slots
    if others or slot.block.like(np.zeros(variables.shape)) is None:
        return
    norms = [term for term in case.terms if isinstance(term, PeakTerm | VarianceTerm)]
    term = next((term for term in norms if term.generalized is case.whole and term.view.plant), None)

    whole = case.whole.plant if term is None else cast(Realization, term.view.plant)
    m, p = slot.block.shape
    kept = ~whole.B[:, m:].any(axis=1)  # all but the block's own states
    if not kept.any():
        return
    plant = Plant(
        whole.A[kept][:, kept],
        -whole.B[kept, :m],
        whole.C[:p, kept],
        -whole.D[:p, :m],
        dt=cost.tuning_problem.dt,
    )
    if term is None:
        plant = plant.with_lqg_channels()
    else:
        direct = {"D11": whole.D11, "D12": -whole.D12[:, :m], "D21": whole.D21[:p]}
        plant = replaced(plant, B1=whole.B1[kept], C1=whole.C1[:, kept], **direct)

    structure = as_structure(slot.block.arguments[0].structure, variables.shape)
    if not isinstance(term, VarianceTerm):
        yield from HinfNorm(DesignProblem((plant,), slot.order, structure)).guesses()
        return
    criterion = H2Norm(DesignProblem((plant,), slot.order, finite_h2_structure(structure, plant, slot.order)))
    guesses = criterion.guesses()
    if (optimum := criterion.optimum()) is not None:
        next(guesses)
        yield Guess.fixed("LQG controller", optimum)
    yield from guesses


class _GraphBuilder:
    """The open diagram between the blocks' inputs and outputs, at the frequencies that may be crossovers."""

    def __init__(self, cost: Requirements, random: np.random.Generator) -> None:
        self._variables = cost.tuning_problem.variables
        self._random = random
        self._dt = float(cost.tuning_problem.dt)
        slots = self._variables.slots
        plant = cost.cases[int(random.integers(len(cost.cases)))].whole.plant.natural
        (low, high) = cost.design_problem.rates
        wanted = cost.tuning_problem.rates
        low = min([low / 10, *wanted])
        high = min(max([high, *wanted]), plant.domain.highest_frequency / 2)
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
        at = int(random.integers(CROSSOVERS))
        waiting = []
        closed = []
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
        random = self._random
        variables = self._variables
        block = self._variables.slots[k].block
        values = block.drawn(self._draw(at, np.zeros(block.shape[::-1]) if G is None else G))
        own = self._response(variables.free.project(variables.with_values(x, block, values)), k, at)
        loop = own if G is None else own @ G
        size = norm(abs(loop)) if G is None else float(abs(np.linalg.eigvals(loop)).max())
        if G is None:
            lead = 1.0
        else:
            lead = np.trace(loop * (1 - 0.3j)).imag * random.choice([1, -1], p=[0.85, 0.15])
        return variables.with_values(
            x,
            block,
            block.scaled(
                values, math.copysign(math.exp(0.5 * random.standard_normal()) / (size or 1.0), lead)
            ),
        )
