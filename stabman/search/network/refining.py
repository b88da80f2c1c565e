"""From a stabilizing gain of a network to one within a given share of the local optimum.

A quasi-Newton descent on one fixed block of probes comes near quickly, and would then fit their noise. So
natural-gradient steps on fresh probes go on from there.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

from ...caching import lazy
from ...checks import Array
from ...costs.network.adjoint import Marching
from ...costs.network.fresh import FreshCost
from ...costs.network.sampled import Sampler
from ...costs.problem import GainProblem
from ...errors import StabilizationError
from ...geometry.sets import GainSet
from ...optimizers.base import Monitor, Optimizer
from ...optimizers.box import Box
from ...optimizers.limits import Limits
from ...optimizers.result import Iteration, Status
from ...optimizers.smooth.sampled_gradient import SampledGradient
from ...optimizers.sqp.optimizer import SQP, under
from ..candidate import Candidate
from ..supervisor import Supervisor, first_of
from .descent import OneBlock, local_optimizer

#: The descent on the fixed block ends at this excess, or after so many iterations.
NEAR = 5e-4
MOST_ITERATIONS = 200
#: After each so many iterations, other probes must confirm that the descent still lowers the cost.
CONFIRMED_EVERY = 5
#: The share of the accuracy that a march leaves out of the cost.
TAIL = 0.1
#: Fresh probes may cost this many times as much as the fixed ones, before their gain is given up.
CEILING = 10


class _HeldOut:
    """A monitor that ends a descent once it only fits its own probes, and raises the cost on others."""

    def __init__(self, cost: OneBlock, fresh: Iterator[int]) -> None:
        self._cost = cost
        self._fresh = fresh
        self._value = math.inf

    @lazy
    def _number(self) -> int:
        """That of the other block. A short descent never needs one."""
        return next(self._fresh)

    def __call__(self, record: Iteration) -> Status | None:
        if record.iteration == 0 or record.iteration % CONFIRMED_EVERY:
            return None
        before = self._value
        self._value = self._cost.value_on(self._number, record.point)
        return Status.CONVERGED if before < self._value else None


class Refinement:
    """`optimizer` is the user's, for the fixed block."""

    def __init__(
        self,
        sampler: Sampler,
        marching: Marching,
        accuracy: float,
        box: Box | None,
        optimizer: Optimizer | None,
    ) -> None:
        self.sampler = sampler
        #: How the latest gain was best marched.
        self.marching = marching._replace(tail=TAIL * min(accuracy, NEAR))
        #: The numbers of the blocks that have not been used.
        self.fresh = itertools.count(1)
        #: The latest result, which survives Ctrl-C.
        self.candidate: Candidate | None = None
        self._accuracy = accuracy
        self._box = box
        self._optimizer = optimizer

    def run(self, start: Candidate, K: Array, supervisor: Supervisor, until: Monitor | None) -> None:
        """Both descents, from a stabilizing gain."""
        self.candidate = candidate = self._on_fixed_probes(start, K, supervisor, until)
        if candidate.stopped or candidate.status is Status.TARGET_REACHED or not K.size:
            return
        marching = self.marching._replace(ceiling=CEILING * self.marching.ceiling)
        cost = FreshCost(self.sampler, marching, self.fresh, supervisor.deadline)
        problem = GainProblem(GainSet(self.sampler.cost.geometry.mask.rows), cost, smooth=True)
        self.candidate = supervisor.run(
            candidate, SampledGradient(self._accuracy, self._box), problem, candidate.gain, until
        )

    def _on_fixed_probes(
        self, start: Candidate, K: Array, supervisor: Supervisor, until: Monitor | None
    ) -> Candidate:
        cost = OneBlock(self.sampler, self.marching)
        if not cost.is_finite(K):
            raise StabilizationError("the loop decays too slowly to be sampled; weight its slow modes more")
        optimizer = self._optimizer or local_optimizer(self._box, NEAR, MOST_ITERATIONS)
        if isinstance(optimizer, SQP):
            optimizer = under(optimizer, Limits(self._box))

        def is_near(record: Iteration) -> Status | None:
            if record.stationarity is not None and record.stationarity**2 <= 2 * NEAR:
                return Status.CONVERGED
            return None

        watch = first_of(until, is_near, _HeldOut(cost, self.fresh))
        candidate = supervisor.run(start, optimizer, cost.problem, K, watch)
        self.marching = cost.marching
        cost.release()
        return replace(candidate, memory=None)
