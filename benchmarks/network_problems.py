"""Networks with known optima, and the exact cost of a sparse gain by SciPy's dense solvers."""

from typing import NamedTuple

import networkx
import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import stabman
from stabman import models

from .common import data

GRID_OPTIMA = {"pegase_89": 1210.088171, "pegase_1354": 26419.22832, "pegase_2869": 52004.64617}


class Problem(NamedTuple):
    """The covariance is the identity, and R is a multiple of it."""

    plant: stabman.Plant
    mask: sp.csr_array
    Q: sp.csr_array
    optimum: float | None
    R: float = 1.0
    #: Columns that span a motion which nothing sees, and which is left out of the exact cost.
    unseen: np.ndarray | None = None

    def design(self, **keywords):
        return stabman.design_lqr(self.plant, self.Q, self.R, structure=self.mask, **keywords)

    def dense(self):
        """A, B, C and Q of the differential states, which come first."""
        plant = self.plant
        A, B, C, Q = (sp.csr_array(X) for X in (plant.A, plant.B, plant.C, self.Q.toarray()))
        masses = np.ones(A.shape[0]) if plant.E is None else plant.E.diagonal()
        k = np.count_nonzero(masses)
        state = A[:k, :k].toarray()
        if k < len(masses):
            state -= A[:k, k:] @ sp.linalg.splu(A[k:, k:].tocsc()).solve(A[k:, :k].toarray())
        return (
            state / masses[:k, None],
            B[:k].toarray() / masses[:k, None],
            C[:, :k].toarray(),
            Q[:k, :k].toarray(),
        )

    def exact_cost(self, K):
        A, B, C, Q = self.dense()
        gain = K @ C
        F, weight = A - B @ gain, Q + self.R * gain.T @ gain
        if self.unseen is not None:
            rest = scipy.linalg.null_space(self.unseen[: len(F)].T)
            F, weight = rest.T @ F @ rest, rest.T @ weight @ rest
        if self.plant.dt:  # by the Cayley transform, as SciPy's own needs two more inverses
            inverse = np.linalg.inv(F + np.eye(len(F)))
            F, weight = np.eye(len(F)) - 2 * inverse, 2 * inverse.T @ weight @ inverse
        T, Z = scipy.linalg.schur(F)
        if T.diagonal().max() >= 0:
            return np.inf
        P, scale, _ = scipy.linalg.lapack.dtrsyl(T, T, -Z.T @ weight @ Z, trana="T")
        return np.trace(P) / scale


def chain(masses):
    plant = models.mass_spring(masses, sparse=True)
    mask = models.mass_spring_mask(masses, 1, sparse=True)
    return Problem(plant, mask, sp.eye_array(2 * masses), 4.2270245689 * masses - 0.415469)


def lattice(side):
    line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    springs = sp.kronsum(line, line)
    N = side**2
    plant = stabman.Plant(
        sp.block_array([[None, sp.eye_array(N)], [springs, None]]), sp.eye_array(2 * N, N, k=-N)
    )
    mask = sp.hstack([stabman.neighbours(springs)] * 2)
    return Problem(plant, mask, sp.eye_array(2 * N), 2332.568506 if side == 20 else None)


def masses_on(graph):
    """Undamped masses, joined by springs along the edges and each tied weakly to the ground."""
    L = sp.csr_array(networkx.laplacian_matrix(graph), dtype=float)
    N = L.shape[0]
    A = sp.block_array([[None, sp.eye_array(N)], [-L - sp.eye_array(N) / 10, None]])
    plant = stabman.Plant(A, sp.eye_array(2 * N, N, k=-N))
    return Problem(plant, sp.hstack([stabman.neighbours(L)] * 2), sp.eye_array(2 * N), None)


def mass_lattice(sides):
    return masses_on(networkx.grid_graph(sides))


def random_regular(nodes):
    """Unstable nodes with four random neighbours each. The graph has no small separators."""
    return unstable_nodes(networkx.random_regular_graph(4, nodes, seed=0), 1)


def ring(nodes):
    """Unstable, in discrete time, with an actuator at every second node."""
    turn = sp.eye_array(nodes, k=1) + sp.eye_array(nodes, k=1 - nodes)
    A = 0.55 * sp.eye_array(nodes) + 0.275 * (turn + turn.T)
    plant = stabman.Plant(A, sp.eye_array(nodes, format="csc")[:, ::2], dt=True)
    return Problem(plant, stabman.neighbours(A)[::2], sp.eye_array(nodes), 1.5874792232 * nodes)


def grid(name):
    found = scipy.io.loadmat(data(f"grids/{name}.mat"))
    A, B, C, E, mask = (sp.csr_array(found[key]) for key in ("A", "B", "C", "E", "mask"))
    return Problem(stabman.Plant(A, B, C, E=E), mask, C.T @ C, GRID_OPTIMA.get(name))


def incidence(graph):
    """The matrix from the nodes of a networkx graph to the differences along its edges."""
    return sp.csr_array(networkx.incidence_matrix(graph, oriented=True).T, dtype=float)


