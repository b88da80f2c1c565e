"""Random initial states whose outer products sum, on average, to a covariance."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..checks import Array, MatrixLike, Sparse
from ..linalg.sparse.fill import predicted_fill
from ..linalg.sparse.lanes import LANES
from ..linalg.sparse.solvers import Factoring
from .network import Network
from .weights import LowRank, Root, SparseWeight, as_sparse_weight, root_of


class Walk(NamedTuple):
    """Each state's place in a breadth-first walk through the closed loop (Cuthill and McKee)."""

    ranks: Array
    #: The bandwidth: the largest distance in the walk between two linked states.
    width: int
    factoring: Factoring


def walk_through(network: Network, pattern: Sparse) -> Walk:
    """Walk through the graph of a network's loop, under gains with this pattern."""
    links = abs(network.A) + abs(network.E) + abs(network.B) @ abs(pattern) @ abs(network.C)
    ranks = np.argsort(
        scipy.sparse.csgraph.reverse_cuthill_mckee(scipy.sparse.csr_matrix(links + links.T), True)
    )
    rows, columns = links.tocoo().coords
    width = int(abs(ranks[rows] - ranks[columns]).max(initial=0))
    if width < LANES:  # banded factors have little fill
        return Walk(ranks, width, Factoring(links.nnz, links.nnz, _from_both_ends(np.argsort(ranks))))
    return Walk(ranks, width, Factoring(links.nnz, predicted_fill(links)))


def _from_both_ends(order: Array) -> Array:
    """The first state, the last, the second and so on. The processor then overlaps the two eliminations."""
    return np.column_stack([order, order[::-1]]).ravel()[: len(order)]


class Draw(NamedTuple):
    """One block of probes in a sample. The sample's estimate is the weighted sum over its blocks."""

    #: The block's number seeds its signs, so they are equal wherever and whenever it is drawn.
    number: int
    weight: float = 1.0
    #: How many probes share out the sources, if not as many as usual. Beyond `LANES` they take several
    #: blocks, of which this is number `part`.
    colours: int | None = None
    part: int = 0
    #: Orthonormal combinations of the sources that carry much of the cost. They are the probes of one block,
    #: for which `is_dominant` is set, and the other blocks leave them out.
    dominant: Array | None = None
    is_dominant: bool = False


def block_generator(entropy: int, number: int) -> np.random.Generator:
    """The generator of one block of probes."""
    return np.random.default_rng([entropy, number])


class Probes:
    """The first residual is ``sources @ signs``. The signs of a block have the identity as their covariance.

    Two sources that fraction a probe add noise only as far as the network couples them. On a chain or a ring
    they are therefore dealt out in the order of the walk, each to one probe, and neighbours never share. On
    a wider network some would, and their difference would go unseen; there each source enters every probe.
    """

    def __init__(self, root: Root, walk: Walk, driven: Sparse | None = None) -> None:
        """Set up the probes of a covariance's root.

        If the sources also act through the gain, `driven` has all the states that each one reaches at once.
        """
        self._root = root
        self.sources = scipy.sparse.csr_array(root.sparse.T)
        self.count = self.sources.shape[1]
        #: The number of blocks that gives each source a probe of its own, so that their sum is exact.
        self.exact_size = max(math.ceil(self.count / LANES), 1)
        #: How many probes make up one independent sample.
        self.colours = LANES if walk.width < LANES or self.count <= LANES else 1
        by_columns = (self.sources if driven is None else driven).tocsc()
        places = np.full(self.count, len(walk.ranks))
        used = np.diff(by_columns.indptr) > 0
        places[used] = walk.ranks[by_columns.indices[by_columns.indptr[:-1][used]]]
        self._turns = np.argsort(np.argsort(places, kind="stable")).astype(np.int32)

    def covariance(self) -> SparseWeight:
        """The covariance of the first residual."""
        whole = as_sparse_weight("the covariance", LowRank(self._root.sparse), self.sources.shape[0])
        thin = np.vstack([whole.thin, (self.sources @ self._root.H).T])
        return SparseWeight(whole.matrix, thin, np.append(whole.signs, -self._root.removed))

    def sample(self, size: int, first: int, dominant: Array | None = None) -> list[Draw]:
        """A sample of `size` blocks, with numbers from `first` on.

        From `exact_size` blocks on, it is exact.
        """
        if size >= self.exact_size:
            size, dominant = self.exact_size, None
        if size == self.exact_size or self.colours > 1:
            draws = [Draw(first, 1.0, LANES * size, part, dominant) for part in range(size)]
        else:
            draws = [Draw(first + k, 1 / size, dominant=dominant) for k in range(size)]
        return draws if dominant is None else [*draws, Draw(first, dominant=dominant, is_dominant=True)]

    def signs(self, entropy: int, draw: Draw) -> Array:
        """The multiples of the sources in each probe of a block."""
        signs = self._random_signs(block_generator(entropy, draw.number), draw)
        if draw.dominant is not None:
            signs = draw.dominant if draw.is_dominant else signs - draw.dominant @ (draw.dominant.T @ signs)
        return self.rooted(signs)

    def rooted(self, signs: Array) -> Array:
        """Signs under the symmetric map that takes a subtracted `LowRank` out of their covariance."""
        _, H, removed = self._root
        return signs - H * (1 - np.sqrt(1 - removed)) @ (H.T @ signs) if len(removed) else signs

    def _random_signs(self, random: np.random.Generator, draw: Draw) -> Array:
        """A block, in which each run of `colours` probes is an independent sample."""
        colours = draw.colours or self.colours
        if colours == 1 and draw.colours is None:
            # Among 100,000 sources some neighbours would have equal signs in every probe, and a search would
            # overfit their difference. Points on the sphere have the same variance, and never coincide.
            normal = random.standard_normal((self.count, LANES), np.float32)
            return normal / np.sqrt(np.einsum("kl,kl->k", normal, normal))[:, None]
        samples = max(LANES // colours, 1)
        drawn = (2 * random.integers(2, size=(self.count, samples), dtype=np.int8) - 1) / np.float32(
            samples**0.5
        )
        if colours == 1:
            return drawn
        lanes = self._turns % colours - draw.part * LANES
        own = np.flatnonzero((lanes >= 0) & (lanes < LANES))
        signs = np.zeros((self.count, samples, min(colours, LANES)), np.float32)
        signs[own, :, lanes[own]] = drawn[own]
        return signs.reshape(self.count, LANES)


def plain_root(sources: Sparse) -> Root:
    """The root of the covariance of some columns."""
    return Root(scipy.sparse.csr_array(sources.T), np.zeros((sources.shape[1], 0)), np.zeros(0))


def state_root(network: Network, covariance: MatrixLike | None) -> Root:
    """The root of the covariance of ``E x0``, for an initial state with this covariance or the identity."""
    if covariance is None:
        root = plain_root(network.E)
    else:
        root = root_of("covariance", covariance, network.size)
        root = root._replace(sparse=scipy.sparse.csr_array(root.sparse @ network.E.T))
    is_used = abs(root.sparse).sum(axis=1) > 0
    return root if is_used.all() or len(root.removed) else plain_root(root.sparse[is_used].T)
