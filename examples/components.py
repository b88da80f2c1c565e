"""
A stabilizing set in pieces
===========================

The diagonal gains that stabilize this plant form two separate regions, so no
descent can lead from one to the other. The colour is the Gaussian curvature of
the Lyapunov metric. Saves components.png.
"""

import numpy as np
from matplotlib.colors import SymLogNorm

import stabman
from stabman import plot

# The loop's determinant is k1 k2 + 2.25, so the two gains must have opposite
# signs, one way or the other.
plant = stabman.Plant([[0, 1.5], [-1.5, 0]], np.eye(2), dt=True)
M = stabman.StabilizingGains(plant, structure=np.eye(2))
grid = np.linspace(-3, 3, 90)
curvature = [
    [
        M.scalar_curvature(K) / 2
        if M.contains(K := np.diag([a, b]))
        else np.nan
        for a in grid
    ]
    for b in grid
]

ax = plot.stabilizing_set(M, (-3, 3), (-3, 3))
scale = SymLogNorm(0.01, vmin=-10, vmax=10)
ax.figure.colorbar(
    ax.pcolormesh(grid, grid, curvature, norm=scale, cmap="RdBu_r", zorder=0.5),
    label="curvature",
)
ax.figure.savefig("components.png", dpi=100)
