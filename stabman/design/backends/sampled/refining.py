"""From a stabilizing gain of a network to one within a given share of the local optimum.

A quasi-Newton descent on one fixed block of probes comes near quickly, and would then fit their noise. So
natural-gradient steps on fresh probes go on from there.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ....caching import lazy
from ....checks import Array
from ....costs.network.fresh import FreshCost
from ....costs.network.judging import estimated_cost, failed_test, tested_margin
from ....costs.network.one_block import OneBlock
from ....costs.problem import GainProblem
from ....errors import StabilizationError
from ....geometry.network.gains import block_generator
from ....geometry.sets import GainSet
from ....optimizers.base import Optimizer
from ....optimizers.result import Iteration, Status
from ....optimizers.smooth.bfgs import BFGS
from ....optimizers.smooth.sampled_gradient import SampledGradient
from ....parallel import one_thread
from ....search.candidate import Candidate, Start
from ....search.supervisor import Supervisor, first_of
from ....search.task import LocalSolver
from ....search.verdict import LimitReport, Verdict, bounds_report
from .descent import SampledCost, local_optimizer, within
from .stabilizing import stabilized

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


class RefiningSolver(LocalSolver):
    """It stabilizes a start, descends, and judges the end. The user's optimizer runs on the fixed block."""

    def __init__(self, cost: SampledCost, optimizer: Optimizer | None, alone: bool) -> None:
        self._cost = cost
        self._optimizer = optimizer
        self._target = cost.design_constraints.target * (1 - cost.accuracy)

    def descend(self, start: Start, supervisor: Supervisor, known: Sequence[Candidate]) -> Candidate:
        sampler = self._cost.sampler()
        fresh = itertools.count(1)  # the numbers of the blocks that have not been used
        with one_thread():
            rounds, marching = stabilized(self._cost, sampler, start, supervisor.unwatched())
            K = rounds[-1].point
            del rounds  # on a large network each gain takes much memory
            fixed = OneBlock(sampler, marching._replace(tail=TAIL * min(self._cost.accuracy, NEAR)))
            candidate = self._on_fixed_probes(fixed, fresh, start.candidate(), K, supervisor)
            if not (candidate.stopped or candidate.status is Status.TARGET_REACHED or not K.size):
                try:
                    candidate = self._on_fresh_probes(fixed, fresh, candidate, supervisor)
                except KeyboardInterrupt:
                    candidate = replace(candidate, status=Status.INTERRUPTED)
            return self._judged(fixed, fresh, candidate, supervisor.deadline)

    def _until_target(self, record: Iteration) -> Status | None:
        return Status.TARGET_REACHED if record.cost <= self._target else None

    def _on_fixed_probes(
        self, fixed: OneBlock, fresh: Iterator[int], start: Candidate, K: Array, supervisor: Supervisor
    ) -> Candidate:
        if not fixed.is_finite(K):
            raise StabilizationError("the loop decays too slowly to be sampled; weight its slow modes more")
        if fixed(K).value <= self._target:
            return supervisor.run(start, BFGS(max_iterations=0), fixed.problem, K).ending(
                Status.TARGET_REACHED
            )
        box = self._cost.design_constraints.box
        optimizer = within(self._optimizer or local_optimizer(box, NEAR, MOST_ITERATIONS), box)

        def is_near(record: Iteration) -> Status | None:
            if record.stationarity is not None and record.stationarity**2 <= 2 * NEAR:
                return Status.CONVERGED
            return None

        watch = first_of(self._until_target, is_near, _HeldOut(fixed, fresh))
        candidate = supervisor.run(start, optimizer, fixed.problem, K, watch)
        fixed.release()
        return replace(candidate, memory=None)

    def _on_fresh_probes(
        self, fixed: OneBlock, fresh: Iterator[int], candidate: Candidate, supervisor: Supervisor
    ) -> Candidate:
        marching = fixed.marching._replace(ceiling=CEILING * fixed.marching.ceiling)
        sampled = FreshCost(fixed.sampler, marching, fresh, supervisor.deadline)
        problem = GainProblem(GainSet(self._cost.design_problem.structure), sampled, smooth=True)
        optimizer = SampledGradient(self._cost.accuracy, self._cost.design_constraints.box)
        return supervisor.run(candidate, optimizer, problem, candidate.gain, self._until_target)

    def _judged(self, fixed: OneBlock, fresh: Iterator[int], found: Candidate, deadline: float) -> Candidate:
        """The last iterate that passes the stability test. A mode that no probe excites may be unstable."""
        sampler = fixed.sampler
        sampler.spares.clear()
        geometry = sampler.cost.geometry
        level = fixed.marching.level
        last = len(found.history) - 1
        for k in dict.fromkeys([last, last // 2, last // 4, 0]):
            K = found.history[k].point
            loop = geometry.loop(K)
            decay = loop.decay(block_generator(sampler.entropy, next(fresh)), level)
            if not decay.passed:
                continue
            if (
                estimate := estimated_cost(sampler, loop, fixed.marching, decay.steps, fresh, deadline)
            ) is None:
                continue
            found = found if k == last else found.rewound(k).ending(Status.STABILITY_BOUNDARY)
            passed = decay._replace(states=np.zeros((0, 0)))  # the verdict keeps nothing large
            find_margin = partial(tested_margin, geometry, K, passed, 0.0, level, self._cost.discount)
            verdict = Verdict(estimate.value, find_margin, self._limits(fixed, K), estimate.error, worst=0)
            return replace(found, gain=K, cost=estimate.value, verdict=verdict, memory=None, final=True)
        raise failed_test(decay)

    def _limits(self, fixed: OneBlock, K: Array) -> tuple[LimitReport, ...]:
        """The report on the bounds. Its multipliers are those of one block of probes."""
        if (box := self._cost.design_constraints.box) is None:
            return ()
        evaluation = OneBlock(fixed.sampler, fixed.marching)(K)
        return (bounds_report(box, K, -evaluation.gradient if evaluation.value < math.inf else None),)
