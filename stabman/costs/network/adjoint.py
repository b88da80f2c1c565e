"""The cost on one block of probes, and its gradient by the adjoint of their march.

With the steps of `linalg.sparse.march`, the cost is the sum of ``weight trace(V' Q_K V)``. From the last step
back, with Wb the derivative in the residual::

    Z = inv(M)' (2 weight Q_K V + T' Wb),      Wb = carried Wb + Z

A change of F counts with ``-Z V'`` in the rows of M that hold F, and with ``Wb V'`` in those of T.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse

from ...caching import lazy
from ...checks import Array
from ...linalg.sparse.factors import Singular
from ...linalg.sparse.lanes import LANES, LaneMatrix, Precision, add_inner_products, empty_block
from ...linalg.sparse.march import WINDOW, March, Stage, advanced
from ...linalg.sparse.stability import RUNAWAY, most_steps
from ...systems.matrices import is_identity
from ...systems.network import NetworkLoop
from .weights import NetworkCost

#: A march goes on until the squared residual is below this share of one source's, however large the network.
#: A cost that has settled says nothing about one bad node among a million.
ONE_NODE = 0.05
#: The steps after the cost seemed settled enter the gradient if they added this many times the tail.
UNFORESEEN = 3
#: The most bytes of states that are kept for the way back. Earlier ones are found again.
MOST_KEPT = 1.1e9


class Marching(NamedTuple):
    """How probes are marched."""

    precision: Precision
    #: The level of the first shift.
    level: int
    #: The share of the cost that may be left out.
    tail: float
    #: A march whose cost passes this, or that takes more steps, is given up.
    ceiling: float = math.inf
    most_steps: int | None = None


class Block(NamedTuple):
    """What one block of probes gives."""

    #: The cost of each probe.
    values: Array
    level: int
    steps: int
    #: The growth of the modes that were left at its end, in the loop without its shift.
    growth: float = math.nan
    gradient: Array | None = None
    #: The entries of ``C Y C'`` that the metric needs, and the weight that goes with each row of the gain.
    moments: Array | None = None
    curvatures: Array | None = None


class Spares:
    """Blocks that are free to be used again. The first use of a large new one takes as long as a step."""

    def __init__(self) -> None:
        self._blocks: list[Array] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Spares, ()

    def take(self, rows: int, precision: Precision) -> Array:
        """A block with any entries."""
        while self._blocks:
            block = self._blocks.pop()
            if len(block) == rows and block.dtype == precision:
                return block
        return empty_block(rows, precision)

    def give(self, *blocks: Array) -> None:
        """Nothing else may use them from now on."""
        self._blocks += blocks

    def clear(self) -> None:
        """Free their memory."""
        self._blocks.clear()


class _Tape:
    """The steps of a march, for the way back. It keeps the states of as many of the latest as fit."""

    def __init__(self, first_residual: Callable[[], Array], new_block: Callable[[], Array]) -> None:
        self._new_block = new_block
        self._first_residual = first_residual
        self._stages: list[Stage] = []
        self._states: deque[Array] = deque()

    def spare(self) -> Array:
        """An array for the next state: the oldest one's, once no more states fit."""
        states = self._states
        is_full = len(states) > WINDOW and (len(states) + 1) * states[0].nbytes > MOST_KEPT
        return states.popleft() if is_full else self._new_block()

    def add(self, stage: Stage, V: Array) -> None:
        self._stages.append(stage)
        self._states.append(V)

    def add_without_states(self, stages: list[Stage]) -> None:
        """Further steps. The way back begins with them, so it will march all steps again."""
        self._stages += stages
        self._states.clear()

    def backward(self) -> Iterator[tuple[Stage, Array]]:
        """The steps from the last back. Those whose states were let go are marched again."""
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
    """A cost under one gain."""

    def __init__(self, cost: NetworkCost, loop: NetworkLoop, marching: Marching, spares: Spares) -> None:
        self._spares = spares
        self._new_block = partial(spares.take, loop.network.size, marching.precision)
        self._cost = cost
        self._loop = loop
        self._marching = marching
        self._network = loop.network
        Q, R, N = cost.weights
        gain = loop.state_gain
        self._cross = R @ gain - N.T
        self._closed_weight = Q + gain.T @ self._cross - N @ gain
        # A symmetric form needs only one triangle.
        self._form = self._lanes(
            scipy.sparse.triu(self._closed_weight) + scipy.sparse.triu(self._closed_weight, 1)
        )
        sources = cost.probes.sources
        if cost.noise is not None:
            sources = sources - self._network.B @ loop.K @ cost.noise
        self._sources = self._lanes(sources)

    def _lanes(self, matrix: scipy.sparse.csr_array) -> LaneMatrix:
        return LaneMatrix(matrix, self._marching.precision)

    def block(
        self,
        random: np.random.Generator,
        *,
        colours: int | None = None,
        with_gradient: bool = False,
        leads: bool = False,
    ) -> Block | None:
        """None if the probes do not die away. One that `leads` also tells the growth and the curvatures."""
        signs = self._cost.probes.signs(random, colours).astype(self._marching.precision, copy=False)
        first_residual = partial(self._sources.times, signs)
        tape = _Tape(first_residual, self._new_block) if with_gradient else None
        try:
            march = March(self._loop.scheme(self._marching.precision), first_residual(), self._marching.level)
            values = self._forward(march, tape, self._marching)
            if values is None:
                return None
            block = Block(values, march.usual_level, len(march.levels))
            if leads:
                block = block._replace(growth=self._loop.unshifted(march.growth()))
        except Singular:
            return None
        if tape is None:
            return block

        del march
        geometry = self._cost.geometry
        gradient = np.zeros(geometry.mask.dimension)
        moments = np.zeros(len(geometry.layout.pairs[0]))
        on_residual = self._backward(tape, (gradient, moments))
        if self._cost.noise is not None:
            noise = self._lanes(self._cost.noise).times(signs)
            add_inner_products(geometry.mask.positions, self._B.T.times(on_residual), noise, -1.0, gradient)
        return block._replace(
            gradient=gradient, moments=moments, curvatures=self._curvatures(random) if leads else None
        )

    def _forward(self, march: March, tape: _Tape | None, marching: Marching) -> Array | None:
        """Each probe's cost. The steps that the gradient needs are added to the tape."""
        values = np.zeros(LANES)
        totals = [0.0]
        sizes = march.sizes
        one_node = ONE_NODE * sizes[0] / max(self._cost.probes.count, 1)
        scratch = self._new_block()
        is_settled = False
        later_stages: list[Stage] = []
        for _ in range(marching.most_steps or most_steps(self._network.size)):
            if tape is None:
                stage, V = march.step(scratch)
            elif is_settled:
                stage, V = march.step(scratch)
                later_stages.append(stage)
            else:
                stage, V = march.step(tape.spare())
                tape.add(stage, V)
            values += stage.weight * self._form.forms(V)
            totals.append(values.sum())
            if not (totals[-1] <= marching.ceiling and sizes[-1] <= RUNAWAY * sizes[0]):
                return None

            if _tail(totals, sizes) <= marching.tail:
                is_settled = True
                if sizes[-1] <= one_node:
                    break
        else:
            return None

        self._spares.give(scratch)
        # One slow mode is a small share of the residual, and may yet be a large one of the cost.
        added_later = totals[-1] - totals[-1 - len(later_stages)]
        if tape is not None and added_later > UNFORESEEN * marching.tail * totals[-1]:
            tape.add_without_states(later_stages)
        return values

    def _backward(self, tape: _Tape, sums: tuple[Array, Array] | None) -> Array:
        """Add to the gradient and the moments, and return the derivative in the first residual.

        Inside, Z and Wb have half of their size.
        """
        geometry = self._cost.geometry
        precision = self._marching.precision
        on_residual, right, Z = (self._new_block() for _ in range(3))
        on_residual[:] = 0
        inputs = empty_block(geometry.mask.shape[0], precision)
        outputs = None if self._C is None else empty_block(geometry.mask.shape[1], precision)
        weighted: dict[float, tuple[LaneMatrix, LaneMatrix]] = {}
        for stage, V in tape.backward():
            if stage.weight not in weighted:
                weighted[stage.weight] = (
                    self._lanes(stage.weight * self._closed_weight),
                    self._lanes(stage.weight * self._cross),
                )
            weight, direct = weighted[stage.weight]
            cast(LaneMatrix, stage.T).T.times(on_residual, weight.times(V, out=right), right)
            stage.factors.solve(right, Z, transpose=True)
            if sums is not None:
                gradient, moments = sums
                direct.times(V, out=inputs)
                self._through_solve.times(Z, inputs, inputs)
                if not stage.carried:
                    self._through_step.times(on_residual, inputs, inputs)
                measured = V if self._C is None else self._C.times(V, out=outputs)
                add_inner_products(geometry.mask.positions, inputs, measured, 2.0, gradient)
                add_inner_products(geometry.layout.pairs, measured, measured, stage.weight, moments)
            self._spares.give(V)
            if stage.carried:
                on_residual += Z
            else:
                on_residual, Z = Z, on_residual
        self._spares.give(right, Z)
        on_residual *= 2
        return on_residual

    @lazy
    def _B(self) -> LaneMatrix:
        return self._lanes(self._network.B)

    @lazy
    def _C(self) -> LaneMatrix | None:
        """None for the identity."""
        return None if is_identity(self._network.C) else self._lanes(self._network.C)

    @lazy
    def _through_solve(self) -> LaneMatrix:
        """B', on the rows of M that hold F."""
        network = self._network
        return self._lanes(self._loop.scale * network.B.T * network.algebraic) if network.dt else self._B.T

    @lazy
    def _through_step(self) -> LaneMatrix:
        """Minus B', on the rows of T that hold F."""
        return self._lanes(-self._loop.scale * self._network.B.T * ~self._network.algebraic)

    def _curvatures(self, random: np.random.Generator) -> Array:
        """The diagonal of R; in discrete time that of ``R + B'PB``, by probes on the inputs."""
        curvatures = self._cost.weights.R.diagonal()
        if self._network.dt:
            probes = self._cost.geometry.input_probes
            signs = probes.signs(random).astype(self._marching.precision)
            sources = self._lanes(self._loop.scale * probes.sources)
            tape = _Tape(partial(sources.times, signs), self._new_block)
            march = March(self._loop.scheme(self._marching.precision), sources.times(signs), 0)
            self._forward(march, tape, self._marching._replace(ceiling=math.inf))
            through = (signs * sources.T.times(self._backward(tape, None))).sum(axis=1) / 2
            curvatures = curvatures + np.nan_to_num(through).clip(0)
        typical = curvatures[curvatures > 0].mean() if curvatures.any() else 1.0
        return np.where(curvatures > 0, curvatures, typical)


def _tail(totals: list[float], sizes: list[float]) -> float:
    """About the share of the cost that is still to come, if it goes on falling as the residual has."""
    if not sizes[-1]:
        return 0.0
    back = min(max(WINDOW, len(sizes) // 8), len(sizes) - 1)
    kept = sizes[-1] / sizes[-1 - back]
    if kept >= 1:
        return math.inf
    to_come = (totals[-1] - totals[-1 - back]) * kept / (1 - kept)
    # The weights may not have seen what is left, so the residual itself must be small too.
    return max(to_come / (totals[-1] or 1.0), sizes[-1] / sizes[0] / 10)
