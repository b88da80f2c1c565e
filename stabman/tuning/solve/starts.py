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
from ...linalg.dense import block_places, norm, reachable
from ...search.candidate import Guess
from ...search.starts.screening import screened
from ...systems.plant import Plant, replaced
from ...systems.realization import Realization
from ...systems.response import resolvent_solve, response_at_point, response_at_points
from ..blocks.block import Draw
from ..closed_loop.terms import PeakTerm, VarianceTerm
from .problem import Case
from .requirements import Requirements

#: How many frequencies a crossover is drawn from.
CROSSOVERS = 30
#: How many draws compete for one start: for each parameter, and at most.
DRAWS_A_PARAMETER = 6
MAX_DRAWS = 48
#: Where the design functions' starts apply, a start is still drawn for the diagram at this interval.
DRAWN_EVERY = 8
#: Responses are taken this far (relatively) to the right of the axis, where an undamped mode is finite.
OFF_AXIS = 0.02
#: An outer loop crosses over below the loop inside it, by up to this number of places among the `CROSSOVERS`.
CASCADE_SPREAD = 4
#: The chances that a matrix gain has a random direction, and that a loop has the sign with no phase margin.
RANDOM_DIRECTION = 0.2
OTHER_SIGN = 0.15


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
    blocks = _RandomBlocks(cost, random)
    count = min(DRAWS_A_PARAMETER * structure.dimension, MAX_DRAWS)
    draws = [np.where(np.isfinite(kept), kept, blocks.draw()) for _ in range(count)]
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


class _RandomBlocks:
    """Draws of all blocks, from the open diagram's response at the frequencies that may be crossovers."""

    def __init__(self, cost: Requirements, random: np.random.Generator) -> None:
        self._variables = cost.tuning_problem.variables
        self._random = random
        self._dt = float(cost.tuning_problem.dt)
        period = self._dt or 1.0
        slots = self._variables.slots
        case = cost.cases[int(random.integers(len(cost.cases)))]
        plant = case.whole.plant.natural

        slowest, fastest = cost.design_problem.rates
        wanted = cost.tuning_problem.rates
        low = min([slowest / 10, *wanted])
        high = min(max([fastest, *wanted]), plant.domain.highest_frequency / 2)
        frequencies = np.geomspace(min(low, high / 100), high, CROSSOVERS)
        exponents = frequencies * (OFF_AXIS + 1j)
        self._points = np.exp(exponents) if self._dt else exponents
        self._frequencies = frequencies / period
        _, resonances = spectrum_of(plant.poles + 1e-100, plant.domain)
        self._resonances = [rate / period for rate in resonances]

        # From the blocks' outputs to their inputs, without the ports of their states.
        u = np.r_[*(np.arange(slot.block.shape[0]) + slot.rows.start for slot in slots)]
        y = np.r_[*(np.arange(slot.block.shape[1]) + slot.columns.start for slot in slots)]
        B, C, D = plant.B[:, u], plant.C[y], plant.D[y][:, u]
        # Whether a block is in a loop yet is read from exact zeros, which rounding must not fill.
        connected = abs(C) @ reachable(plant.A != 0) @ abs(B) + abs(D) > 0
        self._open = np.where(connected, response_at_points((plant.A, B, C, D), self._points), 0)
        self._places = block_places([slot.block.shape for slot in slots])
        self._generic = self._variables.generic(0)

    def draw(self) -> Array:
        """Filters come first, then the blocks with a gain, from the inner loops outward."""
        random = self._random
        variables = self._variables
        x = self._generic
        crossover = int(random.integers(CROSSOVERS))
        waiting = []
        drawn = []
        for k in random.permutation(len(variables.slots)).tolist():
            block = variables.slots[k].block
            has_a_gain = any(argument.name in block.gains for argument in block.tuned)
            if has_a_gain:
                waiting.append(k)
            else:
                draw = self._draw(crossover, self._seen(x, k, [], crossover))
                x = variables.with_values(x, block, block.drawn(draw))
                drawn.append(k)

        while waiting:
            # The next block is one that the drawn ones put in a loop, if there is any.
            loops = ((k, self._seen(x, k, drawn, crossover)) for k in waiting)
            k, seen = next(((k, G) for k, G in loops if np.any(G)), (waiting[0], None))
            x = self._scaled(x, k, crossover, seen)
            waiting.remove(k)
            drawn.append(k)
            slower = int(random.integers(CASCADE_SPREAD + 1))
            if seen is not None:
                crossover = max(crossover - slower, 0)
        return x

    def _response(self, x: Array, k: int, crossover: int) -> Array:
        block = self._variables.slots[k].block
        system = block.system(self._variables.values(block, x), self._dt)
        return response_at_point(system, self._points[crossover])

    def _seen(self, x: Array, k: int, drawn: list[int], crossover: int) -> Array:
        """The response at the crossover from block k's output to its input, with `drawn` in place."""
        G = self._open[crossover]
        if drawn:
            C = np.zeros_like(G.T)
            for other in drawn:
                C[self._places[other]] = self._response(x, other, crossover)
            connected = reachable(abs(G) @ abs(C) > 0) @ (G != 0)
            G = np.where(connected, resolvent_solve(G @ C, G, 1.0), 0)
        outputs, inputs = self._places[k]
        return G[inputs, outputs]

    def _draw(self, crossover: int, G: Array) -> Draw:
        if G.size > 1:
            direction = self._like_inverse(G)
        else:
            direction = np.ones((1, 1)) / (abs(G).max() or 1.0)
        return Draw(self._random, self._frequencies[crossover], direction, self._resonances, self._dt)

    def _like_inverse(self, G: Array) -> Array:
        """A real gain that is like the inverse of G, in whatever units its rows and columns are."""
        rows = 1 / (np.linalg.norm(G, axis=1, keepdims=True) + 1e-100)
        columns = 1 / (np.linalg.norm(rows * G, axis=0) + 1e-100)
        even = rows * G * columns
        regularization = 10 ** self._random.uniform(-5, 0) * np.eye(len(G))
        inverse = even.conj().T @ np.linalg.inv(even @ even.conj().T + regularization)
        # The common phase that leaves the most in the real part.
        inverse = (inverse * np.exp(-0.5j * np.angle((inverse**2).sum()))).real
        if not G.any():
            return self._random.standard_normal(inverse.shape)
        if self._random.uniform() < RANDOM_DIRECTION:
            inverse = self._random.standard_normal(inverse.shape)
        return columns[:, None] * inverse * rows.T

    def _scaled(self, x: Array, k: int, crossover: int, G: Array | None) -> Array:
        """One block drawn, at about unit loop gain, and mostly with the sign that has a phase margin."""
        random = self._random
        variables = self._variables
        block = variables.slots[k].block
        values = block.drawn(self._draw(crossover, np.zeros(block.shape[::-1]) if G is None else G))
        own = self._response(variables.free.project(variables.with_values(x, block, values)), k, crossover)
        if G is None:
            size = norm(abs(own))
            sign = 1.0
        else:
            loop = own @ G
            size = float(abs(np.linalg.eigvals(loop)).max())
            # The loop is closed with a plus, so a margin puts it in the upper half-plane.
            lead = np.trace(loop * (1 - 0.3j)).imag
            sign = lead * random.choice([1, -1], p=[1 - OTHER_SIGN, OTHER_SIGN])
        factor = math.exp(0.5 * random.standard_normal()) / (size or 1.0)
        return variables.with_values(x, block, block.scaled(values, math.copysign(factor, sign)))
