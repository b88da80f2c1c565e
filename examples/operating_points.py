"""
One gain for several operating points
=====================================

One gain for a pendulum at three angles, beside the gain designed for the middle
one alone."""

import numpy as np

import stabman

angles = np.radians([0, 90, 180])  # from hanging to upright
plants = [
    stabman.Plant([[0, 1], [-9.81 * np.cos(a), -0.1]], [0, 1]).with_lq_channels(
        np.eye(2), 0.1
    )
    for a in angles
]

for name, given in (("all three", plants), ("90 degrees", plants[1])):
    K = stabman.design_h2(given).gain
    norms = [stabman.h2_norm(stabman.close_loop(plant, K)) for plant in plants]
    print(
        f"designed for {name:<11} K = {K[0].round(2)}, H2 norms "
        f"{np.round(norms, 3)}"
    )
