"""The H2 norm of a large sparse system with many inputs and outputs, estimated from random probes."""

import math

import numpy as np
import scipy.sparse

from ...linalg.sparse.adi import AdiIteration, level_of
from ...linalg.sparse.stability import max_steps
from ..network import Network, NetworkLoop, by_rows
from ..network_modes import Exposure, fixed_modes
from ..plant import Plant
from ..probes import Probes, plain_root, walk_through
from ..statespace import StateSpace
from ..weights import LowRank, as_sparse_weight

#: The blocks of probes. With at most 16 times as many inputs the norm is exact.
BLOCKS = 16
#: A block's ADI iteration ends once the squared residual has fallen to this fraction.
LEFT_OUT = 1e-10


def probed_h2_norm(system: StateSpace) -> float:
    """Estimate the H2 norm.

    A mode on the stability boundary that is uncontrollable or unobservable is left out.
    """
    B, C, D = map(by_rows, (system.B, system.C, system.D))
    network = Network.of(Plant(system.A, B, C, E=system.E, dt=system.dt))
    no_gain = scipy.sparse.csr_array(D.shape[::-1])
    walk = walk_through(network, no_gain)
    network.factoring = walk.factoring
    probes = Probes(plain_root(network.B), walk)

    def exposure() -> Exposure:
        return as_sparse_weight("C", LowRank(C), network.size), probes.covariance()

    found = fixed_modes(network, no_gain, exposure)
    loop = NetworkLoop(network.without(found.set_aside, found.ignored), no_gain)
    has_feedthrough = D.count_nonzero() and not system.dt
    if has_feedthrough or found.obstacle or not loop.decay(np.random.default_rng(0)).passed:
        return math.inf
    total = float(D.data @ D.data)
    for draw in probes.sample(BLOCKS, 0):
        adi = AdiIteration(
            loop.scheme(np.float64), probes.sources @ probes.signs(0, draw), level_of(network.rate)
        )
        while adi.sizes[-1] > LEFT_OUT * adi.sizes[0] and len(adi.levels) < max_steps(network.size):
            stage, V = adi.step()
            total += draw.weight * stage.weight * float(np.sum((C @ V) ** 2))
    return math.sqrt(total)
