"""A network's cost as a pymanopt problem."""

from typing import SupportsIndex

import pymanopt

from ...checks import MatrixLike, Sparse
from ...geometry.network.manifold import NetworkGains
from ...systems.network import not_for_networks
from ..problem import GainProblem
from .sampled import ManifoldCost
from .weights import NetworkCost


class NetworkProblem(pymanopt.Problem):
    """A pymanopt problem whose points are sparse arrays.

    Our optimizers run on `on_rows`, its form on free entries.
    """

    def __init__(self, manifold: NetworkGains, cost: NetworkCost) -> None:
        self._network_cost = cost
        self.on_rows = on_rows = GainProblem(manifold.rows, ManifoldCost(manifold.row_set, cost), smooth=True)
        function = pymanopt.function.numpy(manifold)

        def gradient(K: MatrixLike) -> Sparse:
            return cost.geometry.mask.matrix(on_rows.euclidean_gradient(manifold.row(K)))

        def hessian(K: MatrixLike, V: MatrixLike) -> Sparse:
            raise not_for_networks("a Hessian")

        super().__init__(
            manifold,
            function(lambda K: on_rows.evaluate(manifold.row(K)).value),
            euclidean_gradient=function(gradient),
            euclidean_hessian=function(hessian),
        )

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[type, tuple[NetworkGains, NetworkCost]]:
        return type(self), (self.manifold, self._network_cost)
