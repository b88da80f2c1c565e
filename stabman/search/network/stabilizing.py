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
#: The most shifts, the regulator steps at each, and the excess at which those end.
ROUNDS = 60
STEPS_A_ROUND = 2
ROUND_EXCESS = 1e-2
#: The steps of a round that follows a failed shift. Each about doubles the distance to the nearest pole.
PATIENT_STEPS = 8
#: The share of the distance between shift and growth that a round leaves.
APPROACH = 0.3
#: A stride of the shift that succeeds at once is followed by one at least this many times as long.
BOLDER = 1.5
#: The homotopy has stalled if every stride fails, down to this share of the way to go, or of the first way.
CLOSED = 3e-3
CLOSED_FOR_GOOD = 1e-5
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

    homotopy = _Homotopy(_under_first_shift(sampler, K, target, level, supervisor), K, target, random)
    for _ in range(ROUNDS):
        homotopy.improve_gain(box, supervisor)
        if (found := homotopy.lower_shift(supervisor)) is not None:
            return found
    raise homotopy.stalled()


class _Homotopy:
    """A gain, and its cost under a shift for which that is finite. Each round improves both."""

    def __init__(self, cost: OneBlock, K: Array, target: float, random: np.random.Generator) -> None:
        self._cost = cost
        self._K = K
        self._target = target
        self._random = random
        self._first_way = cost.gains.shift - target
        self._least_stride = 0.0
        #: A shift has just failed, so a pole is close to the present one.
        self._is_pole_close = False
        #: A patient round has converged all the same, so that pole cannot be moved far.
        self._is_at_rest = False

    def improve_gain(self, box: Box | None, supervisor: Supervisor) -> None:
        """Some steps of the regulator under the shift."""
        cost = self._cost
        if self._is_pole_close:
            # That pole's share of the cost may be that of a single node.
            one_node = 1 / cost.sampler.cost.probes.count
            optimizer = local_optimizer(box, min(ROUND_EXCESS, one_node), PATIENT_STEPS)
        else:
            optimizer = local_optimizer(box, ROUND_EXCESS, STEPS_A_ROUND)
        start = Candidate(0, "homotopy", self._random)
        candidate = supervisor.unwatched().run(start, optimizer, cost.problem, self._K)
        if candidate.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        self._K = candidate.gain
        self._is_at_rest = self._is_pole_close and candidate.status is not Status.MAX_ITERATIONS
        cost.release()
        logger.info("under the shift %.4g the probes grow at %.4g", cost.gains.shift, cost.growth)

    def lower_shift(self, supervisor: Supervisor) -> Stabilized | None:
        """Go as far as the gain allows, and return that gain if it reaches the target."""
        shift, target = self._cost.gains.shift, self._target
        marching = self._cost.marching._replace(ceiling=math.inf)
        shortest = max(CLOSED * (shift - target), CLOSED_FOR_GOOD * self._first_way)
        lower = self._hoped_shift(shortest)
        _require_time(supervisor)
        if lower == target:
            if self._is_stable_at_target(marching):
                return Stabilized(self._K, marching._replace(most_steps=None))
            lower = (lower + shift) / 2

        # The growth is only an estimate, so a shift that fails is taken halfway back.
        self._is_pole_close = False
        while shift - lower >= shortest:
            cost = OneBlock(self._cost.sampler, marching, lower)
            if cost.is_finite(self._K):
                self._cost = cost
                self._least_stride = (shift - lower) * (1 / BOLDER if self._is_pole_close else BOLDER)
                return None
            _require_time(supervisor)
            self._is_pole_close = True
            lower = (lower + shift) / 2

        again = OneBlock(self._cost.sampler, marching, shift)
        if self._is_at_rest or not again.is_finite(self._K):
            raise self.stalled()
        self._cost = again
        self._is_pole_close = True  # so a patient round comes next, under the same shift
        self._least_stride = 0.0
        return None

    def _hoped_shift(self, shortest: float) -> float:
        """One most of the way to the growth, or the target if that lies well beyond it."""
        shift = self._cost.gains.shift
        way = shift - self._target
        gap = shift - self._cost.growth
        if max(gap, self._least_stride) > (1 + APPROACH) * way:
            return self._target
        stride = max((1 - APPROACH) * gap, self._least_stride, 2 * shortest)
        return shift - min(stride, (1 - APPROACH) * way)

    def _is_stable_at_target(self, marching: Marching) -> bool:
        loop = self._cost.gains.geometry.loop(self._K, self._target)
        return loop.decay(
            self._random, marching.level, precision=marching.precision, steps=marching.most_steps
        ).passed

    def stalled(self) -> StabilizationError:
        """The error that names a state of the mode which is in the way."""
        geometry = self._cost.gains.geometry
        marching = self._cost.marching
        loop = geometry.loop(self._K, self._target)
        decay = loop.decay(np.random.default_rng(0), marching.level, steps=marching.most_steps)
        mode = mode_text(geometry.network.dt, decay._replace(growth=self._cost.gains.shift))
        wanted = f"with a margin of {-self._target:g}" if self._target else "that is stabilizing"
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
    for attempt in range(1, ROUNDS):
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
