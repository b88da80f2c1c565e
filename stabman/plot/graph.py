"""A network's design on its graph."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import cast

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..checks import Array, MatrixLike, Sparse, as_matrix
from ..design.result import Design
from ..errors import InputError
from ..systems.graphs import Graph, neighbours
from ..systems.weights import as_sparse
from .style import GREY, VERMILION, axes

#: The width of the strongest link, in points.
WIDEST = 4.0
#: The number of nodes whose distances to all others give the layout.
PIVOTS = 50


def network(
    design: Design,
    graph: MatrixLike | Graph,
    pos: MatrixLike | Mapping[Hashable, MatrixLike] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot a graph, with each node coloured by its cost and each link as wide as its gain.

    Parameters
    ----------
    design : Design
        Its states and inputs are the graph's nodes in their order, repeated for each kind of state. So are
        its measurements, or else no links are drawn. Only an LQR design has the costs of nodes.
    graph : square matrix, or networkx graph
        The graph, whose nodes are linked where the matrix is not zero.
    pos : array_like or dict, optional
        The positions, as an array of shape (nodes, 2) or by node. By default the distances in the picture
        follow the distances in the graph.
    ax : Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes

    See Also
    --------
    sparsity

    Examples
    --------
    >>> design = stabman.design_lqr(stabman.models.mass_spring(4), 1, 1)
    >>> ax = stabman.plot.network(design, np.eye(4, k=1) + np.eye(4, k=-1))
    """
    if not isinstance(design, Design) or design.gain.ndim != 2:
        raise InputError("design must be a Design with one static gain, as design_lqr returns")
    links = neighbours(graph)
    count = links.shape[0]
    gain = as_sparse("the gain", design.gain).tocoo()
    parts = [] if design.state_costs is None else [design.state_costs, cast(Array, design.input_costs)]
    if gain.shape[0] % count or any(len(part) % count for part in parts):
        sizes = " and ".join(str(len(part)) for part in parts) or gain.shape[0]
        raise InputError(
            f"the graph has {count} nodes, and the design's states and inputs number {sizes}; expected "
            "multiples of the nodes. Give the graph of the nodes that have them"
        )
    if isinstance(pos, Mapping):
        pos = [pos[node] for node in getattr(graph, "nodes", range(count))]  # type: ignore[assignment]
    places = _layout(links) if pos is None else as_matrix("pos", pos, count, 2)

    ax = axes(ax)
    ax.add_collection(_lines(places, scipy.sparse.triu(links + links.T, 1), colors=GREY, linewidths=0.3))
    if not gain.shape[1] % count:
        squares = scipy.sparse.csr_array((gain.data**2, (gain.row % count, gain.col % count)), links.shape)
        strengths = scipy.sparse.triu(squares + squares.T, 1).sqrt()
        widths = WIDEST * strengths.data / strengths.data.max(initial=1e-300)
        ax.add_collection(_lines(places, strengths, colors=VERMILION, linewidths=widths, alpha=0.7))
    costs = sum((part.reshape(-1, count).sum(axis=0) for part in parts), np.zeros(count))
    dots = ax.scatter(
        places[:, 0], places[:, 1], s=np.clip(6000 / count, 2, 80), c=costs, cmap="viridis", zorder=3
    )
    if parts:
        ax.figure.colorbar(dots, ax=ax, label="cost of the node")
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _lines(places: Array, links: Sparse, **style: str | float | Array) -> LineCollection:
    return LineCollection(list(places[np.transpose(links.tocoo().coords)]), **style)  # type: ignore[arg-type]


def _layout(links: Sparse) -> Array:
    """Positions for the nodes, by Brandes and Pich, "Eigensolver methods for progressive multidimensional
    scaling of large data".
    """
    count = links.shape[0]
    pivots = np.random.default_rng(0).choice(count, min(PIVOTS, count), replace=False)
    hops = scipy.sparse.csgraph.dijkstra(scipy.sparse.csr_matrix(links), False, pivots, unweighted=True).T
    squares = np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() + 1) ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    directions, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    return np.pad(directions * np.sqrt(sizes), ((0, 0), (0, 1)))[:, :2]
