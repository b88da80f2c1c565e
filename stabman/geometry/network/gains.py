"""The stabilizing gains of a network, as rows, with the Lyapunov metric on seeded probes."""

import numpy as np
import scipy.sparse

from ...caching import RecentCache, lazy
from ...checks import Array, MatrixLike
from ...errors import NotStabilizingError
from ...linalg.sparse.lanes import LANES, LaneMatrix, add_inner_products
from ...linalg.sparse.march import March, level_of
from ...linalg.sparse.stability import Decay, most_steps
from ...systems.network import Network, NetworkLoop, not_for_networks
from ...systems.plant import Plant
from ...systems.probes import Probes, state_sources, walk_through
from ..gram import Solver
from ..metrics.base import Metric
from ..sets import GainSet, Proof
from ..structure import StructureLike
from ..subspace import Form, Subspace
from .blocks import BlockLayout, RowBlocks
from .mask import SparseMask, as_mask

#: The metric's probes march until their squared residual has fallen to this share.
SETTLED = 1e-10


class NetworkGeometry:
    """A network, its mask, and the probes of its initial state."""

    def __init__(self, network: Network, mask: SparseMask, covariance: MatrixLike | None = None) -> None:
        self.network = network
        self.mask = mask
        self.layout = BlockLayout(mask)
        self.walk = walk_through(network, mask.matrix(np.ones(mask.dimension)))
        if self.walk.width < LANES:
            network.banded_order = np.argsort(self.walk.ranks)
        self.probes = Probes(state_sources(network, covariance), self.walk)

    @classmethod
    def of(
        cls, plant: Plant, structure: StructureLike | None, covariance: MatrixLike | None = None
    ) -> "NetworkGeometry":
        """That of a user's arguments."""
        network = Network.of(plant)
        return cls(network, as_mask(structure, network), covariance)

    @lazy
    def input_probes(self) -> Probes:
        """Those that enter with the inputs."""
        network = self.network
        return Probes(scipy.sparse.csr_array(network.B * ~network.algebraic[:, None]), self.walk)

    def loop(self, row: Array, shift: float = 0.0) -> NetworkLoop:
        """The loop of a gain's free entries."""
        return NetworkLoop(self.network, self.mask.gain(row), shift)


def block_generator(entropy: int, number: int) -> np.random.Generator:
    """That of one block of probes. It is the same wherever and whenever that block is marched."""
    return np.random.default_rng([entropy, number])


class NetworkSet(GainSet):
    """`blocks` are the numbers of the blocks of probes that define the metric. `kept` loops stay factored."""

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
                f"{name} is not stabilizing: random probes do not die away, least of all in state "
                f"{self._decay(K).state}. stabilize(plant, structure=mask) finds a gain that is"
            )
        return K

    def _decay(self, K: Array) -> Decay:
        return self._decays.get(K.tobytes(), lambda: self.loop(K).decay(np.random.default_rng(self.entropy)))

    def metric(self, point: MatrixLike) -> Metric | None:
        if not self.curved:
            return None
        K = self.checked(point)
        return self._metrics.get(K.tobytes(), lambda: ProbeMetric(self.space, self._row_blocks(K)))

    def _row_blocks(self, K: Array) -> RowBlocks:
        geometry = self.geometry
        network = geometry.network
        C = LaneMatrix(network.C, np.float64)
        moments = np.zeros(len(geometry.layout.pairs[0]))
        for number in self.blocks:
            W = geometry.probes.sources @ geometry.probes.signs(block_generator(self.entropy, number))
            march = March(self.loop(K).scheme(np.float64), W, level_of(network.rate))
            while march.sizes[-1] > SETTLED * march.sizes[0] and len(march.levels) < most_steps(network.size):
                stage, V = march.step()
                measured = C.times(V)
                add_inner_products(geometry.layout.pairs, measured, measured, stage.weight, moments)
        return RowBlocks(geometry.layout, moments / len(self.blocks), np.ones(geometry.mask.shape[0]))

    def certificate(self, K: Array, V: Array, kind: str, proof: Proof | None = None) -> float:
        raise not_for_networks("a stability certificate")

    def random_gain(self, random: np.random.Generator) -> Array:
        """A short random step from a stabilizing gain."""
        anchor = self.anchor
        step = (abs(anchor) + abs(anchor).mean()) * random.standard_normal(anchor.shape)
        shorter = (anchor + share * step for share in (0.1, 0.02, 0.004))
        return next(filter(self.admits, shorter), anchor.copy())


class ProbeMetric(Metric):
    """It has no derivatives, and so no connection."""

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
