"""How large the LU factors of a sparse matrix will be, predicted from its graph without factoring."""

import math
import os

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ...checks import Array, Sparse

#: The maximum degree of the nodes that are eliminated first, as a minimum-degree ordering would do.
LOW_DEGREE = 32
#: The elimination goes on while a round leaves less than this fraction of the graph's entries.
SHRINKING = 0.995
#: A separator of s nodes gives this multiple of s^2 entries, as measured on lattices in two and three
#: dimensions.
ENTRIES_PER_SQUARE = 2.8
#: The bytes for each entry of the factors: SuperLU's own, SciPy's copies, and ours for both directions.
BYTES_PER_ENTRY = 40


def predicted_fill(matrix: Sparse) -> float:
    """About the number of entries in the LU factors of a matrix with this pattern.

    The parts of the graph that are like trees are eliminated symbolically. The rest is taken to be cut by
    nested dissection, with the widest level of a breadth-first search as its first separator.
    """
    graph = scipy.sparse.csr_array(matrix).astype(bool)
    graph = graph + graph.T + scipy.sparse.eye_array(graph.shape[0], dtype=bool)
    entries = 0
    while graph.shape[0]:
        is_eliminated = _independent_low_degrees(graph)
        kept_rows = graph[~is_eliminated]
        coupling = kept_rows[:, is_eliminated]
        smaller = kept_rows[:, ~is_eliminated] + coupling @ coupling.T
        if smaller.nnz >= SHRINKING * graph.nnz:
            return entries + max(_dissection_fill(graph), graph.nnz)
        entries += 2 * coupling.nnz + coupling.shape[1]
        graph = smaller
    return float(entries)


def _independent_low_degrees(graph: Sparse) -> Array:
    """The nodes of low degree whose neighbours all have a higher one. A fixed shuffle breaks ties."""
    degrees = np.diff(graph.indptr) - 1
    keys = degrees + np.random.default_rng(0).random(len(degrees))
    return (degrees <= LOW_DEGREE) & (keys == np.minimum.reduceat(keys[graph.indices], graph.indptr[:-1]))


def _dissection_fill(graph: Sparse) -> float:
    _, components = scipy.sparse.csgraph.connected_components(graph, directed=False)
    sizes = np.bincount(components)
    start = int((components == sizes.argmax()).argmax())
    for _ in range(2):  # the second search starts at the rim, where its levels are narrowest
        hops = scipy.sparse.csgraph.dijkstra(graph, indices=start, unweighted=True)
        hops = np.where(np.isfinite(hops), hops, -1).astype(int)
        start = int(hops.argmax())
    nodes, separator = sizes.max(), np.bincount(hops[hops >= 0]).max()
    # Each cut doubles the parts, whose separators shrink as this power of their size.
    power = math.log(separator) / math.log(nodes + 1)
    squares = separator**2 * sum(2 ** (depth * (1 - 2 * power)) for depth in range(int(nodes).bit_length()))
    # On a graph without small separators, about a third of the nodes end in one dense block.
    return float(min(ENTRIES_PER_SQUARE * squares, (nodes / 3) ** 2) * (sizes**2).sum() / nodes**2)


def fits_in_memory(entries: float) -> bool:
    """Whether factors with this number of entries fit in the machine's memory and in SuperLU's 32-bit
    indices.
    """
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows does not tell
        return entries < 2**31
    return entries < min(memory / BYTES_PER_ENTRY, 2**31)


def require_memory(entries: float) -> None:
    """Refuse factors that would not fit, before any memory is taken."""
    if not fits_in_memory(entries):
        raise MemoryError(
            f"the network needs sparse LU factors of about {BYTES_PER_ENTRY * entries / 1e9:.0f} GB, which "
            "do not fit in memory. Algebraic equations, an E that is not diagonal and modes on the "
            "stability boundary need such factors; remove those, or narrow the mask"
        )
