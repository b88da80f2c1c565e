"""
Descent that ignores the controller's basis
===========================================

Gradient descent on Doyle's LQG problem, in the Euclidean and the
Krishnaprasad-Martin metric. The second start is the first controller in other
coordinates. Only the Euclidean method notices. Saves doyle.png.
"""

import numpy as np
import scipy.linalg
import scipy.signal

import stabman
from stabman import plot

A, B, C, root = (
    np.array([[1, 1], [0, 1]]),
    np.array([[0], [1]]),
    np.array([[1, 0]]),
    np.sqrt(5),
)
plant = stabman.Plant(
    A,
    B,
    C,
    B1=[[root, 0], [root, 0]],
    C1=[[root, root], [0, 0]],
    D12=[0, 1],
    D21=[0, 1],
)
F = scipy.signal.place_poles(A, B, [-1, -2]).gain_matrix
L = scipy.signal.place_poles(A.T, C.T, [-3, -4]).gain_matrix.T
start, T = (
    np.block([[0, F], [L, A - B @ F - L @ C]]),
    scipy.linalg.block_diag(1, [[30, 1], [0, 0.1]]),
)

runs = {}
for metric in ("km", "euclidean"):
    problem = stabman.h2_problem(
        stabman.StabilizingGains(
            plant, order=2, strictly_proper=True, metric=metric
        )
    )
    for basis, K in (
        ("", start),
        (", other basis", T @ start @ np.linalg.inv(T)),
    ):
        runs[metric + basis] = stabman.NaturalGradient(max_iterations=200).run(
            problem, initial_point=K
        )
plot.convergence(runs, optimum=np.sqrt(750)).figure.savefig(
    "doyle.png", dpi=100
)
