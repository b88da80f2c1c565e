"""Modes of a network that no gain under its mask can move, as its graph shows them."""

import math
import time

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ...checks import Array
from ...errors import StabilizationError
from ...geometry.network.gains import NetworkGeometry
from ...linalg.sparse.stability import Decay
from ...systems.network import NetworkLoop


def require_no_fixed_mode(geometry: NetworkGeometry, K: Array, target: float, deadline: float) -> None:
    """The states that no free entry reaches, or that none sees, keep their modes under every gain."""
    network = geometry.network
    if network.E.count_nonzero() != np.count_nonzero(network.E.diagonal()):
        return  # the equations are then not those of single states
    rows, columns = geometry.mask.positions
    F = network.A - network.B @ geometry.mask.gain(0 * K) @ network.C
    driven = abs(network.B) @ np.bincount(rows, minlength=network.B.shape[1]) > 0
    measured = np.bincount(columns, minlength=network.C.shape[0]) @ abs(network.C) > 0
    for cause, reached in (
        ("no input of the mask reaches", _reached(F.T, driven)),
        ("no measurement of the mask sees", _reached(F, measured)),
    ):
        states = np.flatnonzero(~reached)
        if not len(states) or network.algebraic[states].all():
            continue
        loop = NetworkLoop(network.part(F, states), scipy.sparse.csr_array((0, 0)), target)
        decay = loop.decay(np.random.default_rng(0), deadline=deadline)
        if not decay.passed and time.monotonic() <= deadline:
            claim = (
                f"no controller gives a margin of {-target:g}" if target else "the plant cannot be stabilized"
            )
            raise StabilizationError(
                f"{claim}: {cause} state {states[decay.state]}, {mode_text(network.dt, decay)}"
            )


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
