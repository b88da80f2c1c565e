"""
Newton steps and geodesics
==========================

Figures 1 to 3 of Talebi and Mesbahi, from our own runs, and a fan of geodesics.
Saves four pictures.

The pictures' resolution may be given as an argument.
"""

import contextlib
import sys

import matplotlib.pyplot as plt
import numpy as np

import stabman
from stabman import QRNPO, ProjectedGradient, models, plot

RESOLUTION = int(sys.argv[1]) if sys.argv[1:] else 120
METHODS = {
    "QRNPO, Riemannian": (
        QRNPO("riemannian", "norm", safeguard=False, max_iterations=200),
        "#0072B2",
        "-",
    ),
    "QRNPO, Euclidean": (
        QRNPO("euclidean", "norm", safeguard=False, max_iterations=200),
        "#D55E00",
        "--",
    ),
    "projected gradient": (
        ProjectedGradient(1e-6, max_iterations=200),
        "#009E73",
        ":",
    ),
}
DIAGONAL, OUTPUT = ((-0.6, 0.5), (-0.9, 2.5)), ((-0.5, 3.8), (-0.5, 2.1))


def example_one(output_feedback):
    structure = None if output_feedback else np.eye(2)
    M = stabman.StabilizingGains(
        models.two_state(output_feedback), structure, covariance=np.diag([1, 5])
    )
    return stabman.lqr_problem(M, np.diag([10, 0.5]), 0.1 * np.eye(2))


def trajectories(problem, limits, starts, name):
    figure, (plane, progress) = plt.subplots(
        1, 2, figsize=(11, 4.5), layout="constrained"
    )
    plot.stabilizing_set(problem, *limits, resolution=RESOLUTION, ax=plane)
    for start in starts:
        runs = {
            label: method.run(problem, initial_point=start)
            for label, (method, _, _) in METHODS.items()
        }
        for label, (_, colour, dashes) in METHODS.items():
            style = {
                "color": colour,
                "linestyle": dashes,
                "marker": "",
                "label": label if start is starts[0] else None,
            }
            plot.iterates(problem, runs[label], ax=plane, **style)
    plot.convergence(runs, ax=progress).set(
        title="from the last start", xlim=(0, 120)
    )
    figure.savefig(name, dpi=100)


diagonal, output = example_one(False), example_one(True)

ax = plot.stabilizing_set(diagonal, *DIAGONAL, resolution=RESOLUTION)
plot.hessian_regions(
    diagonal, *DIAGONAL, resolution=RESOLUTION, ax=ax
).figure.savefig("figure_1.png", dpi=100)

trajectories(
    diagonal,
    DIAGONAL,
    [np.diag(k) for k in [(0.05, 1.3), (0.3, 0.6), (-0.3, 1.8), (-0.4, 1.2)]],
    "figure_2.png",
)
trajectories(
    output,
    OUTPUT,
    [[0.4, 0.4], [0.1, 1.73], [-0.1, 1.3], [1, 1.3]],
    "figure_3.png",
)

figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 3.8), layout="constrained"
)
for ax in (left, right):
    plot.stabilizing_set(output, *OUTPUT, resolution=RESOLUTION, ax=ax)
for number, start in enumerate(
    [(3.15, 0.45), (0.1, 1.73), (0.33, -0.22), (-0.1, 1.3)]
):
    result = QRNPO().run(output, initial_point=start)
    plot.iterates(
        output,
        result,
        ax=left,
        color="#0072B2",
        linestyle="-",
        label=None if number else "QRNPO's iterates",
    )
M, K = output.manifold, result.point
for number, angle in enumerate(
    np.linspace(0, 2 * np.pi, RESOLUTION // 6, endpoint=False)
):
    V = np.array([[2.5 * np.cos(angle)], [np.sin(angle)]])
    # Some reach the boundary sooner.
    with contextlib.suppress(stabman.StabmanError):
        style = {
            "color": "#D55E00",
            "linestyle": "-",
            "linewidth": 1,
            "label": None if number else "geodesics of one length",
        }
        plot.geodesic(
            M, K, 3.4 * V / M.norm(K, V), points=12, ax=right, **style
        )
figure.savefig("geometry.png", dpi=90)
