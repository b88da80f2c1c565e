"""
Finding a sparse structure
==========================

Which links does a chain of ten masses need? Saves sparsity_path.png."""

import matplotlib.pyplot as plt
import numpy as np

import stabman
from stabman import plot

plant = stabman.models.mass_spring(10)
path = stabman.sparsity_path(
    plant, np.eye(20), 10 * np.eye(10), covariance=plant.B @ plant.B.T
)
chosen = [design for design in path if design.cost <= 1.1 * path[0].cost][-1]
print("The sparsest gain within 10% of the centralized cost:", chosen, sep="\n")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 3.8), layout="constrained"
)
plot.sparsity_path(path, ax=left).set_yscale("log")
plot.sparsity(chosen, ax=right)
figure.savefig("sparsity_path.png", dpi=100)
