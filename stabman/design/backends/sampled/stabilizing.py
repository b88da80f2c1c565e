"""A first stabilizing gain for a network, by the homotopy on the shift. The probes measure the growth."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ....checks import Array
from ....costs.network.adjoint import Marching
from ....costs.network.judging import failed_test, tested_margin
from ....costs.network.one_block import OneBlock
from ....costs.network.sampled import Sampler
from ....costs.network.weights import seeing_every_mode
from ....errors import StabilizationError
from ....linalg.dense import norm
from ....linalg.sparse.march import level_of
from ....optimizers.base import Optimizer
from ....optimizers.box import Box
from ....optimizers.result import Iteration, Status
from ....parallel import one_thread
from ....search.candidate import Candidate, Start
from ....search.pool import logger
from ....search.supervisor import Supervisor, after
from ....search.task import LocalSolver
from ....search.verdict import Verdict
from ....systems.graphs import mode_text
from ....systems.homotopy import ShiftedRegulator, homotopy
from .descent import ROUGH_TAIL, SampledCost, local_optimizer, within

#: The first shift, as a share of the network's rate, and its factor while the loop is not stable under it.
FIRST_SHIFT = 0.3
RAISE = 3
#: The steps within which the probes must die away under that shift, at first.
FIRST_STEPS = 150
#: How often the first shift is raised.
MOST_RAISES = 60
#: The optimizer's steps under each shift, and the excess over the least cost at which they end.
STEPS_A_ROUND = 2
ROUND_EXCESS = 1e-2
#: The steps of a round that follows a failed shift. Each about doubles the distance to the nearest pole.
PATIENT_STEPS = 8


class StabilizingSolver(LocalSolver):
    """It ends at the first gain with the margin. The cost is the abscissa or radius that probes confirm."""

    def __init__(self, cost: SampledCost, optimizer: Optimizer | None, alone: bool) -> None:
        self._cost = cost
        self._optimizer = optimizer

    def descend(self, start: Start, supervisor: Supervisor, known: Sequence[Candidate]) -> Candidate:
        cost = self._cost
        geometry = cost.quadratic.geometry
        margin = cost.design_constraints.margin
        with one_thread():
            history, marching = stabilized(cost, cost.sampler(), start, supervisor, self._optimizer)
            K = history[-1].point
            decay = geometry.loop(K, -margin).decay(start.random, marching.level)
            if not decay.passed:
                raise failed_test(decay)
            confirmed = tested_margin(geometry, K, decay, margin, marching.level)
        boundary = 1.0 if geometry.network.dt else 0.0
        history[-1] = replace(history[-1], cost=-confirmed)
        history = [replace(record, cost=boundary + record.cost) for record in history]
        return replace(
            start.candidate(),
            gain=K,
            cost=history[-1].cost,
            status=Status.CONVERGED,
            history=tuple(history),
            verdict=Verdict(history[-1].cost, partial(float, confirmed), worst=0),
            final=True,
            sufficient=True,
        )


def stabilized(
    cost: SampledCost,
    sampler: Sampler,
    start: Start,
    supervisor: Supervisor,
    optimizer: Optimizer | None = None,
) -> tuple[list[Iteration], Marching]:
    """The rounds that take a start to a gain with the margin, and the settings that suit that gain.

    Each round's cost is an estimate of the growth. A gain that the user has given is tried as it is first.
    """
    box = cost.design_constraints.box
    network = cost.quadratic.geometry.network
    K = start.gain() if box is None else box.clip(start.gain())
    target = -cost.design_constraints.margin
    level = level_of(network.rate)
    is_ready = start.guess.given and cost.admits(K)
    precision = cost.gains.loop(K).precision(level) if is_ready else np.float64
    cost.gains.release()
    if is_ready:
        return [Iteration(0, K, target, None, None, 0.0, 0.0)], Marching(precision, level, ROUGH_TAIL)

    sampler = replace(sampler, cost=seeing_every_mode(sampler.cost))
    first = _under_first_shift(sampler, K, target, level, supervisor)
    regulator = _SampledRegulator(first, K, box, optimizer, supervisor)
    history = [Iteration(0, K, first.growth, None, None, 0.0, 0.0)]
    for has_reached in homotopy(regulator, target, network.rate):
        moved = norm(regulator.gain - history[-1].point)
        seconds = time.monotonic() - supervisor.began
        history.append(Iteration(len(history), regulator.gain, regulator.growth, None, None, moved, seconds))
        is_stopped = supervisor.monitor is not None and supervisor.monitor(history[-1]) is not None
        if has_reached:
            return history, regulator.marching._replace(most_steps=None)
        if is_stopped:
            raise StabilizationError(
                "no stabilizing controller was found before the callback ended the search"
            )
    raise regulator.stalled(target)


class _SampledRegulator(ShiftedRegulator):
    """A network's gain, improved on one block of probes. Their decay gives an estimate of the growth."""

    is_exact = False

    def __init__(
        self, cost: OneBlock, K: Array, box: Box | None, optimizer: Optimizer | None, supervisor: Supervisor
    ) -> None:
        self._cost = cost
        self._box = box
        self._optimizer = None if optimizer is None else within(optimizer, box)
        self._supervisor = supervisor.unwatched()
        self._random = np.random.default_rng(cost.sampler.entropy)
        self.gain = K
        self.shift = cost.gains.shift

    @property
    def marching(self) -> Marching:
        """The settings that have suited the present gain, without a ceiling on the cost."""
        return self._cost.marching._replace(ceiling=math.inf)

    def improve(self, patiently: bool) -> bool:
        cost = self._cost
        # The share of the cost that a close pole has may be that of a single node.
        excess = min(ROUND_EXCESS, 1 / cost.sampler.cost.probes.count) if patiently else ROUND_EXCESS
        steps = PATIENT_STEPS if patiently else STEPS_A_ROUND
        optimizer = self._optimizer or local_optimizer(self._box, excess, steps)
        until = None if self._optimizer is None else after(steps)
        start = Candidate(0, "homotopy", self._random)
        candidate = self._supervisor.run(start, optimizer, cost.problem, self.gain, until)
        if candidate.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        self.gain = candidate.gain
        self.growth = cost.growth
        cost.release()
        logger.info("under the shift %.4g the probes grow at %.4g", self.shift, self.growth)
        return not patiently or candidate.status is Status.MAX_ITERATIONS

    def moves_to(self, shift: float) -> bool:
        _require_time(self._supervisor)
        cost = OneBlock(self._cost.sampler, self.marching, shift)
        if not cost.is_finite(self.gain):
            return False
        self._cost = cost
        self.shift = shift
        return True

    def reaches(self, target: float) -> bool:
        marching = self.marching
        loop = self._cost.gains.geometry.loop(self.gain, target)
        return loop.decay(
            self._random, marching.level, precision=marching.precision, steps=marching.most_steps
        ).passed

    def stalled(self, target: float) -> StabilizationError:
        """The error that names a state of the mode which is in the way."""
        geometry = self._cost.gains.geometry
        marching = self._cost.marching
        loop = geometry.loop(self.gain, target)
        decay = loop.decay(np.random.default_rng(0), marching.level, steps=marching.most_steps)
        mode = mode_text(geometry.network.dt, decay._replace(growth=self._cost.gains.shift))
        wanted = f"with a margin of {-target:g}" if target else "that is stabilizing"
        return StabilizationError(
            f"no gain {wanted} was found. The search does not get past state {decay.state}, {mode}. "
            "Give the mask more entries around that state, or loosen the bounds"
        )


def _require_time(supervisor: Supervisor) -> None:
    if supervisor.out_of_time:
        raise StabilizationError("no stabilizing controller was found within max_time; allow more time")


def _under_first_shift(
    sampler: Sampler, K: Array, target: float, level: int, supervisor: Supervisor
) -> OneBlock:
    geometry = sampler.cost.geometry
    shift = max(FIRST_SHIFT * geometry.network.rate, -target)
    for attempt in range(1, MOST_RAISES):
        cost = OneBlock(
            sampler, Marching(np.float64, level, ROUGH_TAIL, most_steps=FIRST_STEPS * attempt), shift
        )
        cost.marching = cost.marching._replace(precision=cost.gains.loop(K).precision(level))
        if cost.is_finite(K):
            return cost
        _require_time(supervisor)
        shift *= RAISE
        level = max(level, level_of(shift))
    raise StabilizationError("the loop's algebraic equations have no solution under the first gain")
