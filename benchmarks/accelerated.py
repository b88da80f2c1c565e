"""`HeavyBall` beside adaptive gradient descent: gradient evaluations to within 1e-8 of the optimum."""

import math

import numpy as np
import scipy.linalg

import stabman
from stabman import models

from .common import header, row


def example_four(seed):
    """Feng and Ni's random problem, and its start."""
    uniform = np.random.default_rng(seed).uniform
    plant = stabman.Plant(uniform(size=(10, 10)) / 10 - np.eye(10), 1 + uniform(size=(10, 3)) / 2)
    Q, R = uniform(size=(10, 10)), uniform(size=(3, 3))
    return plant, Q @ Q.T, R @ R.T, np.zeros((3, 10))


def chain(start):
    return models.integrator_chain(len(start)), np.eye(len(start)), np.eye(1), start


def gradients(optimizer, plant, Q, R, start):
    target = np.trace(scipy.linalg.solve_continuous_are(plant.A, plant.B, Q, R)) * (1 + 1e-8)
    problem = stabman.lqr_problem(stabman.StabilizingGains(plant, metric="euclidean"), Q, R)
    result = optimizer(max_iterations=12_000, tolerance=0).run(
        problem, initial_point=start, callback=lambda record: record.cost <= target
    )
    return result.gradient_evaluations, result.cost <= target


if __name__ == "__main__":
    methods = stabman.ProjectedGradient, stabman.HeavyBall, stabman.AcceleratedOLQR
    header("problem", "gradient descent", "HeavyBall", "AcceleratedOLQR")
    for start in ([5, 100, 15], [1, 2, 2], [math.comb(10, k) for k in range(10)]):
        counts = [gradients(method, *chain(start)) for method in methods]
        row(
            f"chain of {len(start)} from {start[:3]}",
            *(count if done else f"over {count}" for count, done in counts),
        )
    counts = np.array(
        [[gradients(method, *example_four(seed))[0] for method in methods] for seed in range(20)]
    )
    row("Example 4, median of 20", *np.median(counts, axis=0))
    print(f"\nmedian ratio on Example 4: {np.median(counts[:, 1] / counts[:, 0]):.3f}")
