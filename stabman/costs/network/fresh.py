"""A network's cost on probes that are new at each gain, and as many as an optimizer asks for."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ...checks import Array
from ...geometry.gram import Solver
from ...geometry.network.blocks import RowBlocks
from ...geometry.subspace import Subspace
from ..evaluation import OUTSIDE, Evaluation, Sample
from .adjoint import Marching
from .sampled import Sampler

#: The most blocks at one gain.
MOST_BLOCKS = 4096


class FreshCost:
    """`numbers` are those of the blocks that nothing has used yet.

    It is meant for gains near an optimum. Their metrics hardly differ, so all their blocks share one.
    """

    def __init__(self, sampler: Sampler, marching: Marching, numbers: Iterator[int], deadline: float) -> None:
        self.sampler = sampler
        self.marching = marching
        self.numbers = numbers
        self.deadline = deadline
        self.moments = np.zeros(len(sampler.cost.geometry.layout.pairs[0]))
        self.curvatures: list[Array] = []
        self.blocks = 0

    def __call__(self, K: Array) -> Evaluation:
        sample = FreshSample(self, K)
        return sample if sample.extend(2) else OUTSIDE

    def model(self) -> RowBlocks:
        """Of the Hessian."""
        layout = self.sampler.cost.geometry.layout
        return RowBlocks(layout, self.moments / self.blocks, 2 * np.mean(self.curvatures, axis=0))


class FreshSample(Sample):
    """The mean over the blocks so far."""

    def __init__(self, cost: FreshCost, K: Array) -> None:
        self._cost = cost
        self._loop = cost.sampler.cost.geometry.loop(K)
        self._direct, self._direct_slope = cost.sampler.cost.direct(self._loop.K)
        self._sums = np.zeros((2, K.size))
        self._total = 0.0
        self.size = 0

    def extend(self, size: float) -> bool:
        cost = self._cost
        numbers = list(
            itertools.islice(cost.numbers, max(2 * math.ceil(min(size, MOST_BLOCKS) / 2) - self.size, 0))
        )
        if not numbers:
            return True
        leader = None if self.size else numbers[0]
        for block in cost.sampler.blocks(
            self._loop,
            cost.marching,
            numbers,
            deadline=cost.deadline if self.size else math.inf,
            leader=leader,
        ):
            if block is None:
                return False
            assert block.gradient is not None and block.moments is not None
            self._sums[self.size % 2] += block.gradient
            self._total += block.values.sum()
            self.size += 1
            cost.moments += block.moments
            cost.blocks += 1
            if block.curvatures is not None:
                cost.curvatures.append(block.curvatures)
        self.value = self._direct + self._total / self.size
        self.halves = self._direct_slope + self._sums / [[(self.size + 1) // 2], [self.size // 2]]
        self.gradient = self.halves.mean(axis=0)[None]
        return True

    def release(self) -> None:
        del self._loop

    def model_solver(self, space: Subspace) -> Solver:
        return self._cost.model().solver(None if space.is_full else space.free)
