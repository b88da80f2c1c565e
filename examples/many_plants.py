"""
One gain for many plants
========================

A PD gain for a mass on a spring whose mass and damping vary. The stabilizing
set of the family is the intersection of its members' sets, and the mean and the
worst cost have different minima. Saves many_plants.png.
"""

import numpy as np

import stabman
from stabman import plot

plants = [
    stabman.Plant(
        [[1, 0.3], [-0.3 / mass, 1 - damping]], [0, 0.3 / mass], dt=0.3
    )
    for mass in (0.5, 1, 2)
    for damping in (-0.1, 0.1)
]
M, start = stabman.StabilizingGains(plants), np.array([[3.0, 3.0]])
mean = stabman.lqr_problem(M, Q=1, R=0.1, over="mean")
ax = plot.stabilizing_set(mean, (-2, 10), (0, 6), resolution=50)
plot.iterates(
    mean,
    stabman.QRNPO().run(mean, initial_point=start),
    ax=ax,
    label="to the least mean cost",
)
plot.iterates(
    mean,
    stabman.design_lqr(plants, 1, 0.1, initial=start),
    ax=ax,
    label="to the least worst cost",
)
ax.figure.savefig("many_plants.png", dpi=100)
