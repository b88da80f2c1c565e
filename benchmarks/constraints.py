"""Constrained LQR beside SciPy's SLSQP: how often it is right, and how fast."""

import warnings

import autograd.numpy as anp
import numpy as np
import scipy.linalg
import scipy.optimize

import stabman

from .common import header, row, timed
from .constraint_problems import is_stable, problem, shortfall, slsqp

PROBLEMS = 200


def mixed_forms():
    """SLSQP starts from a gain that meets the limits, and from ours. The better of its two ends counts."""
    ratios, shortfalls = [], []
    for seed in range(PROBLEMS):
        plant, forms, inside = problem(seed)
        design = stabman.design_lqr(plant, 1, 1, constraints=[form.given for form in forms])
        with warnings.catch_warnings(action="ignore"):
            best = min(slsqp(plant, forms, start) for start in (inside, design.gain))
        ratios.append(design.cost / best - 1)
        shortfalls.append(shortfall(forms, design.gain))
    header("problems", "within 1e-4 of SLSQP", "worst excess", "worst share by which a limit is broken")
    row(PROBLEMS, np.count_nonzero(np.array(ratios) <= 1e-4), max(ratios), max(shortfalls))


def exact_slsqp(plant, mask, start, name, limit, target):
    """SLSQP with exact gradients, stopped once it is within 1e-6 of the target and of the limits."""
    A, B, n = plant.A, plant.B, plant.n_states
    latest = {}

    def at(x):
        """The gain, the Gramian, and a solver of adjoint equations on one Schur form."""
        if x.tobytes() not in latest:
            K = np.zeros(mask.shape)
            K[mask] = x
            T, U = scipy.linalg.schur(A - B @ K)

            def solve(X, sides):
                return U @ scipy.linalg.lapack.dtrsyl(T, T, -U.T @ X @ U, *sides)[0] @ U.T

            latest.clear()
            latest[x.tobytes()] = K, solve(np.eye(n), "NT"), lambda X: solve(X, "TN"), T.diagonal().max() < 0
        return latest[x.tobytes()]

    def cost(x):
        K, Y, adjoint, stable = at(x)
        weight = np.eye(n) + K.T @ K
        if not stable:
            return 1e6, 0 * x
        return np.sum(weight * Y), (2 * (K - B.T @ adjoint(weight)) @ Y)[mask]

    def room(x):
        K, Y, _, _ = at(x)
        return 1 - (np.diag(Y) if name == "variances" else np.sum(K**2, axis=1)) / limit

    def jacobian(x):
        K, Y, adjoint, _ = at(x)
        if name == "variances":
            rows = [(-2 * B.T @ adjoint(np.outer(e, e)) @ Y)[mask] for e in np.eye(n)]
        else:
            rows = [(2 * e[:, None] * K)[mask] for e in np.eye(len(K))]
        return -np.array(rows) / limit[:, None]

    def watch(x):
        K, Y, _, stable = at(x)
        if stable and np.sum((np.eye(n) + K.T @ K) * Y) <= target * (1 + 1e-6) and room(x).min() >= -1e-6:
            raise StopIteration

    found = scipy.optimize.minimize(
        cost,
        start[mask],
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": room, "jac": jacobian},
        options={"ftol": 1e-12, "maxiter": 500},
        callback=watch,
    )
    assert is_stable(plant, at(found.x)[0])
    return found.fun


def speed(states, name):
    """A chain with tridiagonal gains. The limits of every fifth element bind, and the others do not."""
    plant, mask = stabman.models.mass_spring(states // 2), np.zeros((states // 2, states), bool)
    near = abs(np.subtract.outer(*2 * [np.arange(states // 2)])) <= 1
    mask[:] = np.hstack([near, near])

    def function(K):
        if name == "variances":
            return anp.diag(stabman.solve_lyapunov(plant.A - plant.B @ K, np.eye(states)))
        return anp.sum(K**2, axis=1)

    start = stabman.design_lqr(plant, 1, 1, structure=mask).gain
    limit = function(start) * np.where(np.arange(len(function(start))) % 5, 1.5, 0.8)
    keywords = {"structure": mask, "constraints": [(function, limit)], "initial": start}
    design, ours = timed(stabman.design_lqr, plant, 1, 1, repeats=3, **keywords)
    reached, theirs = timed(exact_slsqp, plant, mask, start, name, limit, design.cost, repeats=2)
    row(name, states, ours, theirs, theirs / ours, f"{reached / design.cost - 1:.1e}")


if __name__ == "__main__":
    header("limits", "states", "design_lqr (s)", "SLSQP (s)", "ratio", "SLSQP's cost above ours")
    for name in ("variances", "rows of the gain"):
        for states in (10, 30, 100):
            speed(states, name)
    mixed_forms()
