"""Random initial states whose outer products sum, on average, to a covariance."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..checks import Array, MatrixLike, Sparse
from ..linalg.sparse.lanes import LANES
from .network import Network
from .weights import sparse_root


class Walk(NamedTuple):
    """Each state's place in a breadth-first walk through the closed loop (Cuthill and McKee)."""

    ranks: Array
    #: The most places between two states that are linked.
    width: int


def walk_through(network: Network, pattern: Sparse) -> Walk:
    """That of a network under gains with this pattern."""
    links = abs(network.A) + abs(network.E) + abs(network.B) @ abs(pattern) @ abs(network.C)
    ranks = np.argsort(
        scipy.sparse.csgraph.reverse_cuthill_mckee(scipy.sparse.csr_matrix(links + links.T), True)
    )
    rows, columns = links.tocoo().coords
    return Walk(ranks, int(abs(ranks[rows] - ranks[columns]).max(initial=0)))


class Probes:
    """The first residual is ``sources @ signs``. The signs of a block have the identity as their covariance.

    Two sources that share a probe add noise only as far as the network couples them. On a chain or a ring
    they are therefore dealt out in the order of the walk, each to one probe, and neighbours never share. On
    a wider network some would, and their difference would go unseen; there each source enters every probe.
    """

    def __init__(self, sources: Sparse, walk: Walk, driven: Sparse | None = None) -> None:
        """`driven` has the states that each source reaches at once, if those are more than in `sources`."""
        self.sources = sources
        self.count = sources.shape[1]
        #: How many probes make up one independent sample.
        self.colours = LANES if walk.width < LANES or self.count <= LANES else 1
        by_columns = (sources if driven is None else driven).tocsc()
        places = np.full(self.count, len(walk.ranks))
        used = np.diff(by_columns.indptr) > 0
        places[used] = walk.ranks[by_columns.indices[by_columns.indptr[:-1][used]]]
        self._turns = np.argsort(np.argsort(places, kind="stable")).astype(np.int32)

    def signs(self, random: np.random.Generator, colours: int | None = None) -> Array:
        """A block, in which each run of `colours` probes is an independent sample."""
        colours = colours or self.colours
        samples = LANES // colours
        drawn = (2 * random.integers(2, size=(self.count, samples), dtype=np.int8) - 1) / np.float32(
            samples**0.5
        )
        if colours == 1:
            return drawn
        signs = np.zeros((self.count, samples, colours), np.float32)
        signs[np.arange(self.count), :, self._turns % colours] = drawn
        return signs.reshape(self.count, LANES)


def state_sources(network: Network, covariance: MatrixLike | None) -> Sparse:
    """Those of an initial state with this covariance, or with the identity. Only ``E x0`` matters of it."""
    sources = network.E
    if covariance is not None:
        sources = sources @ sparse_root("covariance", covariance, network.size).T
    return scipy.sparse.csr_array(sources[:, abs(sources).sum(axis=0) > 0])
