"""The cost on one block of probes, and its gradient by the adjoint of their ADI iteration."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...linalg.sparse.adi import WINDOW, AdiIteration, Stage, advanced
from ...linalg.sparse.factors import Singular
from ...linalg.sparse.lanes import LANES, LaneMatrix, Precision, add_inner_products, empty_block
from ...linalg.sparse.stability import RUNAWAY, max_steps
from ...parallel import side_tasks
from ...systems.network import NetworkLoop
from ...systems.probes import Draw
from .steps import StepCost, input_curvatures
from .weights import NetworkCost

#: The ADI iteration goes on until the squared residual is below this fraction of a single source's. A cost
#: that has settled says nothing about one unstable node among a million.
ONE_NODE = 0.05
#: Steps after the cost seemed settled enter the gradient if they add more than this multiple of the allowed
#: tail.
UNFORESEEN = 3
#: The maximum bytes of states that are kept for the adjoint. Earlier states are computed again.
MAX_KEPT = 1.1e9
#: With fewer states, a step is too short to hand a part of it to another thread.
HELPED_STATES = 5000


class AdiSettings(NamedTuple):
    """The settings of the ADI iteration on a block of probes."""

    precision: Precision
    #: The level of the first shift.
    level: int
    #: The fraction of the cost that may be left out.
    tail: float
    #: An iteration is given up once its cost passes `ceiling`, or after `max_steps` steps.
    ceiling: float = math.inf
    max_steps: int | None = None


class Wanted(IntEnum):
    """What a block of probes is to give besides its cost."""

    VALUE = 0
    GRADIENT = 1
    #: The gradient, and the entries of the Gramian that the metric needs.
    METRIC = 2
    #: Also the growth, and the curvatures for the Hessian's model. One block of a sample is enough for these.
    MODEL = 3
    RESPONSE = 4


class Block(NamedTuple):
    """What one block of probes gives."""

    #: The cost of each probe.
    values: Array
    #: The level of each step.
    levels: Sequence[int]
    #: The growth of the modes that were left at its end, in the loop without its shift.
    growth: float = math.nan
    gradient: Array | None = None
    #: The entries of ``C Y C'`` that the metric needs, and the weight that goes with each row of the gain.
    moments: Array | None = None
    curvatures: Array | None = None
    #: The derivative of half of the cost in the signs of the probes.
    response: Array | None = None
    #: Whether a slow mode added much to the cost after that had seemed to settle.
    has_late_cost: bool = False


class Spares:
    """A pool of blocks for reuse. The first write to a large new block takes as long as an ADI step."""

    def __init__(self) -> None:
        self._blocks: list[Array] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Spares, ()

    def take(self, rows: int, precision: Precision) -> Array:
        """An uninitialized block, from the pool if it has a suitable one."""
        with suppress(IndexError):  # another thread may take the last one
            while True:
                block = self._blocks.pop()
                if len(block) == rows and block.dtype == precision:
                    return block
        return empty_block(rows, precision)

    def give(self, *blocks: Array) -> None:
        """Put blocks into the pool. The caller must not use them any more."""
        self._blocks += blocks

    def clear(self) -> None:
        """Free the memory of the pooled blocks."""
        self._blocks.clear()


class _Tape:
    """The record of an ADI iteration for its adjoint.

    It keeps the states of as many of the latest steps as fit.
    """

    def __init__(self, first_residual: Callable[[], Array], new_block: Callable[[], Array]) -> None:
        self._new_block = new_block
        self._first_residual = first_residual
        self._stages: list[Stage] = []
        self._states: deque[Array] = deque()

    def spare(self) -> Array:
        """An array for the next state: the oldest one's, once no more states fit."""
        states = self._states
        is_full = len(states) > WINDOW and (len(states) + 1) * states[0].nbytes > MAX_KEPT
        return states.popleft() if is_full else self._new_block()

    def add(self, stage: Stage, V: Array) -> None:
        self._stages.append(stage)
        self._states.append(V)

    def add_without_states(self, stages: list[Stage]) -> None:
        """Record further steps without their states.

        The adjoint begins with them, so it will recompute all states.
        """
        self._stages += stages
        self._states.clear()

    def backward(self) -> Iterator[tuple[Stage, Array]]:
        """Yield each step's stage and states, from the last back.

        States that were dropped are computed again.
        """
        while self._stages:
            if not self._states:
                W = self._first_residual()
                following = self._new_block()
                for stage in self._stages:
                    self._states.append(advanced(stage, W, self.spare(), following)[0])
                    W, following = following, W
                del W, following
            yield self._stages.pop(), self._states.pop()


