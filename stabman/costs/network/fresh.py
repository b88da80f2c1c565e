"""A network's cost on probes that are new at each gain, and as many as an optimizer asks for."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ...caching import RecentCache
from ...checks import Array
from ...geometry.gram import Solver
from ...geometry.network.blocks import RowBlocks
from ...geometry.subspace import Subspace
from ...systems.probes import Draw
from ..evaluation import OUTSIDE, Evaluation, Sample
from .adjoint import AdiSettings, Block, Wanted
from .sampled import Sampler

#: The maximum number of blocks at one gain.
MAX_BLOCKS = 4096


class FreshCost:
    """A function from gains to samples on fresh probes. The iterator `numbers` yields the unused blocks.

    It is meant for gains near an optimum. Their metrics hardly differ, so all their blocks share one.
    """

    def __init__(
        self,
        sampler: Sampler,
        adi_settings: AdiSettings,
        numbers: Iterator[int],
        deadline: float,
        damping: float,
    ) -> None:
        self.sampler = sampler
        self.adi_settings = adi_settings
        self.numbers = numbers
        self.deadline = deadline
        self.damping = damping
        self.moments = np.zeros(len(sampler.cost.geometry.layout.pairs[0]))
        self.curvatures: list[Array] = []
        self.blocks = 0
        self._latest = RecentCache[Evaluation](1)

    def __call__(self, K: Array) -> Evaluation:
        return self._latest.get(K.tobytes(), lambda: self._drawn(K))

    def _drawn(self, K: Array) -> Evaluation:
        sample = FreshSample(self, K)
        return sample if sample.extend(2) else OUTSIDE

    def model(self) -> RowBlocks:
        """The model of the Hessian, from the moments and the curvatures of all blocks so far."""
        layout = self.sampler.cost.geometry.layout
        return RowBlocks(
            layout, self.moments / self.blocks, 2 * np.mean(self.curvatures, axis=0), self.damping
        )


class FreshSample(Sample):
    """The cost at one gain, as the mean over the blocks of probes drawn so far."""

    def __init__(self, cost: FreshCost, K: Array) -> None:
        self._cost = cost
        self._loop = cost.sampler.cost.geometry.loop(K)
        self._direct, self._direct_slope = cost.sampler.cost.direct(self._loop.K)
        self._sums = np.zeros((2, K.size))
        self._total = 0.0
        self.size = 0
        #: How many of the further blocks must test stability.
        self._tested = 0.0

    def extend(self, size: float) -> bool:
        cost = self._cost
        numbers = list(
            itertools.islice(cost.numbers, max(2 * math.ceil(min(size, MAX_BLOCKS) / 2) - self.size, 0))
        )
        if not numbers:
            return True
        draws = list(map(Draw, numbers))
        if self.size:
            blocks = cost.sampler.blocks(
                self._loop, cost.adi_settings, draws, Wanted.GRADIENT, cost.deadline, self._tested
            )
        else:
            blocks = self._first_blocks(draws)
        for block in blocks:
            if block is None:
                return False
            self._add(block)
        self.value = self._direct + self._total / self.size
        self.halves = self._direct_slope + self._sums / [[(self.size + 1) // 2], [self.size // 2]]
        self.gradient = self.halves.mean(axis=0)[None]
        return True

    def _first_blocks(self, draws: list[Draw]) -> Iterator[Block | None]:
        """The first blocks at a gain. They ignore the deadline, as a sample needs a block in each half."""
        cost = self._cost
        # One block is enough to show an unstable node, so the others end when their cost has settled.
        blocks = cost.sampler.blocks(self._loop, cost.adi_settings, draws, Wanted.MODEL, tested=1)
        yield (first := next(blocks))
        if first is not None and first.has_late_cost:
            self._tested = math.inf
            blocks = cost.sampler.blocks(self._loop, cost.adi_settings, draws[1:], Wanted.METRIC)
        yield from blocks

    def _add(self, block: Block) -> None:
        cost = self._cost
        self._sums[self.size % 2] += block.gradient
        self._total += block.values.sum()
        self.size += 1
        if block.moments is not None:
            cost.moments += block.moments
            cost.blocks += 1
        if block.curvatures is not None:
            cost.curvatures.append(block.curvatures)

    def release(self) -> None:
        del self._loop

    def model_solver(self, space: Subspace) -> Solver:
        return self._cost.model().solver(None if space.is_full else space.free)
