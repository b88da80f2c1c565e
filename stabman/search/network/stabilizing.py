"""A first stabilizing gain for a network, by the homotopy on the shift. The probes measure the growth."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ...checks import Array
from ...costs.network.adjoint import Marching
from ...costs.network.sampled import Sampler
from ...costs.network.weights import NetworkCost, SparseWeights
from ...errors import StabilizationError
from ...geometry.network.gains import NetworkGeometry, network_stabilizers
from ...geometry.network.probes import Probes, state_sources
from ...linalg.sparse.march import level_of
from ...linalg.sparse.stability import Decay
from ...optimizers.box import Box
from ...optimizers.result import Status
from ...systems.network import NetworkLoop
from ..candidate import Candidate
from ..pool import logger
from ..supervisor import Supervisor
from .descent import OneBlock, local_optimizer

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
    _require_no_fixed_mode(geometry, K, target, supervisor.deadline)

    shift, cost = _first_shift(sampler, K, target, level, supervisor)
    first_way = shift - target
    # After a failed shift one pole is close, and its share of the cost may be that of a single node.
    one_node = min(ROUND_EXCESS, 1 / sampler.cost.probes.count)
    is_pole_close = False
    least_stride = 0.0
    for _ in range(ROUNDS):
        effort = (one_node, PATIENT_STEPS) if is_pole_close else (ROUND_EXCESS, STEPS_A_ROUND)
        optimizer = local_optimizer(box, *effort)
        start = Candidate(0, "homotopy", random)
        candidate = replace(supervisor.unwatched().run(start, optimizer, cost.problem, K), memory=None)
        if candidate.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        K = candidate.gain
        cost.release()
        logger.info("under the shift %.4g the probes grow at %.4g", shift, cost.growth)
        gap = shift - cost.growth

        # The growth is only an estimate, so a shift that fails is taken halfway back.
        closed = max(CLOSED * (shift - target), CLOSED_FOR_GOOD * first_way)
        stride = max((1 - APPROACH) * gap, least_stride, 2 * closed)
        lower = max(shift - stride, target + APPROACH * (shift - target))
        if max(gap, least_stride) > (1 + APPROACH) * (shift - target):
            lower = target
        marching = cost.marching._replace(ceiling=math.inf)
        # Only a patient round that has come to rest shows that the nearest pole cannot be moved.
        is_at_rest = is_pole_close and candidate.status is not Status.MAX_ITERATIONS
        is_pole_close = False
        while True:
            _require_time(supervisor)
            if lower > target and shift - lower < closed:
                if is_at_rest:
                    raise _stalled(geometry, K, margin, shift, marching)
                lower = shift  # a patient round comes first
                is_at_rest = is_pole_close = True
            cost = OneBlock(sampler, marching, lower)
            if (
                lower == target
                and cost.gains.loop(K)
                .decay(random, marching.level, precision=marching.precision, steps=marching.most_steps)
                .passed
            ):
                return Stabilized(K, marching._replace(most_steps=None))
            if lower > target and cost.is_finite(K):
                break
            is_pole_close = lower > target
            lower = (lower + shift) / 2
        least_stride = (shift - lower) * (1 / BOLDER if is_pole_close else BOLDER)
        shift = lower
    raise _stalled(geometry, K, margin, shift, cost.marching)


def _require_time(supervisor: Supervisor) -> None:
    if supervisor.out_of_time:
        raise StabilizationError("no stabilizing controller was found within max_time; allow more time")


def _first_shift(
    sampler: Sampler, K: Array, target: float, level: int, supervisor: Supervisor
) -> tuple[float, OneBlock]:
    geometry = sampler.cost.geometry
    shift = max(FIRST_SHIFT * geometry.network.rate, -target)
    for attempt in range(1, ROUNDS):
        cost = OneBlock(sampler, Marching(np.float64, level, TAIL, most_steps=FIRST_STEPS * attempt), shift)
        cost.marching = cost.marching._replace(precision=cost.gains.loop(K).precision(level))
        if cost.is_finite(K):
            return shift, cost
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


def _require_no_fixed_mode(geometry: NetworkGeometry, K: Array, target: float, deadline: float) -> None:
    """The states that no free entry reaches, or that none sees, keep their modes under every gain."""
    network = geometry.network
    if network.E.count_nonzero() != np.count_nonzero(network.E.diagonal()):
        return  # the equations are then not those of single states
    rows, columns = geometry.mask.positions
    F = network.A - network.B @ geometry.mask.gain(0 * K) @ network.C
    driven = abs(network.B) @ np.bincount(rows, minlength=network.B.shape[1]) > 0
    measured = np.bincount(columns, minlength=network.C.shape[0]) @ abs(network.C) > 0
    for cause, reached in (
        ("no input of the mask reaches", _reached(F.T, driven)),
        ("no measurement of the mask sees", _reached(F, measured)),
    ):
        states = np.flatnonzero(~reached)
        if not len(states) or network.algebraic[states].all():
            continue
        loop = NetworkLoop(network.part(F, states), scipy.sparse.csr_array((0, 0)), target)
        decay = loop.decay(np.random.default_rng(0), deadline=deadline)
        if not decay.passed and time.monotonic() <= deadline:
            claim = (
                f"no controller gives a margin of {-target:g}" if target else "the plant cannot be stabilized"
            )
            raise StabilizationError(
                f"{claim}: {cause} state {states[decay.state]}, {_mode_text(network.dt, decay)}"
            )


def _reached(links: scipy.sparse.csr_array, sources: Array) -> Array:
    """Which nodes a path leads to from any of the sources."""
    if not sources.any():
        return sources
    graph = scipy.sparse.csr_matrix(abs(links))
    graph.eliminate_zeros()
    hops = scipy.sparse.csgraph.dijkstra(
        graph, indices=np.flatnonzero(sources), unweighted=True, min_only=True
    )
    return np.isfinite(hops)


def _mode_text(dt: float | bool, decay: Decay) -> str:
    if not math.isfinite(decay.growth):
        return "which has an unstable mode"
    size = (
        f"modulus of about {1 + decay.growth:.3g}" if dt else f"real part of the order of {decay.growth:.1g}"
    )
    return f"which has a mode with a {size}"


def _stalled(
    geometry: NetworkGeometry, K: Array, margin: float, shift: float, marching: Marching
) -> StabilizationError:
    decay = geometry.loop(K, -margin).decay(
        np.random.default_rng(0), marching.level, steps=marching.most_steps
    )
    wanted = f"with a margin of {margin:g}" if margin else "that is stabilizing"
    return StabilizationError(
        f"no gain {wanted} was found. The search does not get past state {decay.state}, "
        f"{_mode_text(geometry.network.dt, decay._replace(growth=shift))}. Give the mask more entries "
        "around that state, or loosen the bounds"
    )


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
