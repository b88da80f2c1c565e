"""
How much does a local controller lose?
======================================

Centralized, nearest-neighbour and decentralized LQR for a chain of 50 masses.
Saves demo.png."""

import matplotlib.pyplot as plt
import numpy as np

import stabman
from stabman import models, plot

plant = models.mass_spring(50)
Q, R, covariance = np.eye(100), 10 * np.eye(50), plant.B @ plant.B.T
structures = {
    "centralized": None,
    "tridiagonal": models.mass_spring_mask(50, neighbours=1),
    "decentralized": models.mass_spring_mask(50),
}

figure, axes = plt.subplots(3, 1, figsize=(6, 8), layout="constrained")
print(
    f"{'gain':<15}{'entries':>8}{'cost':>12}{'above the optimum':>19}"
    f"{'margin':>9}"
)
for ax, (name, structure) in zip(axes, structures.items(), strict=True):
    design = stabman.design_lqr(
        plant, Q, R, covariance=covariance, structure=structure
    )
    entries, above = (
        np.count_nonzero(design.gain),
        abs(design.cost / design.lower_bound - 1),
    )
    print(
        f"{name:<15}{entries:>8}{design.cost:>12.4f}{above:>19.2%}"
        f"{design.stability_margin:>9.4f}"
    )
    plot.sparsity(design, ax=ax).set_title(
        f"{name}: {entries} entries, cost {design.cost:.1f}"
    )
figure.savefig("demo.png", dpi=100)
print("The three gains are drawn in demo.png.")
