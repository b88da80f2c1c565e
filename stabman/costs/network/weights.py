"""A network's quadratic cost: its weights, and what drives it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...checks import Array, MatrixLike, Sparse
from ...errors import Unsuited
from ...geometry.network.gains import NetworkGeometry
from ...systems.matrices import is_zero
from ...systems.network import by_rows
from ...systems.plant import Plant
from ...systems.probes import Probes, state_sources
from ...systems.weights import as_sparse, as_sparse_weight, product_size, require_sparse_product

#: The share of a typical weight that every state and input gets, so that each mode is seen.
WEIGHT_FILL = 1e-2


class SparseWeights(NamedTuple):
    """The matrices of ``x'Qx + 2 x'Nu + u'Ru``."""

    Q: Sparse
    R: Sparse
    N: Sparse


class Passed(NamedTuple):
    """The blocks through which w reaches z at once, as ``D11 - D12 K D21``."""

    D11: Sparse
    D12: Sparse


@dataclass(frozen=True, eq=False)
class NetworkCost:
    """The expected sum or integral of the weights, from the probes' sources.

    `noise` is D21: with it, the sources also drive the measurements.
    """

    geometry: NetworkGeometry
    weights: SparseWeights
    probes: Probes
    noise: Sparse | None = None
    passed: Passed | None = None

    def direct(self, K: Sparse) -> tuple[float, Array | float]:
        """The part that no state carries, which is known exactly, and its gradient."""
        if self.passed is None:
            return 0.0, 0.0
        D11, D12 = self.passed
        if self.noise is None:
            return float(D11.data @ D11.data), 0.0
        through = D11 - D12 @ K @ self.noise
        gradient = self.geometry.mask.entries("the gradient", -2 * D12.T @ through @ self.noise.T)
        return float(through.data @ through.data), gradient.ravel()


def regulator_cost(
    geometry: NetworkGeometry, Q: MatrixLike, R: MatrixLike, N: MatrixLike | None
) -> NetworkCost:
    """The LQR cost of a user's weights."""
    n, m = geometry.network.B.shape
    Q, R = as_sparse_weight("Q", Q, n), as_sparse_weight("R", R, m)
    cross = scipy.sparse.csr_array((n, m)) if N is None else as_sparse("N", N, n, m)
    if cross.nnz:
        as_sparse_weight(
            "the joint weight [[Q, N], [N', R]]", scipy.sparse.block_array([[Q, cross], [cross.T, R]]), n + m
        )
    return NetworkCost(geometry, SparseWeights(Q, R, cross), geometry.probes)


def squared_h2_cost(geometry: NetworkGeometry, plant: Plant) -> NetworkCost:
    """The square of the H2 norm from w to z."""
    network = geometry.network
    B1, C1, D11, D12, D21 = map(by_rows, (plant.B1, plant.C1, plant.D11, plant.D12, plant.D21))
    require_sparse_product("C1'C1", product_size(C1.T.tocsr(), C1), "each output should read a few states")
    noisy_inputs = abs(geometry.mask.gain(np.ones(geometry.mask.dimension))) @ abs(D21)
    if not network.dt and (D11.count_nonzero() or (abs(D12) @ noisy_inputs).count_nonzero()):
        raise Unsuited(
            "in continuous time a finite H2 norm needs D11 - D12 K D21 = 0. For a network, make D11 "
            "zero, and "
            "pass the sensor noise through a filter, or leave the noisy measurements out of the mask"
        )
    driven = abs(B1) + abs(network.B) @ noisy_inputs
    if driven[network.algebraic].count_nonzero() or not network.is_semi_explicit:
        raise Unsuited(
            "w must drive only the differential equations of a network, as the rows of E tell them"
        )

    weights = SparseWeights(*(scipy.sparse.csr_array(X.T @ Y) for X, Y in ((C1, C1), (D12, D12), (C1, D12))))
    probes = Probes(B1, geometry.walk, driven)
    return NetworkCost(
        geometry, weights, probes, None if is_zero(D21) else D21, Passed(D11, D12) if network.dt else None
    )


def seeing_every_mode(cost: NetworkCost) -> NetworkCost:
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
    strengths = (network.B**2).T @ network.masses**-2.0 / network.rate**2
    Q = scipy.sparse.diags_array((abs(network.E).sum(axis=0) > 0).astype(float))
    R = scipy.sparse.diags_array(np.where(strengths > 0, strengths, 1.0))
    return NetworkCost(
        geometry, SparseWeights(Q.tocsr(), R.tocsr(), scipy.sparse.csr_array((n, m))), geometry.probes
    )
