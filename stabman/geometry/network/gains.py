"""The stabilizing gains of a network, as rows, with the Lyapunov metric on seeded probes."""

import copy
from collections.abc import Callable

import numpy as np
import scipy.sparse

from ...caching import RecentCache, lazy
from ...checks import Array, MatrixLike, Sparse
from ...errors import NotStabilizingError
from ...linalg.sparse.adi import AdiIteration, level_of
from ...linalg.sparse.lanes import LaneMatrix, add_inner_products
from ...linalg.sparse.stability import Decay, max_steps
from ...systems.loop import MARGINAL_ADVICE
from ...systems.network import Network, NetworkLoop, not_for_networks
from ...systems.network_modes import Exposure, fixed_modes
from ...systems.plant import Plant
from ...systems.probes import Draw, Probes, Walk, plain_root, state_root, walk_through
from ..gram import Solver
from ..metrics.base import Metric
from ..sets import GainSet, Proof
from ..structure import StructureLike
from ..subspace import Form, Subspace
from .blocks import BlockLayout, RowBlocks
from .mask import SparseMask, as_mask

#: The ADI iteration for the metric ends once its squared residual has fallen to this fraction of its start.
SETTLED = 1e-10
#: A random gain moves the poles by about this fraction of the network's rate.
DRAW_SIZE = 0.3


class NetworkGeometry:
    """A network, its mask, and the probes of its initial state."""

    def __init__(
        self,
        network: Network,
        mask: SparseMask,
        covariance: MatrixLike | None = None,
        walk: Walk | None = None,
    ) -> None:
        """Networks that are given one `walk` have the same probes."""
        self.network = network
        self.mask = mask
        self.covariance = covariance
        own_walk = walk_through(network, mask.pattern())
        network.factoring = own_walk.factoring
        self.walk = own_walk if walk is None or len(walk.ranks) != network.size else walk
        self.probes = Probes(state_root(network, covariance), self.walk)
        #: A sentence on a fixed mode on the stability boundary that could not be set aside, if one was found.
        self.obstacle: str | None = None

    @classmethod
    def of(
        cls,
        plant: Plant,
        structure: StructureLike | None,
        covariance: MatrixLike | None = None,
        walk: Walk | None = None,
    ) -> "NetworkGeometry":
        """The geometry of a user's arguments."""
        network = Network.of(plant)
        return cls(network, as_mask(structure, network), covariance, walk)

    @lazy
    def layout(self) -> BlockLayout:
        """The blocks of the model of a cost's Hessian."""
        return BlockLayout(self.mask, splits_hubs=True)

    @lazy
    def input_probes(self) -> Probes:
        """Probes that enter with the inputs."""
        network = self.network
        return Probes(plain_root(network.B * ~network.algebraic[:, None]), self.walk)

    def loop(self, row: Array, shift: float = 0.0) -> NetworkLoop:
        """The loop of a gain's parameters."""
        return NetworkLoop(self.network, self.mask.gain(row), shift)

    def random_row(self, random: np.random.Generator) -> Array:
        """The parameters of a random gain that moves the poles by a fraction of the network's rate."""
        return self.mask.parameters(self._entry_sizes() * random.standard_normal(self.mask.count))[None]

    def _entry_sizes(self) -> Array:
        network = self.network
        rows, columns = self.mask.positions
        drives = abs(network.B).T @ (1 / network.masses)
        strengths = (drives * self.mask.widths)[rows] * abs(network.C).sum(axis=1)[columns]
        return DRAW_SIZE * network.rate / np.where(strengths > 0, strengths, np.inf)

    def without_fixed_modes(self, exposure: Callable[[], Exposure] | None) -> "NetworkGeometry":
        """The geometry with the fixed boundary modes set aside that a cost misses, or else with all.

        The mask is narrowed to the gains that ignore such a mode, if only they have a finite cost.
        """
        found = fixed_modes(self.network, self._generic_gain(), exposure)
        geometry = copy.copy(self)
        if found.remedy is not None:
            geometry = NetworkGeometry(
                self.network, self.mask.ignoring(*found.remedy), self.covariance, self.walk
            )
            found = fixed_modes(self.network, geometry._generic_gain(), exposure)
        geometry.network = self.network.without(found.set_aside, found.ignored)
        geometry.obstacle = found.obstacle
        return geometry

    def _generic_gain(self) -> Sparse:
        """A random gain. Where an input moves its own measurement it damps that, so few rows need pivots."""
        network, mask = self.network, self.mask
        random = np.random.default_rng(0)
        signs = np.sign(mask.entries("C B", scipy.sparse.csr_array((network.C @ network.B).T)))
        signs = np.where(signs, signs, random.choice([-1.0, 1.0], mask.count))
        sizes = self._entry_sizes()
        sizes = np.where(sizes > 0, sizes, 1.0) * random.uniform(0.5, 1.5, mask.count)
        return mask.gain(mask.parameters(signs * sizes))


