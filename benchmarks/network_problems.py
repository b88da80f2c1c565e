"""Networks with known optima, and the exact cost of a sparse gain by SciPy's dense solvers."""

from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import stabman
from stabman import models

from .common import data

GRID_OPTIMA = {"pegase_89": 1210.088171, "pegase_1354": 26419.22832, "pegase_2869": 52004.64617}


class Problem(NamedTuple):
    """R and the covariance are identities."""

    plant: stabman.Plant
    mask: sp.csr_array
    Q: sp.csr_array
    optimum: float | None

    def design(self, **keywords):
        return stabman.design_lqr(self.plant, self.Q, 1, structure=self.mask, **keywords)

    def dense(self):
        """A, B, C and Q of the differential states, which come first."""
        plant = self.plant
        A, B, C, Q = (sp.csr_array(X) for X in (plant.A, plant.B, plant.C, self.Q))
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
        F = A - B @ gain
        if self.plant.dt:
            P = scipy.linalg.solve_discrete_lyapunov(F.T, Q + gain.T @ gain)
        else:
            P = scipy.linalg.solve_continuous_lyapunov(F.T, -Q - gain.T @ gain)
        return np.trace(P) if np.linalg.eigvalsh(P + P.T)[0] > 0 else np.inf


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
