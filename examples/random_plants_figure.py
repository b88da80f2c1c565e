"""
Convergence on random plants
============================

Figure 4 of Talebi and Mesbahi: least, median and largest error over random
plants. Saves figure_4.png.

The paper says that the plants' entries are normal. Ours are uniform on [0, 1),
because only then do its success rates hold: with normal ones the Hessian turns
indefinite in about a quarter of the runs.

The number of plants may be given as an argument; the paper has 100.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import stabman
from stabman import QRNPO, NaturalGradient, ProjectedGradient

DRAWS, ITERATIONS = int(sys.argv[1]) if sys.argv[1:] else 100, 40
METHODS = {
    "QRNPO, Riemannian": (
        QRNPO("riemannian", "norm", False, max_iterations=ITERATIONS),
        "#0072B2",
        "-",
    ),
    "QRNPO, Euclidean": (
        QRNPO("euclidean", "norm", False, max_iterations=ITERATIONS),
        "#D55E00",
        "--",
    ),
    "projected gradient": (
        ProjectedGradient(2e-4, max_iterations=ITERATIONS),
        "#009E73",
        "-.",
    ),
    "natural gradient": (
        NaturalGradient(5e-3, max_iterations=ITERATIONS),
        "#CC79A7",
        ":",
    ),
}


def draw(random, output_feedback):
    A, B = random.uniform(size=(6, 6)), random.uniform(size=(6, 3))
    C = random.uniform(size=(2, 6)) if output_feedback else None
    mask = None if output_feedback else random.permutation(18).reshape(3, 6) < 9
    plant = stabman.Plant(
        0.9 * A / abs(np.linalg.eigvals(A)).max(), B, C, dt=True
    )
    return stabman.lqr_problem(
        stabman.StabilizingGains(plant, mask), np.eye(6), np.eye(3)
    )


def errors(problem):
    """For each method and iteration, the distance from the optimum over that of
    the start."""
    start = problem.manifold.structure.offset
    best = QRNPO(tolerance=1e-13).run(problem, initial_point=start).point
    for method, _, _ in METHODS.values():
        distances = [
            np.linalg.norm(r.point - best)
            for r in method.run(problem, initial_point=start).history
        ]
        yield (
            np.pad(
                distances, (0, ITERATIONS + 1 - len(distances)), "edge"
            ).clip(1e-10)
            / distances[0]
        )


random = np.random.default_rng(0)
figure, axes = plt.subplots(
    1, 2, figsize=(10, 4), sharey=True, layout="constrained"
)
for ax, title in zip(
    axes, ("9 of 18 entries free", "two outputs"), strict=True
):
    found = np.array(
        [list(errors(draw(random, ax is axes[1]))) for _ in range(DRAWS)]
    )
    for (label, (_, colour, dashes)), runs in zip(
        METHODS.items(), found.transpose(1, 0, 2), strict=True
    ):
        ax.semilogy(
            np.median(runs, axis=0), color=colour, linestyle=dashes, label=label
        )
        ax.fill_between(
            range(ITERATIONS + 1),
            runs.min(axis=0),
            runs.max(axis=0),
            color=colour,
            alpha=0.15,
        )
    ax.set(title=title, xlabel="iteration", ylabel="relative error of the gain")
    ax.legend()
figure.savefig("figure_4.png", dpi=100)