class NetworkSet(GainSet):
    """The stabilizing gains of a network.

    The blocks of probes numbered `blocks` define the metric. The latest `kept` loops keep their
    factorizations.
    """

    def __init__(
        self,
        geometry: NetworkGeometry,
        entropy: int,
        blocks: range,
        *,
        curved: bool = True,
        shift: float = 0.0,
        kept: int = 2,
    ) -> None:
        super().__init__(geometry.mask.rows)
        self.geometry = geometry
        self.entropy = entropy
        self.blocks = blocks
        self.curved = curved
        self.shift = shift
        self._loops = RecentCache[NetworkLoop](kept)
        self._decays = RecentCache[Decay](2)
        self._metrics = RecentCache[Metric](2)

    def loop(self, K: Array) -> NetworkLoop:
        """The loop, with whatever factorizations it has had."""
        return self._loops.get(K.tobytes(), lambda: self.geometry.loop(K, self.shift))

    def release(self) -> None:
        """Forget the factorizations and the metrics."""
        for cache in (self._loops, self._decays, self._metrics):
            cache.clear()

    def admits(self, K: Array) -> bool:
        return bool(np.isfinite(K).all()) and self._decay(K).passed

    def checked(self, point: MatrixLike, name: str = "the gain") -> Array:
        K = self.array(point, name)
        if not self.admits(K):
            raise NotStabilizingError(
                f"{name} is not stabilizing: random probes do not decay, least of all in state "
                f"{self._decay(K).state}. stabilize(plant, structure=mask) finds a gain that is"
                f"{MARGINAL_ADVICE if self._decay(K).is_marginal else ''}"
            )
        return K

    def _decay(self, K: Array) -> Decay:
        return self._decays.get(K.tobytes(), lambda: self.loop(K).decay(np.random.default_rng(self.entropy)))

    def metric(self, point: MatrixLike) -> Metric | None:
        if not self.curved:
            return None
        K = self.checked(point)
        return self._metrics.get(K.tobytes(), lambda: ProbeMetric(self.space, self._row_blocks(K)))

    @lazy
    def _layout(self) -> BlockLayout:
        return BlockLayout(self.geometry.mask)

    def _row_blocks(self, K: Array) -> RowBlocks:
        geometry = self.geometry
        network = geometry.network
        C = LaneMatrix(network.C, np.float64)
        moments = np.zeros(len(self._layout.pairs[0]))
        for number in self.blocks:
            W = geometry.probes.sources @ geometry.probes.signs(self.entropy, Draw(number))
            adi = AdiIteration(self.loop(K).scheme(np.float64), W, level_of(network.rate))
            while adi.sizes[-1] > SETTLED * adi.sizes[0] and len(adi.levels) < max_steps(network.size):
                stage, V = adi.step()
                measured = C.times(V)
                add_inner_products(self._layout.pairs, measured, measured, stage.weight, moments)
        return RowBlocks(self._layout, moments / len(self.blocks), np.ones(geometry.mask.shape[0]))

    def certificate(self, K: Array, V: Array, kind: str, proof: Proof | None = None) -> float:
        raise not_for_networks("a stability certificate")

    def random_gain(self, random: np.random.Generator) -> Array:
        """A short random step from a stabilizing gain."""
        anchor = self.anchor
        step = (abs(anchor) + abs(anchor).mean()) * random.standard_normal(anchor.shape)
        shorter = (anchor + fraction * step for fraction in (0.1, 0.02, 0.004))
        return next(filter(self.admits, shorter), anchor.copy())


class ProbeMetric(Metric):
    """The Lyapunov metric on a sample of probes. It has no derivatives, and so no connection."""

    def __init__(self, space: Subspace, blocks: RowBlocks) -> None:
        super().__init__(space)
        self._blocks = blocks

    def lower(self, V: Array) -> Array:
        return self._blocks.times(V.ravel()).reshape(V.shape)

    @lazy
    def solve(self) -> Solver:
        return self._blocks.solver()

    def derivative(self, U: Array) -> Form:
        raise not_for_networks("the connection")

    second_derivative = derivative

    def product_gradient(self, U: Array, V: Array) -> Array:
        raise not_for_networks("the connection")
