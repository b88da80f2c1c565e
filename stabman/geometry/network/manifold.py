"""The manifold of a network's stabilizing gains, with sparse arrays as its points and tangent vectors."""

import copy
from collections.abc import Callable
from functools import partial
from typing import NoReturn

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ...checks import Array, MatrixLike, Seed, Sparse, as_choice, as_generator
from ...errors import InfiniteCostError, InputError
from ...systems.dynamic import ControllerLike, static_controller
from ...systems.network import not_for_networks
from ...systems.network_modes import Exposure
from ...systems.plant import Plant
from ...systems.statespace import StateSpace
from ..fixed_modes import COST_ADVICE
from ..gains import Gains
from ..structure import StructureLike
from .gains import NetworkGeometry, NetworkSet
from .mask import SparseMask

#: The blocks of probes that define the metric and the cost on a chain, where distant nodes share a probe.
COLOURED_BLOCKS = 1
#: The blocks on any other network, whose estimates are noisier.
PLAIN_BLOCKS = 4


class _Absent(InputError, AttributeError):
    """A method that a network's manifold does not have. `hasattr` is false, and the message says why."""


class NetworkGains(Gains):
    """The first-order manifold of a network.

    It converts sparse gains, and hands the work to the manifold `rows`.
    """

    def __init__(
        self,
        find_anchor: Callable[[Plant, SparseMask, bool], list[Array]],
        plant: Plant,
        structure: StructureLike | None = None,
        *,
        covariance: MatrixLike | None = None,
        metric: str = "lyapunov",
        seed: Seed = None,
        set_aside: bool = False,
        **others: object,
    ) -> None:
        for name, value in others.items():
            if value is not None and value is not False and value != (1 if name == "discount" else 0):
                raise not_for_networks(name)
        self.plant = plant
        self.plants = (plant,)
        self.order = 0
        self.metric = as_choice("a network's metric", metric, "lyapunov", "euclidean")
        self._find_anchor = partial(find_anchor, plant)
        self._seed = seed
        self._entropy = 0 if seed is None else int(as_generator(seed).integers(2**63))
        geometry = NetworkGeometry.of(plant, structure, covariance)
        self._take(geometry.without_fixed_modes(None) if set_aside else geometry)

    def _take(self, geometry: NetworkGeometry) -> None:
        self.geometry = geometry
        self.set_aside = geometry.network.set_aside
        self.structure = self._mask = geometry.mask  # type: ignore[assignment]
        blocks = range(PLAIN_BLOCKS if geometry.probes.colours == 1 else COLOURED_BLOCKS)
        self.row_set = NetworkSet(geometry, self._entropy, blocks, curved=self.metric == "lyapunov")
        self.row_set.find_anchor = partial(self._find_anchor, self._mask, bool(self.set_aside))
        self.rows = Gains(self.row_set, seed=self._seed)
        name = f"Stabilizing gains of a network, of shape {self._mask.shape}"
        Manifold.__init__(self, name, self._mask.dimension)

    def for_cost(self, exposure: Callable[[], Exposure]) -> "NetworkGains":
        """The part of this manifold on which a cost is finite. Mostly that is all of it."""
        ours = self.geometry.network.ignored
        if ours is None:
            return self
        geometry = self.geometry.without_fixed_modes(exposure)
        if geometry.obstacle is not None:
            raise InfiniteCostError(f"the cost is infinite, as {geometry.obstacle}{COST_ADVICE}")
        theirs = geometry.network.ignored
        if geometry.mask is self._mask and theirs is not None and theirs.states.shape == ours.states.shape:
            return self
        other = copy.copy(self)
        other._take(geometry)  # noqa: SLF001
        return other

    def row(self, point: MatrixLike, name: str = "the gain") -> Array:
        """A point's free entries."""
        return self._mask.checked(name, point)

    def _step(self, vector: MatrixLike) -> Array:
        return self._mask.row("the tangent vector", vector)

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
