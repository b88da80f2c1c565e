"""`design_lqr` against L-BFGS-B on SciPy's Lyapunov solvers, from the same start."""

import numpy as np
import scipy.linalg
import scipy.optimize

import stabman
from stabman import models

from .common import header, row, timed


class Reached(Exception):
    pass


def baseline(plant, Q, R, covariance, mask, start, target):
    """What a capable user writes, stopped the moment it is within 1e-9 of `target`. True if it gets there."""
    A, B, C, costs = plant.A, plant.B, plant.C, []

    def cost_and_gradient(free):
        K = np.zeros(mask.shape)
        K[mask] = free
        KC = K @ C
        F, weight = A - B @ KC, Q + KC.T @ R @ KC
        poles = np.linalg.eigvals(F)
        if (abs(poles).max() - 1 if plant.dt else poles.real.max()) >= 0:
            return 2 * costs[0], np.zeros_like(free)  # finite, so that the line search backs off gently
        if plant.dt:
            Y, P = (scipy.linalg.solve_discrete_lyapunov(*pair) for pair in ((F, covariance), (F.T, weight)))
        else:
            Y, P = (
                scipy.linalg.solve_continuous_lyapunov(*pair) for pair in ((F, -covariance), (F.T, -weight))
            )
        costs.append(np.sum(P * covariance))
        if costs[-1] <= target * (1 + 1e-9):
            raise Reached
        return costs[-1], (2 * (R @ KC - (B.T @ P @ F if plant.dt else B.T @ P)) @ Y @ C.T)[mask]

    options = {"maxcor": 30, "ftol": 0, "gtol": 0, "maxiter": 20_000, "maxfun": 20_000, "maxls": 50}
    try:
        scipy.optimize.minimize(cost_and_gradient, start[mask], jac=True, method="L-BFGS-B", options=options)
    except Reached:
        return True
    return False


def chain(masses):
    plant = models.mass_spring(masses)
    weights = np.eye(2 * masses), 10 * np.eye(masses), plant.B @ plant.B.T
    return f"chain of {masses}", plant, *weights, models.mass_spring_mask(masses, 1), plant.B.T.copy()


def random_problem(n, m, p, dt, seed=0):
    random = np.random.default_rng([seed, n, dt])
    plant = models.random_plant(n, m, p, dt=bool(dt), seed=random)
    mask = np.ones((m, p), bool) if p else random.permutation(m * n).reshape(m, n) < max(0.3 * m * n, 3)
    name = f"{'discrete' if dt else 'continuous'}, n={n}, m={m}, {f'p={p}' if p else '30% mask'}"
    return name, plant, np.eye(n), np.eye(m), np.eye(n), mask, np.zeros(mask.shape)


def random_problems(sizes):
    return [random_problem(*size, dt) for size in sizes for dt in (0, 1)]


def compare(problems, repeats):
    header("problem", "iterations", "design_lqr (s)", "baseline (s)", "ratio", "QRNPO (s)")
    ratios, newtons = [], []
    for name, plant, Q, R, covariance, mask, start in problems:
        keywords = {"covariance": covariance, "structure": mask, "initial": start}
        design, ours = timed(stabman.design_lqr, plant, Q, R, repeats=repeats, **keywords)
        assert design.converged, name
        reached, theirs = timed(baseline, plant, Q, R, covariance, mask, start, design.cost, repeats=repeats)
        other, newton = timed(
            stabman.design_lqr,
            plant,
            Q,
            R,
            optimizer=stabman.QRNPO(tolerance=1e-6),
            repeats=repeats,
            **keywords,
        )
        ratios.append(theirs / ours)
        newtons.append(newton / ours)
        row(
            name + ("" if reached else " (baseline ends higher)"),
            len(design.history) - 1,
            ours,
            theirs,
            ratios[-1],
            newton if other.converged else f"over {newton:.3g}",
        )
    print(f"\ngeometric mean {np.exp(np.log(ratios).mean()):.3g}, least {min(ratios):.3g}")
    print(f"QRNPO takes {np.exp(np.log(newtons).mean()):.3g} times as long as the default")


if __name__ == "__main__":
    large = random_problems([(100, 10, None), (200, 20, None), (100, 8, 12), (200, 10, 20)])
    compare([chain(50), chain(100), *large], repeats=3)
    compare(
        random_problems([(4, 2, None), (4, 2, 2), (10, 3, None), (10, 3, 4), (30, 5, None), (30, 4, 6)]),
        repeats=7,
    )
