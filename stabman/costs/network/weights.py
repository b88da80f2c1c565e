"""A network's quadratic cost: its weights, and what drives it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from ...caching import lazy
from ...checks import Array, MatrixLike, Sparse
from ...errors import Unsuited
from ...geometry.network.gains import NetworkGeometry
from ...systems.matrices import is_zero
from ...systems.network import Network, by_rows
from ...systems.network_modes import Exposure
from ...systems.plant import Plant
from ...systems.probes import Probes, plain_root, state_root
from ...systems.weights import (
    SparseWeight,
    WeightSum,
    as_sparse,
    as_sparse_weight,
    product_size,
    require_sparse_product,
)

#: The fraction of a typical weight that every state and input gets, so that each mode is seen.
WEIGHT_FILL = 1e-2
#: While a gain is being stabilized, an input's weight is at most this multiple of the neutral one.
MAX_INPUT_WEIGHT = 1e3


class SparseWeights(NamedTuple):
    """The matrices of ``x'Qx + 2 x'Nu + u'Ru``."""

    Q: SparseWeight
    R: SparseWeight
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

    @lazy
    def rate(self) -> float:
        """The size of a typical pole of a good loop: the network's, or more if the inputs are cheap."""
        network = self.geometry.network
        prices = self.weights.R.diagonal()
        squares = (network.B**2).T @ (self.weights.Q.diagonal() / network.masses**2)
        is_known = (prices > 0) & (squares > 0)
        if network.dt or not is_known.any():
            return network.rate
        return max(network.rate, math.sqrt(np.median(squares[is_known] / prices[is_known])) / 2)

    @property
    def misses_no_mode(self) -> bool:
        """Whether it is plain that the cost sees and excites every mode, so that none can be set aside."""
        Q = self.weights.Q
        dominance = 2 * Q.matrix.diagonal() - abs(Q.matrix).sum(axis=1)
        is_differential = abs(self.geometry.network.E).sum(axis=0) > 0
        sees_all = (dominance[is_differential] > 0).all() and (dominance >= 0).all() and (Q.signs > 0).all()
        return bool(sees_all) and self.geometry.covariance is None and self.probes is self.geometry.probes

    def exposure(self) -> Exposure:
        """The weight on the state and the covariance, which tell the modes that the cost misses."""
        return self.weights.Q, self.probes.covariance()

    def direct(self, K: Sparse) -> tuple[float, Array | float]:
        """The part that no state carries, which is known exactly, and its gradient."""
        if self.passed is None:
            return 0.0, 0.0
        D11, D12 = self.passed
        if self.noise is None:
            return float(D11.data @ D11.data), 0.0
        through = D11 - D12 @ K @ self.noise
        gradient = self.geometry.mask.row("the gradient", -2 * D12.T @ through @ self.noise.T)
        return float(through.data @ through.data), gradient.ravel()


def regulator_cost(
    geometry: NetworkGeometry, Q: MatrixLike, R: MatrixLike, N: MatrixLike | None
) -> NetworkCost:
    """The LQR cost of a user's weights."""
    n, m = geometry.network.B.shape
    weights = as_sparse_weight("Q", Q, n), as_sparse_weight("R", R, m)
    cross = scipy.sparse.csr_array((n, m)) if N is None else as_sparse("N", N, n, m)
    if cross.nnz:
        joint = scipy.sparse.block_array(
            [[weights[0].matrix, cross], [cross.T, weights[1].matrix]], format="csr"
        )
        thin = scipy.sparse.csr_array(scipy.linalg.block_diag(weights[0].thin, weights[1].thin))
        is_added = np.append(weights[0].signs, weights[1].signs) > 0
        as_sparse_weight(
            "the joint weight [[Q, N], [N', R]]", WeightSum(joint, thin[is_added], thin[~is_added]), n + m
        )
    return NetworkCost(geometry, SparseWeights(*weights, cross), geometry.probes)


def squared_h2_cost(geometry: NetworkGeometry, plant: Plant) -> NetworkCost:
    """The square of the H2 norm from w to z."""
    network = geometry.network
    B1, C1, D11, D12, D21 = map(by_rows, (plant.B1, plant.C1, plant.D11, plant.D12, plant.D21))
    B1 = by_rows(scipy.sparse.diags_array(network.row_scale) @ B1)
    require_sparse_product("C1'C1", product_size(C1.T.tocsr(), C1), "each output should read a few states")
    noisy_inputs = geometry.mask.pattern() @ abs(D21)
    if not network.dt and (D11.count_nonzero() or (abs(D12) @ noisy_inputs).count_nonzero()):
        raise Unsuited(
            "in continuous time a finite H2 norm needs D11 - D12 K D21 = 0. For a network, make D11 "
            "zero, and "
            "pass the sensor noise through a filter, or leave the noisy measurements out of the mask"
        )
    driven = abs(B1) + abs(network.B) @ noisy_inputs
    if driven[network.algebraic].count_nonzero() or not network.is_semi_explicit:
        raise Unsuited(
            "w must drive only the differential equations of a network, as the rows of E tell them; "
            "make the other rows of B1 zero"
        )

    weights = SparseWeights(SparseWeight.of(C1.T @ C1), SparseWeight.of(D12.T @ D12), by_rows(C1.T @ D12))
    probes = Probes(plain_root(B1), geometry.walk, driven)
    return NetworkCost(
        geometry, weights, probes, None if is_zero(D21) else D21, Passed(D11, D12) if network.dt else None
    )


def seeing_every_mode(cost: NetworkCost) -> NetworkCost:
    """A similar cost with every state excited and weighted, so that it is finite only for a stable loop.

    Its input weights are never far above the ones of `neutral_cost`. High weights would leave each pole just
    inside the stable region, and the homotopy no room.
    """
    geometry = cost.geometry
    network = geometry.network
    Q = _filled(cost.weights.Q.matrix, abs(network.E).sum(axis=0) > 0)
    R = _filled(cost.weights.R.matrix, np.ones(network.B.shape[1], bool))
    prices = R.diagonal() / _neutral_prices(network) / np.median(Q.diagonal()[Q.diagonal() > 0])
    factor = min(MAX_INPUT_WEIGHT / np.median(prices), 1.0)
    weights = SparseWeights(SparseWeight.of(Q), SparseWeight.of(factor * R), factor**0.5 * cost.weights.N)
    excites_all = geometry.covariance is None
    return NetworkCost(
        geometry,
        weights,
        geometry.probes if excites_all else Probes(state_root(network, None), geometry.walk),
    )


def _filled(weight: Sparse, where: Array) -> Sparse:
    diagonal = weight.diagonal()
    typical = WEIGHT_FILL * np.median(diagonal[diagonal > 0]) if diagonal.any() else 1.0
    return weight + scipy.sparse.diags_array(typical * (where & (diagonal == 0)))


def _neutral_prices(network: Network) -> Array:
    strengths = (network.B**2).T @ network.masses**-2.0 / network.rate**2
    return np.where(strengths > 0, strengths, 1.0)


def neutral_cost(geometry: NetworkGeometry) -> NetworkCost:
    """Unit weights on the states, and on each input one that makes its loop about as fast as the network."""
    network = geometry.network
    diagonals = (abs(network.E).sum(axis=0) > 0).astype(float), _neutral_prices(network)
    Q, R = (SparseWeight.of(scipy.sparse.diags_array(each)) for each in diagonals)
    return NetworkCost(
        geometry, SparseWeights(Q, R, scipy.sparse.csr_array(network.B.shape)), geometry.probes
    )
