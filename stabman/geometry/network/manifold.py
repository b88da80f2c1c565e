"""The manifold of a network's stabilizing gains, with sparse arrays as its points and tangent vectors."""

from collections.abc import Callable
from functools import partial
from typing import NoReturn

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ...checks import Array, MatrixLike, Seed, Sparse, as_choice, as_generator
from ...errors import InputError
from ...systems.dynamic import ControllerLike, static_controller
from ...systems.network import not_for_networks
from ...systems.plant import Plant
from ...systems.statespace import StateSpace
from ..gains import Gains
from ..structure import StructureLike
from .gains import NetworkGeometry, NetworkSet
from .mask import SparseMask

#: The blocks of probes that define the metric and the cost: where each is one sample, and otherwise.
COLOURED_BLOCKS = 1
PLAIN_BLOCKS = 4


class _Absent(InputError, AttributeError):
    """A method that a network's manifold does not have. `hasattr` is false, and the message says why."""


class NetworkGains(Gains):
    """The first-order manifold of a network. The work is that of `rows`, on the free entries."""

    def __init__(
        self,
        find_anchor: Callable[[Plant, SparseMask], Array],
        plant: Plant,
        structure: StructureLike | None = None,
        *,
        covariance: MatrixLike | None = None,
        metric: str = "lyapunov",
        seed: Seed = None,
        **others: object,
    ) -> None:
        for name, value in others.items():
            if value is not None and value is not False and value != (1 if name == "discount" else 0):
                raise not_for_networks(name)
        self.plant = plant
        self.plants = (plant,)
        self.order = 0
        self.metric = as_choice("a network's metric", metric, "lyapunov", "euclidean")
        self.geometry = NetworkGeometry.of(plant, structure, covariance)
        self.structure = self._mask = self.geometry.mask  # type: ignore[assignment]
        entropy = 0 if seed is None else int(as_generator(seed).integers(2**63))
        blocks = range(PLAIN_BLOCKS if self.geometry.probes.colours == 1 else COLOURED_BLOCKS)
        self.row_set = NetworkSet(self.geometry, entropy, blocks, curved=metric == "lyapunov")
        self.row_set.find_anchor = partial(find_anchor, plant, self._mask)
        self.rows = Gains(self.row_set, seed=seed)
        Manifold.__init__(
            self, f"Stabilizing gains of a network, of shape {self._mask.shape}", self._mask.dimension
        )

    def row(self, point: MatrixLike, name: str = "the gain") -> Array:
        """A point's free entries."""
        return self._mask.checked(name, point)

    def _step(self, vector: MatrixLike) -> Array:
        return self._mask.entries("the tangent vector", vector)

    @property
    def typical_dist(self) -> float:
        return self.rows.typical_dist

    def contains(self, K: MatrixLike) -> bool:
        try:
            return self.rows.contains(self.row(K))
        except InputError:
            if np.shape(K) != self._mask.shape:  # type: ignore[arg-type]
                raise
            return False

    def point(self, controller: ControllerLike) -> Sparse:
        return self._mask.gain(self.row(controller))  # type: ignore[arg-type]

    def controller(self, K: MatrixLike) -> StateSpace:
        return static_controller(self.point(K), self.plant.dt)

    def inner_product(
        self, point: MatrixLike, tangent_vector_a: MatrixLike, tangent_vector_b: MatrixLike
    ) -> float:
        return self.rows.inner_product(
            self.row(point), self._step(tangent_vector_a), self._step(tangent_vector_b)
        )

    def projection(self, point: MatrixLike, vector: MatrixLike) -> Sparse:
        """Onto the mask. The metric is known only there, so other entries are dropped."""
        return self._mask.matrix(self._step(vector))

    to_tangent_space = projection

    def zero_vector(self, point: MatrixLike) -> Sparse:
        return self._mask.matrix(np.zeros(self.dim))

    def euclidean_to_riemannian_gradient(self, point: MatrixLike, euclidean_gradient: MatrixLike) -> Sparse:
        return self._mask.matrix(
            self.rows.euclidean_to_riemannian_gradient(self.row(point), self._step(euclidean_gradient))
        )

    def retraction(self, point: MatrixLike, tangent_vector: MatrixLike) -> Sparse:
        return self._mask.gain(self.rows.retraction(self.row(point), self._step(tangent_vector)))

    def random_point(self) -> Sparse:
        return self._mask.gain(self.rows.random_point())

    def random_tangent_vector(self, point: MatrixLike) -> Sparse:
        return self._mask.matrix(self.rows.random_tangent_vector(self.row(point)))

    # pymanopt's base class has placeholders for these. An empty property sends each on to `__getattr__`.
    euclidean_to_riemannian_hessian = exp = log = dist = pair_mean = property()

    def __getattr__(self, name: str) -> NoReturn:
        raise _Absent(*not_for_networks(f"{name}, like all geometry beyond the first order,").args)
