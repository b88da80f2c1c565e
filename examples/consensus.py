"""
Consensus on a lattice
======================

Each of 400 integrators measures its differences to its neighbours. No gain
moves their mean, and the cost does not see it, so that mode is set aside.
One gain for all links is compared with a gain for each. Saves consensus.png.
"""

import numpy as np
import scipy.sparse as sp

import stabman
from stabman import plot

SIDE = 20
step = sp.eye_array(SIDE - 1, SIDE, k=1) - sp.eye_array(SIDE - 1, SIDE)
line = sp.eye_array(SIDE)
differences = sp.vstack([sp.kron(line, step), sp.kron(step, line)])
identity = sp.eye_array(SIDE**2)
plant = stabman.Plant(0 * identity, identity, C=differences)
deviation = 1 - stabman.LowRank(np.ones((1, SIDE**2)) / SIDE)

structures = {
    "one gain": stabman.Structure.from_basis([differences.T]),
    "a gain for each link": differences.T != 0,
}
for name, structure in structures.items():
    design = stabman.design_lqr(
        plant, deviation, 1, structure=structure, method="sampled"
    )
    print(f"{name}: cost {design.cost:.0f} +- {design.cost_error:.0f}")
print(f"set aside: {design.set_aside}")

places = np.transpose(np.divmod(np.arange(SIDE**2), SIDE))
ax = plot.network(design, differences.T @ differences, places)
ax.figure.savefig("consensus.png", dpi=100)
