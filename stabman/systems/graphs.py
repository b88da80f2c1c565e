"""What the graph of a network shows: each node's neighbours, and modes that no gain on a mask can move."""

from __future__ import annotations

import math
import time
from typing import Protocol, cast

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..checks import Array, MatrixLike, Sparse, as_count
from ..errors import InputError
from ..linalg.sparse.stability import Decay
from .network import Network, NetworkLoop
from .weights import as_sparse, product_size, require_sparse_product


class Graph(Protocol):
    """A graph of networkx."""

    def is_directed(self) -> bool: ...


def neighbours(graph: MatrixLike | Graph, hops: int = 1) -> Sparse:
    """Build the sparse mask that links each node of a graph to itself and to the nodes near it.

    Parameters
    ----------
    graph : square matrix, or networkx graph
        Node i has the neighbour j where entry (i, j) is not zero. A graph's nodes keep their order.
    hops : int
        The largest number of edges between two linked nodes.

    Returns
    -------
    scipy.sparse.csr_array
        A square boolean mask, for the keyword ``structure``.

    Raises
    ------
    InputError
        If the matrix is not square, or the mask would not fit in memory.

    See Also
    --------
    design_lqr, Structure

    Examples
    --------
    >>> stabman.neighbours(np.eye(3, k=1) + np.eye(3, k=-1)).toarray().astype(int)
    array([[1, 1, 0],
           [1, 1, 1],
           [0, 1, 1]])
    """
    if hasattr(graph, "is_directed"):
        import networkx

        graph = networkx.to_scipy_sparse_array(graph, weight=None)
    links = as_sparse("graph", cast(MatrixLike, graph)).astype(bool)
    if links.shape[0] != links.shape[1]:
        raise InputError(f"graph has shape {links.shape}; expected a square matrix")
    reached = scipy.sparse.eye_array(links.shape[0], dtype=bool, format="csr")
    step = reached + links
    for _ in range(as_count("hops", hops)):
        require_sparse_product("the mask", product_size(reached, step) / 4, "allow fewer hops")
        further = reached @ step
        if further.nnz == reached.nnz:
            break
        reached = further
    reached.sort_indices()
    return reached


def fixed_graph_mode(
    network: Network, fixed: Sparse, free: tuple[Array, Array], margin: float, deadline: float
) -> str | None:
    """A sentence on a mode that lacks the margin, among the states that no free entry reaches or sees.

    `fixed` is the gain without its free entries, and `free` has their rows and columns.
    """
    if network.E.count_nonzero() != np.count_nonzero(network.E.diagonal()):
        return None  # the equations are then not those of single states
    rows, columns = free
    F = network.A - network.B @ fixed @ network.C
    driven = abs(network.B) @ np.bincount(rows, minlength=network.B.shape[1]) > 0
    measured = np.bincount(columns, minlength=network.C.shape[0]) @ abs(network.C) > 0
    for cause, reached in (
        ("no input of the mask reaches", _reached(F.T, driven)),
        ("no measurement of the mask sees", _reached(F, measured)),
    ):
        states = np.flatnonzero(~reached)
        # A part of the network cannot tell a mode that is set aside from one that is in the way.
        has_ignored = network.ignored is not None and abs(network.ignored.residuals[states]).sum() > 1e-8
        if not len(states) or network.algebraic[states].all() or has_ignored:
            continue
        loop = NetworkLoop(network.part(F, states), scipy.sparse.csr_array((0, 0)), -margin)
        decay = loop.decay(np.random.default_rng(0), deadline=deadline)
        if not decay.passed and time.monotonic() <= deadline:
            return f"{cause} state {states[decay.state]}, {mode_text(network.dt, decay)}"
    return None


def _reached(links: scipy.sparse.csr_array, sources: Array) -> Array:
    """Which nodes a path leads to from any of the sources."""
    if not sources.any():
        return sources
    graph = scipy.sparse.csr_matrix(abs(links))
    graph.eliminate_zeros()
    hops = scipy.sparse.csgraph.dijkstra(
        graph, indices=np.flatnonzero(sources), unweighted=True, min_only=True
    )
    return np.isfinite(hops)


def mode_text(dt: float | bool, decay: Decay) -> str:
    """The end of a message that has named a state."""
    if not math.isfinite(decay.growth):
        return "which has an unstable mode"
    size = (
        f"modulus of about {1 + decay.growth:.3g}" if dt else f"real part of the order of {decay.growth:.1g}"
    )
    return f"which has a mode with a {size}"
