"""
Momentum on a chain of integrators
==================================

Examples 1 to 4 of Feng and Ni, and the heavy ball's flow. Saves
accelerated.png.

The number of iterations may be given as an argument.
"""

import math
import sys

import matplotlib.pyplot as plt
import numpy as np

import stabman
from stabman import models, plot

ITERATIONS = int(sys.argv[1]) if sys.argv[1:] else 2000
uniform = np.random.default_rng(0).uniform
dense = stabman.Plant(
    uniform(size=(10, 10)) / 10 - np.eye(10), 1 + uniform(size=(10, 3)) / 2
)
Q, R = uniform(size=(10, 10)), uniform(size=(3, 3))
EXAMPLES = {
    "1: three integrators, far start": (
        models.integrator_chain(3),
        np.eye(3),
        1,
        [5, 100, 15],
    ),
    "2: three integrators": (
        models.integrator_chain(3),
        np.eye(3),
        1,
        [1, 2, 2],
    ),
    "3: ten integrators": (
        models.integrator_chain(10),
        np.eye(10),
        1,
        [math.comb(10, k) for k in range(10)],
    ),
    "4: a random plant": (dense, Q @ Q.T, R @ R.T, np.zeros((3, 10))),
}
METHODS = {
    "gradient descent": stabman.ProjectedGradient,
    "HeavyBall": stabman.HeavyBall,
    "AcceleratedOLQR": stabman.AcceleratedOLQR,
}

figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
problems = [
    stabman.lqr_problem(stabman.StabilizingGains(P, metric="euclidean"), Q, R)
    for P, Q, R, _ in EXAMPLES.values()
]
for ax, problem, (title, (plant, Q, R, start)) in zip(
    axes.flat, problems, EXAMPLES.items(), strict=False
):
    runs = {
        name: method(max_iterations=ITERATIONS, tolerance=1e-5).run(
            problem, initial_point=start
        )
        for name, method in METHODS.items()
    }
    plot.convergence(
        runs, optimum=stabman.design_lqr(plant, Q, R).cost, ax=ax
    ).set_title(title)

for damping, dashes in ((0.2, "-"), (0.5, "--")):
    flow = stabman.heavy_ball_flow(
        problems[1], [1, 2, 2], damping=damping, duration=20
    )
    axes[1, 1].semilogy(
        flow.times,
        flow.costs - 9.656854249,
        dashes,
        label=f"damping {damping}: {len(flow.jumps)} jumps",
    )
axes[1, 1].set(
    title="the flow on example 2",
    xlabel="time",
    ylabel="cost above the optimum",
)
axes[1, 1].legend()
axes[1, 2].remove()
figure.savefig("accelerated.png", dpi=90)
