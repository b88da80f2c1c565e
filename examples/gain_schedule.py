"""
A gain schedule
===============

A pendulum's stiffness changes with a known parameter rho. The schedule
u = -(K0 + rho K1) x is one static gain [K0, K1] on the measurement
y = [x; rho x]. So a list of frozen plants designs it. Stability is shown at
those values of rho, and not while rho varies quickly.
"""

import numpy as np

import stabman

RHOS = np.linspace(-1, 1, 7)


def plant(rho, C):
    return stabman.Plant([[0, 1], [4 * rho, -0.2]], [0, 1 + 0.5 * rho], C)


state = np.eye(2)
fixed = [plant(rho, state) for rho in RHOS]
scheduled = [plant(rho, np.vstack([state, rho * state])) for rho in RHOS]

for name, plants in ("one gain", fixed), ("a schedule", scheduled):
    design = stabman.design_lqr(plants, 1, 1, over="mean")
    print(f"{name}: mean cost {design.cost:.3f}, gain {design.gain.round(2)}")
each = [stabman.design_lqr(frozen, 1, 1).cost for frozen in fixed]
print(f"a Riccati gain for each rho: mean cost {np.mean(each):.3f}")