def consensus(graph, *, coupling=0.0, leak=0.0, dt=0, optimum=None):
    """Integrators that measure their differences, which are also what is weighted."""
    D = incidence(graph)
    identity = sp.eye_array(D.shape[1])
    A = (bool(dt) - leak) * identity - coupling * D.T @ D
    plant = stabman.Plant(A, identity, D, dt=dt)
    return Problem(plant, D.T != 0, D.T @ D, optimum, unseen=np.ones((D.shape[1], 1)))


def droop(name):
    """A grid whose machines measure their own speeds, which are all that is weighted."""
    plant = grid(name).plant
    machines = plant.B.shape[1]
    speeds = sp.csr_array(plant.C)[machines:]
    angles = 1 - abs(speeds).sum(axis=0)
    droop_plant = stabman.Plant(plant.A, plant.B, speeds, E=plant.E)
    optimum = 26779.64 if name == "pegase_1354" else None
    return Problem(droop_plant, sp.eye_array(machines), speeds.T @ speeds, optimum, unseen=angles[:, None])


def platoon(cars):
    identity = sp.eye_array(cars)
    gaps = identity - sp.eye_array(cars, k=-1)
    C = sp.block_diag([gaps, gaps])
    plant = stabman.Plant(sp.eye_array(2 * cars, k=cars), sp.eye_array(2 * cars, cars, k=-cars), C)
    mask = sp.hstack([identity + sp.eye_array(cars, k=1)] * 2)
    return Problem(plant, mask, C.T @ C, {100: 667.68, 200: 1414.43}.get(cars))


def supply_chain(stages):
    identity = sp.eye_array(stages)
    A = sp.kron([[1, 1, 0], [0, 0, 1], [0, 0, 0]], identity)
    B = sp.vstack([-sp.eye_array(stages, k=-1), 0 * identity, identity])
    mask = sp.hstack([stabman.neighbours(sp.eye_array(stages, k=1) + sp.eye_array(stages, k=-1))] * 3)
    return Problem(stabman.Plant(A, B, dt=True), mask, sp.eye_array(3 * stages), {60: 1520.07}.get(stages))


def unstable_nodes(graph, hops=1, optimum=None):
    """Each node grows at the rate 1/2, and they diffuse along the graph."""
    D = incidence(graph)
    identity = sp.eye_array(D.shape[1])
    plant = stabman.Plant(identity / 2 - D.T @ D, identity)
    return Problem(plant, stabman.neighbours(D.T @ D, hops), identity, optimum)


def building(sides=(11, 11, 10)):
    """Rooms whose heat capacities span six decades."""
    D = incidence(networkx.grid_graph(sides[::-1]))
    identity = sp.eye_array(D.shape[1])
    E = sp.diags_array(10 ** np.random.default_rng(0).uniform(-3, 3, D.shape[1]))
    plant = stabman.Plant(-D.T @ D - identity / 100, identity, E=E)
    return Problem(plant, stabman.neighbours(D.T @ D), identity, 14_410 if sides == (11, 11, 10) else None)


def dear_inputs(R, nodes=1010):
    A = sp.diags_array([1, -1.5, 1], offsets=[-1, 0, 1], shape=(nodes, nodes))
    identity = sp.eye_array(nodes)
    return Problem(stabman.Plant(A, identity), identity, identity, 268.8 * R if nodes == 1010 else None, R)


def small_world(nodes=1200):
    """Minus the Laplacian of a ring with some edges rewired."""
    D = incidence(networkx.connected_watts_strogatz_graph(nodes, 4, 0.1, seed=0))
    return -D.T @ D


def pinned(nodes=1200):
    B = sp.eye_array(nodes, 1)
    return Problem(stabman.Plant(small_world(nodes), B), B.T, sp.eye_array(nodes), None)


def hard_networks():
    """Functions that build the networks with marginal modes, long chains, hubs or several time scales."""
    circle = networkx.cycle_graph(1200)
    return {
        "consensus": lambda: consensus(circle, optimum=1696.35),
        "discrete consensus": lambda: consensus(circle, dt=True, optimum=3837.73),
        "coupled consensus": lambda: consensus(circle, coupling=1, optimum=538.98),
        "leaky consensus": lambda: consensus(circle, leak=1e-6, optimum=1696.23),
        "droop": lambda: droop("pegase_1354"),
        "platoon of 100": lambda: platoon(100),
        "platoon of 200": lambda: platoon(200),
        "supply chain of 60": lambda: supply_chain(60),
        "star": lambda: unstable_nodes(networkx.star_graph(1199)),
        "scale-free": lambda: unstable_nodes(networkx.barabasi_albert_graph(1200, 2, seed=0), 2),
        "building": building,
        "R = 1e5": lambda: dear_inputs(1e5),
        "R = 1e8": lambda: dear_inputs(1e8),
        "one pin": pinned,
    }
