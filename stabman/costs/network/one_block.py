"""A network's cost on one fixed block of probes, which an ordinary optimizer can descend."""

import math

from ...caching import RecentCache
from ...checks import Array
from ...geometry.network.gains import NetworkSet
from ..evaluation import OUTSIDE, Evaluation
from ..problem import GainProblem
from .adjoint import Marching
from .sampled import SampledQuadratic, Sampler

#: A trial is given up once its cost is this many times the least so far.
CEILING = 1.5
#: Or once it has taken this many times the steps of that gain, and the second number more.
MORE_STEPS = 4
SPARE_STEPS = 40


class OneBlock:
    """The cost on block 0. It learns from each gain how to march the next, and when to give that up."""

    def __init__(self, sampler: Sampler, marching: Marching, shift: float = 0.0) -> None:
        self.sampler = sampler
        self.marching = marching
        self.gains = NetworkSet(sampler.cost.geometry, sampler.entropy, range(1), shift=shift, kept=1)
        #: That of the modes which the probes left, under the best gain so far.
        self.growth = math.nan
        self._least = math.inf
        self._recent = RecentCache[Evaluation](2)

    @property
    def problem(self) -> GainProblem:
        """For the optimizers."""
        return GainProblem(self.gains, self, smooth=True)

    def release(self) -> None:
        """Let go of all that is large. A problem refers to itself, and so would keep that for a while."""
        self._recent.clear()
        self.gains.release()

    def __call__(self, K: Array) -> Evaluation:
        return self._recent.get(K.tobytes(), lambda: self._evaluate(K))

    def is_finite(self, K: Array) -> bool:
        """Whether the probes die away under a gain."""
        return self(K).value < math.inf

    def value_on(self, number: int, K: Array) -> float:
        """The cost on another block."""
        loop = self.gains.loop(K)
        marching = self.marching._replace(ceiling=math.inf)
        (block,) = self.sampler.blocks(loop, marching, [number], with_gradient=False)
        return math.inf if block is None else SampledQuadratic(self.sampler.cost, loop, [block]).value

    def _evaluate(self, K: Array) -> Evaluation:
        loop = self.gains.loop(K)
        (block,) = self.sampler.blocks(loop, self.marching, [0], leader=0)
        if block is None:
            return OUTSIDE
        evaluation = SampledQuadratic(self.sampler.cost, loop, [block])
        evaluation.resolution = self.marching.tail
        if evaluation.value < self._least:
            self._least = evaluation.value
            self.growth = block.growth
            self.marching = self.marching._replace(
                level=block.level,
                ceiling=CEILING * block.values.sum(),
                most_steps=MORE_STEPS * block.steps + SPARE_STEPS,
            )
        return evaluation
