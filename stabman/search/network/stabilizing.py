"""A first stabilizing gain for a network, by the homotopy on the shift. The probes measure the growth."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...checks import Array
from ...costs.network.adjoint import Marching
from ...costs.network.sampled import Sampler
from ...costs.network.weights import NetworkCost, SparseWeights
from ...errors import StabilizationError
from ...geometry.network.gains import NetworkGeometry, network_stabilizers
from ...geometry.network.probes import Probes, state_sources
from ...linalg.sparse.march import level_of
from ...optimizers.box import Box
from ...optimizers.result import Status
from ...systems.homotopy import ShiftedRegulator, homotopy
from ..candidate import Candidate
from ..pool import logger
from ..supervisor import Supervisor
from .descent import OneBlock, local_optimizer
from .fixed_modes import mode_text, require_no_fixed_mode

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
#: The share of a typical weight that every state and input gets, so that each mode is seen.
WEIGHT_FILL = 1e-2
#: The share of the cost that a march leaves out.
TAIL = 1e-3


class Stabilized(NamedTuple):
    """A gain under which the probes die away, and how they are best marched."""

    gain: Array
    marching: Marching


def stabilized(
    sampler: Sampler,
    K: Array,
    box: Box | None,
    supervisor: Supervisor,
    *,
    margin: float = 0.0,
    is_given: bool = False,
) -> Stabilized:
    """Move K until the loop has the margin. A gain that the user has given is tried as it is first."""
    geometry = sampler.cost.geometry
    sampler = replace(sampler, cost=_seeing_every_mode(sampler.cost))
    random = np.random.default_rng(sampler.entropy)
    target = -margin
    level = level_of(geometry.network.rate)
    if is_given:
        loop = geometry.loop(K, target)
        if loop.decay(random, level).passed:
            return Stabilized(K, Marching(loop.precision(level), level, TAIL))
    require_no_fixed_mode(geometry, K, target, supervisor.deadline)

    regulator = _SampledRegulator(_under_first_shift(sampler, K, target, level, supervisor), K, random)
    regulator.box = box
    regulator.supervisor = supervisor
    if any(homotopy(regulator, target, geometry.network.rate)):
        return Stabilized(regulator.gain, regulator.marching._replace(most_steps=None))
    raise regulator.stalled(target)


class _SampledRegulator(ShiftedRegulator):
    """A network's gain, improved on one block of probes. Their decay gives an estimate of the growth."""

    is_exact = False
    box: Box | None
    supervisor: Supervisor

    def __init__(self, cost: OneBlock, K: Array, random: np.random.Generator) -> None:
        self._cost = cost
        self._random = random
        self.gain = K
        self.shift = cost.gains.shift

    @property
    def marching(self) -> Marching:
        """The settings that have suited the present gain, without a ceiling on the cost."""
        return self._cost.marching._replace(ceiling=math.inf)

    def improve(self, patiently: bool) -> bool:
        cost = self._cost
        if patiently:
            # The share of the cost that the nearest pole has may be that of a single node.
            one_node = 1 / cost.sampler.cost.probes.count
            optimizer = local_optimizer(self.box, min(ROUND_EXCESS, one_node), PATIENT_STEPS)
        else:
            optimizer = local_optimizer(self.box, ROUND_EXCESS, STEPS_A_ROUND)
        start = Candidate(0, "homotopy", self._random)
        candidate = self.supervisor.unwatched().run(start, optimizer, cost.problem, self.gain)
        if candidate.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        self.gain = candidate.gain
        self.growth = cost.growth
        cost.release()
        logger.info("under the shift %.4g the probes grow at %.4g", self.shift, self.growth)
        return not patiently or candidate.status is Status.MAX_ITERATIONS

    def moves_to(self, shift: float) -> bool:
        _require_time(self.supervisor)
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
        cost = OneBlock(sampler, Marching(np.float64, level, TAIL, most_steps=FIRST_STEPS * attempt), shift)
        cost.marching = cost.marching._replace(precision=cost.gains.loop(K).precision(level))
        if cost.is_finite(K):
            return cost
        _require_time(supervisor)
        shift *= RAISE
        level = max(level, level_of(shift))
    raise StabilizationError("the loop's algebraic equations have no solution under the first gain")


def _seeing_every_mode(cost: NetworkCost) -> NetworkCost:
    """The cost with every state excited and weighted, so that it is finite only for a stable loop."""
    geometry = cost.geometry
    network = geometry.network
    Q, R, N = cost.weights

    def filled(weight: scipy.sparse.csr_array, where: Array) -> scipy.sparse.csr_array:
        diagonal = weight.diagonal()
        typical = WEIGHT_FILL * np.median(diagonal[diagonal > 0]) if diagonal.any() else 1.0
        return weight + scipy.sparse.diags_array(typical * (where & (diagonal == 0)))

    weights = SparseWeights(
        filled(Q, abs(network.E).sum(axis=0) > 0), filled(R, np.ones(R.shape[0], bool)), N
    )
    sources = state_sources(network, None)
    excites_all = cost.probes is geometry.probes and geometry.probes.count == sources.shape[1]
    return NetworkCost(geometry, weights, cost.probes if excites_all else Probes(sources, geometry.walk))


def neutral_cost(geometry: NetworkGeometry) -> NetworkCost:
    """Unit weights on the states, and on each input one that makes its loop about as fast as the network."""
    network = geometry.network
    n, m = network.B.shape
    masses = np.where(network.algebraic, math.inf, abs(network.E).sum(axis=1))
    strengths = (network.B**2).T @ masses**-2.0 / network.rate**2
    Q = scipy.sparse.diags_array((abs(network.E).sum(axis=0) > 0).astype(float))
    R = scipy.sparse.diags_array(np.where(strengths > 0, strengths, 1.0))
    return NetworkCost(
        geometry, SparseWeights(Q.tocsr(), R.tocsr(), scipy.sparse.csr_array((n, m))), geometry.probes
    )


def _anchor(geometry: NetworkGeometry) -> Array:
    K = np.zeros((1, geometry.mask.dimension))
    return np.array(stabilized(Sampler(neutral_cost(geometry), 0), K, None, Supervisor(0.0, math.inf)).gain)


network_stabilizers.append(_anchor)
