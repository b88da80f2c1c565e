"""What noise, a period and a horizon add to the time of a design, and a noisy design beside SciPy's."""

from functools import partial

import numpy as np
import scipy.linalg
import scipy.optimize

import stabman

from .common import header, row, timed
from .lqr_speed import random_problem

SEEDS = range(3)
NOISE = 0.15
#: What L-BFGS-B is told of a gain that is not stabilizing. It cannot take inf.
OUTSIDE = 1e4


def plant_and_mask(states, dt, seed):
    """One of the speed benchmark's problems."""
    _, plant, _, _, _, mask, _ = random_problem(states, states // 10, None, dt, seed)
    return plant, mask


def noise(plant, seed):
    """One term on the states, and one on the inputs."""
    random = np.random.default_rng(seed)
    return [
        (NOISE / np.sqrt(plant.n_states) * random.standard_normal(plant.A.shape), 0 * plant.B),
        (0 * plant.A, NOISE * random.standard_normal(plant.B.shape)),
    ]


def seconds(plant, mask, **keywords):
    design, time = timed(stabman.design_lqr, plant, 1, 1, structure=mask, **keywords, repeats=2)
    assert design.converged
    return time


def by_kronecker(plant, terms, mask, start):
    """L-BFGS-B with exact gradients. One factorization serves the moments and the value matrix."""
    n = plant.n_states
    terms = [(plant.A, plant.B), *terms]
    identity = np.eye(n).ravel()

    def cost_and_gradient(entries):
        K = np.zeros(mask.shape)
        K[mask] = entries
        loops = [A - B @ K for A, B in terms]
        factors = scipy.linalg.lu_factor(np.eye(n * n) - sum(np.kron(F, F) for F in loops))
        Y = scipy.linalg.lu_solve(factors, identity).reshape(n, n)
        if np.linalg.eigvalsh(Y)[0] <= 0:
            return OUTSIDE, np.zeros_like(entries)
        P = scipy.linalg.lu_solve(factors, identity + (K.T @ K).ravel(), trans=1).reshape(n, n)
        slope = K - sum(B.T @ P @ F for (_, B), F in zip(terms, loops, strict=True))
        return np.trace(P), (2 * slope @ Y)[mask]

    options = {"ftol": 1e-11}
    return scipy.optimize.minimize(
        cost_and_gradient, start[mask], jac=True, method="L-BFGS-B", options=options
    ).fun


def additions():
    header("seed", "plain (s)", "noise", "noise, continuous", "ten modes", "horizon 10 (s)", "horizon 100")
    for seed in SEEDS:
        ratios = []
        for dt in (0, 1):
            plant, mask = plant_and_mask(100, dt, seed)
            plain = seconds(plant, mask)
            ratios.insert(0, seconds(plant.with_noise(noise(plant, seed)), mask) / plain)
        modes = [plant] + [plant_and_mask(100, 1, 10 * k + seed)[0] for k in range(1, 10)]
        periodic = seconds(stabman.PeriodicPlant(modes), mask)
        short, long = (seconds(plant, mask, horizon=steps, terminal=1) for steps in (10, 100))
        row(seed, plain, *ratios, periodic / plain, short, long / short)


def beside_scipy():
    """SciPy begins at zero. We do too, and then with the default search."""
    header("seed", "our cost", "SciPy's cost", "SciPy (s)", "speed-up, same start", "speed-up, no start")
    for seed in SEEDS:
        plant, mask = plant_and_mask(30, 1, seed)
        terms = noise(plant, seed)
        design = partial(stabman.design_lqr, plant.with_noise(terms), 1, 1, structure=mask)
        zero = np.zeros(mask.shape)
        found, from_zero = timed(design, initial=zero, repeats=3)
        _, searching = timed(design, repeats=3)
        cost, theirs = timed(by_kronecker, plant, terms, mask, zero)
        row(seed, f"{found.cost:.9g}", f"{cost:.9g}", theirs, theirs / from_zero, theirs / searching)


def by_recursion(plant, steps):
    """The cost of the plain Riccati recursion, with identities as all weights."""
    A, B = plant.A, plant.B
    P = np.eye(len(A))
    for _ in range(steps):
        K = np.linalg.solve(np.eye(B.shape[1]) + B.T @ P @ B, B.T @ P @ A)
        P = np.eye(len(A)) + A.T @ P @ (A - B @ K)
        P = (P + P.T) / 2
    return np.trace(P)


def horizons():
    plant, mask = plant_and_mask(100, 1, 0)
    header("1000 steps without a structure", "relative difference", "ours (s)", "NumPy (s)")
    design, ours = timed(stabman.design_lqr, plant, 1, 1, horizon=1000, terminal=1, repeats=3)
    cost, theirs = timed(by_recursion, plant, 1000, repeats=3)
    row("100 states", design.cost / cost - 1, ours, theirs)
    header("steps with a structure", "iterations", "seconds for each")
    for steps in 10, 100, 1000:
        design, time = timed(
            stabman.design_lqr, plant, 1, 1, structure=mask, horizon=steps, terminal=1, starts=1
        )
        row(steps, len(design.history), time / len(design.history))


if __name__ == "__main__":
    horizons()
    beside_scipy()
    additions()