class LoopCost:
    """A cost under one gain. With `has_helper`, a second thread sums the gradient beside the solves."""

    def __init__(
        self,
        cost: NetworkCost,
        loop: NetworkLoop,
        adi_settings: AdiSettings,
        spares: Spares,
        *,
        has_helper: bool = False,
    ) -> None:
        self._has_helper = has_helper and loop.network.size >= HELPED_STATES
        self._spares = spares
        self._new_block = partial(spares.take, loop.network.size, adi_settings.precision)
        self._cost = cost
        self._loop = loop
        self._adi_settings = adi_settings
        self._network = loop.network
        self._scheme = loop.scheme(adi_settings.precision)
        self._steps = StepCost(cost, loop, adi_settings.precision)

    def block(
        self, entropy: int, draw: Draw, wanted: Wanted, *, tests_stability: bool = True
    ) -> Block | None:
        """The results of one block of probes; None if they do not decay.

        With `tests_stability`, it goes on after the cost has settled, until even one unstable node would
        show.
        """
        signs = self._cost.probes.signs(entropy, draw).astype(self._adi_settings.precision, copy=False)
        first_residual = partial(self._started, self._steps.sources, signs)
        tape = _Tape(first_residual, self._new_block) if wanted >= Wanted.GRADIENT else None
        try:
            adi = AdiIteration(self._scheme, first_residual(), self._adi_settings.level)
            adi_settings = self._adi_settings._replace(ceiling=self._adi_settings.ceiling / draw.weight)
            values = self._forward(adi, tape, adi_settings, tests_stability=tests_stability)
            if values is None:
                return None
            block = Block(values, adi.levels.copy(), has_late_cost=self._has_late_cost)
            if wanted == Wanted.MODEL:
                block = block._replace(growth=self._loop.unshifted(adi.growth()))
        except Singular:
            return None
        if tape is None:
            return block

        del adi
        if wanted == Wanted.RESPONSE:
            response = self._steps.sources.T.times(self._backward(tape, None))
            return block._replace(response=self._cost.probes.rooted(response))
        geometry = self._cost.geometry
        gradient = np.zeros(geometry.mask.count)
        moments = np.zeros(len(geometry.layout.pairs[0])) if wanted >= Wanted.METRIC else None
        self._steps.add_noise_slope(signs, self._backward(tape, (gradient, moments)), gradient)
        return block._replace(
            gradient=geometry.mask.parameters(gradient),
            moments=moments,
            curvatures=self._curvatures(entropy, draw.number) if wanted == Wanted.MODEL else None,
        )

    def _started(self, sources: LaneMatrix, signs: Array) -> Array:
        return self._scheme.started(sources.times(signs))

    def _forward(
        self,
        adi: AdiIteration,
        tape: _Tape | None,
        adi_settings: AdiSettings,
        *,
        tests_stability: bool = True,
    ) -> Array | None:
        """Each probe's cost. The steps that the gradient needs are added to the tape."""
        values = np.zeros(LANES)
        totals = [0.0]
        sizes = adi.sizes
        one_node = ONE_NODE * sizes[0] / max(self._cost.probes.count, 1)
        scratch = self._new_block()
        is_settled = False
        later_stages: list[Stage] = []
        for _ in range(adi_settings.max_steps or max_steps(self._network.size)):
            if tape is None:
                stage, V = adi.step(scratch)
            elif is_settled:
                stage, V = adi.step(scratch)
                later_stages.append(stage)
            else:
                stage, V = adi.step(tape.spare())
                tape.add(stage, V)
            values += stage.weight * self._steps.values(V, self._steps.controls(V))
            totals.append(values.sum())
            if adi.is_stuck or not (totals[-1] <= adi_settings.ceiling and sizes[-1] <= RUNAWAY * sizes[0]):
                return None

            if _tail(totals, sizes) <= adi_settings.tail:
                is_settled = True
                if sizes[-1] <= one_node or not tests_stability:
                    break
        else:
            return None

        self._spares.give(scratch)
        # One slow mode is a small fraction of the residual, and may yet be a large one of the cost.
        added_later = totals[-1] - totals[-1 - len(later_stages)]
        self._has_late_cost = added_later > UNFORESEEN * adi_settings.tail * totals[-1]
        if tape is not None and self._has_late_cost:
            tape.add_without_states(later_stages)
        return values

    def _backward(self, tape: _Tape, sums: tuple[Array, Array | None] | None) -> Array:
        """Add to the gradient and the moments, and return half of the derivative in the first residual."""
        geometry = self._cost.geometry
        steps = self._steps
        on_residual, right, Z = (self._new_block() for _ in range(3))
        on_residual[:] = 0
        # The helper reads one of these while the next step writes the other.
        on_controls, other = (
            empty_block(geometry.mask.shape[0], self._adi_settings.precision) for _ in range(2)
        )

        def add_step(weight: float, V: Array, on_controls: Array) -> None:
            if sums is not None:
                gradient, moments = sums
                measured = steps.measured(V)
                add_inner_products(geometry.mask.positions, on_controls, measured, 2.0, gradient)
                if moments is not None:
                    add_inner_products(geometry.layout.pairs, measured, measured, weight, moments)
            self._spares.give(V)

        with side_tasks(on_thread=self._has_helper) as aside:
            for stage, V in tape.backward():
                steps.back(stage, V, steps.controls(V), on_residual, (right, Z, on_controls))
                aside(partial(add_step, stage.weight, V, on_controls))
                if self._has_helper:
                    on_controls, other = other, on_controls
                if stage.carried:
                    on_residual += Z
                else:
                    on_residual, Z = Z, on_residual
        self._spares.give(right, Z)
        return self._scheme.started(on_residual)

    def _curvatures(self, entropy: int, number: int) -> Array:
        """The diagonal of R, or in discrete time an estimate of the diagonal of ``R + B'PB`` from probes on
        the inputs.
        """
        if not self._network.dt:
            return input_curvatures(self._cost)
        probes = self._cost.geometry.input_probes
        signs = probes.signs(entropy, Draw(number)).astype(self._adi_settings.precision)
        sources = self._steps.lanes(self._loop.scale * probes.sources)
        first_residual = partial(self._started, sources, signs)
        tape = _Tape(first_residual, self._new_block)
        self._forward(
            AdiIteration(self._scheme, first_residual(), 0),
            tape,
            self._adi_settings._replace(ceiling=math.inf),
        )
        return input_curvatures(self._cost, (signs * sources.T.times(self._backward(tape, None))).sum(axis=1))


def _tail(totals: list[float], sizes: list[float]) -> float:
    """Estimate the fraction of the cost that is still to come, if it goes on falling as the residual has."""
    if not sizes[-1]:
        return 0.0
    back = min(max(WINDOW, len(sizes) // 8), len(sizes) - 1)
    kept = sizes[-1] / sizes[-1 - back]
    if kept >= 1:
        return math.inf
    to_come = (totals[-1] - totals[-1 - back]) * kept / (1 - kept)
    # The weights may not have seen what is left, so the residual itself must be small too.
    return max(to_come / (totals[-1] or 1.0), sizes[-1] / sizes[0] / 10)
